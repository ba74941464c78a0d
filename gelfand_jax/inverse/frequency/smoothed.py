"""The early stages of a fit to a frequency response.

Overlapping windows average the complex data and the model alike, so that peaks which stand apart
still pull at each other. The band grows from below, where the modes feel least of the detail. The
error is the logarithm of their ratio, which stays mild where a line falls on a sharp peak.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...core.arrays import pytree, xp
from ...core.tracing import entry, on_host
from ...forward.transfer import QUANTITIES, mix
from ..damping import FIRST_UNITS, RATES
from ..fit.model import Comparison, Fit, Linear, Model, Objective, Point, pulled_back
from ..fit.noise import Scales
from ..fit.unknowns import Parameters, Unknowns, Vector
from .model import FINAL_NUMBER, as_pairs, columns_at, line_blocks, predict, products
from .slopes import Rig
from .table import ResponseTable

STAGES, MOST_WINDOWS, FEWEST_LINES = FINAL_NUMBER, 160, 8
# The standard deviation of a window, over their spacing.
OVERLAP = 0.7
# A faint value may be noise, but along a chain it may be all that tells of the far end. So its
# variance grows only as this power of its faintness.
FAINT_POWER = 0.25
# The residual of a stage is worth this many independent values for each weight.
EARLY_WORTH = 20.0
# Until the data have had their say, log mu is held to within about this of where it began.
EARLY_PRIOR_STD = 1.0
# A stage starts from at least this share of the first damping, since none would hide the peaks.
LEAST_DAMPING = 0.1


class SmoothedStage(NamedTuple):
    """`schedule` is the share of the lines and the number of windows at each stage."""

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    schedule: Float[Array, "stages 2"]
    windows: Float[Array, "windows lines"]
    target: Complex[Array, "windows b drives"]


# For each route: the first and the last share of the band, and number of windows.
ROUTES = {
    "by a growing band": ((0.05, 1), (MOST_WINDOWS, MOST_WINDOWS)),
    "by a growing band, smoothed": ((0.04, 1), (16, MOST_WINDOWS)),
    "by a growing band, smoothed more": ((0.1, 1), (8, MOST_WINDOWS)),
    "by smoothing ever less": ((1, 1), (4, MOST_WINDOWS)),
}


def schedules() -> Float[np.ndarray, "routes stages 2"]:
    """Each ends on its last stage twice, so that the noise of that is learnt."""
    steps = np.array([xp.geomspace(*np.transpose(route), STAGES - 1) for route in ROUTES.values()])
    return np.pad(steps, ((0, 0), (0, 1), (0, 0)), "edge")


@pytree
class SmoothedModel(Model):
    rig: Rig
    table: ResponseTable
    stated: Float[Array, " 1"]

    def stage(self, schedule: Float[Array, "stages 2"], index: Any) -> SmoothedStage:
        """Windows are even over the lines, however those are spaced. Where `jit` does not hide
        the stage, the lines and windows that it leaves out are cut off."""
        share, count = entry(schedule, xp.minimum(index, STAGES - 1))
        total = len(self.table.omega)
        lines = xp.minimum(xp.maximum(xp.ceil(share * total), FEWEST_LINES), total)
        count = xp.minimum(xp.round(count), lines)
        hidden = on_host(count) is None
        line = np.arange(total if hidden else int(lines))[None, :]
        window = np.arange(MOST_WINDOWS if hidden else int(count))[:, None]
        offsets = (line + 0.5) * count / lines - (window + 0.5)
        windows = xp.exp(-((offsets / OVERLAP) ** 2) / 2) * (line < lines) * (window < count)
        # As a velocity, a response is about level from its lowest mode to its highest.
        table = self.table.lines(slice(windows.shape[1]))
        windows = windows * table.omega[None, :] ** (1.0 - QUANTITIES.index(self.rig.quantity))
        restraint = xp.asarray(EARLY_PRIOR_STD**-2)
        target = mix(windows, table.values)
        return SmoothedStage(index, index >= STAGES, restraint, schedule, windows, target)

    def next_stage(self, fit: Fit, steady: Bool[Array, ""]) -> SmoothedStage:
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
        faintness = xp.where(used, in_window[:, None, None] / (squares + 1e-300), 1)
        variances, used = (xp.stack([x, x], axis=-1) for x in (2 + faintness**FAINT_POWER, used))
        worth = xp.minimum(EARLY_WORTH * self.rig.wiring.weighted / used.sum(), 1)
        return Scales(variances, variances, 0.0, used, worth=worth)

    def linearise(self, objective: Objective, point: Point, emphasis: Any = 1.0) -> Linear:
        windows = objective.stage.windows
        table, smoothed, to_x = self.table.lines(slice(windows.shape[1])), 0, None
        for block in line_blocks(self.rig, objective.unknowns, windows.shape[1]):
            columns, to_x = columns_at(self.rig, objective.unknowns, point.x, table.omega[block])
            smoothed = smoothed + mix(windows[:, block], table.measured[block, ..., None] * columns)
        residual = objective.weights * point.comparison.error
        smoothed = smoothed / point.comparison.detail[..., None]
        return pulled_back(products(smoothed, objective.weights * emphasis, residual), to_x)  # pyright: ignore[reportArgumentType]

    def admissible(self, unknowns: Unknowns, x: Vector) -> Vector:
        least = np.full(len(x), -np.inf)
        for tolerance, place in unknowns.blocks():
            if tolerance.field in RATES:
                least[place] = (LEAST_DAMPING - 1) * FIRST_UNITS
        return xp.maximum(x, least)
