"""Regularised least squares for the last step of boundary control."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..core.arrays import TINY
from ..core.derivatives import inverse_gaps
from ..core.linalg import qr_triangle, thin_svd
from ..core.tracing import batched_with, either, frozen
from ..graph.harmonic import RANK_TOLERANCE

# The prior never claims that the weights vary by less than this share of their mean.
LEAST_VARIATION = 0.05


class Solution(NamedTuple):
    """
    Attributes:
        resolution: The share of each component of x that the data decide.
        scatter: The standard error of x that the size of the residual implies.
        bias: The error that the regularisation may cause.
        spans: Whether the matrix has full column rank. If not, x is only a projection.
        weight: That of the regularisation.
    """

    x: Float[Array, " n"]
    resolution: Float[Array, " n"]
    scatter: Float[Array, " n"]
    bias: Float[Array, " n"]
    spans: Bool[Array, ""]
    weight: Float[Array, ""]


def solve(
    matrix: Float[Array, "rows n"], rhs: Float[Array, " rows"], weight: Any, threshold: Any
) -> Solution:
    """Tikhonov about the best constant, within the row space of the matrix.

    `weight=None` takes the weight of greatest marginal likelihood. A `threshold` selects the
    truncated SVD instead.
    """
    rows, n = matrix.shape
    matrix = jnp.pad(matrix, ((0, max(0, n + 1 - rows)), (0, 0)))
    rhs, ones = jnp.pad(rhs, (0, len(matrix) - rows)), matrix.sum(axis=1)
    constant = ones @ rhs / (ones @ ones)
    rest = rhs - constant * ones if threshold is None else rhs
    r = qr_triangle(frozen(jnp.column_stack([matrix, rest])))
    left, values, right = thin_svd(r[:n, :n])
    spanned = values > RANK_TOLERANCE * values[0]
    keep = spanned if threshold is None else spanned & (values > threshold)
    parts, mean = left.T @ r[:n, n], frozen(constant)
    residual = r[n, n] ** 2 + (parts**2 * ~spanned).sum()
    spare = rows - spanned.sum()
    variance = jnp.maximum(residual / jnp.maximum(spare, 1), 1e-31 * frozen(rhs @ rhs) / rows)
    if threshold is not None:
        weight = 0.0
    elif weight is None:
        weight = _likeliest_weight(values, parts, spanned, residual, rows, mean)
        weight = jnp.where(spare > 0, weight, 0)
    gain = jnp.where(keep, values / (values**2 + weight), 0)
    x = _differentiable(matrix, rest, right.T @ (gain * parts), keep, jnp.asarray(weight, float))
    if threshold is None:
        unseen = right.T @ (right.sum(axis=1) * ~keep)
        x += constant * _differentiable(matrix, ones, 1 - unseen, keep, jnp.zeros(()))
    filters, shares = gain * values, right.T**2
    variation = jnp.maximum(frozen(x).std(), jnp.where(keep.all(), LEAST_VARIATION, 1) * abs(mean))
    variation = jnp.maximum(variation, jnp.where(weight > 0, jnp.sqrt(variance / weight), 0))
    bias = jnp.minimum(variation, abs(mean)) * jnp.sqrt(shares @ (1 - filters) ** 2)
    scatter = jnp.sqrt(variance * shares @ gain**2)
    return Solution(x, shares @ filters, scatter, bias, spanned.all(), jnp.asarray(weight, float))


def _likeliest_weight(
    values: Array, parts: Array, spanned: Array, residual: Array, rows: int, mean: Array
) -> Float[Array, ""]:
    """The Tikhonov weight of greatest marginal likelihood. `values` are the singular values, and
    `parts` are the components of the right-hand side along the left singular vectors."""
    # The candidates are fixed powers of 2, so the choice is locally constant in the data.
    weights = jnp.exp2(jnp.arange(-130.0, 10))
    growth = 1 + (values**2 * spanned)[None, :] / weights[:, None]
    variance = (residual + ((parts**2 * spanned)[None, :] / growth).sum(axis=1)) / rows + TINY
    deviance = rows * jnp.log(variance) + jnp.log(growth).sum(axis=1)
    allowed = variance / weights >= (LEAST_VARIATION * mean) ** 2
    return weights[jnp.argmin(jnp.where(allowed, deviance, jnp.inf))]


@jax.custom_jvp
def _differentiable(matrix: Array, rhs: Array, x: Array, keep: Array, weight: Array) -> Array:
    """The solution x, with a derivative that holds at repeated singular values."""
    return batched_with(x, (matrix, rhs, keep, weight))


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (matrix, rhs, _, keep, weight), (d_matrix, d_rhs, *_, d_weight) = primals, tangents
    x = _differentiable(*primals)
    left, values, right = thin_svd(matrix)
    residual = rhs - matrix @ x
    inverse = jnp.where(keep, 1 / (values**2 + weight), 0)
    gaps = inverse_gaps(values**2, keep[:, None] | ~keep[None, :])
    pull = values * (left.T @ (d_rhs - d_matrix @ x)) + right @ (d_matrix.T @ residual)
    pull -= d_weight * (right @ x)

    def turned() -> Array:
        """The change in x as the kept right singular vectors rotate towards the dropped ones."""
        change = values[:, None] * (left.T @ d_matrix @ right.T)
        turn = (change + change.T) * gaps
        return turn @ (right @ x) + inverse * (turn.T @ (values * (left.T @ residual)))

    extra = either(~keep.all(), turned, lambda: jnp.zeros_like(x))
    return x, right.T @ (inverse * pull + extra)
