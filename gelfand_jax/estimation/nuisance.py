"""The blocks of nuisance parameters: errors in springs and gains, and springs that are missing."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csgraph

from ..core.arrays import add_at, pytree, static, xp
from ..core.tracing import on_host
from ..graph.condensation import springs_in, wiring_of
from ..graph.edges import Ends
from ..graph.graph import Graph
from ..graph.topology import Topology
from .blocks import Factors, Terms, Variable
from .budget import EDGES, GAINS, MODEL
from .result import Fitted, judged

# A spring may be missing between vertices two edges apart, and between more distant ones as long as
# that makes no more than this many pairs.
MANY_PAIRS = 300
# Hubs put very many vertices two edges apart, so beyond this many pairs for each vertex (and
# `MANY_PAIRS` in all) only neighbours are paired.
MOST_PAIRS_PER_VERTEX = 12


@pytree
class NamedBlock:
    """A block, with what is needed to report it to the user. Labels would make compiled code
    particular to one graph, so the block itself has none.

    Attributes:
        labels: The edge, vertex or pair of vertices that each unknown belongs to.
        unit, is_factor: An unknown y stands for `unit * exp(y)` if it is a factor, and otherwise
            for `unit * y`.
        edges: In a block of springs, how many are edges. They come first, and grounding follows.
        is_listed: Whether `Result.fitted` has it as it is.
    """

    block: Any
    labels: tuple[Any, ...] = static()
    unit: Float[Array, " size"]
    is_factor: bool = static(default=True)
    edges: int = static(default=0)
    is_listed: bool = static(default=True)

    def fitted(self, y: Array, std: Array, is_trusted: Bool[Array, " size"]) -> Fitted:
        """The physical values that y stands for, with their errors."""
        block, unit = self.block, self.unit
        is_live = block.std > 0
        if isinstance(block, Variable):
            value, slope, nominal = block.apply(y, {}), block.slopes(y), block.start
        elif self.is_factor:
            value, nominal = unit * xp.exp(is_live * y), unit
            slope = is_live * xp.abs(value)
        else:
            value, slope, nominal = unit * is_live * y, unit * is_live, 0 * unit
        # A value near zero is judged against the size that would matter.
        size = xp.maximum(xp.abs(value.ravel()), 0 if self.is_factor else unit)
        parts = (x.reshape(value.shape) for x in (slope * std, is_trusted | (slope == 0), size))
        return judged(self.labels, value, nominal, *parts, is_sought=block.is_sought)


def named_variable(block: Variable) -> NamedBlock:
    return NamedBlock(block, tuple(range(len(block.std))), block.unit, block.positive)


def not_zero(values: Array) -> Int[np.ndarray, " some"]:
    """The indices of the nonzero values; or all the indices, if `jit` or `vmap` hides them."""
    host = on_host(values)
    return np.arange(len(values)) if host is None else np.flatnonzero(host)


def spring_block(
    name: str, graph: Graph, std: Array, among: Int[np.ndarray, " some"]
) -> NamedBlock:
    """Factors on some springs, which are numbered as in `Wiring`."""
    springs = springs_in(graph)
    # Where `jit` hides one of the two, the other still rules some out.
    among = among[np.intersect1d(not_zero(springs[among]), not_zero(std[among]))]
    labels = graph.edges + list(graph._topology.interior) if len(among) else []
    columns: Any = np.arange(len(among))
    ones = xp.ones(len(among))
    block = Factors(name, "springs", std[among], xp.asarray(among), columns, ones, source=EDGES)
    return NamedBlock(
        block,
        tuple(labels[k] for k in among.tolist()),
        springs[among],
        edges=int((among < len(graph.weights)).sum()),
    )


def factor_block(graph: Graph, std: Any) -> NamedBlock:
    """The relative error of one factor on all of K, as an uncertain Young's modulus makes it."""
    rows, ones = xp.asarray(not_zero(springs_in(graph))), xp.ones(1)
    terms = rows, 0 * rows, xp.ones(len(rows))
    block = Factors("stiffness_factor", "springs", std * ones, *terms, source=EDGES)
    return NamedBlock(block, ("K",), ones)


def gain_block(
    field: str, labels: tuple[Any, ...], std: Float[Array, " b"], name: str | None = None
) -> NamedBlock:
    index, ones = xp.arange(len(std)), xp.ones(len(std))
    block = Terms(name or field, field, std, index, index, ones, source=MODEL if name else GAINS)
    return NamedBlock(block, labels, ones)


def near_pairs(topology: Topology, many: int = MANY_PAIRS) -> Ends:
    """The pairs of interior vertices between which a spring may be missing."""
    n = topology.n
    step = sp.csr_array(topology.adjacency[:n, :n] + sp.eye_array(n))
    reach, hops = step, 1
    while True:
        further = sp.csr_array((reach @ step) > 0).astype(float)
        most = max(many, MOST_PAIRS_PER_VERTEX * n if hops == 1 else 0)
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
    """The graph with loops of weight zero added, until it has this many `edges`."""
    return _with_zero_edges(graph, np.zeros((edges - len(graph.weights), 2), int))


def _with_zero_edges(graph: Graph, new: Ends) -> Graph:
    old = graph._topology
    ends = np.insert(old.ends, len(old.user_ends), new, axis=0)
    topology = Topology(
        old.interior, old.boundary, ends, old.has_sensors, None, old.massless, old.is_assembled
    )
    weights = xp.pad(springs_in(graph)[: len(graph.weights)], (0, len(new)))
    return Graph(weights, graph.boundary_mu, graph.ground, topology)


def vertex_totals(graph: Graph) -> Float[Array, " inside"]:
    """The sum of the springs at each interior or massless vertex."""
    wiring, springs = wiring_of(graph._topology), springs_in(graph)
    totals = add_at(np.zeros(wiring.size + 1), wiring.ends.ravel(), xp.tile(springs, 2))
    return totals[: graph._topology.n]


def missing_block(graph: Graph, pairs: Ends, std: Any) -> NamedBlock:
    """The nuisance parameters of `model_error`: a symmetric change dK of the stiffness matrix.

    At these pairs and on the diagonal, dK[x, y] ~ N(0, std^2 K[x, x] K[y, y]). Each pair must have
    an edge, if only one from `with_idle_edges`. In a connected component with no grounding, the
    diagonal is not free, but keeps the row sums at zero.
    """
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
    block = Terms(
        name="stiffness_errors",
        field="springs",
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
    block = Terms("grounding", "springs", ones, rows, index, totals)
    return NamedBlock(block, graph._topology.interior, totals, is_factor=False)
