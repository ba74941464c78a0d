"""Waves computed in the frequency domain, through the FRF.

This is exact for any sampling model and any damping, and has a Jacobian in closed form. It takes
dense matrices, so it suits small graphs.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float

from ...core.arrays import in_jax, pytree, static, xp
from ...core.linalg import eigh
from ...core.tracing import on_host, summed
from ...estimation.blocks import Parameters
from ...estimation.damping import rates_in
from ...estimation.likelihood import Comparison, Linear, Point, Term, pulled_back
from ...estimation.unknowns import Unknowns
from ...forward.lines import Clock, Window, window_for
from ...forward.transfer import Symbols
from ...forward.wave import Signals
from ...graph.condensation import condense
from ..frequency.jacobian import Loads, Rig
from ..levels import best_level, disagreement, matched
from .likelihood import WaveLikelihood, WaveStage
from .nuisance import Nuisance, projected, without_nuisance
from .schedules import BY_BOTH, LONG_STAGES, Content, Schedules, by_content, by_length
from .starts import stable_floor

# The Jacobian is transformed to time in blocks of this many complex entries, which fit the cache.
BLOCK_ENTRIES = 60_000
# In a compiled program the blocks only bound its memory.
COMPILED_ENTRIES = 1_000_000
# The best constant is sought on a grid of this many levels, and then on a finer one.
LEVELS = 17
# The grid puts the top frequency of the network between these multiples of the record's.
TOP_RANGE = (0.25, 50.0)
# A time window must hold this many values for each component of an unknown initial state, which
# could otherwise explain them all.
VALUES_PER_STATE = 3.0


class _Bins(NamedTuple):
    window: Window
    symbols: Symbols
    loads: Loads


@pytree
class FrequencyDomainLikelihood(WaveLikelihood):
    """`source` has a column for each drive of the rig: a force, or the motion of the base.
    `pendant` adds the stretch of each sensor's own edge, which Dirichlet data have. If the initial
    state is unknown, the rig can load every weighted vertex too."""

    rig: Rig
    content: Content
    clock: Clock = static()
    pendant: bool = static()

    def _bins(self, parameters: Parameters, stage: WaveStage) -> _Bins:
        """The transform and the loads in each frequency bin. They cover only the steps inside the
        stage's window, unless `jit` hides that."""
        steps, taper = self.source.shape[1], on_host(stage.taper)
        if taper is not None:
            steps = 1 + int(np.flatnonzero(taper.any(axis=(0, 2)))[-1])
        window = window_for(self.clock, steps)
        forces = window.to_lines(stage.source[:, :steps].transpose(2, 0, 1))
        symbols = window.symbols(self.dt)
        return _Bins(
            window, symbols, self.rig.driven(parameters, symbols, forces.transpose(0, 2, 1))
        )

    def _sampled(
        self, window: Window, bins: Complex[Array, "many b lines"]
    ) -> Float[Array, "many steps b"]:
        return window.to_samples(bins).transpose(0, 2, 1)

    def _whole(self, signals: Signals) -> Signals:
        return xp.pad(signals, ((0, 0), (0, self.source.shape[1] - signals.shape[1]), (0, 0)))

    def _start_loads(self, bins: _Bins) -> Complex[Array, "2 lines"]:
        """The spectra of an impulse and of its derivative, before the record began. Applied at
        every vertex, these two loads can leave any initial state."""
        earlier = bins.window.earlier()
        return xp.stack([earlier, earlier * bins.symbols.strain_rate * self.dt / self.content.top])

    def _forced(self, parameters: Parameters, stage: WaveStage, bins: _Bins) -> Signals:
        moved = self.rig.motion(parameters, bins.symbols, bins.loads)
        read = self.rig.read(parameters, bins.symbols, moved).transpose(2, 0, 1)
        predicted = self._whole(self._sampled(bins.window, read))
        if not self.pendant:
            return predicted
        gains = xp.exp(
            parameters["sensor_gains"] + xp.take(parameters["drive_gains"], self.rig.gain_rows)
        )
        return predicted + gains[None, None] * stage.source

    def compare(self, parameters: Parameters, stage: WaveStage) -> Comparison:
        bins, decays = self._bins(parameters, stage), None
        if self.skipped is not None:
            echoes = self.rig.echoes(parameters, bins.symbols)[: self.n].transpose(0, 2, 1)
            pushed = self._start_loads(bins)[:, None, None] * echoes[None]
            decays = self._whole(self._sampled(bins.window, pushed.reshape(-1, *echoes.shape[1:])))
        return self.compared(self._forced(parameters, stage, bins), stage, decays)

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        """An unknown initial state is held at its best fit while the columns are formed, and is
        then projected out of them (variable projection). That leaves J'r exact."""
        (_, unknowns, stage, weights), nuisance = term, point.comparison.detail
        parameters = unknowns.parameters(point.x)
        window, symbols, loads = bins = self._bins(parameters, stage)
        if self.skipped is not None:
            error = stage.taper * (self._forced(parameters, stage, bins) - stage.target)
            start = -without_nuisance(error, nuisance, weights)[1].reshape(-1, 2, self.n)  # pyright: ignore[reportOptionalMemberAccess]
            pushes = xp.einsum("kax,al->xlk", start, self._start_loads(bins))
            loads = xp.concatenate([loads[: -self.n], pushes])
        jacobian = self.rig.jacobian(
            unknowns, point.x, symbols, self.rig.echoes(parameters, symbols), loads
        )
        left, seen = jacobian.left.transpose(0, 2, 1).copy(), slice(window.steps)
        residual = self.residual(point.comparison, weights)
        emphasis = emphasis + 0 * weights
        # Each block is a piece of a compiled program, so there they are few.
        entries = COMPILED_ENTRIES if in_jax(left) else BLOCK_ENTRIES
        size, count = max(entries // left[0].size, 1), len(left) + len(jacobian.whole)
        trends, decays, _ = nuisance or (None, None, None)
        trends = None if trends is None else xp.moveaxis(trends, 1, 0)[:, :, None, seen]
        decays = None if decays is None else decays[:, seen]

        def of_shot(shot: tuple) -> Linear:
            right, whole, own_trends, (own, taper, stress, missed) = shot
            blocks = (left[k : k + size] * right[k : k + size] for k in range(0, len(left), size))
            columns = [self._sampled(window, block) for block in blocks]
            if len(whole):
                columns.append(self._sampled(window, whole.transpose(0, 2, 1)))
            columns = xp.concatenate(columns) * (own * taper)
            columns = projected(columns, Nuisance(own_trends, decays, taper), own)[0]
            columns = (columns * stress).reshape(count, -1)
            return Linear(columns @ missed.ravel(), columns @ columns.T)

        right, whole = (xp.moveaxis(x, -1, 0) for x in (jacobian.right[:, None], jacobian.whole))
        tables = [x[:, None, seen] for x in (weights, stage.taper, emphasis, residual)]
        nothing = Linear(xp.zeros(count), xp.zeros((count, count)))
        return pulled_back(summed(of_shot, (right, whole, trends, tables), nothing), jacobian.chain)

    def _top_eigenvalue(self, springs: Array, log_mu: Array) -> Float[Array, ""]:
        root = xp.exp(-log_mu / 2)
        return eigh(condense(self.rig.wiring, springs).stiffness * xp.outer(root, root))[0][-1]

    @property
    def step(self) -> Float[Array, ""]:
        return self.dt / self.clock.substeps

    def courant(self, parameters: Parameters) -> Float[Array, ""]:
        if self.clock.kind != "scheme":
            return xp.zeros(())
        step, rates = self.step, rates_in(parameters)
        springs = parameters["springs"] * (1 if rates is None else 1 + 2 * rates.springs / step)
        return step**2 * self._top_eigenvalue(springs, parameters["log_mu"])

    def schedules(self) -> Schedules:
        least = 0 if self.skipped is None else VALUES_PER_STATE * 2 * self.n / self.rig.sensors
        schedules = by_content(self.content, self.n, least)
        if self.clock.kind != "scheme" or self.skipped is not None:
            return schedules
        return schedules | by_length(self.source.shape[1], LONG_STAGES)

    def best_constant(self, unknowns: Unknowns) -> Float[Array, " n"]:
        nominal, stage = unknowns.nominal, self.stage(self.schedules()[BY_BOTH], xp.asarray(0))
        floor = stable_floor(self, nominal) if self.clock.kind == "scheme" else -np.inf

        def at(level: Array) -> Float[Array, " n"]:
            return unknowns.weights.where_free(xp.maximum(level, floor))

        def error(level: Array) -> Array:
            missed = self.compare(nominal | {"log_mu": at(level)}, stage).error
            data = stage.taper * stage.target
            return disagreement(matched(missed + data, data, unknowns.has_free_scale), data)

        top = self._top_eigenvalue(nominal["springs"], 0 * nominal["log_mu"])
        high, low = (xp.log(top * (self.dt / (k * self.content.top)) ** 2) for k in TOP_RANGE)
        return at(best_level(error, low, high, LEVELS))

    def log_stiffness(self, parameters: Parameters) -> Float[Array, " n"]:
        return self.rig.log_stiffness(parameters)

    def jacobian_work(self, unknowns: Unknowns) -> tuple[float, float]:
        """It is in closed form, and so is always worth forming if it fits."""
        _, steps, b = self.observed.shape
        return 0.0, (unknowns.size + self.n) * steps * b
