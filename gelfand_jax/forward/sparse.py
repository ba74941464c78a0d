"""The lowest modes of a large graph, by SciPy's sparse solves on the host."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse.linalg import LinearOperator, eigsh, splu

Eigenpairs = tuple[Float[np.ndarray, " modes"], Float[np.ndarray, "n modes"]]
# The shift, over a typical eigenvalue. It keeps a graph with no grounding solvable.
SHIFT = 1e-7
# A residual vector with less than this share of the largest one's energy adds nothing new.
DEPENDENT = 1e-12


def lowest_modes(
    stiffness: sp.csr_array,
    mu: Float[np.ndarray, " n"],
    count: int,
    loads: sp.csr_array | None = None,
) -> Eigenpairs:
    """Ascending eigenvalues, and the orthonormal vectors sqrt(mu) phi.

    Given `loads`, as rows, there follows a residual vector for each: the static response of all the
    other modes to it, which then stands in for them in any sum over modes.
    """
    root = sp.diags_array(mu**-0.5)
    matrix, n = sp.csc_array(root @ stiffness @ root), len(mu)
    if 2 * count >= n:
        values, vectors = scipy.linalg.eigh(matrix.toarray())
        return (values, vectors) if loads is not None else (values[:count], vectors[:, :count])
    shift = SHIFT * matrix.diagonal().mean()
    options: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    solve = splu(sp.csc_array(matrix + shift * sp.eye_array(n)), "MMD_AT_PLUS_A", **options).solve
    options = {"matvec": solve, "shape": (n, n), "dtype": float}
    inverse = LinearOperator(**options)
    start = np.random.default_rng(0).standard_normal(n)
    values, vectors = eigsh(matrix, count, sigma=-shift, OPinv=inverse, v0=start)
    order = np.argsort(values)
    values, vectors = values[order], vectors[:, order]
    if loads is None:
        return values, vectors

    def deflated(columns: np.ndarray) -> np.ndarray:
        return columns - vectors @ (vectors.T @ columns)

    responses = deflated(solve(deflated(loads.toarray().T / np.sqrt(mu)[:, None])))
    energies, mixes = np.linalg.eigh(responses.T @ responses)
    kept = energies > DEPENDENT * energies[-1]
    basis = responses @ (mixes[:, kept] / np.sqrt(energies[kept]))
    further, turns = np.linalg.eigh(basis.T @ (matrix @ basis))
    return np.concatenate([values, further]), np.hstack([vectors, basis @ turns])
