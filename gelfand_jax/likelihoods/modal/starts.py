"""Where a modal fit can begin: plain weights, layer stripping, or the eigen-equations."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ...core.arrays import dense, xp
from ...core.linalg import solve_positive
from ...core.tracing import loop, mapped
from ...explicit.layer_stripping import strip
from ...forward.modes import ZERO, Modes
from ...graph.marching import Plan
from ...graph.operators import Matrices
from .table import ModeTable

# So many of the lowest measured modes decide where the list stands among the model's.
TELLING_MODES = 8
# How far plain weights are expected to miss: an eigenvalue, a shape, and the size of the shapes.
EIGENVALUE_MISS, SHAPE_MISS, SIZE_MISS = 0.05, 0.2, 0.3
# Stripping has lost a row that is this far from orthogonal.
LOST_DEFECT = 0.5
# In filling a shape in, a measured value counts this much more than an equation.
SENSOR_WEIGHT, SWEEPS = 10.0, 10


class Placings(NamedTuple):
    """For each place at which the measured list could begin in a model's: what to add to its log
    weights, and how badly it then matches. `plain` is the best place that skips only zero modes."""

    shifts: Float[Array, " places"]
    mismatches: Float[Array, " places"]
    plain: Int[Array, ""]


def placings(model: Modes, table: ModeTable) -> Placings:
    """Low modes hardly feel the detail of mu, so they resemble those of plain weights."""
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
    sizes = scaled + xp.abs(observed) + 0.2 * xp.abs(lowest_moving) + 1e-300
    mismatches = (xp.abs(scaled - observed) / sizes).mean(axis=1) / EIGENVALUE_MISS

    slots = places[:, None] + np.arange(k)[None, :]
    shapes = xp.take(model.values, slots, axis=0) * table.measured[None, :k, 1:]
    own, other = (table.shapes[None, :k] ** 2).sum(axis=2), (shapes**2).sum(axis=2)
    alike = (shapes * table.shapes[None, :k]).sum(axis=2) ** 2 / (own * other + 1e-300)
    mismatches += (1 - alike).mean(axis=1) / SHAPE_MISS
    if table.normalised:
        size = xp.log((own.sum() + 1e-300) / (other.sum(axis=1) + 1e-300))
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
    diagonal = xp.diag(stiffness) + 1e-300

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
            return phi / ((phi @ phi) ** 0.5 + 1e-300)

        phi = mapped(filled, xp.arange(len(table.values)))
        inertia = table.eigenvalues[:, None] * phi
        found = (inertia * (phi @ stiffness)).sum(axis=0) / (inertia**2).sum(axis=0)
        return xp.where(found > 0, found, mu), sweeps + 1

    return xp.log(loop(lambda state: state[1] < SWEEPS, sweep, (xp.exp(log_mu), xp.asarray(0)))[0])
