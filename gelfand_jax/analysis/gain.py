"""How much each method amplifies small errors in its input, by automatic differentiation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..data.kinds import Data, measured, with_measured
from ..data.noise import NoiseKind, noise_scale
from ..graph.graph import Graph
from ..inverse.reconstruct import Method, reconstruct


def noise_gain(
    graph: Graph, data: Data, method: Method | None = None, *, kind: NoiseKind = "relative"
) -> Float[Array, " n"]:
    """The relative standard error of each weight for each unit of noise, to first order.

    NaN where the method gives no weight. It costs a reverse pass for each vertex.
    """
    arrays = measured(data)
    scales = [jnp.nan_to_num(noise_scale(x, kind)) for x in arrays]

    def size(gradients: tuple[Array, ...]) -> Array:
        # A complex value has half its variance in each part.
        squares = (
            jnp.abs(g * s) ** 2 / (1 + jnp.iscomplexobj(g))
            for g, s in zip(gradients, scales, strict=True)
        )
        return jnp.sqrt(sum(x.sum() for x in squares))

    return _log_rows(lambda x: reconstruct(graph, with_measured(data, x), method).mu, arrays, size)


def edge_gain(graph: Graph, data: Data, method: Method | None = None) -> Float[Array, "n edges"]:
    """d log mu / d log w: what an error in an edge weight does to the result."""

    def weights(w: Array) -> Array:
        return reconstruct(eqx.tree_at(lambda g: g.weights, graph, w), data, method).mu

    return _log_rows(weights, graph.weights, lambda gradient: gradient * graph.weights)


def _log_rows(function: Callable[[Any], Array], x: Any, summary: Callable[[Any], Array]) -> Array:
    """`summary` of each row of the Jacobian of log `function`."""
    mu, pull_back = jax.vjp(function, x)
    rows = jax.lax.map(
        lambda e: summary(pull_back(e)[0]), jnp.eye(len(mu)), batch_size=min(len(mu), 16)
    )
    return rows / jnp.abs(mu).reshape(-1, *[1] * (rows.ndim - 1))
