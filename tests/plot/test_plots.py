import numpy as np
from cases import tower, tower_modes
from numpy.testing import assert_allclose
from problems import as_built, numpy_response

import gelfand_jax as gj


def test_the_model_is_drawn_over_the_measurement(rng):
    graph = tower()[0]
    real = as_built(graph, 0.1, rng)
    data = gj.Spectrum(*tower_modes(real, rng))
    result = gj.reconstruct(graph, data, gj.ModalFit(restarts=0), edge_std=0.1)
    panels = {axes.get_title(): axes for axes in gj.plot.result(graph, result, data=data).axes}
    measured, model = (line.get_ydata() for line in panels["Frequencies"].lines)
    assert_allclose((2 * np.pi * measured) ** 2, data.eigenvalues)
    assert_allclose((2 * np.pi * model) ** 2, result.predicted.eigenvalues)
    (third,) = (axes for title, axes in panels.items() if title.startswith("Mode 3"))
    assert_allclose(third.lines[-1].get_ydata(), data.boundary_values[2])
    moved = panels["How far the edges moved"].collections[0].get_array()
    assert_allclose(moved, 100 * (real.weights / graph.weights - 1), atol=2)


def test_a_response_is_drawn_in_magnitude_and_phase(rng):
    (graph, mu), hertz = tower(), np.linspace(0.02, 0.4, 60)
    values = numpy_response(graph, mu, hertz, [5], gj.Damping(0.02, 0.02))
    data = gj.FrequencyResponse(hertz, values * rng.normal(1, 0.01, values.shape), [5])
    figure = gj.plot.result(graph, gj.reconstruct(graph, data), data=data)
    first = next(
        k for k, axes in enumerate(figure.axes) if axes.get_title().startswith("From 5 to 0")
    )
    magnitude, phase = (figure.axes[k].lines[-1].get_ydata() for k in (first, first + 3))
    assert_allclose(magnitude * np.exp(1j * np.radians(phase)), values[:, 0, 0], rtol=0.02)


def test_a_small_problem_shows_its_numbers_and_its_mac(rng):
    graph, mu = tower()
    data = gj.Spectrum(*tower_modes(graph, rng))
    result = gj.reconstruct(graph, data, effort="quick")
    axes = gj.plot.result(graph, result, mu, data=data).axes
    shown = [x.get_text().split(" \u00b1 ") for x in axes[0].child_axes[0].get_yticklabels()]
    assert_allclose(np.array(shown, float).T, [result.mu, 1.96 * result.std], rtol=0.05)
    a, b = (np.asarray(x.boundary_values) for x in (data, result.predicted))
    expected = [[(x @ y) ** 2 / (x @ x) / (y @ y) for y in b] for x in a]
    (mac,) = (x.images[0].get_array() for x in axes if x.images)
    assert_allclose(mac, expected)


def test_the_grey_bars_are_as_narrow_at_a_changed_weight_as_the_test_of_its_change():
    graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0, 1, 2], ground={0: 1.0})
    states = [gj.boundary_spectrum(graph, [1.0, x, 3.0]) for x in (2.0, 3.0)]
    found = gj.changes(graph, states, noise=0.001, edge_std=0.2, gain_std=0.03)
    reach = np.array([bar.get_height() / 2 for bar in gj.plot.changes(found).axes[0].patches])
    by_std = found.threshold * np.asarray(found.std[0])
    assert_allclose(reach[[0, 2]], by_std[[0, 2]], rtol=0.01)
    assert reach[1] < 0.2 * by_std[1]


def test_an_explicit_method_is_drawn_with_the_modes_of_its_weights(rng):
    graph = tower()[0]
    data = gj.Spectrum(*tower_modes(graph, rng, noise=0))
    result = gj.reconstruct(graph, data, gj.LayerStripping())
    panels = {axes.get_title(): axes for axes in gj.plot.result(graph, result, data=data).axes}
    measured, model = (line.get_ydata() for line in panels["Frequencies"].lines)
    assert_allclose(model, measured, rtol=1e-9)
