"""A start for a response that was measured at every vertex.

The motion u of them all is then known, and the balance of forces K u + s^2 M u = f is linear in the
weights, one vertex at a time. Damping is a quarter of a cycle from inertia, and is left out.
"""

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import TINY, detached
from ...core.tracing import is_hidden
from ...estimation.blocks import Parameters
from ...forward.transfer import Symbols, mix
from ...graph.condensation import condense
from .jacobian import Rig
from .table import ResponseTable

# On fewer weights than this a continuation is quick, and is the safer way.
FEWEST_WEIGHTS = 30
# The weights that balance best are a start only if they leave less than this share of the forces.
# More than that is left by wrong edges, or by values that are mostly noise.
MOST_IMBALANCE = 0.15


def balancing_weights(
    rig: Rig, table: ResponseTable, nominal: Parameters
) -> Float[Array, " n"] | None:
    """Log weights, or None if the data give no good ones in this way."""
    n = rig.wiring.weighted
    if not FEWEST_WEIGHTS <= n == rig.wiring.size == rig.sensors or is_hidden(
        (rig, table, nominal)
    ):
        return None
    if rig.is_base.any():
        return None
    rig, table, nominal = detached((rig, table, nominal))
    sensors, drives = np.split(np.asarray(rig.wiring.observed), [n])
    if not np.any(table.measured, axis=(0, 2)).all():
        return None
    symbols, order = Symbols.of_real_time(1j * table.omega), np.argsort(sensors)
    motion = (table.values / symbols.factor(rig.quantity)[:, None, None]).transpose(1, 0, 2)[order]
    stiffness = condense(rig.wiring, nominal["springs"]).stiffness
    loads = np.arange(n)[:, None, None] == drives[None, None, :]
    unbalanced, accelerations = (
        loads - mix(stiffness, motion),
        symbols.acceleration[None, :, None] * motion,
    )
    # Relative noise leaves each equation an error of the size of its largest terms.
    variances = np.tensordot(stiffness**2, np.abs(motion) ** 2, 1) + np.abs(unbalanced) ** 2
    weights = table.measured.transpose(1, 0, 2)[order] / (variances + TINY)
    products = (weights * (accelerations.conj() * unbalanced).real).sum(axis=(1, 2))
    mu = products / (weights * np.abs(accelerations) ** 2).sum(axis=(1, 2))
    left = weights * np.abs(unbalanced - mu[:, None, None] * accelerations) ** 2
    imbalance = np.sqrt(left.sum(axis=(1, 2)) / (weights > 0).sum(axis=(1, 2)))
    return np.log(mu) if (mu > 0).all() and imbalance.max() < MOST_IMBALANCE else None  # pyright: ignore[reportReturnType]
