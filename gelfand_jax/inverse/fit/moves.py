"""Where a search starts next: a route, a swap of look-alike parts, or a jump from the best minimum.

Jumps take turns: two suspect vertices exchange their weights, a few are kicked, all are nudged
along what the data see least, or all start afresh. A model may offer repairs of its own as well.
A sound minimum is also tested where it holds its weights most loosely: by trades, which exchange
two of them, and by probes, which shake them a little.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import add_at, xp
from ...core.signs import random_signs
from ...core.tracing import choose, entry, mapped, when
from .assessment import Assessment, Problem
from .model import Fit, Stage
from .unknowns import Vector

# The sizes of jumps in log mu: of the few most suspect vertices, and of all vertices.
SUSPECTS, KICKS, SHAKES = 4, np.array([0.8, 0.55, 0.3]), np.array([0.0, 0.3, 0.6])
SHAKE = 0.5
SUSPECT_PAIRS = np.array([[0, 1], [0, 2], [1, 2], [2, 3], [0, 3], [1, 3]])
# A scout looks at so many exchanges, among at most so many vertices. Log weights that differ by
# less than the third are not worth exchanging.
EXCHANGES_SEEN, MOST_EXCHANGED, LEAST_EXCHANGE = 24, 40, 0.15
# A weight is loose from this relative error, a common factor aside. Probes move the loosest by
# the second, each on its own, or by the third, along what the data see least.
LOOSE, LOOSE_SHAKE, LOOSE_NUDGE = 0.025, 0.2, 0.3
# A weight this many times as firm as the loosest is shaken in full.
FULLY_SHAKEN = 3.0
# So many probes make a pass. Swaps and probes get later passes only if they find another minimum.
MOST_PROBES, PROBE_PASSES, SWAP_PASSES = 12, 3, 3
SWAP, JUMP, PROBE, TRADE = -1, -2, -3, -4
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
    probes: int
    swaps: Int[np.ndarray, "swaps n"]
    log_stiffness: Float[Array, " n"]
    frugal: bool = False


class Best(NamedTuple):
    """`rival_gap` is how far an equally good minimum lies from it, in each log weight.
    `returns` counts the fresh starts that have led to it again, and `repairs` the model's own
    attempts to leave it. `found` is the move that first reached it."""

    fit: Fit
    assessment: Assessment
    rival_gap: Float[Array, " n"]
    returns: Int[Array, ""]
    repairs: Int[Array, ""]
    found: Int[Array, ""]

    @property
    def is_doubtful(self) -> Bool[Array, ""]:
        return self.assessment.flags != 0

    @property
    def has_rival(self) -> Bool[Array, ""]:
        return (self.rival_gap > self.assessment.posterior.std).any()


class Start(NamedTuple):
    route: Any
    x: Vector
    afresh: Any
    repair: Any


class Moves(NamedTuple):
    """`routes` holds the route of each move, or SWAP, JUMP, TRADE or PROBE.

    A move is made while the best minimum is doubtful if it `retries`. It is made to test a sound
    one that was found at move `after` or later; a probe is also made if that has a rival.
    """

    routes: Int[np.ndarray, " moves"]
    retries: Bool[np.ndarray, " moves"]
    after: Int[np.ndarray, " moves"]
    permutations: Int[np.ndarray, "moves n"]


def list_moves(plan: Plan, routes: int) -> Moves:
    """Routes, swaps and jumps; then scouts, trades, the swaps again, and probes. So a minimum
    that is found late gets its swaps and its scouts too."""
    first_jump, swaps = min(routes, 1 + plan.restarts), [SWAP] * len(plan.swaps)
    scouts = min(plan.scouts, plan.restarts)
    probes = min(plan.probes, plan.restarts, MOST_PROBES)
    tries = [*range(first_jump), *swaps, *[JUMP] * (1 + plan.restarts - first_jump)]
    tests = [JUMP] * scouts + [TRADE] * min(scouts, len(SUSPECT_PAIRS))
    tests += swaps * (SWAP_PASSES - 1) + [PROBE] * (probes * PROBE_PASSES)
    order = np.array(tries + tests, int)

    after = np.zeros(len(order), int)
    others = np.flatnonzero((order >= 0) | (order == JUMP))
    after[others] = others[np.maximum(np.arange(len(others)) - scouts, 0)]
    passes = np.flatnonzero(order == SWAP).reshape(SWAP_PASSES, -1)
    after[passes[1:]] = passes[:-1] + 1
    probing = np.flatnonzero(order == PROBE)
    after[probing[probes:]] = len(order) - len(probing)

    permutations = np.tile(np.arange(len(plan.log_stiffness)), (len(order), 1))
    permutations[order == SWAP] = np.tile(plan.swaps, (SWAP_PASSES, 1))
    return Moves(order, np.arange(len(order)) < len(tries), after, permutations)


def next_start(
    problem: Problem, routes: Routes, plan: Plan, moves: Moves, move: Any, best: Best
) -> Start:
    unknowns, x, posterior = problem.unknowns, best.fit.point.x, best.assessment.posterior
    kind = entry(moves.routes, move)
    log_mu = unknowns.log_mu(x)
    straight = len(routes.names)
    style, cycle = xp.where((kind == SWAP) | (kind == TRADE), EXCHANGE, move % 4), move // 4
    afar = entry(routes.from_afar, (cycle + style // 2) % len(routes.from_afar))
    suspicion = problem.model.suspicion(best.fit, posterior.std)
    # The residual of a sound minimum is noise, and points nowhere. Rivals differ in loose weights.
    suspicion = xp.where(best.is_doubtful, suspicion, posterior.std)
    ranked = xp.argsort(-xp.where(unknowns.owner >= 0, suspicion, -1))
    suspects = ranked[:SUSPECTS]
    signs = random_signs(move, log_mu.shape)

    turn = xp.where(kind == TRADE, move, cycle // 2) % len(SUSPECT_PAIRS)
    pair = xp.take(suspects, entry(SUSPECT_PAIRS, turn) % len(suspects))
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
    # Going through the stages again crosses ridges at which a straight descent stops.
    restaged = (kind == JUMP) & (style == NUDGE) & (cycle % 4 == 2) & ~best.is_doubtful
    route = xp.where(restaged | (kind == TRADE), routes.from_afar[0], route)
    x = xp.where(kind >= 0, entry(routes.starts, xp.maximum(kind, 0)), entry(jumps, style))
    scouting = (kind == JUMP) & (style == EXCHANGE) & ~best.is_doubtful
    if plan.scouts:
        x = when(scouting, lambda _: _cheapest_exchange(problem, best, ranked, cycle), x)
    if plan.probes:
        route = xp.where(kind == PROBE, straight, route)
        x = when(kind == PROBE, lambda _: _probe(problem, move, best), x)
    start = Start(route, x, (kind == JUMP) & (style == AFRESH), np.False_)
    repaired = problem.model.repair(best.fit, log_mu, plan.log_stiffness, best.repairs)
    if repaired is None:
        return start
    # A nudge may find a rival of a sound minimum, and seldom mends a wrong one.
    due = (style == NUDGE) | ((style == EXCHANGE) & (cycle % 2 == 1))
    due = (kind == JUMP) & xp.where(best.is_doubtful, due, (style == NUDGE) & (cycle % 2 == 1))
    repair = Start(straight, unknowns.at(repaired, best.fit.point.x), np.False_, np.True_)
    return choose(due, repair, start)


def looseness(problem: Problem, best: Best) -> Float[Array, " n"]:
    """The error of each log weight, less that of their mean."""
    changes = problem.unknowns.log_mu_change(best.fit.point.x, best.assessment.posterior.spread)
    return xp.sqrt(((changes - changes.mean(axis=0, keepdims=True)) ** 2).sum(axis=1))


def _probe(problem: Problem, move: Any, best: Best) -> Vector:
    """Around loose weights, minima lie close together, and a jump would overshoot them all."""
    unknowns, x, spread = problem.unknowns, best.fit.point.x, best.assessment.posterior.spread
    loose = looseness(problem, best)
    sizes = LOOSE_SHAKE * xp.minimum(FULLY_SHAKEN * loose / loose.max(), 1)
    shaken = unknowns.at(unknowns.log_mu(x) + sizes * random_signs(move, sizes.shape), x)
    weak = spread @ random_signs(move, spread.shape[1:])
    reach = xp.abs(unknowns.log_mu_change(x, weak[:, None])).max()
    # With uncertain springs, a rival differs in those as much as in the weights.
    springs = xp.minimum(unknowns.spring_stds(), LOOSE_SHAKE) * random_signs(move, x.shape)
    nudged = unknowns.clipped(x + xp.nan_to_num(LOOSE_NUDGE * weak / reach) + springs)
    return xp.where(move % 2 == 0, shaken, nudged)


def _cheapest_exchange(problem: Problem, best: Best, ranked: Array, turn: Any) -> Vector:
    """Two weights that trade places at little cost point to a rival. Each turn looks at the next
    pairs of vertices, from the most suspect on."""
    objective, unknowns, x = problem.objective(best.fit), problem.unknowns, best.fit.point.x
    size = np.clip(len(ranked), 2, MOST_EXCHANGED)
    log_mu, pairs = unknowns.log_mu(x), np.column_stack(np.tril_indices(size, -1))

    def exchanged(number: Any) -> Vector:
        pair = xp.take(ranked, entry(pairs, number % len(pairs)), mode="clip")
        logs = xp.take(log_mu, pair)
        return unknowns.at(add_at(log_mu, pair, logs[::-1] - logs), x)

    def cost(number: Any) -> Float[Array, ""]:
        trial = exchanged(number)
        found = objective.cost(trial, objective.compare(trial))
        return xp.where((xp.abs(trial - x).max() > LEAST_EXCHANGE) & (found >= 0), found, np.inf)

    count = min(EXCHANGES_SEEN, -(-len(pairs) // 4))
    numbers = turn * count + np.arange(count) + xp.zeros_like(x, int, shape=())
    return exchanged(xp.take(numbers, xp.argmin(mapped(cost, numbers))))
