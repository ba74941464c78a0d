"""The derivative of a fit, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...core.derivatives import conjugate_solve, dense_solve, implicit_root
from ...core.tracing import frozen
from .model import Objective
from .unknowns import Vector

# An unknown this close to its bound rests on it.
ON_BOUND = 1e-6


@jax.jit(static_argnames="dense")
def differentiable_mu(
    objective: Objective, x: Vector, converged: Bool[Array, ""], dense: bool
) -> Float[Array, " n"]:
    """The weights at the minimum x, as a function of all that the objective holds."""
    model, unknowns = objective.model, objective.unknowns
    moves = (jnp.abs(x[None] - unknowns.limits()) > ON_BOUND).all(axis=0)
    unit = frozen(jnp.sum((objective.weights * objective.compare(x).predicted) ** 2))

    def score(trial: Vector) -> Vector:
        inside = jnp.where(moves, trial, x)
        pull = unknowns.precisions() * unknowns.deviation(inside)
        return jnp.where(moves, (model.gradient(objective, inside) + pull) / unit, trial - x)

    def iterative(operator: Callable[[Vector], Vector], rhs: Vector) -> Vector:
        return conjugate_solve(operator, rhs, 1e-8)

    root = implicit_root(score, x, dense_solve if dense else iterative, converged)
    return jnp.exp(unknowns.log_mu(root))
