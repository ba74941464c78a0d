"""Modes as a kind of data.

The stages first add the modes a few at a time, from the lowest. Then coarse stages let close
modes mix freely and go easy on faint values. The final stages do neither.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import pytree, static, xp
from ...core.derivatives import joined
from ...graph.condensation import Wiring, condense
from ...graph.operators import Matrices
from ..fit.assessment import FALSE_ALARM, is_noisy
from ..fit.model import Comparison, Fit, Linear, Model, Objective, Point, pulled_back
from ..fit.noise import (
    FLOOR,
    QUIET,
    RELATIVE,
    Leverage,
    Noise,
    Scales,
    level_of,
    on_ladder,
    variance_table,
)
from ..fit.unknowns import Parameters, Vector
from ..result import Flag
from .directions import column_slopes, moving_springs
from .identities import is_too_consistent
from .jacobian import Linearisation, Table, gradient_of, normal_equations, weighted_residual
from .pairing import NO_SHIFTS, Pairing, Rules, compare_modes
from .repairs import relocation
from .table import ModeTable

# Until the data have had their say, log mu is held to within about this of its mean.
EARLY_PRIOR_STD = 0.3
# While modes are being added the noise is at least this, and a stage adds one for so many.
GROWTH_NOISE, GROWTH_SHARE = 3e-3, 4
# In a coarse stage, the noise on a faint value is at least this share of that on a typical one.
COARSE_FLOOR = 0.5**2
MOST_COARSE_STAGES = 4
# A coarse stage that began at a misfit this low has little left to untangle.
CLOSE = 0.005
# A final cluster has gaps below this many errors of the model, within these relative limits.
CLUSTER_ERRORS, LEAST_TOLERANCE, MOST_TOLERANCE = 2.0, 1e-5, 0.04
# A cluster is slower to break than to form, or the fit could cycle at the threshold.
HYSTERESIS = 3.0
# A relative gap that any two modes are within.
ANY_GAP = 2.0
# A mode whose chi-squared stays this far beyond its limit is no noise.
OUTLIER = 1.5


class ModalStage(NamedTuple):
    """`coarse_stages` counts those done with all the modes."""

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    coarse_stages: Int[Array, ""]
    rules: Rules


@pytree
class ModalModel(Model):
    """`relative_frequencies` says that the eigenvalues' noise is known to be relative.
    `is_complete` says that the table holds every value of every mode, normalised."""

    wiring: Wiring
    table: ModeTable
    stated: Float[Array, " 2"]
    relative_frequencies: Bool[Array, ""]
    is_complete: bool = static()
    has_shapes: bool = static()
    quiet_mix: ClassVar[tuple[float, float]] = RELATIVE

    def matrices(self, parameters: Parameters) -> Matrices:
        """The trace is what the sensors read, so it holds their gains."""
        network = condense(self.wiring, parameters.springs)
        gains = xp.exp(parameters.sensor_gains)
        return Matrices(network.stiffness, gains[:, None] * network.trace, xp.ones_like(gains))

    @property
    def list_length(self) -> int:
        """How many of the model's modes a measured one may be paired with."""
        return self.wiring.weighted

    def stiffness_diagonal(self, parameters: Parameters) -> Float[Array, " n"]:
        return xp.diag(self.matrices(parameters).stiffness)

    def compare(self, parameters: Parameters, stage: ModalStage) -> Comparison:
        return compare_modes(self.matrices(parameters), parameters.log_mu, self.table, stage.rules)

    def exact_stage(self) -> ModalStage:
        """A final stage for the lowest modes of the model itself."""
        n, (count, _), zero = self.list_length, self.table.values.shape, xp.asarray(0)
        tolerance = xp.full(n - 1, LEAST_TOLERANCE)
        variances = xp.ones(self.table.values.shape)
        rules = Rules(zero + count, zero, xp.asarray(NO_SHIFTS), xp.arange(n), variances, tolerance)
        return ModalStage(zero, xp.asarray(True), xp.asarray(0.0), zero, rules)

    def residual(self, comparison: Comparison, weights: Table) -> Table:
        return weighted_residual(comparison, weights, self.table.normalised)

    def linearisation(
        self, objective: Objective, x: Vector, comparison: Comparison
    ) -> tuple[Linearisation, Float[Array, "columns p"] | None]:
        unknowns, parameters = objective.unknowns, objective.unknowns.parameters(x)
        springs = moving_springs(self.wiring, unknowns, parameters)
        gains, normalised = unknowns.frees("sensor_gains"), self.table.normalised
        at = Linearisation(
            comparison, objective.weights, parameters.log_mu, springs, gains, normalised
        )
        return at, column_slopes(unknowns, x, gains)

    def linearise(self, objective: Objective, point: Point, emphasis: Any = 1.0) -> Linear:
        at, slopes = self.linearisation(objective, point.x, point.comparison)
        return pulled_back(normal_equations(at, emphasis + xp.zeros_like(at.weights)), slopes)

    def gradient(self, objective: Objective, x: Vector) -> Vector:
        at, slopes = self.linearisation(objective, x, objective.compare(x))
        return gradient_of(at) if slopes is None else gradient_of(at) @ slopes

    def scales(self, comparison: Comparison, stage: ModalStage) -> Scales:
        """By the model's sizes: the data's own would bias the fit."""
        pairing: Pairing = comparison.detail
        squares, present = comparison.predicted**2 + 1e-200, pairing.used[:, 0]
        is_shape = xp.broadcast_to(np.arange(squares.shape[1]) > 0, squares.shape)
        units = pairing.units[:, None] ** 2
        of_shapes = units * (present @ (squares[:, 1:] / units).mean(axis=1)) / present.sum()
        typical = xp.where(is_shape, of_shapes, present @ squares[:, 0] / present.sum())
        # The eigenvalues' floor follows the low ones, which may be decades below a typical one.
        low = xp.take(squares[:, 0], xp.minimum((present.sum() + 2) // 4, len(present) - 1))
        floor = xp.where(
            is_shape, xp.where(stage.final, FLOOR, COARSE_FLOOR) * typical, FLOOR * low
        )
        additive = xp.where(self.relative_frequencies & ~is_shape, squares + floor, typical)

        stated = stage.final & ~xp.isnan(self.table.patterns)
        relative, additive = (xp.where(stated, self.table.patterns, x) for x in (squares, additive))
        floor = ~stated * floor
        growing = stage.rules.active < len(present)
        least = is_shape * self.table.remainders[:, None]
        least = xp.maximum(least, growing * GROWTH_NOISE**2 * (relative + floor))
        return Scales(relative, additive, floor, pairing.used, is_shape.astype(int), least)

    def tempered(self, comparison: Comparison, variance: Table) -> Table:
        """Modes that fit far worse than the noise allows count for less."""
        variance = _pooled_in_clusters(comparison.detail, variance)
        excess = self._excess(comparison, variance)
        # At exact data no mode is weighted down, or the fit would not be smooth there.
        errors, sizes = ((x**2).sum(axis=0) for x in (comparison.error, comparison.predicted))
        quiet = (errors[0] < QUIET**2 * sizes[0]) & (errors[1:].sum() < QUIET**2 * sizes[1:].sum())
        return variance * xp.sqrt(xp.where(quiet, 1, xp.maximum(excess, 1)))[:, None]

    def _excess(self, comparison: Comparison, variance: Table) -> Float[Array, " k"]:
        """Each mode's chi-squared, over Laurent and Massart's bound for a false alarm."""
        count, exponent = comparison.detail.used.sum(axis=1), -np.log(FALSE_ALARM)
        limit = count + 2 * xp.sqrt(exponent * count) + 2 * exponent
        return (self.residual(comparison, variance**-0.5) ** 2).sum(axis=1) / limit

    def no_leverage(self) -> Leverage:
        return Leverage(np.zeros(self.table.values.shape), np.zeros(2))

    def leverage(self, objective: Objective, point: Point, inverse: Any) -> Leverage:
        assert point.linear is not None
        used = point.comparison.detail.used
        each = objective.weights[:, 0] ** 2 * _eigenvalue_doubts(point.linear, inverse)
        scales = 0 if self.table.normalised else used[:, 1:].any(axis=1).sum()
        rest = (inverse * point.linear.normal).sum() - each.sum() + scales
        each = xp.pad(xp.minimum(each, 1)[:, None], ((0, 0), (0, used.shape[1] - 1)))
        return Leverage(each, rest * np.array([0.0, 1.0]))

    def next_stage(self, fit: Fit, steady: Bool[Array, ""]) -> ModalStage:
        stage, (_, comparison, linear) = fit.stage, fit.point
        assert linear is not None
        pairing: Pairing = comparison.detail
        count, active = len(self.table.values), stage.rules.active
        coarse_stages = stage.coarse_stages + (active == count)
        settled = steady | (fit.noise.misfit < CLOSE)
        final = (
            stage.final | (settled & (coarse_stages > 0)) | (coarse_stages >= MOST_COARSE_STAGES)
        )
        active = xp.minimum(active + 1 + active // GROWTH_SHARE, count)

        variance = variance_table(self.scales(comparison, stage), fit.noise.variances)
        doubts = _eigenvalue_doubts(linear, fit.inverse)
        variances = xp.column_stack([variance[:, 0] + doubts, on_ladder(variance[:, 1:], 1)])
        errors = xp.sqrt(xp.minimum(doubts, variance[:, 0])) / xp.abs(comparison.predicted[:, 0])
        tolerance = _tolerance(pairing, errors, ~final * level_of(fit.noise.variances).max(), final)
        rules = stage.rules._replace(
            active=active, order=pairing.order, variances=variances, tolerance=tolerance
        )
        restraint = (active < count) * EARLY_PRIOR_STD**-2
        return ModalStage(stage.number, final, restraint, coarse_stages, rules)

    def own_flags(self, objective: Objective, fit: Fit, noise: Noise) -> Int[Array, ""]:
        comparison = fit.point.comparison
        variance = variance_table(self.scales(comparison, fit.stage), fit.noise.variances)
        excess = self._excess(comparison, _pooled_in_clusters(comparison.detail, variance))
        structured = excess.max() > OUTLIER
        if self.is_complete and not objective.unknowns.tolerances:
            matrices = self.matrices(objective.unknowns.nominal)
            seen = noise.variances * (noise.seen / level_of(noise.variances))[:, None] ** 2
            structured |= self.table.measured.all() & is_too_consistent(matrices, self.table, seen)
        return Flag.STRUCTURED.where(structured & is_noisy(noise))

    def repair(self, fit: Fit, log_mu: Array, log_stiffness: Array, rank: Any) -> Array:
        return relocation(self.table, fit, log_mu, log_stiffness, rank)

    def suspicion(self, fit: Fit, std: Float[Array, " n"]) -> Float[Array, " n"]:
        """The vertices that carry the worst fitted modes."""
        pairing: Pairing = fit.point.comparison.detail
        misfits = (self.residual(fit.point.comparison, fit.weights) ** 2).sum(axis=1)
        return xp.take(pairing.vectors, pairing.slots, axis=1) ** 2 @ misfits**2


def _eigenvalue_doubts(linear: Linear, inverse: Any) -> Float[Array, " k"]:
    """The variance of each eigenvalue that the fitted model predicts."""
    return xp.maximum((linear.detail @ inverse * linear.detail).sum(axis=1), 0)


def _pooled_in_clusters(pairing: Pairing, variance: Table) -> Table:
    """One variance at each sensor for all modes of a cluster, so that turning it changes none."""
    near, units = pairing.near.astype(float), pairing.units[:, None] ** 2
    pooled = units * (near @ (variance[:, 1:] / units)) / near.sum(axis=1, keepdims=True)
    return xp.hstack([variance[:, :1], pooled])


def _tolerance(
    pairing: Pairing, errors: Float[Array, " k"], least: Any, held: Any
) -> Float[Array, " gaps"]:
    """The model's basis for two modes means nothing unless their gap is beyond its own error.

    If `held`, the clusters that this gives now are kept through the stage.
    """
    errors = (pairing.used[:, 0] * xp.minimum(xp.nan_to_num(errors), 1)) @ pairing.turn**2
    tolerance = xp.maximum(CLUSTER_ERRORS * xp.maximum(errors[1:], errors[:-1]), least)
    tolerance = xp.clip(tolerance, LEAST_TOLERANCE, MOST_TOLERANCE)
    tolerance = tolerance * xp.where(xp.diag(pairing.together, 1), HYSTERESIS, 1)
    kept = xp.where(joined(pairing.model.eigenvalues, tolerance), ANY_GAP, LEAST_TOLERANCE)
    return xp.where(held, kept, tolerance)
