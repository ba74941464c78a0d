"""Any Optax optimiser as a solver."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import TINY, to_host
from .gauss_newton import Goal
from .lbfgs import FALL_PER_UNKNOWN
from .likelihood import Budget
from .objective import Objective, Points, all_final
from .unknowns import Unknowns, Vector

LBFGS = optax.lbfgs(memory_size=20)
# With a line search every step goes down, so progress is judged over this few of them.
SEARCH_PATIENCE = 5
# Without one the cost wanders, so progress is judged over this many.
PLAIN_PATIENCE = 100
# The most steps on the raw data between two reweightings, with a line search.
SEARCHING_STEPS = 1000
# The same without one, where a step is cheaper and gains less.
PLAIN_STEPS = 5000
# In an early stage, progress is judged at most so many times.
MOST_CHECKS = 6
# Such a stage ends once the cost falls by less than this share between two checks.
STAGE_GAIN = 0.1
# A trial whose log cost has risen by this much has gone unstable.
WILD = 3.0
# Without a line search, steps shrink by this factor on a plateau.
SHRINK = 0.2
# The descent has converged once they have shrunk to this share.
LEAST_STRIDE = 1e-4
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
    if unknowns.weights.bounds is None:
        return z
    (low, high), groups = unknowns.weights.bounds, unknowns.groups
    return z.at[:groups].set(low + (high - low) * jax.nn.sigmoid(z[:groups]))


def _unbounded(unknowns: Unknowns, x: Vector) -> Vector:
    if unknowns.weights.bounds is None:
        return x
    (low, high), groups = unknowns.weights.bounds, unknowns.groups
    share = jnp.clip((x[:groups] - low) / (high - low), MARGIN, 1 - MARGIN)
    return x.at[:groups].set(jax.scipy.special.logit(share))


@jax.tree_util.register_static
@dataclass(frozen=True)
class OptaxSolver:
    transform: optax.GradientTransformationExtraArgs
    searches: bool

    @property
    def patience(self) -> int:
        return SEARCH_PATIENCE if self.searches else PLAIN_PATIENCE

    @property
    def budget(self) -> Budget:
        steps = SEARCHING_STEPS if self.searches else PLAIN_STEPS
        return Budget(MOST_CHECKS * self.patience, STAGE_GAIN, 2, steps, 2 * steps)

    def init(self, objective: Objective, points: Points, damping: Any) -> _State:
        return _init(self, objective.unknowns, points[0].x, objective.cost(points))

    def step(self, objective: Objective, state: _State, goal: Goal) -> _State:
        return _step(self, objective, state, goal)

    def terminate(self, state: _State, goal: Goal) -> Bool[Array, ""]:
        return to_host(state.converged)

    def conclude(self, objective: Objective, state: _State) -> tuple[Points, Any]:
        return objective.compare(to_host(state.x)), 0.0


@lru_cache(maxsize=8)
def optax_solver(optimiser: optax.GradientTransformation) -> OptaxSolver:
    transform = optax.with_extra_args_support(optimiser)
    searches = optax.tree.get(jax.eval_shape(transform.init, jnp.zeros(1)), "grad") is not None
    return OptaxSolver(transform, searches)


@jax.jit
def _init(solver: OptaxSolver, unknowns: Unknowns, x: Vector, cost: Float[Array, ""]) -> _State:
    z, endless = _unbounded(unknowns, x), jnp.float64(jnp.inf)
    # Weak types would change after one step, and compile it again.
    memory = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), solver.transform.init(z))
    fresh = jnp.float64(1), jnp.int32(0), jnp.array(False)
    return _State(x, endless, z, memory, cost + TINY, endless, *fresh)


@jax.jit
def _step(solver: OptaxSolver, objective: Objective, state: _State, goal: Goal) -> _State:
    unknowns, transform = objective.unknowns, solver.transform

    def loss(z: Vector) -> Float[Array, ""]:
        # Near 0 this is the cost. It tames the blow-up of an unstable trial point.
        share = objective.cost(objective.compare(_bounded(unknowns, z))) / state.unit
        value = jnp.where(share > 0, jnp.log1p(jnp.abs(share)), share)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    if solver.searches:
        value, gradient = optax.value_and_grad_from_state(loss)(state.z, state=state.memory)
    else:
        value, gradient = jax.value_and_grad(loss)(state.z)
    value, gradient = jnp.asarray(value), jnp.asarray(gradient)
    trial_cost = jnp.where(value > 0, jnp.expm1(value), value) * state.unit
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
    steps, final = state.steps + 1, all_final(objective.stages)
    due = steps % solver.patience == 0
    unseen = FALL_PER_UNKNOWN * len(x) / objective.size * jnp.abs(cost)
    flat = due & (state.earlier - cost <= jnp.where(final, unseen, goal.least_fall(cost)))
    shrinks = (wild | (flat & final)) & (not solver.searches)
    stride = jnp.where(shrinks, SHRINK, 1) * state.stride
    converged = flat & (solver.searches | ~final | (stride < LEAST_STRIDE))
    converged |= cost < goal.negligible
    earlier = jnp.where(due, cost, state.earlier)
    return _State(x, cost, z, memory, state.unit, earlier, stride, steps, converged)
