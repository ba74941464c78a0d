"""Vertices that no measurement at the boundary can tell apart."""

from functools import lru_cache

import numpy as np
from jaxtyping import Int

from ..core.tracing import on_host
from .graph import Graph, host_weights
from .topology import Topology

Colours = Int[np.ndarray, " vertices"]
MOST_SWAPS = 24


def twin_groups(graph: Graph, known: tuple[int, ...] = ()) -> list[Int[np.ndarray, " group"]]:
    """Groups of interior vertices that look alike from the boundary and the `known` vertices.

    Every symmetry of the weighted graph that fixes those keeps within these groups. Where `jit`
    hides the edge weights, they are taken to be equal, which can only add groups.
    """
    topology = graph._topology
    colours = _shape_colours(topology, known)
    if _groups(colours) and (weights := host_weights(graph)) is not None:
        ground = on_host(graph.ground)
        if ground is not None:
            colours = colours * len(colours) + _rounded_ranks(np.pad(ground, (0, topology.b)))
        colours = _refine(topology, colours, _rounded_ranks(weights))
    return _groups(colours)


@lru_cache(maxsize=16)
def swaps(topology: Topology, known: tuple[int, ...] = ()) -> Int[np.ndarray, "swaps n"]:
    """Permutations that exchange look-alike parts, edge weights aside: a fit's likely traps."""
    colours, found = _shape_colours(topology, known), {}
    pairs = [(x, y) for group in _groups(colours) for x in group[:6] for y in group[:6] if x < y]
    for x, y in pairs[: 8 * MOST_SWAPS]:
        first, second = colours.copy(), colours.copy()
        first[x] = second[y] = colours.max() + 1
        first[y] = second[x] = colours.max() + 2
        first, second = (_refine(topology, c, None) for c in (first, second))
        mapping = np.empty(len(colours), int)
        mapping[np.argsort(first, kind="stable")] = np.argsort(second, kind="stable")
        found[mapping.tobytes()] = np.minimum(mapping[: topology.n], topology.n - 1)
    return np.array(list(found.values())[:MOST_SWAPS], int).reshape(-1, topology.n)


@lru_cache(maxsize=16)
def _shape_colours(topology: Topology, known: tuple[int, ...]) -> Colours:
    colours = np.pad(topology.levels, (0, topology.b))
    marked = np.concatenate([np.array(known, int), topology.n + np.arange(topology.b)])
    colours[marked] = colours.max() + 1 + np.arange(len(marked))
    return _refine(topology, colours, None)


def _rounded_ranks(values: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    ranks = np.empty(len(values), int)
    ranks[order] = np.cumsum(np.diff(values[order], prepend=0) > 1e-9 * values[order])
    return ranks


def _refine(topology: Topology, colours: Colours, edge_colours: np.ndarray | None) -> Colours:
    """Colour refinement: split classes by their neighbours until nothing changes."""
    first, second = topology.ends[topology.active].T
    tail, head = np.concatenate([first, second]), np.concatenate([second, first])
    kinds = np.zeros(len(topology.ends), int) if edge_colours is None else edge_colours
    salt = _mix(np.tile(kinds[topology.active], 2).astype(np.uint64) + np.uint64(1))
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
