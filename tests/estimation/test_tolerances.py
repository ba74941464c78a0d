"""Fits to networks that are not as drawn. Modes come from SciPy, not from the package."""

import pickle

import jax
import numpy as np
import pytest
from cases import assert_derivatives, noisy, tower, tower_modes, uneven
from numpy.testing import assert_allclose
from problems import as_built, frame, scipy_modes

import gelfand_jax as gj

GRAPH, MU = tower()
QUICK = gj.ModalFit(restarts=2)


def scores(found, truth):
    value = found.mu if isinstance(found, gj.Result) else found.value
    return np.abs(np.asarray(value) - np.asarray(truth)) / np.asarray(found.std)


def test_the_measured_frame():
    graph, modes = frame()
    tolerances = {"edge_std": 0.3, "gain_std": 0.03, "model_error": 0.05}
    result = gj.reconstruct(graph, modes, **tolerances)
    assert result.status.ok and abs(result.mu / 5.2 - 1).max() < 0.12
    assert scores(result, 5.2).max() < 1.96
    assert "common factor" in result.hints[0] and "--total-mu" in result.hints[0]
    assert set(result.fitted) == {"edges", "ground", "stiffness_errors", "sensor_gains"}
    assert_allclose(result.predicted.eigenvalues, modes.eigenvalues, rtol=0.02)
    unscaled = gj.ModalFit(normalised=False)
    result = gj.reconstruct(graph, modes, unscaled, total_mu=15.6, noise=0.02, **tolerances)
    assert result.status.ok and abs(result.mu / 5.2 - 1).max() < 0.06
    assert result.mu.sum() == pytest.approx(15.6, rel=1e-12)
    again = pickle.loads(pickle.dumps(result))
    assert again.status == "ok" and again.fitted["edges"] == result.fitted["edges"]


@pytest.mark.slow
def test_error_bars_cover_weights_edges_and_gains():
    found, ratios, tolerances = [], [], {"edge_std": 0.15, "gain_std": 0.02}
    for rng in map(np.random.default_rng, range(40)):
        real, gains = as_built(GRAPH, 0.15, rng), rng.lognormal(0, 0.02, 6)
        eigenvalues, shapes = tower_modes(real, rng)
        shapes = np.where(rng.random(shapes.shape) < 0.1, np.nan, shapes * gains)
        result = gj.reconstruct(GRAPH, gj.Spectrum(eigenvalues, shapes), QUICK, **tolerances)
        assert result.status.ok
        truths = {"edges": real.weights, "ground": real.ground[:1], "sensor_gains": gains}
        found.append(
            [scores(result, MU), *(scores(result.fitted[k], x) for k, x in truths.items())]
        )
        bound = gj.cramer_rao(real, MU, 0.003, **tolerances)
        ratios.append(np.linalg.norm(result.mu - MU) / np.linalg.norm(bound))
    for kind in zip(*found, strict=True):
        assert 0.7 < np.sqrt(np.mean(np.square(kind))) < 1.25
    assert np.median(ratios) < 1.2


def test_the_bound_with_tolerances_against_finite_differences():
    """A sensor sits on a massless vertex, so the springs there act on it directly too."""
    edges, mu = [(0, 1), (1, 2), (2, 3), (3, 4)], np.array([1, 1.4, 0.8, 1.1])
    graph = gj.Graph.from_edges(edges, [1, 2, 1.5, 1], sensors=[1, 4], massless=[1], ground={0: 1})

    def data(x):
        springs = {"weights": graph.weights * np.exp(x[4:8]), "ground": graph.ground * np.exp(x[8])}
        eigenvalues, shapes = scipy_modes(graph.replace(**springs), mu * np.exp(x[:4]))
        return eigenvalues, abs(shapes) * np.exp(x[9:])

    sizes = [0.01 * np.sqrt(np.mean(x**2)) for x in data(np.zeros(11))]
    rows = np.array(
        [
            np.hstack(
                [
                    np.ravel(p - q) / 2e-6 / s
                    for p, q, s in zip(data(h), data(-h), sizes, strict=True)
                ]
            )
            for h in 1e-6 * np.eye(11)
        ]
    )
    information = rows @ rows.T + np.diag([0] * 4 + [0.1**-2] * 5 + [0.02**-2] * 2)
    bound = gj.cramer_rao(graph, mu, 0.01, kind="additive", edge_std=0.1, gain_std=0.02)
    assert_allclose(bound, mu * np.sqrt(np.diag(np.linalg.inv(information)))[:4], rtol=1e-5)


def test_a_missing_spring_is_found(rng):
    real = gj.Graph.from_edges(
        [*GRAPH.edges, (1, 3)], [*GRAPH.weights, 0.08], sensors=GRAPH.boundary, ground=GRAPH.ground
    )
    modes = gj.Spectrum(*tower_modes(real, rng, 0.001))
    plain = gj.reconstruct(GRAPH, modes, QUICK)
    assert plain.status == "doubtful" and "--model-error" in " ".join(plain.hints)
    result = gj.reconstruct(GRAPH, modes, QUICK, model_error=0.03)
    errors = result.fitted["stiffness_errors"]
    assert result.status.ok and scores(result, MU).max() < 4
    assert errors.value[errors.labels.index((1, 3))] == pytest.approx(-0.08, abs=0.01)


def test_a_doubtful_fit_has_rough_error_bars_and_names_the_tolerance(rng):
    modes = gj.Spectrum(*tower_modes(as_built(GRAPH, 0.05, rng), rng, 0.001))
    result = gj.reconstruct(GRAPH, modes, QUICK)
    assert result.status == "doubtful" and result.rough and not result.determined.any()
    assert scores(result, MU).max() < 4 and "--edge-std" in " ".join(result.hints)
    tight = gj.reconstruct(GRAPH, modes, QUICK, edge_std=0.002, noise=0.001)
    assert tight.status == "doubtful" and "--edge-std" not in " ".join(tight.hints)


def test_an_edge_far_beyond_its_prior_is_named(rng):
    real = GRAPH.replace(weights=GRAPH.weights.at[2].mul(0.7))
    result = gj.reconstruct(GRAPH, gj.Spectrum(*tower_modes(real, rng)), QUICK, edge_std=0.03)
    assert "beyond_prior" in result.status.codes and "edge 2-3 by -2" in " ".join(result.hints)


def test_error_bars_widen_above_the_stated_noise(rng):
    modes = gj.Spectrum(*tower_modes(GRAPH, rng, 0.005))
    right, low = (gj.reconstruct(GRAPH, modes, QUICK, noise=level) for level in (0.005, 0.001))
    assert right.status.ok and right.noise == pytest.approx(0.005)
    assert "above_noise" in low.status.codes and (low.std > 0.6 * right.std).all()


def test_groups_a_total_and_a_prior(rng):
    mu = np.array([1.5, 1.5, 1.5, 0.8, 0.8, 1.2])
    modes = gj.Spectrum(*(x[:2] for x in tower_modes(GRAPH, rng, mu=mu)))
    by_name = {0: "low", 1: "low", 2: "low", 3: "high", 4: "high"}
    result = gj.reconstruct(GRAPH, modes, QUICK, groups=by_name, total_mu=mu.sum())
    assert result.status.ok and len(set(result.mu.tolist())) == 3 and scores(result, mu).max() < 4
    listed = gj.reconstruct(GRAPH, modes, QUICK, groups=[[0, 1, 2], [3, 4]], total_mu=mu.sum())
    assert_allclose(listed.mu, result.mu)
    held = gj.reconstruct(GRAPH, modes, gj.ModalFit(fixed={1: 1.5}, restarts=2), groups=by_name)
    assert_allclose(held.mu[:3], 1.5)
    one = gj.Spectrum(modes.eigenvalues[:1])
    guided = gj.reconstruct(
        GRAPH, one, gj.ModalFit(start=mu, prior_std=0.05, restarts=2), noise=0.003
    )
    assert (guided.std <= 0.0501 * guided.mu).all() and not guided.determined.any()
    assert "combinations of the weights free" in " ".join(guided.hints)


def test_unscaled_modes_and_free_edges_leave_a_common_factor(rng):
    modes = gj.Spectrum(*tower_modes(as_built(GRAPH, 0.3, rng), rng))
    result = gj.reconstruct(GRAPH, modes, gj.ModalFit(normalised=False, restarts=2), edge_std=0.3)
    assert_allclose(result.std / result.mu, 0.3 / 6**0.5, rtol=0.05)
    assert result.status == "partial" and "tolerance of the edge weights" in result.hints[0]


@pytest.mark.slow
def test_waves_with_every_tolerance(rng):
    graph, mu = uneven()
    real, (sensors, drives) = as_built(graph, 0.03, rng), rng.lognormal(0, 0.02, (2, 16))
    nd = gj.nd_map(real, mu, 8)
    data = noisy(gj.NDMap(nd.kernel * np.outer(sensors, drives)[None], nd.dt), kind="additive")
    result = gj.reconstruct(
        graph, data, edge_std=0.03, gain_std=0.02, model_error=0.01, total_mu=mu.sum()
    )
    assert result.status.ok and scores(result, mu).max() < 4
    for name, truth in {
        "edges": real.weights,
        "sensor_gains": sensors,
        "drive_gains": drives,
    }.items():
        assert scores(result.fitted[name], truth).max() < 4
    assert np.linalg.norm((result.predicted.kernel - data.kernel)[1:]) < 2e-3 * np.linalg.norm(
        nd.kernel
    )


@pytest.mark.slow
def test_under_jit_vmap_and_grad(rng):
    tables = [tower_modes(as_built(GRAPH, 0.1, rng), rng) for _ in range(2)]

    def fit(graph, eigenvalues, shapes):
        method = gj.ModalFit(start=1.0, restarts=0)
        return gj.reconstruct(graph, gj.Spectrum(eigenvalues, shapes), method, edge_std=0.1)

    batch = jax.jit(jax.vmap(lambda *x: fit(GRAPH, *x)))(*map(np.stack, zip(*tables, strict=True)))
    for k, table in enumerate(tables):
        single = fit(GRAPH, *table)
        assert_allclose(batch.std[k], single.std, rtol=1e-6)
        assert_allclose(batch.fitted["edges"].value[k], single.fitted["edges"].value, rtol=1e-6)
    assert_derivatives(lambda x: fit(*x).mu, (GRAPH, *tables[0]), 1e-7, 1e-3)


def test_planning_with_tolerances():
    network = gj.Network.from_edges(GRAPH.edges, GRAPH.weights, ground=GRAPH.ground)
    known = {"edge_std": 0.1, "gain_std": 0.02, "normalised": False, "total_mu": MU.sum()}

    def bound(sensors):
        graph = gj.Graph.from_network(network, sensors=sensors)
        return np.linalg.norm(gj.cramer_rao(graph, MU, 0.003, **known) / MU)

    others = [bound(np.random.default_rng(k).choice(6, 3, replace=False)) for k in range(9)]
    assert bound(gj.place_sensors(network, 3, mu=MU, noise=0.003, **known)) <= np.median(others)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edge_std": -0.1}, "edge_std is -0.1"),
        ({"gain_std": -1}, "gain_std is -1"),
        ({"model_error": np.nan}, "model_error is nan"),
        ({"frequency_noise": -1}, "frequency_noise is -1"),
        ({"total_mu": 0}, "total_mu is 0"),
        ({"groups": {"roof": 1}}, "Unknown label.*groups: 'roof'"),
        ({"groups": [[0, 1], [1, 2]]}, "listed twice in groups"),
        ({"method": gj.ModalFit(prior_std=-1)}, "prior_std is -1"),
        ({"method": gj.ModalFit(fixed={0: 9}), "total_mu": 5}, "reach total_mu"),
        ({"method": gj.ModalFit(fixed={0: 1, 1: 2}), "groups": [[0, 1]]}, "share a group"),
        ({"method": gj.LayerStripping(), "total_mu": 5}, "--total-mu.*does not apply"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.reconstruct(GRAPH, gj.Spectrum(*scipy_modes(GRAPH, MU)), **options)


def test_many_edges_that_are_each_a_little_beyond_their_tolerance(rng):
    graph, mu = uneven()
    built = graph.replace(weights=graph.weights * np.exp(0.05 * rng.choice([-1, 1], 40)))
    modes = noisy(gj.boundary_spectrum(built, mu), 1e-4)
    result = gj.reconstruct(graph, modes, QUICK, edge_std=0.02)
    assert result.status == "doubtful" and result.hints[0].startswith("Many values moved beyond")
