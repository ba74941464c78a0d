"""How long a fit searches, and what it claims when it is cut short."""

import time

import jax
import laboratory as lab
import numpy as np
import pytest
from problems import chain, grid, natural_hertz, numpy_response, rough, scipy_modes
from towers import GRAPH, MU, response

import gelfand_jax as gj
from gelfand_jax.cli.fitting import _progress_in_words
from gelfand_jax.errors import Unsupported
from gelfand_jax.estimation import progress
from gelfand_jax.likelihoods import variants


@pytest.fixture
def few_modes(rng):
    """So few that a normal search looks for a second minimum."""
    graph = chain(5, rng, 2)
    exact = scipy_modes(graph, rough(graph, rng))
    return graph, gj.Spectrum(*(x * rng.normal(1, 1e-3, x.shape) for x in exact))


def attempts(*arguments, **options):
    seen = []
    result = gj.reconstruct(*arguments, progress=seen.append, **options)
    return result, seen[-1].attempt + 1


@pytest.mark.slow
def test_effort(few_modes, rng):
    levels = ("quick", "normal", "thorough")
    found = [attempts(*few_modes, effort=x, edge_std=0.01) for x in levels]
    (quick, normal, thorough), counts = zip(*found, strict=True)
    assert counts[0] < counts[1] <= counts[2] and normal.status.ok and thorough.status.ok
    assert quick.status == "partial" and quick.status.codes == ("cut_short",)
    assert not quick.determined.any() and np.all(np.abs(quick.mu - normal.mu) < quick.std)
    # Ample data call for no such look, so a quick search leaves nothing out.
    ample = response(rng)
    assert gj.reconstruct(GRAPH, ample, effort="quick").status.ok
    assert attempts(GRAPH, ample, effort="thorough")[1] > attempts(GRAPH, ample)[1]


def test_attempts_that_come_back_end_early(few_modes, monkeypatch):
    early = gj.reconstruct(*few_modes, gj.ModalFit(restarts=6), edge_std=0.01)
    monkeypatch.setattr("gelfand_jax.strategy.multistart.COME_BACK", -1.0)
    late = gj.reconstruct(*few_modes, gj.ModalFit(restarts=6), edge_std=0.01)
    assert len(early.history) < len(late.history) and early.status.ok
    np.testing.assert_allclose([early.mu, early.std], [late.mu, late.std], rtol=1e-6)


def test_a_quick_search_tries_no_faults(few_modes):
    graph, modes = few_modes
    result = gj.reconstruct(
        graph.replace(weights=graph.weights.at[1].mul(2)), modes, effort="quick"
    )
    assert result.status == "doubtful" and "tries no faults" in result.log[-1]


@pytest.fixture
def clock(monkeypatch):
    """It stands still, until a test moves it."""
    now = [time.monotonic()]
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    return now


@pytest.mark.parametrize(
    ("task", "status"), [("first descent", "doubtful"), ("looking for a competing", "partial")]
)
def test_a_time_limit(few_modes, clock, task, status):
    def run_out(now):
        clock[0] += 100 * now.task.startswith(task)

    result = gj.reconstruct(*few_modes, edge_std=0.01, time_limit=10, progress=run_out)
    assert result.status == status and "cut_short" in result.status.codes and task in result.log[-1]
    assert not result.determined.any() and np.isfinite(result.mu).all()
    assert np.isfinite(result.std).all() == (status == "partial")


def test_an_early_stage_of_a_later_attempt_does_not_replace_a_minimum(rng):
    """Smoothed data are met far more closely than noisy ones."""

    def interrupt(now):
        if now.task.startswith("looking for a competing") and now.misfit < 0.003:
            raise KeyboardInterrupt

    result = gj.reconstruct(GRAPH, response(rng), effort="thorough", progress=interrupt)
    assert result.status.codes == ("interrupted",) and np.isfinite(result.std).all()


def test_a_time_limit_in_the_trials_after_a_fit(few_modes, clock, rng):
    def run_out(now):
        clock[0] += 100 * (now.task in ("looking for a fault", "trying the other kind of change"))

    graph, modes = few_modes
    wrong, options = (
        graph.replace(weights=graph.weights.at[1].mul(2)),
        {"time_limit": 10, "progress": run_out},
    )
    result = gj.reconstruct(wrong, modes, gj.ModalFit(restarts=1), **options)
    assert result.status == "doubtful" and "faults was cut short" in result.log[-1]
    found = gj.changes(GRAPH, [response(rng), response(rng)], **options)
    assert "cut_short" in found.status.codes and not found.determined.any()


def test_progress_says_what_is_running_and_what_is_left(rng, clock):
    seen = []

    def watch(now):
        clock[0] += 1
        seen.append(now)

    gj.reconstruct(GRAPH, response(rng, lab.delay), progress=watch)
    assert {"first descent", "choosing the model"} <= {now.task for now in seen}
    first = [now for now in seen if now.task == "first descent"]
    assert first[0].seconds_left is None and 0 < first[-1].seconds_left < len(first) / 2
    assert "first descent" in (words := _progress_in_words(first[-1])) and words.endswith(
        f"{first[-1].misfit:.2e}"
    )
    monitor = progress.Monitor(callback=seen.append)
    monitor.report(0, np.nan, np.zeros(3), 0.0)
    assert monitor.latest is None and all(np.isfinite(now.misfit) for now in seen)


def test_bad_limits(few_modes):
    for options, words in (({"effort": "hard"}, "effort"), ({"time_limit": 0}, "time_limit")):
        with pytest.raises(gj.InputError, match=words):
            gj.reconstruct(*few_modes, **options)
    with pytest.raises(gj.InputError, match="no clock"):
        jax.jit(lambda data: gj.reconstruct(few_modes[0], data, time_limit=1).mu)(few_modes[1])


def test_a_response_at_every_vertex_starts_from_the_balance_of_forces(rng, monkeypatch):
    graph = grid(5, 6, rng, 30).replace(ground={0: 1.0})
    low, high = natural_hertz(graph, mu := rough(graph, rng))
    hertz, damping = np.linspace(low / 2, high, 60), gj.Damping.from_ratio(0.02, low, high)
    values = numpy_response(graph, mu, hertz, [7], damping, order=2)
    values = values * (1 + 0.01 * lab.complex_noise(rng, *values.shape))
    data = gj.FrequencyResponse(hertz, values, [7], quantity="acceleration")
    monkeypatch.setattr(variants, "EXPENSIVE", 0)
    result, count = attempts(graph, data)
    assert result.status.ok and np.all(np.abs(result.mu - mu) < 4.5 * result.std)
    assert count == 1 and len(result.history) < 25
    # With other edges the forces do not balance, and the continuation is taken.
    drawn = graph.replace(weights=graph.weights * rng.lognormal(0, 0.3, len(graph.weights)))
    seen = []
    gj.reconstruct(drawn, data, time_limit=1e-9, progress=seen.append)
    assert seen[0].stage == 0


@pytest.mark.parametrize("samples_in_period", [5, 12])
def test_the_samples_of_a_long_record_begin_with_the_damping_of_its_average(
    samples_in_period, rng, monkeypatch
):
    """Each model has its own unit for the rates. From the right ones, two steps reach the noise."""
    monkeypatch.setattr("gelfand_jax.strategy.records.FEW_STEPS", 2)
    bench = lab.bench_for(GRAPH, MU, {}, rng)
    force = np.convolve(rng.normal(size=4000), np.hanning(9))
    force = np.pad(force, (20, 2**15 - 20 - len(force)))
    data = lab.as_record(bench, force, 4000, 2 * np.pi / bench.top / samples_in_period, 0.01, rng)
    result = gj.reconstruct(GRAPH, data)
    assert result.status.ok and np.all(np.abs(result.mu - MU) < 4 * result.std)
    assert "averaged" not in result.log[0]


def test_a_very_long_record_keeps_to_its_average(rng, monkeypatch):
    data = lab.as_random(lab.bench_for(GRAPH, MU, {}, rng), GRAPH, 0.01, rng)
    monkeypatch.setattr("gelfand_jax.likelihoods.wave.builder.SMALL", 1e5)
    result = gj.reconstruct(GRAPH, data)
    assert result.status.ok and "record is long" in result.log[0]
    assert np.all(np.abs(result.mu - MU) < 4 * result.std)


@pytest.mark.parametrize("is_spoilt", [False, True])
def test_a_long_record_with_no_average_is_searched_on_its_beginning(is_spoilt, rng, monkeypatch):
    monkeypatch.setattr("gelfand_jax.strategy.records.VERY_LONG_RECORD", 500)
    monkeypatch.setattr("gelfand_jax.strategy.records.SEARCHED_STEPS", 250)
    blow = lab.as_blow(lab.bench_for(GRAPH, MU, {}, rng), GRAPH, 0.01, rng)
    motion = np.array(blow.response)
    motion[:, 400:] *= 1 + is_spoilt
    data = gj.Recording(force=blow.source, acceleration=motion, dt=blow.dt, continuous=True)
    result = gj.reconstruct(GRAPH, data)
    assert result.status.ok and np.all(np.abs(result.mu - MU) < 4 * result.std)
    assert result.predicted.response.shape == motion.shape
    assert np.isnan(result.predicted.response[:, -1]).all() == is_spoilt
    assert ("samples were used" in result.log[0]) == is_spoilt


@pytest.mark.slow
def test_what_is_too_large_to_try_fails_no_fit(rng, monkeypatch):
    builder = "gelfand_jax.likelihoods.wave.builder"
    bench, once = lab.bench_for(GRAPH, MU, {}, rng), gj.NDFit(restarts=0)
    # There is room for a smooth force, and none for the further lines of a linear one.
    monkeypatch.setattr(f"{builder}.AFFORDABLE", 2e4)
    monkeypatch.setattr(f"{builder}.warped", too_long)
    assert gj.reconstruct(GRAPH, lab.as_blow(bench, GRAPH, 0.01, rng), once).status.ok
    # The average fails its checks, and there is no room for the samples.
    wrong = GRAPH.replace(weights=GRAPH.weights * np.array([1, 1.5]))
    result = gj.reconstruct(wrong, lab.as_random(bench, GRAPH, 0.01, rng), once)
    assert result.status == "doubtful" and "record is long" in result.log[0]


def too_long(*_):
    raise Unsupported("The record is too long.")


def test_a_long_record_whose_beginning_fails_is_searched_no_further(rng, monkeypatch):
    monkeypatch.setattr("gelfand_jax.strategy.records.VERY_LONG_RECORD", 500)
    monkeypatch.setattr("gelfand_jax.strategy.records.SEARCHED_STEPS", 250)
    blow = lab.as_blow(lab.bench_for(GRAPH, MU, {}, rng), GRAPH, 0.01, rng)
    motion = np.asarray(blow.response)[..., ::-1]
    data = gj.Recording(force=blow.source, acceleration=motion, dt=blow.dt, continuous=True)
    result = gj.reconstruct(GRAPH, data, gj.NDFit(restarts=0))
    assert result.status == "doubtful" and "samples were used" in result.log[0]


def test_ctrl_c_before_any_step_is_passed_on(few_modes, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("gelfand_jax.strategy.selection.multistart", interrupt)
    with pytest.raises(KeyboardInterrupt):
        gj.reconstruct(*few_modes[:2])


@pytest.mark.slow
def test_a_quick_search_under_jit_says_what_it_skipped(few_modes):
    graph, modes = few_modes[:2]
    result = jax.jit(lambda x: gj.reconstruct(graph, x, effort="quick"))(modes)
    assert "cut_short" in result.status.codes and not result.determined.any()
