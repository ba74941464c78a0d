"""The noise and the error bars at a minimum, to first order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import TINY, in_jax, kernel, xp
from ..core.derivatives import row_norms, safe_sqrt, with_jvp
from ..core.linalg import eigh
from ..core.signs import random_signs
from ..core.tracing import frozen
from .blocks import Formula
from .budget import NOISE, PRIOR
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
from .penalty import averaged_curvature
from .progress import SILENT, Pulse
from .reported import is_ratio, is_sought, log_count, prior_precision, reported, reported_change
from .solvers import Plan, in_single_precision
from .unknowns import Unknowns, Vector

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
# An unknown with this much variance along directions that the data do not see is not theirs to
# decide.
UNSEEN = 1e-4


class Uncertainty(NamedTuple):
    """
    Attributes:
        sources: For each source of error, a factor of the covariance that it gives x.
        noise_share: How much of the variance from the residual is noise, and not systematic.
        linear_std: The standard error of all that is `reported`, to first order.
        least_std: The least that a systematic misfit allows it to be.
        resolution: The share of each of those that the data decide.
        decided: The same for each entry of x that can be tested against its prior; else zero.
        noises: That of each data set, with its degrees of freedom counted as they are effective.
        shown: The same, with the levels that were seen as shares of the data's root mean square.
        correlations: That of each data set's residual, if it has an axis to be correlated along.
        misfit: The level of noise that the residuals show, as a share of the data.
        level: The level behind the error bars, which may be a stated one.
        inverse: That of the normal matrix; None if it is too large to form.
        has_arrived: Whether what is left of the way to the minimum is within the error bars.
    """

    sources: dict[str, Float[Array, "p k"]]
    noise_share: Float[Array, ""]
    linear_std: Float[Array, " r"]
    least_std: Float[Array, " r"]
    resolution: Float[Array, " r"]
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

    @property
    def std(self) -> Float[Array, " r"]:
        return xp.maximum(self.linear_std, self.least_std)

    @property
    def factor(self) -> Float[Array, "p k"]:
        """Times its transpose, the covariance of x."""
        return xp.hstack([self.sources[name] for name in sorted(self.sources)])


def uncertainty_at(
    model: Model, plan: Plan, fit: Fit, known: KnownNoise | None, pulse: Pulse = SILENT
) -> Uncertainty:
    """`known` is the noise of a single data set, if its likelihood judges that itself."""
    pairs = zip(model.likelihoods, fit.terms, strict=True)
    parts = zip(*(_term_noise(*pair) for pair in pairs), strict=True)
    noises, shown, correlations, levels, variances, prices = parts
    noise, unknowns = joined(noises), model.unknowns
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
        sources, std, resolution, inverse, has_arrived = _sandwich(objective, points, scatter)
        decided = xp.clip(1 - unknowns.precisions() * xp.diag(inverse), 0, 1)
    else:
        # Error bars are costly here, and mean nothing for a fit that is lost.
        steps = xp.where(is_lost(noise, model.stated), 0, most_refit_steps(unknowns.groups))
        objective = (in_single_precision(model) if plan.starts_in_single else model).objective(fit)
        draw = _weighted_draws(objective, fit.x, variances)
        factor, std, resolution, has_arrived = refitted_draws(objective, fit.x, draw, steps, pulse)
        sources, decided, inverse = {NOISE: factor}, xp.ones_like(fit.x), None
    # An error that the states share cancels in their ratio. It only scales the change itself.
    is_floored = is_sought(unknowns) | np.pad(
        np.arange(unknowns.size) < unknowns.groups, (log_count(unknowns), 0)
    )
    sizes = xp.where(is_ratio(unknowns), xp.abs(reported(unknowns, fit.x)), is_floored)
    pairs = [pair for pair in zip(correlations, noises, strict=True) if pair[0] is not None]
    least = xp.stack([0.0, *(_least_std(*pair, model.approximation > 0) for pair in pairs)]).max()
    # Each data set counts by the number of unknowns that it decides.
    counts = xp.stack([term.leverage.rest.sum() + TINY for term in fit.terms])
    return Uncertainty(
        sources=sources,
        noise_share=frozen(counts.sum() / (counts @ xp.stack(prices))),
        linear_std=std,
        least_std=(std > 0) * sizes * least,
        resolution=resolution,
        decided=decided * unknowns.is_allowed_for(),
        noises=noises,
        shown=shown,
        correlations=correlations,
        misfit=misfit,
        level=level,
        inverse=inverse,
        has_arrived=has_arrived,
    )


def _term_noise(
    likelihood: Likelihood, fit: TermFit
) -> tuple[Noise, Noise, Correlation | None, Float[Array, " groups"], Table, Any]:
    """One data set's noise, and the same as it is shown; the correlation of its residual; the
    levels that its error bars rest on; the variance of each weighted residual; and the factor in
    that variance which is due to the correlation."""
    comparison = fit.point.comparison
    scales = likelihood.scales(comparison, fit.stage)
    noise = read_noise(likelihood, comparison, scales, fit.noise.variances, fit.leverage)
    noise = noise._replace(freedom=noise.freedom * scales.effective_share)
    # Where the weighting has assumed a lower level than was seen, the error bars take the geometric
    # mean of the two. The ratio of the levels is the root of that of the variances.
    trusted = level_of(likelihood.weighted_as(noise, fit.stage).variances) / level_of(
        noise.variances
    )
    halfway = noise._replace(variances=trusted[:, None] * noise.variances)
    cautious, believed = _cautious_variances(halfway, scales, likelihood)
    to_rms = noise.to_rms(scales)
    correlation = likelihood.correlation(fit, noise)
    price = 1.0 if correlation is None else _price_of(correlation, noise, fit)
    variance = cautious * fit.weights**2 / scales.effective_share * price
    shown = noise._replace(seen=noise.seen * to_rms)
    return noise, shown, correlation, believed * to_rms, variance, price


def _least_std(correlation: Correlation, noise: Noise, is_approximate: Any) -> Float[Array, ""]:
    """Data that the model misses by some share cannot pin a weight to much less than that share,
    however sharp their resonances are. Averaging can make the error of an approximate model look
    white, so all of its misfit then counts."""
    misfit = frozen(noise.misfit)
    systematic = frozen(correlation).systematic(misfit)
    systematic = xp.where(is_approximate & (systematic == 0), misfit, systematic)
    return xp.where(systematic > 0, on_ladder(LEAST_OF_SYSTEMATIC * systematic + TINY, 8), 0)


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
) -> tuple[dict[str, Array], Float[Array, " r"], Float[Array, " r"], Square, Bool[Array, ""]]:
    """The covariance H^-1 (scatter + P) H^-1, where H is the normal matrix, P the share of the
    priors in it, and `scatter` the covariance of J'r. Each term is a source of error.

    This form stays right when the weights are not those of the true noise. Directions that the
    data do not see get the variance of their prior, and at least 1. What is left of the way to the
    minimum is added too.
    """
    unknowns, x, penalty = objective.unknowns, points[0].x, objective.model.penalty
    (gradient, normal, _), precisions = objective.normal_equations(points), unknowns.precisions()
    inverse, unseen = inverse_where_seen(normal, precisions)
    left, of_penalty = inverse @ gradient, None
    # A bound can bar the rest of the way. The error bars still reach to where the data point.
    open_way = left
    if unknowns.weights.bounds is not None:
        pull, matrix = held(gradient, normal, unknowns.free_of_bounds(x, gradient))
        open_way = inverse_where_seen(matrix, precisions)[0] @ pull
    if penalty is not None:
        normal = objective.quadratic_part(points).normal
        shifted = normal + rounding_shift(points) * np.eye(len(x))
        curvature = averaged_curvature(penalty, unknowns, x, shifted)
        inverse, unseen = inverse_where_seen(normal + curvature, precisions)
        of_penalty = inverse @ square_root(curvature)
    # The root comes first. Along a direction that only a weak prior holds, the product would be
    # rounding, and may be negative.
    of_noise = [inverse @ square_root(scatter), left[:, None]]
    of_priors = unknowns.constrained(inverse).T * xp.sqrt(precisions)[None, :]
    of_unseen = unseen / xp.sqrt(xp.clip(frozen(precisions) @ unseen**2, TINY, 1))[None, :]
    parts = {NOISE: of_noise, PRIOR: [of_unseen] if of_penalty is None else [of_unseen, of_penalty]}
    for block, place in unknowns.blocks():
        parts.setdefault(block.source, []).append(of_priors[:, place])
    sources = {name: xp.hstack(columns) for name, columns in parts.items()}

    to_reported = reported_change(unknowns, x, xp.eye(len(x)))
    std = row_norms(reported_change(unknowns, x, xp.hstack(list(sources.values()))))
    resolution = _resolution(unknowns, x, to_reported, inverse, of_unseen, of_penalty)
    # `left` is part of the covariance, and must be the lesser part.
    has_arrived = (2 * open_way**2 < std[-len(x) :] ** 2 + NEGLIGIBLE_STEP**2).all()
    return sources, std, resolution, inverse, has_arrived


def _resolution(
    unknowns: Unknowns,
    x: Vector,
    to_reported: Float[Array, "r p"],
    inverse: Square,
    unseen: Square,
    of_penalty: Square | None,
) -> Float[Array, " r"]:
    """The share of each variance that comes neither from its own prior, nor from a prior that is
    only ours, nor from the penalty. The tolerance of something else counts as data."""
    responses, p = reported_change(unknowns, x, inverse), len(x)
    variances = (responses * to_reported).sum(axis=1)
    # A formula makes the priors of its unknowns the own prior of the weights.
    formulas = [x for x in unknowns.others if isinstance(x, Formula) and x.field == "log_mu"]
    sets_weights = unknowns.marked(lambda block: any(block.name in x.names for x in formulas))
    is_ours = unknowns.is_weak() & ~unknowns.marked(lambda block: block.is_change)
    numbers = unknowns.joined(lambda block, place: np.full(len(block.std), place.start))
    of_logs = responses[:-p] ** 2 @ (unknowns.precisions() * (is_ours | sets_weights))
    is_own = (numbers[:, None] == numbers[None, :]) | is_ours[None, :]
    of_priors = xp.append(of_logs, (is_own * inverse**2) @ unknowns.precisions())
    if of_penalty is not None:
        of_priors = of_priors + (reported_change(unknowns, x, of_penalty) ** 2).sum(axis=1)
    undecided = of_priors / xp.where(variances > 0, variances, 1)
    undecided = undecided + xp.pad(prior_precision(unknowns), (0, p)) * variances
    of_unseen = (reported_change(unknowns, x, unseen) ** 2).sum(axis=1)
    # In a log weight, a variance of 1 is large. A formula can make any variance small.
    large = variances[:-p] + of_unseen[:-p] + TINY if formulas else 1.0
    return xp.clip(1 - undecided - xp.append(of_unseen[:-p] / large, of_unseen[-p:] / UNSEEN), 0, 1)


def inverse_where_seen(normal: Square, precisions: Any = 0.0) -> tuple[Square, Square]:
    """The inverse on the directions that rise above rounding, and unit vectors along the others.
    Under `jit` those are padded with zeros.

    `precisions` are the share of the priors in the diagonal. A very tight one must not pass for the
    scale of the whole matrix.
    """
    diagonal = xp.diag(normal)
    inverse, unseen = _inverse_where_seen(
        normal, xp.maximum(diagonal, (diagonal - precisions).max())
    )
    return inverse, unseen if in_jax(unseen) else unseen[:, unseen.any(axis=0)]


@with_jvp
def _inverse_where_seen(normal: Square, sizes: Vector) -> tuple[Square, Square]:
    scale = (sizes + TINY) ** -0.5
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
    """A factor L is used only through L L'. So any dL with dL L' + L dL' = dC will do. With M the
    transposed pseudoinverse of L, dC M - L M' dC M / 2 is one, at any constant rank. It needs no
    derivative of an eigenvector."""
    scale, values, vectors = _balanced_eigh(primals[0])
    is_positive = values > ROUNDING * values[-1]
    roots = xp.where(is_positive, xp.where(is_positive, values, 1) ** -0.5, 0)
    inverse_transpose = vectors * roots[None, :] / xp.where(scale > 0, scale, 1)[:, None]
    factor, moved = square_root(*primals), (tangents[0] + tangents[0].T) @ inverse_transpose / 2
    return factor, moved - factor @ (inverse_transpose.T @ moved) / 2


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
