"""Fixed patterns of random signs, for probing linear maps."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import in_jax, xp


def random_signs(index: Any, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Pattern number `index`. A hash of each position compiles far faster than `jax.random`."""
    positions = (jnp if in_jax(index) else np).arange(math.prod(shape), dtype=np.uint64)
    x = positions + ((xp.asarray(index, np.uint64) + 1) << 40)
    for _ in range(3):
        x = (x ^ (x >> 29)) * np.uint64(0xBF58476D1CE4E5B9)
    return xp.where(x >> 63 == 0, 1.0, -1.0).astype(float).reshape(shape)
