"""The derivative of a minimum, by the implicit function theorem.

At a minimum the gradient g(x, inputs) of the cost is zero, so dx = -(dg/dx)^-1 dg/dinputs. The
inputs are all that the model holds: data, edges, priors, stated noise and the penalty's arrays.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..core.derivatives import conjugate_solve, dense_solve, implicit_root
from ..core.tracing import frozen
from .irls import term_fits
from .noise import stated_variance
from .objective import Fit, Model, Objective, total
from .penalty import penalty_gradient
from .unknowns import Vector

# An unknown this close to its bound rests on it.
ON_BOUND = 1e-6
# The relative residual to which a large problem's Hessian is inverted.
SOLVE_TOLERANCE = 1e-8


def live_objective(model: Model, fit: Fit) -> Objective:
    """The objective that the fit minimised, as a function of all that the model holds.

    What the weights have learnt from the residual is rounded, and so is constant. Their only
    derivative is in the noise that the user has stated.
    """
    stages, weights = [], []
    for likelihood, term in zip(model.likelihoods, fit.terms, strict=True):
        stages.append(likelihood.own_stage(term.stage))
        scales = likelihood.scales(term.point.comparison, stages[-1])
        stated = stated_variance(scales, likelihood.stated)
        weights.append(term.weights * jnp.sqrt(frozen(stated) / stated))
    return Objective(model, tuple(stages), tuple(weights))


def live_minimum(model: Model, fit: Fit, converged: Bool[Array, ""], dense: bool) -> Vector:
    """`fit.x`, with its derivative. That is NaN if the fit has not converged."""
    objective, unknowns, x = live_objective(model, fit), model.unknowns, fit.x
    limits = unknowns.limits()
    rests = jnp.abs(x[None] - limits) <= ON_BOUND
    moves, bound = ~rests.any(axis=0), jnp.where(rests, limits, 0).sum(axis=0)
    # The equations of the free unknowns are brought to the size of those on a bound.
    unit = total([jnp.sum((t.weights * t.point.comparison.predicted) ** 2) for t in fit.terms])

    def score(trial: Vector) -> Vector:
        inside = jnp.where(moves, trial, bound)
        gradient = total([term.likelihood.gradient(term, inside) for term in objective.terms])
        gradient += unknowns.prior_gradient(inside)
        if model.penalty is not None:
            gradient += penalty_gradient(model.penalty, unknowns, inside)
        return jnp.where(moves, gradient / unit, trial - bound)

    def iterative(operator: Callable[[Vector], Vector], rhs: Vector) -> Vector:
        return conjugate_solve(operator, rhs, SOLVE_TOLERANCE)

    return implicit_root(score, x, dense_solve if dense else iterative, converged)


def live_fit(model: Model, fit: Fit, x: Vector) -> Fit:
    """The fit, computed again at the live minimum x, so that its error bars have derivatives."""
    objective, noises = live_objective(model, fit), []
    for likelihood, term in zip(model.likelihoods, fit.terms, strict=True):
        stated = jnp.where(likelihood.stated > 0, likelihood.stated, 1)[:, None] ** 2
        noises.append(term.noise._replace(variances=term.noise.variances * stated / frozen(stated)))
    points = objective.linearised(objective.compare(x))
    return fit._replace(terms=term_fits(objective, points, tuple(noises)))
