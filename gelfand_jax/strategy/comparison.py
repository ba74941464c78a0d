"""The one comparison of hypotheses: a likelihood ratio between two minima.

It serves starts and model variants alike, on the host and under `jit`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import xp
from ..core.tracing import choose
from ..diagnostics.assessment import Minimum
from ..estimation.noise import EXACT
from ..estimation.objective import Fit, Model, total
from ..estimation.reported import reported

# Minima whose deviances differ by less than this explain the data equally well: the worse one is
# still a thousandth as likely.
TIE = 14.0
# If a weight's error bars at two such minima differ by this factor, the narrower is not believed.
FOLD = 3.0


def deviance(model: Model, best: Minimum, other_model: Model, other: Fit) -> Float[Array, ""]:
    """How much worse the other fit is than the best: -2 log likelihood ratio.

    Each fit has estimated the noise from its own residual, which flatters it. So both are judged
    under each of the two estimates, and the mean is taken. The models must predict the same values.
    """
    fits = (model, best.fit), (other_model, other)
    old, new = (xp.stack([_squares(*pair, judge) for _, judge in fits]) for pair in fits)
    # If the level of the noise is not known, a worse fit can blame more of it, and only the ratio
    # of the squares counts. A nuisance parameter that the data decide is one more value to test.
    uncertainty = best.uncertainty
    freedom = uncertainty.noise.freedom.sum() + uncertainty.decided[model.unknowns.groups :].sum()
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


class Challenge(NamedTuple):
    """How a new fit of the same model stands to the best minimum so far.

    Attributes:
        distance: How far apart the two are, in each log weight.
        is_exact: Whether both fit to rounding, so that their deviance means nothing.
        is_serious: Whether it may replace the best or compete with it, and so is worth assessing.
    """

    deviance: Float[Array, ""]
    distance: Float[Array, " n"]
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
    distance = xp.abs(reported(model.unknowns, fit.x) - reported(model.unknowns, best.fit.x))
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
    reach = outcome.distance + xp.where(is_fold, stds.max(axis=0), 0)
    gap = xp.where(outcome.is_tie, xp.maximum(best.rival_gap, reach), ~wins * best.rival_gap)
    return choose(wins, other, best)._replace(rival_gap=gap), wins
