"""The dense stiffness matrix, with the boundary and the massless vertices eliminated.

Neither kind has inertia, so both follow the weighted vertices at once. With `a` for the weighted
vertices and `e` for the others,

    extension = -inverse(K_ee) K_ea,    K = K_aa + K_ae extension.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import add_at, in_jax, pytree, static, to_device, to_host, xp
from ..core.linalg import matmul, solve_symmetric
from .graph import Graph
from .topology import Topology


@pytree
class Wiring:
    """Where each spring is fastened: the edges, then a grounding for each interior vertex.

    The wall is vertex number `size`. A sensor is observed at its own vertex. If the wall is
    moved, `shaken` is its place in `observed`.
    """

    ends: Int[np.ndarray, "2 springs"]
    observed: Int[np.ndarray, " b"]
    weighted: int = static()
    size: int = static()
    has_massless: bool = static()
    has_sensors: bool = static()
    shaken: int | None = static(default=None)


class Condensed(NamedTuple):
    """`ground` is the row sum of K. `compliance` is how far each vertex, the wall included, gives
    way to a unit load at each observed vertex while the weighted ones are held still."""

    stiffness: Float[Array, "n n"]
    ground: Float[Array, " n"]
    trace: Float[Array, "b n"]
    extension: Float[Array, "eliminated n"]
    compliance: Float[Array, "vertices b"]


@lru_cache(maxsize=16)
def wiring_of(topology: Topology) -> Wiring:
    wall, inside = len(topology.vertices), np.arange(topology.n)
    edges = topology.user_ends
    edges = np.where(np.isin(np.arange(len(edges)), topology.active)[:, None], edges, wall)
    ends = np.hstack([edges.T, [inside, np.full_like(inside, wall)]])
    observed = topology.n + np.arange(topology.b)
    if topology.has_sensors:
        observed = topology.link_interior
    # In 32 bits, for the reason that `Topology` gives.
    ends, observed = ends.astype(np.int32), observed.astype(np.int32)
    return Wiring(
        ends, observed, topology.weighted, wall, topology.massless > 0, topology.has_sensors
    )


def springs_in(graph: Graph) -> Float[Array, " springs"]:
    """The stiffnesses, in the order of `Wiring.ends`."""
    return xp.concatenate(to_host([graph.weights, graph.ground]))


def with_springs(graph: Graph, springs: Float[Array, " some"]) -> Graph:
    """With these as its first springs, unchecked."""
    springs = xp.concatenate([springs, springs_in(graph)[len(springs) :]])
    weights, ground = to_device(xp.split(springs, [len(graph.weights)]))
    return Graph(weights, graph.boundary_mu, ground, graph._topology)


def condensed(graph: Graph) -> Condensed:
    return condense(wiring_of(graph._topology), springs_in(graph))


def condense(wiring: Wiring, springs: Float[Array, " springs"]) -> Condensed:
    if wiring.has_massless and not in_jax(springs, wiring.ends, wiring.observed):
        return _remembered(wiring, springs.tobytes(), springs.dtype)
    return _condense(wiring, springs)


@lru_cache(maxsize=1)
def _remembered(wiring: Wiring, springs: bytes, dtype: np.dtype) -> Condensed:
    """A fit with exact edges asks for the same elimination in every step."""
    return _condense(wiring, xp.frombuffer(springs, dtype))


def _condense(wiring: Wiring, springs: Float[Array, " springs"]) -> Condensed:
    n, wall, dtype = wiring.weighted, wiring.size, springs.dtype
    first, second = wiring.ends
    nothing = xp.zeros_like(springs, shape=(wall + 1, wall + 1))
    coupling = add_at(nothing, (first, second), springs)
    coupling = coupling + coupling.T
    loads = (xp.arange(wall + 1)[:, None] == wiring.observed[None, :]).astype(dtype)

    totals = coupling[n:wall].sum(axis=1)
    pulls = xp.hstack([coupling[n:wall, :n], coupling[n:wall, wall:], loads[n:wall]])
    if wiring.has_massless:
        follows = solve_symmetric(xp.diag(totals) - coupling[n:wall, n:wall], pulls)
    else:
        follows = pulls / totals[:, None]
    extension, compliance = follows[:, :n], follows[:, n + 1 :]

    through = matmul(coupling[:n, n:wall], follows[:, : n + 1])
    edges = coupling[:n, :n] + through[:, :n]
    ground = coupling[:n, wall] + through[:, n]
    edges = edges - xp.diag(xp.diag(edges))
    # The diagonal is summed afresh, so that a graph with no grounding keeps its zero mode.
    stiffness = xp.diag(edges.sum(axis=1) + ground) - edges
    trace = loads[:n].T + matmul(loads[n:wall].T, extension)
    compliance = xp.concatenate([0 * loads[:n], compliance, loads[wall:]])
    return Condensed(stiffness, ground, trace, extension, compliance)
