"""Each kind of uncertain quantity, as an entry among the unknowns."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int
from scipy.sparse import csgraph

from ..core.arrays import add_at, pytree, static, xp
from ..core.tracing import on_host
from ..graph.condensation import springs_in, wiring_of
from ..graph.edges import Ends
from ..graph.graph import Graph
from ..graph.topology import Topology
from .parameters import NuisanceBlock

# Springs may be missing between vertices two edges apart; and further, up to so many pairs.
MANY_PAIRS = 300
# Around hubs even that is too many, beyond this number for each vertex.
MOST_PAIRS_PER_VERTEX = 12


@pytree
class NamedBlock:
    """The unknown y stands for `unit * exp(y)`, or for `unit * y` if it is not a `factor`.

    So many of the labels, from the first, are those of `edges`.
    """

    block: NuisanceBlock
    labels: tuple[Any, ...] = static()
    unit: Float[Array, " size"]
    is_factor: bool = static(default=True)
    edges: int = static(default=0)

    def values(self, y: Array) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """What y stands for, and the slope of that."""
        live = self.block.std > 0
        if not self.is_factor:
            return self.unit * live * y, self.unit * live
        return self.unit * xp.exp(live * y), self.unit * live * xp.exp(y)


def not_zero(values: Array) -> Int[np.ndarray, " some"]:
    """Where `jit` hides the values, any may be."""
    host = on_host(values)
    return np.arange(len(values)) if host is None else np.flatnonzero(host)


def spring_block(
    name: str, graph: Graph, std: Array, among: Int[np.ndarray, " some"]
) -> NamedBlock:
    """Relative errors of some springs, which are numbered as in `Wiring`."""
    springs = springs_in(graph)
    among = among[not_zero(springs[among] * std[among])]
    labels = graph.edges + list(graph._topology.interior) if len(among) else []
    columns: Any = np.arange(len(among))
    block = NuisanceBlock(
        name, "springs", True, xp.asarray(among), columns, springs[among], std[among]
    )
    return NamedBlock(
        block,
        tuple(labels[k] for k in among.tolist()),
        springs[among],
        edges=int((among < len(graph.weights)).sum()),
    )


def gain_block(field: str, labels: tuple[Any, ...], std: Float[Array, " b"]) -> NamedBlock:
    index, ones = xp.arange(len(std)), xp.ones(len(std))
    return NamedBlock(NuisanceBlock(field, field, False, index, index, ones, std), labels, ones)


def near_pairs(topology: Topology) -> Ends:
    """The pairs of interior vertices between which a spring may be missing."""
    n = topology.n
    step = sp.csr_array(topology.adjacency[:n, :n] + sp.eye_array(n))
    reach, hops = step, 1
    while True:
        further = sp.csr_array((reach @ step) > 0).astype(float)
        most = max(MANY_PAIRS, MOST_PAIRS_PER_VERTEX * n if hops == 1 else 0)
        if further.nnz == reach.nnz or (further.nnz - n) // 2 > most:
            pairs = sp.coo_array(sp.triu(reach, k=1))
            return np.column_stack([pairs.row, pairs.col])
        reach, hops = further, hops + 1


def _edge_numbers(topology: Topology, pairs: Ends) -> Int[np.ndarray, " pairs"]:
    """The edge that joins each pair, or -1."""
    numbers = {(u, v): k for k, (u, v) in enumerate(np.sort(topology.user_ends, axis=1).tolist())}
    return np.array([numbers.get((u, v), -1) for u, v in pairs.tolist()], int)


def with_idle_edges(graph: Graph, pairs: Ends) -> Graph:
    """The graph with an edge of weight zero for each pair that has none."""
    return _with_zero_edges(graph, pairs[_edge_numbers(graph._topology, pairs) < 0])


def with_idle_loops(graph: Graph, edges: int) -> Graph:
    """The graph with loops of weight zero, up to so many edges in all."""
    return _with_zero_edges(graph, np.zeros((edges - len(graph.weights), 2), int))


def _with_zero_edges(graph: Graph, new: Ends) -> Graph:
    old = graph._topology
    ends = np.insert(old.ends, len(old.user_ends), new, axis=0)
    topology = Topology(old.interior, old.boundary, ends, old.has_sensors, None, old.massless)
    weights = xp.pad(springs_in(graph)[: len(graph.weights)], (0, len(new)))
    return Graph(weights, graph.boundary_mu, graph.ground, topology)


def vertex_totals(graph: Graph) -> Float[Array, " inside"]:
    """The sum of the springs at each interior or massless vertex."""
    wiring, springs = wiring_of(graph._topology), springs_in(graph)
    totals = add_at(np.zeros(wiring.size + 1), wiring.ends.ravel(), xp.tile(springs, 2))
    return totals[: graph._topology.n]


def missing_block(graph: Graph, pairs: Ends, std: Any) -> NamedBlock:
    """A symmetric dK, with dK[x, y] ~ N(0, std^2 K[x, x] K[y, y]) at these pairs, which must have
    edges, and on the diagonal. In a part with no grounding, the diagonal keeps row sums at zero."""
    topology, edges = graph._topology, len(graph.weights)
    _, part = csgraph.connected_components(topology.adjacency)
    part, ground = part[: topology.n], springs_in(graph)[edges:]
    grounded = xp.take(add_at(np.zeros(part.max() + 1), part, ground), part) > 0
    roots = xp.sqrt(vertex_totals(graph))
    first, second = pairs.T
    alone = not_zero(grounded)
    between, own = roots[first] * roots[second], (grounded * roots**2)[alone]

    # A spring of -dK[x, y] changes the diagonal too, and grounding at its ends takes that back.
    rows = [_edge_numbers(topology, pairs), edges + first, edges + second, edges + alone]
    columns = [*[np.arange(len(pairs))] * 3, len(pairs) + np.arange(len(alone))]
    coefficients = [-between, grounded[first] * between, grounded[second] * between, own]
    labels = [(topology.interior[x], topology.interior[y]) for x, y in pairs.tolist()]
    labels += [(topology.interior[x],) * 2 for x in alone.tolist()]
    block = NuisanceBlock(
        name="stiffness_errors",
        field="springs",
        logarithmic=False,
        rows=xp.concatenate(rows),
        columns=xp.concatenate(columns),
        coefficients=xp.concatenate(coefficients),
        std=std * np.ones(len(labels)),
    )
    return NamedBlock(block, tuple(labels), xp.concatenate([between, own]), is_factor=False)


def grounding_block(graph: Graph) -> NamedBlock:
    """A spring to the wall at every vertex, relative to the springs that it has."""
    totals, index = vertex_totals(graph), xp.arange(graph._topology.n)
    rows, ones = len(graph.weights) + index, xp.ones(len(index))
    block = NuisanceBlock("grounding", "springs", False, rows, index, totals, ones)
    return NamedBlock(block, graph._topology.interior, totals, is_factor=False)
