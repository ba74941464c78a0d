"""Where a modal fit can begin: plain weights, layer stripping, or the eigen-equations."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ...core.arrays import TINY, dense, xp
from ...core.linalg import solve_positive
from ...core.tracing import loop, mapped
from ...explicit.layer_stripping import strip
from ...forward.modes import ZERO, Modes
from ...graph.marching import Plan
from ...graph.operators import Matrices
from .table import ModeTable

# This many of the lowest measured modes decide where the list stands among the model's.
TELLING_MODES = 8
# Plain weights are expected to miss an eigenvalue by this share of the sum of the two values.
EIGENVALUE_MISS = 0.05
# They are expected to miss a shape by this much in 1 - MAC, the modal assurance criterion.
SHAPE_MISS = 0.2
# They are expected to miss the squared size of normalised shapes by this much in its logarithm.
SIZE_MISS = 0.3
# Layer stripping is not trusted at a vertex whose row is this far from orthogonal.
LOST_DEFECT = 0.5
# In expanding a shape to all the vertices, a measured value has this many times the weight of an
# eigen-equation.
SENSOR_WEIGHT = 10.0
# The shapes and the weights are solved for in turn, this many times.
SWEEPS = 10


class Placings(NamedTuple):
    """The places at which the measured modes could begin in the model's list.

    Attributes:
        shifts: For each place, what to add to all the log weights to match the eigenvalues.
        mismatches: For each place, how badly the modes then match.
        plain: The best of the places that skip only zero modes.
    """

    shifts: Float[Array, " places"]
    mismatches: Float[Array, " places"]
    plain: Int[Array, ""]


def placings(model: Modes, table: ModeTable) -> Placings:
    """Low modes hardly feel the detail of mu, so they resemble those of plain weights, such as a
    constant. That shows where the measured list begins before any fit."""
    count, n = len(table.values), len(model.eigenvalues)
    places = np.arange(n - count + 1)
    expected = xp.take(model.eigenvalues, places[:, None] + np.arange(count)[None, :])
    observed, zero = table.eigenvalues[None, :], ZERO * model.eigenvalues[-1]
    is_moving = (expected > zero) & (observed > 0)
    ratios = xp.where(is_moving, expected, np.nan) / xp.where(is_moving, observed, 1)
    shifts = _median_or_zero(xp.log(ratios))

    k, zero_modes = min(count, TELLING_MODES), (model.eigenvalues <= zero).sum()
    scaled, observed = expected[:, :k] * xp.exp(-shifts)[:, None], observed[:, :k]
    lowest_moving = xp.take(table.eigenvalues, xp.minimum(zero_modes, count - 1))
    sizes = scaled + xp.abs(observed) + 0.2 * xp.abs(lowest_moving) + TINY
    mismatches = (xp.abs(scaled - observed) / sizes).mean(axis=1) / EIGENVALUE_MISS

    slots = places[:, None] + np.arange(k)[None, :]
    shapes = xp.take(model.values, slots, axis=0) * table.measured[None, :k, 1:]
    own, other = (table.shapes[None, :k] ** 2).sum(axis=2), (shapes**2).sum(axis=2)
    mac = (shapes * table.shapes[None, :k]).sum(axis=2) ** 2 / (own * other + TINY)
    mismatches += (1 - mac).mean(axis=1) / SHAPE_MISS
    if table.normalised:
        size = xp.log((own.sum() + TINY) / (other.sum(axis=1) + TINY))
        mismatches += (own.sum() > 0) * xp.abs(size + shifts) / SIZE_MISS
    return Placings(
        shifts, mismatches, xp.argmin(xp.where(places <= zero_modes, mismatches, np.inf))
    )


def _median_or_zero(table: Float[Array, "rows k"]) -> Float[Array, " rows"]:
    return xp.nanmedian(xp.where(xp.isnan(table).all(axis=1, keepdims=True), 0, table), axis=1)


@dense
def stripped(
    matrices: Matrices, modes: Modes, plan: Plan, log_mu: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Layer stripping where its rows stay nearly orthogonal, and `log_mu` elsewhere."""
    mu, defects, _ = strip(matrices, modes, plan)
    lost = ~((defects**2).sum(axis=1) < LOST_DEFECT**2) | ~(mu > 0) | ~xp.isfinite(mu)
    return xp.where((plan.rests_on & lost[None, :]).any(axis=1), log_mu, xp.log(mu))


@dense
def from_equations(
    matrices: Matrices, table: ModeTable, log_mu: Float[Array, " n"]
) -> Float[Array, " n"]:
    """The weights that best meet K phi = lambda M phi, which needs no pairing and no scale.

    Where a shape was not measured it is filled in from the same equation, in turn with the weights.
    """
    stiffness, trace, _ = matrices
    diagonal = xp.diag(stiffness) + TINY

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        mu, sweeps = state

        def filled(mode: Array) -> Float[Array, " n"]:
            eigenvalue = table.eigenvalues[mode]
            shape = table.shapes[mode]
            measured = table.measured[mode, 1:]
            equations = (stiffness - eigenvalue * xp.diag(mu)) / diagonal[:, None]
            sensors = SENSOR_WEIGHT * measured[:, None] * trace
            normal = equations.T @ equations + sensors.T @ sensors + 1e-10 * xp.eye(len(mu))
            phi = solve_positive(normal, SENSOR_WEIGHT * shape @ sensors)
            return phi / ((phi @ phi) ** 0.5 + TINY)

        phi = mapped(filled, xp.arange(len(table.values)))
        inertia = table.eigenvalues[:, None] * phi
        found = (inertia * (phi @ stiffness)).sum(axis=0) / (inertia**2).sum(axis=0)
        return xp.where(found > 0, found, mu), sweeps + 1

    return xp.log(loop(lambda state: state[1] < SWEEPS, sweep, (xp.exp(log_mu), xp.asarray(0)))[0])
