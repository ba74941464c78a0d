"""The likelihood of an FRF, without smoothing. The real and the imaginary part of each value are
two entries of the table."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import pytree, set_at, to_device, to_host, xp
from ...core.derivatives import safe_sqrt
from ...data.kinds import Data, with_measured
from ...estimation.blocks import Parameters
from ...estimation.correlation import (
    CORRELATION_ALARM,
    Correlation,
    correlation_of,
    independent_share,
    windowed_share,
)
from ...estimation.likelihood import (
    NO_SURROGATE,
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
from ...estimation.noise import FLOOR, QUIET, RELATIVE, Noise, Scales, is_noisy, without_outliers
from ...estimation.unknowns import Unknowns
from ...forward.response import FrequencyResponse
from ...graph.graph import Graph
from .balance import balancing_weights
from .force_errors import Whitening, whitened
from .jacobian import Rig, Table, as_pairs, bin_blocks, columns_at, predict, products
from .smoothed import FINAL_NUMBER, SCHEDULES, SmoothedLikelihood
from .table import ResponseTable

# A squared residual is large from this many times the mean, which noise reaches twice in a hundred.
LARGE = 4.0


class ResponseStage(NamedTuple):
    """`effective_share` is the effective sample size over the number of values. It is below 1 if
    the residuals are correlated."""

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    effective_share: Float[Array, ""]


@pytree
class ResponseLikelihood(Likelihood):
    """
    Attributes:
        plausible: A misfit that can be noise, by the stated tolerances or by the coherence.
        excused: A misfit up to which the stated tolerances excuse a correlated residual.
        whitening: With it, the errors are the unknown forces of `force_errors`, over the drive's.
    """

    rig: Rig
    table: ResponseTable
    stated: Float[Array, " 1"]
    plausible: Float[Array, ""]
    excused: Float[Array, ""]
    whitening: Whitening | None
    default_mix: ClassVar[tuple[float, float]] = RELATIVE
    budget: ClassVar[Budget] = Budget(
        stage_steps=0, stage_gain=0.0, final_rounds=8, round_steps=80, final_steps=200
    )

    def log_stiffness(self, parameters: Parameters) -> Float[Array, " n"]:
        return self.rig.log_stiffness(parameters)

    def surrogate(self) -> SmoothedLikelihood:
        return SmoothedLikelihood(self.rig, self.table, xp.full(1, np.nan))

    def best_constant(self, unknowns: Unknowns) -> Float[Array, " n"]:
        return self.surrogate().best_constant(unknowns)

    def log_size(self, parameters: Parameters) -> Float[Array, ""]:
        """By the geometric mean, which does not depend on where the peaks are."""
        table, predicted = self.table, predict(self.rig, parameters, self.table.omega)
        return xp.log(table.typical(xp.abs(table.values / predicted) ** 2)) / 2

    def starts(
        self, graph: Graph, unknowns: Unknowns, log_mu: Float[Array, " n"], is_guess: bool
    ) -> list[Start]:
        """The likelihood's own part of a schedule is just its first effective share."""
        found = [
            Start(name, lambda: log_mu, Schedule(np.int64(k), xp.asarray(1.0)))
            for k, name in enumerate(SCHEDULES)
        ]
        if (
            is_guess
            or (balanced := balancing_weights(self.rig, self.table, unknowns.nominal)) is None
        ):
            return found
        straight = self.direct(found[0].schedule)
        return [
            Start("from the balance of forces", lambda: balanced, straight, from_afar=False),
            *found,
        ]

    def direct(self, schedule: Schedule) -> Schedule:
        return schedule._replace(surrogate=np.int64(NO_SURROGATE))

    def informed(self, schedule: Schedule, stage: ResponseStage) -> Schedule:
        return schedule._replace(own=stage.effective_share)

    def first_stage(self, schedule: Float[Array, ""]) -> ResponseStage:
        return ResponseStage(*map(xp.asarray, (FINAL_NUMBER, True, 0.0, schedule)))

    def final_stage(self) -> ResponseStage:
        return self.first_stage(xp.asarray(1.0))

    def data_scales(self) -> Scales:
        values = as_pairs(self.table.values)
        return self.scales(Comparison(values, 0 * values), self.final_stage())

    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Table
    ) -> Data:
        """NaN outside the band."""
        assert isinstance(data, FrequencyResponse)
        values = comparison.predicted[..., 0] + 1j * comparison.predicted[..., 1]
        whole = set_at(np.full(data.values.shape, np.nan + 0j), self.table.rows, values)
        whole = xp.where((to_host(data.frequencies) > 0)[:, None, None], whole, np.nan)
        return with_measured(data, (to_device(whole),))

    def compare(self, parameters: Parameters, stage: ResponseStage) -> Comparison:
        predicted = predict(self.rig, parameters, self.table.omega)
        error = xp.where(self.table.measured, predicted - self.table.values, 0)
        error = whitened(self.whitening, error[..., None])[..., 0]
        return Comparison(as_pairs(predicted), as_pairs(error))

    def scales(self, comparison: Comparison, stage: ResponseStage) -> Scales:
        """The noise scales with the predicted values, since the noisy ones would bias the fit."""
        table, squares = self.table, (comparison.predicted**2).sum(axis=-1)
        typical = table.typical(squares)
        beside = xp.pad(squares, ((1, 1), (0, 0), (0, 0)), "edge")
        # Far from a drive a response is faint in every bin. So the floor follows the neighbouring
        # bins, and lifts only a lone dip.
        floor = FLOOR * safe_sqrt(beside[2:] * beside[:-2])
        relative, additive, share, pattern = squares, typical + 0 * squares, 1.0, 1.0
        if self.whitening is not None and table.bias_bounds is not None:
            # The forces are either alike in all the bins, or as large as the coherence says.
            incoherent = table.bias_bounds[:, None] + 0 * squares
            relative, additive, floor = (
                incoherent / table.typical(incoherent),
                1 + 0 * squares,
                0 * floor,
            )
        elif table.variances is not None:
            # `relative` then holds the stated errors, and `additive` any further relative noise.
            relative, additive, floor = table.variances, squares, 0 * floor
            pattern = table.variances[..., None] / 2
        elif table.noise_ratios is not None:
            # Times the measured power, the ratio is the power of the incoherent noise itself.
            ratios = table.noise_ratios / table.typical(table.noise_ratios)
            relative, additive = ratios * xp.abs(table.values) ** 2, squares + floor
        else:
            share = typical * table.measured.sum() / (table.measured * squares).sum()
        relative, additive, floor, used = (
            xp.stack([x, x], axis=-1)
            for x in (relative / 2, additive / 2, floor / 2, table.measured)
        )
        return Scales(
            relative,
            additive,
            floor,
            used,
            effective_share=stage.effective_share,
            additive_share=share,
            pattern=pattern,
        )

    def tempered(self, comparison: Comparison, variance: Table) -> Table:
        return without_outliers(*comparison[:2], variance)

    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> ResponseStage:
        share = independent_share(_series(fit))
        if self.table.noise_ratios is not None:
            share = xp.minimum(share, windowed_share(_relative_to_phase(fit)))
        return fit.stage._replace(effective_share=xp.where(fit.noise.misfit < QUIET, 1.0, share))

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        weights = term.weights * emphasis
        residual = term.weights * point.comparison.error
        gradient, normal, chain = 0, 0, None
        for block in bin_blocks(self.rig, term.unknowns, len(weights)):
            columns, chain = columns_at(self.rig, term.unknowns, point.x, self.table.omega[block])
            columns = whitened(None if self.whitening is None else self.whitening[block], columns)
            part = products(columns, weights[block], residual[block])
            gradient, normal = gradient + part.gradient, normal + part.normal
        return pulled_back(Linear(gradient, normal), chain)  # pyright: ignore[reportArgumentType]

    def profile_deviance(self, error: Table, weights: Table) -> Float[Array, ""]:
        """-2 log likelihood of these errors with the level of their noise profiled out, up to a
        constant. Unlike a chi-squared, it can compare two models of the noise."""
        is_used = weights > 0
        deviance = is_used.sum() * xp.log(((weights * error) ** 2).sum())
        deviance = deviance - 2 * xp.log(xp.where(is_used, weights, 1)).sum()
        if self.whitening is None:
            return deviance
        return deviance - 4 * xp.log(xp.abs(xp.diagonal(self.whitening, axis1=2, axis2=3))).sum()

    def places(self, shape: tuple[int, ...]) -> Float[np.ndarray, "lines 1 1 1"]:
        return np.reshape(self.table.omega, (-1, 1, 1, 1))

    def excused_misfit(self) -> Float[Array, ""]:
        return self.excused

    def correlation(self, fit: TermFit, noise: Noise) -> Correlation:
        allowance = fit.leverage.rest.sum() / xp.sqrt(2 * self.table.measured.sum())
        residual, is_windowed = _series(fit), self.table.noise_ratios is not None
        found = correlation_of(residual, allowance, is_windowed)
        if not is_windowed:
            patchy = _patchy_share(residual.reshape(-1, 2, residual.shape[1]), self.table.measured)
            found = Correlation(xp.maximum(found.share, patchy), found.is_certain | (patchy > 0))
        return found.where(is_noisy(noise))


def _patchy_share(residual: Float[Array, "pairs 2 lines"], measured: Array) -> Float[Array, ""]:
    """The share of the squares that the large residuals hold, if they lie side by side more often
    than chance allows; and otherwise zero.

    A wrong peak that the bins hardly resolve leaves no smooth error for the test of correlation to
    find. It leaves large errors in neighbouring bins or channels, which a lone spike does not.
    """
    measured = measured.reshape(len(measured), -1).T
    squares = (residual**2).sum(axis=1)
    large = measured & (squares > LARGE * squares.sum() / measured.sum())
    together = (large[:, 1:] & large[:, :-1]).sum() + (large[1:] & large[:-1]).sum()
    expected = 2 * large.sum() ** 2 / measured.sum()
    is_patchy = together > expected + CORRELATION_ALARM * (xp.sqrt(expected) + 1)
    return xp.where(is_patchy, (large * squares).sum() / squares.sum(), 0)


def _series(fit: TermFit) -> Float[Array, "series lines"]:
    residual = fit.weights * fit.point.comparison.error
    return residual.reshape(len(residual), -1).T


def _relative_to_phase(fit: TermFit) -> Float[Array, "b others lines"]:
    """The residual in amplitude and in phase, in which an error of the force is the same at every
    sensor."""
    comparison, as_complex = fit.point.comparison, np.array([1, 1j])
    turn = xp.exp(-1j * xp.angle(comparison.predicted @ as_complex))
    turned = as_pairs((fit.weights * comparison.error) @ as_complex * turn)
    return turned.reshape(*turned.shape[:2], -1).transpose(1, 2, 0)
