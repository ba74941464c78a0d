import jax
import numpy as np
import pytest
from cases import counterexample, noisy, uneven
from problems import error, path, rough

import gelfand_jax as gj


def strip(graph, data, **options):
    return gj.reconstruct(graph, data, gj.LayerStripping(), **options)


def test_experiment_2():
    graph, mu = gj.lattices.paper_experiment(2)
    spectrum = gj.boundary_spectrum(graph, mu)
    result = gj.reconstruct(graph, spectrum)
    assert (result.method, result.status) == ("layer-stripping", "ok")
    assert error(result.mu, mu) < 1e-9
    results = [strip(graph, noisy(spectrum, seed=k)) for k in range(3)]
    assert np.median([error(r.mu, mu) for r in results]) < 3
    assert np.mean([abs(r.mu - mu) < 1.96 * r.std for r in results]) > 0.85


def test_the_counterexample():
    graph, mu = counterexample()
    result = strip(graph, gj.boundary_spectrum(graph, mu))
    assert result.status.ok and error(result.mu, mu) < 1e-11


def test_the_plan_follows_the_weights(rng):
    """Two sensors see two hidden vertices: enough, unless their equations are the same."""
    edges, mu = [(0, 2), (0, 3), (1, 2), (1, 3)], rng.uniform(0.5, 2, 4)
    for last, reached in ((2.0, 4), (1.0, 2)):
        graph = gj.Graph.from_edges(edges, [1, 1, 1, last], sensors=[0, 1], ground={0: 0.3})
        result = strip(graph, gj.boundary_spectrum(graph, mu))
        assert result.determined.tolist() == [k < reached for k in range(4)]
        assert error(result.mu[:reached], mu[:reached]) < 1e-10
    assert (
        result.status == "partial" and result.twins == ((2, 3),) and np.isnan(result.mu[2:]).all()
    )


@pytest.mark.parametrize("seed", [0, 1, 7])
def test_a_long_path_is_right_or_flagged(seed):
    graph = path(200)
    mu = rough(graph, np.random.default_rng(seed))
    result = strip(graph, gj.boundary_spectrum(graph, mu))
    assert not result.status.ok and 15 < result.determined.sum() < 200
    assert abs(result.mu / mu - 1)[result.determined].max() < 1e-3


def test_wrong_edges_are_never_ok(rng):
    graph, mu = uneven()
    spectrum = gj.boundary_spectrum(graph, mu)
    for edge in rng.choice(24, 4):
        assert (
            strip(graph.replace(weights=graph.weights.at[edge].mul(1.01)), spectrum).status
            == "doubtful"
        )


@pytest.mark.parametrize(
    ("slip", "hint"),
    [
        (lambda w, v: (np.sqrt(abs(w)) / (2 * np.pi), v), "frequencies in hertz"),
        (lambda w, v: (w, v / abs(v).max(axis=1, keepdims=True)), "normalised"),
        (lambda w, v: (w, 3 * v), "normalised"),
    ],
)
def test_usual_slips_are_named(slip, hint):
    graph, mu = uneven()
    spectrum = gj.boundary_spectrum(graph, mu)
    result = strip(graph, gj.Spectrum(*slip(spectrum.eigenvalues, spectrum.boundary_values)))
    assert result.status == "doubtful" and hint in result.hints[0]


def test_uncertain_edges_widen_the_error_bars(rng):
    graph, mu = uneven()
    spectrum = gj.boundary_spectrum(graph, mu)
    result = strip(graph, spectrum, edge_std=1e-4, covariance=True)
    weights = jax.jit(lambda graph: strip(graph, spectrum).mu)
    graphs = (graph.replace(weights=graph.weights * rng.normal(1, 1e-4, 40)) for _ in range(300))
    draws = np.array([weights(other) for other in graphs])
    inner = graph.levels == 2
    np.testing.assert_allclose(result.std[inner], draws.std(axis=0)[inner], rtol=0.15)
    np.testing.assert_allclose(
        result.covariance, np.cov(draws.T), atol=0.25 * result.covariance.max()
    )


def test_a_graph_that_is_too_large_to_fit_is_stripped_whatever_the_noise(monkeypatch):
    monkeypatch.setattr("gelfand_jax.inverse.reconstruct.SIZE_LIMIT", 10)
    graph, mu = uneven()
    result = gj.reconstruct(graph, noisy(gj.boundary_spectrum(graph, mu)))
    assert result.method == "layer-stripping" and error(result.mu, mu) < 1


def test_exact_modes_that_lose_digits_give_the_fit_its_start(monkeypatch):
    monkeypatch.setattr("gelfand_jax.inverse.reconstruct.NO_FIT_NEEDED", 0)
    graph, mu = uneven()
    result = gj.reconstruct(graph, gj.boundary_spectrum(graph, mu))
    assert result.method == "modal-fit" and result.history[0] < 1e-9 > error(result.mu, mu)
