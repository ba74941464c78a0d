"""Which solver suits a model, and one whole way down to a minimum with it."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import jax
import numpy as np

from ..core.arrays import xp
from ..core.tracing import when
from ..errors import Unsupported
from .gauss_newton import GAUSS_NEWTON, Solver
from .irls import Report, descend
from .lbfgs import QUASI_NEWTON
from .likelihood import Budget, Schedule, Stage
from .objective import Fit, Model, compiled
from .unknowns import Vector

# A Jacobian with more entries than this is never formed.
JACOBIAN_ENTRIES = 100_000_000
# Beyond this many updates of a vertex for one Jacobian, L-BFGS is quicker than Gauss-Newton.
JACOBIAN_WORK = 60_000_000
# Up to so many times that work, the Jacobian still serves for the last steps and the error bars.
STILL_DENSE = 50
# L-BFGS nears a minimum cheaply but closes in slowly, so a few Gauss-Newton steps finish the job.
POLISH_BUDGET = Budget(
    stage_steps=25, stage_gain=0.03, final_rounds=1, round_steps=6, final_steps=6
)
# L-BFGS hurries through the early stages, which need only lead to the next.
LBFGS_BUDGET = Budget(
    stage_steps=30, stage_gain=0.15, final_rounds=2, round_steps=1000, final_steps=2000
)
# Where a stage can tell that it has reached the noise, it ends there. Short of it, haste costs.
UNHURRIED_BUDGET = replace(LBFGS_BUDGET, stage_steps=200, stage_gain=0.01)
# If a hurried descent has failed, a patient one stays this much longer in each stage.
PATIENCE = 10
# Rounding to 32 bits is far below a misfit above this.
SINGLE_MISFIT = 2e-3


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """How a model is minimised. `plan_for` chooses it from sizes alone.

    Attributes:
        dense: Whether the normal matrix can be formed, for the error bars.
        polishes: Whether Gauss-Newton finishes what a first-order solver began.
        hurries: Whether early stages are cut short, so that a patient attempt may do better.
    """

    solver: Solver
    budget: Budget
    dense: bool = True
    polishes: bool = False
    hurries: bool = False

    @property
    def is_quick(self) -> bool:
        """Whether attempts are cheap enough to make many."""
        return self.solver == GAUSS_NEWTON

    @property
    def starts_in_single(self) -> bool:
        return self.solver == QUASI_NEWTON and not self.dense

    def for_trials(self) -> "Plan":
        return replace(self, budget=replace(self.budget, is_trial=True))

    def patient(self) -> "Plan":
        if not self.hurries:
            return self
        steps, gain = self.budget.stage_steps * PATIENCE, self.budget.stage_gain / PATIENCE
        return replace(self, budget=replace(self.budget, stage_steps=steps, stage_gain=gain))


def plan_for(model: Model, optimiser: Any = None) -> Plan:
    """Gauss-Newton where its Jacobian is cheap, and L-BFGS elsewhere; or the user's `optimiser`."""
    works = [likelihood.jacobian_work(model.unknowns) for likelihood in model.likelihoods]
    work, entries = map(sum, zip(*works, strict=True))
    fits = entries <= JACOBIAN_ENTRIES
    if optimiser == "gauss-newton" and not fits:
        raise Unsupported(
            f"The Jacobian for Gauss-Newton needs more than {JACOBIAN_ENTRIES:.0e} numbers. "
            'Use "lbfgs", or less data.'
        )
    if optimiser == "gauss-newton" or (optimiser is None and fits and work <= JACOBIAN_WORK):
        return Plan(GAUSS_NEWTON, _largest_budget(model))
    dense = fits and work <= STILL_DENSE * JACOBIAN_WORK
    polishes, is_named = dense and optimiser is None, isinstance(optimiser, str | None)
    # Our own L-BFGS knows nothing of bounds.
    if is_named and model.unknowns.weights.bounds is None:
        hurries = not all(likelihood.knows_its_noise for likelihood in model.likelihoods)
        budget = LBFGS_BUDGET if hurries else UNHURRIED_BUDGET
        return Plan(QUASI_NEWTON, budget, dense, polishes, hurries)
    # Optax takes a while to import, and most fits never need it.
    from .optax_solver import LBFGS, optax_solver

    solver = optax_solver(LBFGS if is_named else optimiser)
    return Plan(solver, solver.budget, dense, polishes, hurries=True)


def _largest_budget(model: Model) -> Budget:
    budgets = [astuple(likelihood.budget) for likelihood in model.likelihoods]
    return Budget(*map(max, zip(*budgets, strict=True)))


def follow(
    model: Model,
    plan: Plan,
    x: Vector,
    schedules: tuple[Schedule, ...],
    report: Report | None = None,
    ceiling: Any = np.inf,
) -> Fit:
    """Descend from x, with each data set on its own continuation schedule."""
    x = _through_surrogates(model, x, schedules, report)
    stages = first_stages(model, schedules)

    def again(fit: Fit, solver: Solver, budget: Budget) -> Fit:
        return descend(model, solver, fit.x, fit.stages, budget, report, ceiling)

    if plan.starts_in_single:
        fit = descend(
            in_single_precision(model), plan.solver, x, stages, plan.budget, report, ceiling
        )
        is_precise = fit.noise.misfit < SINGLE_MISFIT
        return when(is_precise, lambda fit: again(fit, plan.solver, plan.budget), fit)
    fit = descend(model, plan.solver, x, stages, plan.budget, report, ceiling)
    return again(fit, GAUSS_NEWTON, POLISH_BUDGET) if plan.polishes else fit


def in_single_precision(model: Model) -> Model:
    return replace(model, likelihoods=tuple(x.in_single_precision() for x in model.likelihoods))


def first_stages(model: Model, schedules: tuple[Schedule, ...]) -> tuple[Stage, ...]:
    return _first_stages(model, tuple(schedule.own for schedule in schedules))


@compiled
def _first_stages(model: Model, schedules: tuple[Any, ...]) -> tuple[Stage, ...]:
    pairs = zip(model.likelihoods, schedules, strict=True)
    return tuple(likelihood.first_stage(schedule) for likelihood, schedule in pairs)


def _through_surrogates(
    model: Model, x: Vector, schedules: tuple[Schedule, ...], report: Report | None
) -> Vector:
    """The data sets that have a surrogate lead the way, and the others wait."""
    places = [k for k, schedule in enumerate(schedules) if schedule.surrogate is not None]
    if not places:
        return x
    surrogates = tuple(model.likelihoods[k].surrogate() for k in places)
    numbers = [schedules[k].surrogate for k in places]
    states = tuple(model.states[k] for k in places if model.states)
    # A surrogate's weights are not those of any noise, so a penalty has no scale beside it.
    leading = Model(surrogates, model.unknowns, states=states)

    def approach(x: Vector) -> Vector:
        # A stage that is made from traced numbers has the same shapes as every later one.
        zero = xp.zeros_like(x, int, shape=())
        stages = _first_stages(leading, tuple(xp.maximum(number, zero) for number in numbers))
        return descend(leading, GAUSS_NEWTON, x, stages, _largest_budget(leading), report).x

    return when(xp.stack(numbers).max() >= 0, approach, x)
