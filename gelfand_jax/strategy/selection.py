"""Model selection: which damping, band and sampling model the data call for.

Each alternative is fitted once, from the best minimum so far. One with more unknowns must earn
them. One with as many that fits about as well stays on as a tie, and widens the error bars.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float

from ..diagnostics.approximation import MODERATE, is_moderate
from ..diagnostics.summary import summarise
from ..errors import Unsupported
from ..estimation.layout import transferred
from ..estimation.progress import Progress
from ..likelihoods.advice import SHALLOW, Alternative, Question, Questions
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Candidate, Setup, Variant
from .agenda import plainest_for_discrepancy, plainly_read, questions_for
from .comparison import TIE, is_better, is_closer, lead, passes_more, price_of
from .discrepancy import BEYOND_CORRECTION, LARGE_LAG, are_small, may_lag_far, with_discrepancy
from .effort import effort_for
from .multistart import AS_CLOSE, Run, multistart, polished
from .promise import is_hopeless
from .starts import Attempt, direct, informed, named_starts

# The model discrepancy and the other questions take turns, this many times at most.
DISCREPANCY_TURNS = 3


class Selection:
    """
    Attributes:
        restarts: As the user gives them. None is the default.
        guess: Log weights to start from, in place of the user's or the best constant.
        start: The best constant, if it is known already.
        best: The best candidate so far.
        ties: The candidates that fit as well as the best, by their words.
        richer: A fit with model discrepancy that is closer to the data than the best, but was not
            taken, because its residual is no noise either, or its terms are not small.
        log: Why the data were read as they were.
        obstacle: Why the search was given up after its first attempt, if it was.
        is_cut_short: Whether the latest multistart was a quick one, and left out attempts that
            could have changed its answer.
        starts_agree: Whether those of the latest multistart did.
        other_view: The best fit to another view of the same data, such as the average of a record.
    """

    def __init__(
        self,
        builder: ModelBuilder,
        run: Run,
        restarts: int | None,
        guess: Float[Array, " n"] | None = None,
        start: Float[Array, " n"] | None = None,
    ) -> None:
        self.builder, self.run, self.restarts = builder, run, restarts
        self.guess, self.start = guess, start
        self.ties: dict[tuple[str, ...], Candidate] = {}
        self.richer: Candidate | None = None
        self.other_view: Candidate | None = None
        self._first: Candidate | None = None
        self._enriched: tuple[Candidate, dict[tuple[str, ...], Candidate]] | None = None
        self.log: list[str] = []
        self.obstacle: str | None = None
        self.is_cut_short = self.starts_agree = False

    def begin(self, resume: Progress | None) -> Candidate:
        """The first fit alone. `select` then goes on from there."""
        questions = questions_for(self.builder)
        has_questions = questions.before_search or questions.after_search
        searches_first = not has_questions or any(x.is_large for x in self.builder.advisers)
        searches = searches_first and self._foreseen_obstacle is None
        variant = self.builder.first_variant()
        self._first = self._first or self._fitted(variant, None, searches, resume)
        return self._first

    def compare_with(self, other: "Selection") -> Candidate:
        """Takes the answer to another view of the same data as a further start. If that view
        needed no other start, or its starts agreed, that speaks for this minimum too."""
        first = self.begin(None)
        if first.was_searched or not (other.best.estimate.is_sound or other.may_be_approximate):
            return first
        second = self.refit(first.variant, other.best)
        self._first = second if is_closer(second, first, 1.0) else first
        self.starts_agree = not is_closer(first, second, 1 / AS_CLOSE)
        self.other_view, other.other_view = other.best, self._first
        return self._first

    def begin_near(self, near: Candidate) -> Candidate:
        """One descent from the minimum of another model of the network, with its damping and its
        discrepancy. `select` then goes on from there."""
        variant = near.variant._replace(settings=self.builder.first_variant().settings)
        self._first = self.refit(variant, near)
        return self._first

    def select(self, resume: Progress | None = None, ceiling: float = np.inf) -> Candidate:
        """Goes no further than the first fit if its misfit is above the `ceiling`.

        A fit that may be in a wrong minimum gets its multistart between the first two kinds of
        `Questions`. Every other gets it at the end, unless it has no questions, or slow ones.
        """
        questions = questions_for(self.builder)
        self.best, obstacle = self.begin(resume), self._foreseen_obstacle
        if not self.best.estimate.misfit < ceiling:
            return self.best
        self._settle(questions.before_search)
        if obstacle is not None and not self.best.estimate.is_sound:
            self.obstacle = obstacle
            return self.best
        # If no richer model has explained another view of the data, none will explain this one.
        is_futile = self.other_view and not self.other_view.is_explained and self.may_be_approximate
        if not (is_futile or self._mends_in_place(questions)):
            has_moved = not self.best.estimate.is_sound and self._search()
            if has_moved or self._enriched is None or not self.may_be_approximate:
                self._enrich(questions, has_moved)
            else:
                # The same questions, at the same minimum, would get the same answers.
                enriched, self.ties = self._enriched
                self.best = enriched._replace(log=self.best.log)
        self._settle(questions.last_resort)
        if self._search():
            self._enrich(questions, has_moved=True)
            self._settle(questions.last_resort)
            self._search()
        self._keep_to_plain_reading()
        return self.best

    @property
    def may_be_approximate(self) -> bool:
        """Whether the best fit has failed only by a moderate misfit, which no start can mend. Deep
        inside a graph, all the starts may share one wrong minimum."""
        is_real = self.builder.may_be_approximate
        is_shallow = self.builder.case.graph.depth <= SHALLOW
        return self.starts_agree and is_real and is_shallow and is_moderate(self.best.minimum)

    def take_as_approximate(self) -> None:
        """The same minimum, of a model that is allowed its misfit."""
        variant = self.best.variant._replace(approximation=MODERATE)
        self.best = self.best._replace(setup=self.builder.build(variant, self.best.setup.start))
        self.polish(always=True)

    @cached_property
    def _foreseen_obstacle(self) -> str | None:
        """On a large record each attempt takes minutes. If the data show why the first may fail,
        then the others would fail too, and are made only on request."""
        case = self.builder.case
        if case.options.is_thorough or case.options.restarts:
            return None
        for adviser in self.builder.advisers:
            if words := adviser.obstacle():
                return case.about(adviser.index, words)
        return None

    def polish(self, always: bool = False) -> None:
        """Takes the best candidate the rest of the way, if its descent was only a rough one."""
        if (best := self.best).minimum.fit.is_rough or always:
            minimum = polished(best.setup, best.minimum)
            estimate = summarise(best.setup.model, best.setup.layout.legend(), minimum)
            self.best = best._replace(minimum=minimum, estimate=estimate)

    def _enrich(self, questions: Questions, has_moved: bool) -> None:
        """The questions that follow a search, and then the model discrepancy."""
        before, both = self.best, [*questions.before_search, *questions.after_search]
        self._settle(both if has_moved else questions.after_search)
        if not self.best.estimate.is_sound and is_closer(self.best, before):
            self._settle(questions.before_search)
        self._allow_for_discrepancy(both)

    def _mends_in_place(self, questions: Questions) -> bool:
        """Whether a failed fit needs only a richer model, and no multistart first.

        Near the sensors a wrong minimum leaves a misfit that no such model takes down to noise.
        Deep inside it may not, so there the multistart always comes first.
        """
        failed, is_deep = self.best, self.builder.case.graph.depth > SHALLOW
        is_searched = failed.was_searched or self.restarts == 0
        if (
            failed.estimate.is_sound
            or is_deep
            or is_searched
            or not failed.estimate.misfit < BEYOND_CORRECTION
        ):
            return False
        self._enrich(questions, has_moved=False)
        if not self.best.is_explained:
            self._enriched, self.best, self.ties = (self.best, self.ties), failed, {}
        return self.best is not failed

    def _keep_to_plain_reading(self) -> None:
        """Another clock may have won only by fitting a part of what the model leaves out, as a
        filter would. That shifts the weights, and in just one state it passes for a change."""
        best, words = self.best, self.builder.words
        plain = plainly_read(self.builder, best.variant)
        is_settled = best.is_explained and (best.is_exact or best.is_expensive)
        if is_settled or words(plain) == words(best.variant):
            return
        if is_closer(best, other := self.refit(plain, best)):
            return
        if best.is_explained:
            other = with_discrepancy(self.builder, other, self.refit)
            is_plausible = other.is_explained and are_small(other.variant.widths)
            wins = is_plausible and lead(other, best, 0) > TIE
        else:
            wins = other.estimate.is_sound or not best.estimate.is_sound
        if wins:
            self.best, self.ties = other._replace(log=best.log, was_searched=best.was_searched), {}

    def _allow_for_discrepancy(self, questions: Sequence[Question]) -> None:
        """Blocks of discrepancy can fit much that they do not describe, and move the weights as
        they do so. So they are kept only if they are small, and leave nothing but noise."""
        simple, ties, self.richer = self.best, dict(self.ties), None

        plainest = plainest_for_discrepancy(self.builder, simple.variant)
        start = simple
        if not simple.leaves_only_noise and self.builder.words(plainest) != self.builder.words(
            simple.variant
        ):
            start = self.refit(plainest, simple)
        if may_lag_far(self.builder, simple):
            self.best = start = self.preview(plainest._replace(widths=LARGE_LAG))
        for _ in range(DISCREPANCY_TURNS):
            if (rich := with_discrepancy(self.builder, start, self.refit)) is start:
                break
            # What was too faint to show beside the discrepancy, such as hum, may show now.
            self.best = rich
            self.ties.clear()
            self._settle(questions)
            if (start := self.best) is rich:
                break
        rich = self.best
        is_clear = rich.estimate.is_sound or is_closer(rich, simple)
        if not (are_small(rich.variant.widths) and rich.leaves_only_noise and is_clear):
            self.richer = rich if rich.variant.widths and is_closer(rich, simple, 1.0) else None
            self.best, self.ties = simple, ties

    def preview(self, variant: Variant) -> Candidate:
        """One cold attempt, which competes with nothing and is not reported."""
        return Selection(self.builder, self.run.aside(), 0, self.guess)._fitted(
            variant, None, False
        )

    def refit(self, variant: Variant, near: Candidate) -> Candidate:
        """One descent from the minimum of another candidate. It competes with nothing."""
        return self._fitted(variant, near, False)

    def _settle(self, questions: Sequence[Question]) -> None:
        """Goes round the questions until none has changed the answer since its last turn."""
        turns = unchanged = 0
        while unchanged < len(questions) and turns < 2 * len(questions):
            before = self.best
            for alternative in questions[turns % len(questions)](self):
                # The user has not asked for it, so one that is too large to be fitted just loses.
                with suppress(Unsupported):
                    self._contest(alternative)
            # Shedding needless unknowns leaves the other answers as they were.
            turns, unchanged = turns + 1, 1 if is_closer(self.best, before) else unchanged + 1

    def _search(self) -> bool:
        """Gives the best variant its multistart, and says if that found a far better minimum."""
        old = self.best
        if old.was_searched or self.restarts == 0 or self.may_be_approximate:
            return False
        self.best = new = self._fitted(old.variant, old, True)
        has_gained = is_closer(new, old) and not old.is_exact
        if has_moved := has_gained or (not old.estimate.is_sound and passes_more(new, old)):
            self.ties.clear()
        return has_moved

    def _contest(self, alternative: Alternative) -> None:
        best, variant = self.best, alternative.variant
        if alternative.winner is not None:
            self.best, self.ties = alternative.winner, {}
            return
        extra = self.builder.extra_unknowns(variant) - self.builder.extra_unknowns(best.variant)
        near = None if alternative.is_cold else best
        is_foreseeable = near and alternative.is_comparable and not alternative.is_indicated
        if is_foreseeable and is_hopeless(self.builder, best, variant, price_of(extra)):
            return
        other = self._fitted(variant, near, False)
        if alternative.is_last_resort and not other.estimate.is_sound:
            return
        extra = extra if alternative.is_comparable else None
        wins = is_better(other, best, extra, alternative.is_indicated)
        self.best, loser = (other, best) if wins else (best, other)
        are_sound = best.estimate.is_sound and other.estimate.is_sound
        if extra == 0 and are_sound and abs(lead(other, best, 0)) < TIE:
            self.ties[tuple(self.builder.words(loser.variant))] = loser
        if wins and is_closer(other, best):
            self.ties.clear()

    def _fitted(
        self,
        variant: Variant,
        near: Candidate | None,
        searches: bool,
        resume: Progress | None = None,
    ) -> Candidate:
        """A single attempt, unless it `searches`. It starts from the minimum of `near`, or cold.
        A search from `near` is one of its own variant."""
        case = self.builder.case
        # A second descent lets the estimate of the noise settle further, where that is cheap.
        if near is not None and searches and near.is_expensive:
            setup, first = near.setup, near.minimum
        else:
            start = self.start if near is None else near.setup.start
            setup, first = self.builder.build(variant, start), None
        starts = named_starts(case, setup, self.guess)
        if near is not None:
            starts.insert(0, _from_candidate(setup, starts[0], near))
        elif resume is not None:
            starts.insert(0, _resumed(setup, starts, resume))
        has_failed = near is not None and bool(near.minimum.is_doubtful)
        effort = effort_for(self.builder, setup, self.restarts if searches else 0, has_failed)
        is_first = near is None and self.run.reached is None
        self.run.monitor.begin("first descent" if is_first else "choosing the model")
        minimum, log, *ending = multistart(setup, starts, effort, self.run, first)
        if searches:
            self.is_cut_short, self.starts_agree = ending
        estimate = summarise(setup.model, setup.layout.legend(), minimum)
        return Candidate(setup, minimum, estimate, log, searches)


def _from_candidate(setup: Setup, first: Attempt, near: Candidate) -> Attempt:
    fit, model = near.minimum.fit, setup.model
    x = transferred(fit.x, near.setup.model.unknowns, model.unknowns)
    schedules = informed(model, direct(model, first.schedules), fit)
    return Attempt("from the best of the trials", lambda: x, schedules)


def _resumed(setup: Setup, starts: list[Attempt], resume: Progress) -> Attempt:
    model, interrupted = setup.model, starts[min(resume.attempt, len(starts) - 1)]
    pairs = zip(model.likelihoods, interrupted.schedules, strict=True)
    schedules = tuple(likelihood.resumed(schedule, resume.stage) for likelihood, schedule in pairs)
    return Attempt("resumed", lambda: model.unknowns.at(np.log(resume.mu)), schedules)  # pyright: ignore[reportArgumentType]
