"""Assumption 1 of arXiv:2407.17222, and the two-points condition."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csgraph

from .edges import Label
from .graph import Graph
from .topology import Topology

# The two-points condition is decided from a table of distances, if that has no more entries.
MOST_DISTANCES = 1_000_000


@dataclass(frozen=True)
class Foliation:
    """The order in which the levels of a graph can be peeled, as `foliation` finds it.

    Attributes:
        layers: For each level, its groups of labels in the order of peeling. `layers[l - 1][r - 1]`
            is the set `N_l^r` of arXiv:2407.17222.
        violations: The boundary vertices with several interior neighbours, and then the vertices
            that could not be peeled.

    Examples:
        Vertex 1 has two neighbours on the next level, and nothing else reaches either:

        >>> fork = gj.Graph.from_edges([(0, 1), (1, 2), (1, 3)], boundary=[0])
        >>> found = gj.operators.foliation(fork)
        >>> found.holds, found.violations
        (False, (1,))
    """

    layers: tuple[tuple[tuple[Label, ...], ...], ...]
    violations: tuple[Label, ...]

    @property
    def holds(self) -> bool:
        """Whether the graph meets Assumption 1.

        Returns:
            True if there are no `violations`.
        """
        return not self.violations


def foliation(graph: Graph) -> Foliation:
    """Decide Assumption 1 of arXiv:2407.17222, under which boundary waves control the interior.

    It has two parts. No boundary vertex may have more than one interior neighbour. And each level
    (the vertices at one distance from the boundary) must peel off in groups, where a vertex can be
    peeled once at most one of its neighbours on the next level is out of reach of the earlier
    groups.

    Args:
        graph: The network, with its sensors or its boundary.

    Returns:
        A `Foliation`, whose `holds` is the answer.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> found = gj.operators.foliation(graph)
        >>> found.holds, found.layers
        (True, (((1, 3),), ((2,),)))
    """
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
    """Decide whether each set of two or more interior vertices has two extreme vertices.

    A vertex is extreme in a set if some boundary vertex is nearer to it than to all the rest of the
    set. The answer is exact up to a million pairs of an interior and a boundary vertex. Beyond
    that, only a coordinate that is a height function, as in Appendix A of arXiv:2407.17222, can
    prove it.

    Args:
        graph: The network, with its sensors or its boundary.

    Returns:
        "holds" or "fails"; or "unknown" for a large graph with neither a proof nor a refutation.

    Examples:
        A path must be seen from both ends:

        >>> edges = [(0, 1), (1, 2), (2, 3), (3, 4)]
        >>> gj.operators.two_points_condition(gj.Graph.from_edges(edges, boundary=[0, 4]))
        'holds'
        >>> gj.operators.two_points_condition(gj.Graph.from_edges(edges, boundary=[0]))
        'fails'
    """
    topology = graph._topology
    if any(_is_height(topology, g) for g in _linear_heights(topology)):
        return "holds"
    if topology.n * topology.b > MOST_DISTANCES:
        return "unknown"
    sources = topology.n + np.arange(topology.b)
    hops = csgraph.shortest_path(topology.adjacency, unweighted=True, indices=sources)
    return "fails" if _has_bad_set(hops[:, : topology.n], np.ones(topology.n, bool)) else "holds"


def _has_bad_set(hops: Float[np.ndarray, "b n"], spared: Bool[np.ndarray, " n"]) -> bool:
    """Whether some set of two or more has no extreme vertex, or only one, which is `spared`.

    A vertex that is extreme in a set is so in each of its subsets. So we can take extreme vertices
    away, but for the spared ones, and never touch such a set. With one vertex spared, what is left
    is itself such a set. With more, each half is tried in turn on what is left.
    """
    while hops.shape[1] > 1:
        nearest = hops == hops.min(axis=1, keepdims=True)
        stays = spared | ~nearest[nearest.sum(axis=1) == 1].any(axis=0)
        if stays.all():
            break
        hops, spared = hops[:, stays], spared[stays]
    if hops.shape[1] < 2 or spared.sum() < 2:
        return hops.shape[1] >= 2
    # Halves that are compact shield few other vertices.
    places = np.flatnonzero(spared)
    distances = np.minimum(hops[:, places], len(spared))
    halves = np.array_split(places[np.argsort(distances[distances.var(axis=1).argmax()])], 2)
    return any(_has_bad_set(hops, np.isin(np.arange(len(spared)), half)) for half in halves)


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
