"""Viscous damping: the matrix D of M u'' + D u' + K u = force."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import as_positive, require_positive
from ..errors import InputError
from ..graph.graph import Graph
from ..graph.network import by_label, one_each


class Damping(eqx.Module):
    """D = mass M + stiffness K + the dashpots.

    Attributes:
        mass, stiffness: Rayleigh's coefficients. They give a mode at omega the damping ratio
            mass / (2 omega) + stiffness omega / 2.
        vertices: A dashpot from each interior vertex to the wall: a number, an array or a mapping.
        edges: A dashpot beside each edge: a number or an array.
    """

    mass: Any = 0.0
    stiffness: Any = 0.0
    vertices: Any = eqx.field(default=None, kw_only=True)
    edges: Any = eqx.field(default=None, kw_only=True)

    @classmethod
    def from_ratio(cls, ratio: Any, low: Any, high: Any) -> "Damping":
        """Rayleigh damping that has this ratio, such as 0.02, at two frequencies in hertz."""
        ratio = as_positive(ratio, "The damping ratio", or_zero=True)
        low, high = (2 * np.pi * as_positive(x, "A frequency") for x in (low, high))
        return cls(2 * ratio * low * high / (low + high), 2 * ratio / (low + high))


class Rates(NamedTuple):
    """Each dashpot over the weight or the spring that it stands beside. A single entry serves
    them all, so Rayleigh damping is two numbers. Springs are in the order of `Wiring`."""

    weights: Float[Array, " n_or_1"]
    springs: Float[Array, " springs_or_1"]

    @property
    def is_rayleigh(self) -> bool:
        return len(self.weights) == len(self.springs) == 1


UNDAMPED: Any = Rates(np.zeros(1), np.zeros(1))  # pyright: ignore[reportArgumentType]


def rates_of(graph: Graph, mu: Float[Array, " n"], damping: Damping | None) -> Rates | None:
    if damping is None:
        return None
    if not isinstance(damping, Damping):
        raise InputError(f"damping is {damping!r}. Give a Damping, as in Damping(0.1, 0.001).")
    of_weights = as_positive(damping.mass, "The damping's mass term", or_zero=True)[None]
    of_springs = as_positive(damping.stiffness, "The damping's stiffness term", or_zero=True)[None]
    if damping.vertices is not None:
        dashpots = by_label(damping.vertices, graph.interior, "The damping", "vertex", 0.0)
        dashpots = require_positive(
            dashpots, lambda x: f"The dashpot at vertex {graph.interior[x]}", or_zero=True
        )
        of_weights = of_weights + dashpots / mu
    if damping.edges is not None:
        dashpots = one_each(damping.edges, len(graph.weights), "The damping", "edge")
        dashpots = require_positive(dashpots, lambda e: f"The dashpot of edge {e}", or_zero=True)
        of_springs = of_springs + jnp.pad(dashpots / graph.weights, (0, len(graph.ground)))
    return Rates(of_weights.astype(mu.dtype), of_springs.astype(mu.dtype))
