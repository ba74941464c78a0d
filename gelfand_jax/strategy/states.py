"""The trials that follow a fit of several states: whether something else has changed than what the
user expects, and which single change explains data that cannot place one."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool
from scipy.special import chdtri

from ..diagnostics.changes import are_checked, free_entries
from ..diagnostics.hints import MISFITS
from ..diagnostics.summary import RIVAL_ERRORS
from ..diagnostics.twins import twins_of
from ..errors import Remark, Step, argument, listing
from ..estimation.differences import FALSE_CHANGE, Changes, SingleChange, by_kind
from ..estimation.noise import QUIET
from ..estimation.progress import Monitor
from ..estimation.reported import logarithms, logarithms_change
from ..estimation.result import LOOSEST, Flag
from ..estimation.uncertainty import FREEDOM_TO_ESTIMATE
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Candidate
from .comparison import is_closer, lead
from .multistart import Run
from .search import Outcome
from .selection import Selection
from .single_changes import MOST_HYPOTHESES, ranked_changes

# A weight and the springs are confounded if freeing those makes its change this much less certain.
CONFOUNDED = 5.0
# A hint lists this many of the single changes.
MOST_LISTED = 5
TOO_FEW = (
    "Its data are too few to test a change at every place, or to show their own noise. So no "
    "change is called significant."
)
NO_BASE = Remark(
    "Single changes could be ranked, if the weights of the base were known. Give them with "
    f"{argument('fixed')}, or roughly with {argument('start')} and {argument('prior_std')}.",
    brief="",
    step=Step("To have single changes ranked, give the weights of the base with", "fixed", "FILE"),
)


def other_kind_of_change(outcome: Outcome, monitor: Monitor) -> str | None:
    """A hint if the data call for a change of the kind that was ruled out. A softer spring would
    otherwise pass for heavier weights, wherever a tolerance excuses the misfit that is left."""
    case, setup, minimum, estimate = outcome
    assert case.states is not None and minimum is not None
    has_other_kind = case.states.what != "both" and not case.graph._topology.is_assembled
    if not (has_other_kind and QUIET < estimate.misfit < np.inf):
        return None
    builder = ModelBuilder(replace(case, states=replace(case.states, what="both")), True)
    found = Candidate(setup, minimum, estimate, [], True)
    monitor.begin("trying the other kind of change")
    other = Selection(builder, Run(monitor.aside()), 0).refit(setup.variant, found)
    extra = other.setup.model.unknowns.size - setup.model.unknowns.size
    if not (other.is_explained and lead(other, found, extra) > 0 and is_closer(other, found, 1.0)):
        return None
    kind = "springs" if case.states.what == "mu" else "weights"
    return Remark(
        f"The {kind} seem to have changed: with those free too, the misfit falls from "
        f"{estimate.misfit:.2g} to {other.estimate.misfit:.2g}. Use what='both' (--what both).",
        f"The {kind} seem to have changed.",
        Step("To let both weights and springs change, use", "what", "both"),
    )


def single_changes(
    outcome: Outcome, changes: Changes, monitor: Monitor
) -> tuple[list[SingleChange], list[str]]:
    """The ranked changes of each state that needs them, and the hints that go with them."""
    case, setup, minimum, estimate = outcome
    assert case.states is not None and minimum is not None
    if not minimum.has_converged or int(estimate.flags) & (MISFITS | Flag.CLIPPED | Flag.CUT_SHORT):
        return [], []
    states = [k for k in range(1, len(changes.states)) if _is_unplaced(outcome, changes, k)]
    if states and not _knows_base(outcome):
        return [], [NO_BASE]
    # A prior of the user's says which twin is which.
    twins = () if case.priors.prior_std is not None else changes.base.twins
    singles, hints = [], []
    for state in states:
        ranked, explains = ranked_changes(setup, minimum, state, twins, monitor)
        singles += ranked
        about = f"State {changes.states[state]}"
        if not are_checked(case.states, minimum)[state - 1]:
            hints.append(f"{about}: {TOO_FEW}")
        hints += [f"{about}: {words}" for words in _confounded(outcome, changes, state)]
        hints.append(f"{about}: {_ranking_in_words(ranked, explains)}")
    return singles, [Remark(x) for x in hints]


def _ranking_in_words(ranked: list[SingleChange], explains: bool) -> str:
    if not ranked:
        return f"Over {MOST_HYPOTHESES} things may have changed, which are too many to try singly."
    first = "If at most one thing changed, it is"
    if not explains:
        first = "No single change explains the data to within their noise. The closest is"
    return f"{first} {'; or '.join(map(str, ranked[:MOST_LISTED]))}."


def _posterior(
    outcome: Outcome, state: int
) -> tuple[np.ndarray, np.ndarray, Bool[np.ndarray, " width"]]:
    """The free log ratios of one state, their covariance, and which of all its ratios they are."""
    case, setup, minimum, _ = outcome
    assert case.states is not None and minimum is not None
    unknowns, x, count = setup.model.unknowns, minimum.fit.x, len(case.states.names)
    logs = np.reshape(logarithms(unknowns, x), (count, -1))
    factor = np.reshape(
        logarithms_change(unknowns, x, minimum.uncertainty.factor), (*logs.shape, -1)
    )
    is_free = free_entries(case.states, logs.shape[1] - len(unknowns.weights.owner))[state - 1]
    return logs[state, is_free], factor[state, is_free] @ factor[state, is_free].T, is_free


def _is_unplaced(outcome: Outcome, changes: Changes, state: int) -> bool:
    """Whether some change is not determined; or the changes are significant only all together."""
    kinds = by_kind(changes).values()
    if not all(np.asarray(x.determined)[state - 1].all() for x in kinds):
        return True
    logs, covariance, is_free = _posterior(outcome, state)
    significant = np.concatenate([np.asarray(x.significant)[state - 1] for x in kinds])
    if not len(logs) or significant[is_free].any():
        return False
    return bool(logs @ np.linalg.lstsq(covariance, logs)[0] > chdtri(len(logs), FALSE_CHANGE))


def _knows_base(outcome: Outcome) -> bool:
    """Where a change lies is read from the modes of the base, so those must be about right."""
    case, setup, minimum, _ = outcome
    assert minimum is not None
    if case.priors.prior_std is not None or case.priors.fixes_every_weight:
        return True
    n, uncertainty = len(case.graph.interior), minimum.uncertainty
    pairs = zip(uncertainty.noises, setup.model.states, strict=True)
    freedom = sum(noise.freedom.sum() for noise, state in pairs if state == 0)
    factor = logarithms_change(setup.model.unknowns, minimum.fit.x, uncertainty.factor)[:n]
    # A common factor on all the weights changes no mode.
    is_tight = np.linalg.norm(factor - factor.mean(axis=0), axis=1).max() < LOOSEST
    is_unique = np.all(minimum.rival_gap[:n] <= RIVAL_ERRORS * uncertainty.std[:n])
    has_twins = bool(twins_of(case, setup.model, setup.start))
    return bool(freedom >= FREEDOM_TO_ESTIMATE and is_tight and (is_unique or has_twins))


def _confounded(outcome: Outcome, changes: Changes, state: int) -> list[str]:
    """A hint on the weights whose change would be far better known if no spring could change."""
    _, covariance, is_free = _posterior(outcome, state)
    vertices = np.flatnonzero(is_free[: len(changes.labels)])
    if changes.what != "both" or not (count := len(vertices)):
        return []
    alone = np.diag(np.linalg.pinv(np.linalg.pinv(covariance, hermitian=True)[:count, :count]))
    is_confounded = np.diag(covariance)[:count] > CONFOUNDED**2 * alone
    # Frequencies alone may leave the weights loose in any case. They cannot rule springs out.
    is_confounded |= ~np.asarray(changes.determined)[state - 1, vertices]
    labels = [changes.labels[x] for x in vertices[is_confounded]]
    if not labels:
        return []
    return [
        f"These data cannot tell a heavier weight from a softer spring, at {listing(labels)}. A "
        f"response to a measured force can; or say which has changed, with {argument('what')}."
    ]
