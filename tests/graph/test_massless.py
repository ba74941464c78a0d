"""Against SciPy on the whole graph, and against vertices that are merely very light."""

import numpy as np
import pytest
from cases import assert_derivatives, noisy
from numpy.testing import assert_allclose
from problems import as_built, error, scipy_modes
from reference import Dense

import gelfand_jax as gj

EDGES = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (1, 6), (2, 5)]
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, 9)
GRAPH = gj.Graph.from_edges(
    EDGES, WEIGHTS, sensors=[0, 2, 4, 7], massless=[2, 1, 6], ground={1: 0.3, 7: 0.5}
)
MU = np.array([1.0, 1.6, 0.7, 1.3, 0.9])


def test_order_and_modes():
    assert (GRAPH.interior, GRAPH.massless) == ((0, 3, 4, 5, 7), (1, 2, 6))
    spectrum, (eigenvalues, shapes) = gj.boundary_spectrum(GRAPH, MU), scipy_modes(GRAPH, MU)
    assert_allclose(spectrum.eigenvalues, eigenvalues)
    assert_allclose(abs(spectrum.boundary_values), abs(shapes))


def test_waves_balance_the_forces_at_every_vertex(rng):
    force, dt = rng.normal(size=(1, 12, 4)), 0.4
    u = np.asarray(gj.solve_wave(GRAPH, MU, -force, dt))[0]
    whole = gj.Graph.from_edges(
        EDGES, WEIGHTS, sensors=GRAPH.boundary, vertices=GRAPH.interior + GRAPH.massless
    )
    flow = Dense(whole.replace(ground=GRAPH.ground)).flow
    assert_allclose(u[1:] @ flow[8:].T, -force[0, 1:], atol=1e-12)
    inertia = np.pad(MU, (0, 3)) * np.diff(u[:, :8], 2, axis=0) / dt**2
    assert_allclose(inertia, u[1:-1] @ flow[:8].T, atol=1e-12)
    assert_allclose(gj.record(GRAPH, MU, force, dt).response[0], u[:, [0, 6, 2, 4]], atol=1e-12)
    spectral = gj.nd_map_from_spectrum(GRAPH, gj.boundary_spectrum(GRAPH, MU), 3, dt)
    assert_allclose(gj.nd_map(GRAPH, MU, 3, dt).kernel, spectral.kernel, atol=1e-12)
    assert_derivatives(lambda x: gj.boundary_response(*x, force, dt), (GRAPH, MU))


@pytest.mark.parametrize("method", [gj.BoundaryControl(), gj.LayerStripping(), gj.ModalFit()])
def test_each_method_from_modes(method):
    result = gj.reconstruct(GRAPH, gj.Spectrum(*scipy_modes(GRAPH, MU)), method)
    assert result.status.ok and result.labels == GRAPH.interior and error(result.mu, MU) < 1e-6


def test_a_recording_with_a_drive_on_a_massless_vertex(rng):
    real = as_built(GRAPH, 0.03, rng)
    data = noisy(gj.record(real, MU, rng.normal(size=(2, 40, 4)), 0.4))
    result = gj.reconstruct(GRAPH, data, edge_std=0.03)
    edges = result.fitted["edges"]
    assert result.status.ok and abs((result.mu - MU) / result.std).max() < 4
    assert abs((edges.value - real.weights) / edges.std).max() < 4


def test_twins_that_only_elimination_shows():
    edges = [(0, 1), (1, 2), (1, 3), (3, 4)]
    graph = gj.Graph.from_edges(edges, [1, 1, 2, 2], sensors=[0], massless=[3])
    assert gj.check(graph).twins == ((2, 4),)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"massless": [9]}, "Unknown label.*massless: 9"),
        ({"massless": [2, 3]}, "all massless: 2, 3.*ungrounded"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(gj.InputError, match=message):
        gj.Graph.from_edges([(0, 1), (2, 3)], sensors=[0, 2], **options)
