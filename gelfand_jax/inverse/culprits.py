"""After a fit has failed: look for one fault without which the data are explained.

Each suspect is left out or set free, and the fit is run again. Only a fit that then passes every
check accuses it, and only if the problem as given still fails from that fit's weights.
"""

import dataclasses
import itertools
from collections.abc import Iterator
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
) -> str | FitMethod | None:
    """The accusation; or, if the search had only missed a minimum, a method that starts there.

    `faults` are those that the residual points to by itself.
    """
    inquiry = _Inquiry(method, case, failed, faults)
    for trial, found in inquiry.outcomes():
        if not _acquits(trial, found, failed):
            continue
        if not trial.gross:
            from_there = _starting_at(method, found)
            as_given = inquiry.fitted(dataclasses.replace(from_there, restarts=0), case)
            if _acquits(case, as_given, failed) and not _acquits(trial, found, as_given):
                return from_there
        return f"{trial.accusation(found)} Without that fault {_outcome(case, found)}"
    return None


class _Inquiry:
    """The trials of one failed fit, within a budget of work."""

    def __init__(
        self, method: FitMethod, case: Trial, failed: Estimate, faults: list[Fault]
    ) -> None:
        self.method, self.case, self.failed = method, case, failed
        self.trials = _suspects(case, failed, faults)
        work_of_one = len(failed.mu) * (1 + measured(case.data)[-1].size)
        self.most = max(int(WORK / work_of_one), FEWEST_TRIALS)
        is_gross = failed.misfit > GROSS_MISFIT or int(failed.flags) & Flag.GROWING
        if is_gross and self.most > FEWEST_TRIALS:
            misreadings = list(misreadings_of(case))
            self.trials[:0] = misreadings
            self.most += len(misreadings)
        self.thorough = self.most > len(self.trials) and isinstance(case.data, Spectrum)
        self.cold = dataclasses.replace(method, restarts=RESTARTS * self.thorough)
        # The failed fit is often right where the fault does not reach.
        self.warm = _starting_at(self.cold, failed) if method.start is None else self.cold

    def outcomes(self) -> Iterator[tuple[Trial, Estimate]]:
        close = []
        every = itertools.chain(self.trials, self._loosest_edge())
        for trial in itertools.islice(every, self.most):
            found = self.fitted(self.cold if trial.gross else self.warm, trial)
            yield trial, found
            if self.thorough and self._is_better(found):
                close.append((trial, found))
        # A few restarts can miss the minimum, so the trials that came closest get a full search.
        for trial, found in sorted(close, key=lambda pair: pair[1].misfit)[:FULLY_SEARCHED]:
            yield trial, self.fitted(_starting_at(self.method, found), trial)

    def fitted(self, method: FitMethod, trial: Trial) -> Estimate:
        monitor = Monitor(diagnoses=False, ceiling=float(self.failed.misfit))
        return method._estimate(trial.graph, trial.data, trial.knowledge, monitor)

    def _is_better(self, found: Estimate) -> bool:
        return bool(found.misfit < self.failed.misfit / 2)

    def _loosest_edge(self) -> Iterator[Trial]:
        """An edge too far off for the residual to point to moves most if all of them may."""
        std: Any = np.full(len(springs_in(self.case.graph)), ALL_FREED)
        knowledge = dataclasses.replace(self.case.knowledge, edge_std=std)
        found = self.fitted(self.warm, self.case._replace(knowledge=knowledge))
        if self._is_better(found) and (edges := (found.fitted or {}).get("edges")):
            changes = np.log(edges.value / edges.nominal)
            u, v = edges.labels[np.argmax(np.abs(changes - np.median(changes)))]
            yield _freeing(self.case, Fault("edges", (u, v), f"edge {u}-{v}", 0.0))


def _suspects(case: Trial, failed: Estimate, faults: list[Fault]) -> list[Trial]:
    freed = [_freeing(case, fault) for fault in faults]
    if isinstance(case.data, Spectrum) and isinstance(failed.predicted, Spectrum):
        return [*repeats(case, case.data), *freed, *omissions(case, case.data, failed.predicted)]
    return freed if failed.predicted is None else [*freed, *reversals(case, failed.predicted)]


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
