"""What a search is told of a time record, an ND map, or the ND map of a spectrum."""

from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from ...data.averaging import Averaging, plan_averaging
from ...data.clipping import clipped_sensors
from ...diagnostics.faults import Suspicion
from ...errors import InputError
from ...estimation.priors import DAMPINGS
from ...forward.base import base_of
from ...forward.lines import Clock
from ...forward.recording import Recording, excitation_of
from ...forward.wave import takes_dashpots
from ..advice import Question, Questions, Record
from ..frequency.advice import ResponseAdviser
from ..frequency.first_checks import first_checks
from ..modal.slips import slips_in
from .builder import WaveBuilder
from .clock_questions import how_many_substeps, whether_at_rest, which_clock
from .hidden_drive import hidden_drive
from .sampling import Sampling
from .trace_questions import whether_clipped, whether_drift, whether_offsets, which_tones
from .trapping import trapped_modes

# A response takes dense matrices at each frequency, so a larger graph keeps to its record.
MOST_VERTICES = 300


class WaveAdviser(ResponseAdviser):
    # A descent on waves takes longer still.
    restarts: ClassVar[int] = 6
    term: WaveBuilder

    @property
    def _may_be_real_time(self) -> bool:
        return isinstance(self.data, Recording) and self.data.continuous is not False

    @property
    def _is_measured(self) -> bool:
        """Whether it may be of real time, and is small enough to be fitted as such."""
        return self._may_be_real_time and self.term.takes_real_time

    @cached_property
    def _plan(self) -> Averaging | None:
        try:
            return plan_averaging(self.data)
        except InputError:
            return None

    def suspicions(self) -> list[Suspicion]:
        if not (self._may_be_real_time and self.data.forced):
            return []
        return first_checks(self.case, self.index, self._plan)

    def obstacle(self) -> str | None:
        n, base = len(self.case.graph.interior), base_of(self.case.graph)
        if isinstance(self.data, Recording) and (words := hidden_drive(self.data, n, base)):
            return words
        if not self.term.is_costly or self.term.takes_real_time:
            return None
        return trapped_modes(self.data)

    def record(self) -> Record | None:
        """A user who has chosen how a record is to be fitted gets that."""
        options, size = self.case.options, len(self.case.graph._topology.vertices)
        is_left_to_us = options.optimiser is None and options.mesh is None and options.continuation
        return self if self._may_be_real_time and is_left_to_us and size <= MOST_VERTICES else None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.response.shape

    @property
    def onset(self) -> int:
        excitation = excitation_of(self.data)
        sizes = [1] if excitation is None else np.abs(excitation).max(axis=(0, 2))
        return int(np.argmax(np.greater(sizes, np.max(sizes) / 2)))

    @property
    def averaging(self) -> Averaging | None:
        """A clipped sample can be left out of a record, but not out of an average."""
        return (
            None
            if self._plan is None or clipped_sensors(self.case.graph, self.data)
            else self._plan
        )

    @property
    def is_large(self) -> bool:
        return not (self.term.is_small or self.case.options.as_waves)

    @property
    def may_be_approximate(self) -> bool:
        return self._is_measured

    def questions(self) -> Questions:
        if not isinstance(self.data, Recording):
            return Questions()
        k = self.index
        before: list[Question] = [partial(which_clock, k)]
        after: list[Question] = [partial(whether_offsets, k), *self._of_base()]
        last: list[Question] = [partial(how_many_substeps, k)]
        if self._is_measured:
            before += [partial(whether_drift, k), partial(which_tones, k, True)]
            after += [partial(whether_clipped, k), partial(whether_drift, k)]
            after += [partial(which_tones, k, False)]
        if self.term.takes_real_time:
            last.append(partial(whether_at_rest, k))
        return Questions(before, after, last)

    def dampings(self) -> tuple[str, ...] | None:
        if self.case.options.as_waves:
            return None
        on_edges = takes_dashpots(self.case.graph) or self.term.takes_real_time
        return DAMPINGS if on_edges else DAMPINGS[:-1]

    def may_start_undamped(self) -> bool:
        """A record that is said to be of the wave scheme does."""
        return isinstance(self.data, Recording)

    def plainest(self, setting: Sampling) -> Sampling:
        return setting._replace(clock=Clock("smooth"), hit=True) if self._is_measured else setting

    def slips(self, misfit: float) -> list[str]:
        return slips_in(self.case, self.index, misfit)
