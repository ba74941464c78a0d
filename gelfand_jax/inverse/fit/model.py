"""What a kind of data tells the engine.

A model must say what it predicts, what its noise scales with, and by which stages to approach
the data. All else has a default that it may refine. The data form one table, of any shape.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import kernel, xp
from .noise import ADDITIVE, Leverage, Noise, Scales, Table
from .unknowns import Parameters, Unknowns, Vector

# A pytree of the model's own, with at least three scalars: `number`, to report; `final`, true once
# the data are fitted as they are; and `restraint`, the least precision of the prior on log mu.
Stage = Any


class Comparison(NamedTuple):
    """`error` is the prediction less the data. `detail` is for the model's own use."""

    predicted: Table
    error: Table
    detail: Any = None


class Linear(NamedTuple):
    """J'r and J'J, for the weighted residual r. `detail` is for the model's own use."""

    gradient: Vector
    normal: Float[Array, "p p"]
    detail: Any = None


class Point(NamedTuple):
    """A value of x, and what was computed there. First-order solvers leave `linear` empty."""

    x: Vector
    comparison: Comparison
    linear: Linear | None


class Fit(NamedTuple):
    """Where a descent has come to rest. `inverse` is that of the normal matrix with the prior."""

    point: Point
    stage: Stage
    weights: Table
    noise: Noise
    leverage: Leverage
    inverse: Float[Array, "p p"] | None
    converged: Bool[Array, ""]


class KnownNoise(NamedTuple):
    """Noise that is correlated in the table, as judged by the model. `draw(k)` is a sample.

    `refutes(std, others)` says whether the data rule out the minimum, given the errors of its log
    weights and the largest of its other unknowns'."""

    misfit: Float[Array, ""]
    level: Float[Array, ""]
    flags: Int[Array, ""]
    draw: Callable[[Any], Table]
    refutes: Callable[[Float[Array, " n"], Float[Array, ""]], Bool[Array, ""]]


class Preconditioner(Protocol):
    """A pytree that applies about the inverse of J'J, up to a factor."""

    def __call__(self, gradient: Vector, /) -> Vector: ...


class Identity(NamedTuple):
    def __call__(self, gradient: Vector, /) -> Vector:
        return gradient


class Model(abc.ABC):
    """Subclasses are pytrees. `stated` is the given level of each group of noise, or NaN."""

    stated: Float[Array, " groups"]
    # The mix of noise to assume where the data show next to none.
    quiet_mix: ClassVar[tuple[float, float]] = ADDITIVE

    @abc.abstractmethod
    def compare(self, parameters: Parameters, stage: Stage) -> Comparison: ...

    @abc.abstractmethod
    def scales(self, comparison: Comparison, stage: Stage) -> Scales: ...

    @abc.abstractmethod
    def next_stage(self, fit: Fit, steady: Bool[Array, ""]) -> Stage:
        """`steady` says that the last stage gained little. A final stage leads to another."""

    def residual(self, comparison: Comparison, weights: Table) -> Table:
        return weights * comparison.error

    def linearise(self, objective: "Objective", point: Point, emphasis: Any = 1.0) -> Linear:
        """`emphasis` scales the rows of J, and not the residual."""
        return _linearise(objective, point.x, emphasis)

    def gradient(self, objective: "Objective", x: Vector) -> Vector:
        """J'r, in a form that can be differentiated."""
        return jax.grad(lambda x: (objective.residual(x) ** 2).sum() / 2)(x)

    def preconditioner(
        self, objective: "Objective", x: Vector, pulled_noise: Callable[[], Vector]
    ) -> "Preconditioner":
        """`pulled_noise()` is J' times white noise, whose squares show the diagonal of J'J."""
        return Identity()

    def tempered(self, comparison: Comparison, variance: Table) -> Table:
        """The variances to weight by, where they should differ from those of the noise."""
        return variance

    def leverage(self, objective: "Objective", point: Point, inverse: Any) -> Leverage:
        if point.linear is None:
            return Leverage(np.zeros(()), np.full(1, float(len(point.x))))
        return Leverage(np.zeros(()), (inverse * point.linear.normal).sum()[None])

    def no_leverage(self) -> Leverage:
        """Zeros in the form of `leverage`."""
        return Leverage(np.zeros(()), np.zeros(1))

    def admissible(self, unknowns: Unknowns, x: Vector) -> Vector:
        """The nearest x from which a stage can start."""
        return x

    def enough(self, stage: Any, weights: Table) -> Float[Array, ""]:
        """A cost at which a first-order solver may leave this stage."""
        return xp.asarray(0.0)

    def furthest(self, parameters: Parameters, stage: Stage) -> Stage:
        """This stage, or a later one that is already within reach."""
        return stage

    def own_stage(self, stage: Stage) -> Stage:
        """A final stage, with any data that it holds taken from this model."""
        return stage

    def own_flags(self, objective: "Objective", fit: Fit, noise: Noise) -> Int[Array, ""]:
        """The outcome of tests that only this kind of data allows."""
        return xp.zeros((), np.int32)

    def known_noise(self, objective: "Objective", x: Vector) -> KnownNoise | None:
        return None

    def suspicion(self, fit: Fit, std: Float[Array, " n"]) -> Float[Array, " n"]:
        """Ranks the vertices at which a wrong minimum is most likely wrong."""
        return std

    def repair(
        self, fit: Fit, log_mu: Array, log_stiffness: Array, rank: Any
    ) -> Float[Array, " n"] | None:
        """Log weights that might lead out of a wrong minimum; rank 0 is the best guess."""
        return None

    def pooled(self, variance: Float[Array, " n"], parameters: Parameters) -> Float[Array, " n"]:
        """A rough variance of each weight, steadied by those of its neighbours."""
        return variance


class Objective(NamedTuple):
    """One least-squares problem, in which nothing moves but x."""

    model: Model
    unknowns: Unknowns
    stage: Stage
    weights: Table

    def compare(self, x: Vector) -> Comparison:
        return self.model.compare(self.unknowns.parameters(x), self.stage)

    def residual(self, x: Vector) -> Table:
        return self.model.residual(self.compare(x), self.weights)

    def cost(self, x: Vector, comparison: Comparison) -> Float[Array, ""]:
        """Chi-squared, the prior's share included."""
        return (self.model.residual(comparison, self.weights) ** 2).sum() + self.unknowns.penalty(x)

    def linearised(self, x: Vector, comparison: Comparison) -> Point:
        return Point(x, comparison, self.model.linearise(self, Point(x, comparison, None)))

    def with_prior(self, point: Point) -> Linear:
        assert point.linear is not None
        pull = self.unknowns.precisions() * self.unknowns.deviation(point.x)
        normal = point.linear.normal + self.unknowns.prior_matrix()
        return Linear(point.linear.gradient + pull, normal)


def pulled_back(linear: Linear, slopes: Float[Array, "columns p"] | None) -> Linear:
    """From the parameters that a Jacobian has columns for, to x. None says that they are x."""
    if slopes is None:
        return linear
    detail = None if linear.detail is None else linear.detail @ slopes
    return Linear(linear.gradient @ slopes, slopes.T @ linear.normal @ slopes, detail)


def normal_equations(
    columns: Float[Array, "p rows"], residual: Table, emphasis: Table | float
) -> Linear:
    columns = columns * jnp.broadcast_to(emphasis, residual.shape).reshape(1, -1)
    return Linear(columns @ residual.ravel(), columns @ columns.T)


@kernel
def _linearise(objective: Objective, x: Vector, emphasis: Table | float) -> Linear:
    def along(direction: Vector) -> tuple[Table, Table]:
        return jax.jvp(objective.residual, (x,), (direction,))

    residual, columns = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x)))
    return normal_equations(columns.reshape(len(x), -1), residual, emphasis)
