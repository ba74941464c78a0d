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
    """Viscous damping: Rayleigh's two terms, and any dashpots.

    It is the matrix D of the equation of motion:

        M u'' + D u' + K u = force,   D = mass M + stiffness K + dashpots

    Rayleigh's terms give a mode at the angular frequency omega the damping ratio

        mass / (2 omega) + stiffness omega / 2

    Attributes:
        mass: The coefficient of M, in 1 over the unit of time.
        stiffness: The coefficient of K, in the unit of time.
        vertices: A dashpot from each interior vertex to the wall: one number, an array of shape
            (n,), or a mapping in which a missing vertex has none. By default there are none.
        edges: A dashpot beside each edge: one number, or one for each of `graph.edges`. By default
            there are none.

    Examples:
        The coefficients for 2% of critical damping at 1 Hz and at 10 Hz:

        >>> damping = gj.Damping.from_ratio(0.02, 1.0, 10.0)
        >>> print(f"{damping.mass:.3f} {damping.stiffness:.6f}")
        0.228 0.000579
    """

    mass: Any = 0.0
    stiffness: Any = 0.0
    vertices: Any = eqx.field(default=None, kw_only=True)
    edges: Any = eqx.field(default=None, kw_only=True)

    @classmethod
    def from_ratio(cls, ratio: Any, low: Any, high: Any) -> "Damping":
        """Rayleigh damping that has a given damping ratio at two frequencies.

        The ratio is lower between the two, and higher outside them. With the angular frequencies a
        = 2 pi low and c = 2 pi high,

            mass = 2 ratio a c / (a + c),   stiffness = 2 ratio / (a + c)

        Args:
            ratio: The fraction of critical damping, such as 0.02.
            low: One frequency, in hertz.
            high: The other frequency, in hertz.

        Returns:
            The damping, without dashpots.
        """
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
        labels = graph.interior
        dashpots = by_label(damping.vertices, labels, "The damping", "vertex", 0.0)
        dashpots = require_positive(
            dashpots, lambda x: f"The dashpot at vertex {labels[x]}", or_zero=True
        )
        of_weights = of_weights + dashpots / mu
    if damping.edges is not None:
        dashpots = one_each(damping.edges, len(graph.weights), "The damping", "edge")
        dashpots = require_positive(dashpots, lambda e: f"The dashpot of edge {e}", or_zero=True)
        of_springs = of_springs + jnp.pad(dashpots / graph.weights, (0, len(graph.ground)))
    return Rates(of_weights.astype(mu.dtype), of_springs.astype(mu.dtype))
