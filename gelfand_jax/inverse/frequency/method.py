"""Maximum likelihood on a frequency response."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ...core.arrays import detached, to_device, xp
from ...core.checks import as_count, require_dense_size, require_shape
from ...core.tracing import is_hidden
from ...errors import InputError
from ...forward.noise import Data, with_measured
from ...forward.response import FrequencyResponse, driven_wiring
from ...forward.transfer import require_room
from ...graph.graph import Graph
from ...graph.twins import swaps
from ..damping import DampingPlan, damping_axis
from ..fit.assessment import Problem
from ..fit.model import Fit
from ..fit.moves import Plan
from ..fitting import UNKNOWN_LIMIT, FitMethod, Setup
from ..knowledge import Knowledge
from ..layout import Layout
from ..method import Estimate, Minimum, Monitor
from ..scouting import scouts_for
from ..variants import Fitter, choose_variant
from .bands import Variant, band_axis
from .model import ResponseModel, predict
from .routes import ResponseRoutes, best_constant
from .slopes import Rig
from .table import tabulate

RESTARTS = 12


class FrequencyFit(FitMethod):
    """Maximum likelihood on a frequency response, with its damping.

    Attributes:
        start: A first guess: a number, an array or a mapping. By default the best constant.
        prior_std: The standard deviation of log mu about `start`, as a prior.
        fixed: Weights known beforehand, by label.
        max_steps: The most Gauss-Newton steps on the likelihood in one attempt.
        restarts: The most further attempts, if the first does not explain the data.
    """

    name: ClassVar[str] = "frequency-fit"
    max_steps: int = eqx.field(default=200, static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.max_steps, "max_steps")

    def _estimate(
        self, graph: Graph, data: Data, knowledge: Knowledge, monitor: Monitor
    ) -> Estimate:
        whole = response_model(graph, data, knowledge)
        assert isinstance(data, FrequencyResponse)

        def prepare(variant: Variant, near: Minimum | None, monitor: Monitor) -> Setup:
            model = replace(whole, table=whole.table.lines(slice(*variant.band)))
            plan = DampingPlan(variant.damping, detached(whole.table.typical_omega))
            drives = data.drives or graph.boundary
            layout = Layout(graph, knowledge, self.fixed, drives=drives, damping=plan)
            return self._setup(layout, model, data, near, monitor)

        fitter = Fitter(prepare, lambda setup, monitor: self._solve(setup, data, monitor))
        damping = "rayleigh" if knowledge.damping == "auto" else knowledge.damping
        hertz: Any = detached(whole.table.omega) / (2 * np.pi)
        first = Variant(graph, damping, (0, len(hertz)), hertz)
        if is_hidden((graph, data, knowledge, self)):
            return fitter.fit(first, None, monitor)
        early = [partial(band_axis, fitter)] * (not data._is_band)
        late = [damping_axis] * (knowledge.damping == "auto")
        return choose_variant(fitter, first, early, late, monitor)

    def _setup(
        self,
        layout: Layout,
        model: ResponseModel,
        data: Data,
        near: Minimum | None,
        monitor: Monitor,
    ) -> Setup:
        graph, model = layout.given, self._rewired(model, layout.graph)
        held, unknowns = detached((model, layout.unknowns()))
        require_dense_size(unknowns.size, "FrequencyFit", UNKNOWN_LIMIT, "State fewer tolerances.")
        guess = self._guess(graph) if near is None else near.start
        start = best_constant(held, unknowns) if guess is None else guess
        unknowns, nearby = self._with_prior(graph, unknowns, start), None
        if near is not None:
            nearby = "from the best of the trials", layout.point_near(unknowns, near), near.worth
        elif monitor.resume is not None:
            nearby = "resumed", unknowns.at(xp.log(monitor.resume.mu)), 1.0
        report = self._reporter(unknowns, monitor)
        routes = ResponseRoutes(held, unknowns, unknowns.at(start), nearby, self.max_steps, report)
        problem = Problem(held, unknowns, True, None, layout.knowledge.plausible_in_responses)
        has_failed = near is not None and not near.is_sound
        scouts = scouts_for(layout, data, has_failed) if monitor.diagnoses else 0
        restarts = max(RESTARTS, scouts) if self.restarts is None else self.restarts
        restarts *= monitor.diagnoses
        exchanges = swaps(graph._topology, layout.marks(data))[: 4 * restarts]
        log_stiffness = held.rig.log_stiffness(unknowns.nominal)
        plan = Plan(restarts, scouts, restarts, exchanges, log_stiffness)
        return Setup(layout, model, problem, routes, plan, start)

    def _rewired(self, model: Any, graph: Graph) -> ResponseModel:
        return model.rewired(graph)

    def _predicted(self, setup: Setup, data: Data, fit: Fit) -> Data:
        """NaN outside the band."""
        model, parameters = setup.problem.model, setup.problem.unknowns.parameters(fit.point.x)
        assert isinstance(model, ResponseModel) and isinstance(data, FrequencyResponse)
        values, rows = predict(model.rig, parameters, model.table.omega), model.table.rows
        order = xp.argsort(rows)
        place = xp.take(
            order, xp.searchsorted(xp.take(rows, order), np.arange(len(data.values))), mode="clip"
        )
        inside = (xp.take(rows, place) == np.arange(len(place))) & (detached(data.frequencies) > 0)
        values = xp.where(inside[:, None, None], xp.take(values, place, axis=0), np.nan)
        return with_measured(data, (to_device(values),))


def response_model(graph: Graph, data: Data, knowledge: Knowledge) -> ResponseModel:
    if not isinstance(data, FrequencyResponse):
        raise InputError(
            f"FrequencyFit needs a FrequencyResponse, not a {type(data).__name__}. Leave the "
            "method out, and one is chosen for these data."
        )
    drives, b = data.drives or graph.boundary, len(graph.boundary)
    meaning = "an entry for each sensor and drive; name the drives if they are not the sensors"
    require_shape(data.values, (None, b, len(drives)), "values", meaning)
    wiring, remedy = driven_wiring(graph, drives), "Choose a band (--band), or fewer lines."
    require_room(wiring.size, len(data.values), len(drives), "This fit", remedy)
    table, stated = tabulate(data, knowledge.noise)
    if not is_hidden(table.measured) and not table.measured.any():
        raise InputError(
            "The response has no value above 0 Hz. Check that the right data were loaded."
        )
    return ResponseModel(
        Rig(wiring, b, len(drives), data.quantity), table, stated, knowledge.plausible_in_responses
    )
