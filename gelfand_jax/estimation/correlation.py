"""The autocorrelation of residuals along an axis, such as time or frequency.

Noise is independent from one value to the next, and the error of a wrong model is not.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import fft_length, xp
from .noise import on_ladder

Series = Float[Array, "series length"]
# An autocorrelation with a z-score above this is too large to be put down to chance.
CORRELATION_ALARM = 5.5
# Residuals are clipped at this many times their root mean square, or a few spikes would decide
# the test.
SPIKE = 3.0


def is_correlated(residuals: Series, allowance: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the residuals are correlated at lag 1 or 2. The `allowance` raises the limit on the
    z-score, for the correlation that fitting itself leaves."""
    limit = SPIKE * xp.sqrt((residuals**2).mean())
    residuals = xp.clip(residuals, -limit, limit)
    products = [residuals[:, lag:] * residuals[:, :-lag] for lag in (1, 2)]
    scores = xp.stack([abs(p.sum()) / xp.sqrt((p**2).sum()) for p in products])
    return (scores > CORRELATION_ALARM + allowance).any()


def independent_share(residuals: Series) -> Float[Array, ""]:
    """The effective sample size over the number of residuals, rounded to a power of 2.

    It is 1 over the sum of the squared autocorrelations, less what chance adds to that sum.
    """
    length = residuals.shape[1]

    def lagged_sums(values: Series) -> Float[Array, " length"]:
        size = fft_length(2 * length)
        return xp.fft.irfft((xp.abs(xp.fft.rfft(values, size)) ** 2).sum(axis=0), size)[:length]

    sums, by_chance = lagged_sums(residuals), lagged_sums(residuals**2)
    span = 1 + 2 * (sums[1:] ** 2 - by_chance[1:]).sum() / (sums[0] ** 2 + 1e-300)
    return 1 / on_ladder(xp.clip(xp.nan_to_num(span), 1, np.inf), 1)
