"""The routes by which a wave fit descends: which solver, through which stages."""

from typing import Any

import numpy as np
import optax
from jaxtyping import Array, Float

from ...core.arrays import xp
from ...core.tracing import entry
from ...errors import InputError
from ..fit.descent import GAUSS_NEWTON
from ..fit.model import Fit
from ..fit.optimisers import LBFGS, optax_solver
from ..fit.rounds import Budget, Report, descend
from ..fit.unknowns import Unknowns, Vector
from ..method import Progress
from .filters import FILTERED_STAGES, schedules
from .model import WaveModel, WaveStage

JACOBIAN_ENTRIES = 100_000_000
# Beyond this many vertex updates for one Jacobian, L-BFGS is quicker than Gauss-Newton. Up to so
# many times that, the Jacobian still serves for the last steps and the error bars.
JACOBIAN_WORK, STILL_DENSE = 60_000_000, 50
NEWTON_BUDGET = Budget(
    stage_steps=25, stage_gain=0.03, final_rounds=6, round_steps=30, final_steps=180
)
POLISH_BUDGET = NEWTON_BUDGET._replace(final_rounds=1, round_steps=6)
# A first-order solver gets so many looks at its progress in a filtered stage, and must gain this.
LOOKS, FIRST_ORDER_GAIN = 6, 0.1
SEARCHING_STEPS, PLAIN_STEPS = 1000, 5000
# The first route hurries through its stages. If it fails, the others take this much longer.
PATIENCE = 10
ROUTE_NAMES = ["by opening the band", "by lengthening the window", "by band and window"]


class WaveRoutes:
    """Each route is a schedule of filtered stages, and then the raw data."""

    def __init__(
        self,
        model: WaveModel,
        unknowns: Unknowns,
        start: Float[Array, " n"],
        optimiser: optax.GradientTransformation | str | None,
        continuation: bool,
        max_steps: int | None,
        resume: Progress | None,
        report: Report,
    ) -> None:
        self.model, self.unknowns, self.report = model, unknowns, report
        self._choose_solver(optimiser, max_steps)
        shots, steps, b = model.source.shape
        # With a shot from every vertex, a growing window peels the graph layer by layer.
        order = ([1, 0, 2] if shots == b else [0, 1, 2]) if continuation else [0]
        self.names = [ROUTE_NAMES[k] for k in order] if continuation else ["without continuation"]
        firsts = [0 if continuation else FILTERED_STAGES] * len(order)
        starts = [start] * len(order)
        if resume is not None:
            self.names.insert(0, "resumed")
            order.insert(0, order[min(resume.attempt, len(order) - 1)])
            firsts.insert(0, min(resume.stage, FILTERED_STAGES + 1))
            starts.insert(0, xp.log(resume.mu))
        self.from_afar = np.array([int(resume is not None)])
        self.schedules = schedules(steps)[[*order, 0]]
        self.firsts = np.array([*firsts, FILTERED_STAGES])
        self.starts = xp.stack([unknowns.at(log_mu) for log_mu in starts])

    def _choose_solver(self, optimiser: Any, max_steps: int | None) -> None:
        (shots, steps, _), n = self.model.source.shape, len(self.unknowns.owner)
        p = self.unknowns.size
        work = p * n * shots * steps * self.model.substeps
        fits = p * max(self.model.source.size, 4 * n * shots) <= JACOBIAN_ENTRIES
        if optimiser == "gauss-newton" and not fits:
            raise InputError(
                f"The Jacobian for Gauss-Newton needs more than {JACOBIAN_ENTRIES:.0e} numbers. "
                'Use "lbfgs", or less data.'
            )
        self.quick = optimiser == "gauss-newton" or (
            optimiser is None and fits and work <= JACOBIAN_WORK
        )
        self.dense = self.quick or (fits and work <= STILL_DENSE * JACOBIAN_WORK)
        # L-BFGS nears the minimum cheaply but closes in slowly; a few full steps finish the job.
        self.polish = optimiser is None and self.dense and not self.quick
        if self.quick:
            self.solver, self.budget = GAUSS_NEWTON, NEWTON_BUDGET
        else:
            named = optimiser is None or isinstance(optimiser, str)
            self.solver = solver = optax_solver(LBFGS if named else optimiser)
            most = SEARCHING_STEPS if solver.searches else PLAIN_STEPS
            self.budget = Budget(LOOKS * solver.patience, FIRST_ORDER_GAIN, 2, most, 2 * most)
        self.patience = 1 if self.quick else PATIENCE
        self.most_steps = max_steps

    def first_stage(self) -> WaveStage:
        return self.model.stage(self.schedules[0], self.firsts[0])

    def follow(self, route: Any, x: Vector, near: WaveStage, ceiling: Any) -> Fit:
        model, unknowns, budget = self.model, self.unknowns, self.budget._replace(ceiling=ceiling)
        patience = xp.where(route > self.from_afar[0], self.patience, 1)
        budget = budget._replace(
            stage_steps=patience * budget.stage_steps, stage_gain=budget.stage_gain / patience
        )
        if (most := self.most_steps) is not None:
            final_steps = most * budget.final_rounds
            budget = budget._replace(stage_steps=most, round_steps=most, final_steps=final_steps)
        stage = model.stage(entry(self.schedules, route), entry(self.firsts, route))
        fit = descend(model, unknowns, self.solver, x, stage, budget, self.report)
        if not self.polish:
            return fit
        x, stage = fit.point.x, fit.stage
        return descend(model, unknowns, GAUSS_NEWTON, x, stage, POLISH_BUDGET, self.report)
