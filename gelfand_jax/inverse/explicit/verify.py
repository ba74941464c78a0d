"""Checking weights against a complete spectrum or an ND map, by the forward model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...forward.bands import bands_of, response, squared_norm
from ...forward.modes import Modes, dense_modes
from ...forward.nd import NDMap, delayed_kernel
from ...forward.noise import measured
from ...forward.spectrum import Spectrum, ascending
from ...graph.operators import Matrices
from ..fit.assessment import LARGEST_NOISE
from ..fit.noise import level_of
from ..result import Flag
from .evident_noise import Variances, noise_draw, rescaled

# Weights explain the data if their misfit is within this factor of the noise, or is rounding.
SLACK = 3.0
ROUNDING_MISFIT = 1e-6


@jax.jit
def forward_check(
    matrices: Matrices,
    data: Spectrum | NDMap,
    mu: Float[Array, " n"],
    variances: Variances,
    given: Float[Array, ""],
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The noise level that would cause the misfit of mu, and the flags that it earns."""
    valid = (mu > 0) & jnp.isfinite(mu)
    model = dense_modes(matrices, jnp.where(valid, mu, 1))
    if isinstance(data, NDMap):
        error = delayed_kernel(matrices.boundary_mu, model, data.dt, data.T) - data.kernel
        misfit = jnp.linalg.norm(error[1:]) / jnp.linalg.norm(data.kernel[1:])
    else:
        bands = bands_of(ascending(Modes(*measured(data))), 8.0)
        draw = noise_draw(data, rescaled(variances, jnp.ones(())), 0)
        target, unit = jax.jvp(lambda *x: response(Modes(*x), bands), measured(data), draw)
        misfit = jnp.sqrt(squared_norm(response(model, bands) - target) / squared_norm(unit))
    noise = level_of(variances)
    explained = misfit <= jnp.maximum(SLACK * noise, ROUNDING_MISFIT)
    flags = Flag.UNEXPLAINED.where(valid.all() & ~explained)
    flags |= Flag.TOO_LARGE.where(jnp.isnan(given) & (noise > LARGEST_NOISE))
    return jnp.where(valid.all(), misfit, jnp.nan), flags
