"""Restarts: to leave a wrong minimum, and to look for rivals of a good one.

Once the data are explained, only swaps, trades and probes go on, and so many `scouts` of the other
moves. It all ends early if fresh starts keep returning to the same minimum.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.arrays import xp
from ...core.tracing import blank, choose, entry, is_traced, loop, when
from .assessment import Assessment, Problem, assess
from .model import Fit
from .moves import JUMP, LOOSE, PROBE, Best, Plan, Routes, Start, list_moves, looseness, next_start
from .noise import EXACT
from .unknowns import Unknowns, Vector

# Minima whose deviances differ by less than this explain the data equally well: the worse one
# is still a thousandth as likely.
TIE = 14.0
# A swap that doubles the residual at once is unlikely to lead to a rival.
PROMISING = 2.0**2
# An attempt that settles at this many times the best misfit is not worth finishing.
HOPELESS = 4.0
# The search ends once so many fresh starts have returned to the best minimum, good or bad.
RETURNS = 4


def search(
    problem: Problem, routes: Routes, plan: Plan, note: Callable[[str, Best, bool], None]
) -> Best:
    """The best minimum found. After each attempt, `note` gets the move's name, the best so far,
    and whether that is new."""
    moves, n = list_moves(plan, len(routes.names)), len(plan.log_stiffness)
    names = [
        *routes.names,
        "from a trade",
        "from a probe",
        "from a random jump",
        "with twins swapped",
    ]
    follow, appraise = routes.follow, functools.partial(assess, problem)

    def attempt(move: Any, start: Start, best: Best) -> Best:
        near = choose(move == 0, routes.first_stage(), best.fit.stage)
        ceiling = xp.where(move == 0, np.inf, HOPELESS * best.fit.noise.misfit)
        fit = follow(start.route, start.x, near, ceiling)
        judged = _judge(problem, best, fit, appraise, move, start)
        if not is_traced(judged):
            note(names[moves.routes[move]], judged, judged.fit is not best.fit)
        return judged

    def consider(move: Any, best: Best) -> Best:
        start, worthwhile = next_start(problem, routes, plan, moves, move, best), np.True_
        if plan.frugal:
            worthwhile = (move == 0) | best.is_doubtful | _is_promising(problem, best, start.x)
        return when(worthwhile, functools.partial(attempt, move, start), best)

    def advance(state: tuple[Any, Best]) -> tuple[Any, Best]:
        move, best = state
        kind = entry(moves.routes, move)
        tests = (move == 0) | (best.found >= entry(moves.after, move))
        tests |= (kind == PROBE) & best.has_rival
        due = xp.where(best.is_doubtful, entry(moves.retries, move), tests)
        due &= (best.returns < RETURNS) | ((kind < 0) & (kind != JUMP))
        due = when(due & (kind == PROBE), lambda _: looseness(problem, best).max() > LOOSE, due)
        return move + 1, when(due, functools.partial(consider, move), best)

    first = (np.int64(0), routes.starts[0], routes.first_stage(), np.inf)
    none = xp.asarray(0)
    if is_traced(routes.starts):
        # From a blank state the loop can make the first attempt too, which halves the code.
        follow, appraise = jax.jit(follow), jax.jit(appraise)
        fit = blank(follow, *first)
        state = np.int64(0), Best(fit, blank(appraise, fit), xp.zeros(n), none, none, none)
    else:
        fit = follow(*first)
        state = np.int64(1), Best(fit, appraise(fit), xp.zeros(n), none, none, none)
        note(names[0], state[1], True)
    return loop(lambda state: state[0] < len(moves.routes), advance, state)[1]


def _is_promising(problem: Problem, best: Best, x: Vector) -> Bool[Array, ""]:
    objective, (least_x, comparison, _) = problem.objective(best.fit), best.fit.point
    return objective.cost(x, objective.compare(x)) < PROMISING * objective.cost(least_x, comparison)


def _deviance(problem: Problem, best: Best, fit: Fit) -> Float[Array, ""]:
    """How much worse a fit is than the best: -2 log likelihood ratio.

    Each has weights that flatter it, so this is the mean of what the two sets of weights say.
    """
    objectives = problem.objective(best.fit), problem.objective(fit)
    old, new = (
        xp.stack(
            [objective.cost(found.point.x, found.point.comparison) for objective in objectives]
        )
        for found in (best.fit, fit)
    )
    # If the noise is not known, a worse fit can blame more of it.
    freedom = best.assessment.noise.freedom.sum() + _tolerated(problem.unknowns, best)
    profiled = xp.maximum(freedom, 1) * xp.log(new / old).mean()
    level_holds = (problem.model.stated > 0).all() & ~best.is_doubtful
    return xp.where(level_holds, new[0] - old[0], profiled)


def _tolerated(unknowns: Unknowns, best: Best) -> Any:
    """The degrees of freedom that the priors of the tolerances add to the cost."""
    variances = (best.assessment.posterior.spread**2).sum(axis=1)
    return xp.clip(1 - unknowns.precisions() * variances, 0, 1)[unknowns.groups :].sum()


def _judge(
    problem: Problem,
    best: Best,
    fit: Fit,
    appraise: Callable[[Fit], Assessment],
    move: Any,
    start: Start,
) -> Best:
    old, new = best.fit.noise.misfit, fit.noise.misfit
    exact, outright = (old < EXACT) & (new < EXACT), (move == 0) | ~xp.isfinite(old)
    # A descent that gave up may hold the small residual of filtered data.
    deviance = xp.where(fit.stage.final | (new < old), _deviance(problem, best, fit), np.inf)
    tie = ~outright & (exact | (xp.abs(deviance) < TIE))
    log_mu, std = problem.unknowns.log_mu, best.assessment.posterior.std
    distance = xp.abs(log_mu(fit.point.x) - log_mu(best.fit.point.x))
    returned = ~outright & (distance <= std).all()
    was_flagged = best.is_doubtful

    def contest(best: Best) -> Best:
        assessment = appraise(fit)
        flagged = assessment.flags != 0
        narrowly = (was_flagged & ~flagged) | ((deviance < 0) & (was_flagged | ~flagged) & ~exact)
        better = outright | xp.where(tie, narrowly, deviance < 0)
        gap = xp.where(tie, xp.maximum(best.rival_gap, distance), ~better * best.rival_gap)
        winner = choose(better, (fit, assessment), (best.fit, best.assessment))
        same = returned | ~better
        found = xp.where((same | tie) & ~(was_flagged & better), best.found, move)
        return Best(*winner, gap, same * best.returns, same * best.repairs, found)

    nothing_new = tie & (distance <= std / 2).all() & best.fit.converged
    best = best._replace(repairs=best.repairs + start.repair)
    best = when(~nothing_new & (outright | tie | (deviance < 0)), contest, best)
    return best._replace(returns=best.returns + (returned & start.afresh))
