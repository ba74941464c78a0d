"""An FRF as the fit sees it: sorted by frequency, with missing values marked."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...core.arrays import TINY, pytree, to_host, xp
from ...forward.response import FrequencyResponse

# Coherence is capped at this, since one stored with few digits may round to 1 and claim no noise.
MOST_COHERENCE = 1 - 1e-4
# A value below this share of the largest in its bin is left out: a sum over modes loses it to
# rounding, and analysers write an exact zero where they have nothing.
FAINTEST = 1e-10
# The band is cut into this many stretches, of which the most coherent bounds the common bias.
STRETCHES = 8


@pytree
class ResponseTable:
    """The first axis, `lines`, runs over the frequency bins.

    Attributes:
        rows: The bin of the user's response that each came from.
        omega: Angular frequencies. A bin at zero is never used, and holds a positive stand-in.
        values: Zero where not `measured`.
        variances: The stated variance of each value at a noise level of 1, if there is any.
        noise_ratios: The ratio of noise to signal power that the coherence implies, if that is
            given.
        bias_bounds: The most by which an H1 estimate can be too low, relative to itself. Noise in
            the force biases all the sensors alike, so the most coherent of them sets the bound.
    """

    rows: Int[Array, " lines"]
    omega: Float[Array, " lines"]
    values: Complex[Array, "lines b drives"]
    measured: Bool[Array, "lines b drives"]
    variances: Float[Array, "lines b drives"] | None
    noise_ratios: Float[Array, "lines b drives"] | None
    bias_bounds: Float[Array, "lines drives"] | None = None

    def lines(self, kept: Any) -> "ResponseTable":
        """The table of only these frequency bins."""
        return jax.tree.map(lambda x: x[kept], self)

    def typical(self, squares: Float[Array, "lines b drives"]) -> Float[Array, ""]:
        """The geometric mean: the values of a response span decades."""
        logs = xp.log(xp.where(self.measured, squares + TINY, 1))
        return xp.exp(logs.sum() / self.measured.sum())

    def common_bias_bounds(self) -> Float[Array, " drives"]:
        """The bound on a bias that is the same in every bin, and so leaves no residual."""
        assert self.bias_bounds is not None
        # The bounds are averaged over stretches of the band, since each is only an estimate.
        lines = len(self.omega)
        stretch = np.arange(lines) * min(STRETCHES, lines) // lines
        members = (stretch[None, :] == np.arange(stretch[-1] + 1)[:, None]).astype(float)
        heard = self.measured.any(axis=1).astype(float)
        counts, sums = members @ heard, members @ (heard * self.bias_bounds)
        means = xp.where(counts > 0, sums / xp.maximum(counts, 1), np.inf)
        return xp.minimum(means.min(axis=0), 1)

    @property
    def typical_omega(self) -> Float[Array, ""]:
        return xp.median(self.omega)


def tabulate(
    response: FrequencyResponse, noise: Any, is_base: Bool[np.ndarray, " drives"]
) -> tuple[ResponseTable, Float[Array, " 1"]]:
    """The table, and its stated level of noise, or NaN."""
    response = to_host(response)
    omega, values = 2 * np.pi * response.frequencies, response.values
    sizes = xp.nan_to_num(xp.abs(values))
    # The response to a base has another unit than that to a force, so each has its own largest.
    is_base = is_base[None, None]
    largest = ((x * sizes).max(axis=(1, 2), keepdims=True) for x in (is_base, ~is_base))
    is_audible = sizes > FAINTEST * xp.where(is_base, *largest)
    measured = is_audible & (omega > 0)[:, None, None]
    values, variances, noise_ratios, bounds = xp.where(measured, values, 0), None, None, None
    rows, lowest = xp.argsort(omega), xp.where(omega > 0, omega, np.inf).min()
    omega = xp.where(omega > 0, omega, lowest / 2)
    if (coherence := response.coherence) is not None:
        measured &= coherence > 0
        coherence = xp.clip(coherence, 1 - MOST_COHERENCE, MOST_COHERENCE)
        noise_ratios = (1 - coherence) / coherence
        bounds = xp.where(measured, noise_ratios, 1).min(axis=1)
    table = ResponseTable(xp.arange(len(omega)), omega, values, measured, None, None)
    if (std := response.std) is not None:
        # A value stated to be exact is taken to be as good as the best of the others.
        least = xp.where(std > 0, std, np.inf).min()
        squares = xp.where(least < np.inf, xp.maximum(std, least), xp.abs(values)) ** 2
        level = xp.sqrt(table.typical(squares) / table.typical(xp.abs(values) ** 2))
        variances = squares / level**2
        noise = xp.where(least < np.inf, level, noise)
    table = ResponseTable(table.rows, omega, values, measured, variances, noise_ratios, bounds)
    return jax.tree.map(lambda x: xp.take(x, rows, axis=0), table), xp.reshape(noise, 1)
