"""From a spectrum to its likelihood."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ...core.arrays import detached, xp
from ...core.checks import require_dense_size
from ...core.tracing import is_staging, is_traced, on_host
from ...estimation.case import Case, checked_case
from ...estimation.layout import Layout
from ...forward.spectrum import SPARSE_FROM, Spectrum, checked_modes, has_every_value
from ...graph.condensation import wiring_of
from ...graph.graph import Graph
from ..terms import TermBuilder
from .likelihood import ModalLikelihood
from .schedules import placed
from .sparse import SparseModalLikelihood
from .table import tabulate

# Each step takes a dense eigendecomposition, which beyond this many weights is too slow.
SIZE_LIMIT = 3000
# Sparse solves serve a larger graph, if it has no more unknowns than this.
SPARSE_UNKNOWNS = 1000
TOO_LARGE = (
    f"Beyond it, a few modes can be fitted with up to {SPARSE_UNKNOWNS} groups or with a smooth "
    "prior, exact edges, and outside of jit and grad. Or fit a recording."
)


class ModalBuilder(TermBuilder):
    screens: ClassVar[bool] = True
    data: Spectrum

    def __init__(self, case: Case, index: int, has_trials: bool) -> None:
        super().__init__(case, index, has_trials)
        self.modes = checked_modes(self.graph, self.data)
        self.is_sparse = _suits_sparse(case, self.data)
        if not self.is_sparse:
            require_dense_size(len(self.graph.interior), "ModalFit", SIZE_LIMIT, TOO_LARGE)

    def likelihood(self, layout: Layout, setting: None) -> ModalLikelihood:
        priors, n = self.priors, len(self.graph.interior)
        levels = self.noise, priors.frequency_noise
        table, stated = tabulate(self.modes, self.data, *levels, priors.normalised)
        is_whole = len(self.modes.eigenvalues) == n and has_every_value(self.data)
        measured = on_host(table.measured)
        likelihood = ModalLikelihood(
            wiring=wiring_of(layout.graph._topology),
            table=table,
            stated=stated,
            plausible=priors.plausible_misfit,
            relative_frequencies=~xp.isnan(priors.frequency_noise),
            place=xp.asarray(0),
            is_complete=is_whole and priors.normalised,
            has_shapes=bool(
                self.data.boundary_values.size if measured is None else measured[:, 1:].any()
            ),
        )
        if self.is_sparse:
            likelihood = SparseModalLikelihood(**vars(likelihood), topology=self.graph._topology)
        if len(table.values) == n:
            return likelihood
        held, nominal = detached((likelihood, layout.unknowns().nominal))
        return replace(likelihood, place=placed(held, nominal, xp.zeros(n)).plain)


def _suits_sparse(case: Case, spectrum: Spectrum) -> bool:
    """Whether to use sparse solves. They suit a few modes of a large graph with few unknowns, and
    they call SciPy, which cannot be traced. They have no Jacobian in the springs."""
    graph, priors, n = case.graph, case.priors, len(case.graph.interior)
    has_exact_springs = all(x is None for x in (priors.edge_std, priors.model_error, priors.edges))
    if n <= SPARSE_FROM or graph.massless or not has_exact_springs or len(case.data) > 1:
        return False
    has_few_unknowns = priors.smooth is not None or priors.owner.max() < SPARSE_UNKNOWNS
    has_few_modes = 2 * len(spectrum.eigenvalues) + len(graph.boundary) < n // 4
    is_on_host = case.options.allows_host and not (is_traced(case) or is_staging())
    return bool(has_few_unknowns and has_few_modes and is_on_host)


def paired_spectrum(graph: Graph, mu: Any, spectrum: Spectrum) -> Spectrum:
    """The modes of these weights, laid out as a complete measured spectrum is."""
    case = checked_case(graph, spectrum)
    layout = Layout(graph, case.priors)
    likelihood = ModalBuilder(case, 0, has_trials=False).likelihood(layout, None)
    parameters = layout.unknowns().parameters(xp.log(np.asarray(mu)))
    comparison = likelihood.compare(parameters, likelihood.exact_stage())
    return likelihood.as_data(spectrum, parameters, comparison, xp.ones_like(comparison.error))
