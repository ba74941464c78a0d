"""The Jacobian of a short record in the log weights, in closed form.

A change of mass at x is a force there, -d mu D_tt u. By reciprocity, its echo at the boundary is a
convolution with the waves that impulses at the boundary send to x. The Jacobian is formed for one
time after another, so that each part is used while it is still in the processor's cache.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import dense, kernel, xp
from ...core.tracing import Tree, is_traced, summed
from ...estimation.likelihood import Linear
from ...forward.nd import impulses
from ...forward.recording import as_neumann
from ...forward.wave import Signals, wave_field
from ...graph.graph import Coefficients
from ...graph.stencil import Stencil

Part = Float[Array, "n shots b"]


class Echoes(NamedTuple):
    """
    Attributes:
        forces: Those that a unit change of each log weight exerts, in each shot.
        arrivals: The waves at each vertex from an impulse at each boundary vertex.
    """

    forces: Float[Array, "steps-2 n shots"]
    arrivals: Float[Array, "steps n b"]

    def at(self, time: Any) -> Part:
        """The Jacobian of the samples at this time."""
        # Later forces add nothing, as no wave arrives at lag 0. Compiled code needs a fixed count.
        forces = self.forces if is_traced(time) else self.forces[:time]
        arrivals = self.arrivals[xp.maximum(time - np.arange(len(forces)), 0)]
        return forces.transpose(1, 2, 0) @ arrivals.transpose(1, 0, 2)

    def total(self, share: Callable[[Part, Any], Tree], weights: Signals, zero: Tree) -> Tree:
        """The sum over the times of `share(part, time)`, for the parts of the weighted Jacobian."""
        by_time = weights.transpose(1, 0, 2)
        if is_traced((self, weights)):
            times = jnp.arange(len(by_time))
        else:
            times = np.flatnonzero(by_time.any(axis=(1, 2)))

        def one(time: Any) -> Tree:
            part = self.at(time)
            part *= by_time[time][None]
            return share(part, time)

        return summed(one, times, zero)


@kernel
def echoes_of(
    network: Coefficients, log_mu: Float[Array, " n"], source: Signals, dt: Array, stencil: Stencil
) -> Echoes:
    (_, steps, b), mu = source.shape, jnp.exp(log_mu)
    sources = jnp.concatenate([as_neumann(network, impulses(b, steps - 1)), source])
    waves = wave_field(network, mu, sources, dt, stencil)[..., : len(mu)].transpose(1, 2, 0)
    forces = jnp.diff(waves[..., b:], 2, axis=0) * (-mu / dt**2)[None, :, None]
    return Echoes(forces, waves[..., :b])


@dense
def normal_equations_of(echoes: Echoes, weights: Signals, residual: Signals) -> Linear:
    """J'r and J'J, where each row of J is multiplied by its weight."""
    n = echoes.forces.shape[1]

    def share(part: Part, time: Any) -> Linear:
        columns = part.reshape(n, -1)
        return Linear(columns @ residual[:, time].ravel(), columns @ columns.T)

    return echoes.total(share, weights, Linear(xp.zeros(n), xp.zeros((n, n))))
