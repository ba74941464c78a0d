"""The quantities that a fit reports with error bars.

First come the logarithms of the weights. With several states, those of the springs that may change
follow them; and then, for each later state, the ratios of all these to the base. Last comes x
itself, from which all else that was fitted is read. The search and the error budget treat them all
alike, so a competing minimum widens the error bar of a change, or of a user's unknown, as it does
that of a weight.
"""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import xp
from .unknowns import Unknowns, Vector


def changing_springs(unknowns: Unknowns) -> Int[Array, " some"]:
    blocks = (x for x, _ in unknowns.blocks() if x.is_change and x.field == "springs")
    return next((block.rows for block in blocks), xp.arange(0))


def _in_each_state(unknowns: Unknowns) -> list[Unknowns]:
    return [unknowns.in_state(state) for state in range(unknowns.states)]


def _against_base(by_state: list[Array]) -> Array:
    base, *later = by_state
    return xp.concatenate([base, *(state - base for state in later)])


def _nonzero(springs: Array) -> Array:
    """Under `jit` the springs of weight zero cannot be left out."""
    return xp.where(springs == 0, 1, springs)


def logarithms(unknowns: Unknowns, x: Vector) -> Float[Array, " logs"]:
    """All but x."""
    if unknowns.states == 1:
        return unknowns.log_mu(x)

    def of_state(state: Unknowns) -> Array:
        at = state.parameters(x)
        springs = _nonzero(xp.take(at["springs"], changing_springs(unknowns)))
        return xp.concatenate([at["log_mu"], xp.log(xp.abs(springs))])

    return _against_base([of_state(state) for state in _in_each_state(unknowns)])


def logarithms_change(
    unknowns: Unknowns, x: Vector, changes: Float[Array, "p k"]
) -> Float[Array, "logs k"]:
    """What small changes of x do to them."""
    if unknowns.states == 1:
        return unknowns.log_mu_change(x, changes)

    def of_state(state: Unknowns) -> Array:
        rows, moved = changing_springs(unknowns), state.changes(x, changes)
        springs = _nonzero(xp.take(state.parameters(x)["springs"], rows))
        of_springs = xp.take(moved["springs"], rows, axis=0) / springs[:, None]
        return xp.vstack([moved["log_mu"], of_springs])

    return _against_base([of_state(state) for state in _in_each_state(unknowns)])


def reported(unknowns: Unknowns, x: Vector) -> Float[Array, " r"]:
    return xp.concatenate([logarithms(unknowns, x), x])


def reported_change(
    unknowns: Unknowns, x: Vector, changes: Float[Array, "p k"]
) -> Float[Array, "r k"]:
    return xp.vstack([logarithms_change(unknowns, x, changes), changes])


def _width(unknowns: Unknowns) -> int:
    """The number of logarithms of one state."""
    return len(unknowns.weights.owner) + len(changing_springs(unknowns))


def log_count(unknowns: Unknowns) -> int:
    return unknowns.states * _width(unknowns)


def is_weight(unknowns: Unknowns) -> Bool[np.ndarray, " r"]:
    """Those of the base."""
    return np.arange(log_count(unknowns) + unknowns.size) < len(unknowns.weights.owner)


def is_ratio(unknowns: Unknowns) -> Bool[np.ndarray, " r"]:
    return np.pad(np.arange(log_count(unknowns)) >= _width(unknowns), (0, unknowns.size))


def is_sought(unknowns: Unknowns) -> Bool[np.ndarray, " r"]:
    """What the user asks for, each thing once: x repeats the weights and their changes."""
    return np.pad(unknowns.is_further(), (log_count(unknowns), 0), constant_values=True)


def prior_precision(unknowns: Unknowns) -> Float[Array, " logs"]:
    """That of the prior which each logarithm has for want of data. A tolerance is none such."""
    n, later = len(unknowns.weights.owner), unknowns.states - 1
    springs = _width(unknowns) - n
    of_changes = {"log_mu": np.zeros((later, n)), "springs": np.zeros((later, springs))}
    for block, _ in unknowns.blocks():
        if block.is_change and block.is_sought:
            of_changes[block.field] = ((block.std > 0) * block.precisions()).reshape(later, -1)
    of_base = xp.concatenate([unknowns.weights.vertex_precision(), np.zeros(springs)])
    return xp.concatenate([of_base, xp.hstack(list(of_changes.values())).ravel()])
