"""The nuisance parameters of a record: its trends, and the free decay of an unknown initial state.

A trend is a signal that the network did not make, such as an offset, a drift or mains hum. Both
kinds enter linearly, so they are projected out of the residual and never become unknowns.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from ...core.arrays import TINY, xp
from ...core.linalg import solve_positive
from ...forward.wave import Signals

# A relative ridge on the Gram matrix of the decays, since the sensors may not tell them all apart.
RIDGE = 1e-13


class Nuisance(NamedTuple):
    """Any mix of the `trends` in each trace, and in each shot any mix of the tapered `decays`."""

    trends: Float[Array, "trends shots steps b_or_1"] | None
    decays: Float[Array, "states steps b"] | None
    taper: Float[Array, "shots steps 1"] | None

    def shot(self, k: int) -> "Nuisance":
        """That of one shot."""
        trends, decays, taper = self
        return Nuisance(
            None if trends is None else trends[:, k : k + 1],
            decays,
            None if taper is None else taper[k : k + 1],
        )


def without_nuisance(
    errors: Signals, nuisance: Nuisance, weights: Signals
) -> tuple[Signals, Float[Array, "shots states"] | None]:
    """The weighted errors with the nuisance projected out, and the coefficients of the decays."""
    if nuisance.decays is None:
        return _less_trends(weights * errors, nuisance, weights), None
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
    signals = _less_trends(signals, nuisance, weights)
    if nuisance.decays is None or nuisance.taper is None:
        return signals, None
    basis = _less_trends(weights * nuisance.taper * nuisance.decays, nuisance, weights)
    basis, flat = basis.reshape(len(basis), -1), signals.reshape(len(signals), -1)
    gram = basis @ basis.T
    gram = gram + RIDGE * xp.diag(xp.diag(gram) + TINY)
    mixes = solve_positive(gram, basis @ flat.T).T
    # The normal equations lose digits, which a second pass wins back.
    mixes = mixes + solve_positive(gram, basis @ (flat - mixes @ basis).T).T
    return (flat - mixes @ basis).reshape(signals.shape), mixes


def _less_trends(signals: Signals, nuisance: Nuisance, weights: Signals) -> Signals:
    """By Gram-Schmidt, since each trace has weights of its own."""
    trends = [] if nuisance.trends is None else [weights * trend for trend in nuisance.trends]
    while trends:
        first, *trends = trends
        size = (first**2).sum(axis=1, keepdims=True) + TINY
        signals, *trends = (
            x - first * ((first * x).sum(axis=1, keepdims=True) / size) for x in (signals, *trends)
        )
    return signals
