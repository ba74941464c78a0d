"""The first-order errors of the paper's algorithm on a spectrum, in closed form.

From a spectrum W*W = F F', and the Gram matrix is c'c, where F c = W* psi. With h = pinv(F)' c the
control that steers to psi, a change of the data changes it by the symmetric part of

    2 h' (d(W* psi) - dF c).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import dense, xp
from ..core.linalg import thin_svd
from ..forward.modes import Modes
from ..graph.harmonic import RANK_TOLERANCE
from .evident_noise import Variances, noise_std

# The derivative of the Gram matrix in the data has at most this many entries.
MOST_ENTRIES = 30_000_000
# A complex step of this relative size gives a derivative without cancellation.
COMPLEX_STEP = 1e-30


class Workings(NamedTuple):
    """What the solve has made on its way.

    Attributes:
        fluxes: The Neumann trace of each harmonic function, times the boundary's weights.
        coefficients: c, the harmonic functions in the basis of the modes.
        factor: F, with its ridge in further rows.
        products: The matrix of the last solve.
    """

    fluxes: Float[Array, "b b"]
    coefficients: Float[Array, "n b"]
    factor: Float[Array, "rows n"]
    products: Float[Array, "pairs n"]


def has_closed_form(n: int, b: int) -> bool:
    return n * b**3 <= MOST_ENTRIES


@dense
def spectral_factor(
    workings: Workings,
    modes: Modes,
    boundary_mu: Float[Array, " b"],
    dt: Float[Array, ""],
    weight: Float[Array, ""],
    variances: Variances,
) -> Float[Array, "n data"]:
    """A covariance factor of mu: its response to one standard deviation of noise in each datum.
    `weight` is Tikhonov's."""
    (fluxes, coefficients, factor, products), (eigenvalues, shapes, _) = workings, modes
    n, b = shapes.shape
    left, values, right = thin_svd(factor)
    controls = (left[:-n] @ (right @ coefficients / values[:, None])).reshape(-1, b, b)
    controls = controls * xp.sqrt(boundary_mu)[None, :, None]

    # The imaginary parts are the derivatives in the eigenvalues, times the step.
    step = COMPLEX_STEP * eigenvalues.max()
    histories, ramps = _histories(eigenvalues + 1j * step, dt, len(controls))
    steered, ramped = (xp.einsum("tzi,tj->ijz", controls, x) for x in (histories, ramps))
    overlaps = fluxes @ shapes.T
    through = (
        overlaps[:, None, :, None] * ramped[None] - coefficients.T[:, None, :, None] * steered[None]
    )
    of_fluxes = (
        fluxes[:, None, None, :] * (ramped.real * shapes[None]).sum(axis=2)[None, :, :, None]
    )
    of_eigenvalues = (through.imag * shapes[None, None]).sum(axis=3) / step

    def noise(x: Array) -> Array:
        return noise_std(x, variances)[None, None]

    of_shapes = ((through.real + of_fluxes) * noise(shapes)).reshape(b, b, -1)
    change = xp.concatenate([of_shapes, of_eigenvalues * noise(eigenvalues)], axis=2)
    first, second = np.triu_indices(b)
    lengths = np.where(first == second, 1, np.sqrt(2))[:, None]
    return _tikhonov_gain(products, weight) @ (
        lengths * (change[first, second] + change[second, first])
    )


def _histories(eigenvalues: Array, dt: Array, count: int) -> tuple[Array, Array]:
    """At each time of a control, what each mode contributes to F and to W* psi."""
    lags = [0 * eigenvalues, -(dt**2) + 0 * eigenvalues]
    for _ in range(count - 1):
        lags.append((2 - dt**2 * eigenvalues) * lags[-1] - lags[-2])
    history = xp.stack(lags)
    return history[:0:-1], dt**2 * xp.cumsum(xp.cumsum(history[:-1], axis=0), axis=0)[::-1]


def _tikhonov_gain(matrix: Float[Array, "pairs n"], weight: Array) -> Float[Array, "n pairs"]:
    """The linear map of `tikhonov.solve`, at a fixed weight."""
    left, values, right = thin_svd(matrix)
    spanned = values > RANK_TOLERANCE * values[0]
    gain = right.T @ (xp.where(spanned, values / (values**2 + weight), 0)[:, None] * left.T)
    of_ones, constant = matrix.sum(axis=1), right.T @ (spanned * right.sum(axis=1))
    return gain + xp.outer(constant - gain @ of_ones, of_ones / (of_ones @ of_ones))
