"""The graph wave equation, driven from the boundary.

    (u[t+1] - 2 u[t] + u[t-1]) / dt^2 = Laplacian u[t] inside,   Neumann trace of u[t] = f[t]

The field is zero at t = 0, and inside at t = 1, so f[0] has no effect. The work is done in
32 bits if both mu and the source are 32-bit arrays.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..core.checks import as_count, as_positive, as_real, require_finite, require_shape
from ..core.devices import Devices, as_mesh, gather, scatter
from ..graph.graph import Graph, checked_mu
from ..graph.operators import link_totals
from ..graph.stencil import Stencil, boundary_trace, springs_of, stencil_of
from .march import Drive, leap, march
from .stability import eigenvalue_ceiling, require_stable

Signals = Float[Array, "shots steps b"]


def solve_wave(
    graph: Graph, mu: Any, neumann: Any, dt: Any = 1.0
) -> Float[Array, "shots steps vertices"]:
    """The whole field: the interior, then the boundary, on the last axis."""
    return wave_field(
        graph, *checked_problem(graph, mu, neumann, dt, 1), stencil_of(graph._topology)
    )


def boundary_response(
    graph: Graph,
    mu: Any,
    neumann: Any,
    dt: Any = 1.0,
    *,
    substeps: int = 1,
    devices: Devices = None,
) -> Signals:
    """The Neumann-to-Dirichlet map applied. Neither it nor its gradient keeps a field history.

    With `substeps`, the scheme runs at dt / substeps and the source is linear between samples.
    `devices` ("all", or a list) shares the shots out.
    """
    problem = checked_problem(graph, mu, neumann, dt, substeps)
    return _response(graph, *problem, stencil_of(graph._topology), substeps, as_mesh(devices))


def checked_signals(values: Any, name: str, b: int | None = None) -> Signals:
    array = as_real(values, name)
    require_shape(array, (None, None, b), name, "an array of (shots, steps, boundary)")
    return require_finite(array, name)


def checked_problem(
    graph: Graph, mu: Any, source: Any, dt: Any, substeps: int
) -> tuple[Float[Array, " n"], Signals, Float[Array, ""]]:
    """mu, the source and a stable dt, in one precision."""
    mu = checked_mu(graph, mu)
    source = checked_signals(source, "The source", len(graph.boundary))
    dtype = jnp.float32 if mu.dtype == source.dtype == jnp.float32 else float
    mu, dt = mu.astype(dtype), as_positive(dt, "dt").astype(dtype)
    step = dt / as_count(substeps, "substeps")
    step = require_stable(step, eigenvalue_ceiling(graph, mu, stencil_of(graph._topology), step))
    return mu, source.astype(dtype), step * substeps


def direct_term(graph: Graph, neumann: Signals) -> Signals:
    """What the source adds to the Dirichlet data at once, through the boundary edges alone."""
    gain = (graph.boundary_mu / link_totals(graph)).astype(neumann.dtype)
    return jnp.where(
        jnp.arange(neumann.shape[1])[None, :, None] > 0, -gain[None, None] * neumann, 0
    )


def _drive(
    graph: Graph, mu: Array, neumann: Signals, dt: Array, stencil: Stencil, substeps: int
) -> Drive:
    loads = -graph.boundary_mu.astype(mu.dtype)[None, :, None] * neumann.transpose(1, 2, 0)
    starts = loads[:-1].at[:1].set(0)
    if substeps > 1:
        fraction = (jnp.arange(substeps, dtype=mu.dtype) / substeps)[None, :, None, None]
        starts = (1 - fraction) * starts[:, None] + fraction * loads[1:, None]
        starts = starts.reshape(-1, *loads.shape[1:])
    scale = (dt / substeps) ** 2 / mu[stencil.order]
    return Drive(springs_of(graph, stencil, mu.dtype), scale, starts)


@jax.jit(static_argnames=("substeps", "mesh"))
def interior_response(
    graph: Graph,
    mu: Float[Array, " n"],
    neumann: Signals,
    dt: Float[Array, ""],
    stencil: Stencil,
    substeps: int = 1,
    mesh: Mesh | None = None,
) -> Signals:
    """The response without its direct term: at a sensor, the displacement. Checks nothing."""
    traces = march(stencil, _drive(graph, mu, scatter(neumann, mesh), dt, stencil, substeps))
    sampled = jnp.pad(traces[substeps - 1 :: substeps], ((1, 0), (0, 0), (0, 0)))
    return gather(sampled.transpose(2, 0, 1), len(neumann), mesh)


@jax.jit(static_argnames=("substeps", "mesh"))
def _response(
    graph: Graph,
    mu: Array,
    neumann: Signals,
    dt: Array,
    stencil: Stencil,
    substeps: int,
    mesh: Mesh | None,
) -> Signals:
    inside = interior_response(graph, mu, neumann, dt, stencil, substeps, mesh)
    return inside + direct_term(graph, neumann)


@jax.jit
def wave_field(graph: Graph, mu: Array, neumann: Signals, dt: Array, stencil: Stencil) -> Array:
    """`solve_wave` without its checks."""
    drive = _drive(graph, mu, neumann, dt, stencil, 1)

    def step(fields: tuple[Array, Array], load: Array) -> tuple[tuple[Array, Array], Array]:
        new = leap(stencil, drive, *fields, load)
        trace = boundary_trace(stencil, drive.springs, new, len(load))
        return (fields[1], new), jnp.concatenate([new[stencil.row_of], trace])

    rest = jnp.zeros((len(mu), len(neumann)), mu.dtype)
    field = lax.scan(step, (rest, rest), drive.loads)[1].transpose(2, 0, 1)
    field = jnp.pad(field, ((0, 0), (1, 0), (0, 0)))
    return field.at[..., len(mu) :].add(direct_term(graph, neumann))
