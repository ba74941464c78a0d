"""The likelihood of an FRF, without smoothing. The real and the imaginary part of each value are
two entries of the table."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import pytree, set_at, to_device, to_host, xp
from ...core.derivatives import safe_sqrt
from ...data.kinds import Data, with_measured
from ...estimation.correlation import CORRELATION_ALARM, independent_share, is_correlated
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
from ...estimation.noise import FLOOR, QUIET, RELATIVE, Noise, Scales, is_noisy
from ...estimation.parameters import Parameters, Unknowns
from ...estimation.result import Flag
from ...forward.response import FrequencyResponse
from ...graph.graph import Graph
from .jacobian import Rig, Table, as_pairs, bin_blocks, columns_at, predict, products
from .smoothed import FINAL_NUMBER, SCHEDULES, SmoothedLikelihood
from .table import ResponseTable

# A value counts for less beyond this chi-squared, which noise reaches once in a thousand.
OUTLIER = -2 * np.log(1e-3)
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
    """`plausible` is a misfit up to which the stated tolerances excuse a correlated residual."""

    rig: Rig
    table: ResponseTable
    stated: Float[Array, " 1"]
    plausible: Float[Array, ""]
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

    def starts(
        self, graph: Graph, unknowns: Unknowns, log_mu: Float[Array, " n"], is_guess: bool
    ) -> list[Start]:
        """The likelihood's own part of a schedule is just its first effective share."""
        return [
            Start(name, lambda: log_mu, Schedule(np.int64(k), xp.asarray(1.0)))
            for k, name in enumerate(SCHEDULES)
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
        if table.variances is not None:
            # `relative` then holds the stated errors, and `additive` any further relative noise.
            relative, additive, floor = table.variances, squares, 0 * floor
            pattern = table.variances[..., None] / 2
        elif table.noise_ratios is not None:
            relative, additive = table.noise_ratios * squares, squares + floor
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
        """Values that fit far worse than the noise allows count for less."""
        excess = (comparison.error**2 / variance).sum(axis=-1, keepdims=True) / OUTLIER
        # At exact data nothing is weighted down, or the fit would not be smooth there.
        quiet = (comparison.error**2).sum() < QUIET**2 * (comparison.predicted**2).sum()
        return variance * xp.where(quiet, 1, xp.maximum(excess, 1))

    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> ResponseStage:
        effective_share = xp.where(fit.noise.misfit < QUIET, 1.0, independent_share(_series(fit)))
        return fit.stage._replace(effective_share=effective_share)

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        weights = term.weights * emphasis
        residual = term.weights * point.comparison.error
        gradient, normal, chain = 0, 0, None
        for block in bin_blocks(self.rig, term.unknowns, len(weights)):
            columns, chain = columns_at(self.rig, term.unknowns, point.x, self.table.omega[block])
            part = products(columns, weights[block], residual[block])
            gradient, normal = gradient + part.gradient, normal + part.normal
        return pulled_back(Linear(gradient, normal), chain)  # pyright: ignore[reportArgumentType]

    def own_flags(self, term: Term, fit: TermFit, noise: Noise) -> Int[Array, ""]:
        allowance = len(fit.point.x) / xp.sqrt(2 * self.table.measured.sum())
        unexcused = is_noisy(noise) & ~(noise.misfit < self.plausible)
        residual = _series(fit)
        patchy = _is_patchy(residual.reshape(-1, 2, residual.shape[1]), self.table.measured)
        return Flag.STRUCTURED.where(unexcused & (is_correlated(residual, allowance) | patchy))


def _is_patchy(residual: Float[Array, "pairs 2 lines"], measured: Array) -> Bool[Array, ""]:
    """Whether large residuals lie side by side more often than chance allows.

    A wrong peak that the bins hardly resolve leaves no smooth error for the test of correlation to
    find. It leaves large errors in neighbouring bins or channels, which a lone spike does not.
    """
    measured = measured.reshape(len(measured), -1).T
    squares = (residual**2).sum(axis=1)
    large = measured & (squares > LARGE * squares.sum() / measured.sum())
    together = (large[:, 1:] & large[:, :-1]).sum() + (large[1:] & large[:-1]).sum()
    expected = 2 * large.sum() ** 2 / measured.sum()
    return together > expected + CORRELATION_ALARM * (xp.sqrt(expected) + 1)


def _series(fit: TermFit) -> Float[Array, "series lines"]:
    residual = fit.weights * fit.point.comparison.error
    return residual.reshape(len(residual), -1).T
