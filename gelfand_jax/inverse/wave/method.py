"""Fitting log mu to wave data, by gradients through the wave scheme."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ...core.arrays import detached, to_device, to_host, xp
from ...core.checks import as_count, require, require_shape
from ...core.devices import Devices, as_mesh
from ...core.tracing import frozen, is_traced
from ...errors import InputError
from ...forward.nd import NDMap, checked_horizon, impulses, spectral_kernel
from ...forward.noise import Data, with_measured
from ...forward.recording import Recording, as_neumann
from ...forward.spectrum import Spectrum, checked_modes
from ...forward.stability import step_for
from ...graph.condensation import wiring_of
from ...graph.graph import Graph, checked_mu
from ...graph.marching import smallest_horizon
from ...graph.network import by_label
from ...graph.stencil import static_response, stencil_of
from ...graph.twins import swaps
from ..fit.assessment import Problem
from ..fit.model import Fit
from ..fit.moves import Plan
from ..fitting import FitMethod, Setup
from ..knowledge import Knowledge
from ..layout import Layout
from ..method import Estimate, Monitor
from ..result import Flag
from .from_spectrum import SpectralWaveModel, as_signals
from .model import WaveModel
from .routes import WaveRoutes
from .starts import best_constant, log_stiffness

# The default number of restarts, with Gauss-Newton and without.
QUICK_RESTARTS, SLOW_RESTARTS = 6, 2
# dt^2 lambda_max for the ND map of a spectrum. It leaves room for mu to overshoot.
SPECTRAL_COURANT = 3.2
# A fit is at the edge of stability if log weights this much lower would be unstable.
NEAR_EDGE = 0.2
MOST_SUBSTEPS = 16


class NDFit(FitMethod):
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
    bounds: tuple[Any, Any] | None = eqx.field(default=None, kw_only=True)
    continuation: bool = eqx.field(default=True, static=True, kw_only=True)
    T: int | None = eqx.field(default=None, static=True, kw_only=True)
    max_steps: int | None = eqx.field(default=None, static=True, kw_only=True)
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
        for name, least in (("T", 2), ("max_steps", 1)):
            if getattr(self, name) is not None:
                as_count(getattr(self, name), name, least)

    def _estimate(
        self, graph: Graph, data: Data, knowledge: Knowledge, monitor: Monitor
    ) -> Estimate:
        if self.bounds is not None and knowledge.total_mu is not None:
            raise InputError("bounds cannot be combined with total_mu. Use prior_std instead.")
        layout = Layout(graph, knowledge, self.fixed, drives=not isinstance(data, Spectrum))
        model = self._model(layout, data)
        estimate = self._fit(layout, model, data, monitor)
        if not isinstance(data, Recording) or data.substeps or is_traced((model, estimate)):
            return estimate
        # A fit that failed at the edge of stability points to coarsely sampled data.
        lighter = layout.unknowns().nominal._replace(log_mu=np.log(estimate.mu) - NEAR_EDGE)
        improving = model.courant(lighter) >= 4
        while improving and _worth_more(estimate) and model.substeps < MOST_SUBSTEPS:
            model, hints = replace(model, substeps=2 * model.substeps), monitor.hints
            monitor.log.append(f"Trying {model.substeps} substeps.")
            monitor.hints = []
            finer = self._fit(layout, model, data, monitor)
            improving = finer.misfit < estimate.misfit
            estimate, monitor.hints = (finer, monitor.hints) if improving else (estimate, hints)
        return estimate

    def _fit(self, layout: Layout, model: WaveModel, data: Data, monitor: Monitor) -> Estimate:
        graph, unknowns = layout.given, detached(layout.unknowns())
        held = replace(frozen(model), dt=detached(model.dt))
        if self.bounds is not None:
            bounds = detached(_log_bounds(graph, self.bounds))
            unknowns = replace(unknowns, bounds=xp.stack([unknowns.by_group(x) for x in bounds]))
        guess = self._guess(graph)
        start = best_constant(held, unknowns) if guess is None else guess
        unknowns = self._with_prior(graph, unknowns, start)
        options = self.optimiser, self.continuation, self.max_steps
        report = self._reporter(unknowns, monitor)
        routes = WaveRoutes(held, unknowns, start, *options, monitor.resume, report)
        problem = Problem(held, unknowns, routes.dense, None, layout.knowledge.plausible_misfit)
        restarts = QUICK_RESTARTS if routes.quick else SLOW_RESTARTS
        restarts = restarts if self.restarts is None else self.restarts
        exchanges = swaps(graph._topology, layout.marks(data)) if restarts else []
        stiffness = log_stiffness(held, unknowns.nominal)
        exchanges = np.reshape(exchanges, (-1, len(stiffness)))
        plan = Plan(restarts, 0, exchanges, stiffness, frugal=not routes.quick)
        return self._solve(Setup(layout, model, problem, routes, plan), data, monitor)

    def _model(self, layout: Layout, data: Data) -> WaveModel:
        graph, b = layout.given, len(layout.given.boundary)
        fields: dict[str, Any] = {
            "stencil": stencil_of(layout.graph._topology),
            "boundary_mu": graph.boundary_mu,
            "stated": xp.reshape(layout.knowledge.noise, 1),
            "edges": len(layout.graph.weights),
            "direct": "none",
            "substeps": 1,
            "mesh": as_mesh(self.devices),
        }
        if isinstance(data, Recording):
            require_shape(data.source, (None, None, b), "The recording", "a column for each sensor")
            source = as_neumann(graph, data.source) if data.forced else data.source
            fields["direct"] = "sensors" if data.forced else "boundary"
            fields["substeps"] = data.substeps or 1
            dt = to_host(_dt_if_excited(data))
            return WaveModel(source=source, observed=data.response, dt=dt, **fields)
        if isinstance(data, NDMap):
            require_shape(data.kernel, (None, b, b), "kernel", "an ND map of this graph")
            source, observed = impulses(b, len(data.kernel)), as_signals(data.kernel)
            return WaveModel(source=source, observed=observed, dt=to_host(data.dt), **fields)
        modes = checked_modes(graph, data, "NDFit")
        T = checked_horizon(graph, self.T or 3 * smallest_horizon(graph._topology))
        dt = step_for(modes.eigenvalues.max(), SPECTRAL_COURANT)
        fields["stated"] = np.full(1, np.nan)  # the given level is the spectrum's, not the map's
        return SpectralWaveModel(
            source=impulses(b, 2 * T + 1),
            observed=as_signals(spectral_kernel(graph, modes, dt, T)),
            dt=to_host(dt),
            wiring=wiring_of(layout.graph._topology),
            spectrum=data,
            given=layout.knowledge.noise,
            **fields,
        )

    def _rewired(self, model: Any, graph: Graph) -> WaveModel:
        model = replace(model, stencil=stencil_of(graph._topology), edges=len(graph.weights))
        if isinstance(model, SpectralWaveModel):
            return replace(model, wiring=wiring_of(graph._topology))
        return model

    def _predicted(self, setup: Setup, data: Data, fit: Fit) -> Data | None:
        model, predicted = setup.problem.model, fit.point.comparison.predicted
        assert isinstance(model, WaveModel)
        if isinstance(data, NDMap):
            parameters = setup.problem.unknowns.parameters(fit.point.x)
            sensors, drives = model.gains(parameters)
            loads = xp.diag(-to_host(model.boundary_mu) * drives)
            direct = (
                sensors[:, None]
                * static_response(model.network(parameters), model.stencil, loads).T
            )
            predicted = xp.concatenate([to_host(direct)[None], predicted[:, 2:].transpose(1, 2, 0)])
        return None if isinstance(data, Spectrum) else with_measured(data, (to_device(predicted),))


def _dt_if_excited(recording: Recording) -> Float[Array, ""]:
    message = (
        "The source is zero, or the record too short to show a response. Drive it between the "
        "first sample and the last."
    )
    excited = (detached(recording.source)[:, 1:-1] != 0).any()
    return require(recording.dt, excited, lambda: message)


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
