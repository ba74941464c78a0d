"""Estimating the noise without a fit, and propagating it through an explicit method to mu.

Exact data meet some identities whatever the weights are, so the error in those measures the noise.
Here `Variances` is a single pair: the squares of the relative and of the additive level.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core.arrays import dense, to_host, xp
from ..core.signs import random_signs
from ..core.tracing import is_traced
from ..data.kinds import Data, measured, with_measured
from ..data.noise import rms
from ..estimation.noise import EXACT, FLOOR, Scales, fit_variances, level_of
from ..forward.modes import Modes
from ..forward.nd import NDMap
from ..forward.spectrum import Spectrum
from ..graph.operators import Matrices

Variances = Float[Array, " 2"]
# A finite difference moves the data by this share of their noise, so that no choice made from
# them changes.
DIFFERENCE_SHARE = 1e-6
# It moves them by at least this share of their size, to stay clear of rounding.
LEAST_DIFFERENCE = 1e-13
# It never moves them by more than this many times their noise, which would exaggerate effects of
# second order.
LARGEST_SHARE = 2.0


def rescaled(variances: Variances, given: Float[Array, ""]) -> Variances:
    """The variances scaled to the `given` level, if one is stated. They keep their mix of relative
    and additive noise, or are all relative if the data show no noise."""
    mix = xp.where(level_of(variances) > EXACT, variances / variances.sum(), xp.array([1.0, 0]))
    return xp.where(given > 0, given**2 * mix, variances)


def _fitted(squares: Array, relative: Array, additive: Array, share: Array) -> Variances:
    additive = xp.broadcast_to(additive, squares.shape)
    return fit_variances(squares, Scales(relative, additive, FLOOR * additive), share)[0]


def _disjoint_pairs(matrices: Matrices) -> Bool[Array, "b b"]:
    """Pairs of boundary vertices with no common neighbour."""
    trace = matrices.trace
    return trace @ trace.T == 0


def _orthogonality_noise(matrices: Matrices, modes: Modes) -> Variances:
    """The noise in a complete spectrum, whose columns at distinct vertices are orthogonal."""
    apart, squares = _disjoint_pairs(matrices), modes.values**2
    norms = squares.sum(axis=0)
    additive = squares.mean() * (norms[:, None] + norms[None, :])
    overlaps = xp.where(apart, modes.values.T @ modes.values, 0)
    return _fitted(overlaps**2, 2 * squares.T @ squares, additive, apart.astype(float))


@dense
def evident_level(matrices: Matrices, modes: Modes) -> Float[Array, ""]:
    return level_of(_orthogonality_noise(matrices, modes))


@dense
def evident_noise(matrices: Matrices, data: Spectrum | NDMap) -> Variances:
    """The noise that shows in identities which hold whatever the weights are: orthogonality for a
    spectrum, and reciprocity and causality for an ND map."""
    if isinstance(data, Spectrum):
        return _orthogonality_noise(matrices, Modes(data.eigenvalues, data.boundary_values))
    typical, inverse = rms(data.kernel), 1 / matrices.boundary_mu
    kernel = data.kernel[1:] * inverse[None, None]
    mirrored, apart = kernel.transpose(0, 2, 1), _disjoint_pairs(matrices)
    additive = typical**2 * (inverse[:, None] ** 2 + inverse[None, :] ** 2)[None]
    share = 1 - xp.eye(len(inverse))[None]
    reciprocity = _fitted((kernel - mirrored) ** 2, kernel**2 + mirrored**2, additive, share)
    # In one step no wave passes between boundary vertices with no common neighbour, so whatever
    # the kernel holds there is noise.
    causality = xp.where(apart, data.kernel[1] ** 2, 0).sum() / xp.maximum(apart.sum(), 1)
    return xp.maximum(reciprocity, np.array([0, 0.5]) * causality / typical**2)


def noise_std(x: Float[Array, "*shape"], variances: Variances) -> Float[Array, "*shape"]:
    """The standard deviation of each value of one measured array."""
    return xp.sqrt(variances[0] * x**2 + variances[1] * rms(x) ** 2)


def noise_draw(data: Data, variances: Variances, index: Any) -> tuple[Array, ...]:
    """Random signs times the standard deviation of each measured value."""
    return tuple(
        noise_std(x, variances) * random_signs(2 * index + k, x.shape)
        for k, x in enumerate(measured(data))
    )


def probe(
    function: Callable[[Any], Any], data: Any, variances: Variances, count: Any, most: int
) -> Any:
    """The linear response of `function` to `count` draws of noise, over sqrt(count).

    That is a covariance factor of the function's result, with the draws along a new last axis.
    Concrete data take finite differences, which need nothing more compiled. Traced data take the
    derivative, and the axis is then padded with zeros to the fixed length `most`.
    """
    if not is_traced((data, variances, count)):
        at, columns = to_host(function(data)), []
        step = np.clip(LEAST_DIFFERENCE / level_of(variances), DIFFERENCE_SHARE, LARGEST_SHARE)
        for index in range(int(count)):
            draws = zip(measured(data), noise_draw(data, variances, index), strict=True)
            moved = to_host(function(with_measured(data, tuple(x + step * d for x, d in draws))))
            columns.append(jax.tree.map(lambda x, y: (x - y) / (step * count**0.5), moved, at))
        return jax.tree.map(lambda *rows: np.stack(rows, axis=-1), *columns)
    out, linear = jax.linearize(lambda x: function(with_measured(data, x)), measured(data))

    def add(index: Array, table: Any) -> Any:
        response = linear(noise_draw(data, variances / count, index))
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), table, response)

    blank = jax.tree.map(lambda x: jnp.zeros((most, *x.shape)), out)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.fori_loop(0, count, add, blank))
