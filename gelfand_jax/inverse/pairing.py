"""Matching measured modes to a model's: order, signs, scale, and the basis in a cluster."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..core.derivatives import polar_factor
from ..core.tracing import frozen
from ..forward.modes import Modes

# Degrees of freedom of the Student cost on shapes: a mode that is turned within its cluster
# has a very wrong shape, and must still pair by its eigenvalue.
SHAPE_TAIL = 6.0


class Match(NamedTuple):
    """Measured mode j is row j of `rotation` applied to the model's modes; mainly `slots[j]`.

    `values` are the measured ones, rescaled if their scale is unknown. `shaped` marks modes
    whose whole cluster was measured: only their shapes can be compared.
    """

    slots: Int[Array, " k"]
    rotation: Float[Array, "k k"]
    values: Float[Array, "k b"]
    shaped: Bool[Array, " k"]


def match(
    model: Modes,
    together: Bool[Array, "n n"],
    data: Modes,
    present: Bool[Array, " k"],
    variances: tuple[Float[Array, " k"], Float[Array, " k"]],
    normalised: bool,
) -> Match:
    """`variances` are those of each measured eigenvalue, and of a value of each model shape."""
    k = len(present)
    shapes, near = model.values[:k], together[:k, :k]
    costs = _costs(*frozen((model.eigenvalues[:k], shapes, data, variances)), normalised)
    slots = _assign(jnp.where(present[:, None], costs, 0))
    measured = jnp.zeros(len(together), bool).at[slots].set(present)
    shaped = present & ~(together[slots] & ~measured[None, :]).any(axis=1)
    allowed = near[slots] & shaped[:, None]
    values = data.values if normalised else _rescaled(data.values, shapes, near, allowed)
    cross = jnp.where(allowed, values @ shapes.T, 0)
    choice = jnp.eye(k)[slots]
    # Each cluster is brought to unit size, so that faint ones keep their digits in the SVD.
    sizes = near[slots].astype(float) @ frozen(jnp.abs(cross).sum(axis=0))
    rotation = polar_factor(
        cross / (sizes[:, None] + 1e-300) + 1e-13 * choice + choice * (sizes == 0)[:, None]
    )
    return Match(slots, jnp.where(allowed, rotation, choice * ~shaped[:, None]), values, shaped)


def _costs(
    eigenvalues: Array, shapes: Array, data: Modes, variances: tuple[Array, Array], normalised: bool
) -> Float[Array, "k k"]:
    overlap = jnp.abs(data.values @ shapes.T)
    own, other = (data.values**2).sum(axis=1)[:, None], (shapes**2).sum(axis=1)[None, :]
    if not normalised:
        overlap, own = overlap * jnp.sqrt(other / (own + 1e-300)), other
    # The second term keeps the rounding of this difference from deciding on exact data.
    distance = jnp.maximum(own + other - 2 * overlap, 0) / (variances[1][None, :] + 1e-14 * other)
    shift = (data.eigenvalues[:, None] - eigenvalues[None, :]) ** 2 / variances[0][:, None]
    return shift + SHAPE_TAIL * jnp.log1p(distance / SHAPE_TAIL)


def _assign(costs: Float[Array, "k k"]) -> Int[Array, " k"]:
    """Exchange pairs until none gains. From sorted order that takes a few parallel rounds."""
    index = jnp.arange(len(costs))

    def exchange(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        slots, _, rounds = state
        table = costs[:, slots]
        change = table - jnp.diag(table)[:, None]
        change += change.T
        partner = jnp.argmin(change, axis=1)
        agreed = (partner[partner] == index) & (change[index, partner] < -1e-9)
        return slots[jnp.where(agreed, partner, index)], agreed.any(), rounds + 1

    start = (index, jnp.array(True), jnp.array(0))
    return lax.while_loop(lambda state: state[1] & (state[2] < 50), exchange, start)[0]


def _rescaled(values: Array, shapes: Array, near: Array, allowed: Array) -> Float[Array, "k b"]:
    """Each measured mode, scaled so that its coefficients in its cluster have unit length."""
    gram = jnp.where(near, shapes @ shapes.T, 0)
    ridge = jnp.diag(1e-14 * near.astype(float) @ jnp.diag(gram) + 1e-200)
    coefficients = jnp.linalg.solve(gram + ridge, jnp.where(allowed, values @ shapes.T, 0).T)
    squares = (coefficients**2).sum(axis=0)
    return (
        values * jnp.where(squares > 0, lax.rsqrt(jnp.where(squares > 0, squares, 1)), 0)[:, None]
    )
