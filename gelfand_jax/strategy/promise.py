"""Which variants are not worth a fit, as seen from the best minimum so far."""

from ..core.arrays import to_host
from ..estimation.gauss_newton import damped_solve, quadratic_at
from ..estimation.layout import transferred
from ..estimation.noise import QUIET
from ..estimation.objective import cost_at
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Candidate, Variant

# Further unknowns are fitted only if one Gauss-Newton step promises this share of the test's
# threshold in chi-squared.
PROMISED_SHARE = 0.7
# To mend a fit that has failed, they must promise this share of its systematic chi-squared.
MENDING_SHARE = 0.2
# A variant with no further unknowns is not fitted if its cost would begin at this many times the
# best.
NEEDED = 4.0


def is_hopeless(builder: ModelBuilder, best: Candidate, variant: Variant, threshold: float) -> bool:
    """To win, the variant must lower chi-squared by the `threshold`. That is negative if it has
    fewer unknowns than the best, and zero if it has as many."""
    fit, is_sound = best.minimum.fit, best.estimate.is_sound
    needs_a_cause = best.is_expensive and best.is_explained
    if threshold == 0 and not needs_a_cause:
        return False
    if not (best.estimate.misfit > QUIET if threshold <= 0 else is_sound or best.systematic > 0):
        return False
    if threshold > 0 and needs_a_cause:
        return True
    setup = builder.build(variant, best.setup.start)
    x = transferred(fit.x, best.setup.model.unknowns, setup.model.unknowns)
    before = best.setup.model.objective(fit)
    cost, chi_squared = float(before.cost(fit.points)), float(before.chi_squared(fit.points))
    if threshold <= 0:
        rise = float(cost_at(setup.objective(fit), x)) - cost
        return rise > (NEEDED - 1) * chi_squared - threshold
    if not setup.plan.dense:
        return False
    first, gradient, normal, shift = to_host(quadratic_at(setup.objective(fit), x))
    fall = cost - float(first - gradient @ damped_solve(normal, shift, gradient))
    if is_sound:
        return fall < PROMISED_SHARE * threshold
    systematic_share = min(best.systematic / float(best.minimum.uncertainty.noise.misfit), 1) ** 2
    return fall < MENDING_SHARE * systematic_share * chi_squared
