"""Restarts: to leave a wrong minimum, and to look for rivals of a good one.

The moves are each route to a minimum; swapping each pair of look-alike parts; and random jumps.
Once the data are explained, only the swaps go on, and so many `scouts` of the other moves.
It all ends early if fresh starts keep returning to the same minimum.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import add_at, xp
from ...core.signs import random_signs
from ...core.tracing import blank, choose, entry, is_traced, loop, when
from .assessment import Assessment, Problem, assess
from .model import Fit, Stage
from .noise import EXACT
from .unknowns import Unknowns, Vector

# Minima whose deviances differ by less than this explain the data equally well: the worse one
# is still a thousandth as likely.
TIE = 14.0
# The sizes of jumps in log mu: of the few most suspect vertices, and of all vertices.
SUSPECTS, KICKS, SHAKES = 4, np.array([0.8, 0.55, 0.3]), np.array([0.0, 0.3, 0.6])
SHAKE = 0.5
SUSPECT_PAIRS = np.array([[0, 1], [0, 2], [1, 2], [2, 3], [0, 3], [1, 3]])
# A swap that doubles the residual at once is unlikely to lead to a rival.
PROMISING = 2.0**2
# An attempt that settles at this many times the best misfit is not worth finishing.
HOPELESS = 4.0
# The search ends once so many fresh starts have returned to the best minimum, good or bad.
RETURNS = 4
EXCHANGE, KICK, NUDGE, AFRESH = range(4)


class Routes(Protocol):
    """The ways down to a minimum. Route r begins at `starts[r]`. The route after the last goes
    straight down from a point close to a minimum whose stage was `near`. Those in `from_afar`
    need no good start. A descent may give up at a misfit above `ceiling`."""

    names: list[str]
    starts: Float[Array, "routes p"]
    from_afar: Int[np.ndarray, " some"]

    def first_stage(self) -> Stage: ...

    def follow(self, route: Any, x: Vector, near: Stage, ceiling: Any) -> Fit: ...


class Plan(NamedTuple):
    """`swaps` are permutations of the vertices. `log_stiffness` is the diagonal of K. A `frugal`
    search follows a swap from a sound minimum only if it starts out nearly as good."""

    restarts: int
    scouts: int
    swaps: Int[np.ndarray, "swaps n"]
    log_stiffness: Float[Array, " n"]
    frugal: bool = False


class Best(NamedTuple):
    """`rival_gap` is how far an equally good minimum lies from it, in each log weight.
    `returns` counts the fresh starts that have led to it again, and `repairs` the model's own
    attempts to leave it."""

    fit: Fit
    assessment: Assessment
    rival_gap: Float[Array, " n"]
    returns: Int[Array, ""]
    repairs: Int[Array, ""]


class _Start(NamedTuple):
    route: Any
    x: Vector
    afresh: Any
    repair: Any


class _Moves(NamedTuple):
    """`routes` holds the route of each move, or SWAP or JUMP."""

    routes: Int[np.ndarray, " moves"]
    always: Any
    permutations: Int[np.ndarray, "moves n"]


SWAP, JUMP = -1, -2


def _moves(plan: Plan, routes: int) -> _Moves:
    tries = [k if k < routes else JUMP for k in range(1 + plan.restarts)]
    swaps, always = [SWAP] * len(plan.swaps), np.arange(len(tries)) <= plan.scouts
    first_jump = min(routes, len(tries))
    order = np.insert(tries, first_jump, swaps).astype(int)
    permutations = np.tile(np.arange(len(plan.log_stiffness)), (len(order), 1))
    permutations[order == SWAP] = plan.swaps
    return _Moves(order, np.insert(always, first_jump, [True] * len(swaps)), permutations)


def search(
    problem: Problem, routes: Routes, plan: Plan, note: Callable[[str, Best, bool], None]
) -> Best:
    """The best minimum found. After each attempt, `note` gets the move's name, the best so far,
    and whether that is new."""
    moves, n = _moves(plan, len(routes.names)), len(plan.log_stiffness)
    names = [*routes.names, "from a random jump", "with twins swapped"]
    follow, appraise = routes.follow, functools.partial(assess, problem)

    def attempt(move: Any, start: _Start, best: Best) -> Best:
        near = choose(move == 0, routes.first_stage(), best.fit.stage)
        ceiling = xp.where(move == 0, np.inf, HOPELESS * best.assessment.misfit)
        fit = follow(start.route, start.x, near, ceiling)
        judged = _judge(problem, best, fit, appraise, move == 0, start)
        if not is_traced(judged):
            note(names[moves.routes[move]], judged, judged.fit is not best.fit)
        return judged

    def consider(move: Any, best: Best) -> Best:
        start, worthwhile = _next_start(problem, routes, plan, moves, move, best), np.True_
        if plan.frugal:
            worthwhile = (move == 0) | is_doubtful(best) | _is_promising(problem, best, start.x)
        return when(worthwhile, functools.partial(attempt, move, start), best)

    def advance(state: tuple[Any, Best]) -> tuple[Any, Best]:
        move, best = state
        due = (entry(moves.always, move) | is_doubtful(best)) & (best.returns < RETURNS)
        return move + 1, when(due, functools.partial(consider, move), best)

    first, none = (np.int64(0), routes.starts[0], routes.first_stage(), np.inf), xp.asarray(0)
    if is_traced(routes.starts):
        # From a blank state the loop can make the first attempt too, which halves the code.
        follow, appraise = jax.jit(follow), jax.jit(appraise)
        fit = blank(follow, *first)
        state = np.int64(0), Best(fit, blank(appraise, fit), xp.zeros(n), none, none)
    else:
        fit = follow(*first)
        state = np.int64(1), Best(fit, appraise(fit), xp.zeros(n), none, none)
        note(names[0], state[1], True)
    return loop(lambda state: state[0] < len(moves.routes), advance, state)[1]


def is_doubtful(best: Best) -> Bool[Array, ""]:
    return best.assessment.flags != 0


def _is_promising(problem: Problem, best: Best, x: Vector) -> Bool[Array, ""]:
    objective, (least_x, comparison, _) = problem.objective(best.fit), best.fit.point
    return objective.cost(x, objective.compare(x)) < PROMISING * objective.cost(least_x, comparison)


def _next_start(
    problem: Problem, routes: Routes, plan: Plan, moves: _Moves, move: Any, best: Best
) -> _Start:
    unknowns, x, posterior = problem.unknowns, best.fit.point.x, best.assessment.posterior
    kind, log_mu, straight = entry(moves.routes, move), unknowns.log_mu(x), len(routes.names)
    style, cycle = xp.where(kind == SWAP, EXCHANGE, move % 4), move // 4
    afar = entry(routes.from_afar, (cycle + style // 2) % len(routes.from_afar))
    suspicion = problem.model.suspicion(best.fit, posterior.std)
    suspects = xp.argsort(-xp.where(unknowns.owner >= 0, suspicion, -1))[:SUSPECTS]
    signs = random_signs(move, log_mu.shape)

    pair = xp.take(suspects, entry(SUSPECT_PAIRS, cycle % len(SUSPECT_PAIRS)) % len(suspects))
    exchange = add_at(np.arange(len(log_mu)), pair, pair[::-1] - pair)
    exchange = xp.where(kind == SWAP, entry(moves.permutations, move), exchange)
    # Vertices trade their natural frequencies, which is what the data see of them first.
    exchanged = xp.take(log_mu - plan.log_stiffness, exchange) + plan.log_stiffness
    kicked = add_at(log_mu, suspects[:3], signs[: len(suspects[:3])] * entry(KICKS, cycle % 3))
    weak = posterior.spread @ random_signs(move, posterior.spread.shape[1:])
    nudged = unknowns.clipped(x + xp.nan_to_num(weak / xp.abs(weak).max()))
    base = xp.where(cycle % 2 == 0, unknowns.log_mu(entry(routes.starts, afar)), log_mu)
    shaken = base + SHAKE * signs + entry(SHAKES, cycle % 3) * random_signs(move + 1000, base.shape)

    jumps = xp.stack(
        [unknowns.at(exchanged, x), unknowns.at(kicked, x), nudged, unknowns.at(shaken)]
    )
    far = (style == AFRESH) | ((style == KICK) & (cycle % 2 == 1))
    route = xp.where(kind >= 0, kind, xp.where(far, afar, straight))
    x = xp.where(kind >= 0, entry(routes.starts, xp.maximum(kind, 0)), entry(jumps, style))
    start = _Start(route, x, (kind == JUMP) & (style == AFRESH), np.False_)
    if (
        repaired := problem.model.repair(best.fit, log_mu, plan.log_stiffness, best.repairs)
    ) is None:
        return start
    # A nudge looks for a rival of a sound minimum, and seldom mends a wrong one.
    due = ((style == NUDGE) & is_doubtful(best)) | ((style == EXCHANGE) & (cycle % 2 == 1))
    due &= kind == JUMP
    repair = _Start(straight, unknowns.at(repaired, best.fit.point.x), np.False_, np.True_)
    return choose(due, repair, start)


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
    level_holds = (problem.model.stated > 0).all() & ~is_doubtful(best)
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
    first: Any,
    start: _Start,
) -> Best:
    old, new = best.fit.noise.misfit, fit.noise.misfit
    exact, outright = (old < EXACT) & (new < EXACT), first | ~xp.isfinite(old)
    deviance = _deviance(problem, best, fit)
    tie = ~outright & (exact | (xp.abs(deviance) < TIE))
    log_mu, std = problem.unknowns.log_mu, best.assessment.posterior.std
    distance = xp.abs(log_mu(fit.point.x) - log_mu(best.fit.point.x))
    returned = ~outright & (distance <= std).all()
    was_flagged = is_doubtful(best)

    def contest(best: Best) -> Best:
        assessment = appraise(fit)
        flagged = assessment.flags != 0
        narrowly = (was_flagged & ~flagged) | ((deviance < 0) & (was_flagged | ~flagged) & ~exact)
        better = outright | xp.where(tie, narrowly, deviance < 0)
        gap = xp.where(tie, xp.maximum(best.rival_gap, distance), ~better * best.rival_gap)
        winner = choose(better, (fit, assessment), (best.fit, best.assessment))
        same = returned | ~better
        return Best(*winner, gap, same * best.returns, same * best.repairs)

    nothing_new = tie & (distance <= std / 2).all() & best.fit.converged
    best = best._replace(repairs=best.repairs + start.repair)
    best = when(~nothing_new & (outright | tie | (deviance < 0)), contest, best)
    return best._replace(returns=best.returns + (returned & start.afresh))
