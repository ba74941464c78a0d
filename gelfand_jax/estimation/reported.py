"""The quantities that a fit reports with error bars, as logarithms.

They are the weights. With several states, the springs that may change follow them; and then, for
each later state, the ratios of all these to the base. A search treats them all alike, so a
competing minimum or a curved valley widens the error bar of a change as it does that of a weight.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import xp
from .parameters import Unknowns, Vector


def changing_springs(unknowns: Unknowns) -> Int[Array, " some"]:
    blocks = (block for block in unknowns.nuisances if block.field == "log_factors")
    return next((block.rows for block in blocks), xp.arange(0))


def _in_each_state(unknowns: Unknowns) -> list[Unknowns]:
    assert unknowns.added is not None
    return [unknowns.in_state(state) for state in range(len(unknowns.added))]


def _against_base(by_state: list[Array]) -> Array:
    base, *later = by_state
    return xp.concatenate([base, *(state - base for state in later)])


def _nonzero(springs: Array) -> Array:
    """Under `jit` the springs of weight zero cannot be left out."""
    return xp.where(springs == 0, 1, springs)


def reported(unknowns: Unknowns, x: Vector) -> Float[Array, " r"]:
    if unknowns.added is None:
        return unknowns.log_mu(x)

    def logs(state: Unknowns) -> Array:
        at = state.parameters(x)
        springs = _nonzero(xp.take(at.springs, changing_springs(unknowns)))
        return xp.concatenate([at.log_mu, xp.log(xp.abs(springs))])

    return _against_base([logs(state) for state in _in_each_state(unknowns)])


def reported_change(
    unknowns: Unknowns, x: Vector, changes: Float[Array, "p k"]
) -> Float[Array, "r k"]:
    """What small changes of x do to them."""
    if unknowns.added is None:
        return unknowns.log_mu_change(x, changes)

    def of_logs(state: Unknowns) -> Array:
        rows, moved = changing_springs(unknowns), state.changes(x, changes)
        springs = _nonzero(xp.take(state.parameters(x).springs, rows))
        return xp.vstack([moved.log_mu, xp.take(moved.springs, rows, axis=0) / springs[:, None]])

    return _against_base([of_logs(state) for state in _in_each_state(unknowns)])


def is_ratio(unknowns: Unknowns) -> Bool[np.ndarray, " r"]:
    width = len(unknowns.owner) + len(changing_springs(unknowns))
    return np.arange(width * (1 if unknowns.added is None else len(unknowns.added))) >= width


def prior_precision(unknowns: Unknowns) -> Float[Array, " r"]:
    """That of the prior which each has for want of data. A spring's tolerance is none such."""
    if unknowns.added is None:
        return unknowns.vertex_precision()
    n, springs, later = (
        len(unknowns.owner),
        len(changing_springs(unknowns)),
        len(unknowns.added) - 1,
    )
    of_changes: dict[str, Any] = {
        "log_mu": np.zeros((later, n)),
        "log_factors": np.zeros((later, springs)),
    }
    for block, place in unknowns.blocks():
        if block.is_free_change:
            precisions = (block.std > 0) * unknowns.precisions()[place]
            of_changes[block.field] = precisions.reshape(later, -1)
    of_base = xp.concatenate([unknowns.vertex_precision(), np.zeros(springs)])
    return xp.concatenate([of_base, xp.hstack(list(of_changes.values())).ravel()])
