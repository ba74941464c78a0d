"""The one comparison of hypotheses.

Two fits of the same values are compared by their likelihood ratio. That serves starts, variants of
the model and kinds of change alike, on the host and under `jit`. Fits of different values, such as
those of another band or of corrected data, are compared by their checks.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from ..core.arrays import xp
from ..core.tracing import choose
from ..diagnostics.assessment import Minimum
from ..estimation.noise import EXACT
from ..estimation.objective import Fit, Model, total
from ..estimation.reported import is_sought, reported
from ..likelihoods.advice import SIGNIFICANCE
from ..likelihoods.variants import Candidate

# Minima whose deviances differ by less than this explain the data equally well: the worse one is
# still a thousandth as likely.
TIE = 14.0
# If a weight's error bars at two such minima differ by this factor, the narrower is not believed.
FOLD = 3.0
# In a wrong minimum any further freedom helps a little. So one misfit is clearly less than another
# only if it is below this share of it.
CLEAR_SHARE = 0.8


def deviance(
    model: Model, best: Minimum, other_model: Model, other: Fit, extra: int = 0
) -> Float[Array, ""]:
    """How much worse the other fit is than the best: -2 log likelihood ratio. The models must
    predict the same values, and the other has so many `extra` unknowns.

    Each fit has estimated the noise from its own residual, which flatters it. So both are judged
    under the estimate of the simpler one, whose residual cannot have been fitted away; or, if they
    are as simple, under each.
    """
    fits = (model, best.fit), (other_model, other)
    judges = [best.fit, other] if extra == 0 else [best.fit if extra > 0 else other]
    old, new = (xp.stack([_squares(*pair, judge) for judge in judges]) for pair in fits)
    # If the level of the noise is not known, a worse fit can blame more of it, and only the ratio
    # of the squares counts. A nuisance parameter that the data decide is one more value to test.
    # With the mean of the two fits' freedom, the ratio is nearly chi-squared (Bartlett, 1937).
    freedom = best.uncertainty.noise.freedom.sum() + best.uncertainty.decided.sum() - extra / 2
    profiled = xp.maximum(freedom, 1) * xp.log(new / old).mean()
    level_holds = (model.stated > 0).all() & ~best.is_doubtful
    penalties = other_model.penalty_cost(other.x) - model.penalty_cost(best.fit.x)
    return xp.where(level_holds, new[0] - old[0], profiled) + penalties


def _squares(model: Model, fit: Fit, judge: Fit) -> Float[Array, ""]:
    """The chi-squared of one fit under the noise estimate of another, with that of its priors."""
    squares = []
    for likelihood, own, other in zip(model.likelihoods, fit.terms, judge.terms, strict=True):
        residual = likelihood.residual(own.point.comparison, own.weights)
        error = residual / xp.where(own.weights > 0, own.weights, 1)
        squares.append(((other.weights * error) ** 2).sum())
    return total(squares) + model.unknowns.prior_cost(fit.x)


def price_of(extra: int) -> float:
    """The fall in deviance that so many further unknowns must earn. Fewer earn as much."""
    return float(np.sign(extra) * chdtri(max(abs(extra), 1), SIGNIFICANCE))


def lead(new: Candidate, old: Candidate, extra: int) -> float:
    """By how much the new fit is the likelier, after the price of its `extra` unknowns."""
    if new.is_exact and old.is_exact:
        return -price_of(extra)
    worse_by = deviance(old.setup.model, old.minimum, new.setup.model, new.minimum.fit, extra)
    return -float(worse_by) - price_of(extra)


def is_closer(new: Candidate, old: Candidate, share: float = CLEAR_SHARE) -> bool:
    return bool(new.estimate.misfit < share * old.estimate.misfit)


def passes_more(new: Candidate, old: Candidate) -> bool:
    """Whether the new fit does better by its checks. If both fail them, it must be clearly closer;
    and if both need an excuse for their residual, less of its own must be systematic."""
    grades = [x.estimate.is_sound + x.is_explained for x in (new, old)]
    if grades[0] != grades[1]:
        return grades[0] > grades[1]
    if not new.estimate.is_sound:
        return is_closer(new, old)
    return not new.is_explained and new.systematic < old.systematic


def is_better(
    new: Candidate, old: Candidate, extra: int | None, is_indicated: bool = False
) -> bool:
    """`extra` is the number of further unknowns of the new fit, or None if it is of other values.
    It `is_indicated` if the old residual has already pointed to it."""
    if not np.isfinite(old.estimate.misfit):
        return True
    if extra is None:
        return passes_more(new, old) or (is_indicated and is_closer(new, old, 1.0))
    if is_closer(new, old) and (is_indicated or (new.is_explained and not old.leaves_only_noise)):
        return True  # a strongly correlated residual has too few independent values for a test
    # The ratio can prefer one failed fit to another for its priors alone, so it must be closer too.
    is_closer_enough = extra < 0 or is_closer(new, old, CLEAR_SHARE if extra else 1.0)
    return lead(new, old, extra) > 0 and (new.estimate.is_sound or is_closer_enough)


class Challenge(NamedTuple):
    """How a new fit of the same model stands to the best minimum so far.

    Attributes:
        distance: How far apart the two are, in each quantity that is sought.
        is_exact: Whether both fit to rounding, so that their deviance means nothing.
        is_serious: Whether it may replace the best or compete with it, and so is worth assessing.
    """

    deviance: Float[Array, ""]
    distance: Float[Array, " r"]
    is_exact: Bool[Array, ""]
    is_tie: Bool[Array, ""]
    is_serious: Bool[Array, ""]


def challenge(model: Model, best: Minimum, fit: Fit) -> Challenge:
    old, new = best.fit.noise.misfit, fit.noise.misfit
    # A descent that gave up may hold the small residual of filtered data.
    worse_by = xp.where(fit.is_final | (new < old), deviance(model, best, model, fit), np.inf)
    worse_by = xp.where(xp.isfinite(old), worse_by, -np.inf)
    is_exact = (old < EXACT) & (new < EXACT)
    is_tie = is_exact | (xp.abs(worse_by) < TIE)
    distance = is_sought(model.unknowns) * xp.abs(reported(model.unknowns, fit.x) - best.position)
    is_the_same = is_tie & (distance <= best.uncertainty.std / 2).all() & best.fit.converged
    return Challenge(worse_by, distance, is_exact, is_tie, ~is_the_same & (is_tie | (worse_by < 0)))


def winner(best: Minimum, other: Minimum, outcome: Challenge) -> tuple[Minimum, Any]:
    """The better of the two, and whether that is the other. In a tie, one that passes its checks
    beats one that does not, and the loser stays on as a competing minimum."""
    is_mended, is_spoilt = (
        best.is_doubtful & ~other.is_doubtful,
        other.is_doubtful & ~best.is_doubtful,
    )
    wins_tie = is_mended | ((outcome.deviance < 0) & ~is_spoilt & ~outcome.is_exact)
    wins = xp.where(outcome.is_tie, wins_tie, outcome.deviance < 0)
    # Where a valley folds back in some weight, first order makes that weight look far better held
    # than it is. A tie elsewhere in the valley shows this by its much wider error bar.
    stds = xp.stack([best.uncertainty.std, other.uncertainty.std])
    is_fold = ~best.is_doubtful & ~other.is_doubtful & (stds.max(axis=0) > FOLD * stds.min(axis=0))
    alone = [x._replace(rivals=None) for x in (best, other)]
    won, lost = choose(wins, alone[::-1], alone)
    margin = xp.where(is_fold & (outcome.distance > 0), stds.max(axis=0), 0)
    rival = lost.position + xp.sign(lost.position - won.position) * margin
    earlier = xp.where(wins & ~outcome.is_tie, np.nan, best.rivals)
    rivals = xp.vstack([xp.where(outcome.is_tie, rival, np.nan)[None], earlier])
    return won._replace(rivals=rivals), wins
