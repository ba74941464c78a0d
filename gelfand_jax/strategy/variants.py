"""The questions that model selection asks of each kind of data, and the alternatives it tries.

A question yields its alternatives one at a time, and sees how each has fared before the next.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from ..core.arrays import to_host, xp
from ..core.linalg import eigh
from ..data.clipping import at_the_rails
from ..data.trends import (
    DRIFT_DEGREE,
    MOST_TONES,
    explained_share,
    is_mains,
    polynomials,
    strongest_tone,
)
from ..diagnostics.assessment import Minimum
from ..estimation.damping import is_beyond_doubt
from ..estimation.noise import QUIET
from ..estimation.parameters import Parameters
from ..estimation.priors import DAMPINGS
from ..forward.lines import REACH, Clock
from ..forward.modes import ZERO
from ..forward.recording import Recording
from ..forward.wave import takes_dashpots
from ..graph.condensation import condense, wiring_of
from ..likelihoods.frequency.builder import ResponseBuilder
from ..likelihoods.models import ModelBuilder, Setup, Variant
from ..likelihoods.terms import TermBuilder
from ..likelihoods.wave.builder import WaveBuilder
from ..likelihoods.wave.sampling import ENDED, is_only_a_hit, starts_with_force
from .candidate import Candidate

# No dashpot accounts for a misfit above this.
BEYOND_DAMPING = 0.5
# A fit with this misfit has not even the size or the sign of the data, so substeps cannot help.
BEYOND_SUBSTEPS = 1.0
# The numbers of substeps that are tried.
SUBSTEPS = (2, 4, 8, 16)
# A fit is at the edge of stability if log weights this much lower would be unstable.
NEAR_EDGE = 0.2
# A fit with a misfit above this does not say where the modes are.
BLIND = 0.4
# These lowest shares of the frequency bins are then fitted, to find out.
LOWER_SHARES = (1 / 2, 1 / 4, 1 / 8)
# The band that holds the modes begins at this share of the lowest.
BELOW_MODES = 0.75
# It ends at this multiple of the highest.
ABOVE_MODES = 1.1
# It is worth a trial if it leaves out more than this share of the bins.
LEFT_OUT = 0.1
# No band is tried that has fewer bins than this.
FEWEST_BINS = 12
# The covariance of errors that are forces depends on the fit, so the two take this many turns.
REWEIGHTINGS = 3
# It is made from unknowns that are rounded to so many steps in each unit.
RUNGS = 1024
# It is tried only if it has no more entries than this.
MOST_WHITENING = 2e7
# The significance level of a likelihood-ratio test: how often needless unknowns are taken on.
SIGNIFICANCE = 1e-4
# A peak within this share of a natural frequency may belong to that mode.
NEAR_MODE = 0.05
# A sensor is clipped if the model overshoots it at a rail by this many times its usual error.
OVERSHOOT = 6.0
# That usual error is read from at least this many large values.
FEWEST_TO_COMPARE = 5


class Alternative(NamedTuple):
    """
    Attributes:
        is_cold: Whether it starts afresh.
        is_comparable: If not, it fits other values, so only its checks and its misfit can speak
            for it.
        is_last_resort: Whether it must pass the checks.
        is_indicated: Whether the residual has already pointed to it.
        winner: Its fit, if the question has made that and found it the better.
    """

    variant: Variant
    is_cold: bool = False
    is_comparable: bool = True
    is_last_resort: bool = False
    is_indicated: bool = False
    winner: Candidate | None = None


class Selecting(Protocol):
    """What a question sees of the selection."""

    builder: ModelBuilder
    best: Candidate

    def preview(self, variant: Variant) -> Candidate: ...

    def refit(self, variant: Variant, near: Candidate) -> Candidate: ...


Question = Callable[[Selecting], Iterable[Alternative]]


class Questions(NamedTuple):
    """
    Attributes:
        early: No multistart can mend a wrong answer to these: the band, the clock, hum.
        late: These add freedom that could hide a wrong minimum: damping, offsets.
        last: These give up part of the model: its time step, or the force.
        searches_first: Whether the multistart comes before any of them.
    """

    early: list[Question]
    late: list[Question]
    last: list[Question]
    searches_first: bool


def questions_for(builder: ModelBuilder) -> Questions:
    """On a large problem every trial is dear, so most of them wait until the fit has failed."""
    case, terms = builder.case, list(enumerate(builder.terms))
    responses = [(k, term) for k, term in terms if isinstance(term, ResponseBuilder)]
    waves = [(k, x) for k, x in terms if isinstance(x, WaveBuilder) and not case.options.as_waves]
    records = [(k, term) for k, term in waves if isinstance(term.data, Recording)]
    is_large = any(not term.is_small for _, term in waves)

    early: list[Question] = [partial(_band, k) for k, term in responses if not term.data._is_band]
    early += [partial(_errors, k) for k, term in responses if term.table.bias_bounds is not None]
    early += [partial(_clock, k) for k, _ in records]
    late: list[Question] = [partial(_offsets, k) for k, _ in records]
    for k, term in records:
        if _is_measured(term):
            early += [partial(_drift, k), partial(_tone, k, True)]
            late += [partial(_clipping, k), partial(_drift, k), partial(_tone, k, False)]
    if case.priors.damping == "auto" and (responses or waves):
        on_edges = takes_dashpots(case.graph) or all(term.takes_real_time for _, term in waves)
        late.insert(0, partial(_damping, DAMPINGS if on_edges else DAMPINGS[:-1]))
        if records and not is_large:
            # A record that is said to be the scheme starts undamped. A search would cost more.
            early.append(partial(_if_failed, partial(_damping, ("rayleigh",))))
    if is_large:
        late = [partial(_if_failed, question) for question in late]
    last: list[Question] = []
    for k, term in records:
        last += [partial(_substeps, k), *[partial(_initial_state, k)] * term.takes_real_time]
    return Questions(early, late, last, is_large or not (early or late))


def _is_measured(term: TermBuilder) -> bool:
    """Whether it is a record that may be of real time, and is small enough to be fitted as such."""
    if not (isinstance(term, WaveBuilder) and isinstance(term.data, Recording)):
        return False
    return term.data.continuous is not False and term.takes_real_time


def plainest_for_discrepancy(builder: ModelBuilder, variant: Variant) -> Variant:
    """A residual that is not explained may have led to any clock and any dashpots, since each fits
    a part of it. The blocks of discrepancy start from real time and Rayleigh's damping instead."""
    if builder.case.priors.damping == "auto" and variant.damping != "none":
        variant = variant._replace(damping="rayleigh")
    for k, (term, setting) in enumerate(zip(builder.terms, variant.settings, strict=True)):
        if _is_measured(term):
            variant = variant.with_setting(k, setting._replace(clock=Clock("smooth"), hit=True))
    return variant


def _if_failed(question: Question, now: Selecting) -> Iterator[Alternative]:
    """Once the fit is sound, only alternatives with fewer unknowns are still tried."""
    count = now.builder.extra_unknowns
    for alternative in question(now):
        if not now.best.estimate.is_sound or count(alternative.variant) < count(now.best.variant):
            yield alternative


def _damping(kinds: tuple[str, ...], now: Selecting) -> Iterator[Alternative]:
    """Dashpots of their own are tried only where there is damping at all."""
    tried = now.best.variant.damping
    for kind in kinds:
        estimate, is_damped = now.best.estimate, now.best.variant.damping != "none"
        is_needless = (estimate.is_sound and now.best.is_exact) or estimate.misfit > BEYOND_DAMPING
        if kind == "none":
            is_due = not is_beyond_doubt(estimate.fitted or {})
        else:
            is_due = kind == "rayleigh" or (is_damped and not is_needless)
        if is_due and kind != tried:
            yield Alternative(now.best.variant._replace(damping=kind))


def _changed(now: Selecting, index: int, **changes: Any) -> Variant:
    """The best variant, with these changes to the setting of one data set."""
    variant = now.best.variant
    return variant.with_setting(index, variant.settings[index]._replace(**changes))


def _band(index: int, now: Selecting) -> Iterator[Alternative]:
    """Frequency bins far from the modes say little, and often hold other physics or noise."""
    if now.best.estimate.is_sound and now.best.leaves_only_noise:
        return
    guide, band = now.best, now.best.variant.settings[index]
    for stop in (int(share * len(band.hertz)) for share in LOWER_SHARES):
        if not guide.estimate.misfit < BLIND and stop >= FEWEST_BINS:
            guide = now.preview(_changed(now, index, first=0, stop=stop))
    modes = _natural_frequencies(guide.setup, guide.minimum)
    ends = [BELOW_MODES * modes[0], ABOVE_MODES * modes[-1]]
    first, stop = np.searchsorted(band.hertz, ends).tolist()
    most_bins = (1 - LEFT_OUT) * (band.stop - band.first)
    if guide.estimate.misfit < BLIND and FEWEST_BINS <= stop - first < most_bins:
        yield Alternative(
            _changed(now, index, first=first, stop=stop), is_cold=True, is_comparable=False
        )


def _errors(index: int, now: Selecting) -> Iterator[Alternative]:
    """Whether the errors of an averaged response are noise in its sensors, or unknown forces."""
    best = now.best
    if not QUIET < best.estimate.misfit < np.inf or (
        best.variant.settings[index].force_errors is None and not _suggests_forces(now, index)
    ):
        return
    as_noise = as_forces = best
    if best.variant.settings[index].force_errors is not None:
        as_noise = now.refit(_changed(now, index, force_errors=None), best)
    for _ in range(REWEIGHTINGS):
        as_forces = now.refit(_changed(now, index, force_errors=_rounded(as_forces)), as_forces)
    winner = min(as_noise, as_forces, key=partial(_profile_deviance, index))
    if winner is not best:
        yield Alternative(winner.variant, winner=winner)


def _rounded(found: Candidate) -> Parameters:
    """Its parameters, with Rayleigh's damping. They are rounded, so that weights which are made
    from them stay put under small changes of the data, as the derivative of a fit assumes."""
    at = found.setup.model.unknowns.parameters(xp.round(RUNGS * found.minimum.fit.x) / RUNGS)
    rates = (
        np.abs(x).mean(keepdims=True) if len(x) else x for x in (at.weight_rates, at.spring_rates)
    )
    return Parameters(at.log_mu, at.springs, at.sensor_gains, at.drive_gains, *rates)  # pyright: ignore[reportArgumentType]


def _profile_deviance(index: int, found: Candidate) -> float:
    likelihood, term = found.setup.model.likelihoods[index], found.minimum.fit.terms[index]
    return float(
        np.nan_to_num(
            likelihood.profile_deviance(term.point.comparison.error, term.weights), nan=np.inf
        )
    )


def _suggests_forces(now: Selecting, index: int) -> bool:
    """Whether the fit has failed, or its residual is already likelier as one of forces."""
    best, variant = now.best, _changed(now, index, force_errors=_rounded(now.best))
    weights = best.minimum.fit.terms[index].weights
    if weights.size * weights.shape[1] > MOST_WHITENING:
        return False
    model = now.builder.model(now.builder.layout(variant), variant)
    other = model.likelihoods[index]
    error = other.compare(model.unknowns.parameters(best.minimum.fit.x), other.final_stage()).error
    deviance = other.profile_deviance(error, 1.0 * (weights > 0))
    return bool(deviance < _profile_deviance(index, best) or not best.estimate.is_sound)


def _natural_frequencies(setup: Setup, minimum: Minimum) -> Float[np.ndarray, " modes"]:
    """In hertz, without any zero mode."""
    at = setup.model.unknowns.parameters(minimum.fit.x)
    stiffness = condense(wiring_of(setup.layout.graph._topology), at.springs).stiffness
    root = np.exp(-at.log_mu / 2)
    eigenvalues = eigh(stiffness * np.outer(root, root))[0]
    moving = eigenvalues[eigenvalues > ZERO * eigenvalues[-1]]
    return np.sqrt(moving if len(moving) else np.zeros(1)) / (2 * np.pi)


def _record(now: Selecting, index: int) -> tuple[WaveBuilder, Recording]:
    term = now.builder.terms[index]
    assert isinstance(term, WaveBuilder) and isinstance(term.data, Recording)
    return term, term.data


def _clock(index: int, now: Selecting) -> Iterator[Alternative]:
    """Real time, or the wave scheme. Both may pass the checks, so both are always fitted."""
    if now.best.variant.widths:
        return
    (term, recording), first = _record(now, index), now.best.variant.settings[index]
    scheme = Clock("scheme", recording.substeps or 1)
    choices: list[tuple[Clock, bool]] = []
    if recording.continuous is not True:
        choices += [(scheme, False)] * (not is_only_a_hit(recording))
        may_hit = recording.continuous is None or is_only_a_hit(recording)
        choices += [(scheme, True)] * (may_hit and starts_with_force(recording))
    if recording.continuous is not False:
        is_forced = term.takes_real_time and recording.source is not None
        choices += [(Clock("smooth"), True), *[(Clock("linear"), True)] * is_forced]
    choices = [choice for choice in choices if choice != (first.clock, first.hit)]
    for clock, hit in choices:
        yield Alternative(_changed(now, index, clock=clock, hit=hit))
    for clock, hit in choices:
        if not now.best.estimate.is_sound and term.takes_real_time and clock.kind != "linear":
            yield Alternative(_changed(now, index, clock=clock, hit=hit), is_cold=True)


def _offsets(index: int, now: Selecting) -> Iterator[Alternative]:
    setting = now.best.variant.settings[index]
    if not (setting.drift or setting.tones):
        yield Alternative(_changed(now, index, offsets=not setting.offsets))


def _residual(now: Selecting, index: int) -> Float[np.ndarray, "shots steps b"]:
    """The weighted prediction less the data; or zeros, if the fit is too close to show noise."""
    likelihood, term = now.best.setup.model.likelihoods[index], now.best.minimum.fit.terms[index]
    residual = np.asarray(likelihood.residual(term.point.comparison, term.weights))
    return np.nan_to_num(residual) * (now.best.estimate.misfit > QUIET)


def _live_traces(residual: Float[np.ndarray, "shots steps b"]) -> Float[np.ndarray, "traces steps"]:
    traces = residual.transpose(0, 2, 1).reshape(-1, residual.shape[1])
    return traces[traces.any(axis=1)]


def _drift(index: int, now: Selecting) -> Iterator[Alternative]:
    traces = _live_traces(_residual(now, index))
    if len(traces) and not now.best.variant.settings[index].drift:
        gain = traces.size * explained_share(traces, polynomials(traces.shape[1], DRIFT_DEGREE))
        if gain > chdtri(DRIFT_DEGREE * len(traces), SIGNIFICANCE):
            yield Alternative(_changed(now, index, offsets=True, drift=True), is_indicated=True)


def _tone(index: int, only_mains: bool, now: Selecting) -> Iterator[Alternative]:
    """A mode that is badly fitted leaves a peak too. So only the mains are looked for near a mode,
    or before the search has found where the modes are."""
    dt = float(_record(now, index)[1].dt)
    while len(tones := now.best.variant.settings[index].tones) < MOST_TONES:
        if not len(traces := _live_traces(_residual(now, index))):
            return
        modes = _natural_frequencies(now.best.setup, now.best.minimum)
        reach = NEAR_MODE * modes + 2 / (traces.shape[1] * dt)
        is_allowed = is_mains if only_mains else partial(_may_be_a_tone, modes, reach)
        if (hertz := strongest_tone(traces, dt, is_allowed)) is None:
            return
        before = now.best
        variant = _changed(now, index, offsets=True, tones=(*tones, hertz))
        yield Alternative(variant, is_indicated=True)
        if now.best is before:
            return


def _may_be_a_tone(modes: np.ndarray, reach: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    return is_mains(hertz) | (np.abs(hertz[:, None] - modes[None, :]) > reach[None, :]).all(axis=1)


def _clipping(index: int, now: Selecting) -> Iterator[Alternative]:
    """Clipping of single samples leaves no flat top. But the model then overshoots the data at the
    rails, and by far more than it misses their other large values."""
    (term, recording), residual = _record(now, index), _residual(now, index)
    response = np.nan_to_num(np.asarray(recording.response))
    response = response - np.median(response, axis=(0, 1))
    overshoots, at_rail = np.sign(response) * residual, at_the_rails(response)
    is_large = np.abs(response) > np.abs(response).max(axis=(0, 1)) / 2
    known, found = now.best.variant.settings[index].clipped, []
    for z, label in enumerate(term.graph.boundary):
        rails, others = (overshoots[..., z][x[..., z]] for x in (at_rail, is_large & ~at_rail))
        if label not in known and len(others) >= FEWEST_TO_COMPARE:
            typical = np.sqrt(max((others**2).mean(), np.median(residual[..., z] ** 2)))
            if rails.max(initial=0) > OVERSHOOT * typical and rails.sum() > OVERSHOOT * typical:
                found.append(label)
    if found:
        variant = _changed(now, index, clipped=(*known, *found))
        yield Alternative(variant, is_comparable=False, is_indicated=True)


def _substeps(index: int, now: Selecting) -> Iterator[Alternative]:
    """A fit that fails at the edge of stability points to coarsely sampled data."""
    (term, recording), estimate = _record(now, index), now.best.estimate
    is_stated = recording.substeps or recording.continuous
    if is_stated or estimate.is_sound or estimate.misfit > BEYOND_SUBSTEPS:
        return
    plain = _changed(now, index, clock=Clock("scheme"))._replace(damping="none")
    model = now.builder.model(now.builder.layout(plain), plain)
    lighter = model.unknowns.nominal._replace(log_mu=np.log(estimate.mu) - NEAR_EDGE)
    is_at_edge = bool(to_host(model.likelihoods[index]).courant(lighter) >= 4)
    for substeps in SUBSTEPS if is_at_edge or term.is_small else ():
        before = now.best
        finer = _changed(now, index, clock=Clock("scheme", substeps), hit=is_only_a_hit(recording))
        was_scheme = before.variant.settings[index].clock.kind == "scheme"
        yield Alternative(finer, is_cold=is_at_edge and was_scheme)
        if now.best.estimate.is_sound:
            # Many substeps mimic real time, which may only have lacked this minimum as a start.
            clocks = _clock(index, now)
            yield from (x for x in clocks if x.variant.settings[index].clock.kind != "scheme")
            return
        if now.best is before and (substeps > 4 or not term.is_small):
            return


def _initial_state(index: int, now: Selecting) -> Iterator[Alternative]:
    """The network may have been moving already, or the sampling may not resolve a short hit. What
    follows is then still a sound record."""
    recording, is_fitted = (
        _record(now, index)[1],
        now.best.variant.settings[index].skipped is not None,
    )
    if now.best.estimate.is_sound or is_fitted or recording.continuous is False:
        return
    energy_left = np.cumsum((np.asarray(recording.source) ** 2).sum(axis=(0, 2))[::-1])[::-1]
    end, steps = int((energy_left > ENDED * energy_left[0]).sum()), len(energy_left)
    is_short = end < steps // 3
    skipped = end + 1 if is_short else min(REACH, steps // 4)
    variant = _changed(
        now, index, clock=Clock("smooth"), hit=True, skipped=skipped, unforced=is_short
    )
    yield Alternative(variant, is_comparable=False, is_last_resort=True)
    if not now.best.estimate.is_sound:
        yield Alternative(variant, is_cold=True, is_comparable=False, is_last_resort=True)
