"""A user's penalty f(mu): a negative log prior that need not be quadratic.

A smoothed total variation is the hard case. It is nearly straight almost everywhere, and bends
sharply at a few kinks, so its Hessian at one point says little about it a step away. Neither the
steps nor the error bars therefore rely on that Hessian alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core import linalg
from ..core.arrays import kernel
from ..core.derivatives import positive_part
from ..core.functions import Function
from .unknowns import Unknowns, Vector

Square = Float[Array, "p p"]
# Newton's method may meet the kinks one at a time, so a proximal step allows this many iterations.
MOST_ITERATIONS = 100
# Its line search tries these shares of a Newton step, all at once.
STEP_SHARES = 0.5 ** np.arange(30)
# Below this Newton decrement, rounding hides the fall in cost, so a whole step is taken untested.
QUADRATIC_BASIN = 1e-7
# Below this one, that step lands on the minimum to rounding.
ARRIVED = 1e-11
# The curvature is averaged over this many pairs of draws for each weight, and at least as many as
# for `FEWEST_DRAWN` weights. Its sampling error then falls as the inverse square root of this.
DRAWS_PER_WEIGHT = 8
FEWEST_DRAWN = 32
# The averaged curvature and the covariance depend on each other, and are updated this often.
AVERAGING_ROUNDS = 12


class Penalty(NamedTuple):
    """The user's function. Its `strength` is 1, but 0 in the first rounds of a descent."""

    function: Function
    strength: Any = np.float64(1)


def _of_x(penalty: Penalty, unknowns: Unknowns) -> Callable[[Vector], Float[Array, ""]]:
    return lambda x: penalty.strength * penalty.function(jnp.exp(unknowns.log_mu(x)))


@kernel
def penalty_at(penalty: Penalty, unknowns: Unknowns, x: Vector) -> Float[Array, ""]:
    return _of_x(penalty, unknowns)(x)


def penalty_gradient(penalty: Penalty, unknowns: Unknowns, x: Vector) -> Vector:
    return jax.grad(_of_x(penalty, unknowns))(x)


@kernel
def penalty_expansion(penalty: Penalty, unknowns: Unknowns, x: Vector) -> tuple[Vector, Square]:
    """The gradient in x, and the Hessian without any negative curvature."""
    function, groups = _of_x(penalty, unknowns), unknowns.of_weights().size
    # The penalty depends on the weights alone, whose blocks come first in x.
    hessian = positive_part(jax.hessian(function)(x[:groups]))
    return jax.grad(function)(x), jnp.pad(hessian, (0, len(x) - groups))


class _Iterate(NamedTuple):
    step: Vector
    cost: Float[Array, ""]
    fall: Float[Array, ""]
    count: Any
    done: Bool[Array, ""]


@kernel
def proximal_step(
    penalty: Penalty,
    unknowns: Unknowns,
    x: Vector,
    gradient: Vector,
    matrix: Square,
    free: Bool[Array, " p"],
) -> tuple[Vector, Float[Array, ""]]:
    """The step s that minimises gradient . s + s' matrix s / 2 + f(x + s), and twice the fall.

    Only the data are linearised. The penalty is cheap, so it is kept as it is, and the many short
    steps that its kinks call for cost no forward solve. Only the `free` entries of x move.
    """
    function = _of_x(penalty, unknowns)

    def cost(step: Vector) -> Float[Array, ""]:
        value = gradient @ step + step @ matrix @ step / 2 + function(x + step)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def improve(last: _Iterate) -> _Iterate:
        slope, curvature = penalty_expansion(penalty, unknowns, x + last.step)
        slope = free * (gradient + matrix @ last.step + slope)
        newton = -linalg.solve_positive(matrix + jnp.outer(free, free) * curvature, slope)
        decrement = -slope @ newton
        trials = last.step[None, :] + jnp.outer(STEP_SHARES, newton)
        costs, is_close = jax.vmap(cost)(trials), decrement < QUADRATIC_BASIN
        best = jnp.where(is_close, 0, jnp.argmin(costs))
        fall = jnp.where(is_close, decrement, 2 * (last.cost - costs[best]))
        step = jnp.where(fall > 0, trials[best], last.step)
        done = ~(fall > 0) | (decrement < ARRIVED)
        return _Iterate(step, costs[best], last.fall + jnp.maximum(fall, 0), last.count + 1, done)

    first = _Iterate(jnp.zeros_like(x), cost(jnp.zeros_like(x)), jnp.zeros(()), 0, jnp.array(False))
    last = lax.while_loop(lambda i: ~i.done & (i.count < MOST_ITERATIONS), improve, first)
    return last.step, last.fall


@kernel
def averaged_curvature(penalty: Penalty, unknowns: Unknowns, x: Vector, normal: Square) -> Square:
    """The Hessian of the penalty, averaged over the Gaussian that it and `normal` define together.

    At a kink the Hessian itself is huge, and would claim that the weights there are known exactly.
    The average is the slope of a regression of the penalty's gradient on draws from that Gaussian.
    For a quadratic penalty the two are the same.
    """
    groups, identity = unknowns.of_weights().size, jnp.eye(len(x))
    draws, gradient = _whitened_draws(groups), jax.grad(_of_x(penalty, unknowns))

    def update(curvature: Square, _: None) -> tuple[Square, None]:
        whole = normal + jnp.pad(curvature, (0, len(x) - groups))
        covariance = linalg.solve_positive(whole, identity[:, :groups])[:groups]
        root = linalg.cholesky((covariance + covariance.T) / 2)
        gradients = jax.vmap(gradient)(x[None, :groups] + draws @ root.T)
        # In whitened coordinates, the curvature is the covariance of the draws and the gradients.
        whitened = positive_part(draws.T @ gradients @ root / len(draws))
        inverse_root = linalg.solve_triangular(root, jnp.eye(groups), lower=True)
        return inverse_root.T @ whitened @ inverse_root, None

    # The local Hessian gives the narrowest Gaussian, from which the rounds widen it.
    local = penalty_expansion(penalty, unknowns, x)[1][:groups, :groups]
    curvature = lax.scan(update, local, length=AVERAGING_ROUNDS)[0]
    return jnp.pad(curvature, (0, len(x) - groups))


def _whitened_draws(size: int) -> Float[np.ndarray, "draws size"]:
    """Fixed Gaussian draws whose mean is exactly zero, and whose covariance is the identity."""
    pairs = DRAWS_PER_WEIGHT * max(size, FEWEST_DRAWN)
    draws = np.linalg.qr(np.random.default_rng(0).normal(size=(pairs, size)))[0] * pairs**0.5
    return np.vstack([draws, -draws])
