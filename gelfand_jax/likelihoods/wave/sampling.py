"""Sampling models: what the samples of a recording stand for."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import xp
from ...core.tracing import on_host
from ...data.clipping import clipping_words
from ...data.trends import DRIFT_DEGREE, TONE_TERMS, polynomials, sinusoids, tone_name
from ...errors import Remark
from ...forward.lines import Clock
from ...forward.recording import Recording, excitation_of
from ...graph.edges import Label
from ..frequency.builder import DRAG

# A force is rough if its second differences have this share of the energy that an impulse's have.
ROUGH_FORCE = 0.3
# This share of a force's energy is negligible, in judging when the force starts and ends.
ENDED = 1e-10


class Sampling(NamedTuple):
    """
    Attributes:
        clock: Whether the samples are of real time or of the wave scheme.
        offsets: Whether each of the `traces` may have a constant added.
        drift: Whether each may also drift slowly.
        tones: The frequencies in hertz of any steady tones in them, such as mains hum.
        clipped: The sensors whose samples at the ends of their range are left out.
        hit: Whether the scheme feels a force at the first sample, as real time does.
        skipped: None if the network starts at rest. Otherwise its state after this many samples is
            unknown, and with `unforced` the force is ignored from there on.
        drag: As in `Corrections`.
    """

    traces: int
    clock: Clock
    offsets: bool = False
    hit: bool = False
    skipped: int | None = None
    unforced: bool = False
    drift: bool = False
    tones: tuple[float, ...] = ()
    clipped: tuple[Label, ...] = ()
    drag: bool = False

    @property
    def unknowns(self) -> int:
        return self._trend_count * self.traces

    @property
    def _trend_count(self) -> int:
        if not (self.drift or self.tones):
            return int(self.offsets)
        return 1 + DRIFT_DEGREE * self.drift + TONE_TERMS * len(self.tones)

    def trends(self, steps: int, dt: Any) -> Float[Array, "trends steps 1"] | None:
        """The signals of which each trace may have any mix added."""
        if not self._trend_count:
            return None
        trends = [*polynomials(steps, DRIFT_DEGREE * self.drift)]
        trends += [x for hertz in self.tones for x in sinusoids(steps, hertz * dt)]
        return xp.stack(trends)[..., None]

    def is_plain(self, damping: str) -> bool:
        """Whether it is the paper's wave scheme, with nothing that a measurement would add."""
        is_scheme = self.clock.kind == "scheme" and damping == "none"
        return is_scheme and not (self._trend_count or self.hit or self.unforced)

    @property
    def words(self) -> list[str]:
        kind, substeps = self.clock
        clocks = {
            "smooth": "real time",
            "linear": "real time, with a force that is linear between samples",
            "scheme": "the wave scheme" + (f", with {substeps} substeps" if substeps > 1 else ""),
        }
        words = [f"The record is read as {clocks[kind]}."]
        if self.offsets:
            words.append("Each trace has an offset, which was fitted.")
        if self.drift:
            words.append("The traces drift. A cubic in time was removed from each.")
        words += [f"The traces hold {tone_name(x)}, which was removed." for x in self.tones]
        words += [f"{clipping_words(x)} Those samples were left out." for x in self.clipped]
        if self.hit and kind == "scheme":
            words.append("The force at the first sample was used.")
        if self.skipped and self.unforced:
            words.append(
                "The force did not fit the motion, and was dropped. Only the free decay is used, "
                "which cannot fix a factor that the weights and the edges share."
            )
        if self.skipped is not None:
            words.append(f"The state at sample {self.skipped} was fitted, as it is not known.")
        if self.drag:
            words.append(DRAG)
        return [Remark(x) for x in words]


def _known_excitation(recording: Recording) -> Float[np.ndarray, "shots steps drives"] | None:
    """None for a free decay, and where `jit` hides it."""
    excitation = excitation_of(recording)
    return None if excitation is None else on_host(excitation)


def is_rough(recording: Recording) -> bool:
    """Whether it matters what the force does between its samples."""
    if (force := _known_excitation(recording)) is None:
        return False
    bends = np.diff(np.pad(force, ((0, 0), (2, 0), (0, 0))), 2, axis=1)
    return bool((bends**2).sum() > ROUGH_FORCE * 6 * (force**2).sum())


def starts_with_force(recording: Recording) -> bool:
    force = _known_excitation(recording)
    return force is not None and bool((force[:, 0] ** 2).sum() > ENDED * (force**2).sum())


def is_only_a_hit(recording: Recording) -> bool:
    """Whether the force is at the first sample alone. The last is too late to matter."""
    force = _known_excitation(recording)
    return force is not None and starts_with_force(recording) and not force[:, 1:-1].any()


def is_of_real_time(recording: Recording) -> bool:
    """Whether that is beyond question. The motion of a base is all but always a measured one."""
    return recording.ground is not None if recording.continuous is None else recording.continuous


def likeliest_sampling(recording: Recording, has_trials: bool) -> tuple[Sampling, str]:
    """The sampling model and the damping to try first.

    With `has_trials`, they allow for damping and offsets wherever the record may be a measurement,
    since model selection can drop those again.
    """
    is_real = is_of_real_time(recording) or (
        has_trials and recording.continuous is None and not is_rough(recording)
    )
    is_rich = bool(is_real or (has_trials and recording.continuous is not False))
    shots, _, b = recording.response.shape
    sampling = Sampling(shots * b, Clock("smooth"), offsets=is_rich, hit=True)
    if not is_real:
        scheme = Clock("scheme", recording.substeps or 1)
        sampling = sampling._replace(clock=scheme, hit=is_only_a_hit(recording))
    if excitation_of(recording) is None:
        sampling = sampling._replace(skipped=0, unforced=True)
    return sampling, "rayleigh" if is_rich else "none"
