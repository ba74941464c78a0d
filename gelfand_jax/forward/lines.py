"""Records as sums of lines, by the exponential window.

A force times exp(-a t) has died out by the end of a padded record, whatever the damping. So its
FFT, times the transfer function at s = a + i omega, gives the response with no wrap-around and no
limit on the step. Lines above Nyquist's frequency fold back, and say what the force does between
its samples.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float
from scipy.special import erfc

from ..core.arrays import added_in_place, fft_length, xp
from .transfer import Lines, Symbols

# The padded record is this many times as long, and the window falls by exp(-DECAY) over it. More
# decay would leave less wrap-around, and amplify more rounding.
PADDING, DECAY = 3, 30.0
# A smooth force rolls off about Nyquist's frequency over this share of it, and has no line beyond
# so many times that. Its reconstruction then reaches so many samples to either side.
ROLL_OFF, ROLL_OFF_WIDTHS, REACH = 0.08, 5.6, 32
# A force that is linear between samples is followed to so many times Nyquist's frequency.
LINEAR_FOLDS = 6
# A force that runs on to the end of the record is continued for so many samples.
CONTINUED = 8


class Clock(NamedTuple):
    """What samples stand for: real time, with a force that is "smooth" (band-limited) or "linear"
    between them; or the "scheme", at so many substeps."""

    kind: Literal["smooth", "linear", "scheme"]
    substeps: int = 1

    @property
    def folds(self) -> float:
        """The highest line, over Nyquist's frequency."""
        if self.kind == "smooth":
            return 1 + ROLL_OFF * ROLL_OFF_WIDTHS
        return LINEAR_FOLDS if self.kind == "linear" else self.substeps

    def line_count(self, steps: int) -> int:
        return int(self.folds * _padded_length(steps) / 2) + 1


def _padded_length(steps: int) -> int:
    return 2 * fft_length(math.ceil(PADDING * (steps + REACH) / 2))


class Window(NamedTuple):
    """`exponents` are s dt, and `shares` what each line carries of the sampled force."""

    clock: Clock
    steps: int
    exponents: Complex[np.ndarray, " lines"]
    shares: Complex[np.ndarray, " lines"]

    def symbols(self, dt: Float[Array, ""]) -> Symbols:
        s: Any = self.exponents / dt
        if self.clock.kind == "scheme":
            return Symbols.of_scheme(s, dt / self.clock.substeps)
        return Symbols.of_real_time(s)

    def to_lines(self, force: Float[Array, "j k steps"]) -> Complex[Array, "j k lines"]:
        length = _padded_length(self.steps)
        if self.clock.kind == "smooth":
            # An abrupt end would ring back into the last samples.
            fade = np.cos(np.pi / 2 * np.arange(1, CONTINUED + 1) / (CONTINUED + 1)) ** 2
            force = xp.pad(force, ((0, 0), (0, 0), (0, CONTINUED)), "reflect", reflect_type="odd")
            force = force * np.pad(fade, (self.steps, 0), constant_values=1)[None, None]
        windowed = force * np.exp(-DECAY / length * np.arange(force.shape[2]))[None, None]
        return xp.fft.fft(windowed, length)[..., np.arange(len(self.shares)) % length]

    def earlier(self) -> Lines:
        """An impulse so long before the record that only its free decay is left."""
        return np.exp(REACH * self.exponents)  # pyright: ignore[reportReturnType]

    def to_samples(self, lines: Complex[Array, "j k lines"]) -> Float[Array, "j k steps"]:
        length, half = _padded_length(self.steps), _padded_length(self.steps) // 2
        shape, lines = lines.shape[:2], lines.reshape(-1, len(self.shares)) * self.shares[None, :]
        folded = lines[:, : half + 1].copy()
        for fold in range(1, math.ceil(self.clock.folds)):
            part = lines[:, fold * half : (fold + 1) * half + 1]
            width = part.shape[1]
            place = np.s_[:, half + 1 - width :] if fold % 2 else np.s_[:, :width]
            folded = added_in_place(folded, place, part[:, ::-1].conj() if fold % 2 else part)
        growth = np.exp(DECAY / length * np.arange(self.steps))
        return (xp.fft.irfft(folded, length)[:, : self.steps] * growth[None, :]).reshape(*shape, -1)


def window_for(clock: Clock, steps: int) -> Window:
    length, count = _padded_length(steps), clock.line_count(steps)
    angles = 2 * np.pi * np.arange(count) / length
    exponents = DECAY / length + 1j * angles
    if clock.kind == "smooth":
        shares = erfc((angles / np.pi - 1) / ROLL_OFF) / 2
    elif clock.kind == "scheme":
        shares = (
            np.sinh(exponents / 2) / np.sinh(exponents / 2 / clock.substeps) / clock.substeps
        ) ** 2
    else:
        shares = _linear_shares(exponents, length // 2)
    return Window(clock, steps, exponents, shares)


def _linear_shares(exponents: Complex[np.ndarray, " lines"], half: int) -> np.ndarray:
    """The transform of a hat. The highest fold also stands for all beyond it, so that the shares
    add up to 1, and an acceleration follows its force at once."""

    def hat(exponents: np.ndarray) -> np.ndarray:
        return (np.sinh(exponents / 2) / (exponents / 2)) ** 2

    base = exponents[: half + 1]
    folds = 2j * np.pi * np.arange(-LINEAR_FOLDS // 2, LINEAR_FOLDS // 2)
    missing = 1 - hat(base[:, None] + folds[None, :]).sum(axis=1)
    shares = hat(exponents)
    shares[-half - 1 :] += missing[::-1].conj() * np.pad(np.ones(half), (1, 0), constant_values=0.5)
    return shares
