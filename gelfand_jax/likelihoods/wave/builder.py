"""From wave data and a sampling model to their likelihood, in the frequency domain or by time
stepping."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import detached, to_host, xp
from ...core.checks import require, require_shape
from ...core.tracing import is_traced, on_host
from ...data.clipping import at_the_rails, clipped_sensors
from ...data.kinds import channels_of, drives_in
from ...data.noise import additive_gain, rms
from ...errors import InputError, Unsupported
from ...estimation.case import Case
from ...estimation.layout import Layout
from ...forward.base import driven_wiring
from ...forward.lines import Clock
from ...forward.nd import NDMap, checked_horizon, impulses, scale_free_step, spectral_kernel
from ...forward.recording import Recording, as_neumann, excitation_of
from ...forward.spectrum import Spectrum, checked_modes
from ...forward.transfer import MOTION_ENTRIES
from ...forward.wave import Signals, require_samples, takes_dashpots
from ...graph.condensation import wiring_of
from ...graph.edges import Label
from ...graph.graph import require_no_negative_edge
from ...graph.marching import smallest_horizon
from ...graph.stencil import coefficients_of, stencil_of
from ..frequency.jacobian import Rig
from ..terms import TermBuilder
from .frequency_domain import FrequencyDomainLikelihood
from .from_spectrum import SpectralWaveLikelihood, as_signals
from .likelihood import WaveLikelihood
from .resampling import Resampling, warped
from .sampling import Sampling, likeliest_sampling
from .schedules import Content, content_of
from .time_stepping import TimeSteppingLikelihood

# dt^2 lambda_max for the ND map of a spectrum. It leaves room for mu to overshoot.
SPECTRAL_COURANT = 3.2
# On a large graph, real time is simulated by the wave scheme with this many steps for each sample.
WARP_SUBSTEPS = 2
# A recording whose Jacobian has up to this many complex entries is fitted in the frequency domain
# even if time stepping would do, since that needs no compiling.
SMALL = 4e6
# Up to this many, it is fitted there if it needs more than the plain scheme, such as damping.
AFFORDABLE = 1e8
# The frequency domain takes dense matrices, so it is used only up to this many vertices.
MOST_LINE_VERTICES = 1500
# From this many updates of a vertex, time stepping is costly enough that the stages are chosen from
# the record's spectrum.
LONG_RUN = 4_000_000


class WaveBuilder(TermBuilder):
    """`is_small` marks a small recording for which model selection will follow. It is fitted in the
    frequency domain, so that no trial needs compiling."""

    def __init__(self, case: Case, index: int, has_trials: bool) -> None:
        super().__init__(case, index, has_trials)
        if (steps := dict(case.options.beginnings).get(index)) is not None:
            self.data = jax.tree.map(
                lambda x: x[:, :steps] if np.ndim(x) else x, to_host(self.data)
            )
        data, options, self.has_trials = self.data, case.options, has_trials
        self.horizon, self.mesh, self.is_small = options.horizon, options.mesh, False
        if isinstance(data, Recording):
            shape = None, None, len(self.graph.boundary)
            require_shape(data.response, shape, "The recording", "a column for each sensor")
            require_samples(data.response.size, data.substeps or 1)
            if data.response.shape[1] < 3:
                raise InputError(
                    "The record is too short to show a response. Give at least 3 steps."
                )
            clock = Clock("scheme", data.substeps) if data.substeps else Clock("smooth")
            is_default = options.optimiser in (None, "gauss-newton") and self.mesh is None
            self.is_small = has_trials and is_default and self._jacobian_entries(clock) <= SMALL
        self.is_shaken = isinstance(data, Recording) and data.ground is not None

    def _jacobian_entries(self, clock: Clock) -> float:
        """The size of the Jacobian in the frequency domain; infinite if a solve is too large."""
        assert isinstance(self.data, Recording)
        (shots, steps, b), size = self.data.response.shape, len(self.graph._topology.vertices)
        bins = clock.line_count(steps)
        if size > MOST_LINE_VERTICES or size * bins * max(b, shots) > MOTION_ENTRIES:
            return np.inf
        columns = size + len(self.graph.weights) * (self.priors.edge_std is not None)
        return columns * shots * b * bins

    def _suits_frequency_domain(self, sampling: Sampling, damping: str) -> bool:
        if not isinstance(self.data, Recording):
            return False
        is_wanted = self.is_small or self.is_shaken or not sampling.is_plain(damping)
        return is_wanted and self._jacobian_entries(sampling.clock) <= AFFORDABLE

    @cached_property
    def takes_real_time(self) -> bool:
        """Whether real time can be fitted in the frequency domain."""
        return self._suits_frequency_domain(Sampling(0, Clock("smooth")), "none")

    @property
    def is_costly(self) -> bool:
        """Whether it is a record that is costly to step through."""
        if not isinstance(self.data, Recording):
            return False
        shots, steps, _ = self.data.response.shape
        return len(self.graph.interior) * shots * steps >= LONG_RUN

    def first_setting(self) -> tuple[Sampling, str]:
        if isinstance(self.data, Recording):
            sampling, damping = likeliest_sampling(self.data, self.is_small)
            if self.has_trials and self.data.continuous is not False:
                sampling = sampling._replace(clipped=clipped_sensors(self.graph, self.data))
            return sampling, damping
        return Sampling(0, Clock("scheme")), "none"

    def drives(self, setting: Sampling) -> tuple[Label, ...]:
        is_driven = isinstance(self.data, NDMap | Recording) and not setting.unforced
        return drives_in(self.graph, self.data) if is_driven else ()

    def typical_omega(self) -> Float[Array, ""] | None:
        if not isinstance(self.data, Recording | NDMap):
            return None
        return self._content.top / 2 / to_host(self.data.dt)

    def driven(self) -> set[Label]:
        return channels_of(self.graph, self.data)[1] if isinstance(self.data, Recording) else set()

    def band(self, setting: Sampling) -> tuple[Float[Array, ""], Float[Array, ""]] | None:
        if not isinstance(self.data, Recording) or not self._takes_discrepancy(setting):
            return None
        low, top = self._content.band() / detached(self.data.dt)
        return low, top

    def _takes_discrepancy(self, setting: Sampling) -> bool:
        """A filter acts between the samples, so the force must be known there."""
        return setting.clock.kind == "smooth" and self.takes_real_time

    def pads_edges(self, setting: Sampling, damping: str) -> bool:
        return not self._suits_frequency_domain(setting, damping)

    @cached_property
    def _content(self) -> Content:
        if isinstance(self.data, Recording):
            return content_of(detached(self._observed(self.data)), self.data.quantity)
        assert isinstance(self.data, NDMap)
        return content_of(detached(as_signals(self.data.kernel)), "displacement")

    def likelihood(self, layout: Layout, setting: Sampling) -> WaveLikelihood:
        graph, data, damping = self.graph, self.data, layout.damping.kind
        is_plain = setting.is_plain(damping)
        fields: dict[str, Any] = {
            "stated": xp.reshape(self.noise, 1),
            "plausible": self.priors.plausible_misfit
            if is_plain
            else self.priors.plausible_in_responses,
            "heard": self._heard,
            "n": len(graph.interior),
            "is_measured": not is_plain,
            "trends": None,
            "unclipped": None,
            "pattern": None,
            "gain": np.ones(()),
            "skipped": setting.skipped,
        }
        if isinstance(data, Recording):
            fields["trends"] = setting.trends(data.response.shape[1], detached(data.dt))
        if isinstance(data, Recording) and setting.clipped:
            is_clipped = np.array([label in setting.clipped for label in graph.boundary])
            fields["unclipped"] = ~(at_the_rails(np.asarray(detached(data.response))) & is_clipped)
        if self._suits_frequency_domain(setting, damping):
            return self._in_frequency_domain(layout, setting, fields)
        require_no_negative_edge(graph, "the wave scheme")
        if damping == "edges" and not takes_dashpots(graph):
            raise Unsupported(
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
            return self._by_time_stepping(data, setting, fields)
        return self._of_nd_map(
            layout, fields | {"substeps": 1, "resampling": None, "content": None}
        )

    @cached_property
    def _heard(self) -> Any:
        """Which traces were recorded, or None if all were. A missing one starts with NaN."""
        first = on_host(self.data.response) if isinstance(self.data, Recording) else None
        return (
            None if first is None or not np.isnan(first[:, :1]).any() else ~np.isnan(first[:, :1])
        )

    def _observed(self, recording: Recording) -> Signals:
        response = to_host(recording.response)
        return response if self._heard is None else xp.where(self._heard, response, 0)

    def _source(self, recording: Recording, setting: Sampling) -> Signals:
        if (source := excitation_of(recording)) is None or setting.unforced:
            return xp.zeros(recording.response.shape)
        # A long record is not copied just to clear a first sample that is zero already.
        if not setting.hit and (is_traced(source) or source[:, 0].any()):
            source = source * (np.arange(source.shape[1]) > 0)[None, :, None]
        message = (
            "The source is zero, or the record too short to show a response. Drive it before the "
            "last sample; for a free decay, leave the force out."
        )
        return to_host(require(source, (detached(source)[:, :-1] != 0).any(), lambda: message))

    def _in_frequency_domain(
        self, layout: Layout, setting: Sampling, fields: dict[str, Any]
    ) -> FrequencyDomainLikelihood:
        graph, data = layout.graph, self.data
        assert isinstance(data, Recording)
        # A free decay has no drives, and is given silent ones at its sensors.
        drives = self.drives(setting)
        gain_rows = [layout.drives.index(x) for x in drives] or range(len(graph.boundary))
        loaded = (drives or graph.boundary) + graph.interior * (setting.skipped is not None)
        b, force = len(graph.boundary), self._source(data, setting)
        series = layout.series if self._takes_discrepancy(setting) else None
        wiring = driven_wiring(graph, loaded)
        return FrequencyDomainLikelihood(
            source=force if data.forced else -to_host(graph.boundary_mu)[None, None] * force,
            observed=self._observed(data),
            dt=to_host(data.dt),
            rig=Rig(
                wiring, xp.asarray(np.array(gain_rows)), b, data.quantity, series, setting.drag
            ),
            content=self._content,
            clock=setting.clock,
            pendant=graph.has_sensors and not data.forced,
            **fields,
        )

    def _by_time_stepping(
        self, data: Recording, setting: Sampling, fields: dict[str, Any]
    ) -> TimeSteppingLikelihood:
        if setting.skipped is not None or self.is_shaken:
            what = "A shaken base" if self.is_shaken else "A free decay"
            raise Unsupported(
                f"{what} is fitted line by line, which needs more than {AFFORDABLE:.0e} "
                f"numbers here, or over {MOST_LINE_VERTICES} vertices. Use fewer steps, or "
                "fit its modes."
            )
        source, substeps, resampling = self._source(data, setting), setting.clock.substeps, None
        if setting.clock.kind != "scheme":
            substeps = WARP_SUBSTEPS
            resampling = warped(source.shape[1], substeps, data.quantity)
        elif setting.hit or data.quantity != "displacement":
            resampling = Resampling(None, None, data.quantity)
        network = to_host(coefficients_of(self.graph))
        return TimeSteppingLikelihood(
            source=as_neumann(network, source) if data.forced else source,
            observed=self._observed(data),
            dt=to_host(data.dt),
            instant="sensors" if data.forced else "boundary",
            substeps=substeps,
            resampling=resampling,
            content=self._content if self.is_costly else None,
            **fields,
        )

    def _of_nd_map(self, layout: Layout, fields: dict[str, Any]) -> TimeSteppingLikelihood:
        graph, data, b = self.graph, self.data, len(self.graph.boundary)
        if isinstance(data, NDMap):
            require_shape(data.kernel, (None, b, b), "kernel", "an ND map of this graph")
            # With damping the instant term lingers, so it cannot be left out by its lag alone.
            damped = layout.damping.kind != "none"
            return TimeSteppingLikelihood(
                source=impulses(b, len(data.kernel)),
                observed=as_signals(data.kernel, instant=damped),
                dt=to_host(data.dt),
                instant="boundary" if damped else "none",
                **fields | _noise_of_nd_map(data, damped),
            )
        modes = checked_modes(graph, data, "NDFit")
        assert isinstance(data, Spectrum)
        fields["stated"] = np.full(1, np.nan)  # the given level is the spectrum's, not the map's
        T = checked_horizon(graph, self.horizon or 3 * smallest_horizon(graph._topology))
        dt = scale_free_step(modes.eigenvalues, SPECTRAL_COURANT)
        return SpectralWaveLikelihood(
            source=impulses(b, 2 * T + 1),
            observed=as_signals(spectral_kernel(graph, modes, dt, T)),
            dt=to_host(dt),
            instant="none",
            wiring=wiring_of(layout.graph._topology),
            spectrum=data,
            given=self.noise,
            **fields,
        )


def _noise_of_nd_map(nd: NDMap, instant: bool) -> dict[str, Any]:
    """The fields of its likelihood that say which samples have noise, and how much."""
    (kernel, std), first = to_host((nd.kernel, nd.std)), 0 if instant else 1
    # As signals, the lags follow samples of padding.
    is_held = (np.arange(len(kernel) + 1) > first)[None, :, None]
    if std is None:
        return {"unclipped": is_held, "gain": additive_gain(kernel, kernel[first:])}
    level = rms(std[first:]) / rms(kernel[first:])
    pattern = xp.where(is_held, as_signals(std, instant), std.max()) ** 2 / level**2
    return {"unclipped": is_held, "pattern": pattern, "stated": xp.reshape(level, 1)}


def record_of(term: TermBuilder) -> tuple[WaveBuilder, Recording]:
    """For the questions that are asked only of a record."""
    assert isinstance(term, WaveBuilder) and isinstance(term.data, Recording)
    return term, term.data
