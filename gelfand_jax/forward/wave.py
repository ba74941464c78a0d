"""The graph wave equation, driven from the boundary.

    (u[t+1] - 2 u[t] + u[t-1]) / dt^2 = Laplacian u[t] inside,   Neumann trace of u[t] = f[t]

The interior is given at t = 0 and t = 1, by default as zero, so f[0] has no effect. The work is
done in 32 bits if both mu and the source are 32-bit arrays.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from ..core.checks import as_count, as_positive, as_real, require_finite, require_shape
from ..core.conventions import conventional
from ..core.devices import Devices, as_mesh, gather, scatter
from ..core.tracing import on_host
from ..errors import InputError, Unsupported
from ..graph.condensation import condensed
from ..graph.graph import Coefficients, Graph, checked_mu, require_graph, require_no_negative_edge
from ..graph.stencil import (
    Stencil,
    boundary_trace,
    coefficients_of,
    springs_of,
    static_response,
    stencil_of,
)
from .damped_march import damped_leap, damped_march, losses_of, relaxed
from .damping import Damping, Rates, rates_of
from .march import Drive, Field, Traces, leap, march
from .stability import eigenvalue_ceiling, require_stable, stiffened

Signals = Float[Array, "shots steps b"]
State = tuple[Float[Array, "shots n"], Float[Array, "shots n"]]
Forces = Float[Array, "shots steps n"]
MOST_SAMPLES = 400_000_000


@conventional
def solve_wave(
    graph: Graph,
    mu: Any,
    neumann: Any = None,
    dt: Any = 1.0,
    *,
    damping: Damping | None = None,
    initial: tuple[Any, Any] | None = None,
    force: Any = None,
) -> Float[Array, "shots steps vertices"]:
    """Solve the graph wave equation, and keep the whole field.

    Without damping, and with the operators of `gelfand_jax.operators`, the scheme is

        (u[t+1] - 2 u[t] + u[t-1]) / dt^2 = Laplacian u[t] + force[t] / mu   inside
        Neumann trace of u[t] = neumann[t]                                   on the boundary

    Both hold from t = 1 on, so the first samples of `neumann` and `force` have no effect. The work
    is done in 32 bits if mu and all the signals are 32-bit arrays.

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        neumann: The source on the boundary, of shape (shots, steps, b). It acts as the force
            `-boundary_mu * neumann`. It may be None if `force` is given.
        dt: The time step. An unstable one is refused; see `stable_step`.
        damping: The viscous damping, as a `Damping`. By default there is none.
        initial: The interior field at steps 0 and 1, as a pair of arrays of shape (shots, n). By
            default it is zero. For free motion from there, give zeros as `neumann`.
        force: A force on the interior, of shape (shots, steps, n). By default there is none.

    Returns:
        The field, of shape (shots, steps, vertices). The last axis runs over the interior, any
            massless vertices, and then the b boundary vertices.

    Examples:
        On a path with unit weights and a unit step, a front advances by one vertex in each step:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> neumann = np.zeros((1, 5, 2))
        >>> neumann[0, 1, 0] = -1.0
        >>> field = gj.solve_wave(graph, [1.0, 1.0, 1.0], neumann)
        >>> field[0, 2:, :3].round().astype(int).tolist()
        [[1, 0, 0], [1, 1, 0], [1, 1, 1]]
    """
    neumann, inside = _checked_sources(graph, neumann, initial, force)
    mu, neumann, dt, rates = checked_problem(graph, mu, neumann, dt, 1, damping)
    network, stencil = coefficients_of(graph), stencil_of(graph._topology)
    field = wave_field(network, mu, neumann, dt, stencil, rates, *inside)
    if not graph.massless:
        return field
    n = len(mu)
    network = condensed(graph)
    massless = slice(len(mu), graph._topology.n)
    product = partial(jnp.matmul, precision="highest")
    following = product(field[..., :n], network.extension[: len(graph.massless)].T)
    following += product(_instant_load(graph, neumann, rates, dt), network.compliance[massless].T)
    return jnp.concatenate([field[..., :n], following.astype(field.dtype), field[..., n:]], axis=2)


@conventional
def boundary_response(
    graph: Graph,
    mu: Any,
    neumann: Any,
    dt: Any = 1.0,
    *,
    substeps: int = 1,
    devices: Devices = None,
    damping: Damping | None = None,
) -> Signals:
    """Apply the Neumann-to-Dirichlet map: the boundary values of the wave that a source makes.

    The wave is that of `solve_wave`, but neither this nor its gradient keeps a history of the
    field. At a sensor the value includes the stretch of the sensor's pendant unit spring; `record`
    gives the sensor's own motion.

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        neumann: The source, of shape (shots, steps, b). Its first sample has no effect.
        dt: The time between samples. dt / substeps must be stable; see `stable_step`.
        substeps: The number of steps of the scheme in each sample. The source is linear between
            samples.
        devices: "all", or a list from `jax.devices()`, to share the shots among devices. By default
            one device does the work.
        damping: The viscous damping, as a `Damping`. By default there is none.

    Returns:
        The Dirichlet data, of shape (shots, steps, b).

    Examples:
        An impulse at step 1 shows at its own end at once, and at the far end from step 4:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> neumann = np.zeros((1, 5, 2))
        >>> neumann[0, 1, 0] = -1.0
        >>> dirichlet = gj.boundary_response(graph, [1.0, 1.0, 1.0], neumann)
        >>> dirichlet[0].T.round().astype(int).tolist()
        [[0, 1, 1, 1, 1], [0, 0, 0, 0, 1]]
    """
    mu, neumann, dt, rates = checked_problem(graph, mu, neumann, dt, substeps, damping)
    network, stencil = coefficients_of(graph), stencil_of(graph._topology)
    return whole_response(network, mu, neumann, dt, stencil, substeps, as_mesh(devices), rates)


def checked_signals(values: Any, name: str, b: int | None = None, gaps: bool = False) -> Signals:
    """With `gaps`, a trace may be NaN throughout."""
    array = as_real(values, name)
    require_shape(array, (None, None, b), name, "an array of (shots, steps, boundary)")
    if gaps and (host := on_host(array)) is not None and not np.isnan(host).all():
        require_finite(np.where(np.isnan(host).all(axis=1, keepdims=True), 0, host), name)  # pyright: ignore[reportArgumentType]
        return array
    return require_finite(array, name)


def _checked_sources(
    graph: Graph, neumann: Any, initial: Any, force: Any
) -> tuple[Signals, tuple[State | None, Forces | None]]:
    """The source on the boundary, in the widest precision of them all; and what acts inside."""
    require_graph(graph)
    n, b = len(graph.interior), len(graph.boundary)
    if neumann is None and force is None:
        raise InputError(
            "There is no source: give neumann or force. For free motion from an initial state, "
            f"give zeros of shape (shots, steps, {b}) as neumann, which set the number of steps."
        )
    if neumann is not None:
        neumann = checked_signals(neumann, "The source", b)
    if force is not None:
        force = require_finite(as_real(force, "force"), "force")
        shape = (None, None, n) if neumann is None else (*neumann.shape[:2], n)
        require_shape(force, shape, "force", "an array of (shots, steps, interior)")
    if neumann is None:
        assert force is not None
        neumann = jnp.zeros_like(force, shape=(*force.shape[:2], b))
    if initial is not None:
        is_sequence = isinstance(initial, tuple | list) or np.ndim(initial) == 3
        if not is_sequence or len(initial) != 2:
            raise InputError("initial must be a pair: the interior field at steps 0 and 1.")
        initial = tuple(require_finite(as_real(u, "initial"), "initial") for u in initial)
        for step, u in enumerate(initial):
            require_shape(u, (len(neumann), n), f"initial[{step}]", "an array of (shots, interior)")
    dtype = np.result_type(*(x.dtype for x in jax.tree.leaves((neumann, initial, force))))
    return neumann.astype(dtype), (initial, force)


def checked_problem(
    graph: Graph, mu: Any, source: Any, dt: Any, substeps: int, damping: Damping | None
) -> tuple[Float[Array, " n"], Signals, Float[Array, ""], Rates | None]:
    """mu, the source, a stable dt and the rates of damping, in one precision."""
    mu = checked_mu(graph, mu)
    require_no_negative_edge(graph, "the wave scheme")
    source = checked_signals(source, "The source", len(graph.boundary))
    require_samples(source.size, as_count(substeps, "substeps"))
    dtype = jnp.float32 if mu.dtype == source.dtype == jnp.float32 else float
    mu, dt = mu.astype(dtype), as_positive(dt, "dt").astype(dtype)
    step, rates = dt / substeps, rates_of(graph, mu, damping)
    if rates is not None and len(rates.springs) > 1 and not takes_dashpots(graph):
        raise InputError(
            "The wave scheme takes dashpots on edges only where no vertex is massless and each "
            "boundary vertex has one neighbour. Use Rayleigh damping, or a record of real time."
        )
    if rates is not None and len(rates.springs) > 1:
        idle = np.full(len(coefficients_of(graph).weights) - len(graph.weights), len(graph.weights))
        rates = rates._replace(springs=jnp.insert(rates.springs, idle, 0))
    network = stiffened(coefficients_of(graph), rates, step)
    largest = eigenvalue_ceiling(network, mu, stencil_of(graph._topology), step)
    return mu, source.astype(dtype), require_stable(step, largest) * substeps, rates


def takes_dashpots(graph: Graph) -> bool:
    return graph._topology.pendant and not graph.massless


def require_samples(samples: int, substeps: int) -> None:
    if samples * substeps > MOST_SAMPLES:
        raise Unsupported(
            f"Shots x steps x substeps x sensors is {samples * substeps:.2g}, and the limit for "
            f"memory is {MOST_SAMPLES:.0e}. Use fewer shots, steps or substeps."
        )


def direct_term(
    graph: Graph | Coefficients,
    neumann: Signals,
    stencil: Stencil,
    at_sensors: bool = False,
    rates: Rates | None = None,
    dt: Any = 1.0,
    substeps: int = 1,
) -> Signals:
    """What the source adds to the Dirichlet data at once, through edges that move no weight.

    `at_sensors` leaves out each sensor's own pendant edge, which gives its displacement.
    """
    load = _instant_load(graph, neumann, rates, dt, substeps)
    response = static_response(graph, stencil, load)
    return response - load if at_sensors else response


def _loads(graph: Graph | Coefficients, neumann: Signals, substeps: int) -> Traces:
    """At the start of each step of the scheme, and then at the end of the last."""
    loads = -graph.boundary_mu.astype(neumann.dtype)[None, :, None] * neumann.transpose(1, 2, 0)
    loads = loads.at[:1].set(0)
    if substeps == 1:
        return loads
    fraction = (jnp.arange(substeps, dtype=loads.dtype) / substeps)[None, :, None, None]
    between = (1 - fraction) * loads[:-1, None] + fraction * loads[1:, None]
    return jnp.concatenate([between.reshape(-1, *loads.shape[1:]), loads[-1:]])


def _instant_load(
    graph: Graph | Coefficients,
    neumann: Signals,
    rates: Rates | None = None,
    dt: Any = 1.0,
    substeps: int = 1,
) -> Signals:
    """The part that springs bear. Dashpots on single edges take no part in it."""
    if rates is None or len(rates.springs) > 1:
        load = -graph.boundary_mu.astype(neumann.dtype)[None, None] * neumann
        return jnp.where(jnp.arange(neumann.shape[1])[None, :, None] > 0, load, 0)
    borne = relaxed(_loads(graph, neumann, substeps), rates.springs[0] * substeps / dt)
    return borne[::substeps].transpose(2, 0, 1)


def _drive(
    graph: Graph | Coefficients,
    mu: Array,
    neumann: Signals,
    dt: Array,
    stencil: Stencil,
    substeps: int,
) -> Drive:
    scale = (dt / substeps) ** 2 / mu[stencil.order]
    loads = _loads(graph, neumann.astype(mu.dtype), substeps)[:-1]
    return Drive(springs_of(graph, stencil, mu.dtype), scale, loads)


@jax.jit(static_argnames=("substeps", "mesh"))
def interior_response(
    graph: Graph | Coefficients,
    mu: Float[Array, " n"],
    neumann: Signals,
    dt: Float[Array, ""],
    stencil: Stencil,
    substeps: int = 1,
    mesh: Mesh | None = None,
    rates: Rates | None = None,
) -> Signals:
    """The response without its direct term. Checks nothing."""
    drive = _drive(graph, mu, scatter(neumann, mesh), dt, stencil, substeps)
    if rates is None:
        traces = march(stencil, drive)
    else:
        traces = damped_march(stencil, drive, losses_of(graph, rates, dt / substeps, stencil))
    sampled = jnp.pad(traces[substeps - 1 :: substeps], ((1, 0), (0, 0), (0, 0)))
    return gather(sampled.transpose(2, 0, 1), len(neumann), mesh)


@jax.jit(static_argnames=("substeps", "mesh", "at_sensors"))
def whole_response(
    graph: Graph | Coefficients,
    mu: Array,
    neumann: Signals,
    dt: Array,
    stencil: Stencil,
    substeps: int,
    mesh: Mesh | None,
    rates: Rates | None,
    at_sensors: bool = False,
) -> Signals:
    inside = interior_response(graph, mu, neumann, dt, stencil, substeps, mesh, rates)
    return inside + direct_term(graph, neumann, stencil, at_sensors, rates, dt, substeps)


@jax.jit
def wave_field(
    graph: Graph | Coefficients,
    mu: Array,
    neumann: Signals,
    dt: Array,
    stencil: Stencil,
    rates: Rates | None = None,
    initial: State | None = None,
    force: Forces | None = None,
) -> Array:
    """`solve_wave` without its checks, and without the massless vertices."""
    drive, (shots, steps, b) = _drive(graph, mu, neumann, dt, stencil, 1), neumann.shape
    advance, yielding = partial(leap, stencil, drive), drive.scale
    if rates is not None:
        losses = losses_of(graph, rates, dt, stencil)
        advance, yielding = (
            partial(damped_leap, stencil, drive, losses),
            yielding / (1 + losses.drag),
        )

    def in_rows(values: Float[Array, "shots ... n"]) -> Float[Array, "... n shots"]:
        return jnp.moveaxis(values.astype(mu.dtype)[..., stencil.order], 0, -1)

    def with_trace(u: Field) -> Float[Array, "vertices shots"]:
        return jnp.concatenate([u[stencil.row_of], boundary_trace(stencil, drive.springs, u, b)])

    def step(fields: tuple[Field, Field], inputs: tuple) -> tuple[tuple[Field, Field], Array]:
        load, pushed = inputs
        new = advance(*fields, load)
        if pushed is not None:
            new += yielding[:, None] * pushed
        return (fields[1], new), with_trace(new)

    rest = jnp.zeros((len(mu), shots), mu.dtype)
    first, second = (rest, rest) if initial is None else map(in_rows, initial)
    pushes = None if force is None else in_rows(force[:, 1:-1])
    later = lax.scan(step, (first, second), (drive.loads[1:], pushes))[1]
    field = jnp.concatenate([with_trace(first)[None], with_trace(second)[None], later])
    field = field[:steps].transpose(2, 0, 1)
    return field.at[..., len(mu) :].add(direct_term(graph, neumann, stencil, False, rates, dt))
