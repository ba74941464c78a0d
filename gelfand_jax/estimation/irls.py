"""One descent, by iteratively reweighted least squares through the stages of a continuation.

Each round reads the noise of every data set from its residual, holds the weights that follow from
it, minimises, and takes the next stage. Once every stage is final and the noise has stopped
changing, a last round closes in on the minimum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import TINY, to_host, xp
from ..core.tracing import is_traced, loop, until
from .gauss_newton import FIRST_DAMPING, GAUSS_NEWTON, Goal, Solver, damped_solve, rounding_shift
from .likelihood import Budget, Comparison, Point, Stage, Staged, TermFit
from .noise import (
    LARGEST_NOISE,
    QUIET,
    Leverage,
    Noise,
    Scales,
    Table,
    Variances,
    estimate_noise,
    is_lost,
    level_of,
    on_ladder,
    stated_variance,
    variance_table,
    working_variances,
)
from .objective import Fit, Model, Objective, Points, all_final, compiled, joined, total
from .unknowns import Vector

# Before there is any residual, the noise is taken to be as large as the data, half of each kind.
FIRST_VARIANCE = 0.5
# The least noise to weight by, which keeps the weights of exact data finite.
LEAST_LEVEL = 1e-13
# Beside a prior it is higher, or rounding in the data's share would drown the prior.
LEAST_LEVEL_WITH_PRIOR = 1e-5
# A round ends when chi-squared can fall by no more than this, which is one standard error.
SETTLED = 1.0
# The last round ends at this, so that finite differences of a fit see the minimum itself.
POLISHED = 1e-8
# Gauss-Newton closes in slowly where the residual is large or no noise. Most such trials are thrown
# away, so they end at this instead.
ROUGH = 1e-2
# Their earlier rounds end when the cost can fall by no more than this share.
ROUGH_GAIN = 5e-3
# A first-order solver nears this misfit only slowly, and stops there.
GOOD_ENOUGH = 1e-9
# A round is steady if the cost, or a level of noise, changes by less than this factor.
STEADY = 1.5
# A round has escaped from a minimum if the cost falls by this factor, which halves the residual.
ESCAPE = 4.0
# Weights are rounded to so many steps in each doubling of the variance.
WEIGHT_RUNGS = 4
# The noise of a very large table is estimated from so many of its values.
NOISE_SAMPLE = 200_000

# The continuation is about this share of a descent, and the final stages are the rest.
BEFORE_FINAL = 0.8

# Called on the host with the number of the stage, the misfit, x, and the share of the descent that
# is done. It sees nothing under `jit`.
Report = Callable[[int, float, Vector, float], None]

jax.tree_util.register_static(Budget)


class _Carry(NamedTuple):
    """What one round hands to the next. The tuples have an entry for each data set. `anchor` is
    where the descent began, near which early stages hold the weights."""

    x: Vector
    anchor: Vector
    stages: tuple[Stage, ...]
    variances: tuple[Variances, ...]
    leverages: tuple[Leverage, ...]
    damping: Any
    final_rounds: Any
    final_steps: Any
    ceiling: Any


class _Round(NamedTuple):
    """The round `is_last` if the noise is learnt, or if the budget says that it `must_end`."""

    objective: Objective
    goal: Goal
    noises: tuple[Noise, ...]
    first_cost: Float[Array, ""]
    is_last: Bool[Array, ""]
    must_end: Bool[Array, ""]
    is_rough: Bool[Array, ""]

    @property
    def needs_host(self) -> bool:
        return self.objective.needs_host


class _Descent(NamedTuple):
    """`summary` is all that the host reads after a step, in one array, so that an accelerator makes
    one round trip: whether to go on, the number of the stage, the misfit, the share that is
    done, and then x."""

    state: Any
    steps: Any
    summary: Float[Array, " 4+p"]


def descend(
    model: Model,
    solver: Solver,
    x: Vector,
    stages: tuple[Stage, ...],
    budget: Budget,
    report: Report | None = None,
    ceiling: Any = np.inf,
) -> Fit:
    """From x and these first stages. It gives up if it settles at a misfit above the `ceiling`."""

    def goes_on(descent: _Descent) -> Any:
        summary = to_host(descent.summary)
        if report is not None and not is_traced(summary):
            report(int(summary[1]), float(summary[2]), summary[4:], float(summary[3]))
        return summary[0] > 0

    def one_round(carry: _Carry) -> tuple[_Carry, Fit, Any]:
        pairs = zip(model.views(), carry.stages, strict=True)
        stages = tuple(one.furthest(seen, carry.x, stage) for (one, seen), stage in pairs)
        round_, descent = _begin(model, solver, budget, carry._replace(stages=stages))
        descent = loop(goes_on, lambda descent: _advance(round_, solver, descent), descent)
        return _end(round_, solver, budget, carry, descent)

    variances = tuple(np.full((len(one.stated), 2), FIRST_VARIANCE) for one in model.likelihoods)
    leverages = tuple(one.no_leverage() for one in model.likelihoods)
    none = np.int64(0)
    first = _Carry(x, x, stages, variances, leverages, FIRST_DAMPING, none, none, ceiling)  # pyright: ignore[reportArgumentType]
    return until(one_round, first)


class Weighting(NamedTuple):
    """What a descent has learnt of each data set, and so the objective that it ended on."""

    stages: tuple[Stage, ...]
    weights: tuple[Table, ...]
    noises: tuple[Noise, ...]

    @classmethod
    def of(cls, fit: Fit) -> "Weighting":
        return cls(*zip(*((x.stage, x.weights, x.noise) for x in fit.terms), strict=True))


def descend_as_weighted(
    model: Model, solver: Solver, x: Vector, learnt: Weighting, steps: int
) -> Fit:
    """One last round, which learns nothing more of the noise."""
    objective = Objective(model, learnt.stages, learnt.weights, model.penalty_cost(x))
    goal = Goal(*map(xp.asarray, (steps, POLISHED, 0.0, -np.inf)))
    points, yes = objective.compare(x), xp.asarray(True)
    round_ = _Round(objective, goal, learnt.noises, objective.cost(points), yes, yes, ~yes)
    state = solver.init(objective, points, xp.asarray(FIRST_DAMPING))
    first = _summarised(round_, solver, state, np.int64(0), round_.first_cost)
    last = loop(lambda now: now.summary[0] > 0, lambda now: _advance(round_, solver, now), first)
    terms = term_fits(objective, solver.conclude(objective, last.state)[0], learnt.noises)
    return Fit(terms, solver.terminate(last.state, goal), ~yes)


@compiled
def _begin(model: Model, solver: Solver, budget: Budget, carry: _Carry) -> tuple[_Round, _Descent]:
    """Reads the noise, fixes the weights, and sets the goal of the round."""
    x, unknowns, stages = model.admissible(carry.x), model.unknowns, carry.stages
    has_prior = bool(unknowns.others) or not unknowns.weights.centred or model.penalty is not None
    least_level = LEAST_LEVEL_WITH_PRIOR if has_prior else LEAST_LEVEL

    points, noises, weights, drifts, shares = [], [], [], [], []
    for (likelihood, seen), stage, last, leverage in zip(
        model.views(), stages, carry.variances, carry.leverages, strict=True
    ):
        comparison = likelihood.compare(seen.parameters(x), stage)
        scales = likelihood.scales(comparison, stage)
        noise = read_noise(likelihood, comparison, scales, last, leverage)
        if has_prior:
            is_trusted = (carry.final_rounds == 0) | (model.penalty is not None)
            noise = _as_stated(noise, noise.gain * likelihood.stated, stage.final & is_trusted)
        assumed = likelihood.weighted_as(noise, stage)
        variances = working_variances(
            assumed, likelihood.stated, likelihood.default_mix, least_level
        )
        shares.append(xp.min(scales.effective_share))
        points.append(Point(x, comparison, None))
        noises.append(noise._replace(variances=variances))
        weights.append(_weights(likelihood, comparison, scales, variances))
        drifts.append(xp.abs(xp.log(level_of(variances) / level_of(last))).max())

    noise, is_final = joined(noises), all_final(stages)
    is_learnt = (carry.final_rounds > 0) & (xp.stack(drifts).max() < np.log(STEADY) / 2)
    must_end = carry.final_rounds + 1 >= budget.final_rounds
    is_last = is_final & (is_learnt | must_end)

    restraint = xp.stack([stage.restraint for stage in stages]).min()
    model = replace(model, unknowns=unknowns.restrained(restraint, carry.anchor))
    if model.penalty is not None:
        # Until the data have been fitted once, their misfit passes for noise. The penalty would
        # then outweigh the data, and keep the misfit as large as it is.
        knows_noise = (model.stated > 0).all() | (carry.final_rounds > 0) | must_end
        model = replace(
            model, penalty=model.penalty._replace(strength=1.0 * (is_final & knows_noise))
        )
    objective = Objective(model, stages, tuple(weights), model.penalty_cost(x))
    first_cost = objective.cost(tuple(points))

    steps_left = xp.minimum(budget.round_steps, budget.final_steps - carry.final_steps)
    enough = total([term.likelihood.enough(term.stage, term.weights) for term in objective.terms])
    negligible = xp.maximum(first_cost * (GOOD_ENOUGH / noise.misfit) ** 2, enough)
    # A descent that is lost is not worth many steps. But only a minimum has a derivative, and
    # Gauss-Newton needs few steps to reach one.
    closes_in = is_final & ~is_lost(noise, model.stated) | is_last & (solver == GAUSS_NEWTON)
    is_slow = (xp.stack(shares).min() < 1) | (noise.misfit > LARGEST_NOISE)
    may_be_rough = budget.is_trial and all(x.may_end_roughly for x in model.likelihoods)
    is_rough = is_slow & (may_be_rough and solver == GAUSS_NEWTON)
    goal = Goal(
        steps=xp.where(is_final, steps_left, budget.stage_steps),
        absolute=xp.where(is_last, xp.where(is_rough, ROUGH, POLISHED), SETTLED),
        relative=xp.where(closes_in, (is_rough & ~is_last) * ROUGH_GAIN, budget.stage_gain),
        # A penalty can take the cost below zero, so no cost is negligible then.
        negligible=negligible if model.penalty is None else xp.asarray(-np.inf),
    )
    round_ = _Round(objective, goal, tuple(noises), first_cost, is_last, must_end, is_rough)
    damping = xp.maximum(carry.damping, ~is_final * budget.stage_damping)
    state = solver.init(objective, tuple(points), damping)
    return round_, _summarised(round_, solver, state, np.int64(0), first_cost)


@compiled
def _advance(round_: _Round, solver: Solver, descent: _Descent) -> _Descent:
    state = solver.step(round_.objective, descent.state, round_.goal)
    # A first step that only linearises is not counted.
    steps = descent.steps + 1 - getattr(descent.state, "is_pending", 0)
    return _summarised(round_, solver, state, steps, to_host(state.cost))


def _summarised(round_: _Round, solver: Solver, state: Any, steps: Any, cost: Any) -> _Descent:
    goes_on = (steps < round_.goal.steps) & ~solver.terminate(state, round_.goal)
    number = xp.stack([stage.number for stage in round_.objective.stages]).max()
    # An exact start has no cost at all, and a penalty can take it below zero.
    share_left = xp.maximum(cost, 0) / (round_.first_cost + TINY)
    misfit = joined(round_.noises).misfit * xp.sqrt(share_left)
    shares = [term.likelihood.share_done(term.stage) for term in round_.objective.terms]
    figures = xp.stack([goes_on, number, misfit, BEFORE_FINAL * xp.stack(shares).min()])
    return _Descent(state, steps, xp.append(figures, to_host(state.x)))


@compiled
def _end(
    round_: _Round, solver: Solver, budget: Budget, carry: _Carry, descent: _Descent
) -> tuple[_Carry, Fit, Bool[Array, ""]]:
    """The start of the next round, the fit so far, and whether the descent is over."""
    objective, first_cost, state = round_.objective, round_.first_cost, descent.state
    points, damping = solver.conclude(objective, state)
    terms = term_fits(objective, points, round_.noises)
    # The fall is measured against what is left of the squares, which no penalty can make negative.
    fall = first_cost - to_host(state.cost)
    left = objective.chi_squared(points) + objective.unknowns.prior_cost(points[0].x)
    is_steady = fall < (STEADY - 1) * left
    # A round that found its way to a far better minimum has the wrong weights for it.
    is_last = round_.is_last & (round_.must_end | (fall < (ESCAPE - 1) * left + SETTLED))
    has_jacobian = terms[0].inverse is not None
    fit = Fit(
        terms, is_last & (solver.terminate(state, round_.goal) | has_jacobian), round_.is_rough
    )

    pairs = zip(objective.model.likelihoods, terms, strict=True)
    stages = tuple(likelihood.next_stage(term, is_steady) for likelihood, term in pairs)
    following = carry._replace(
        x=fit.x,
        stages=stages,
        variances=tuple(term.noise.variances for term in terms),
        leverages=tuple(term.leverage for term in terms),
        damping=damping,
        final_rounds=carry.final_rounds + fit.is_final,
        final_steps=carry.final_steps + fit.is_final * descent.steps,
    )
    is_hopeless = is_steady & (fit.noise.misfit > xp.maximum(carry.ceiling, QUIET))
    if any(likelihood.filters_data for likelihood in objective.model.likelihoods):
        is_hopeless &= fit.is_final
    is_over = is_last | (following.final_steps >= budget.final_steps) | ~xp.isfinite(first_cost)
    is_over |= all_final(stages) & (is_hopeless | (budget.final_rounds == 0))
    return following, fit, is_over


def _as_stated(noise: Noise, stated: Float[Array, " groups"], holds: Any) -> Noise:
    """A prior raises the residual, and a higher level of noise would give it yet more say. So a
    stated level is fitted once before the residual may overrule it. A penalty may have any
    strength, and beside one the level holds for good."""
    levels = level_of(noise.variances)
    factor = xp.where(holds & (stated > 0), stated, levels) / levels
    return noise._replace(variances=factor[:, None] ** 2 * noise.variances)


def term_fits(
    objective: Objective, points: Points, noises: tuple[Noise, ...]
) -> tuple[TermFit, ...]:
    """Each data set's share of a fit that has come to these points."""
    inverse = None
    if points[0].linear is not None:
        normal, identity = (
            objective.normal_equations(points).normal,
            xp.diag(xp.ones_like(points[0].x)),
        )
        inverse = damped_solve(normal, rounding_shift(points), identity)
    return tuple(
        TermFit(
            at,
            term.stage,
            term.weights,
            noise,
            term.likelihood.leverage(term, at, inverse),
            inverse,
        )
        for term, at, noise in zip(objective.terms, points, noises, strict=True)
    )


def read_noise(
    likelihood: Staged, comparison: Comparison, scales: Scales, last: Variances, leverage: Leverage
) -> Noise:
    """The noise in a comparison, with values that the likelihood tempers counted for less."""
    variance = variance_table(scales, last)
    weights = scales.used / xp.sqrt(likelihood.tempered(comparison, variance))
    squares = likelihood.residual(comparison, weights) ** 2 * variance
    share, scales = 1.0, scales._replace(relative=xp.broadcast_to(scales.relative, squares.shape))
    if squares.size > 2 * NOISE_SAMPLE and not np.ndim(leverage.each):
        share, shape = NOISE_SAMPLE / squares.size, squares.shape
        sample = np.random.default_rng(0).integers(squares.size, size=NOISE_SAMPLE)
        places = np.unravel_index(sample, shape)
        parts: list[Any] = [xp.broadcast_to(x, shape)[places] if np.ndim(x) else x for x in scales]
        squares, scales = squares[places], Scales(*parts)
    leverage = leverage._replace(rest=share * leverage.rest)
    noise = estimate_noise(
        squares, scales, last, leverage, likelihood.stated, likelihood.default_mix
    )
    return noise._replace(freedom=noise.freedom / share)


def _weights(
    likelihood: Staged, comparison: Comparison, scales: Scales, variances: Variances
) -> Table:
    """What was learnt from the residual is rounded, so that it has no derivative. What the user has
    stated is not, so that it counts exactly, and results are differentiable in it."""
    variance = likelihood.tempered(comparison, variance_table(scales, variances))
    stated = stated_variance(scales, likelihood.stated)
    rounded = stated * on_ladder(variance / scales.effective_share / stated, WEIGHT_RUNGS)
    return xp.where(scales.used, rounded**-0.5, 0) + xp.zeros_like(comparison.error)
