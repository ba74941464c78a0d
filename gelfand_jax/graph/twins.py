"""Vertices that no measurement at the boundary can tell apart."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.tracing import on_host
from .graph import Graph, host_weights
from .operators import host_matrices
from .topology import Topology

Colours = Int[np.ndarray, " vertices"]
# Each swap costs a search one descent, so no more than this many are offered.
MOST_SWAPS = 24
# Springs that differ by less than this share count as equal.
ROUNDING = 1e-9


class Marks(NamedTuple):
    """Interior vertices whose weights are `known`, and sensors that are `silent`."""

    known: tuple[int, ...] = ()
    silent: tuple[int, ...] = ()


UNMARKED = Marks()


def twin_groups(
    graph: Graph, marks: Marks = UNMARKED, owner: Int[np.ndarray, " n"] | None = None
) -> list[Int[np.ndarray, " group"]]:
    """Groups of interior vertices that look alike from the boundary and the known vertices.

    Every symmetry of the weighted graph that fixes those keeps within these groups. Where `jit`
    hides the edge weights, they are taken to be equal, which can only add groups. Vertices with
    one `owner` share a weight, and can only be swapped all together.
    """
    topology = graph._topology.condensed
    colours = _shape_colours(topology, marks)
    if _groups(colours[: topology.n]) and (springs := _condensed_springs(graph)) is not None:
        weights, ground = springs
        colours = colours * len(colours) + _rounded_ranks(np.pad(ground, (0, topology.b)))
        colours = _refine(topology, marks, colours, _rounded_ranks(weights))
    colours = colours[: topology.n]
    if owner is None or len(np.unique(owner)) == len(owner):
        return _groups(colours)
    owner = np.unique(owner, return_inverse=True)[1]
    signatures = np.zeros(owner.max() + 1, np.uint64)
    np.add.at(signatures, owner, _mix(colours.astype(np.uint64)))
    alike = _groups(np.unique(signatures, return_inverse=True)[1])
    return [np.flatnonzero(np.isin(owner, owners)) for owners in alike]


def _condensed_springs(graph: Graph) -> tuple[Float[np.ndarray, " edges"], np.ndarray] | None:
    topology = graph._topology
    weights = host_weights(graph)
    ground = on_host(graph.ground)
    if weights is None:
        return None
    ground = np.zeros(topology.n) if ground is None else ground
    if not topology.massless:
        return _unsigned(topology, weights, ground)
    stiffness, trace = (matrix.toarray() for matrix in host_matrices(topology, weights, ground))
    first, second = topology.condensed.ends.T
    sums = stiffness.sum(axis=1)
    is_grounded = sums > ROUNDING * stiffness.diagonal()
    return _unsigned(topology, np.vstack([-stiffness, trace])[second, first], sums * is_grounded)


def _unsigned(
    topology: Topology, weights: Float[np.ndarray, " edges"], ground: np.ndarray
) -> tuple[Float[np.ndarray, " edges"], np.ndarray]:
    """A mirror turns the rotations of a beam round, which changes the signs of its couplings and
    with them its row sums. Leaving those out can only add groups."""
    return (np.abs(weights), 0 * ground) if topology.is_assembled else (weights, ground)


@lru_cache(maxsize=16)
def swaps(topology: Topology, marks: Marks = UNMARKED) -> Int[np.ndarray, "swaps n"]:
    """Permutations that exchange look-alike parts, edge weights aside: a fit's likely traps."""
    n, colours, found = topology.weighted, _shape_colours(topology, marks), {}
    groups = _groups(colours[:n])
    pairs = [(x, y) for group in groups for x in group[:6] for y in group[:6] if x < y]
    for x, y in pairs[: 8 * MOST_SWAPS]:
        first, second = colours.copy(), colours.copy()
        first[x] = second[y] = colours.max() + 1
        first[y] = second[x] = colours.max() + 2
        first, second = (_refine(topology, marks, c, None)[:n] for c in (first, second))
        mapping = np.empty(n, int)
        mapping[np.argsort(first, kind="stable")] = np.argsort(second, kind="stable")
        found[mapping.tobytes()] = mapping
    return np.array(list(found.values())[:MOST_SWAPS], int).reshape(-1, n)


@lru_cache(maxsize=16)
def _shape_colours(topology: Topology, marks: Marks) -> Colours:
    # Levels only speed the refinement up, and silent sensors must not show in them.
    colours = np.pad(2 * topology.levels * (not marks.silent), (0, topology.b))
    colours[topology.weighted : topology.n] += 1
    marked = np.concatenate([np.array(marks.known, int), topology.n + np.arange(topology.b)])
    colours[marked] = colours.max() + 1 + np.arange(len(marked))
    return _refine(topology, marks, colours, None)


def _rounded_ranks(values: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    ranks = np.empty(len(values), int)
    ranks[order] = np.cumsum(np.diff(values[order], prepend=0) > ROUNDING * np.abs(values[order]))
    return ranks


def _refine(
    topology: Topology, marks: Marks, colours: Colours, edge_colours: np.ndarray | None
) -> Colours:
    """Colour refinement: split classes by their neighbours until nothing changes."""
    heard = ~np.isin(topology.link_boundary, marks.silent)
    edges = np.concatenate([topology.inner, topology.links[heard]])
    first, second = topology.ends[edges].T
    tail, head = np.concatenate([first, second]), np.concatenate([second, first])
    kinds = np.zeros(len(topology.ends), int) if edge_colours is None else edge_colours
    salt = _mix(np.tile(kinds[edges], 2).astype(np.uint64) + np.uint64(1))
    hashes = _mix(colours.astype(np.uint64))
    alike, classes = np.arange(len(colours)), 0
    while True:
        _, inverse, counts = np.unique(hashes[alike], return_inverse=True, return_counts=True)
        if len(counts) == classes:
            return np.unique(hashes, return_inverse=True)[1]
        # A vertex that is alone in its class is settled, and leaves the work.
        alike, classes = alike[counts[inverse] > 1], int((counts > 1).sum())
        open_arcs = np.isin(tail, alike, kind="table")
        tail, head, salt = tail[open_arcs], head[open_arcs], salt[open_arcs]
        np.add.at(hashes, tail, _mix(hashes[head] + salt))
        hashes[alike] = _mix(hashes[alike])


def _mix(x: np.ndarray) -> np.ndarray:
    for _ in range(3):
        x = (x ^ (x >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return x


def _groups(colours: Colours) -> list[Int[np.ndarray, " group"]]:
    shared = np.flatnonzero(np.bincount(colours)[colours] > 1)
    shared = shared[np.argsort(colours[shared], kind="stable")]
    groups = np.split(shared, np.flatnonzero(np.diff(colours[shared])) + 1)
    return sorted((group for group in groups if len(group)), key=lambda group: group[0])
