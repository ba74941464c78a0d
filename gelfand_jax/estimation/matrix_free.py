"""Error bars for a problem whose Jacobian is too large to form: refit draws of the noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core.signs import random_signs
from .noise import Table
from .objective import Objective
from .parameters import Vector

# The draws together hold about this many values, since each weight also learns from its neighbours.
SAMPLED_VALUES = 4000
# Each draw costs as much as a small fit, so there are at most this many.
MOST_DRAWS = 8
# Conjugate gradients look at their progress after every so many steps.
CG_CHECK_EVERY = 5
# A refit is at rest if those steps have moved it by less than this share.
CG_AT_REST = 0.15
# Stiff directions can hold it back, so it goes on while a step lowers chi-squared by this much for
# each unknown. Wherever it stops, what is left of its start only widens the error bars.
CG_FALL = 0.02
# A refit may always take this many steps.
CG_STEPS = 400
# A wider graph is worse conditioned, and may take this many for each vertex across it.
CG_STEPS_ACROSS = 2
# A refit starts as far off as the log weights vary, and at least this far.
LEAST_VARIATION = 0.2


def most_refit_steps(n: int) -> int:
    return max(CG_STEPS, int(CG_STEPS_ACROSS * n**0.5))


def refitted_draws(
    objective: Objective, x: Vector, draw: Callable[[Any], list[Table]], most_steps: Any
) -> tuple[Float[Array, "p draws"], Float[Array, " n"], Float[Array, " n"], Bool[Array, ""]]:
    """A covariance factor, the error and the resolution of each log weight, and whether the refits
    settled. `draw(k)` is weighted noise for each data set.

    Each refit starts as far off as the unknowns vary, so that directions which it fails to
    resolve keep a large error. It also goes the rest of the way to the minimum, which a descent
    can leave in a few places while the cost of the whole has ceased to fall. A penalty gets no
    credit for narrowing the error bars.
    """
    unknowns, precisions = objective.unknowns, objective.unknowns.precisions()
    residuals, pull_back = jax.vjp(objective.residuals, x)
    gradient = pull_back(residuals)[0] + jax.grad(objective.prior_cost)(x) / 2
    variation = jnp.maximum(unknowns.log_mu(x).std(), LEAST_VARIATION)
    is_weight = jnp.arange(len(x)) < unknowns.groups
    widths = jnp.where(is_weight, jnp.minimum(variation, precisions**-0.5), precisions**-0.5)
    draws = min(max(SAMPLED_VALUES // len(x), 1), MOST_DRAWS)
    heaviest = jnp.stack([weights.max() for weights in objective.weights]).max()

    def normal(v: Vector) -> Vector:
        # Unscaled, the directions and weights of precise data would overflow a model in 32 bits.
        size = jnp.abs(v).max() + 1e-300
        changes = jax.jvp(objective.residuals, (x,), (v / size,))[1]
        return size * heaviest * pull_back([c / heaviest for c in changes])[0] + precisions * v

    def refit(index: Array) -> tuple[Vector, Bool[Array, ""]]:
        offset = random_signs(index + draws, x.shape)
        pulled = pull_back(draw(index))[0]
        inverse = objective.preconditioner(x, lambda: pulled)
        rhs = pulled + jnp.sqrt(precisions) * offset - gradient
        return _conjugate_gradients(normal, inverse, rhs, widths * offset, most_steps)

    refits, at_rest = lax.map(refit, jnp.arange(draws))
    factor = refits.T / draws**0.5
    own = pooled = (unknowns.log_mu_change(x, factor) ** 2).sum(axis=1)
    for likelihood in objective.model.likelihoods:
        pooled = likelihood.pooled(pooled, unknowns.nominal)
    # A lone vertex that is badly resolved must not be averaged away.
    variance = jnp.maximum(pooled, own / 4) * (unknowns.owner >= 0)
    prior_precision = jnp.maximum(variation**-2, unknowns.vertex_precision())
    return factor, jnp.sqrt(variance), jnp.clip(1 - variance * prior_precision, 0, 1), at_rest.all()


class _Refit(NamedTuple):
    steps: Any
    x: Vector
    residual: Vector
    squared: Float[Array, ""]
    direction: Vector
    earlier: Vector
    has_rested: Bool[Array, ""]
    done: Bool[Array, ""]


def _conjugate_gradients(
    normal: Callable[[Vector], Vector],
    preconditioned: Callable[[Vector], Vector],
    rhs: Vector,
    start: Vector,
    most_steps: Any,
) -> tuple[Vector, Bool[Array, ""]]:
    """Stops by the change in the solution: an error bar needs one digit, not a small residual."""

    def step(state: _Refit) -> _Refit:
        image = normal(state.direction)
        length = state.squared / (state.direction @ image + 1e-300)
        x = state.x + length * state.direction
        residual = state.residual - length * image
        squared = residual @ (slope := preconditioned(residual))
        direction = slope + squared / (state.squared + 1e-300) * state.direction
        due = (state.steps + 1) % CG_CHECK_EVERY == 0
        at_rest = due & (jnp.linalg.norm(x - state.earlier) <= CG_AT_REST * jnp.linalg.norm(x))
        earlier = jnp.where(due, x, state.earlier)
        done = at_rest & (length * state.squared < CG_FALL * len(x))
        has_rested = state.has_rested | at_rest
        return _Refit(state.steps + 1, x, residual, squared, direction, earlier, has_rested, done)

    residual = rhs - normal(start)
    slope = preconditioned(residual)
    first = _Refit(0, start, residual, residual @ slope, slope, start, *jnp.zeros(2, bool))
    last = lax.while_loop(lambda s: ~s.done & (s.steps < most_steps), step, first)
    return last.x, last.has_rested
