"""The whole strategy of a fit, from the top.

1. Ask each data set for faults that are plain in it (`likelihoods.advice`).
2. Select the model, with a multistart on the variants that matter (`selection`, `multistart`). A
   record may be fitted as it is, or averaged first (`records`).
3. Add up the errors, with every other plausible answer that the search has met (`widening`).
4. If the fit has failed, say which tolerance would explain it, and try to isolate a fault
   (`isolation`). If neither does, the model may be only approximate (`diagnostics.approximation`).

Under `jit` and `vmap` only a fixed list of starts is tried (`fixed_starts`).
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import to_host, xp
from ..diagnostics.approximation import approximation_in_words, is_accounted_for
from ..diagnostics.assessment import Minimum
from ..diagnostics.discrepancy import discrepancy_words
from ..diagnostics.faults import Hypothesis
from ..diagnostics.hints import (
    MISFITS,
    MOVED,
    Explanation,
    beyond_tolerance,
    explain_misfit,
    free_directions,
)
from ..diagnostics.summary import summarise
from ..errors import Remark, Step, argument, counted
from ..estimation.budget import NOISE, widened
from ..estimation.case import Case
from ..estimation.gauss_newton import GAUSS_NEWTON
from ..estimation.irls import BEFORE_FINAL, descend
from ..estimation.likelihood import Budget
from ..estimation.noise import LARGEST_NOISE
from ..estimation.progress import Monitor, OutOfTime, Progress
from ..estimation.reported import logarithms
from ..estimation.result import Estimate, Flag
from ..estimation.solvers import first_stages
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Candidate, Setup
from .effort import effort_for
from .fixed_starts import scan_starts
from .isolation import isolate_fault
from .multistart import Run
from .records import selected
from .selection import Selection
from .starts import direct, named_starts
from .widening import widened_budget

# If Ctrl-C comes while smoothed data are fitted, this little work on the data themselves gains most
# of what is left.
LAST_STEPS = Budget(stage_steps=2, stage_gain=0.02)
# It is done only if a step takes less than so many seconds.
QUICK_STEP = 0.2


class Outcome(NamedTuple):
    """`minimum` is None if Ctrl-C or the time limit ended the search. It has first-order error
    bars, and those of the estimate may be wider. `case` says which records were averaged."""

    case: Case
    setup: Setup
    minimum: Minimum | None
    estimate: Estimate


def search(case: Case, monitor: Monitor, resume: Progress | None = None) -> Outcome:
    """The case must hold concrete values. The log and the hints are left with the monitor."""
    run, restarts, builder = (
        Run(monitor),
        case.options.restarts,
        ModelBuilder(case, has_trials=True),
    )
    suspicions = [x for adviser in builder.advisers for x in adviser.suspicions()]
    monitor.suspicions = tuple(suspicion.words for suspicion in suspicions)
    try:
        # No multistart can mend a fault that is plain in the data. It waits until a fit has passed
        # its checks, and so shown the suspicion to be harmless.
        selection = selected(builder, run, 0 if suspicions else restarts, resume)
        if suspicions and restarts != 0 and selection.best.estimate.is_sound:
            selection = selected(builder, run, restarts, resume)
        outcome, explanation = _concluded(selection)
    except KeyboardInterrupt as cause:
        if monitor.latest is None:
            raise
        monitor.log.append(f"The search was ended in this task: {monitor.task.words}.")
        return _interrupted(case, run, flag_of_stop(cause))
    if selection.is_cut_short:
        outcome = outcome._replace(estimate=_untrusted(outcome.estimate, Flag.CUT_SHORT))
    best = selection.best
    if best.estimate.is_sound and best.is_white and not best.variant.widths:
        suspicions = []  # the plain model has refuted them
    monitor.hints += [suspicion.words for suspicion in suspicions]
    if any(suspicion.can_hide for suspicion in suspicions):
        return outcome._replace(estimate=_untrusted(outcome.estimate, Flag.CLIPPED))
    if outcome.estimate.is_sound:
        return outcome
    misfit = float(outcome.estimate.misfit)
    monitor.hints[:0] = [x for one in builder.advisers for x in one.slips(misfit)]
    if selection.obstacle is not None:
        monitor.hints.insert(0, selection.obstacle)
        monitor.log.append(
            Remark(
                "The search was given up after one attempt, and tried no damping that was not "
                f"stated. It goes on if {argument('effort')} is thorough.",
                "The search was given up after one attempt.",
                Step("To search all the same, add", "effort", "thorough"),
            )
        )
        return outcome
    if restarts == 0 or not int(outcome.estimate.flags) & MISFITS:
        return outcome
    if case.options.effort == "quick":
        monitor.log.append(Remark("A quick search tries no faults."))
        return outcome
    try:
        remedies = [x for suspicion in suspicions for x in suspicion.remedies(outcome.case)]
        return _after_isolation(selection, outcome, explanation, remedies)
    except KeyboardInterrupt:
        monitor.log.append(
            Remark("The trial of faults was cut short. The result stands without it.")
        )
        return outcome


def _after_isolation(
    selection: Selection, failed: Outcome, explanation: Explanation, remedies: list[Hypothesis]
) -> Outcome:
    run, monitor, start = selection.run, selection.run.monitor, failed.setup.start
    finding = isolate_fault(selection.builder, selection.best, explanation.faults, remedies, run)
    if finding.to_minimum is not None:
        again = Selection(selection.builder, run, selection.restarts, finding.to_minimum, start)
        again.log += [*monitor.log, "A trial of faults found none, but led to a better minimum."]
        again.select()
        return _concluded(again)[0]
    if (words := finding.words) is not None:
        may_be_noise = explanation.remaining * failed.estimate.misfit < LARGEST_NOISE
        if finding.drops_a_mode and explanation.hints and may_be_noise:
            words = f"{explanation.hints[0]} Only if not, suspect this fault: {words}"
        # A single fault that is proved makes the general advice wrong.
        monitor.hints[:] = [words, *(x for x in monitor.hints if x.startswith(MOVED))]
        return failed
    best, remaining = selection.best, min(finding.remaining, explanation.remaining)
    has_cause = is_accounted_for(best.minimum, best.systematic, remaining)
    if has_cause or not selection.may_be_approximate:
        return failed
    selection.take_as_approximate()
    return _concluded(selection)[0]


def flag_of_stop(cause: KeyboardInterrupt) -> Flag:
    """Whether the time limit or the user ended the work."""
    return Flag.CUT_SHORT if isinstance(cause, OutOfTime) else Flag.INTERRUPTED


def _untrusted(estimate: Estimate, flag: Flag) -> Estimate:
    return estimate._replace(flags=estimate.flags | int(flag), trusted=estimate.mu < 0)


def search_traced(case: Case, monitor: Monitor) -> Outcome:
    builder = ModelBuilder(case)
    setup = builder.build(builder.first_variant())
    effort = effort_for(builder, setup, case.options.restarts)
    minimum, count = scan_starts(setup, named_starts(case, setup, to_compile=True), effort)
    monitor.log += [
        f"Under jit or vmap, a fixed list of {counted(count, 'start')} was tried. Model "
        "selection, fault isolation and the widening of error bars along valleys were skipped.",
        *builder.words(setup.variant),
    ]
    estimate = summarise(setup.model, setup.layout.legend(), minimum, case.data)
    if effort.is_quick and effort.probes:
        estimate = _untrusted(estimate, Flag.CUT_SHORT)
    return Outcome(case, setup, minimum, estimate)


def _concluded(selection: Selection) -> tuple[Outcome, Explanation]:
    """The best variant with its final error bars, and what would explain a failed one."""
    selection.run.monitor.begin("error bars")
    selection.polish()
    best, builder, monitor = selection.best, selection.builder, selection.run.monitor
    setup, minimum, hints, explanation = best.setup, best.minimum, [], Explanation()
    if minimum.has_converged:
        hints = beyond_tolerance(setup.layout, setup.model.unknowns, minimum)
        hints += free_directions(setup.layout, setup.model.unknowns, minimum, best.estimate)
    if setup.plan.dense and minimum.has_converged and int(minimum.flags) & MISFITS:
        wider = _with_room_for_missing_springs(builder, setup)
        explanation = explain_misfit(wider.layout, wider.resident, minimum)
    budget, widenings = widened_budget(selection, explanation.factor)
    estimate = summarise(setup.model, setup.layout.legend(), minimum, builder.case.data, budget)
    monitor.hints[:] = [*hints, *explanation.hints]
    monitor.log[:] = [*selection.log, *best.log, *builder.words(best.variant)]
    monitor.log += [*_discrepancy_of(best), *widenings]
    return Outcome(builder.case, setup, minimum, estimate), explanation


def _with_room_for_missing_springs(builder: ModelBuilder, setup: Setup) -> Setup:
    """Sparse modes have no Jacobian in the springs, so they keep their graph."""
    if setup.model.needs_host or not all(x.takes_further_edges for x in builder.advisers):
        return setup
    return builder.build(setup.variant, setup.start, idle_edges=True)


def _discrepancy_of(found: Candidate) -> list[str]:
    setup, minimum = found.setup, found.minimum
    words = discrepancy_words(
        setup.layout, setup.model.unknowns, minimum.fit.x, minimum.uncertainty.factor
    )
    if found.variant.approximation:
        words.append(approximation_in_words(float(found.estimate.misfit)))
    elif found.systematic > 0 and found.estimate.is_sound:
        words.append(
            Remark(
                f"A part of the misfit, about {found.systematic:.2g}, is systematic and no noise. "
                "The error bars were widened for it.",
                "The error bars were widened for a systematic misfit.",
            )
        )
    return words


def _interrupted(case: Case, run: Run, flag: Flag) -> Outcome:
    """The best minimum so far; or the latest step, if that is far better or there is none."""
    latest = run.monitor.latest
    assert latest is not None and run.latest is not None
    # An early stage sees only a part of the data, so its misfit cannot be compared.
    misfit = latest.misfit if run.monitor.latest_share >= BEFORE_FINAL else np.inf
    if run.reached is not None and not misfit < run.reached[1].uncertainty.misfit / 2:
        setup, minimum = run.reached
        # The descent itself was finished, so its error bars stand as a guide.
        estimate = summarise(setup.model, setup.layout.legend(), minimum, case.data)
        return Outcome(case, setup, None, _untrusted(estimate, flag))
    (setup, x), model = run.latest, run.latest[0].model
    is_smoothed = any(likelihood.surrogate() is not None for likelihood in model.likelihoods)
    if is_smoothed and run.monitor.step_seconds < QUICK_STEP:
        stages = first_stages(setup.resident, direct(model, named_starts(case, setup)[0].schedules))
        x = to_host(descend(setup.resident, GAUSS_NEWTON, x, stages, LAST_STEPS).x)
    mu, misfit = xp.exp(logarithms(model.unknowns, x)), xp.asarray(latest.misfit)
    # The changes between states have hardly been fitted yet.
    mu = xp.where(np.arange(len(mu)) < len(latest.mu), mu, np.nan)
    unknown, nowhere, flags = np.nan * mu, mu < 0, (flag | Flag.NOT_CONVERGED).where(True)
    budget = widened({}, NOISE, unknown[:, None])
    estimate = Estimate(mu, budget, nowhere, nowhere, unknown, misfit, misfit, flags)
    return Outcome(case, setup, None, estimate)
