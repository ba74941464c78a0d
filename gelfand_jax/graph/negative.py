"""Edges of negative weight, such as a line with a series capacitor."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from .edges import Ends
from .topology import adjacency_matrix

MOST_NEGATIVE = 200
# The negative edges must cancel less than this share of the stiffness against any motion.
MOST_CANCELLED = 1 - 1e-6


def stays_stable(ends: Ends, weights: Float[np.ndarray, " edges"]) -> bool:
    """Whether K is positive semidefinite, and has no further zero mode.

    With K = P - B B', that holds if the eigenvalues of B' inverse(P) B are below 1.
    """
    weights = weights.astype(float)
    negative, size = weights < 0, int(ends.max()) + 1
    if not (np.isfinite(weights).all() and weights.all()) or negative.sum() > MOST_NEGATIVE:
        return False
    positive = adjacency_matrix(ends[~negative], size, weights[~negative])
    part, (first, second) = csgraph.connected_components(positive)[1], ends[negative].T
    if (part[first] != part[second]).any():
        return False
    # One spring to the wall in each part bears no load, and makes P invertible.
    anchors = np.isin(np.arange(size), np.unique(part, return_index=True)[1]) * weights.max()
    solve = splu(sp.csc_array(csgraph.laplacian(positive) + sp.diags_array(anchors))).solve
    vertices = np.arange(size)[:, None]
    stretches = 1.0 * (vertices == first[None]) - (vertices == second[None])
    pulls = stretches * np.sqrt(-weights[negative])
    return bool(np.linalg.eigvalsh(pulls.T @ solve(pulls))[-1] < MOST_CANCELLED)
