"""Every factorisation of a JAX array goes through here.

On the CPU, JAX 0.10 splits a batched LAPACK call over XLA's threads and blocks until the parts
return. Two such calls at once can leave no thread to run them, and hang for ever. So under `vmap`
these functions take the matrices one at a time there.

Those that take NumPy arrays follow `xp`, and give NaN instead of an exception on the host too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import scipy.linalg
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from .arrays import in_jax, is_compiling_all
from .tracing import either, frozen

Square = Float[Array, "n n"]
Columns = Float[Array, "n ..."]
# Matrices are solved in blocks of this many entries, which fit the cache of a CPU.
HOST_BATCH_ENTRIES = 100_000
# On an accelerator each block costs several launches, and its size only bounds the memory.
DEVICE_BATCH_ENTRIES = 10_000_000


def _serial(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function of a matrix and any right side, never batched over matrices on the CPU."""
    serial = custom_vmap(lambda *arrays: function(*arrays))  # or it would trace the options too

    @serial.def_vmap
    def over_batch(size: int, batched: list[bool], matrix: Array, *rest: Array) -> tuple[Any, Any]:
        if not batched[0]:  # one matrix, and so just more right sides
            sides = jnp.moveaxis(rest[0], 0, -1)
            solved = serial(matrix, sides.reshape(len(sides), -1)).reshape(sides.shape)
            return jnp.moveaxis(solved, -1, 0), True
        arrays = [
            x if is_batched else jnp.broadcast_to(x, (size, *x.shape))
            for x, is_batched in zip((matrix, *rest), batched, strict=True)
        ]
        output = lax.platform_dependent(
            *arrays,
            cpu=lambda *xs: lax.map(lambda x: serial(*x), xs),
            default=jax.vmap(function),
        )
        return output, jax.tree.map(lambda _: True, output)

    return serial


def _factorisation(function: Callable[[Array], Any]) -> Any:
    """Its derivative is JAX's own. Callers that need one at every step bring a better rule."""
    serial = _serial(function)
    factorise = jax.custom_jvp(lambda matrix: serial(matrix))
    factorise.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return factorise


_eigh = _factorisation(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
eigvalsh = _factorisation(jnp.linalg.eigvalsh)
_svd = _factorisation(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
_svd_by_qr = _factorisation(
    lambda matrix: tuple(
        lax.linalg.svd(matrix, full_matrices=False, algorithm=lax.linalg.SvdAlgorithm.QR)
    )
)
cholesky = _factorisation(jnp.linalg.cholesky)
qr_triangle = _factorisation(partial(jnp.linalg.qr, mode="r"))
_qr = _serial(lambda matrix: tuple(jnp.linalg.qr(matrix)))
_upper = _serial(jsl.solve_triangular)
_lower = _serial(partial(jsl.solve_triangular, lower=True))
_general = _serial(jnp.linalg.solve)
_factored = _serial(lambda factor, rhs: jsl.cho_solve((factor, True), rhs))
_positive = _serial(lambda matrix, rhs: jsl.cho_solve((jnp.linalg.cholesky(matrix), True), rhs))


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` to full precision. A GPU would otherwise round 32-bit factors to 11 bits."""
    return jnp.matmul(left, right, precision="highest") if in_jax(left, right) else left @ right


def eigh(matrix: Square) -> tuple[Float[Array, " n"], Square]:
    """Ascending eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    if in_jax(matrix):
        return _eigh(matrix)
    if not np.isfinite(matrix).all():
        return np.nan * matrix.diagonal(), np.nan * matrix
    found: Any = scipy.linalg.eigh(matrix, driver="evd", check_finite=False)
    return found


def thin_svd(matrix: Float[Array, "rows n"]) -> Any:
    """The quick algorithms now and then fail to converge, and QR iteration then takes over."""
    if in_jax(matrix):
        found = _svd(matrix)
        has_failed = jnp.isnan(found[1]).any() & jnp.isfinite(matrix).all()
        return either(has_failed, lambda: _svd_by_qr(matrix), lambda: found)
    if not np.isfinite(matrix).all():
        return tuple(np.nan * x for x in np.linalg.svd(np.zeros_like(matrix), full_matrices=False))
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def solve_triangular(matrix: Square, rhs: Columns, *, lower: bool = False) -> Columns:
    matrix = jnp.tril(matrix) if lower else jnp.triu(matrix)
    forward, backward = (_lower, _upper) if lower else (_upper, _lower)
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        rhs,
        lambda _, y: forward(matrix, y),
        lambda _, y: backward(matrix.T, y),
    )


def cholesky_in_place(matrix: Square) -> Square:
    """For `solve_root`. A NumPy array is overwritten, and only the lower triangle is set."""
    if in_jax(matrix):
        return cholesky(matrix)
    potrf: Any = scipy.linalg.get_lapack_funcs("potrf", (matrix,))
    # LAPACK stores a matrix by columns, so it takes the transpose without a copy.
    root, failed = potrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    return np.nan * root if failed else root


def solve_root(root: Square, rhs: Columns, *, transposed: bool = False) -> Columns:
    """Solves with a lower Cholesky factor, or with its transpose."""
    if in_jax(root, rhs):
        return solve_triangular(root.T if transposed else root, rhs, lower=not transposed)
    trtrs: Any = scipy.linalg.get_lapack_funcs("trtrs", (root, rhs))
    return trtrs(root, rhs, lower=True, trans=transposed)[0]


def solve_tall(matrix: Float[Array, "rows n"], rhs: Float[Array, "rows k"]) -> Columns:
    """Least squares by QR, for full column rank."""
    if in_jax(matrix, rhs):
        q, r = qr(jnp.asarray(matrix))
        return solve_triangular(r, q.T @ rhs)
    q, r = np.linalg.qr(matrix)
    trtrs: Any = scipy.linalg.get_lapack_funcs("trtrs", (r, rhs))
    solution, failed = trtrs(r, q.T @ rhs)
    return np.nan * solution if failed else solution


def solve(matrix: Square, rhs: Columns) -> Columns:
    return lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        rhs,
        lambda _, y: _general(matrix, y),
        lambda _, y: _general(matrix.T, y),
    )


def solve_each(matrices_of: Callable[[Array], Array], rows: Array, sides: Array) -> Array:
    """Solves `matrices_of(rows)[j]` for the right sides `sides[:, j]`, a few matrices at a time."""

    def single(pair: tuple[Array, Array]) -> Array:
        return solve(matrices_of(pair[0][None])[0], pair[1])

    sides = sides.transpose(1, 0, 2)
    if in_jax(rows, sides):
        at_once = max(DEVICE_BATCH_ENTRIES // sides.shape[1] ** 2, 1)
        solved = lax.map(single, (rows, sides), batch_size=at_once if is_compiling_all() else None)
        return solved.transpose(1, 0, 2)
    step = max(HOST_BATCH_ENTRIES // sides.shape[1] ** 2, 1)
    blocks = (slice(first, first + step) for first in range(0, len(rows), step))
    try:
        solved: Any = np.concatenate(
            [np.linalg.solve(matrices_of(rows[k]), sides[k]) for k in blocks]
        )
    except np.linalg.LinAlgError:
        solved = np.nan * sides
    return solved.transpose(1, 0, 2)


def solve_factored(factor: Square, rhs: Columns) -> Columns:
    """With the lower Cholesky factor. It has no derivative."""
    return _factored(factor, rhs)


def solve_positive(matrix: Square, rhs: Columns) -> Columns:
    """For a symmetric positive definite matrix."""
    if in_jax(matrix, rhs):
        held, rhs = jnp.asarray(frozen(matrix)), jnp.asarray(rhs)
        return lax.custom_linear_solve(
            lambda x: matrix @ x, rhs, lambda _, y: _positive(held, y), symmetric=True
        )
    posv: Any = scipy.linalg.get_lapack_funcs("posv", (matrix, rhs))
    _, solution, failed = posv(matrix, rhs)
    return np.nan * rhs if failed else solution


def solve_symmetric(matrix: Square, rhs: Columns) -> Columns:
    """For a symmetric matrix that is most often positive definite."""
    if in_jax(matrix, rhs):
        held, rhs = jnp.asarray(frozen(matrix)), jnp.asarray(rhs)
        return lax.custom_linear_solve(
            lambda x: matmul(matrix, x), rhs, lambda _, y: _general(held, y), symmetric=True
        )
    if not np.isnan(solution := solve_positive(matrix, rhs)).any():
        return solution
    gesv: Any = scipy.linalg.get_lapack_funcs("gesv", (matrix, rhs))
    *_, solution, failed = gesv(matrix, rhs)
    return np.nan * rhs if failed else solution


def inverse_roots(matrices: Float[Array, "k n n"]) -> Float[Array, "k n n"]:
    """The inverse of each one's lower Cholesky factor."""
    if in_jax(matrices):
        identity = jnp.eye(matrices.shape[1])
        return jax.vmap(lambda x: solve_triangular(cholesky(x), identity, lower=True))(matrices)
    try:
        return np.linalg.inv(np.linalg.cholesky(matrices))  # pyright: ignore[reportReturnType]
    except np.linalg.LinAlgError:
        return np.nan * matrices


@jax.custom_jvp
def qr(matrix: Float[Array, "rows n"]) -> tuple[Float[Array, "rows n"], Square]:
    """The thin factorisation of a tall matrix."""
    return _qr(matrix)


@qr.defjvp
def _qr_jvp(primals: tuple, tangents: tuple) -> tuple:
    q, r = qr(primals[0])
    change = solve_triangular(r.T, tangents[0].T, lower=True).T
    within = q.T @ change
    # The part within the span splits into a rotation of q and a triangular change of r.
    triangular = jnp.triu(within) + jnp.tril(within, -1).T
    return (q, r), (change - q @ triangular, triangular @ r)
