"""The nuisance parameters of a record: offsets, and the free decay of an unknown initial state.

Both enter linearly, so they are projected out of the residual and never become unknowns.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from ...core.arrays import xp
from ...core.linalg import solve_positive
from ...forward.wave import Signals

# A relative ridge on the Gram matrix of the decays, since the sensors may not tell them all apart.
RIDGE = 1e-13


class Nuisance(NamedTuple):
    """Any multiple of `offset` in each trace, and in each shot any mix of the tapered `decays`."""

    offset: Float[Array, "shots steps 1"] | None
    decays: Float[Array, "states steps b"] | None
    taper: Float[Array, "shots steps 1"] | None

    def shot(self, k: int) -> "Nuisance":
        offset, taper = (x if x is None else x[k : k + 1] for x in (self.offset, self.taper))
        return Nuisance(offset, self.decays, taper)


def without_nuisance(
    errors: Signals, nuisance: Nuisance, weights: Signals
) -> tuple[Signals, Float[Array, "shots states"] | None]:
    """The weighted errors with the nuisance projected out, and the coefficients of the decays."""
    if nuisance.decays is None:
        return _less_offsets(weights * errors, nuisance, weights), None
    shots = [
        projected(weights[k : k + 1] * errors[k : k + 1], nuisance.shot(k), weights[k : k + 1])
        for k in range(len(errors))
    ]
    rest, mixes = (xp.concatenate(list(part)) for part in zip(*shots, strict=True))
    return rest, mixes


def projected(
    signals: Float[Array, "many steps b"], nuisance: Nuisance, weights: Float[Array, "1 steps b"]
) -> tuple[Float[Array, "many steps b"], Float[Array, "many states"] | None]:
    """As `without_nuisance`, for any number of signals of one shot, which are already weighted."""
    signals = _less_offsets(signals, nuisance, weights)
    if nuisance.decays is None or nuisance.taper is None:
        return signals, None
    basis = _less_offsets(weights * nuisance.taper * nuisance.decays, nuisance, weights)
    basis, flat = basis.reshape(len(basis), -1), signals.reshape(len(signals), -1)
    gram = basis @ basis.T
    gram = gram + RIDGE * xp.diag(xp.diag(gram) + 1e-300)
    mixes = solve_positive(gram, basis @ flat.T).T
    # The normal equations lose digits, which a second pass wins back.
    mixes = mixes + solve_positive(gram, basis @ (flat - mixes @ basis).T).T
    return (flat - mixes @ basis).reshape(signals.shape), mixes


def _less_offsets(signals: Signals, nuisance: Nuisance, weights: Signals) -> Signals:
    if nuisance.offset is None:
        return signals
    offset = weights * nuisance.offset
    overlap, size = ((offset * x).sum(axis=1, keepdims=True) for x in (signals, offset))
    return signals - offset * (overlap / (size + 1e-300))
