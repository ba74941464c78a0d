"""Keeping a step of the wave scheme vectorised over a few shots, on the CPU.

LLVM unrolls a short loop over the shots. It then vectorises over the vertices instead, where the
neighbours are scattered, and the step takes three times as long. A compiler option prevents that,
but only the outermost `jit` can set one, and that is often the user's.

So the loop is made too long to unroll, by adding a zero that takes many operations to compute. The
zero is the same at every vertex. Once the shots are one vector, LLVM computes it just once in each
step, so it costs no time. It differs from step to step in form, or XLA would move it out of the
march. If a compiler sees through all this, the results are the same, and only slower.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arrays import is_compiling_all

# LLVM unrolls a loop if that gives up to about 300 operations.
UNROLLED_OPERATIONS = 360
# Fewer shots do not fill a vector, and the loop over more is too long as it is.
SHOTS = range(4, 16)
# On a smaller graph the ballast would take longer to compile than it saves.
LEAST_VERTICES = 300

Loads = Float[Array, "steps b shots"]
Ticks = Float[Array, "*steps shots"] | None


def with_ticks(vertices: int, *loads: Loads) -> list[tuple[Loads, Ticks]]:
    """The loads of each field that one march advances, with the ticks to scan over beside them.
    Those are None if it needs no ballast. Fields do not share ticks, or they would share that."""
    steps, _, shots = loads[0].shape
    if shots not in SHOTS or vertices < LEAST_VERTICES or is_compiling_all():
        return [(one, None) for one in loads]
    ticks = jnp.arange(steps * shots, dtype=loads[0].dtype).reshape(steps, shots)
    return [(one, ticks + k) for k, one in enumerate(loads)]


def with_ballast(field: Float[Array, "n shots"], ticks: Ticks) -> Float[Array, "n shots"]:
    """The same field, given the ticks of one step."""
    if ticks is None:
        return field
    zero = ballast = 0 * ticks
    for _ in range(UNROLLED_OPERATIONS // (2 * len(ticks)) - 5):
        ballast = ballast * zero + zero
    return field + ballast[None, :]
