"""Fitting log mu to wave data, by gradients through the wave scheme."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ..core.checks import as_count, as_positive, require, require_shape
from ..core.derivatives import dense_solve, implicit_root
from ..core.devices import Devices, as_mesh
from ..core.tracing import frozen, is_traced
from ..errors import InputError
from ..forward.nd import NDMap, checked_horizon, impulses, spectral_kernel
from ..forward.noise import Data
from ..forward.recording import Recording, as_neumann
from ..forward.spectrum import Spectrum, checked_modes
from ..forward.stability import step_for
from ..forward.wave import direct_term
from ..graph.edges import Label
from ..graph.graph import Graph, checked_mu
from ..graph.marching import smallest_horizon
from ..graph.network import by_label
from ..graph.stencil import stencil_of
from .method import Estimate, Method, Monitor
from .result import Flag
from .search import Candidate, as_estimate, fixed_logs, known_vertices, search, start_logs
from .wave_checks import as_signals
from .wave_descent import GAUSS_NEWTON
from .wave_misfit import (
    WaveProblem,
    best_constant,
    cost,
    courant,
)
from .wave_routes import WaveFitter

MOST_SUBSTEPS = 16


class NDFit(Method):
    """Least squares on an ND map, a recording, or the ND map of a complete spectrum.

    Attributes:
        optimiser: Any Optax optimiser, "lbfgs" or "gauss-newton". By default Gauss-Newton
            where its Jacobian is cheap, and L-BFGS elsewhere, finished by a few
            Gauss-Newton steps if the Jacobian fits.
        start: A first guess: a number, an array or a mapping. By default the best constant.
        fixed: Weights known beforehand, by label.
        bounds: (lowest, highest) weights, each a number or an array.
        prior_std: The standard deviation of log mu about `start`, as a prior.
        continuation: Whether to approach the data by stages in frequency or in time.
        T: The horizon of the ND map that is made from a spectrum.
        max_steps: The most steps in each stage.
        restarts: The most further attempts, if the first does not explain the data.
        devices: "all", or a list of devices, to share the shots out.
    """

    name: ClassVar[str] = "nd-fit"
    optimiser: optax.GradientTransformation | str | None = eqx.field(default=None, static=True)
    start: Any = eqx.field(default=None, kw_only=True)
    fixed: Mapping[Label, Any] | None = eqx.field(default=None, kw_only=True)
    bounds: tuple[Any, Any] | None = eqx.field(default=None, kw_only=True)
    prior_std: Any = eqx.field(default=None, kw_only=True)
    continuation: bool = eqx.field(default=True, static=True, kw_only=True)
    T: int | None = eqx.field(default=None, static=True, kw_only=True)
    max_steps: int | None = eqx.field(default=None, static=True, kw_only=True)
    restarts: int | None = eqx.field(default=None, static=True, kw_only=True)
    devices: Devices = eqx.field(
        default=None,
        static=True,
        kw_only=True,
        converter=lambda d: tuple(d) if isinstance(d, list) else d,
    )

    def __check_init__(self) -> None:
        named = self.optimiser in (None, "lbfgs", "gauss-newton")
        if not (named or isinstance(self.optimiser, optax.GradientTransformation)):
            raise InputError('optimiser must be an Optax optimiser, "lbfgs" or "gauss-newton".')
        if self.bounds is not None and (
            not isinstance(self.bounds, tuple | list) or len(self.bounds) != 2
        ):
            raise InputError(f"bounds is {self.bounds!r}. Give a pair: (lowest, highest).")
        for name, least in (("T", 2), ("max_steps", 1), ("restarts", 0)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, least)

    def _known(self, graph: Graph) -> tuple[int, ...]:
        return known_vertices(graph, self.fixed)

    def _estimate(
        self, graph: Graph, data: Data, noise: Float[Array, ""], monitor: Monitor
    ) -> Estimate:
        problem = self._pose(graph, data)
        estimate = self._fit(problem, data, noise, monitor)
        if not isinstance(data, Recording) or data.substeps or is_traced((problem, estimate)):
            return estimate
        # A fit that failed at the edge of stability points to coarsely sampled data.
        edge = courant(problem, jnp.log(estimate.mu) - 0.2) >= 4
        while edge and _worth_more(estimate) and problem.substeps < MOST_SUBSTEPS:
            problem = replace(problem, substeps=2 * problem.substeps)
            monitor.log.append(f"Trying {problem.substeps} substeps.")
            finer = self._fit(problem, data, noise, monitor)
            if finer.misfit < estimate.misfit:
                estimate = finer
            edge = estimate.misfit == finer.misfit
        return estimate

    def _fit(self, problem: WaveProblem, data: Data, noise: Array, monitor: Monitor) -> Estimate:
        guess = frozen(start_logs(problem.graph, self.start, Monitor()))
        start = best_constant(frozen(problem)) if guess is None else guess
        if self.prior_std is not None:
            problem = replace(problem, prior=(start, as_positive(self.prior_std, "prior_std")))
        spectrum = data if isinstance(data, Spectrum) else None
        fitter = WaveFitter(
            self.optimiser,
            self.continuation,
            self.max_steps,
            *frozen((problem, spectrum, noise)),
            start,
            monitor,
        )
        quick = fitter.stepper is GAUSS_NEWTON
        restarts = (6 if quick else 2) if self.restarts is None else self.restarts
        free = fixed_logs(problem.graph, self.fixed)[0]
        best, rival_gap = search(fitter, frozen(problem.graph), free, restarts, 0, quick, monitor)
        estimate = as_estimate(best, rival_gap)
        if is_traced(problem):
            return estimate._replace(mu=jnp.exp(_differentiable(problem, best, fitter.dense)))
        return estimate

    def _pose(self, graph: Graph, data: Data) -> WaveProblem:
        b, substeps, direct = len(graph.boundary), 1, jnp.zeros(())
        if isinstance(data, Recording):
            require_shape(data.source, (None, None, b), "The recording", "a column for each sensor")
            source, dt, substeps = data.source, data.dt, data.substeps or 1
            if data.forced:
                source = as_neumann(graph, source)
            else:
                direct = direct_term(graph, source)
            observed = data.response - direct
            excited = (frozen(source)[:, 1:-1] != 0).any()
            dt = require(
                dt,
                excited,
                lambda: (
                    "The source is zero, or the record too short to show a response. Drive it "
                    "between the first sample and the last."
                ),
            )
        else:
            if isinstance(data, NDMap):
                require_shape(data.kernel, (None, b, b), "kernel", "an ND map of this graph")
                kernel, dt = data.kernel, data.dt
            else:
                modes = checked_modes(graph, data, "NDFit")
                T = checked_horizon(graph, self.T or 3 * smallest_horizon(graph._topology))
                dt = step_for(modes.eigenvalues.max(), 3.2)  # leaves room for mu to overshoot
                kernel = spectral_kernel(graph, modes, dt, T)
            source, observed = impulses(b, len(kernel)), as_signals(kernel)
        free, held = fixed_logs(graph, self.fixed)
        return WaveProblem(
            graph=graph,
            stencil=stencil_of(graph._topology),
            source=source,
            observed=observed,
            direct=direct,
            dt=dt,
            free=jnp.asarray(free),
            held=held,
            bounds=None if self.bounds is None else _log_bounds(graph, self.bounds),
            prior=None,
            independent_noise=not isinstance(data, Spectrum),
            substeps=substeps,
            mesh=as_mesh(self.devices),
        )


def _worth_more(estimate: Estimate) -> bool:
    flags = Flag(int(estimate.flags))
    failed = Flag.STRUCTURED | Flag.TOO_LARGE | Flag.ABOVE_NOISE | Flag.UNSTABLE
    return bool(flags & failed) and Flag.INTERRUPTED not in flags


def _log_bounds(graph: Graph, bounds: tuple[Any, Any]) -> Float[Array, "2 n"]:
    arrays = (by_label(bound, graph.interior, "bounds", "interior vertex") for bound in bounds)
    logs = jnp.log(jnp.stack([checked_mu(graph, array, "A bound") for array in arrays]))
    return require(
        logs, (logs[0] < logs[1]).all(), lambda: "bounds must be (lowest, highest), and differ."
    )


@jax.jit(static_argnames="dense")
def _differentiable(problem: WaveProblem, best: Candidate, dense: bool) -> Float[Array, " n"]:
    """The minimum as the root of its gradient, for the implicit function theorem."""
    stage = best.context._replace(source=problem.source, target=problem.observed)
    moves = problem.free
    if problem.bounds is not None:
        moves &= (jnp.abs(best.theta[None] - problem.bounds) > 1e-6).all(axis=0)
    rest = jnp.where(problem.free, best.theta, problem.held)

    def score(theta: Array) -> Array:
        gradient = jax.grad(cost, 2)(problem, stage, jnp.where(moves, theta, rest))
        return jnp.where(moves, gradient / stage.size, theta - rest)

    def iterative(operator: Any, rhs: Array) -> Array:
        return jax.lax.custom_linear_solve(
            operator,
            rhs,
            lambda f, y: jax.scipy.sparse.linalg.cg(f, y, tol=1e-8)[0],
            symmetric=True,
        )

    converged = best.flags & int(Flag.NOT_CONVERGED) == 0
    return implicit_root(score, best.theta, dense_solve if dense else iterative, converged)
