"""Residuals along an axis, such as time or frequency. Noise is independent there, and the error of
a model is not."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import fft_length, xp
from .noise import on_ladder

Series = Float[Array, "series length"]
# A correlation of this many standard deviations is no chance.
CORRELATION_ALARM = 5.5
SPIKE = 3.0


def is_correlated(residuals: Series, allowance: Float[Array, ""]) -> Bool[Array, ""]:
    """At lag 1 or 2. The `allowance` is for the correlation that fitting itself leaves."""
    # A few spikes would otherwise carry all the weight.
    limit = SPIKE * xp.sqrt((residuals**2).mean())
    residuals = xp.clip(residuals, -limit, limit)
    products = [residuals[:, lag:] * residuals[:, :-lag] for lag in (1, 2)]
    scores = xp.stack([abs(p.sum()) / xp.sqrt((p**2).sum()) for p in products])
    return (scores > CORRELATION_ALARM + allowance).any()


def independent_share(residuals: Series) -> Float[Array, ""]:
    """1 over the sum of the squared autocorrelations: what each residual is worth, on a ladder."""
    length = residuals.shape[1]

    def lagged_sums(values: Series) -> Float[Array, " length"]:
        size = fft_length(2 * length)
        return xp.fft.irfft((xp.abs(xp.fft.rfft(values, size)) ** 2).sum(axis=0), size)[:length]

    sums, by_chance = lagged_sums(residuals), lagged_sums(residuals**2)
    span = 1 + 2 * (sums[1:] ** 2 - by_chance[1:]).sum() / (sums[0] ** 2 + 1e-300)
    return 1 / on_ladder(xp.clip(xp.nan_to_num(span), 1, np.inf), 1)
