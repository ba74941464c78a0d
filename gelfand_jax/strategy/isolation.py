"""Fault isolation: after a fit has failed, look for one fault without which the data are explained.

The problem is fitted again under each fault hypothesis. A fault is named only if that fit passes
every check, and only if the problem as given still fails from the weights that it found.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import xp
from ..data.kinds import measured
from ..diagnostics.faults import Fault, Hypothesis, freeing, local_faults, misreadings
from ..diagnostics.summary import predictions
from ..errors import listing
from ..estimation.case import Case
from ..estimation.result import Estimate, Flag
from ..forward.spectrum import Spectrum
from ..graph.condensation import springs_in
from ..likelihoods.models import ModelBuilder
from .multistart import Run
from .selection import Selection

# Where fits are cheap, this many of the closest hypotheses are tried again if none was proved.
RETRIED = 4
# Each then gets this many restarts.
RESTARTS = 3
# A few restarts can miss the minimum, so this many get a full search, if they have gained clearly.
FULLY_SEARCHED = 2
# The number of hypotheses that are tried is this, over the weights times the measured values.
WORK = 1e6
# However large the problem, this many are tried.
FEWEST_TRIALS = 2
# To find an edge that is far off, all of them are given this tolerance at once.
ALL_FREED = 0.3
# Beyond this misfit, responses may be another quantity, or have another sign.
GROSS_MISFIT = 0.1
# A hypothesis must divide the misfit by this. Any further freedom gains a little.
CLEAR_GAIN = 2.0
# A hint lists at most this many weights.
MOST_LISTED = 40


class Finding(NamedTuple):
    """Either the `words` that name a fault; or, if the data are sound and the search had only
    missed their minimum, the log weights that lead `to_minimum`."""

    words: str | None = None
    to_minimum: Float[Array, " n"] | None = None


def isolate_fault(
    case: Case,
    failed: Estimate,
    start: Array,
    faults: list[Fault],
    suspected: list[Hypothesis],
    run: Run,
) -> Finding:
    """`start` is that of the failed fit, and `faults` are those that the score test points to. The
    `suspected` hypotheses come from the data alone, and are tried first."""
    trials, n = _Trials(case, failed, start, run), len(case.graph.interior)
    for hypothesis, found in trials.outcomes(faults, suspected):
        if not _explains(found, failed, hypothesis.is_gross):
            continue
        if not hypothesis.is_gross:
            # Searched a little further, a needless hypothesis may lead to the data's own minimum.
            near = trials.fitted(hypothesis.case, RESTARTS, found) if trials.is_cheap else found
            as_given = trials.fitted(case, 0, near)
            found = near if near.is_sound and near.misfit < found.misfit else found
            if _explains(as_given, failed) and not _explains(found, as_given):
                return Finding(to_minimum=xp.log(near.mu[:n]))  # pyright: ignore[reportArgumentType]
        rows = zip(case.graph.interior, found.mu[:n], found.std[:n], strict=True)
        weights = listing((f"{x}: {mu:.5g} +- {std:.2g}" for x, mu, std in rows), MOST_LISTED)
        outcome = f"the misfit is {found.misfit:.2g}, and the weights are {weights}."
        return Finding(f"{hypothesis.words(found)} Without that fault {outcome}")
    return Finding()


def _explains(found: Estimate, failed: Estimate, is_gross: bool = False) -> bool:
    """The hypotheses change the data, so they are compared by their misfits. With the noise not
    known, the likelihood ratio is a power of the ratio of those."""
    gain = failed.misfit / found.misfit
    if not is_gross:
        return found.is_sound and bool(gain > CLEAR_GAIN)
    # Without a gross fault, a measurement may still fail a check.
    return found.is_sound or bool(gain > CLEAR_GAIN**2 and not int(found.flags) & Flag.GROWING)


def _closest(tried: list[tuple[Hypothesis, Estimate]]) -> list[tuple[Hypothesis, Estimate]]:
    """In order of misfit. One that has passed its checks has no better minimum to find."""
    failed = [pair for pair in tried if not pair[1].is_sound and np.isfinite(pair[1].misfit)]
    return sorted(failed, key=lambda pair: pair[1].misfit)


class _Trials:
    """The fits that one failure leads to, within a budget of work."""

    def __init__(self, case: Case, failed: Estimate, start: Array, run: Run) -> None:
        self.case, self.failed, self.start, self.run = case, failed, start, run
        # The failed fit is often right where the fault does not reach.
        self.warm = failed if case.priors.start is None else None
        self.is_cheap = False  # whether there is room for restarts, as `outcomes` finds

    def outcomes(
        self, faults: list[Fault], suspected: list[Hypothesis]
    ) -> Iterator[tuple[Hypothesis, Estimate]]:
        case, failed = self.case, self.failed
        values = sum(measured(data)[-1].size for data in case.data)
        most, hypotheses = max(int(WORK / (len(failed.mu) * (1 + values))), FEWEST_TRIALS), []
        if (
            failed.misfit > GROSS_MISFIT or int(failed.flags) & Flag.GROWING
        ) and most > FEWEST_TRIALS:
            hypotheses = [x for index in range(len(case.data)) for x in misreadings(case, index)]
            most += len(hypotheses)
        hypotheses = [*suspected, *hypotheses, *local_faults(case, failed, faults)]
        most += len(suspected)
        is_cheap = most > len(hypotheses) and all(isinstance(x, Spectrum) for x in case.data)
        self.is_cheap, tried = is_cheap and not case.options.as_waves, []
        self.run.monitor.begin("looking for a fault", min(most, len(hypotheses) + 1))
        for hypothesis in itertools.islice(itertools.chain(hypotheses, self._loosest_edge()), most):
            found = self.fitted(hypothesis.case, 0, None if hypothesis.is_gross else self.warm)
            self.run.monitor.end_descent()
            tried.append((hypothesis, found))
            yield hypothesis, found
        if not self.is_cheap:
            return
        retried = []
        for hypothesis, found in _closest(tried)[:RETRIED]:
            retried.append((hypothesis, self.fitted(hypothesis.case, RESTARTS, found)))
            yield retried[-1]
        for hypothesis, found in _closest(retried)[:FULLY_SEARCHED]:
            if found.misfit < failed.misfit / CLEAR_GAIN:
                yield hypothesis, self.fitted(hypothesis.case, case.options.restarts, found)

    def fitted(self, case: Case, restarts: int | None, near: Estimate | None) -> Estimate:
        """From the weights of `near`, or cold."""
        guess, start = (
            (None, None) if near is None else (xp.log(near.mu[: len(self.start)]), self.start)
        )
        selection = Selection(
            ModelBuilder(case, has_trials=True), self.run.aside(), restarts, guess, start
        )  # pyright: ignore[reportArgumentType]
        best = selection.select(ceiling=float(self.failed.misfit))
        return best.estimate._replace(
            predicted=predictions(best.setup.model, case.data, best.minimum.fit)
        )

    def _loosest_edge(self) -> Iterator[Hypothesis]:
        """An edge too far off for the residual to point to moves most if all of them may."""
        std = np.full(len(springs_in(self.case.graph)), ALL_FREED)
        found = self.fitted(self.case.with_priors(edge_std=std), 0, self.warm)
        edges = (found.fitted or {}).get("edges")
        if edges and found.misfit < self.failed.misfit / CLEAR_GAIN:
            changes = np.log(edges.value / edges.nominal)
            u, v = edges.labels[np.argmax(np.abs(changes - np.median(changes)))]
            yield freeing(self.case, Fault("edges", (u, v), f"edge {u}-{v}", 0.0))
