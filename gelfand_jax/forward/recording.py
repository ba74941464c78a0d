"""A few shots, with any source signal."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.arrays import to_host, xp
from ..core.checks import (
    as_count,
    as_positive,
    as_real,
    require_choice,
    require_finite,
    require_shape,
)
from ..core.conventions import conventional
from ..core.devices import Devices, as_mesh
from ..errors import InputError
from ..graph.condensation import Wiring, springs_in, wiring_of
from ..graph.edges import Label
from ..graph.graph import Coefficients, Graph, checked_mu, require_graph
from ..graph.stencil import coefficients_of, stencil_of
from .base import base_of, driven_wiring
from .damping import UNDAMPED, Damping, Rates, rates_of
from .lines import Clock, window_for
from .transfer import QUANTITIES, Quantity, as_loads, motion, require_room
from .wave import Signals, checked_problem, checked_signals, whole_response

ONLY_AT_SENSORS = "A shaken base (ground) goes with the motion of sensors, and not with a boundary."


class Recording(eqx.Module):
    """Time records of a source and of the response to it, in one or more shots.

    A shot is one run of the experiment, such as one blow of a hammer. Every array has the shape
    (shots, steps, b), with the columns in the order of `graph.boundary`. For a boundary give
    `neumann` and `dirichlet`. For sensors give `force`, and one of `displacement`, `velocity` and
    `acceleration`. A trace of motion that was not recorded, as at a drive with no sensor, is NaN
    throughout. On a shaken base give `ground`, in place of the force or beside it.

    Args:
        neumann: The source on a boundary.
        dirichlet: The values of the wave on that boundary.
        dt: The time between samples.
        force: The force at each sensor's vertex, which is zero where none acts. Leave it out for a
            free decay.
        displacement: The motion, if the sensors read displacement.
        velocity: The motion, if they read velocity.
        acceleration: The motion, if they read acceleration.
        ground: The motion of the base, of shape (shots, steps), in the sensors' quantity and unit.
            The sensors read absolute motion. By default the base stands still.
        substeps: The number of steps of the discrete wave scheme in each sample. Giving it says
            that the record comes from that scheme. None leaves it to the data.
        continuous: True if this samples real time, as a measurement does, and False if it comes
            from the discrete wave scheme. None leaves it to the data.

    Attributes:
        source: The force or the Neumann data, of shape (shots, steps, b); None if there is none.
        response: The motion or the Dirichlet data, of shape (shots, steps, b).
        dt: The time between samples, as a scalar.
        forced: True for a record at sensors, even of a free decay, and False on a boundary.
        substeps: The steps of the scheme in each sample, or None.
        quantity: What `response` holds: "displacement", "velocity" or "acceleration".
        continuous: Whether it samples real time; None if that is not known.
        ground: The motion of the base, of shape (shots, steps), or None.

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
    ground: Float[Array, "shots steps"] | None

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
        ground: Any = None,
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
        if ground is not None and not self.forced:
            raise InputError(ONLY_AT_SENSORS)
        self.ground = None if ground is None else _checked_ground(ground, self.response.shape[:2])
        self.dt = as_positive(dt, "dt")
        self.substeps = None if substeps is None else as_count(substeps, "substeps")
        if continuous not in (None, True, False):
            raise InputError(f"continuous is {continuous!r}. Give True, False or None.")
        if continuous and substeps is not None:
            raise InputError("A record of real time has no substeps. Leave them out.")
        self.continuous = False if substeps else None if continuous is None else bool(continuous)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Records that were pickled by earlier releases have no `ground`."""
        vars(self).update({"ground": None} | state)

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


def _checked_ground(ground: Any, shape: tuple[int | None, ...]) -> Float[Array, "shots steps"]:
    array = as_real(ground, "ground")
    meaning = "the motion of the base as (shots, steps), of the same length as the other signals"
    require_shape(array, shape, "ground", meaning)
    return require_finite(array, "ground")


def excitation_of(recording: Recording) -> Float[Array, "shots steps drives"] | None:
    """All that drives it: the columns of its source, and then its base. None for a free decay."""
    source, ground = to_host((recording.source, recording.ground))
    if ground is None:
        return source
    return ground[..., None] if source is None else xp.concatenate([source, ground[..., None]], 2)


def drives_of(recording: Recording, sensors: Sequence[Label], base: Label) -> tuple[Label, ...]:
    """The labels of the columns of `excitation_of`."""
    forced = () if recording.source is None else tuple(sensors)
    return forced if recording.ground is None else (*forced, base)


def arguments_of(recording: Recording) -> dict[str, Any]:
    """What would make it again. These are also its names in a file."""
    names = ("force", recording.quantity) if recording.forced else ("neumann", "dirichlet")
    signals = dict(zip(names, (recording.source, recording.response), strict=True))
    return signals | {k: getattr(recording, k) for k in ("dt", "substeps", "continuous", "ground")}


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
    ground: Any = None,
) -> Recording:
    """Simulate what the sensors, or the boundary, record when a source acts there.

    The network starts at rest, and at sensors it obeys

        M u'' + D u' + K u = force

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        source: An array of shape (shots, steps, b). It is a force at sensors, and Neumann data on a
            boundary. In the wave scheme its first sample has no effect. It may be None if `ground`
            is given.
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
        ground: The motion of the base in this `quantity`, of shape (shots, steps). The wall follows
            it with all its springs and dashpots, and the sensors read absolute motion. By default
            the base stands still.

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
    b, force = len(graph.boundary), None
    if source is not None or ground is None:
        force = source = checked_signals(source, "The source", b)
    if ground is not None:
        if not graph.has_sensors:
            raise InputError(ONLY_AT_SENSORS)
        ground = _checked_ground(ground, (None, None) if force is None else force.shape[:2])
    if force is None:
        assert ground is not None
        force = jnp.zeros_like(ground, shape=(*ground.shape, b))
    if not continuous:
        response = _by_scheme(graph, mu, force, dt, substeps, devices, damping, quantity)
    elif substeps != 1:
        raise InputError("A record of real time has no substeps. Leave them out.")
    else:
        response = _by_lines(graph, mu, force, None, dt, damping, quantity, Clock("smooth"))
    if ground is not None:
        timing = Clock("smooth") if continuous else Clock("scheme", substeps)
        # The scheme starts at rest, so it feels the first sample no more than that of a force.
        felt = ground if continuous else ground.at[:, 0].set(0)
        response += _by_lines(graph, mu, 0 * force, felt, dt, damping, quantity, timing)
    names = ("force", quantity) if graph.has_sensors else ("neumann", "dirichlet")
    clock: Any = {"continuous": True} if continuous else {"substeps": substeps}
    return Recording(
        **dict(zip(names, (source, response), strict=True)), dt=dt, ground=ground, **clock
    )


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


def _by_lines(
    graph: Graph,
    mu: Any,
    source: Signals,
    ground: Float[Array, "shots steps"] | None,
    dt: Any,
    damping: Damping | None,
    quantity: Quantity,
    clock: Clock,
) -> Signals:
    dt, (shots, steps, _) = as_positive(dt, "dt"), source.shape
    mu, wiring = checked_mu(graph, mu).astype(float), wiring_of(graph._topology)
    what = "A record of real time" if ground is None else "A record of a shaken base"
    require_room(wiring.size, clock.line_count(steps), shots, what, "Use fewer shots or steps.")
    force = source if graph.has_sensors else -graph.boundary_mu[None, None] * source
    if ground is not None:
        wiring, force = driven_wiring(graph, (base_of(graph),)), jnp.dstack([force, ground])
    rates = rates_of(graph, mu, damping) or UNDAMPED
    return _sampled_motion(wiring, springs_in(graph), mu, rates, force, dt, quantity, clock)


@jax.jit(static_argnames=("quantity", "clock"))
def _sampled_motion(
    wiring: Wiring,
    springs: Array,
    mu: Array,
    rates: Rates,
    force: Signals,
    dt: Array,
    quantity: Quantity,
    clock: Clock,
) -> Signals:
    """If the wall is shaken, its motion is the last column of `force`."""
    window = window_for(clock, force.shape[1])
    symbols, loads = window.symbols(dt), window.to_lines(force.transpose(2, 0, 1))
    loads = as_loads(wiring, symbols, quantity, loads.transpose(0, 2, 1))
    moved = motion(wiring, springs, mu, rates, symbols, loads)[wiring.observed[: wiring.shaken]]
    lines = symbols.factor(quantity)[None, None] * moved.transpose(2, 0, 1)
    return window.to_samples(lines).transpose(0, 2, 1)
