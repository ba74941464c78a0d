"""Vertices whose weights could be swapped without changing any of the data."""

import jax
import numpy as np
from jaxtyping import Float

from ..core.arrays import to_host
from ..core.signs import random_signs
from ..core.tracing import frozen, is_hidden
from ..data.kinds import channels_of
from ..data.measurement import Measurement
from ..estimation.case import Case
from ..graph.twins import Marks, twin_groups
from ..likelihoods.models import Setup

Twins = tuple[tuple[int, ...], ...]
# Sensitivities that differ by less than this share are equal but for rounding.
ALIKE = 1e-6


def marks_of(case: Case) -> Marks:
    """What tells vertices apart: a fixed weight, a drive, or a sensor that was heard."""
    graph, known = case.graph, case.priors.owner < 0
    channels = [channels_of(graph, data) for data in case.data]
    heard, driven = (set().union(*sets) for sets in zip(*channels, strict=True))
    active = heard | driven
    silent = [z for z, x in enumerate(graph.boundary) if x not in active] * graph.has_sensors
    if unwatched := driven - set(graph.boundary):
        known = known | [label in unwatched for label in graph.interior]
    return Marks(tuple(np.flatnonzero(known).tolist()), tuple(silent))


def twins_of(case: Case, setup: Setup | None = None) -> Twins:
    """The graph's own twins, less those that a user's physics is seen to tell apart."""
    groups = twin_groups(case.graph, marks_of(case), case.priors.owner)
    has_physics = any(isinstance(data, Measurement) for data in case.data)
    if groups and has_physics and setup is not None and not is_hidden(setup.model):
        sensitivity, owner = _sensitivity(case, setup), case.priors.owner
        # A group of vertices can only be swapped as a whole, so its sum is what must agree.
        totals = np.bincount(owner + 1, sensitivity)[owner + 1]
        groups = [group[_has_a_match(totals[group], owner[group])] for group in groups]
    return tuple(tuple(group.tolist()) for group in groups if len(group))


def _sensitivity(case: Case, setup: Setup) -> Float[np.ndarray, " n"]:
    """The gradient of a random mix of the measurements, at equal weights. Twins share its value."""
    model, start = to_host(frozen((setup.model, setup.start)))
    nominal = model.unknowns.nominal
    equal = np.where(case.priors.owner >= 0, start.mean(), nominal.log_mu)

    def mix(log_mu: jax.Array) -> jax.Array:
        tables = [
            likelihood.compare(nominal._replace(log_mu=log_mu), likelihood.final_stage()).predicted
            for likelihood, data in zip(model.likelihoods, case.data, strict=True)
            if isinstance(data, Measurement)
        ]
        return sum((random_signs(0, table.shape) * table).sum() for table in tables)  # pyright: ignore[reportReturnType]

    return np.asarray(jax.grad(mix)(equal))


def _has_a_match(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """NaN matches anything, since it shows no difference."""
    differs = np.abs(values[:, None] - values[None, :]) > ALIKE * np.abs(values).max()
    return (~differs & (owner[:, None] != owner[None, :])).any(axis=1)
