"""Clipping: a signal that has run into the end of its channel's range, and has flat tops."""

import numpy as np
from jaxtyping import Bool, Float

from ..core.tracing import on_host
from ..forward.recording import Recording
from ..graph.edges import Label
from ..graph.graph import Graph

# Noise may be added after the clipping. So a sample is at a rail, the highest or the lowest value
# of its channel, if it is within this share of the range between the two.
NEAR_RAIL = 0.015
# Two samples can straddle a smooth peak, so a flat top has at least this many.
LEAST_RUN = 3
# Half its length beyond a flat top, the signal has fallen by this many times the ripple on the top.
# Beyond a smooth peak it falls by about 5 times.
STEEPNESS = 15.0
# Noise can flatten one short peak, so clipping needs this many samples on flat tops in all.
LEAST_FLAT = 5


def at_the_rails(signals: Float[np.ndarray, "shots steps b"]) -> Bool[np.ndarray, "shots steps b"]:
    low, high = (f.reduce(signals, axis=(0, 1), keepdims=True) for f in (np.fmin, np.fmax))
    margin = NEAR_RAIL * (high - low)
    return (signals > high - margin) | (signals < low + margin)


def has_flat_tops(traces: Float[np.ndarray, "shots steps"], least: int = LEAST_FLAT) -> bool:
    """Whether one channel has at least so many samples on flat tops. A shot that it was absent from
    is NaN."""
    traces = traces[~np.isnan(traces).any(axis=1)]
    jumps = np.abs(np.diff(traces))
    if not (jumps > 0).any():
        return False
    # A converter's own steps make a slow peak flat too.
    quantum, usual, flat = jumps[jumps > 0].min(), np.median(traces), 0
    for trace, at_rail in zip(traces, at_the_rails(traces[..., None])[..., 0], strict=True):
        edges = np.flatnonzero(np.diff(at_rail, prepend=False, append=False))
        for first, stop in edges.reshape(-1, 2):
            top, reach = trace[first:stop], (stop - first) // 2
            if len(top) < LEAST_RUN or first < reach or stop + reach > len(trace):
                continue
            level = np.median(top)
            # A signal that rests at its usual value may be lowest there, as a hammer's force is
            # between two hits. That is no rail.
            if abs(level - usual) <= NEAR_RAIL * np.ptp(traces):
                continue
            falls = np.sign(level - usual) * (level - trace[[first - reach, stop + reach - 1]])
            # The tip of a lower peak may just reach into the margin of the rail, and is flat there.
            short_of_rail = min(traces.max() - level, level - traces.min())
            ripple = max(2 * np.abs(top - level).mean(), short_of_rail / 3, quantum)
            if falls.min() > STEEPNESS * ripple:
                flat += len(top)
    return flat >= least


def clipped_sensors(graph: Graph, recording: Recording) -> tuple[Label, ...]:
    if (response := on_host(recording.response)) is None:
        return ()
    traces = response.transpose(2, 0, 1)
    return tuple(x for x, own in zip(graph.boundary, traces, strict=True) if has_flat_tops(own))


def clipping_words(sensor: Label) -> str:
    return f"Sensor {sensor} is clipped: its peaks are flat."
