"""Modes as a test gives them."""

import numpy as np
import pytest
from cases import tower, tower_modes, uneven
from numpy.testing import assert_allclose
from problems import error, frame, scipy_modes
from reference import Dense

import gelfand_jax as gj

GRAPH, MU = tower()
QUICK = gj.ModalFit(restarts=2)


def assert_right(result, mu=MU):
    assert result.status.ok and abs((result.mu - mu) / result.std).max() < 4


def test_the_remainder_of_a_complex_shape_counts_as_noise(rng):
    eigenvalues, shapes = tower_modes(GRAPH, rng)
    phases = np.exp(2j * np.pi * rng.random((6, 1)))
    real, turned = (
        gj.reconstruct(GRAPH, gj.Spectrum(eigenvalues, x), QUICK) for x in (shapes, phases * shapes)
    )
    assert_allclose(turned.mu, real.mu, rtol=1e-8)
    for _ in range(4):
        complex_shapes = phases * (shapes + 0.01j * rng.normal(size=(6, 6)))
        result = gj.reconstruct(GRAPH, gj.Spectrum(eigenvalues, complex_shapes), QUICK)
        assert_right(result)
        assert (result.std > 2 * real.std).all()


def test_cells_that_were_not_measured_are_predicted(rng):
    eigenvalues, shapes = tower_modes(GRAPH, rng)
    order, holes = rng.permutation(6), shapes.copy()
    holes[:, 2] = holes[4] = holes[0, 0] = np.nan
    data = gj.Spectrum(eigenvalues[order], holes[order])
    result = gj.reconstruct(GRAPH, data, QUICK)
    assert_right(result)
    assert_allclose(abs(result.predicted.boundary_values), abs(shapes[order]), atol=0.02)
    with pytest.raises(gj.InputError, match="not measured"):
        gj.reconstruct(GRAPH, data, gj.LayerStripping())


def test_a_missing_cell_inside_a_cluster():
    graph = gj.lattices.rectangular(4, 4)
    eigenvalues, shapes = Dense(graph).spectrum(np.ones(16))
    shapes[1, 3] = shapes[7, 0] = np.nan
    assert (
        error(gj.reconstruct(graph, gj.Spectrum(eigenvalues, shapes), QUICK).mu, np.ones(16)) < 1e-8
    )


def test_frequencies_alone(rng):
    mu = np.repeat([1.5, 0.8], 3)
    data = gj.Spectrum(tower_modes(GRAPH, rng, mu=mu)[0])
    assert_right(gj.reconstruct(GRAPH, data, groups=[[0, 1, 2], [3, 4, 5]], noise=0.003), mu)
    # A free chain sounds the same from either end, whatever sensors stay silent on it.
    free = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0])
    mirrored = gj.reconstruct(free, gj.Spectrum(scipy_modes(free, MU[:3])[0]), QUICK)
    assert mirrored.twins == ((0, 2),) and not mirrored.determined.any()


def test_precise_frequencies(rng):
    eigenvalues = scipy_modes(GRAPH, MU)[0] * rng.normal(1, 2e-5, 6)
    data = gj.Spectrum(eigenvalues, tower_modes(GRAPH, rng, 0.03)[1])
    result = gj.reconstruct(GRAPH, data, QUICK, noise=0.03, frequency_noise=1e-5)
    assert_right(result)
    assert_allclose(result.std, gj.cramer_rao(GRAPH, MU, 0.03, frequency_noise=1e-5), rtol=0.3)
    assert error(result.mu, MU) < 0.1


def test_standard_errors_for_each_value():
    found = []
    for rng in map(np.random.default_rng, range(15)):
        exact = scipy_modes(GRAPH, MU)
        stds = [10 ** rng.uniform(-4, -1.5, x.shape) * abs(x).max(axis=0) for x in exact]
        values = [rng.normal(x, std) for x, std in zip(exact, stds, strict=True)]
        data = gj.Spectrum(*values, eigenvalue_std=stds[0], boundary_std=stds[1])
        result = gj.reconstruct(GRAPH, data, QUICK)
        assert result.status.ok and error(result.mu, MU) < 0.15
        found.append((result.mu - MU) / result.std)
    assert 0.7 < np.std(found) < 1.25


@pytest.mark.parametrize("normalised", [True, False])
@pytest.mark.parametrize("rows", [range(1, 7), [0, 1, 3, 4, 7, 8], range(6, 12)], ids=str)
def test_gaps_and_bands(rows, normalised, rng):
    graph, mu = uneven()
    values = (x[list(rows)] * rng.normal(1, 1e-3, x[:6].shape) for x in Dense(graph).spectrum(mu))
    assert_right(
        gj.reconstruct(graph, gj.Spectrum(*values), gj.ModalFit(normalised=normalised)), mu
    )


def test_unscaled_modes_of_very_unequal_weights(rng):
    mu = np.array([20, 1, 1.5, 12, 0.8, 1])
    eigenvalues, shapes = tower_modes(GRAPH, rng, mu=mu)
    data = gj.Spectrum(eigenvalues, shapes / abs(shapes).max(axis=1, keepdims=True))
    assert_right(gj.reconstruct(GRAPH, data, gj.ModalFit(normalised=False, restarts=0)), mu)


def test_few_values_raise_no_false_alarm():
    """Some of these descents leave a wrong minimum only in what was to be their last round."""
    mu = np.repeat([1.5, 0.8], 3)
    for rng in map(np.random.default_rng, range(9, 20)):
        data = gj.Spectrum(tower_modes(GRAPH, rng, mu=mu)[0])
        result = gj.reconstruct(GRAPH, data, gj.ModalFit(restarts=0), groups=[[0, 1, 2], [3, 4, 5]])
        assert result.status.ok or result.misfit > 0.05


def test_with_few_data_a_misfit_goes_to_the_shapes():
    graph, modes = frame()

    def worst_frequency(**stated):
        predicted = gj.reconstruct(graph, modes, edge_std=0.3, **stated).predicted
        return np.abs(np.sqrt(predicted.eigenvalues / modes.eigenvalues) - 1).max()

    assert worst_frequency() < 0.003 and worst_frequency(noise=0.03) > 0.01
