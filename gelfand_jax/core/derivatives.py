"""Derivative rules that JAX lacks, or gets wrong at repeated eigenvalues."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from . import linalg
from .arrays import TINY, in_jax, xp
from .conventions import precise
from .tracing import batched_with

Square = Float[Array, "n n"]
# The true residual of conjugate gradients may be this many times the one that they track.
RESIDUAL_DRIFT = 1e3
COLUMNS_AT_ONCE = 16


def linear_map(
    apply: Callable[[Any], Any], transpose: Callable[[Any], Any], x: Any, like: Any
) -> Any:
    """`apply(x)`, with a hand-written transpose, and still open to `jvp` and `vmap`.

    The map A is posed as the linear system [[I, 0], [-A, I]] (x, y) = (x, 0); `like` has the
    shape of y. Only higher derivatives use JAX's own transpose of `apply`.
    """
    # Without the checkpoint, a bare `grad` would store all that this unused transpose needs.
    model = jax.checkpoint(apply)  # pyright: ignore[reportPrivateImportUsage]
    flat, as_x = ravel_pytree(x)
    flat_like, as_y = ravel_pytree(like)
    split = len(flat)

    # One flat vector: JAX cannot transpose a solve if a leaf of its right side is constant.
    def shear(f: Callable[[Any], Any], v: Array, sign: int = 1) -> Array:
        return jnp.concatenate([v[:split], v[split:] + sign * ravel_pytree(f(as_x(v[:split])))[0]])

    def shear_back(_: Any, v: Array) -> Array:
        return jnp.concatenate([v[:split] + ravel_pytree(transpose(as_y(v[split:])))[0], v[split:]])

    rhs = jnp.pad(flat, (0, len(flat_like)))
    solution = lax.custom_linear_solve(
        lambda v: shear(model, v, -1), rhs, lambda _, v: shear(apply, v), shear_back
    )
    return as_y(solution[split:])


def same_cluster(
    eigenvalues: Float[Array, " n"], tolerance: Float[Array, "..."] | float
) -> Bool[Array, "n n"]:
    """Which ascending eigenvalues are chained by relative gaps below `tolerance`.

    The tolerance is one number, or one for each gap.
    """
    cluster = cluster_numbers(eigenvalues, tolerance)
    return cluster[:, None] == cluster[None, :]


def cluster_numbers(eigenvalues: Float[Array, " n"], tolerance: Any) -> Int[Array, " n"]:
    return xp.cumsum(xp.pad(~joined(eigenvalues, tolerance), (1, 0)))


def joined(eigenvalues: Float[Array, " n"], tolerance: Any) -> Bool[Array, " gaps"]:
    rounding = 100 * jnp.finfo(eigenvalues.dtype).eps * xp.abs(eigenvalues).max()
    return ~(xp.diff(eigenvalues) > tolerance * xp.abs(eigenvalues[1:]) + rounding)


def inverse_gaps(eigenvalues: Float[Array, " n"], together: Bool[Array, "n n"]) -> Square:
    """1 / (lambda_k - lambda_j) at [j, k], and zero inside a cluster."""
    gaps = eigenvalues[None, :] - eigenvalues[:, None]
    return xp.where(together, 0, 1 / xp.where(together, 1, gaps))


class with_jvp(jax.custom_jvp):
    """`custom_jvp` for a function written with `xp`, which NumPy arrays go straight to."""

    def __call__(self, *arguments: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        return (super().__call__ if in_jax(*arguments) else self.fun)(*arguments)


@with_jvp
def block_eigh(
    matrix: Square, tolerance: Float[Array, "..."]
) -> tuple[Float[Array, " n"], Square, Square]:
    """(values, coupling, V) with matrix = V (diag(values) + coupling) V'.

    The coupling is zero, but its derivative is not: a perturbation mixes the vectors of a
    cluster, and that part is kept as a block instead of being divided by a vanishing gap.
    Whatever does not depend on the basis inside a cluster gets right first and second
    derivatives.
    """
    values, vectors = linalg.eigh(matrix)
    return batched_with((values, xp.zeros_like(matrix), vectors), (matrix, tolerance))


@block_eigh.defjvp
@precise
def _block_eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, coupling, vectors = block_eigh(*primals)
    together = same_cluster(values, primals[1])
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    inverse = inverse_gaps(values, together)
    turn = change * inverse
    turn -= (turn @ coupling - coupling @ turn) * inverse  # matters to second derivatives only
    mixing = jnp.where(together & ~jnp.eye(len(values), dtype=bool), change, 0)
    return (values, coupling, vectors), (jnp.diag(change), mixing, vectors @ turn)


@with_jvp
def polar_factor(matrix: Square) -> Square:
    """The orthogonal matrix nearest to `matrix`."""
    left, _, right = linalg.thin_svd(matrix)
    return left @ right


@polar_factor.defjvp
def _polar_factor_jvp(primals: tuple, tangents: tuple) -> tuple:
    left, values, right = linalg.thin_svd(primals[0])
    change = left.T @ tangents[0] @ right.T
    sums = values[:, None] + values[None, :]
    turn = (change - change.T) / jnp.maximum(sums, 1e-12 * values[0])
    return left @ right, left @ turn @ right


@jax.custom_jvp
def positive_part(matrix: Square) -> Square:
    """The symmetric part of a matrix, with its negative eigenvalues set to zero."""
    values, vectors = linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * jnp.maximum(values, 0)[None, :]) @ vectors.T


@positive_part.defjvp
def _positive_part_jvp(primals: tuple, tangents: tuple) -> tuple:
    values, vectors = linalg.eigh((primals[0] + primals[0].T) / 2)
    # Divided differences of max(x, 0). They are 1 or 0 on each side, whatever the gap.
    kept, sizes = jnp.maximum(values, 0), jnp.abs(values) + TINY
    shares = (kept[:, None] + kept[None, :]) / (sizes[:, None] + sizes[None, :])
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    return positive_part(*primals), vectors @ (shares * change) @ vectors.T


def row_norms(matrix: Float[Array, "rows k"]) -> Float[Array, " rows"]:
    return safe_sqrt((matrix**2).sum(axis=1))


def safe_sqrt(squares: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The square root, with a derivative of zero in place of NaN where the square is zero."""
    is_zero = squares <= 0
    return xp.where(is_zero, 0, xp.sqrt(xp.where(is_zero, 1, squares)))


@jax.custom_jvp
@precise
def truncated_inverse(matrix: Square, keep: Bool[Array, " n"]) -> Square:
    """The inverse of a symmetric matrix on the eigenvalues that `keep` marks, ascending."""
    values, vectors = linalg.eigh(matrix)
    return (vectors * jnp.where(keep, 1 / values, 0)[None, :]) @ vectors.T


@truncated_inverse.defjvp
@precise
def _truncated_inverse_jvp(primals: tuple, tangents: tuple) -> tuple:
    matrix, keep = primals
    values, vectors = linalg.eigh(matrix)
    inverse = jnp.where(keep, 1 / values, 0)
    # Divided differences: in closed form on each side of the cut, a quotient only across it.
    same_side = keep[:, None] == keep[None, :]
    across = (inverse[None, :] - inverse[:, None]) * inverse_gaps(values, same_side)
    change = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2
    change *= across - jnp.outer(inverse, inverse)
    return (vectors * inverse[None, :]) @ vectors.T, vectors @ change @ vectors.T


@jax.custom_jvp
@precise
def least_squares(
    matrix: Float[Array, "rows n"], rhs: Float[Array, "rows k"]
) -> Float[Array, "n k"]:
    """For full column rank. Refined normal equations where they converge, and else slower QR."""
    n, factor = matrix.shape[1], linalg.cholesky(matrix.T @ matrix)

    def refine(x: Array, _: None) -> tuple[Array, Array]:
        correction = linalg.solve_factored(factor, matrix.T @ (rhs - matrix @ x))
        return x + correction, jnp.linalg.norm(correction)

    def by_qr() -> Array:
        r = linalg.qr_triangle(jnp.hstack([matrix, rhs]))
        return linalg.solve_triangular(r[:n, :n], r[:n, n:])

    x, sizes = lax.scan(refine, jnp.zeros((n, rhs.shape[1])), length=2)
    # Each round gains as many digits as the first did.
    return lax.cond(sizes[1] < 1e-7 * sizes[0], lambda: x, by_qr)


@least_squares.defjvp
@precise
def _least_squares_jvp(primals: tuple, tangents: tuple) -> tuple:
    (matrix, rhs), (d_matrix, d_rhs) = primals, tangents
    q, r = linalg.qr(matrix)
    x = linalg.solve_triangular(r, q.T @ rhs)
    pull = linalg.solve_triangular(r.T, d_matrix.T @ (rhs - matrix @ x), lower=True)
    return x, linalg.solve_triangular(r, q.T @ (d_rhs - d_matrix @ x) + pull)


def implicit_root(
    equation: Callable[[Array], Array],
    root: Float[Array, " n"],
    solve: Callable[[Callable[[Array], Array], Array], Array],
    converged: Bool[Array, ""],
) -> Float[Array, " n"]:
    """`root`, with its derivative in all that `equation` closes over; NaN if not converged."""
    valid = jnp.where(converged, 1.0, jnp.nan)
    return lax.custom_root(equation, root, lambda _, x: x, lambda f, y: solve(f, y) * valid)


def dense_solve(operator: Callable[[Array], Array], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    # Whole batches only: a remainder would compile the operator a second time.
    n, batch = len(rhs), min(len(rhs), COLUMNS_AT_ONCE)
    columns = lax.map(operator, jnp.eye(n + -n % batch, n), batch_size=batch)[:n]
    return linalg.solve(columns.T, rhs)


def conjugate_solve(operator: Callable[[Array], Array], rhs: Array, tolerance: float) -> Array:
    """Conjugate gradients for a positive definite operator; NaN unless they converge."""

    def solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
        x = jax.scipy.sparse.linalg.cg(operator, rhs, tol=tolerance)[0]
        residual = jnp.linalg.norm(operator(x) - rhs)
        return jnp.where(residual <= RESIDUAL_DRIFT * tolerance * jnp.linalg.norm(rhs), x, jnp.nan)

    return lax.custom_linear_solve(operator, rhs, solve, symmetric=True)
