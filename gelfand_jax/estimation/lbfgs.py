"""L-BFGS about a model's own preconditioner, for problems whose Jacobian is too large to form.

A step is one gradient, which is compiled, and its bookkeeping, which is not. A trial that does not
lower the cost is shortened, and there is no other line search.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import kernel, set_in_place, to_device, xp
from ..core.signs import random_signs
from ..core.tracing import choose, entry, folded, when
from .gauss_newton import Goal
from .likelihood import Preconditioner
from .objective import Objective, Points, total
from .unknowns import Vector

# The number of recent steps that shape the next.
MEMORY = 30
# Progress is judged over this many steps, since a single one can gain little by chance.
PATIENCE = 4
# The largest change of any unknown in a step with no memory behind it, and so no sense of scale.
FIRST_RADIUS = 0.03
# The largest change of any unknown in any other step.
TRUST_RADIUS = 0.5
# A trial that fails is shortened to the minimum of a parabola, and at least by this factor.
LARGEST_FACTOR = 0.25
# Far from the minimum the cost is no parabola, so a trial is shortened by no more than this.
SMALLEST_FACTOR = 0.02
# The descent has stalled if a trial still fails at this share of its length.
LEAST_STRIDE = 1e-6
# A fall in chi-squared of less than this for each unknown moves none by much of its error.
FALL_PER_UNKNOWN = 0.05
# Noise that probes the Jacobian is so many times the residual, to stand clear of its rounding.
PROBE = 100.0


class _Memory(NamedTuple):
    """Recent moves, each with its change of the gradient and of the slope. A new one overwrites the
    oldest, so that none is copied. `curvatures` are the moves times those changes of the gradient,
    and zero in a slot that is still empty."""

    pairs: Float[Array, "memory 3 p"]
    curvatures: Float[Array, " memory"]
    newest: Int[Array, ""]

    def with_pair(self, pair: Float[Array, "3 p"]) -> "_Memory":
        """A pair of no positive curvature is left out."""
        curvature, slot = pair[0] @ pair[1], (self.newest + 1) % MEMORY
        as_it_was = entry(self.pairs, slot), entry(self.curvatures, slot), self.newest
        pair, curvature, newest = choose(curvature > 0, (pair, curvature, slot), as_it_was)
        pairs = set_in_place(self.pairs, slot, pair)
        return _Memory(pairs, set_in_place(self.curvatures, slot, curvature), newest)


class _State(NamedTuple):
    """`slope` is the preconditioned gradient. `earlier` are the costs after the last few moves.
    `objective` is on the device."""

    x: Vector
    cost: Float[Array, ""]
    gradient: Vector
    slope: Vector
    move: Vector
    stride: Float[Array, ""]
    memory: _Memory
    earlier: Float[Array, " patience"]
    preconditioner: Preconditioner
    objective: Objective


@kernel
def _cost_and_gradient(
    objective: Objective, x: Vector, probe: Array
) -> tuple[Float[Array, ""], Vector]:
    """The gradient gains J' times white noise of the size `probe`."""
    residuals, pull_back = jax.vjp(objective.residuals, x)
    prior_cost, prior_gradient = jax.value_and_grad(objective.prior_cost)(x)
    cost = total([(residual**2).sum() for residual in residuals]) + prior_cost
    # The signs are made as they are used, whereas a branch around them would store a whole table.
    pulls = [2 * r + probe * random_signs(probe > 0, r.shape) for r in residuals]
    return cost, pull_back(pulls)[0] + prior_gradient


@jax.tree_util.register_static
@dataclass(frozen=True)
class QuasiNewton:
    def init(self, objective: Objective, points: Points, damping: Any) -> _State:
        objective, x = to_device(objective), points[0].x
        cost, gradient = _cost_and_gradient(objective, x, xp.asarray(0.0))
        size = PROBE * xp.sqrt(cost / objective.size)

        def pulled_noise() -> Vector:
            return _cost_and_gradient(objective, x, size)[1] - gradient

        preconditioner = objective.preconditioner(x, pulled_noise, damps_outliers=True)
        no_pairs = xp.zeros_like(x, shape=(MEMORY, 3, len(x)))
        state = _State(
            x=x,
            cost=cost,
            gradient=gradient,
            slope=preconditioner(gradient),
            move=x,
            stride=xp.asarray(1.0),
            memory=_Memory(no_pairs, xp.zeros(MEMORY), xp.asarray(0)),
            earlier=xp.full(PATIENCE, np.inf),
            preconditioner=preconditioner,
            objective=objective,
        )
        return state._replace(move=_next_move(state))

    def step(self, objective: Objective, state: _State, goal: Goal) -> _State:
        # A trial at which the wave scheme is unstable would cost a whole gradient, and say nothing.
        x = objective.model.admissible(state.x + state.stride * state.move)
        cost, gradient = _cost_and_gradient(state.objective, x, xp.asarray(0.0))

        def accept(_: _State) -> _State:
            slope = state.preconditioner(gradient)
            pair = xp.stack([x - state.x, gradient - state.gradient, slope - state.slope])
            new = state._replace(
                x=x,
                cost=cost,
                gradient=gradient,
                slope=slope,
                stride=xp.asarray(1.0),
                memory=state.memory.with_pair(pair),
                earlier=xp.append(state.cost, state.earlier[:-1]),
            )
            return new._replace(move=_next_move(new))

        is_lower = (cost < state.cost) & xp.isfinite(gradient).all()
        promised = state.gradient @ (state.x - x)
        to_minimum = promised / (2 * (cost - state.cost + promised))
        factor = xp.where(
            to_minimum > 0, xp.clip(to_minimum, SMALLEST_FACTOR, LARGEST_FACTOR), LARGEST_FACTOR
        )
        return when(is_lower, accept, state._replace(stride=factor * state.stride))

    def terminate(self, state: _State, goal: Goal) -> Bool[Array, ""]:
        unseen = FALL_PER_UNKNOWN * len(state.x) / state.objective.size * xp.abs(state.cost)
        flat = state.earlier[-1] - state.cost <= xp.maximum(
            unseen, goal.relative * xp.abs(state.cost)
        )
        return flat | (state.stride < LEAST_STRIDE) | ~(state.cost > goal.negligible)

    def conclude(self, objective: Objective, state: _State) -> tuple[Points, Any]:
        return objective.compare(state.x), 0.0


def _next_move(state: _State) -> Vector:
    """By the two-loop recursion. Empty pairs have no effect."""
    pairs, curvatures, newest = state.memory
    inverses = xp.where(curvatures > 0, 1 / xp.where(curvatures > 0, curvatures, 1), 0)
    newest_first = (newest - np.arange(MEMORY)) % MEMORY

    def project(carry: tuple[Vector, Array], slot: Array) -> tuple[Vector, Array]:
        (rest, shares), (move, change, _) = carry, entry(pairs, slot)
        share = entry(inverses, slot) * (move @ rest)
        return rest - share * change, set_in_place(shares, slot, share)

    def restore(step: Vector, slot: Array) -> Vector:
        move, change, _ = entry(pairs, slot)
        return step + (entry(shares, slot) - entry(inverses, slot) * (change @ step)) * move

    rest, shares = folded(project, (state.gradient, 0 * inverses), newest_first)
    step = state.slope - shares @ pairs[:, 2]
    # With no memory: the step that would bring the cost to zero, if it is short enough.
    first = xp.minimum(state.cost / (rest @ step), FIRST_RADIUS / xp.abs(step).max())
    (_, change, slope_change), curvature = entry(pairs, newest), entry(curvatures, newest)
    step = step * xp.where(curvature > 0, curvature / (change @ slope_change), first)
    step = folded(restore, step, newest_first[::-1])
    return -step * xp.minimum(1, TRUST_RADIUS / xp.abs(step).max())


QUASI_NEWTON = QuasiNewton()
