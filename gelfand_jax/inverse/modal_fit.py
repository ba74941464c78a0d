"""Maximum likelihood on spectral data."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import as_count, require_dense_size
from ..core.derivatives import dense_solve, implicit_root
from ..core.tracing import entry, frozen, is_traced, when
from ..forward.modes import Modes, dense_modes
from ..forward.noise import Data
from ..forward.spectrum import checked_modes
from ..graph.edges import Label
from ..graph.graph import Graph
from ..graph.marching import Plan, marching_plan
from ..graph.operators import matrices_of
from . import modal_descent
from .bands import fit_bands
from .descent import chunk_for, iterate
from .layer_stripping import strip
from .likelihood import (
    ModalProblem,
    compare,
    gradient_of,
    pose,
    residuals,
    vertex_directions,
    weights_of,
)
from .method import Estimate, Method, Monitor
from .modal_checks import assess, sample_edges
from .result import Flag
from .search import Candidate, as_estimate, fixed_logs, known_vertices, search, start_logs

SIZE_LIMIT = 3000
FIRST_MODES = 3
AMPLE_DATA = 10
# What a route does on its way to the likelihood.
STRIP, BANDS, GROW = 1, 2, 4


class ModalFit(Method):
    """Maximum likelihood on a complete spectrum, or on its lowest modes.

    Attributes:
        start: A first guess: a number, an array or a mapping from labels.
        fixed: Weights known beforehand, by label.
        normalised: False if each mode has an unknown scale.
        max_steps: The most Gauss-Newton steps on the likelihood in one attempt.
        restarts: The most further attempts, if the first does not explain the data. By default
            from 80 on a small graph down to 3 on a large one.
    """

    name: ClassVar[str] = "modal-fit"
    start: Any = eqx.field(default=None, kw_only=True)
    fixed: Mapping[Label, Any] | None = eqx.field(default=None, kw_only=True)
    normalised: bool = eqx.field(default=True, static=True, kw_only=True)
    max_steps: int = eqx.field(default=100, static=True, kw_only=True)
    restarts: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.max_steps, "max_steps")
        as_count(self.restarts or 0, "restarts", 0)

    def _known(self, graph: Graph) -> tuple[int, ...]:
        return known_vertices(graph, self.fixed)

    def _estimate(
        self, graph: Graph, data: Data, noise: Float[Array, ""], monitor: Monitor
    ) -> Estimate:
        modes = checked_modes(graph, data)
        require_dense_size(len(graph.interior), "ModalFit", SIZE_LIMIT)
        free, held = fixed_logs(graph, self.fixed)
        problem = pose(matrices_of(graph), Modes(*modes[:2]), free, noise, self.normalised)
        fitter = _Fitter(self, *frozen((graph, problem, held)), monitor)
        n, (count, b) = len(free), modes.values.shape
        restarts = int(np.clip(2000 // n, 3, 80)) if self.restarts is None else self.restarts
        # The fewer data to each unknown, the likelier a second minimum that explains them too.
        scouts = 0 if count * b >= AMPLE_DATA * n else restarts
        best, rival_gap = search(fitter, frozen(graph), free, restarts, scouts, True, monitor)
        estimate = as_estimate(best, rival_gap)
        if is_traced((problem, held)):
            return estimate._replace(mu=jnp.exp(_differentiable(problem, held, best)))
        return estimate


class _Fitter:
    """The routes to a minimum: by bands, by adding modes a few at a time, or straight down."""

    def __init__(
        self, method: ModalFit, graph: Graph, problem: ModalProblem, held: Array, monitor: Monitor
    ) -> None:
        self.method, self.problem, self.monitor = method, problem, monitor
        self.edges = sample_edges(graph)
        (k, b), n = problem.data.values.shape, len(held)
        self.complete = problem.count == n and problem.normalised
        self.chunk = chunk_for(4 * k * b * n * n + 30 * n**3)
        constant, following = _plain_starts(problem, held)
        routes = [
            ("from a constant, adding modes in stages", constant, GROW),
            ("from the stiffness, adding modes in stages", following, GROW),
        ]
        self.plan = marching_plan(graph) if self.complete else None
        if self.complete:
            routes.insert(0, ("from a constant, through bands", constant, BANDS))
            routes[2:2] = [
                ("from layer stripping", constant, STRIP),
                ("from layer stripping, through bands", constant, STRIP | BANDS),
            ]
        self.restart_route = 0
        if (guess := frozen(start_logs(graph, method.start, monitor))) is not None:
            routes.insert(0, ("from the given start", jnp.where(problem.free, guess, held), 0))
            self.restart_route = 1
        self.routes = [name for name, _, _ in routes]
        self.starts = jnp.stack([start for _, start, _ in routes])
        self.kinds = np.array([kind for _, _, kind in routes] + [0])

    def descend(self, theta: Array, route: Any) -> Candidate:
        problem, monitor, kind = self.problem, self.monitor, entry(self.kinds, route)
        if (plan := self.plan) is not None:
            theta = when(kind & STRIP != 0, lambda theta: _stripped(problem, plan, theta), theta)
            theta = when(
                kind & BANDS != 0,
                lambda theta: fit_bands(
                    problem.matrices, problem.data, problem.free, theta, monitor
                ),
                theta,
            )
        active = np.where(self.kinds & GROW, min(FIRST_MODES, problem.count), problem.count)
        return self._run(theta, entry(active, route), self.method.max_steps, monitor)

    def assess(self, theta: Array) -> Candidate:
        return self._run(theta, np.int64(self.problem.count), 2, Monitor())

    def chi_squared(self, theta: Array, best: Candidate) -> Float[Array, ""]:
        return _chi_squared(self.problem, theta, best)

    def _run(self, theta: Array, active: Any, steps: int, monitor: Monitor) -> Candidate:
        def report(state: modal_descent.State, misfits: Array) -> None:
            monitor.report(ModalFit.name, 1, misfits, state.anchor.theta)

        state = modal_descent.start(self.problem, theta, active, steps)
        return assess(
            self.problem,
            iterate(modal_descent.step, self.problem, state, self.chunk, report),
            self.edges,
        )


@jax.jit
def _plain_starts(problem: ModalProblem, held: Array) -> tuple[Float[Array, " n"], ...]:
    """A constant, and weights in proportion to the stiffness, each scaled to the eigenvalues."""
    observed = problem.data.eigenvalues[: problem.count]

    def scaled(mu: Array) -> Array:
        model = dense_modes(problem.matrices, mu).eigenvalues
        moving = (model[: problem.count] > 1e-10 * model[-1]) & (observed > 0)
        shift = jnp.nanmedian(
            jnp.where(moving, jnp.log(model[: problem.count] / observed), jnp.nan)
        )
        return jnp.log(mu) + jnp.nan_to_num(shift)

    diagonal = jnp.diag(problem.matrices.stiffness)
    shapes = jnp.stack([jnp.ones_like(diagonal), jnp.where(diagonal > 0, diagonal, 1)])
    return tuple(jnp.where(problem.free[None], jax.lax.map(scaled, shapes), held[None]))


@jax.jit
def _stripped(problem: ModalProblem, plan: Plan, theta: Array) -> Float[Array, " n"]:
    """Layer stripping where its rows stay nearly orthogonal, and `theta` elsewhere."""
    mu, defects = strip(problem.matrices, problem.data, plan)
    lost = ~(jnp.linalg.norm(defects, axis=1) < 0.5) | ~(mu > 0) | ~jnp.isfinite(mu)
    return jnp.where(
        problem.free & ~(plan.rests_on & lost[None, :]).any(axis=1), jnp.log(mu), theta
    )


@jax.jit
def _chi_squared(problem: ModalProblem, theta: Array, best: Candidate) -> Float[Array, ""]:
    setting, weights = best.context
    return (residuals(problem, compare(problem, theta, setting), weights) ** 2).sum()


@jax.jit
def _differentiable(problem: ModalProblem, held: Array, best: Candidate) -> Float[Array, " n"]:
    """The minimum as the root of its score, for the implicit function theorem."""
    setting, weights = best.context
    unit = jnp.mean(weights**2 * frozen(compare(problem, best.theta, setting).predicted) ** 2)

    def score(theta: Array) -> Array:
        comparison = compare(problem, theta, setting)
        weights = weights_of(comparison, setting)
        weighted = weights * residuals(problem, comparison, weights)
        gradient = gradient_of(comparison, vertex_directions(comparison, problem.free), weighted)
        gradient += modal_descent.prior_precision(len(theta)) @ theta
        return jnp.where(problem.free, gradient / unit, theta - held)

    return implicit_root(score, best.theta, dense_solve, best.flags & int(Flag.NOT_CONVERGED) == 0)
