"""A view of a complete spectrum that needs no pairing of modes.

It is F(z) = sum_j phi_j phi_j' / (lambda_j - z), at complex z spread over the spectrum. Far from
the real axis F is smooth in mu.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Complex, Float

from ..core.arrays import TINY, xp
from ..core.linalg import inverse_roots
from .modes import Modes

NODES = 24
# Directions on the boundary with less than this share of a band's mean energy are not boosted.
UNBOOSTED_SHARE = 0.02


class Bands(NamedTuple):
    shifts: Complex[Array, " nodes"]
    whiteners: Float[Array, "nodes b b"]


def bands_of(data: Modes, sharpness: Any, share: Any = 1.0) -> Bands:
    """Centred on quantiles of the data's ascending eigenvalues, each whitened by its energy.

    A band spans 1 / `sharpness` of the modes, and the centres lie in their lowest `share`.
    Whitening boosts the faint combinations of sensors, which are those that see deepest.
    """
    centres = share * (xp.arange(NODES) + 0.5) / NODES
    edges = xp.clip(centres[None, :] + xp.array([[-1], [0], [1]]) / sharpness / 2, 0, 1)
    ranks = xp.round(edges * (len(data.eigenvalues) - 1)).astype(int)
    low, middle, high = xp.take(data.eigenvalues, ranks)
    # A band on a zero eigenvalue would see nothing but its noise.
    first = xp.argmax(data.eigenvalues > 1e-9 * data.eigenvalues[-1])
    middle = xp.maximum(
        middle, xp.abs(xp.take(data.eigenvalues, xp.maximum(first, 1), mode="clip"))
    )
    width = xp.clip((high - low) / 2, middle / sharpness / 4, 4 * middle / sharpness)
    shifts = middle + 1j * (width + 1e-12 * xp.abs(data.eigenvalues).max() + 1e-100)
    energy = (_poles(data, shifts).imag[:, None] * data.values.T[None]) @ data.values[None]
    identity = xp.broadcast_to(xp.eye(energy.shape[1]), energy.shape)
    mean = xp.trace(energy, axis1=1, axis2=2)[:, None, None] / energy.shape[1]
    floor = UNBOOSTED_SHARE * mean + TINY
    return Bands(shifts, inverse_roots(energy + floor * identity))


def _poles(modes: Modes, shifts: Complex[Array, " nodes"]) -> Complex[Array, "nodes modes"]:
    return 1 / (modes.eigenvalues[None, :] - shifts[:, None])


def green(left: Array, modes: Modes, bands: Bands) -> Complex[Array, "nodes k b"]:
    """sum_j left[:, j] (whitened phi_j)' / (lambda_j - z), by real products alone."""
    whitened = _whitened(modes, bands)
    poles = _poles(modes, bands.shifts)[:, :, None]
    return left @ (poles.real * whitened) + 1j * (left @ (poles.imag * whitened))


def _whitened(modes: Modes, bands: Bands) -> Float[Array, "nodes modes b"]:
    return modes.values[None] @ bands.whiteners.transpose(0, 2, 1)


def response(modes: Modes, bands: Bands) -> Complex[Array, "nodes b b"]:
    return green(_whitened(modes, bands).transpose(0, 2, 1), modes, bands)


def squared_norms(bands: Complex[Array, "nodes b b"]) -> Float[Array, " nodes"]:
    return (bands.real**2 + bands.imag**2).sum(axis=(1, 2))
