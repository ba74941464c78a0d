"""Choosing among variants of a model: its damping, its clock, offsets, a band.

Each alternative is fitted from the best minimum so far. One with more unknowns must earn them, and
one with as many that fits about as well stays on as a rival, which widens the error bars.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ..core.arrays import xp
from .fit.descent import GAUSS_NEWTON
from .fit.model import Objective
from .fit.noise import EXACT
from .fit.search import TIE
from .method import Estimate, Minimum, Monitor
from .result import PARTIAL, Flag

# How often needless unknowns may be taken on.
NEEDLESS = 1e-4
# In a wrong minimum any further freedom helps a little. So a variant that still fails its checks
# must leave at most this share of the misfit.
CLEAR_GAIN = 0.8
# Further unknowns are fitted only if one step promises this share of their price.
PROMISING = 0.7

# A variant is a named tuple with `unknowns`, the number that it adds, and `words`, for the log.
Variant = Any


class Fitter(NamedTuple):
    """Fits a variant from a minimum, or cold. It makes a single attempt unless the monitor
    `diagnoses`."""

    prepare: Callable[[Variant, Minimum | None, Monitor], Any]
    solve: Callable[[Any, Monitor], Estimate]

    def fit(self, variant: Variant, near: Minimum | None, monitor: Monitor) -> Estimate:
        return self.solve(self.prepare(variant, near, monitor), monitor)


class Candidate(NamedTuple):
    variant: Variant
    estimate: Estimate
    monitor: Monitor

    @property
    def is_sound(self) -> bool:
        return not int(self.estimate.flags) & ~int(PARTIAL)

    @property
    def is_exact(self) -> bool:
        return bool(self.estimate.misfit < 10 * EXACT)


class Alternative(NamedTuple):
    """One that is `cold` starts afresh. One that is not `comparable` fits other values, so only
    its checks and its misfit can speak for it. A `last_resort` must pass the checks."""

    variant: Variant
    cold: bool = False
    comparable: bool = True
    last_resort: bool = False


# Offers alternatives one at a time; calling its argument gives the best candidate at that moment.
Axis = Callable[[Callable[[], Candidate]], Iterable[Alternative]]


class _Interrupted(Exception):
    pass


def choose_variant(
    fitter: Fitter,
    first: Variant,
    early: Sequence[Axis],
    late: Sequence[Axis],
    monitor: Monitor,
    search_first: bool = False,
) -> Estimate:
    """The `late` axes add freedom that could hide a wrong minimum, so a fit that fails is searched
    before them. With `search_first` it is searched before any."""
    choice = _Choice(fitter, monitor)
    try:
        best = choice.run(first, None, search_first)
        if best.estimate.misfit < monitor.ceiling:
            best = choice.settled(best, early)
            found = best if best.is_sound else choice.searched(best)
            best = choice.settled(found, [*early] * _is_clearly_better(found, best) + [*late])
            if not best.is_sound and best is not found:
                best = choice.settled(best, early)
            found = choice.searched(best)
            if _is_clearly_better(found, best):
                found = choice.searched(choice.settled(found, [*early, *late]))
            best = found
    except _Interrupted:
        best = choice.interrupted()
    for name in ("log", "hints", "faults"):
        getattr(monitor, name).extend(getattr(best.monitor, name))
    monitor.log += best.variant.words
    return _widened(best, choice.rivals, monitor)


def _is_clearly_better(new: Candidate, old: Candidate) -> bool:
    gain = new.estimate.misfit < CLEAR_GAIN * old.estimate.misfit and not old.is_exact
    return bool(gain or (new.is_sound and not old.is_sound))


class _Choice:
    def __init__(self, fitter: Fitter, monitor: Monitor) -> None:
        self.fitter, self.monitor = fitter, monitor
        self.fits: list[Candidate] = []
        self.rivals: list[Candidate] = []

    def run(self, variant: Variant, near: Minimum | None, searches: bool) -> Candidate:
        monitor, resume = self.monitor, None if self.fits else self.monitor.resume
        own = replace(monitor, resume=resume, log=[], hints=[], faults=[])
        own.diagnoses &= searches
        try:
            self.fits.append(Candidate(variant, self.fitter.fit(variant, near, own), own))
        except KeyboardInterrupt:
            if not self.fits:
                raise
            raise _Interrupted from None
        monitor.attempt, monitor.latest = own.attempt, own.latest
        if int(self.fits[-1].estimate.flags) & Flag.INTERRUPTED:
            raise _Interrupted
        return self.fits[-1]

    def interrupted(self) -> Candidate:
        whole = [found for found in self.fits if found.estimate.minimum is not None]
        best = min(whole or self.fits, key=lambda found: found.estimate.misfit)
        flags, estimate = best.estimate.flags | int(Flag.INTERRUPTED), best.estimate
        return best._replace(estimate=estimate._replace(flags=flags, trusted=estimate.mu < 0))

    def settled(self, best: Candidate, axes: Sequence[Axis]) -> Candidate:
        """Goes through the axes until none has changed the variant since its last turn."""
        current, turns, unchanged = [best], 0, 0
        while unchanged < len(axes) and turns < 2 * len(axes):
            before = current[0]
            for alternative in axes[turns % len(axes)](lambda: current[0]):
                current[0] = self._contest(current[0], alternative)
            # Shedding needless unknowns leaves the other choices as they were.
            matters = current[0].estimate.misfit < CLEAR_GAIN * before.estimate.misfit
            turns, unchanged = turns + 1, 1 if matters else unchanged + 1
        return current[0]

    def searched(self, best: Candidate) -> Candidate:
        if best.monitor.diagnoses or not self.monitor.diagnoses:
            return best
        found = self.run(best.variant, best.estimate.minimum, True)
        if _is_clearly_better(found, best):
            self.rivals.clear()
        return found

    def _contest(self, best: Candidate, alternative: Alternative) -> Candidate:
        near = None if alternative.cold else best.estimate.minimum
        extra = alternative.variant.unknowns - best.variant.unknowns
        price = np.sign(extra) * chdtri(max(abs(extra), 1), NEEDLESS)
        if near is not None and extra > 0 and best.is_sound:
            setup = self.fitter.prepare(alternative.variant, near, Monitor(diagnoses=False))
            if _promise(setup, near) < PROMISING * price:
                return best
        other = self.run(alternative.variant, near, False)
        clearly = other.estimate.misfit < CLEAR_GAIN * best.estimate.misfit
        if alternative.last_resort and not other.is_sound:
            return best
        if not alternative.comparable:
            return other if not best.is_sound and (other.is_sound or clearly) else best
        deviance = 0.0 if best.is_exact and other.is_exact else _deviance(best, other)
        wins = deviance + price < 0 and (other.is_sound or clearly or extra <= 0)
        if extra == 0 and abs(deviance) < TIE and best.is_sound and other.is_sound:
            self.rivals.append(best if wins else other)
        return other if wins or not np.isfinite(best.estimate.misfit) else best


def _promise(setup: Any, near: Minimum) -> float:
    """The fall in chi-squared that a Gauss-Newton step from the first route's start would bring."""
    (model, unknowns, dense, *_), x = setup.problem, setup.routes.starts[0]
    if not dense:
        return np.inf
    objective = Objective(model, unknowns, setup.routes.first_stage(), near.weights)
    return float(GAUSS_NEWTON.init(objective, x, objective.compare(x), 0.0).decrement)


def _deviance(best: Candidate, other: Candidate) -> float:
    """How much worse the other is: -2 log likelihood ratio, under the weights of each in turn."""
    old, new = best.estimate.minimum, other.estimate.minimum
    assert old is not None and new is not None
    ratios = [new.cost(weights) / old.cost(weights) for weights in (old.weights, new.weights)]
    return float(max(min(old.freedom, new.freedom), 1) * np.log(ratios).mean())


def _widened(best: Candidate, rivals: list[Candidate], monitor: Monitor) -> Estimate:
    """Each rival then lies within two standard errors."""
    estimate, minimum = best.estimate, best.estimate.minimum
    for rival in rivals if minimum is not None else []:
        assert minimum is not None
        half_gap = (rival.estimate.mu - np.exp(minimum.log_mu)) / 2
        std = xp.hypot(estimate.std, half_gap)
        spread = xp.column_stack([estimate.spread, half_gap])
        estimate = estimate._replace(std=std, spread=spread)
        differences = [words for words in rival.variant.words if words not in best.variant.words]
        monitor.log += [f"This fits as well, and the error bars cover it: {x}" for x in differences]
    return estimate
