"""How much each method amplifies small errors in its input, by automatic differentiation."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.derivatives import safe_sqrt
from ..core.tracing import is_traced
from ..data.kinds import Data, DataSets, as_tuple, measured, with_measured
from ..data.noise import NoiseKind, noise_scale
from ..explicit.layer_stripping import LayerStripping
from ..graph.graph import Graph
from ..inverse.reconstruct import Method, reconstruct
from ..inverse.setting import in_own_setting


@in_own_setting
def noise_gain(
    graph: Graph, data: DataSets, method: Method | None = None, *, kind: NoiseKind = "relative"
) -> Float[Array, " n"]:
    """How much a method amplifies noise in the data, to first order.

    With s_k the standard deviation of value k at a noise level of 1,

        gain(x) = sqrt(sum_k (s_k d mu(x) / d data_k)^2) / mu(x)

    The derivatives are those of `reconstruct`, and cost a reverse pass for each vertex.

    Args:
        graph: The network, with its sensors or its boundary.
        data: The data at which to differentiate: one data set, or a list of them.
        method: The method, as in `reconstruct`. By default it is chosen as there.
        kind: "relative" for noise in proportion to each value, or "additive" for noise in
            proportion to their root mean square. See `add_noise`.

    Returns:
        The relative standard error of each weight for each unit of noise, of shape (n,). A gain of
            3 turns 1% of noise into an error of 3%. It is NaN where the method gives no weight.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> print(gj.noise_gain(graph, modes, gj.LayerStripping()).round(1))
        [1.6 3.9 5.2]
    """
    several = as_tuple(data)
    arrays = [measured(one) for one in several]
    scales = [noise_scale(x, kind) for x in jax.tree.leaves(arrays)]

    def weights(arrays: list[tuple[Array, ...]]) -> Array:
        return reconstruct(graph, list(map(with_measured, several, arrays)), method).mu

    def size(gradients: list[tuple[Array, ...]]) -> Array:
        # A complex value has half its variance in each part.
        squares = (
            (g * jnp.conj(g)).real * s**2 / (1 + jnp.iscomplexobj(g))
            for g, s in zip(jax.tree.leaves(gradients), scales, strict=True)
        )
        return safe_sqrt(sum(x.sum() for x in squares))  # pyright: ignore[reportArgumentType]

    if isinstance(method, LayerStripping) and is_traced((graph, data)):
        # Reverse mode strips the loop of its derivative rules, so JAX cannot take it a second time.
        mu, rows = weights(arrays), jax.jacfwd(weights)(arrays)
        return jax.vmap(size)(rows) / jnp.abs(mu)
    return _log_rows(weights, arrays, size)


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
