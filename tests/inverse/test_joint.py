"""Several tests of one network, fitted together. NumPy and SciPy make the data."""

import json

import numpy as np
import pytest
import scipy.io
from cases import noisy, tower, tower_modes
from numpy.testing import assert_allclose
from problems import as_built, integrated, natural_hertz, numpy_response

import gelfand_jax as gj

TOWER, MU = tower()
GRAPH = gj.Graph.from_edges(TOWER.edges, TOWER.weights, sensors=[5, 3, 1], ground={0: 1.4})
HERTZ, RAYLEIGH = np.linspace(0.02, 0.4, 60), gj.Damping(0.02, 0.02)


def response(rng, drive, noise, graph=GRAPH):
    exact = gj.FrequencyResponse(
        HERTZ, numpy_response(graph, MU, HERTZ, [drive], RAYLEIGH), [drive]
    )
    return noisy(exact, noise, rng.integers(1000))


def test_information_adds_and_each_test_has_its_own_noise(rng):
    modes, rough = gj.Spectrum(*tower_modes(GRAPH, rng, 0.001)), response(rng, 5, 0.03)
    alone = [
        gj.reconstruct(GRAPH, x, noise=s, covariance=True)
        for x, s in ((modes, 0.001), (rough, None))
    ]
    both = gj.reconstruct(GRAPH, [modes, rough], noise=[0.001, None])
    information = sum(np.linalg.inv(result.covariance) for result in alone)
    assert (both.status, both.method) == ("ok", "joint-fit")
    assert_allclose(both.std, np.sqrt(np.diag(np.linalg.inv(information))), rtol=0.15)
    other_way = gj.reconstruct(GRAPH, (rough, modes), noise=[None, 0.001])
    assert (abs(other_way.mu - both.mu) < 0.1 * both.std).all()


def test_error_bars_cover_with_shared_edges_and_gains(rng):
    scores = []
    for _ in range(10):
        built, gains = as_built(GRAPH, 0.05, rng), rng.lognormal(0, 0.02, 3)
        eigenvalues, shapes = tower_modes(built, rng, 0.005)
        data = [gj.Spectrum(eigenvalues[:4], shapes[:4] * gains)]
        for drive, noise in ((5, 0.02), (2, 0.002)):
            values = response(rng, drive, noise, built).values * gains[None, :, None]
            data.append(gj.FrequencyResponse(HERTZ, values * rng.lognormal(0, 0.02), [drive]))
        result = gj.reconstruct(GRAPH, data, edge_std=0.05, gain_std=0.02)
        assert result.status.ok and result.fitted["drive_gains"].labels == (5, 2)
        scores.append((result.mu - MU) / result.std)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


def test_a_record_of_real_time_with_a_response_and_frequencies(rng, tmp_path):
    period = 1 / natural_hertz(GRAPH, MU)[1]

    def blow(t):
        return np.outer(np.exp(-((t / (0.35 * period) - 6) ** 2) / 2), [1, 0, 0])

    force, motion = integrated(GRAPH, MU, blow, period / 6, 120, RAYLEIGH)
    record = noisy(
        gj.Recording(force=force[None], displacement=motion[None], dt=period / 6),
        0.01,
        kind="additive",
    )
    data = [response(rng, 2, 0.02), record, gj.Spectrum(tower_modes(GRAPH, rng)[0])]
    result = gj.reconstruct(GRAPH, data, gain_std=0.01)
    assert result.status.ok and (abs(result.mu - MU) < 4 * result.std).all()
    assert "Data set 2: The record is read as real time." in result.log
    assert (
        len(
            {
                axes.get_subplotspec().get_topmost_subplotspec().rowspan
                for axes in gj.plot.result(GRAPH, result, data=data).axes
                if axes.get_subplotspec()
            }
        )
        == 4
    )
    for ending in ("json", "mat"):
        gj.io.write_result(tmp_path / f"r.{ending}", GRAPH, result)
    eigenvalues = result.predicted[2].eigenvalues
    assert_allclose(
        json.loads((tmp_path / "r.json").read_text())["predicted"][2]["eigenvalues"], eigenvalues
    )
    assert_allclose(
        scipy.io.loadmat(tmp_path / "r.mat")["predicted_3_eigenvalues"].ravel(), eigenvalues
    )


def test_an_nd_map_with_modes_and_a_weighing():
    graph, mu = gj.lattices.rectangular(2, 2), np.array([1.2, 0.8, 1.0, 1.4])
    data = noisy([gj.nd_map(graph, mu, 6), gj.boundary_spectrum(graph, mu, 2)], 0.01)
    result = gj.reconstruct(
        graph,
        [*data, gj.Measurement(lambda g, mu: g.weights @ g.weights * mu[0], 14.4, 0.01)],
        edge_std=0.02,
    )
    assert result.status.ok and (abs(result.mu - mu) < 4 * result.std).all()


def test_a_fault_is_traced_to_its_data_set(rng):
    eigenvalues, shapes = tower_modes(GRAPH, rng)
    data = [response(rng, 5, 0.01), gj.Spectrum(eigenvalues, shapes * [1, -1, 1])]
    result = gj.reconstruct(GRAPH, data, gj.ModalFit(restarts=1))
    assert result.status == "doubtful" and result.hints[0].startswith(
        "Data set 2: Sensor 3 has the wrong sign"
    )


@pytest.mark.parametrize("noise", [None, 0.003])
def test_tests_of_two_different_networks_do_not_pass(noise, rng):
    data = [gj.Spectrum(*tower_modes(GRAPH, rng, mu=MU * [1, 1, x, 1, 1, 1])) for x in (1, 1.05)]
    result = gj.reconstruct(GRAPH, data, gj.ModalFit(restarts=0), noise=noise)
    assert result.status == "doubtful" and not result.determined.any()
