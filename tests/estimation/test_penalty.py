"""Penalties, and bounds on the weights."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import noisy, tower, tower_modes, uniform
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax.estimation import solvers

TOWER, MU = tower()
GRID = uniform()[0]


def test_a_quadratic_penalty_is_a_gaussian_prior(rng):
    eigenvalues, shapes = (x[:3] for x in tower_modes(TOWER, rng, 0.03))
    modes = gj.Spectrum(eigenvalues, shapes, eigenvalue_std=0.05 * eigenvalues, boundary_std=0.03)
    prior = gj.reconstruct(TOWER, modes, gj.ModalFit(start=1.0, prior_std=0.2))
    penalised = gj.reconstruct(
        TOWER, modes, penalty=lambda mu: (jnp.log(mu) ** 2).sum() / (2 * 0.2**2) - 1e4
    )
    # Our own weak prior adds 1% to the precision of the penalty.
    assert penalised.status.ok and (abs(penalised.mu - prior.mu) < 0.02 * prior.std).all()
    assert_allclose(penalised.std, prior.std, rtol=0.01)


@pytest.mark.parametrize("smoothing", [1e-2, 1e-4, 1e-6])
def test_total_variation_converges_however_sharp(smoothing, rng):
    """Denoising a step has a solution in closed form: each level is its mean, less a shrinkage."""
    graph = gj.Graph.from_edges([(x, x + 1) for x in range(19)], sensors=[0])
    logs = np.repeat([0.0, 0.5], 10) + 0.02 * rng.normal(size=20)

    def variation(mu):
        return 300 * jnp.sqrt(jnp.diff(jnp.log(mu)) ** 2 + smoothing**2).sum()

    data = gj.Measurement(lambda graph, mu: jnp.log(mu), logs, 0.02)
    result = gj.reconstruct(graph, data, gj.ModalFit(restarts=0), penalty=variation)
    levels = logs.reshape(2, 10).mean(axis=1) + np.array([1, -1]) * 300 * 0.02**2 / 10
    assert "not_converged" not in result.status.codes and len(result.history) < 50
    # The smoothing lets each of a level's nine edges slope by about its own size. The fit itself
    # stops within a hundredth of the level's standard error.
    tolerance = 9 * smoothing + 0.01 * 0.02 / 10**0.5
    assert_allclose(np.log(result.mu), np.repeat(levels, 10), atol=tolerance)


def test_the_error_bar_at_a_kink_is_that_of_the_posterior():
    """One weight, with a Gaussian likelihood and a Laplace prior, integrated on a grid."""
    graph = gj.Graph.from_edges([(0, 1)], sensors=[0])
    data = gj.Measurement(lambda graph, mu: jnp.log(mu[:1]), [0.01], 0.02)
    problem = gj.Problem(
        graph,
        data,
        fixed={1: 1.0},
        start=1.0,
        penalty=lambda mu: 100 * jnp.sqrt(jnp.log(mu[0]) ** 2 + 1e-12),
    )
    x = np.linspace(-0.2, 0.2, 4001)
    density = np.exp(-((x - 0.01) ** 2) / (2 * 0.02**2) - 100 * abs(x))
    assert_allclose(
        problem.refine(problem.initial).std[0], np.sqrt(density @ x**2 / density.sum()), rtol=0.15
    )


@pytest.mark.parametrize("optimiser", ["lbfgs", "bounded", "matrix-free"])
@pytest.mark.slow
def test_first_order_solvers_find_the_same_minimum(optimiser, monkeypatch):
    nd = noisy(gj.nd_map(GRID, np.linspace(0.9, 1.1, 16), 8), 0.01, kind="additive")
    known = {"damping": "none", "noise": 0.01, "penalty": lambda mu: 1e5 * (mu[5] - 1) ** 2 - 1e3}
    expected = gj.reconstruct(GRID, nd, gj.NDFit(restarts=0), **known)
    if optimiser == "matrix-free":
        monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    bounds = (0.5, 2.0) if optimiser == "bounded" else None
    found = gj.reconstruct(GRID, nd, gj.NDFit("lbfgs", bounds=bounds, restarts=0), **known)
    assert (abs(found.mu - expected.mu) < expected.std).all()


def test_a_group_keeps_within_the_bounds_of_each_member():
    nd = noisy(gj.nd_map(GRID, np.r_[1.5, 1.5, np.ones(14)], 8))
    method = gj.NDFit(bounds=(0.1, np.r_[1.2, np.full(15, 10.0)]), restarts=0)
    result = gj.reconstruct(GRID, nd, method, groups=[[0, 1]], damping="none")
    assert_allclose(result.mu[:2], 1.2)
    assert result.status == "doubtful"
    apart = gj.NDFit(bounds=(np.r_[0.1, np.full(15, 2.0)], np.r_[1.2, np.full(15, 10.0)]))
    with pytest.raises(gj.InputError, match="do not overlap"):
        gj.reconstruct(GRID, nd, apart, groups=[[0, 1]])


def test_bounds_hold_under_a_smooth_prior():
    nd = noisy(gj.nd_map(GRID, mu := np.linspace(0.9, 1.1, 16), 8))
    wide, tight = (
        gj.reconstruct(
            GRID, nd, gj.NDFit(bounds=(0.01, high), restarts=0), smooth=2, damping="none"
        )
        for high in (100.0, 1.05)
    )
    assert wide.status.ok and (abs(wide.mu - mu) < 4 * wide.std).all()
    assert tight.status == "doubtful" and tight.mu.max() == pytest.approx(1.05)
