"""A few shots, with any source signal."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..core.checks import as_count, as_positive, require_shape
from ..core.devices import Devices, as_mesh
from ..errors import InputError
from ..graph.graph import Coefficients, Graph
from ..graph.stencil import stencil_of
from .wave import (
    Signals,
    boundary_response,
    checked_problem,
    checked_signals,
    direct_term,
    interior_response,
)


class Recording(eqx.Module):
    """Sources and responses of shape (shots, steps, boundary), sampled every `dt`.

    Give `neumann` and `dirichlet` for a boundary, or `force` and `displacement` for sensors;
    they are kept as `source` and `response`. `substeps` is the number of steps of the scheme
    in each sample; None leaves the choice to the fit.
    """

    source: Signals
    response: Signals
    dt: Float[Array, ""]
    forced: bool = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)

    def __init__(
        self,
        neumann: Any = None,
        dirichlet: Any = None,
        dt: Any = 1.0,
        *,
        force: Any = None,
        displacement: Any = None,
        substeps: int | None = None,
    ) -> None:
        signals = {"neumann": neumann, "dirichlet": dirichlet}
        signals |= {"force": force, "displacement": displacement}
        names = [name for name, values in signals.items() if values is not None]
        if names not in (["neumann", "dirichlet"], ["force", "displacement"]):
            raise InputError("Give either neumann and dirichlet, or force and displacement.")
        self.source, self.response = (checked_signals(signals[name], name) for name in names)
        require_shape(self.response, self.source.shape, names[1], f"the shape of {names[0]}")
        self.dt = as_positive(dt, "dt")
        self.forced = force is not None
        self.substeps = None if substeps is None else as_count(substeps, "substeps")

    def with_substeps(self, substeps: int | None) -> "Recording":
        if self.forced:
            return Recording(
                force=self.source, displacement=self.response, dt=self.dt, substeps=substeps
            )
        return Recording(self.source, self.response, self.dt, substeps=substeps)


def record(
    graph: Graph, mu: Any, source: Any, dt: Any = 1.0, *, substeps: int = 1, devices: Devices = None
) -> Recording:
    """Simulate a recording. The source is a force at sensors, and Neumann data on a boundary."""
    if not graph.has_sensors:
        dirichlet = boundary_response(graph, mu, source, dt, substeps=substeps, devices=devices)
        return Recording(source, dirichlet, dt, substeps=substeps)
    mu, force, dt = checked_problem(graph, mu, source, dt, substeps)
    stencil, mesh = stencil_of(graph._topology), as_mesh(devices)
    neumann = as_neumann(graph, force)
    motion = interior_response(graph, mu, neumann, dt, stencil, substeps, mesh)
    if graph.massless:
        motion += direct_term(graph, neumann, stencil, at_sensors=True)
    return Recording(force=force, displacement=motion, dt=dt, substeps=substeps)


def as_neumann(graph: Graph | Coefficients, force: Signals) -> Signals:
    return -force / graph.boundary_mu.astype(force.dtype)[None, None]
