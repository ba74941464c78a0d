"""The precision and the device that a call chooses for itself."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import noisy, tower, uneven
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax.estimation import irls
from gelfand_jax.inverse import setting


@pytest.fixture
def single():
    with jax.enable_x64(False):
        yield
        assert not jax.config.jax_enable_x64


def is_single(tree):
    return all(
        x.dtype.name in ("float32", "complex64", "int32", "bool") for x in jax.tree.leaves(tree)
    )


def test_simulate_recover_fit_and_differentiate_with_64_bits_off(single):
    graph, mu = uneven()
    nd = gj.nd_map(graph, mu, 6)
    assert_allclose(gj.control.recover_weights(graph, nd), mu, rtol=1e-3)
    for data in nd, gj.boundary_spectrum(graph, mu):
        for method in gj.BoundaryControl(), None:
            result = gj.reconstruct(graph, data, method)
            assert result.status == "ok" and is_single(result)
            assert (abs(result.mu - mu) < 5 * result.std).all() and result.std.max() < 1e-3

    def total(mu):
        return gj.control.recover_weights(graph, gj.nd_map(graph, mu, 6, nd.dt)).sum()

    assert_allclose(jax.grad(total)(mu), 1, rtol=0.02)


@pytest.mark.slow
def test_32_bits_give_the_answers_of_64():
    def answers():
        graph, mu = tower()
        damping = gj.Damping(0.05, 0.05)
        exact = gj.frequency_response(
            graph, mu, np.linspace(0.02, 0.4, 30), drives=[0], damping=damping
        )
        errors = np.random.default_rng(0).normal(1, 0.01, exact.values.shape)
        data = gj.FrequencyResponse(exact.frequencies, exact.values * errors, [0])
        modes = [gj.boundary_spectrum(graph, mu * [1, x, 1, 1, 1, 1]) for x in (1, 1.1)]
        problem = gj.Problem(graph, data, start=mu, noise=0.01)
        return [
            gj.reconstruct(graph, data, gj.FrequencyFit(fixed={0: jnp.asarray(1.4)})).mu,
            gj.changes(graph, modes, noise=1e-3).mu,
            gj.cramer_rao(graph, jnp.asarray(mu), 0.01, like=exact, damping=damping),
            gj.detectable_change(graph, mu, 0.01),
            gj.noise_gain(graph, modes[0], gj.LayerStripping()),
            problem.refine(problem.initial).mu,
            problem.log_density(problem.initial),
        ], (gj.check(graph).as_dict(), gj.place_sensors(graph, 6, modes=2))

    expected, reports = answers()
    with jax.enable_x64(False):
        found, same = answers()
    assert is_single(found) and same == reports
    for x, y in zip(found, expected, strict=True):
        assert_allclose(x, y, rtol=1e-3)


@pytest.mark.slow
def test_the_studies_with_64_bits_off(single):
    graph, mu = tower()
    study = gj.sensitivity(graph, mu, 0.01, methods=[gj.ModalFit()])
    assert_allclose(study.bound * mu, gj.cramer_rao(graph, mu, 0.01), rtol=1e-5)
    exact, rough = gj.compare(graph, mu, [0, 1e-3], draws=3, methods=[gj.ModalFit()])
    assert exact.error_median < 1e-6 and 0.3 < rough.bound_ratio < 3


@pytest.mark.slow
def test_a_fit_after_the_same_graph_was_compiled_in_32_bits(single):
    graph, mu = tower()
    blow = np.eye(6)[:1, None] * np.exp(-((np.arange(60) / 2 - 6) ** 2))[None, :, None]
    damping = gj.Damping(0.05, 0.05)
    simulators = [
        jax.jit(lambda mu: gj.boundary_spectrum(graph, mu)),
        jax.jit(lambda mu: gj.nd_map(graph, mu, 6, 0.5)),
        jax.jit(lambda mu: gj.record(graph, mu, blow, 0.5, damping=damping, continuous=True)),
    ]
    exact = [simulate(mu) for simulate in simulators]
    for data in exact[:2]:
        weighted = gj.BoundaryControl(weighted=True)
        assert_allclose(gj.control.recover_weights(graph, noisy(data), weighted), mu, rtol=0.02)
        assert_allclose(gj.reconstruct(graph, noisy(data), weighted).mu, mu, rtol=0.02)
    for data in exact:
        result = gj.reconstruct(graph, noisy(data), edge_std=0.01)
        assert result.status == "ok" and (abs(result.mu - mu) < 4 * result.std).all()


def test_a_graph_that_was_made_in_32_bits():
    with jax.enable_x64(False):
        graph, mu = tower()
        modes = noisy(gj.boundary_spectrum(graph, mu))
    result = gj.reconstruct(graph, modes, noise=1e-3)
    assert result.mu.dtype == "float64" and (abs(result.mu - mu) < 4 * result.std).all()


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(x[None])])
def test_a_transformation_with_64_bits_off_says_what_to_do(single, transform):
    graph, mu = tower()
    modes = noisy(gj.boundary_spectrum(graph, mu))
    problem = gj.Problem(graph, modes, noise=1e-3)
    for name, function in {
        "reconstruct": lambda x: gj.reconstruct(graph, modes, noise=1e-3 * x).mu[0],
        "cramer_rao": lambda x: gj.cramer_rao(graph, x * mu, 0.01)[0],
        "Problem.log_density": lambda x: problem.log_density({"log_mu": x * jnp.ones(6)}),
    }.items():
        with pytest.raises(gj.InputError, match=f"{name} needs 64-bit.*with jax.enable_x64"):
            transform(function)(jnp.ones(()))
    with jax.enable_x64():
        assert np.isfinite(transform(function)(jnp.ones(())))


@pytest.fixture
def compiled_steps(monkeypatch):
    """Makes JAX claim a GPU, and lists whether each step of a descent took the path for one."""
    steps = []

    def advance(round_, *_):
        steps.append(isinstance(round_.first_cost, jax.Array))
        raise StopIteration

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(irls, "_advance", advance)
    return steps


@pytest.mark.slow
def test_with_a_gpu_only_a_large_fit_or_a_forced_one_goes_there(compiled_steps, monkeypatch):
    graph, mu = tower()
    data = gj.Measurement(lambda graph, mu: jnp.cumsum(mu), np.cumsum(mu), 0.01)
    committed = jax.device_put(graph, jax.devices()[0])

    def refine():
        problem = gj.Problem(graph, data, start=1.0)
        problem.refine(problem.initial)

    def take_one_step(fit):
        with pytest.raises(StopIteration):
            fit()
        return compiled_steps.pop()

    fits = [lambda: gj.reconstruct(committed, data, gj.ModalFit(start=1.0)), refine]
    assert [take_one_step(fit) for fit in fits] == [False, False]
    monkeypatch.setattr(setting, "LARGE_ALGEBRA", 100)
    assert [take_one_step(fit) for fit in fits] == [True, True]
    assert setting.may_choose_cpu()
    with jax.default_device(jax.devices()[0]):
        assert not setting.may_choose_cpu()


def test_what_is_large():
    def pulses(side):
        shape = jax.ShapeDtypeStruct((8, 8 * side, 4 * side), float)
        like = gj.Recording(*np.zeros((2, 1, 1, 1)))
        return gj.lattices.rectangular(side, side), [jax.tree.map(lambda _: shape, like)]

    assert not setting.is_large(*pulses(64)) and setting.is_large(*pulses(256))
    assert not setting.is_large(gj.lattices.paper_experiment(1)[0], [])
    assert setting.is_large(gj.lattices.rectangular(40, 40), [])


@pytest.mark.parametrize(("flags", "platforms"), [([], "cpu"), (["--device", "cpu"], "None")])
def test_a_small_command_does_not_even_start_a_gpu(tmp_path, monkeypatch, flags, platforms):
    graph, mu = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0, 2]), np.array([1.0, 2, 3])
    (tmp_path / "g.csv").write_text("u,v,w\n0,1,1\n1,2,1\n")
    gj.io.write_data(tmp_path / "d.npz", graph, gj.boundary_spectrum(graph, mu))
    script = (
        "import atexit, jax, gelfand_jax.cli as cli;"
        "atexit.register(lambda: print(jax.config.jax_platforms)); cli.main()"
    )
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    command = [sys.executable, "-c", script, "reconstruct", "g.csv", "d.npz", *flags]
    done = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert done.stdout.split()[-1] == platforms
