"""Labels in the types that array code gives, and the order of the vertices."""

from collections import namedtuple

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelfand_jax as gj

build = gj.Graph.from_edges
PAIRS = [(7, 2), (2, 5), (5, 3)]
SCALARS = pytest.mark.parametrize("scalar", [jnp.asarray, np.asarray, np.int32])


def assert_labels(found, expected):
    # A NumPy scalar equals the plain number, but it prints and is stored differently.
    assert repr(found) == repr(expected)


@SCALARS
def test_scalars_are_labels(scalar):
    edges = [(scalar(u), scalar(v)) for u, v in PAIRS]
    graph = build(edges, [1, 2, 3], sensors=[scalar(7), scalar(2)], massless=[scalar(5)])
    assert_labels((graph.interior, graph.boundary, graph.massless), ((2, 3, 7), (7, 2), (5,)))
    assert_labels(graph.edges, PAIRS)
    assert graph.weights.tolist() == [1, 2, 3]
    graph = build(PAIRS, boundary=[scalar(3)], vertices=map(scalar, [5, 3, 7, 2]))
    assert_labels((graph.interior, graph.boundary), ((5, 7, 2), (3,)))


@SCALARS
def test_scalars_label_rows_drives_and_sensors_to_keep(scalar):
    stiffness = [[3.0, -2.0], [-2.0, 2.0]]
    network = gj.Network.from_matrix(stiffness, labels=[scalar(9), scalar(4)])
    assert_labels(network.vertices, (9, 4))
    assert_labels(gj.place_sensors(network, sensors=[scalar(4)]), [4])
    graph = gj.Graph.from_network(network, sensors=[9], massless=[scalar(4)])
    assert_labels(graph.massless, (4,))
    response = gj.FrequencyResponse([1.0], np.ones((1, 1, 1)), [scalar(4)])
    assert_labels(response.drives, (4,))


@pytest.mark.parametrize("xp", [jnp, np])
def test_senders_and_receivers(xp):
    senders, receivers = xp.array([2, 1, 1, 0, 2, 3]), xp.array([1, 2, 0, 1, 3, 2])
    for edges in zip(senders, receivers, strict=True), list(xp.stack([senders, receivers], 1)):
        network = gj.Network.from_edges(edges, [1, 1, 2, 2, 3, 3])
        assert_labels(network.vertices, (0, 1, 2, 3))
        assert network.ends.tolist() == [[2, 1], [1, 0], [2, 3]]
        assert network.weights.tolist() == [1, 2, 3]


def test_mappings_with_numpy_keys_and_jax_values():
    # A JAX array has no hash, so it can be no key.
    two, three, five, seven = np.array([2, 3, 5, 7])
    graph = build(
        PAIRS,
        boundary=jnp.array([7, 3]),
        boundary_mu={three: jnp.asarray(4.0), seven: 6.0},
        ground={five: jnp.asarray(0.5)},
        positions={x: (x, 0) for x in (two, three, five, seven)},
    )
    assert (graph.boundary_mu.tolist(), graph.ground.tolist()) == ([6, 4], [0, 0.5])
    assert graph.positions[:, 0].tolist() == [2, 5, 7, 3]


def test_tuples_as_labels():
    zero, one = jnp.arange(2)
    graph = build([((zero, zero), (zero, one)), ((0, 1), ("roof", one))], sensors=[(zero, one)])
    assert_labels((graph.interior, graph.boundary), (((0, 0), (0, 1), ("roof", 1)), ((0, 1),)))
    named = namedtuple("Place", "row column")(0, 1)
    assert gj.Network.from_edges([(named, "wall")]).vertices[0] is named


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: build(PAIRS, sensors=x[0]), "sensors is 7. Give a list"),
        (lambda x: build(PAIRS, sensors=[x]), "sensors holds a list"),
        (lambda x: build(PAIRS, sensors=[(7, [2])]), "sensors holds a list"),
        (lambda x: build(PAIRS, sensors=[x[0], 7]), "Vertex 7 is listed twice"),
        (lambda x: build(list(x), sensors=[7]), "The edge 7 is not a pair"),
        (jax.jit(lambda x: build(x[None], sensors=[7])), "edges is traced"),
        (jax.jit(lambda x: build([x], sensors=[7])), "edges is traced"),
        (jax.jit(lambda x: build([(x[0], x[1])], sensors=[7])), "edges is traced"),
        (jax.jit(lambda x: build(PAIRS, sensors=x)), "sensors is traced"),
        (jax.vmap(lambda x: build(PAIRS, boundary=[x])), "boundary is traced"),
    ],
)
def test_arrays_that_are_no_labels(make, message):
    with pytest.raises(gj.InputError, match=message):
        make(jnp.array([7, 2]))


def test_constant_jax_labels_inside_jit():
    edges, sensors = jnp.array(PAIRS), [jnp.asarray(3)]
    graph = jax.jit(lambda weights: build(edges, weights, sensors=sensors))(jnp.ones(3))
    assert_labels((graph.edges, graph.boundary), (PAIRS, (3,)))


def test_the_order_of_the_vertices_on_each_route():
    edges, weights = [(0, 2), (0, 3), (1, 2)], [1.0, 2.0, 3.0]
    source = nx.Graph([(u, v, {"weight": w}) for (u, v), w in zip(edges, weights, strict=True)])
    rows = [3, 1, 0, 2]
    networks = {
        (0, 1, 2, 3): gj.Network.from_edges(edges, weights),
        (0, 2, 3, 1): gj.Network.from_networkx(source),
        (3, 1, 0, 2): gj.Network.from_matrix(nx.to_numpy_array(source, rows), labels=rows),
    }
    mu = np.array([1.0, 2.0, 3.0, 4.0])
    stiffness = np.array([[3, 0, -1, -2], [0, 3, -3, 0], [-1, -3, 4, 0], [-2, 0, 0, 2]])
    expected = np.linalg.eigvalsh(stiffness / np.sqrt(np.outer(mu, mu)))
    for order, network in networks.items():
        graph = gj.Graph.from_network(network, sensors=[1, 3])
        assert graph.interior == order
        for given in mu[list(order)], dict(enumerate(mu)):
            assert_allclose(gj.boundary_spectrum(graph, given).eigenvalues, expected, atol=1e-12)
