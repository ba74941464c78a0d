"""A few shots, with any source signal."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.checks import as_count, as_positive, require_choice, require_shape
from ..core.conventions import conventional
from ..core.devices import Devices, as_mesh
from ..errors import InputError
from ..graph.condensation import Wiring, springs_in, wiring_of
from ..graph.graph import Coefficients, Graph, checked_mu, require_graph
from ..graph.stencil import coefficients_of, stencil_of
from .damping import UNDAMPED, Damping, Rates, rates_of
from .lines import Clock, window_for
from .transfer import QUANTITIES, Quantity, motion, require_room
from .wave import Signals, checked_problem, checked_signals, whole_response


class Recording(eqx.Module):
    """Time records of a source and of the response to it, in one or more shots.

    A shot is one run of the experiment, such as one blow of a hammer. Every array has the shape
    (shots, steps, b), with the columns in the order of `graph.boundary`. For a boundary give
    `neumann` and `dirichlet`. For sensors give `force`, and one of `displacement`, `velocity` and
    `acceleration`. A trace of motion that was not recorded, as at a drive with no sensor, is NaN
    throughout.

    Args:
        neumann: The source on a boundary.
        dirichlet: The values of the wave on that boundary.
        dt: The time between samples.
        force: The force at each sensor's vertex, which is zero where none acts. Leave it out for a
            free decay.
        displacement: The motion, if the sensors read displacement.
        velocity: The motion, if they read velocity.
        acceleration: The motion, if they read acceleration.
        substeps: The number of steps of the discrete wave scheme in each sample. Giving it says
            that the record comes from that scheme. None leaves it to the data.
        continuous: True if this samples real time, as a measurement does, and False if it comes
            from the discrete wave scheme. None leaves it to the data.

    Attributes:
        source: The force or the Neumann data, of shape (shots, steps, b); None for a free decay.
        response: The motion or the Dirichlet data, of shape (shots, steps, b).
        dt: The time between samples, as a scalar.
        forced: True for a record at sensors, even of a free decay, and False on a boundary.
        substeps: The steps of the scheme in each sample, or None.
        quantity: What `response` holds: "displacement", "velocity" or "acceleration".
        continuous: Whether it samples real time; None if that is not known.

    Examples:
        A free decay at one accelerometer, sampled at 100 Hz:

        >>> t = 0.01 * np.arange(200)
        >>> trace = np.exp(-t) * np.cos(30 * t)
        >>> decay = gj.Recording(acceleration=trace[None, :, None], dt=0.01, continuous=True)
        >>> decay.response.shape, decay.quantity, decay.source
        ((1, 200, 1), 'acceleration', None)
    """

    source: Signals | None
    response: Signals
    dt: Float[Array, ""]
    forced: bool = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)
    quantity: Quantity = eqx.field(static=True)
    continuous: bool | None = eqx.field(static=True)

    def __init__(
        self,
        neumann: Any = None,
        dirichlet: Any = None,
        dt: Any = 1.0,
        *,
        force: Any = None,
        displacement: Any = None,
        velocity: Any = None,
        acceleration: Any = None,
        substeps: int | None = None,
        continuous: bool | None = None,
    ) -> None:
        signals = {"neumann": neumann, "force": force, "dirichlet": dirichlet}
        signals |= dict(zip(QUANTITIES, (displacement, velocity, acceleration), strict=True))
        names = [name for name, values in signals.items() if values is not None]
        self.forced = names[:-1] in ([], ["force"]) and any(name in QUANTITIES for name in names)
        if not self.forced and names != ["neumann", "dirichlet"]:
            raise InputError(
                "Give either neumann and dirichlet, or force and displacement. Velocity or "
                "acceleration may stand for displacement, and a free decay has no force."
            )
        *sources, self.response = (
            checked_signals(signals[name], name, gaps=name in QUANTITIES) for name in names
        )
        self.source = sources[0] if sources else None
        for source in sources:
            require_shape(self.response, source.shape, names[1], f"the shape of {names[0]}")
        self.quantity = QUANTITIES[next((k for k, x in enumerate(QUANTITIES) if x in names), 0)]
        self.dt = as_positive(dt, "dt")
        self.substeps = None if substeps is None else as_count(substeps, "substeps")
        if continuous not in (None, True, False):
            raise InputError(f"continuous is {continuous!r}. Give True, False or None.")
        if continuous and substeps is not None:
            raise InputError("A record of real time has no substeps. Leave them out.")
        self.continuous = False if substeps else None if continuous is None else bool(continuous)

    def with_substeps(self, substeps: int | None) -> "Recording":
        """Copy the recording with another number of substeps. The samples stay as they are.

        Args:
            substeps: The number of steps of the wave scheme in each sample, or None to leave it to
                the data. A record of real time takes only None.

        Returns:
            A new recording.
        """
        arguments: dict[str, Any] = arguments_of(self) | {"substeps": substeps}
        return Recording(**arguments)


def arguments_of(recording: Recording) -> dict[str, Any]:
    """What would make it again. These are also its names in a file."""
    names = ("force", recording.quantity) if recording.forced else ("neumann", "dirichlet")
    signals = dict(zip(names, (recording.source, recording.response), strict=True))
    return signals | {k: getattr(recording, k) for k in ("dt", "substeps", "continuous")}


@conventional
def record(
    graph: Graph,
    mu: Any,
    source: Any,
    dt: Any = 1.0,
    *,
    substeps: int = 1,
    devices: Devices = None,
    damping: Damping | None = None,
    quantity: Quantity = "displacement",
    continuous: bool = False,
) -> Recording:
    """Simulate what the sensors, or the boundary, record when a source acts there.

    The network starts at rest, and at sensors it obeys

        M u'' + D u' + K u = force

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        source: An array of shape (shots, steps, b). It is a force at sensors, and Neumann data on a
            boundary. In the wave scheme its first sample has no effect.
        dt: The time between samples. For the wave scheme, dt / substeps must be stable; see
            `stable_step`.
        substeps: The number of steps of the wave scheme in each sample. The source is linear
            between samples.
        devices: "all", or a list from `jax.devices()`, to share the shots of the wave scheme among
            devices. By default one device does the work, as it always does for real time.
        damping: The viscous damping, as a `Damping`. By default there is none.
        quantity: What the sensors read: "displacement", "velocity" or "acceleration". A boundary
            has only the first.
        continuous: If True, real time is sampled, at any `dt`, and the source is the band-limited
            signal through its samples. If False, the scheme of `solve_wave` is used, and velocity
            and acceleration are centred differences.

    Returns:
        A `Recording` of the source and the response, each of shape (shots, steps, b).

    Examples:
        A unit force at step 1 has moved a mass of 2 by dt^2 / 2 at step 2:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> force = np.zeros((1, 40, 1))
        >>> force[0, 1, 0] = 1.0
        >>> recording = gj.record(graph, [2.0, 2.0, 3.0], force, dt=0.4)
        >>> print(recording.response[0, 2:5, 0].round(3))
        [0.08  0.147 0.191]
    """
    require_graph(graph)
    require_choice(quantity, QUANTITIES, "quantity")
    if quantity != "displacement" and not graph.has_sensors:
        raise InputError(f"A boundary gives Dirichlet data. For {quantity}, use sensors.")
    source = checked_signals(source, "The source", len(graph.boundary))
    if not continuous:
        response = _by_scheme(graph, mu, source, dt, substeps, devices, damping, quantity)
    elif substeps != 1:
        raise InputError("A record of real time has no substeps. Leave them out.")
    else:
        response = _in_real_time(graph, mu, source, as_positive(dt, "dt"), damping, quantity)
    names = ("force", quantity) if graph.has_sensors else ("neumann", "dirichlet")
    clock: Any = {"continuous": True} if continuous else {"substeps": substeps}
    return Recording(**dict(zip(names, (source, response), strict=True)), dt=dt, **clock)


def as_neumann(graph: Graph | Coefficients, force: Signals) -> Signals:
    return -force / graph.boundary_mu.astype(force.dtype)[None, None]


def differenced(traces: Signals, dt: Array, quantity: Quantity) -> Signals:
    """From displacements that have a step to spare at each end."""
    before, now, after = traces[:, :-2], traces[:, 1:-1], traces[:, 2:]
    order = QUANTITIES.index(quantity)
    return (now, (after - before) / 2, after - 2 * now + before)[order] / dt**order


def _by_scheme(
    graph: Graph,
    mu: Any,
    source: Signals,
    dt: Any,
    substeps: int,
    devices: Devices,
    damping: Damping | None,
    quantity: Quantity,
) -> Signals:
    mu, source, dt, rates = checked_problem(graph, mu, source, dt, substeps, damping)
    source = as_neumann(graph, source) if graph.has_sensors else source
    if quantity != "displacement":
        source = jnp.pad(source[:, 1:], ((0, 0), (2, 1), (0, 0)))
    stencil, mesh = stencil_of(graph._topology), as_mesh(devices)
    options = stencil, substeps, mesh, rates, graph.has_sensors
    traces = whole_response(coefficients_of(graph), mu, source, dt, *options)
    return traces if quantity == "displacement" else differenced(traces, dt, quantity)


def _in_real_time(
    graph: Graph, mu: Any, source: Signals, dt: Array, damping: Damping | None, quantity: Quantity
) -> Signals:
    mu, (shots, steps, _) = checked_mu(graph, mu).astype(float), source.shape
    wiring, lines = wiring_of(graph._topology), Clock("smooth").line_count(steps)
    require_room(wiring.size, lines, shots, "A record of real time", "Use fewer shots or steps.")
    force = source if graph.has_sensors else -graph.boundary_mu[None, None] * source
    rates = rates_of(graph, mu, damping) or UNDAMPED
    return _sampled_motion(wiring, springs_in(graph), mu, rates, force, dt, quantity)


@jax.jit(static_argnames="quantity")
def _sampled_motion(
    wiring: Wiring,
    springs: Array,
    mu: Array,
    rates: Rates,
    force: Signals,
    dt: Array,
    quantity: Quantity,
) -> Signals:
    window = window_for(Clock("smooth"), force.shape[1])
    symbols, loads = window.symbols(dt), window.to_lines(force.transpose(2, 0, 1))
    moved = motion(wiring, springs, mu, rates, symbols, loads.transpose(0, 2, 1))[wiring.observed]
    lines = symbols.factor(quantity)[None, None] * moved.transpose(2, 0, 1)
    return window.to_samples(lines).transpose(0, 2, 1)
