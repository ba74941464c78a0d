"""The filters and windows of a wave fit's early stages."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import kernel
from ...forward.wave import Signals

FILTERED_STAGES = 9
# The first stage sees this share of the record, or of the band; the last filter is this narrow.
FIRST_SHARE, LAST_WIDTH = 1 / 24, 0.8
# A Gaussian is delayed by so many of its widths, to make it causal.
DELAY = 2.5
# The record begins once this share of the source's energy has arrived.
ONSET = 1e-2
# The window falls to zero over this share of its length.
FADE = 0.25


def schedules(steps: int) -> Float[np.ndarray, "routes stages 2"]:
    """The width of the low-pass filter, and the share of the record, at each filtered stage.

    The routes open the band, lengthen the window, or do both.
    """
    widths = np.geomspace(max(steps * FIRST_SHARE, 1), LAST_WIDTH, FILTERED_STAGES - 1)
    widths = np.append(widths, 0)
    shares = np.geomspace(min(max(2 / steps, FIRST_SHARE), 1), 1, FILTERED_STAGES)
    routes = [[widths, np.ones_like(shares)], [0 * widths, shares], [widths / 3, shares**0.5]]
    return np.array(routes).transpose(0, 2, 1)


@kernel
def filtered(
    source: Signals, observed: Signals, width: Array, share: Array, raw: Array
) -> tuple[Signals, Signals, Float[Array, "1 steps 1"]]:
    """Source, data and taper after a causal Gaussian and a second difference; or, if `raw`, as
    they are. The difference removes the drift of the zero mode, which would swamp the waves."""
    steps = source.shape[1]
    t = jnp.arange(steps, dtype=float)
    bell = jnp.exp(-(((t - jnp.round(DELAY * width)) / (width + 1e-3)) ** 2) / 2)
    response = jnp.fft.rfft(jnp.convolve(bell, jnp.array([1.0, -2, 1])), 2 * steps + 2)

    def apply(signals: Signals) -> Signals:
        spectrum = jnp.fft.rfft(signals.at[:, 0].set(0), 2 * steps + 2, axis=1)
        smooth = jnp.fft.irfft(spectrum * response[None, :, None], axis=1)[:, :steps]
        return jnp.where(raw, signals, smooth)

    energy = jnp.cumsum((source**2).sum(axis=(0, 2)))
    onset = jnp.argmax(energy > ONSET * energy[-1]) + DELAY * width
    length = share * jnp.maximum(steps - onset, 1) + 1
    taper = jnp.sin(jnp.pi / 2 * jnp.clip((1 - (t - onset) / length) / FADE, 0, 1)) ** 2
    return apply(source), apply(observed), jnp.where(raw, 1, taper)[None, :, None]
