"""Harmonic functions and their products. Neither depends on the vertex weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import require_dense_size
from .graph import Graph
from .operators import link_totals, stiffness_matrix, trace_matrix

PRODUCT_ENTRIES = 400_000_000
# Singular values of the products below this share of the largest are rounding.
RANK_TOLERANCE = 1e-14


@jax.jit
def harmonic_basis(graph: Graph) -> Float[Array, "b vertices"]:
    """Row z is the harmonic function that is 1 at boundary vertex z and 0 at the others."""
    require_dense_size(len(graph.interior), "The harmonic basis")
    trace = trace_matrix(graph)
    links = link_totals(graph)[:, None] * trace
    dirichlet = stiffness_matrix(graph) + trace.T @ links
    inside = jax.scipy.linalg.solve(dirichlet, links.T, assume_a="pos")
    return jnp.hstack([inside.T, jnp.eye(len(trace), dtype=inside.dtype)])


def orthonormal_harmonics(graph: Graph) -> Float[Array, "b vertices"]:
    return jnp.linalg.qr(harmonic_basis(graph).T)[0].T


def upper_entries(matrix: Float[Array, "b b"]) -> Float[Array, " pairs"]:
    """A symmetric matrix as a vector of the same norm."""
    first, second = np.triu_indices(len(matrix))
    return matrix[first, second] * np.where(first == second, 1, np.sqrt(2))


def pair_products(functions: Float[Array, "b n"]) -> Float[Array, "n pairs"]:
    b, n = functions.shape
    most = int(np.sqrt(2 * PRODUCT_ENTRIES / n))
    require_dense_size(b, "The table of harmonic products", most)
    return jax.vmap(lambda values: upper_entries(jnp.outer(values, values)))(functions.T)


@jax.jit
def harmonic_products(graph: Graph) -> Float[Array, "n pairs"]:
    """The products of pairs of orthonormal harmonic functions on the interior, as columns."""
    return pair_products(orthonormal_harmonics(graph)[:, : len(graph.interior)])


@jax.jit
def harmonic_rank(graph: Graph) -> Array:
    """The numerical rank of the products. Boundary control needs it to be n."""
    values = jnp.linalg.svdvals(jnp.linalg.qr(harmonic_products(graph).T, mode="r"))
    tolerance = RANK_TOLERANCE * jnp.finfo(values.dtype).eps / np.finfo(float).eps
    return (values > tolerance * values[0]).sum()
