"""Eigenpairs of K phi = lambda M phi, with derivatives that hold at repeated eigenvalues."""

import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import dense, xp
from ..core.checks import nan_unless
from ..core.derivatives import block_eigh, conjugate_solve, inverse_gaps, linear_map, same_cluster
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
SPARE_MODES = 8


class Modes(NamedTuple):
    """Spectral data. `coupling` is None, or the zero matrix of `block_eigh`."""

    eigenvalues: Float[Array, " modes"]
    values: Float[Array, "modes b"]
    coupling: Float[Array, "modes modes"] | None = None

    def times_eigenvalues(self, array: Float[Array, "modes k"]) -> Float[Array, "modes k"]:
        product = self.eigenvalues[:, None] * array
        return product if self.coupling is None else product + self.coupling @ array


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
def honest_derivatives(eigenvalues: Array, values: Array) -> tuple[Array, Array]:
    """The identity, with NaN for derivatives that do not exist at a repeated eigenvalue."""
    return batched_with((eigenvalues, values), (eigenvalues, values))


@honest_derivatives.defjvp
def _honest_jvp(primals: tuple, tangents: tuple) -> tuple:
    eigenvalues, values = frozen(primals)
    together = same_cluster(eigenvalues, REPEATED)
    repeated = together.sum(axis=1) > 1

    def apply(change: tuple[Array, Array]) -> tuple[Array, Array]:
        poison = jnp.where(repeated, jnp.nan, 1).astype(values.dtype)
        return change[0] * poison, change[1] * poison[:, None]

    def transpose(cotangent: tuple[Array, Array]) -> tuple[Array, Array]:
        poison = nan_unless(_is_invariant(together, values, *cotangent), _warn).astype(values.dtype)
        return cotangent[0] * poison, cotangent[1] * poison

    return primals, linear_map(apply, transpose, tangents, like=primals)


def _is_invariant(
    together: Bool[Array, "modes modes"], values: Array, d_eigenvalues: Array, d_values: Array
) -> Bool[Array, ""]:
    """Whether a function with this gradient ignores the basis inside every cluster."""
    pairs = together & ~jnp.eye(len(values), dtype=bool)

    def symmetric(matrix: Array, size: Array) -> Array:
        return ~(pairs & (jnp.abs(matrix - matrix.T) > 1e-7 * (size + size.T))).any()

    slopes = jnp.broadcast_to(d_eigenvalues[:, None], pairs.shape)
    sizes = jnp.linalg.norm(d_values, axis=1)
    # A term f(lambda) phi phi' also needs the mixing inside the cluster, which is lost here.
    mixed = (pairs & (slopes != 0) & (together.astype(sizes.dtype) @ sizes > 0)[None, :]).any()
    scale = jnp.outer(sizes, jnp.linalg.norm(values, axis=1))
    return symmetric(slopes, jnp.abs(slopes)) & symmetric(d_values @ values.T, scale) & ~mixed


def _warn() -> None:
    warnings.warn(
        "This derivative does not exist, and is NaN: the function tells apart the modes of a "
        "repeated eigenvalue. Differentiate Spectrum.filtered or the ND map instead.",
        Notice,
        stacklevel=1,
    )
