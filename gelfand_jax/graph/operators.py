"""The Laplacian, its traces and inner products.

A function on the graph is an array whose last axis runs over the interior, any massless
vertices, and then the boundary.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from ..core.arrays import to_host
from ..core.checks import as_real, require_shape
from ..core.conventions import conventional
from .condensation import condense, condensed, wiring_of
from .graph import Graph, all_weights, checked_mu
from .topology import Topology, adjacency_matrix


@conventional
def laplacian(graph: Graph, mu: Any, u: Any) -> Float[Array, "... n"]:
    """Apply the weighted graph Laplacian.

    At each interior vertex x, with w the edge weights,

        Laplacian u(x) = (sum_y w(x, y) (u(y) - u(x)) - ground(x) u(x)) / mu(x)

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        u: A function on the graph, of shape (..., vertices). The last axis runs over the interior,
            any massless vertices, and then the boundary.

    Returns:
        The values at the interior vertices, of shape (..., n).

    Examples:
        On a path it is the second difference over the weight. The two ends come last in `u`.

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> u = np.array([1.0, 4.0, 9.0, 0.0, 16.0])
        >>> print(gj.operators.laplacian(graph, [1.0, 2.0, 4.0], u))
        [2.  1.  0.5]
    """
    mu = checked_mu(graph, mu)
    inflow = _inflow(graph, _function(graph, u))[..., : len(mu)]
    return inflow / jnp.broadcast_to(mu, inflow.shape)


@conventional
def neumann_trace(graph: Graph, u: Any) -> Float[Array, "... b"]:
    """The Neumann boundary values of a function, which are its discrete normal derivative.

    At each boundary vertex z, summing over its neighbours x that are not on the boundary,

        trace u(z) = sum_x w(x, z) (u(x) - u(z)) / mu(z)

    Args:
        graph: The network, with its sensors or its boundary.
        u: A function on the graph, of shape (..., vertices). The last axis runs over the interior,
            any massless vertices, and then the boundary.

    Returns:
        The values at the boundary vertices, of shape (..., b).

    Examples:
        The trace is positive where the function rises inwards:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> print(gj.operators.neumann_trace(graph, np.array([1.0, 4.0, 9.0, 0.0, 16.0])))
        [ 1. -7.]
    """
    inflow = _inflow(graph, _function(graph, u))[..., graph._topology.n :]
    return inflow / jnp.broadcast_to(graph.boundary_mu, inflow.shape)


@conventional
def interior_product(mu: Any, u: Any, v: Any) -> Float[Array, ""]:
    """The inner product on the interior, weighted by mu.

    It is summed over any leading axes too:

        (u, v) = sum_x mu(x) u(x) v(x)

    Args:
        mu: The vertex weights, as an array of shape (n,).
        u: An array of values on the interior alone, of shape (..., n).
        v: Another, of the same shape.

    Returns:
        A scalar.

    Examples:
        The squared norm of the constant 1 is the total weight:

        >>> mu = np.array([1.0, 2.0, 3.0])
        >>> print(gj.operators.interior_product(mu, np.ones(3), np.ones(3)))
        6.0
    """
    return jnp.einsum("...x,...x,x->...", u, v, mu, precision="highest").sum()


@conventional
def boundary_product(graph: Graph, u: Any, v: Any) -> Float[Array, ""]:
    """The inner product on the boundary, weighted by `graph.boundary_mu`.

    It is summed over any leading axes too, such as time:

        (u, v) = sum_z mu(z) u(z) v(z)

    Args:
        graph: The network, with its sensors or its boundary.
        u: An array of values on the boundary alone, of shape (..., b).
        v: Another, of the same shape.

    Returns:
        A scalar.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], boundary=[0, 2], boundary_mu=[2, 3])
        >>> ones = np.ones((10, 2))  # ten times, two boundary vertices
        >>> print(gj.operators.boundary_product(graph, ones, ones))
        50.0
    """
    return interior_product(graph.boundary_mu, u, v)


def _function(graph: Graph, u: Any) -> Float[Array, "... vertices"]:
    array = as_real(u, "u")
    size = graph._topology.n + len(graph.boundary)
    require_shape(array, (*array.shape[:-1], size), "u", "interior values, then boundary values")
    return array


@jax.jit
def _inflow(graph: Graph, u: Float[Array, "... vertices"]) -> Float[Array, "... vertices"]:
    topology = graph._topology
    first, second = topology.ends[topology.active].T
    weights = all_weights(graph)[topology.active]

    def single(u: Array) -> Array:
        flow = weights * (u[second] - u[first])
        return (
            (-jnp.pad(graph.ground, (0, topology.b)) * u).at[first].add(flow).at[second].add(-flow)
        )

    return jax.vmap(single)(u.reshape(-1, u.shape[-1])).reshape(u.shape)


def trace_matrix(graph: Graph) -> Float[Array, "b n"]:
    """C: under a zero Neumann condition, the boundary values of u are C u."""
    return jnp.asarray(condensed(graph).trace)


@conventional
def stiffness_matrix(graph: Graph) -> Float[Array, "n n"]:
    """The stiffness matrix K on the vertices with unknown weights, grounding included.

    For the full matrix A, and r the massless and the boundary vertices, it is

        K = A_ii - A_ir A_rr^-1 A_ri

    This is static condensation (Guyan reduction), which is exact for vertices without mass. For the
    boundary it amounts to a zero Neumann condition.

    Args:
        graph: The network, with its sensors or its boundary.

    Returns:
        A dense symmetric matrix of shape (n, n), in the order of `graph.interior`.

    Examples:
        Two springs of stiffness 2, joined at a massless vertex, act as one of stiffness 1:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], 2.0, sensors=[0], massless=[1])
        >>> print(gj.operators.stiffness_matrix(graph).round(3))
        [[ 1. -1.]
         [-1.  1.]]
    """
    return jnp.asarray(condensed(graph).stiffness)


class Matrices(NamedTuple):
    """A graph in dense form. Code that takes this compiles once for all graphs of one size."""

    stiffness: Float[Array, "n n"]
    trace: Float[Array, "b n"]
    boundary_mu: Float[Array, " b"]


def matrices_of(graph: Graph) -> Matrices:
    network = condensed(graph)
    return Matrices(network.stiffness, network.trace, to_host(graph.boundary_mu))


def host_matrices(
    topology: Topology,
    weights: Float[np.ndarray, " all_edges"],
    ground: Float[np.ndarray, " inside"],
) -> tuple[sp.csr_array, sp.csr_array]:
    """K and C as SciPy sparse matrices."""
    if topology.massless:
        springs: Any = np.concatenate([weights[: len(topology.user_ends)], ground])
        network = condense(wiring_of(topology), springs)
        return sp.csr_array(network.stiffness), sp.csr_array(network.trace)
    n, active = topology.n, topology.active
    full = adjacency_matrix(topology.ends[active], n + topology.b, weights[active])
    links = full[n:, :n]
    trace = sp.diags_array(1 / links.sum(axis=1)) @ links
    through = links.T @ trace
    coupling = full[:n, :n] + (through - sp.diags_array(through.diagonal()))
    stiffness = sp.diags_array(coupling.sum(axis=1) + ground) - coupling
    return sp.csr_array(stiffness), sp.csr_array(trace)
