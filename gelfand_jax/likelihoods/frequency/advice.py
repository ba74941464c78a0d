"""What a search is told of a frequency response, and of any response to a force."""

from collections.abc import Iterable
from functools import partial
from typing import Any, ClassVar

from ...data.kinds import channels_of
from ...diagnostics.faults import Hypothesis, Suspicion
from ...estimation.priors import DAMPINGS
from ...forward.base import base_of
from ...graph.marching import marching_plan
from ..advice import (
    FEW_PROBES,
    MOST_PERTURBATIONS,
    MOST_PROBES,
    PROBES_PER_UNKNOWN,
    SHALLOW,
    Adviser,
    Attempts,
    Question,
    Questions,
)
from ..variants import Setup
from .faults import misreadings, reversals
from .first_checks import first_checks
from .questions import whether_drag, which_band, which_errors

# With no more sensors than this, other weights may give the very same response.
FEW_SENSORS = 3


class ResponseAdviser(Adviser):
    # A descent goes through many stages, so it gets fewer restarts than one on modes.
    restarts: ClassVar[int] = 12

    def attempts(self, setup: Setup, is_default: bool, has_failed: bool) -> Attempts:
        """A drive at a sensor gives the modes at all sensors, from which layer stripping may prove
        that there is one answer. That takes known edges."""
        graph, unknowns = self.case.graph, setup.model.unknowns
        heard, driven = channels_of(graph, self.data)
        # If every vertex is watched, the balance of forces is linear in the weights and the
        # springs, and a loose one has no second minimum beside it.
        is_all_watched = heard >= set(graph.interior)
        priors, is_deep = self.case.priors, graph.depth > SHALLOW
        is_open = bool(priors.variables) or (
            priors.unknown_springs is not None and not is_all_watched
        )
        has_cause = is_open or len(heard) <= FEW_SENSORS or (has_failed and is_deep)
        is_whole = len(heard) == len(graph.boundary) and not heard.isdisjoint(driven)
        probes = min(PROBES_PER_UNKNOWN * unknowns.sought_count, MOST_PROBES)
        if (
            not has_cause
            or unknowns.groups > MOST_PROBES * PROBES_PER_UNKNOWN
            or (is_whole and not (is_deep or is_open) and marching_plan(graph).reached.all())
        ):
            probes = 0
        probes = max(probes, FEW_PROBES) if has_failed else probes
        perturbations = 0 if is_all_watched else MOST_PERTURBATIONS
        return Attempts(max(self.restarts, probes), probes, perturbations, is_all_watched)

    def suspicions(self) -> list[Suspicion]:
        return first_checks(self.case, self.index, None)

    @property
    def may_be_approximate(self) -> bool:
        return True

    def questions(self) -> Questions:
        questions: list[Question] = []
        if not self.term.data._is_band:
            questions.append(partial(which_band, self.index))
        # Errors that are forces lead to a fit of the balance of forces. With no measured force in
        # that balance, the noise of the sensors would bias it towards soft springs.
        if self.term.table.bias_bounds is not None and not self._is_shaken:
            questions.append(partial(which_errors, self.index))
        return Questions(questions, self._of_base())

    @property
    def _is_shaken(self) -> bool:
        return base_of(self.case.graph) in self.term.driven()

    def _of_base(self) -> list[Question]:
        return [partial(whether_drag, self.index)] if self._is_shaken else []

    def dampings(self) -> tuple[str, ...] | None:
        return DAMPINGS

    def misreadings(self) -> Iterable[Hypothesis]:
        return misreadings(self.case, self.index)

    def faults(self, predicted: Any) -> Iterable[Hypothesis]:
        return () if predicted is None else reversals(self.case, self.index, predicted)
