"""Whether a minimum can be believed: tests of its residual, and of its convergence."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import chdtri

from ..core.arrays import xp
from ..core.precision import SINGLE_ROUNDING, has_single_precision
from ..estimation.likelihood import Likelihood
from ..estimation.noise import EXACT, FALSE_ALARM, LARGEST_NOISE, Noise, is_noisy
from ..estimation.objective import Fit, Model, compiled
from ..estimation.progress import SILENT, Pulse
from ..estimation.reported import reported
from ..estimation.result import Flag
from ..estimation.solvers import Plan
from ..estimation.uncertainty import Uncertainty, has_few_residuals, known_noise, uncertainty_at
from ..estimation.unknowns import Unknowns, Vector
from .score_test import Evidence, score_test

# How often a wary test may fail a sound fit. It has few values to go by, and guards against a far
# likelier fault.
WARY_FALSE_ALARM = 1e-3
# A stated level of noise may be this much too low without comment.
STATED_SLACK = 1.1
# With fewer degrees of freedom than this, a wrong minimum can pass for a few percent of noise.
AMPLE_FREEDOM = 200
# So the largest misfit that is taken for noise falls with them, down to this share.
SPARSE_SHARE = 0.45
# With fewer degrees of freedom than this, not even a stated level of noise can be tested.
FREEDOM_TO_TEST = 0.5
# The checks that a model may fail, and still be only approximate.
OF_APPROXIMATE_MODELS = Flag.TOO_LARGE | Flag.STRUCTURED


class Minimum(NamedTuple):
    """A fit, assessed.

    Attributes:
        flags: The tests that it has failed.
        z_scores: How far each unknown that has a tolerance has moved, over how far that lets the
            data move it.
        position: All that is `reported` of it.
        rivals: The same of each minimum that fits as well, or a row of NaN. A search fills it in.
    """

    fit: Fit
    uncertainty: Uncertainty
    flags: Int[Array, ""]
    z_scores: Vector
    position: Float[Array, " r"]
    rivals: Float[Array, "rivals r"]

    @property
    def rival_offsets(self) -> Float[Array, "rivals r"]:
        return xp.nan_to_num(self.rivals - self.position[None, :])

    @property
    def rival_gap(self) -> Float[Array, " r"]:
        """How far the furthest rival lies, in each quantity."""
        return xp.abs(self.rival_offsets).max(axis=0, initial=0)

    @property
    def is_doubtful(self) -> Bool[Array, ""]:
        return self.flags != 0

    @property
    def has_converged(self) -> Bool[Array, ""]:
        return self.flags & int(Flag.NOT_CONVERGED | Flag.UNSTABLE | Flag.INTERRUPTED) == 0


@compiled
def assess(
    model: Model, plan: Plan, fit: Fit, screened: Unknowns | None, pulse: Pulse = SILENT
) -> Minimum:
    """`screened` has the errors in edges and gains to test the residual against, if any."""
    objective, unknowns = model.objective(fit), model.unknowns
    known = known_noise(objective, fit.x)
    uncertainty = uncertainty_at(model, plan, fit, known, pulse)
    noise, flags = uncertainty.noise, xp.zeros((), "int32")

    for k, term in enumerate(objective.terms):
        flags = flags | term.likelihood.own_flags(term, fit.terms[k], uncertainty.noises[k])
        if (found := uncertainty.correlations[k]) is not None:
            misfit = uncertainty.noises[k].misfit
            is_excused = misfit < term.likelihood.excused_misfit()
            is_excused |= found.systematic(misfit) < model.truncation
            flags = flags | Flag.STRUCTURED.where(found.is_certain & ~is_excused)
        if known is None:
            flags = flags | _misfit_flags(uncertainty.shown[k], term.likelihood, bool(model.states))
    if known is not None:
        n, std = len(unknowns.weights.owner), uncertainty.std
        is_refuted = known.refutes(std[:n], std[n + unknowns.groups :].max(initial=0))
        flags = flags | known.flags | Flag.UNEXPLAINED.where(is_refuted)
    if screened is not None:
        evidences = score_test(objective, screened, fit, uncertainty)
        flags |= Flag.STRUCTURED.where(_is_structured(model, noise, evidences) & is_noisy(noise))
    if has_single_precision():
        flags &= ~Flag.STRUCTURED.where(uncertainty.misfit < SINGLE_ROUNDING)
    flags &= ~OF_APPROXIMATE_MODELS.where(uncertainty.misfit < model.approximation)

    z_scores, is_beyond_prior = _z_scores(unknowns, fit.x, uncertainty.decided)
    flags |= Flag.BEYOND_PRIOR.where(is_beyond_prior)
    # What the data decide of a nuisance parameter is tested against its prior.
    testable = noise.freedom.sum() + uncertainty.decided.sum()
    flags |= Flag.UNCHECKED.where(testable < FREEDOM_TO_TEST)
    # A Jacobian shows how far is left to go, so a first-order solver's own doubt does not count.
    has_stopped = fit.converged | (plan.dense and fit.inverse is None)
    has_converged = (has_stopped & uncertainty.has_arrived) | (uncertainty.misfit < EXACT)
    flags |= Flag.NOT_CONVERGED.where(~has_converged)
    position = reported(unknowns, fit.x)
    return Minimum(fit, uncertainty, flags, z_scores, position, np.zeros((0, len(position))))  # pyright: ignore[reportArgumentType]


def alarm_level(tests: int = 1, chance: float = FALSE_ALARM) -> float:
    """The chi-squared of one degree of freedom that any of so many tests exceeds this rarely."""
    return float(chdtri(1, chance / max(tests, 1)))


def _misfit_flags(noise: Noise, likelihood: Likelihood, has_states: bool) -> Int[Array, ""]:
    """Whether one data set's misfit is too large, or has too few values behind it to tell."""
    stated, plausible = noise.gain * likelihood.stated, likelihood.plausible
    noisy, estimated = is_noisy(noise), xp.isnan(stated)
    margin = STATED_SLACK + math.sqrt(alarm_level()) / xp.sqrt(2 * xp.maximum(noise.freedom, 1))
    # With less than one degree of freedom, the level seen is a small residual scaled far up.
    shown = noise.seen * xp.sqrt(xp.minimum(noise.freedom, 1))
    flags = Flag.ABOVE_NOISE.where(noisy & (shown > margin * stated).any())

    unstated = noise._replace(freedom=noise.freedom * estimated).pooled(noise.seen * estimated)
    flags |= Flag.TOO_LARGE.where(~(unstated < largest_noise(noise, plausible)))
    # Changes that are free can meet a few values exactly, however noisy those are.
    unknown = (
        (noisy | has_states)
        & estimated.any()
        & has_few_residuals(noise, estimated)
        & ~(plausible > 0)
    )
    return flags | Flag.UNCHECKED.where(unknown)


def largest_noise(noise: Noise, plausible: Any) -> Float[Array, ""]:
    share = xp.clip(noise.freedom.sum() / AMPLE_FREEDOM, SPARSE_SHARE, 1)
    return xp.maximum(LARGEST_NOISE * share, plausible)


def structure_limit(model: Model, noise: Noise, tests: int = 1) -> Float[Array, ""]:
    """The evidence for a missing tolerance that fails a fit.

    A level of noise that is read from few residuals absorbs most of a wrong minimum's misfit. With
    no nuisance parameter to check against its prior either, this is the only test left, so it must
    be a wary one.
    """
    has_few = xp.isnan(model.stated).any() & (noise.freedom.sum() < AMPLE_FREEDOM)
    is_wary = has_few & all(x.is_change or x.is_sought for x in model.unknowns.others)
    return xp.where(is_wary, alarm_level(tests, WARY_FALSE_ALARM), alarm_level(tests))


def _is_structured(model: Model, noise: Noise, evidences: list[Evidence]) -> Bool[Array, ""]:
    alarms = [
        (evidence.gain > structure_limit(model, noise))
        | (evidence.worst_gain > structure_limit(model, noise, evidence.factor.shape[1]))
        for evidence in evidences
    ]
    return xp.stack(alarms).any()


def z_limit(unknowns: Unknowns) -> float:
    return math.sqrt(alarm_level(unknowns.size - unknowns.groups, WARY_FALSE_ALARM))


def _z_scores(unknowns: Unknowns, x: Vector, decided: Vector) -> tuple[Vector, Bool[Array, ""]]:
    """The scores, and whether a block has moved beyond its prior: in one entry, or in all together.

    Under the prior, an estimate varies by the share of the prior variance that the data `decided`.
    """
    is_tested = unknowns.is_allowed_for() & ~unknowns.marked(lambda block: block.is_typical)
    squares = xp.where(is_tested, unknowns.precisions() * x**2, 0)
    # An entry that the data hardly see is moved by small nonlinear effects alone.
    scores = xp.sign(x) * xp.sqrt(squares / xp.maximum(decided, 0.1))
    is_beyond = (xp.abs(scores) > z_limit(unknowns)).any()
    exponent = -math.log(WARY_FALSE_ALARM)
    for _, place in unknowns.blocks()[1:]:
        # The bound of Laurent and Massart on a weighted chi-squared.
        expected = decided[place].sum()
        limit = expected + 2 * xp.sqrt(exponent * expected) + 2 * exponent
        is_beyond |= squares[place].sum() > limit
    return scores, is_beyond
