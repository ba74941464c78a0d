"""The parameters that a modal Jacobian has columns for, and the chain rule from them to x.

The columns are the log weights, then the uncertain springs, then the sensors' gains if those are
uncertain. Compiled code sees only these, so it need not compile again for other groups or priors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ...core.arrays import xp
from ...estimation.blocks import Parameters
from ...estimation.unknowns import Unknowns, Vector
from ...graph.condensation import Wiring, condense

# The number of springs is rounded up to a multiple of this, so that similar graphs share code.
SPRING_BLOCK = 16


class Springs(NamedTuple):
    """The springs whose stiffness the fit may change.

    Attributes:
        extension: Gives the motion of the eliminated vertices from that of the weighted ones.
        yields: How far each spring stretches under a unit load at each sensor, while the weighted
            vertices are held. It includes that sensor's gain.
    """

    ends: Int[Array, "2 springs"]
    extension: Float[Array, "eliminated n"]
    yields: Float[Array, "springs b"]

    def stretches(self, vectors: Float[Array, "n n"], log_mu: Array) -> Float[Array, "springs n"]:
        """How far each mode stretches each spring."""
        phi = vectors * xp.exp(-log_mu / 2)[:, None]
        phi = xp.vstack([phi, self.extension @ phi, xp.zeros_like(phi[:1])])
        return phi[self.ends[0]] - phi[self.ends[1]]


def moving_springs(wiring: Wiring, unknowns: Unknowns, parameters: Parameters) -> Springs | None:
    if not len(unknowns.moving):
        return None
    network, padding = condense(wiring, parameters["springs"]), _padding(unknowns)
    ends = xp.pad(xp.take(wiring.ends, unknowns.moving, axis=1), ((0, 0), (0, padding)))
    first, second = xp.take(network.compliance, ends, axis=0)
    yields = (first - second) * xp.exp(parameters["sensor_gains"])[None, :]
    return Springs(ends, network.extension, yields)


def _padding(unknowns: Unknowns) -> int:
    return -len(unknowns.moving) % SPRING_BLOCK


def chain_matrix(unknowns: Unknowns, x: Vector, gains: bool) -> Float[Array, "columns p"] | None:
    """The derivative of the columns' parameters in x; None if they are x."""
    if unknowns.are_log_weights:
        return None
    jacobian = unknowns.jacobian(x)
    springs = xp.take(jacobian["springs"], unknowns.moving, axis=0)
    padding = np.zeros((_padding(unknowns), len(x)))
    rows = [jacobian["log_mu"], springs, padding]
    return xp.vstack([*rows, jacobian["sensor_gains"]] if gains else rows)
