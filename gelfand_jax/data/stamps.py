"""The even sampling behind a logger's time stamps, which may be rounded, late or missing."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Stamps = Float[np.ndarray, " rows"]
Places = Int[np.ndarray, " rows"]
# Stamps this close to an even spacing, as a share of a step, are even without a word.
JITTER = 0.05
# Late stamps leave the even clock and come back, while a change of pace stays away. So a stamp may
# be up to a step off, but the median of so many neighbours only this share of one.
NEIGHBOURS, MOST_WANDER = 21, 0.25
# Rounding spreads stamps over one unit of their last digit. The fitted line adds a little.
ROUNDING_SPREAD = 1.1
# Up to so many odd steps are faults. Rounding makes them all along a record, or not at all.
FEW_STEPS = 3
# What may be bridged: a share of all the samples, and so many in a row.
MOST_DROPPED, LONGEST_GAP = 0.02, 5


class Sampling(NamedTuple):
    """Row k of a record holds sample `places[k]` of a clock of step `dt`.

    Attributes:
        jitter: The rms error of the stamps, if their digits do not explain it; else 0.
        is_coarse: Whether the stamps have too few digits to show a dropped sample.
    """

    dt: float
    places: Places
    jitter: float = 0.0
    is_coarse: bool = False


def sampling_of(stamps: Stamps) -> Sampling | None:
    """None if no even clock explains the stamps."""
    times, steps, rows = stamps - stamps[0], np.diff(stamps), np.arange(len(stamps))
    if not times[-1] > 0 or (steps < 0).any():
        return None
    dt = float(times[-1] / rows[-1])
    if np.abs(times - dt * rows).max() <= JITTER * dt:
        return Sampling(dt, rows)
    # In so short a record, any fault looks like jitter or coarse digits.
    is_short = len(rows) < NEIGHBOURS
    digit, usual = _last_digit(steps), np.median(steps)
    is_odd = np.abs(steps - usual) > usual / 2
    if not 0 < is_odd.sum() <= FEW_STEPS:
        dt, errors = _line(rows, times)
        is_coarse = bool(3 * digit > dt)
        if np.ptp(errors) <= ROUNDING_SPREAD * digit and not (is_coarse and is_short):
            return Sampling(dt, rows, is_coarse=is_coarse)
    if is_short or not steps.all():
        return None
    counts = np.rint(steps / np.append(steps[~is_odd], usual).mean())
    for places in (np.r_[0, np.cumsum(np.maximum(counts, 1))].astype(int), rows):
        dt, errors = _line(places, times)
        wander = np.median(np.lib.stride_tricks.sliding_window_view(errors, NEIGHBOURS), axis=1)
        if np.abs(errors).max() < dt and np.abs(wander).max() < MOST_WANDER * dt:
            is_rounding = np.ptp(errors) <= max(ROUNDING_SPREAD * digit, 2 * JITTER * dt)
            return Sampling(dt, places, 0.0 if is_rounding else float(errors.std()))
    return None


def _line(places: Places, times: Stamps) -> tuple[float, Stamps]:
    """The step of the best even clock, and the error of each stamp. A stamp that repeats the one
    before says little of when its sample was taken, and has no part in the fit."""
    is_new = np.r_[False, np.diff(times) > 0]
    dt, start = np.polyfit(places[is_new], times[is_new], 1)
    return float(dt), times - start - dt * places


def _last_digit(steps: Float[np.ndarray, " steps"]) -> float:
    """The unit of the last digit that was printed. The latest stamps show it, since they have the
    fewest decimals where the number of digits is fixed."""
    latest = steps[steps > 0][-NEIGHBOURS:]
    units = 10.0 ** (np.ceil(np.log10(latest.min())) - np.arange(5))
    return next((x for x in units if np.abs(latest / x - np.rint(latest / x)).max() < 1e-3), 0.0)


def can_bridge(places: Places) -> bool:
    dropped = places[-1] + 1 - len(places)
    return dropped <= MOST_DROPPED * len(places) and np.diff(places).max() <= LONGEST_GAP + 1


def bridged(
    values: Float[np.ndarray, "rows channels"], places: Places
) -> Float[np.ndarray, "steps channels"]:
    """The record, with a cubic spline through its gaps."""
    from scipy.interpolate import CubicSpline

    if places[-1] < len(places):
        return values
    return CubicSpline(places, values)(np.arange(places[-1] + 1))
