"""Conversion between a record and the wave scheme, for graphs too large for the frequency domain.

The scheme at step h responds at an angle theta as the real network does at (2 / h) sin(theta / 2).
So a record of real time is matched by warping the source's spectrum one way, and the traces' back.
"""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import erfc

from ...core.arrays import pytree, static
from ...errors import Unsupported
from ...forward.recording import differenced
from ...forward.transfer import QUANTITIES, Quantity
from ...forward.wave import Signals

# The scheme starts this many samples before the record, since the warp is not causal.
LEAD = 32
# It runs on for this many samples after the record, over which its traces are faded out.
TAIL = 96
# The band that the warp passes has fallen to a half at this share of the Nyquist frequency.
EDGE = 0.8
# The width of that fall, as a share of the Nyquist frequency.
ROLL_OFF = 0.05
# The warp is a dense matrix, so a record is refused if it would need more entries than this.
WARP_ENTRIES = 100_000_000


@pytree
class Resampling:
    """`warp` takes the source to the scheme's steps, and `unwarp` takes the traces back.

    Both are None if the record already follows the scheme. It is then only padded by a step at each
    end, for the differences that give a velocity or an acceleration. Signals keep their precision.
    """

    warp: Float[Array, "scheme_steps steps"] | None
    unwarp: Float[Array, "steps scheme_steps"] | None
    quantity: Quantity = static()

    def to_scheme(self, source: Signals, dt: Array, substeps: int) -> tuple[Signals, Array, int]:
        """The source, with the step and the substeps to run it at."""
        if self.warp is None:
            return jnp.pad(source, ((0, 0), (1, 1), (0, 0))), dt, substeps
        return _along_time(self.warp, source), dt / substeps, 1

    def to_record(self, traces: Signals, dt: Array) -> Signals:
        dt = jnp.asarray(dt, traces.dtype)
        if self.unwarp is None:
            return differenced(traces, dt, self.quantity)
        return _along_time(self.unwarp, traces) / dt ** QUANTITIES.index(self.quantity)


def _along_time(matrix: Float[Array, "new_steps steps"], signals: Signals) -> Signals:
    return jnp.einsum("jt,stz->sjz", matrix.astype(signals.dtype), signals, precision="highest")


@lru_cache(maxsize=2)
def warped(steps: int, substeps: int, quantity: Quantity) -> Resampling:
    """The resampling of real time. It needs two substeps or more to reach the Nyquist frequency."""
    length = (LEAD + steps + TAIL) * substeps
    if length * steps > WARP_ENTRIES:
        most = int((WARP_ENTRIES / substeps) ** 0.5) - LEAD - TAIL
        raise Unsupported(
            f"On a graph this large, a record of real time can have at most {most} steps, and "
            f"this has {steps}. Shorten it, or sample it less often."
        )
    # The midpoint rule, on a period that is longer than any delay of the warp.
    count = 3 * (LEAD + steps + TAIL) // 2
    omega = np.pi * (np.arange(count) + 0.5) / count
    theta = 2 * np.arcsin(omega / (2 * substeps))
    band = erfc((omega / np.pi - EDGE) / ROLL_OFF) / 2
    real = np.exp(1j * np.outer(LEAD + np.arange(steps), omega))
    scheme: Any = np.exp(-1j * np.outer(np.arange(length), theta))

    def transform(factors: np.ndarray) -> Any:
        weighted: Any = real * (band * factors / count)[None, :]
        return weighted.real @ scheme.real.T - weighted.imag @ scheme.imag.T

    fade = erfc((np.arange(length) / substeps - LEAD - steps - TAIL / 2) / (TAIL / 9)) / 2
    unwarp = transform((1j * omega) ** QUANTITIES.index(quantity) / substeps) * fade[None, :]
    return Resampling(transform(1 / np.cos(theta / 2)).T, unwarp, quantity)
