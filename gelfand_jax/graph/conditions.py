"""Assumption 1 of arXiv:2407.17222, and the two-points condition."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csgraph

from .edges import Label
from .graph import Graph
from .topology import Topology

EXACT_LIMIT = 18
PAIR_LIMIT = 3000
SEARCH_LIMIT = 300


@dataclass(frozen=True)
class Foliation:
    """`layers[l - 1][r - 1]` is the paper's N_l^r; `violations` are the vertices left out."""

    layers: tuple[tuple[tuple[Label, ...], ...], ...]
    violations: tuple[Label, ...]

    @property
    def holds(self) -> bool:
        return not self.violations


def foliation(graph: Graph) -> Foliation:
    """Decide Assumption 1: pendant boundary vertices, and levels that peel one by one."""
    topology, levels = graph._topology, graph._topology.levels
    neighbours = topology.adjacency[: topology.n, : topology.n]
    violations = [graph.boundary[z] for z in np.flatnonzero(topology.link_counts > 1)]
    layers = []
    for level in range(1, levels.max() + 1):
        left = np.flatnonzero(levels == level)
        unreached = (levels == level + 1).astype(float)
        parts = []
        while (ready := neighbours[left] @ unreached <= 1).any():
            parts.append(tuple(topology.interior[x] for x in left[ready]))
            unreached[neighbours[left[ready]].indices] = 0
            left = left[~ready]
        layers.append(tuple(parts))
        violations += [topology.interior[x] for x in left]
    return Foliation(tuple(layers), tuple(violations))


def two_points_condition(graph: Graph) -> Literal["holds", "fails", "unknown"]:
    """Whether each set of two or more interior vertices has two extreme vertices.

    Exact up to 18 vertices. Above that, a pair that breaks the condition refutes it, and a
    height function as in the paper's Appendix A proves it.
    """
    topology = graph._topology
    n = topology.n
    if n <= PAIR_LIMIT:
        sources = n + np.arange(topology.b)
        hops = csgraph.shortest_path(topology.adjacency, unweighted=True, indices=sources)[:, :n]
        if n <= EXACT_LIMIT:
            return "holds" if _all_subsets_pass(hops) else "fails"
        # x is extreme in {x, y} only if some boundary vertex is nearer to x.
        if any((hops[:, [x]] >= hops).all(axis=0).sum() > 1 for x in range(n)):
            return "fails"
    found = any(_is_height(topology, g) for g in _linear_heights(topology))
    if not found and n <= SEARCH_LIMIT and (g := _search_height(topology)) is not None:
        found = _is_height(topology, g)
    return "holds" if found else "unknown"


def _all_subsets_pass(hops: Float[np.ndarray, "b n"]) -> bool:
    bits = 1 << np.arange(hops.shape[1])
    subsets = np.arange(2 * bits[-1])
    extremes = np.zeros(len(subsets), int)
    for x, bit in enumerate(bits):
        extreme = np.zeros(len(subsets), bool)
        for rivals in {bits[row <= row[x]].sum() for row in hops if np.isfinite(row[x])}:
            extreme |= subsets & rivals == bit
        extremes += extreme
    return bool((extremes >= 2)[np.bitwise_count(subsets) >= 2].all())


def _arcs(topology: Topology) -> tuple[Int[np.ndarray, " arcs"], Int[np.ndarray, " arcs"]]:
    first, second = topology.ends[topology.active].T
    return np.concatenate([first, second]), np.concatenate([second, first])


def _is_height(topology: Topology, g: Float[np.ndarray, " vertices"]) -> bool:
    """No edge rises by more than 1, and each interior vertex has one step up and one down."""
    tail, head = _arcs(topology)
    rise = g[head] - g[tail]
    steps = np.array([np.bincount(end[rise > 1 - 1e-5], minlength=len(g)) for end in (tail, head)])
    return bool(rise.max() < 1 + 1e-5 and (steps[:, : topology.n] == 1).all() and steps.max() <= 1)


def _linear_heights(topology: Topology) -> list[np.ndarray]:
    if topology.positions is None or topology.has_sensors:
        return []
    tail, head = _arcs(topology)
    rises = [(g, (g[head] - g[tail]).max()) for g in topology.positions.T]
    return [g / steepest for g, steepest in rises if steepest > 0]


def _search_height(topology: Topology) -> Float[np.ndarray, " vertices"] | None:
    """An integer program: a binary for each arc says that it is a full step up."""
    tail, head = _arcs(topology)
    size, arcs, gentle = topology.n + topology.b, len(tail), 0.75
    leaves, enters = (
        sp.csr_array((np.ones(arcs), (np.arange(arcs), end)), (arcs, size)) for end in (tail, head)
    )
    rise, step = enters - leaves, sp.eye_array(arcs)
    needed = np.tile(np.arange(size) < topology.n, 2)
    counts = sp.hstack([sp.csr_array((2 * size, size)), sp.vstack([leaves.T, enters.T])])
    solution = milp(
        np.zeros(size + arcs),
        constraints=[
            LinearConstraint(sp.hstack([rise, (gentle - 1) * step]), ub=gentle),
            LinearConstraint(sp.hstack([rise, -2 * step]), lb=-1),
            LinearConstraint(counts, lb=needed, ub=1),  # pyright: ignore[reportArgumentType]
        ],
        integrality=np.repeat([0, 1], [size, arcs]),
        bounds=Bounds(0, np.repeat([size, 1], [size, arcs])),  # pyright: ignore[reportArgumentType]
        options={"time_limit": 5},
    )
    return None if solution.x is None else solution.x[:size]
