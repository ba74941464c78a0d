"""The score test: would a tolerance that was not stated explain the residual?

Each candidate is a block of nuisance parameters that the fit did not have, such as an error in
every edge. The model is linearised in those too, so nothing is fitted again. Giving them the prior
N(0, t^2) changes the marginal likelihood of the residual, and the best t is found on a grid.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import TINY, xp
from ..core.linalg import eigh
from ..estimation.likelihood import Point
from ..estimation.noise import level_of
from ..estimation.objective import Fit, Objective, summed_linear
from ..estimation.uncertainty import Uncertainty, inverse_where_seen
from ..estimation.unknowns import Unknowns

# The grid for t, as the block's largest effect on the residual over the noise. It runs from errors
# too small to see up to errors that the prior hardly restrains.
STRENGTHS = np.exp2(np.arange(-4.0, 20.5, 0.5))
# The fit's own unknowns can mimic part of a block's effect. Curvature that is then left below this
# share of the block's largest is taken for rounding.
CANCELLED = 1e-9


class Evidence(NamedTuple):
    """How well one block of nuisance parameters would explain the residual.

    Attributes:
        gain: Twice the log likelihood ratio, if every parameter is off by about `size`.
        size: The likeliest standard deviation t of the parameters.
        remaining: The share of the misfit that this would leave.
        factor: The covariance factor of the errors that such parameters cause in x.
        worst: The index of the one parameter that explains most alone.
        worst_gain, worst_size: The gain from freeing only that one, and its estimated value.
    """

    gain: Float[Array, ""]
    size: Float[Array, ""]
    remaining: Float[Array, ""]
    factor: Float[Array, "p nuisances"]
    worst: Int[Array, ""]
    worst_gain: Float[Array, ""]
    worst_size: Float[Array, ""]


def score_test(
    objective: Objective,
    wider: Unknowns,
    fit: Fit,
    uncertainty: Uncertainty,
    largest_noise: Any = np.inf,
) -> list[Evidence]:
    """The evidence for each block that `wider` has beyond the fit's own. Noise that was not stated
    may take any level up to `largest_noise`."""
    model, unknowns, x, noise = objective.model, objective.unknowns, fit.x, uncertainty.noise
    p, padded = len(x), xp.pad(x, (0, wider.size - len(x)))
    points = tuple(Point(padded, point.comparison, None) for point in fit.points)
    widened = objective._replace(model=replace(model, unknowns=wider))
    gradient, normal, _ = summed_linear(widened.linearised(points))
    prior_gradient, inverse = unknowns.prior_gradient(x), uncertainty.inverse
    own_gradient = gradient[:p] + prior_gradient
    assert inverse is not None
    residual_freedom, decided = noise.freedom.sum(), uncertainty.decided
    if model.penalty is not None:
        # That an error in an edge would relieve the penalty is no evidence in the data. So the test
        # is made without it, which leaves the weights more of the residual to absorb.
        penalised = inverse if fit.inverse is None else fit.inverse
        inverse = inverse_where_seen(
            normal[:p, :p] + unknowns.prior_matrix(), unknowns.precisions()
        )[0]
        absorbed = (inverse - penalised) * normal[:p, :p]
        residual_freedom = xp.maximum(residual_freedom - absorbed.sum(), 0)
        decided = (1 - unknowns.precisions() * xp.diag(inverse)) * unknowns.is_allowed_for()

    # The priors of the stated tolerances count as data.
    of_tolerances = (prior_gradient * unknowns.is_allowed_for()) @ unknowns.deviation(x)
    total = objective.chi_squared(fit.points) + of_tolerances
    total = total - own_gradient @ inverse @ own_gradient
    # Freeing a single parameter can also lower the cost of the priors on what is sought, so the
    # test of single parameters counts that cost too.
    whole = total + unknowns.prior_cost(x) - of_tolerances
    freedom = xp.maximum(residual_freedom + decided.sum(), 1)
    # The variance of a weighted residual: known if the noise is stated, and otherwise estimated.
    weighted_level = noise.pooled(level_of(fit.noise.variances))
    known = (model.stated > 0).all()
    stated_level = noise.pooled(noise.gain * model.stated)
    highest = (xp.where(known, stated_level, largest_noise) / weighted_level) ** 2
    # Values held to a known least variance may fit far better than that. They must not drag the
    # estimate down, or the other values would stand out.
    least_chi_squared = sum(
        (term.likelihood.scales(point.comparison, term.stage).least * term.weights**2).sum()
        for term, point in zip(objective.terms, fit.points, strict=True)
    )
    lowest = least_chi_squared / sum((weights > 0).sum() for weights in objective.weights)

    def variance(left: Any, freedom: Any) -> Any:
        least = xp.maximum(lowest, 1e-12 * total / freedom)
        return xp.where(known, highest, xp.clip(left / freedom, least, highest))

    def gain(before: Any, after: Any, freedom: Any) -> Any:
        old, new = variance(before, freedom), variance(after, freedom)
        return before / old - after / new + freedom * xp.log(old / new)

    def evidence(place: slice) -> Evidence:
        # The Schur complement leaves only what the fit's own unknowns cannot mimic.
        regression = inverse @ normal[:p, place]
        reduced = normal[place, place] - normal[place, :p] @ regression
        scores = gradient[place] - own_gradient @ regression
        least = CANCELLED * xp.diag(normal)[place].max() + TINY
        values, vectors = eigh(reduced)
        values = xp.maximum(values, least)
        parts = xp.where(values > least, (scores @ vectors) ** 2 / values, 0)
        growth = 1 + xp.outer(STRENGTHS**2, values / values[-1])
        # This much of chi-squared is beyond the block's reach. It is zero if the block has as many
        # parameters as there are residuals.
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
        worst = xp.argmax(alone)
        return Evidence(
            gain=gains.max(),
            size=size,
            remaining=xp.sqrt(left / total),
            factor=size * regression,
            worst=worst,
            worst_gain=gain(whole, whole - alone.max(), freedom),
            worst_size=-xp.take(scores / curvatures, worst),
        )

    return [evidence(place) for _, place in wider.blocks()[len(unknowns.blocks()) :]]
