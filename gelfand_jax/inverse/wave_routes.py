"""The routes by which a wave fit descends: which optimiser, through which stages."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..core.tracing import entry, loop
from ..errors import InputError
from ..forward.spectrum import Spectrum
from .descent import chunk_for, iterate
from .method import Monitor
from .result import Flag
from .search import Candidate
from .wave_checks import assess
from .wave_descent import GAUSS_NEWTON, LBFGS, State, Stepper, optax_stepper
from .wave_misfit import (
    FILTERED_STAGES,
    STAGES,
    WaveProblem,
    cost,
    schedules,
    stabilised,
    stage_at,
)

JACOBIAN_ENTRIES = 100_000_000
# Beyond this many vertex updates for one Jacobian, L-BFGS is quicker than Gauss-Newton.
JACOBIAN_WORK = 300_000_000


class WaveFitter:
    """Each route is a schedule of filtered stages; the last stages fit the raw data."""

    restart_route = 0

    def __init__(
        self,
        optimiser: optax.GradientTransformation | str | None,
        continuation: bool,
        max_steps: int | None,
        problem: WaveProblem,
        spectrum: Spectrum | None,
        given: Array,
        start: Array,
        monitor: Monitor,
    ) -> None:
        self.problem, self.spectrum, self.given, self.monitor = problem, spectrum, given, monitor
        (shots, steps, _), n = problem.source.shape, len(start)
        work = n * shots * steps * problem.substeps
        fits = n * max(problem.source.size, 4 * n * shots) <= JACOBIAN_ENTRIES
        if optimiser == "gauss-newton" and not fits:
            raise InputError(
                f"The Jacobian for Gauss-Newton needs more than {JACOBIAN_ENTRIES:.0e} numbers. "
                'Use "lbfgs", or less data.'
            )
        self.stepper = _stepper(optimiser, fits and n * work <= JACOBIAN_WORK)
        self.dense = fits and (self.stepper is GAUSS_NEWTON or n * work <= 10 * JACOBIAN_WORK)
        self.chunk = chunk_for(60 * work * (n if self.stepper is GAUSS_NEWTON else 1))
        limits = self.stepper.filtered_steps, self.stepper.final_steps
        self.limits = np.where(np.arange(STAGES) < FILTERED_STAGES, *limits)
        if max_steps is not None:
            self.limits[:] = max_steps
        names = ["by opening the band", "by lengthening the window", "by band and window"]
        # With a shot from every vertex, a growing window peels the graph layer by layer.
        order = [1, 0, 2] if shots == problem.source.shape[2] else [0, 1, 2]
        if not continuation:
            names, order = ["without continuation"], [0]
        self.routes = [names[k] for k in order]
        table = schedules(steps)[[*order, 0]]
        self.table = np.pad(table, ((0, 0), (0, 0), (0, STAGES - FILTERED_STAGES)), mode="edge")
        self.first = np.array(
            [0 if continuation else FILTERED_STAGES] * len(order) + [FILTERED_STAGES]
        )
        starts = [start] * len(order)
        if (resume := monitor.resume) is not None:
            route = min(resume.attempt, len(order) - 1)
            self.routes.insert(0, "resumed")
            self.table = np.vstack([self.table[[route]], self.table])
            self.first = np.append(min(resume.stage, STAGES - 1), self.first)
            starts.insert(0, jnp.log(resume.mu))
            self.restart_route = 1
        self.starts = jnp.stack(starts)

    def descend(self, theta: Array, route: Any) -> Candidate:
        problem, schedule = self.problem, entry(self.table, route)

        def run_stage(carry: tuple) -> tuple:
            index, theta = carry[0], stabilised(problem, carry[1])
            stage = stage_at(problem, theta, *entry(schedule.T, index), index >= FILTERED_STAGES)
            task = (problem, stage, entry(self.limits, index))

            def report(state: State, misfits: Array) -> None:
                self.monitor.report("nd-fit", index, misfits, problem.theta(state.x))

            state = self.stepper.start(task, problem.unknowns(theta))
            state = iterate(self.stepper.step, task, state, self.chunk, report)
            return index + 1, problem.theta(state.x), state.converged, stage

        start = (entry(self.first, route), theta, np.False_, self._final_stage(theta))
        _, theta, converged, stage = loop(lambda carry: carry[0] < STAGES, run_stage, start)
        return assess(problem, stage, theta, converged, self.given, self.spectrum, self.dense)

    def assess(self, theta: Array) -> Candidate:
        problem, stage = self.problem, self._final_stage(theta)
        error = jnp.linalg.norm(problem.predict(theta, problem.source) - problem.observed)
        misfit, blank = error / jnp.linalg.norm(problem.observed), jnp.full_like(theta, jnp.nan)
        flags = Flag.NOT_CONVERGED.where(True)
        return Candidate(theta, blank[:, None], blank, blank, blank, misfit, misfit, flags, stage)

    def chi_squared(self, theta: Array, best: Candidate) -> Float[Array, ""]:
        return jax.jit(cost)(self.problem, best.context, theta)

    def _final_stage(self, theta: Array) -> Any:
        return stage_at(self.problem, theta, np.float64(0), np.float64(1), np.True_)


def _stepper(optimiser: optax.GradientTransformation | str | None, cheap_jacobian: bool) -> Stepper:
    if isinstance(optimiser, optax.GradientTransformation):
        return optax_stepper(optimiser)
    if optimiser == "gauss-newton" or (optimiser is None and cheap_jacobian):
        return GAUSS_NEWTON
    return optax_stepper(LBFGS)
