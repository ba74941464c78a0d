"""The search for the constant log mu, or level, from which a fit to responses starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import TINY, xp
from ..core.tracing import loop, mapped

Scalar = Float[Array, ""]
# The units are the user's, so a walk may go this far each way, which is a factor of 1e13.
MOST_STEPS = 30
# An error that is this much above the least is no chance among errors that are all near 1.
CLEARLY_WORSE = 0.2


class _Walk(NamedTuple):
    """For the upper end and the lower one: its number of steps, and its last two errors."""

    steps: Float[Array, " 2"]
    errors: Float[Array, "2 2"]
    best: Scalar
    least: Scalar


def disagreement(predicted: Array, data: Array) -> Scalar:
    """The error, relative to the sizes of both the prediction and the data.

    Relative to the data alone, a huge mass that barely moves would score better than a nearly
    right one that is slightly out of phase.
    """
    return xp.sqrt(
        ((predicted - data) ** 2).sum() / ((predicted**2).sum() + (data**2).sum() + TINY)
    )


def matched(predicted: Array, data: Array, is_scale_free: bool) -> Array:
    """The prediction, brought to the size of the data if its own says nothing."""
    if not is_scale_free:
        return predicted
    return predicted * xp.sqrt((data**2).sum() / ((predicted**2).sum() + TINY))


def walked_level(error: Callable[[Scalar], Scalar], start: Scalar) -> Scalar:
    """The level of least `error`, for physics that may fail at levels far from it.

    The levels that were tried grow from the start by 1 at a time, at the end where the error is
    less. An end stops growing once it has failed, or has twice been clearly worse than the best.
    """

    def tried(level: Scalar) -> Scalar:
        return xp.nan_to_num(error(level), nan=np.inf, posinf=np.inf)

    def is_open(walk: _Walk) -> Array:
        is_worse = (walk.errors > walk.least + CLEARLY_WORSE).all(axis=1)
        has_failed = (walk.errors[:, 0] == np.inf) & (walk.least < np.inf)
        return ~is_worse & ~has_failed & (walk.steps < MOST_STEPS)

    def step(walk: _Walk) -> _Walk:
        # Where the two ends are alike, they take turns.
        ranks = xp.minimum(walk.errors[:, 0], 10) + 1e-3 * walk.steps
        is_end = np.arange(2) == xp.argmin(xp.where(is_open(walk), ranks, np.inf))
        steps = walk.steps + is_end
        level = start + (is_end * steps) @ np.array([1.0, -1.0])
        new = tried(level)
        latest = xp.stack([new + np.zeros(2), walk.errors[:, 0]], axis=1)
        errors = xp.where(is_end[:, None], latest, walk.errors)
        best = xp.where(new < walk.least, level, walk.best)
        return _Walk(steps, errors, best, xp.minimum(new, walk.least))

    first = tried(start)
    walk = _Walk(xp.zeros(2), first + np.zeros((2, 2)), start, first)
    best = loop(lambda walk: is_open(walk).any(), step, walk).best
    return best_level(error, best - 1, best + 1, 9)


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
