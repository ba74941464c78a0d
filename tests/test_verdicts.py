"""Weights that must not be called determined, and faults that must be named."""

import re

import jax
import numpy as np
import pytest
import reliability
import responses
from cases import noisy, tower, tower_modes, uneven
from problems import scipy_modes

import gelfand_jax as gj
from gelfand_jax.estimation import solvers
from gelfand_jax.strategy import isolation

GRAPH, MU = tower()
QUICK = gj.ModalFit(restarts=2)
HARD_MU = np.array([2.2, 1.6, 1.1, 1.4, 0.9, 0.7, 1.8, 2, 1.2, 0.8])
FORK = [(0, 1), (1, 2), (1, 3)]


def test_an_error_bar_widened_beyond_the_limit_is_not_determined():
    graph, mu = uneven()
    result = gj.reconstruct(
        graph, gj.boundary_spectrum(graph, mu), gj.LayerStripping(), edge_std=0.12
    )
    assert result.status == "partial" and result.determined.any()
    assert (result.determined == (result.std <= 0.1 * result.mu)).all()


@pytest.mark.parametrize("scale", [1, 1.02, 3])
def test_stripping_that_stops_short_is_still_checked(scale):
    graph, mu = gj.Graph.from_edges(FORK, [1, 1, 2], sensors=[0]), np.array([1, 1.3, 0.6, 2])
    modes = gj.boundary_spectrum(graph, mu)
    data = gj.Spectrum(modes.eigenvalues, scale * modes.boundary_values)
    assert gj.reconstruct(graph, data, gj.LayerStripping()).determined.sum() == 2 * (scale == 1)


def test_a_matrix_free_fit_tries_near_twins_swapped(monkeypatch, rng):
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    graph = gj.Graph.from_edges(FORK, [1, 1, 1.0001], sensors=[0])
    data = noisy(
        gj.record(graph, np.array([1, 1.3, 0.6, 2]), rng.normal(size=(2, 60, 1)), 0.5), 0.01
    )
    result = gj.reconstruct(graph, data, gj.NDFit(start=[1, 1.3, 2, 0.6], continuation=False))
    assert "ambiguous" in result.status.codes
    assert result.determined.tolist() == [True, True, False, False]


def column_times(factor):
    return lambda values, shapes: (values, shapes * np.where(np.arange(6) == 2, factor, 1))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (column_times(-1), "Sensor 2 has the wrong sign"),
        (column_times(1.3), r"(gain of sensor 2 should be|Sensor 2 is off: it reads) 1\.(29|30)"),
        (lambda w, v: (w[[0, 1, 2, 2, 3, 4]], v[[0, 1, 2, 2, 3, 4]]), "Row 4 .* repeats row 3"),
        (
            lambda w, v: (w * [1, 1, 1, 1, 1, 0.2], np.vstack([v[:5], v[1, ::-1]])),
            "Row 6 .* is no mode",
        ),
    ],
)
def test_a_fault_in_the_modes_is_named(spoil, words, rng):
    result = gj.reconstruct(GRAPH, gj.Spectrum(*spoil(*tower_modes(GRAPH, rng))), QUICK)
    assert_named(result, words)


@pytest.mark.parametrize(
    ("graph", "words"),
    [
        (GRAPH.replace(ground=0.0), r"Grounding is missing: the grounding of 0 should be 1\.[34]"),
        (GRAPH.replace(weights=[1.2, 0.9, 2, 0.7, 0.8]), r"edge 2-3 should be 1\.[01]"),
    ],
)
def test_a_fault_in_the_graph_is_named(graph, words, rng):
    assert_named(gj.reconstruct(graph, gj.Spectrum(*tower_modes(GRAPH, rng)), QUICK), words)


def assert_named(result, words, mu=MU):
    assert result.status == "doubtful" and re.search(words, result.hints[0])
    without = re.findall(r"\d: ([0-9.]+) \+-", result.hints[0])
    np.testing.assert_allclose(np.array(without, float), mu, rtol=0.02)


def hard_to_find(signs):
    """The first few restarts all end in a wrong minimum."""
    ends = [(0, 1), (0, 2), (1, 3), (1, 2), (3, 4), (4, 2), (4, 5), (2, 6), (5, 7), (5, 8), (8, 9)]
    weights = [16, 5, 6, 7, 9, 12, 5, 4, 8, 10, 12, 5]
    graph = gj.Graph.from_edges([*ends, (6, 9)], weights, sensors=[0, 3, 6, 7])
    values, shapes = scipy_modes(graph, HARD_MU)
    return graph, noisy(gj.Spectrum(values[:7], shapes[:7] * signs))


def test_a_suspect_that_comes_close_gets_a_full_search(monkeypatch):
    monkeypatch.setattr(isolation, "RESTARTS", 0)
    result = gj.reconstruct(*hard_to_find([1, 1, -1, 1]))
    assert_named(result, "Sensor 6 has the wrong sign", HARD_MU)


def test_a_missed_minimum_is_not_blamed_on_the_data():
    result = gj.reconstruct(*hard_to_find([1, 1, 1, 1]), gj.ModalFit(restarts=3))
    assert any("better minimum" in line for line in result.log)
    assert result.status.ok and not result.hints
    assert (abs(result.mu - HARD_MU) < 4 * result.std).all()


def test_a_reversed_channel_of_waves_is_named():
    graph, mu = uneven()
    nd = gj.nd_map(graph, mu, 8)
    data = noisy(gj.NDMap(nd.kernel.at[:, 5].mul(-1), nd.dt))
    result = gj.reconstruct(graph, data, gj.NDFit(restarts=1))
    assert f"Sensor {graph.boundary[5]} has the wrong sign" in result.hints[0]


def test_a_hopeless_search_ends_early(rng):
    seen, other = [], GRAPH.replace(weights=GRAPH.weights * rng.lognormal(0, 0.05, 5))
    result = gj.reconstruct(other, gj.Spectrum(*tower_modes(GRAPH, rng)), progress=seen.append)
    assert result.status == "doubtful" and seen[-1].attempt < 40


@pytest.mark.parametrize(
    "case",
    [
        ("modes: ring 12, 2 sensors", 9, 100),
        ("modes: tree 24, 6 sensors, lowest 10", 3, 100),
        ("modes: tree 24, 6 sensors, lowest 10", 9, 7),
        ("modes: tree 24, 6 sensors, lowest 10", 21, 8),
    ],
)
def test_a_rival_that_the_first_sound_minimum_hides(case):
    found = reliability.trial(case)
    assert found["determined"] > 10 and found["worst"] < 4


def test_error_bars_follow_a_curved_valley():
    """To first order, weights at the end of this chain are ten standard errors off."""
    found = responses.response_trial("chain of 40", 10, 1)
    assert found["status"] == "partial" and found["worst"] < 5


def test_an_attempt_that_gave_up_cannot_win():
    found = responses.record_trial("chain of 8", 12, 1)
    assert found["status"] == "ok" and found["worst"] < 4


def test_a_rival_among_loose_weights_is_found():
    """The first minimum passes every check, and is 32 standard errors off."""
    found = responses.response_trial("chain of 40", 16, 2)
    assert found["status"] == "ok" and found["worst"] < 4


def test_a_wave_fit_that_misses_a_trapped_mode_is_refused():
    graph, mu = gj.lattices.rectangular(8, 8), 30 ** np.random.default_rng(0).random(64)
    key = jax.random.fold_in(jax.random.key(0), 3)
    data = gj.add_noise(gj.boundary_spectrum(graph, mu), 1e-3, key)
    result = gj.reconstruct(graph, data, gj.NDFit(restarts=0))
    assert (abs(result.mu - mu) < 6 * result.std)[result.determined].all()
    assert result.status.ok or "unexplained" in result.status.codes


def test_a_swap_is_followed_when_noise_has_shuffled_the_lowest_modes():
    found = reliability.trial(("modes: tree 40, 8 sensors", 41, 23))
    assert found["determined"] > 30 and found["worst"] < 4


def test_a_wrong_minimum_does_not_pass_for_noise_among_few_data():
    """Its misfit is 1.8%, at a noise of 0.05% that is not stated."""
    found = reliability.trial(("modes: tree 24, 6 sensors, lowest 10", 75, 24))
    assert found["determined"] > 20 and found["worst"] < 4


def test_substeps_do_not_pass_for_real_time():
    found = reliability.trial(("free decay: tower 6", 26, 24))
    assert found["all determined"] and found["worst"] < 4


def test_swaps_are_tried_again_after_one_has_won():
    found = reliability.trial(("modes: tree 40, 8 sensors", 2, 7))
    assert found["all determined"] and found["worst"] < 4


@pytest.mark.parametrize(
    "case",
    [
        ("stripping: mesh 16, 8 sensors", 124, 8),
        ("stripping: mesh 16, 8 sensors", 2, 21),
        ("control: modes of square 20", 31, 21),
        ("control: modes of square 20", 5, 26),
    ],
)
def test_explicit_methods_allow_for_noise_of_the_other_kind(case):
    found = reliability.trial(case)
    assert found["all determined"] and found["worst"] < 5


def test_a_weak_grounding_does_not_pass_for_noise():
    assert "structured" in reliability.trial(("grounding left out", 3, 7))["codes"]
