"""Faults that must be named."""

import re

import numpy as np
import pytest
from cases import HARD_MU, hard_to_find, noisy, tower, tower_modes, uneven
from problems import frame

import gelfand_jax as gj
from gelfand_jax.strategy import isolation

GRAPH, MU = tower()
QUICK = gj.ModalFit(restarts=2)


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
    assert "Only if not" not in result.hints[0]
    without = re.findall(r"\d: ([0-9.]+) \+-", result.hints[0])
    np.testing.assert_allclose(np.array(without, float), mu, rtol=0.02)


def test_a_sound_mode_is_not_blamed_for_a_spring_that_the_graph_lacks():
    (hint,) = gj.reconstruct(*frame(), edge_std=0.3, gain_std=0.03).hints
    assert re.match("Errors of about .* springs that the graph lacks.* Only if not, .*Row 3", hint)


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


def test_a_sensor_on_the_wrong_floor_is_named(rng):
    eigenvalues, shapes = tower_modes(GRAPH, rng)
    shapes[:, 2] = shapes[:, 3]
    assert_named(gj.reconstruct(GRAPH, gj.Spectrum(eigenvalues, shapes), QUICK), "Sensor 2 ")


def test_frequencies_in_place_of_a_few_eigenvalues_are_named(rng):
    eigenvalues, shapes = tower_modes(GRAPH, rng)
    result = gj.reconstruct(GRAPH, gj.Spectrum(eigenvalues[:4] ** 0.5, shapes[:4]), QUICK)
    assert result.status == "doubtful" and any("frequencies" in x for x in result.hints)
