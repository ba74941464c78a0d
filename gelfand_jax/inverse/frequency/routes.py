"""The routes of a fit to a frequency response: through smoothed stages, or straight down."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import xp
from ...core.tracing import entry, when
from ..fit.descent import GAUSS_NEWTON
from ..fit.levels import best_level, disagreement
from ..fit.model import Fit
from ..fit.rounds import Budget, Report, descend
from ..fit.unknowns import Unknowns, Vector
from .model import ResponseModel, ResponseStage, as_pairs
from .smoothed import ROUTES, SmoothedModel, schedules

EARLY_BUDGET = Budget(stage_steps=20, stage_gain=0.03, final_rounds=0, round_steps=0, final_steps=1)
FINAL_ROUNDS, ROUND_STEPS = 8, 80
# The best constant is judged on the whole band under so many windows. It is sought between the
# weights that put every mode below the band, and those that put the lowest far above it.
LEVEL_WINDOWS, LEVELS, LEVEL_MARGIN = 6, 17, 2.0


def best_constant(model: ResponseModel, unknowns: Unknowns) -> Float[Array, " n"]:
    early, nominal = _smoothed(model), unknowns.nominal
    stage = early.stage(xp.array([[1, LEVEL_WINDOWS]]), np.int64(0))
    stiffness, omega = model.rig.log_stiffness(nominal), model.table.omega

    def at(level: Array) -> Float[Array, " n"]:
        return xp.where(unknowns.owner >= 0, level, nominal.log_mu)

    def error(level: Array) -> Array:
        predicted = early.compare(nominal._replace(log_mu=at(level)), stage).predicted
        return xp.stack(list(map(disagreement, predicted, as_pairs(stage.target)))).sum()

    low = xp.median(stiffness) - 2 * xp.log(omega.max() * len(stiffness))
    high = xp.median(stiffness) - 2 * xp.log(xp.quantile(omega, 0.05))
    return at(best_level(error, low - LEVEL_MARGIN, high + LEVEL_MARGIN, LEVELS))


def _smoothed(model: ResponseModel) -> SmoothedModel:
    return SmoothedModel(model.rig, model.table, xp.full(1, np.nan))


class ResponseRoutes:
    """A route from `near`, if that is given, goes first and straight down."""

    def __init__(
        self,
        model: ResponseModel,
        unknowns: Unknowns,
        start: Vector,
        near: tuple[str, Vector, Any] | None,
        max_steps: int,
        report: Report,
    ) -> None:
        self.model, self.unknowns, self.report = model, unknowns, report
        self.budget = Budget(0, 0.0, FINAL_ROUNDS, ROUND_STEPS, max_steps)
        self.names = list(ROUTES)
        starts = [start] * len(ROUTES)
        kinds = list(range(len(ROUTES)))
        self.worth = 1.0
        if near is not None:
            self.names, starts, kinds = [near[0], *self.names], [near[1], *starts], [-1, *kinds]
            self.worth = near[2]
        self.starts, self.kinds = xp.stack(starts), np.array([*kinds, -1])
        self.from_afar = np.flatnonzero(self.kinds >= 0)

    def first_stage(self) -> ResponseStage:
        return ResponseStage.first(self.worth)

    def follow(self, route: Any, x: Vector, near: ResponseStage, ceiling: Any) -> Fit:
        kind, early = entry(self.kinds, route), _smoothed(self.model)

        def approach(x: Vector) -> Vector:
            stage = early.stage(entry(schedules(), kind), xp.zeros_like(x, int, shape=()))
            fit = descend(early, self.unknowns, GAUSS_NEWTON, x, stage, EARLY_BUDGET, self.report)
            return fit.point.x

        x = when(kind >= 0, approach, x)
        budget = self.budget._replace(ceiling=ceiling)
        return descend(self.model, self.unknowns, GAUSS_NEWTON, x, near, budget, self.report)
