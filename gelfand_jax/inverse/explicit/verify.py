"""Checking weights against a complete spectrum or an ND map, by the forward model."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import dense, xp
from ...forward.bands import bands_of, response, squared_norms
from ...forward.modes import Modes, dense_modes, eigenpairs
from ...forward.nd import NDMap, delayed_kernel
from ...forward.noise import measured, rms
from ...forward.spectrum import Spectrum, ascending
from ...graph.operators import Matrices
from ..fit.assessment import LARGEST_NOISE
from ..fit.noise import level_of
from ..result import Flag
from .evident_noise import Variances, noise_draw, rescaled

# Weights explain the data if their misfit is within this factor of the noise, or is rounding.
SLACK = 3.0
ROUNDING_MISFIT = 1e-6
# The level of noise at which its effect is measured.
NUDGE = 1e-7
# An eigenvalue may miss by so many times what noise and the error bars allow.
EIGENVALUE_SLACK = 10.0


@dense
def forward_check(
    matrices: Matrices,
    data: Spectrum | NDMap,
    mu: Float[Array, " n"],
    variances: Variances,
    given: Float[Array, ""],
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The noise level that would cause the misfit of mu, and the flags that it earns."""
    valid = (mu > 0) & xp.isfinite(mu)
    model = dense_modes(matrices, xp.where(valid, mu, 1))
    if isinstance(data, NDMap):
        error = delayed_kernel(matrices.boundary_mu, model, data.dt, data.T) - data.kernel
        misfit = rms(error[1:]) / rms(data.kernel[1:])
    else:
        bands = bands_of(ascending(Modes(*measured(data))), 8.0)
        draw = noise_draw(data, rescaled(variances, xp.ones(())), 0)
        moved = (x + NUDGE * change for x, change in zip(measured(data), draw, strict=True))
        target = response(Modes(*measured(data)), bands)
        unit = (response(Modes(*moved), bands) - target) / NUDGE
        misfit = xp.sqrt(
            squared_norms(response(model, bands) - target).sum() / squared_norms(unit).sum()
        )
    noise = level_of(variances)
    explained = misfit <= xp.maximum(SLACK * noise, ROUNDING_MISFIT)
    flags = Flag.UNEXPLAINED.where(valid.all() & ~explained)
    flags |= Flag.TOO_LARGE.where(xp.isnan(given) & (noise > LARGEST_NOISE))
    return xp.where(valid.all(), misfit, np.nan), flags


@dense
def misses_eigenvalues(
    matrices: Matrices,
    data: Spectrum,
    mu: Float[Array, " n"],
    variances: Variances,
    log_std: Float[Array, " n"],
    spring_std: Float[Array, ""],
) -> Bool[Array, ""]:
    """The bands hardly show a mode that is trapped deep inside, but its eigenvalue does."""
    (eigenvalues, _, _), vectors = eigenpairs(matrices, mu)
    observed = xp.sort(data.eigenvalues)
    noise = xp.sqrt(variances[0] * observed**2 + variances[1] * rms(observed) ** 2)
    # A log weight moves an eigenvalue by its share of that mode's energy.
    allowed = noise + eigenvalues * (log_std @ vectors**2 + spring_std)
    limit = EIGENVALUE_SLACK * allowed + ROUNDING_MISFIT * observed[-1]
    return (xp.abs(eigenvalues - observed) > limit).any()
