"""One stage of a wave fit, by Gauss-Newton or by any Optax optimiser."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .descent import FIRST_DAMPING, Anchor, advance, first_anchor
from .wave_misfit import Stage, WaveProblem, cost, jacobian, penalty, residual

# The last entries are the most steps, and the relative gain below which a filtered stage ends.
Task = tuple[WaveProblem, Stage, Int[Array, ""], Float[Array, ""]]
LBFGS = optax.lbfgs(memory_size=20)
# First-order methods stop at this misfit, which they near only slowly.
GOOD_ENOUGH = 1e-9


class State(NamedTuple):
    """`x` is the best point so far; `inner` belongs to the optimiser."""

    x: Float[Array, " n"]
    inner: Any
    steps: Int[Array, ""]
    misfit: Float[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


class Stepper(NamedTuple):
    """`filtered_steps` and `final_steps` are the default limits for one stage."""

    start: Callable[[Task, Array], State]
    step: Callable[[Task, State], State]
    filtered_steps: int
    final_steps: int


def _fresh(x: Array, inner: Any) -> State:
    return State(x, inner, jnp.int32(0), jnp.float64(1), jnp.array(False), jnp.array(False))


def _newton_step(task: Task, state: State) -> State:
    problem, stage, most, _ = task
    anchor: Anchor = state.inner[0]
    x = state.inner[1]
    theta, slope = jax.jvp(problem.theta, (x,), (jnp.ones_like(x),))
    errors, columns = residual(problem, stage, theta).ravel(), jacobian(problem, stage, theta)
    extra, pull = jax.value_and_grad(penalty, 2)(problem, stage, theta)
    normal = columns @ columns.T + jax.hessian(penalty, 2)(problem, stage, theta) / 2
    total = errors @ errors + extra
    fall = anchor.cost - total
    accepted = fall > -1e-12 * total * stage.final
    linearised = (x, total, slope * (columns @ errors + pull / 2), normal * jnp.outer(slope, slope))
    anchor, trial, stalled = advance(anchor, accepted, linearised)
    promised = -anchor.gradient @ (trial - x)
    slow = (fall < 0.03 * total) & (promised < 0.03 * total) & (anchor.damping < FIRST_DAMPING)
    settled = jnp.where(stage.final, jnp.abs(trial - x).max() < 1e-11, slow)
    misfit = jnp.where(accepted, jnp.sqrt(errors @ errors / stage.size), state.misfit)
    over = stalled | (accepted & settled) | ~jnp.isfinite(anchor.cost)
    converged = over | (accepted & (fall < 0.1))
    return State(
        anchor.theta,
        (anchor, trial),
        state.steps + 1,
        misfit,
        converged,
        over | (state.steps + 1 >= most),
    )


GAUSS_NEWTON = Stepper(jax.jit(lambda _, x: _fresh(x, (first_anchor(x), x))), _newton_step, 25, 30)


class _Inner(NamedTuple):
    x: Float[Array, " n"]
    optimiser: Any
    unit: Float[Array, ""]
    best: Float[Array, ""]
    earlier: Float[Array, ""]
    stride: Float[Array, ""]


@lru_cache(maxsize=8)
def optax_stepper(optimiser: optax.GradientTransformation) -> Stepper:
    transform = optax.with_extra_args_support(optimiser)
    searches = optax.tree.get(jax.eval_shape(transform.init, jnp.zeros(1)), "grad") is not None
    patience = 5 if searches else 100

    @jax.jit
    def start(task: Task, x: Array) -> State:
        unit, top = cost(*task[:2], task[0].theta(x)) + 1e-300, jnp.float64(jnp.inf)
        settings = jax.tree.map(
            lambda a: jnp.asarray(a).astype(jnp.result_type(a)), transform.init(x)
        )
        return _fresh(x, _Inner(x, settings, unit, top, top, jnp.float64(1)))

    def step(task: Task, state: State) -> State:
        (problem, stage, most, least_gain), inner = task, state.inner

        def loss(x: Array) -> Array:
            # Near 0 this is the cost. It tames the blow-up of an unstable trial point.
            value = jnp.log1p(cost(problem, stage, problem.theta(x)) / inner.unit)
            return jnp.where(jnp.isnan(value), jnp.inf, value)

        if searches:
            value, gradient = optax.value_and_grad_from_state(loss)(inner.x, state=inner.optimiser)
        else:
            value, gradient = jax.value_and_grad(loss)(inner.x)
        value, gradient = jnp.asarray(value), jnp.asarray(gradient)
        total = jnp.expm1(value) * inner.unit
        better, wild = total < inner.best, ~(value < 3) | ~jnp.isfinite(gradient).all()
        best_x, best = jnp.where(better, inner.x, state.x), jnp.fmin(total, inner.best)

        def update() -> tuple[Array, Any]:
            extra = {"value": value, "grad": gradient, "value_fn": loss}
            move, settings = transform.update(gradient, inner.optimiser, inner.x, **extra)
            return inner.x + inner.stride * move, settings  # pyright: ignore[reportOperatorIssue]

        def retreat() -> tuple[Array, Any]:
            """The step has gone unstable: back to the best point, with a clean memory."""
            return best_x, transform.init(best_x)

        x, settings = lax.cond(wild, retreat, update)
        count = state.steps + 1
        due, misfit = count % patience == 0, jnp.sqrt(best / stage.size)
        # At the end, a fall in chi-squared far below the number of unknowns means nothing.
        enough = jnp.where(stage.final, 0.05 * len(x) / stage.target.size, least_gain)
        flat = due & (inner.earlier - best <= enough * best)
        # Without a line search, a plateau first calls for shorter steps.
        stride = jnp.where((wild | (flat & stage.final)) & (not searches), 0.2, 1) * inner.stride
        converged = (flat & (searches | ~stage.final | (stride < 1e-4))) | (misfit < GOOD_ENOUGH)
        inner = _Inner(x, settings, inner.unit, best, jnp.where(due, best, inner.earlier), stride)
        return State(best_x, inner, count, misfit, converged, converged | (count >= most))

    return Stepper(start, step, 6 * patience, 1000 if searches else 5000)
