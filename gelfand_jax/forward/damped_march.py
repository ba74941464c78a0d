"""The leapfrog march with damping.

Dashpots to the wall act on the centred velocity. Those on edges act on the backward one, which
keeps the step explicit. Run backwards, a damped field would amplify its rounding, so the gradient
recomputes it from checkpoints instead.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..graph.graph import Coefficients, Graph
from ..graph.stencil import Springs, Stencil, boundary_trace, push, springs_of
from .damping import Rates
from .march import Drive, Field, Traces

# Checkpoints nest, with at most so many at each level: 32 cover 32 steps, and 96 cover 32,768.
CHECKPOINTS = 32


class Losses(NamedTuple):
    """`drag` is dt / 2 times each weight's rate. `lag` is the springs' one rate over dt, and
    `dashpots` over dt stand in for it where their rates differ."""

    drag: Float[Array, " n"]
    lag: Float[Array, ""]
    dashpots: Springs | None


def scaled(graph: Graph | Coefficients, factors: Float[Array, " springs_or_1"]) -> Coefficients:
    edges = len(graph.weights)
    springs = factors * jnp.concatenate([graph.weights, graph.ground])
    return Coefficients(springs[:edges], graph.boundary_mu, springs[edges:])


def losses_of(graph: Graph | Coefficients, rates: Rates, dt: Array, stencil: Stencil) -> Losses:
    drag = jnp.broadcast_to(rates.weights * dt / 2, stencil.order.shape)[stencil.order]
    if len(rates.springs) == 1:
        return Losses(drag, rates.springs[0] / dt, None)
    dashpots = springs_of(scaled(graph, rates.springs / dt), stencil, drag.dtype)
    return Losses(drag, jnp.zeros_like(dt), dashpots)


def damped_leap(
    stencil: Stencil, drive: Drive, losses: Losses, before: Field, now: Field, load: Array
) -> Field:
    drag, change = losses.drag[:, None], now - before
    scale = drive.scale / (1 + losses.drag)
    coasting = now + (1 - drag) / (1 + drag) * change
    if losses.dashpots is not None:
        coasting = push(stencil, losses.dashpots, scale, coasting, change, jnp.zeros_like(load))
    return push(stencil, drive.springs, scale, coasting, now + losses.lag * change, load)


def damped_march(stencil: Stencil, drive: Drive, losses: Losses) -> Traces:
    """C u[t+1], for each load[t]."""
    steps, b, shots = drive.loads.shape

    def step(fields: tuple[Field, Field], load: Array) -> tuple[tuple[Field, Field], Array]:
        new = damped_leap(stencil, drive, losses, *fields, load)
        return (fields[1], new), boundary_trace(stencil, drive.springs, new, b)

    levels = max(math.ceil(math.log(max(steps, 1), CHECKPOINTS)), 1)
    width = math.ceil(steps ** (1 / levels))
    blocks = math.ceil(steps / width ** (levels - 1))
    loads = jnp.pad(drive.loads, ((0, blocks * width ** (levels - 1) - steps), (0, 0), (0, 0)))
    loads = loads.reshape(blocks, *[width] * (levels - 1), b, shots)
    rest = jnp.zeros((len(drive.scale), shots), loads.dtype)
    return _nested(step, levels)((rest, rest), loads)[1].reshape(-1, b, shots)[:steps]


def _nested(step: Callable[[Any, Array], Any], levels: int) -> Callable[[Any, Array], Any]:
    inner = jax.checkpoint(step if levels == 1 else _nested(step, levels - 1))  # pyright: ignore[reportPrivateImportUsage]
    return lambda state, inputs: lax.scan(inner, state, inputs)


def relaxed(loads: Traces, lag: Float[Array, ""]) -> Traces:
    """What a spring takes of these loads, when a dashpot beside it takes the rest."""

    def step(last: Array, load: Array) -> tuple[Array, Array]:
        new = (load + lag * last) / (1 + lag)
        return new, new

    return lax.scan(step, jnp.zeros_like(loads[0]), loads)[1]
