"""Vertices whose weights could be swapped without changing any of the data."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.tracing import on_host
from ..data.kinds import channels_of
from ..estimation.case import Case
from ..estimation.objective import Model
from ..estimation.result import Estimate
from ..graph.twins import Marks, twin_groups

Twins = tuple[tuple[int, ...], ...]
# Sensitivities that differ by less than this share are equal but for rounding.
ALIKE = 1e-6


def _known(case: Case) -> Bool[np.ndarray, " n"]:
    """The vertices that a fixed weight tells from all others. A formula fixes none; and where the
    springs are unknown, those of two equal weights could still be swapped."""
    priors = case.priors
    is_fixed = (priors.owner < 0) & (priors.mu is None)
    if priors.unknown_springs is None:
        return is_fixed
    if (logs := on_host(priors.log_fixed)) is None:
        return is_fixed & (is_fixed.sum() == 1)
    _, values, counts = np.unique(logs, return_inverse=True, return_counts=True)
    return is_fixed & (np.bincount(values, is_fixed, len(counts))[values] == 1)


def marks_of(case: Case) -> Marks:
    """What tells vertices apart: a fixed weight, a drive, or a sensor that was heard."""
    graph, known = case.graph, _known(case)
    channels = [channels_of(graph, data) for data in case.data]
    heard, driven = (set().union(*(pair[k] for pair in channels)) for k in range(2))
    active = heard | driven
    silent = [z for z, x in enumerate(graph.boundary) if x not in active and graph.has_sensors]
    if unwatched := driven - set(graph.boundary):
        known = known | [label in unwatched for label in graph.interior]
    return Marks(tuple(np.flatnonzero(known).tolist()), tuple(silent))


def twins_of(
    case: Case, model: Model | None = None, start: Float[Array, " n"] | None = None
) -> Twins:
    """The graph's own twins, less those that a user's physics is seen to tell apart near these log
    weights."""
    owner = case.priors.owner
    owner = np.where(owner < 0, owner.max() + 1 + np.arange(len(owner)), owner)
    groups = twin_groups(case.graph, marks_of(case), owner)
    for likelihood, unknowns in model.views() if groups and model is not None else ():
        if (sensitivity := likelihood.asymmetry(unknowns, start)) is not None:
            # A group of vertices can only be swapped as a whole, so its sum is what must agree.
            totals = np.bincount(owner, sensitivity)[owner]
            groups = [x[_has_a_match(totals[x], owner[x])] for x in groups if len(x)]
    return tuple(tuple(group.tolist()) for group in groups if len(group))


def unless_equal(twins: Twins, estimate: Estimate) -> Twins:
    """For weights from a formula. Where it gives twins the same weight, a swap changes nothing."""
    mu = on_host(estimate.mu)
    if mu is None:
        return twins
    return tuple(x for x in twins if not np.ptp(mu[list(x)]) <= ALIKE * mu[x[0]])


def _has_a_match(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """NaN matches anything, since it shows no difference."""
    differs = np.abs(values[:, None] - values[None, :]) > ALIKE * np.abs(values).max()
    return (~differs & (owner[:, None] != owner[None, :])).any(axis=1)
