"""The likelihood of spectral data: residuals, their weights, and their Jacobian in closed form.

With V = sqrt(mu) phi, a change of theta_x = log mu_x moves lambda_j by -lambda_j V_xj^2, and
phi_j by sum_k phi_k V_xk V_xj G_kj. Here G_kj = lambda_j / (lambda_k - lambda_j), except in a
cluster, where it is -1/2 and the rotation is left to the pairing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..core.derivatives import inverse_gaps, same_cluster
from ..forward.modes import Modes, eigenpairs
from ..forward.spectrum import ascending
from ..graph.operators import Matrices
from .pairing import Match, match
from .variance import FLOOR, variance_at

BLOCK_ENTRIES = 20_000_000


class ModalProblem(eqx.Module):
    """The data are sorted, and padded with a few empty rows so that modes can change places."""

    matrices: Matrices
    data: Modes
    free: Bool[Array, " n"]
    given: Float[Array, ""]
    count: int = eqx.field(static=True)
    normalised: bool = eqx.field(static=True)


class Setting(NamedTuple):
    """All that the cost holds still while theta moves.

    `variances` has a row for the eigenvalues and one for the shapes; `tolerance` is the
    relative gap below which two neighbouring modes form a cluster; `trust` weights each mode.
    """

    variances: Float[Array, "2 2"]
    tolerance: Float[Array, " gaps"]
    present: Bool[Array, " k"]
    trust: Float[Array, " k"]


class Comparison(NamedTuple):
    """A model beside the data. Column 0 of the last three is the eigenvalue, the rest the shape."""

    model: Modes
    vectors: Float[Array, "n n"]
    together: Bool[Array, "n n"]
    pairs: Match
    predicted: Float[Array, "k columns"]
    error: Float[Array, "k columns"]
    used: Bool[Array, "k columns"]


def typical(values: Float[Array, "k ..."], present: Bool[Array, " k"]) -> Float[Array, ""]:
    squares = (values.reshape(len(values), -1) ** 2).mean(axis=1)
    return jnp.sqrt((squares * present).sum() / present.sum()) + 1e-100


def compare(problem: ModalProblem, theta: Array, setting: Setting) -> Comparison:
    data, present, k = problem.data, setting.present, len(setting.present)
    model, vectors = eigenpairs(problem.matrices, jnp.exp(theta), setting.tolerance)
    together = same_cluster(model.eigenvalues, setting.tolerance)
    shapes = model.values[:k]
    variances = (
        _eigenvalue_variance(setting.variances[0], data.eigenvalues, present, FLOOR),
        variance_at(setting.variances[1], shapes, typical(shapes, present)).mean(axis=1),
    )
    pairs = match(model, together, data, present, variances, problem.normalised)
    turned = jnp.pad(pairs.rotation, ((0, 0), (0, len(theta) - k)))
    eigenvalues = (turned * model.times_eigenvalues(turned.T).T).sum(axis=1)
    predicted = jnp.column_stack([eigenvalues, pairs.rotation @ shapes])
    used = jnp.column_stack([present, jnp.broadcast_to(pairs.shaped[:, None], shapes.shape)])
    error = jnp.where(used, predicted - jnp.column_stack([data.eigenvalues, pairs.values]), 0)
    return Comparison(model, vectors, together, pairs, predicted, error, used)


def _eigenvalue_variance(
    variances: Array, eigenvalues: Array, present: Array, floor: float
) -> Array:
    # The floor follows the low eigenvalues, which may be decades below a typical one.
    floor_value = floor * variances[0] * (eigenvalues[(present.sum() + 2) // 4] ** 2 + 1e-200)
    return variance_at(variances, eigenvalues, typical(eigenvalues, present)) + floor_value


def variance_table(
    comparison: Comparison, variances: Array, floor: float = 0.0
) -> Float[Array, "k columns"]:
    """The variance of each value, by the model's sizes: the data's own would bias the fit."""
    eigenvalues, shapes = comparison.predicted[:, 0], comparison.predicted[:, 1:]
    present = comparison.used[:, 0]
    floored = variances[1].at[1].max(floor * variances[1, 0])
    first = _eigenvalue_variance(variances[0], eigenvalues, present, floor)
    return jnp.column_stack([first, variance_at(floored, shapes, typical(shapes, present))])


def _pooled_in_clusters(comparison: Comparison, table: Array) -> Float[Array, "k columns"]:
    """One variance for all shape values of a cluster, so that turning it changes no weight."""
    slots = comparison.pairs.slots
    near = comparison.together[slots][:, slots].astype(float)
    size = near.sum(axis=1)
    pooled = (near @ table[:, 1:].mean(axis=1) / size)[:, None]
    return table.at[:, 1:].set(jnp.where(size[:, None] > 1, pooled, table[:, 1:]))


def weights_of(comparison: Comparison, setting: Setting) -> Float[Array, "k columns"]:
    table = _pooled_in_clusters(comparison, variance_table(comparison, setting.variances, FLOOR))
    return jnp.where(comparison.used, jnp.sqrt(setting.trust)[:, None] * lax.rsqrt(table), 0)


def residuals(
    problem: ModalProblem, comparison: Comparison, weights: Array
) -> Float[Array, "k columns"]:
    """Weighted errors, with what a change of scale could remove taken out if scale is unknown."""
    residual = weights * comparison.error
    if problem.normalised:
        return residual
    along = _unit_rows(weights[:, 1:] * comparison.predicted[:, 1:])
    return residual.at[:, 1:].add(-along * (along * residual[:, 1:]).sum(axis=1, keepdims=True))


def _unit_rows(rows: Array) -> Array:
    return rows * lax.rsqrt((rows**2).sum(axis=1, keepdims=True) + 1e-100)


class Directions(NamedTuple):
    """Parameters that each change the eigenproblem by a matrix of rank one in `vectors`."""

    vectors: Float[Array, "p n"]
    mixing: Float[Array, "n k"]
    stretch: Float[Array, " k"]


def vertex_directions(comparison: Comparison, free: Bool[Array, " n"]) -> Directions:
    k, eigenvalues = len(comparison.predicted), comparison.model.eigenvalues
    mixing = -eigenvalues[None, :] * inverse_gaps(eigenvalues, comparison.together)
    mixing = jnp.where(comparison.together, -0.5, mixing)
    return Directions(
        comparison.vectors * free[:, None], mixing[:, :k], -comparison.predicted[:, 0]
    )


def edge_directions(comparison: Comparison, stretches: Float[Array, "edges n"]) -> Directions:
    """`stretches` is sqrt(w) times the difference of each mode across each edge."""
    k = len(comparison.predicted)
    mixing = inverse_gaps(comparison.model.eigenvalues, comparison.together)
    return Directions(stretches, mixing[:, :k], jnp.ones(k))


def eigenvalue_jacobian(comparison: Comparison, directions: Directions) -> Float[Array, "k p"]:
    rotation = comparison.pairs.rotation
    return directions.stretch[:, None] * (rotation @ directions.vectors[:, : len(rotation)].T) ** 2


def gradient_of(
    comparison: Comparison, directions: Directions, weighted: Array
) -> Float[Array, " p"]:
    """J' applied to weights times residuals, without forming J."""
    k, vectors = len(weighted), directions.vectors
    pull = comparison.model.values @ (weighted[:, 1:].T @ comparison.pairs.rotation)
    shapes = ((vectors @ (directions.mixing * pull)) * vectors[:, :k]).sum(axis=1)
    return shapes + weighted[:, 0] @ eigenvalue_jacobian(comparison, directions)


def shape_jacobian(
    problem: ModalProblem,
    comparison: Comparison,
    families: tuple[Directions, ...],
    modes: Int[Array, " block"],
    weights: Float[Array, "block b"],
) -> Float[Array, "block b p"]:
    """The weighted Jacobian of the shapes predicted for some of the measured modes.

    A mode that is turned within its cluster uses the gaps of its main part.
    """
    values, parts = comparison.model.values, []
    slots, rotation = comparison.pairs.slots[modes], comparison.pairs.rotation[modes]
    for vectors, mixing, _ in families:
        mixed = mixing.T[slots, None, :] * values.T[None] * weights[:, :, None]
        parts.append(mixed @ vectors.T * (rotation @ vectors.T[: rotation.shape[1]])[:, None])
    rows = jnp.concatenate(parts, axis=2)
    if problem.normalised:
        return rows
    along = _unit_rows(weights * comparison.predicted[modes, 1:])[:, :, None]
    return rows - along * (along * rows).sum(axis=1, keepdims=True)


def sum_over_rows(
    problem: ModalProblem,
    comparison: Comparison,
    weights: Float[Array, "k columns"],
    families: tuple[Directions, ...],
    term: Callable[[Float[Array, "rows p"], Float[Array, " rows"]], Any],
    marks: Float[Array, "k columns"],
) -> Any:
    """The sum of `term(rows of the weighted Jacobian, their marks)`, a block at a time."""
    k, columns = weights.shape
    width = max(len(problem.free), sum(len(family.vectors) for family in families))
    blocks = min(k, -(-k * columns * width // BLOCK_ENTRIES))
    size = -(-k // blocks)

    def add(total: Any, block: tuple[Array, Array, Array]) -> tuple[Any, None]:
        rows = shape_jacobian(problem, comparison, families, *block[:2])
        new = term(rows.reshape(-1, rows.shape[2]), block[2].ravel())
        return jax.tree.map(jnp.add, total, new), None

    def split(array: Array) -> Array:
        padding = [(0, blocks * size - k)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(blocks, size, *array.shape[1:])

    first = jnp.hstack([eigenvalue_jacobian(comparison, family) for family in families])
    rest = (split(jnp.arange(k)), split(weights[:, 1:]), split(marks[:, 1:]))
    return lax.scan(add, term(weights[:, :1] * first, marks[:, 0]), rest)[0]


@jax.jit(static_argnames="normalised")
def pose(matrices: Matrices, modes: Modes, free: Any, given: Any, normalised: bool) -> ModalProblem:
    count = len(modes.eigenvalues)
    spare = min(len(free) - count, 4 + count // 4)
    eigenvalues, values, _ = ascending(modes)
    data = Modes(jnp.pad(eigenvalues, (0, spare)), jnp.pad(values, ((0, spare), (0, 0))))
    return ModalProblem(matrices, data, free, given, count, normalised)
