"""The search for the sparsest network that explains the modes.

From an explicit guess, fits take turns with a stepwise choice of springs. If that leaves a misfit
or a doubt, it starts again from a more careful guess, and then from one that assumes more noise.
"""

from typing import Any, NamedTuple

import numpy as np

from ..estimation.noise import LOST, variance_table
from ..explicit.network_guess import ROUNDING, evident_noise, guess_network
from ..forward.spectrum import Spectrum
from .doubts import Doubts
from .draft import Draft, DraftFit, first_draft, fitted_draft
from .sensors import is_more_than_noise
from .stepwise import LEAST_NOISE, TO_ENTER, Regression

# For each guess, the multiple of the noise that it assumes, and whether it is repaired.
GUESSES = ((1.0, False), (1.0, True), (3.0, True))
# A choice of springs that has not settled after so many fits seldom does.
MOST_FITS = 8


class Trial(NamedTuple):
    """A network that has been fitted. It `is_refuted` if its residual is more than noise. It
    `has_rival` if the search has met another that is not, with another number of edges."""

    found: DraftFit
    doubts: Doubts
    is_refuted: bool
    has_rival: bool = False

    def beats(self, other: "Trial") -> bool:
        """By the likelihood ratio at the best level of noise, with a price on each spring. Each
        fit has chosen its own weights, so both are judged under those of each."""
        terms = [x.found.fit.terms[0] for x in (self, other)]
        price = TO_ENTER**2 * (len(self.found.draft.ends) - len(other.found.draft.ends))
        if all(term.noise.misfit < LEAST_NOISE for term in terms):
            return price < 0
        if not all(term.noise.misfit < LOST for term in terms):
            return bool(terms[0].noise.misfit < terms[1].noise.misfit)  # this is no noise
        own, others = (
            np.log([((judge.weights * x.point.comparison.error) ** 2).sum() for judge in terms])
            for x in terms
        )
        return bool(self.doubts.regression.values * (own - others).mean() + price < 0)


def sparsest_network(modes: Spectrum, noise: Any) -> Trial:
    """The modes have one column for each watched vertex."""
    eigenvalues, shapes = np.asarray(modes.eigenvalues), np.asarray(modes.boundary_values)
    level, best = max(noise or 0.0, evident_noise(shapes), ROUNDING), None
    sizes = set()
    for factor, repairs in GUESSES:
        draft = first_draft(guess_network(eigenvalues, shapes, factor * level, repairs))
        trial = _stepwise_from(draft, modes, noise)
        regression = trial.doubts.regression
        if (trial.doubts.in_doubt & ~regression.is_edge).any() and not trial.is_refuted:
            # The guess grounds only sensors. A few hidden springs may do the work of many of those.
            regrounded = regression.stepwise(regression.in_draft & regression.is_edge)
            rival = _stepwise_from(regression.draft_at(regrounded), modes, noise)
            trial = rival if rival.beats(trial) else trial
        if not trial.is_refuted:
            sizes.add(trial.found.draft.is_edge.sum())
        best = trial if best is None or trial.beats(best) else best
        if not (best.is_refuted or best.doubts.in_doubt.any()):
            break
    assert best is not None
    return best._replace(has_rival=len(sizes) > 1)


def _stepwise_from(draft: Draft, modes: Spectrum, noise: Any) -> Trial:
    """Goes on for as long as each new choice of springs is the better one."""
    best = None
    for _ in range(MOST_FITS):
        regression = Regression(found := fitted_draft(draft, modes, noise))
        doubts = Doubts.of(regression)
        trial = Trial(found, doubts, doubts.asks_for_more or _is_more_than_noise(found))
        if best is not None and not trial.beats(best):
            break
        best, draft = trial, regression.draft_at(regression.stepwise(regression.in_draft))
        if np.array_equal(draft.ends, found.draft.ends):
            break
    assert best is not None
    return best


def _is_more_than_noise(found: DraftFit) -> bool:
    (likelihood,), (term,) = found.setup.model.likelihoods, found.fit.terms
    if term.noise.misfit < LEAST_NOISE:
        return False
    mix = term.noise.variances / term.noise.variances.sum(axis=1, keepdims=True)
    scales = likelihood.scales(term.point.comparison, term.stage)
    variances = variance_table(scales, term.noise.seen[:, None] ** 2 * mix, floored=False)
    return is_more_than_noise(likelihood.table.shapes, np.asarray(variances)[:, 1:])
