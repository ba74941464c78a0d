"""The continuation schedules of a wave fit: which filter and time window each stage has.

An angle is a frequency in radians for each step.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import xp
from ...forward.transfer import QUANTITIES, Quantity
from ...forward.wave import Signals
from .filters import by_shot

# Schedules by their names. Each row has the width, the share and the differences of a `Filter`.
Schedules = dict[str, Float[Array, "stages 3"]]
BY_WINDOW = "by lengthening the window"
BY_BOTH = "by band and window together"
# The number of stages in a schedule that is chosen from the record's length alone.
FILTERED_STAGES = 9
# The first stage's window, or the width of its filter, is this share of the record.
FIRST_SHARE = 1 / 24
# The narrowest filter has this width in samples, or more if the signal has only low frequencies.
LAST_WIDTH = 0.8
# A record's spectrum is averaged into at most this many bands, to tell signal from noise.
BANDS = 64
# A band holds signal if it has this many times the power of the noise.
ABOVE_NOISE = 4.0
# The top frequency of the signal has this share of the kinetic energy below it.
BELOW_TOP = 0.98
# This share of the signal's energy lies below its band, and as much above.
OUT_OF_BAND = 1e-3
# This many of the lowest angles are two cycles in the record at most, and hold its drift.
DRIFT_BINS = 4
# With this many traces to average over, one frequency is enough to measure the noise.
MANY_TRACES = 200
# Differences are taken until the rms frequency that passes a filter is this over its width.
CENTRED = 0.4
# The number of stages in the schedules of a fit in the frequency domain.
LONG_STAGES = 12
# On a large graph, a schedule has about this many stages for each doubling of the band.
STAGES_IN_OCTAVE = 2.5
# A band with more than this share of noise is not worth a stage.
NOISY = 0.5


def by_length(steps: int, stages: int = FILTERED_STAGES) -> Schedules:
    """For signals that fill their band, as impulses do."""
    widths = np.geomspace(max(steps * FIRST_SHARE, 1), LAST_WIDTH, stages - 1)
    widths = np.append(widths, 0)
    shares = np.geomspace(min(max(2 / steps, FIRST_SHARE), 1), 1, stages)
    schedules = {
        "by opening the band": [widths, np.ones_like(shares)],
        BY_WINDOW: [0 * widths, shares],
        "by band and window": [widths / 3, shares**0.5],
    }
    return {
        name: xp.column_stack([*columns, np.full(stages, 2)]) for name, columns in schedules.items()
    }


class Content(NamedTuple):
    """The power spectrum of a record, split into signal and noise.

    Attributes:
        power: As `whole`, but zero in the bands that do not stand above the noise.
        top: The highest angle that has appreciable signal.
        whole: The power at each of the `angles`, summed over the traces.
        floor: The power of the noise at any angle, or zero if no band is quiet.
        variance: The variance of the noise in one sample.
    """

    angles: Float[np.ndarray, " bins"]
    power: Float[Array, " bins"]
    top: Float[Array, ""]
    whole: Float[Array, " bins"]
    floor: Float[Array, ""]
    variance: Float[Array, ""]

    def band(self) -> Float[Array, " 2"]:
        """The lowest and the highest angle between which nearly all of the signal lies."""
        energy = xp.cumsum(self.power * (self.angles > DRIFT_BINS * self.angles[0]))
        shares = np.array([[OUT_OF_BAND], [1 - OUT_OF_BAND]])
        return xp.take(self.angles, xp.argmax(energy[None, :] >= shares * energy[-1], axis=1))

    def share_of(self, power: Any, widths: Float[Array, " stages"]) -> Float[Array, " stages"]:
        """The energy of this spectrum after each filter, as a share of the record's after it."""
        passed = xp.exp(-(xp.outer(widths, self.angles) ** 2))
        passed = passed * self.angles[None, :] ** (2 * self.differences_for(widths)[:, None])
        return passed @ (power + 0 * self.whole) / (passed @ self.whole)

    def noise_shares(self, widths: Float[Array, " stages"]) -> Float[Array, " stages"]:
        return self.share_of(self.floor, widths)

    def differences_for(self, widths: Float[Array, " stages"]) -> Float[Array, " stages"]:
        """How many differences, up to 2, each filter needs so that a drift does not dominate."""
        passed = self.power[None, :] * xp.exp(-(xp.outer(widths, self.angles) ** 2))
        moments = [passed @ self.angles ** (2 * order) for order in range(3)]
        wanted = (CENTRED / xp.maximum(widths, 1 / self.top)) ** 2
        too_low = [moments[order + 1] < wanted * moments[order] for order in range(2)]
        return too_low[0] * (1.0 + too_low[1])


def _fade(steps: int) -> Float[np.ndarray, " differences"]:
    return np.sin(np.pi / 2 * np.clip(4 * np.linspace(1, 0, steps)[1:], 0, 1)) ** 2


def _faded_power(signals: Signals, differences: int) -> Float[Array, " zero_and_bins"]:
    """The power summed over the traces, after these differences in time and a fade at the end."""
    steps = signals.shape[1]
    fade = _fade(steps + 1 - differences)[None, :, None]

    def of_shots(shots: Signals) -> Float[Array, "shots zero_and_bins"]:
        faded = xp.diff(shots, differences, axis=1) * fade
        return (xp.abs(xp.fft.rfft(faded, 2 * steps, axis=1)) ** 2).sum(axis=2)

    return by_shot(of_shots, signals).sum(axis=0)


def power_of(
    signals: Signals, differences: int = 1
) -> tuple[Float[np.ndarray, " bins"], Float[Array, " bins"]]:
    """Angles, and the power there. A difference keeps an offset or a drift out of other bands, but
    adds the noise of the first sample to the lowest."""
    steps = signals.shape[1]
    angles = np.pi * np.arange(1, steps + 1) / steps
    gain = (2 * np.sin(angles / 2)) ** (2 * differences)
    return angles, _faded_power(signals, differences)[1:] / gain


def content_of(observed: Signals, quantity: Quantity) -> Content:
    steps, (angles, power) = observed.shape[1], power_of(observed)
    band = np.arange(steps) * min(BANDS, max(steps // 8, 1)) // steps
    members = band[None, :] == np.arange(band[-1] + 1)[:, None]
    means = members @ power / members.sum(axis=1)
    quietest, plain = means.min(), np.inf
    if observed.shape[0] * observed.shape[2] >= MANY_TRACES:
        # A sharp pulse fills every band. If it has no net force, zero frequency is still quiet.
        # The power without differences is an upper bound: an offset adds to it, but otherwise its
        # lowest bins are right.
        at_zero, plain = xp.split(_faded_power(observed, 0), [1])
        quietest = xp.minimum(quietest, at_zero[0])
    # With no quiet band, it is all signal.
    floor = xp.where(means.max() > ABOVE_NOISE**2 * quietest, quietest, 0)
    fade_energy = (_fade(steps) ** 2).sum()
    # The noise of the first sample has become an offset, which would pass for signal.
    from_first = floor / (fade_energy * (2 * np.sin(angles / 2)) ** 2)
    power = xp.minimum(xp.maximum(power - from_first, xp.minimum(power, floor)), plain)
    means = members @ power / members.sum(axis=1)
    whole, power = power, power * xp.take(means > ABOVE_NOISE * floor, band)
    kinetic = power * np.maximum(angles, 8 * angles[0]) ** (2.0 - 2 * QUANTITIES.index(quantity))
    kinetic = xp.cumsum(kinetic * (angles > DRIFT_BINS * angles[0]))
    top = xp.take(angles, xp.argmax(kinetic >= BELOW_TOP * kinetic[-1]))
    traces = xp.maximum((observed != 0).any(axis=1).sum(), 1)
    return Content(angles, power, top, whole, floor, floor / (traces * fade_energy))


def by_signal(content: Content) -> Schedules:
    """For a large graph, where a stage is costly. The schedules start from the lowest band that
    has more signal than noise, and take small steps, of which a fit may skip many."""
    steps, last = len(content.angles), LAST_WIDTH / xp.minimum(content.top, 1)
    stages = max(int(np.ceil(STAGES_IN_OCTAVE * np.log2(steps * FIRST_SHARE))), 3)
    candidates = last * (xp.maximum(steps * FIRST_SHARE / last, 1)) ** np.linspace(0, 1, 32)
    first = xp.take(candidates, xp.cumprod(content.noise_shares(candidates[1:]) < NOISY).sum())
    widths = first * (last / first) ** np.linspace(0, 1, stages)
    shares = np.geomspace(2 * FIRST_SHARE, 1, stages)
    schedules = {
        "by opening the band": [widths, np.ones(stages)],
        BY_WINDOW: [last + 0 * widths, shares],
        "by band and window": [xp.maximum(widths / 2, last), shares**0.5],
    }
    return {
        name: xp.column_stack([*columns, content.differences_for(columns[0])])
        for name, columns in schedules.items()
    }


def by_content(content: Content, n: int, least_steps: float) -> Schedules:
    """For records of any length and sampling rate. A wave crosses about sqrt(n) vertices, and each
    takes it about the time in which the top frequency turns by a radian."""
    steps = len(content.angles)
    unit = 1 / content.top
    progress = np.linspace(0, 1, LONG_STAGES)
    crossing = 2 * np.pi * n**0.5 * unit

    def between(first: Array, last: Array | float, progress: np.ndarray) -> Array:
        return first * (last / first) ** np.clip(progress, 0, 1)

    def schedule(widths: Array, first_steps: Array, progress: np.ndarray) -> Array:
        first = xp.minimum(xp.maximum(first_steps, least_steps) / steps, 1)
        return xp.column_stack(
            [widths, between(first, 1.0, progress), content.differences_for(widths)]
        )

    widest = xp.maximum(xp.minimum(crossing / 4, steps / 12), unit)
    return {
        BY_BOTH: schedule(between(widest, unit, 1.5 * progress), crossing, progress),
        "by band and then window": schedule(
            between(widest, unit, 2 * progress), 3 * crossing, 2 * progress - 1
        ),
        "from the first arrivals": schedule(unit + 0 * progress, 6 * unit, progress),
    }
