"""Waves computed by time stepping with the wave scheme, which suits large graphs and ND maps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from ...core.arrays import TINY, kernel, pytree, static, to_device, to_host, xp
from ...core.tracing import either, entry, is_hidden, when
from ...data.kinds import Data, with_measured
from ...estimation.blocks import Parameters
from ...estimation.damping import rates_in
from ...estimation.likelihood import (
    Comparison,
    Identity,
    Linear,
    Point,
    Preconditioner,
    Term,
    TermFit,
    pulled_back,
)
from ...estimation.noise import Scales
from ...estimation.objective import compiled
from ...estimation.solvers import JACOBIAN_ENTRIES
from ...estimation.unknowns import Unknowns, Vector
from ...forward.damping import Rates
from ...forward.nd import NDMap
from ...forward.stability import eigenvalue_ceiling, stiffened, vertex_stiffness
from ...forward.wave import Signals, direct_term, interior_response, whole_response
from ...graph.graph import Coefficients
from ...graph.stencil import Stencil
from .echoes import Echoes, echoes_of, normal_equations_of
from .filters import DELAY, LONG_DELAY, Filter
from .likelihood import WaveLikelihood, WaveStage
from .preconditioner import diffused, sharpener
from .resampling import Resampling
from .schedules import BY_WINDOW, Content, Schedules, by_length, by_signal, power_of
from .starts import RECORD_SHARE, stable_constant

# The closed-form Jacobian is the cheaper one while the record has at most this many steps for each
# boundary vertex.
SHORT_RECORD = 4
# A rough variance of each weight is averaged with its neighbours' by this many rounds of diffusion.
SMOOTHING_ROUNDS = 12
# Before its logarithm is taken, this share of that average is added to it.
LEAST_VARIANCE_SHARE = 0.01
# A stage has failed if it leaves this share of its energy unexplained, beyond the noise.
FAILED_SHARE = 0.4
# A stage is skipped if the next would start with less than this share of its energy unexplained.
WITHIN_REACH = 0.05
# A schedule that lengthens the time window moves on by this many stages at a time.
WINDOW_STRIDE = 2
# A stage is done once its cost is down to this many times what the noise alone would give.
NEAR_NOISE = 1.04
# No stage is skipped after one whose residual exceeds its noise by more than this share of that.
LAGGING = 0.25
# An excess below this share of the stage's energy is ignored, so that clean data can skip too.
LEAST_LAG = 1e-4
# A trace counts for less if its residual has more than this many times the median energy.
ORDINARY = 2.0
# That limit is at least this share of the mean energy, in case most traces are almost silent.
ORDINARY_SHARE = 0.02


@pytree
class TimeSteppingLikelihood(WaveLikelihood):
    """`source` is Neumann data.

    Attributes:
        resampling: Converts between the record's clock and quantity and the scheme's.
        instant: Which instant term (the response at lag 0) the `observed` signals hold: none, that
            on a boundary, or that at sensors.
        content: The record's spectrum, if time stepping is costly enough to plan the stages by it.
        single: Whether the waves run in 32 bits.
    """

    stencil: Stencil
    boundary_mu: Float[Array, " b"]
    resampling: Resampling | None
    edges: int = static()
    instant: Literal["none", "boundary", "sensors"] = static()
    substeps: int = static()
    mesh: Mesh | None = static()
    content: Content | None
    single: bool = static()
    # On a large graph, a wrong minimum can put a single trapped mode out of tune. That leaves a
    # tone in a few traces, which a test of all the traces together would not notice.
    tests_for_tones: ClassVar[bool] = True

    def in_single_precision(self) -> "TimeSteppingLikelihood":
        return replace(self, single=True)

    @property
    def knows_its_noise(self) -> bool:
        return self.content is not None

    def network(self, parameters: Parameters) -> Coefficients:
        springs = parameters["springs"]
        return Coefficients(springs[: self.edges], self.boundary_mu, springs[self.edges :])

    def gains(self, parameters: Parameters) -> tuple[Float[Array, " b"], Float[Array, " b"]]:
        """Those of the sensors and of the drives. Another data set's drives come after ours."""
        drives = parameters["drive_gains"][: len(self.boundary_mu)]
        return xp.exp(parameters["sensor_gains"]), xp.exp(drives)

    @property
    def step(self) -> Float[Array, ""]:
        return to_host(self.dt) / self.substeps

    @property
    def delay(self) -> float:
        return DELAY if self.content is None else LONG_DELAY

    def scales(self, comparison: Comparison, stage: WaveStage) -> Scales:
        """In a filtered stage, a trace with a large residual counts for less.

        An irregular graph traps some modes. A trace beside one rings out of phase until the weights
        nearby are known, and would drown the other traces.
        """
        scales = super().scales(comparison, stage)
        if self.content is None:
            return scales
        left = (comparison.error**2).mean(axis=1, keepdims=True) + TINY
        heard = left if self.heard is None else xp.where(self.heard, left, np.nan)
        ordinary = xp.maximum(ORDINARY * xp.nanmedian(heard), ORDINARY_SHARE * left.mean())
        excess = xp.where(stage.final, 1, xp.maximum(left / ordinary, 1))
        return scales._replace(relative=excess * scales.relative, additive=excess * scales.additive)

    def enough(self, stage: WaveStage, weights: Signals) -> Float[Array, ""]:
        content, none = self.content, super().enough(stage, weights)
        if content is None:
            return none

        def near_noise(_: Array) -> Float[Array, ""]:
            filter_gain = xp.cumsum(xp.diff(stage.trends[:1], axis=1, prepend=0) ** 2, axis=1)
            of_noise = content.variance * (filter_gain * (weights * stage.taper) ** 2).sum()
            return NEAR_NOISE * of_noise

        return when(~stage.final, near_noise, none)

    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> WaveStage:
        """In a long record, the stages after one that has failed are not worth their time."""
        stage, last = fit.stage, len(fit.stage.schedule) - 1
        if self.content is not None:
            noise = self.content.noise_shares(
                entry(stage.schedule, xp.minimum(stage.number, last))[:1]
            )
            error, signal = (
                ((fit.weights * values) ** 2).sum()
                for values in (fit.point.comparison.error, stage.taper * stage.target)
            )
            failed = ~stage.final & (error > (noise[0] + FAILED_SHARE) * signal)
            fit = fit._replace(stage=stage._replace(number=xp.where(failed, last, stage.number)))
        return super().next_stage(fit, steady)

    def furthest(self, unknowns: Unknowns, x: Vector, stage: WaveStage) -> WaveStage:
        """Skip the stages that are nearly fitted already. The spectrum of the unfiltered residual
        shows how much each later filter would leave unexplained."""
        schedule, content = stage.schedule, self.content
        if content is None or is_hidden((stage, x)) or stage.final or stage.number == 0:
            return stage
        schedule, content = to_host((schedule, content))
        later = np.arange(len(schedule))[int(stage.number) :]
        if schedule[later[0], 1] < 1:
            return _stage(self, schedule, later[:WINDOW_STRIDE][-1])
        power = to_host(_residual_power(self, unknowns, x, schedule[later, 2].any()))
        widths = schedule[later[0] - 1 :, 0]
        left_by_last, _, *ahead = content.share_of(power - content.floor, widths)
        if left_by_last > max(LAGGING * content.noise_shares(widths)[0], LEAST_LAG):
            return stage
        skipped = int(np.cumprod(np.less(ahead, WITHIN_REACH)).sum())
        return _stage(self, schedule, later[skipped]) if skipped else stage

    def predict(self, parameters: Parameters, source: Signals) -> Signals:
        network = self.network(parameters)
        rates = rates_in(parameters)
        sensors, drives = self.gains(parameters)
        source, dt, substeps = drives[None, None] * source, self.dt, self.substeps
        dtype = jnp.float32 if self.single else source.dtype
        rates = jax.tree.map(lambda x: x.astype(dtype), rates)
        if self.resampling is not None:
            source, dt, substeps = self.resampling.to_scheme(source.astype(dtype), dt, substeps)
        mu, source, dt = (x.astype(dtype) for x in (jnp.exp(parameters["log_mu"]), source, dt))
        problem = network, mu, source, dt, self.stencil, substeps, self.mesh
        if self.instant == "none":
            response = interior_response(*problem, rates)
        else:
            response = whole_response(*problem, rates, self.instant == "sensors")
        if self.resampling is not None:
            response = self.resampling.to_record(response, self.dt)
        return sensors[None, None] * response.astype(sensors.dtype)

    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Signals
    ) -> Data | None:
        if not isinstance(data, NDMap):
            return super().as_data(data, parameters, comparison, weights)
        predicted = comparison.predicted
        if self.instant == "none":
            sensors, drives = self.gains(parameters)
            source = drives[None, None] * self.source
            instant = _direct_term(self.network(parameters), source, self.stencil)
            predicted = predicted + sensors[None, None] * instant
        return with_measured(data, (to_device(predicted[:, 1:].transpose(1, 2, 0)),))

    def compare(self, parameters: Parameters, stage: WaveStage) -> Comparison:
        return _compare(self, parameters, stage)

    def courant(self, parameters: Parameters) -> Float[Array, ""]:
        network, rates = self.network(parameters), rates_in(parameters)
        return _courant(network, parameters["log_mu"], rates, self.stencil, self.step)

    def schedules(self) -> Schedules:
        shots, steps, b = self.source.shape
        schedules = by_length(steps) if self.content is None else by_signal(self.content)
        # With a shot from every vertex, a growing window peels the graph layer by layer.
        return {BY_WINDOW: schedules[BY_WINDOW]} | schedules if shots == b else schedules

    def best_constant(self, unknowns: Unknowns) -> Float[Array, " n"]:
        if self.content is None:
            return stable_constant(self, unknowns, RECORD_SHARE)
        if self.resampling is not None or is_hidden(self):
            return stable_constant(replace(self, single=True), unknowns, RECORD_SHARE)
        # Time stepping is costly, so only the steps inside the first window are run.
        first = Filter(next(iter(self.schedules().values()))[0, 0], RECORD_SHARE, 0, self.delay)
        steps = 1 + int(np.flatnonzero(first.taper(self.source).any(axis=(0, 2)))[-1])
        source, observed = self.source[:, :steps], self.observed[:, :steps]
        early = replace(self, source=source, observed=observed, single=True)
        return stable_constant(early, unknowns, 1.0)

    def log_stiffness(self, parameters: Parameters) -> Float[Array, " n"]:
        return xp.log(to_host(vertex_stiffness(self.network(parameters), self.stencil)) + TINY)

    def jacobian_work(self, unknowns: Unknowns) -> tuple[float, float]:
        (shots, steps, _), p = self.source.shape, unknowns.size
        work = p * self.n * shots * steps * self.substeps
        return work, p * max(self.source.size, 4 * self.n * shots)

    def echoes(self, term: Term, x: Vector) -> Echoes | None:
        """The Jacobian in the log weights, where its closed form applies and is the cheaper one."""
        _, steps, b = self.source.shape
        plain = self.substeps == 1 and self.mesh is None and self.resampling is None
        has_others = term.unknowns.others or self.trends is not None
        # It has a column for every vertex, however few the unknowns are.
        has_room = self.n * self.source.size <= JACOBIAN_ENTRIES
        if not plain or not has_room or has_others or steps > SHORT_RECORD * b:
            return None
        parameters = term.unknowns.parameters(x)
        network = self.network(parameters)
        return echoes_of(network, parameters["log_mu"], term.stage.source, self.dt, self.stencil)

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        _, unknowns, stage, weights = term
        emphasis = emphasis + xp.zeros_like(weights)
        if (echoes := self.echoes(term, point.x)) is None:
            return super().linearise(term, point, emphasis)
        residual = weights * point.comparison.error
        linear = normal_equations_of(echoes, emphasis * stage.taper * weights, residual)
        if unknowns.are_log_weights:
            return linear
        return pulled_back(linear, unknowns.jacobian(point.x)["log_mu"])

    def preconditioner(
        self, term: Term, x: Vector, pulled_noise: Callable[[], Vector], damps_outliers: bool
    ) -> Preconditioner:
        unknowns, stage = to_host(term.unknowns), term.stage
        if unknowns.groups < self.n or self.content is None:
            return Identity()
        schedule, number, final = to_host((stage.schedule, stage.number, stage.final))
        width = xp.where(final, 0, entry(schedule, xp.minimum(number, len(schedule) - 1))[0])
        parameters = unknowns.parameters(x)
        steps = self.source.shape[1] * self.substeps
        scale = self.step**2 * xp.exp(-parameters["log_mu"])
        network, width = self.network(parameters), width * self.substeps
        return sharpener(network, self.stencil, scale, steps, width, pulled_noise(), damps_outliers)

    def pooled(self, variance: Float[Array, " n"], parameters: Parameters) -> Float[Array, " n"]:
        """On an irregular graph, a vertex with a higher frequency of its own than its neighbours
        merely follows them, and is less well determined. The variances show by what power of that
        frequency, and its average is raised accordingly."""
        network = self.network(parameters)

        def averaged(values: Float[Array, " n"]) -> Float[Array, " n"]:
            return diffused(network, self.stencil, values, xp.asarray(SMOOTHING_ROUNDS))

        around = averaged(variance)
        log_frequency = (self.log_stiffness(parameters) - to_host(parameters["log_mu"])) / 2
        higher = log_frequency - averaged(log_frequency)
        log_variance = xp.log(variance + LEAST_VARIANCE_SHARE * around + TINY)
        power = higher @ (log_variance - averaged(log_variance)) / (higher @ higher + TINY)
        return around * xp.exp(xp.maximum(power * higher, 0))


_direct_term = kernel(direct_term)
_stage = compiled(TimeSteppingLikelihood.stage)


@compiled
def _residual_power(
    likelihood: TimeSteppingLikelihood, unknowns: Unknowns, x: Vector, is_differenced: Any
) -> Float[Array, " bins"]:
    """The spectrum of the unfiltered residual, which is all that the host needs of it."""
    parameters = unknowns.parameters(likelihood.admissible(unknowns, x))
    error = likelihood.compare(parameters, likelihood.final_stage()).error
    return either(is_differenced, lambda: power_of(error, 1)[1], lambda: power_of(error, 0)[1])


@kernel
def _compare(
    likelihood: TimeSteppingLikelihood, parameters: Parameters, stage: WaveStage
) -> Comparison:
    return likelihood.compared(likelihood.predict(parameters, stage.source), stage)


@kernel
def _courant(
    network: Coefficients, log_mu: Array, rates: Rates | None, stencil: Stencil, step: Array
) -> Array:
    return step**2 * eigenvalue_ceiling(
        stiffened(network, rates, step), jnp.exp(log_mu), stencil, step
    )
