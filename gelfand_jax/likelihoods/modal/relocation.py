"""Informed jumps out of a wrong minimum, which has usually put a mode on the wrong vertex.

With G = (K - lambda M)^-1, adding 1 / (lambda G_yy) to the weight at y gives a mode at exactly
lambda, with the shape G_y. So each badly fitted mode can be tried at every vertex for next to
nothing, to see where it would look as measured.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import xp
from ...estimation.likelihood import TermFit
from .jacobian import weighted_residual
from .pairing import Pairing
from .table import ModeTable

# Only this many of the worst fitted modes are tried at other vertices.
WORST_MODES = 12
# A smaller change of a log weight than this would stay in the same minimum.
LEAST_CHANGE = 0.15
# A larger change of a log weight than this is not credible.
MOST_CHANGE = 3.0


def relocation(
    table: ModeTable, fit: TermFit, log_mu: Array, log_stiffness: Array, rank: Any
) -> Float[Array, " n"]:
    """The log weights after the move of this rank, the most promising being 0."""
    comparison, n = fit.point.comparison, len(log_mu)
    pairing: Pairing = comparison.detail
    misfits = (weighted_residual(comparison, fit.weights, table.normalised) ** 2).sum(axis=1)
    worst = xp.argsort(-misfits)[:WORST_MODES]
    values, weights = (xp.take(x, worst, axis=0) for x in (table.values, fit.weights))

    poles = 1 / (pairing.model.eigenvalues[None, :] - values[:, :1])
    shares = (pairing.vectors**2).T
    at_vertex = poles @ shares
    changes = xp.log1p(1 / (values[:, :1] * at_vertex))
    shapes = pairing.vectors[None] @ (poles[:, :, None] * pairing.model.values[None])
    masses = poles**2 @ shares + xp.expm1(changes) * at_vertex**2
    shapes = weights[:, None, 1:] * shapes / xp.sqrt(masses)[:, :, None]
    measured = (weights * values)[:, None, 1:]
    own, other = (measured**2).sum(axis=2), (shapes**2).sum(axis=2)
    overlap = xp.abs((shapes * measured).sum(axis=2))
    remaining = own + other - 2 * overlap if table.normalised else own - overlap**2 / other

    columns, sizes = table.values.shape[1], xp.abs(changes)
    gains = (xp.take(misfits, worst)[:, None] + columns) / (remaining + columns)
    gains = xp.where((sizes > LEAST_CHANGE) & (sizes < MOST_CHANGE) & (gains > 0), gains, 0)
    chosen = xp.take(xp.argsort(-gains.ravel()), rank // 2 % gains.size)
    vertex, change = chosen % n, xp.nan_to_num(xp.take(changes, chosen))

    # At even ranks the move is an exchange: the vertex that carried the mode takes the natural
    # frequency that the chosen vertex had.
    slot = xp.take(pairing.slots, xp.take(worst, chosen // n))
    carrier = xp.argmax(xp.take(pairing.vectors, slot, axis=1) ** 2)
    handed = xp.take(log_mu - log_stiffness, vertex) + log_stiffness
    moved = xp.where((np.arange(n) == carrier) & (rank % 2 == 0), handed, log_mu)
    return xp.where(
        np.arange(n) == vertex, log_mu + xp.clip(change, -MOST_CHANGE, MOST_CHANGE), moved
    )
