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
    Stage,
    WaveProblem,
    cost,
    schedules,
    stabilised,
    stage_at,
)

JACOBIAN_ENTRIES = 100_000_000
# Beyond this many vertex updates for one Jacobian, L-BFGS is quicker than Gauss-Newton.
JACOBIAN_WORK = 60_000_000
RAW_DATA, POLISH_STEPS = (np.float64(0), np.float64(1), np.True_), 6
PATIENCE, LEAST_GAINS = 10, np.array([0.1, 0.01])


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
        self.work = work = n * shots * steps * problem.substeps
        fits = n * max(problem.source.size, 4 * n * shots) <= JACOBIAN_ENTRIES
        if optimiser == "gauss-newton" and not fits:
            raise InputError(
                f"The Jacobian for Gauss-Newton needs more than {JACOBIAN_ENTRIES:.0e} numbers. "
                'Use "lbfgs", or less data.'
            )
        self.stepper = _stepper(optimiser, fits and n * work <= JACOBIAN_WORK)
        self.dense = fits and (self.stepper is GAUSS_NEWTON or n * work <= 50 * JACOBIAN_WORK)
        # L-BFGS nears the minimum cheaply but closes in slowly; a few full steps finish the job.
        self.polish = optimiser is None and self.dense and self.stepper is not GAUSS_NEWTON
        limits = self.stepper.filtered_steps, self.stepper.final_steps
        patient = limits[0] * (1 if self.stepper is GAUSS_NEWTON else PATIENCE), limits[1]
        filtered = np.arange(STAGES) < FILTERED_STAGES
        self.limits = np.array([np.where(filtered, *pair) for pair in (limits, patient)])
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
        # The first route hurries through its stages. If that fails, the others take their time.
        pace = entry(np.arange(len(self.table)) > self.restart_route, route) * 1

        def run_stage(carry: tuple) -> tuple:
            index = carry[0]
            shape = (*entry(schedule.T, index), index >= FILTERED_STAGES)
            limits = entry(entry(self.limits, pace), index), entry(LEAST_GAINS, pace)
            return index + 1, *self._run(self.stepper, carry[1], index, shape, limits)

        start = (entry(self.first, route), theta, np.False_, stage_at(problem, theta, *RAW_DATA))
        _, theta, converged, stage = loop(lambda carry: carry[0] < STAGES, run_stage, start)
        if self.polish:
            limits = np.int64(POLISH_STEPS), LEAST_GAINS[0]
            theta, converged, stage = self._run(GAUSS_NEWTON, theta, STAGES - 1, RAW_DATA, limits)
        return assess(problem, stage, theta, converged, self.given, self.spectrum, self.dense)

    def _run(
        self, stepper: Stepper, theta: Array, index: Any, shape: tuple, limits: tuple
    ) -> tuple[Array, Array, Stage]:
        problem = self.problem
        theta = stabilised(problem, theta)
        task = (problem, stage := stage_at(problem, theta, *shape), *limits)

        def report(state: State, misfits: Array) -> None:
            self.monitor.report("nd-fit", index, misfits, problem.theta(state.x))

        chunk = chunk_for(60 * self.work * (len(theta) if stepper is GAUSS_NEWTON else 1))
        state = iterate(
            stepper.step, task, stepper.start(task, problem.unknowns(theta)), chunk, report
        )
        return problem.theta(state.x), state.converged, stage

    def assess(self, theta: Array) -> Candidate:
        problem, stage = self.problem, stage_at(self.problem, theta, *RAW_DATA)
        error = jnp.linalg.norm(problem.predict(theta, problem.source) - problem.observed)
        misfit, blank = error / jnp.linalg.norm(problem.observed), jnp.full_like(theta, jnp.nan)
        flags = Flag.NOT_CONVERGED.where(True)
        return Candidate(theta, blank[:, None], blank, blank, blank, misfit, misfit, flags, stage)

    def chi_squared(self, theta: Array, best: Candidate) -> Float[Array, ""]:
        return jax.jit(cost)(self.problem, best.context, theta)


def _stepper(optimiser: optax.GradientTransformation | str | None, cheap_jacobian: bool) -> Stepper:
    if isinstance(optimiser, optax.GradientTransformation):
        return optax_stepper(optimiser)
    if optimiser == "gauss-newton" or (optimiser is None and cheap_jacobian):
        return GAUSS_NEWTON
    return optax_stepper(LBFGS)
