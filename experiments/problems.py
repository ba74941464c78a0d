"""Graphs, weights and helpers that the experiments and the tests share."""

import csv
from pathlib import Path

import networkx as nx
import numpy as np
from scipy.spatial import ConvexHull, Delaunay

import gelfand_jax as gj


def error(mu, truth):
    """The relative L2 error, in percent."""
    return float(100 * np.linalg.norm(np.asarray(mu) - truth) / np.linalg.norm(truth))


def rough(graph, rng, low=0.5, high=1.5):
    return rng.uniform(low, high, len(graph.interior))


def mesh(n, rng, sensors=None):
    """A Delaunay mesh of random points. Sensors are the `sensors` outermost, or 3 sqrt(n)."""
    points = rng.random((n, 2))
    corners = Delaunay(points).simplices
    sides = np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])
    edges = np.unique(np.sort(sides, axis=1), axis=0)
    margin = np.minimum(points, 1 - points).min(axis=1)
    margin[ConvexHull(points).vertices] = 0
    outer = np.argsort(margin)[: sensors or int(3 * n**0.5)]
    weights = rng.uniform(0.5, 1.5, len(edges))
    return gj.Graph.from_edges(edges, weights, sensors=outer, positions=points)


def tree(n, rng):
    """A random tree, watched at its leaves."""
    shape = nx.random_labeled_tree(n, seed=int(rng.integers(2**31)))
    leaves = [x for x, degree in shape.degree if degree == 1]
    return gj.Graph.from_edges(list(shape.edges), rng.uniform(0.5, 1.5, n - 1), sensors=leaves)


def path(n, sensors=(0,)):
    return gj.Graph.from_edges([(x, x + 1) for x in range(n - 1)], sensors=sensors)


def power_grid(folder, name):
    """NAME_edges.csv (u,v,w), with sensors at the generators of NAME_buses.csv."""
    with Path(folder, f"{name}_edges.csv").open() as file:
        rows = list(csv.DictReader(file))
    with Path(folder, f"{name}_buses.csv").open() as file:
        sensors = [int(bus["id"]) for bus in csv.DictReader(file) if bus["has_generator"] == "1"]
    edges = [(int(row["u"]), int(row["v"])) for row in rows]
    return gj.Graph.from_edges(edges, [float(row["w"]) for row in rows], sensors=sensors)
