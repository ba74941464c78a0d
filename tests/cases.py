"""Small graphs for the tests. Few shapes are used, because each new one is compiled anew."""

import jax
import numpy as np
from problems import scipy_modes

import gelfand_jax as gj


def uniform():
    """Symmetric, so it has repeated eigenvalues."""
    return gj.lattices.rectangular(4, 4), np.ones(16)


def uneven(seed=0):
    """The same topology, with every weight random."""
    rng, graph = np.random.default_rng(seed), uniform()[0]
    graph = graph.replace(weights=rng.uniform(0.5, 1.5, 40), boundary_mu=rng.uniform(0.5, 2, 16))
    return graph, rng.uniform(0.5, 1.5, 16)


def tangled(seed):
    """Random edges, a hub, grounding, shared boundary vertices and an edge between two of them."""
    rng = np.random.default_rng(seed)
    pairs = {(int(rng.integers(x)), x) for x in range(1, 26)} | {(0, x) for x in range(1, 20)}
    pairs |= {(int(x), 26 + k % 4) for k, x in enumerate(rng.permutation(26)[:7])} | {(26, 27)}
    graph = gj.Graph.from_edges(
        sorted(pairs),
        rng.uniform(0.5, 1.5, len(pairs)),
        boundary=[28, 26, 29, 27],
        boundary_mu=rng.uniform(0.5, 2, 4),
        ground={3: 0.4, 11: 0.1},
    )
    return graph, rng.uniform(0.5, 1.5, 26)


def counterexample():
    edges = [("x1", "z1"), ("x1", "z2"), ("x1", "x2")]
    graph = gj.Graph.from_edges(edges, [1.0, 2.0, 0.7], boundary=["z1", "z2"], boundary_mu=[1, 3])
    return graph, np.array([0.8, 1.7])


def tower():
    """Six storeys on the ground, all watched."""
    edges, weights = [(x, x + 1) for x in range(5)], [1.2, 0.9, 1.1, 0.7, 0.8]
    graph = gj.Graph.from_edges(edges, weights, sensors=range(6), ground={0: 1.4})
    return graph, np.array([1.4, 1.0, 1.2, 0.8, 1.1, 0.6])


def tower_modes(graph, rng, noise=0.003, mu=None):
    exact = scipy_modes(graph, tower()[1] if mu is None else mu)
    return tuple(x * rng.normal(1, noise, x.shape) for x in exact)


HARD_MU = np.array([2.2, 1.6, 1.1, 1.4, 0.9, 0.7, 1.8, 2, 1.2, 0.8])


def hard_to_find(signs=1):
    """The first few restarts all end in a wrong minimum."""
    ends = [(0, 1), (0, 2), (1, 3), (1, 2), (3, 4), (4, 2), (4, 5), (2, 6), (5, 7), (5, 8), (8, 9)]
    weights = [16, 5, 6, 7, 9, 12, 5, 4, 8, 10, 12, 5]
    graph = gj.Graph.from_edges([*ends, (6, 9)], weights, sensors=[0, 3, 6, 7])
    values, shapes = scipy_modes(graph, HARD_MU)
    return graph, noisy(gj.Spectrum(values[:7], shapes[:7] * signs))


def noisy(data, level=1e-3, seed=0, kind="relative"):
    return gj.add_noise(data, level, jax.random.key(seed), kind)


def assert_derivatives(function, x, step=1e-6, tolerance=1e-5):
    """`jvp` and `vjp` against central differences, in one random direction."""
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda a: np.asarray(a) * rng.normal(size=np.shape(a)), x)

    def moved(h):
        return np.asarray(function(jax.tree.map(lambda a, d: a + h * d, x, direction)))

    expected = (moved(step) - moved(-step)) / (2 * step)
    size = np.linalg.norm(expected)
    assert size > 0
    _, linear = jax.linearize(function, x)
    assert np.linalg.norm(linear(direction) - expected) < tolerance * size
    weights = rng.normal(size=expected.shape)
    (gradient,) = jax.linear_transpose(linear, x)(weights)
    slope = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    assert abs(slope - np.vdot(weights, expected)) < 3 * tolerance * size
