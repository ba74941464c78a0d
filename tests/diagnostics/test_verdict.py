"""Weights that must not be called determined."""

import numpy as np
import pytest
import reliability
from cases import uneven

import gelfand_jax as gj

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


@pytest.mark.slow
def test_a_weak_grounding_does_not_pass_for_noise():
    assert "structured" in reliability.trial(("grounding left out", 3, 7))["codes"]
