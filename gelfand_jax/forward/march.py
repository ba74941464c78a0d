"""The leapfrog march and its adjoint.

    u[t+1] = 2 u[t] - u[t-1] + scale (C' load[t] - K u[t]),   u[-1] = u[0] = 0

K is symmetric, so the adjoint is the same march backwards. The march is reversible, so the
forward field is rebuilt on the way back instead of being stored.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from ..core.derivatives import linear_map
from ..graph.stencil import Springs, Stencil, boundary_trace, push
from .ballast import Ticks, with_ballast, with_ticks

Field = Float[Array, "n shots"]
Traces = Float[Array, "steps b shots"]


class Drive(NamedTuple):
    """What the march can be differentiated in. `scale` is dt^2 / mu in the stencil's order."""

    springs: Springs
    scale: Float[Array, " n"]
    loads: Traces


def leap(
    stencil: Stencil, drive: Drive, before: Field, now: Field, load: Array, ticks: Ticks = None
) -> Field:
    """The next field; or, given the next as `before`, the previous one."""
    coasting = with_ballast(2 * now - before, ticks)
    return push(stencil, drive.springs, drive.scale, coasting, now, load)


def _padded(traces: Traces, shift: int = 0) -> Traces:
    """An even number of steps, with at least two idle ones at the end; then delayed."""
    idle = 2 + len(traces) % 2
    return jnp.pad(traces, ((shift, idle - shift), (0, 0), (0, 0)))


def _march(stencil: Stencil, drive: Drive) -> tuple[tuple[Field, Field], Traces]:
    steps, b, shots = drive.loads.shape

    def step(fields: tuple[Field, Field], inputs: tuple) -> tuple[tuple[Field, Field], Array]:
        new = leap(stencil, drive, *fields, *inputs)
        return (fields[1], new), boundary_trace(stencil, drive.springs, new, b)

    rest = jnp.zeros((len(drive.scale), shots), drive.loads.dtype)
    # After two steps the two fields are back in their own buffers, so XLA copies nothing.
    (inputs,) = with_ticks(len(rest), _padded(drive.loads))
    last, traces = lax.scan(step, (rest, rest), inputs, unroll=2)
    return last, traces[:steps]


def _march_back(
    stencil: Stencil,
    drive: Drive,
    last: tuple[Field, Field],
    loads: Traces,
    cotangent: Traces,
    tally: Callable[[Field, Field, Any], Any],
    extras: Any,
) -> tuple[Any, Traces]:
    """March a field and the adjoint back together; sum `tally(adjoint, field, extra)`.

    Also returns C adjoint, the gradient in the loads. Entry k of the inputs is at time k - 1,
    except that `loads[k]` is the load at time k, which leads back to that field.
    """

    def two_steps(state: tuple, inputs: tuple) -> tuple[tuple, Array]:
        fields, adjoints, total = state
        steps = [jax.tree.map(operator.itemgetter(k), inputs) for k in (0, 1)]
        for of_field, of_adjoint, _ in reversed(steps):
            fields = leap(stencil, drive, fields[1], fields[0], *of_field), fields[0]
            adjoints = leap(stencil, drive, adjoints[1], adjoints[0], *of_adjoint), adjoints[0]
        # Tallied only now, from the buffers that stay alive, so that none has to be copied.
        for adjoint, field, (*_, extra) in zip(adjoints, fields, steps, strict=True):
            total = jax.tree.map(jnp.add, total, tally(adjoint, field, extra))
        traces = [boundary_trace(stencil, drive.springs, p, loads.shape[1]) for p in adjoints]
        return (fields, adjoints, total), jnp.stack(traces)

    rest = jnp.zeros_like(last[0])
    blank = jax.eval_shape(tally, rest, rest, jax.tree.map(lambda x: x[0], extras))
    start = (last, (rest, rest), jax.tree.map(jnp.zeros_like, blank))
    inputs = *with_ticks(len(rest), loads, _padded(cotangent, 1)), extras
    inputs = jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), inputs)
    (*_, total), traces = lax.scan(two_steps, start, inputs, reverse=True)
    return total, traces.reshape(loads.shape)[1 : len(cotangent) + 1]


def _bends(loads: Traces) -> Traces:
    """D_tt u is itself a wave, and these are its loads."""
    return jnp.diff(jnp.pad(loads, ((1, 1), (0, 0), (0, 0))), 2, axis=0)


def _tangent_in_mass(stencil: Stencil, drive: Drive, change: Drive) -> Traces:
    """A change of mass is a force in proportion to D_tt u. JAX's own tangent of the march would
    need u after its buffer is reused, and copy it."""
    steps, b, shots = drive.loads.shape
    ratio = (change.scale / drive.scale)[:, None]

    def step(state: tuple, inputs: list[tuple]) -> tuple[tuple, Array]:
        bent, (before, now) = state
        bent = bent[1], leap(stencil, drive, *bent, *inputs[0])
        new = leap(stencil, drive, before - ratio * bent[1], now, *inputs[1])
        return (bent, (now, new)), boundary_trace(stencil, drive.springs, new, b)

    rest = (jnp.zeros((len(drive.scale), shots), drive.loads.dtype),) * 2
    inputs = with_ticks(len(ratio), _bends(_padded(drive.loads, 1)), _padded(change.loads))
    return lax.scan(step, (rest, rest), inputs, unroll=2)[1][:steps]


def _adjoint_in_mass(
    stencil: Stencil, drive: Drive, last: tuple[Field, Field], cotangent: Traces
) -> Drive:
    """The gradient is adjoint . D_tt u."""
    loads, rest = _padded(drive.loads), jnp.zeros_like(last[0])
    first, second = (push(stencil, drive.springs, drive.scale, rest, u, loads[-1]) for u in last)
    overlap, d_loads = _march_back(
        stencil, drive, (first, second), _bends(loads), cotangent, lambda p, a, _: p * a, None
    )
    d_springs = jax.tree.map(jnp.zeros_like, drive.springs)
    return Drive(d_springs, overlap.sum(axis=1) / drive.scale / drive.scale, d_loads)


def _adjoint(stencil: Stencil, drive: Drive, last: tuple[Field, Field], cotangent: Traces) -> Drive:
    def tally(adjoint: Field, field: Field, extra: tuple[Array, Array]) -> tuple[Springs, Array]:
        load, residual = extra

        def work(springs: Springs, scale: Array) -> Array:
            change = push(stencil, springs, scale / drive.scale, jnp.zeros_like(field), field, load)
            trace = boundary_trace(stencil, springs, field, len(load))
            return (adjoint * change).sum() + (residual * trace).sum()

        return jax.grad(work, (0, 1))(drive.springs, drive.scale)

    extras = _padded(drive.loads, 1), _padded(cotangent, 2)
    total, d_loads = _march_back(
        stencil, drive, last, _padded(drive.loads), cotangent, tally, extras
    )
    return Drive(total[0], total[1], d_loads)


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
    adjoint = _adjoint if in_springs else _adjoint_in_mass
    point = [leaves[k] for k in varying]

    def filled(values: list[Array], others: list[Array]) -> Drive:
        new = dict(zip(varying, values, strict=True))
        return structure.unflatten([new.get(k, leaf) for k, leaf in enumerate(others)])

    def run(values: list[Array]) -> Traces:
        return _march(stencil, filled(values, leaves))[1]

    def transpose(cotangent: Traces) -> list[Array]:
        gradient = jax.tree.leaves(adjoint(stencil, drive, last, cotangent))
        return [gradient[k] for k in varying]

    def apply(change: list[Array]) -> Traces:
        if in_springs:
            return jax.jvp(run, (point,), (change,))[1]
        return _tangent_in_mass(stencil, drive, filled(change, list(map(jnp.zeros_like, leaves))))

    return traces, linear_map(apply, transpose, [changes[k] for k in varying], like=traces)


march.defjvp(_march_jvp, symbolic_zeros=True)
