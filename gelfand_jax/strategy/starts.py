"""The named starts of a model: those of each data set, joined into starts for them all."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float

from ..estimation.case import Case
from ..estimation.likelihood import Schedule, Start
from ..estimation.objective import Fit, Model
from ..estimation.unknowns import Vector
from ..likelihoods.variants import Setup

Schedules = tuple[Schedule, ...]


class Attempt(NamedTuple):
    """One hypothesis of where the minimum lies: a point, and a schedule for each data set.

    `x` computes the point. `from_afar` and `patient` are as in `Start`. An attempt `is_fresh` if it
    owes nothing to the best minimum so far, so that returning there confirms it. Nor does one
    that `is_named`, but those all begin at much the same weights.
    """

    name: str
    x: Callable[[], Vector]
    schedules: Schedules
    from_afar: bool = False
    patient: bool = False
    is_fresh: bool = False
    is_named: bool = False


def named_starts(
    case: Case, setup: Setup, guess: Float[Array, " n"] | None = None, to_compile: bool = False
) -> list[Attempt]:
    """The likeliest first. The data sets take turns to offer one, while the others keep to their
    first schedule. `guess` stands in for the user's start.

    A surrogate is a second descent, and adds a third to a program. So starts that are `to_compile`
    do without it wherever a data set can.
    """
    model, guess = setup.model, case.priors.start if guess is None else guess
    log_mu = setup.start if guess is None else guess
    lists = [
        one.starts(case.graph, model.unknowns, log_mu, guess is not None)
        for one in model.likelihoods
    ]
    if to_compile:
        lists = [[x for x in starts if x.schedule.surrogate is None] or starts for starts in lists]
    firsts = tuple(starts[0].schedule for starts in lists)

    def joined(index: int, start: Start) -> Attempt:
        schedules = (*firsts[:index], start.schedule, *firsts[index + 1 :])
        name = start.name + f" (data set {index + 1})" * (len(lists) > 1)
        return Attempt(
            name,
            lambda: model.unknowns.at(start.log_mu()),
            schedules,
            start.from_afar,
            start.patient,
            is_named=True,
        )

    turns = itertools.zip_longest(*lists)
    attempts = [joined(k, start) for turn in turns for k, start in enumerate(turn) if start]
    if case.options.continuation:
        return attempts
    return [
        attempts[0]._replace(
            name="without continuation", schedules=direct(model, firsts), from_afar=True
        )
    ]


def direct(model: Model, schedules: Schedules) -> Schedules:
    """Straight down, from a point that is close to a minimum."""
    return tuple(one.direct(x) for one, x in zip(model.likelihoods, schedules, strict=True))


def informed(model: Model, schedules: Schedules, fit: Fit) -> Schedules:
    """With what an earlier fit has learnt of the data, such as which modes they are."""
    triples = zip(model.likelihoods, schedules, fit.terms, strict=True)
    return tuple(one.informed(schedule, term.stage) for one, schedule, term in triples)
