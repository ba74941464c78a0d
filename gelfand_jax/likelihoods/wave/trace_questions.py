"""The questions of what a recorder has done to the traces: offsets, drift, tones and clipping."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from ...data.clipping import at_the_rails
from ...data.trends import (
    DRIFT_DEGREE,
    MOST_TONES,
    explained_share,
    is_mains,
    polynomials,
    strongest_tone,
)
from ...estimation.noise import QUIET
from ..advice import SIGNIFICANCE, Alternative, Selecting, changed
from .builder import record_of

# A peak within this share of a natural frequency may belong to that mode.
NEAR_MODE = 0.05
# A sensor is clipped if the model overshoots it at a rail by this many times its usual error.
OVERSHOOT = 6.0
# That usual error is read from at least this many large values.
FEWEST_TO_COMPARE = 5


def whether_offsets(index: int, now: Selecting) -> Iterator[Alternative]:
    setting = now.best.variant.settings[index]
    if not (setting.drift or setting.tones):
        yield Alternative(changed(now, index, offsets=not setting.offsets))


def _residual(now: Selecting, index: int) -> Float[np.ndarray, "shots steps b"]:
    """The weighted prediction less the data; or zeros, if the fit is too close to show noise."""
    likelihood, term = now.best.setup.model.likelihoods[index], now.best.minimum.fit.terms[index]
    residual = np.asarray(likelihood.residual(term.point.comparison, term.weights))
    return np.nan_to_num(residual) * (now.best.estimate.misfit > QUIET)


def _live_traces(residual: Float[np.ndarray, "shots steps b"]) -> Float[np.ndarray, "traces steps"]:
    traces = residual.transpose(0, 2, 1).reshape(-1, residual.shape[1])
    return traces[traces.any(axis=1)]


def whether_drift(index: int, now: Selecting) -> Iterator[Alternative]:
    traces = _live_traces(_residual(now, index))
    if len(traces) and not now.best.variant.settings[index].drift:
        gain = traces.size * explained_share(traces, polynomials(traces.shape[1], DRIFT_DEGREE))
        if gain > chdtri(DRIFT_DEGREE * len(traces), SIGNIFICANCE):
            yield Alternative(changed(now, index, offsets=True, drift=True), is_indicated=True)


def which_tones(index: int, only_mains: bool, now: Selecting) -> Iterator[Alternative]:
    """A mode that is badly fitted leaves a peak too. So only the mains are looked for near a mode,
    or before the search has found where the modes are."""
    dt = float(record_of(now.builder.terms[index])[1].dt)
    while len(tones := now.best.variant.settings[index].tones) < MOST_TONES:
        if not len(traces := _live_traces(_residual(now, index))):
            return
        modes = now.best.natural_frequencies(index)
        reach = NEAR_MODE * modes + 2 / (traces.shape[1] * dt)
        is_allowed = is_mains if only_mains else partial(_may_be_a_tone, modes, reach)
        if (hertz := strongest_tone(traces, dt, is_allowed)) is None:
            return
        before = now.best
        variant = changed(now, index, offsets=True, tones=(*tones, hertz))
        yield Alternative(variant, is_indicated=True)
        if now.best is before:
            return


def _may_be_a_tone(modes: np.ndarray, reach: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    return is_mains(hertz) | (np.abs(hertz[:, None] - modes[None, :]) > reach[None, :]).all(axis=1)


def whether_clipped(index: int, now: Selecting) -> Iterator[Alternative]:
    """Clipping of single samples leaves no flat top. But the model then overshoots the data at the
    rails, and by far more than it misses their other large values."""
    (term, recording), residual = record_of(now.builder.terms[index]), _residual(now, index)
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
        variant = changed(now, index, clipped=(*known, *found))
        yield Alternative(variant, is_comparable=False, is_indicated=True)
