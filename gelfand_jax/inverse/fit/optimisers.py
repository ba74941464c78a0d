"""Any Optax optimiser as a solver."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import to_host
from .descent import Goal
from .model import Comparison, Objective, Point
from .quasi_newton import FALL_PER_UNKNOWN
from .unknowns import Unknowns, Vector

LBFGS = optax.lbfgs(memory_size=20)
# Progress is judged over this many steps: with a line search, and without one.
SEARCH_PATIENCE, PLAIN_PATIENCE = 5, 100
# A trial whose log cost has risen by this much has gone unstable.
WILD = 3.0
# Without a line search, steps shrink by this factor on a plateau, down to the least.
SHRINK, LEAST_STRIDE = 0.2, 1e-4
# A start on a bound is moved this share of the way inside.
MARGIN = 1e-3


class _State(NamedTuple):
    """The optimiser moves `z`, which is x, or its logit between the bounds. `earlier` is the cost
    at the last look at progress, and `unit` the first cost."""

    x: Vector
    cost: Float[Array, ""]
    z: Vector
    memory: Any
    unit: Float[Array, ""]
    earlier: Float[Array, ""]
    stride: Float[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]


def _bounded(unknowns: Unknowns, z: Vector) -> Vector:
    if unknowns.bounds is None:
        return z
    (low, high), groups = unknowns.bounds, unknowns.groups
    return z.at[:groups].set(low + (high - low) * jax.nn.sigmoid(z[:groups]))


def _unbounded(unknowns: Unknowns, x: Vector) -> Vector:
    if unknowns.bounds is None:
        return x
    (low, high), groups = unknowns.bounds, unknowns.groups
    share = jnp.clip((x[:groups] - low) / (high - low), MARGIN, 1 - MARGIN)
    return x.at[:groups].set(jax.scipy.special.logit(share))


@dataclass(frozen=True)
class OptaxSolver:
    transform: optax.GradientTransformationExtraArgs
    searches: bool

    @property
    def patience(self) -> int:
        return SEARCH_PATIENCE if self.searches else PLAIN_PATIENCE

    def init(self, objective: Objective, x: Vector, comparison: Comparison, damping: Any) -> _State:
        return _init(self, objective.unknowns, x, objective.cost(x, comparison))

    def step(self, objective: Objective, state: _State, goal: Goal) -> _State:
        return _step(self, objective, state, goal)

    def terminate(self, state: _State, goal: Goal) -> Bool[Array, ""]:
        return to_host(state.converged)

    def conclude(self, objective: Objective, state: _State) -> tuple[Point, Any]:
        x = to_host(state.x)
        return Point(x, objective.compare(x), None), 0.0


@lru_cache(maxsize=8)
def optax_solver(optimiser: optax.GradientTransformation) -> OptaxSolver:
    transform = optax.with_extra_args_support(optimiser)
    searches = optax.tree.get(jax.eval_shape(transform.init, jnp.zeros(1)), "grad") is not None
    return OptaxSolver(transform, searches)


@jax.jit(static_argnums=0)
def _init(solver: OptaxSolver, unknowns: Unknowns, x: Vector, cost: Float[Array, ""]) -> _State:
    z, endless = _unbounded(unknowns, x), jnp.float64(jnp.inf)
    # Weak types would change after one step, and compile it again.
    memory = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), solver.transform.init(z))
    fresh = jnp.float64(1), jnp.int32(0), jnp.array(False)
    return _State(x, endless, z, memory, cost + 1e-300, endless, *fresh)


@jax.jit(static_argnums=0)
def _step(solver: OptaxSolver, objective: Objective, state: _State, goal: Goal) -> _State:
    unknowns, transform = objective.unknowns, solver.transform

    def loss(z: Vector) -> Float[Array, ""]:
        # Near 0 this is the cost. It tames the blow-up of an unstable trial point.
        x = _bounded(unknowns, z)
        value = jnp.log1p(objective.cost(x, objective.compare(x)) / state.unit)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    if solver.searches:
        value, gradient = optax.value_and_grad_from_state(loss)(state.z, state=state.memory)
    else:
        value, gradient = jax.value_and_grad(loss)(state.z)
    value, gradient = jnp.asarray(value), jnp.asarray(gradient)
    trial_cost = jnp.expm1(value) * state.unit
    x = jnp.where(trial_cost < state.cost, _bounded(unknowns, state.z), state.x)
    cost = jnp.fmin(trial_cost, state.cost)
    wild = ~(value < WILD) | ~jnp.isfinite(gradient).all()

    def advance() -> tuple[Vector, Any]:
        extra = {"value": value, "grad": gradient, "value_fn": loss}
        move, memory = transform.update(gradient, state.memory, state.z, **extra)
        return state.z + state.stride * move, memory  # pyright: ignore[reportOperatorIssue]

    def retreat() -> tuple[Vector, Any]:
        z = _unbounded(unknowns, x)
        return z, transform.init(z)

    z, memory = lax.cond(wild, retreat, advance)
    steps, final = state.steps + 1, objective.stage.final
    due = steps % solver.patience == 0
    unseen = FALL_PER_UNKNOWN * len(x) / objective.weights.size * cost
    flat = due & (state.earlier - cost <= jnp.where(final, unseen, goal.least_fall(cost)))
    shrinks = (wild | (flat & final)) & (not solver.searches)
    stride = jnp.where(shrinks, SHRINK, 1) * state.stride
    converged = flat & (solver.searches | ~final | (stride < LEAST_STRIDE))
    converged |= cost < goal.negligible
    earlier = jnp.where(due, cost, state.earlier)
    return _State(x, cost, z, memory, state.unit, earlier, stride, steps, converged)
