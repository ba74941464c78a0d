"""The questions that model selection asks of each kind of data, and the alternatives it tries.

A question yields its alternatives one at a time, and sees how each has fared before the next.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..core.arrays import to_host
from ..core.linalg import eigh
from ..diagnostics.assessment import Minimum
from ..estimation.damping import is_beyond_doubt
from ..estimation.noise import EXACT
from ..estimation.priors import DAMPINGS
from ..estimation.result import Estimate
from ..forward.lines import REACH, Clock
from ..forward.modes import ZERO
from ..forward.recording import Recording
from ..forward.wave import takes_dashpots
from ..graph.condensation import condense, wiring_of
from ..likelihoods.frequency.builder import ResponseBuilder
from ..likelihoods.models import ModelBuilder, Setup, Variant
from ..likelihoods.wave.builder import WaveBuilder
from ..likelihoods.wave.sampling import ENDED, is_only_a_hit, starts_with_force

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


class Candidate(NamedTuple):
    """A fitted variant, with the log of its search."""

    setup: Setup
    minimum: Minimum
    estimate: Estimate
    log: list[str]
    was_searched: bool

    @property
    def variant(self) -> Variant:
        return self.setup.variant

    @property
    def is_exact(self) -> bool:
        return bool(self.estimate.misfit < 10 * EXACT)


class Alternative(NamedTuple):
    """One that `is_cold` starts afresh. One that is not comparable fits other values, so only its
    checks and its misfit can speak for it. A last resort must pass the checks."""

    variant: Variant
    is_cold: bool = False
    is_comparable: bool = True
    is_last_resort: bool = False


class Selecting(Protocol):
    """What a question sees of the selection."""

    builder: ModelBuilder
    best: Candidate

    def preview(self, variant: Variant) -> Candidate: ...


Question = Callable[[Selecting], Iterable[Alternative]]


def questions_for(builder: ModelBuilder) -> tuple[list[Question], list[Question], bool]:
    """The early questions, the late ones, and whether to search before any.

    On a large problem every trial is dear, so most of them wait until the fit has failed.
    """
    case, terms = builder.case, list(enumerate(builder.terms))
    responses = [(k, term) for k, term in terms if isinstance(term, ResponseBuilder)]
    waves = [(k, x) for k, x in terms if isinstance(x, WaveBuilder) and not case.options.as_waves]
    records = [(k, term) for k, term in waves if isinstance(term.data, Recording)]
    is_large = any(not term.is_small for _, term in waves)

    early: list[Question] = [partial(_band, k) for k, term in responses if not term.data._is_band]
    early += [partial(_clock, k) for k, _ in records]
    late: list[Question] = [partial(_offsets, k) for k, _ in records]
    if case.priors.damping == "auto" and (responses or waves):
        on_edges = takes_dashpots(case.graph) or all(term.takes_real_time for _, term in waves)
        late.insert(0, partial(_damping, DAMPINGS if on_edges else DAMPINGS[:-1]))
        if records and not is_large:
            # A record that is said to be the scheme starts undamped. A search would cost more.
            early.append(partial(_if_failed, partial(_damping, ("rayleigh",))))
    if is_large:
        late = [partial(_if_failed, question) for question in late]
    for k, term in records:
        late += [partial(_substeps, k), *[partial(_initial_state, k)] * term.takes_real_time]
    return early, late, is_large or not (early or late)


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
    if now.best.estimate.is_sound:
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
    yield Alternative(_changed(now, index, offsets=not now.best.variant.settings[index].offsets))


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
