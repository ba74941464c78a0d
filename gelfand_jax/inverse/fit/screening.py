"""Would a tolerance that was not stated explain the residual?

The model is linearised in the unknowns of each candidate tolerance too. Giving them the prior
N(0, t^2) changes the marginal likelihood of the residual, and the best t is found on a ladder.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ...core.arrays import xp
from ...core.linalg import eigh
from .model import Fit, Objective, Point
from .noise import Noise
from .unknowns import Unknowns

# The candidates for t times the largest singular value: from invisible up to all but free.
STRENGTHS = np.exp2(np.arange(-4.0, 20.5, 0.5))
# What is left of a column once the fit's own unknowns have moved is rounding below this share.
CANCELLED = 1e-9


class Evidence(NamedTuple):
    """
    Attributes:
        gain: Twice the log likelihood ratio, for all entries off by about `size`.
        remaining: The share of the misfit that this would leave.
        spread: What such errors do to x, as a factor of their covariance.
        culprit, culprit_gain, culprit_size: The same for the one entry that explains most alone.
    """

    gain: Float[Array, ""]
    size: Float[Array, ""]
    remaining: Float[Array, ""]
    spread: Float[Array, "p entries"]
    culprit: Int[Array, ""]
    culprit_gain: Float[Array, ""]
    culprit_size: Float[Array, ""]


def screen(
    objective: Objective, wider: Unknowns, fit: Fit, noise: Noise, inverse: Float[Array, "p p"]
) -> list[Evidence]:
    """The evidence for each tolerance that `wider` has beyond the fit's own."""
    model, unknowns, (x, comparison, _) = objective.model, objective.unknowns, fit.point
    p = len(x)
    point = Point(xp.pad(x, (0, wider.size - p)), comparison, None)
    gradient, normal, _ = model.linearise(objective._replace(unknowns=wider), point)
    pulls = unknowns.precisions() * unknowns.deviation(x)
    own_gradient = gradient[:p] + pulls

    # The priors of the stated tolerances count as data.
    tolerated = slice(unknowns.groups, p)
    total = (model.residual(comparison, objective.weights) ** 2).sum()
    total += pulls[tolerated] @ x[tolerated] - own_gradient @ inverse @ own_gradient
    decided = 1 - unknowns.precisions() * xp.diag(inverse)
    freedom = xp.maximum(noise.freedom.sum() + decided[tolerated].sum(), 1)
    level_known = (model.stated > 0).all()

    def deviance(explained: Any) -> Any:
        left = xp.maximum(total - explained, 1e-12 * total)
        return xp.where(level_known, left, freedom * xp.log(left))

    def evidence(place: slice) -> Evidence:
        regression = inverse @ normal[:p, place]
        reduced = normal[place, place] - normal[place, :p] @ regression
        scores = gradient[place] - own_gradient @ regression
        least = CANCELLED * xp.diag(normal)[place].max() + 1e-300
        values, vectors = eigh(reduced)
        values = xp.maximum(values, least)
        parts = xp.where(values > least, (scores @ vectors) ** 2 / values, 0)
        growth = 1 + xp.outer(STRENGTHS**2, values / values[-1])
        explained = (1 - 1 / growth) @ parts
        gains = deviance(0) - deviance(explained) - xp.log(growth).sum(axis=1)
        best = xp.argmax(gains)
        left = xp.maximum(total - xp.take(explained, best), 0)
        unit = xp.where(level_known, 1, xp.sqrt(left / freedom))
        size = unit * xp.take(STRENGTHS, best) / xp.sqrt(values[-1])

        curvatures = xp.maximum(xp.diag(reduced), least)
        alone = xp.where(curvatures > least, scores**2 / curvatures, 0)
        culprit = xp.argmax(alone)
        return Evidence(
            gain=gains.max(),
            size=size,
            remaining=xp.sqrt(left / total),
            spread=size * regression,
            culprit=culprit,
            culprit_gain=deviance(0) - deviance(alone.max()),
            culprit_size=-xp.take(scores / curvatures, culprit),
        )

    return [evidence(place) for _, place in wider.blocks()[len(unknowns.tolerances) :]]
