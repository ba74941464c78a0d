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
from .noise import Noise, level_of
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
    objective: Objective,
    wider: Unknowns,
    fit: Fit,
    noise: Noise,
    inverse: Float[Array, "p p"],
    largest_noise: Any = np.inf,
) -> list[Evidence]:
    """The evidence for each tolerance that `wider` has beyond the fit's own. Noise that was not
    stated may take any level up to `largest_noise`."""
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
    # One entry can also relieve the prior on the weights, so there that counts too.
    whole = total + pulls[: unknowns.groups] @ unknowns.deviation(x)[: unknowns.groups]
    decided = 1 - unknowns.precisions() * xp.diag(inverse)
    freedom = xp.maximum(noise.freedom.sum() + decided[tolerated].sum(), 1)
    # The variance of a weighted residual: known if the noise is stated, and otherwise estimated.
    weighted_level = noise.pooled(level_of(fit.noise.variances))
    known = (model.stated > 0).all()
    highest = (xp.where(known, noise.pooled(model.stated), largest_noise) / weighted_level) ** 2
    # Values held to a known least variance may fit far better than that. They must not drag the
    # estimate down, or the other values would stand out.
    scales = model.scales(comparison, fit.stage)
    lowest = (scales.least * objective.weights**2).sum() / (objective.weights > 0).sum()

    def variance(left: Any, freedom: Any) -> Any:
        least = xp.maximum(lowest, 1e-12 * total / freedom)
        return xp.where(known, highest, xp.clip(left / freedom, least, highest))

    def gain(before: Any, after: Any, freedom: Any) -> Any:
        old, new = variance(before, freedom), variance(after, freedom)
        return before / old - after / new + freedom * xp.log(old / new)

    def evidence(place: slice) -> Evidence:
        regression = inverse @ normal[:p, place]
        reduced = normal[place, place] - normal[place, :p] @ regression
        scores = gradient[place] - own_gradient @ regression
        least = CANCELLED * xp.diag(normal)[place].max() + 1e-300
        values, vectors = eigh(reduced)
        values = xp.maximum(values, least)
        parts = xp.where(values > least, (scores @ vectors) ** 2 / values, 0)
        growth = 1 + xp.outer(STRENGTHS**2, values / values[-1])
        # With as many entries as residuals, nothing is out of their reach.
        beyond = xp.maximum(total - parts.sum(), 0)
        counted = xp.where(beyond > 0, freedom, xp.minimum(freedom, (values > least).sum()))
        lefts = beyond + (1 / growth) @ parts
        gains = gain(beyond + parts.sum(), lefts, counted) - xp.log(growth).sum(axis=1)
        best = xp.argmax(gains)
        left = xp.take(lefts, best)
        unit = xp.sqrt(variance(left, counted))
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
            culprit_gain=gain(whole, whole - alone.max(), freedom),
            culprit_size=-xp.take(scores / curvatures, culprit),
        )

    return [evidence(place) for _, place in wider.blocks()[len(unknowns.tolerances) :]]
