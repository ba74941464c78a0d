"""From a record to a frequency response, by the H1 estimator.

With the spectra F of the forces and Y of the motion, summed over segments of the record,

    H = (sum Y F*) (sum F F*)^-1

and the coherence is the share of the motion's power that H F accounts for. What is not linear in
the force, such as friction, differs from one segment to the next, and so averages out as noise.
The motion of a shaken base is one more force.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..core.arrays import TINY, detached, to_host, xp
from ..core.checks import as_count, require_shape
from ..core.linalg import solve_each
from ..core.tracing import is_hidden
from ..errors import InputError, Notice, Remark
from ..forward.base import base_label, base_of
from ..forward.recording import Recording, drives_of, excitation_of
from ..forward.response import FrequencyResponse
from ..forward.transfer import QUANTITIES
from ..graph.edges import Label
from ..graph.graph import Graph
from .clipping import clipping_words, has_flat_tops
from .dwells import SteppedSine, stepped_sine_in
from .segments import (
    SHORTEST,
    Segments,
    acting,
    blows_in,
    hann_lengths,
    hann_segments,
    starts_at_rest,
)
from .trends import mains_in, polynomials, sinusoids, tone_name

# Removing the drift of a segment spoils this many of its lowest bins.
SPOILT_BINS = 2
# A bin has force if its power is within this factor of the strongest, which is 30 dB.
FORCE_RANGE = 1e-3
# The band ends where even the best sensor has less coherence than this, beyond what chance gives.
LEAST_COHERENCE = 0.5
# That coherence is the median over this many neighbouring bins.
NEIGHBOURS = 5
# A bin without force or coherence counts against a band this many times as much as one with both
# counts for it. So a band bridges a notch, but not the gap to a chance coherence far above it.
DISSENT = 3.0
# A response has at least this many bins.
FEWEST_BINS = 8
# They are at least this share of the bins with force, which is more than are coherent by chance.
FEWEST_SHARE = 0.03
# Shorter segments give more averages. They are halved as long as that raises the incoherent power
# by less than this factor, since beyond it the window has begun to blur the resonances.
BLUR = 1.1
# Forces that act together can be told apart if their correlation matrix has no eigenvalue below
# this.
DISTINCT = 1e-3


class Segmented(NamedTuple):
    """All that is chosen about an estimate, which is then a smooth function of the record.

    Attributes:
        drives: The columns of the excitation that have a signal.
        tones: The frequencies of the hum that is removed, in hertz.
        bins: The bins of a segment's spectrum that are kept.
        sound: The stretch of those in which there is force, and the motion follows it. A band that
            the user gives may reach beyond it.
        lost: How many pairs of a sensor and a drive were measured, but too seldom to average.
    """

    segments: Segments
    drives: Int[np.ndarray, " drives"]
    tones: tuple[float, ...]
    bins: slice = slice(None)
    sound: slice = slice(None)
    lost: int = 0

    @property
    def pitches(self) -> Float[np.ndarray, " lines"]:
        """The frequencies of the lines, in cycles for each step."""
        return np.fft.rfftfreq(len(self.segments.window))[self.bins]

    def words(self, dt: float) -> list[str]:
        count, length, decay = (
            len(self.segments.shots),
            len(self.segments.window),
            self.segments.decay,
        )
        how = f"{count} blows" if self.segments.are_blows else f"{count} overlapping Hann segments"
        words = [f"The response is an H1 estimate, from {how} of {length} samples."]
        if decay:
            words.append(
                Remark(
                    "The motion had not died away, so an exponential window was applied. It adds "
                    f"{decay / dt:.3g} per second to the decay rate of every mode.",
                    "An exponential window was applied.",
                )
            )
        if self.sound != self.bins:
            low, high = np.fft.rfftfreq(length, dt)[self.sound][[0, -1]]
            ends = f"{low:.4g} to {high:.4g} Hz"
            words.append(
                Remark(
                    f"The band was kept as it was given, but outside {ends} the force is weak or "
                    "the coherence is low. A line counts as its coherence allows.",
                    f"Lines outside {ends} are weak, and count for little.",
                )
            )
        if self.lost:
            pairs = "1 pair" if self.lost == 1 else f"{self.lost} pairs"
            words.append(
                Remark(
                    f"The average leaves out {pairs} of a sensor and a drive, with too few blows."
                )
            )
        return words + [
            Remark(f"The traces hold {tone_name(x)}, which was removed.") for x in self.tones
        ]


Averaging = Segmented | SteppedSine


def estimate_response(
    recording: Recording,
    graph: Graph | None = None,
    *,
    band: tuple[float, float] | None = None,
    segment: int | None = None,
) -> FrequencyResponse:
    """Average a record of forces and motion into a frequency response, with its coherence.

    With the spectra F of the forces and Y of the motion, summed over segments of the record, the H1
    estimate is

        H = (sum Y F*) (sum F F*)^-1

    Several blows, in one shot or in many, are transformed whole, with a force window, and with an
    exponential window if their motion has not died away. A random or swept force is cut into
    overlapping segments under Hann's window. Drift and mains hum are removed first. A stepped sine
    gives one line for each of its frequencies, from the latter half of the dwell.

    Args:
        recording: A record of real time, with a force or a shaken base. Those that act together
            must not be in proportion.
        graph: The network, whose sensors are the columns of the record. With it, the response names
            the vertices that were driven. Without it, every column is a drive, and those without a
            force have NaN. A shaken base is the drive "ground"; beside forces it needs the graph.
        band: The lowest and the highest frequency, in hertz. Every line in it is kept, and a notice
            says if the record cannot reach its ends. By default, where there is force and the
            motion follows it.
        segment: The length of Hann's segments, in samples, from 64 up. By default the shortest that
            does not blur the resonances, and at most about a third of the record.

    Returns:
        A `FrequencyResponse` in the quantity that the sensors read, with values and a coherence of
            shape (lines, b, drives). Noise in the force makes it too low, by no more than its
            coherence allows; a fit takes that into account.

    Examples:
        A free mass of 4 under a random force has an acceleration of 1/4 for each unit of force:

        >>> force = np.random.default_rng(0).normal(size=(1, 2048, 1))
        >>> recording = gj.Recording(force=force, acceleration=force / 4, dt=0.01)
        >>> response = gj.estimate_response(recording, band=(5, 20), segment=128)
        >>> print(f"{np.abs(response.values).mean():.2f} {np.min(response.coherence):.2f}")
        0.25 1.00
    """
    if graph is not None and isinstance(recording, Recording):
        shape = None, None, len(graph.boundary)
        require_shape(recording.response, shape, "The recording", "a column for each sensor")
    base = None if graph is None else base_of(graph)
    return response_of(recording, graph and graph.boundary, band, segment, base)[0]


def response_of(
    recording: Recording,
    labels: Sequence[Label] | None,
    band: tuple[float, float] | None = None,
    segment: int | None = None,
    base: Label | None = None,
) -> tuple[FrequencyResponse, list[str]]:
    """As `estimate_response`, with words for what was done."""
    plan = plan_averaging(recording, band, segment)
    traces = np.asarray(detached(recording.response)).transpose(2, 0, 1)
    for column in (z for z, own in enumerate(traces) if has_flat_tops(own)):
        sensor = f"in column {column}" if labels is None else labels[column]
        warnings.warn(f"{clipping_words(sensor)} Its response will be too low.", Notice, 3)
    response = averaged(recording, plan, labels, base)
    if band is not None:
        response = response.band(*band)
        _notice_beyond(band, np.asarray(detached(response.frequencies)))
    return response, plan.words(float(detached(recording.dt)))


def _notice_beyond(band: tuple[float, float], hertz: Float[np.ndarray, " lines"]) -> None:
    """Says so if the lines end short of the band, by more than they lie apart."""
    spacing = np.diff(hertz).max(initial=0)
    if hertz[0] - band[0] > spacing or band[1] - hertz[-1] > spacing:
        message = (
            f"Of the band from {band[0]:g} to {band[1]:g} Hz, the record gives only "
            f"{hertz[0]:.4g} to {hertz[-1]:.4g} Hz. A line needs a force that reaches it, two "
            "cycles in a segment, and two samples in a cycle."
        )
        warnings.warn(message, Notice, 4)


def averaged(
    recording: Recording, plan: Averaging, labels: Sequence[Label] | None, base: Label | None
) -> FrequencyResponse:
    """`labels` are those of the record's columns, and `base` that of its base, if it is known."""
    base, columns = base or base_label(labels or ()), np.arange(recording.response.shape[2])
    names = drives_of(recording, columns.tolist() if labels is None else labels, base)
    drives = [names[column] for column in plan.drives]
    if isinstance(plan, SteppedSine):
        excitation: Any = excitation_of(recording)
        values, coherence = plan.estimate(excitation, to_host(recording.response))
    else:
        values, coherence = _of_segments(recording, plan, [label == base for label in drives])
    if labels is None and drives != [base]:
        if base in drives:
            raise InputError("The record has both forces and a base. Give the graph, to name them.")
        nearest = np.minimum(np.searchsorted(plan.drives, columns), len(plan.drives) - 1)
        values = xp.where(np.isin(columns, plan.drives)[None, None], values[..., nearest], np.nan)
        coherence, drives = coherence[..., nearest], None
    hertz = plan.pitches / to_host(recording.dt)
    return FrequencyResponse(
        hertz, values, drives, quantity=recording.quantity, coherence=coherence
    )


def _of_segments(
    recording: Recording, plan: Segmented, is_base: list[bool]
) -> tuple[Complex[Array, "lines b drives"], Float[np.ndarray, "lines b drives"]]:
    values, coherence = _estimate(_spectra(recording, plan), plan.segments)
    # An exponential window gives the response at s + decay. For a displacement that is just more
    # damping. A velocity has the factor s + decay too, which is turned back into s. In the response
    # to a base, that factor has cancelled.
    s = 2j * np.pi * plan.pitches[:, None, None]
    orders = np.where(is_base, 0, QUANTITIES.index(recording.quantity))[None, None]
    values = values[plan.bins] * (s / (s + plan.segments.decay + TINY)) ** orders
    return values, np.clip(detached(coherence)[plan.bins], 0, 1)


def plan_averaging(
    recording: Recording, band: tuple[float, float] | None = None, segment: int | None = None
) -> Averaging:
    """Raises an `InputError` if the record cannot be averaged."""
    recording = _checked(recording)
    force, response = _levelled(recording), np.nan_to_num(recording.response)
    if not (is_driven := acting(force)).any():
        raise InputError("The record has no force: every force is constant. Check that channel.")
    drives, force = np.flatnonzero(is_driven.any(axis=0)), force * is_driven[:, None]
    if segment is None and (stepped := stepped_sine_in(force, is_driven)) is not None:
        return stepped
    choices = _segmentations(force, response, is_driven[:, drives].sum(axis=0), segment)
    if band is not None and band[0] > 0:
        # Shorter segments would not reach down to the band.
        shortest = SPOILT_BINS / (band[0] * float(recording.dt))
        choices = [x for x in choices if x is choices[0] or len(x.window) >= shortest]
    tones = _hum(recording, Segmented(choices[0], drives, ()))
    plans = [Segmented(segments, drives, tones) for segments in choices]
    chosen, incoherent = plans[0], _incoherent_share(recording, plans[0])
    for plan in plans[1:]:
        if _incoherent_share(recording, plan) > BLUR * incoherent:
            break
        chosen = plan
    spectra = _spectra(recording, chosen)
    sound = _usable_bins(spectra, chosen, float(recording.dt), band)
    bins = sound if band is None else _bins_in(band, chosen, recording.dt)
    is_lost = (spectra.heard.T @ spectra.acted > 0) & ~spectra.is_averaged
    return chosen._replace(bins=bins, sound=sound, lost=int(is_lost.sum()))


def _bins_in(band: tuple[float, float], plan: Segmented, dt: Any) -> slice:
    """All but those that the removal of drift has spoilt, and that at Nyquist's frequency."""
    hertz = np.fft.rfftfreq(len(plan.segments.window), float(dt))[:-1]
    first = max(int(np.searchsorted(hertz, band[0])), SPOILT_BINS)
    return slice(first, int(np.searchsorted(hertz, band[1], side="right")))


def _checked(recording: Recording) -> Recording:
    if not isinstance(recording, Recording):
        raise InputError(f"The data are a {type(recording).__name__}. Give a time record.")
    if excitation_of(recording) is None or not recording.forced:
        raise InputError(
            "A response needs a record of forces and motion, and this one has no force and no "
            "shaken base. A free decay, or Neumann data, can be fitted as they are."
        )
    if is_hidden(recording):
        raise InputError("A response cannot be estimated under jit or vmap. Do it beforehand.")
    return detached(recording)


def _levelled(recording: Recording) -> Float[np.ndarray, "shots steps drives"]:
    """The excitation, with columns whose sizes can be compared. A base that moves as much as the
    sensors counts as much as the largest force."""
    excitation = np.array(excitation_of(recording))
    if recording.source is not None and recording.ground is not None:
        force, motion = (
            np.nanmax(np.ptp(x, axis=1))
            for x in (excitation[..., :-1], np.asarray(recording.response))
        )
        excitation[..., -1] *= force / motion if force and motion else 1
    return excitation


def _segmentations(
    force: np.ndarray, response: np.ndarray, shots: Int[np.ndarray, " drives"], segment: int | None
) -> list[Segments]:
    """The ways to cut the record, from the longest segments. `shots` counts those of each drive."""
    (count, steps, _), at_rest = force.shape, starts_at_rest(force, response)
    if segment is not None:
        if (
            not SHORTEST <= as_count(segment, "segment") <= steps * shots.min() // 2
            or segment > steps
        ):
            raise InputError(
                f"segment is {segment}, and the record has {steps} samples. Give from {SHORTEST} "
                "to half of them, so that there is something to average."
            )
        return [hann_segments(count, steps, segment, at_rest)]
    if (blows := blows_in(force, response)) is not None:
        is_struck = np.ptp(force[blows.places()], axis=1) > 0
        if is_struck.sum(axis=0)[is_struck.any(axis=0)].min() <= is_struck.sum(axis=1).max():
            raise InputError(
                "The record is too short to average: a drive was struck only once. Give several "
                "blows at each, or jolts of a base, or fit the record as it is."
            )
        return [blows]
    if not (lengths := hann_lengths(int(shots.min()), steps)):
        raise InputError(
            f"The record is too short to average: it has {steps} samples. Record for many times as "
            "long as the lowest mode rings, or fit the record as it is."
        )
    return [hann_segments(count, steps, length, at_rest) for length in lengths]


class _Spectra(NamedTuple):
    """Those of each segment. `acted` and `heard` say which drives and sensors each segment has."""

    force: Complex[Array, "bins segments drives"]
    motion: Complex[Array, "bins segments b"]
    acted: Float[np.ndarray, "segments drives"]
    heard: Float[np.ndarray, "segments b"]

    @property
    def is_averaged(self) -> Bool[np.ndarray, "b drives"]:
        """With no more segments than forces, any motion is explained, and has no coherence."""
        return self.heard.T @ self.acted > self.acted.sum(axis=1).max()


def _spectra(recording: Recording, plan: Segmented) -> _Spectra:
    """Without drift and hum."""
    segments, (shots, steps) = plan.segments, plan.segments.places()
    length, held = len(segments.window), detached(recording)
    trends = [polynomials(length, 1), *(sinusoids(length, x * held.dt)[:2] for x in plan.tones)]
    weights = segments.window[None] if segments.is_quiet is None else _softened(segments.is_quiet)
    acted = acting(_levelled(held))[segments.shots][:, plan.drives]
    heard = np.ptp(np.asarray(held.response), axis=1)[segments.shots] > 0

    def transformed(signals: Any, kept: Any) -> Complex[Array, "bins segments columns"]:
        # Before a record that starts at rest, every channel read as it does in its first sample.
        cut = xp.nan_to_num(signals)[shots, np.maximum(steps, 0)]
        cut = kept * segments.window[None, :, None] * _without(cut, np.concatenate(trends), weights)
        return xp.fft.rfft(cut, axis=1).transpose(1, 0, 2)

    is_forced = acted[:, None] & (
        True if segments.is_forced is None else segments.is_forced[..., None]
    )
    force = transformed(xp.take(excitation_of(recording), plan.drives, axis=2), is_forced)
    return _Spectra(force, transformed(to_host(recording.response), True), 1.0 * acted, 1.0 * heard)


def _softened(
    is_quiet: Bool[np.ndarray, "segments length"],
) -> Float[np.ndarray, "segments length"]:
    """With Hann's window on the latter half, so that what still rings there averages to nothing."""
    length = is_quiet.shape[1]
    progress = 2 * np.arange(length) / length - 1
    return is_quiet * np.where(progress < 0, 1, np.sin(np.pi * progress) ** 2)[None, :]


def _without(signals: Array, trends: np.ndarray, weights: np.ndarray) -> Array:
    """Less the mix of `trends` that fits each trace best where it has these `weights`."""
    roots = np.sqrt(weights)
    fitting = np.linalg.pinv(roots[..., None] * trends.T[None]) * roots[:, None, :]
    return signals - trends.T[None] @ (fitting @ signals)


def _estimate(
    spectra: _Spectra, segments: Segments
) -> tuple[Complex[Array, "bins b drives"], Float[Array, "bins b drives"]]:
    """H1 and its coherence, each over the segments that have both the sensor and the drive. A pair
    with nothing to average has NaN, and a coherence of zero."""
    force, motion, acted, heard = spectra
    bins, _, drives = force.shape
    products = force.conj()[..., None] * force[..., None, :]
    powers = heard.T[None] @ products.reshape(bins, -1, drives**2)
    powers = powers.reshape(-1, drives, drives)
    powers = powers + (1e-12 * xp.abs(powers) + TINY) * np.eye(drives)[None]
    crossed = (motion.transpose(0, 2, 1) @ force.conj()).reshape(-1, drives)
    values = solve_each(lambda rows: rows, powers, crossed.T[..., None])[..., 0].T
    values = values.reshape(bins, -1, drives)
    left = heard[None] * (motion - force @ values.transpose(0, 2, 1))
    left, whole = ((xp.abs(x) ** 2).transpose(0, 2, 1) @ acted for x in (left, motion))
    is_averaged = spectra.is_averaged[None]
    values = xp.where(is_averaged, values if segments.are_blows else _sharpened(values), np.nan)
    return values, is_averaged * (1 - left / (whole + TINY))


def _sharpened(values: Complex[Array, "bins b drives"]) -> Complex[Array, "bins b drives"]:
    """Hann's window blurs a response by a sixth of its second difference, which lowers and widens
    every resonance. Taking that off leaves an error of the fourth order."""
    inner = values[SPOILT_BINS:]
    bends = inner[2:] - 2 * inner[1:-1] + inner[:-2]
    return values - xp.pad(bends, ((SPOILT_BINS + 1, 1), (0, 0), (0, 0))) / 6


def _chance_coherence(plan: Segmented, spectra: _Spectra) -> float:
    """What a motion that has nothing to do with the force shows: 1 over the number of averages."""
    averages = spectra.acted.sum(axis=0).min() / (1 if plan.segments.are_blows else 2)
    return min(spectra.acted.sum(axis=1).max() / averages, 0.5)


def _incoherent_share(recording: Recording, plan: Segmented) -> float:
    """The share of the motion's power that the estimate does not explain, corrected for chance."""
    spectra = _spectra(recording, plan)
    coherence = np.asarray(_estimate(spectra, plan.segments)[1])[SPOILT_BINS:]
    power = (np.abs(spectra.motion[SPOILT_BINS:]) ** 2).transpose(0, 2, 1) @ spectra.acted
    share = (power * (1 - coherence)).sum() / (power.sum() + TINY)
    return float(share / (1 - _chance_coherence(plan, spectra)))


def _hum(recording: Recording, plan: Segmented) -> tuple[float, ...]:
    """After a blow, hum is what does not die away. Under a lasting force it is a peak that does not
    follow the force, as a mode at the frequency of the mains would."""
    segments, dt, quiet = plan.segments, float(recording.dt), np.nan_to_num(recording.response)
    if segments.are_blows:
        quiet = quiet[segments.places()][:, len(segments.window) // 2 :]
    tones = mains_in(quiet.transpose(0, 2, 1).reshape(-1, quiet.shape[1]), dt)
    if segments.are_blows or not tones:
        return tones
    best = np.asarray(_estimate(_spectra(recording, plan), segments)[1]).max(axis=(1, 2))
    bins = np.minimum(np.round(np.array(tones) * dt * len(segments.window)), len(best) - 1)
    return tuple(x for x, k in zip(tones, bins, strict=True) if best[int(k)] < LEAST_COHERENCE)


def _usable_bins(
    spectra: _Spectra, plan: Segmented, dt: float, band: tuple[float, float] | None
) -> slice:
    """The stretch in which the bins with force and coherence most outnumber the others."""
    from scipy.ndimage import median_filter

    hertz = np.fft.rfftfreq(len(plan.segments.window), dt)
    is_inside = (np.arange(len(hertz)) >= SPOILT_BINS) & (hertz < hertz[-1])
    powers = np.asarray(spectra.force.conj().transpose(0, 2, 1) @ spectra.force)
    sizes = np.sqrt(np.abs(np.diagonal(powers, axis1=1, axis2=2))) + 1e-150
    # A step has all its power at the lowest frequencies, and excites the others none the less.
    tilted = [is_inside[:, None] * (sizes * hertz[:, None] ** k) ** 2 for k in (0, 1)]
    has_force = np.any([x > FORCE_RANGE * x.max(axis=0) for x in tilted], axis=(0, 2))
    if band is not None:
        has_force &= (hertz >= band[0]) & (hertz <= band[1])
    where = "" if band is None else f" from {band[0]:g} to {band[1]:g} Hz"
    if has_force.sum() < FEWEST_BINS:
        raise InputError(
            f"There is no force in the band: it reaches {has_force.sum()} of the {hertz[1]:.3g} Hz "
            f"wide bins{where}. Drive the structure across its modes, or choose another band."
        )
    correlations = (powers / sizes[:, None] / sizes[..., None])[has_force]
    if np.median(np.linalg.eigvalsh(correlations)[:, 0]) < DISTINCT:
        raise InputError(
            "The forces are in proportion, so their responses cannot be told apart. Drive one "
            "vertex at a time, or fit the record as it is."
        )
    best = np.asarray(_estimate(spectra, plan.segments)[1]).max(axis=(1, 2))
    least = 1 - (1 - LEAST_COHERENCE) * (1 - _chance_coherence(plan, spectra)) ** 2
    is_usable = has_force & (median_filter(best, NEIGHBOURS, mode="nearest") > least)
    # Each octave has the same vote, or the many high bins would outvote those of the modes.
    votes = np.append(0, np.cumsum(np.where(is_usable, 1, -DISSENT) / (1 + np.arange(len(hertz)))))
    stop = int(np.argmax(votes - np.minimum.accumulate(votes)))
    first = int(np.argmin(votes[: stop + 1]))
    if stop - first < max(FEWEST_BINS, FEWEST_SHARE * has_force.sum()):
        raise InputError(
            f"The motion does not follow the force{where}: the coherence is low throughout. There "
            "may be no force in the band of the modes, or the record may be too short for how long "
            "they ring."
        )
    return slice(first, stop)
