"""Minimising one objective: the loop that drives every solver, and Levenberg-Marquardt."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import xp
from ...core.linalg import solve_positive
from ...core.tracing import choose, loop, when
from .model import Comparison, Objective, Point
from .unknowns import Vector

# Damping, as a share of the mean curvature that the data give.
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-15, 1e3
# The largest change of any unknown in one step, and the least that is worth making.
TRUST_RADIUS, LEAST_MOVE = 1.0, 1e-13
# A move in the weights themselves takes at most this share of one, and is worth trying if it
# differs by the second from that in their logarithms.
LARGEST_LOSS, LEAST_BEND = 0.7, 1e-5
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
        return self.absolute + self.relative * cost


class Solver(Protocol):
    """Its state is a pytree with the best `x` so far and its `cost`. `damping` is handed on from
    one stage to the next, for solvers that have any."""

    def init(
        self, objective: Objective, x: Vector, comparison: Comparison, damping: Any
    ) -> Any: ...

    def step(self, objective: Objective, state: Any, goal: Goal) -> Any: ...

    def terminate(self, state: Any, goal: Goal) -> Bool[Array, ""]: ...

    def conclude(self, objective: Objective, state: Any) -> tuple[Point, Any]:
        """The point reached, and the damping."""
        ...


def minimise(
    solver: Solver, objective: Objective, state: Any, goal: Goal, report: Callable[[Any], None]
) -> tuple[Any, Int[Array, ""]]:
    """The last state, and the number of steps taken."""

    def more(carry: tuple[Any, Any]) -> Bool[Array, ""]:
        state, steps = carry
        return (steps < goal.steps) & ~solver.terminate(state, goal)

    def step(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state = solver.step(objective, carry[0], goal)
        report(state)
        return state, carry[1] + 1

    return loop(more, step, (state, np.int64(0)))  # pyright: ignore[reportReturnType]


def damped_solve(normal: Float[Array, "p p"], shift: Any, rhs: Array) -> Array:
    return solve_positive(normal + xp.diag(shift + 1e-300 + 0 * normal[0]), rhs)


def rounding_shift(point: Point) -> Float[Array, ""]:
    """The least curvature that rounding in J'J leaves meaningful."""
    assert point.linear is not None
    return 1e-14 * xp.trace(point.linear.normal)


class _State(NamedTuple):
    """`decrement` is the fall in cost that an undamped step promises; `settled` says that steps
    have ceased to help. `gradient` and `normal` include the prior."""

    point: Point
    cost: Float[Array, ""]
    gradient: Vector
    normal: Float[Array, "p p"]
    decrement: Float[Array, ""]
    damping: Float[Array, ""]
    settled: Bool[Array, ""]

    @property
    def x(self) -> Vector:
        return self.point.x


class LevenbergMarquardt:
    """Damped Gauss-Newton. An unknown that presses against its bound is held for that step."""

    def init(self, objective: Objective, x: Vector, comparison: Comparison, damping: Any) -> _State:
        point = objective.linearised(x, comparison)
        gradient, normal, _ = objective.with_prior(point)
        if objective.unknowns.bounds is not None:
            low, high = objective.unknowns.limits()
            moves = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
            gradient = gradient * moves
            normal = xp.where(xp.outer(moves, moves), normal, xp.diag(xp.diag(normal)))
        decrement = gradient @ damped_solve(normal, rounding_shift(point), gradient)
        cost = objective.cost(x, comparison)
        return _State(point, cost, gradient, normal, decrement, damping, ~xp.isfinite(cost))

    def step(self, objective: Objective, state: _State, goal: Goal) -> _State:
        assert state.point.linear is not None
        curvature = xp.trace(state.point.linear.normal) / len(state.x)
        move = -damped_solve(state.normal, state.damping * curvature, state.gradient)
        size = xp.abs(move).max()
        x, comparison, cost = _tried(objective, state, move * xp.minimum(1, TRUST_RADIUS / size))
        near = state.decrement < NEAR_MINIMUM
        fall = state.cost - cost
        lowered = xp.maximum(state.damping / 20, LEAST_DAMPING)

        def accept(_: _State) -> _State:
            new = self.init(objective, x, comparison, lowered)
            slow = ~near & (fall < goal.least_fall(new.cost)) & (new.decrement < 30 * fall)
            rounding = near & (new.decrement > state.decrement)
            return new._replace(settled=slow | rounding | (size < LEAST_MOVE))

        raised = xp.maximum(10 * state.damping, state.damping**0.7)
        stalled = (raised > MOST_DAMPING) | (size < LEAST_MOVE)
        refused = state._replace(damping=raised, settled=stalled)
        accepted = fall > -NEAR_MINIMUM * near
        # If the step gained what an undamped one promised, a loose goal needs no new Jacobian.
        enough = goal.least_fall(cost)
        arrived = accepted & (enough > NEAR_MINIMUM) & (xp.abs(fall - state.decrement) < enough)
        point = state.point._replace(x=x, comparison=comparison)
        moved = state._replace(point=point, cost=cost, damping=lowered, settled=arrived)
        return when(accepted & ~arrived, accept, choose(arrived, moved, refused))

    def terminate(self, state: _State, goal: Goal) -> Bool[Array, ""]:
        return state.settled | (state.decrement < goal.least_fall(state.cost))

    def conclude(self, objective: Objective, state: _State) -> tuple[Point, Any]:
        return state.point, xp.minimum(state.damping, FIRST_DAMPING)


def _tried(
    objective: Objective, state: _State, move: Vector
) -> tuple[Vector, Comparison, Float[Array, ""]]:
    """Where the move leads. Low modes see sums of weights, whose valleys curve in the logarithms.
    So a move that fails is made again, along a straight line in the weights themselves."""
    unknowns = objective.unknowns
    is_weight = np.arange(len(move)) < unknowns.groups
    straight = xp.where(is_weight, xp.log1p(xp.maximum(move, -LARGEST_LOSS)), move)
    tries = 1 + (xp.abs(straight - move).max() > LEAST_BEND)

    def attempt(carry: tuple) -> tuple:
        number = carry[0]
        x = unknowns.clipped(state.x + xp.where(number == 0, move, straight))
        comparison = objective.compare(x)
        return number + 1, x, comparison, objective.cost(x, comparison)

    def has_failed(carry: tuple) -> Bool[Array, ""]:
        return (carry[0] < tries) & ~(carry[-1] < state.cost)

    start = (np.int64(0), state.x, state.point.comparison, state.cost)
    return loop(has_failed, attempt, start)[1:]  # pyright: ignore[reportReturnType]


GAUSS_NEWTON = LevenbergMarquardt()
