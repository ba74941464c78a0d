"""Levenberg-Marquardt, and the three methods that every solver has: init, step and terminate."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import TINY, xp
from ..core.linalg import solve_positive
from ..core.tracing import blank, choose, is_traced, loop, when
from .objective import Objective, Points, compiled, summed_linear
from .penalty import proximal_step
from .unknowns import Vector

# Damping is a share of the mean curvature that the data give. A descent begins with this much.
FIRST_DAMPING = 1e-4
# Less damping than this is lost in rounding.
LEAST_DAMPING = 1e-15
# A step with more damping than this is too short to matter, so the descent has stalled.
MOST_DAMPING = 1e3
# A shorter step than this is rounding.
LEAST_MOVE = 1e-13
# A step that is straight in the weights takes away at most this share of one, to keep it positive.
LARGEST_LOSS = 0.7
# Such a step is worth trying if it differs by this much from the one in their logarithms.
LEAST_BEND = 1e-5
# This near the minimum, in chi-squared, rounding in the cost would refuse good steps.
NEAR_MINIMUM = 0.01


class Goal(NamedTuple):
    """Stop after `steps`, or when the cost can fall by no more than `absolute + relative * cost`.
    A solver that closes in slowly may also stop at the cost `negligible`."""

    steps: Int[Array, ""]
    absolute: Float[Array, ""]
    relative: Float[Array, ""]
    negligible: Float[Array, ""]

    def least_fall(self, cost: Float[Array, ""]) -> Float[Array, ""]:
        return self.absolute + self.relative * xp.abs(cost)


class Solver(Protocol):
    """Its state is a pytree with the best `x` so far and its `cost`. `damping` is handed on from
    one stage to the next, for solvers that have any."""

    def init(self, objective: Objective, points: Points, damping: Any) -> Any: ...

    def step(self, objective: Objective, state: Any, goal: Goal) -> Any: ...

    def terminate(self, state: Any, goal: Goal) -> Bool[Array, ""]: ...

    def conclude(self, objective: Objective, state: Any) -> tuple[Points, Any]:
        """The point reached, and the damping."""
        ...


def damped_solve(normal: Float[Array, "p p"], shift: Any, rhs: Array) -> Array:
    return solve_positive(_shifted(normal, shift), rhs)


def _shifted(normal: Float[Array, "p p"], shift: Any) -> Float[Array, "p p"]:
    return normal + xp.diag(shift + TINY + 0 * normal[0])


def rounding_shift(points: Points) -> Float[Array, ""]:
    """The least curvature that rounding in J'J leaves meaningful."""
    return 1e-14 * xp.trace(summed_linear(points).normal)


class Quadratic(NamedTuple):
    """The cost at a point, its Gauss-Newton model, and the `rounding_shift` there."""

    cost: Float[Array, ""]
    gradient: Vector
    normal: Float[Array, "p p"]
    shift: Float[Array, ""]


@compiled
def quadratic_at(objective: Objective, x: Vector) -> Quadratic:
    points = objective.linearised(objective.compare(x))
    gradient, normal, _ = objective.normal_equations(points)
    return Quadratic(objective.cost(points), gradient, normal, rounding_shift(points))


class _State(NamedTuple):
    """
    Attributes:
        gradient, normal: The quadratic model of the data and the Gaussian priors.
        free: The unknowns that are not pressed against a bound.
        decrement: The fall in cost that an undamped step promises.
        settled: Whether steps have ceased to help.
        is_pending: Whether the point has yet to be linearised.
    """

    points: Points
    cost: Float[Array, ""]
    gradient: Vector
    normal: Float[Array, "p p"]
    free: Bool[Array, " p"]
    decrement: Float[Array, ""]
    damping: Float[Array, ""]
    settled: Bool[Array, ""]
    is_pending: Bool[Array, ""]

    @property
    def x(self) -> Vector:
        return self.points[0].x


@jax.tree_util.register_static
@dataclass(frozen=True)
class LevenbergMarquardt:
    """Damped Gauss-Newton. An unknown that presses against its bound is held for that step."""

    def init(self, objective: Objective, points: Points, damping: Any) -> _State:
        """XLA compiles every place that linearises anew. So in a program there is just one, and the
        first `step` does no more than that."""
        x, cost = points[0].x, objective.cost(points)
        free, nothing = np.ones(len(x), bool), (0 * x, xp.outer(0 * x, x))
        state = _State(points, cost, *nothing, free, cost, damping, np.False_, np.True_)  # pyright: ignore[reportArgumentType]
        if not is_traced(cost):
            return _linearised(objective, state)
        pairs = zip(points, blank(Objective.linearised, objective, points), strict=True)
        return state._replace(points=tuple(at._replace(linear=like.linear) for at, like in pairs))

    def step(self, objective: Objective, state: _State, goal: Goal) -> _State:
        def tried(_: tuple[_State, Any]) -> tuple[_State, Any]:
            return _trial(objective, state, goal)

        moved, is_short = when(~state.is_pending, tried, (state, np.False_))
        fall, near = state.cost - moved.cost, state.decrement < NEAR_MINIMUM

        def accept(moved: _State) -> _State:
            new = _linearised(objective, moved)
            slow = ~near & (fall < goal.least_fall(new.cost)) & (new.decrement < 30 * fall)
            rounding = near & (new.decrement > state.decrement)
            return new._replace(
                settled=new.settled | (~state.is_pending & (slow | rounding | is_short))
            )

        return when(moved.is_pending, accept, moved)

    def terminate(self, state: _State, goal: Goal) -> Bool[Array, ""]:
        return ~state.is_pending & (state.settled | (state.decrement < goal.least_fall(state.cost)))

    def conclude(self, objective: Objective, state: _State) -> tuple[Points, Any]:
        return state.points, xp.minimum(state.damping, FIRST_DAMPING)


def _linearised(objective: Objective, state: _State) -> _State:
    points, free = objective.linearised(state.points), state.free
    gradient, normal, _ = objective.quadratic_part(points)
    if objective.unknowns.weights.bounds is not None:
        whole = objective.normal_equations(points).gradient
        free = objective.unknowns.free_of_bounds(state.x, whole)
        gradient, normal = held(gradient, normal, free)
    state = state._replace(points=points, gradient=gradient, normal=normal, free=free)
    decrement = _damped_step(objective, state, rounding_shift(points))[1]
    return state._replace(
        decrement=decrement, settled=~xp.isfinite(state.cost), is_pending=np.False_
    )


def _trial(objective: Objective, state: _State, goal: Goal) -> tuple[_State, Bool[Array, ""]]:
    """The state after one damped step, and whether that step was as short as rounding."""
    curvature = xp.trace(summed_linear(state.points).normal) / len(state.x)
    move = _damped_step(objective, state, state.damping * curvature)[0]
    radii = objective.unknowns.joined(lambda block, place: block.trust_radius(state.x[place]))
    size = (xp.abs(move) / radii).max()
    points, cost = _tried(objective, state, move / xp.maximum(size, 1))
    fall, enough, is_short = state.cost - cost, goal.least_fall(cost), size < LEAST_MOVE
    # If the step gained what an undamped one promised, a loose goal needs no new Jacobian.
    has_arrived = (enough > NEAR_MINIMUM) & (xp.abs(fall - state.decrement) < enough)
    lowered = xp.maximum(state.damping / 20, LEAST_DAMPING)
    moved = state._replace(
        points=points, cost=cost, damping=lowered, settled=has_arrived, is_pending=~has_arrived
    )
    raised = xp.maximum(10 * state.damping, state.damping**0.7)
    refused = state._replace(damping=raised, settled=(raised > MOST_DAMPING) | is_short)
    is_accepted = fall > -NEAR_MINIMUM * (state.decrement < NEAR_MINIMUM)
    return choose(is_accepted, moved, refused), is_short


def held(
    gradient: Vector, normal: Float[Array, "p p"], free: Bool[Array, " p"]
) -> tuple[Vector, Float[Array, "p p"]]:
    """Normal equations in which only the `free` unknowns move."""
    return gradient * free, xp.where(xp.outer(free, free), normal, xp.diag(xp.diag(normal)))


def _damped_step(
    objective: Objective, state: _State, shift: Any
) -> tuple[Vector, Float[Array, ""]]:
    """The step under this much damping, and the fall in cost that it promises."""
    if (penalty := objective.model.penalty) is not None:
        matrix = _shifted(state.normal, shift)
        return proximal_step(
            penalty, objective.unknowns, state.x, state.gradient, matrix, state.free
        )
    move = -damped_solve(state.normal, shift, state.gradient)
    return move, -state.gradient @ move


def _tried(objective: Objective, state: _State, move: Vector) -> tuple[Points, Float[Array, ""]]:
    """Where the move leads, with the Jacobians of the point that it left.

    Low modes see sums of weights, whose valleys curve in the logarithms. So a move that fails is
    made again, along a straight line in the weights themselves.
    """
    unknowns = objective.unknowns
    is_weight = unknowns.marked(lambda block: block is unknowns.weights)
    straight = xp.where(is_weight, xp.log1p(xp.maximum(move, -LARGEST_LOSS)), move)
    tries = 1 + (xp.abs(straight - move).max() > LEAST_BEND)

    def attempt(carry: tuple) -> tuple:
        number = carry[0]
        x = unknowns.clipped(state.x + xp.where(number == 0, move, straight))
        points = objective.compare(x)
        return number + 1, points, objective.cost(points)

    def has_failed(carry: tuple) -> Bool[Array, ""]:
        return (carry[0] < tries) & ~(carry[-1] < state.cost)

    first = (np.int64(0), tuple(point._replace(linear=None) for point in state.points), state.cost)
    _, points, cost = loop(has_failed, attempt, first)
    pairs = zip(points, state.points, strict=True)
    return tuple(new._replace(linear=old.linear) for new, old in pairs), cost


GAUSS_NEWTON = LevenbergMarquardt()
