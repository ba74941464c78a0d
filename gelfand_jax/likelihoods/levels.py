"""A grid search for the constant log mu, or level, from which a fit to responses starts."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import xp
from ..core.tracing import loop, mapped

Scalar = Float[Array, ""]


def disagreement(predicted: Array, data: Array) -> Scalar:
    """The error, relative to the sizes of both the prediction and the data.

    Relative to the data alone, a huge mass that barely moves would score better than a nearly
    right one that is slightly out of phase.
    """
    return xp.sqrt(
        ((predicted - data) ** 2).sum() / ((predicted**2).sum() + (data**2).sum() + 1e-300)
    )


def best_level(
    error: Callable[[Scalar], Scalar], low: Scalar, high: Scalar, count: int, rounds: int = 2
) -> Scalar:
    """The level of least `error` on a grid of `count` levels from `low` to `high`. Each further
    round searches a finer grid about the best so far."""

    def zoom(state: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
        best, radius, done = state
        levels = best + radius * np.linspace(-1, 1, count)
        errors = xp.nan_to_num(mapped(error, levels), nan=np.inf)
        return xp.take(levels, xp.argmin(errors)), 2 * radius / (count - 1), done + 1

    start = (low + high) / 2, (high - low) / 2, xp.asarray(0)
    return loop(lambda state: state[2] < rounds, zoom, start)[0]
