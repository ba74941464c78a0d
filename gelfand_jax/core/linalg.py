"""Factorisations that follow `xp`, and give NaN instead of an exception on the host too."""

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from .arrays import in_jax

Square = Float[Array, "n n"]


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    if in_jax(matrix):
        values, vectors = jnp.linalg.eigh(matrix)
        return values, vectors
    if not np.isfinite(matrix).all():
        return np.nan * matrix.diagonal(), np.nan * matrix
    return scipy.linalg.eigh(matrix, driver="evd", check_finite=False)  # pyright: ignore[reportReturnType]


def solve_positive(matrix: Square, rhs: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """For a symmetric positive definite matrix."""
    if in_jax(matrix, rhs):
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), rhs)
    _, solution, failed = scipy.linalg.get_lapack_funcs("posv", (matrix, rhs))(matrix, rhs)  # pyright: ignore[reportCallIssue]
    return np.nan * rhs if failed else solution


def inverse_root(matrix: Square) -> Square:
    """The inverse of the lower Cholesky factor."""
    factor = jnp.linalg.cholesky(matrix)
    return jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
