"""The path that an accelerator takes, which GELFAND_JAX_COMPILE_ALL selects on the CPU."""

import check_device
import jax
import numpy as np
import pytest
from problems import bump_and_hole, pulse_record

import gelfand_jax as gj
from gelfand_jax import cli
from gelfand_jax.estimation import irls, solvers
from gelfand_jax.likelihoods.wave import builder, filters

pytestmark = pytest.mark.slow


@pytest.fixture
def compile_all(monkeypatch):
    monkeypatch.setenv("GELFAND_JAX_COMPILE_ALL", "1")


def test_the_demo(compile_all, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main(["demo", "--plot", str(tmp_path / "demo.png")])
    last = capsys.readouterr().out.splitlines()[-1].split()
    assert not stop.value.code and (last[0], last[-1]) == ("modal-fit", "ok")


@pytest.mark.parametrize("name", check_device.CASES)
def test_every_method_agrees_with_the_host_and_keeps_its_steps_on_the_device(name, monkeypatch):
    mu, call = check_device.CASES[name]()
    expected, advance, steps = call(), irls._advance, []

    def guarded(*arguments):
        """A step is one compiled call, to which nothing is uploaded."""
        steps.append(all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(arguments)))
        with jax.transfer_guard_host_to_device("disallow_explicit"):
            return advance(*arguments)

    monkeypatch.setattr(irls, "_advance", guarded)
    monkeypatch.setenv("GELFAND_JAX_COMPILE_ALL", "1")
    assert check_device.fault_in(found := call(), expected, mu) is None
    assert all(steps) and bool(steps) == found.method.endswith("fit")


def test_a_large_recording_stays_on_the_device_from_stage_to_stage(rng, monkeypatch):
    graph = gj.lattices.rectangular(16, 16)
    mu = bump_and_hole(*graph.positions[:256].T / 16, rng)
    data = pulse_record(graph, mu, [4, 20, 36, 52], 128, 0.5)
    for module, limit in (builder, "LONG_RUN"), (builder, "SMALL"), (solvers, "JACOBIAN_ENTRIES"):
        monkeypatch.setattr(module, limit, 0)
    monkeypatch.setattr(filters, "LARGE_RECORD", data.response.size)
    expected, as_array, downloads, stages = gj.reconstruct(graph, data), np.asarray, [], []

    def counted(value, *arguments, **options):
        if isinstance(value, jax.Array):
            downloads.append(value.size)
        return as_array(value, *arguments, **options)

    def watched(*arguments):
        with monkeypatch.context() as during_descent:
            during_descent.setattr(np, "asarray", counted)
            return irls.descend(*arguments)

    monkeypatch.setattr(solvers, "descend", watched)
    monkeypatch.setenv("GELFAND_JAX_COMPILE_ALL", "1")
    found = gj.reconstruct(graph, data, progress=lambda now: stages.append(now.stage))
    assert check_device.fault_in(found, expected, mu) is None
    assert np.diff(stages).max() > 1, "no stage was skipped"
    assert max(downloads) < 2 * len(mu)


def test_the_check_can_fail():
    mu, call = check_device.CASES["layer stripping"]()
    result = call()
    assert "from the truth" in check_device.fault_in(result, result, 1.1 * mu)


def test_a_failed_fit_is_diagnosed_and_a_sound_one_differentiated(compile_all):
    graph, mu = check_device.tower()
    modes = gj.add_noise(gj.boundary_spectrum(graph, mu), 1e-3, jax.random.key(0))
    wrong = graph.replace(weights=graph.weights * np.array([1, 1.3, 1, 1]))
    assert "edge 1-2 should be" in gj.reconstruct(wrong, modes, gj.ModalFit(restarts=1)).hints[0]

    def total(factor):
        data = gj.Spectrum(factor * modes.eigenvalues, modes.boundary_values)
        return gj.reconstruct(graph, data, gj.ModalFit(restarts=0)).mu.sum()

    expected = (total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(total)(1.0), expected, rtol=1e-4)


def test_a_bad_weight_gives_nan_as_on_a_gpu(compile_all):
    graph, mu = check_device.tower()
    assert np.isnan(
        jax.jit(lambda mu: gj.boundary_response(graph, mu, np.ones((1, 4, 5)), 0.5))(-mu)
    ).any()
