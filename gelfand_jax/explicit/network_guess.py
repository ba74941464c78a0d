"""An explicit first guess of a whole network, from its complete normalised boundary spectrum.

Let q_x hold sqrt(mu_x) phi_j(x) for all the modes j. These vectors are orthonormal, and

    A = M^-1/2 K M^-1/2  has the entries  A_xy = sum_j lambda_j q_xj q_yj

At a sensor 1 / mu_x = sum_j phi_j(x)^2, so q_x is known. `vertex_basis` finds the others, and the
edges and weights are then read from A.

Blasten, Isozaki, Lassas and Lu (arXiv:2101.10026) prove that the spectrum determines the network
among those that meet the two-points condition. The route taken here is ours. It does not check that
condition, and it returns a guess even if no network fits.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from .vertex_basis import Matrix, positive_level, repaired, vertex_basis

# The least relative noise assumed. It is the rounding of an eigensolver, with a margin.
ROUNDING = 1e-14
# The least standard error of an entry, over the largest eigenvalue. Rounding grows on its way to
# the deep vertices, and must not pass for an edge there.
LEAST_STD = 1e-11
# Columns at one vertex have a cosine of 1, and those at two have 0. Noise would have to reach 30%
# to bring the former down to this, and many modes would have to be missing to raise the latter.
SAME_VERTEX = 0.9
# An entry this many standard errors below zero may be an edge, and one twice as far is a clear one.
# There are thousands of entries, so a narrower margin would let noise through.
EDGE_ERRORS = 4.0


class NetworkGuess(NamedTuple):
    """A network whose first vertices are the watched ones, in the order of their first columns.

    Attributes:
        matrix: A = M^-1/2 K M^-1/2, in full. The weight of an edge is -A_xy sqrt(mu_x mu_y).
        std: A rough standard error of each entry of A. It is large if no network was found.
        edges: The clear edges, as pairs x < y.
        doubtful: The pairs that may be edges or noise.
        mu: The vertex weights, all positive.
        free: The weights that the data leave free. They assume that no hidden vertex is grounded.
        ground: The grounding, on that assumption. It is zero where it is within the noise.
        sensors: The vertex that each column of the shapes watches.
        noise: The relative noise of the data, as given or estimated, and at least that of rounding.
    """

    matrix: Matrix
    std: Matrix
    edges: Int[np.ndarray, "edges 2"]
    doubtful: Int[np.ndarray, "doubtful 2"]
    mu: Float[np.ndarray, " n"]
    free: Bool[np.ndarray, " n"]
    ground: Float[np.ndarray, " n"]
    sensors: Int[np.ndarray, " b"]
    noise: float


def guess_network(
    eigenvalues: Float[np.ndarray, " n"],
    shapes: Float[np.ndarray, "n b"],
    noise: float | None = None,
    repairs: bool = False,
) -> NetworkGuess:
    """Guesses the network from all its modes, which must be finite and have phi^T M phi = 1.
    With `repairs` it takes several times as long, and is right more often."""
    sensors = watched_vertices(shapes)
    watched = sensors.max() + 1
    merged = shapes @ (sensors[:, None] == np.arange(watched)) / np.bincount(sensors)
    roots = 1 / np.linalg.norm(merged, axis=0)
    noise = max(evident_noise(merged) if noise is None else noise, ROUNDING)

    # The search works without units, and noise must not leave it a negative eigenvalue.
    offset = min(eigenvalues.min(), 0.0)
    unit = (eigenvalues - offset).mean() or 1.0
    basis = _orthonormal_completion(merged * roots)
    matrix = vertex_basis((basis.T * (eigenvalues - offset) / unit) @ basis, watched, noise)
    matrix = repaired(matrix, watched, noise) if repairs else matrix
    matrix = unit * (matrix + matrix.T) / 2 + offset * np.eye(len(matrix))

    std = _standard_errors(matrix, noise)
    possible = np.triu(-matrix > EDGE_ERRORS * std, 1)
    clear = np.triu(-matrix > 2 * EDGE_ERRORS * std, 1)
    mu, free, ground = _weights(matrix, std, possible | possible.T, roots)
    edges, doubtful = np.argwhere(clear), np.argwhere(possible & ~clear)
    return NetworkGuess(matrix, std, edges, doubtful, mu, free, ground, sensors, float(noise))


def watched_vertices(shapes: Float[np.ndarray, "n b"]) -> Int[np.ndarray, " b"]:
    """The vertex that each column watches, numbered in the order of their first columns."""
    norms = np.linalg.norm(shapes, axis=0)
    if not norms.all():
        raise InputError(f"Column {norms.argmin()} of the shapes is zero, so it watches no vertex.")
    watched, vertices = connected_components((shapes / norms).T @ (shapes / norms) > SAME_VERTEX)
    if watched > len(shapes):
        raise InputError(
            f"The sensors watch {watched} different vertices, but there are only "
            f"{len(shapes)} modes. Some are missing, and every mode is needed."
        )
    return vertices


def evident_noise(shapes: Float[np.ndarray, "n watched"]) -> float:
    """The relative noise sigma, from a column for each watched vertex. It is zero for just one.

    The overlap of two unit columns q_x . q_y has the mean 0 and the variance
    2 sigma^2 sum_j q_xj^2 q_yj^2.
    """
    columns, apart = shapes / np.linalg.norm(shapes, axis=0), ~np.eye(shapes.shape[1], dtype=bool)
    overlaps, variances = columns.T @ columns, 2 * (columns**2).T @ columns**2
    return float(np.sqrt((overlaps[apart] ** 2).sum() / (variances[apart].sum() or 1.0)))


def _orthonormal_completion(columns: Float[np.ndarray, "n watched"]) -> Matrix:
    """An orthogonal matrix whose first columns are the nearest to these."""
    basis, _, right = np.linalg.svd(columns)
    basis[:, : len(right)] = basis[:, : len(right)] @ right
    return basis


def _standard_errors(matrix: Matrix, noise: float) -> Matrix:
    """The direct effect of the noise on A, and the error that its positive entries betray.

    Each of the three factors in a term of A_xy has the noise, so

        std_xy^2 = 3 noise^2 sum_j (lambda_j q_xj q_yj)^2 + positive_level^2
    """
    eigenvalues, vectors = np.linalg.eigh(matrix)
    direct = 3 * noise**2 * (vectors * eigenvalues) ** 2 @ (vectors**2).T
    rounding = LEAST_STD * np.abs(eigenvalues).max()
    return np.sqrt(direct + positive_level(matrix) ** 2 + rounding**2)


def _weights(
    matrix: Matrix,
    std: Matrix,
    joined: Bool[np.ndarray, "n n"],
    watched_roots: Float[np.ndarray, " watched"],
) -> tuple[Float[np.ndarray, " n"], Bool[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The weights, which of them are free, and the grounding g.

    The rows of K sum to g, so s = sqrt(mu) solves A s = g / s. With g = 0 at the hidden vertices,
    their rows give s, and the sensors' rows then give g. With no grounding, s is the zero mode.

    Grounding within a connected group of hidden vertices would show here at every sensor next to
    that group. So one such sensor without it fixes the group's weights. Otherwise they are free.
    Noise can hide the small share of a far sensor, and the group then wrongly counts as fixed.
    """
    n, watched = len(matrix), len(watched_roots)
    coupling, hidden = matrix[watched:, :watched], matrix[watched:, watched:]
    roots = np.append(watched_roots, np.linalg.lstsq(hidden, -coupling @ watched_roots)[0])
    loads = matrix @ roots
    grounded = (loads > EDGE_ERRORS * np.sqrt(std**2 @ roots**2)) & (np.arange(n) < watched)

    _, groups = connected_components(joined[watched:, watched:])
    anchored = joined[watched:, :watched][:, ~grounded[:watched]].any(axis=1)
    free = np.append(np.zeros(watched, bool), ~np.isin(groups, groups[anchored]))
    # A vertex that no edge reaches, or a wrong basis, leaves a root that is not positive.
    lost = (roots <= 0) | (~joined.any(axis=1) & free)
    mu = np.where(lost, np.median(watched_roots), roots) ** 2
    return mu, free | lost, np.where(grounded, loads * roots, 0.0)
