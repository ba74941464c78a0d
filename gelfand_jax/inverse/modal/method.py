"""Maximum likelihood on spectral data."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from ...core.arrays import detached, to_device, xp
from ...core.checks import as_count, require_dense_size
from ...core.tracing import frozen, is_hidden, is_staging, is_traced, on_host
from ...forward.modes import Modes
from ...forward.noise import Data
from ...forward.spectrum import SPARSE_FROM, Spectrum, checked_modes, has_every_value
from ...graph.condensation import wiring_of
from ...graph.graph import Graph
from ...graph.marching import marching_plan
from ...graph.twins import swaps
from ..explicit.layer_stripping import strip
from ..fit.assessment import Problem
from ..fit.model import Comparison
from ..fit.moves import Plan
from ..fit.unknowns import Vector
from ..fitting import UNKNOWN_LIMIT, FitMethod, Setup
from ..knowledge import Knowledge, checked_knowledge
from ..layout import Layout, owners
from ..method import Estimate, Monitor
from .jacobian import best_scales
from .model import ModalModel
from .routes import ModalRoutes
from .sparse_model import SparseModalModel
from .table import tabulate

SIZE_LIMIT, SPARSE_UNKNOWNS = 3000, 1000
TOO_LARGE = (
    f"Beyond it, a few modes can be fitted with up to {SPARSE_UNKNOWNS} groups or with a smooth "
    "prior, exact edges, and outside of jit and grad. Or fit a recording."
)
# The default number of restarts is this over the number of weights, within these limits.
RESTART_WORK, FEWEST_RESTARTS, MOST_RESTARTS = 6000, 3, 150
# With fewer values than this for each weight, a second minimum may explain them too. So many
# attempts for each weight then look for one, but by default only one in so many restarts.
AMPLE_DATA, SCOUTS_PER_WEIGHT, SCOUTING_SHARE = 10, 4, 3
# Layer stripping is clean if no row is further than this from orthogonal.
CLEAN_DEFECT = 0.05


class ModalFit(FitMethod):
    """Maximum likelihood on modes: all of them, the lowest, or a list with gaps.

    Attributes:
        start: A first guess: a number, an array or a mapping from labels.
        prior_std: The standard deviation of log mu about `start`, as a prior.
        fixed: Weights known beforehand, by label.
        normalised: False if each mode has an unknown scale.
        max_steps: The most Gauss-Newton steps on the likelihood in one attempt.
        restarts: The most further attempts, if the first does not explain the data. By default
            from 150 on a small graph down to 3 on a large one.
    """

    name: ClassVar[str] = "modal-fit"
    normalised: bool = eqx.field(default=True, static=True, kw_only=True)
    max_steps: int = eqx.field(default=100, static=True, kw_only=True)

    def __check_init__(self) -> None:
        as_count(self.max_steps, "max_steps")

    def _estimate(
        self, graph: Graph, data: Data, knowledge: Knowledge, monitor: Monitor
    ) -> Estimate:
        modes, n = checked_modes(graph, data), len(graph.interior)
        assert isinstance(data, Spectrum)
        is_sparse = _suits_sparse(graph, data, knowledge, self.fixed)
        if not is_sparse:
            require_dense_size(n, "ModalFit", SIZE_LIMIT, TOO_LARGE)
        layout = Layout(graph, knowledge, self.fixed)
        model = modal_model(layout.graph, modes, data, knowledge, self.normalised)
        if is_sparse:
            model = SparseModalModel(**vars(model), topology=graph._topology)
        held, unknowns = detached((model, layout.unknowns()))
        require_dense_size(unknowns.size, "ModalFit", UNKNOWN_LIMIT, "State fewer tolerances.")

        guess = self._guess(graph)
        start = guess if monitor.resume is None else xp.log(monitor.resume.mu)
        plan = partial(marching_plan, frozen(graph))
        routes = ModalRoutes(
            held, unknowns, start, plan, self.max_steps, self._reporter(unknowns, monitor)
        )
        centre = routes.constant if guess is None else guess
        routes.unknowns = unknowns = self._with_prior(graph, unknowns, centre)
        suspects = detached(layout.with_suspects(unknowns, thorough=False, springs=not is_sparse))
        problem = Problem(held, unknowns, True, suspects, knowledge.plausible_misfit)

        restarts, scouts = self._effort(n)
        probes = scouts * (not is_sparse)
        scouts *= not _has_one_answer(graph, model, layout)
        marks = layout.marks(data)
        exchanges = (
            np.zeros((0, n), int) if is_sparse else swaps(graph._topology, marks)[: 4 * restarts]
        )
        log_stiffness = xp.log(held.stiffness_diagonal(unknowns.nominal) + 1e-300)
        moves = Plan(restarts, scouts, probes, exchanges, log_stiffness)
        setup = Setup(layout, model, problem, routes, moves)
        return self._solve(setup, data, monitor)

    def _effort(self, n: int) -> tuple[int, int]:
        """The most restarts, and how many of them to make even if the data are explained."""
        if self.restarts is not None:
            return self.restarts, SCOUTS_PER_WEIGHT * n
        restarts = int(np.clip(RESTART_WORK // n, FEWEST_RESTARTS, MOST_RESTARTS))
        return restarts, min(SCOUTS_PER_WEIGHT * n, restarts // SCOUTING_SHARE)

    def _rewired(self, model: Any, graph: Graph) -> ModalModel:
        return replace(model, wiring=wiring_of(graph._topology))

    def _screens_springs(self, problem: Problem) -> bool:
        return not isinstance(problem.model, SparseModalModel)

    def _tidied(self, setup: Setup, x: Vector) -> Vector:
        assert isinstance(setup.routes, ModalRoutes)
        return setup.routes.glance(x)

    def _predicted(self, setup: Setup, data: Data, fit: Any) -> Spectrum:
        assert isinstance(setup.problem.model, ModalModel)
        return as_spectrum(setup.problem.model, fit.point.comparison, fit.weights)


def _suits_sparse(graph: Graph, spectrum: Spectrum, knowledge: Knowledge, fixed: Any) -> bool:
    n, springs = len(graph.interior), (knowledge.edge_std, knowledge.model_error)
    if n <= SPARSE_FROM or graph.massless or any(std is not None for std in springs):
        return False
    few = knowledge.smooth is not None or owners(graph, knowledge, fixed)[0].max() < SPARSE_UNKNOWNS
    listed = 2 * len(spectrum.eigenvalues) + len(graph.boundary)
    return bool(
        few and listed < n // 4 and not is_traced((graph, spectrum, knowledge)) and not is_staging()
    )


def modal_model(
    graph: Graph, modes: Modes, spectrum: Spectrum, knowledge: Knowledge, normalised: bool
) -> ModalModel:
    table, stated = tabulate(
        modes, spectrum, knowledge.noise, knowledge.frequency_noise, normalised
    )
    whole = len(modes.eigenvalues) == len(graph.interior) and has_every_value(spectrum)
    measured = on_host(table.measured)
    return ModalModel(
        wiring_of(graph._topology),
        table,
        stated,
        relative_frequencies=~xp.isnan(knowledge.frequency_noise),
        is_complete=whole and normalised,
        has_shapes=measured is None or bool(measured[:, 1:].any()),
    )


def as_spectrum(model: ModalModel, comparison: Comparison, weights: Any) -> Spectrum:
    """The predicted modes, in the order, signs and scales of the measured ones."""
    eigenvalues, shapes = comparison.predicted[:, 0], comparison.predicted[:, 1:]
    if not model.table.normalised:
        shapes = shapes * best_scales(comparison, weights)[:, None]
    rows = xp.argsort(model.table.rows)
    arrays = to_device((xp.take(eigenvalues, rows), xp.take(shapes, rows, axis=0)))
    blank = Spectrum(np.zeros(1), np.zeros((1, 1)))
    return eqx.tree_at(lambda s: (s.eigenvalues, s.boundary_values), blank, arrays)


def paired_spectrum(graph: Graph, mu: Any, spectrum: Spectrum) -> Spectrum:
    """The modes of these weights, laid out as a complete measured spectrum is."""
    knowledge, modes = checked_knowledge(graph), checked_modes(graph, spectrum)
    model = modal_model(graph, modes, spectrum, knowledge, True)
    layout = Layout(graph, knowledge, None)
    parameters = layout.unknowns().parameters(xp.log(np.asarray(mu)))
    return as_spectrum(model, model.compare(parameters, model.exact_stage()), None)


def _has_one_answer(graph: Graph, model: ModalModel, layout: Layout) -> bool:
    """Whether the data are ample, or layer stripping proves that they have a single answer."""
    measured = on_host(model.table.measured)
    count = model.table.shapes.size if measured is None else measured[:, 1:].sum()
    if count >= AMPLE_DATA * layout.groups or isinstance(model, SparseModalModel):
        return True
    if not model.is_complete or layout.tolerances:
        return False
    plan = marching_plan(frozen(graph))
    held, nominal = detached((model, layout.unknowns().nominal))
    if not plan.reached.all() or is_hidden(held):
        return False
    # Noise that spoils the march leaves room for a rival, deep inside.
    defects = strip(held.matrices(nominal), held.table.modes, plan).defects
    return bool(np.linalg.norm(defects, axis=1).max() < CLEAN_DEFECT)
