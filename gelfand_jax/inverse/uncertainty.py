"""What all fits conclude from their normal matrix and their misfit."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .result import Flag
from .variance import EXACT
from .verify import LARGEST_NOISE


def posterior(
    information: Float[Array, "n n"],
    scatter: Float[Array, "n n"],
    prior: Float[Array, "n n"],
    free: Bool[Array, " n"],
) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A factor of the covariance of log mu, and the resolution.

    `scatter` is the covariance of J'r. The sandwich form stays right when the weights are not
    those of the true noise. Directions that the data do not see get a variance of 1.
    """
    inverse, unseen = free_inverse(information + prior, free)
    spread = _square_root(inverse @ (scatter + prior) @ inverse + unseen @ unseen.T)
    return spread, jnp.where(free, (inverse * information).sum(axis=1), 1)


def free_inverse(
    normal: Float[Array, "n n"], free: Bool[Array, " n"]
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The inverse on the directions that rise above rounding, and a basis of the others."""
    values, vectors = jnp.linalg.eigh(normal * jnp.outer(free, free))
    vectors *= free[:, None]
    seen = values > 1e-14 * values[-1]
    inverse = (vectors * jnp.where(seen, 1 / values, 0)[None, :]) @ vectors.T
    return inverse, vectors * ~seen[None, :]


def _square_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A factor that keeps small variances beside large ones."""
    scale = jnp.sqrt(jnp.maximum(jnp.diag(covariance), 0))
    safe = jnp.where(scale > 0, scale, 1)
    values, vectors = jnp.linalg.eigh(covariance / jnp.outer(safe, safe))
    return scale[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))[None, :]


def student_factor(freedom: Float[Array, ""]) -> Float[Array, ""]:
    """About how much wider a 95% interval is when the noise level is itself estimated."""
    freedom = jnp.maximum(freedom, 1)
    return 1 + 1.2 / freedom + 1.4 / freedom**2 + 3 / freedom**3


def misfit_flags(misfit: Array, freedom: Array, given: Array, structured: Any) -> Int[Array, ""]:
    noisy = ~(misfit < 10 * EXACT)
    margin = 1.1 + 4.5 / jnp.sqrt(2 * jnp.maximum(freedom, 1))
    flags = Flag.ABOVE_NOISE.where(noisy & (misfit > margin * given))
    # Among few data, a wrong minimum can pass for a few percent of noise.
    largest = LARGEST_NOISE * jnp.clip(freedom / 200, 0.45, 1)
    flags |= Flag.TOO_LARGE.where(jnp.isnan(given) & ~(misfit < largest))
    flags |= Flag.UNCHECKED.where(freedom < jnp.where(noisy & jnp.isnan(given), 3, 0.5))
    return flags | Flag.STRUCTURED.where(noisy & structured)
