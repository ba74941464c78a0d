"""The Jacobian of modes, in closed form.

A weight or a spring changes the eigenproblem by a matrix of rank one. If its vector has the
component a_j along mode j, then

    d lambda_j = stretch_j a_j^2,        d phi_j = a_j sum_l mixing_lj a_l phi_l.

For log mu_x, a_j is sqrt(mu_x) phi_j(x), the stretch is -lambda_j, and the mixing is
lambda_j / (lambda_l - lambda_j). For a spring, a_j is the difference of phi_j across it, the
stretch is 1, and the mixing is 1 / (lambda_j - lambda_l). Inside a cluster the mixing is -1/2 or
0, and the rotation is left to the pairing.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ...core.arrays import dense, in_jax, pytree, static, xp
from ...core.derivatives import inverse_gaps
from ...core.tracing import summed
from ...estimation.likelihood import Comparison, Linear
from .columns import Springs
from .pairing import Pairing

Table = Float[Array, "k columns"]
# The Jacobian is formed in blocks of modes with about this many entries, to bound its memory.
BLOCK_ENTRIES = 4_000_000


@pytree
class Linearisation:
    """All that the Jacobian depends on. `gains` adds columns for the sensors' gains."""

    comparison: Comparison
    weights: Table
    log_mu: Float[Array, " n"]
    springs: Springs | None
    gains: bool = static()
    normalised: bool = static()


class _Family(NamedTuple):
    """The terms of the formula above, for one kind of parameter: the weights or the springs.

    `components` is a_l for the model's modes, and `own` is a_j for those paired with measured ones.
    """

    components: Float[Array, "p n"]
    own: Float[Array, "k p"]
    mixing: Float[Array, "k n"]
    stretch: Float[Array, " k"]
    yields: Float[Array, "p b"] | None


def best_scales(comparison: Comparison, weights: Table) -> Float[Array, " k"]:
    """The factor on each predicted shape that fits best."""
    shapes, errors = (weights[:, 1:] * x[:, 1:] for x in (comparison.predicted, comparison.error))
    return 1 - (shapes * errors).sum(axis=1) / ((shapes**2).sum(axis=1) + 1e-100)


def weighted_residual(comparison: Comparison, weights: Table, normalised: bool) -> Table:
    weights = weights * comparison.detail.used
    if normalised:
        return weights * comparison.error
    rescaling = (best_scales(comparison, weights) - 1)[:, None] * comparison.predicted[:, 1:]
    return weights * (comparison.error + xp.pad(rescaling, ((0, 0), (1, 0))))


def _families(at: Linearisation) -> list[_Family]:
    """A mode that is rotated within its cluster is a mix of the model's modes. It takes the
    eigenvalue gaps of the one that it is paired with."""
    pairing: Pairing = at.comparison.detail
    eigenvalues, slots, vectors = pairing.model.eigenvalues, pairing.slots, pairing.vectors
    gaps = inverse_gaps(eigenvalues, pairing.together).T[slots]
    mixing = xp.where(pairing.together[slots], -0.5, -eigenvalues[slots, None] * gaps)
    stretch = -at.comparison.predicted[:, 0]
    families = [_Family(vectors, pairing.turn @ vectors.T, mixing, stretch, None)]
    if at.springs is not None:
        across = at.springs.stretches(vectors, at.log_mu)
        own = pairing.turn @ across.T
        families.append(_Family(across, own, gaps, xp.ones(len(slots)), at.springs.yields))
    return families


def _shape_factors(at: Linearisation) -> tuple[Table, Float[Array, "k b"], Float[Array, "k b"]]:
    """The weights of the values compared, the factor that weights a change in each of the model's
    shapes, and the weighted predicted shapes. Shapes of unknown scale are taken at their best."""
    pairing: Pairing = at.comparison.detail
    weights = at.weights * pairing.used
    scaled = weights[:, 1:]
    if not at.normalised:
        scaled = scaled * best_scales(at.comparison, weights)[:, None]
    return weights, scaled * pairing.units[:, None], scaled * at.comparison.predicted[:, 1:]


def _eigenvalue_rows(at: Linearisation, families: list[_Family]) -> Float[Array, "k p"]:
    rows = xp.hstack([family.stretch[:, None] * family.own**2 for family in families])
    return xp.pad(rows, ((0, 0), (0, at.gains * (at.weights.shape[1] - 1))))


def _shape_rows(
    at: Linearisation, families: list[_Family], modes: Int[Array, " block"]
) -> Float[Array, "block b p"]:
    values, parts = at.comparison.detail.model.values, []
    weights, shapes = (x[modes] for x in _shape_factors(at)[1:])
    for family in families:
        mixed = family.mixing[modes, None, :] * values.T[None]
        moved = (mixed.reshape(-1, len(values)) @ family.components.T).reshape(*mixed.shape[:2], -1)
        if family.yields is not None:
            moved -= family.yields.T[None]
        parts.append(moved * family.own[modes, None, :] * weights[:, :, None])
    if at.gains:
        parts.append(shapes[:, :, None] * xp.eye(shapes.shape[1])[None])
    rows = xp.concatenate(parts, axis=2)
    if at.normalised:
        return rows
    # The scale of each shape is fitted, so a change along the shape itself has no effect.
    along = (shapes / xp.sqrt((shapes**2).sum(axis=1, keepdims=True) + 1e-100))[:, :, None]
    return rows - along * (along * rows).sum(axis=1, keepdims=True)


def gradient_of(at: Linearisation) -> Float[Array, " p"]:
    """J'r, without forming J."""
    families, (weights, shape_weights, shapes) = _families(at), _shape_factors(at)
    residual = weighted_residual(at.comparison, at.weights, at.normalised)
    pull, parts = shape_weights * residual[:, 1:], []
    for family in families:
        moved = (family.mixing * (pull @ at.comparison.detail.model.values.T)) @ family.components.T
        if family.yields is not None:
            moved -= pull @ family.yields.T
        parts.append((moved * family.own).sum(axis=0))
    if at.gains:
        parts.append((shapes * residual[:, 1:]).sum(axis=0))
    return xp.concatenate(parts) + (weights * residual)[:, 0] @ _eigenvalue_rows(at, families)


@dense
def normal_equations(
    at: Linearisation, emphasis: Table, chain: Float[Array, "p few"] | None = None
) -> Linear:
    """J'r and J'J, with the unweighted Jacobian of the eigenvalues as the `detail`.

    J is formed a block of modes at a time. If the `chain` matrix is given, it reduces each block to
    the few unknowns first, so that no matrix of p by p is formed.
    """
    families, (k, columns) = _families(at), emphasis.shape
    residual = weighted_residual(at.comparison, at.weights, at.normalised)
    eigenvalue_rows = _eigenvalue_rows(at, families)
    width = eigenvalue_rows.shape[1]
    # While modes are being added, the later ones have no rows to form.
    if not in_jax(used := at.comparison.detail.used):
        k = 1 + int(np.flatnonzero(used.any(axis=1)).max(initial=0))
    blocks = min(k, -(-k * columns * width // BLOCK_ENTRIES))

    def narrowed(rows: Array) -> Array:
        return rows if chain is None else rows @ chain

    def products(rows: Array, residual: Array, emphasis: Array) -> tuple[Array, Array]:
        rows = narrowed((emphasis[..., None] * rows).reshape(-1, width))
        return residual.ravel() @ rows, rows.T @ rows

    def of_block(modes: Array) -> tuple[Array, Array]:
        inside, modes = (modes < k)[:, None], xp.minimum(modes, k - 1)
        rows = _shape_rows(at, families, modes)
        return products(rows, residual[modes, 1:], inside * emphasis[modes, 1:])

    first = products(at.weights[:, :1] * eigenvalue_rows, residual[:, 0], emphasis[:, 0])
    modes = xp.arange(blocks * -(-k // blocks)).reshape(blocks, -1)
    return Linear(*summed(of_block, modes, first), narrowed(eigenvalue_rows))


@dense
def whole_jacobian(at: Linearisation) -> Float[Array, "k columns p"]:
    families = _families(at)
    first = at.weights[:, :1] * _eigenvalue_rows(at, families)
    shapes = _shape_rows(at, families, xp.arange(len(first)))
    return xp.concatenate([first[:, None], shapes], axis=1)
