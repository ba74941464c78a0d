"""The common level of the weights from which a fit to responses starts."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import xp
from ..core.tracing import loop, mapped

Scalar = Float[Array, ""]


def disagreement(model: Array, data: Array) -> Scalar:
    """Over both sizes, or a huge mass that barely moves would beat one slightly out of phase."""
    return xp.sqrt(((model - data) ** 2).sum() / ((model**2).sum() + (data**2).sum() + 1e-300))


def best_level(
    error: Callable[[Scalar], Scalar], low: Scalar, high: Scalar, count: int, rounds: int = 2
) -> Scalar:
    """On a grid of so many levels, and then on finer ones about its best."""

    def zoom(state: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
        best, radius, done = state
        levels = best + radius * np.linspace(-1, 1, count)
        errors = xp.nan_to_num(mapped(error, levels), nan=np.inf)
        return xp.take(levels, xp.argmin(errors)), 2 * radius / (count - 1), done + 1

    start = (low + high) / 2, (high - low) / 2, xp.asarray(0)
    return loop(lambda state: state[2] < rounds, zoom, start)[0]
