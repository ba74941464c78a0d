"""Multistart: descend from one start after another, and keep the likeliest minimum.

While the data are not explained, the search tries the named starts, swaps of look-alike parts, and
jumps. Once they are, it tests that minimum for competitors, and goes round again if it finds one.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import to_host
from ..core.derivatives import row_norms
from ..diagnostics.approximation import is_moderate
from ..diagnostics.assessment import Minimum, assess
from ..estimation.irls import BEFORE_FINAL, descend
from ..estimation.objective import Fit, cost_at
from ..estimation.progress import Monitor
from ..estimation.reported import is_sought
from ..estimation.solvers import follow
from ..estimation.unknowns import Vector
from ..likelihoods.variants import Setup, is_expensive
from .comparison import challenge, winner
from .effort import Effort
from .perturbations import LOOSE, Perturbations
from .starts import Attempt, informed

# The jumps end once this many fresh starts have returned to the best minimum, good or bad. Twice as
# many must, if they also scatter other unknowns than the weights.
RETURNS = 4
# Starts agree on a minimum if at least this many have reached it, and owe nothing to it.
AGREEING = 3
# A new minimum is tested for competitors in its turn, up to this many times in all.
PASSES = 3
# An attempt that settles at this many times the best misfit is not worth finishing.
HOPELESS = 4.0
# Where attempts are slow, one that begins at this many times the best cost, which is twice the
# residual, is unlikely to end at a competing minimum, and is not made.
PROMISING = 4.0
# An attempt has come back to a sound minimum once no unknown is this many standard errors from it.
COME_BACK = 0.25
# Unknowns can be strongly correlated, so its misfit must also be within this factor of the best.
AS_CLOSE = 1.05

# This many probes for a competing minimum try each kind of start. The rest may be spared.
FIRST_PROBES = 10
# A wrong minimum of a fit to modes typically leaves this misfit.
WRONG_MISFIT = 0.1
# The rest are spared if the log odds against a chance fit are this large for each weight. Ample
# data, which get no probes at all, have about as much at the most noise.
SURPRISE_PER_WEIGHT = 9.0


@dataclass
class Run:
    """What outlives a search that Ctrl-C cuts short: the minimum of least misfit so far, and the
    point of the latest step, each with its setup."""

    monitor: Monitor
    reached: tuple[Setup, Minimum] | None = None
    latest: tuple[Setup, Vector] | None = None

    def aside(self) -> "Run":
        return Run(self.monitor.aside())

    def note(self, setup: Setup, best: Minimum) -> None:
        self.monitor.end_descent()
        old, self.monitor.attempt = self.reached, self.monitor.attempt + 1
        if old is None or old[0] is setup or best.uncertainty.misfit < old[1].uncertainty.misfit:
            self.reached = setup, best


class Searched(NamedTuple):
    """
    Attributes:
        is_cut_short: Whether attempts that were due have been left out.
        starts_agree: Whether enough of the independent ones, and most, ended at the minimum.
    """

    minimum: Minimum
    log: list[str]
    is_cut_short: bool
    starts_agree: bool


def multistart(
    setup: Setup, starts: list[Attempt], effort: Effort, run: Run, first: Minimum | None = None
) -> Searched:
    """`first` is the minimum of the first start, if that is known already."""
    search, is_cut_short = _Search(setup, starts, effort, run, first), False
    perturb, listed = search.perturbations, min(len(starts) - 1, effort.restarts)
    further = itertools.chain(starts[1:], perturb.jumps())
    retries = itertools.chain(
        itertools.islice(further, listed),
        perturb.swaps(effort.swaps),
        itertools.islice(further, effort.restarts - listed),
    )

    def may_be_mended() -> bool:
        if effort.trusts_agreement and search.starts_agree() and is_moderate(search.best):
            return False
        return bool(search.best.is_doubtful) and search.is_unconfirmed()

    for _ in range(PASSES):
        run.monitor.begin("looking for a better minimum", effort.restarts + len(effort.swaps))
        search.try_each(retries, may_be_mended)
        discoveries, tests = (
            search.discoveries,
            effort.probes + len(effort.swaps) + effort.perturbations,
        )
        run.monitor.begin("looking for a competing minimum", tests)
        search.test(perturb.swaps_in_states(effort.later_swaps))
        if effort.is_quick:
            search.test(perturb.swaps(effort.swaps))
            is_owed = (
                effort.probes > 0
                or next(perturb.small_moves(effort.perturbations), None) is not None
            )
            is_cut_short = is_owed or bool(search.best.is_doubtful)
            break
        first_probes = effort.probes if effort.is_thorough else min(effort.probes, FIRST_PROBES)
        search.test(itertools.islice(further, first_probes), search.is_unconfirmed)
        if search.discoveries > discoveries or not _is_beyond_chance(setup, search.best, effort):
            rest = itertools.islice(further, effort.probes - first_probes)
            search.test(rest, search.is_unconfirmed)
        search.test(perturb.swaps(effort.swaps))
        search.test(perturb.exchanges(effort.probes))
        # Where descents are slow, it takes a second minimum to justify a second perturbation.
        is_sparing = is_expensive(search.best.fit) and not effort.is_thorough
        search.test(
            perturb.small_moves(
                min(effort.perturbations, 1) if is_sparing else effort.perturbations
            )
        )
        has_rival = bool(
            (search.best.rival_gap > search.best.uncertainty.std)[
                is_sought(setup.model.unknowns)
            ].any()
        )
        if search.discoveries == discoveries:
            search.test(perturb.small_moves((PASSES - 1) * effort.perturbations * has_rival))
        if search.discoveries == discoveries:
            break
    if search.attempts > 1:
        search.log.append(f"Kept the best of {search.attempts} attempts.")
    return Searched(search.best, search.log, is_cut_short, search.starts_agree())


def _is_beyond_chance(setup: Setup, minimum: Minimum, effort: Effort) -> bool:
    """Whether modes are met so closely that no wrong minimum far away is likely to do as well.

    Such a minimum meets each value that is left over to within a misfit m by a chance of about
    m / `WRONG_MISFIT`, and the number of minima grows exponentially with the weights. That says
    nothing of a loose weight, nor of a response, whose lines are not independent values.
    """
    uncertainty, unknowns = minimum.uncertainty, setup.model.unknowns
    if not effort.has_independent_values:
        return False
    surprise = uncertainty.noise.freedom.sum() * np.log(WRONG_MISFIT / uncertainty.misfit)
    is_firm = np.maximum(uncertainty.std, minimum.rival_gap)[is_sought(unknowns)].max() < LOOSE
    return bool(is_firm and surprise > SURPRISE_PER_WEIGHT * unknowns.sought_count)


def _nearness_to(best: Minimum | None) -> Callable[[Vector, float], bool]:
    """Whether x and its misfit are those of this minimum. A doubtful one gives no measure."""
    if best is None or best.is_doubtful:
        return lambda *_: False
    reach = COME_BACK * row_norms(best.uncertainty.factor)
    ceiling = AS_CLOSE * float(best.fit.noise.misfit)
    return lambda x, misfit: misfit < ceiling and bool((np.abs(x - best.fit.x) <= reach).all())


def polished(setup: Setup, minimum: Minimum) -> Minimum:
    """At the minimum itself, where alone a fit is smooth in its data."""
    model, plan, fit = setup.resident, setup.plan, minimum.fit
    fit = descend(model, plan.solver, fit.x, fit.stages, plan.budget)
    return to_host(assess(model, plan, fit, setup.screened))._replace(rivals=minimum.rivals)


class _CameBack(Exception):
    """Ends an attempt whose remaining steps would only find the best minimum again."""


class _Search:
    """Makes the first attempt at once. `discoveries` counts the times that the best minimum has
    moved elsewhere, and `returns` the fresh starts that have led to it since. `arrivals` says of
    each named or fresh start whether it did."""

    def __init__(
        self, setup: Setup, starts: list[Attempt], effort: Effort, run: Run, first: Minimum | None
    ) -> None:
        self.setup, self.run, self.trusts_agreement = setup, run, effort.trusts_agreement
        self.attempts, self.discoveries, self.returns = 1, 0, 0
        self.log: list[str] = []
        self.arrivals: list[bool] = []
        first = first or self._assessed(self._descended(starts[0], None))
        self.perturbations = Perturbations(setup, starts, first, len(starts) + len(effort.swaps))
        self._write(starts[0], first)
        run.note(setup, first)

    @property
    def best(self) -> Minimum:
        return self.perturbations.best

    def is_unconfirmed(self) -> bool:
        return self.returns < (2 * RETURNS if self.setup.model.unknowns.has_free_scale else RETURNS)

    def starts_agree(self) -> bool:
        is_most = sum(self.arrivals) >= max(AGREEING, len(self.arrivals) / 2)
        return is_most and (self.trusts_agreement or self.returns > 0)

    def try_each(self, attempts: Iterable[Attempt], is_wanted: Callable[[], object]) -> None:
        """An attempt that is not wanted is left in its iterator."""
        attempts = iter(attempts)
        while is_wanted() and (attempt := next(attempts, None)) is not None:
            if self.best.is_doubtful or self.setup.plan.is_quick or self._is_promising(attempt.x()):
                self._try(attempt)

    def test(
        self, attempts: Iterable[Attempt], is_wanted: Callable[[], bool] = lambda: True
    ) -> None:
        """Only a sound minimum is worth testing for competitors."""
        self.try_each(attempts, lambda: not self.best.is_doubtful and is_wanted())

    def _try(self, attempt: Attempt) -> None:
        schedules = informed(self.setup.model, attempt.schedules, self.best.fit)
        try:
            fit = self._descended(attempt._replace(schedules=schedules), self.best)
            is_as_close = fit.noise.misfit < AS_CLOSE * self.best.fit.noise.misfit
            has_returned = self._contest(attempt, fit)
        except _CameBack:
            has_returned = is_as_close = True
        if attempt.is_named or attempt.is_fresh:
            self.arrivals.append(bool(has_returned and is_as_close))
        self.returns += has_returned and attempt.is_fresh
        self.attempts += 1
        self.run.note(self.setup, self.best)

    def _contest(self, attempt: Attempt, fit: Fit) -> bool:
        """Keeps the better of this fit and the best, and says whether they are one minimum."""
        old = self.best
        outcome = challenge(self.setup.model, old, to_host(fit))
        has_returned = (outcome.distance <= old.uncertainty.std).all()
        if outcome.is_serious:
            self.perturbations.best, wins = winner(old, self._assessed(fit), outcome)
            if wins and not self.best.uncertainty.misfit > 0.99 * old.uncertainty.misfit:
                self._write(attempt, self.best)
            if wins and not has_returned:
                self.returns = self.perturbations.repairs = 0
                self.arrivals = [False] * len(self.arrivals)
                self.discoveries += not outcome.is_tie
        return bool(has_returned)

    def _descended(self, attempt: Attempt, best: Minimum | None) -> Fit:
        setup, monitor = self.setup, self.run.monitor
        ceiling = np.inf if best is None else HOPELESS * float(best.fit.noise.misfit)
        has_come_back = _nearness_to(best)

        def report(stage: int, misfit: float, x: Vector, share: float) -> None:
            if np.isfinite(misfit) and np.isfinite(x).all():
                self.run.latest = setup, x
            monitor.report(stage, misfit, setup.model.unknowns.log_mu(x), share)
            if share >= BEFORE_FINAL and has_come_back(x, misfit):
                raise _CameBack

        plan = setup.plan.patient() if attempt.patient else setup.plan
        return follow(
            setup.resident, plan.for_trials(), attempt.x(), attempt.schedules, report, ceiling
        )

    def _assessed(self, fit: Fit) -> Minimum:
        setup = self.setup
        with self.run.monitor.interlude("error bars") as pulse:
            return to_host(assess(setup.resident, setup.plan, fit, setup.screened, pulse))

    def _is_promising(self, x: Vector) -> bool:
        fit = self.best.fit
        offset = self.setup.model.penalty_cost(fit.x)
        least = self.setup.model.objective(fit).cost(fit.points) - offset
        return bool(float(cost_at(self.setup.objective(fit), x)) - offset < PROMISING * least)

    def _write(self, attempt: Attempt, minimum: Minimum) -> None:
        verdict = "rejected" if minimum.is_doubtful else "accepted"
        self.log.append(f"Fit {attempt.name}: misfit {minimum.uncertainty.misfit:.2e}, {verdict}.")
