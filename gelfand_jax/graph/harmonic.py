"""Harmonic functions and their products. Neither depends on the vertex weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import xp
from ..core.checks import require_dense_size
from ..core.conventions import conventional, precise
from ..core.linalg import qr, qr_triangle, solve_symmetric, thin_svd
from .condensation import springs_in
from .graph import Graph, all_weights

PRODUCT_ENTRIES = 400_000_000
# Singular values of the products below this share of the largest are rounding.
RANK_TOLERANCE = 1e-14


@conventional
@jax.jit
@precise
def harmonic_basis(graph: Graph) -> Float[Array, "b vertices"]:
    """A basis of the harmonic functions, which do not depend on the vertex weights.

    A function psi is harmonic if, at every vertex x that is not on the boundary,

        sum_y w(x, y) (psi(y) - psi(x)) - ground(x) psi(x) = 0

    Args:
        graph: The network, with its sensors or its boundary.

    Returns:
        An array of shape (b, vertices). Row z is the function that is 1 at boundary vertex z and 0
            at the others. The columns are the interior, any massless vertices, and the boundary.

    Examples:
        On a path they are straight lines. The two ends come last.

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> print(gj.operators.harmonic_basis(graph).round(2))
        [[0.75 0.5  0.25 1.   0.  ]
         [0.25 0.5  0.75 0.   1.  ]]
    """
    require_dense_size(len(graph.interior), "The harmonic basis")
    topology = graph._topology
    n, b = topology.n, topology.b
    first, second = topology.ends[topology.active].T
    weights = all_weights(graph)[topology.active]
    coupling = jnp.zeros((n + b, n + b), weights.dtype)
    coupling = coupling.at[first, second].set(weights).at[second, first].set(weights)[:n]
    dirichlet = jnp.diag(coupling.sum(axis=1) + graph.ground) - coupling[:, :n]
    inside = solve_symmetric(dirichlet, coupling[:, n:])
    return jnp.hstack([inside.T, jnp.eye(b, dtype=inside.dtype)])


def in_unit_springs(graph: Graph) -> tuple[Graph, Float[Array, ""]]:
    """The graph with a mean spring of 1, and that unit.

    A sensor hangs on a spring of 1 in any units. Beside springs of another size, the harmonic
    functions would be nearly alike inside, or their fluxes would be lost to rounding.
    """
    springs = xp.abs(springs_in(graph))
    unit = xp.where(springs.any(), springs.sum() / xp.maximum((springs > 0).sum(), 1), 1)
    scaled = graph.weights / unit, graph.ground / unit
    return eqx.tree_at(lambda g: (g.weights, g.ground), graph, scaled), unit


def orthonormal_harmonics(graph: Graph) -> Float[Array, "b vertices"]:
    return qr(harmonic_basis(graph).T)[0].T


def upper_entries(matrix: Float[Array, "b b"]) -> Float[Array, " pairs"]:
    """A symmetric matrix as a vector of the same norm."""
    first, second = np.triu_indices(len(matrix))
    return matrix[first, second] * np.where(first == second, 1, np.sqrt(2))


def pair_products(functions: Float[Array, "b n"]) -> Float[Array, "n pairs"]:
    b, n = functions.shape
    most = int(np.sqrt(2 * PRODUCT_ENTRIES / n))
    require_dense_size(b, "The table of harmonic products", most)
    return jax.vmap(lambda values: upper_entries(jnp.outer(values, values)))(functions.T)


@conventional
@jax.jit
@precise
def harmonic_products(graph: Graph) -> Float[Array, "n pairs"]:
    """The products of pairs of harmonic functions, on the interior.

    Boundary control finds the sum of mu against each of them, so it recovers the part of mu that
    lies in their span. With harmonic functions psi that are orthonormal over all the vertices, the
    column of a pair i <= j is

        psi_i(x) psi_j(x),   times sqrt(2) if i < j

    Args:
        graph: The network, with its sensors or its boundary.

    Returns:
        An array of shape (n, b (b + 1) / 2), with a column for each pair.

    Examples:
        Two boundary vertices give three sums, which are enough for three weights:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> products = np.asarray(gj.operators.harmonic_products(graph))
        >>> sums = products.T @ [1.0, 2.0, 3.0]
        >>> print(products.shape, np.linalg.solve(products.T, sums).round(3))
        (3, 3) [1. 2. 3.]
    """
    return pair_products(orthonormal_harmonics(graph)[:, : len(graph.interior)])


@conventional
@jax.jit
def harmonic_rank(graph: Graph) -> Array:
    """The numerical rank of `harmonic_products`. Boundary control needs it to be n.

    In 64 bits, singular values below 1e-14 of the largest count as zero. The products are taken
    with the springs in units of their mean, so the rank does not depend on your units.

    Args:
        graph: The network, with its sensors or its boundary.

    Returns:
        An integer scalar, from 0 to n.

    Examples:
        On a path the products are the quadratics, so the rank is 3 however long the path is:

        >>> graph = gj.Graph.from_edges([(k, k + 1) for k in range(6)], boundary=[0, 6])
        >>> print(gj.operators.harmonic_rank(graph), "of", len(graph.interior))
        3 of 5
    """
    values = thin_svd(qr_triangle(harmonic_products(in_unit_springs(graph)[0]).T))[1]
    tolerance = RANK_TOLERANCE * jnp.finfo(values.dtype).eps / np.finfo(float).eps
    return (values > tolerance * values[0]).sum()
