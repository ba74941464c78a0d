"""Descent on the likelihood of spectral data, while learning the noise.

Each step re-estimates the noise from the residuals, so the weights tighten as the fit improves.
The coarse phase lets close modes mix freely and ignores faint values; the fine phase does not;
once settled, the noise model is frozen and the fit converges.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.derivatives import same_cluster
from ..core.tracing import choose
from .descent import Anchor, advance, centring, first_anchor, shifted_solve
from .likelihood import (
    Comparison,
    ModalProblem,
    Setting,
    compare,
    eigenvalue_jacobian,
    gradient_of,
    residuals,
    sum_over_rows,
    typical,
    variance_table,
    vertex_directions,
    weights_of,
)
from .variance import FLOOR, QUIET, WEAK_PRIOR, fit_variances, level_of, on_ladder

COARSE, FINE, SETTLED = range(3)
# Once past the coarse phase, a cluster's gaps are below this many errors of the model.
FINE_CLUSTERS = 2.0
LEAST_TOLERANCE, MOST_TOLERANCE = 1e-5, 0.005
# While modes are being added, the prior is this much stronger and the noise at least this.
GROWTH_PRIOR, GROWTH_NOISE, GROWTH_STEPS = 40.0, 3e-3, 8
PHASE_STEPS = 30


class Freedom(NamedTuple):
    """How much of the data the weights use up: of each eigenvalue, and of all shapes."""

    eigenvalues: Float[Array, " k"]
    shapes: Float[Array, ""]


class Reading(NamedTuple):
    """What was found at the anchor. `counts` are the degrees of freedom behind `variances`."""

    comparison: Comparison
    setting: Setting
    weights: Float[Array, "k columns"]
    residual: Float[Array, "k columns"]
    variances: Float[Array, "2 2"]
    counts: Float[Array, " 2"]
    worst_outlier: Float[Array, ""]
    freedom: Freedom
    decrement: Float[Array, ""]


class State(NamedTuple):
    anchor: Anchor
    reading: Reading
    trial: Float[Array, " n"]
    active: Int[Array, ""]
    steps_left: Int[Array, ""]
    stage_steps: Int[Array, ""]
    phase: Int[Array, ""]
    misfit: Float[Array, ""]
    done: Bool[Array, ""]

    @property
    def settled(self) -> Bool[Array, ""]:
        return self.phase == SETTLED


@jax.jit
def start(problem: ModalProblem, theta: Array, active: Any, steps: Any) -> State:
    """A state that begins with the lowest `active` modes, and adds the others in stages."""
    n, (k, b), one, no = len(theta), problem.data.values.shape, jnp.float64(1), jnp.array(False)
    variances = jnp.array([[1e-3, 1e-8], [1e-2, 1e-2]])
    setting = Setting(variances, jnp.full(n - 1, 1e-3, float), jnp.arange(k) < active, jnp.ones(k))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(compare, problem, theta, setting))
    table, freedom = jnp.zeros((k, b + 1)), Freedom(jnp.zeros(k), 0 * one)
    reading = Reading(
        blank, setting, table, table, variances, jnp.ones(2), one, freedom, one * jnp.inf
    )
    counts = jnp.int32(active), jnp.int32(steps), jnp.int32(0), jnp.int32(COARSE)
    return State(first_anchor(theta), reading, theta, *counts, one, no)


def estimate_noise(
    problem: ModalProblem, comparison: Comparison, setting: Setting, last: Reading
) -> tuple[Float[Array, "2 2"], Float[Array, " 2"]]:
    """The variances that the residuals show, and the degrees of freedom behind each row."""
    freedom = last.freedom
    weights, used = weights_of(comparison, setting), comparison.used
    error = residuals(problem, comparison, weights) / jnp.where(used, weights, 1)
    squares = setting.trust[:, None] * error**2
    eigenvalues, shapes = comparison.predicted[:, 0], comparison.predicted[:, 1:]
    size = typical(shapes, used[:, 0])
    spent = freedom.shapes + (0 if problem.normalised else comparison.pairs.shaped.sum())
    # Values far below the floor of the weights carry no noise that a fit could absorb.
    floored = variance_table(comparison, last.variances, FLOOR)[:, 1:]
    live = (used[:, 1:] * variance_table(comparison, last.variances)[:, 1:] / floored).sum()
    left = jnp.maximum(1 - spent / (live + 1e-9), 0.02)
    of_shapes = fit_variances(squares[:, 1:], shapes**2, size**2, used[:, 1:] * left)
    share = used[:, 0] * jnp.maximum(1 - freedom.eigenvalues, 1e-3)
    own = fit_variances(
        squares[:, 0], eigenvalues**2, typical(eigenvalues, used[:, 0]) ** 2, share, 1e-6
    )
    counts = jnp.stack([share.sum(), jnp.maximum(live - spent, 0)])
    # A group with few degrees of freedom borrows from the other's level.
    logs = jnp.log(jnp.stack([own.sum(), of_shapes.sum()]))
    common = counts @ logs / counts.sum()
    shrunk = logs + (common - logs) * 2 / (counts + 2)
    return jnp.stack([own, of_shapes]) * jnp.exp(shrunk - logs)[:, None], counts


def pooled_level(variances: Float[Array, "2 2"], counts: Float[Array, " 2"]) -> Float[Array, ""]:
    return jnp.sqrt(counts @ variances.sum(axis=1) / counts.sum())


def _outlier_ratio(residual: Float[Array, "k columns"]) -> Float[Array, " k"]:
    """Each mode's chi-squared, over a value that noise exceeds less than once in a million."""
    columns = residual.shape[1]
    return (residual**2).sum(axis=1) / (columns + 2 * (14 * columns) ** 0.5 + 28)


def _working_variances(variances: Float[Array, "2 2"], least: Array) -> Float[Array, "2 2"]:
    top = jnp.maximum(variances.sum(axis=1).max(), 1e-26)
    plain = jnp.array([[1.0, 1e-12], [1.0, 1e-12]])
    variances = jnp.where(top < QUIET**2, top * plain, variances)
    variances = variances.at[:, 0].max(jnp.maximum(least**2, 1e-6 * top))
    # Shares too small to matter are held at a constant, or they would wander along the ladder.
    return on_ladder(variances.at[:, 1].max(jnp.array([1e-6, FLOOR / 2]) * variances[:, 0]))


def prior_precision(n: int) -> Float[Array, "n n"]:
    return WEAK_PRIOR * centring(n)


def _read(problem: ModalProblem, comparison: Comparison, setting: Setting, state: State) -> Reading:
    """The noise that the residuals show and, until the fit settles, the setting to match it."""
    variances, counts = estimate_noise(problem, comparison, setting, state.reading)
    working = _working_variances(
        variances, jnp.where(state.active < problem.count, GROWTH_NOISE, 0)
    )
    coarse, levels = state.phase == COARSE, level_of(working)
    # The model's basis for two modes means nothing unless their gap is beyond its own error.
    doubt = jnp.sqrt(jnp.clip(state.reading.freedom.eigenvalues, 0, 1)) * levels[0]
    doubt = jnp.pad(doubt, (0, len(problem.free) - len(doubt)))
    fine = FINE_CLUSTERS * jnp.maximum(doubt[1:], doubt[:-1])
    tolerance = jnp.where(coarse, jnp.maximum(levels.max(), fine), fine)
    tolerance = jnp.clip(tolerance, LEAST_TOLERANCE, MOST_TOLERANCE)
    working = working.at[1, 1].max(coarse * working[1, 0] / 4)
    # A cluster is slower to break than to form, or the fit could cycle at the threshold.
    tolerance *= jnp.where(jnp.diag(comparison.together, 1), 3 + state.stage_steps // 8, 1)
    new = choose(
        state.settled, setting, Setting(working, tolerance, setting.present, setting.trust)
    )
    weights = weights_of(comparison, new._replace(trust=jnp.ones_like(new.trust)))
    residual = residuals(problem, comparison, weights)
    ratio = _outlier_ratio(residual)
    # At exact data no mode is weighted down, or the fit would not be smooth there.
    trust = jnp.where(level_of(variances).max() < QUIET, 1, jnp.maximum(ratio, 1) ** -0.5)
    new = new._replace(trust=jnp.where(state.settled, new.trust, trust))
    root = jnp.sqrt(new.trust)[:, None]
    rest = state.reading.freedom, state.reading.decrement
    return Reading(
        comparison, new, root * weights, root * residual, variances, counts, ratio.max(), *rest
    )


def step(problem: ModalProblem, state: State) -> State:
    theta, free, old = state.trial, problem.free, state.reading
    prior = jnp.where(state.active < problem.count, GROWTH_PRIOR, 1) * prior_precision(len(free))
    setting = old.setting._replace(present=jnp.arange(len(old.weights)) < state.active)
    comparison = compare(problem, theta, setting)
    penalty = theta @ prior @ theta
    fall = state.anchor.cost - penalty - (residuals(problem, comparison, old.weights) ** 2).sum()
    # Next to the minimum, rounding in the cost would refuse steps that the gradient gets right.
    accepted = fall > -0.01 * (state.settled & (old.decrement < 0.01))

    new = _read(problem, comparison, setting, state)
    directions = vertex_directions(comparison, free)
    gradient = gradient_of(comparison, directions, new.weights * new.residual)
    gradient += free * (prior @ theta)
    information = sum_over_rows(
        problem, comparison, new.weights, (directions,), lambda j, _: j.T @ j, new.weights
    )
    normal = information + prior * jnp.outer(free, free)
    rows = new.weights[:, :1] * eigenvalue_jacobian(comparison, directions)
    # One solve gives the leverages of the eigenvalues, their total for all data, and the decrement.
    columns = jnp.hstack([information, rows.T, gradient[:, None]])
    solved = shifted_solve(normal, 1e-14 * len(free), columns)
    traces = (columns * solved).sum(axis=0)[len(free) :]
    freedom = Freedom(traces[:-1], jnp.trace(solved) - traces[:-1].sum())
    reading = choose(accepted, new._replace(freedom=freedom, decrement=traces[-1]), old)
    linearised = (theta, (new.residual**2).sum() + penalty, gradient, normal)
    return _next_state(problem, state, reading, linearised, accepted, fall)


def _next_state(
    problem: ModalProblem,
    state: State,
    reading: Reading,
    linearised: tuple[Array, Array, Array, Array],
    accepted: Bool[Array, ""],
    fall: Float[Array, ""],
) -> State:
    """Propose a trial; or, if the descent has come to rest, add modes or enter the next phase."""
    anchor, trial, stalled = advance(state.anchor, accepted, linearised)
    growing, fresh = state.active < problem.count, jnp.isinf(state.anchor.cost)
    misfit = pooled_level(reading.variances, reading.counts)
    slow = accepted & (fall < 0.3 + 0.002 * anchor.cost * (state.phase == COARSE))
    rest = ~fresh & (
        stalled | slow | (reading.decrement < jnp.where(state.phase == COARSE, 3, 0.1))
    )
    grow = growing & (rest | (state.stage_steps >= GROWTH_STEPS))
    steady = jnp.abs(jnp.log(misfit / state.misfit)) < 0.1
    clusters = same_cluster(reading.comparison.model.eigenvalues, reading.setting.tolerance)
    regroup = (clusters != reading.comparison.together).any()
    onward = ~growing & ~state.settled & ~regroup & rest & (steady | (misfit < 1e-13))
    onward |= ~growing & ~state.settled & ~regroup & (state.stage_steps >= PHASE_STEPS)
    # The cost changes its meaning with new modes or new clusters, so it is taken afresh.
    again = grow | (onward & (state.phase == COARSE)) | (regroup & ~fresh)
    converged = stalled | (reading.decrement < 1e-12) | (state.stage_steps >= PHASE_STEPS)
    steps_left = state.steps_left - ~growing
    return State(
        anchor=anchor._replace(cost=jnp.where(again, jnp.inf, anchor.cost)),
        reading=reading,
        trial=jnp.where(again, anchor.theta, trial),
        active=jnp.minimum(state.active + grow * (1 + state.active // 4), problem.count),
        steps_left=steps_left,
        stage_steps=jnp.where(grow | onward, 0, state.stage_steps + 1),
        phase=state.phase + onward,
        misfit=misfit,
        done=(state.settled & converged) | (steps_left <= 0) | (fresh & ~accepted),
    )
