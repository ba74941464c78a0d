"""What a search is told of modes."""

from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from ...core.tracing import is_hidden, on_host
from ...diagnostics.faults import Hypothesis
from ...explicit.layer_stripping import strip
from ...forward.spectrum import Spectrum
from ...graph.marching import marching_plan
from ..advice import AMPLE_DATA, PROBES_PER_UNKNOWN, Adviser, Attempts
from ..variants import Setup
from .faults import omissions, repeats
from .slips import slips_in

# The restarts are this over the number of weights, which keeps their work about even.
RESTART_WORK = 6000
# However large the graph, there are this many; and however small, no more than this.
FEWEST_RESTARTS, MOST_RESTARTS = 3, 150
# By default, probes take at most one in so many of the restarts.
RESTARTS_PER_PROBE = 3
# Layer stripping is clean if no row is further than this from orthogonal.
CLEAN_DEFECT = 0.05


class ModalAdviser(Adviser):
    has_independent_values: ClassVar[bool] = True
    fits_quickly: ClassVar[bool] = True

    def attempts(self, setup: Setup, is_default: bool, has_failed: bool) -> Attempts:
        n, further = len(self.case.graph.interior), int(setup.model.unknowns.is_further().sum())
        restarts = int(np.clip(RESTART_WORK // n, FEWEST_RESTARTS, MOST_RESTARTS))
        if setup.model.needs_host:
            return Attempts(restarts, 0, 0)
        probes = PROBES_PER_UNKNOWN * (n + further)
        if is_default:
            probes = min(probes, restarts // RESTARTS_PER_PROBE)
        return Attempts(restarts, 0 if self._has_one_answer(setup) else probes, probes)

    def _has_one_answer(self, setup: Setup) -> bool:
        """Whether the data are ample, or layer stripping proves that they have a single answer."""
        likelihood, unknowns = setup.model.likelihoods[self.index], setup.model.unknowns
        table, measured = likelihood.table, on_host(likelihood.table.measured)
        count = table.shapes.size if measured is None else measured[:, 1:].sum()
        # However many the values, the user's own unknowns may enter in a way that has two answers.
        if self.case.priors.variables:
            return False
        if count >= AMPLE_DATA * unknowns.sought_count:
            return True
        # Every mode at every vertex gives the weights and the springs by a formula.
        graph, has_exact_gains = self.case.graph, not unknowns.frees("sensor_gains")
        is_all_watched = set(graph.boundary) == set(graph.interior) and not graph.massless
        if likelihood.is_complete and is_all_watched and has_exact_gains:
            return True
        if not likelihood.is_complete or unknowns.others or is_hidden(setup.model):
            return False
        if not (plan := marching_plan(self.case.graph)).reached.all():
            return False
        # Noise that spoils the stripping leaves room for a second minimum, deep inside.
        defects = strip(likelihood.matrices(unknowns.nominal), table.modes, plan).defects
        return bool(np.linalg.norm(defects, axis=1).max() < CLEAN_DEFECT)

    def slips(self, misfit: float) -> list[str]:
        return slips_in(self.case, self.index, misfit)

    def plain_faults(self) -> Iterable[Hypothesis]:
        return repeats(self.case, self.index, self.data)

    def faults(self, predicted: Spectrum) -> Iterable[Hypothesis]:
        return omissions(self.case, self.index, self.data, predicted)
