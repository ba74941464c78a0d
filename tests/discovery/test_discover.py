"""Networks found from SciPy's modes, and matched with the truth as graphs."""

import pickle
import zlib

import jax
import networks
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax.discovery.discover import UNEXPLAINED
from gelfand_jax.discovery.sensors import MOST_MODES

STAR = networks.from_edges([(0, 3), (1, 3), (2, 3)], [1.0, 2.0, 3.0], [1, 1.5, 2, 2.5], [0, 1, 2])


def found_from(network, rng=None, level=0.0, **options):
    return gj.discover(gj.Spectrum(*networks.spectrum(network, rng, level)), **options)


def errors_of(network, graph, result):
    """Those of the weights and of the edges, as shares and in standard errors."""
    ends = np.array(graph.edges)
    sensors = np.unique(network.sensors, return_index=True)[1]
    network = network._replace(sensors=network.sensors[np.sort(sensors)])
    place = {label: k for k, label in enumerate(graph.interior)}
    ends, sensors = np.vectorize(place.get)(ends), [place[x] for x in graph.boundary]
    order = networks.match(network, ends, sensors)
    assert order is not None
    edges = result.fitted["edges"]
    assert_allclose(graph.weights, edges.value)
    truth = np.append(network.mu[order], -network.stiffness[tuple(order[ends].T)])
    errors = np.abs(np.append(result.mu, edges.value) - truth)
    return errors / truth, errors / np.append(result.std, edges.std)


def test_the_papers_hexagons_whose_corners_have_equal_columns():
    graph, result = found_from(network := networks.paper(3))
    assert result.status.ok and errors_of(network, graph, result)[0].max() < 1e-7
    assert len(graph.boundary) == len(set(network.sensors))


def test_equal_columns_under_noise_are_one_sensor(rng):
    network = networks.grid(rng, (3, 4))
    network = network._replace(sensors=np.append(network.sensors, network.sensors[0]))
    values, shapes = networks.spectrum(network, rng, 1e-3)
    errors = {"eigenvalue_std": 1e-3 * np.abs(values) + 1e-9, "boundary_std": 1e-3 * np.abs(shapes)}
    modes = gj.Spectrum(values, shapes, **errors)
    graph, result = gj.discover(modes)
    assert result.status.ok and errors_of(network, graph, result)[1].max() < 4.5
    assert any("one sensor, the first: 0 = 10" in line for line in result.log)


@pytest.mark.parametrize(
    "make",
    [
        lambda rng: networks.cut_grid(rng, (4, 5), 2),
        lambda rng: networks.triangles(rng, (4, 4)),
        lambda rng: networks.tree(rng, 16),
    ],
)
def test_noisy_modes_in_any_units_and_order(make, rng):
    network = make(rng)
    network = networks.Network(
        3e7 * network.stiffness, 2e-3 * network.mu, rng.permutation(network.sensors)
    )
    values, shapes = networks.spectrum(network, rng, 1e-3)
    graph, result = gj.discover(gj.Spectrum(values, shapes * rng.choice([-1, 1], (len(values), 1))))
    shares, scores = errors_of(network, graph, result)
    assert result.status.ok and result.determined.all() and not np.any(graph.ground)
    assert shares.max() < 0.01 and 1 < scores.max() < 4.5
    assert 0.7e-3 < result.noise < 1.4e-3 and "two-points" in result.hints[-1]


@pytest.mark.parametrize("vertex", [0, 5])
def test_grounding_at_a_sensor_or_a_hidden_vertex(vertex, rng):
    network = networks.grounded(networks.grid(rng, (4, 4)), {vertex: 0.8})
    graph, result = found_from(network, rng, 1e-4)
    assert errors_of(network, graph, result)[1].max() < 4.5
    ground = result.fitted["ground"]
    assert len(ground.labels) == 1 and abs(ground.value[0] - 0.8) < 4 * ground.std[0] < 0.05
    assert_allclose(np.sum(graph.ground), ground.value[0])


def test_grounding_that_the_data_cannot_place_leaves_weights_free():
    _, result = found_from(networks.grounded(STAR, {0: 0.5, 1: 0.7, 2: 0.4, 3: 0.9}))
    assert not result.status.ok and result.determined.tolist() == [True, True, True, False]
    assert not result.fitted["edges"].determined.any()
    assert any("grounded" in hint for hint in result.hints)


def with_further_edge(ends, weight, rng):
    network = networks.grid(rng, (3, 4))
    weights = np.append(-network.stiffness[tuple(network.edges.T)], weight)
    return networks.from_edges(np.vstack([network.edges, ends]), weights, *network[1:])


def test_two_modes_that_noise_has_put_out_of_order(rng):
    values, shapes = networks.spectrum(network := with_further_edge([0, 5], 0.1, rng), rng, 0.03)
    graph, result = gj.discover(gj.Spectrum(values, shapes), noise=0.03)
    assert values[-1] < values[-2] and errors_of(network, graph, result)[1].max() < 4


def test_an_edge_that_the_noise_could_hide_is_listed(rng):
    graph, result = found_from(with_further_edge([0, 7], 0.06, rng), rng, 0.03, noise=0.03)
    doubtful = result.fitted["doubtful_edges"]
    assert result.status == "partial" and "doubtful_edges" in result.status.codes
    assert not doubtful.determined.any() and any("doubt" in hint for hint in result.hints)
    unsure = {x for edge in doubtful.labels for x in edge} - set(graph.boundary)
    assert unsure and not any(result.determined[graph.interior.index(x)] for x in unsure)
    legend = gj.plot.network(graph, result).legends[0]
    assert {"edge in doubt", "sensor", "not determined"} <= {x.get_text() for x in legend.texts}


def test_through_one_sensor_a_chain_is_found_and_is_not_ok(rng):
    network = networks.grid(rng, (2, 3))
    graph, result = found_from(network._replace(sensors=network.sensors[:1]))
    assert len(graph.edges) == 5 and not result.status.ok
    assert "only among graphs that meet the two-points" in result.hints[-1]


def test_a_network_that_is_too_thinly_watched_is_not_ok(rng):
    network = networks.grid(rng, (4, 4))
    _, result = found_from(network._replace(sensors=network.sensors[::4]), rng, 0.01)
    assert not result.status.ok


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 27])
def test_a_wrong_mesh_that_fits_determines_no_hidden_weight(seed):
    """Four of its vertices are mixtures of the true ones. In the first only one edge is in doubt,
    and in the second none is."""
    rng = np.random.default_rng([307, zlib.crc32(b"random_mesh, 0.1%"), seed])
    graph, result = found_from(network := networks.random_mesh(rng), rng, 1e-3)
    if networks.match(network, np.array(graph.edges), graph.boundary) is None:
        assert not result.status.ok and not result.determined[len(graph.boundary) :].any()
    assert_allclose(result.mu[: len(graph.boundary)], network.mu[network.sensors], rtol=3e-3)


def test_labels_and_what_goes_on_from_the_result():
    graph, result = found_from(STAR, labels=["h1", "b", "c"], noise=1e-3)
    assert graph.interior == ("h1", "b", "c", "h2") and graph.boundary == ("h1", "b", "c")
    assert found_from(STAR, labels=[7, 2, 4])[0].interior == (7, 2, 4, 8)
    assert_allclose(result.problem.refine(result.params).mu, result.mu, rtol=1e-6)
    assert_allclose(pickle.loads(pickle.dumps(result)).mu, STAR.mu, rtol=1e-6)


@pytest.mark.slow
def test_derivatives_in_the_data_are_those_of_finite_differences(rng):
    values, shapes = networks.spectrum(STAR, rng, 1e-3)
    direction = rng.normal(size=shapes.shape) * shapes

    def modes(step):
        return gj.Spectrum(values * (1 + step), shapes + step * direction)

    def found(step):
        graph, result = gj.discover(modes(step), noise=1e-3)
        return result.mu[3] + graph.weights[0]

    slope = (found(1e-6) - found(-1e-6)) / 2e-6
    assert_allclose(jax.grad(found)(0.0), slope, rtol=1e-4)
    with pytest.raises(gj.InputError, match="cannot run under jit"):
        jax.jit(found)(0.0)


def test_modes_that_cannot_show_a_network(rng):
    values, shapes = networks.spectrum(networks.grid(rng, (3, 4)))
    lacking, silent = shapes.copy(), shapes.copy()
    lacking[2, 1], silent[3] = np.nan, 0
    many = np.arange(MOST_MODES + 1.0)
    for modes, options, message in [
        (shapes, {}, "only from a Spectrum"),
        (gj.Spectrum(values), {}, "no shapes"),
        (gj.Spectrum(values, lacking), {}, "values of the shapes are missing"),
        (gj.Spectrum(values, silent), {}, "Mode 4 has no shape"),
        (gj.Spectrum(values[:6], shapes[:6]), {}, "only 6 modes. Some are missing"),
        (gj.Spectrum(values[:10], shapes[:10]), {}, "modes are missing"),
        (gj.Spectrum(many, np.ones((len(many), 2))), {}, "up to 400"),
        (gj.Spectrum(values, shapes), {"labels": "ab"}, "labels"),
        (gj.Spectrum(values, shapes), {"labels": [1] * 10}, "labels"),
        (gj.Spectrum(values, shapes), {"noise": -1}, "noise"),
    ]:
        with pytest.raises(gj.InputError, match=message):
            gj.discover(modes, **options)


@pytest.mark.parametrize("fault", ["one is missing", "unscaled"])
def test_a_spectrum_that_is_not_whole_is_never_ok(fault, rng):
    values, shapes = networks.spectrum(networks.grid(rng, (3, 4)))
    if fault == "unscaled":
        shapes = shapes / np.abs(shapes).max(axis=1, keepdims=True)
    else:
        values, shapes = values[:-1], shapes[:-1]
    try:
        result = gj.discover(gj.Spectrum(values, shapes))[1]
    except gj.InputError as error:
        assert "modes are missing, or the shapes are not normalised" in str(error)
    else:
        assert result.status == "doubtful" and "not normalised" in result.hints[0]


def test_modes_that_are_noisier_than_stated_give_no_network(rng):
    result = found_from(networks.grid(rng, (3, 3)), rng, 1e-2, noise=1e-4)[1]
    assert result.status == "doubtful" and UNEXPLAINED in result.hints
