"""Boundary control with the true covariance of its equations."""

import jax
import numpy as np
import pytest
from problems import rough, scipy_modes

import gelfand_jax as gj
from gelfand_jax.core.arrays import to_host
from gelfand_jax.explicit import boundary_control
from gelfand_jax.explicit.weighted import equations, of_nd_map, of_spectrum
from gelfand_jax.forward.modes import Modes
from gelfand_jax.graph.operators import matrices_of

WEIGHTED, GRID = gj.BoundaryControl(weighted=True), gj.lattices.rectangular(4, 4)
# Sensors and grounding, with a massless vertex.
RING = gj.Graph.from_edges(
    [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 5), (5, 3)],
    np.linspace(0.7, 1.3, 7),
    sensors=[0, 1, 3],
    ground={2: 0.5},
    massless=[5],
)


def noisy(data, seed, level=1e-3, kind="relative"):
    return gj.add_noise(data, level, jax.random.key(seed), kind)


@pytest.mark.parametrize(("as_map", "kind"), [(0, "relative"), (0, "additive"), (1, "relative")])
def test_it_beats_the_paper_s_algorithm_and_its_error_bars_hold(rng, as_map, kind):
    errors, scores = [], []
    for seed in range(16):
        mu = rough(GRID, rng)
        exact = gj.nd_map(GRID, mu, 5) if as_map else gj.boundary_spectrum(GRID, mu)
        result = gj.reconstruct(GRID, data := noisy(exact, seed, kind=kind), WEIGHTED)
        both = result.mu, gj.control.recover_weights(GRID, data)
        errors.append([np.linalg.norm(x - mu) for x in both])
        scores.append((result.mu - mu) / result.std)
        assert 0.7e-3 < result.noise < 1.4e-3
    assert result.method == "weighted-control" and 0.7 < np.std(scores) < 1.3
    assert np.divide(*np.median(errors, axis=0)) < 0.5
    assert gj.reconstruct(GRID, exact, WEIGHTED).status.ok
    np.testing.assert_allclose(gj.control.recover_weights(GRID, exact, WEIGHTED), mu, rtol=1e-9)


def test_controls_that_leave_no_wave_cancel_noise(rng, monkeypatch):
    weights = [rough(GRID, rng) for _ in range(4)]
    maps = [noisy(gj.nd_map(GRID, mu, 5), seed) for seed, mu in enumerate(weights)]

    def error():
        found = [gj.control.recover_weights(GRID, nd, WEIGHTED) for nd in maps]
        return np.linalg.norm(np.subtract(found, weights))

    with_them = error()
    monkeypatch.setattr(of_nd_map, "MOST_BLOCKS", 0)
    of_nd_map.from_nd_map.clear_cache()
    without = error()
    of_nd_map.from_nd_map.clear_cache()
    assert with_them < without / 2


def test_sensors_grounding_and_massless_vertices(rng):
    mu = rough(RING, rng)
    result = gj.reconstruct(RING, gj.Spectrum(*scipy_modes(RING, mu)), WEIGHTED)
    assert result.status.ok
    np.testing.assert_allclose(result.mu, mu, rtol=1e-8)


def test_what_the_products_do_not_span_is_not_determined(rng):
    path = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], sensors=[0, 4])
    result = gj.reconstruct(path, noisy(gj.boundary_spectrum(path, rough(path, rng)), 0), WEIGHTED)
    assert "projection" in result.status.codes and not result.determined[1:4].any()


def test_the_jacobians_agree_with_automatic_differentiation(rng):
    mu, harmonics = rough(RING, rng), equations.harmonics_of(jax.device_put(matrices_of(RING)))
    eigenvalues, shapes = scipy_modes(RING, mu)
    pairs = [np.triu_indices(3, 1)] * 4

    def sums(flat):
        modes = Modes(flat[15:], flat[:15].reshape(3, 5).T)
        values, jacobian = of_spectrum._sums(harmonics, modes, pairs)
        return values, jacobian.pulled_back(np.eye(len(values)))

    flat = np.append(shapes.T, eigenvalues)
    np.testing.assert_allclose(
        *jax.jit(lambda x: (sums(x)[1], jax.jacfwd(sums)(x)[0]))(flat), atol=1e-10
    )

    nd, (first, second) = gj.nd_map(RING, mu, 4), np.triu_indices(3)

    def of_moments(upper):
        moments = (
            jax.numpy.zeros((8, 3, 3))
            .at[:, first, second]
            .set(upper)
            .at[:, second, first]
            .set(upper)
        )
        return of_nd_map._equations(
            harmonics, moments, 1 + np.eye(3)[None] * (0.5**0.5 - 1) + 0 * moments, nd.dt, 4
        )

    upper = -nd.kernel[1:, first, second] / nd.dt**2
    closed, traced = jax.jit(lambda x: (of_moments(x).jacobian, jax.jacfwd(of_moments)(x).values))(
        upper
    )
    np.testing.assert_allclose(closed, traced.reshape(36, -1), atol=1e-8)


@pytest.mark.parametrize("degrees", [0, 3])
@pytest.mark.parametrize("run", [lambda function: function, jax.jit], ids=["host", "compiled"])
def test_the_closed_form_covariance_is_that_of_the_whole_jacobian(rng, degrees, run):
    harmonics = equations.harmonics_of(to_host(matrices_of(GRID)))
    spectrum = to_host(gj.boundary_spectrum(GRID, rough(GRID, rng)))
    modes = Modes(spectrum.eigenvalues, spectrum.boundary_values)
    distant = of_spectrum._distant_pairs(GRID._topology)[:degrees]
    stds, change = rng.uniform(0.1, 2, (2, 16 * 17))

    def products(modes, distant):
        values, jacobian = of_spectrum._sums(harmonics, modes, distant)
        whole = jacobian.pulled_back(np.eye(len(values)))
        return whole, jacobian.times(change), jacobian.covariance(stds)

    whole, moved, covariance = to_host(run(products)(modes, distant))
    np.testing.assert_allclose(moved, whole @ change, atol=1e-12)
    np.testing.assert_allclose(covariance, whole * stds**2 @ whole.T, atol=1e-12)


def test_a_plain_call_and_a_compiled_one_agree(rng):
    data = noisy(gj.boundary_spectrum(GRID, rough(GRID, rng)), 0)
    plain = gj.control.recover_weights(GRID, data, WEIGHTED)
    compiled = jax.jit(lambda data: gj.control.recover_weights(GRID, data, WEIGHTED))(data)
    assert isinstance(plain, jax.Array)
    np.testing.assert_allclose(plain, compiled, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("as_map", [False, True])
def test_under_jit_vmap_and_grad(rng, as_map):
    mu = rough(RING, rng)
    exact = gj.nd_map(RING, mu, 4) if as_map else gj.boundary_spectrum(RING, mu)
    data = noisy(exact, 0)

    def total(scale):
        graph = RING.replace(weights=RING.weights * scale ** np.arange(7))
        scaled = jax.tree.map(lambda x: x * scale**x.ndim, data)
        return gj.reconstruct(graph, scaled, WEIGHTED, noise=1e-3).mu.sum()

    value, slope = map(float, jax.value_and_grad(total)(1.0))
    assert slope == pytest.approx(float(total(1 + 1e-7) - total(1 - 1e-7)) / 2e-7, rel=1e-4)
    np.testing.assert_allclose(jax.jit(jax.vmap(total))(np.ones(2)), value, rtol=1e-8)


def test_bad_options_and_sizes(rng, monkeypatch):
    data = gj.boundary_spectrum(RING, rough(RING, rng))
    with pytest.raises(gj.InputError, match="its own regularisation"):
        gj.BoundaryControl(weighted=True, regularisation=1.0)
    with pytest.raises(gj.InputError, match="no use for T"):
        gj.reconstruct(RING, data, gj.BoundaryControl(weighted=True, T=5))
    monkeypatch.setattr(equations, "MOST_EQUATIONS", 400)
    assert len(of_spectrum._distant_pairs(GRID._topology)) == 1
    large = gj.lattices.rectangular(6, 5)
    with pytest.raises(gj.InputError, match="too large"):
        gj.reconstruct(large, gj.boundary_spectrum(large, rough(large, rng)), WEIGHTED)


def test_the_closed_form_errors_of_the_paper_s_algorithm(rng, monkeypatch):
    graph = GRID.replace(boundary_mu=rng.uniform(0.5, 2, 16))
    data = noisy(gj.boundary_spectrum(graph, rough(graph, rng)), 0, 1e-5)
    closed = gj.reconstruct(graph, data, gj.BoundaryControl()).std
    monkeypatch.setattr(boundary_control, "has_closed_form", lambda n, b: False)
    np.testing.assert_allclose(
        closed, gj.reconstruct(graph, data, gj.BoundaryControl()).std, rtol=0.2
    )
