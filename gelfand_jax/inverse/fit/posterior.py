"""Error bars at a minimum: from the normal matrix, or by refitting draws of noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...core.arrays import xp
from ...core.linalg import eigh
from ...core.signs import random_signs
from .model import Objective
from .noise import Table
from .unknowns import Unknowns, Vector

Square = Float[Array, "p p"]
# Curvature below this share of the largest is rounding.
ROUNDING = 1e-14
# Matrix-free: about this many values in all the draws together, and at most so many draws.
SAMPLED_VALUES, MOST_DRAWS = 4000, 8
# A refit is at rest if so many steps have moved it by less than this share.
CG_CHECK_EVERY, CG_AT_REST = 5, 0.15
# Stiff directions can hold it back, so it goes on while a step lowers chi-squared by this much for
# each unknown. Wherever it stops, what is left of its start only widens the error bars.
CG_FALL = 0.02
# It may take so many steps, or so many for each vertex across a square graph.
CG_STEPS, CG_STEPS_ACROSS = 400, 2
LEAST_VARIATION = 0.2


class Posterior(NamedTuple):
    """`spread` times its transpose is the covariance of x. `std` is that of each log weight, and
    `resolution` the share of it that the data decide. `settled` is false if these are unsure."""

    spread: Float[Array, "p k"]
    std: Float[Array, " n"]
    resolution: Float[Array, " n"]
    settled: Bool[Array, ""]


def inverse_where_seen(normal: Square, groups: int) -> tuple[Square, Square]:
    """The inverse on the directions that rise above rounding, and unit vectors along the others.

    The first `groups` unknowns are the log weights.
    """
    diagonal = xp.diag(normal)
    # A very tight prior must not pass for the scale of the whole matrix.
    scale = (xp.maximum(diagonal, diagonal[:groups].max()) + 1e-300) ** -0.5
    values, vectors = eigh(normal * xp.outer(scale, scale))
    seen, vectors = values > ROUNDING * values[-1], scale[:, None] * vectors
    inverse = (vectors * (seen / xp.where(seen, values, 1))[None, :]) @ vectors.T
    return inverse, vectors * (~seen / xp.sqrt((vectors**2).sum(axis=0)))[None, :]


def square_root(covariance: Square) -> Square:
    """A factor that keeps small variances beside large ones."""
    scale = xp.sqrt(xp.maximum(xp.diag(covariance), 0))
    safe = xp.where(scale > 0, scale, 1)
    values, vectors = eigh(covariance / xp.outer(safe, safe))
    return scale[:, None] * vectors * xp.sqrt(xp.maximum(values, 0))[None, :]


def student_factor(freedom: Float[Array, ""]) -> Float[Array, ""]:
    """Student's 97.5% point over the normal one, to about 5%: the price of estimating the noise."""
    freedom = xp.maximum(freedom, 1)
    return 1 + 1.2 / freedom + 1.4 / freedom**2 + 3 / freedom**3


def sandwich(
    unknowns: Unknowns, x: Vector, inverse: Square, unseen: Square, scatter: Square, left: Vector
) -> Posterior:
    """`scatter` is the covariance of J'r, and `left` the rest of the way to the minimum.

    This form stays right when the weights are not those of the true noise. Directions that the
    data do not see get a variance of 1.
    """
    covariance = inverse @ (scatter + unknowns.prior_matrix()) @ inverse
    spread = square_root(covariance + unseen @ unseen.T + xp.outer(left, left))
    std = xp.sqrt((unknowns.log_mu_change(x, spread) ** 2).sum(axis=1))
    slopes = unknowns.log_mu_change(x, xp.eye(len(x)))
    variances = (unknowns.log_mu_change(x, inverse) * slopes).sum(axis=1)
    undecided = unknowns.vertex_precision() * variances
    undecided += (unknowns.log_mu_change(x, unseen) ** 2).sum(axis=1)
    return Posterior(spread, std, xp.clip(1 - undecided, 0, 1), np.True_)  # pyright: ignore[reportArgumentType]


def most_refit_steps(n: int) -> int:
    """A wider graph is worse conditioned."""
    return max(CG_STEPS, int(CG_STEPS_ACROSS * n**0.5))


def sampled(
    objective: Objective, x: Vector, draw: Callable[[Any], Table], most_steps: Any
) -> Posterior:
    """Matrix-free: refit draws of weighted noise, and of the priors, by conjugate gradients.

    Each refit starts as far off as the unknowns vary, so that directions which it fails to
    resolve keep a large error. It also goes the rest of the way to the minimum, which a descent
    can leave in a few places while the cost of the whole has ceased to fall.
    """
    unknowns, precisions = objective.unknowns, objective.unknowns.precisions()
    residual, pull_back = jax.vjp(objective.residual, x)
    gradient = pull_back(residual)[0] + precisions * unknowns.deviation(x)
    variation = jnp.maximum(unknowns.log_mu(x).std(), LEAST_VARIATION)
    is_weight = jnp.arange(len(x)) < unknowns.groups
    widths = jnp.where(is_weight, jnp.minimum(variation, precisions**-0.5), precisions**-0.5)
    draws = min(max(SAMPLED_VALUES // len(x), 1), MOST_DRAWS)
    heaviest = objective.weights.max()

    def normal(v: Vector) -> Vector:
        # Unscaled, the directions and weights of precise data would overflow a model in 32 bits.
        size = jnp.abs(v).max() + 1e-300
        change = jax.jvp(objective.residual, (x,), (v / size,))[1]
        return size * heaviest * pull_back(change / heaviest)[0] + precisions * v

    def refit(index: Array) -> tuple[Vector, Bool[Array, ""]]:
        offset = random_signs(index + draws, x.shape)
        pulled = pull_back(draw(index))[0]
        inverse = objective.model.preconditioner(objective, x, lambda: pulled)
        rhs = pulled + jnp.sqrt(precisions) * offset - gradient
        return _conjugate_gradients(normal, inverse, rhs, widths * offset, most_steps)

    refits, at_rest = lax.map(refit, jnp.arange(draws))
    spread = refits.T / draws**0.5
    own = (unknowns.log_mu_change(x, spread) ** 2).sum(axis=1)
    # A lone vertex that is badly resolved must not be averaged away.
    pooled = objective.model.pooled(own, unknowns.nominal)
    variance = jnp.maximum(pooled, own / 4) * (unknowns.owner >= 0)
    prior_precision = xp.maximum(variation**-2, unknowns.vertex_precision())
    resolution = jnp.clip(1 - variance * prior_precision, 0, 1)
    return Posterior(spread, jnp.sqrt(variance), resolution, at_rest.all())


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
