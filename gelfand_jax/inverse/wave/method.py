"""Fitting log mu to wave data."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import detached, host_arithmetic, to_device, xp
from ...core.checks import as_count, require
from ...core.devices import Devices, as_mesh
from ...core.tracing import is_hidden
from ...errors import InputError
from ...forward.nd import NDMap
from ...forward.noise import Data, with_measured
from ...forward.spectrum import Spectrum
from ...graph.graph import Graph, checked_mu
from ...graph.network import by_label
from ...graph.twins import swaps
from ..fit.assessment import Problem
from ..fit.model import Fit
from ..fit.moves import Plan
from ..fitting import FitMethod, Setup
from ..knowledge import Knowledge
from ..layout import Layout
from ..method import Estimate, Minimum, Monitor
from ..scouting import scouts_for
from ..variants import Fitter, choose_variant
from .maker import ModelMaker
from .model import WaveModel
from .readings import Reading
from .routes import Nearby, Options, WaveRoutes
from .scheme_model import SchemeModel

if TYPE_CHECKING:
    import optax

# The default number of restarts, with Gauss-Newton and without.
QUICK_RESTARTS, SLOW_RESTARTS = 6, 2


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
    optimiser: "optax.GradientTransformation | str | None" = eqx.field(default=None, static=True)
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
        if not (named or all(hasattr(self.optimiser, x) for x in ("init", "update"))):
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
        hidden = is_hidden((graph, data, knowledge, jax.tree.leaves(self)))
        mesh, is_default = as_mesh(self.devices), self.optimiser in (None, "gauss-newton")
        maker = ModelMaker(
            graph, data, knowledge, self.fixed, self.T, mesh, is_default and not hidden
        )

        def prepare(reading: Reading, near: Minimum | None, monitor: Monitor) -> Setup:
            return self._setup(*maker.made(reading), data, near, monitor)

        fitter = Fitter(prepare, lambda setup, monitor: self._solve(setup, data, monitor))
        first = maker.first_reading()
        if hidden or isinstance(data, Spectrum):
            return fitter.fit(first, None, monitor)
        # Between marches there is only a little algebra, and idle BLAS threads would take a core.
        with host_arithmetic(0):
            return choose_variant(fitter, first, *maker.axes(), monitor, not maker.is_small)

    def _setup(
        self, layout: Layout, model: WaveModel, data: Data, near: Minimum | None, monitor: Monitor
    ) -> Setup:
        graph, (held, unknowns) = layout.given, detached((model, layout.unknowns()))
        if self.bounds is not None:
            bounds = detached(_log_bounds(graph, self.bounds))
            unknowns = replace(unknowns, bounds=xp.stack([unknowns.by_group(x) for x in bounds]))
        guess = self._guess(graph) if near is None else near.start
        start = held.best_constant(unknowns) if guess is None else guess
        unknowns, nearby = self._with_prior(graph, unknowns, start), None
        if near is not None:
            nearby = Nearby("from the best of the trials", layout.point_near(unknowns, near))
        elif (resume := monitor.resume) is not None:
            nearby = Nearby("resumed", unknowns.at(xp.log(resume.mu)), resume.attempt, resume.stage)
        options = Options(self.optimiser, self.continuation, self.max_steps)
        report = self._reporter(unknowns, monitor)
        routes = WaveRoutes(held, unknowns, unknowns.at(start), nearby, options, report)
        problem = Problem(routes.rough_model, unknowns, routes.dense, None, held.plausible)
        has_failed = near is not None and not near.is_sound
        scouts = scouts_for(layout, data, has_failed) * routes.quick if monitor.diagnoses else 0
        restarts = max(QUICK_RESTARTS if routes.quick else SLOW_RESTARTS, scouts)
        restarts = (restarts if self.restarts is None else self.restarts) * monitor.diagnoses
        exchanges = swaps(graph._topology, layout.marks(data)) if restarts else []
        stiffness = held.log_stiffness(unknowns.nominal)
        exchanges = np.reshape(exchanges, (-1, len(stiffness)))
        probes = restarts * routes.quick
        plan = Plan(restarts, scouts, probes, exchanges, stiffness, frugal=not routes.quick)
        return Setup(layout, model, problem, routes, plan, start)

    def _rewired(self, model: Any, graph: Graph) -> WaveModel:
        return model.rewired(graph)

    def _predicted(self, setup: Setup, data: Data, fit: Fit) -> Data | None:
        model, predicted = setup.problem.model, fit.point.comparison.predicted
        assert isinstance(model, WaveModel)
        if isinstance(data, NDMap) and isinstance(model, SchemeModel):
            parameters = setup.problem.unknowns.parameters(fit.point.x)
            predicted = model.with_instant_term(parameters, predicted)[:, 1:].transpose(1, 2, 0)
        elif model.skipped:
            predicted = xp.where(fit.stage.taper > 0, predicted, np.nan)
        return None if isinstance(data, Spectrum) else with_measured(data, (to_device(predicted),))


def _log_bounds(graph: Graph, bounds: tuple[Any, Any]) -> Float[Array, "2 n"]:
    arrays = (by_label(bound, graph.interior, "bounds", "interior vertex") for bound in bounds)
    logs = jnp.log(jnp.stack([checked_mu(graph, array, "A bound") for array in arrays]))
    return require(
        logs, (logs[0] < logs[1]).all(), lambda: "bounds must be (lowest, highest), and differ."
    )
