from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from cases import assert_derivatives, noisy, tower, uneven, uniform
from problems import error

import gelfand_jax as gj
from gelfand_jax.estimation import matrix_free, solvers
from gelfand_jax.estimation.lbfgs import QuasiNewton
from gelfand_jax.likelihoods.wave import from_spectrum, time_stepping

GRAPH, MU = uneven()
ND = gj.nd_map(GRAPH, MU, 8)


def test_gauss_newton_from_a_constant():
    result = gj.reconstruct(GRAPH, ND)
    assert (result.method, result.status) == ("nd-fit", "ok") and error(result.mu, MU) < 1e-9
    assert result.history[-1] < 1e-10 < result.history[0]


def test_the_jacobian_of_a_short_record_one_time_after_another(monkeypatch):
    """All at once, that of 900 weights and 220 steps would take 30 GB."""
    problem = gj.Problem(GRAPH, noisy(gj.nd_map(GRAPH, MU, 9)), start=MU, noise=1e-3)
    in_batches = problem.refine(problem.initial)
    monkeypatch.setattr(time_stepping, "SHORT_RECORD", 0)
    np.testing.assert_allclose(in_batches.std, problem.refine(problem.initial).std, rtol=1e-6)


def test_a_spectrum_goes_through_the_formula():
    result = gj.reconstruct(GRAPH, noisy(gj.boundary_spectrum(GRAPH, MU)), gj.NDFit(T=8))
    assert result.status.ok and error(result.mu, MU) < 0.3
    assert 0.4 < np.sqrt(np.mean(((result.mu - MU) / result.std) ** 2)) < 2


@pytest.mark.parametrize("grouped", [False, True])
def test_the_noise_of_a_spectrum_in_closed_form_and_by_the_adjoint(monkeypatch, grouped):
    graph = GRAPH.replace(boundary_mu=np.linspace(0.5, 2, len(GRAPH.boundary)))
    groups = np.arange(len(MU)) // 2 if grouped else None
    data = noisy(gj.boundary_spectrum(graph, MU if groups is None else MU[groups]))
    closed = gj.reconstruct(graph, data, gj.NDFit(T=8), groups=groups)
    monkeypatch.setattr(from_spectrum.SpectralWaveLikelihood, "echoes", lambda *_: None)
    adjoint = gj.reconstruct(graph, data, gj.NDFit(T=8), groups=groups)
    np.testing.assert_allclose(closed.std, adjoint.std, rtol=1e-5)


@pytest.mark.parametrize(("optimiser", "limit"), [(optax.lbfgs(), 1e-5), (optax.adam(0.02), 0.05)])
def test_optax(optimiser, limit):
    assert error(gj.reconstruct(GRAPH, ND, gj.NDFit(optimiser, restarts=0)).mu, MU) < limit


@pytest.mark.parametrize("kind", ["relative", "additive"])
def test_error_bars(kind):
    results = [gj.reconstruct(GRAPH, noisy(ND, 0.01, seed, kind)) for seed in range(15)]
    assert all(result.status.ok for result in results)
    assert 0.8 < np.sqrt(np.mean([((r.mu - MU) / r.std) ** 2 for r in results])) < 1.2


def test_matrix_free_error_bars_agree_with_dense_ones(monkeypatch):
    data = noisy(ND, 0.01, kind="additive")
    dense = gj.reconstruct(GRAPH, data)
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    free = gj.reconstruct(GRAPH, data, gj.NDFit(start=dense.mu, continuation=False))
    assert free.status.ok
    assert 0.6 < np.median((free.std / dense.std).tolist()) < 1.7
    with pytest.raises(gj.InputError, match="lbfgs"):
        gj.reconstruct(GRAPH, data, gj.NDFit("gauss-newton"))


def test_matrix_free_error_bars_cover_what_a_descent_left_undone(monkeypatch):
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    monkeypatch.setattr(QuasiNewton, "terminate", lambda *_: np.True_)
    start = MU * np.where(np.arange(len(MU)) == 5, 1.01, 1)
    method = gj.NDFit(start=start, continuation=False, restarts=0)
    result = gj.reconstruct(GRAPH, noisy(ND, 1e-4, kind="additive"), method)
    assert 0.005 * MU[5] < abs(result.mu - MU)[5] < 3 * result.std[5]


def test_matrix_free_error_bars_cover_what_a_refit_has_not_settled(monkeypatch):
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    solve, is_slow = matrix_free._conjugate_gradients, np.arange(len(MU)) == 5

    def with_a_slow_vertex(*arguments):
        last = solve(*arguments)
        return last._replace(move=np.where(is_slow, 0.01, last.move))

    monkeypatch.setattr(matrix_free, "_conjugate_gradients", with_a_slow_vertex)
    method = gj.NDFit(start=MU, continuation=False, restarts=0)
    result = gj.reconstruct(GRAPH, noisy(ND, 1e-4, kind="additive"), method)
    relative = np.asarray(result.std / result.mu)
    assert relative[5] == pytest.approx(0.01, rel=0.01) and relative[~is_slow].max() < 1e-3


def test_matrix_free_error_bars_show_progress_and_can_be_interrupted(monkeypatch):
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)

    def interrupt(now):
        if now.task == "error bars" and now.seconds_left is not None:
            raise KeyboardInterrupt

    method = gj.NDFit(start=MU, continuation=False, restarts=0)
    result = gj.reconstruct(GRAPH, noisy(ND, 1e-4, kind="additive"), method, progress=interrupt)
    assert "interrupted" in result.status.codes and "error bars" in result.log[-1]
    assert error(result.mu, MU) < 0.1 and not result.determined.any()


def test_matrix_free_error_bars_determine_no_weight_that_the_waves_miss(monkeypatch, rng):
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    edges, weights = [(0, 1), (1, 2), (2, 3), (1, 4)], [1, 1, 1, 1e-7]
    graph, mu = gj.Graph.from_edges(edges, weights, sensors=[0, 3]), np.array([1, 1.1, 1, 0.9, 3])
    data = noisy(gj.nd_map(graph, mu, 10), 0.01, kind="additive")
    result = gj.reconstruct(graph, data, gj.NDFit(start=1.0, restarts=0))
    assert result.determined.tolist() == [True] * 4 + [False] and result.resolution[4] < 0.2


def test_a_smooth_field_is_raised_until_the_scheme_is_stable():
    graph, mu = gj.lattices.rectangular(6, 6), np.ones(36)
    data = noisy(gj.nd_map(graph, mu, 8), 1e-3)
    result = gj.reconstruct(graph, data, gj.NDFit(start=0.8, restarts=0), smooth=4)
    assert result.status.ok and error(result.mu, mu) < 0.1


def test_exact_data_do_not_overflow_32_bits(monkeypatch):
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    result = gj.reconstruct(GRAPH, ND, gj.NDFit(start=MU, continuation=False, restarts=0))
    assert result.status.ok and result.std.max() < 1e-4


def test_other_edge_weights_are_flagged(rng):
    other = GRAPH.replace(weights=GRAPH.weights * rng.normal(1, 0.003, 40))
    assert "structured" in gj.reconstruct(other, noisy(ND), gj.NDFit(restarts=0)).status.codes


def test_bounds_prior_and_fixed_weights():
    method = gj.NDFit(start=1.0, bounds=(0.4, 1.6), prior_std=0.5, fixed={3: MU[3]}, restarts=0)
    result = gj.reconstruct(GRAPH, ND, method)
    assert result.status.ok and error(result.mu, MU) < 1e-6
    tight = gj.reconstruct(
        GRAPH, ND, gj.NDFit(start=1.0, bounds=(0.4, 1.1), prior_std=0.5, restarts=0)
    )
    assert tight.mu.max() <= 1.1 + 1e-12 and not tight.status.ok


def test_a_coarse_recording_gets_substeps(rng):
    graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3)], sensors=[0, 3])
    mu = np.array([1, 0.8, 1.2, 0.9])
    recording = gj.record(graph, mu, rng.normal(size=(2, 30, 2)), 1.5, substeps=2)
    result = gj.reconstruct(graph, recording.with_substeps(None), gj.NDFit(restarts=0))
    assert result.status.ok and error(result.mu, mu) < 1e-8
    assert "The record is read as the wave scheme, with 2 substeps." in result.log


def test_checkpoint_and_resume(tmp_path):
    checkpoint = gj.io.Checkpoint(tmp_path / "fit.npz", GRAPH, ND, interval=0)

    def stop_midway(progress):
        checkpoint(progress)
        if progress.stage == 5:
            raise KeyboardInterrupt

    assert "interrupted" in gj.reconstruct(GRAPH, ND, progress=stop_midway).status.codes
    seen = []
    result = gj.reconstruct(GRAPH, ND, progress=seen.append, resume=checkpoint.load())
    assert seen[0].stage == 5 and result.status.ok and error(result.mu, MU) < 1e-9
    with pytest.raises(gj.InputError, match="not a checkpoint of this graph"):
        gj.io.Checkpoint(tmp_path / "fit.npz", GRAPH, noisy(ND))


def test_implicit_derivatives_on_a_symmetric_graph():
    graph, mu = uniform()
    nd = gj.nd_map(graph, mu, 8)
    assert_derivatives(
        lambda x: (
            gj.reconstruct(
                graph.replace(weights=x[0]), gj.NDMap(x[1], nd.dt), gj.NDFit(restarts=0)
            ).mu
        ),
        (graph.weights, nd.kernel),
    )


def test_new_values_compile_nothing():
    def work(seed):
        graph, mu = uneven(seed)
        gj.reconstruct(graph, noisy(gj.nd_map(graph, mu, 8), seed=seed))

    def count(event, *_, **__):
        events.append(event)

    work(1)
    events = []
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        work(2)
        assert not [event for event in events if "compile" in event and "trace" not in event]
        jax.jit(lambda x: x + 1)(1.0)
        assert any("backend_compile" in event for event in events)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


def test_a_damped_response_of_the_boundary_holds_the_stretch_of_each_sensor(rng):
    graph, mu = tower()
    options = {"dt": 0.5, "damping": gj.Damping(0.03, 0.02)}
    source = np.zeros((1, 80, 6))
    source[:, 1:20] = rng.normal(size=(19, 6))
    record = gj.Recording(source, gj.boundary_response(graph, mu, source, **options), 0.5)
    result = gj.reconstruct(graph, noisy(record), gj.NDFit(restarts=0), damping="rayleigh")
    assert result.status.ok and abs((result.mu - mu) / result.std).max() < 4


def test_too_few_steps_end_a_fit_before_it_has_converged():
    result = gj.reconstruct(GRAPH, ND, gj.NDFit(optimiser="lbfgs", max_steps=1, restarts=0))
    assert result.status == "doubtful" and 1e-3 < error(result.mu, MU) < error(1 + 0 * MU, MU)


def test_a_hurried_descent_that_fails_is_made_again_with_patience(monkeypatch):
    """One step in each stage, and two at the end, reach nothing."""
    hurried = replace(solvers.LBFGS_BUDGET, stage_steps=1, round_steps=2, final_steps=2)
    monkeypatch.setattr(solvers, "LBFGS_BUDGET", hurried)
    first, second = (
        gj.reconstruct(GRAPH, noisy(ND), gj.NDFit(optimiser="lbfgs", restarts=k)) for k in (0, 1)
    )
    assert second.misfit < first.misfit / 2
