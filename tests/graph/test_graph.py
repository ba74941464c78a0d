import itertools
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from cases import counterexample, tangled, uneven
from numpy.testing import assert_allclose
from problems import path
from reference import Dense

import gelfand_jax as gj

ops, build = gj.operators, gj.Graph.from_edges
CHAIN = [("a", "b"), ("b", "c")]


@pytest.mark.parametrize(
    ("graph", "n", "b"),
    [
        (gj.lattices.rectangular(10, 9), 90, 38),
        (gj.lattices.triangular(10, 9), 90, 38),
        (gj.lattices.hexagonal(9, 4), 90, 28),
        (gj.lattices.hexagonal(1, 1), 6, 6),
    ],
)
def test_lattices_are_the_papers(graph, n, b):
    assert (len(graph.interior), len(graph.boundary)) == (n, b)
    assert_allclose(
        np.linalg.norm(np.diff(graph.positions[np.array(graph.edges)], axis=1), axis=2), 1
    )
    peeling = ops.foliation(graph)
    assert peeling.holds
    assert sorted(x for level in peeling.layers for part in level for x in part) == list(range(n))
    assert ops.two_points_condition(graph) == "holds"


def test_labels_keep_their_order():
    graph = build([*CHAIN, ("c", 7)], [1, 2, 3], boundary=[7, "a"], boundary_mu={"a": 2, 7: 5})
    assert (graph.interior, graph.boundary) == (("b", "c"), (7, "a"))
    assert graph.boundary_mu.tolist() == [5, 2]
    watched = build(np.array([[5, 2], [2, 9]]), 1.0, sensors=[9, 2])
    assert (watched.interior, watched.boundary, watched.levels.tolist()) == (
        (2, 5, 9),
        (9, 2),
        [1, 2, 1],
    )


@pytest.mark.parametrize("seed", range(2))
def test_operators_and_greens_formula(seed, rng):
    graph, mu = tangled(seed)
    dense, (u, v) = Dense(graph), rng.normal(size=(2, 30))
    assert_allclose(ops.laplacian(graph, mu, u), dense.flow[:26] @ u / mu)
    assert_allclose(ops.neumann_trace(graph, u), dense.flow[26:] @ u / dense.mu_b)
    assert_allclose(ops.harmonic_basis(graph).T, dense.harmonics(), atol=1e-13)

    def half(u, v):
        inside = ops.interior_product(mu, u[:26], ops.laplacian(graph, mu, v))
        return inside + ops.boundary_product(graph, u[26:], ops.neumann_trace(graph, v))

    assert_allclose(half(u, v), half(v, u))


def test_rank_of_harmonic_products():
    assert ops.harmonic_rank(counterexample()[0]) == 1
    assert ops.harmonic_rank(uneven()[0]) == 16


def test_neither_condition_implies_the_other():
    graph = counterexample()[0]
    assert ops.foliation(graph).holds and ops.two_points_condition(graph) == "fails"
    # Two rails with crossed rungs of half a step: level 1 cannot be peeled.
    rails = [((r, k), (r, k + 1)) for r in (0, 1) for k in range(5)]
    rungs = [((0, k), (1, k)) for k in range(1, 5)] + [((0, k + 1), (1, k)) for k in range(1, 4)]
    graph = build(rails + rungs, boundary=[(0, 0), (1, 0), (0, 5), (1, 5)])
    assert ops.two_points_condition(graph) == "holds"
    fork = build([(0, 1), (0, 2)], sensors=[0])
    assert ops.foliation(fork).violations == (0,)
    assert set(ops.foliation(tangled(0)[0]).violations) >= {26, 27, 28}


@pytest.mark.parametrize("seed", range(12))
def test_two_points_condition_against_its_definition(seed):
    shape = nx.connected_watts_strogatz_graph(7, 2 + 2 * (seed % 2), 0.4, seed=seed)
    sensors = list(range(2 + seed % 5))
    hops = dict(nx.shortest_path_length(shape))

    def extremes(group):
        return {
            x
            for x in group
            for z in sensors
            if all(hops[z][x] < hops[z][y] for y in group if y != x)
        }

    groups = (group for k in range(2, 8) for group in itertools.combinations(shape, k))
    expected = "holds" if all(len(extremes(group)) >= 2 for group in groups) else "fails"
    assert ops.two_points_condition(build(list(shape.edges), sensors=sensors)) == expected


def test_two_points_condition_on_larger_graphs():
    assert ops.two_points_condition(path(30, [0, 29])) == "holds"
    assert ops.two_points_condition(path(30)) == "fails"
    grid = nx.grid_2d_graph(9, 9)
    rim = [x for x, degree in grid.degree if degree < 4]
    assert ops.two_points_condition(build(list(grid.edges), sensors=rim)) == "holds"
    # No sensor is nearer to a leaf deep inside than to the vertex that it hangs on.
    assert ops.two_points_condition(build([*grid.edges, ((4, 4), "x")], sensors=rim)) == "fails"
    assert ops.two_points_condition(path(1001, range(1001))) == "unknown"


def test_repeated_edges():
    assert build([*CHAIN, ("b", "a")], [2, 3, 2], sensors=["a"]).weights.tolist() == [2, 3]
    with pytest.warns(gj.Notice, match="summed: a-b"):
        assert build([*CHAIN, ("a", "b")], [2, 3, 4], sensors=["a"]).weights.tolist() == [6, 3]
    with pytest.warns(gj.Notice, match="Loops"):
        assert build([("a", "a"), *CHAIN], sensors=["a"]).edges == CHAIN


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.coo_matrix])
def test_matrices(form):
    stiffness = np.array([[2.5, -2, 0], [-2, 5, -3], [0, -3, 3]])
    graph = gj.Graph.from_network(
        gj.Network.from_matrix(form(stiffness), labels=[*"abc"]), sensors=["c"]
    )
    assert graph.ground.tolist() == [0.5, 0, 0]
    assert_allclose(ops.stiffness_matrix(graph), stiffness)
    assert gj.Network.from_matrix(form(np.maximum(-stiffness, 0))).weights.tolist() == [2, 3]


def test_networkx_and_components():
    shape = nx.DiGraph(
        [
            ("a", "b", {"weight": 2}),
            ("b", "a", {"weight": 2}),
            ("c", "d", {"weight": 5}),
            ("d", "e", {"weight": 1}),
        ]
    )
    large, small = gj.Network.from_networkx(shape).components()
    assert (large.vertices, large.weights.tolist(), small.weights.tolist()) == (
        ("c", "d", "e"),
        [5, 1],
        [2],
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(CHAIN, [1, -1], sensors=["a"]), "edge b-c is -1.*positive"),
        (lambda: build(CHAIN, [np.nan, 1], sensors=["a"]), "edge a-b is nan"),
        (lambda: build(CHAIN, [1, 2, 3], sensors=["a"]), "shape"),
        (lambda: build(CHAIN, sensors=["q"]), "Unknown label.*'q'"),
        (lambda: build(np.array([[0, 1]]), sensors=[2]), "out of range"),
        (lambda: build(np.array([[0, -1]]), sensors=[0]), "out of range"),
        (lambda: build([*CHAIN, ("d", "e")], sensors=["a"]), "no boundary.*d, e"),
        (lambda: build(CHAIN), "exactly one"),
        (lambda: build(CHAIN, sensors=["a", "a"]), "twice"),
        (lambda: build(CHAIN, boundary=["a", "b"]), "No interior neighbour.* a"),
        (lambda: build(CHAIN, boundary=["a"], boundary_mu=0), "boundary_mu at vertex a"),
        (lambda: build(CHAIN, sensors=["a"], ground={"b": -1}), "ground at vertex b"),
        (lambda: build([*CHAIN, ("b", "a")], [1, 1, 2], sensors=["a"]), "both directions"),
        (lambda: gj.Network.from_matrix([[0, 1], [2, 0]]), "asymmetric"),
        (lambda: gj.Network.from_matrix([[1, -2], [-2, 3]]), "negative row sum"),
        (lambda: gj.lattices.hexagonal(2, 2), "odd"),
    ],
)
def test_bad_graphs(make, message):
    with pytest.raises(gj.InputError, match=message):
        make()


def test_import_has_no_side_effects():
    script = """
import sys, jax, gelfand_jax as gj
graph = gj.lattices.rectangular(2, 2)
spectrum, reconstruct = gj.boundary_spectrum(graph, [1, 2, 3, 4]), gj.reconstruct
assert not jax.config.jax_enable_x64
assert not {"matplotlib", "networkx", "h5py", "typer", "scipy.io"} & set(sys.modules)
assert gj.boundary_response(graph, [4] * 4, [[[1] * 8] * 3]).dtype == "float32"
assert gj.Network.from_edges([(1, 2), (2, 3), (1, 3)], [1, 1, -0.2]).weights.min() < 0
assert reconstruct(graph, spectrum).status.ok and not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-c", script], check=True)
