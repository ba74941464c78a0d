"""The Laplacian, its traces and inner products.

A function on the graph is an array whose last axis runs over the interior, then the boundary.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from ..core.checks import as_real, require_shape
from .graph import Graph, all_weights, checked_mu
from .topology import Topology, adjacency_matrix


def laplacian(graph: Graph, mu: Any, u: Any) -> Float[Array, "... n"]:
    """(sum_y w(x, y) (u(y) - u(x)) - ground(x) u(x)) / mu(x), at each interior x."""
    mu = checked_mu(graph, mu)
    inflow = _inflow(graph, _function(graph, u))[..., : len(mu)]
    return inflow / jnp.broadcast_to(mu, inflow.shape)


def neumann_trace(graph: Graph, u: Any) -> Float[Array, "... b"]:
    """sum_x w(x, z) (u(x) - u(z)) / mu(z), at each boundary z."""
    inflow = _inflow(graph, _function(graph, u))[..., len(graph.interior) :]
    return inflow / jnp.broadcast_to(graph.boundary_mu, inflow.shape)


def interior_product(mu: Any, u: Any, v: Any) -> Float[Array, ""]:
    """sum_x mu(x) u(x) v(x), summed over any leading axes too."""
    return jnp.einsum("...x,...x,x->...", u, v, mu).sum()


def boundary_product(graph: Graph, u: Any, v: Any) -> Float[Array, ""]:
    """sum_z mu(z) u(z) v(z), summed over any leading axes too, such as time."""
    return interior_product(graph.boundary_mu, u, v)


def _function(graph: Graph, u: Any) -> Float[Array, "... vertices"]:
    array = as_real(u, "u")
    size = len(graph.interior) + len(graph.boundary)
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


def link_totals(graph: Graph) -> Float[Array, " b"]:
    """The total edge weight at each boundary vertex."""
    topology = graph._topology
    weights = all_weights(graph)[topology.links]
    return jax.ops.segment_sum(weights, topology.link_boundary, topology.b)


def trace_matrix(graph: Graph) -> Float[Array, "b n"]:
    """C: under a zero Neumann condition, the boundary values of u are C u."""
    topology = graph._topology
    shares = all_weights(graph)[topology.links] / link_totals(graph)[topology.link_boundary]
    empty = jnp.zeros((topology.b, topology.n), shares.dtype)
    return empty.at[topology.link_boundary, topology.link_interior].set(shares)


def stiffness_matrix(graph: Graph) -> Float[Array, "n n"]:
    """K: the boundary eliminated under a zero Neumann condition, grounding included."""
    topology = graph._topology
    first, second = topology.ends[topology.inner].T
    weights = all_weights(graph)[topology.inner]
    coupling = jnp.zeros((topology.n, topology.n), weights.dtype)
    coupling = coupling.at[first, second].set(weights).at[second, first].set(weights)
    if not topology.pendant:
        trace = trace_matrix(graph)
        through = trace.T @ (link_totals(graph)[:, None] * trace)
        coupling += through - jnp.diag(jnp.diag(through))
    return jnp.diag(coupling.sum(axis=1) + graph.ground) - coupling


class Matrices(NamedTuple):
    """A graph in dense form. Code that takes this compiles once for all graphs of one size."""

    stiffness: Float[Array, "n n"]
    trace: Float[Array, "b n"]
    boundary_mu: Float[Array, " b"]


@jax.jit
def matrices_of(graph: Graph) -> Matrices:
    return Matrices(stiffness_matrix(graph), trace_matrix(graph), graph.boundary_mu)


def host_matrices(
    topology: Topology, weights: Float[np.ndarray, " all_edges"], ground: Float[np.ndarray, " n"]
) -> tuple[sp.csr_array, sp.csr_array]:
    """K and C as SciPy sparse matrices."""
    n, active = topology.n, topology.active
    full = adjacency_matrix(topology.ends[active], n + topology.b, weights[active])
    links = full[n:, :n]
    trace = sp.diags_array(1 / links.sum(axis=1)) @ links
    through = links.T @ trace
    coupling = full[:n, :n] + (through - sp.diags_array(through.diagonal()))
    stiffness = sp.diags_array(coupling.sum(axis=1) + ground) - coupling
    return sp.csr_array(stiffness), sp.csr_array(trace)
