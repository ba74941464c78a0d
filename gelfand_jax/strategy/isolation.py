"""Fault isolation: after a fit has failed, look for one fault without which the data are explained.

The problem is fitted again under each fault hypothesis. A fault is named only if that fit passes
every check, or is far closer than an approximate model. And it is named only if the problem as
given still fails from the weights that it found.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..data.kinds import measured
from ..diagnostics.approximation import is_moderate
from ..diagnostics.faults import Fault, Hypothesis, freeing
from ..diagnostics.hints import MOST_LISTED
from ..diagnostics.summary import predictions
from ..errors import listing
from ..estimation.case import Case
from ..estimation.result import Flag
from ..graph.condensation import springs_in
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Candidate
from .comparison import is_closer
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
# Of so many hypotheses, one may gain a little by chance. So it must leave this share of the misfit.
PROVING_SHARE = 0.5
# A hypothesis is given up if its first descent leaves more than this share.
PROMISING_SHARE = 0.9


class Finding(NamedTuple):
    """Either the `words` that name a fault; or, if the data are sound and the search had only
    missed their minimum, the log weights that lead `to_minimum`. Failing both, `remaining` is the
    least share of the misfit that any hypothesis left. `drops_a_mode` is that of the `Hypothesis`
    that is named."""

    words: str | None = None
    to_minimum: Float[Array, " n"] | None = None
    remaining: float = 1.0
    drops_a_mode: bool = False


def isolate_fault(
    builder: ModelBuilder,
    failed: Candidate,
    faults: Sequence[Fault],
    suspected: list[Hypothesis],
    run: Run,
) -> Finding:
    """`faults` are those that the score test points to. The `suspected` hypotheses come from the
    data alone, and are tried first."""
    trials, case, n = _Trials(builder, failed, run), builder.case, len(failed.setup.start)
    remaining = 1.0
    for hypothesis, found in trials.outcomes(faults, suspected):
        remaining = min(remaining, float(found.estimate.misfit / failed.estimate.misfit))
        if not trials.explains(found, failed, hypothesis.is_gross):
            continue
        if not hypothesis.is_gross:
            # Searched a little further, a needless hypothesis may lead to the data's own minimum.
            near = trials.fitted(hypothesis.case, RESTARTS, found) if trials.is_cheap else found
            as_given = trials.fitted(case, 0, near)
            found = near if near.estimate.is_sound and is_closer(near, found, 1.0) else found
            if trials.explains(as_given, failed) and not trials.explains(found, as_given):
                return Finding(to_minimum=near.minimum.position[:n])
        found = found.estimate
        rows = zip(case.graph.interior, found.mu[:n], found.std[:n], strict=True)
        weights = listing((f"{x}: {mu:.5g} +- {std:.2g}" for x, mu, std in rows), MOST_LISTED)
        outcome = f"the misfit is {found.misfit:.2g}, and the weights are {weights}."
        words = f"{hypothesis.words(found)} Without that fault {outcome}"
        return Finding(words, drops_a_mode=hypothesis.drops_a_mode)
    return Finding(remaining=remaining)


def _closest(tried: list[tuple[Hypothesis, Candidate]]) -> list[tuple[Hypothesis, Candidate]]:
    """In order of misfit. One that has passed its checks has no better minimum to find."""
    estimates = [(pair[1].estimate, pair) for pair in tried]
    failed = [pair for x, pair in estimates if not x.is_sound and np.isfinite(x.misfit)]
    return sorted(failed, key=lambda pair: pair[1].estimate.misfit)


class _Trials:
    """The fits that one failure leads to, within a budget of work."""

    def __init__(self, builder: ModelBuilder, failed: Candidate, run: Run) -> None:
        self.case, self.advisers, self.failed, self.run = (
            builder.case,
            builder.advisers,
            failed,
            run,
        )
        self.may_be_approximate = builder.may_be_approximate
        # The failed fit is often right where the fault does not reach.
        self.warm = failed if self.case.priors.start is None else None
        self.is_cheap = False  # whether there is room for restarts, as `outcomes` finds

    def explains(self, found: Candidate, failed: Candidate, is_gross: bool = False) -> bool:
        """The hypotheses change the data, so they are compared by their checks and misfits."""
        if found.estimate.is_sound:
            return is_gross or is_closer(found, failed, PROVING_SHARE)
        # Without its fault, a measurement may still fail a check. But where no model is taken as
        # approximate, a fit that fails may as well be in another wrong minimum.
        is_excused = self.may_be_approximate and is_moderate(found.minimum)
        is_growing = int(found.estimate.flags) & Flag.GROWING
        may_fail = is_excused or (is_gross and not is_growing)
        return may_fail and is_closer(found, failed, PROVING_SHARE**2)

    def _local(self, faults: Sequence[Fault]) -> list[Hypothesis]:
        """Faults of one sensor, mode or edge, the likeliest first."""
        model, fit = self.failed.setup.model, self.failed.minimum.fit
        pairs = zip(self.advisers, predictions(model, self.case.data, fit), strict=True)
        return [
            *(x for adviser in self.advisers for x in adviser.plain_faults()),
            *(freeing(self.case, fault) for fault in faults),
            *(x for adviser, predicted in pairs for x in adviser.faults(predicted)),
        ]

    def outcomes(
        self, faults: Sequence[Fault], suspected: list[Hypothesis]
    ) -> Iterator[tuple[Hypothesis, Candidate]]:
        case, failed = self.case, self.failed.estimate
        values = sum(measured(data)[-1].size for data in case.data)
        most, hypotheses = max(int(WORK / (len(failed.mu) * (1 + values))), FEWEST_TRIALS), []
        is_gross = failed.misfit > GROSS_MISFIT or int(failed.flags) & Flag.GROWING
        if is_gross and most > FEWEST_TRIALS:
            hypotheses = [x for adviser in self.advisers for x in adviser.misreadings()]
        most += len(hypotheses) + len(suspected)
        hypotheses, tried = [*suspected, *hypotheses, *self._local(faults)], []
        self.is_cheap = most > len(hypotheses) and all(x.fits_quickly for x in self.advisers)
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
            if is_closer(found, self.failed, PROVING_SHARE):
                yield hypothesis, self.fitted(hypothesis.case, case.options.restarts, found)

    def fitted(self, case: Case, restarts: int | None, near: Candidate | None) -> Candidate:
        """From the weights of `near`, or cold."""
        start = self.failed.setup.start
        starts = () if near is None else (near.minimum.position[: len(start)], start)
        builder = ModelBuilder(case, has_trials=True)
        selection = Selection(builder, self.run.aside(), restarts, *starts)
        best = selection.select(ceiling=PROMISING_SHARE * float(self.failed.estimate.misfit))
        predicted = predictions(best.setup.model, case.data, best.minimum.fit)
        return best._replace(estimate=best.estimate._replace(predicted=predicted))

    def _loosest_edge(self) -> Iterator[Hypothesis]:
        """An edge too far off for the residual to point to moves most if all of them may."""
        if not self.case.priors.knows_springs:
            return
        std = np.full(len(springs_in(self.case.graph)), ALL_FREED)
        found = self.fitted(self.case.with_priors(edge_std=std), 0, self.warm)
        edges = (found.estimate.fitted or {}).get("edges")
        if edges and is_closer(found, self.failed, PROVING_SHARE):
            changes = np.log(edges.value / edges.nominal)
            u, v = edges.labels[np.argmax(np.abs(changes - np.median(changes)))]
            yield freeing(self.case, Fault("edges", (u, v), f"edge {u}-{v}", 0.0))
