"""From a minimum in x to the weights, error bars and predictions that a user reads."""

from typing import Any

import numpy as np

from ..core.arrays import xp
from ..data.kinds import Data
from ..estimation.damping import gains_energy
from ..estimation.layout import Legend
from ..estimation.objective import Fit, Model
from ..estimation.reported import is_ratio, reported, reported_change
from ..estimation.result import Estimate, Flag
from .assessment import Minimum

# The data must decide this share of a weight for it to count as theirs.
RESOLVED = 0.5
# A competing minimum this many standard errors away makes a weight ambiguous.
RIVAL_ERRORS = 5.0
# Error bars grow until every competing minimum is within this many of them.
RIVAL_WITHIN = 2.0
# On exact data, two descents to the same minimum may differ by this much in log mu.
SAME_MINIMUM = 1e-6


def summarise(
    model: Model, legend: Legend, minimum: Minimum, data: tuple[Data, ...] | None = None
) -> Estimate:
    """With `data`, the estimate also holds what the fit predicts of them."""
    unknowns, x, uncertainty = model.unknowns, minimum.fit.x, minimum.uncertainty
    mu, is_sound = xp.exp(reported(unknowns, x)), ~minimum.is_doubtful
    is_resolved = uncertainty.resolution > RESOLVED
    is_ambiguous = is_sound & (minimum.rival_gap > RIVAL_ERRORS * uncertainty.std + SAME_MINIMUM)
    std = xp.maximum(uncertainty.std, is_sound * minimum.rival_gap / RIVAL_WITHIN)
    std = xp.hypot(std, (np.arange(len(mu)) < len(unknowns.owner)) * unknowns.unfitted_std())
    # Where a weight rests on the weak prior alone, an error bar would be our own invention.
    has_prior = legend.constrains_weights & ~is_ratio(unknowns)
    is_meaningful = minimum.has_converged & (is_resolved | has_prior)
    fitted = legend.fitted(unknowns, x, xp.where(minimum.has_converged, uncertainty.factor, np.nan))
    is_growing = gains_energy(fitted)
    is_sound = is_sound & ~is_growing
    # The residual of a failed fit is no noise of any kind, and is reported against what was fitted.
    noise = uncertainty.noise
    gain = xp.where(is_sound | (model.stated > 0), noise.gain, 1)
    return Estimate(
        mu=mu,
        factor=mu[:, None] * reported_change(unknowns, x, uncertainty.factor),
        std=xp.where(is_meaningful, mu * std, np.nan),
        trusted=is_sound & is_resolved & ~is_ambiguous,
        resolution=uncertainty.resolution,
        misfit=uncertainty.misfit,
        noise=uncertainty.level,
        flags=minimum.flags
        | Flag.GROWING.where(is_growing)
        | Flag.AMBIGUOUS.where(is_ambiguous.any())
        | Flag.UNCERTAIN.where(is_sound & ~is_resolved.all()),
        fitted=fitted,
        predicted=None if data is None else predictions(model, data, minimum.fit),
        gain=noise.misfit / noise.pooled(noise.seen / gain),
    )


def predictions(model: Model, data: tuple[Data, ...], fit: Fit) -> list[Any]:
    """What the fit predicts of each data set."""
    return [
        likelihood.as_data(one, seen.parameters(fit.x), term.point.comparison, term.weights)
        for (likelihood, seen), one, term in zip(model.views(), data, fit.terms, strict=True)
    ]
