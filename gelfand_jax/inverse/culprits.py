"""After a fit has failed: look for one fault without which the data are explained.

Each suspect is left out or set free, and the fit is run again. Only a fit that then passes every
check accuses it, and only if the problem as given still fails from that fit's weights.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import listing
from ..forward.noise import measured
from ..forward.spectrum import Spectrum
from ..graph.condensation import springs_in
from .fitting import FitMethod
from .method import Estimate, Fault, Monitor
from .result import PARTIAL, Flag
from .suspects import Trial, misreadings_of, omissions, repeats, reversals

RESTARTS, FULLY_SEARCHED = 3, 2
# The number of trials is this over the weights times the measured values, and at least the
# second. Where that leaves some out, each gets a single attempt.
WORK, FEWEST_TRIALS = 1e6, 2
# A quantity that is set free gets this tolerance on its logarithm: alone, and among others.
FREED, ALL_FREED = 2.0, 0.3
MOST_LISTED = 40
# Beyond this misfit, responses may be another quantity, or have another sign.
GROSS_MISFIT = 0.1


def find_culprit(
    method: FitMethod, case: Trial, failed: Estimate, faults: list[Fault]
) -> str | None:
    """`faults` are those that the residual points to by itself."""
    trials: Any = [_freeing(case, fault) for fault in faults]
    if isinstance(case.data, Spectrum) and isinstance(failed.predicted, Spectrum):
        trials = [
            *repeats(case, case.data),
            *trials,
            *omissions(case, case.data, failed.predicted),
        ]
    elif failed.predicted is not None:
        trials += reversals(case, failed.predicted)
    most = max(int(WORK / (len(failed.mu) * (1 + measured(case.data)[-1].size))), FEWEST_TRIALS)
    if failed.misfit > GROSS_MISFIT or int(failed.flags) & Flag.GROWING:
        misreadings = list(misreadings_of(case)) if most > FEWEST_TRIALS else []
        trials, most = misreadings + trials, most + len(misreadings)
    thorough = most > len(trials) and isinstance(case.data, Spectrum)
    cold = dataclasses.replace(method, restarts=RESTARTS * thorough)
    # The failed fit is often right where the fault does not reach.
    again = _starting_at(cold, failed) if method.start is None else cold

    def fitted(chosen: FitMethod, trial: Trial) -> Estimate:
        monitor = Monitor(diagnoses=False, ceiling=float(failed.misfit))
        return chosen._estimate(trial.graph, trial.data, trial.knowledge, monitor)

    def refit(trial: Trial) -> Estimate:
        return fitted(cold if trial.gross else again, trial)

    def is_better(found: Estimate) -> bool:
        return bool(found.misfit < failed.misfit / 2)

    def outcomes() -> Iterator[tuple[Trial, Estimate]]:
        close = []
        every = itertools.chain(trials, _loosest_edge(case, refit, is_better))
        for trial in itertools.islice(every, most):
            found = refit(trial)
            yield trial, found
            if thorough and is_better(found):
                close.append((trial, found))
        # A few restarts can miss the minimum, so the trials that came closest get a full search.
        for trial, found in sorted(close, key=lambda pair: pair[1].misfit)[:FULLY_SEARCHED]:
            yield trial, fitted(_starting_at(method, found), trial)

    for trial, found in outcomes():
        if not _acquits(trial, found, failed):
            continue
        if not trial.gross:
            as_given = fitted(dataclasses.replace(_starting_at(method, found), restarts=0), case)
            if _acquits(case, as_given, failed) and not _acquits(trial, found, as_given):
                return (
                    f"The search missed a better minimum. Start from it: {_outcome(case, as_given)}"
                )
        return f"{trial.accusation(found)} Without that fault {_outcome(case, found)}"
    return None


def _starting_at(method: FitMethod, found: Estimate) -> FitMethod:
    """Unless the start is also the centre of a prior."""
    return dataclasses.replace(method, start=found.mu) if method.prior_std is None else method


def _outcome(case: Trial, found: Estimate) -> str:
    rows = zip(case.graph.interior, found.mu, found.std, strict=True)
    weights = listing((f"{x}: {mu:.5g} +- {std:.2g}" for x, mu, std in rows), MOST_LISTED)
    return f"the misfit is {found.misfit:.2g}, and the weights are {weights}."


def _acquits(trial: Trial, found: Estimate, failed: Estimate) -> bool:
    """Without a gross fault, a measurement may still fail a check."""
    passes = not int(found.flags) & ~int(PARTIAL)
    gain = failed.misfit / found.misfit
    if not trial.gross:
        return passes and bool(gain > 2)
    return passes or bool(gain > 4 and not int(found.flags) & Flag.GROWING)


def _freeing(case: Trial, fault: Fault) -> Trial:
    graph, knowledge, forgotten = case.graph, case.knowledge, False
    if fault.kind in ("sensor_gains", "drive_gains"):
        std = np.zeros(len(graph.boundary)) if knowledge.gain_std is None else knowledge.gain_std
        std = np.where([label == fault.label for label in graph.boundary], FREED, std)
        knowledge = dataclasses.replace(knowledge, gain_std=std)
    else:
        springs = springs_in(graph)
        chosen = np.zeros(len(springs), bool)
        if fault.kind == "edges":
            chosen[graph.edges.index(fault.label)] = True
        else:
            chosen[len(graph.weights) + graph._topology.interior.index(fault.label)] = True
            forgotten = not springs[chosen].any()
            ground = np.where(chosen & forgotten, abs(fault.size), springs)
            graph = graph.replace(ground=ground[len(graph.weights) :])
        std = np.where(chosen, FREED, 0 if knowledge.edge_std is None else knowledge.edge_std)
        knowledge = dataclasses.replace(knowledge, edge_std=std)

    def accusation(found: Estimate) -> str:
        fitted = (found.fitted or {})[fault.kind]
        k = fitted.labels.index(fault.label)
        value = f"{fitted.value[k]:.4g} +- {fitted.std[k]:.2g}"
        if forgotten:
            return f"Grounding is missing: {fault.name} should be {value}, and none was given."
        return f"One value is wrong: {fault.name} should be {value}, not {fitted.nominal[k]:.4g}."

    return Trial(graph, case.data, knowledge, accusation)


def _loosest_edge(
    case: Trial, refit: Callable[[Trial], Estimate], is_better: Callable[[Estimate], bool]
) -> Iterator[Trial]:
    """An edge too far off for the residual to point to is the one that moves most if all may."""
    std: Any = np.full(len(springs_in(case.graph)), ALL_FREED)
    found = refit(case._replace(knowledge=dataclasses.replace(case.knowledge, edge_std=std)))
    if is_better(found) and (edges := (found.fitted or {}).get("edges")):
        changes = np.log(edges.value / edges.nominal)
        u, v = edges.labels[np.argmax(np.abs(changes - np.median(changes)))]
        yield _freeing(case, Fault("edges", (u, v), f"edge {u}-{v}", 0.0))
