"""From wave data and a way to read them, to the model that is fitted."""

from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from ...core.arrays import detached, to_host, xp
from ...core.checks import require, require_shape
from ...core.tracing import is_traced, on_host
from ...errors import InputError
from ...forward.lines import Clock
from ...forward.nd import NDMap, checked_horizon, impulses, spectral_kernel
from ...forward.noise import Data
from ...forward.recording import Recording, as_neumann
from ...forward.response import driven_wiring
from ...forward.spectrum import Spectrum, checked_modes
from ...forward.stability import step_for
from ...forward.transfer import MOTION_ENTRIES
from ...forward.wave import Signals, require_samples, takes_dashpots
from ...graph.condensation import wiring_of
from ...graph.graph import Graph, require_no_negative_edge
from ...graph.marching import smallest_horizon
from ...graph.stencil import coefficients_of, stencil_of
from ..damping import NO_DAMPING, DampingPlan, damping_axis
from ..frequency.slopes import Rig
from ..knowledge import DAMPINGS, Knowledge
from ..layout import Layout
from ..variants import Alternative, Axis
from .from_spectrum import SpectralWaveModel, as_signals
from .line_model import LineModel
from .model import WaveModel
from .readings import (
    Best,
    Reading,
    clock_axis,
    first_reading,
    is_only_a_hit,
    offset_axis,
    start_axis,
)
from .resampling import Resampling, warped
from .schedules import Content, content_of
from .scheme_model import SchemeModel

# dt^2 lambda_max for the ND map of a spectrum. It leaves room for mu to overshoot.
SPECTRAL_COURANT = 3.2
# A fit is at the edge of stability if log weights this much lower would be unstable.
NEAR_EDGE = 0.2
# A fit with this misfit has not even the size or the sign of the data.
HOPELESS = 1.0
SUBSTEPS, WARP_SUBSTEPS = (2, 4, 8, 16), 2
# Complex entries of a Jacobian on lines. Up to the first, any record is fitted so, and needs no
# compiling. Up to the second, one that is more than the plain scheme is.
SMALL, AFFORDABLE = 4e6, 1e8
MOST_LINE_VERTICES = 1500
# From so many updates of a vertex, a march is dear enough to choose its stages with care.
LONG_MARCH = 4_000_000


class ModelMaker:
    """Where `lines_first` allows it, a small recording is fitted line by line."""

    def __init__(
        self,
        graph: Graph,
        data: Data,
        knowledge: Knowledge,
        fixed: Mapping | None,
        horizon: int | None,
        mesh: Mesh | None,
        lines_first: bool,
    ) -> None:
        self.graph, self.data, self.knowledge, self.fixed = graph, data, knowledge, fixed
        self.horizon, self.mesh, self.is_small = horizon, mesh, False
        if isinstance(data, Recording):
            b = len(graph.boundary)
            require_shape(
                data.response, (None, None, b), "The recording", "a column for each sensor"
            )
            require_samples(data.response.size, data.substeps or 1)
            if data.response.shape[1] < 3:
                raise InputError(
                    "The record is too short to show a response. Give at least 3 steps."
                )
            clock = Clock("scheme", data.substeps) if data.substeps else Clock("smooth")
            self.is_small = lines_first and mesh is None and self._line_entries(clock) <= SMALL

    def _line_entries(self, clock: Clock) -> float:
        assert isinstance(self.data, Recording)
        (shots, steps, b), size = self.data.response.shape, len(self.graph._topology.vertices)
        lines = clock.line_count(steps)
        if size > MOST_LINE_VERTICES or size * lines * max(b, shots) > MOTION_ENTRIES:
            return np.inf
        columns = size + len(self.graph.weights) * (self.knowledge.edge_std is not None)
        return columns * shots * b * lines

    def _takes_lines(self, reading: Reading) -> bool:
        if not isinstance(self.data, Recording):
            return False
        if self.is_small:
            return self._line_entries(reading.clock) <= AFFORDABLE
        return not reading.is_plain and self._line_entries(reading.clock) <= AFFORDABLE

    def first_reading(self) -> Reading:
        damping = self.knowledge.damping
        if isinstance(self.data, Recording):
            return first_reading(self.graph, self.data, damping, self.is_small)
        return Reading(self.graph, 0, Clock("scheme"), "none" if damping == "auto" else damping)

    def axes(self) -> tuple[list[Axis], list[Axis]]:
        """The early and the late. On a large problem every trial is dear, so most of them wait
        until the fit has failed."""
        data = self.data
        optional: list[Axis] = []
        by_lines = self._by_lines
        if self.knowledge.damping == "auto":
            kinds = DAMPINGS if by_lines else DAMPINGS[: 3 + takes_dashpots(self.graph)]
            optional.append(partial(damping_axis, kinds=kinds))
        optional += [offset_axis] * isinstance(data, Recording)
        if not self.is_small:
            optional = [partial(_if_failed, axis) for axis in optional]
        if not isinstance(data, Recording):
            return [], optional
        early: list[Axis] = [partial(clock_axis, data, by_lines)]
        if self.knowledge.damping == "auto" and self.is_small:
            # A record that is said to be the scheme starts undamped. A search would cost more.
            early.append(partial(_if_failed, partial(damping_axis, kinds=("rayleigh",))))
        last = [partial(start_axis, data)] * by_lines
        return early, [*optional, self._substeps_axis, *last]

    def _substeps_axis(self, best: Best) -> Iterator[Alternative]:
        """A fit that fails at the edge of stability points to coarsely sampled data."""
        data = self.data
        assert isinstance(data, Recording)
        if data.substeps or data.continuous or best().is_sound or best().estimate.misfit > HOPELESS:
            return
        layout, plain = self.made(best().variant._replace(clock=Clock("scheme"), damping="none"))
        lighter = layout.unknowns().nominal._replace(log_mu=np.log(best().estimate.mu) - NEAR_EDGE)
        at_edge = bool(detached(plain).courant(detached(lighter)) >= 4)
        for substeps in SUBSTEPS if at_edge or self.is_small else ():
            before = best()
            finer = before.variant._replace(
                clock=Clock("scheme", substeps), hit=is_only_a_hit(data)
            )
            yield Alternative(finer, cold=at_edge and before.variant.clock.kind == "scheme")
            if best().is_sound:
                # Many substeps mimic real time, which may only have lacked this minimum as a start.
                clocks = clock_axis(data, self._by_lines, best)
                yield from (other for other in clocks if other.variant.clock.kind != "scheme")
                return
            if best() is before and (substeps > 4 or not self.is_small):
                return

    @cached_property
    def _by_lines(self) -> bool:
        return self._takes_lines(Reading(self.graph, 0, Clock("smooth")))

    @cached_property
    def _content(self) -> Content:
        if isinstance(self.data, Recording):
            return content_of(detached(self._observed(self.data)), self.data.quantity)
        assert isinstance(self.data, NDMap)
        return content_of(detached(as_signals(self.data.kernel)), "displacement")

    def made(self, reading: Reading) -> tuple[Layout, WaveModel]:
        graph, data, plan = self.graph, self.data, NO_DAMPING
        if reading.damping != "none":
            assert isinstance(data, Recording | NDMap)
            plan = DampingPlan(reading.damping, self._content.top / 2 / detached(data.dt))
        by_lines = self._takes_lines(reading)
        is_driven = isinstance(data, NDMap | Recording) and not reading.unforced
        layout = Layout(
            graph,
            self.knowledge,
            self.fixed,
            drives=graph.boundary * is_driven,
            damping=plan,
            padded=not by_lines,
        )
        fields: dict[str, Any] = {
            "stated": xp.reshape(self.knowledge.noise, 1),
            "plausible": self.knowledge.plausible_misfit
            if reading.is_plain
            else self.knowledge.plausible_in_responses,
            "heard": self._heard,
            "n": len(graph.interior),
            "is_measured": not reading.is_plain,
            "offsets": reading.offsets,
            "skipped": reading.skipped,
        }
        if by_lines:
            return layout, self._line_model(layout, reading, fields)
        require_no_negative_edge(graph, "the wave scheme")
        if reading.damping == "edges" and not takes_dashpots(graph):
            raise InputError(
                "On these data, dashpots on edges can be fitted only if no vertex is massless and "
                "each boundary vertex has one neighbour. Choose other damping."
            )
        fields |= {
            "stencil": stencil_of(layout.graph._topology),
            "boundary_mu": graph.boundary_mu,
            "edges": len(layout.graph.weights),
            "mesh": self.mesh,
            "single": False,
        }
        if isinstance(data, Recording):
            return layout, self._scheme_model(data, reading, fields)
        return layout, self._nd_model(
            layout, fields | {"substeps": 1, "resampling": None, "content": None}
        )

    @cached_property
    def _heard(self) -> Any:
        first = on_host(self.data.response) if isinstance(self.data, Recording) else None
        return (
            None if first is None or not np.isnan(first[:, :1]).any() else ~np.isnan(first[:, :1])
        )

    def _observed(self, recording: Recording) -> Signals:
        response = to_host(recording.response)
        return response if self._heard is None else xp.where(self._heard, response, 0)

    def _source(self, recording: Recording, reading: Reading) -> Signals:
        if recording.source is None or reading.unforced:
            return xp.zeros(recording.response.shape)
        source = to_host(recording.source)
        # A long record is not copied just to clear a first sample that is zero already.
        if not reading.hit and (is_traced(source) or source[:, 0].any()):
            source = source * (np.arange(source.shape[1]) > 0)[None, :, None]
        message = (
            "The source is zero, or the record too short to show a response. Drive it before the "
            "last sample; for a free decay, leave the force out."
        )
        return to_host(require(source, (detached(source)[:, :-1] != 0).any(), lambda: message))

    def _line_model(self, layout: Layout, reading: Reading, fields: dict[str, Any]) -> LineModel:
        graph, data = layout.graph, self.data
        assert isinstance(data, Recording)
        loaded = graph.boundary + graph.interior * (reading.skipped is not None)
        b, force = len(graph.boundary), self._source(data, reading)
        return LineModel(
            source=force if data.forced else -to_host(graph.boundary_mu)[None, None] * force,
            observed=self._observed(data),
            dt=to_host(data.dt),
            rig=Rig(driven_wiring(graph, loaded), b, b, data.quantity),
            content=self._content,
            clock=reading.clock,
            pendant=graph.has_sensors and not data.forced,
            **fields,
        )

    def _scheme_model(
        self, data: Recording, reading: Reading, fields: dict[str, Any]
    ) -> SchemeModel:
        if reading.skipped is not None:
            raise InputError(
                f"A free decay is fitted line by line, which needs more than {AFFORDABLE:.0e} "
                f"numbers here, or over {MOST_LINE_VERTICES} vertices. Use fewer steps, or "
                "fit its modes."
            )
        source, substeps, resampling = self._source(data, reading), reading.clock.substeps, None
        if reading.clock.kind != "scheme":
            substeps = WARP_SUBSTEPS
            resampling = warped(source.shape[1], substeps, data.quantity)
        elif reading.hit or data.quantity != "displacement":
            resampling = Resampling(None, None, data.quantity)
        is_long = len(self.graph.interior) * source.size // source.shape[2] >= LONG_MARCH
        network = to_host(coefficients_of(self.graph))
        return SchemeModel(
            source=as_neumann(network, source) if data.forced else source,
            observed=self._observed(data),
            dt=to_host(data.dt),
            direct="sensors" if data.forced else "boundary",
            substeps=substeps,
            resampling=resampling,
            content=self._content if is_long else None,
            **fields,
        )

    def _nd_model(self, layout: Layout, fields: dict[str, Any]) -> SchemeModel:
        graph, data, b = self.graph, self.data, len(self.graph.boundary)
        if isinstance(data, NDMap):
            require_shape(data.kernel, (None, b, b), "kernel", "an ND map of this graph")
            # With damping the instant term lingers, so it cannot be left out by its lag alone.
            damped = layout.damping.kind != "none"
            return SchemeModel(
                source=impulses(b, len(data.kernel)),
                observed=as_signals(data.kernel, instant=damped),
                dt=to_host(data.dt),
                direct="boundary" if damped else "none",
                **fields,
            )
        modes = checked_modes(graph, data, "NDFit")
        assert isinstance(data, Spectrum)
        fields["stated"] = np.full(1, np.nan)  # the given level is the spectrum's, not the map's
        T = checked_horizon(graph, self.horizon or 3 * smallest_horizon(graph._topology))
        dt = step_for(modes.eigenvalues.max(), SPECTRAL_COURANT)
        return SpectralWaveModel(
            source=impulses(b, 2 * T + 1),
            observed=as_signals(spectral_kernel(graph, modes, dt, T)),
            dt=to_host(dt),
            direct="none",
            wiring=wiring_of(layout.graph._topology),
            spectrum=data,
            given=self.knowledge.noise,
            **fields,
        )


def _if_failed(axis: Axis, best: Best) -> Iterator[Alternative]:
    """A variant that is not plain may also have something to shed."""
    for alternative in axis(best):
        if not best().is_sound or alternative.variant.unknowns < best().variant.unknowns:
            yield alternative
