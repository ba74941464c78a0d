"""Data sets that repeat one another. A copy has the same noise, so it is no second test."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np

from ..core.tracing import on_host
from ..errors import Notice
from .kinds import Data
from .measurement import Measurement

# A copy may have been saved again with six digits. No two tests agree so well.
AGREEMENT = 1e-5


def originals_of(several: Sequence[Data]) -> list[int]:
    """For each data set, the place of the first with the same numbers, which may be its own."""
    return [
        next((j for j in range(k) if _is_copy(data, several[j])), k)
        for k, data in enumerate(several)
    ]


def notice_copies(several: Sequence[Data]) -> None:
    for k, original in enumerate(originals_of(several)):
        if original != k:
            message = (
                f"Data set {k + 1} is a copy of data set {original + 1}. It counts as a second "
                "test, so the error bars are too small. Leave it out."
            )
            warnings.warn(message, Notice, 4)


def _is_copy(data: Data, other: Data) -> bool:
    """Never where `jit` hides the numbers."""
    if isinstance(data, Measurement):  # the same values may be those of another prediction
        return data is other
    if jax.tree.structure(data) != jax.tree.structure(other):
        return False
    for pair in zip(jax.tree.leaves(data), jax.tree.leaves(other), strict=True):
        x, y = map(on_host, pair)
        if x is None or y is None or x.shape != y.shape:
            return False
        if not np.allclose(x, y, rtol=AGREEMENT, atol=0, equal_nan=True):
            return False
    return True
