"""Fits to frequency responses that NumPy made."""

import jax
import numpy as np
import pytest
from cases import tower
from problems import as_built, error, numpy_response
from responses import OF_40, response_problem

import gelfand_jax as gj

TOWER, MU = tower()
GRAPH = gj.Graph.from_edges(TOWER.edges, TOWER.weights, sensors=[5, 3, 1], ground={0: 1.4})
HERTZ, DRIVES, RAYLEIGH = np.linspace(0.02, 0.4, 80), [5, 2], gj.Damping(0.02, 0.02)


def measured(rng, damping=RAYLEIGH, noise=0.02, graph=GRAPH, hertz=HERTZ):
    values = numpy_response(graph, MU, hertz, DRIVES, damping, order=2)
    return values * (1 + noise * rng.normal(size=(*values.shape, 2)) @ [1, 1j] / 2**0.5)


def response(values, hertz=HERTZ, quantity="acceleration", **weights):
    return gj.FrequencyResponse(hertz, values, DRIVES, quantity=quantity, **weights)


def test_error_bars_cover_and_meet_the_bound(rng):
    known, scores, stds = {"edge_std": 0.05, "gain_std": 0.02}, [], []
    for _ in range(12):
        gains = np.outer(rng.lognormal(0, 0.02, 3), rng.lognormal(0, 0.02, 2))
        data = response(gains * measured(rng, graph=as_built(GRAPH, 0.05, rng)))
        result = gj.reconstruct(GRAPH, data, **known)
        assert result.status.ok and result.method == "frequency-fit"
        damping = result.fitted["damping"]
        scores.append([*(result.mu - MU) / result.std, *(damping.value - 0.02) / damping.std])
        stds.append(result.std)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3
    bound = gj.cramer_rao(GRAPH, MU, 0.02, like=data, damping=RAYLEIGH, **known)
    np.testing.assert_allclose(np.median(stds, axis=0), bound, rtol=0.15)


def test_the_bound_against_finite_differences():
    def log_response(x):
        return np.log(numpy_response(GRAPH, x[:6], HERTZ, DRIVES, gj.Damping(*x[6:]))).ravel()

    x = np.r_[MU, 0.02, 0.02]
    columns = np.array([log_response(x + h) - log_response(x - h) for h in 1e-7 * np.eye(8)]) / 2e-7
    expected = 0.02 * np.sqrt(np.diag(np.linalg.inv(2 * (columns.conj() @ columns.T).real)))[:6]
    like = response(np.ones((80, 3, 2)))
    bound = gj.cramer_rao(GRAPH, MU, 0.02, like=like, damping=RAYLEIGH)
    np.testing.assert_allclose(bound, expected, rtol=0.02)


@pytest.mark.parametrize(
    ("damping", "words", "name"),
    [
        (None, "none", None),
        (
            gj.Damping(vertices=np.array([0.01, 0.1, 0, 0.02, 0.05, 0.03])),
            "vertex",
            "vertex_damping",
        ),
        (gj.Damping(edges=np.array([0.1, 0.01, 0.03, 0.08, 0.02])), "edge", "edge_damping"),
    ],
)
def test_the_simplest_damping_is_chosen(damping, words, name, rng):
    result = gj.reconstruct(GRAPH, response(measured(rng, damping, 0.005)))
    assert result.status.ok and words in result.log[-1]
    assert np.abs((result.mu - MU) / result.std).max() < 4
    if name is not None:
        found, true = result.fitted[name], damping.edges if words == "edge" else damping.vertices
        assert np.abs((found.value - true) / found.std).max() < 4 and found.std.max() < 0.01


def test_gaps_uneven_lines_and_spikes(rng):
    hertz = rng.permutation(np.r_[0, np.geomspace(0.02, 0.4, 120)])
    values = measured(rng, hertz=hertz)
    values[:, 1, 0], values[rng.random(values.shape) < 0.1] = np.nan, np.nan
    values[rng.random(values.shape) < 0.01] *= 3
    result = gj.reconstruct(GRAPH, response(values, hertz))
    assert result.status.ok and np.abs((result.mu - MU) / result.std).max() < 4
    assert np.nanmedian(np.abs(result.predicted.values / values - 1)) < 0.03


def test_a_noise_floor_that_drowns_the_faint_values(rng):
    values = measured(rng, noise=0, hertz=(hertz := np.linspace(0.02, 0.6, 80)))
    floor = 0.02 * np.sqrt(np.mean(np.abs(values) ** 2))
    values += floor * rng.normal(size=(*values.shape, 2)) @ [1, 1j] / 2**0.5
    result = gj.reconstruct(GRAPH, response(values, hertz).band(0, 1))
    assert result.status.ok and result.noise == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("weights", ["std", "coherence"])
def test_weights_make_use_of_the_quiet_lines(weights, rng):
    noise = np.where(np.arange(80) % 2, 0.002, 0.03)[:, None, None] * np.ones((3, 2))
    values = measured(rng, noise=noise[..., None])
    stated = {"std": noise * np.abs(values), "coherence": 1 / (1 + 100 * noise**2)}[weights]
    plain, result = (gj.reconstruct(GRAPH, response(values, **x)) for x in ({}, {weights: stated}))
    assert result.status.ok and np.abs((result.mu - MU) / result.std).max() < 4
    assert (result.std < 0.4 * plain.std).all()


def test_a_band_is_chosen_if_none_is_given(rng):
    hertz = np.linspace(0.02, 1.5, 300)
    values = measured(rng, hertz=hertz)
    values += (hertz > 0.45)[:, None, None] * 0.1 / (1 - hertz + 0.02j)[:, None, None]
    result = gj.reconstruct(GRAPH, response(values, hertz))
    assert result.status.ok and error(result.mu, MU) < 0.2 and "around the modes" in result.log[-2]
    assert np.isnan(result.predicted.values[-1]).all()
    assert not gj.reconstruct(
        GRAPH, response(values, hertz).band(0, 2), gj.FrequencyFit(restarts=0)
    ).status


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: response(x.conj()), "opposite sign of time"),
        (lambda x: response(x, quantity="displacement"), "holds acceleration, not displacement"),
        (lambda x: response(x * [[1], [-1], [1]]), "Sensor 3 has the wrong sign"),
    ],
)
def test_a_misread_response_is_named(change, words, rng):
    result = gj.reconstruct(GRAPH, change(measured(rng)), gj.FrequencyFit(restarts=1))
    assert result.status == "doubtful" and not result.determined.any() and words in result.hints[0]


def test_a_correlated_residual_widens_the_error_bars(rng):
    wobble = (1 + 0.03 * np.sin(40 * HERTZ))[:, None, None]
    clean, result = (
        gj.reconstruct(
            GRAPH,
            response(x * measured(rng, noise=s)),
            gj.FrequencyFit(restarts=0),
            damping="rayleigh",
        )
        for x, s in ((1, 0.02), (wobble, 0.002))
    )
    assert "structured" in result.status.codes and (result.std > 2 * clean.std).all()


def test_a_rival_with_other_edges_is_found():
    """The first minimum is sound, and 15 standard errors off. Only shaken edges leave it."""
    rng = np.random.default_rng([3, 3, 18])
    graph, mu, _, data = response_problem(OF_40["chain of 40, sensors at random"], rng, 0)
    result = gj.reconstruct(graph, data, edge_std=0.05, damping="rayleigh")
    assert result.determined.sum() > 25 and (abs(result.mu - mu) < 4 * result.std).all()


def test_under_jit_and_grad(rng):
    values, method = measured(rng), gj.FrequencyFit(restarts=0)

    def total(scale):
        return gj.reconstruct(GRAPH, response(scale * values), method, damping="rayleigh").mu.sum()

    value, slope = jax.jit(jax.value_and_grad(total))(1.0)
    np.testing.assert_allclose(value, total(1.0), rtol=1e-5)
    np.testing.assert_allclose(slope, (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6, rtol=0.02)
