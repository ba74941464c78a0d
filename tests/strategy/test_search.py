"""Wrong minima that the search must leave, and competing ones that it must find."""

import jax
import numpy as np
import pytest
import reliability
import responses
from cases import noisy, tower, tower_modes

import gelfand_jax as gj
from gelfand_jax.estimation import solvers

GRAPH, MU = tower()
FORK = [(0, 1), (1, 2), (1, 3)]


def test_a_matrix_free_fit_tries_near_twins_swapped(monkeypatch, rng):
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    graph = gj.Graph.from_edges(FORK, [1, 1, 1.0001], sensors=[0])
    data = noisy(
        gj.record(graph, np.array([1, 1.3, 0.6, 2]), rng.normal(size=(2, 60, 1)), 0.5), 0.01
    )
    result = gj.reconstruct(graph, data, gj.NDFit(start=[1, 1.3, 2, 0.6], continuation=False))
    assert "ambiguous" in result.status.codes
    assert result.determined.tolist() == [True, True, False, False]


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
@pytest.mark.slow
def test_a_rival_that_the_first_sound_minimum_hides(case):
    found = reliability.trial(case)
    assert found["determined"] >= 10 and found["worst"] < 4


@pytest.mark.slow
def test_error_bars_follow_a_curved_valley():
    """To first order, weights at the end of this chain are ten standard errors off."""
    found = responses.response_trial("chain of 40", 10, 1)
    assert found["status"] == "partial" and found["worst"] < 5


@pytest.mark.slow
def test_an_attempt_that_gave_up_cannot_win():
    found = responses.record_trial("chain of 8", 12, 1)
    assert found["status"] == "ok" and found["worst"] < 4


@pytest.mark.slow
def test_a_rival_among_loose_weights_is_found():
    """The first minimum passes every check, and is 32 standard errors off."""
    found = responses.response_trial("chain of 40", 16, 2)
    assert found["status"] == "ok" and found["worst"] < 4


@pytest.mark.slow
def test_a_wave_fit_that_misses_a_trapped_mode_is_refused():
    graph, mu = gj.lattices.rectangular(8, 8), 30 ** np.random.default_rng(0).random(64)
    key = jax.random.fold_in(jax.random.key(0), 3)
    data = gj.add_noise(gj.boundary_spectrum(graph, mu), 1e-3, key)
    result = gj.reconstruct(graph, data, gj.NDFit(restarts=0))
    assert (abs(result.mu - mu) < 6 * result.std)[result.determined].all()
    assert result.status.ok or "unexplained" in result.status.codes


@pytest.mark.slow
def test_a_swap_is_followed_when_noise_has_shuffled_the_lowest_modes():
    found = reliability.trial(("modes: tree 40, 8 sensors", 41, 23))
    assert found["determined"] > 30 and found["worst"] < 4


@pytest.mark.slow
def test_a_wrong_minimum_does_not_pass_for_noise_among_few_data():
    """Its misfit is 1.8%, at a noise of 0.05% that is not stated."""
    found = reliability.trial(("modes: tree 24, 6 sensors, lowest 10", 75, 24))
    assert found["determined"] > 20 and found["worst"] < 4


@pytest.mark.slow
def test_substeps_do_not_pass_for_real_time():
    found = reliability.trial(("free decay: tower 6", 26, 24))
    assert found["all determined"] and found["worst"] < 4


@pytest.mark.slow
def test_swaps_are_tried_again_after_one_has_won():
    found = reliability.trial(("modes: tree 40, 8 sensors", 2, 7))
    assert found["all determined"] and found["worst"] < 4
