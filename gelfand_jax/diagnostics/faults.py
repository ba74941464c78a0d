"""Fault hypotheses. Each is the problem as it would be without one fault. Those of a gain or a
spring are here, and each kind of data has its own."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..data.kinds import Data
from ..estimation.case import Case
from ..estimation.result import Estimate
from ..graph.condensation import springs_in

# Each hypothesis costs a fit, so only this many of the worst fitted sensors are suspected.
SENSORS_TRIED = 4
# A value that is set free gets this tolerance on its logarithm, which no real error exceeds.
FREED = 2.0


class Fault(NamedTuple):
    """One gain, edge or grounding that the residual points to.

    Attributes:
        kind, label: Its key in `Result.fitted`, and its label there.
        name: What a hint calls it.
        size: Its likely change.
    """

    kind: str
    label: Any
    name: str
    size: float


class Hypothesis(NamedTuple):
    """A fault hypothesis, ready to be fitted.

    Attributes:
        case: The problem without the fault.
        words: Describes the fault to the user, given the fit of `case`.
        is_gross: Whether the fault is so large that the failed fit is useless as a start.
        drops_a_mode: Whether it leaves out a whole mode. A model that is slightly wrong also meets
            fewer modes far better, so that proves less than a correction does.
    """

    case: Case
    words: Callable[[Estimate], str]
    is_gross: bool = False
    drops_a_mode: bool = False


class Suspicion(NamedTuple):
    """A fault that the data show by themselves. `remedies(case)` are ways to undo it.

    One that `can_hide` in the model discrepancy, or in a residual that a tolerance excuses, is
    refuted only by a fit that needs neither.
    """

    words: str
    remedies: Callable[[Case], Iterable[Hypothesis]] = lambda _: ()
    can_hide: bool = False


def corrected(case: Case, index: int, data: Data, words: str, is_gross: bool = False) -> Hypothesis:
    return Hypothesis(case.with_data(index, data), lambda _: case.about(index, words), is_gross)


def freeing(case: Case, fault: Fault) -> Hypothesis:
    """The hypothesis that one gain, edge or grounding is wrong. It is fitted under a wide prior."""
    graph, priors, is_forgotten = case.graph, case.priors, False
    if fault.kind == "drive_gains" and "drive_std" in priors.stated():
        case = case.with_priors(drive_std=np.float64(FREED))
    elif fault.kind in ("sensor_gains", "drive_gains"):
        std = np.zeros(len(graph.boundary)) if priors.gain_std is None else priors.gain_std
        is_chosen = [label == fault.label for label in graph.boundary]
        case = case.with_priors(gain_std=np.where(is_chosen, FREED, std))
    elif fault.kind == "stiffness_factor":
        case = case.with_priors(edge_std=np.full(len(springs_in(graph)), FREED))
    else:
        springs = springs_in(graph)
        chosen = np.zeros(len(springs), bool)
        if fault.kind == "edges":
            chosen[graph.edges.index(fault.label)] = True
        else:
            chosen[len(graph.weights) + graph._topology.interior.index(fault.label)] = True
            is_forgotten = not springs[chosen].any()
            ground = np.where(chosen & is_forgotten, abs(fault.size), springs)
            case = replace(case, graph=graph.replace(ground=ground[len(graph.weights) :]))
        std = np.where(chosen, FREED, 0 if priors.edge_std is None else priors.edge_std)
        case = case.with_priors(edge_std=std)

    def words(found: Estimate) -> str:
        fitted = (found.fitted or {})[fault.kind]
        k = fitted.labels.index(fault.label)
        value = f"{fitted.value[k]:.4g} +- {fitted.std[k]:.2g}"
        if is_forgotten:
            return f"Grounding is missing: {fault.name} should be {value}, and none was given."
        return f"One value is wrong: {fault.name} should be {value}, not {fitted.nominal[k]:.4g}."

    return Hypothesis(case, words)
