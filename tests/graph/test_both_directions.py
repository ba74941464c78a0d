"""Edges that are listed both ways, with weights that are traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelfand_jax as gj

# The last edge is listed one way only.
EDGES = np.array([[0, 1], [2, 1], [1, 0], [1, 2], [2, 3]])
EQUAL, UNEQUAL = np.array([1.0, 2, 1, 2, 3]), np.array([1.0, 2, 1, 7, 3])
TRANSFORMS = {
    "plain": lambda f: f,
    "jit": jax.jit,
    "vmap": lambda f: lambda x: jax.vmap(f)(np.stack([EQUAL, x]))[1],
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (x,))[0],
}


def simple(weights, edges=EDGES):
    return gj.Network.from_edges(edges, weights).weights


def top(weights):
    graph = gj.Graph.from_edges(EDGES, weights, sensors=[0], ground={0: 1.0})
    return gj.boundary_spectrum(graph, jnp.ones(4)).eigenvalues[-1]


@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_directions_must_agree(name):
    function = TRANSFORMS[name](simple)
    assert function(EQUAL).tolist() == [1, 2, 3]
    with pytest.raises(Exception, match=r"different weights: edge 2-1\. "):
        jax.block_until_ready(function(UNEQUAL))
    with gj.nan_on_error():
        assert function(EQUAL).tolist() == [1, 2, 3]
        assert np.isnan(function(UNEQUAL)).all()


@pytest.mark.parametrize("name", ["plain", "jit"])
def test_each_direction_gets_half_of_the_gradient(name):
    stiffness = [[2, -1, 0, 0], [-1, 3, -2, 0], [0, -2, 5, -3], [0, 0, -3, 3]]
    # An eigenvalue grows with a spring by the square of that spring's stretch in the mode.
    a, b, c = np.diff(np.linalg.eigh(stiffness)[1][:, -1]) ** 2
    gradient = TRANSFORMS[name](jax.grad(top))
    assert_allclose(gradient(EQUAL), [a / 2, b / 2, a / 2, b / 2, c])
    with pytest.raises(Exception, match="different weights"):
        jax.block_until_ready(gradient(UNEQUAL))


@pytest.mark.filterwarnings("ignore::gelfand_jax.Notice")
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", ["plain", "jit"])
def test_parallel_edges_agree_by_their_sums_up_to_rounding(name, x64):
    edges = [(0, 1), (0, 1), (1, 1), (1, 0)]
    function = TRANSFORMS[name](lambda weights: simple(weights, edges))
    with jax.enable_x64(x64):
        assert_allclose(function(np.array([0.1, 0.6, 9, 0.7])), [0.7], rtol=1e-6)
        with pytest.raises(Exception, match="different weights: edge 0-1"):
            jax.block_until_ready(function(np.array([0.1, 0.6, 9, 0.7001])))
