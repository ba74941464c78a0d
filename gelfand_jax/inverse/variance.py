"""Noise as relative^2 x^2 + additive^2 rms(x)^2: estimating it, and carrying it to mu."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core.signs import random_signs
from ..forward.modes import Modes
from ..forward.nd import NDMap
from ..forward.noise import Data, measured, rms, with_measured
from ..forward.spectrum import Spectrum
from ..graph.operators import Matrices

Variances = Float[Array, " 2"]
# Relative noise is taken to have a floor of a tenth of its size on a typical value.
FLOOR = 0.01
# Below this level the data count as exact, and a misfit as rounding.
EXACT = 1e-10
# Below this level the mix of noise is not estimated, so that a fit is smooth at exact data.
QUIET = 3e-5
# The precision of the prior on log mu about its mean. It matters only where the data are silent.
WEAK_PRIOR = 0.25
LEAST_VARIANCE = 1e-30


def level_of(variances: Float[Array, "... 2"]) -> Float[Array, "..."]:
    """The root mean square of the noise over that of the data."""
    return jnp.sqrt(variances.sum(axis=-1))


def variance_at(variances: Variances, values: Array, typical: Array) -> Array:
    return variances[0] * values**2 + variances[1] * typical**2


def with_floor(variances: Variances, floor: float = FLOOR) -> Variances:
    return variances.at[1].max(floor * variances[0])


def on_ladder(variances: Array) -> Array:
    """Rounded to powers of 2. Weights made from these do not move with small changes of data."""
    return jnp.exp2(jnp.round(jnp.log2(variances)))


def rescaled(variances: Variances, given: Float[Array, ""]) -> Variances:
    """The same mix at the given level, if there is one; relative, if the data show no noise."""
    mix = jnp.where(level_of(variances) > EXACT, variances / variances.sum(), jnp.array([1.0, 0]))
    return jnp.where(given > 0, given**2 * mix, variances)


def fit_variances(
    squares: Array,
    relative: Array,
    additive: Array,
    share: Array | float = 1.0,
    floor: float = FLOOR,
) -> Variances:
    """Both variances, from E[squares] = share (v[0] relative + v[1] additive), by scoring."""
    basis = jnp.stack([x.ravel() for x in jnp.broadcast_arrays(relative, additive)])
    columns = jnp.vstack(
        [basis * jnp.broadcast_to(share, squares.shape).reshape(1, -1), squares.reshape(1, -1)]
    )

    def score(iteration: int, variances: Variances) -> Variances:
        assumed = (with_floor(variances, floor) @ basis)[None, :]
        (p, q, u), (_, r, v) = (basis / assumed) @ (columns / assumed).T
        both = jnp.stack([r * u - q * v, p * v - q * u]) / (p * r * (1 + 1e-9) - q * q)
        alone = jnp.stack([u / (p + 1e-300), v / (r + 1e-300)])
        single = alone * (jnp.arange(2) == (alone[1] * v > alone[0] * u))
        return jnp.where((both > 0).all(), both, single) + LEAST_VARIANCE

    return lax.fori_loop(0, 4, score, jnp.ones(2))


def _disjoint_pairs(matrices: Matrices) -> Bool[Array, "b b"]:
    """Pairs of boundary vertices with no common neighbour."""
    trace = matrices.trace
    return trace @ trace.T == 0


def _orthogonality_noise(matrices: Matrices, modes: Modes) -> Variances:
    """The noise in a complete spectrum, whose columns at distinct vertices are orthogonal."""
    apart, squares = _disjoint_pairs(matrices), modes.values**2
    norms = squares.sum(axis=0)
    additive = squares.mean() * (norms[:, None] + norms[None, :])
    overlaps = jnp.where(apart, modes.values.T @ modes.values, 0)
    return fit_variances(overlaps**2, 2 * squares.T @ squares, additive, apart.astype(float))


@jax.jit
def evident_level(matrices: Matrices, modes: Modes) -> Float[Array, ""]:
    return level_of(_orthogonality_noise(matrices, modes))


@jax.jit
def evident_noise(matrices: Matrices, data: Spectrum | NDMap) -> Variances:
    """The noise that shows in identities which hold whatever the weights are."""
    if isinstance(data, Spectrum):
        return _orthogonality_noise(matrices, Modes(data.eigenvalues, data.boundary_values))
    typical, inverse = rms(data.kernel), 1 / matrices.boundary_mu
    kernel = data.kernel[1:] * inverse[None, None]
    mirrored, apart = kernel.transpose(0, 2, 1), _disjoint_pairs(matrices)
    additive = typical**2 * (inverse[:, None] ** 2 + inverse[None, :] ** 2)[None]
    share = 1 - jnp.eye(len(inverse))[None]
    reciprocity = fit_variances((kernel - mirrored) ** 2, kernel**2 + mirrored**2, additive, share)
    # No wave crosses between two vertices in one step.
    causality = jnp.where(apart, data.kernel[1] ** 2, 0).sum() / jnp.maximum(apart.sum(), 1)
    return reciprocity.at[1].max(causality / typical**2 / 2)


def noise_draw(data: Data, variances: Variances, index: Any) -> tuple[Array, ...]:
    """Random signs times the standard deviation of each measured value."""
    return tuple(
        jnp.sqrt(variance_at(variances, x, rms(x))) * random_signs(2 * index + k, x.shape)
        for k, x in enumerate(measured(data))
    )


def probe(
    function: Callable[[Any], Any], data: Any, variances: Variances, count: Any, most: int
) -> Any:
    """The linear response of `function` to `count` draws of noise, over sqrt(count).

    The draws run along a new last axis, padded with zeros to length `most`.
    """
    out, linear = jax.linearize(lambda x: function(with_measured(data, x)), measured(data))

    def add(index: Array, table: Any) -> Any:
        response = linear(noise_draw(data, variances / count, index))
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), table, response)

    blank = jax.tree.map(lambda x: jnp.zeros((most, *x.shape)), out)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.fori_loop(0, count, add, blank))


def probe_count(n: int) -> int:
    """Standard errors from k probes are good to about 1 / sqrt(2 k)."""
    return 200 if n <= 150 else 48 if n <= 800 else 12
