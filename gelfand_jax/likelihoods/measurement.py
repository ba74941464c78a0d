"""The likelihood of a `Measurement`: the user's own physics, with a Jacobian by autodiff.

Nothing is known of the values but their shape. The longest axis is taken to be time or frequency,
so the continuation takes in ever more of it from its beginning, and the residual is tested for
correlation along it. Neither does harm if that guess is wrong.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..core.arrays import TINY, add_at, detached, kernel, pytree, static, to_device, to_host, xp
from ..core.functions import Function
from ..core.signs import random_signs
from ..core.tracing import entry, frozen, is_traced, on_host
from ..data.kinds import Data
from ..data.measurement import Measurement
from ..errors import InputError
from ..estimation.blocks import Parameters
from ..estimation.correlation import Correlation, correlation_of
from ..estimation.layout import Layout
from ..estimation.likelihood import (
    Budget,
    Comparison,
    Likelihood,
    Linear,
    Point,
    Schedule,
    Start,
    Term,
    TermFit,
    normal_equations,
)
from ..estimation.noise import FLOOR, Noise, Scales, Table, without_outliers
from ..estimation.unknowns import Unknowns, Vector
from ..explicit.verify import ROUNDING_MISFIT
from ..graph.condensation import wiring_of
from ..graph.graph import Graph
from .advice import AMPLE_DATA, FEW_PROBES, MOST_PERTURBATIONS, MOST_PROBES, Adviser, Attempts
from .levels import disagreement, matched, walked_level
from .terms import TermBuilder
from .variants import Setup

# The share of the longest axis that each early stage sees. It grows by a factor of 1.5, so that an
# oscillation which is in phase at the end of one stage is still nearly so at the end of the next.
SHARES = 1.5 ** np.arange(-7.0, 1)
# An axis shorter than this is no series, and gets neither stages nor a test of correlation.
SHORTEST_SERIES = 16
# The residual of an early stage counts for this many independent values for each weight.
EARLY_SAMPLES = 20.0
# Until the data have had their say, log mu is held to within about this of where it began.
EARLY_PRIOR_STD = 1.0
# In the search for a start, a wrong size adds at most this much to the error, and half of that if
# it is off by `HALFWAY` in the logarithm. It shows the way where all the errors are near 1.
WRONG_SIZE, HALFWAY = 0.3, 3.0
# Among fewer values than this, one that stands out may be the only sign of a wrong model.
FEWEST_FOR_OUTLIERS = 16
# What compiled code raises if a callback in it fails, as that of an ODE solver does.
FAILURES = jax.errors.JaxRuntimeError, ValueError
# A residual below this share of the stated noise cannot move the weights, whatever its pattern.
HARMLESS = 0.3


class MeasurementStage(NamedTuple):
    """Stage k sees `SHARES[k]` of the longest axis, and the stages after those are final."""

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]


@pytree
class MeasurementLikelihood(Likelihood):
    """The table is the values with one more axis, for their real part and any imaginary one.

    Attributes:
        predict: Takes the springs, `boundary_mu`, mu, and the unknowns of these `names`.
        values: Zero where not `measured`.
        pattern: The stated variance of each value at a level of 1, if there is any.
        ends: Where each spring is fastened.
        springs: Which springs `predict` knows of. The others are padding.
        weighted, vertices: The number of weighted vertices, and of all.
        is_reverse_only: Whether `predict` has no forward-mode derivative, as with `custom_vjp`.
    """

    predict: Function
    names: tuple[str, ...] = static()
    boundary_mu: Float[Array, " b"]
    values: Table
    measured: Bool[Array, "..."]
    pattern: Table | None
    stated: Float[Array, " 1"]
    plausible: Float[Array, ""]
    ends: Int[np.ndarray, "2 springs"]
    springs: Int[Array, " known"]
    weighted: int = static()
    vertices: int = static()
    is_reverse_only: bool = static()
    budget: ClassVar[Budget] = Budget(
        stage_steps=25, stage_gain=0.03, final_rounds=8, round_steps=80, final_steps=200
    )

    @property
    def axis(self) -> int | None:
        """The longest axis, if it is long enough to be a series."""
        shape = self.values.shape[:-1]
        return int(np.argmax(shape)) if max(shape, default=0) >= SHORTEST_SERIES else None

    def _seen(self, share: Any) -> Bool[Array, "..."]:
        """The values in this first share of the series."""
        if self.axis is None:
            return self.measured
        position = np.indices(self.values.shape, sparse=True)[self.axis]
        return self.measured & (position < share * position.size)

    def _arguments(self, parameters: Parameters) -> list[Array]:
        springs, mu = xp.take(parameters["springs"], self.springs), xp.exp(parameters["log_mu"])
        return [springs, self.boundary_mu, mu, *(parameters[name] for name in self.names)]

    def compare(self, parameters: Parameters, stage: MeasurementStage) -> Comparison:
        """Where `predict` fails, the trial is lost as it is where that gives NaN."""
        try:
            predicted = _predicted(self.predict, *self._arguments(parameters))
        except FAILURES:
            predicted = (np.nan * self.values) @ np.array([1, 1j][: self.values.shape[-1]])
        if predicted.shape[-1:] == parameters["sensor_gains"].shape:
            predicted = predicted * xp.broadcast_to(
                xp.exp(parameters["sensor_gains"]), predicted.shape
            )
        table = xp.where(self.measured, _as_table(predicted), 0)
        return Comparison(table, table - self.values, predicted)

    def scales(self, comparison: Comparison, stage: MeasurementStage) -> Scales:
        used = self._seen(entry(SHARES, xp.minimum(stage.number, len(SHARES) - 1)))
        count = xp.maximum(used.sum(), 1)
        share = xp.where(stage.final, 1, xp.minimum(EARLY_SAMPLES * self.weighted / count, 1))
        if self.pattern is not None:
            return Scales(
                self.pattern, self.pattern, 0.0, used, effective_share=share, pattern=self.pattern
            )
        typical = (used * self.values**2).sum() / count + TINY
        # The two parts of a complex value share its noise.
        squares = (comparison.predicted**2).mean(axis=-1, keepdims=True) + 0 * self.values
        relative = xp.where(stage.final, squares, typical)
        return Scales(relative, typical, FLOOR * typical, used, effective_share=share)

    def tempered(self, comparison: Comparison, variance: Table) -> Table:
        is_ample = self.measured[..., 0].sum() >= FEWEST_FOR_OUTLIERS
        return xp.where(is_ample, without_outliers(*comparison[:2], variance), variance)

    def data_scales(self) -> Scales:
        return self.scales(Comparison(self.values, 0 * self.values), self.final_stage())

    def first_stage(self, schedule: Int[Array, ""]) -> MeasurementStage:
        """A schedule is just the number of its first stage."""
        is_final = schedule >= len(SHARES)
        return MeasurementStage(schedule, is_final, ~is_final * EARLY_PRIOR_STD**-2)

    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> MeasurementStage:
        return self.first_stage(xp.minimum(fit.stage.number + 1, len(SHARES)))

    def final_stage(self) -> MeasurementStage:
        return self.first_stage(xp.asarray(len(SHARES)))

    def starts(
        self, graph: Graph, unknowns: Unknowns, log_mu: Float[Array, " n"], is_guess: bool
    ) -> list[Start]:
        firsts = {"to all the values at once": len(SHARES) - 1}
        if self.axis is not None:
            firsts = {"by taking in ever more of the values": 0} | firsts
        return [
            Start(name, lambda: log_mu, Schedule(None, xp.asarray(first)))
            for name, first in firsts.items()
        ]

    def direct(self, schedule: Schedule) -> Schedule:
        return schedule._replace(own=self.final_stage().number)

    def _best_level(
        self, unknowns: Unknowns, at: Callable[[Array], Parameters], start: Any
    ) -> Array:
        """It is judged on all stages at once: the early ones are broad, and the late ones sharp."""

        def error(level: Array) -> Array:
            predicted = self.compare(at(level), self.final_stage()).predicted
            size = xp.abs(xp.log((predicted**2).sum() / (self.values**2).sum() + TINY)) / 2
            predicted = matched(predicted, self.values, unknowns.has_free_scale)
            errors = [disagreement(x * predicted, x * self.values) for x in map(self._seen, SHARES)]
            return xp.stack(errors).mean() + WRONG_SIZE * (1 - HALFWAY / (HALFWAY + size))

        level = walked_level(error, start)
        self.require_finite(at(level), "for any constant weights")
        return level

    def best_constant(self, unknowns: Unknowns) -> Float[Array, " n"]:
        nominal, at = unknowns.nominal, unknowns.weights.where_free
        middle = xp.median(self.log_stiffness(nominal))
        return at(self._best_level(unknowns, lambda x: nominal | {"log_mu": at(x)}, middle))

    def best_stiffness(self, unknowns: Unknowns, log_mu: Float[Array, " n"]) -> Float[Array, ""]:
        """These physics may see more than the ratio. Softer springs come first, as heavier weights
        do: slow motion is easy for a solver."""
        nominal = unknowns.nominal | {"log_mu": log_mu}

        def at(softness: Array) -> Parameters:
            return nominal | {"springs": nominal["springs"] * xp.exp(-softness)}

        return -self._best_level(unknowns, at, xp.median(self.log_stiffness(nominal) - log_mu))

    def require_finite(self, parameters: Parameters, where: str) -> None:
        remedy = "Correct it, or give another start."
        try:
            predicted = on_host(_predicted(self.predict, *self._arguments(parameters)))
        except FAILURES as error:
            raise InputError(f"predict fails {where}, with the error above. {remedy}") from error
        measured = on_host(self.measured)
        if predicted is None or measured is None:
            return
        if not np.isfinite(predicted[measured[..., 0]]).all():
            raise InputError(f"predict is not finite {where}. {remedy}")

    def asymmetry(self, unknowns: Unknowns, log_mu: Any) -> Float[np.ndarray, " n"] | None:
        """The gradient of a random mix of the values, at equal weights; None if `jit` hides it."""
        predict, nominal, boundary_mu = frozen((self.predict, unknowns.nominal, self.boundary_mu))
        if is_traced((predict, nominal, boundary_mu)):
            return None
        springs, _, _, *own = self._arguments(nominal := to_host(nominal))
        start, measured = on_host(log_mu), on_host(self.measured)
        level = np.log(springs.max()) if start is None else start.mean()
        signs = random_signs(0, self.values.shape) * (True if measured is None else measured)
        is_formula = unknowns.of_weights().others
        equal = np.where((unknowns.weights.owner < 0) & (not is_formula), nominal["log_mu"], level)

        def mix(log_mu: Array) -> Array:
            table = _as_table(predict(springs, boundary_mu, jnp.exp(log_mu), *own))
            return jnp.where(signs != 0, signs * table, 0).sum()

        try:
            with jax.ensure_compile_time_eval():
                return np.asarray(jax.grad(mix)(equal))  # pyright: ignore[reportArgumentType]
        except FAILURES:
            return None

    def log_stiffness(self, parameters: Parameters) -> Float[Array, " n"]:
        wall = np.zeros(self.vertices + 1)
        totals = add_at(wall, self.ends.ravel(), xp.tile(parameters["springs"], 2))
        return xp.log(totals[: self.weighted] + TINY)

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        try:
            if self.is_reverse_only:
                return _linearise_in_reverse(term, point.x, emphasis)
            return super().linearise(term, point, emphasis)
        except jax.errors.JaxRuntimeError:
            return Linear(np.nan * point.x, np.nan * xp.outer(point.x, point.x))

    def jacobian_work(self, unknowns: Unknowns) -> tuple[float, float]:
        return 0.0, unknowns.size * self.values.size

    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Table
    ) -> Inexact[Array, "..."]:
        return to_device(comparison.detail)

    def correlation(self, fit: TermFit, noise: Noise) -> Correlation | None:
        if self.axis is None:
            return None
        residual = xp.moveaxis(fit.weights * fit.point.comparison.error, self.axis, -1)
        allowance = fit.leverage.rest.sum() / self.measured.sum() ** 0.5
        least = xp.maximum(ROUNDING_MISFIT, HARMLESS * xp.nan_to_num(self.stated[0]))
        series = residual.reshape(-1, residual.shape[-1])
        return correlation_of(series, allowance).where(noise.misfit >= least)


def _as_table(values: Inexact[Array, "..."]) -> Table:
    parts = [values.real, values.imag] if jnp.iscomplexobj(values) else [values]
    return xp.stack(parts, axis=-1)


@kernel
def _predicted(predict: Function, *arrays: Array) -> Inexact[Array, "..."]:
    predicted = predict(*arrays)
    return predicted.astype(jnp.result_type(predicted, np.float64))


@kernel
def _linearise_in_reverse(term: Term, x: Vector, emphasis: Any) -> Linear:
    columns = jax.jacrev(term.residual)(x).reshape(-1, len(x)).T
    return normal_equations(columns, term.residual(x), emphasis)


class MeasurementBuilder(TermBuilder):
    screens: ClassVar[bool] = True
    data: Measurement

    def likelihood(self, layout: Layout, setting: None) -> MeasurementLikelihood:
        values, std = to_host((self.data.values, self.data.std))
        table, level, pattern = _as_table(values), self.noise, None
        measured = xp.broadcast_to(~xp.isnan(values)[..., None], table.shape)
        table = xp.where(measured, table, 0)
        if std is not None:
            variances = (std**2 / table.shape[-1])[..., None] + 0 * table
            noise, signal = (measured * variances).sum(), (table**2).sum()
            # The noise is counted in the size of the data, so that zeros have a level too.
            level = xp.sqrt(noise / (signal + noise))
            pattern = variances / level**2
        graph, wiring = layout.graph, wiring_of(layout.graph._topology)
        grounds = len(graph.weights) + np.arange(len(graph.ground))
        springs: Any = np.concatenate([np.arange(layout.edges), grounds])
        predict: Any = self.data.predict
        likelihood = MeasurementLikelihood(
            predict=predict,
            names=tuple(self.data.unknowns),
            boundary_mu=to_host(graph.boundary_mu),
            values=table,
            measured=measured,
            pattern=pattern,
            stated=xp.reshape(level, 1),
            plausible=self.priors.plausible_misfit,
            ends=wiring.ends,
            springs=springs,
            weighted=wiring.weighted,
            vertices=wiring.size,
            is_reverse_only=_is_reverse_only(predict),
        )
        if self.priors.start is not None:
            parameters = layout.unknowns().nominal | {"log_mu": self.priors.start}
            detached(likelihood).require_finite(detached(parameters), "at the starting weights")
        return likelihood


class MeasurementAdviser(Adviser):
    # A user's own data may be one number or many.
    knows_its_data: ClassVar[bool] = False
    # `predict` has been traced for the graph as it is.
    takes_further_edges: ClassVar[bool] = False

    def attempts(self, setup: Setup, is_default: bool, has_failed: bool) -> Attempts:
        likelihood = setup.model.likelihoods[self.index]
        measured = on_host(likelihood.measured)
        count = likelihood.values.size if measured is None else measured.sum()
        is_ample = count >= AMPLE_DATA * setup.model.unknowns.sought_count
        # However many the values, the user's own unknowns may enter in a way that has two answers.
        is_ample = is_ample and not (has_failed or self.case.priors.variables)
        return Attempts(MOST_PROBES, FEW_PROBES if is_ample else MOST_PROBES, MOST_PERTURBATIONS)


def _is_reverse_only(predict: Function) -> bool:
    arrays = [np.ones(x.aval.shape) for x in predict.program.jaxpr.invars[len(predict.fields) :]]
    return "custom_lin" in str(jax.make_jaxpr(lambda f, *x: jax.jvp(f, x, x))(predict, *arrays))
