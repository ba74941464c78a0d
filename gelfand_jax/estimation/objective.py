"""The function that a fit minimises. Data sets, priors and the penalty add:

    cost(x) = sum_k |weights_k * error_k(x)|^2  +  (x - centre)' P (x - centre)  +  2 penalty(mu(x))

That is -2 log posterior. Gradients and normal matrices here are those of half the cost.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import Arguments, is_compiling_all, pytree, static, to_device, xp
from ..core.tracing import Output, is_traced
from .likelihood import Linear, Point, Preconditioner, Stage, Term, TermFit
from .noise import Noise, Table
from .penalty import Penalty, penalty_at, penalty_expansion
from .unknowns import Unknowns, Vector

Points = tuple[Point, ...]
Subject = TypeVar("Subject", "Model", "Objective")


@pytree
class Model:
    """The posterior of x: a likelihood for each data set, the priors, and the user's penalty.

    A systematic misfit below `truncation` is put down to the terms that the series of a model
    discrepancy lack. Any misfit below `approximation` is put down to the model as a whole. If the
    structure has several `states`, they give that of each data set.
    """

    likelihoods: tuple[Any, ...]
    unknowns: Unknowns
    penalty: Penalty | None = None
    truncation: Any = 0.0
    approximation: Any = 0.0
    states: tuple[int, ...] = static(default=())

    def views(self) -> list[tuple[Any, Unknowns]]:
        """Each likelihood, with the unknowns in the state that its data are of."""
        if not self.states:
            return [(likelihood, self.unknowns) for likelihood in self.likelihoods]
        pairs = zip(self.likelihoods, self.states, strict=True)
        return [(likelihood, self.unknowns.in_state(state)) for likelihood, state in pairs]

    @property
    def needs_host(self) -> bool:
        return any(likelihood.needs_host for likelihood in self.likelihoods)

    @property
    def stated(self) -> Float[Array, " groups"]:
        """The given level of every group of noise, or NaN."""
        return xp.concatenate([likelihood.stated for likelihood in self.likelihoods])

    def admissible(self, x: Vector) -> Vector:
        """x, with its weights raised as far as they can be if a wave scheme is unstable."""
        for likelihood, seen in self.views():
            x = likelihood.admissible(seen, x)
        return x

    def penalty_cost(self, x: Vector) -> Any:
        return 0.0 if self.penalty is None else 2 * penalty_at(self.penalty, self.unknowns, x)

    def objective(self, fit: "Fit") -> "Objective":
        """The one that this fit has minimised."""
        stages, weights = zip(*((term.stage, term.weights) for term in fit.terms), strict=True)
        return Objective(self, stages, weights)


class Objective(NamedTuple):
    """One least-squares problem, in which nothing moves but x. A penalty may hold any constant, so
    an `offset` is taken off the cost to keep it of the size of a chi-squared."""

    model: Model
    stages: tuple[Stage, ...]
    weights: tuple[Table, ...]
    offset: Any = 0.0

    @property
    def needs_host(self) -> bool:
        return self.model.needs_host

    @property
    def unknowns(self) -> Unknowns:
        return self.model.unknowns

    @property
    def terms(self) -> list[Term]:
        parts = zip(self.model.views(), self.stages, self.weights, strict=True)
        return [Term(*view, *rest) for view, *rest in parts]

    @property
    def size(self) -> int:
        """The number of values."""
        return sum(weights.size for weights in self.weights)

    def compare(self, x: Vector) -> Points:
        return tuple(Point(x, term.compare(x), None) for term in self.terms)

    def residuals(self, x: Vector) -> list[Table]:
        return [term.residual(x) for term in self.terms]

    def prior_cost(self, x: Vector) -> Float[Array, ""]:
        """All of the cost but the data's share."""
        return self.unknowns.prior_cost(x) + self.model.penalty_cost(x) - self.offset

    def chi_squared(self, points: Points) -> Float[Array, ""]:
        pairs = zip(self.terms, points, strict=True)
        return total([term.chi_squared(point.comparison) for term, point in pairs])

    def cost(self, points: Points) -> Float[Array, ""]:
        return self.chi_squared(points) + self.prior_cost(points[0].x)

    def linearised(self, points: Points) -> Points:
        return tuple(term.linearised(at) for term, at in zip(self.terms, points, strict=True))

    def preconditioner(
        self, x: Vector, pulled_noise: Callable[[], Vector], damps_outliers: bool
    ) -> Preconditioner:
        """That of the largest data set, which has the most say in the curvature."""
        term = max(self.terms, key=lambda term: term.weights.size)
        return term.likelihood.preconditioner(term, x, pulled_noise, damps_outliers)

    def quadratic_part(self, points: Points) -> Linear:
        """The Gauss-Newton model of the data and the Gaussian priors, without the penalty."""
        gradient, normal, _ = summed_linear(points)
        gradient = gradient + self.unknowns.prior_gradient(points[0].x)
        return Linear(gradient, normal + self.unknowns.prior_matrix())

    def normal_equations(self, points: Points) -> Linear:
        """The Gauss-Newton model of the whole cost."""
        gradient, normal, _ = self.quadratic_part(points)
        if self.model.penalty is None:
            return Linear(gradient, normal)
        slope, curvature = penalty_expansion(self.model.penalty, self.unknowns, points[0].x)
        return Linear(gradient + slope, normal + curvature)


class Fit(NamedTuple):
    """Where a descent has come to rest. If it `is_rough`, that may be a tenth of a standard error
    from the minimum."""

    terms: tuple[TermFit, ...]
    converged: Bool[Array, ""]
    is_rough: Bool[Array, ""]

    @property
    def x(self) -> Vector:
        return self.terms[0].point.x

    @property
    def points(self) -> Points:
        return tuple(term.point for term in self.terms)

    @property
    def stages(self) -> tuple[Stage, ...]:
        return tuple(term.stage for term in self.terms)

    @property
    def inverse(self) -> Float[Array, "p p"] | None:
        return self.terms[0].inverse

    @property
    def noise(self) -> Noise:
        return joined([term.noise for term in self.terms])

    @property
    def is_final(self) -> Bool[Array, ""]:
        return all_final(self.stages)


def total(values: Sequence[Any]) -> Any:
    return sum(values[1:], values[0])


def all_final(stages: Sequence[Stage]) -> Bool[Array, ""]:
    return functools.reduce(xp.logical_and, [stage.final for stage in stages])


def joined(noises: Sequence[Noise]) -> Noise:
    """The groups of noise of several data sets, as one list."""
    return Noise(*(xp.concatenate(list(parts)) for parts in zip(*noises, strict=True)))


def summed_linear(points: Points) -> Linear:
    """J'r and J'J of all the data."""
    linears: list[Any] = [point.linear for point in points]
    return Linear(total([x.gradient for x in linears]), total([x.normal for x in linears]))


def on_device(subject: Subject) -> Subject:
    """On an accelerator, a copy on the device, so that its data are sent there only once."""
    stays = not is_compiling_all() or subject.needs_host or is_traced(subject)
    return subject if stays else to_device(subject)


def compiled(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Marks a piece of a fit that an accelerator runs as one program, with its results left on the
    device. On the CPU it runs as it is written, on NumPy arrays, and so needs no compiling.

    The first argument is a `Model` or an `Objective`.
    """

    @jax.jit
    @functools.wraps(function)
    def program(*arguments: Any) -> Any:
        # A weak type would change when a result is passed back in, and compile it all again.
        outputs = function(*arguments)  # pyright: ignore[reportCallIssue]
        return jax.tree.map(lambda x: jax.numpy.asarray(x, jax.numpy.result_type(x)), outputs)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if not is_compiling_all() or arguments[0].needs_host or is_traced(arguments):
            return function(*arguments)  # pyright: ignore[reportCallIssue]
        return program(*jax.tree.map(_strongly_typed, arguments))

    return call  # pyright: ignore[reportReturnType]


def _strongly_typed(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


@compiled
def cost_at(objective: Objective, x: Vector) -> Float[Array, ""]:
    return objective.cost(objective.compare(x))
