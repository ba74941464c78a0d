"""Restarts for the fits: to leave a wrong minimum, and to look for rivals of a good one."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.signs import random_signs
from ..core.tracing import choose, is_traced, loop, when
from ..errors import InputError
from ..forward.stability import vertex_stiffness
from ..graph.edges import plain_labels, positions_of
from ..graph.graph import Graph, checked_mu
from ..graph.network import by_label
from ..graph.stencil import stencil_of
from ..graph.twins import swaps
from .method import Estimate, Monitor
from .result import PARTIAL, Flag
from .variance import EXACT

# Two minima whose chi-squared differ by less than this explain the data equally well.
TIE = 14.0


class Candidate(NamedTuple):
    """A minimum in theta = log mu.

    `spread` factors its covariance, `suspicion` ranks the vertices most likely to be wrong, and
    `context` is the fit's own.
    """

    theta: Float[Array, " n"]
    spread: Float[Array, "n k"]
    std: Float[Array, " n"]
    resolution: Float[Array, " n"]
    suspicion: Float[Array, " n"]
    misfit: Float[Array, ""]
    noise: Float[Array, ""]
    flags: Int[Array, ""]
    context: Any


class Fitter(Protocol):
    """Route r of a fit begins at `starts[r]`; the last route only descends from its start."""

    routes: list[str]
    starts: Float[Array, "routes n"]
    restart_route: int

    def descend(self, theta: Array, route: Any) -> Candidate: ...

    def assess(self, theta: Array) -> Candidate: ...

    def chi_squared(self, theta: Array, best: Candidate) -> Float[Array, ""]: ...


class _Search(NamedTuple):
    move: Int[Array, ""] | np.int32
    best: Candidate
    rival_gap: Float[Array | np.ndarray, " n"]


def search(
    fitter: Fitter,
    graph: Graph,
    free: Bool[np.ndarray, " n"],
    restarts: int,
    scouts: int,
    swap: bool,
    monitor: Monitor,
) -> tuple[Candidate, Float[Array | np.ndarray, " n"]]:
    """The best minimum found, and how far an equally good one is from it at each vertex.

    The moves are: each route; swapping each pair of look-alike parts; random jumps. Once the
    data are explained, only the swaps go on, and `scouts` of the other moves.
    """
    n, routes = len(free), len(fitter.starts)
    known = tuple(np.flatnonzero(~free).tolist())
    exchanges = swaps(graph._topology, known)[: 4 * restarts] if swap else np.zeros((0, n), int)
    kinds = [*range(routes)][: 1 + restarts] + [routes] * len(exchanges)
    jumps = max(0, 1 + restarts - routes)
    always = [k <= scouts or kind == routes for k, kind in enumerate(kinds)]
    always += [routes + k <= scouts for k in range(jumps)]
    kinds += [routes + 1] * jumps
    table = np.tile(np.arange(n), (len(kinds), 1))
    table[np.equal(kinds, routes)] = exchanges
    moves = _Moves(
        np.array(kinds), np.array(always), table, fitter.starts, free, _log_stiffness(graph)
    )
    names = [*fitter.routes, "with twins swapped", "from a random jump"]
    reached: list[_Search] = []

    def note(state: _Search, found: Candidate) -> None:
        if not is_traced((state, found)):
            verdict = "rejected" if int(found.flags) else "accepted"
            name = names[kinds[int(state.move)]]
            if not reached or float(state.best.misfit) < 0.99 * float(reached[-1].best.misfit):
                monitor.log.append(f"Fit {name}: misfit {float(found.misfit):.2e}, {verdict}.")
            monitor.attempt += 1
            reached.append(state)

    def attempt(state: _Search) -> _Search:
        found = fitter.descend(*_next_start(moves, state, fitter.restart_route))
        state = _judge(
            state, found, *(fitter.chi_squared(c.theta, state.best) for c in (found, state.best))
        )
        note(state, found)
        return state

    def advance(state: _Search) -> _Search:
        state = when(_is_due(moves, state), attempt, state)
        return state._replace(move=state.move + 1)

    try:
        first = fitter.descend(fitter.starts[0], 0)
        state = _Search(np.int32(0), first, np.zeros(n))
        note(state, first)
        if is_traced(first) or int(first.flags) or any(always[1:]):
            state = loop(lambda s: s.move < len(kinds), advance, state._replace(move=np.int32(1)))
    except KeyboardInterrupt:
        if monitor.latest is None:
            raise
        found = [s.best for s in reached[-1:]] + [fitter.assess(jnp.log(monitor.latest.mu))]
        best = min(found, key=lambda candidate: float(candidate.misfit))
        return best._replace(flags=best.flags | int(Flag.INTERRUPTED)), jnp.zeros(n)
    if len(reached) > 1:
        monitor.log.append(f"Kept the best of {len(reached)} attempts.")
    return state.best, state.rival_gap


class _Moves(NamedTuple):
    kinds: Any
    always: Any
    permutations: Any
    starts: Float[Array, "routes n"]
    free: Any
    log_stiffness: Float[Array, " n"]


@jax.jit
def _log_stiffness(graph: Graph) -> Float[Array, " n"]:
    return jnp.log(vertex_stiffness(graph, stencil_of(graph._topology)) + 1e-300)


@jax.jit
def _is_due(moves: _Moves, state: _Search) -> Bool[Array, ""]:
    return moves.always[state.move] | (state.best.flags != 0)


@jax.jit
def _next_start(moves: _Moves, state: _Search, restart_route: int) -> tuple[Array, Array]:
    kind, routes, theta = moves.kinds[state.move], len(moves.starts), state.best.theta
    style, cycle = state.move % 4, state.move // 4
    suspects = jax.lax.top_k(jnp.where(moves.free, state.best.suspicion, -1), min(4, len(theta)))[1]
    pair = suspects[jnp.array([[0, 1], [0, 2], [1, 2], [2, 3], [0, 3], [1, 3]])[cycle % 6]]
    exchange = jnp.arange(len(theta)).at[pair].set(pair[::-1])
    exchange = jnp.where(kind == routes, moves.permutations[state.move], exchange)
    # Vertices trade their natural frequencies, which is what the data see of them first.
    swapped = (theta - moves.log_stiffness)[exchange] + moves.log_stiffness
    signs = random_signs(state.move, theta.shape)
    kicked = theta.at[suspects[:3]].add(signs[: len(suspects[:3])] * (0.8 - 0.25 * (cycle % 3)))
    weak = state.best.spread @ random_signs(state.move, state.best.spread.shape[1:])
    nudged = theta + jnp.nan_to_num(weak / jnp.abs(weak).max())
    afresh = jnp.where(cycle % 2 == 0, moves.starts[restart_route], theta)
    afresh += 0.5 * signs + 0.3 * (cycle % 3) * random_signs(state.move + 1000, theta.shape)
    jump = jnp.stack([swapped, kicked, nudged, afresh])[jnp.where(kind == routes, 0, style)]
    start = jnp.where(kind < routes, moves.starts[kind], jump)
    far = (kind > routes) & ((style == 3) | ((style == 1) & (cycle % 2 == 1)))
    route = jnp.select([kind < routes, far], [kind, restart_route], routes)
    return jnp.where(moves.free, start, moves.starts[0]), route


@jax.jit
def _judge(state: _Search, found: Candidate, new: Array, old: Array) -> _Search:
    best = state.best
    ratio = jnp.maximum(found.misfit, EXACT) / jnp.maximum(best.misfit, EXACT)
    exact = (found.misfit < EXACT) & (best.misfit < EXACT)
    close = (ratio < 1.5) & (ratio > 1 / 1.5)
    tie = exact | (close & (jnp.abs(new - old) < TIE))
    cleaner = (found.flags == 0) & (best.flags != 0)
    fouler = (found.flags != 0) & (best.flags == 0)
    better = jnp.where(close, new < old - 1e-3, ratio < 1) | ~jnp.isfinite(best.misfit)
    better = jnp.where(tie, cleaner | (better & ~fouler & ~exact), better)
    gap = jnp.maximum(state.rival_gap, jnp.abs(found.theta - best.theta))
    gap = jnp.where(tie, gap, jnp.where(better, 0, state.rival_gap))
    return _Search(state.move, choose(better, found, best), gap)


@jax.jit
def as_estimate(best: Candidate, rival_gap: Float[Array, " n"]) -> Estimate:
    """Error bars mean nothing at a minimum that failed its checks, so it gets none."""
    mu, sound = jnp.exp(best.theta), best.flags & ~int(PARTIAL) == 0
    spread = mu[:, None] * best.spread
    std = jnp.where(sound & (best.resolution > 0.5), mu * best.std, jnp.nan)
    rivalled = sound & (rival_gap > 5 * best.std + 1e-6)
    flags = best.flags | Flag.AMBIGUOUS.where(rivalled.any())
    return Estimate(
        mu, spread, std, sound & ~rivalled, best.resolution, best.misfit, best.noise, flags
    )


def known_vertices(graph: Graph, fixed: Mapping | None) -> tuple[int, ...]:
    return tuple(positions_of(plain_labels(fixed or (), "fixed"), graph.interior, "fixed").tolist())


def fixed_logs(graph: Graph, fixed: Mapping | None) -> tuple[np.ndarray, Float[Array, " n"]]:
    """Which vertices are free, and the log weights of the others."""
    free = ~np.isin(np.arange(len(graph.interior)), known_vertices(graph, fixed))
    if free.all():
        return free, jax.device_put(np.zeros(len(free)))
    values = by_label(fixed, graph.interior, "fixed", "vertex", 1.0)
    if not free.any():
        raise InputError("Every weight is fixed, so there is nothing to fit. Leave one free.")
    return free, jnp.log(checked_mu(graph, values, "The fixed weight"))


def start_logs(graph: Graph, start: Any, monitor: Monitor) -> Float[Array, " n"] | None:
    """The log of a snapshot to resume from, or of the user's guess."""
    start = start if monitor.resume is None else monitor.resume.mu
    if start is None:
        return None
    start = by_label(start, graph.interior, "start", "interior vertex")
    return jnp.log(checked_mu(graph, start, "start"))
