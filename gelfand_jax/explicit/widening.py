"""An explicit method takes edges and gains as exact. Their tolerances widen its error bars."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.signs import random_signs
from ..data.kinds import Data, measured, with_measured
from ..estimation.budget import EDGES, GAINS, widened
from ..estimation.priors import Priors
from ..estimation.result import Estimate
from ..estimation.uncertainty import probe_count
from ..forward.nd import NDMap
from ..graph.graph import Graph
from .method import ExplicitMethod

# Up to this many uncertain quantities are varied one by one. More are varied in random mixtures,
# which bounds the work.
ONE_BY_ONE = 1000


def with_tolerances(
    estimate: Estimate,
    method: ExplicitMethod,
    graph: Graph,
    data: Data,
    priors: Priors,
    noise: Array,
) -> Estimate:
    """The estimate, with the first-order effect of `edge_std` and `gain_std` in its error bars."""

    def with_springs(changes: Array) -> Float[Array, " n"]:
        factors = jnp.broadcast_to(1 + changes, len(graph.weights) + len(graph.ground))
        edges, ground = jnp.split(factors, [len(graph.weights)])
        moved = graph.weights * edges, graph.ground * ground
        return method._weights(
            eqx.tree_at(lambda g: (g.weights, g.ground), graph, moved), data, noise
        )

    def with_gains(changes: Array) -> Float[Array, " n"]:
        *rest, values = measured(data)
        sensors, drives = jnp.split(1 + changes, 2)
        gains = jnp.outer(sensors, drives) if isinstance(data, NDMap) else sensors
        return method._weights(graph, with_measured(data, (*rest, values * gains[None])), noise)

    budget, n = estimate.budget, len(estimate.mu)
    if priors.edge_std is not None:
        # The entries of an assembled matrix share one factor.
        std = priors.edge_std[: 1 if graph._topology.is_assembled else None]
        budget = widened(budget, EDGES, _covariance_factor(with_springs, std, n))
    if priors.gain_std is not None:
        std = jnp.tile(priors.gain_std, 2)
        budget = widened(budget, GAINS, _covariance_factor(with_gains, std, n))
    return estimate._replace(budget=budget)


def _covariance_factor(
    function: Callable[[Array], Array], std: Array, n: int
) -> Float[Array, "n k"]:
    """A covariance factor of the function's result, for independent inputs N(0, std^2)."""
    _, linear = jax.linearize(lambda draws: function(std * draws), jnp.zeros(len(std)))
    if len(std) <= ONE_BY_ONE:
        return jax.lax.map(linear, jnp.eye(len(std)), batch_size=min(len(std), 32)).T
    count = probe_count(n)
    return jax.lax.map(linear, random_signs(0, (count, len(std)))).T / count**0.5
