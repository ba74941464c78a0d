"""Against finite differences, mostly on a uniform grid, whose eigenvalues repeat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_derivatives, tangled, tower, uneven, uniform
from numpy.testing import assert_allclose
from problems import scipy_modes

import gelfand_jax as gj

GRAPH, MU = uniform()


def test_waves_in_everything(rng):
    graph, mu = tangled(0)
    f = rng.normal(size=(2, 7, 4))
    assert_derivatives(lambda x: gj.boundary_response(*x), (graph, mu, f, np.array(0.2)))
    assert_derivatives(lambda x: gj.boundary_response(graph, *x, 0.2), (mu, f[:, :6]))


def test_second_derivatives_of_waves(rng):
    f = rng.normal(size=(1, 6, 16))
    assert_derivatives(
        jax.grad(lambda mu: (gj.boundary_response(GRAPH, mu, f, 0.5) ** 2).sum()), MU
    )


def test_invariants_of_the_spectrum():
    def kernel(x):
        return gj.nd_map_from_spectrum(x[0], gj.boundary_spectrum(*x), 4).kernel

    assert_derivatives(kernel, (GRAPH, MU))
    assert_derivatives(
        jax.grad(lambda mu: gj.boundary_spectrum(GRAPH, mu).filtered(jnp.cos)[0, 5]), MU, 1e-4
    )


def test_simple_modes_have_derivatives():
    graph, mu = uneven()
    assert_derivatives(lambda x: gj.boundary_spectrum(*x).boundary_values, (graph, mu))
    assert_derivatives(lambda mu: gj.boundary_spectrum(GRAPH, mu).boundary_values[3], MU)
    trace = jax.grad(lambda mu: gj.boundary_spectrum(GRAPH, mu).eigenvalues.sum())(MU)
    assert_allclose(trace, -np.diag(gj.operators.stiffness_matrix(GRAPH)))


def test_sparse_modes_have_derivatives(rng):
    graph = gj.lattices.rectangular(35, 30)
    assert_derivatives(
        lambda mu: gj.boundary_spectrum(graph, mu, 4).boundary_values,
        rng.uniform(0.5, 1.5, 1050),
        1e-5,
    )


@pytest.mark.parametrize(
    "pick",
    [
        lambda s: s.eigenvalues[1],
        lambda s: s.boundary_values[1, 0],
        lambda s: s.eigenvalues @ s.boundary_values[:, 0] ** 4,
    ],
)
def test_a_mode_inside_a_cluster_has_none(pick):
    def function(mu):
        return pick(gj.boundary_spectrum(GRAPH, mu))

    assert np.isnan(jax.jvp(function, (MU,), (np.arange(16.0),))[1])
    with pytest.warns(gj.Notice, match="does not exist"):
        assert np.isnan(jax.grad(function)(MU)).all()


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_the_hessian_of_an_eigenvalue_by_every_route(outer, inner):
    graph, mu = tower()

    def gradient(mu):
        eigenvalues, shapes = scipy_modes(graph, mu)
        return -eigenvalues[2] * shapes[2] ** 2

    expected = [(gradient(mu + h) - gradient(mu - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    found = jax.jit(outer(inner(lambda mu: gj.boundary_spectrum(graph, mu).eigenvalues[2])))(mu)
    assert_allclose(found, expected, atol=1e-7)


def test_a_bad_proposal_can_give_nan():
    def energy(mu):
        return (gj.boundary_response(GRAPH, mu, np.ones((1, 6, 16)), 0.5) ** 2).sum()

    compiled = jax.jit(energy)
    with pytest.raises(jax.errors.JaxRuntimeError, match="unstable.*nan_on_error"):
        compiled(MU / 100).block_until_ready()
    with gj.nan_on_error():
        assert np.isnan([compiled(MU / 100), compiled(-MU), energy(-MU)]).all()
        assert compiled(MU) > 0


def test_a_zero_eigenvalue_is_not_negative():
    assert min(gj.boundary_spectrum(*uneven(seed)).eigenvalues[0] for seed in range(8)) == 0
