"""The posterior as plain functions of x, for an optimiser or a sampler of the user's own.

A fit learns the noise in rounds, which no plain function can do. So here the noise of a value
scales with the measured value, and what is not known of it is integrated out.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float

from ..core.arrays import TINY, xp
from .likelihood import Comparison, Likelihood
from .noise import ADDITIVE, EXACT, MOST_GAIN, Table, variance_at, variance_table
from .objective import Model, total
from .unknowns import Vector

# In a residual, noise that was not stated is taken to be this large.
NOMINAL_LEVEL = 0.01
# The shares of additive noise that the density averages over. The rest is relative.
ADDITIVE_SHARES = (0.0, 0.1, 0.5, 1.0)


def nominal_weights(likelihood: Likelihood, mix: tuple[float, float] | None = None) -> Table:
    """One over the standard deviation of each value, and zero where there is no value."""
    scales = likelihood.data_scales()
    levels = xp.where(likelihood.stated > 0, likelihood.stated, NOMINAL_LEVEL)
    scales = scales._replace(gain=xp.where(scales.gain < MOST_GAIN, scales.gain, 1))
    variance = variance_at(scales, levels, mix or likelihood.default_mix)
    is_used = scales.used & (variance > 0)
    return is_used * xp.where(is_used, variance, 1) ** -0.5


def comparisons_at(model: Model, x: Vector) -> list[Comparison]:
    return [one.compare(seen.parameters(x), one.final_stage()) for one, seen in model.views()]


def relative_weights(likelihood: Likelihood) -> Table:
    """Those of additive noise that is as large as the data."""
    scales = likelihood.data_scales()
    as_large_as_data: Any = np.tile(ADDITIVE, (len(likelihood.stated), 1))
    variance = variance_table(scales, as_large_as_data) + 0 * scales.relative
    return scales.used / xp.sqrt(variance + TINY)


def misfits_at(model: Model, x: Vector) -> list[Float[Array, ""]]:
    """The root mean square of each data set's errors, over that of its values."""
    misfits = []
    for likelihood, comparison in zip(model.likelihoods, comparisons_at(model, x), strict=True):
        weights = relative_weights(likelihood) + 0 * comparison.error
        squares = likelihood.residual(comparison, weights) ** 2
        misfits.append(xp.sqrt(squares.sum() / (weights > 0).sum()))
    return misfits


def residual(model: Model, x: Vector) -> Float[Array, " values+p"]:
    """The errors of every data set and then those of the priors, in standard deviations."""
    pairs = zip(model.likelihoods, comparisons_at(model, x), strict=True)
    rows = [one.residual(comparison, nominal_weights(one)).ravel() for one, comparison in pairs]
    return xp.concatenate(
        [*rows, xp.sqrt(model.unknowns.precisions()) * model.unknowns.deviation(x)]
    )


def log_density(model: Model, x: Vector) -> Float[Array, ""]:
    pairs = zip(model.likelihoods, comparisons_at(model, x), strict=True)
    of_data = total([_log_likelihood(*pair) for pair in pairs])
    return of_data - (model.unknowns.prior_cost(x) + model.penalty_cost(x)) / 2


def _log_likelihood(likelihood: Likelihood, comparison: Comparison) -> Float[Array, ""]:
    """Averaged over the mixes of noise. A level that was not stated is integrated out under
    Jeffreys's prior, which turns -chi^2 / 2 into -N log(chi^2) / 2 for N values."""
    nominal = nominal_weights(likelihood)
    is_used = nominal > 0
    is_estimated = is_used & ~xp.take(likelihood.stated > 0, likelihood.data_scales().group)
    count = is_estimated.sum()

    def under(additive: float) -> Float[Array, ""]:
        weights = nominal_weights(likelihood, (1 - additive, additive))
        squares = likelihood.residual(comparison, weights) ** 2
        # The determinant is counted from that of the nominal weights, which is a constant.
        ratios = xp.where(is_used, weights, 1) / xp.where(is_used, nominal, 1)
        mean_square = (is_estimated * squares).sum() / xp.maximum(count, 1)
        # Exact data would otherwise have an infinite density at the true weights.
        of_estimated = count * xp.log(mean_square + (EXACT / NOMINAL_LEVEL) ** 2)
        return xp.log(ratios).sum() - ((~is_estimated * squares).sum() + of_estimated) / 2

    each = jnp.stack([under(additive) for additive in ADDITIVE_SHARES])
    return logsumexp(each) - np.log(len(each))
