"""What one data set tells the solver. Our own kinds of data and a user's `Measurement` all come in
through this class.

A likelihood must say what it predicts, what its noise scales with, and by which stages to approach
the data from afar. All else has a default that it may refine, such as a Jacobian in closed form.
The data form one real table, of any shape.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import in_jax, kernel, xp
from ..data.kinds import Data
from ..graph.graph import Graph
from .blocks import Parameters
from .correlation import Correlation
from .noise import ADDITIVE, Leverage, Noise, Scales, Table
from .unknowns import Unknowns, Vector

# One step of a continuation: a smoothed or partial view of the data, which has fewer minima. It is
# a pytree of the likelihood's own, with at least three scalars: `number`, to report; `final`, true
# once the data are fitted as they are; and `restraint`, the least precision of the prior on log mu.
Stage = Any
NO_SURROGATE = -1
# From this size on, the chain rule is quicker with a sparse matrix.
SPARSE_CHAIN = 200


class Schedule(NamedTuple):
    """A continuation schedule. The likelihood's surrogate goes first, by its schedule of this
    number. `own` is a pytree from which the likelihood makes its first stage.

    With None for a number, the surrogate is not even compiled. `NO_SURROGATE` skips it as the
    program runs, so that one program serves schedules with it and without.
    """

    surrogate: Any
    own: Any


class Start(NamedTuple):
    """One way down to a minimum.

    Attributes:
        log_mu: Computes the first guess. It may be costly, so it runs only if this start is tried.
        from_afar: Whether the schedule can also start from weights that are far off.
        patient: Whether a first-order solver should stay much longer in each stage.
    """

    name: str
    log_mu: Callable[[], Float[Array, " n"]]
    schedule: Schedule
    from_afar: bool = True
    patient: bool = False


@dataclass(frozen=True)
class Budget:
    """How long a descent may go on.

    Attributes:
        stage_steps: The most steps in a stage that is not final.
        stage_gain: Such a stage ends when the cost can fall by no more than this share.
        final_rounds: The most reweightings on final stages. With none, it ends before them.
        round_steps: The most steps between two reweightings.
        final_steps: The most steps on final stages in all.
        stage_damping: The least damping with which a stage that is not final begins.
        is_trial: Whether the descent is one of many, so that it may stop `Fit.is_rough`.
    """

    stage_steps: int
    stage_gain: float
    final_rounds: int = 0
    round_steps: int = 0
    final_steps: int = 1
    stage_damping: float = 0.0
    is_trial: bool = False


class Comparison(NamedTuple):
    """`error` is the prediction less the data. `detail` is for the likelihood's own use."""

    predicted: Table
    error: Table
    detail: Any = None


class Linear(NamedTuple):
    """J'r and J'J, for the weighted residual r. `detail` is for the likelihood's own use."""

    gradient: Vector
    normal: Float[Array, "p p"]
    detail: Any = None


class Point(NamedTuple):
    """A value of x, and what was computed there. First-order solvers leave `linear` empty."""

    x: Vector
    comparison: Comparison
    linear: Linear | None


class TermFit(NamedTuple):
    """One data set's share of a fit. `inverse` is that of the whole normal matrix, priors
    included."""

    point: Point
    stage: Stage
    weights: Table
    noise: Noise
    leverage: Leverage
    inverse: Float[Array, "p p"] | None


class KnownNoise(NamedTuple):
    """Noise that is correlated in the table, as judged by the likelihood. `draw(k)` is a sample.

    `refutes(std, others)` says whether the data rule out the minimum, given the errors of its log
    weights and the largest of its other unknowns'.

    `pulls(count)` is J'r for the first so many weighted draws, or None if it has no closed form."""

    misfit: Float[Array, ""]
    level: Float[Array, ""]
    flags: Int[Array, ""]
    draw: Callable[[Any], Table]
    refutes: Callable[[Float[Array, " n"], Float[Array, ""]], Bool[Array, ""]]
    pulls: Callable[[int], Float[Array, "count p"] | None]


class Preconditioner(Protocol):
    """A pytree that applies about the inverse of J'J, up to a factor."""

    def __call__(self, gradient: Vector, /) -> Vector: ...


class Identity(NamedTuple):
    def __call__(self, gradient: Vector, /) -> Vector:
        return gradient


class Staged(abc.ABC):
    """All that a descent needs. A surrogate, which only leads the way, has no more than this.

    Subclasses are pytrees. `stated` is the given level of each group of noise, or NaN.
    """

    stated: Float[Array, " groups"]
    budget: ClassVar[Budget]
    # The mix of relative and additive noise to assume where the data show next to none.
    default_mix: ClassVar[tuple[float, float]] = ADDITIVE
    # Whether it calls SciPy, and so can be neither traced nor compiled.
    needs_host: ClassVar[bool] = False
    # Whether early stages filter the data. Their misfit then says nothing of the final one, since a
    # band may be mostly noise.
    filters_data: ClassVar[bool] = False
    # Whether a trial whose residual is large may end before its minimum.
    may_end_roughly: ClassVar[bool] = True

    @abc.abstractmethod
    def compare(self, parameters: Parameters, stage: Stage) -> Comparison: ...

    @abc.abstractmethod
    def scales(self, comparison: Comparison, stage: Stage) -> Scales: ...

    @abc.abstractmethod
    def first_stage(self, schedule: Any) -> Stage:
        """`schedule` is the `own` part of a `Schedule`, or for a surrogate its number."""

    @abc.abstractmethod
    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> Stage:
        """`steady` says that the last stage gained little. A final stage leads to another."""

    def residual(self, comparison: Comparison, weights: Table) -> Table:
        return weights * comparison.error

    def linearise(self, term: "Term", point: Point, emphasis: Any = 1.0) -> Linear:
        """By automatic differentiation. `emphasis` scales the rows of J, and not the residual."""
        return _linearise(term, point.x, emphasis)

    def gradient(self, term: "Term", x: Vector) -> Vector:
        """J'r, in a form that can be differentiated."""
        return jax.grad(lambda x: (term.residual(x) ** 2).sum() / 2)(x)

    def preconditioner(
        self, term: "Term", x: Vector, pulled_noise: Callable[[], Vector], damps_outliers: bool
    ) -> Preconditioner:
        """`pulled_noise()` is J' times white noise, whose squares show the diagonal of J'J.

        `damps_outliers` shortens the steps wherever that diagonal stands far above its
        surroundings. That makes a descent safe, but slows the other directions there too.
        """
        return Identity()

    def tempered(self, comparison: Comparison, variance: Table) -> Table:
        """The variances to weight by, where outliers should count for less than the noise says."""
        return variance

    def weighted_as(self, noise: Noise, stage: Stage) -> Noise:
        """The noise to weight by, where experience says more of it than the residuals can."""
        return noise

    def leverage(self, term: "Term", point: Point, inverse: Any) -> Leverage:
        if point.linear is None:
            return Leverage(np.zeros(()), np.full(1, float(len(point.x))))
        return Leverage(np.zeros(()), (inverse * point.linear.normal).sum()[None])

    def no_leverage(self) -> Leverage:
        """Zeros in the form of `leverage`."""
        return Leverage(np.zeros(()), np.zeros(1))

    def admissible(self, unknowns: Unknowns, x: Vector) -> Vector:
        """The nearest x from which a stage can start."""
        return x

    def enough(self, stage: Stage, weights: Table) -> Float[Array, ""]:
        """A cost at which a first-order solver may leave this stage."""
        return xp.asarray(0.0)

    def share_done(self, stage: Stage) -> Float[Array, ""]:
        """About how much of the continuation lies before this stage."""
        return 1.0 * stage.final

    def furthest(self, unknowns: Unknowns, x: Vector, stage: Stage) -> Stage:
        """This stage, or a later one that is already within reach."""
        return stage


class Likelihood(Staged):
    """`plausible` is a misfit that the stated tolerances excuse, whatever the noise."""

    plausible: Float[Array, ""]
    # Whether it has a `known_noise`, whose error bars come from random draws.
    judges_own_noise: ClassVar[bool] = False

    @abc.abstractmethod
    def final_stage(self) -> Stage:
        """The data as they are, with nothing learnt from a residual."""

    @abc.abstractmethod
    def data_scales(self) -> Scales:
        """The `scales` of the final stage, by the sizes of the data and not of a prediction."""

    @abc.abstractmethod
    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Table
    ) -> Any:
        """The prediction, laid out as the user's `data` are."""

    @abc.abstractmethod
    def best_constant(self, unknowns: Unknowns) -> Float[Array, " n"]:
        """Log weights to start from if the user has given none. If the unknowns have a free scale,
        the size of the data does not count."""

    @abc.abstractmethod
    def starts(
        self, graph: Graph, unknowns: Unknowns, log_mu: Float[Array, " n"], is_guess: bool
    ) -> list[Start]:
        """The likeliest first. `log_mu` is the best constant, unless it `is_guess`."""

    @abc.abstractmethod
    def direct(self, schedule: Schedule) -> Schedule:
        """Like this schedule, but straight down from a point that is close to a minimum."""

    @abc.abstractmethod
    def log_stiffness(self, parameters: Parameters) -> Float[Array, " n"]:
        """The logarithm of the diagonal of K."""

    def best_stiffness(self, unknowns: Unknowns, log_mu: Float[Array, " n"]) -> Float[Array, ""]:
        """The logarithm of the factor on all the springs that suits these weights. Frequencies see
        only the ratio of the two."""
        return (log_mu - self.best_constant(unknowns)).mean()

    def log_size(self, parameters: Parameters) -> Float[Array, ""]:
        """The logarithm of the size of the data over that of their prediction."""
        predicted, error, _ = self.compare(parameters, self.final_stage())
        used = self.data_scales().used
        return xp.log((used * (predicted - error) ** 2).sum() / (used * predicted**2).sum()) / 2

    def asymmetry(self, unknowns: Unknowns, log_mu: Any) -> Float[np.ndarray, " n"] | None:
        """Numbers that are equal at any two vertices which these data cannot tell apart; or None,
        if the data have all the symmetries of the graph."""
        return None

    def surrogate(self) -> Staged | None:
        """A smoother misfit of the same data, to be minimised first."""
        return None

    def informed(self, schedule: Schedule, stage: Stage) -> Schedule:
        """The schedule, with what the last `stage` of an earlier descent had learnt of the data."""
        return schedule

    def resumed(self, schedule: Schedule, stage: int) -> Schedule:
        """The rest of a schedule that was interrupted at the stage of this number."""
        return self.direct(schedule)

    def jacobian_work(self, unknowns: Unknowns) -> tuple[float, float]:
        """The work of one Jacobian, in updates of a vertex by the wave scheme, and the numbers that
        it holds at once. Zeros say that it is always worth forming."""
        return 0.0, 0.0

    def in_single_precision(self) -> "Likelihood":
        """The same, but quicker and good to about seven digits."""
        return self

    @property
    def knows_its_noise(self) -> bool:
        """Whether `enough` says when a stage has reached the noise."""
        return False

    def own_stage(self, stage: Stage) -> Stage:
        """A final stage, with any data that it holds taken from this likelihood."""
        return stage

    def correlation(self, fit: TermFit, noise: Noise) -> Correlation | None:
        """That of the residual, if the data run along an axis such as time or frequency."""
        return None

    def places(self, shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
        """Where each value of a table lies along that axis, in terms that two tests of one
        structure share. By default that is its share of the way along the longest axis."""
        return np.indices(shape, sparse=True)[np.argmax(shape)] / max(shape)

    def excused_misfit(self) -> Float[Array, ""]:
        """Below this misfit a correlated residual only costs precision, and fails no check."""
        return self.plausible

    def own_flags(self, term: "Term", fit: TermFit, noise: Noise) -> Int[Array, ""]:
        """The outcome of tests that only this kind of data allows."""
        return xp.zeros((), np.int32)

    def known_noise(self, term: "Term", x: Vector) -> KnownNoise | None:
        return None

    def suspicion(self, fit: TermFit) -> Float[Array, " n"] | None:
        """Ranks the vertices at which a wrong minimum is most likely wrong, if the data can."""
        return None

    def repair(
        self, fit: TermFit, log_mu: Array, log_stiffness: Array, rank: int
    ) -> Float[Array, " n"] | None:
        """Log weights that might lead out of a wrong minimum; rank 0 is the best guess."""
        return None

    def pooled(self, variance: Float[Array, " n"], parameters: Parameters) -> Float[Array, " n"]:
        """A rough variance of each weight, steadied by those of its neighbours."""
        return variance


class Term(NamedTuple):
    """One data set's share of a least-squares problem, in which nothing moves but x."""

    likelihood: Any
    unknowns: Unknowns
    stage: Stage
    weights: Table

    def compare(self, x: Vector) -> Comparison:
        return self.likelihood.compare(self.unknowns.parameters(x), self.stage)

    def residual(self, x: Vector) -> Table:
        return self.likelihood.residual(self.compare(x), self.weights)

    def chi_squared(self, comparison: Comparison) -> Float[Array, ""]:
        return (self.likelihood.residual(comparison, self.weights) ** 2).sum()

    def linearised(self, point: Point, emphasis: Any = 1.0) -> Point:
        return point._replace(linear=self.likelihood.linearise(self, point, emphasis))


def pulled_back(linear: Linear, chain: Float[Array, "columns p"] | None) -> Linear:
    """The chain rule, from the parameters that a Jacobian has columns for to x. None says that
    they are x."""
    if chain is None:
        return linear
    matrix: Any = chain
    if min(chain.shape) >= SPARSE_CHAIN and not in_jax(chain, *linear):
        # Most parameters depend on one unknown each.
        matrix = sp.csr_array(chain)
    detail = None if linear.detail is None else linear.detail @ matrix
    return Linear(linear.gradient @ matrix, matrix.T @ linear.normal @ matrix, detail)


def normal_equations(
    columns: Float[Array, "p rows"], residual: Table, emphasis: Table | float
) -> Linear:
    columns = columns * jnp.broadcast_to(emphasis, residual.shape).reshape(1, -1)
    return Linear(columns @ residual.ravel(), columns @ columns.T)


@kernel
def _linearise(term: Term, x: Vector, emphasis: Table | float) -> Linear:
    def along(direction: Vector) -> tuple[Table, Table]:
        return jax.jvp(term.residual, (x,), (direction,))

    residual, columns = jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(x)))
    return normal_equations(columns.reshape(len(x), -1), residual, emphasis)
