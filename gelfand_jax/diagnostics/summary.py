"""From a minimum in x to the weights, error bars and predictions that a user reads."""

from typing import Any

import numpy as np

from ..core.arrays import TINY, xp
from ..core.derivatives import row_norms, safe_sqrt
from ..data.kinds import Data
from ..estimation.budget import (
    COMPETING,
    MODEL,
    NOISE,
    PRIOR,
    ErrorBudget,
    covering,
    first_rows,
    last_rows,
    widened,
)
from ..estimation.damping import gains_energy
from ..estimation.legend import Legend
from ..estimation.objective import Fit, Model
from ..estimation.reported import is_ratio, is_sought, is_weight, log_count, reported_change
from ..estimation.result import RESOLVED, Estimate, Flag
from .assessment import Minimum

# A competing minimum this many standard errors away makes a value ambiguous.
RIVAL_ERRORS = 5.0
# On exact data, two descents to the same minimum may differ by this much in log mu.
SAME_MINIMUM = 1e-6


def error_budget(model: Model, minimum: Minimum, unshared: Any = None) -> ErrorBudget:
    """That of all that is `reported`, as far as this minimum and its rivals show it. Only the
    `unshared` part of the variance from the residual counts, as `sharing` finds it."""
    unknowns, uncertainty, budget = model.unknowns, minimum.uncertainty, {}
    for source, factor in uncertainty.sources.items():
        budget = widened(budget, source, reported_change(unknowns, minimum.fit.x, factor))
    of_residual, linear = budget.pop(NOISE).factor, uncertainty.linear_std**2
    if unshared is not None:
        linear = linear - (1 - unshared) * row_norms(of_residual) ** 2
        of_residual = of_residual * np.sqrt(unshared)[:, None]
    if uncertainty.inverse is None:
        # A few draws give the correlations, and the variances were steadied afterwards.
        drawn = row_norms(of_residual)
        of_residual = of_residual * (uncertainty.linear_std / (drawn + TINY))[:, None]
    budget = widened({}, NOISE, of_residual * xp.sqrt(uncertainty.noise_share)) | budget
    budget = widened(budget, MODEL, of_residual[:, :0])
    if any(found is not None for found in uncertainty.correlations):
        budget = widened(budget, MODEL, of_residual * safe_sqrt(1 - uncertainty.noise_share))
        # An error of the model may be common to all the weights or not, so each gets half of it.
        half = safe_sqrt((uncertainty.least_std**2 - linear) / 2)
        budget = widened(budget, MODEL, half[:, None], half)
    budget = widened(budget, PRIOR, None, is_weight(unknowns) * unknowns.weights.unfitted_std())
    offsets = ~minimum.is_doubtful * minimum.rival_offsets
    return covering(budget, COMPETING, offsets, is_sought(unknowns))


def summarise(
    model: Model,
    legend: Legend,
    minimum: Minimum,
    data: tuple[Data, ...] | None = None,
    budget: ErrorBudget | None = None,
) -> Estimate:
    """With `data`, the estimate also holds what the fit predicts of them. A search may give a
    `budget` that it has widened."""
    unknowns, x, uncertainty = model.unknowns, minimum.fit.x, minimum.uncertainty
    budget, logs = budget or error_budget(model, minimum), slice(log_count(unknowns))
    mu, is_sound = xp.exp(minimum.position[logs]), ~minimum.is_doubtful
    is_resolved = uncertainty.resolution > RESOLVED
    is_ambiguous = is_sound & (minimum.rival_gap > RIVAL_ERRORS * uncertainty.std + SAME_MINIMUM)
    is_trusted = is_resolved & ~is_ambiguous

    of_x = first_rows(
        last_rows(budget, len(x)), xp.where(minimum.has_converged, xp.ones_like(x), np.nan)
    )
    fitted = legend.fitted(unknowns, x, of_x, is_trusted[-len(x) :], ~is_ambiguous.any())
    is_growing = gains_energy(fitted)
    is_sound = is_sound & ~is_growing
    # Where a weight rests on the weak prior alone, an error bar would be our own invention. But if
    # only a common factor does, the covariance is needed for the ratios.
    has_errors = (is_resolved | (legend.constrains_weights & ~is_ratio(unknowns)))[logs]
    if legend.may_lack_scale:
        has_errors |= xp.pad(
            fitted["relative_mu"].determined, (0, len(mu) - is_weight(unknowns).sum())
        )
    # The residual of a failed fit is no noise of any kind, so no `gain` converts its level.
    noise = uncertainty.noise
    gain = xp.where(is_sound | (model.stated > 0), noise.gain, 1)
    judged = is_sought(unknowns) if legend.fixes_weights else logs
    return Estimate(
        mu=mu,
        budget=first_rows(budget, mu),
        has_errors=minimum.has_converged & has_errors,
        trusted=is_sound & is_trusted[logs],
        resolution=uncertainty.resolution[logs],
        misfit=uncertainty.misfit,
        noise=uncertainty.level,
        flags=minimum.flags
        | Flag.GROWING.where(is_growing)
        | Flag.AMBIGUOUS.where(is_ambiguous[judged].any())
        | Flag.UNCERTAIN.where(is_sound & ~is_resolved[logs].all()),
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
