"""Which questions model selection asks of these data, and in what order."""

from collections.abc import Iterator
from functools import partial

from ..estimation.damping import is_beyond_doubt
from ..likelihoods.advice import Alternative, Question, Questions, Selecting
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Variant

# No dashpot accounts for a misfit above this.
BEYOND_DAMPING = 0.5


def questions_for(builder: ModelBuilder) -> Questions:
    """Each data set has its own. The damping is common to them all."""
    advisers, case = builder.advisers, builder.case
    own = zip(*(adviser.questions() for adviser in advisers), strict=True)
    before, after, last = ([x for questions in several for x in questions] for several in own)
    is_large = any(adviser.is_large for adviser in advisers)
    dampings = [kinds for adviser in advisers if (kinds := adviser.dampings()) is not None]
    if case.priors.damping == "auto" and dampings:
        kinds = min(dampings, key=len)
        if case.graph._topology.is_assembled:
            kinds = tuple(kind for kind in kinds if kind != "edges")
        after.insert(0, partial(_damping, kinds))
        if not is_large and any(adviser.may_start_undamped() for adviser in advisers):
            # That is quicker to try than a search.
            before.append(partial(_if_failed, partial(_damping, ("rayleigh",))))
    if is_large:
        after = [partial(_if_failed, question) for question in after]
    return Questions(before, after, last)


def plainest_for_discrepancy(builder: ModelBuilder, variant: Variant) -> Variant:
    """A residual that is not explained may have led to any clock, and to any dashpots or none. The
    blocks of discrepancy start from real time and Rayleigh's damping instead."""
    variant = plainly_read(builder, variant)
    is_damped = variant.damping != "none" or builder.bands(variant)
    is_ours = builder.case.priors.damping == "auto"
    return variant._replace(damping="rayleigh") if is_ours and is_damped else variant


def plainly_read(builder: ModelBuilder, variant: Variant) -> Variant:
    """With each record that may be a measurement read as real time."""
    pairs = zip(builder.advisers, variant.settings, strict=True)
    return variant._replace(settings=tuple(adviser.plainest(x) for adviser, x in pairs))


def _if_failed(question: Question, now: Selecting) -> Iterator[Alternative]:
    """Once the fit is sound, only alternatives with fewer unknowns are still tried."""
    count = now.builder.extra_unknowns
    for alternative in question(now):
        if not now.best.estimate.is_sound or count(alternative.variant) < count(now.best.variant):
            yield alternative


def _damping(kinds: tuple[str, ...], now: Selecting) -> Iterator[Alternative]:
    """Dashpots of their own are tried only where there is damping at all."""
    tried = now.best.variant.damping
    for kind in kinds:
        estimate, is_damped = now.best.estimate, now.best.variant.damping != "none"
        is_needless = (estimate.is_sound and now.best.is_exact) or estimate.misfit > BEYOND_DAMPING
        if kind == "none":
            is_due = not is_beyond_doubt(estimate.fitted or {})
        else:
            is_due = kind == "rayleigh" or (is_damped and not is_needless)
        if is_due and kind != tried:
            yield Alternative(now.best.variant._replace(damping=kind))
