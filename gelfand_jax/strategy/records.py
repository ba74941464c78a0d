"""Whether a time record is fitted as it is, or through its averaged frequency response.

A fit to the samples is the most accurate, if the structure is linear and the force is exact. Noise
in the force, or friction, leaves it a residual that rings like the structure itself. Averaging
turns both into noise, and makes a long record short.
"""

from ..errors import Remark, Unsupported
from ..estimation.case import Case
from ..estimation.progress import Progress
from ..likelihoods.advice import Record
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Candidate
from .comparison import is_closer
from .multistart import Run
from .selection import Selection

# From this many samples in a channel, the averaged response is fitted first, since that is quicker.
LONG_RECORD = 3000
# From this many steps, a search on all the samples would take minutes. If no average can be fitted,
# the search is made on the first `SEARCHED_STEPS`, and only its result is tried on the rest.
VERY_LONG_RECORD, SEARCHED_STEPS = 10_000, 4000
# From a minimum that is near, Gauss-Newton needs no more steps than this to reach the noise.
FEW_STEPS = 6
# An average that leaves less than this share of the samples' misfit is the better approximation.
FAR_CLOSER = 0.5
LONG = Remark("The record is long, so its averaged frequency response was fitted.")
ONLY_BEGINNING = Remark(
    f"The record is long, and no fit to all of it passed the checks. Only {SEARCHED_STEPS} samples "
    "were used, from where its force sets in."
)
NOT_LINEAR = Remark(
    "A fit to the samples left more than noise, as a noisy force or a structure that is not quite "
    "linear does. So the averaged frequency response was fitted.",
    "The samples left more than noise, so their averaged response was fitted.",
)


def selected(
    builder: ModelBuilder, run: Run, restarts: int | None, resume: Progress | None
) -> Selection:
    """A finished selection, of the case as it is, with its records averaged, or with them cut."""
    case, direct, by_averages = builder.case, Selection(builder, run, restarts), None
    records = _records(builder)

    def selection_of(case: Case, log: str) -> Selection:
        selection = Selection(ModelBuilder(case, has_trials=True), run, restarts)
        selection.log.append(log)
        return selection

    def of_averages(log: str) -> Selection | None:
        plans = tuple((k, plan) for k, x in records.items() if (plan := x.averaging) is not None)
        return selection_of(case.with_options(averaged=plans), log) if plans else None

    is_long = any(x.shape[0] * x.shape[1] >= LONG_RECORD for x in records.values())
    if is_long and (by_averages := of_averages(LONG)):
        by_averages.select(resume)
        if _holds(by_averages) and not _samples_do_better(direct, by_averages):
            return by_averages
    elif not is_long and records and not direct.begin(resume).estimate.is_sound:
        by_averages = of_averages(NOT_LINEAR)
        if by_averages:
            by_averages.select()
            first = direct.compare_with(by_averages)
            is_approximate = _holds(by_averages) and not by_averages.best.is_explained
            if is_approximate and is_closer(by_averages.best, first, FAR_CLOSER):
                return by_averages
    is_very_long = any(x.shape[1] >= VERY_LONG_RECORD for x in records.values())
    try:
        if is_very_long and not (by_averages and by_averages.best.estimate.is_sound):
            first = selection_of(_beginning(builder, SEARCHED_STEPS), ONLY_BEGINNING)
            if not first.select(resume).estimate.is_sound:
                return by_averages or first
            return direct if _holds_throughout(direct, first.best) else first
        if direct.select(resume).is_explained:
            direct.other_view = None  # the samples say all that their average does
            return direct
    except Unsupported:
        if by_averages is None:
            raise
        return by_averages  # there are too many samples to fit as they are
    if not (is_long or by_averages) and (by_averages := of_averages(NOT_LINEAR)):
        by_averages.select()
    return by_averages if by_averages and _is_better_averaged(direct, by_averages) else direct


def _holds(selection: Selection) -> bool:
    return selection.best.estimate.is_sound or selection.may_be_approximate


def _is_better_averaged(direct: Selection, by_averages: Selection) -> bool:
    """A residual of the samples and one of their average are only a rough measure of each other.
    If both are systematic, the average has hidden a part of its own, and so of the error bars."""
    if not (_holds(by_averages) and _holds(direct)):
        return _holds(by_averages)
    is_far_closer = is_closer(by_averages.best, direct.best, FAR_CLOSER)
    return by_averages.best.is_explained or (is_far_closer and direct.may_be_approximate)


def _samples_do_better(direct: Selection, by_averages: Selection) -> bool:
    """The samples would still be more accurate, if their beginning shows that they can be. The
    selection has then begun at the minimum of the averages."""
    if any(
        direct.builder.advisers[k].is_large for k, _ in by_averages.builder.case.options.averaged
    ):
        return False
    cut = _beginning(direct.builder, LONG_RECORD // 2).with_options(final_steps=FEW_STEPS)
    trial = Selection(ModelBuilder(cut, has_trials=True), direct.run.aside(), 0)
    return (
        trial.begin_near(by_averages.best).leaves_only_noise
        and direct.begin_near(by_averages.best).is_explained
    )


def _holds_throughout(direct: Selection, of_beginning: Candidate) -> bool:
    """Whether the model of the beginning, after one more descent, explains the whole record. That
    fit is then the best of the selection."""
    try:
        direct.best = direct.refit(of_beginning.variant, of_beginning)
    except Unsupported:
        return False  # there are too many samples to fit as they are
    return direct.best.is_explained


def _beginning(builder: ModelBuilder, steps: int) -> Case:
    """With each record cut so many steps after its force has set in."""
    cuts = tuple((k, record.onset + steps) for k, record in _records(builder).items())
    return builder.case.with_options(beginnings=cuts)


def _records(builder: ModelBuilder) -> dict[int, Record]:
    return {x.index: record for x in builder.advisers if (record := x.record()) is not None}
