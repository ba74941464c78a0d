"""Families of networks to be found from their spectra, and the comparison with what was found.

Each family is a function of a NumPy generator. By default it draws 30 to 60 vertices, with edge
weights and vertex weights from [0.5, 1.5].
"""

from typing import NamedTuple

import networkx as nx
import numpy as np
import problems
import scipy.linalg

import gelfand_jax as gj


class Network(NamedTuple):
    """K, the diagonal of M, and the vertex that each sensor watches, which may repeat."""

    stiffness: np.ndarray
    mu: np.ndarray
    sensors: np.ndarray

    @property
    def edges(self):
        return np.argwhere(np.triu(self.stiffness, 1) != 0)


def from_edges(edges, weights, mu, sensors):
    stiffness = np.zeros((len(mu), len(mu)))
    stiffness[tuple(np.transpose(edges))] = -np.asarray(weights)
    stiffness += stiffness.T
    return Network(stiffness - np.diag(stiffness.sum(axis=1)), np.asarray(mu), np.asarray(sensors))


def from_graph(graph, mu):
    """A pendant boundary vertex moves with the vertex that it hangs on, so it is a sensor there."""
    index = {label: k for k, label in enumerate(graph.interior)}
    inner = [u in index and v in index for u, v in graph.edges]
    edges = [(index[u], index[v]) for u, v in graph.edges if u in index and v in index]
    anchors = {b: a for u, v in graph.edges for a, b in ((u, v), (v, u)) if b not in index}
    sensors = [index[anchors.get(label, label)] for label in graph.boundary]
    return from_edges(edges, np.asarray(graph.weights)[inner], mu, sensors)


def roughened(graph, rng):
    """The graph with random weights, and one sensor at each watched vertex."""
    network = from_graph(graph, problems.rough(graph, rng))
    weights = rng.uniform(0.5, 1.5, len(network.edges))
    return from_edges(network.edges, weights, network.mu, np.unique(network.sensors))


def paper(number):
    return from_graph(*gj.lattices.paper_experiment(number))


def grid(rng, shape=None):
    return roughened(gj.lattices.rectangular(*(shape or _sides(rng))), rng)


def triangles(rng, shape=None):
    return roughened(gj.lattices.triangular(*(shape or _sides(rng))), rng)


def hexagons(rng, shape=None):
    shapes = [(3, 4), (3, 5), (5, 2), (5, 3), (5, 4), (7, 2), (7, 3)]
    return roughened(gj.lattices.hexagonal(*(shape or rng.choice(shapes))), rng)


def cut_grid(rng, shape=None, cuts=5):
    return cut(grid(rng, shape), rng, cuts)


def cut_triangles(rng, shape=None, cuts=5):
    return cut(triangles(rng, shape), rng, cuts)


def tree(rng, n=None):
    """Watched at its leaves."""
    return roughened(problems.tree(n or int(rng.integers(30, 61)), rng), rng)


def mesh(rng, n=None, jitter: float | None = 0.35):
    """A Delaunay mesh of points near a grid's, watched at its rim."""
    return roughened(problems.mesh(n or int(rng.integers(30, 61)), rng, jitter=jitter), rng)


def random_mesh(rng, n=None):
    """A Delaunay mesh of uniformly random points, which seldom meets the two-points condition."""
    return mesh(rng, n, jitter=None)


FAMILIES = {
    family.__name__: family
    for family in (grid, triangles, hexagons, cut_grid, cut_triangles, tree, mesh, random_mesh)
}


def _sides(rng):
    return rng.permutation(rng.choice([(5, 6), (6, 6), (5, 8), (6, 7), (7, 7), (7, 8), (6, 10)]))


def cut(network, rng, cuts):
    """The network less some random edges. It stays connected, but may lose the two-points
    condition."""
    graph = nx.Graph(network.edges.tolist())
    for _ in range(cuts):
        spare = list(nx.restricted_view(graph, [], list(nx.bridges(graph))).edges)
        graph.remove_edge(*spare[rng.integers(len(spare))])
    edges = np.array(graph.edges)
    return from_edges(edges, -network.stiffness[tuple(edges.T)], network.mu, network.sensors)


def grounded(network, ground):
    """The network with springs to the ground, from a mapping of vertices to their weights."""
    stiffness = network.stiffness.copy()
    stiffness[list(ground), list(ground)] += list(ground.values())
    return network._replace(stiffness=stiffness)


def spectrum(network, rng=None, noise=0.0):
    """The eigenvalues (n,) and the shapes (n, b) by SciPy, each value with relative noise."""
    eigenvalues, modes = scipy.linalg.eigh(network.stiffness, np.diag(network.mu))
    shapes = modes[network.sensors].T
    if rng is not None:
        eigenvalues, shapes = (x * rng.normal(1, noise, x.shape) for x in (eigenvalues, shapes))
    return eigenvalues, shapes


def match(network, edges, sensors):
    """The true vertex for each found one, or None if the graphs differ.

    `edges` are the found pairs, and `sensors` the found vertex of each of the network's sensors.
    Where a symmetry of the graph fixes all sensors, this is one of several matches.
    """
    found, true = (
        _coloured(len(network.mu), *graph)
        for graph in ((edges, sensors), (network.edges, network.sensors))
    )
    mapping = nx.vf2pp_isomorphism(found, true, node_label="hops")
    return None if mapping is None else np.array([mapping[x] for x in range(len(network.mu))])


def _coloured(n, edges, sensors):
    """Each vertex carries its distances to the sensors, which pins them and speeds the search."""
    graph = nx.empty_graph(n)
    graph.add_edges_from(np.asarray(edges).tolist())
    hops = [nx.single_source_shortest_path_length(graph, int(sensor)) for sensor in sensors]
    nx.set_node_attributes(graph, {x: tuple(h.get(x, -1) for h in hops) for x in graph}, "hops")
    return graph
