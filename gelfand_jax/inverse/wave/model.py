"""Waves as a kind of data: first filtered, with ever more band or time, and then as they are.

The network is time-invariant, so a filter on the residual is applied once, to the source and the
data, and costs nothing in each step. Subclasses say how the waves travel.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import pytree, static, xp
from ...core.tracing import choose, entry, when
from ...forward.wave import Signals
from ...graph.graph import Graph
from ..explicit.verify import ROUNDING_MISFIT
from ..fit.correlation import independent_share, is_correlated
from ..fit.model import Comparison, Fit, Model, Objective, Point
from ..fit.noise import FLOOR, QUIET, Leverage, Noise, Scales, on_ladder
from ..fit.unknowns import WEAK_PRIOR_STD, Parameters, Unknowns, Vector
from ..result import Flag
from .filters import DELAY, Filter
from .nuisance import Nuisance, without_nuisance
from .schedules import Schedules
from .starts import stabilised

# The residual of a filtered stage is worth this many independent values for each weight.
EARLY_WORTH = 25.0
# Sensors have noise levels of their own if their variances scatter so many times beyond chance.
UNEVEN = 4.0


class WaveStage(NamedTuple):
    """
    Attributes:
        schedule: The `Filter` of each stage that is not final.
        offset: What a constant 1 in the data has become.
        worth: What each value counts for in a final stage.
        unevenness: The variance of each trace's noise, over the mean.
    """

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    schedule: Float[Array, "stages 3"]
    source: Signals
    target: Signals
    taper: Float[Array, "shots steps 1"]
    offset: Float[Array, "1 steps 1"]
    worth: Float[Array, ""]
    unevenness: Float[Array, "shots 1 b"]


@pytree
class WaveModel(Model):
    """
    Attributes:
        plausible: A misfit up to which the stated tolerances excuse a correlated residual.
        heard: Which traces were recorded, if not all. The others are zero in `observed`.
        is_measured: Whether the data may be more than the wave scheme with one kind of noise. A
            correlated residual then counts for less, and each trace may have its own noise.
        offsets: Whether each trace may have a constant added.
        skipped: If the network does not start at rest, so many first samples are left out.
    """

    source: Signals
    observed: Signals
    dt: Float[Array, ""]
    stated: Float[Array, " 1"]
    plausible: Float[Array, ""]
    heard: Bool[Array, "shots 1 b"] | None
    n: int = static()
    is_measured: bool = static()
    offsets: bool = static()
    skipped: int | None = static()

    @abc.abstractmethod
    def rewired(self, graph: Graph) -> "WaveModel":
        """The model on a graph that has further idle edges."""

    @abc.abstractmethod
    def schedules(self) -> Schedules: ...

    @abc.abstractmethod
    def best_constant(self, unknowns: Unknowns) -> Float[Array, " n"]: ...

    @abc.abstractmethod
    def log_stiffness(self, parameters: Parameters) -> Float[Array, " n"]: ...

    @property
    @abc.abstractmethod
    def step(self) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def courant(self, parameters: Parameters) -> Float[Array, ""]:
        """dt^2 lambda_max of the wave scheme, or an upper bound where that is safely below 4."""

    @abc.abstractmethod
    def jacobian_work(self, unknowns: Unknowns) -> tuple[float, float]:
        """The work of one Jacobian, in updates of a vertex; and the numbers that it holds."""

    @property
    def delay(self) -> float:
        return DELAY

    def stage(self, schedule: Float[Array, "stages 3"], index: Any) -> WaveStage:
        (shots, steps, b), final = self.source.shape, index >= len(schedule)
        kept = np.ones((shots, 1, 1)) * (np.arange(steps) >= (self.skipped or 0))[None, :, None]
        raw: Any = self.source, self.observed, kept, np.ones((1, steps, 1))

        def filtered(_: tuple) -> tuple:
            row = entry(schedule, xp.minimum(index, len(schedule) - 1))
            chosen = Filter(row[0], row[1], row[2], self.delay)
            source, target, offset = map(chosen.apply, (self.source, self.observed, raw[3]))
            return source, target, chosen.taper(self.source, self.skipped), offset

        source, target, taper, offset = when(~final, filtered, raw)
        alike = np.ones((shots, 1, b))
        signals = source, target, taper if self.heard is None else self.heard * taper, offset
        restraint = ~final * WEAK_PRIOR_STD**-2
        return WaveStage(index, final, restraint, schedule, *signals, xp.asarray(1.0), alike)  # pyright: ignore[reportArgumentType]

    def next_stage(self, fit: Fit, steady: Bool[Array, ""]) -> WaveStage:
        schedule, residual = fit.stage.schedule, self.residual(fit.point.comparison, fit.weights)
        stage = self.stage(schedule, xp.minimum(fit.stage.number + 1, len(schedule) + 1))
        if not self.is_measured:
            return stage

        def learnt(stage: WaveStage) -> WaveStage:
            worth = independent_share(_series(residual))
            errors = xp.where(fit.weights > 0, residual / fit.weights, 0)
            return stage._replace(worth=worth, unevenness=_unevenness(errors, worth))

        return when(fit.stage.final & (fit.noise.misfit > QUIET), learnt, stage)

    def admissible(self, unknowns: Unknowns, x: Vector) -> Vector:
        return stabilised(self, unknowns, x)

    def own_stage(self, stage: WaveStage) -> WaveStage:
        return stage._replace(source=self.source, target=self.observed)

    def compared(
        self, predicted: Signals, stage: WaveStage, decays: Array | None = None
    ) -> Comparison:
        """The prediction gains whatever of the nuisance fits best."""
        error = stage.taper * (predicted - stage.target)
        if not self.offsets and decays is None:
            return Comparison(predicted, error)
        offset = stage.taper * stage.offset if self.offsets else None
        nuisance = Nuisance(offset, decays, None if decays is None else stage.taper)
        rest = without_nuisance(error, nuisance, xp.ones_like(error))[0]
        return Comparison(predicted + rest - error, rest, nuisance)

    def residual(self, comparison: Comparison, weights: Signals) -> Signals:
        if comparison.detail is None:
            return weights * comparison.error
        return without_nuisance(comparison.error, comparison.detail, weights)[0]

    def scales(self, comparison: Comparison, stage: WaveStage) -> Scales:
        # An offset is no signal, and noise is not measured against it.
        signal = stage.taper * stage.target
        if self.offsets:
            signal = signal - stage.taper * signal.mean(axis=1, keepdims=True)
        typical = (signal**2).mean() + 1e-300
        relative = xp.where(stage.final, comparison.predicted**2, typical)
        worth = xp.where(stage.final, stage.worth, EARLY_WORTH * self.n / relative.size)
        used = True
        if self.skipped is not None or self.heard is not None:
            used = ~stage.final | (stage.taper + 0 * relative > 0)
        additive = typical * stage.unevenness if self.is_measured else typical
        return Scales(relative, additive, FLOOR * additive, used, worth=worth)

    def leverage(self, objective: Objective, point: Point, inverse: Any) -> Leverage:
        (each, rest), (shots, _, b) = super().leverage(objective, point, inverse), self.source.shape
        nuisances = self.offsets * b + (self.skipped is not None) * 2 * self.n
        return Leverage(each, rest + shots * nuisances)

    def own_flags(self, objective: Objective, fit: Fit, noise: Noise) -> Int[Array, ""]:
        absorbed = fit.leverage.rest.sum()
        allowance = xp.maximum(absorbed, len(fit.point.x)) / fit.weights.size**0.5
        residual = self.residual(fit.point.comparison, fit.weights)
        excused = ~(noise.misfit > ROUNDING_MISFIT) | (
            self.is_measured & (noise.misfit < self.plausible)
        )
        structured = Flag.STRUCTURED.where(is_correlated(_series(residual), allowance) & ~excused)
        return structured | self.instability(objective, fit)

    def instability(self, objective: Objective, fit: Fit) -> Int[Array, ""]:
        return Flag.UNSTABLE.where(self.courant(objective.unknowns.parameters(fit.point.x)) >= 4)


def _series(signals: Signals) -> Float[Array, "traces steps"]:
    return signals.transpose(0, 2, 1).reshape(-1, signals.shape[1])


def _unevenness(errors: Signals, worth: Float[Array, ""]) -> Float[Array, "shots 1 b"]:
    variances = (errors**2).mean(axis=1, keepdims=True)
    heard = variances > 0
    shares = xp.where(heard, xp.maximum(variances * heard.sum() / variances.sum(), FLOOR**2), 1)
    is_uneven = xp.log(shares).var() > UNEVEN * 2 / (worth * errors.shape[1])
    return choose(is_uneven, on_ladder(shares, 4), xp.ones_like(shares))
