"""The questions of what the samples of a record stand for."""

from collections.abc import Iterator

import numpy as np

from ...core.arrays import to_host
from ...forward.lines import REACH, Clock
from ...forward.recording import excitation_of
from ..advice import Alternative, Selecting, changed
from .builder import record_of
from .sampling import ENDED, is_of_real_time, is_only_a_hit, starts_with_force

# A fit with this misfit has not even the size or the sign of the data, so substeps cannot help.
BEYOND_SUBSTEPS = 1.0
# The numbers of substeps that are tried.
SUBSTEPS = (2, 4, 8, 16)
# A fit is at the edge of stability if log weights this much lower would be unstable.
NEAR_EDGE = 0.2


def which_clock(index: int, now: Selecting) -> Iterator[Alternative]:
    """Real time, or the wave scheme. Both may pass the checks, so both are always fitted."""
    if now.best.variant.widths:
        return
    (term, recording), first = record_of(now.builder.terms[index]), now.best.variant.settings[index]
    scheme = Clock("scheme", recording.substeps or 1)
    choices: list[tuple[Clock, bool]] = []
    if not is_of_real_time(recording):
        if not is_only_a_hit(recording):
            choices.append((scheme, False))
        may_hit = recording.continuous is None or is_only_a_hit(recording)
        if may_hit and starts_with_force(recording):
            choices.append((scheme, True))
    if recording.continuous is not False:
        choices.append((Clock("smooth"), True))
        if term.takes_real_time and excitation_of(recording) is not None:
            choices.append((Clock("linear"), True))
    choices = [choice for choice in choices if choice != (first.clock, first.hit)]
    for clock, hit in choices:
        yield Alternative(changed(now, index, clock=clock, hit=hit))
    for clock, hit in choices:
        if not now.best.estimate.is_sound and term.takes_real_time and clock.kind != "linear":
            yield Alternative(changed(now, index, clock=clock, hit=hit), is_cold=True)


def how_many_substeps(index: int, now: Selecting) -> Iterator[Alternative]:
    """A fit that fails at the edge of stability points to coarsely sampled data."""
    (term, recording), estimate = record_of(now.builder.terms[index]), now.best.estimate
    is_stated = recording.substeps or is_of_real_time(recording)
    if is_stated or estimate.is_sound or estimate.misfit > BEYOND_SUBSTEPS:
        return
    plain = changed(now, index, clock=Clock("scheme"))._replace(damping="none")
    model = now.builder.model(now.builder.layout(plain), plain)
    log_mu = now.best.parameters(index)["log_mu"]
    lighter = model.unknowns.nominal | {"log_mu": log_mu - NEAR_EDGE}
    is_at_edge = bool(to_host(model.likelihoods[index]).courant(lighter) >= 4)
    for substeps in SUBSTEPS if is_at_edge or term.is_small else ():
        before = now.best
        finer = changed(now, index, clock=Clock("scheme", substeps), hit=is_only_a_hit(recording))
        was_scheme = before.variant.settings[index].clock.kind == "scheme"
        yield Alternative(finer, is_cold=is_at_edge and was_scheme)
        if now.best.estimate.is_sound:
            # Many substeps mimic real time, which may only have lacked this minimum as a start.
            clocks = which_clock(index, now)
            yield from (x for x in clocks if x.variant.settings[index].clock.kind != "scheme")
            return
        if now.best is before and (substeps > 4 or not term.is_small):
            return


def whether_at_rest(index: int, now: Selecting) -> Iterator[Alternative]:
    """The network may have been moving already, or the sampling may not resolve a short hit. What
    follows is then still a sound record."""
    recording, is_fitted = (
        record_of(now.builder.terms[index])[1],
        now.best.variant.settings[index].skipped is not None,
    )
    if now.best.estimate.is_sound or is_fitted or recording.continuous is False:
        return
    energy = (np.asarray(excitation_of(recording)) ** 2).sum(axis=(0, 2))
    energy_left = np.cumsum(energy[::-1])[::-1]
    end, steps = int((energy_left > ENDED * energy_left[0]).sum()), len(energy_left)
    is_short = end < steps // 3
    skipped = end + 1 if is_short else min(REACH, steps // 4)
    variant = changed(
        now, index, clock=Clock("smooth"), hit=True, skipped=skipped, unforced=is_short
    )
    yield Alternative(variant, is_comparable=False, is_last_resort=True)
    if not now.best.estimate.is_sound:
        yield Alternative(variant, is_cold=True, is_comparable=False, is_last_resort=True)
