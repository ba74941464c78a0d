"""Whether a record is dominated by modes that are trapped beside its sources.

An irregular network localises its high modes, each on a few vertices. One that is struck rings on
at the same sensors, and says nothing of the rest. Its phase at the end of the record is so
sensitive to those few weights that no descent from afar can follow it.
"""

import numpy as np
from jaxtyping import Float

from ...forward.recording import Recording
from ...forward.wave import Signals

# The force has ended if it has less than this share of its energy after the record's first quarter.
ENDED = 1e-2
# A trace rings on if its last quarter has this share of the energy of its second.
UNDIMINISHED = 0.5
# Waves that have spread out leave no trace with this many times the median energy.
LOUD = 20.0
# Trapped modes dominate if loud traces that ring on hold this share of the last quarter's energy.
DOMINANT = 0.5
# Their band is taken to begin where this share of their energy lies below.
BELOW_BAND = 0.01


def _energy_by_quarter(signals: Signals) -> Float[np.ndarray, "4 shots b"]:
    """That of their differences in time, in which an offset or a drift has no part."""
    quarters = np.array_split(np.asarray(signals), 4, axis=1)
    return np.nan_to_num([np.diff(x, axis=1).var(axis=1) for x in quarters])


def trapped_modes(recording: Recording) -> str | None:
    """What to tell the user, if such modes dominate."""
    if recording.source is None:
        return None
    forces, (_, second, _, last) = map(_energy_by_quarter, (recording.source, recording.response))
    if not last.any() or forces[1:].sum() > ENDED * forces[0].sum():
        return None
    # A trace that the waves reach late is loud only at the end, and has trapped nothing.
    is_loud = np.minimum(second, last) > LOUD * np.median(last[last > 0])
    is_trapped = is_loud & (last > UNDIMINISHED * second)
    if not last[is_trapped].sum() > DOMINANT * last.sum():
        return None
    ringing = np.asarray(recording.response).transpose(0, 2, 1)[is_trapped]
    ringing = np.diff(ringing[:, ringing.shape[1] // 2 :])
    ringing = ringing * np.hanning(ringing.shape[1])
    below = np.cumsum((np.abs(np.fft.rfft(ringing)) ** 2).sum(axis=0))
    frequencies = np.fft.rfftfreq(ringing.shape[1], float(recording.dt))
    onset = frequencies[np.argmax(below > BELOW_BAND * below[-1])]
    return (
        f"{last[is_trapped].sum() / last.sum():.0%} of the energy at the end of the record is in "
        f"{is_trapped.mean():.0%} of its traces, which ring on with modes that are trapped near "
        "the sources. A fit from afar cannot follow their phase. A smoother force would help, with "
        f"little energy above a frequency of {onset:.2g}; so would the same low-pass filter on the "
        "force and the traces."
    )
