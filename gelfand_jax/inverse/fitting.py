"""What every fit does around the engine: its common options, the search, and the report."""

import abc
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import detached, to_host, xp
from ..core.checks import as_count, require_positive
from ..core.tracing import frozen, is_staging, is_traced, traced_like
from ..forward.noise import Data
from ..graph.edges import Label
from ..graph.graph import Graph, checked_mu
from ..graph.network import by_label
from .damping import gains_energy
from .findings import explain_doubts, free_directions
from .fit.assessment import Problem
from .fit.derivative import differentiable_mu
from .fit.model import Fit, Model, Objective
from .fit.moves import Best, Plan, Routes
from .fit.profile import profiled_std
from .fit.rounds import Report
from .fit.search import search
from .fit.unknowns import Unknowns, Vector
from .layout import Layout
from .method import Estimate, Method, Minimum, Monitor
from .result import Flag

# The data must decide this share of a weight for it to count as theirs.
RESOLVED = 0.5
# A rival minimum this many standard errors away makes a weight ambiguous. The error bars then grow,
# until every rival is within the second.
RIVAL_ERRORS, RIVAL_WITHIN = 5.0, 2.0
UNKNOWN_LIMIT = 8000


class Setup(NamedTuple):
    """`model` still carries derivatives, and the one in `problem` does not. `start` is the cold
    start, for a kind of data that has variants."""

    layout: Layout
    model: Model
    problem: Problem
    routes: Routes
    plan: Plan
    start: Float[Array, " n"] | None = None


class FitMethod(Method):
    start: Any = eqx.field(default=None, kw_only=True)
    prior_std: Any = eqx.field(default=None, kw_only=True)
    fixed: Mapping[Label, Any] | None = eqx.field(default=None, kw_only=True)
    restarts: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.restarts or 0, "restarts", 0)

    @abc.abstractmethod
    def _rewired(self, model: Any, graph: Graph) -> Model:
        """The model on a graph that has further idle edges."""

    @abc.abstractmethod
    def _predicted(self, setup: Setup, data: Data, fit: Fit) -> Data | None: ...

    def _screens_springs(self, problem: Problem) -> bool:
        """Whether the model has a Jacobian in the springs."""
        return True

    def _fixed(self) -> Mapping | None:
        return self.fixed

    def _guess(self, graph: Graph) -> Float[Array, " n"] | None:
        if self.start is None:
            return None
        start = self.start
        if not isinstance(start, Mapping):
            start = by_label(start, graph.interior, "start", "interior vertex")
        return xp.log(detached(checked_mu(graph, start, "start")))

    def _with_prior(self, graph: Graph, unknowns: Unknowns, centre: Array) -> Unknowns:
        if self.prior_std is None:
            return unknowns
        return unknowns.with_guess(centre, checked_prior_std(graph, self.prior_std))

    def _reporter(self, unknowns: Unknowns, monitor: Monitor) -> Report:
        def report(stage: Any, misfit: Any, x: Any) -> None:
            if not is_traced((stage.number, misfit, x)):
                monitor.report(self.name, stage.number, misfit, unknowns.log_mu(to_host(x)))

        return report

    def _solve(self, setup: Setup, data: Data, monitor: Monitor) -> Estimate:
        layout, model, problem, routes, plan, start = setup
        if is_traced(inputs := (problem.model, problem.unknowns)) or is_staging():
            routes.starts = traced_like(routes.starts, inputs)
        best = _searched(problem, routes, plan, monitor)
        if best is None:
            return self._interrupted(setup, monitor)
        estimate = self._reported(setup, best, monitor)
        estimate = estimate._replace(predicted=self._predicted(setup, data, best.fit))
        if start is not None and not is_traced(best):
            estimate = estimate._replace(minimum=_minimum(problem, best, start))
        live = layout.unknowns()
        if not (monitor.diagnoses and is_traced((model, live))):
            return estimate
        unknowns = replace(layout.attached(problem.unknowns), total=live.total)
        objective = Objective(model, unknowns, model.own_stage(best.fit.stage), best.fit.weights)
        converged = best.assessment.flags & int(Flag.NOT_CONVERGED) == 0
        mu = differentiable_mu(objective, best.fit.point.x, converged, problem.dense)
        return estimate._replace(mu=mu)

    def _tidied(self, setup: Setup, x: Vector) -> Vector:
        """Where a few cheap steps lead from the point at which a fit was interrupted."""
        return x

    def _interrupted(self, setup: Setup, monitor: Monitor) -> Estimate:
        assert monitor.latest is not None
        unknowns, misfit = setup.problem.unknowns, xp.asarray(monitor.latest.misfit)
        mu = xp.exp(unknowns.log_mu(self._tidied(setup, unknowns.at(xp.log(monitor.latest.mu)))))
        unknown = np.nan * mu
        flags = (Flag.INTERRUPTED | Flag.NOT_CONVERGED).where(True)
        return Estimate(mu, unknown[:, None], unknown, mu < 0, unknown, misfit, misfit, flags)

    def _reported(self, setup: Setup, best: Best, monitor: Monitor) -> Estimate:
        layout, problem = setup.layout, setup.problem
        unknowns, x, assessment = problem.unknowns, best.fit.point.x, best.assessment
        spread, std, resolution, _ = assessment.posterior
        flags, sound = assessment.flags, assessment.flags == 0
        converged = flags & int(Flag.NOT_CONVERGED | Flag.UNSTABLE | Flag.INTERRUPTED) == 0
        if monitor.diagnoses and not is_traced(best) and converged:
            springs = self._screens_springs(problem)
            wider = layout.widened() if not sound and problem.dense and springs else layout
            rewired = self._rewired(problem.model, frozen(wider.graph))
            further = explain_doubts(wider, problem._replace(model=rewired), best, monitor, springs)
            monitor.hints += free_directions(layout, unknowns, best)
            spread = xp.hstack([spread, further])
            if sound and problem.dense:
                std = profiled_std(
                    problem.objective(best.fit), best.fit.point, assessment.posterior
                )
            std = xp.sqrt(std**2 + (unknowns.log_mu_change(x, further) ** 2).sum(axis=1))

        mu, resolved = xp.exp(unknowns.log_mu(x)), resolution > RESOLVED
        rivalled = sound & (best.rival_gap > RIVAL_ERRORS * std + 1e-6)
        std = xp.maximum(std, sound * best.rival_gap / RIVAL_WITHIN)
        std = xp.hypot(std, unknowns.unfitted_std())
        # Where a weight rests on the weak prior alone, an error bar would be our own invention.
        meaningful = converged & (
            resolved | (self.prior_std is not None or layout.knowledge.smooth is not None)
        )
        fitted = layout.fitted(unknowns, x, xp.where(converged, spread, np.nan))
        sound &= ~(growing := gains_energy(fitted))
        return Estimate(
            mu=mu,
            spread=mu[:, None] * unknowns.log_mu_change(x, spread),
            std=xp.where(meaningful, mu * std, np.nan),
            trusted=sound & resolved & ~rivalled,
            resolution=resolution,
            misfit=assessment.misfit,
            noise=assessment.level,
            flags=flags
            | Flag.GROWING.where(growing)
            | Flag.AMBIGUOUS.where(rivalled.any())
            | Flag.UNCERTAIN.where(sound & ~resolved.all()),
            fitted=fitted,
        )


def _minimum(problem: Problem, best: Best, start: Float[Array, " n"]) -> Minimum:
    unknowns, fit, x = problem.unknowns, best.fit, best.fit.point.x
    residual = problem.model.residual(fit.point.comparison, fit.weights)
    at = unknowns.parameters(x)
    return Minimum(
        start=start,
        log_mu=at.log_mu,
        springs=at.springs,
        others={tolerance.name: x[place] for tolerance, place in unknowns.blocks()},
        error=xp.where(fit.weights > 0, residual / fit.weights, 0),
        weights=fit.weights,
        worth=fit.stage.worth,
        penalty=unknowns.penalty(x),
        freedom=best.assessment.noise.freedom.sum(),
        is_sound=~best.is_doubtful,
    )


def checked_prior_std(graph: Graph, prior_std: Any) -> Float[Array, " n"]:
    std = by_label(prior_std, graph.interior, "prior_std", "interior vertex")
    return detached(require_positive(std, lambda _: "prior_std"))


def _searched(problem: Problem, routes: Routes, plan: Plan, monitor: Monitor) -> Best | None:
    """None if Ctrl-C came before the first minimum."""
    reached: list[Best] = []

    def note(name: str, best: Best, is_new: bool) -> None:
        misfit = float(best.assessment.misfit)
        verdict = "rejected" if best.assessment.flags else "accepted"
        if is_new and not (reached and misfit > 0.99 * reached[-1].assessment.misfit):
            monitor.log.append(f"Fit {name}: misfit {misfit:.2e}, {verdict}.")
        monitor.attempt += 1
        reached[:] = [best]

    first = monitor.attempt
    try:
        best = search(problem, routes, plan, note)
    except KeyboardInterrupt:
        if monitor.latest is None:
            raise
        if not reached or monitor.latest.misfit < reached[0].assessment.misfit / 2:
            return None
        assessment = reached[0].assessment
        flags = assessment.flags | int(Flag.INTERRUPTED)
        return reached[0]._replace(assessment=assessment._replace(flags=flags))
    if monitor.attempt > first + 1:
        monitor.log.append(f"Kept the best of {monitor.attempt - first} attempts.")
    return best
