"""Signals in a record that the network did not make: drift, and steady tones such as mains hum."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy.special import chdtri

from ..core.arrays import TINY, fft_length, xp

Traces = Float[np.ndarray, "traces steps"]
# Drift is a polynomial of this degree.
DRIFT_DEGREE = 3
# A tone is a cosine and a sine, and each of them times a ramp. The ramps make up for a small error
# in its frequency, and for a slow change in its size.
TONE_TERMS = 4
MAINS_HERTZ = (50.0, 60.0)
# The frequency of the mains strays by less than this share, even as a short record shows it.
MAINS_SLACK = 0.01
# Hum has harmonics up to this one.
MAINS_HARMONICS = 7
# A tone's frequency is found to one part in this many of a frequency bin.
TONE_RESOLUTION = 32
# A tone is compared with the spectrum this many bins to either side of it.
TONE_SURROUNDINGS = 12
# It has at least this many times the power of any other peak there.
ALONE = 2.0
# How often noise may pass for a tone.
FALSE_TONE = 1e-4
# A record may have this many tones removed.
MOST_TONES = 4


def polynomials(steps: int, degree: int) -> Float[np.ndarray, "degree+1 steps"]:
    """Legendre's, which are nearly orthogonal over the record."""
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, steps), degree).T


def sinusoids(steps: int, cycles_per_step: Any) -> Float[Array, "4 steps"]:
    angles, ramp = 2 * np.pi * cycles_per_step * np.arange(steps), np.linspace(-1, 1, steps)
    waves = xp.stack([xp.cos(angles), xp.sin(angles)])
    return xp.concatenate([waves, ramp[None, :] * waves])


def is_mains(hertz: Any) -> Any:
    """Whether each frequency is that of the mains, or a harmonic of it."""
    harmonics = np.outer(MAINS_HERTZ, 1 + np.arange(MAINS_HARMONICS)).ravel()
    return (np.abs(np.asarray(hertz)[..., None] / harmonics - 1) < MAINS_SLACK).any(axis=-1)


def tone_name(hertz: float) -> str:
    return f"{'mains hum' if is_mains(hertz) else 'a steady tone'} at {hertz:.4g} Hz"


def explained_share(traces: Traces, signals: Float[np.ndarray, "signals steps"]) -> float:
    """The share of the traces' energy that a mix of these signals in each accounts for."""
    basis = np.linalg.qr(signals.T)[0]
    return float(((traces @ basis) ** 2).sum() / (traces**2).sum())


def mains_in(traces: Traces, dt: float) -> tuple[float, ...]:
    """The frequencies of the hum in these traces, the strongest first."""
    tones, steps = [], traces.shape[1]
    while (
        len(tones) < MOST_TONES
        and (hertz := strongest_tone(traces, dt, is_mains, False)) is not None
    ):
        basis = np.linalg.qr(sinusoids(steps, hertz * dt).T)[0]
        tones, traces = [*tones, hertz], traces - traces @ basis @ basis.T
    return tuple(tones)


def strongest_tone(
    traces: Traces, dt: float, is_allowed: Callable[[Any], Any], are_independent: bool = True
) -> float | None:
    """The frequency that stands highest above the spectrum around it, if by more than chance.

    `is_allowed(hertz)` says which frequencies may be tones. Traces that share a force
    are not independent, and then count as one.
    """
    from scipy.ndimage import median_filter

    count, steps = (traces := traces[traces.any(axis=1)]).shape
    count, length = count if are_independent else 1, fft_length(2 * steps)
    power = (np.abs(np.fft.rfft(traces, length)) ** 2).sum(axis=0)
    hertz = np.fft.rfftfreq(length, dt)
    floor = median_filter(power, 4 * TONE_SURROUNDINGS + 1, mode="mirror") + TINY
    # The bins of a short record are wider than the slack of the mains.
    half_bin = hertz[1] / 2
    allowed = is_allowed(hertz) | is_allowed(hertz - half_bin) | is_allowed(hertz + half_bin)
    heights = allowed * (hertz > TONE_SURROUNDINGS * half_bin) * power / floor
    peak = int(np.argmax(heights))
    if not heights[peak] > chdtri(2 * count, FALSE_TONE / steps) / chdtri(2 * count, 0.5):
        return None
    # A motion that repeats has a whole comb of peaks, and a tone stands alone.
    distances = np.abs(np.arange(len(power)) - peak)
    around = power[(distances > TONE_SURROUNDINGS / 2) & (distances <= 2 * TONE_SURROUNDINGS)]
    if not power[peak] > ALONE * around.max(initial=0):
        return None
    nearby = hertz[peak] + np.linspace(-1, 1, TONE_RESOLUTION + 1) * hertz[1]
    powers = [
        (np.abs(traces @ np.exp(-2j * np.pi * x * dt * np.arange(steps))) ** 2).sum()
        for x in nearby
    ]
    return float(nearby[np.argmax(powers)])
