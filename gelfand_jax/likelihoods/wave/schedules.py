"""Which filters a wave fit goes through, on each of its routes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import xp
from ...forward.transfer import QUANTITIES, Quantity
from ...forward.wave import Signals
from .filters import by_shot

# By the name of each route. Each row is a `Filter`.
Schedules = dict[str, Float[Array, "stages 3"]]
BY_WINDOW, BY_BOTH = "by lengthening the window", "by band and window together"
FILTERED_STAGES = 9
# The first stage sees this share of the record, or of the band; the last filter is this narrow.
FIRST_SHARE, LAST_WIDTH = 1 / 24, 0.8
# A record's spectrum is averaged into so many bands. One holds signal if it is so many times the
# quietest, and the top of the signal has this share of the kinetic energy below it.
BANDS, ABOVE_NOISE, BELOW_TOP = 64, 4.0, 0.98
# Among so many traces, one frequency is enough to measure the noise.
MANY_TRACES = 200
# Differences are taken until the mean frequency that passes a filter is this over its width.
CENTRED = 0.4
LONG_STAGES, STAGES_IN_OCTAVE = 12, 2.5
# A band with more than this share of noise is not worth a stage.
NOISY = 0.5


def by_length(steps: int, stages: int = FILTERED_STAGES) -> Schedules:
    """For signals that fill their band, as impulses do."""
    widths = np.geomspace(max(steps * FIRST_SHARE, 1), LAST_WIDTH, stages - 1)
    widths = np.append(widths, 0)
    shares = np.geomspace(min(max(2 / steps, FIRST_SHARE), 1), 1, stages)
    routes = {
        "by opening the band": [widths, np.ones_like(shares)],
        BY_WINDOW: [0 * widths, shares],
        "by band and window": [widths / 3, shares**0.5],
    }
    return {name: xp.column_stack([*route, np.full(stages, 2)]) for name, route in routes.items()}


class Content(NamedTuple):
    """The `power` that a record has above its noise at these `angles`, in radians for each step.
    `whole` is all its power, and `floor` that of its noise, or zero if no band is quiet.
    `variance` is that of the noise in one sample."""

    angles: Float[np.ndarray, " bins"]
    power: Float[Array, " bins"]
    top: Float[Array, ""]
    whole: Float[Array, " bins"]
    floor: Float[Array, ""]
    variance: Float[Array, ""]

    def share_of(self, power: Any, widths: Float[Array, " stages"]) -> Float[Array, " stages"]:
        """What passes each filter of this power, over what passes of the record's."""
        passed = xp.exp(-(xp.outer(widths, self.angles) ** 2))
        passed = passed * self.angles[None, :] ** (2 * self.differences_for(widths)[:, None])
        return passed @ (power + 0 * self.whole) / (passed @ self.whole)

    def noise_shares(self, widths: Float[Array, " stages"]) -> Float[Array, " stages"]:
        return self.share_of(self.floor, widths)

    def differences_for(self, widths: Float[Array, " stages"]) -> Float[Array, " stages"]:
        passed = self.power[None, :] * xp.exp(-(xp.outer(widths, self.angles) ** 2))
        moments = [passed @ self.angles ** (2 * order) for order in range(3)]
        wanted = (CENTRED / xp.maximum(widths, 1 / self.top)) ** 2
        too_low = [moments[order + 1] < wanted * moments[order] for order in range(2)]
        return too_low[0] * (1.0 + too_low[1])


def _fade(steps: int) -> Float[np.ndarray, " differences"]:
    return np.sin(np.pi / 2 * np.clip(4 * np.linspace(1, 0, steps)[1:], 0, 1)) ** 2


def _faded_power(signals: Signals, differences: int) -> Float[Array, " zero_and_bins"]:
    """Summed over the traces, after so many differences in time."""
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
        # With no differences an offset adds power, but otherwise the lowest bins are right.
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
    kinetic = xp.cumsum(kinetic * (angles > 4 * angles[0]))
    top = xp.take(angles, xp.argmax(kinetic >= BELOW_TOP * kinetic[-1]))
    traces = xp.maximum((observed != 0).any(axis=1).sum(), 1)
    return Content(angles, power, top, whole, floor, floor / (traces * fade_energy))


def by_signal(content: Content) -> Schedules:
    """For a large graph, where a stage is dear: from the lowest band that shows more signal than
    noise, in small steps of which a fit may skip many."""
    steps, last = len(content.angles), LAST_WIDTH / xp.minimum(content.top, 1)
    stages = max(int(np.ceil(STAGES_IN_OCTAVE * np.log2(steps * FIRST_SHARE))), 3)
    candidates = last * (xp.maximum(steps * FIRST_SHARE / last, 1)) ** np.linspace(0, 1, 32)
    first = xp.take(candidates, xp.cumprod(content.noise_shares(candidates[1:]) < NOISY).sum())
    widths = first * (last / first) ** np.linspace(0, 1, stages)
    shares = np.geomspace(2 * FIRST_SHARE, 1, stages)
    routes = {
        "by opening the band": [widths, np.ones(stages)],
        BY_WINDOW: [last + 0 * widths, shares],
        "by band and window": [xp.maximum(widths / 2, last), shares**0.5],
    }
    return {
        name: xp.column_stack([*route, content.differences_for(route[0])])
        for name, route in routes.items()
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

    def route(widths: Array, first_steps: Array, progress: np.ndarray) -> Array:
        first = xp.minimum(xp.maximum(first_steps, least_steps) / steps, 1)
        return xp.column_stack(
            [widths, between(first, 1.0, progress), content.differences_for(widths)]
        )

    widest = xp.maximum(xp.minimum(crossing / 4, steps / 12), unit)
    return {
        BY_BOTH: route(between(widest, unit, 1.5 * progress), crossing, progress),
        "by band and then window": route(
            between(widest, unit, 2 * progress), 3 * crossing, 2 * progress - 1
        ),
        "from the first arrivals": route(unit + 0 * progress, 6 * unit, progress),
    }
