"""The ways to read a recording, and which of them are worth a trial."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...core.tracing import frozen, on_host
from ...forward.lines import REACH, Clock
from ...forward.recording import Recording
from ...graph.graph import Graph
from ..damping import damping_unknowns, damping_words
from ..variants import Alternative, Candidate

Best = Callable[[], Candidate]
# A force is rough if its second differences have this share of the energy that an impulse's have.
ROUGH = 0.3
# A force has ended where what is left of it has this share of its energy.
ENDED = 1e-10


class Reading(NamedTuple):
    """
    Attributes:
        hit: Whether the scheme feels a force at the first sample, as real time does.
        skipped: None if the network starts at rest. Otherwise its state after so many samples is
            unknown, and with `unforced` the force is ignored from there on.
    """

    graph: Graph
    shots: int
    clock: Clock
    damping: str = "none"
    offsets: bool = False
    hit: bool = False
    skipped: int | None = None
    unforced: bool = False

    @property
    def unknowns(self) -> int:
        offsets = self.offsets * self.shots * len(self.graph.boundary)
        return damping_unknowns(self.graph, self.damping) + offsets

    @property
    def is_plain(self) -> bool:
        return self.clock.kind == "scheme" and not (self.unknowns or self.hit or self.unforced)

    @property
    def words(self) -> list[str]:
        kind, substeps = self.clock
        clocks = {
            "smooth": "real time",
            "linear": "real time, with a force that is linear between samples",
            "scheme": "the wave scheme" + f", with {substeps} substeps" * (substeps > 1),
        }
        words = [f"The record is read as {clocks[kind]}.", damping_words(self.damping)]
        words += ["Each trace has an offset, which was fitted."] * self.offsets
        words += ["The force at the first sample was used."] * (self.hit and kind == "scheme")
        if self.skipped is not None:
            words.append(f"The state at sample {self.skipped} was fitted, as it is not known.")
        return words


def is_rough(recording: Recording) -> bool:
    """Whether it matters what the force does between its samples."""
    force = on_host(recording.source) if recording.source is not None else None
    if force is None:
        return False
    bends = np.diff(np.pad(force, ((0, 0), (2, 0), (0, 0))), 2, axis=1)
    return bool((bends**2).sum() > ROUGH * 6 * (force**2).sum())


def starts_with_force(recording: Recording) -> bool:
    force = on_host(recording.source) if recording.source is not None else None
    return force is not None and bool((force[:, 0] ** 2).sum() > ENDED * (force**2).sum())


def clock_axis(recording: Recording, by_lines: bool, best: Best) -> Iterator[Alternative]:
    """Readings that may both pass the checks are always set against each other."""
    scheme, first = Clock("scheme", recording.substeps or 1), best().variant
    is_open = by_lines and recording.source is not None
    choices: list[tuple[Clock, bool]] = []
    if recording.continuous is not True:
        choices += [(scheme, False)] * (not is_only_a_hit(recording))
        may_hit = recording.continuous is None or is_only_a_hit(recording)
        choices += [(scheme, True)] * (may_hit and starts_with_force(recording))
    if recording.continuous is not False:
        choices += [(Clock("smooth"), True), *[(Clock("linear"), True)] * is_open]
    choices = [choice for choice in choices if choice != (first.clock, first.hit)]
    for clock, hit in choices:
        yield Alternative(best().variant._replace(clock=clock, hit=hit))
    for clock, hit in choices:
        if not best().is_sound and by_lines and clock.kind != "linear":
            yield Alternative(best().variant._replace(clock=clock, hit=hit), cold=True)


def offset_axis(best: Best) -> Iterator[Alternative]:
    yield Alternative(best().variant._replace(offsets=not best().variant.offsets))


def start_axis(recording: Recording, best: Best) -> Iterator[Alternative]:
    """The network may have been moving already, or the sampling may not resolve a short hit. What
    follows is then still a sound record."""
    force, now = np.asarray(frozen(recording.source)), best()
    if now.is_sound or now.variant.skipped is not None or recording.continuous is False:
        return
    left = np.cumsum((force**2).sum(axis=(0, 2))[::-1])[::-1]
    end, steps = int((left > ENDED * left[0]).sum()), len(left)
    is_short = end < steps // 3
    skipped = end + 1 if is_short else min(REACH, steps // 4)
    reading = now.variant._replace(
        clock=Clock("smooth"), hit=True, skipped=skipped, unforced=is_short
    )
    yield Alternative(reading, comparable=False, last_resort=True)
    if not best().is_sound:
        yield Alternative(reading, cold=True, comparable=False, last_resort=True)


def is_only_a_hit(recording: Recording) -> bool:
    return starts_with_force(recording) and not np.asarray(frozen(recording.source))[:, 1:-1].any()


def first_reading(graph: Graph, recording: Recording, damping: str, open_minded: bool) -> Reading:
    """The likeliest. If `open_minded`, one that allows for damping and offsets where the record
    may be a measurement."""
    is_real = recording.continuous or (
        open_minded and recording.continuous is None and not is_rough(recording)
    )
    is_rich = open_minded and recording.continuous is not False
    if damping == "auto":
        damping = "rayleigh" if is_real or is_rich else "none"
    reading = Reading(
        graph, len(recording.response), Clock("smooth"), damping, bool(is_real or is_rich), True
    )
    if not is_real:
        scheme = Clock("scheme", recording.substeps or 1)
        reading = reading._replace(clock=scheme, hit=is_only_a_hit(recording))
    return reading._replace(skipped=0, unforced=True) if recording.source is None else reading
