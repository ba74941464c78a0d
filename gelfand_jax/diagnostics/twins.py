"""Vertices whose weights could be swapped without changing any of the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..core.signs import random_signs
from ..core.tracing import frozen, is_traced, on_host
from ..data.kinds import channels_of
from ..data.measurement import Measurement
from ..estimation.case import Case
from ..graph.condensation import springs_in
from ..graph.twins import Marks, twin_groups
from ..likelihoods.models import Setup

Twins = tuple[tuple[int, ...], ...]
# Sensitivities that differ by less than this share are equal but for rounding.
ALIKE = 1e-6


def marks_of(case: Case) -> Marks:
    """What tells vertices apart: a fixed weight, a drive, or a sensor that was heard. A user's
    physics may use any of the sensors or none, so it gets no credit for them."""
    graph, known = case.graph, case.priors.owner < 0
    channels = [channels_of(graph, data) for data in case.data if not isinstance(data, Measurement)]
    heard, driven = (set().union(*(pair[k] for pair in channels)) for k in range(2))
    active = heard | driven
    silent = [z for z, x in enumerate(graph.boundary) if x not in active] * graph.has_sensors
    if unwatched := driven - set(graph.boundary):
        known = known | [label in unwatched for label in graph.interior]
    return Marks(tuple(np.flatnonzero(known).tolist()), tuple(silent))


def twins_of(case: Case, setup: Setup | None = None) -> Twins:
    """The graph's own twins, less those that a user's physics is seen to tell apart."""
    groups = twin_groups(case.graph, marks_of(case), case.priors.owner)
    if groups and setup is not None and (sensitivity := _sensitivity(case, setup)) is not None:
        owner = case.priors.owner
        # A group of vertices can only be swapped as a whole, so its sum is what must agree.
        totals = np.bincount(owner + 1, sensitivity)[owner + 1]
        groups = [group[_has_a_match(totals[group], owner[group])] for group in groups]
    return tuple(tuple(group.tolist()) for group in groups if len(group))


def _sensitivity(case: Case, setup: Setup) -> Float[np.ndarray, " n"] | None:
    """The gradient of a random mix of the measurements, at equal weights. Twins share its value.

    None if there are no measurements, or if `jit` hides their physics or the graph.
    """
    measurements = [data for data in case.data if isinstance(data, Measurement)]
    graph, priors, functions = setup.layout.graph, case.priors, [x.predict for x in measurements]
    if not measurements or is_traced(frozen((functions, graph, priors.log_fixed))):
        return None
    springs = on_host(springs_in(graph))
    assert springs is not None
    springs = np.delete(springs, np.s_[setup.layout.edges : len(graph.weights)])
    start = on_host(setup.start)
    level = np.log(springs.max()) if start is None else start.mean()

    def mix(log_mu: jax.Array) -> jax.Array:
        total: Any = 0.0
        for predict, data in zip(functions, measurements, strict=True):
            values, signs = on_host(data.values), random_signs(0, data.values.shape)
            predicted = frozen(predict)(springs, frozen(graph.boundary_mu), jnp.exp(log_mu))  # pyright: ignore[reportCallIssue]
            is_measured = True if values is None else ~np.isnan(values)
            total += jnp.where(is_measured, signs * (predicted.real + predicted.imag), 0).sum()
        return total

    with jax.ensure_compile_time_eval():
        return np.asarray(
            jax.grad(mix)(np.where(priors.owner >= 0, level, on_host(priors.log_fixed)))
        )  # pyright: ignore[reportArgumentType, reportCallIssue]


def _has_a_match(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """NaN matches anything, since it shows no difference."""
    differs = np.abs(values[:, None] - values[None, :]) > ALIKE * np.abs(values).max()
    return (~differs & (owner[:, None] != owner[None, :])).any(axis=1)
