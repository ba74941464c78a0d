"""Fixed patterns of random signs, for probing linear maps."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float


def random_signs(index: Any, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Pattern number `index`. A hash of each position compiles far faster than `jax.random`."""
    x = jnp.arange(math.prod(shape), dtype=jnp.uint64) + (jnp.asarray(index, jnp.uint64) + 1 << 40)
    for _ in range(3):
        x = (x ^ (x >> 29)) * jnp.uint64(0xBF58476D1CE4E5B9)
    return jnp.where(x >> 63 == 0, 1.0, -1.0).astype(float).reshape(shape)
