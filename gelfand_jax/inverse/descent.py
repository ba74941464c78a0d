"""The damped Gauss-Newton step that all fits share, and the loop that runs their steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

from ..core.tracing import loop

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-4, 1e-15, 1e3
# The largest change of any log weight in one step.
TRUST_RADIUS = 1.0


class Anchor(NamedTuple):
    """Levenberg-Marquardt at its last accepted point: the cost |r|^2, J'r and J'J.

    A fit evaluates its model once for each step, at the trial point, and that evaluation serves
    both to judge the trial and to linearise there. So the model is compiled only once.
    """

    theta: Float[Array, " n"]
    cost: Float[Array, ""]
    gradient: Float[Array, " n"]
    normal: Float[Array, "n n"]
    damping: Float[Array, ""]


def first_anchor(theta: Float[Array, " n"]) -> Anchor:
    """An anchor that accepts any trial."""
    n = len(theta)
    return Anchor(theta, jnp.float64(jnp.inf), jnp.zeros(n), jnp.eye(n), jnp.float64(FIRST_DAMPING))


def advance(
    anchor: Anchor, accepted: Bool[Array, ""], linearised: tuple[Array, Array, Array, Array]
) -> tuple[Anchor, Float[Array, " n"], Bool[Array, ""]]:
    """The next anchor and trial, and whether the descent has stalled.

    `linearised` is (theta, cost, J'r, J'J) at the trial point.
    """
    raised = jnp.maximum(10 * anchor.damping, anchor.damping**0.7)
    lowered = jnp.maximum(anchor.damping / 20, LEAST_DAMPING)
    pairs = zip((*linearised, lowered), (*anchor[:4], raised), strict=True)
    anchor = Anchor(*(jnp.where(accepted, new, old) for new, old in pairs))
    move = -shifted_solve(anchor.normal, anchor.damping, anchor.gradient)
    size = jnp.abs(move).max()
    stalled = (anchor.damping > MOST_DAMPING) | (size < 1e-13)
    move = jnp.where(jnp.isfinite(size), move * jnp.minimum(1, TRUST_RADIUS / size), jnp.nan)
    anchor = anchor._replace(damping=jnp.where(stalled, FIRST_DAMPING, anchor.damping))
    return anchor, anchor.theta + move, stalled


def shifted_solve(normal: Float[Array, "n n"], damping: Any, rhs: Array) -> Array:
    shift = damping * jnp.trace(normal) / len(normal) + 1e-300
    return cho_solve(cho_factor(normal + shift * jnp.eye(len(normal))), rhs)


def iterate(
    step: Callable[[Any, Any], Any],
    problem: Any,
    state: Any,
    chunk: int,
    report: Callable[[Any, Float[Array, " chunk"]], None],
) -> Any:
    """Apply `step` until `state.done`, `chunk` steps at a time without leaving the device.

    `report` gets the state and each step's `state.misfit`.
    """

    def run(carry: tuple) -> tuple:
        state, misfits, more = _run_chunk(step, problem, carry[0], chunk)
        report(state, misfits)
        return state, more

    return loop(lambda carry: carry[1], run, (state, True))[0]


@jax.jit(static_argnums=(0, 3))
def _run_chunk(step: Callable, problem: Any, state: Any, chunk: int) -> tuple[Any, Array, Array]:
    def body(carry: tuple) -> tuple:
        count, state, misfits = carry
        state = step(problem, state)
        return count + 1, state, misfits.at[count].set(state.misfit)

    start = (0, state, jnp.full(chunk, jnp.nan))
    _, state, misfits = lax.while_loop(lambda c: (c[0] < chunk) & ~c[1].done, body, start)
    return state, misfits, ~state.done


def chunk_for(work: float) -> int:
    """Steps between reports, so that one comes about every second; `work` is a step's flops."""
    return 10 if work < 3e9 else 1


def centring(n: int) -> Float[Array, "n n"]:
    """The precision of a unit prior on log weights about their own mean."""
    return jnp.eye(n) - 1 / n
