"""Error bars beyond first order, where a minimum lies in a long and curved valley.

The fit is walked along the valley's floor. A point that is d away in a log weight, and costs c more
in chi-squared, shows that the weight's standard error is at least d / sqrt(c).
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.arrays import to_host, xp
from ..diagnostics.assessment import Minimum
from ..estimation.budget import COVERED_WITHIN
from ..estimation.gauss_newton import Quadratic, damped_solve, quadratic_at
from ..estimation.reported import is_sought, reported, reported_change
from ..estimation.unknowns import Vector
from ..likelihoods.variants import Setup, is_expensive

# A direction in which no log weight is this uncertain is straight enough for first order.
CURVED_FROM = 0.03
# Of the curved directions, this many are walked, the least certain first.
MOST_VALLEYS = 3
# A weight that is this uncertain bends the valleys in which other weights lie.
VERY_LOOSE = 0.1
# Up to this many weights between those two limits are then walked singly.
MOST_SINGLES = 8
# So few say little of more than this many, and are then not worth slow Jacobians.
MANY_DOUBTED = 10 * MOST_SINGLES
# A stride is this many standard errors.
STRIDE = 1.5
# It changes no unknown by more than this, so that the floor of the valley can be found again.
LONGEST_MOVE = 0.3
# A walk has at most this many strides.
MOST_STRIDES = 8
# After each, up to this many Gauss-Newton steps lead back to the floor.
CORRECTIONS = 3
# A rise in chi-squared below this, which is two standard errors, counts as this.
LEAST_RISE = 4.0
# A walk ends at this rise, which is four standard errors.
LAST_RISE = 16.0
# The weights of a fit are rounded, so a widening by less than this factor means nothing.
LEAST_WIDENING = 1.25


def valley_offsets(setup: Setup, minimum: Minimum, is_thorough: bool) -> Float[np.ndarray, "k r"]:
    """Offsets in all that is `reported`, to where the profile likelihood is as low as first order
    expects at two standard errors; if that is clearly further."""
    unknowns, x, factor = setup.model.unknowns, minimum.fit.x, minimum.uncertainty.factor
    counts, found = is_sought(unknowns), [np.zeros((0, len(minimum.position)))]
    std = minimum.uncertainty.std[counts]
    if not std.max() > CURVED_FROM or not np.isfinite(factor).all():
        return found[0]
    directions, sizes, _ = np.linalg.svd(reported_change(unknowns, x, factor)[counts], False)
    to_sought = reported_change(unknowns, x, xp.eye(len(x)))[counts]
    walker = _Walker(setup, minimum)
    valleys = list(zip(directions.T[:MOST_VALLEYS], sizes, strict=False))
    doubted = np.flatnonzero((std > CURVED_FROM) & (std < VERY_LOOSE))
    is_futile = len(doubted) > MANY_DOUBTED and is_expensive(minimum.fit) and not is_thorough
    if std.max() > VERY_LOOSE and not is_futile:
        doubted = doubted[np.argsort(std[doubted])][:MOST_SINGLES]
        valleys += [(np.arange(len(std)) == vertex, std[vertex]) for vertex in doubted]
    for direction, size in valleys:
        for sign in (1, -1) if size * np.abs(direction).max() > CURVED_FROM else ():
            for there, rise in walker.walk(direction @ to_sought, sign * STRIDE * size):
                errors = (reported(unknowns, there) - minimum.position) / max(
                    rise, LEAST_RISE
                ) ** 0.5
                if (np.abs(errors[counts]) > LEAST_WIDENING * std).any():
                    found.append(COVERED_WITHIN * errors[None])
    return np.vstack(found)


class _Walker:
    def __init__(self, setup: Setup, minimum: Minimum) -> None:
        self.objective, self.unknowns = setup.objective(minimum.fit), setup.model.unknowns
        self.x = minimum.fit.x
        self.lowest = to_host(quadratic_at(self.objective, self.x))

    def walk(self, along: Vector, stride: float) -> Iterator[tuple[Vector, float]]:
        """Points on the floor of the valley, each with its rise in chi-squared. A stride moves
        `along @ x`, and then lets all else settle."""
        x, here = self.x, self.lowest
        for _ in range(MOST_STRIDES):
            x, here = self._moved(x, here, along, stride)
            for _ in range(CORRECTIONS):
                before, (x, here) = here, self._moved(x, here, along, 0.0)
                if not abs(here.cost - before.cost) > 1:
                    break
            if not (rise := float(here.cost - self.lowest.cost)) < LAST_RISE:
                return
            yield x, rise

    def _moved(
        self, x: Vector, here: Quadratic, along: Vector, change: float
    ) -> tuple[Vector, Quadratic]:
        """The Gauss-Newton step that changes `along @ x` by just so much."""
        sides: Any = np.stack([-here.gradient, along], axis=1)
        free, forced = damped_solve(here.normal, here.shift, sides).T
        move = free + forced * (change - along @ free) / (along @ forced)
        move = np.nan_to_num(move * np.minimum(1, LONGEST_MOVE / np.abs(move).max()))
        x = self.unknowns.clipped(x + move)
        return x, to_host(quadratic_at(self.objective, x))
