"""The early stages of a fit to an FRF.

Overlapping windows average the complex data and the model alike, so that peaks which stand apart
still pull at each other. The band grows from below, where the modes feel least of the detail. The
error is the logarithm of their ratio, which stays mild where a bin falls on a sharp peak.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...core.arrays import TINY, pytree, xp
from ...core.tracing import entry, on_host
from ...estimation.blocks import Parameters
from ...estimation.damping import FIRST_UNITS, RATES
from ...estimation.likelihood import (
    Budget,
    Comparison,
    Linear,
    Point,
    Staged,
    Term,
    TermFit,
    pulled_back,
)
from ...estimation.noise import Scales
from ...estimation.unknowns import Unknowns, Vector
from ...forward.transfer import QUANTITIES, mix
from ..levels import best_level, disagreement, matched
from .jacobian import Rig, as_pairs, bin_blocks, columns_at, predict, products
from .table import ResponseTable

# The number of smoothed stages, which count from 0.
STAGES = 18
# The stage of the raw data comes next.
FINAL_NUMBER = STAGES
# The finest stage has this many windows, however many frequency bins there are.
MOST_WINDOWS = 160
# No stage has fewer bins than this.
FEWEST_BINS = 8
# The best constant is judged on the whole band under this many windows.
LEVEL_WINDOWS = 6
# It is sought on a grid of this many levels, and then on a finer one.
LEVELS = 17
# The grid runs from weights that put every mode below the band to those that put the lowest above
# it, and this much further in log mu at each end.
LEVEL_MARGIN = 2.0
# The standard deviation of a window, over their spacing.
OVERLAP = 0.7
# A faint value may be noise, but along a chain it may be all that tells of the far end. So its
# variance grows only as this power of its faintness.
FAINT_POWER = 0.25
# The effective sample size of a stage's residual, for each weight.
EARLY_SAMPLES = 20.0
# In these stages, a prior holds log mu to within about this of where it began.
EARLY_PRIOR_STD = 1.0
# A stage starts from at least this share of the first damping, since none would hide the peaks.
LEAST_DAMPING_SHARE = 0.1


class SmoothedStage(NamedTuple):
    """`schedule` is the share of the frequency bins and the number of windows at each stage."""

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    schedule: Float[Array, "stages 2"]
    windows: Float[Array, "windows lines"]
    target: Complex[Array, "windows b drives"]


# Each continuation schedule has its first and last share of the band, and then its first and last
# number of windows.
SCHEDULES = {
    "by a growing band": ((0.05, 1), (MOST_WINDOWS, MOST_WINDOWS)),
    "by a growing band, smoothed": ((0.04, 1), (16, MOST_WINDOWS)),
    "by a growing band, smoothed more": ((0.1, 1), (8, MOST_WINDOWS)),
    "by smoothing ever less": ((1, 1), (4, MOST_WINDOWS)),
}


def schedules() -> Float[np.ndarray, "schedules stages 2"]:
    """The stages, in geometric steps. The last is run twice, so that its noise is learnt."""
    steps = np.array([xp.geomspace(*np.transpose(ends), STAGES - 1) for ends in SCHEDULES.values()])
    return np.pad(steps, ((0, 0), (0, 1), (0, 0)), "edge")


@pytree
class SmoothedLikelihood(Staged):
    rig: Rig
    table: ResponseTable
    stated: Float[Array, " 1"]
    budget: ClassVar[Budget] = Budget(stage_steps=20, stage_gain=0.03)

    def first_stage(self, schedule: Any) -> SmoothedStage:
        return self.stage(entry(schedules(), schedule), xp.zeros_like(schedule))

    def best_constant(self, unknowns: Unknowns) -> Float[Array, " n"]:
        nominal, omega = unknowns.nominal, self.table.omega
        stage = self.stage(xp.array([[1, LEVEL_WINDOWS]]), np.int64(0))
        stiffness = self.rig.log_stiffness(nominal)

        def error(level: Array) -> Array:
            parameters = nominal | {"log_mu": unknowns.weights.where_free(level)}
            predicted, target = self.compare(parameters, stage).predicted, as_pairs(stage.target)
            predicted = matched(predicted, target, unknowns.has_free_scale)
            return xp.stack(list(map(disagreement, predicted, target))).sum()

        low = xp.median(stiffness) - 2 * xp.log(omega.max() * len(stiffness))
        high = xp.median(stiffness) - 2 * xp.log(xp.quantile(omega, 0.05))
        level = best_level(error, low - LEVEL_MARGIN, high + LEVEL_MARGIN, LEVELS)
        return unknowns.weights.where_free(level)

    def stage(self, schedule: Float[Array, "stages 2"], index: Any) -> SmoothedStage:
        """The windows are spread evenly over the bins, however those are spaced in frequency.

        Bins and windows that the stage leaves out are cut off. Under `jit` the shapes must be
        fixed, so they get zero weight instead.
        """
        share, count = entry(schedule, xp.minimum(index, STAGES - 1))
        total = len(self.table.omega)
        bins = xp.minimum(xp.maximum(xp.ceil(share * total), FEWEST_BINS), total)
        count = xp.minimum(xp.round(count), bins)
        hidden = on_host(count) is None
        index_of_bin = np.arange(total if hidden else int(bins))[None, :]
        window = np.arange(MOST_WINDOWS if hidden else int(count))[:, None]
        offsets = (index_of_bin + 0.5) * count / bins - (window + 0.5)
        windows = xp.exp(-((offsets / OVERLAP) ** 2) / 2) * (index_of_bin < bins) * (window < count)
        # The windows convert to velocity, in which an FRF is about level across its modes.
        table = self.table.lines(slice(windows.shape[1]))
        windows = windows * table.omega[None, :] ** (1.0 - QUANTITIES.index(self.rig.quantity))
        restraint = xp.asarray(EARLY_PRIOR_STD**-2)
        target = mix(windows, table.values)
        return SmoothedStage(index, index >= STAGES, restraint, schedule, windows, target)

    def share_done(self, stage: SmoothedStage) -> Float[Array, ""]:
        # The early stages have few bins, and take little of the time.
        return (stage.number / STAGES) ** 2

    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> SmoothedStage:
        return self.stage(fit.stage.schedule, fit.stage.number + 1)

    def compare(self, parameters: Parameters, stage: SmoothedStage) -> Comparison:
        table = self.table.lines(slice(stage.windows.shape[1]))
        predicted = xp.where(table.measured, predict(self.rig, parameters, table.omega), 0)
        predicted = mix(stage.windows, predicted)
        used = stage.target != 0
        predicted = xp.where(used, predicted, 1)
        error = xp.log(predicted / xp.where(used, stage.target, 1))
        return Comparison(as_pairs(predicted), as_pairs(error), predicted)

    def scales(self, comparison: Comparison, stage: SmoothedStage) -> Scales:
        squares, used = xp.abs(stage.target) ** 2, stage.target != 0
        in_window = squares.sum(axis=(1, 2)) / xp.maximum(used.sum(axis=(1, 2)), 1)
        faintness = xp.where(used, in_window[:, None, None] / (squares + TINY), 1)
        variances, used = (xp.stack([x, x], axis=-1) for x in (2 + faintness**FAINT_POWER, used))
        share = xp.minimum(EARLY_SAMPLES * self.rig.wiring.weighted / used.sum(), 1)
        return Scales(variances, variances, 0.0, used, effective_share=share)

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        windows = term.stage.windows
        table, smoothed, chain = self.table.lines(slice(windows.shape[1])), 0, None
        for block in bin_blocks(self.rig, term.unknowns, windows.shape[1]):
            columns, chain = columns_at(self.rig, term.unknowns, point.x, table.omega[block])
            smoothed = smoothed + mix(windows[:, block], table.measured[block, ..., None] * columns)
        residual = term.weights * point.comparison.error
        smoothed = smoothed / point.comparison.detail[..., None]
        return pulled_back(products(smoothed, term.weights * emphasis, residual), chain)  # pyright: ignore[reportArgumentType]

    def admissible(self, unknowns: Unknowns, x: Vector) -> Vector:
        least = np.full(len(x), -np.inf)
        for block, place in unknowns.blocks():
            if block.field in RATES:
                least[place] = (LEAST_DAMPING_SHARE - 1) * FIRST_UNITS
        return xp.maximum(x, least)
