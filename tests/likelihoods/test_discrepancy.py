"""What the model leaves out, on data from NumPy and SciPy."""

import re

import equinox as eqx
import jax
import laboratory as lab
import numpy as np
import pytest
import reliability
from towers import GRAPH, MU, assert_solved, bench, blow, response, scores

import gelfand_jax as gj
from gelfand_jax.estimation.discrepancy import BLOCKS
from gelfand_jax.estimation.likelihood import Point, Staged, Term
from gelfand_jax.strategy.discrepancy import with_discrepancy
from gelfand_jax.strategy.selection import Selection

ALL = dict.fromkeys(BLOCKS, 0.02)


@pytest.mark.parametrize("kind", ["response", "record"])
def test_the_jacobian_of_every_block(kind, rng):
    edges = [(0, 1), (1, 2), (2, 3)]
    graph = gj.Graph.from_edges(edges, sensors=[0, 2], ground={0: 1}, massless=[1])
    if kind == "response":
        data = gj.FrequencyResponse(np.linspace(0.02, 0.3, 20), np.ones((20, 2, 2)), [0, 3])
    else:
        signals = rng.normal(size=(2, 1, 40, 2))
        data = gj.Recording(force=signals[0], velocity=signals[1], dt=0.5, continuous=True)
    damping = "edges" if kind == "response" else "rayleigh"
    model = gj.Problem(graph, data, start=1, gain_std=0.1, damping=damping, discrepancy=ALL)._model
    (likelihood,), x = model.likelihoods, rng.normal(0, 0.02, model.unknowns.size)
    term = Term(likelihood, model.unknowns, likelihood.final_stage(), None)
    point = Point(x, term.compare(x), None)
    term = term._replace(weights=np.ones_like(point.comparison.error))
    closed, automatic = likelihood.linearise(term, point), Staged.linearise(likelihood, term, point)
    for ours, theirs in zip(closed[:2], automatic[:2], strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-7 * np.abs(theirs).max())


@pytest.mark.parametrize(
    ("blemish", "phrase"),
    [
        (lab.anti_alias, "every sensor lags by"),
        (lab.mounting, "% high at"),
        (lab.ac_coupling, "AC coupling"),
        (lab.modal_damping, "a ratio of its own for each mode"),
        (lab.sprung_masses, "modes above the band"),
    ],
)
def test_a_blemish_of_a_response_is_found_and_named(blemish, phrase, rng):
    data = response(rng, blemish, edge_std=0.1)
    assert_solved(gj.reconstruct(GRAPH, data, edge_std=0.1), phrase)


def test_a_large_lag_is_found_after_it_has_hidden_the_damping(rng, monkeypatch):
    """Beside a misfit of 40% the dashpots can seem needless. Here they are made to."""
    contest, dampings = Selection._contest, []

    def shedding(self, alternative):
        contest(self, alternative)
        if alternative.variant.damping == "none" and not self.best.estimate.is_sound:
            self.best = self.refit(alternative.variant, self.best)

    def noting(builder, found, refit):
        dampings.append(found.variant.damping)
        return with_discrepancy(builder, found, refit)

    def sharp_filter(made, _):
        made.filter(*lab.scipy.signal.butter(2, 2.5 * made.top, analog=True))

    monkeypatch.setattr(Selection, "_contest", shedding)
    monkeypatch.setattr("gelfand_jax.strategy.agenda.is_beyond_doubt", lambda _: False)
    monkeypatch.setattr("gelfand_jax.strategy.selection.with_discrepancy", noting)
    result = gj.reconstruct(GRAPH, response(rng, sharp_filter, edge_std=0.3), **lab.TUTORIAL)
    assert dampings[0] == "rayleigh"
    assert_solved(result, "every sensor lags by", within=0.1)


@pytest.mark.slow
def test_modes_above_the_band_do_not_pass_for_a_force_that_is_linear_between_samples():
    """That reading leaves a white residual too, with weights up to 19 standard errors off."""
    found = reliability.trial(("lab: blow, two blemishes", 17, 409))
    assert found["all determined"] and found["worst"] < 4


def test_the_lag_of_one_sensor_is_measured(rng):
    made, lags = bench(rng), np.array([0, 0, 9e-4])
    made.stages.append(lambda s, values: np.exp(-s * lags) * values)
    result = gj.reconstruct(GRAPH, lab.as_response(made, GRAPH, 0.01, rng))
    assert_solved(result)
    (found,) = re.findall(r"for: sensor 2 lags by ([0-9.]+) ms\.", "\n".join(result.log))
    delays = result.fitted["sensor_delays"]
    assert float(found) == pytest.approx(0.9, abs=0.02)
    assert np.all(np.abs(delays.value - lags) < 4 * delays.std)


def test_modal_damping_ratios_are_measured(rng):
    made = bench(rng, lab.modal_damping)
    eigenvalues, shapes = lab.scipy.linalg.eigh(made.stiffness, made.masses)
    true = np.diag(shapes.T @ made.dashpots @ shapes) / (2 * np.sqrt(eigenvalues))
    ratios = gj.reconstruct(GRAPH, lab.as_response(made, GRAPH, 0.01, rng)).fitted["damping_ratios"]
    assert np.all(np.abs(ratios.value - true) < 4 * ratios.std) and np.all(ratios.std < 0.02 * true)


def test_clean_data_lose_nothing(rng):
    data = response(rng)
    ours, plain = (gj.reconstruct(GRAPH, data, discrepancy=x) for x in (None, {}))
    assert np.array_equal(ours.mu, plain.mu) and np.array_equal(ours.std, plain.std)


def test_a_filter_is_allowed_for_in_data_without_noise(rng):
    data = lab.as_response(bench(rng, lab.anti_alias), GRAPH, 0.0, rng)
    result = gj.reconstruct(GRAPH, data)
    assert result.status.ok and np.abs(result.mu / MU - 1).max() < 1e-4


def test_the_blocks_do_not_hide_edges_that_are_off(rng):
    result = gj.reconstruct(GRAPH, response(rng, edge_std=0.01), gj.FrequencyFit(restarts=0))
    assert result.status == "doubtful" and any("edge_std" in hint for hint in result.hints)


def test_a_tolerance_that_excuses_a_residual_costs_precision(rng):
    clean, sprung = response(rng), response(rng, lab.sprung_masses)
    results = [gj.reconstruct(GRAPH, x, gain_std=0.03, discrepancy={}) for x in (clean, sprung)]
    assert_solved(results[1], "systematic", within=0.1)
    assert np.all(results[1].std > 20 * results[0].std)


def test_error_bars_cover_the_bias_that_the_coherence_bounds(rng):
    made = bench(rng, edge_std=0.1)
    made.force_noise = 0.15
    result = gj.reconstruct(GRAPH, lab.as_response(made, GRAPH, 0.001, rng), edge_std=0.1)
    assert_solved(result, within=0.02)
    assert np.all(result.mu > 1.015 * MU) and scores(result).max() < 1.96


@pytest.mark.parametrize(
    ("blemishes", "phrases"),
    [
        ((lab.delay,), ["every sensor lags by"]),
        ((lab.hum, lab.drift), ["mains hum at", "drift"]),
        ((lab.clipping,), ["is clipped"]),
    ],
)
def test_a_blemish_of_a_record_is_found_and_named(blemishes, phrases, rng):
    assert_solved(gj.reconstruct(GRAPH, blow(rng, *blemishes)), *phrases)


def test_single_clipped_samples_and_a_tone_that_is_no_hum(rng):
    made = bench(rng)
    made.faults.append(lambda t, x: x + 0.1 * x.std() * np.sin(2 * np.pi * 41.3 * t)[:, None])
    made.faults.append(lambda t, x: np.minimum(x, 0.85 * x.max()))
    result = gj.reconstruct(GRAPH, lab.as_blow(made, GRAPH, 0.003, rng))
    assert_solved(result, "is clipped", "a steady tone at 41.3")


def test_a_force_that_is_dropped_is_named(rng):
    result = gj.reconstruct(GRAPH, blow(rng, lab.delay), gj.NDFit(restarts=0), discrepancy={})
    assert_solved(result, "The force did not fit the motion, and was dropped")


def test_a_band_with_a_foreign_mode_can_be_left_out(rng):
    made = bench(rng)
    made.stages.append(lambda s, values: values + 6e-5 * s**2 / (s**2 + 0.3 * s + 75**2))
    data = lab.as_response(made, GRAPH, 0.01, rng)
    rest = data.without(10, 14)
    assert len(rest.frequencies) == ((data.frequencies < 10) | (data.frequencies > 14)).sum()
    # Its skirts are left, and move the weights by a few of their very small errors.
    result = gj.reconstruct(GRAPH, rest)
    assert result.status.ok and np.abs(result.mu / MU - 1).max() < 1e-3
    with pytest.raises(gj.InputError, match="Exclude less"):
        data.without(0, 100)


@pytest.mark.parametrize(
    ("discrepancy", "message"),
    [("auto", "Give a mapping"), ({"lag": 1}, "no block 'lag'"), ({"delay": -1}, "delay")],
)
def test_bad_widths(discrepancy, message, rng):
    with pytest.raises(gj.InputError, match=message):
        gj.Problem(GRAPH, response(rng), discrepancy=discrepancy)


def test_modes_have_no_discrepancy():
    with pytest.raises(gj.InputError, match="applies to frequency responses"):
        gj.reconstruct(GRAPH, gj.boundary_spectrum(GRAPH, MU), discrepancy={"delay": 0.1})


@pytest.mark.slow
def test_stated_blocks_are_pure_and_differentiable(rng, monkeypatch):
    # A prior far too narrow slows Gauss-Newton. Where it would stop, finite differences are still
    # 1.5e-4 from those of the minimum itself.
    monkeypatch.setattr("gelfand_jax.estimation.irls.POLISHED", 1e-12)
    data = response(rng, lab.delay, edge_std=0.1)

    def total(width):
        problem = gj.Problem(GRAPH, data, start=MU, edge_std=0.1, discrepancy={"delay": width})
        return problem.refine(problem.initial).mu.sum()

    assert total(0.2) == pytest.approx(MU.sum(), rel=2e-3)
    assert jax.jit(total)(0.2) == pytest.approx(float(total(0.2)), rel=1e-8)
    difference = (total(0.01 + 2e-6) - total(0.01 - 2e-6)) / 4e-6
    assert jax.grad(total)(0.01) == pytest.approx(float(difference), rel=1e-4)


@pytest.mark.slow
def test_a_fit_with_learnt_blocks_is_differentiable(rng):
    data = response(rng, lab.modal_damping, lab.delay, edge_std=0.1)
    tilt = np.linspace(0, 1, 300)[:, None, None]

    def first(change):
        tilted = eqx.tree_at(lambda x: x.values, data, data.values * (1 + change * tilt))
        return gj.reconstruct(GRAPH, tilted, edge_std=0.1).mu[0]

    difference = (first(1e-7) - first(-1e-7)) / 2e-7
    assert jax.grad(first)(0.0) == pytest.approx(float(difference), rel=1e-4)


def test_a_lag_of_radians_is_found(rng):
    def far_behind(bench, _):
        bench.stages.append(lambda s, values: np.exp(-2.5 * s / bench.top) * values)

    result = gj.reconstruct(GRAPH, response(rng, far_behind), gj.FrequencyFit(restarts=0))
    assert_solved(result, "every sensor lags")


def test_floors_whose_modes_above_the_band_differ_are_covered():
    """The differences leave no residual. Without room for them, a weight is 11 errors off."""
    assert reliability.trial(("lab: response, two blemishes", 8, 77))["worst"] < 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        # Hum that leaves too few independent values for a likelihood ratio.
        ("lab: blow, two blemishes", 3, 77),
        # New widths, for which the last minimum is a bad start.
        ("lab: response, two blemishes, tutorial's flags", 0, 78),
        # A filter, which the dynamic mass of one vertex mimics in a wrong minimum.
        ("lab: blow, two blemishes", 24, 409),
    ],
)
def test_blemishes_that_hide_each_other(case):
    found = reliability.trial(case)
    assert found["all determined"] and found["worst"] < 4


def test_large_filters_of_single_channels_are_no_correction():
    """They can mimic cross-talk to the noise, and then move a weight by 30%."""
    found = reliability.trial(("held out: cross_talk, tutorial's flags", 3, 77))
    assert found["status"] == "partial" and found["worst"] < 3
