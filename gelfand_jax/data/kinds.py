"""What every kind of data can be asked, whatever it is."""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..core.tracing import Tree, on_host
from ..errors import InputError
from ..forward.base import base_of
from ..forward.nd import NDMap
from ..forward.recording import Recording, drives_of, excitation_of
from ..forward.response import FrequencyResponse
from ..forward.spectrum import Spectrum
from ..graph.edges import Label
from ..graph.graph import Graph
from .measurement import Measurement

Data = Spectrum | NDMap | Recording | FrequencyResponse | Measurement
DataSets = Data | list[Data] | tuple[Data, ...]


def as_tuple(data: DataSets) -> tuple[Data, ...]:
    """One data set or a list of them, checked to be data."""
    several = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not several:
        raise InputError("The list of data is empty. Give at least one data set.")
    for one in several:
        measured(one)
    return several


def measured(data: Data) -> tuple[Array, ...]:
    """The arrays that carry noise."""
    if isinstance(data, Spectrum):
        return data.eigenvalues, data.boundary_values
    if isinstance(data, NDMap):
        return (data.kernel,)
    if isinstance(data, Recording):
        return (data.response,)
    if isinstance(data, FrequencyResponse | Measurement):
        return (data.values,)
    raise InputError(
        f"The data are a {type(data).__name__}. Give a Spectrum, NDMap, Recording, "
        "FrequencyResponse or Measurement."
    )


def with_measured(data: Tree, arrays: tuple[Array, ...]) -> Tree:
    return eqx.tree_at(measured, data, arrays)


def drives_in(graph: Graph, data: Data) -> tuple[Label, ...]:
    """The labels of the channels that may have driven it, among which may be the base."""
    if isinstance(data, Recording):
        return drives_of(data, graph.boundary, base_of(graph)) or graph.boundary
    return (isinstance(data, FrequencyResponse) and data.drives) or graph.boundary


def channels_of(graph: Graph, data: Data) -> tuple[set[Label], set[Label]]:
    """The sensors that were heard, and the vertices that were driven; all, where `jit` hides it.
    A user's physics may use any of the sensors or none, so it gets no credit for them."""
    if isinstance(data, Measurement):
        return set(), set()
    sensors, values = graph.boundary, on_host(measured(data)[-1])
    drives = drives_in(graph, data)
    if values is None or isinstance(data, NDMap):
        return set(sensors), set(drives)
    present: Any = ~np.isnan(values)
    driven: Any = np.zeros(len(drives))
    if isinstance(data, FrequencyResponse):
        present &= values != 0
        present, driven = present.any(axis=2), present.any(axis=(0, 1))
    elif isinstance(data, Recording) and (excitation := excitation_of(data)) is not None:
        source = on_host(excitation)
        driven = driven + 1 if source is None else source.any(axis=(0, 1))
    heard: Any = present.any(axis=tuple(range(present.ndim - 1)))
    return set(itertools.compress(sensors, heard)), set(itertools.compress(drives, driven))
