"""Finding the basis in which A = M^-1/2 K M^-1/2 is the matrix of a network.

A spectrum gives A up to a rotation of its hidden coordinates. In the basis of the vertices A is
sparse, and never positive off its diagonal. We find that basis one vertex at a time. With the known
vertices first,

    A = [[known, R], [R^T, H]]

Row x of R is the "residual" of x: minus a positive combination of its unknown neighbours. If x has
just one, then its residual points along that vertex. To tell which residuals do, we use

    W = R (H + s I)^-1 R^T,  s > 0

Its entries are sums over walks through the unknown vertices, so none is negative. Taking residual c
as the next vertex leaves the Schur complement W_xy - W_xc W_cy / W_cc. For a true vertex that only
removes the walks through it, so a negative entry shows that c is a mixture.

Throughout, the eigenvalues of A are not negative, and their mean is about 1.
"""

import heapq
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.linalg import LinearOperator, cg

Matrix = Float[np.ndarray, "n n"]

# The shifts s. A small one counts long walks, which join the far branches of a tree. A large one
# counts only shared neighbours, which suffer least from noise.
SHIFTS = (0.03, 1000.0)
# An entry or a residual within this many standard errors of zero may be noise.
NOISE_WIDTH = 3.0
# Negative entries of W within this many standard errors do not count against a candidate. Mixtures
# pass a wider test too often, and a true vertex that fails it only has to wait.
TOLERATED = 2.0
# Only this many of the last choices are tried again, as the cost grows with their square. A mixture
# passes most easily near the end, where few residuals are left to contradict it.
RETRIED = 60
# The most choices that are taken back. Each costs another pass over the later ones.
ROUNDS = 4
# Least squares can change which result is the sparsest, so this many from each round go on to it.
FINALISTS = 4
# Results that differ by less than this noise count as equal, so that no round is spent on rounding.
NEGLIGIBLE = 1e-8
# Limits on the steps of `sparsified`, and on the conjugate gradients in each. More gain nothing on
# lattices and meshes.
STEPS = 30
# A repair seeks so many of the most blurred vertices again, at each of these multiples of noise.
REPAIRED, REPAIR_ERRORS = (2, 3, 4, 6, 9, 14, 21), (1.0, 3.0, 10.0)
# An entry below this share of the largest in its row is more likely blur than an edge.
BLUR_SHARE = 0.1


class Partial(NamedTuple):
    """A with k known vertices first, the error in each one's unit vector, and those among them
    whose residuals are to be taken last."""

    matrix: Matrix
    errors: Float[np.ndarray, " k"]
    postponed: tuple[int, ...] = ()


class Candidate(NamedTuple):
    """A direction for the next vertex, its error, and the vertices whose residuals lie along it."""

    direction: Float[np.ndarray, " unknown"]
    error: float
    parents: tuple[int, ...]


def vertex_basis(matrix: Matrix, sensors: int, noise: float) -> Matrix:
    """Rotates all but the first `sensors` coordinates of A into vertices.

    A mixture can pass the test while the vertices that would contradict it are still unknown. So we
    go back to each choice, postpone its candidate, and finish from there. The change that leaves A
    sparsest is kept, and the later choices are tried again.
    """
    density = partial(_density, noise=max(noise, NEGLIGIBLE))
    state = Partial(matrix, np.full(sensors, noise))
    best = _completed(state)
    finalists = [best]
    for _ in range(ROUNDS):
        rivals = ((_completed(start), start) for start in _second_choices(state))
        # The margin keeps rounding from deciding between two ways to the same vertices.
        better = (rival for rival in rivals if density(rival[0]) < density(best) - 1)
        leaders = heapq.nsmallest(FINALISTS, better, key=lambda rival: density(rival[0]))
        if not leaders:
            break
        best, state = leaders[0]
        finalists += [result for result, _ in leaders]
    return min((sparsified(result, sensors) for result in finalists), key=density)


def repaired(matrix: Matrix, sensors: int, noise: float) -> Matrix:
    """Seeks the most blurred vertices again, with all the others taken as known.

    A mixture has many faint entries in its row. It passed the test when little was known, and that
    little had large errors. Now it is surrounded by vertices that least squares has made accurate.
    """
    n, level = len(matrix), max(noise, NEGLIGIBLE)
    density, counts = partial(_density, noise=level), {min(x, n - sensors) for x in REPAIRED}
    for _ in range(2 * ROUNDS):
        entries = np.abs(matrix - np.diag(np.diag(matrix)))[sensors:]
        threshold = BLUR_SHARE * entries.max(axis=1, keepdims=True) + level
        is_faint = 1 / (1 + (entries / threshold) ** 2)
        blur = (is_faint * np.log1p((entries / _noise_width(level, n)) ** 2)).sum(axis=1)
        order = np.append(np.arange(sensors), sensors + np.argsort(blur))
        starts = (
            Partial(matrix[np.ix_(order, order)], np.full(n - count, factor * noise))
            for count in sorted(counts)
            for factor in REPAIR_ERRORS
        )
        best = min((sparsified(_completed(start), sensors) for start in starts), key=density)
        # One edge less lowers the density by more than this.
        if not density(best) < density(matrix) - 5:
            break
        matrix = best
    return matrix


def _completed(state: Partial) -> Matrix:
    while len(state.errors) < len(state.matrix):
        state = _extended(state, _best_candidate(state))
    return state.matrix


def _second_choices(state: Partial) -> Iterator[Partial]:
    """The last states on the way from this one, each with its best candidate postponed."""
    for unknown in range(len(state.matrix) - len(state.errors), 1, -1):
        candidate = _best_candidate(state)
        if unknown <= RETRIED:
            yield state._replace(postponed=state.postponed + candidate.parents)
        state = _extended(state, candidate)


def _best_candidate(state: Partial) -> Candidate:
    """The most accurate residual among those that pass the test, or else the nearest to passing.

    Taking the most accurate keeps the chains of deductions short, along which noise grows.
    """
    n, k = len(state.matrix), len(state.errors)
    residuals, hidden = state.matrix[:k, k:], state.matrix[k:, k:]
    errors = _residual_errors(state)
    # Only the part of an error that lies in the unknown coordinates can pass for a neighbour.
    share = (n - k) / n
    active: Int[np.ndarray, " c"] = np.flatnonzero(NOISE_WIDTH * errors * share**0.5 < 1)
    if not len(active):
        return Candidate(residuals[errors.argmin()], 1.0, ())
    residuals, errors = residuals[active], errors[active]
    pair_variances = errors[:, None] ** 2 + errors**2
    # These arrays have the axes (c, x, y). An error spreads over all n coordinates.
    std = np.sqrt((errors[:, None, None] ** 2 + pair_variances) / n)
    violations = np.full(len(active), TOLERATED)
    for shift in SHIFTS:
        walks = _cosines(residuals @ np.linalg.solve(hidden + shift * np.eye(n - k), residuals.T))
        # An entry that is negative already is no fault of the candidate's.
        excess = walks[:, :, None] * walks[:, None, :] - np.maximum(walks, 0)
        violations = np.maximum(violations, (excess / std).max(axis=(1, 2)))
    best = np.lexsort((errors, np.isin(active, state.postponed), violations))[0]
    units = residuals / np.linalg.norm(residuals, axis=1, keepdims=True)
    parallel = ((units - units[best]) ** 2).sum(axis=1) <= share * pair_variances[best]
    parents = tuple(active[parallel].tolist())
    return Candidate(residuals[best], min(float(errors[best]), 1.0), parents)


def _residual_errors(state: Partial) -> Float[np.ndarray, " k"]:
    """The relative error of each residual r_x, if the errors d_x of the vertices are independent.

    To first order, r_x is off by (H - A_xx) d_x - sum_y A_xy d_y, over the other known y.
    """
    matrix, k = state.matrix, len(state.errors)
    diagonal, hidden = np.diag(matrix)[:k], matrix[k:, k:]
    centre = np.diag(hidden).mean()
    gains = matrix[:k, :k] ** 2
    spread = ((hidden - centre * np.eye(len(hidden))) ** 2).sum() / len(hidden)
    np.fill_diagonal(gains, spread + (diagonal - centre) ** 2)
    errors = np.sqrt(gains @ state.errors**2)
    sizes = np.linalg.norm(matrix[:k, k:], axis=1)
    return np.divide(errors, sizes, out=np.full(k, np.inf), where=sizes > 0)


def _cosines(gram: Float[np.ndarray, "c c"]) -> Float[np.ndarray, "c c"]:
    norms = np.sqrt(np.diag(gram))
    return gram / np.outer(norms, norms)


def _extended(state: Partial, candidate: Candidate) -> Partial:
    """Makes minus the direction the next coordinate, by a Householder reflection."""
    matrix, k = state.matrix.copy(), len(state.errors)
    normal = candidate.direction.copy()
    # If no known vertex has a neighbour left, the rest is out of sight and any direction will do.
    if normal.any():
        sign = np.copysign(1.0, normal[0])
        normal[0] += sign * np.linalg.norm(normal)
        normal /= np.linalg.norm(normal)
        for view in (matrix, matrix.T):
            view[k:] -= np.outer(2 * normal, normal @ view[k:])
            view[k] *= sign
    return Partial(matrix, np.append(state.errors, candidate.error), state.postponed)


def _noise_width(noise: float, n: int) -> float:
    """The size up to which an entry may be noise, which spreads over all n coordinates."""
    return NOISE_WIDTH * noise / n**0.5


def _density(matrix: Matrix, noise: float) -> float:
    """A smooth count of the entries that exceed the noise. A positive one counts three times, as a
    network with more edges is a better guess than a matrix that is no network."""
    entries = np.triu(matrix, 1) / _noise_width(noise, len(matrix))
    return float((np.log1p(entries**2) * np.where(entries > 0, 3, 1)).sum())


def positive_level(matrix: Matrix) -> float:
    """The typical error of an entry, as the positive ones off the diagonal show it.

    Of the n^2 / 2 pairs, most have no edge, and errors make half of those positive.
    """
    return float(2 * np.linalg.norm(np.maximum(np.triu(matrix, 1), 0)) / len(matrix))


def sparsified(matrix: Matrix, sensors: int) -> Matrix:
    """Solves again for all the hidden vertices at once, by reweighted least squares.

    Each vertex was found from one equation, and inherits the errors of all before it. But every
    pair of vertices with no edge gives an equation A_xy = 0. The weights are 1 for positive
    entries, and those of a Cauchy loss for negative ones, so that edges are left free.
    """
    level = positive_level(matrix)
    for _ in range(STEPS):
        # Below this only rounding is left to remove.
        if level < 1e-13:
            break
        weights = 1 / (1 + (np.minimum(matrix, 0) / (TOLERATED * level)) ** 2)
        np.fill_diagonal(weights, 0)
        matrix = _rotated(matrix, weights, sensors)
        level, before = positive_level(matrix), level
        if abs(level / before - 1) < 0.01:
            break
    return matrix


def _rotated(matrix: Matrix, weights: Matrix, sensors: int) -> Matrix:
    """A Gauss-Newton step for the skew X that minimises sum weights (A + X A - A X)^2."""
    n, hidden = len(matrix), len(matrix) - sensors

    def gradient(entries: Matrix) -> Float[np.ndarray, " hidden*hidden"]:
        product = (weights * entries)[sensors:] @ matrix[:, sensors:]
        return (product - product.T).ravel()

    def curvature(skew: Float[np.ndarray, " hidden*hidden"]) -> Float[np.ndarray, " hidden*hidden"]:
        change = np.zeros((n, n))
        change[sensors:] = skew.reshape(hidden, hidden) @ matrix[sensors:]
        # The damping holds still the rotations that change only edges.
        return gradient(change + change.T) + 1e-3 * skew

    operator = LinearOperator((hidden**2, hidden**2), curvature)
    skew = cg(operator, -gradient(matrix), rtol=0.01, maxiter=STEPS)[0].reshape(hidden, hidden)
    # The Cayley transform is orthogonal for a step of any size, so the spectrum stays exact.
    rotation, identity = np.eye(n), np.eye(hidden)
    rotation[sensors:, sensors:] = np.linalg.solve(identity - skew / 2, identity + skew / 2)
    return rotation @ matrix @ rotation.T
