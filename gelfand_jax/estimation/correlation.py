"""The autocorrelation of residuals along an axis, such as time or frequency.

Noise is independent from one value to the next, and the error of a wrong model is not.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import TINY, fft_length, xp
from .noise import FALSE_ALARM, on_ladder

Series = Float[Array, "series length"]
# An autocorrelation with a z-score above this is too large to be put down to chance.
CORRELATION_ALARM = 5.5
# From this z-score, which chance reaches once in a thousand fits, it costs precision.
CORRELATION_DOUBT = 3.5
# Residuals are clipped at this many times their root mean square, or a few spikes would decide
# the test.
SPIKE = 3.0
# The window of a spectral estimate correlates its errors over fewer frequency bins than this.
WINDOW_REACH = 3
# A mode that is out of tune leaves a residual as large as the mode itself. A tone below this share
# of it is a small slip in phase, which a descent has not quite removed and the error bars cover.
OUT_OF_TUNE = 0.3


class Correlation(NamedTuple):
    """
    Attributes:
        share: The share of the squared residuals that is systematic, and no noise. It is zero if
            chance explains the correlation.
        is_certain: Whether the correlation is beyond doubt.
    """

    share: Float[Array, ""]
    is_certain: Bool[Array, ""]

    def systematic(self, misfit: Float[Array, ""]) -> Float[Array, ""]:
        """The part of this misfit that is no noise."""
        return misfit * xp.sqrt(self.share)

    def where(self, counts: Any) -> "Correlation":
        return Correlation(counts * self.share, counts & self.is_certain)


def _despiked(residuals: Series) -> Series:
    limit = SPIKE * xp.sqrt((residuals**2).mean())
    return xp.clip(residuals, -limit, limit)


def correlation_of(residuals: Series, allowance: Any, is_windowed: bool = False) -> Correlation:
    """From the two shortest lags. The `allowance` is taken off the z-score, for the correlation
    that fitting itself leaves.

    The noise of a spectral estimate that `is_windowed` is shared by neighbouring bins, and may be
    shared by all the series. Only what reaches beyond that counts.
    """
    residuals, first = _despiked(residuals), WINDOW_REACH if is_windowed else 1
    products = [residuals[:, lag:] * residuals[:, :-lag] for lag in (first, first + 1)]
    if is_windowed:
        products = [product.sum(axis=0) for product in products]
    sums = xp.abs(xp.stack([product.sum() for product in products]))
    score = (sums / xp.sqrt(xp.stack([(product**2).sum() for product in products]))).max()
    share = xp.where(score > CORRELATION_DOUBT + allowance, sums.max() / (residuals**2).sum(), 0)
    return Correlation(share, score > CORRELATION_ALARM + allowance)


def has_tone(residuals: Series, predicted: Series) -> Bool[Array, ""]:
    """Whether any one series has a peak in its periodogram that noise cannot explain, and that is
    not small beside the `predicted` signal at that frequency.

    Each is measured against its own mean power, so the series may differ in their noise. The
    ordinates of noise are then about exponential, but for the two real ones at the ends.
    """
    power, signal_power = (xp.abs(xp.fft.rfft(x)[:, 1:-1]) ** 2 for x in (residuals, predicted))
    mean_power = (residuals**2).sum(axis=1, keepdims=True)
    by_chance = np.log(max(power.size, 1) / FALSE_ALARM) * mean_power
    return (power > xp.maximum(by_chance, OUT_OF_TUNE**2 * signal_power)).any()


def independent_share(residuals: Series) -> Float[Array, ""]:
    """The effective sample size over the number of residuals, rounded to a power of 2.

    It is 1 over the sum of the squared autocorrelations, less what chance adds to that sum.
    """
    length = residuals.shape[1]

    def lagged_sums(values: Series) -> Float[Array, " length"]:
        size = fft_length(2 * length)
        return xp.fft.irfft((xp.abs(xp.fft.rfft(values, size)) ** 2).sum(axis=0), size)[:length]

    sums, by_chance = lagged_sums(residuals), lagged_sums(residuals**2)
    span = 1 + 2 * (sums[1:] ** 2 - by_chance[1:]).sum() / (sums[0] ** 2 + TINY)
    return 1 / on_ladder(xp.clip(xp.nan_to_num(span), 1, np.inf), 1)


def windowed_share(residuals: Float[Array, "sensors others bins"]) -> Float[Array, ""]:
    """The same for the noise of a spectral estimate: 1 over the sum of the correlations with the
    neighbouring bins, times that with the other sensors, which share any noise in the force."""
    residuals = _despiked(residuals)
    total = (residuals**2).sum() + TINY
    lagged = sum((residuals[..., k:] * residuals[..., :-k]).sum() for k in range(1, WINDOW_REACH))
    spans = xp.stack([1 + 2 * lagged / total, (residuals.sum(axis=0) ** 2).sum() / total])
    return 1 / on_ladder(xp.maximum(spans, 1).prod())
