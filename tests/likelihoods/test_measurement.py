"""A user's own physics. The data come from SciPy, and the models are written in JAX."""

import json
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from cases import noisy, tower
from numpy.testing import assert_allclose
from problems import as_built, full_matrices

import gelfand_jax as gj

TOWER, MU = tower()
GRAPH = gj.Graph.from_edges(TOWER.edges, TOWER.weights, sensors=[5, 3, 1], ground={0: 1.4})
STEP, STEPS, OMEGA = 0.5, 60, np.linspace(0.1, 2.4, 120)


def cooling(graph, mu):
    """After a pulse of heat at the top."""
    step = jax.scipy.linalg.expm(-STEP * gj.operators.stiffness_matrix(graph) / mu[:, None])
    first = jnp.eye(len(mu))[-1] / mu
    return jax.lax.scan(lambda x, _: (step @ x, x), first, length=STEPS)[1][:, [5, 3, 1]]


def cooled(rng, graph=GRAPH, mu=MU, noise=1e-4):
    rates = -full_matrices(graph, mu)[2] / mu[:, None]
    exact = (
        np.array([scipy.linalg.expm(STEP * k * rates)[[5, 3, 1], 5] for k in range(STEPS)]) / mu[5]
    )
    return exact + noise * rng.normal(size=exact.shape)


def test_the_fit_is_that_of_scipy_and_its_error_bars_meet_the_bound(rng):
    data = gj.Measurement(cooling, values := cooled(rng), 1e-4)
    result = gj.reconstruct(GRAPH, data)
    found = scipy.optimize.least_squares(
        lambda mu: (cooled(rng, mu=mu, noise=0) - values).ravel() / 1e-4, MU
    )
    std = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    assert (result.status, result.method) == ("ok", "measurement-fit")
    assert (abs(result.mu - found.x) < 0.02 * std).all()
    assert_allclose(result.std, std, rtol=0.01)
    assert_allclose(result.predicted, cooled(rng, mu=np.asarray(result.mu), noise=0), atol=1e-12)
    assert_allclose(gj.cramer_rao(GRAPH, found.x, 1.0, like=data), std, rtol=0.01)


@pytest.mark.slow
def test_error_bars_cover_with_edges_gains_and_noise_unknown(rng):
    scores = []
    for _ in range(12):
        values = cooled(rng, as_built(GRAPH, 0.02, rng), noise=3e-5) * rng.lognormal(0, 0.01, 3)
        values[rng.random(values.shape) < 0.05] = np.nan
        result = gj.reconstruct(
            GRAPH, gj.Measurement(cooling, values), edge_std=0.02, gain_std=0.01
        )
        assert result.status.ok and {"edges", "sensor_gains"} <= set(result.fitted)
        scores.append((result.mu - MU) / result.std)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.slow
def test_a_wrong_edge_is_named(rng):
    built = GRAPH.replace(weights=GRAPH.weights * np.array([1, 1, 1, 1.3, 1]))
    data = gj.Measurement(cooling, cooled(rng, built, noise=1e-4))
    result = gj.reconstruct(GRAPH, data, gj.FrequencyFit(restarts=2))
    assert result.status == "doubtful" and "edge 3-4 should be 0.9" in result.hints[0]


def test_physics_that_are_wrong_are_flagged(rng):
    values = cooled(rng) * (1 + 0.05 * np.sin(np.arange(STEPS) / 3))[:, None]
    result = gj.reconstruct(GRAPH, gj.Measurement(cooling, values), gj.FrequencyFit(restarts=0))
    assert "structured" in result.status.codes and not result.determined.any()


class Shaken(eqx.Module):
    loss: jax.Array

    def __call__(self, graph, mu):
        stiffness = (1 + 1j * self.loss) * gj.operators.stiffness_matrix(graph)

        def solve(omega):
            return jnp.linalg.solve(stiffness - omega**2 * jnp.diag(mu), omega**2 * mu + 0j)

        return jax.lax.map(solve, OMEGA)[:, [5, 3, 1]]


@pytest.mark.parametrize("unit", [1e-6, 1e4])
@pytest.mark.slow
def test_resonances_are_found_from_afar_in_any_units(unit):
    masses, _, stiffness, _ = full_matrices(GRAPH, MU)
    system = (1 + 0.04j) * stiffness - OMEGA[:, None, None] ** 2 * masses
    exact = np.linalg.solve(system, np.outer(OMEGA**2, MU)[..., None])[:, [5, 3, 1], 0]
    graph = GRAPH.replace(weights=unit * GRAPH.weights, ground=unit * GRAPH.ground)
    result = gj.reconstruct(graph, noisy(gj.Measurement(Shaken(jnp.array(0.04)), exact), 0.01))
    assert result.status.ok and (abs(result.mu - unit * MU) < 4 * result.std).all()


def test_physics_with_only_a_reverse_derivative():
    square = jax.custom_vjp(lambda x: x**2)
    square.defvjp(lambda x: (x**2, x), lambda x, change: (2 * x * change,))
    data = gj.Measurement(lambda graph, mu: jnp.tile(square(mu), 2), np.tile(MU**2, 2), 0.01)
    result = gj.reconstruct(GRAPH, data, gj.ModalFit(restarts=0))
    assert_allclose(result.std, 0.01 / (2 * MU * 2**0.5), rtol=1e-3)


def test_physics_can_tell_twins_apart():
    fork, mu = (
        gj.Graph.from_edges([(0, 1), (1, 2), (1, 3)], sensors=[0]),
        np.array([1, 1.3, 0.6, 2]),
    )
    modes = noisy(gj.boundary_spectrum(fork, mu), 1e-4)
    one = gj.reconstruct(fork, [modes, gj.Measurement(lambda g, mu: mu[2], 0.6, 0.05)], noise=1e-4)
    both = gj.reconstruct(
        fork, [modes, gj.Measurement(lambda g, mu: mu[2:].sum(), 2.6, 0.05)], noise=1e-4
    )
    assert one.status.ok and (abs(one.mu - mu) < 4 * one.std).all()
    assert both.twins == ((2, 3),) and both.determined.tolist() == [True, True, False, False]


def test_a_measurement_does_not_stand_in_for_a_silent_sensor():
    fork, mu = (
        gj.Graph.from_edges([(0, 1), (1, 2), (1, 3)], sensors=[0, 2]),
        np.array([1, 1.3, 0.6, 2]),
    )
    modes = noisy(gj.boundary_spectrum(fork, mu), 1e-4)
    modes = gj.Spectrum(modes.eigenvalues, modes.boundary_values * np.array([[1, np.nan]]))

    def twins(predict, value):
        problem = gj.Problem(fork, [modes, gj.Measurement(predict, value, 0.05)], start=mu)
        return jax.eval_shape(problem.refine, problem.initial).twins

    def under_jit(value):
        assert twins(lambda graph, mu: mu.sum(), value) == ((2, 3),)
        assert twins(lambda graph, mu: mu[2], value) == ()

    jax.eval_shape(under_jit, 4.9)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "in a nested jit"])
def test_a_function_is_read_afresh_for_each_fit(wrap):
    def predict(graph, mu):
        scales = np.full(12, scale)
        return wrap(lambda mu: scales * jnp.tile(mu, 2))(mu)

    for scale in (1.0, 2.0):
        result = gj.reconstruct(
            GRAPH, gj.Measurement(predict, np.tile(MU, 2), 0.01), gj.ModalFit(restarts=0)
        )
        assert_allclose(result.mu, MU / scale, rtol=1e-4)


@pytest.mark.slow
def test_it_goes_wherever_data_do(tmp_path, rng):
    data = gj.Measurement(cooling, cooled(rng))
    checkpoint = gj.io.Checkpoint(tmp_path / "fit.npz", GRAPH, data, interval=0)
    result = gj.reconstruct(GRAPH, data, progress=checkpoint)
    assert gj.reconstruct(GRAPH, data, resume=checkpoint.load()).log[0].startswith("Fit resumed")
    assert_allclose(pickle.loads(pickle.dumps(result)).predicted, result.predicted)
    gj.io.write_result(tmp_path / "r.json", GRAPH, result)
    assert_allclose(
        json.loads((tmp_path / "r.json").read_text())["predicted"]["values"], result.predicted
    )
    panels = {axes.get_title(): axes for axes in gj.plot.result(GRAPH, result, data=data).axes}
    assert_allclose(panels["Measurement"].lines[-1].get_ydata(), result.predicted[:, -1])
    study = gj.sensitivity(GRAPH, MU, 0.01, kind="additive", like=data)
    assert_allclose(0.01 * study.gains["frequency-fit"], study.bound, rtol=0.01)
    with pytest.raises(gj.InputError, match="holds a function"):
        gj.io.write_data(tmp_path / "d.npz", GRAPH, data)
