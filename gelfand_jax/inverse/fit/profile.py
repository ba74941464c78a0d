"""Error bars beyond first order, where a minimum lies in a long and curved valley.

The fit is walked along the valley's floor. A point that is d away in a log weight, and costs c more
in chi-squared, shows that the weight's standard error is at least d / sqrt(c).
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import xp
from .descent import damped_solve, rounding_shift
from .model import Objective, Point
from .posterior import Posterior
from .unknowns import Vector

# Directions in which no log weight is this uncertain are straight. So many others are walked.
CURVED_FROM, MOST_VALLEYS = 0.03, 3
# Weights that are this uncertain bend the valleys of the others. So many are then walked singly.
LOST_FROM, MOST_SINGLES = 0.1, 8
# A stride is so many standard errors, and changes no unknown by more than the second.
STRIDE, LONGEST_MOVE, MOST_STRIDES, CORRECTIONS = 1.5, 0.3, 8, 3
# A walk ends at the second rise in chi-squared. One below the first counts as the first.
LEAST_RISE, LAST_RISE = 4.0, 16.0
# The weights of a fit are rounded, so a widening by less than this factor means nothing.
LEAST_WIDENING = 1.25


def profiled_std(objective: Objective, point: Point, posterior: Posterior) -> Float[Array, " n"]:
    """It chooses by values, so it cannot be traced."""
    unknowns, x, std = objective.unknowns, point.x, posterior.std
    if not std.max() > CURVED_FROM or not np.isfinite(posterior.spread).all():
        return std
    directions, sizes, _ = np.linalg.svd(unknowns.log_mu_change(x, posterior.spread), False)
    slopes = unknowns.log_mu_change(x, xp.diag(xp.ones_like(x)))
    start = objective.linearised(x, point.comparison)
    log_mu, least = unknowns.log_mu(x), 0 * std
    valleys = list(zip(directions.T[:MOST_VALLEYS], sizes, strict=False))
    if std.max() > LOST_FROM:
        doubted = np.flatnonzero((std > CURVED_FROM) & (std < LOST_FROM))
        doubted = doubted[np.argsort(std[doubted])][:MOST_SINGLES]
        valleys += [(np.arange(len(std)) == vertex, std[vertex]) for vertex in doubted]
    for direction, size in valleys:
        for sign in (1, -1) if size * np.abs(direction).max() > CURVED_FROM else ():
            for there, rise in _walk(objective, start, direction @ slopes, sign * STRIDE * size):
                distance = np.abs(unknowns.log_mu(there) - log_mu)
                least = np.maximum(least, distance / max(rise, LEAST_RISE) ** 0.5)
    return np.where(least > LEAST_WIDENING * std, least, std)  # pyright: ignore[reportReturnType]


def _walk(
    objective: Objective, point: Point, along: Vector, stride: float
) -> Iterator[tuple[Vector, float]]:
    """Each stride moves `along @ x`, and then lets all else settle."""
    lowest = objective.cost(point.x, point.comparison)
    for _ in range(MOST_STRIDES):
        point = _moved(objective, point, along, stride)
        for _ in range(CORRECTIONS):
            before, point = point, _moved(objective, point, along, 0.0)
            cost = objective.cost(point.x, point.comparison)
            if not abs(cost - objective.cost(before.x, before.comparison)) > 1:
                break
        if not (rise := float(objective.cost(point.x, point.comparison) - lowest)) < LAST_RISE:
            return
        yield point.x, rise


def _moved(objective: Objective, point: Point, along: Vector, change: float) -> Point:
    """The Gauss-Newton step that changes `along @ x` by just so much."""
    gradient, normal, _ = objective.with_prior(point)
    sides = xp.stack([-gradient, along], axis=1)
    free, forced = damped_solve(normal, rounding_shift(point), sides).T
    move = free + forced * (change - along @ free) / (along @ forced)
    move = np.nan_to_num(move * np.minimum(1, LONGEST_MOVE / np.abs(move).max()))
    x = objective.unknowns.clipped(point.x + move)
    return objective.linearised(x, objective.compare(x))
