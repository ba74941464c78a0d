"""A planned measurement of responses: its exact data, and the model that a fit would have."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import add_at, to_device, to_host, xp
from ..data.kinds import Data, with_measured
from ..data.measurement import Measurement
from ..errors import InputError
from ..estimation.case import Case
from ..estimation.layout import Layout
from ..estimation.likelihood import Likelihood
from ..estimation.unknowns import Unknowns, Vector
from ..estimation.variables import require_arguments
from ..forward.damping import Damping, rates_of
from ..forward.nd import NDMap, nd_map
from ..forward.recording import Recording, excitation_of, record
from ..forward.response import FrequencyResponse, frequency_response
from ..forward.spectrum import boundary_spectrum
from ..graph.graph import Graph
from ..graph.marching import smallest_horizon
from ..likelihoods.models import ModelBuilder
from ..likelihoods.wave.sampling import Sampling

Responses = FrequencyResponse | Recording | NDMap | Measurement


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
    if isinstance(like, Measurement):
        require_arguments(like.predict, "predict", ("graph", "mu"), like.unknowns)
        values = jnp.asarray(
            like.predict(graph, mu, **{k: x.start for k, x in like.unknowns.items()})
        )
        if values.shape == like.values.shape:  # any other is refused, with its cause, later
            return with_measured(like, (jnp.where(jnp.isnan(like.values), np.nan, values),))
        return like
    if isinstance(like, NDMap):
        kernel = nd_map(graph, mu, like.T, like.dt, damping=damping).kernel
        is_alike = kernel.shape == like.kernel.shape
        return NDMap(kernel, like.dt, std=like.std if is_alike else None)
    if isinstance(like, FrequencyResponse):
        options: dict[str, Any] = {"drives": like.drives, "quantity": like.quantity}
        hertz = to_host(like.frequencies)
        hertz = xp.where(hertz > 0, hertz, hertz.max())
        values = frequency_response(graph, mu, hertz, damping=damping, **options).values
        return with_measured(
            like, (to_device(xp.where(xp.isnan(to_host(like.values)), np.nan, values)),)
        )
    if not isinstance(like, Recording) or excitation_of(like) is None:
        raise InputError(
            "like must be a FrequencyResponse, an NDMap, a Measurement, or a Recording that has a "
            "source or a shaken base."
        )
    options = {
        "substeps": like.substeps or 1,
        "continuous": like.continuous is True or (like.continuous is None and like.forced),
        "ground": like.ground,
    }
    whole = record(
        graph, mu, like.source, like.dt, damping=damping, quantity=like.quantity, **options
    )
    if whole.response.shape != like.response.shape:
        return whole
    return with_measured(whole, (jnp.where(jnp.isnan(like.response), np.nan, whole.response),))


def damping_kind(damping: Damping | None) -> str:
    if damping is None:
        return "none"
    if damping.vertices is not None and damping.edges is not None:
        raise InputError("No fit has dashpots both at vertices and on edges. Plan for one kind.")
    if damping.edges is not None:
        return "edges"
    return "rayleigh" if damping.vertices is None else "vertices"


def planned_likelihood(case: Case, damping: Damping | None) -> tuple[Layout, Likelihood]:
    """Of a case with one data set, which is taken to have this kind of damping and no offsets."""
    if damping is not None and isinstance(case.data[0], Measurement):
        raise InputError("A Measurement brings its own physics, so damping does not apply to it.")
    builder = ModelBuilder(case, has_trials=True)
    variant = builder.first_variant()._replace(damping=damping_kind(damping))
    if isinstance(setting := variant.settings[0], Sampling):
        variant = variant.with_setting(0, setting._replace(offsets=False, clipped=()))
    layout = builder.layout(variant)
    return layout, builder.model(layout, variant).likelihoods[0]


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
    for (block, place), true in zip(unknowns.blocks()[-2:], (rates.weights, springs), strict=True):
        nominal = unknowns.nominal[block.field]
        units = (true - nominal)[block.rows] / block.coefficients
        x = add_at(x, np.arange(len(x))[place], units)
    return x
