"""An explicit method takes edges and gains as exact. Their tolerances widen its error bars."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...core.signs import random_signs
from ...forward.nd import NDMap
from ...forward.noise import Data, measured, with_measured
from ...graph.graph import Graph
from ..fit.assessment import probe_count
from ..knowledge import Knowledge
from ..method import Estimate, Method, Monitor

# Up to so many quantities are varied one by one, and beyond it in random mixtures.
ONE_BY_ONE = 1000


def widened(
    estimate: Estimate, method: Method, graph: Graph, data: Data, knowledge: Knowledge
) -> Estimate:
    def weights(graph: Graph, data: Data) -> Float[Array, " n"]:
        return method._estimate(graph, data, knowledge, Monitor()).mu

    def with_springs(changes: Array) -> Float[Array, " n"]:
        edges, ground = jnp.split(1 + changes, [len(graph.weights)])
        moved = graph.weights * edges, graph.ground * ground
        return weights(eqx.tree_at(lambda g: (g.weights, g.ground), graph, moved), data)

    def with_gains(changes: Array) -> Float[Array, " n"]:
        *rest, values = measured(data)
        sensors, drives = jnp.split(1 + changes, 2)
        gains = jnp.outer(sensors, drives) if isinstance(data, NDMap) else sensors
        return weights(graph, with_measured(data, (*rest, values * gains[None])))

    spreads, n = [], len(estimate.mu)
    if knowledge.edge_std is not None:
        spreads.append(_response(with_springs, knowledge.edge_std, n))
    if knowledge.gain_std is not None:
        spreads.append(_response(with_gains, jnp.tile(knowledge.gain_std, 2), n))
    if not spreads:
        return estimate
    further = jnp.hstack(spreads)
    std = jnp.hypot(estimate.std, jnp.linalg.norm(further, axis=1))
    return estimate._replace(spread=jnp.hstack([estimate.spread, further]), std=std)


def _response(function: Callable[[Array], Array], std: Array, n: int) -> Float[Array, "n k"]:
    _, linear = jax.linearize(lambda draws: function(std * draws), jnp.zeros(len(std)))
    if len(std) <= ONE_BY_ONE:
        return jax.lax.map(linear, jnp.eye(len(std)), batch_size=min(len(std), 32)).T
    count = probe_count(n)
    return jax.lax.map(linear, random_signs(0, (count, len(std)))).T / count**0.5
