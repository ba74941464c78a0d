"""From a frequency response (FRF) to its likelihood."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import detached, xp
from ...core.checks import require_shape
from ...core.tracing import is_hidden, on_host
from ...data.kinds import channels_of
from ...errors import InputError, Remark
from ...estimation.blocks import Parameters
from ...estimation.case import Case
from ...estimation.layout import Layout
from ...estimation.noise import on_ladder
from ...forward.base import base_of, driven_wiring
from ...forward.response import FrequencyResponse
from ...forward.transfer import require_room
from ...graph.condensation import springs_in
from ...graph.edges import Label
from ..terms import TermBuilder
from .force_errors import whitening_for
from .jacobian import Rig
from .likelihood import ResponseLikelihood
from .table import tabulate

# The bias of an H1 estimate is at its bound if all the incoherence is noise in the force. That
# bound counts as this many standard errors, so that a 95% interval covers it with room for noise.
BIAS_BOUND_IN_ERRORS = 1.5
FORCE_ERRORS = Remark(
    "The errors look like forces on the structure, such as friction, and were weighted as such. "
    "The misfit is their size over that of the drive's force.",
    "The errors were taken for forces on the structure, such as friction.",
)
DRAG = Remark("Any damping of the weights acts on their absolute motion, as still air would.")


class Band(NamedTuple):
    """The sorted frequency bins from `first` up to `stop`. `hertz` has the frequencies of them all,
    unless `jit` hides those. `force_errors` are the parameters from which the covariance of errors
    is made, if those are taken for unknown forces. `drag` is as in `Corrections`."""

    first: int
    stop: int
    hertz: Float[np.ndarray, " lines"] | None
    force_errors: Parameters | None = None
    drag: bool = False

    @property
    def unknowns(self) -> int:
        return 0

    @property
    def ends(self) -> str:
        assert self.hertz is not None
        return f"{self.hertz[self.first]:.4g} to {self.hertz[self.stop - 1]:.4g} Hz"

    @property
    def words(self) -> list[str]:
        if self.hertz is None:
            return []
        ends = self.ends
        words: list[str] = [f"Band: {ends}, all {len(self.hertz)} lines."]
        if left_out := len(self.hertz) - self.stop + self.first:
            words = [
                Remark(f"Band: {ends}, around the modes. The other {left_out} lines do not fit.")
            ]
        if self.force_errors is not None:
            words.append(FORCE_ERRORS)
        return [*words, DRAG] if self.drag else words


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
        is_base = np.array([label == base_of(self.graph) for label in drives])
        self.table, self.stated = tabulate(data, self.noise, is_base)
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

    def driven(self) -> set[Label]:
        return channels_of(self.graph, self.data)[1]

    def band(self, setting: Band) -> tuple[Float[Array, ""], Float[Array, ""]]:
        table = detached(self.table.lines(slice(setting.first, setting.stop)))
        is_used = table.measured.any(axis=(1, 2))
        return xp.where(is_used, table.omega, np.inf).min(), (is_used * table.omega).max()

    def force_noise(self, setting: Band) -> dict[Label, Float[Array, ""]]:
        if self.table.bias_bounds is None:
            return {}
        table = detached(self.table.lines(slice(setting.first, setting.stop)))
        stds = on_ladder(table.common_bias_bounds() / BIAS_BOUND_IN_ERRORS, 4)
        return dict(zip(self.drives(setting), stds, strict=True))

    def likelihood(self, layout: Layout, setting: Band) -> ResponseLikelihood:
        drives = self.drives(setting)
        gain_rows: Any = np.array([layout.drives.index(label) for label in drives])
        wiring, b = driven_wiring(layout.graph, drives), len(self.graph.boundary)
        rig = Rig(wiring, gain_rows, b, self.data.quantity, layout.series, setting.drag)
        table, whitening = self.table.lines(slice(setting.first, setting.stop)), None
        if (parameters := setting.force_errors) is not None:
            # A layout may have further edges, of weight zero, before the grounding.
            idle = len(springs_in(layout.graph)) - len(parameters["springs"])
            springs = xp.insert(parameters["springs"], np.full(idle, -len(self.graph.ground)), 0)
            plain = replace(rig, series=None)
            whitening = whitening_for(plain, detached(table), parameters | {"springs": springs})
        plausible = excused = self.priors.plausible_in_responses
        if table.noise_ratios is not None:
            # Averaging only lowers the noise from what the coherence shows of a single segment.
            plausible = xp.maximum(excused, xp.sqrt(table.typical(table.noise_ratios)))
        return ResponseLikelihood(
            rig=rig,
            table=table,
            whitening=whitening,
            stated=self.stated,
            plausible=plausible,
            excused=excused,
        )
