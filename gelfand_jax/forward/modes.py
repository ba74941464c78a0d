"""Eigenpairs of K phi = lambda M phi, with derivatives that hold at repeated eigenvalues."""

import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import dense, xp
from ..core.checks import nan_unless
from ..core.conventions import precise
from ..core.derivatives import (
    block_eigh,
    cluster_numbers,
    conjugate_solve,
    inverse_gaps,
    linear_map,
    same_cluster,
)
from ..core.tracing import batched_with, frozen
from ..errors import Notice
from ..graph.graph import Graph, all_weights
from ..graph.operators import Matrices, host_matrices
from ..graph.stencil import boundary_trace, push, springs_of, stencil_of
from ..graph.topology import Topology
from .sparse import lowest_modes

# Eigenvalues closer than this, relatively, count as repeated.
REPEATED = 1e-9
# Eigenvalues below this share of the highest are zero.
ZERO = 1e-10
# The parts of a gradient that show it to ignore the basis must agree to this, relatively.
AGREEMENT = 1e-7
SPARE_MODES = 8


class Modes(NamedTuple):
    """Spectral data. `coupling` is None, or the zero matrix of `block_eigh`."""

    eigenvalues: Float[Array, " modes"]
    values: Float[Array, "modes b"]
    coupling: Float[Array, "modes modes"] | None = None

    @precise
    def times_eigenvalues(self, array: Float[Array, "modes k"]) -> Float[Array, "modes k"]:
        product = self.eigenvalues[:, None] * array
        return product if self.coupling is None else product + self.coupling @ array


@precise
def eigenpairs(
    matrices: Matrices, mu: Float[Array, " n"], tolerance: Float[Array, "..."] | float = REPEATED
) -> tuple[Modes, Float[Array, "n modes"]]:
    """All modes, and the orthonormal vectors sqrt(mu) phi."""
    root = mu**-0.5
    matrix = matrices.stiffness * xp.outer(root, root)
    eigenvalues, coupling, vectors = block_eigh(matrix, xp.asarray(tolerance, matrix.dtype))
    signs = _signs(vectors)
    vectors = vectors * signs[None, :]
    values = (matrices.trace * root[None, :]) @ vectors
    return Modes(eigenvalues, values.T, coupling * xp.outer(signs, signs)), vectors


@dense
def dense_modes(matrices: Matrices, mu: Float[Array, " n"]) -> Modes:
    return eigenpairs(matrices, mu)[0]


@precise
def _signs(vectors: Float[Array, "n modes"]) -> Float[Array, " modes"]:
    """A sign convention that no symmetry of the graph can make a tie."""
    irregular = 1 + np.sin(np.arange(1, len(vectors) + 1, dtype=vectors.dtype) ** 2)
    return xp.where(irregular @ vectors < 0, -1, 1).astype(vectors.dtype)


@jax.jit(static_argnames="count")
def sparse_modes(graph: Graph, mu: Float[Array, " n"], count: int) -> Modes:
    """The lowest modes and a few spare ones, by shift-and-invert Lanczos on the host."""
    eigenvalues, vectors = _lowest(graph, mu, count + SPARE_MODES)
    stencil = stencil_of(graph._topology)
    phi = (vectors * _signs(vectors)[None, :] / jnp.sqrt(mu)[:, None])[stencil.order]
    springs = springs_of(graph, stencil, mu.dtype)
    return Modes(eigenvalues, boundary_trace(stencil, springs, phi, len(graph.boundary)).T)


def _solve_on_host(topology: Topology, count: int, *arrays: Array) -> tuple[np.ndarray, ...]:
    weights, ground, mu = (np.asarray(array, float) for array in arrays)
    found = lowest_modes(host_matrices(topology, weights, ground)[0], mu, count)
    return tuple(x.astype(arrays[2].dtype) for x in found)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _lowest(graph: Graph, mu: Array, count: int) -> tuple[Array, Array]:
    shapes = tuple(jax.ShapeDtypeStruct(shape, mu.dtype) for shape in [(count,), (len(mu), count)])
    solve = partial(_solve_on_host, graph._topology, count)
    arrays = all_weights(graph), graph.ground, mu
    return jax.pure_callback(solve, shapes, *arrays, vmap_method="sequential")


@_lowest.defjvp
@precise
def _lowest_jvp(count: int, primals: tuple, tangents: tuple) -> tuple:
    eigenvalues, vectors = _lowest(primals[0], primals[1], count)
    stencil = stencil_of(primals[0]._topology)

    def apply(graph: Graph, mu: Array, x: Array) -> Array:
        root = jax.lax.rsqrt(mu[stencil.order])
        springs = springs_of(graph, stencil, mu.dtype)
        no_load, x = jnp.zeros((len(graph.boundary), count), x.dtype), x[stencil.order]
        return push(stencil, springs, -root, jnp.zeros_like(x), root[:, None] * x, no_load)[
            stencil.row_of
        ]

    def deflate(x: Array) -> Array:
        return x - vectors @ (vectors.T @ x)

    def shifted(x: Array) -> Array:
        """A - lambda_j on the modes that were not computed, where it is positive."""
        rest = deflate(x)
        high = deflate(apply(primals[0], primals[1], rest)) - eigenvalues[None, :] * rest
        return high + eigenvalues[-1] * (x - rest)

    moved = jax.jvp(lambda graph, mu: apply(graph, mu, vectors), primals, tangents)[1]
    change = vectors.T @ moved
    together = same_cluster(eigenvalues, REPEATED)
    # The last cluster may go on beyond the computed modes, which would make `shifted` singular.
    rhs = jnp.where(together[-1:], 0, -deflate(moved))
    outside = conjugate_solve(shifted, rhs, 1e-12 if vectors.dtype == np.float64 else 1e-6)
    inside = vectors @ (change * inverse_gaps(eigenvalues, together))
    return (eigenvalues, vectors), (jnp.diag(change), inside + outside)


@jax.custom_jvp
def in_generic_basis(modes: Modes) -> Modes:
    """The complete modes. Where they are differentiated, those of each cluster are rotated.

    `honest_derivatives` judges a function by its gradient in one basis. LAPACK's often follows a
    symmetry of the graph, and there functions with different derivatives have the same gradient.
    """
    return batched_with(modes, modes)


@in_generic_basis.defjvp
def _generic_jvp(primals: tuple, tangents: tuple) -> tuple:
    eigenvalues = frozen(primals[0].eigenvalues)
    # Only where the eigenvalues agree to rounding is the rotated basis one of modes too.
    cluster = cluster_numbers(eigenvalues, 0.0)

    def rotated(modes: Modes) -> Modes:
        assert modes.coupling is not None
        # This matrix is zero. Its derivative is the perturbation of each cluster.
        block = jnp.diag(modes.eigenvalues - eigenvalues) + modes.coupling
        block = _rotated(_rotated(block, cluster).T, cluster)
        shifts = jnp.diag(block)
        return Modes(
            eigenvalues + shifts, _rotated(modes.values, cluster), block - jnp.diag(shifts)
        )

    return jax.jvp(rotated, primals, tangents)


def _rotated(
    rows: Float[Array, "modes k"], cluster: Int[Array, " modes"]
) -> Float[Array, "modes k"]:
    """The rows of each cluster after two reflections, in directions that no graph favours."""

    def summed(array: Array) -> Array:
        return jax.ops.segment_sum(array, cluster, len(cluster))[cluster]

    is_alone = summed(jnp.ones_like(cluster))[:, None] == 1
    for phase in (1, 2):
        normal = jnp.asarray(np.sin(phase * np.arange(1, len(rows) + 1)[:, None] ** 2), rows.dtype)
        reflected = rows - 2 * normal * summed(normal * rows) / summed(normal**2)
        rows = jnp.where(is_alone, rows, reflected)
    return rows


@jax.custom_jvp
def honest_derivatives(modes: Modes) -> tuple[Array, Array]:
    """The eigenvalues and the values, with NaN for derivatives that a repeated eigenvalue lacks.

    Complete modes, which have a coupling, must come from `in_generic_basis`.
    """
    return batched_with((modes.eigenvalues, modes.values), modes)


@honest_derivatives.defjvp
def _honest_jvp(primals: tuple, tangents: tuple) -> tuple:
    eigenvalues, values, coupling = frozen(primals[0])
    together = same_cluster(eigenvalues, REPEATED)
    repeated = together.sum(axis=1) > 1

    def apply(change: Modes) -> tuple[Array, Array]:
        poison = jnp.where(repeated, jnp.nan, 1).astype(values.dtype)
        return change.eigenvalues * poison, change.values * poison[:, None]

    @precise
    def transpose(cotangent: tuple[Array, Array]) -> Modes:
        is_known, mixing = _is_level(together, *cotangent), None
        if coupling is not None:
            is_generic = (together == same_cluster(eigenvalues, 0.0)).all(axis=1)
            is_recovered, mixing = _mixing(together, values, *cotangent)
            is_recovered &= is_generic
            mixing = jnp.where((is_recovered & ~is_known)[:, None], mixing, 0)
            is_known |= is_recovered
        is_sound = is_known.all() & _ignores_rotations(together, values, cotangent[1])
        poison = nan_unless(is_sound, _warn).astype(values.dtype)
        return jax.tree.map(lambda x: x * poison, Modes(*cotangent, mixing))

    outputs = primals[0].eigenvalues, primals[0].values
    return outputs, linear_map(apply, transpose, tangents[0], like=outputs)


def _ignores_rotations(
    together: Bool[Array, "modes modes"],
    values: Float[Array, "modes b"],
    d_values: Float[Array, "modes b"],
) -> Bool[Array, ""]:
    """Whether a function with this gradient stays the same as the shapes of a cluster rotate."""
    turns = d_values @ values.T
    sizes = jnp.outer(jnp.linalg.norm(d_values, axis=1), jnp.linalg.norm(values, axis=1))
    return ~(together & (jnp.abs(turns - turns.T) > AGREEMENT * (sizes + sizes.T))).any()


def _are_equal(
    together: Bool[Array, "modes modes"], numbers: Float[Array, " modes"]
) -> Bool[Array, " modes"]:
    sizes = jnp.abs(numbers)[:, None] + jnp.abs(numbers)[None, :]
    differ = jnp.abs(numbers[:, None] - numbers[None, :]) > AGREEMENT * sizes
    return ~(together & differ).any(axis=1)


def _is_level(
    together: Bool[Array, "modes modes"],
    slopes: Float[Array, " modes"],
    d_values: Float[Array, "modes b"],
) -> Bool[Array, " modes"]:
    """Whether the function takes from each cluster only its eigenvalues, all alike, or only its
    shapes. The mixing then counts for nothing, in any basis."""
    uses_shapes = (together & (d_values != 0).any(axis=1)[None, :]).any(axis=1)
    return _are_equal(together, slopes) & ~(uses_shapes & (slopes != 0))


def _mixing(
    together: Bool[Array, "modes modes"],
    values: Float[Array, "modes b"],
    slopes: Float[Array, " modes"],
    d_values: Float[Array, "modes b"],
) -> tuple[Bool[Array, " modes"], Float[Array, "modes modes"]]:
    """Whether each cluster's gradient in the coupling can be recovered, and that gradient.

    Near a cluster, a function that ignores the basis is sum_j phi_j' S(lambda_j) phi_j, plus a sum
    over the eigenvalues alone. Its gradient in the cluster's block is a matrix N, of which we see
    only the diagonal, `slopes`. In a generic basis that diagonal is constant only if N is a
    multiple of the identity. And it is a multiple of the diagonal of phi' S phi, which `d_values`
    gives in full, only if N is the same multiple of that matrix.
    """

    def largest(numbers: Array) -> Array:
        return jnp.where(together, jnp.abs(numbers)[None, :], 0).max(axis=1)

    products = jnp.where(together, d_values @ values.T, 0)
    own = jnp.diag(products)
    pivot = jnp.where(together, jnp.abs(own)[None, :], -1).argmax(axis=1)
    # Products that have cancelled to rounding could agree with the slopes by chance.
    is_clear = largest(own) > AGREEMENT * largest(jnp.abs(d_values * values).sum(axis=1))
    ratio = slopes[pivot] / jnp.where(is_clear, own[pivot], 1)
    is_multiple = is_clear & (largest(slopes - ratio * own) <= AGREEMENT * largest(slopes))
    is_level = largest(slopes - slopes[pivot]) <= AGREEMENT * largest(slopes)
    mixing = jnp.where(is_level, 0, ratio)[:, None] * (products - jnp.diag(own))
    return is_level | is_multiple, mixing


def _warn() -> None:
    warnings.warn(
        "This derivative does not exist or cannot be found, and is NaN: the function tells apart "
        "the modes of a repeated eigenvalue, or weighs its sensors by different functions of it. "
        "Differentiate Spectrum.filtered or the ND map instead.",
        Notice,
        stacklevel=1,
    )
