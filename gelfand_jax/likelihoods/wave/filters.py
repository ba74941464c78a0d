"""The filters and windows of a wave fit's early stages."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import fft_length, xp
from ...core.tracing import is_traced, mapped
from ...forward.wave import Signals

# A Gaussian filter is delayed by this many of its widths, and cut off before, to make it causal.
DELAY = 2.5
# The cut leaks high frequencies, so a record that can spare the time takes this longer delay.
LONG_DELAY = 4.0
# Beyond this many of its widths, a Gaussian is below rounding.
REACH = 9.0
# A shot begins once this share of its source's energy has arrived.
ONSET = 1e-2
# The window falls to zero over this share of its length.
FADE = 0.25
# A record of this many values is transformed one shot at a time: an FFT holds six copies.
LARGE_RECORD = 2**22


def by_shot(function: Callable[[Signals], Array], signals: Signals) -> Array:
    """Apply a function that treats each shot separately, one shot at a time if they are large."""
    if signals.size < LARGE_RECORD:
        return function(signals)
    return mapped(lambda shot: function(shot[None])[0], signals)


class Filter(NamedTuple):
    """A low-pass filter and a time window.

    Attributes:
        width: The standard deviation of a causal Gaussian, in samples.
        share: The share of the record that the window keeps, from the onset of each shot.
        differences: How many differences in time are taken, up to 2. They remove a drift that
            would swamp the waves.
    """

    width: Any
    share: Any
    differences: Any
    delay: float = DELAY

    def apply(self, signals: Signals) -> Signals:
        steps = reach = signals.shape[1]
        is_large_on_host = signals.size >= LARGE_RECORD and not is_traced((signals, self))
        if is_large_on_host:
            # The transform needs only as much padding as the filter is long.
            reach = min(int((self.delay + REACH) * self.width) + 2, steps)
        length = fft_length(steps + reach + 2)
        offsets = (np.arange(reach) - xp.round(self.delay * self.width)) / (self.width + 1e-3)
        difference = 1 - np.exp(-2j * np.pi * np.fft.rfftfreq(length))
        response = xp.fft.rfft(xp.exp(-(offsets**2) / 2), length)
        for order in (1, 2):
            response = response * xp.where(self.differences >= order, difference, 1)

        def filtered(shots: Signals) -> Signals:
            spectrum = xp.fft.rfft(shots, length, axis=1) * response[None, :, None]
            return xp.fft.irfft(spectrum, length, axis=1)[:, :steps]

        if not is_large_on_host:
            return by_shot(filtered, signals)
        # Most traces of a source are silent.
        output = np.zeros(signals.shape)
        for shot, traces in zip(output, np.asarray(signals), strict=True):
            is_loud = traces.any(axis=0)
            loud = slice(None) if is_loud.all() else is_loud
            shot[:, loud] = filtered(traces[None, :, loud])[0]  # pyright: ignore[reportArgumentType]
        return output  # pyright: ignore[reportReturnType]

    def taper(self, source: Signals, skipped: int | None = None) -> Float[Array, "shots steps 1"]:
        """The time window of each shot. If the first samples are `skipped`, it also leaves out the
        later ones into which the filter smears them."""
        t = np.arange(source.shape[1])[None, :]
        energy = xp.cumsum((source**2).sum(axis=2), axis=1)
        onset = (
            xp.argmax(energy > ONSET * energy[:, -1:], axis=1)[:, None] + self.delay * self.width
        )
        first = 0
        if skipped is not None:
            first = xp.minimum(
                skipped + 2 * self.delay * self.width + self.differences, t.size // 2
            )
        onset = xp.maximum(onset, first)
        length = self.share * xp.maximum(t.size - onset, 1) + 1
        fading = xp.sin(np.pi / 2 * xp.clip((1 - (t - onset) / length) / FADE, 0, 1)) ** 2
        return (fading * (t >= first))[..., None]
