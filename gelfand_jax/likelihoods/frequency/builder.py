"""From a frequency response (FRF) to its likelihood."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.checks import require_shape
from ...core.tracing import is_hidden, on_host
from ...errors import InputError
from ...estimation.case import Case
from ...estimation.layout import Layout
from ...forward.response import FrequencyResponse, driven_wiring
from ...forward.transfer import require_room
from ...graph.edges import Label
from ..terms import TermBuilder
from .jacobian import Rig
from .likelihood import ResponseLikelihood
from .table import tabulate


class Band(NamedTuple):
    """The sorted frequency bins from `first` up to `stop`. `hertz` has the frequencies of them all,
    unless `jit` hides those."""

    first: int
    stop: int
    hertz: Float[np.ndarray, " lines"] | None

    @property
    def unknowns(self) -> int:
        return 0

    @property
    def words(self) -> list[str]:
        if self.hertz is None:
            return []
        ends = f"{self.hertz[self.first]:.4g} to {self.hertz[self.stop - 1]:.4g} Hz"
        if not (left_out := len(self.hertz) - self.stop + self.first):
            return [f"Band: {ends}, all {len(self.hertz)} lines."]
        return [f"Band: {ends}, around the modes. The other {left_out} lines do not fit."]


class ResponseBuilder(TermBuilder):
    data: FrequencyResponse

    def __init__(self, case: Case, index: int, has_trials: bool) -> None:
        super().__init__(case, index, has_trials)
        data, drives, b = self.data, self.drives(None), len(self.graph.boundary)
        meaning = "an entry for each sensor and drive; name the drives if they are not the sensors"
        require_shape(data.values, (None, b, len(drives)), "values", meaning)
        size, remedy = (
            driven_wiring(self.graph, drives).size,
            "Choose a band (--band), or fewer lines.",
        )
        require_room(size, len(data.values), len(drives), "This fit", remedy)
        self.table, self.stated = tabulate(data, self.noise)
        if not is_hidden(self.table.measured) and not self.table.measured.any():
            raise InputError(
                "The response has no value above 0 Hz. Check that the right data were loaded."
            )

    def first_setting(self) -> tuple[Band, str]:
        return Band(0, len(self.table.omega), on_host(self.table.omega / (2 * np.pi))), "rayleigh"

    def drives(self, setting: Any) -> tuple[Label, ...]:
        return self.data.drives or self.graph.boundary

    def typical_omega(self) -> Float[Array, ""]:
        return self.table.typical_omega

    def likelihood(self, layout: Layout, setting: Band) -> ResponseLikelihood:
        drives = self.drives(setting)
        gain_rows: Any = np.array([layout.drives.index(label) for label in drives])
        wiring, b = driven_wiring(layout.graph, drives), len(self.graph.boundary)
        return ResponseLikelihood(
            rig=Rig(wiring, gain_rows, b, self.data.quantity),
            table=self.table.lines(slice(setting.first, setting.stop)),
            stated=self.stated,
            plausible=self.priors.plausible_in_responses,
        )
