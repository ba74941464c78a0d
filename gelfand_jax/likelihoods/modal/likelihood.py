"""The likelihood of measured modes.

The continuation first adds the modes a few at a time, from the lowest. Coarse stages follow, which
let close modes mix freely and give faint values less weight. The final stages do neither.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import TINY, pytree, static, to_device, xp
from ...core.derivatives import joined, safe_sqrt
from ...data.kinds import Data
from ...estimation.blocks import Parameters
from ...estimation.likelihood import (
    Budget,
    Comparison,
    Likelihood,
    Linear,
    Point,
    Schedule,
    Start,
    Term,
    TermFit,
    pulled_back,
)
from ...estimation.noise import (
    FALSE_ALARM,
    FLOOR,
    PRIOR_RESIDUALS,
    QUIET,
    RELATIVE,
    Leverage,
    Noise,
    Scales,
    is_noisy,
    level_of,
    on_ladder,
    variance_table,
)
from ...estimation.result import Flag
from ...estimation.unknowns import Unknowns, Vector
from ...forward.modes import Modes, dense_modes
from ...forward.spectrum import Spectrum
from ...graph.condensation import Wiring, condense
from ...graph.graph import Graph
from ...graph.operators import Matrices
from . import schedules
from .columns import chain_matrix, moving_springs
from .identities import is_too_consistent
from .jacobian import (
    Linearisation,
    Table,
    best_scales,
    gradient_of,
    normal_equations,
    weighted_residual,
)
from .pairing import NO_SHIFTS, Pairing, Rules, compare_modes
from .relocation import relocation
from .resolvent import ResolventLikelihood
from .schedules import ModalSchedule
from .table import ModeTable

# While modes are being added, the relative noise is taken to be at least this.
GROWTH_NOISE = 3e-3
# Each stage adds one mode, and one more for every this many that are already compared.
GROWTH_SHARE = 4
# In a coarse stage, a faint value has at least this share of the variance of a typical one.
COARSE_FLOOR = 0.5**2
# The final stages begin after this many coarse ones, even if those are still gaining.
MOST_COARSE_STAGES = 4
# A coarse stage that began at a misfit this low has little left to untangle.
CLOSE = 0.005
# Two modes form a cluster if their gap is below this many standard errors of their eigenvalues.
CLUSTER_ERRORS = 2.0
# Modes within this relative gap always form a cluster, however small the errors are.
LEAST_TOLERANCE = 1e-5
# Modes beyond this relative gap form no new cluster, however large the errors are.
MOST_TOLERANCE = 0.04
# A cluster breaks only at this many times the gap at which it forms, or the fit could cycle.
HYSTERESIS = 3.0
# Any two modes are within this relative gap, so as a tolerance it keeps a cluster together.
ANY_GAP = 2.0
# A mode whose chi-squared is this many times the limit for noise flags the residual as structured.
OUTLIER = 1.5
# A misfit below this share of a stated noise is within the error bars, whatever its cause.
NEGLIGIBLE_SHARE = 0.1
# Beforehand, the relative noise of an eigenvalue is taken to be this share of that of a shape,
# since a test measures frequencies far better than shapes.
FREQUENCY_TRUST = 0.1
# With this many residuals, that belief counts for as much as they do.
FEW_RESIDUALS = 15.0


class ModalStage(NamedTuple):
    """`coarse_stages` counts the stages so far that have compared all the measured modes."""

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    coarse_stages: Int[Array, ""]
    rules: Rules


@pytree
class ModalLikelihood(Likelihood):
    """
    Attributes:
        relative_frequencies: Whether the noise of the eigenvalues is known to be relative.
        place: Where the lowest measured mode is expected in the model's list. It is not the first
            if a zero mode was left out.
        is_complete: Whether the table holds every value of every mode, normalised.
    """

    wiring: Wiring
    table: ModeTable
    stated: Float[Array, " 2"]
    plausible: Float[Array, ""]
    relative_frequencies: Bool[Array, ""]
    place: Int[Array, ""]
    is_complete: bool = static()
    has_shapes: bool = static()
    default_mix: ClassVar[tuple[float, float]] = RELATIVE
    # A descent on modes often creeps along a plateau until two modes trade places, and then falls.
    may_end_roughly: ClassVar[bool] = False
    budget: ClassVar[Budget] = Budget(
        stage_steps=12, stage_gain=0.02, final_rounds=10, round_steps=30, final_steps=100
    )

    def matrices(self, parameters: Parameters) -> Matrices:
        """K after Guyan reduction to the weighted vertices, and the trace, which maps their motion
        to what the sensors read and so includes the gains."""
        network = condense(self.wiring, parameters["springs"])
        gains = xp.exp(parameters["sensor_gains"])
        return Matrices(network.stiffness, gains[:, None] * network.trace, xp.ones_like(gains))

    @property
    def list_length(self) -> int:
        """How many of the model's modes a measured one may be paired with."""
        return self.wiring.weighted

    def stiffness_diagonal(self, parameters: Parameters) -> Float[Array, " n"]:
        return xp.diag(self.matrices(parameters).stiffness)

    def log_stiffness(self, parameters: Parameters) -> Float[Array, " n"]:
        return xp.log(self.stiffness_diagonal(parameters) + TINY)

    def modes(self, parameters: Parameters) -> Modes:
        """The model's list of modes."""
        return dense_modes(self.matrices(parameters), xp.exp(parameters["log_mu"]))

    def best_constant(self, unknowns: Unknowns) -> Float[Array, " n"]:
        return schedules.plain_weights(self, unknowns.nominal, 0 * unknowns.nominal["log_mu"])

    def log_size(self, parameters: Parameters) -> Float[Array, ""]:
        """Only normalised shapes have a size."""
        if not (self.has_shapes and self.table.normalised):
            return xp.zeros(())
        predicted = self.compare(parameters, self.final_stage()).predicted
        sizes = ((self.table.measured * x)[:, 1:] ** 2 for x in (self.table.values, predicted))
        return xp.log(next(sizes).sum() / next(sizes).sum()) / 2

    def starts(
        self, graph: Graph, unknowns: Unknowns, log_mu: Float[Array, " n"], is_guess: bool
    ) -> list[Start]:
        return schedules.starts(self, graph, unknowns, log_mu if is_guess else None)

    def surrogate(self) -> ResolventLikelihood | None:
        """The resolvent is a sum over all the modes, so it needs them all, normalised."""
        has_all = len(self.table.values) == self.wiring.weighted
        if not (has_all and self.table.normalised and self.has_shapes):
            return None
        return ResolventLikelihood(self.wiring, self.table.modes, xp.full(1, np.nan))

    def direct(self, schedule: Schedule) -> Schedule:
        return schedules.schedule_of(self, is_direct=True)

    def informed(self, schedule: Schedule, stage: ModalStage) -> Schedule:
        return schedule._replace(own=schedule.own.informed(stage.rules))

    def first_stage(self, schedule: ModalSchedule) -> ModalStage:
        rules = schedule.first_rules(self.table, self.list_length)
        restraint = (rules.active < len(self.table.values)) * schedules.EARLY_PRIOR_STD**-2
        return ModalStage(xp.asarray(1), xp.asarray(False), restraint, xp.asarray(0), rules)

    def share_done(self, stage: ModalStage) -> Float[Array, ""]:
        return stage.rules.active / len(self.table.values)

    def final_stage(self) -> ModalStage:
        rules = self.first_stage(schedules.schedule_of(self).own).rules
        exact = self.exact_stage()
        return exact._replace(rules=rules._replace(tolerance=exact.rules.tolerance))

    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Table
    ) -> Spectrum:
        """The predicted modes, in the order, signs and scales of the measured ones."""
        eigenvalues, shapes = comparison.predicted[:, 0], comparison.predicted[:, 1:]
        if not self.table.normalised:
            shapes = shapes * best_scales(comparison, weights)[:, None]
        rows = xp.argsort(self.table.rows)
        arrays = to_device((xp.take(eigenvalues, rows), xp.take(shapes, rows, axis=0)))
        blank = Spectrum(np.zeros(1), np.zeros((1, 1)))
        return eqx.tree_at(lambda s: (s.eigenvalues, s.boundary_values), blank, arrays)

    def compare(self, parameters: Parameters, stage: ModalStage) -> Comparison:
        return compare_modes(
            self.matrices(parameters), parameters["log_mu"], self.table, stage.rules
        )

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
        self, term: Term, x: Vector, comparison: Comparison
    ) -> tuple[Linearisation, Float[Array, "columns p"] | None]:
        unknowns, parameters = term.unknowns, term.unknowns.parameters(x)
        springs = moving_springs(self.wiring, unknowns, parameters)
        gains, normalised = unknowns.frees("sensor_gains"), self.table.normalised
        at = Linearisation(
            comparison, term.weights, parameters["log_mu"], springs, gains, normalised
        )
        return at, chain_matrix(unknowns, x, gains)

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        at, chain = self.linearisation(term, point.x, point.comparison)
        return pulled_back(normal_equations(at, emphasis + xp.zeros_like(at.weights)), chain)

    def gradient(self, term: Term, x: Vector) -> Vector:
        at, chain = self.linearisation(term, x, term.compare(x))
        return gradient_of(at) if chain is None else gradient_of(at) @ chain

    def scales(self, comparison: Comparison, stage: ModalStage) -> Scales:
        """The noise scales with the predicted values, since the noisy ones would bias the fit."""
        pairing: Pairing = comparison.detail
        return self._scales(comparison.predicted, pairing.used, pairing.units, stage)

    def data_scales(self) -> Scales:
        table = self.table
        # A shape of unknown scale is its own measure of size.
        sizes = safe_sqrt((table.shapes**2).sum(axis=1))
        units = xp.where((sizes > 0) & (not table.normalised), sizes, 1)
        return self._scales(table.values, table.measured, units, self.exact_stage())

    def _scales(
        self, values: Table, used: Bool[Array, "k columns"], units: Array, stage: ModalStage
    ) -> Scales:
        squares, present = values**2 + 1e-200, used[:, 0]
        is_shape = xp.broadcast_to(np.arange(squares.shape[1]) > 0, squares.shape)
        units = units[:, None] ** 2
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
        pattern = xp.where(stated, self.table.patterns, 1)
        return Scales(relative, additive, floor, used, is_shape.astype(int), least, pattern=pattern)

    def weighted_as(self, noise: Noise, stage: ModalStage) -> Noise:
        """A test measures frequencies far better than shapes. Few residuals cannot show that, and
        a fit would then explain an error of the model by moving one frequency."""
        if not self.has_shapes:
            return noise
        is_open = stage.final & xp.isnan(self.stated[0]) & (noise.misfit > QUIET)
        share = is_open / (1 + (noise.freedom.sum() / FEW_RESIDUALS) ** 3)
        # Other data may pin the frequencies, whose own residuals then show their noise.
        share = share / (1 + (noise.freedom[0] / PRIOR_RESIDUALS) ** 2)
        own, of_shapes = levels = level_of(noise.variances)
        level = own * xp.minimum(FREQUENCY_TRUST * of_shapes / own, 1) ** share
        mix = (1 - share) * noise.variances[0] / levels[0] ** 2 + share * np.array(RELATIVE)
        trusted = xp.stack([level**2 * mix, noise.variances[1]])
        return noise._replace(variances=xp.where(is_open, trusted, noise.variances))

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

    def leverage(self, term: Term, point: Point, inverse: Any) -> Leverage:
        assert point.linear is not None
        used = point.comparison.detail.used
        each = term.weights[:, 0] ** 2 * _eigenvalue_variances(point.linear, inverse)
        scales = 0 if self.table.normalised else used[:, 1:].any(axis=1).sum()
        rest = (inverse * point.linear.normal).sum() - each.sum() + scales
        each = xp.pad(xp.minimum(each, 1)[:, None], ((0, 0), (0, used.shape[1] - 1)))
        return Leverage(each, rest * np.array([0.0, 1.0]))

    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> ModalStage:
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
        of_model = _eigenvalue_variances(linear, fit.inverse)
        variances = xp.column_stack([variance[:, 0] + of_model, on_ladder(variance[:, 1:], 1)])
        errors = xp.sqrt(xp.minimum(of_model, variance[:, 0])) / xp.abs(comparison.predicted[:, 0])
        tolerance = _tolerance(pairing, errors, ~final * level_of(fit.noise.variances).max(), final)
        rules = stage.rules._replace(
            active=active, order=pairing.order, variances=variances, tolerance=tolerance
        )
        restraint = (active < count) * schedules.EARLY_PRIOR_STD**-2
        return ModalStage(stage.number, final, restraint, coarse_stages, rules)

    def own_flags(self, term: Term, fit: TermFit, noise: Noise) -> Int[Array, ""]:
        comparison = fit.point.comparison
        variance = variance_table(self.scales(comparison, fit.stage), fit.noise.variances)
        excess = self._excess(comparison, _pooled_in_clusters(comparison.detail, variance))
        structured = excess.max() > OUTLIER
        if self.is_complete and not term.unknowns.others:
            matrices = self.matrices(term.unknowns.nominal)
            seen = noise.variances * (noise.seen / level_of(noise.variances))[:, None] ** 2
            # On exact data with a stated noise, the misfit is only the pull of the weak prior.
            matters = ~(noise.seen < NEGLIGIBLE_SHARE * self.stated).all()
            is_testable = matters & self.table.measured.all()
            structured |= is_testable & is_too_consistent(matrices, self.table, seen)
        return Flag.STRUCTURED.where(structured & is_noisy(noise))

    def repair(self, fit: TermFit, log_mu: Array, log_stiffness: Array, rank: Any) -> Array:
        return relocation(self.table, fit, log_mu, log_stiffness, rank)

    def suspicion(self, fit: TermFit) -> Float[Array, " n"]:
        """Large at the vertices where the worst fitted modes have most of their energy."""
        pairing: Pairing = fit.point.comparison.detail
        misfits = (self.residual(fit.point.comparison, fit.weights) ** 2).sum(axis=1)
        return xp.take(pairing.vectors, pairing.slots, axis=1) ** 2 @ misfits**2


def _eigenvalue_variances(linear: Linear, inverse: Any) -> Float[Array, " k"]:
    """The variance of each eigenvalue that the fitted model predicts."""
    return xp.maximum((linear.detail @ inverse * linear.detail).sum(axis=1), 0)


def _pooled_in_clusters(pairing: Pairing, variance: Table) -> Table:
    """One variance at each sensor for all modes of a cluster, so that its basis cannot matter."""
    near, units = pairing.near.astype(float), pairing.units[:, None] ** 2
    pooled = units * (near @ (variance[:, 1:] / units)) / near.sum(axis=1, keepdims=True)
    return xp.hstack([variance[:, :1], pooled])


def _tolerance(
    pairing: Pairing, errors: Float[Array, " k"], least: Any, held: Any
) -> Float[Array, " gaps"]:
    """The relative gap below which each pair of neighbouring modes forms a cluster.

    The model cannot tell two modes apart unless their gap is beyond the `errors` of their
    eigenvalues. If `held`, the clusters that this gives now are kept through the stage.
    """
    errors = (pairing.used[:, 0] * xp.minimum(xp.nan_to_num(errors), 1)) @ pairing.turn**2
    tolerance = xp.maximum(CLUSTER_ERRORS * xp.maximum(errors[1:], errors[:-1]), least)
    tolerance = xp.clip(tolerance, LEAST_TOLERANCE, MOST_TOLERANCE)
    tolerance = tolerance * xp.where(xp.diag(pairing.together, 1), HYSTERESIS, 1)
    kept = xp.where(joined(pairing.model.eigenvalues, tolerance), ANY_GAP, LEAST_TOLERANCE)
    return xp.where(held, kept, tolerance)
