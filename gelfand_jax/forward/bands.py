"""A view of a complete spectrum that needs no pairing of modes.

It is F(z) = sum_j phi_j phi_j' / (lambda_j - z), at complex z spread over the spectrum. Far from
the real axis F is smooth in mu.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ..core.linalg import inverse_root
from .modes import Modes

NODES = 24
# Directions on the boundary with less than this share of a band's mean energy are not boosted.
FAINT = 0.02


class Bands(NamedTuple):
    shifts: Complex[Array, " nodes"]
    whiteners: Float[Array, "nodes b b"]


def bands_of(data: Modes, sharpness: Any, share: Any = 1.0) -> Bands:
    """Centred on quantiles of the data's ascending eigenvalues, each whitened by its energy.

    A band spans 1 / `sharpness` of the modes, and the centres lie in their lowest `share`.
    Whitening boosts the faint combinations of sensors, which are those that see deepest.
    """
    centres = share * (jnp.arange(NODES) + 0.5) / NODES
    edges = jnp.clip(centres[None, :] + jnp.array([[-1], [0], [1]]) / sharpness / 2, 0, 1)
    ranks = jnp.round(edges * (len(data.eigenvalues) - 1)).astype(int)
    low, middle, high = data.eigenvalues[ranks]
    # A band on a zero eigenvalue would see nothing but its noise.
    first = jnp.argmax(data.eigenvalues > 1e-9 * data.eigenvalues[-1])
    middle = jnp.maximum(middle, jnp.abs(data.eigenvalues[jnp.maximum(first, 1)]))
    width = jnp.clip((high - low) / 2, middle / sharpness / 4, 4 * middle / sharpness)
    shifts = lax.complex(middle, width + 1e-12 * jnp.abs(data.eigenvalues).max() + 1e-100)
    energy = jnp.einsum("zj,js,jt->zst", _poles(data, shifts).imag, data.values, data.values)
    identity = jnp.broadcast_to(jnp.eye(energy.shape[1]), energy.shape)
    floor = FAINT * jnp.trace(energy, axis1=1, axis2=2)[:, None, None] / energy.shape[1] + 1e-300
    return Bands(shifts, jax.vmap(inverse_root)(energy + floor * identity))


def _poles(modes: Modes, shifts: Complex[Array, " nodes"]) -> Complex[Array, "nodes modes"]:
    return 1 / (modes.eigenvalues[None, :] - shifts[:, None])


def green(left: Array, modes: Modes, bands: Bands) -> Complex[Array, "nodes k b"]:
    """sum_j left[:, j] (whitened phi_j)' / (lambda_j - z), by real products alone."""
    whitened, poles = _whitened(modes, bands), _poles(modes, bands.shifts)[:, :, None]
    return lax.complex(left @ (poles.real * whitened), left @ (poles.imag * whitened))


def _whitened(modes: Modes, bands: Bands) -> Float[Array, "nodes modes b"]:
    return jnp.einsum("js,zts->zjt", modes.values, bands.whiteners)


def response(modes: Modes, bands: Bands) -> Complex[Array, "nodes b b"]:
    return green(_whitened(modes, bands).transpose(0, 2, 1), modes, bands)


def squared_norm(array: Array) -> Float[Array, ""]:
    return (array.real**2 + array.imag**2).sum()
