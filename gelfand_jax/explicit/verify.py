"""Checking weights against a complete spectrum or an ND map, by the forward model."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import dense, xp
from ..core.precision import SINGLE_ROUNDING, has_single_precision
from ..data.kinds import measured
from ..data.noise import rms
from ..estimation.noise import FLOOR, LARGEST_NOISE, level_of
from ..estimation.result import Flag
from ..forward.bands import bands_of, response, squared_norms
from ..forward.modes import Modes, dense_modes, eigenpairs
from ..forward.nd import NDMap, delayed_kernel
from ..forward.spectrum import Spectrum, ascending
from ..graph.operators import Matrices
from .evident_noise import Variances, noise_draw, noise_std, rescaled

# Weights explain the data if their misfit is within this factor of the noise.
SLACK = 3.0
# A misfit below this is put down to rounding, however low the noise is.
ROUNDING_MISFIT = 1e-6
# The effect of noise on the bands is found by a finite difference, with noise of this level.
NUDGE = 1e-7
# An eigenvalue may miss by this many times what the noise and the error bars allow.
EIGENVALUE_SLACK = 10.0
# Error bars grow until what a check finds is within this many of its standard errors.
CREDIBLE = 2.0
# A weight is trusted only if the data, and not the regularisation, decide this share of it.
UNREGULARISED = 0.9


def as_projection(flags: Int[Array, ""], spans: Bool[Array, ""]) -> Int[Array, ""]:
    """If the harmonic products do not span the interior, the result is only a projection of mu,
    which is not expected to explain the data."""
    return xp.where(spans, flags, (flags & ~int(Flag.UNEXPLAINED)) | int(Flag.PROJECTION))


def growth(found: Float[Array, "*n"], expected: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The factor, at least 1, that widens error bars until the discrepancy that a check has `found`
    is within `CREDIBLE` times the `expected` one.

    Few sensors show the level and the kind of their noise only roughly, so it can be understated.
    """
    return xp.maximum(xp.abs(found) / (CREDIBLE * xp.where(expected > 0, expected, np.inf)), 1)


@dense
def forward_check(
    matrices: Matrices,
    data: Spectrum | NDMap,
    mu: Float[Array, " n"],
    variances: Variances,
    given: Float[Array, ""],
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The misfit of mu, as the level of noise that would cause it, and the flags of failed checks.

    Spectra are compared through the smooth averages of `forward.bands`, which need no pairing of
    modes. `given` is the stated level of noise, or NaN.
    """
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
    rounding = SINGLE_ROUNDING if has_single_precision() else ROUNDING_MISFIT
    explained = misfit <= xp.maximum(SLACK * noise, rounding)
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
    """Whether any eigenvalue of mu is further from the measured one than the errors allow.

    A mode that is trapped deep inside hardly shows in `forward_check`, but its eigenvalue does.
    """
    (eigenvalues, _, _), vectors = eigenpairs(matrices, mu)
    observed, noise = _sorted_with_noise(data, variances)
    # A log weight moves an eigenvalue by its share of that mode's energy.
    allowed = noise + eigenvalues * (log_std @ vectors**2 + spring_std)
    limit = EIGENVALUE_SLACK * allowed + ROUNDING_MISFIT * observed[-1]
    return (xp.abs(eigenvalues - observed) > limit).any()


@dense
def growth_from_eigenvalues(
    matrices: Matrices,
    data: Spectrum,
    mu: Float[Array, " n"],
    variances: Variances,
    factor: Float[Array, "n k"],
    bias: Float[Array, " n"],
) -> Float[Array, ""]:
    """The `growth` for how far the eigenvalues of mu are from the measured ones.

    Each is judged by its own standard error, since a mistaken kind of noise shows in the lowest.
    """
    valid = (mu > 0) & xp.isfinite(mu)
    mu = xp.where(valid, mu, 1)
    (eigenvalues, _, _), vectors = eigenpairs(matrices, mu)
    observed, noise = _sorted_with_noise(data, variances)
    jacobian = eigenvalues[:, None] * vectors.T**2 / mu[None, :]
    from_noise = xp.maximum(noise**2, FLOOR * variances[0] * rms(observed) ** 2)
    from_weights = ((jacobian @ factor) ** 2).sum(axis=1) + jacobian**2 @ bias**2
    expected = xp.sqrt(from_noise + from_weights)
    scores = (eigenvalues - observed) / xp.where(expected > 0, expected, np.inf)
    return xp.where(valid.all(), growth(rms(scores), xp.ones(())), 1)


def _sorted_with_noise(
    data: Spectrum, variances: Variances
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    observed = xp.sort(data.eigenvalues)
    return observed, noise_std(observed, variances)
