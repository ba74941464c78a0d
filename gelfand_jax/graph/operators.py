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
from .condensation import condense, condensed, wiring_of
from .graph import Graph, all_weights, checked_mu
from .topology import Topology, adjacency_matrix


def laplacian(graph: Graph, mu: Any, u: Any) -> Float[Array, "... n"]:
    """(sum_y w(x, y) (u(y) - u(x)) - ground(x) u(x)) / mu(x), at each interior x."""
    mu = checked_mu(graph, mu)
    inflow = _inflow(graph, _function(graph, u))[..., : len(mu)]
    return inflow / jnp.broadcast_to(mu, inflow.shape)


def neumann_trace(graph: Graph, u: Any) -> Float[Array, "... b"]:
    """sum_x w(x, z) (u(x) - u(z)) / mu(z), at each boundary z."""
    inflow = _inflow(graph, _function(graph, u))[..., graph._topology.n :]
    return inflow / jnp.broadcast_to(graph.boundary_mu, inflow.shape)


def interior_product(mu: Any, u: Any, v: Any) -> Float[Array, ""]:
    """sum_x mu(x) u(x) v(x), summed over any leading axes too."""
    return jnp.einsum("...x,...x,x->...", u, v, mu).sum()


def boundary_product(graph: Graph, u: Any, v: Any) -> Float[Array, ""]:
    """sum_z mu(z) u(z) v(z), summed over any leading axes too, such as time."""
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


def stiffness_matrix(graph: Graph) -> Float[Array, "n n"]:
    """K, grounding included. Massless vertices are eliminated, and so is the boundary, under a
    zero Neumann condition."""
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
