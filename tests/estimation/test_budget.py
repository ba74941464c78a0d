"""The error budget adds up, agrees with the covariance, and covers totals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import as_built, chain, scipy_modes
from towers import GRAPH, MU, response

import gelfand_jax as gj
from gelfand_jax.estimation.budget import covariance_of, covering, widened


def assert_adds_up(result):
    assert_allclose(sum(x**2 for x in result.error_budget.values()), result.std**2, rtol=1e-12)
    assert_allclose(np.diag(result.covariance), result.std**2, rtol=1e-12)
    assert np.linalg.eigvalsh(result.covariance)[0] > -1e-12 * np.trace(result.covariance)


def largest_source(result):
    return max(result.error_budget, key=lambda x: (result.error_budget[x] ** 2).sum())


def modes_of(graph, mu, rng, gain_std=0.0, count=None):
    eigenvalues, shapes = (x[:count] for x in scipy_modes(graph, mu))
    shapes = shapes * rng.lognormal(0, gain_std, shapes.shape[1])
    return gj.Spectrum(*(x * (1 + 1e-3 * rng.normal(size=x.shape)) for x in (eigenvalues, shapes)))


@pytest.mark.parametrize(
    ("stated", "method", "source"),
    [
        ({}, None, "noise"),
        ({"edge_std": 0.3, "gain_std": 0.02}, None, "gains"),
        ({"edge_std": 0.02, "gain_std": 0.3}, None, "edges"),
        ({"edge_std": 0.3, "gain_std": 0.3}, gj.ModalFit(start=1.5, prior_std=0.05), "prior"),
        ({"gain_std": 0.05}, gj.LayerStripping(), "gains"),
    ],
)
def test_the_largest_source_is_what_holds_the_weights(stated, method, source, rng):
    graph, mu = chain(4, rng, 4), np.array([1.5, 1.45, 1.55, 1.5])
    result = gj.reconstruct(graph, modes_of(graph, mu, rng), method, covariance=True, **stated)
    assert_adds_up(result)
    assert largest_source(result) == source


def test_a_competing_minimum_lies_in_the_covariance(rng):
    """Two frequencies of two masses have two answers."""
    graph, mu = gj.Graph.from_edges([(0, 1)], sensors=[0], ground={0: 1.0}), np.array([1.0, 2.0])
    modes = gj.Spectrum(scipy_modes(graph, mu)[0])
    twice = [modes, gj.Spectrum(modes.eigenvalues * (1 + 1e-4))]
    result = gj.reconstruct(graph, twice, noise=1e-3, covariance=True)
    assert_adds_up(result)
    assert largest_source(result) == "competing minima" and not result.determined.any()
    half_way = result.mu * np.log(np.array([4.0, 0.5]) / mu) / 2
    assert_allclose(result.covariance, np.outer(half_way, half_way), rtol=0.02)


def test_a_systematic_misfit_does_not_average_out_of_a_total(rng):
    def ripple(bench, _):
        bench.stages.append(lambda s, values: (1 + 0.03 * np.sin(9 * s.imag / bench.top)) * values)

    known = {"gain_std": 0.05, "discrepancy": {}, "covariance": True}
    result = gj.reconstruct(GRAPH, response(rng, ripple), gj.FrequencyFit(restarts=0), **known)
    assert_adds_up(result)
    assert largest_source(result) == "model"
    assert result.covariance.sum() ** 0.5 > 0.6 * result.std.sum()
    assert abs(result.mu.sum() - MU.sum()) < 3 * result.covariance.sum() ** 0.5


@pytest.mark.slow
def test_the_total_is_covered(rng):
    scores = []
    for _ in range(40):
        graph, mu = chain(4, rng, 4), rng.uniform(1, 2, 4)
        data = modes_of(as_built(graph, 0.1, rng), mu, rng, 0.03)
        known = {"noise": 1e-3, "edge_std": 0.1, "gain_std": 0.03, "covariance": True}
        result = gj.reconstruct(graph, data, gj.ModalFit(restarts=0), **known)
        scores.append((result.mu.sum() - mu.sum()) / result.covariance.sum() ** 0.5)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_an_answer_is_covered_once():
    budget, counts = widened({}, "noise", 0.1 * np.eye(3)), np.array([True, True, False])
    offsets = np.array([[1.0, -1.0, 0.0], [1.0, -1.0, 0.0], [0.1, 0.1, 5.0]])
    covariance = covariance_of(covering(budget, "other", offsets, counts))
    assert_allclose(covariance, [[0.25, -0.24, 0], [-0.24, 0.25, 0], [0, 0, 0.01]], atol=1e-12)
