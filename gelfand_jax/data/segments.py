"""How a record is cut up for spectral averaging.

Blows whose motion stays within their own stretch of the record are transformed whole. Any other
force, random or swept, is cut into overlapping segments under Hann's window.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.arrays import TINY

Signals = Float[np.ndarray, "shots steps b"]
# No segment is shorter than this, or its spectrum would have too few bins to show a mode.
SHORTEST = 64
# A segment of Hann's starts this many times in its own length, so that all samples count alike.
OVERLAPS = 4
# A drive needs at least this many segments, which are worth about half as many independent ones.
FEWEST_SEGMENTS = 10
# A force is striking where it is above this share of its peak.
STRIKING = 0.05
# Between blows, the root mean square of the force is below this share of its peak.
QUIET_FORCE = 0.02
# A blow, with any bounces, is over within this share of its stretch of the record.
BLOW_SHARE = 0.25
# A motion has died away once its root mean square is below this share of that at its height.
DIED_AWAY = 0.02
# The end of a stretch, and the height of its motion, are judged over this share of it.
END_SHARE = 0.1


class Segments(NamedTuple):
    """
    Attributes:
        shots, starts: Where each segment lies. It may start before the record, which is then taken
            to have been at rest.
        window: What every segment is multiplied by.
        is_forced: Where the force of each segment counts. Around a blow it is only noise.
        is_quiet: The samples from which drift and hum are judged, if not all.
        decay: The rate of an exponential window, for each step.
    """

    shots: Int[np.ndarray, " segments"]
    starts: Int[np.ndarray, " segments"]
    window: Float[np.ndarray, " length"]
    is_forced: Bool[np.ndarray, "segments length"] | None = None
    is_quiet: Bool[np.ndarray, "segments length"] | None = None
    decay: float = 0.0

    @property
    def are_blows(self) -> bool:
        return self.is_forced is not None

    def places(self) -> tuple[Int[np.ndarray, "segments 1"], Int[np.ndarray, "segments length"]]:
        """The shot and the step of each sample of each segment."""
        return self.shots[:, None], self.starts[:, None] + np.arange(len(self.window))[None, :]


def hann_segments(shots: int, steps: int, length: int, starts_at_rest: bool) -> Segments:
    hop = max(length // OVERLAPS, 1)
    starts = np.arange(starts_at_rest * (hop - OVERLAPS * hop), steps - length + 1, hop)
    window = np.sin(np.pi * np.arange(length) / length) ** 2
    return Segments(np.repeat(np.arange(shots), len(starts)), np.tile(starts, shots), window)


def hann_lengths(shots: int, steps: int) -> list[int]:
    """The lengths that leave enough segments in so many shots, from the longest, by halves."""
    in_each = -(-FEWEST_SEGMENTS // shots)
    longest = steps * OVERLAPS // (in_each + OVERLAPS - 1)
    lengths = (longest >> halvings for halvings in range(longest.bit_length()))
    return [length - length % OVERLAPS for length in lengths if length >= SHORTEST]


def acting(force: Signals) -> Bool[np.ndarray, "shots b"]:
    """Which drives have a force in each shot. An idle channel may hold noise, or an offset."""
    ranges = np.ptp(force, axis=1)
    return ranges > QUIET_FORCE * ranges.max(axis=1, keepdims=True)


def starts_at_rest(force: Signals, response: Signals) -> bool:
    """Whether the force starts from nothing, and the first two samples of the motion are far closer
    together than usual."""
    if np.abs(force[:, 0]).max() > STRIKING * np.ptp(force, axis=1).max():
        return False
    jumps = np.abs(np.diff(response, axis=1))
    is_still = jumps[:, 0].max() <= DIED_AWAY * np.sqrt((jumps**2).mean(axis=(0, 1))).max()
    return bool(is_still and np.abs(response[:, 0]).max() <= DIED_AWAY * np.abs(response).max())


def blows_in(force: Signals, response: Signals) -> Segments | None:
    """A segment for each blow; None if the force is not made of blows that can be told apart."""
    size = np.abs(force - np.median(force, axis=1, keepdims=True)).max(axis=2)
    is_striking = size > STRIKING * size.max(axis=1, keepdims=True)
    if is_striking.mean() > BLOW_SHARE or not is_striking.any(axis=1).all():
        return None
    found = [_stretches(shot, np.flatnonzero(row)) for shot, row in enumerate(is_striking)]
    shots, starts, ends_of_blows = np.concatenate(found).T
    next_starts = np.where(np.diff(shots, append=-1) == 0, np.roll(starts, -1), force.shape[1])
    # A last blow that the record cuts off would shorten all the others.
    is_whole = next_starts - starts >= np.median(next_starts - starts) / 2
    length = int((next_starts - starts)[is_whole].min())
    shots, starts, spans = shots[is_whole], starts[is_whole], (ends_of_blows - starts)[is_whole]
    if length < SHORTEST or spans.max() > BLOW_SHARE * length:
        return None

    segments = Segments(shots, starts, np.ones(length))
    steps = np.arange(length)[None, :]
    is_forced, sizes = steps < spans[:, None], size[segments.places()]
    if np.sqrt((sizes[~is_forced] ** 2).mean()) > QUIET_FORCE * sizes.max():
        return None
    left = _share_left(response[segments.places()])
    if left > DIED_AWAY and len(np.unique(shots)) < len(shots):
        return None
    decay = np.log(max(left / DIED_AWAY, 1)) / length
    has_not_begun = np.cumsum(is_striking[segments.places()], axis=1) == 0
    is_quiet = (has_not_begun & (steps < spans[:, None] // 4)) | (steps >= length // 2)
    return Segments(shots, starts, np.exp(-decay * steps[0]), is_forced, is_quiet, float(decay))


def _stretches(shot: int, striking: Int[np.ndarray, " some"]) -> Int[np.ndarray, "blows 3"]:
    """For each blow: its shot, where its stretch starts, and where its force is surely over. A
    bounce of the hammer belongs to the blow before it."""
    gaps = np.diff(striking)
    is_new = gaps > max(gaps.max(initial=0) * BLOW_SHARE, SHORTEST)
    firsts, lasts = striking[np.append(True, is_new)], striking[np.append(is_new, True)]
    # The skirts of a blow reach about as far again as its striking part.
    margins = lasts - firsts + 2
    starts = np.maximum(firsts - 2 * margins, 0)
    return np.column_stack([0 * starts + shot, starts, lasts + margins])


def _share_left(motion: Float[np.ndarray, "segments length b"]) -> float:
    """The root mean square of the motion at the end, over that at its height."""
    parts = np.array_split(motion, round(1 / END_SHARE), axis=1)
    sizes = np.sqrt([part.var(axis=1).mean() for part in parts])
    return float(sizes[-1] / (sizes.max() + TINY))
