"""A planned measurement of responses: its exact data, and the model that a fit would have."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import add_at, detached, to_device, to_host, xp
from ..errors import InputError
from ..forward.damping import Damping, rates_of
from ..forward.nd import NDMap, nd_map
from ..forward.noise import Data, with_measured
from ..forward.recording import Recording, record
from ..forward.response import FrequencyResponse, frequency_response
from ..forward.spectrum import boundary_spectrum
from ..graph.graph import Graph
from ..graph.marching import smallest_horizon
from ..inverse.damping import DampingPlan
from ..inverse.fit.model import Model, Stage
from ..inverse.fit.unknowns import Unknowns, Vector
from ..inverse.frequency.method import response_model
from ..inverse.frequency.model import ResponseStage
from ..inverse.knowledge import Knowledge
from ..inverse.layout import Layout
from ..inverse.wave.maker import ModelMaker

Responses = FrequencyResponse | Recording | NDMap


def planned_data(
    graph: Graph, mu: Any, modes: int | None, like: Responses | None, damping: Damping | None
) -> Data:
    """Modes; or responses laid out `like` those; or, given only damping, an ND map."""
    if like is None and damping is None:
        return boundary_spectrum(graph, mu, modes)
    if modes is not None:
        raise InputError("modes cannot go with responses or with damping. Give one or the other.")
    if like is None:
        return nd_map(graph, mu, 3 * smallest_horizon(graph._topology), damping=damping)
    if isinstance(like, NDMap):
        return nd_map(graph, mu, like.T, like.dt, damping=damping)
    if isinstance(like, FrequencyResponse):
        options: dict[str, Any] = {"drives": like.drives, "quantity": like.quantity}
        hertz = np.where(np.asarray(like.frequencies) > 0, like.frequencies, like.frequencies.max())
        values = frequency_response(graph, mu, hertz, damping=damping, **options).values
        return with_measured(like, (to_device(xp.where(np.isnan(like.values), np.nan, values)),))
    if not isinstance(like, Recording) or like.source is None:
        raise InputError(
            "like must be a FrequencyResponse, an NDMap, or a Recording that has a source."
        )
    options = {
        "substeps": like.substeps or 1,
        "continuous": like.continuous is True or (like.continuous is None and like.forced),
    }
    return record(
        graph, mu, like.source, like.dt, damping=damping, quantity=like.quantity, **options
    )


def damping_kind(damping: Damping | None) -> str:
    if damping is None:
        return "none"
    if damping.vertices is not None and damping.edges is not None:
        raise InputError("No fit has dashpots both at vertices and on edges. Plan for one kind.")
    if damping.edges is not None:
        return "edges"
    return "rayleigh" if damping.vertices is None else "vertices"


def planned_model(
    graph: Graph, data: Responses, knowledge: Knowledge, damping: Damping | None
) -> tuple[Layout, Model, Stage]:
    kind = damping_kind(damping)
    if isinstance(data, FrequencyResponse):
        model = detached(response_model(graph, data, knowledge))
        plan = DampingPlan(kind, model.table.typical_omega)
        layout = Layout(graph, knowledge, None, drives=data.drives or graph.boundary, damping=plan)
        return layout, model.rewired(layout.graph), ResponseStage.first(1.0)
    maker = ModelMaker(graph, data, knowledge, None, None, None, lines_first=True)
    layout, waves = maker.made(maker.first_reading()._replace(damping=kind, offsets=False))
    return layout, detached(waves), detached(waves).stage(xp.zeros((1, 3)), xp.asarray(1))


def true_point(
    layout: Layout, unknowns: Unknowns, mu: Float[Array, " n"], damping: Damping | None
) -> Vector:
    x, rates = unknowns.at(xp.log(mu)), to_host(rates_of(layout.given, mu, damping))
    if rates is None:
        return x
    edges = len(layout.given.weights)
    idle = len(layout.graph.weights) - len(layout.given.weights)
    springs = (
        rates.springs
        if len(rates.springs) == 1
        else xp.insert(rates.springs, np.full(idle, edges), 0)
    )
    for (tolerance, place), true in zip(
        unknowns.blocks()[-2:], (rates.weights, springs), strict=True
    ):
        nominal = getattr(unknowns.nominal, tolerance.field)
        units = (true - nominal)[tolerance.rows] / tolerance.coefficients
        x = add_at(x, np.arange(len(x))[place], units)
    return x
