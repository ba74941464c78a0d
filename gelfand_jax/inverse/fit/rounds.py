"""A descent, in rounds: learn the noise, hold its weights, minimise, and take the next stage.

Once the stage is final and the noise has stopped changing, a last round closes in on the minimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import to_host, xp
from ...core.tracing import until
from .descent import FIRST_DAMPING, Goal, Solver, damped_solve, minimise, rounding_shift
from .model import Comparison, Fit, Model, Objective, Point, Stage
from .noise import (
    QUIET,
    Leverage,
    Noise,
    Scales,
    Table,
    Variances,
    estimate_noise,
    level_of,
    on_ladder,
    variance_table,
    working_variances,
)
from .unknowns import Unknowns, Vector

# What is assumed before there is any residual: noise as large as the data.
FIRST_VARIANCE = 0.5
# The least noise to weight by. Beside a prior it is higher, or rounding would drown the prior.
LEAST_LEVEL, LEAST_LEVEL_WITH_PRIOR = 1e-13, 1e-5
# Falls in chi-squared that end a round, and the last round.
SETTLED, POLISHED = 1.0, 1e-8
# A first-order solver nears this misfit only slowly, and stops there.
GOOD_ENOUGH = 1e-9
# A round is steady if the cost, or a level of noise, changes by less than this factor; and
# has escaped from a minimum if the cost falls by the second.
STEADY = 1.5
ESCAPE = 2.0**2
WEIGHT_RUNGS = 4
# The noise of a very large table is estimated from so many of its values.
NOISE_SAMPLE = 200_000
# A misfit above this is no noise, so a descent that has slowed down there need not be finished.
LOST = 0.3

Report = Callable[[Stage, Float[Array, ""], Vector], None]


class Budget(NamedTuple):
    """
    Attributes:
        stage_steps: The most steps in a stage that is not final.
        stage_gain: Such a stage ends when the cost can fall by no more than this share.
        final_rounds: The most rounds on final stages. With none, the descent ends before them.
        round_steps, final_steps: The most steps in each of those, and in all together.
        ceiling: The descent gives up if it settles at a misfit above this.
        stage_damping: The least damping with which a stage that is not final begins.
    """

    stage_steps: Any
    stage_gain: Any
    final_rounds: int
    round_steps: Any
    final_steps: Any
    ceiling: Any = np.inf
    stage_damping: float = 0.0


class _Carry(NamedTuple):
    x: Vector
    stage: Stage
    variances: Variances
    leverage: Leverage
    damping: Any
    final_rounds: Any
    final_steps: Any


def is_lost(noise: Noise, stated: Float[Array, " groups"]) -> Any:
    return noise.misfit > xp.maximum(LOST, 2 * xp.nan_to_num(stated).max())


def read_noise(
    model: Model, comparison: Comparison, scales: Scales, last: Variances, leverage: Leverage
) -> Noise:
    """The noise in a comparison, with values that the model tempers counted for less."""
    variance = variance_table(scales, last)
    weights = scales.used / xp.sqrt(model.tempered(comparison, variance))
    squares = model.residual(comparison, weights) ** 2 * variance
    if squares.size > 2 * NOISE_SAMPLE and not np.ndim(leverage.each):
        return _from_sample(model, squares, scales, last, leverage)
    return estimate_noise(squares, scales, last, leverage, model.stated, model.quiet_mix)


def _from_sample(
    model: Model, squares: Table, scales: Scales, last: Variances, leverage: Leverage
) -> Noise:
    places = np.unravel_index(
        np.random.default_rng(0).integers(squares.size, size=NOISE_SAMPLE), squares.shape
    )
    parts: list[Any] = [
        xp.broadcast_to(x, squares.shape)[places] if np.ndim(x) else x for x in scales
    ]
    sample = Scales(*parts)
    share = NOISE_SAMPLE / squares.size
    leverage = leverage._replace(rest=share * leverage.rest)
    noise = estimate_noise(squares[places], sample, last, leverage, model.stated, model.quiet_mix)
    return noise._replace(freedom=noise.freedom / share)


def _weights(model: Model, comparison: Comparison, scales: Scales, variances: Variances) -> Table:
    variance = model.tempered(comparison, variance_table(scales, variances)) / scales.worth
    weights = xp.where(scales.used, on_ladder(variance, WEIGHT_RUNGS) ** -0.5, 0)
    return weights + xp.zeros_like(comparison.error)


def _inverse(objective: Objective, point: Point) -> Float[Array, "p p"] | None:
    if point.linear is None:
        return None
    identity = xp.diag(xp.ones_like(point.x))
    return damped_solve(objective.with_prior(point).normal, rounding_shift(point), identity)


def descend(
    model: Model,
    unknowns: Unknowns,
    solver: Solver,
    x: Vector,
    stage: Stage,
    budget: Budget,
    report: Report,
) -> Fit:
    has_prior = bool(unknowns.tolerances) or not unknowns.centred
    least_level = LEAST_LEVEL_WITH_PRIOR if has_prior else LEAST_LEVEL

    def one_round(carry: _Carry) -> tuple[_Carry, Fit, Any]:
        parameters = unknowns.parameters(x := model.admissible(unknowns, carry.x))
        comparison = model.compare(parameters, stage := model.furthest(parameters, carry.stage))
        scales = model.scales(comparison, stage)
        noise = read_noise(model, comparison, scales, carry.variances, carry.leverage)
        variances = working_variances(noise, model.stated, model.quiet_mix, least_level)
        weights = _weights(model, comparison, scales, variances)
        objective = Objective(model, unknowns.restrained(stage.restraint, start.x), stage, weights)

        drift = xp.abs(xp.log(level_of(variances) / level_of(carry.variances))).max()
        learnt = (carry.final_rounds > 0) & (drift < np.log(STEADY) / 2)
        no_more = carry.final_rounds + 1 >= budget.final_rounds
        last = stage.final & (learnt | no_more)
        first_cost = objective.cost(x, comparison)
        steps_left = budget.final_steps - carry.final_steps
        goal = Goal(
            xp.where(stage.final, xp.minimum(budget.round_steps, steps_left), budget.stage_steps),
            xp.where(last, POLISHED, SETTLED),
            xp.where(stage.final & ~is_lost(noise, model.stated), 0, budget.stage_gain),
            xp.maximum(
                first_cost * (GOOD_ENOUGH / noise.misfit) ** 2, model.enough(stage, weights)
            ),
        )

        def tell(state: Any) -> None:
            report(stage, noise.misfit * xp.sqrt(to_host(state.cost) / first_cost), state.x)

        damping = xp.maximum(carry.damping, ~stage.final * budget.stage_damping)
        state = solver.init(objective, x, comparison, damping)
        report(stage, noise.misfit, x)
        state, steps = minimise(solver, objective, state, goal, tell)
        point, damping = solver.conclude(objective, state)
        inverse = _inverse(objective, point)
        leverage = model.leverage(objective, point, inverse)
        steady = first_cost < STEADY * to_host(state.cost)
        # A round that found its way to a far better minimum has the wrong weights for it.
        last &= no_more | (first_cost < ESCAPE * to_host(state.cost) + SETTLED)
        converged = last & (solver.terminate(state, goal) | (inverse is not None))
        noise = noise._replace(variances=variances)
        fit = Fit(point, stage, weights, noise, leverage, inverse, converged)

        following = model.next_stage(fit, steady)
        spent = carry.final_rounds + stage.final, carry.final_steps + stage.final * steps
        done = last | (spent[1] >= budget.final_steps) | ~xp.isfinite(first_cost)
        done |= following.final & (budget.final_rounds == 0)
        done |= following.final & steady & (noise.misfit > xp.maximum(budget.ceiling, QUIET))
        return _Carry(point.x, following, variances, leverage, damping, *spent), fit, done

    groups, none = len(model.stated), np.int64(0)
    variances: Any = np.full((groups, 2), FIRST_VARIANCE)
    start = _Carry(x, stage, variances, model.no_leverage(), FIRST_DAMPING, none, none)
    return until(one_round, start)
