"""Identities that a complete spectrum meets whatever the weights are.

sum_j p(lambda_j) phi_j(s) phi_j(t) vanishes for polynomials p of degree below the distance from s
to t, and at a sensor sum_j lambda_j phi_j^2 = K_ss (sum_j phi_j^2)^2. Noise in the data breaks
them, and a wrong minimum does not. So if they hold far better than the misfit of a fit would
allow, that misfit is not noise.
"""

import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.arrays import TINY, xp
from ...data.noise import rms
from ...estimation.noise import FLOOR, Scales, Variances, variance_table
from ...graph.operators import Matrices
from .table import ModeTable

# The first identity is tested with this many Chebyshev polynomials, from degree 0.
DEGREES = 6
# The identities overlap, so each counts for this share of an independent one.
INDEPENDENCE = 0.8
# The data are too consistent only if the identities' mean chi-squared is below this; noise gives 1.
FAR_BELOW = 0.1
# The chance of so low a mean must also be below this, since a few identities can give one by luck.
CHANCE = 1e-3


def is_too_consistent(
    matrices: Matrices, table: ModeTable, variances: Variances
) -> Bool[Array, ""]:
    """Whether the data meet the identities far better than this much noise allows."""
    eigenvalues, shapes, trace = table.eigenvalues, table.shapes, matrices.trace
    squares, typical = shapes**2, rms(shapes) ** 2
    of_eigenvalues = variance_table(Scales(eigenvalues**2, rms(eigenvalues) ** 2), variances)
    of_shapes = variance_table(Scales(squares, typical, FLOOR * typical, group=1), variances)

    top = eigenvalues[-1] + 1e-100
    upper = np.triu(np.ones((len(trace),) * 2, bool), 1)
    angles = xp.arccos(xp.clip(2 * eigenvalues / top - 1, -1, 1))
    total, count, reach = 0.0, 0, trace
    for degree in range(DEGREES):
        chebyshev = xp.cos(degree * angles)[:, None]
        derivatives = 2 * degree * xp.minimum(degree, 1 / xp.abs(xp.sin(angles))) / top
        variance = (chebyshev**2 * of_shapes).T @ squares
        variance += (
            variance.T + ((derivatives**2 * of_eigenvalues)[:, None] * squares).T @ squares / 2
        )
        holds = upper & (reach @ trace.T == 0)
        sums = (chebyshev * shapes).T @ shapes
        total += xp.where(holds, sums**2 / (variance + TINY), 0).sum()
        count = count + holds.sum()
        reach = xp.sign(reach @ xp.abs(matrices.stiffness))

    pendant = trace.max(axis=1) == 1
    scores = _diagonal_scores(trace @ xp.diag(matrices.stiffness), table, of_eigenvalues, of_shapes)
    count = count + pendant.sum()
    mean = (total + xp.where(pendant, scores, 0).sum()) / count
    # Chernoff's bound on a small chi-squared.
    freedom = xp.minimum(INDEPENDENCE * count, len(eigenvalues))
    return (mean < FAR_BELOW) & ((mean * xp.exp(1 - mean)) ** (freedom / 2) < CHANCE)


def _diagonal_scores(
    diagonal: Float[Array, " b"], table: ModeTable, of_eigenvalues: Array, of_shapes: Array
) -> Float[Array, " b"]:
    """The chi-squared of the identity for K_ss, at each sensor s."""
    eigenvalues, squares = table.eigenvalues, table.shapes**2
    norms = squares.sum(axis=0)
    derivatives = 2 * (eigenvalues[:, None] - 2 * (diagonal * norms)[None, :])
    variance = derivatives**2 * squares * of_shapes + squares**2 * of_eigenvalues[:, None]
    return (eigenvalues @ squares - diagonal * norms**2) ** 2 / variance.sum(axis=0)
