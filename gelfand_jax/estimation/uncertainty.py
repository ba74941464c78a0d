"""The noise and the error bars at a minimum, to first order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import kernel, xp
from ..core.derivatives import row_norms, safe_sqrt, with_jvp
from ..core.linalg import eigh
from ..core.signs import random_signs
from ..core.tracing import frozen
from .correlation import Correlation
from .gauss_newton import held, rounding_shift
from .irls import read_noise
from .likelihood import KnownNoise, Likelihood, TermFit
from .matrix_free import most_refit_steps, refitted_draws
from .noise import (
    PRIOR_RESIDUALS,
    Noise,
    Scales,
    Table,
    is_lost,
    is_noisy,
    level_of,
    mix_errors,
    on_ladder,
    variance_table,
)
from .objective import Fit, Model, Objective, Points, joined, summed_linear
from .parameters import Vector
from .penalty import averaged_curvature
from .progress import SILENT, Pulse
from .reported import is_ratio, prior_precision, reported, reported_change
from .solvers import Plan, in_single_precision

Square = Float[Array, "p p"]
# Curvature below this share of the largest is rounding.
ROUNDING = 1e-14
# With fewer degrees of freedom than this, the residuals cannot give the level of the noise.
FREEDOM_TO_ESTIMATE = 2.5
# The most of the noise that error bars assign to a kind which the residuals do not show.
MOST_MIX_DOUBT = 0.1
# A fit has converged if what is left of its way is within the error bars, or within this.
NEGLIGIBLE_STEP = 1e-5
# No weight's relative error is taken to be below this share of a systematic misfit.
LEAST_OF_SYSTEMATIC = 0.5


class Uncertainty(NamedTuple):
    """
    Attributes:
        factor: Times its transpose, the covariance of x.
        std: The standard error of each log weight, and of all else that is `reported`.
        resolution: The share of each of those that the data decide.
        decided: The same for each entry of x, where it can be tested against its prior.
        noises: That of each data set, with its degrees of freedom counted as they are effective.
        shown: The same, with the levels that were seen as shares of the data's root mean square.
        correlations: That of each data set's residual, if it has an axis to be correlated along.
        misfit: The level of noise that the residuals show, as a share of the data.
        level: The level behind the error bars, which may be a stated one.
        inverse: That of the normal matrix; None if it is too large to form.
        has_arrived: Whether what is left of the way to the minimum is within the error bars.
    """

    factor: Float[Array, "p k"]
    std: Float[Array, " n"]
    resolution: Float[Array, " n"]
    decided: Vector
    noises: tuple[Noise, ...]
    shown: tuple[Noise, ...]
    correlations: tuple[Correlation | None, ...]
    misfit: Float[Array, ""]
    level: Float[Array, ""]
    inverse: Square | None
    has_arrived: Bool[Array, ""]

    @property
    def noise(self) -> Noise:
        return joined(self.noises)


def uncertainty_at(
    model: Model, plan: Plan, fit: Fit, known: KnownNoise | None, pulse: Pulse = SILENT
) -> Uncertainty:
    """`known` is the noise of a single data set, if its likelihood judges that itself."""
    pairs = zip(model.likelihoods, fit.terms, strict=True)
    parts = zip(*(_term_noise(*pair) for pair in pairs), strict=True)
    noises, shown, correlations, levels, variances = parts
    noise = joined(noises)
    misfit, level = joined(shown).misfit, noise.pooled(xp.concatenate(list(levels)))
    if known is not None:
        misfit, level = known.misfit, known.level
    if plan.dense:
        objective = model.objective(fit)
        points = fit.points if fit.inverse is not None else objective.linearised(fit.points)
        if known is None:
            triples = zip(objective.terms, points, variances, strict=True)
            noisy = tuple(
                term.linearised(at, safe_sqrt(variance)) for term, at, variance in triples
            )
            scatter = summed_linear(noisy).normal
        else:
            pulls = known.pulls(probe_count(len(fit.x)))
            pulls = _pulls_by_adjoint(objective, fit.x) if pulls is None else pulls
            scatter = pulls.T @ pulls / len(pulls)
        factor, std, resolution, inverse, has_arrived = _sandwich(objective, points, scatter)
        decided = xp.clip(1 - model.unknowns.precisions() * xp.diag(inverse), 0, 1)
        decided = decided * ~model.unknowns.free_changes()
    else:
        # Error bars are dear here, and mean nothing for a fit that is lost.
        steps = xp.where(is_lost(noise, model.stated), 0, most_refit_steps(model.unknowns.groups))
        objective = (in_single_precision(model) if plan.starts_in_single else model).objective(fit)
        draw = _weighted_draws(objective, fit.x, variances)
        factor, std, resolution, has_arrived = refitted_draws(objective, fit.x, draw, steps, pulse)
        decided, inverse = xp.ones_like(fit.x), None
    # An error that the states share cancels in their ratio, but for its share of the change.
    sizes = xp.where(is_ratio(model.unknowns), xp.abs(reported(model.unknowns, fit.x)), 1)
    for term_noise, found in zip(noises, correlations, strict=True):
        if found is not None:
            std = xp.maximum(std, (std > 0) * sizes * _least_std(found, term_noise))
    of_noise = noises, shown, correlations, misfit, level
    return Uncertainty(factor, std, resolution, decided, *of_noise, inverse, has_arrived)


def _term_noise(
    likelihood: Likelihood, fit: TermFit
) -> tuple[Noise, Noise, Correlation | None, Float[Array, " groups"], Table]:
    """One data set's noise, and the same as it is shown; the correlation of its residual; the
    levels that its error bars rest on; and the variance of each weighted residual."""
    comparison = fit.point.comparison
    scales = likelihood.scales(comparison, fit.stage)
    noise = read_noise(likelihood, comparison, scales, fit.noise.variances, fit.leverage)
    noise = noise._replace(freedom=noise.freedom * scales.effective_share)
    # Error bars meet halfway what the weights have taken on trust.
    trusted = level_of(likelihood.weighted_as(noise, fit.stage).variances) / level_of(
        noise.variances
    )
    halfway = noise._replace(variances=trusted[:, None] * noise.variances)
    cautious, believed = _cautious_variances(halfway, scales, likelihood)
    to_rms = noise.to_rms(scales)
    variance = cautious * fit.weights**2 / scales.effective_share
    if (correlation := likelihood.correlation(fit, noise)) is not None:
        variance = variance * _price_of(correlation, noise, fit)
    shown = noise._replace(seen=noise.seen * to_rms)
    return noise, shown, correlation, believed * to_rms, variance


def _least_std(correlation: Correlation, noise: Noise) -> Float[Array, ""]:
    """Data that the model misses by some share cannot pin a weight to much less than that share,
    however sharp their resonances are."""
    systematic = frozen(correlation).systematic(frozen(noise.misfit))
    return xp.where(systematic > 0, on_ladder(LEAST_OF_SYSTEMATIC * systematic + 1e-300, 8), 0)


def _price_of(correlation: Correlation, noise: Noise, fit: TermFit) -> Float[Array, ""]:
    """The factor on the variances that a systematic residual calls for.

    An error of the model does not average out. The residual shows only the part of it that the
    unknowns could not absorb, and we take the absorbed part to be as large. Its chi-squared is
    then shared among the unknowns, each of which would get 1 from noise.
    """
    absorbed = correlation.share * noise.freedom.sum() / xp.maximum(fit.leverage.rest.sum(), 1)
    return on_ladder(xp.maximum(absorbed, 1), 4)


def _cautious_variances(
    noise: Noise, scales: Scales, likelihood: Likelihood
) -> tuple[Table, Float[Array, " groups"]]:
    """The variances behind the error bars, which allow for being estimates; and their levels."""
    estimated, levels = ~(likelihood.stated > 0), level_of(noise.variances)
    # With too few residuals to estimate the noise, the stated tolerances suggest its level.
    guessed = estimated & has_few_residuals(noise, estimated) & (likelihood.plausible > 0)
    believed = xp.where(guessed, xp.maximum(levels, likelihood.plausible), levels)
    # A level rests on its own residuals, and on a few borrowed from the other groups.
    freedom = xp.minimum(noise.freedom + 2 * PRIOR_RESIDUALS, (noise.freedom * estimated).sum())
    sizes = believed * xp.where(estimated & ~guessed, student_factor(freedom), 1)
    # The other kind of noise may be hiding: as much of it as one residual stands for, unless the
    # values that it would swamp rule that out.
    mix = noise.variances / levels[:, None] ** 2
    doubt = xp.minimum(1 / (noise.freedom + 1), MOST_MIX_DOUBT)[:, None] * is_noisy(noise)
    hedged = (1 - doubt) * mix + xp.minimum(doubt / 2, mix_errors(scales, mix, noise.freedom))
    return variance_table(scales, sizes[:, None] ** 2 * hedged, floored=False), believed


def has_few_residuals(noise: Noise, estimated: Bool[Array, " groups"]) -> Bool[Array, ""]:
    return (noise.freedom * estimated).sum() < FREEDOM_TO_ESTIMATE


def student_factor(freedom: Float[Array, " groups"]) -> Float[Array, " groups"]:
    """Student's 97.5% point over the normal one, to about 5%: the price of estimating the noise."""
    freedom = xp.maximum(freedom, 1)
    return 1 + 1.2 / freedom + 1.4 / freedom**2 + 3 / freedom**3


def _sandwich(
    objective: Objective, points: Points, scatter: Square
) -> tuple[Square, Float[Array, " n"], Float[Array, " n"], Square, Bool[Array, ""]]:
    """The covariance H^-1 (scatter + P) H^-1, where H is the normal matrix, P the share of the
    priors in it, and `scatter` the covariance of J'r.

    This form stays right when the weights are not those of the true noise. Directions that the
    data do not see get a variance of 1, and what is left of the way to the minimum is added too.
    """
    unknowns, x, penalty = objective.unknowns, points[0].x, objective.model.penalty
    gradient, normal, _ = objective.normal_equations(points)
    inverse, unseen = inverse_where_seen(normal, unknowns.groups)
    left, prior, of_penalty = inverse @ gradient, unknowns.prior_matrix(), 0.0
    # A bound can bar the rest of the way. The error bars still reach to where the data point.
    open_way = left
    if unknowns.bounds is not None:
        pull, matrix = held(gradient, normal, unknowns.free_of_bounds(x, gradient))
        open_way = inverse_where_seen(matrix, unknowns.groups)[0] @ pull
    if penalty is not None:
        normal = objective.quadratic_part(points).normal
        shifted = normal + rounding_shift(points) * np.eye(len(x))
        curvature = averaged_curvature(penalty, unknowns, x, shifted)
        inverse, unseen = inverse_where_seen(normal + curvature, unknowns.groups)
        prior, responses = prior + curvature, reported_change(unknowns, x, inverse)
        of_penalty = (responses @ curvature * responses).sum(axis=1)
    covariance = inverse @ (scatter + prior) @ inverse
    factor = square_root(covariance + unseen @ unseen.T + xp.outer(left, left))
    std = row_norms(reported_change(unknowns, x, factor))

    to_logs = reported_change(unknowns, x, xp.eye(len(x)))
    variances = (reported_change(unknowns, x, inverse) * to_logs).sum(axis=1)
    undecided = prior_precision(unknowns) * variances
    undecided = undecided + of_penalty / xp.where(variances > 0, variances, 1)
    undecided = undecided + (reported_change(unknowns, x, unseen) ** 2).sum(axis=1)
    # `left` is part of the covariance, and must be the lesser part.
    has_arrived = (2 * open_way**2 < (factor**2).sum(axis=1) + NEGLIGIBLE_STEP**2).all()
    return factor, std, xp.clip(1 - undecided, 0, 1), inverse, has_arrived


def inverse_where_seen(normal: Square, groups: int) -> tuple[Square, Square]:
    """The inverse on the directions that rise above rounding, and unit vectors along the others.

    The first `groups` unknowns are the log weights.
    """
    diagonal = xp.diag(normal)
    # A very tight prior must not pass for the scale of the whole matrix.
    return _inverse_where_seen(normal, xp.maximum(diagonal, diagonal[:groups].max()))


@with_jvp
def _inverse_where_seen(normal: Square, sizes: Vector) -> tuple[Square, Square]:
    scale = (sizes + 1e-300) ** -0.5
    values, vectors = eigh(normal * xp.outer(scale, scale))
    seen, vectors = values > ROUNDING * values[-1], scale[:, None] * vectors
    inverse = (vectors * (seen / xp.where(seen, values, 1))[None, :]) @ vectors.T
    return inverse, vectors * (~seen / xp.sqrt((vectors**2).sum(axis=0)))[None, :]


@_inverse_where_seen.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Eigenvectors have no derivative where eigenvalues repeat, and an inverse needs none."""
    inverse, unseen = _inverse_where_seen(*primals)
    return (inverse, unseen), (-inverse @ tangents[0] @ inverse, xp.zeros_like(unseen))


@with_jvp
def square_root(covariance: Square) -> Square:
    """A covariance factor that keeps small variances beside large ones."""
    scale, values, vectors = _balanced_eigh(covariance)
    return scale[:, None] * vectors * xp.sqrt(xp.maximum(values, 0))[None, :]


@square_root.defjvp
def _square_root_jvp(primals: tuple, tangents: tuple) -> tuple:
    """A factor L is used only through L L'. So any dL with dL L' + L dL' = dC will do, and
    dC L^-T / 2 is one that needs no derivative of an eigenvector."""
    scale, values, vectors = _balanced_eigh(primals[0])
    is_positive = values > ROUNDING * values[-1]
    roots = xp.where(is_positive, xp.where(is_positive, values, 1) ** -0.5, 0)
    inverse_transpose = vectors * roots[None, :] / xp.where(scale > 0, scale, 1)[:, None]
    return square_root(*primals), (tangents[0] + tangents[0].T) @ inverse_transpose / 4


def _balanced_eigh(covariance: Square) -> tuple[Vector, Vector, Square]:
    """The standard deviations, and the eigenpairs of the correlation matrix."""
    scale = xp.sqrt(xp.maximum(xp.diag(covariance), 0))
    safe = xp.where(scale > 0, scale, 1)
    return scale, *eigh(covariance / xp.outer(safe, safe))


def probe_count(n: int) -> int:
    """Standard errors from k probes are good to about 1 / sqrt(2 k)."""
    return 200 if n <= 150 else 48 if n <= 800 else 12


def known_noise(objective: Objective, x: Vector) -> KnownNoise | None:
    """Only a data set that is fitted alone can judge its own noise."""
    term, *others = objective.terms
    return None if others else term.likelihood.known_noise(term, x)


def _weighted_draws(
    objective: Objective, x: Vector, variances: Any
) -> Callable[[Any], list[Table]]:
    if (known := known_noise(objective, x)) is not None:
        return lambda index: [objective.weights[0] * known.draw(index)]
    return lambda index: [
        xp.sqrt(variance) * random_signs(index + 1000 * k, variance.shape)
        for k, variance in enumerate(variances)
    ]


@kernel
def _pulls_by_adjoint(objective: Objective, x: Vector) -> Float[Array, "draws p"]:
    draw = _weighted_draws(objective, x, None)
    pull_back = jax.vjp(objective.residuals, x)[1]
    return jax.lax.map(lambda index: pull_back(draw(index))[0], np.arange(probe_count(len(x))))
