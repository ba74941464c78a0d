"""A preconditioner for the weights of a large graph.

A smooth change of the weights delays every wave that crosses it, and a rough one only scatters a
little. So the curvature of the misfit falls as 1 / wavenumber, up to the shortest wave in the band.
Its inverse is a function of A = dt^2 K / mu, and is applied as a Chebyshev series. The curvature
also varies with the illumination, or how much of the waves each place gets. A random probe of the
Jacobian shows that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...core.arrays import TINY, kernel, xp
from ...graph.graph import Coefficients
from ...graph.stencil import Stencil, push, springs_of, stiffness_diagonal

# A Gaussian filter passes frequencies up to this over its width, in radians for each step.
PASSED = 2.0
# The curvature stops growing for changes so smooth that the record lasts only this many periods of
# a wave of their length.
CROSSINGS = 2.0
# The Chebyshev series has at most this many terms, since each costs a product with K.
MOST_TERMS = 1000
# The probe's squares are noisy, and this many rounds of diffusion spread them about five edges.
POOLING_ROUNDS = 80
# Before their logarithm is taken, they are spread over the nearest neighbours by this many.
LOCAL_ROUNDS = 2
# Chance alone seldom takes such a local mean above this many times the pooled one.
CHANCE_EXCESS = 3.0
# This share of the typical illumination is added everywhere, to bound the steps at dark vertices.
DARKEST = 0.02


class Sharpener(NamedTuple):
    """The Chebyshev series, scaled on both sides by `dimness`, which is large where the
    illumination is weak. Unknowns other than the weights get only its constant term."""

    network: Coefficients
    stencil: Stencil
    scale: Float[Array, " n"]
    coefficients: Float[Array, " terms"]
    dimness: Float[Array, " n"]

    def __call__(self, gradient: Float[Array, " p"], /) -> Float[Array, " p"]:
        n = len(self.scale)
        of_weights = self.dimness * _sharpened(*self[:4], self.dimness * gradient[:n])
        return xp.concatenate([of_weights, self.coefficients[0] * gradient[n:]])


def sharpener(
    network: Coefficients,
    stencil: Stencil,
    scale: Float[Array, " n"],
    steps: int,
    width: Float[Array, ""],
    pulled_noise: Float[Array, " p"],
    damps_outliers: bool,
) -> Sharpener:
    """For a record of this many steps of the scheme, under a filter of this width."""
    probe = pulled_noise[: len(scale)]
    whitened = _sharpened(network, stencil, scale, _series(steps, width, 0.25), probe)
    local = diffused(network, stencil, whitened**2, xp.asarray(LOCAL_ROUNDS)) + TINY
    # A mode that is trapped at a few vertices lights those brightly, and their surroundings no more
    # than usual. So the logarithms are pooled, and an outlier is damped by its own value.
    around = xp.exp(diffused(network, stencil, xp.log(local), xp.asarray(POOLING_ROUNDS)))
    light = xp.maximum(around, local / CHANCE_EXCESS) if damps_outliers else around
    light = light / (xp.median(light) + DARKEST**2 * light.mean() + TINY)
    return Sharpener(network, stencil, scale, _series(steps, width, 0.5), (light + DARKEST) ** -0.5)


@kernel
def diffused(
    network: Coefficients, stencil: Stencil, values: Float[Array, " n"], rounds: Array
) -> Float[Array, " n"]:
    """In each round a vertex takes half its value from its neighbours."""
    springs = springs_of(network._replace(ground=0 * network.ground), stencil, values.dtype)
    rate = 0.5 / (stiffness_diagonal(stencil, springs) + TINY)
    no_load = jnp.zeros((len(network.boundary_mu), 1))

    def diffuse(_: int, field: Array) -> Array:
        return push(stencil, springs, rate, field, field, no_load)

    return lax.fori_loop(0, rounds, diffuse, values[stencil.order, None])[stencil.row_of, 0]


@kernel
def _sharpened(
    network: Coefficients,
    stencil: Stencil,
    scale: Float[Array, " n"],
    coefficients: Float[Array, " terms"],
    change: Float[Array, " n"],
) -> Float[Array, " n"]:
    """The series in A / 2 - 1, whose eigenvalues lie between -1 and 1, by Clenshaw's recurrence.

    `scale` is dt^2 / mu, for weights at which dt is stable. A preconditioner must be symmetric,
    and A is not, so the series stands between the root of `scale` and its inverse.
    """
    springs = springs_of(network, stencil, change.dtype)
    scale, no_load = scale[stencil.order], jnp.zeros((len(network.boundary_mu), 1))
    root = jnp.sqrt(scale)[:, None]
    v = root * change[stencil.order, None]

    def plus_a(base: Array, field: Array) -> Array:
        return push(stencil, springs, -scale, base, field, no_load)

    def term(pair: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        now, before = pair
        return (plus_a(coefficient * v - 2 * now - before, now), now), None

    # As in the wave scheme, a term is one fused pass, and after two XLA has nothing to copy.
    last, before = lax.scan(term, (0 * v, 0 * v), coefficients, reverse=True, unroll=2)[0]
    return (plus_a(last + before, -before / 2) / root)[stencil.row_of, 0]


def _series(steps: int, width: Float[Array, ""], power: float) -> Float[Array, " terms"]:
    """The Chebyshev coefficients of this power of the squared frequency, which levels off above
    the filter's band and below what the record resolves."""
    terms = int(np.clip(steps // 3, 8, MOST_TERMS))
    orders, angles = np.arange(terms), np.pi * (np.arange(terms) + 0.5) / terms
    squares = 2 + 2 * np.cos(angles)
    values = (
        squares / (1 + squares * (width / PASSED) ** 2) + (2 * np.pi * CROSSINGS / steps) ** 2
    ) ** power
    # Jackson's factors keep the series of a positive function positive.
    turn = np.pi / (terms + 1)
    jackson = (
        (terms - orders + 1) * np.cos(turn * orders) + np.sin(turn * orders) / np.tan(turn)
    ) / (terms + 1)
    return np.where(orders, 2, 1) * jackson / terms * (np.cos(np.outer(orders, angles)) @ values)
