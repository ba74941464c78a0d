"""The leapfrog march and its adjoint.

    u[t+1] = 2 u[t] - u[t-1] + scale (C' load[t] - K u[t]),   u[-1] = u[0] = 0

K is symmetric, so the adjoint is the same march backwards. The march is reversible, so the
forward field is rebuilt on the way back instead of being stored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..core.derivatives import linear_map
from ..graph.stencil import Springs, Stencil, boundary_trace, push

Field = Float[Array, "n shots"]
Traces = Float[Array, "steps b shots"]


class Drive(NamedTuple):
    """What the march can be differentiated in. `scale` is dt^2 / mu in the stencil's order."""

    springs: Springs
    scale: Float[Array, " n"]
    loads: Traces


def leap(stencil: Stencil, drive: Drive, before: Field, now: Field, load: Array) -> Field:
    """The next field; or, given the next as `before`, the previous one."""
    return push(stencil, drive.springs, drive.scale, 2 * now - before, now, load)


def _scan_in_pairs(step: Callable, state: Any, inputs: Any, reverse: bool = False) -> Any:
    # After two steps the two fields are back in their own buffers, so XLA copies nothing.
    return lax.scan(step, state, inputs, unroll=2, reverse=reverse)


def _march(stencil: Stencil, drive: Drive) -> tuple[tuple[Field, Field], Traces]:
    _, b, shots = drive.loads.shape

    def step(fields: tuple[Field, Field], load: Array) -> tuple[tuple[Field, Field], Array]:
        new = leap(stencil, drive, *fields, load)
        return (fields[1], new), boundary_trace(stencil, drive.springs, new, b)

    rest = jnp.zeros((len(drive.scale), shots), drive.loads.dtype)
    return _scan_in_pairs(step, (rest, rest), drive.loads)


def _adjoint(
    stencil: Stencil, drive: Drive, last: tuple[Field, Field], cotangent: Traces, in_springs: bool
) -> Drive:
    b, rest = cotangent.shape[1], jnp.zeros_like(last[0])

    def step(state: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (now, after), (later, soon), overlap, d_springs = state
        load, residual = inputs
        adjoint = leap(stencil, drive, later, soon, residual)
        # adjoint . D_tt u, summed by parts so that two time levels of each field are enough.
        overlap += (adjoint - soon) * (after - now)

        def work(springs: Springs) -> Array:
            force = push(stencil, springs, jnp.ones_like(drive.scale), rest, now, load)
            trace = boundary_trace(stencil, springs, after, b)
            return (adjoint * force).sum() + (residual * trace).sum()

        if in_springs:
            d_springs = jax.tree.map(jnp.add, d_springs, jax.grad(work)(drive.springs))
        before = leap(stencil, drive, after, now, load)
        d_load = boundary_trace(stencil, drive.springs, adjoint, b)
        return ((before, now), (soon, adjoint), overlap, d_springs), d_load

    start = (last, (rest, rest), rest, jax.tree.map(jnp.zeros_like, drive.springs))
    (_, _, overlap, d_springs), d_loads = _scan_in_pairs(
        step, start, (drive.loads, cotangent), reverse=True
    )
    return Drive(d_springs, overlap.sum(axis=1) / drive.scale / drive.scale, d_loads)


@jax.custom_jvp
def march(stencil: Stencil, drive: Drive) -> Traces:
    """C u[t+1], for each load[t]."""
    return _march(stencil, drive)[1]


def _march_jvp(primals: tuple, tangents: tuple) -> tuple[Traces, Traces]:
    stencil, drive = primals
    last, traces = _march(stencil, drive)
    leaves, structure = jax.tree.flatten(drive)
    changes = jax.tree.leaves(tangents[1])
    # Only what varies is differentiated: the edge weights would triple the adjoint's cost.
    varying = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    in_springs = any(k < len(jax.tree.leaves(drive.springs)) for k in varying)
    point = [leaves[k] for k in varying]

    def run(values: list[Array]) -> Traces:
        new = dict(zip(varying, values, strict=True))
        moved = structure.unflatten([new.get(k, leaf) for k, leaf in enumerate(leaves)])
        return _march(stencil, moved)[1]

    def transpose(cotangent: Traces) -> list[Array]:
        gradient = jax.tree.leaves(_adjoint(stencil, drive, last, cotangent, in_springs))
        return [gradient[k] for k in varying]

    return traces, linear_map(
        lambda change: jax.jvp(run, (point,), (change,))[1],
        transpose,
        [changes[k] for k in varying],
        like=traces,
        model=lambda change: jax.linearize(run, point)[1](change),
    )


march.defjvp(_march_jvp, symbolic_zeros=True)
