"""Whether a record with no force and no base is plainly being driven all the same.

The free motion of n weights is a sum of 2n exponentials, whatever their damping. So copies of it at
any lags span only 2n dimensions, and all that lies beyond those is noise.
"""

import numpy as np
from jaxtyping import Float, Int

from ...core.arrays import TINY
from ...data.trends import DRIFT_DEGREE
from ...errors import Remark, Step
from ...forward.base import GROUND
from ...forward.recording import Recording, excitation_of

Traces = Float[np.ndarray, "traces steps"]
# There are this many lags for each dimension that free motion may have, and they span half of the
# record. A record too short for that is not judged.
LAGS_PER_DIMENSION = 3
# At most so many copies of about so many values are compared, which takes under a second.
MOST_LAGS, MOST_VALUES = 400, 20_000
# Noise has about the same power in every dimension, and a drive has this many times as much.
ABOVE_NOISE = 10.0
# Below this share of the largest power, a dimension may hold only the errors of an integrator.
ROUNDING = 1e-7
# Friction leaves those dimensions too, but its motion only fades, and little of it lies outside. So
# the motion must also grow to this many times its power in the first of so many parts,
GROWTH, PARTS = 4.0, 20
# or have this share of its power outside.
LARGE_SHARE = 0.05
FINDING = (
    "The motion is no free decay: something drives it, and the record has neither a force nor a "
    "base."
)
REMEDY = (
    "If the base is shaken, give its motion in a column {quantity}_{base}, or as "
    "Recording(ground=). Otherwise add the force, or cut the record to where it has ended."
)
NAMED_GROUND = (
    "The vertex named ground was taken for a weight. If it is the base, take it out of the graph, "
    "and give its springs as ground= (--ground FILE)."
)


def hidden_drive(data: Recording, weights: int, base: str = GROUND) -> str | None:
    """A hint, if no network of so many weights could move like this by itself. `base` is what the
    base is called in this graph."""
    if excitation_of(data) is not None:
        return None
    traces = np.asarray(data.response).transpose(0, 2, 1).reshape(-1, data.response.shape[1])
    traces = traces[~np.isnan(traces[:, 0])]
    traces = traces - traces.mean(axis=1, keepdims=True)
    outside = _share_outside(traces, 2 * weights + DRIFT_DEGREE + 1)
    if outside > LARGE_SHARE or (outside > 0 and _grows(traces)):
        remedy = REMEDY.format(quantity=data.quantity, base=base)
        remedy = remedy if base == GROUND else f"{remedy} {NAMED_GROUND}"
        return Remark(f"{FINDING} {remedy}", FINDING, Step(remedy))
    return None


def _share_outside(traces: Traces, dimensions: int) -> float:
    """The share of the power that is neither in so many dimensions nor noise."""
    half, count = traces.shape[1] // 2, LAGS_PER_DIMENSION * dimensions
    if count > min(half // 2, MOST_LAGS):
        return 0.0
    powers = _powers(traces, np.linspace(0, half, count).astype(int))
    # Over a few steps even a driven motion is nearly free, so most dimensions hold only noise.
    noise = np.median(_powers(traces, np.arange(count))[dimensions:])
    rest = powers[dimensions:]
    is_driven = rest > max(ABOVE_NOISE * noise, ROUNDING * powers[0])
    return float(rest[is_driven].sum() / (powers.sum() + TINY))


def _powers(traces: Traces, lags: Int[np.ndarray, " lags"]) -> Float[np.ndarray, " lags"]:
    """The mean power in each dimension of the copies at these lags, from the largest."""
    starts = np.arange(0, traces.shape[1] - lags[-1], max(traces.size // MOST_VALUES, 1))
    copies = traces[:, starts[:, None] + lags[None, :]].reshape(-1, len(lags))
    return np.linalg.eigvalsh(copies.T @ copies / len(copies))[::-1]


def _grows(traces: Traces) -> bool:
    first, *later = (part.var(axis=1).sum() for part in np.array_split(traces, PARTS, axis=1))
    return bool(max(later) > GROWTH * first)
