"""Stepped sines: a force that dwells at one frequency after another.

Each dwell gives one line of the response, as the ratio of the amplitudes of motion and force once
the motion has settled. Within a dwell the phase of the force is a straight line in time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..core.arrays import TINY, detached, fft_length, xp
from .trends import polynomials, sinusoids

Phase = Float[np.ndarray, " steps"]
# Along a dwell the phase stays within this many radians of a line. That leaves room for the ripple
# of a shaker's harmonics and of noise.
STRAIGHT = 0.5
# A sweep can be cut into such pieces too, but each bends by a quarter of that or more.
MOST_BEND = STRAIGHT / 8
# A dwell has at least this many cycles, so that its settled part can tell a sine from a drift.
FEWEST_CYCLES = 5
# This first share of a dwell is left to the transient.
SETTLING = 0.5
# The sine holds at least this share of the power of the force.
PURE = 0.9
# Two dwells are at one frequency if they would drift apart by less than this many cycles.
SAME_TONE = 0.05
# A stepped sine has at least so many frequencies, whose dwells hold this share of its energy.
FEWEST_LINES, LEAST_SHARE = 3, 0.8


class Dwell(NamedTuple):
    """`drive` is a column of the excitation, and `pitch` is in cycles for each step."""

    shot: int
    drive: int
    first: int
    stop: int
    pitch: float

    @property
    def settled(self) -> slice:
        return slice(self.first + int(SETTLING * (self.stop - self.first)), self.stop)

    def is_at(self, other: "Dwell") -> bool:
        longest = max(self.stop - self.first, other.stop - other.first)
        return abs(self.pitch - other.pitch) * longest < SAME_TONE


class SteppedSine(NamedTuple):
    """`lines` has the dwells at each frequency, from the lowest. `drives` are as in `Dwell`."""

    lines: tuple[tuple[Dwell, ...], ...]
    drives: Int[np.ndarray, " drives"]

    @property
    def pitches(self) -> Float[np.ndarray, " lines"]:
        return np.array([np.mean([dwell.pitch for dwell in line]) for line in self.lines])

    def words(self, dt: float) -> list[str]:
        return [
            f"The force is a stepped sine. The response has a line for each of its "
            f"{len(self.lines)} frequencies, from the latter half of each dwell."
        ]

    def estimate(
        self, force: Float[Array, "shots steps columns"], motion: Float[Array, "shots steps b"]
    ) -> tuple[Complex[Array, "lines b drives"], Float[np.ndarray, "lines b drives"]]:
        """H1 over the dwells of each line, or NaN where there are none. Its coherence is the sine's
        share in the power of the motion, which noise, harmonics and a transient all lower."""
        is_heard, motion = np.ptp(detached(motion), axis=1) > 0, xp.nan_to_num(motion)
        values, coherence = [], []
        for line in self.lines:
            crossed = power = pure = 0
            for dwell in line:
                counts = np.outer(is_heard[dwell.shot], self.drives == dwell.drive)
                pushed = _sine_in(force[dwell.shot, dwell.settled, dwell.drive, None], dwell.pitch)
                moved = _sine_in(motion[dwell.shot, dwell.settled], dwell.pitch)
                crossed = crossed + counts * (moved.amplitude * pushed.amplitude.conj())[:, None]
                own = counts * xp.abs(pushed.amplitude[0]) ** 2
                power, pure = power + own, pure + detached(own) * moved.share[:, None]
            is_measured = detached(power) > 0
            power = xp.where(is_measured, power, 1)
            values.append(xp.where(is_measured, crossed / power, np.nan))
            coherence.append(pure / detached(power))
        return xp.stack(values), np.stack(coherence)


class _Sine(NamedTuple):
    amplitude: Complex[Array, " columns"]
    share: Float[np.ndarray, " columns"]


def _root_of_hann(steps: int) -> Float[np.ndarray, " steps"]:
    return np.sin(np.pi * (np.arange(steps) + 0.5) / steps)


def _sine_in(signals: Float[Array | np.ndarray, "steps columns"], pitch: float) -> _Sine:
    """By least squares beside a drift, under Hann's window. That keeps other frequencies out."""
    root = _root_of_hann(len(signals))[:, None]
    basis = root * np.vstack([sinusoids(len(root), pitch)[:2], polynomials(len(root), 1)]).T
    mix = np.linalg.pinv(basis) @ (root * signals)
    sine = ((basis[:, :2] @ detached(mix)[:2]) ** 2).sum(axis=0)
    rest = (detached(root * signals - basis @ mix) ** 2).sum(axis=0)
    return _Sine(mix[0] - 1j * mix[1], sine / (sine + rest + TINY))


def stepped_sine_in(
    force: Float[np.ndarray, "shots steps columns"], is_driven: Bool[np.ndarray, "shots columns"]
) -> SteppedSine | None:
    """None for any other force, and for forces that act together."""
    if is_driven.sum(axis=1).max() > 1:
        return None
    force = force - np.median(force, axis=1, keepdims=True)
    dwells = [
        dwell
        for shot, drive in np.argwhere(is_driven).tolist()
        for dwell in _dwells_in(force[shot, :, drive], shot, drive)
    ]
    energy = sum((force[x.shot, x.first : x.stop, x.drive] ** 2).sum() for x in dwells)
    lines: list[list[Dwell]] = []
    for dwell in sorted(dwells, key=lambda x: x.pitch):
        if lines and dwell.is_at(lines[-1][0]):
            lines[-1].append(dwell)
        else:
            lines.append([dwell])
    if len(lines) < FEWEST_LINES or energy < LEAST_SHARE * (force**2).sum():
        return None
    return SteppedSine(tuple(map(tuple, lines)), np.unique([x.drive for x in dwells]))


def _dwells_in(force: Float[np.ndarray, " steps"], shot: int, drive: int) -> list[Dwell]:
    # Without its negative frequencies a sine turns in the plane, and has a phase at every step.
    length = fft_length(2 * len(force))
    phase = np.unwrap(np.angle(np.fft.ifft(np.fft.rfft(force, length), length)[: len(force)]))
    pieces: list[tuple[int, int]] = []
    for first, stop in _straight_pieces(phase):
        # Noise may have put a cut in the middle of a dwell.
        if pieces and _kink(phase[pieces[-1][0] : stop]) is None:
            first = pieces.pop()[0]
        pieces.append((first, stop))
    dwells = []
    for first, stop in pieces:
        along, weights = np.linspace(-1, 1, stop - first), _root_of_hann(stop - first) ** 2
        bend, slope, _ = np.polyfit(along, phase[first:stop], 2, w=weights)
        dwell = Dwell(shot, drive, first, stop, slope / (np.pi * (stop - first - 1)))
        if abs(bend) < MOST_BEND and _sine_in(force[dwell.settled, None], dwell.pitch).share > PURE:
            dwells.append(dwell)
    return dwells


def _kink(phase: Phase) -> int | None:
    """The step at which it is furthest from its chord, unless it is straight."""
    gaps = np.abs(phase - np.linspace(phase[0], phase[-1], len(phase)))
    return int(gaps.argmax()) if gaps.max() > STRAIGHT else None


def _straight_pieces(phase: Phase) -> list[tuple[int, int]]:
    """In order, by the splitting of Douglas and Peucker. Pieces of too few cycles are dropped."""
    waiting, found = [(0, len(phase))], []
    while waiting:
        first, stop = waiting.pop()
        if phase[stop - 1] - phase[first] < 2 * np.pi * FEWEST_CYCLES:
            continue
        if (kink := _kink(phase[first:stop])) is None:
            found.append((first, stop))
        else:
            waiting += [(first + kink, stop), (first, first + kink + 1)]
    return found
