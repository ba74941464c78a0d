"""The routes by which a wave fit descends: which solver, through which stages."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import xp
from ...core.tracing import entry, when
from ...errors import InputError
from ..fit.descent import GAUSS_NEWTON
from ..fit.model import Fit
from ..fit.quasi_newton import QUASI_NEWTON
from ..fit.rounds import Budget, Report, descend
from ..fit.unknowns import Unknowns, Vector
from .line_model import LineModel
from .model import WaveModel, WaveStage
from .scheme_model import SchemeModel

JACOBIAN_ENTRIES = 100_000_000
# Beyond this many vertex updates for one Jacobian, L-BFGS is quicker than Gauss-Newton. Up to so
# many times that, the Jacobian still serves for the last steps and the error bars.
JACOBIAN_WORK, STILL_DENSE = 60_000_000, 50
# Undamped, an early stage would chase noise with the weights that its waves have hardly reached.
NEWTON_BUDGET = Budget(
    stage_steps=25,
    stage_gain=0.03,
    final_rounds=6,
    round_steps=30,
    final_steps=180,
    stage_damping=1e-3,
)
POLISH_BUDGET = NEWTON_BUDGET._replace(final_rounds=1, round_steps=6)
QUASI_NEWTON_BUDGET = Budget(
    stage_steps=30, stage_gain=0.15, final_rounds=2, round_steps=1000, final_steps=2000
)
# A long record shows its noise, and a stage ends on reaching that. Short of it, haste does not pay.
LONG_RECORD_BUDGET = QUASI_NEWTON_BUDGET._replace(stage_steps=200, stage_gain=0.01)
# Rounding to 32 bits is far below a misfit above this.
SINGLE_MISFIT = 2e-3
# An Optax optimiser gets so many looks at its progress in a filtered stage, and must gain this.
LOOKS, FIRST_ORDER_GAIN = 6, 0.1
SEARCHING_STEPS, PLAIN_STEPS = 1000, 5000
# The first route hurries through its stages. If it fails, the others take this much longer.
PATIENCE = 10


class Options(NamedTuple):
    """As in `NDFit`."""

    optimiser: Any
    continuation: bool
    max_steps: int | None


class Nearby(NamedTuple):
    """A start from which a route goes on at this stage of that attempt; by default the last."""

    name: str
    x: Vector
    attempt: int = 0
    stage: int | None = None


class WaveRoutes:
    """Each route is a schedule of filtered stages, and then the raw data."""

    def __init__(
        self,
        model: WaveModel,
        unknowns: Unknowns,
        start: Vector,
        nearby: Nearby | None,
        options: Options,
        report: Report,
    ) -> None:
        self.model, self.unknowns, self.report = model, unknowns, report
        self._choose_solver(options.optimiser, options.max_steps)
        self.names, schedules = map(list, zip(*model.schedules().items(), strict=True))
        raw = len(schedules[0])
        firsts, starts = [0] * len(schedules), [start] * len(schedules)
        if not options.continuation:
            self.names, schedules = ["without continuation"], schedules[:1]
            firsts, starts = [raw], [start]
        if nearby is not None:
            self.names.insert(0, nearby.name)
            schedules.insert(0, schedules[min(nearby.attempt, len(schedules) - 1)])
            firsts.insert(0, raw if nearby.stage is None else min(nearby.stage, raw + 1))
            starts.insert(0, nearby.x)
        self.from_afar = np.array([int(nearby is not None)])
        self.schedules = xp.stack([*schedules, schedules[0]])
        self.firsts = np.array([*firsts, raw])
        self.starts = xp.stack(starts)

    def _choose_solver(self, optimiser: Any, max_steps: int | None) -> None:
        work, entries = self.model.jacobian_work(self.unknowns)
        fits = entries <= JACOBIAN_ENTRIES
        if optimiser == "gauss-newton" and not fits:
            raise InputError(
                f"The Jacobian for Gauss-Newton needs more than {JACOBIAN_ENTRIES:.0e} numbers. "
                'Use "lbfgs", or less data.'
            )
        self.quick = optimiser == "gauss-newton" or (
            optimiser is None
            and fits
            and (work <= JACOBIAN_WORK or isinstance(self.model, LineModel))
        )
        self.dense = self.quick or (fits and work <= STILL_DENSE * JACOBIAN_WORK)
        # L-BFGS nears the minimum cheaply but closes in slowly; a few full steps finish the job.
        self.polish = optimiser is None and self.dense and not self.quick
        is_long = False
        if self.quick:
            self.solver, self.budget = GAUSS_NEWTON, NEWTON_BUDGET
        elif isinstance(optimiser, str | None) and self.unknowns.bounds is None:
            is_long = isinstance(self.model, SchemeModel) and self.model.content is not None
            self.solver = QUASI_NEWTON
            self.budget = LONG_RECORD_BUDGET if is_long else QUASI_NEWTON_BUDGET
        else:
            from ..fit.optimisers import LBFGS, optax_solver

            self.solver = solver = optax_solver(
                LBFGS if isinstance(optimiser, str | None) else optimiser
            )
            most = SEARCHING_STEPS if solver.searches else PLAIN_STEPS
            self.budget = Budget(LOOKS * solver.patience, FIRST_ORDER_GAIN, 2, most, 2 * most)
        self.rough_model = self.model
        if self.solver is QUASI_NEWTON and isinstance(self.model, SchemeModel) and not self.dense:
            self.rough_model = replace(self.model, single=True)
        self.patience = 1 if self.quick or is_long else PATIENCE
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
        fit = descend(self.rough_model, unknowns, self.solver, x, stage, budget, self.report)
        if self.rough_model is not model:

            def in_full(fit: Fit) -> Fit:
                return descend(
                    model, unknowns, self.solver, fit.point.x, fit.stage, budget, self.report
                )

            fit = when(fit.noise.misfit < SINGLE_MISFIT, in_full, fit)
        if not self.polish:
            return fit
        x, stage = fit.point.x, fit.stage
        return descend(model, unknowns, GAUSS_NEWTON, x, stage, POLISH_BUDGET, self.report)
