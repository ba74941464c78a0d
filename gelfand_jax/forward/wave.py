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
from ..graph.condensation import condensed
from ..graph.graph import Coefficients, Graph, checked_mu
from ..graph.stencil import Stencil, boundary_trace, springs_of, static_response, stencil_of
from .march import Drive, leap, march
from .stability import eigenvalue_ceiling, require_stable

Signals = Float[Array, "shots steps b"]


def solve_wave(
    graph: Graph, mu: Any, neumann: Any, dt: Any = 1.0
) -> Float[Array, "shots steps vertices"]:
    """The whole field: the interior, any massless vertices, and the boundary on the last axis."""
    mu, neumann, dt = checked_problem(graph, mu, neumann, dt, 1)
    field = wave_field(graph, mu, neumann, dt, stencil_of(graph._topology))
    if not graph.massless:
        return field
    n, network, massless = len(mu), condensed(graph), slice(len(mu), graph._topology.n)
    following = field[..., :n] @ network.extension[: len(graph.massless)].T
    following += _instant_load(graph, neumann) @ network.compliance[massless].T
    return jnp.concatenate([field[..., :n], following.astype(field.dtype), field[..., n:]], axis=2)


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


def direct_term(
    graph: Graph | Coefficients, neumann: Signals, stencil: Stencil, at_sensors: bool = False
) -> Signals:
    """What the source adds to the Dirichlet data at once, through edges that move no weight.

    `at_sensors` leaves out each sensor's own pendant edge, which gives its displacement.
    """
    load = _instant_load(graph, neumann)
    return static_response(graph, stencil, load) - at_sensors * load


def _instant_load(graph: Graph | Coefficients, neumann: Signals) -> Signals:
    load = -graph.boundary_mu.astype(neumann.dtype)[None, None] * neumann
    return jnp.where(jnp.arange(neumann.shape[1])[None, :, None] > 0, load, 0)


def _drive(
    graph: Graph | Coefficients,
    mu: Array,
    neumann: Signals,
    dt: Array,
    stencil: Stencil,
    substeps: int,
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
    graph: Graph | Coefficients,
    mu: Float[Array, " n"],
    neumann: Signals,
    dt: Float[Array, ""],
    stencil: Stencil,
    substeps: int = 1,
    mesh: Mesh | None = None,
) -> Signals:
    """The response without its direct term. Checks nothing."""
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
    return inside + direct_term(graph, neumann, stencil)


@jax.jit
def wave_field(
    graph: Graph | Coefficients, mu: Array, neumann: Signals, dt: Array, stencil: Stencil
) -> Array:
    """`solve_wave` without its checks, and without the massless vertices."""
    drive = _drive(graph, mu, neumann, dt, stencil, 1)

    def step(fields: tuple[Array, Array], load: Array) -> tuple[tuple[Array, Array], Array]:
        new = leap(stencil, drive, *fields, load)
        trace = boundary_trace(stencil, drive.springs, new, len(load))
        return (fields[1], new), jnp.concatenate([new[stencil.row_of], trace])

    rest = jnp.zeros((len(mu), len(neumann)), mu.dtype)
    field = lax.scan(step, (rest, rest), drive.loads)[1].transpose(2, 0, 1)
    field = jnp.pad(field, ((0, 0), (1, 0), (0, 0)))
    return field.at[..., len(mu) :].add(direct_term(graph, neumann, stencil))
