"""What a minimum is worth: its error bars, and tests that its residual is noise."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import chdtri

from ...core.arrays import kernel, marching_kernel, xp
from ...core.signs import random_signs
from ..result import Flag
from .model import Fit, Model, Objective
from .noise import (
    EXACT,
    PRIOR_RESIDUALS,
    Noise,
    Scales,
    Table,
    level_of,
    mix_errors,
    variance_table,
)
from .posterior import (
    Posterior,
    inverse_where_seen,
    most_refit_steps,
    sampled,
    sandwich,
    student_factor,
)
from .rounds import is_lost, read_noise
from .screening import Evidence, screen
from .unknowns import Unknowns, Vector

# How often a test may fail a sound fit; and a wary test, which has few values to go by and
# guards against a far likelier fault.
FALSE_ALARM, WARY_FALSE_ALARM = 1e-6, 1e-3
# A stated level of noise may be this much too low without comment.
STATED_SLACK = 1.1
# Unless the user says so, a misfit above this is not taken for noise. Among few data a wrong
# minimum can pass for a few percent of noise, so there the limit falls to a share of it.
LARGEST_NOISE, AMPLE_FREEDOM, SPARSE_SHARE = 0.04, 200, 0.45
# The degrees of freedom needed to test anything: with an unknown level of noise, and otherwise.
FREEDOM_TO_ESTIMATE, FREEDOM_TO_TEST = 2.5, 0.5
# The most of the noise that error bars assign to a kind which the residuals do not show.
MOST_MIX_DOUBT = 0.1
# A fit has converged if what is left of its way is within the error bars, or within this.
NEGLIGIBLE_STEP = 1e-5


class Problem(NamedTuple):
    """
    Attributes:
        dense: Whether the normal matrix can be formed.
        suspects: The unknowns with further tolerances, against which every minimum is screened.
        plausible: A misfit that the stated tolerances make plausible, whatever the noise.
    """

    model: Model
    unknowns: Unknowns
    dense: bool
    suspects: Unknowns | None
    plausible: Any

    def objective(self, fit: Fit) -> Objective:
        return Objective(self.model, self.unknowns, fit.stage, fit.weights)


class Assessment(NamedTuple):
    """`level` is the noise behind the error bars. `strain` is how far each unknown of a tolerance
    has moved, over how far its prior lets the data move it. `inverse` is None if matrix-free."""

    posterior: Posterior
    noise: Noise
    misfit: Float[Array, ""]
    level: Float[Array, ""]
    flags: Int[Array, ""]
    strain: Float[Array, " tolerated"]
    inverse: Float[Array, "p p"] | None


def alarm_level(tests: int = 1, chance: float = FALSE_ALARM) -> float:
    """The chi-squared of one degree of freedom that any of so many tests exceeds this rarely."""
    return float(chdtri(1, chance / max(tests, 1)))


def assess(problem: Problem, fit: Fit) -> Assessment:
    model, unknowns, objective = problem.model, problem.unknowns, problem.objective(fit)
    x, comparison, _ = fit.point
    scales = model.scales(comparison, fit.stage)
    noise = read_noise(model, comparison, scales, fit.noise.variances, fit.leverage)
    noise = noise._replace(freedom=noise.freedom * scales.worth)
    cautious, level = _cautious_variances(noise, scales, model.stated, problem.plausible)
    # That of each weighted residual. The floor makes many of them less than 1.
    variance = cautious * fit.weights**2 / scales.worth

    if (known := model.known_noise(objective, x)) is None:
        shown = noise._replace(seen=noise.seen * noise.to_rms(scales))
        misfit, flags = shown.misfit, _misfit_flags(shown, model.stated, problem.plausible)
    else:
        misfit, level, flags = known.misfit, known.level, known.flags
    flags = flags | model.own_flags(objective, fit, noise)

    inverse, converged = None, fit.converged
    if problem.dense:
        point = fit.point if fit.point.linear else objective.linearised(x, comparison)
        gradient, normal, _ = objective.with_prior(point)
        inverse, unseen = inverse_where_seen(normal, unknowns.groups)
        if known is None:
            scatter = model.linearise(objective, point, xp.sqrt(variance)).normal
        else:
            scatter = _scatter_of_draws(objective, x)
        left = inverse @ gradient
        posterior = sandwich(unknowns, x, inverse, unseen, scatter, left)
        # `left` is part of the spread; it must be the lesser part.
        near = 2 * left**2 < (posterior.spread**2).sum(axis=1) + NEGLIGIBLE_STEP**2
        converged = (converged | (fit.inverse is None)) & near.all()
        kept = xp.diag(inverse)
        if problem.suspects is not None:
            found = screen(objective, problem.suspects, fit, noise, inverse)
            flags |= Flag.STRUCTURED.where(_is_structured(problem, noise, found) & is_noisy(noise))
    else:
        # Error bars are dear here, and mean nothing for a fit that is lost.
        most_steps = xp.where(is_lost(noise, model.stated), 0, most_refit_steps(unknowns.groups))
        posterior = _sampled(objective, x, variance, most_steps)
        converged &= posterior.settled
        kept = xp.zeros_like(x)
    if known is not None:
        others = xp.sqrt((posterior.spread[unknowns.groups :] ** 2).sum(axis=1)).max(initial=0)
        flags |= Flag.UNEXPLAINED.where(known.refutes(posterior.std, others))
    decided = xp.clip(1 - unknowns.precisions() * kept, 0, 1)
    strain, strained = _strain(unknowns, x, decided)
    # What the data decide of a tolerance is tested against its prior.
    testable = noise.freedom.sum() + decided[unknowns.groups :].sum()
    flags |= Flag.UNCHECKED.where(testable < FREEDOM_TO_TEST)
    flags |= Flag.BEYOND_PRIOR.where(strained)
    flags |= Flag.NOT_CONVERGED.where(~(converged | (misfit < EXACT)))
    return Assessment(posterior, noise, misfit, level, flags, strain, inverse)


def _cautious_variances(
    noise: Noise, scales: Scales, stated: Float[Array, " groups"], plausible: Any
) -> tuple[Table, Float[Array, ""]]:
    """The variances behind the error bars, which allow for being estimates; and their level."""
    estimated, levels = ~(stated > 0), level_of(noise.variances)
    # With too few residuals to estimate the noise, the stated tolerances suggest its level.
    guessed = estimated & _has_few_residuals(noise, estimated) & (plausible > 0)
    believed = xp.where(guessed, xp.maximum(levels, plausible), levels)
    # A level rests on its own residuals, and on a few borrowed from the other groups.
    freedom = xp.minimum(noise.freedom + 2 * PRIOR_RESIDUALS, (noise.freedom * estimated).sum())
    sizes = believed * xp.where(estimated & ~guessed, student_factor(freedom), 1)
    # The other kind of noise may be hiding: as much of it as one residual stands for, unless the
    # values that it would swamp rule that out.
    mix = noise.variances / levels[:, None] ** 2
    doubt = xp.minimum(1 / (noise.freedom + 1), MOST_MIX_DOUBT)[:, None] * is_noisy(noise)
    hedged = (1 - doubt) * mix + xp.minimum(doubt / 2, mix_errors(scales, mix, noise.freedom))
    table = variance_table(scales, sizes[:, None] ** 2 * hedged, floored=False)
    return table, noise.pooled(believed * noise.to_rms(scales))


def is_noisy(noise: Noise) -> Any:
    return ~(noise.misfit < 10 * EXACT)


def _misfit_flags(noise: Noise, stated: Float[Array, " groups"], plausible: Any) -> Int[Array, ""]:
    noisy, estimated = is_noisy(noise), xp.isnan(stated)
    margin = STATED_SLACK + math.sqrt(alarm_level()) / xp.sqrt(2 * xp.maximum(noise.freedom, 1))
    # With less than one degree of freedom, the level seen is a small residual scaled far up.
    shown = noise.seen * xp.sqrt(xp.minimum(noise.freedom, 1))
    flags = Flag.ABOVE_NOISE.where(noisy & (shown > margin * stated).any())

    unstated = noise._replace(freedom=noise.freedom * estimated).pooled(noise.seen * estimated)
    flags |= Flag.TOO_LARGE.where(~(unstated < largest_noise(noise, plausible)))
    unknown = noisy & estimated.any() & _has_few_residuals(noise, estimated) & ~(plausible > 0)
    return flags | Flag.UNCHECKED.where(unknown)


def largest_noise(noise: Noise, plausible: Any) -> Float[Array, ""]:
    share = xp.clip(noise.freedom.sum() / AMPLE_FREEDOM, SPARSE_SHARE, 1)
    return xp.maximum(LARGEST_NOISE * share, plausible)


def _has_few_residuals(noise: Noise, estimated: Any) -> Any:
    return (noise.freedom * estimated).sum() < FREEDOM_TO_ESTIMATE


def structure_limit(problem: Problem, noise: Noise, tests: int = 1) -> Float[Array, ""]:
    """The evidence for a missing tolerance that fails a fit.

    A level of noise that is read from few residuals absorbs most of a wrong minimum's misfit. With
    no tolerance to strain either, this is the only test left, so it must be a wary one.
    """
    estimated = xp.isnan(problem.model.stated).any()
    wary = estimated & (noise.freedom.sum() < AMPLE_FREEDOM) & (not problem.unknowns.tolerances)
    return xp.where(wary, alarm_level(tests, WARY_FALSE_ALARM), alarm_level(tests))


def _is_structured(problem: Problem, noise: Noise, found: list[Evidence]) -> Any:
    alarms = [
        (evidence.gain > structure_limit(problem, noise))
        | (evidence.culprit_gain > structure_limit(problem, noise, evidence.spread.shape[1]))
        for evidence in found
    ]
    return xp.stack(alarms).any()


def strain_limit(unknowns: Unknowns) -> float:
    return math.sqrt(alarm_level(unknowns.size - unknowns.groups, WARY_FALSE_ALARM))


def _strain(
    unknowns: Unknowns, x: Vector, decided: Vector
) -> tuple[Float[Array, " tolerated"], Any]:
    """Whether any tolerance has moved beyond its prior: in one entry, or in all together.

    Under the prior, an estimate varies by the share of the prior variance that the data `decided`.
    """
    squares = unknowns.precisions() * x**2
    # An entry that the data hardly see is moved by small nonlinear effects alone.
    strain = (xp.sign(x) * xp.sqrt(squares / xp.maximum(decided, 0.1)))[unknowns.groups :]
    strained = (xp.abs(strain) > strain_limit(unknowns)).any()
    exponent = -math.log(WARY_FALSE_ALARM)
    for _, place in unknowns.blocks():
        # The bound of Laurent and Massart on a weighted chi-squared.
        expected = decided[place].sum()
        limit = expected + 2 * xp.sqrt(exponent * expected) + 2 * exponent
        strained |= squares[place].sum() > limit
    return strain, strained


def _weighted_draws(objective: Objective, x: Vector, variance: Any) -> Callable[[Any], Table]:
    if (known := objective.model.known_noise(objective, x)) is not None:
        return lambda index: objective.weights * known.draw(index)
    return lambda index: xp.sqrt(variance) * random_signs(index, variance.shape)


@marching_kernel
def _sampled(objective: Objective, x: Vector, variance: Table, most_steps: Any) -> Posterior:
    return sampled(objective, x, _weighted_draws(objective, x, variance), most_steps)


def probe_count(n: int) -> int:
    """Standard errors from k probes are good to about 1 / sqrt(2 k)."""
    return 200 if n <= 150 else 48 if n <= 800 else 12


@kernel
def _scatter_of_draws(objective: Objective, x: Vector) -> Float[Array, "p p"]:
    draw = _weighted_draws(objective, x, None)
    pull_back = jax.vjp(objective.residual, x)[1]
    pulls = jax.lax.map(lambda index: pull_back(draw(index))[0], np.arange(probe_count(len(x))))
    return pulls.T @ pulls / len(pulls)
