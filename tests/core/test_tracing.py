"""The helpers that keep derivative rules working under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from gelfand_jax.core.attach import with_derivative
from gelfand_jax.core.derivatives import block_eigh
from gelfand_jax.core.tracing import either


def gradient_of_batch(function, x, batch):
    return jax.grad(lambda x: jax.jit(jax.vmap(function, (None, 0)))(x, batch).sum())(x)


def test_a_branch_inside_a_derivative_rule():
    def branching(x):
        return either(x > 0, lambda: x**3, lambda: 2 * x)

    def function(x, factor):
        return with_derivative(branching(factor * x), branching, factor * x)

    assert_allclose(gradient_of_batch(function, 1.0, jnp.array([2.0, -1.0])), 24 - 2)
    nested = jax.vmap(jax.vmap(branching))(jnp.array([[-1.0, -2.0], [-3.0, 2.0]]))
    assert_allclose(nested, [[-2, -4], [-6, 8]])


def test_a_value_that_is_the_same_across_the_batch_and_a_derivative_that_is_not():
    def function(x, slope):
        return with_derivative(jnp.zeros(3), lambda p: jnp.full(3, p[0] * p[1]), (x, slope))

    assert_allclose(gradient_of_batch(function, 0.0, jnp.array([2.0, 5.0])), 3 * 7)


def test_eigenvalues_that_are_clustered_differently_across_the_batch():
    matrix = np.diag([1, 1.01, 2]) + 0.001

    def squared_norm(shift, tolerance):
        values, coupling, vectors = block_eigh(matrix + shift, tolerance)
        return ((vectors @ (jnp.diag(values) + coupling) @ vectors.T) ** 2).sum()

    assert_allclose(gradient_of_batch(squared_norm, 0.0, jnp.array([1e-9, 0.1])), 4 * matrix.sum())
