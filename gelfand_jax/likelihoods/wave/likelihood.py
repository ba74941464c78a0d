"""The likelihood of waves. Early stages filter the data, and final stages take them as they are.

The network is time-invariant, so a filter on the residual is applied once, to the source and the
data, and costs nothing in each step. Subclasses compute the waves. A shot is one experiment,
and a trace is what one sensor recorded of it.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import TINY, pytree, static, to_device, xp
from ...core.tracing import choose, entry, is_traced, mapped, when
from ...data.kinds import Data, with_measured
from ...estimation.blocks import Parameters
from ...estimation.correlation import Correlation, correlation_of, has_tone, independent_share
from ...estimation.likelihood import (
    Budget,
    Comparison,
    Likelihood,
    Point,
    Schedule,
    Start,
    Term,
    TermFit,
)
from ...estimation.noise import FLOOR, QUIET, Leverage, Noise, Scales, on_ladder
from ...estimation.result import Flag
from ...estimation.unknowns import Unknowns, Vector
from ...estimation.weights import WEAK_PRIOR_STD
from ...explicit.verify import ROUNDING_MISFIT
from ...forward.recording import Recording
from ...forward.wave import Signals
from ...graph.graph import Graph
from .filters import DELAY, Filter
from .nuisance import Nuisance, without_nuisance
from .schedules import Schedules
from .starts import stabilised

# The effective sample size of a filtered stage's residual, for each weight.
EARLY_SAMPLES = 25.0
# Traces get noise levels of their own if their log variances vary this many times as much as chance
# would make them.
UNEVEN = 4.0


class WaveStage(NamedTuple):
    """
    Attributes:
        schedule: The `Filter` of each stage that is not final.
        source, target: The source and the observed signals, after the filter.
        taper: The time window, which is zero for values that are left out.
        trends: The likelihood's trends after the filter, which is how they then look in the data.
        effective_share: The effective sample size over the number of values, in a final stage.
        unevenness: The variance of each trace's noise, over the mean.
    """

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    schedule: Float[Array, "stages 3"]
    source: Signals
    target: Signals
    taper: Float[Array, "shots steps 1"]
    trends: Float[Array, "trends steps 1"]
    effective_share: Float[Array, ""]
    unevenness: Float[Array, "shots 1 b"]


class WaveSchedule(NamedTuple):
    """The `Filter` of each stage, and the number of the first stage to take. Stages after the
    last filter fit the raw data."""

    filters: Float[Array, "stages 3"]
    first: Int[Array, ""]


@pytree
class WaveLikelihood(Likelihood):
    """
    Attributes:
        plausible: A misfit up to which the stated tolerances excuse a correlated residual.
        heard: Which traces were recorded, if not all. The others are zero in `observed`.
        is_measured: Whether the data may be a real measurement, and not just the plain wave scheme.
            A correlated residual then counts for less, and each trace may have its own noise.
        trends: The signals of which each trace may have any mix added. The first is a constant.
        unclipped: Which samples count, if not all: those within the range of their sensor, or those
            that an ND map holds.
        pattern: The stated variance of each sample at a level of 1, if there is any.
        gain: As in `Scales`.
        skipped: If the network does not start at rest, this many first samples are left out.
    """

    source: Signals
    observed: Signals
    dt: Float[Array, ""]
    stated: Float[Array, " 1"]
    plausible: Float[Array, ""]
    heard: Bool[Array, "shots 1 b"] | None
    trends: Float[Array, "trends steps 1"] | None
    unclipped: Bool[Array, "#shots steps #b"] | None
    pattern: Signals | None
    gain: Float[Array, ""]
    n: int = static()
    is_measured: bool = static()
    skipped: int | None = static()
    filters_data: ClassVar[bool] = True
    # Whether a tone in any one trace of the residual counts as a certain correlation.
    tests_for_tones: ClassVar[bool] = False
    # Without `stage_damping` on its Gauss-Newton steps, an early stage would fit noise with the
    # weights that its waves have hardly reached.
    budget: ClassVar[Budget] = Budget(
        stage_steps=25,
        stage_gain=0.03,
        final_rounds=6,
        round_steps=30,
        final_steps=180,
        stage_damping=1e-3,
    )

    @abc.abstractmethod
    def schedules(self) -> Schedules: ...

    @property
    @abc.abstractmethod
    def step(self) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def courant(self, parameters: Parameters) -> Float[Array, ""]:
        """dt^2 lambda_max of the wave scheme, or an upper bound where that is safely below 4."""

    @property
    def delay(self) -> float:
        return DELAY

    def starts(
        self, graph: Graph, unknowns: Unknowns, log_mu: Float[Array, " n"], is_guess: bool
    ) -> list[Start]:
        """One start for each schedule. The first leaves its stages early, to be quick. The others
        are tried if it fails, so they are `patient`."""
        return [
            Start(
                name,
                lambda: log_mu,
                Schedule(None, WaveSchedule(filters, xp.asarray(0))),
                from_afar=k == 0,
                patient=k > 0,
            )
            for k, (name, filters) in enumerate(self.schedules().items())
        ]

    def direct(self, schedule: Schedule) -> Schedule:
        return self.resumed(schedule, len(schedule.own.filters))

    def resumed(self, schedule: Schedule, stage: int) -> Schedule:
        first = xp.asarray(min(stage, len(schedule.own.filters) + 1))
        return schedule._replace(own=schedule.own._replace(first=first))

    def first_stage(self, schedule: WaveSchedule) -> WaveStage:
        return self.stage(*schedule)

    def share_done(self, stage: WaveStage) -> Float[Array, ""]:
        return xp.minimum(stage.number / len(stage.schedule), 1)

    def final_stage(self) -> WaveStage:
        return self.stage(xp.zeros((1, 3)), xp.asarray(1))

    def data_scales(self) -> Scales:
        return self.scales(Comparison(self.observed, 0 * self.observed), self.final_stage())

    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Signals
    ) -> Data | None:
        """NaN where the first or the last samples were left out."""
        is_skipped = np.arange(self.source.shape[1]) < (self.skipped or 0)
        predicted = xp.where(is_skipped[None, :, None], np.nan, comparison.predicted)
        if isinstance(data, Recording) and (rest := data.response.shape[1] - predicted.shape[1]):
            predicted = xp.pad(predicted, ((0, 0), (0, rest), (0, 0)), constant_values=np.nan)
        return with_measured(data, (to_device(predicted),))

    def stage(self, schedule: Float[Array, "stages 3"], index: Any) -> WaveStage:
        (shots, steps, b), final = self.observed.shape, index >= len(schedule)
        kept = np.ones((shots, 1, 1)) * (np.arange(steps) >= (self.skipped or 0))[None, :, None]
        trends = np.ones((1, steps, 1)) if self.trends is None else self.trends
        raw: Any = self.source, self.observed, kept, trends

        def filtered(_: tuple) -> tuple:
            row = entry(schedule, xp.minimum(index, len(schedule) - 1))
            chosen = Filter(row[0], row[1], row[2], self.delay)
            source, target, passed = map(chosen.apply, (self.source, self.observed, raw[3]))
            return source, target, chosen.taper(self.source, self.skipped), passed

        source, target, taper, trends = when(~final, filtered, raw)
        if self.unclipped is not None:
            # A filter smears the clipped samples, so only the final stages can leave them out.
            taper = taper * (self.unclipped | ~final)
        alike = np.ones((shots, 1, b))
        signals = source, target, taper if self.heard is None else self.heard * taper, trends
        restraint = ~final * WEAK_PRIOR_STD**-2
        return WaveStage(index, final, restraint, schedule, *signals, xp.asarray(1.0), alike)  # pyright: ignore[reportArgumentType]

    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> WaveStage:
        schedule = fit.stage.schedule
        stage = self.stage(schedule, xp.minimum(fit.stage.number + 1, len(schedule) + 1))
        if not self.is_measured:
            return stage

        def learnt(stage: WaveStage) -> WaveStage:
            residual = self.residual(fit.point.comparison, fit.weights)
            share = independent_share(_series(residual))
            errors = xp.where(fit.weights > 0, residual / fit.weights, 0)
            return stage._replace(effective_share=share, unevenness=_unevenness(errors, share))

        return when(fit.stage.final & (fit.noise.misfit > QUIET), learnt, stage)

    def admissible(self, unknowns: Unknowns, x: Vector) -> Vector:
        return stabilised(self, unknowns, x)

    def own_stage(self, stage: WaveStage) -> WaveStage:
        return stage._replace(source=self.source, target=self.observed)

    def compared(
        self, predicted: Signals, stage: WaveStage, decays: Array | None = None
    ) -> Comparison:
        """Compare with the stage's target, after adding the trends and the free decays that fit
        best. These nuisance parameters are linear, and are solved for directly."""
        error = stage.taper * (predicted - stage.target)
        if self.trends is None and decays is None:
            return Comparison(predicted, error)
        trends = None if self.trends is None else stage.taper[None] * stage.trends[:, None]
        nuisance = Nuisance(trends, decays, None if decays is None else stage.taper)
        rest = without_nuisance(error, nuisance, xp.ones_like(error))[0]
        return Comparison(predicted + rest - error, rest, nuisance)

    def residual(self, comparison: Comparison, weights: Signals) -> Signals:
        if comparison.detail is None:
            return weights * comparison.error
        return without_nuisance(comparison.error, comparison.detail, weights)[0]

    def scales(self, comparison: Comparison, stage: WaveStage) -> Scales:
        # An offset is no signal, and noise is not measured against it.
        signal = stage.taper * stage.target
        if self.trends is not None:
            signal = signal - stage.taper * signal.mean(axis=1, keepdims=True)
        typical = (signal**2).mean() + TINY
        share = xp.where(stage.final, stage.effective_share, EARLY_SAMPLES * self.n / signal.size)
        used = True
        if any(x is not None for x in (self.skipped, self.heard, self.unclipped)):
            used = ~stage.final | xp.broadcast_to(stage.taper > 0, signal.shape)
            typical = typical / used.mean(dtype=typical.dtype)
        if self.pattern is not None:
            pattern = xp.where(stage.final, self.pattern, typical)
            stated = xp.where(stage.final, self.pattern, 1)
            return Scales(pattern, pattern, 0.0, used, effective_share=share, pattern=stated)
        # One value serves an early stage, which spares a long record many passes on the host.
        relative = xp.reshape(typical, (1, 1, 1))
        if is_traced(stage.final) or stage.final:
            relative = xp.where(stage.final, comparison.predicted**2, typical)
        additive = typical * stage.unevenness if self.is_measured else typical
        gain = xp.where(stage.final, self.gain, 1)
        return Scales(relative, additive, FLOOR * additive, used, effective_share=share, gain=gain)

    def leverage(self, term: Term, point: Point, inverse: Any) -> Leverage:
        (each, rest), (shots, _, b) = super().leverage(term, point, inverse), self.observed.shape
        trends = 0 if self.trends is None else len(self.trends)
        nuisances = trends * b + (self.skipped is not None) * 2 * self.n
        return Leverage(each, rest + shots * nuisances)

    def correlation(self, fit: TermFit, noise: Noise) -> Correlation | None:
        absorbed = fit.leverage.rest.sum()
        allowance = xp.maximum(absorbed, len(fit.point.x)) / fit.weights.size**0.5
        residual = self.residual(fit.point.comparison, fit.weights)
        found = correlation_of(_series(residual), allowance)
        if self.tests_for_tones:
            both = xp.stack([residual, fit.weights * fit.point.comparison.predicted], axis=1)
            rings = mapped(lambda shot: has_tone(shot[0].T, shot[1].T), both).any()
            found = found._replace(is_certain=found.is_certain | rings)
        return found.where(noise.misfit > ROUNDING_MISFIT)

    def excused_misfit(self) -> Float[Array, ""]:
        return self.is_measured * self.plausible

    def own_flags(self, term: Term, fit: TermFit, noise: Noise) -> Int[Array, ""]:
        return Flag.UNSTABLE.where(self.courant(term.unknowns.parameters(fit.point.x)) >= 4)


def _series(signals: Signals) -> Float[Array, "traces steps"]:
    return signals.transpose(0, 2, 1).reshape(-1, signals.shape[1])


def _unevenness(errors: Signals, share: Float[Array, ""]) -> Float[Array, "shots 1 b"]:
    """Each trace's variance over the mean, or ones if they differ by no more than chance."""
    variances = (errors**2).mean(axis=1, keepdims=True)
    heard = variances > 0
    shares = xp.where(heard, xp.maximum(variances * heard.sum() / variances.sum(), FLOOR**2), 1)
    is_uneven = xp.log(shares).var() > UNEVEN * 2 / (share * errors.shape[1])
    return choose(is_uneven, on_ladder(shares, 4), xp.ones_like(shares))
