"""Which blocks of model discrepancy the data call for, and how wide they are.

The fit is linearised in every block at once, which gives their likeliest widths (`widths`). It is
fitted again with those, and so on until they stand. Errors in edges and gains that the user has not
stated compete in the same way. Where they explain the residual better, no block may hide them.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from ..core.arrays import TINY, to_host
from ..diagnostics.assessment import alarm_level
from ..estimation.discrepancy import BLOCKS
from ..estimation.layout import Layout, extended, transferred
from ..estimation.likelihood import Linear
from ..estimation.noise import QUIET
from ..estimation.nuisance import NamedBlock
from ..estimation.objective import Objective, compiled, summed_linear
from ..estimation.reported import logarithms_change
from ..estimation.uncertainty import ROUNDING
from ..estimation.unknowns import Vector
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Candidate, Variant
from .comparison import is_closer, lead
from .widths import BlockModel, Widths

# Blocks are taken on from this evidence, which clean data reach about once in 400 fits.
DECISIVE = 4.0
# The widths are learnt again after each fit, up to this many times.
MOST_ROUNDS = 5
# They stand once new ones would add no more than this to the evidence.
SETTLED_EVIDENCE = 2.0
# A fit with a misfit above this is too far from the data for small corrections.
BEYOND_CORRECTION = 0.7
# Only a lag can take a sound model that far. So such a fit starts afresh, with these widths.
LARGE_LAG = (("delay", 1.0),)
# A correlated residual is worth a richer fit if the blocks can remove this much of its systematic
# part, when they all have the width `WIDE`.
PROMISED_SHARE, WIDE = 0.5, 0.25
# A series is cut short, and so leaves a remainder. That may be this share of the systematic misfit
# that there was without it.
REMAINDER = 0.1
# It may never be more than this share of the data, or a wrong minimum could pass for one.
LARGEST_REMAINDER = 0.005
# Errors in edges and gains are tried up to this size, beyond which they are far from linear.
LARGEST_RIVAL = 0.125
# A series of its own for each channel or vertex can mimic almost anything, once its terms are not
# small. No sound sensor or floor needs a width beyond this.
LARGEST_WIDTHS = {"channel_filters": 0.25, "vertex_dynamic_masses": 0.25}
# A dynamic mass that all the vertices share can stand in for wrong weights at much less.
LARGEST_WIDTHS["dynamic_mass"] = 0.125
# The blocks are listed from the smallest, and are tried up to this many coefficients in all.
MOST_COEFFICIENTS = 1500
# This much curvature keeps an unknown that nothing sees in its place.
LEAST_CURVATURE = 1e-9


def with_discrepancy(
    builder: ModelBuilder, found: Candidate, refit: Callable[[Variant, Candidate], Candidate]
) -> Candidate:
    """A fit with the blocks that the data call for, or else `found` itself. `refit(variant, near)`
    descends from the minimum of another candidate."""
    if not _is_open_to_discrepancy(builder, found):
        return found
    truncation = found.variant.truncation or min(REMAINDER * found.systematic, LARGEST_REMAINDER)
    current, problem = found, _Linearised(builder, found)
    for _ in range(MOST_ROUNDS):
        if current.estimate.misfit < QUIET or (widths := problem.better_widths()) is None:
            break
        variant = current.variant._replace(widths=widths, truncation=truncation if widths else 0.0)
        current, before = refit(variant, current), current
        if before is not found and not _gains_on(current, before):
            # Without the blocks that it leant on, that minimum can be far from the data.
            current = refit(variant, found)
        if not _gains_on(current, before):
            return before
        problem = _Linearised(builder, current)
    if (plainer := _without_flexible_blocks(current, refit)) is not None:
        current, problem = plainer, _Linearised(builder, plainer)
    return found if current.variant.widths and problem.hides_a_tolerance() else current


def _without_flexible_blocks(
    rich: Candidate, refit: Callable[[Variant, Candidate], Candidate]
) -> Candidate | None:
    """The fit without the blocks that can mimic others, if that is the closer one.

    More unknowns never fit worse at their best minimum. But these blocks have wrong minima too,
    which leave almost only noise and move a weight. No linearisation about one can show that.
    """
    kept = tuple(pair for pair in rich.variant.widths if pair[0] not in LARGEST_WIDTHS)
    if not kept or kept == rich.variant.widths or not rich.leaves_only_noise:
        return None
    plainer = refit(rich.variant._replace(widths=kept), rich)
    return plainer if lead(plainer, rich, 0) > 0 else None


def _gains_on(new: Candidate, old: Candidate) -> bool:
    return new.is_white or is_closer(new, old, 1.0)


def are_small(widths: tuple[tuple[str, float], ...]) -> bool:
    """Whether there are blocks, and all of them can be taken for corrections."""
    return bool(widths) and all(width <= LARGEST_WIDTHS.get(name, np.inf) for name, width in widths)


def spread_between_widths(builder: ModelBuilder, found: Candidate) -> Float[np.ndarray, "n k"]:
    """A covariance factor of the `logarithms`, for what the doubt about the widths adds."""
    problem = _Linearised(builder, found)
    model, effects = problem.model, problem.effects
    mean, covariance = model.posterior(problem.widths, effects)
    draws, excess = Counter(model.sampled(problem.widths, problem.own)), -covariance
    for widths, count in draws.items():
        other, its_own = model.posterior(widths, effects)
        excess = excess + count / draws.total() * (its_own + np.outer(other - mean, other - mean))
    variances, directions = np.linalg.eigh(excess)
    return directions[:, variances > 0] * np.sqrt(variances[variances > 0])


def credence(richer: Candidate, simple: Candidate) -> float:
    """How much the answer of a richer fit counts, from 0 to 1, if it leaves more than noise too.

    A smooth residual has few independent values, so any further unknowns remove a part of it. What
    counts is how much less the richer fit leaves than chance would.
    """
    fits = richer.minimum.fit, simple.minimum.fit
    more, fewer = (sum(float(term.leverage.rest.sum()) for term in fit.terms) for fit in fits)
    freedom = max(float(simple.minimum.uncertainty.noise.freedom.sum()), 1)
    by_chance = simple.systematic * np.sqrt(max(freedom - (more - fewer), 1) / freedom)
    return max(1 - richer.systematic / max(by_chance, TINY), 0) ** 2


def may_lag_far(builder: ModelBuilder, found: Candidate) -> bool:
    return bool(found.estimate.misfit >= BEYOND_CORRECTION) and _takes_blocks(builder, found)


def _takes_blocks(builder: ModelBuilder, found: Candidate) -> bool:
    is_left_to_us = builder.case.priors.discrepancy is None
    return is_left_to_us and bool(builder.bands(found.variant)) and found.setup.plan.is_quick


def _is_open_to_discrepancy(builder: ModelBuilder, found: Candidate) -> bool:
    has_residual = QUIET < found.estimate.misfit < BEYOND_CORRECTION
    has_cause = not (found.is_expensive and found.is_explained) or bool(found.variant.widths)
    return bool(has_residual and has_cause) and _takes_blocks(builder, found)


def _blocks_to_try(builder: ModelBuilder, found: Candidate) -> list[str]:
    """Damping that a white residual does not show cannot move the weights, and its block is the
    largest by far. So it is tried only where the residual is correlated."""
    variant = found.variant
    is_free = builder.case.priors.damping == "auto" and variant.damping != "none"
    tries_damping = "modal_damping" in dict(variant.widths) or (is_free and found.systematic > 0)
    names = [name for name in BLOCKS if tries_damping or name != "modal_damping"]
    layout = builder.layout(variant._replace(widths=tuple((name, 1.0) for name in names)))
    sizes = [len(x.labels) for x in layout.blocks if x.block.name in BLOCKS]
    return names[: int(np.searchsorted(np.cumsum(sizes), MOST_COEFFICIENTS, "right"))]


def _unstated_errors(layout: Layout) -> list[NamedBlock]:
    keywords = {"springs": "edge_std", "stiffness_factor": "edge_std", "grounding": "model_error"}
    errors, stated = layout.model_errors(thorough=False), layout.priors.stated()
    is_stated = {"drive_gains": "drive_std" in stated}
    return [
        x
        for x in errors
        if keywords.get(x.block.name, "gain_std") not in stated and not is_stated.get(x.block.name)
    ]


@compiled
def _quadratics(objective: Objective, x: Vector) -> tuple[Float[Array, ""], Linear, Linear]:
    """The data's chi-squared, their normal equations, and those with the priors added."""
    points = objective.linearised(objective.compare(x))
    return objective.chi_squared(points), summed_linear(points), objective.normal_equations(points)


class _Linearised:
    """A fit, linearised in all the blocks, with its other unknowns eliminated.

    Attributes:
        own, rivals: The numbers of the blocks of discrepancy, and of the errors that were not
            stated.
        widths: Those of the fit.
        effects: What each coefficient does to the best log weights.
        removable: The share of the chi-squared that wide blocks of discrepancy would remove.
    """

    def __init__(self, builder: ModelBuilder, found: Candidate) -> None:
        self.found, self.names = found, _blocks_to_try(builder, found)
        variant = found.variant._replace(widths=tuple((name, 1.0) for name in self.names))
        setup, fit = builder.build(variant, found.setup.start), found.minimum.fit
        unknowns, errors = setup.model.unknowns, _unstated_errors(setup.layout)
        x = transferred(fit.x, found.setup.model.unknowns, unknowns)
        wider = extended(unknowns, errors)
        x, objective = np.pad(x, (0, wider.size - len(x))), setup.objective(fit)
        objective = objective._replace(model=replace(objective.model, unknowns=wider))
        found_here: Any = to_host(_quadratics(objective, x))  # pyright: ignore[reportArgumentType]
        chi_squared, self.data, whole = found_here

        places = [place for block, place in unknowns.blocks() if block.name in BLOCKS]
        places += [place for _, place in wider.blocks()[len(unknowns.blocks()) :]]
        self.own, self.rivals = range(len(self.names)), range(len(self.names), len(places))
        self.sizes, self.blocks = [p.stop - p.start for p in places], np.r_[tuple(places)]
        self.rest = np.setdiff1d(np.arange(len(x)), self.blocks)
        self.prior = Linear(whole.gradient - self.data.gradient, whole.normal - self.data.normal)
        self.x, self.wider = x, wider
        chosen = dict(found.variant.widths)
        self.widths = (*(chosen.get(name, 0.0) for name in self.names), *[0.0] * len(self.rivals))

        noise, self.removable = found.minimum.uncertainty.noise, 0.0
        variance = chi_squared / max(noise.freedom.sum(), 1)
        if not found.is_white:
            # The fit took its systematic error for noise. The true noise is what wide blocks leave.
            count = max(sum((term.weights > 0).sum() for term in fit.terms) - len(fit.x), 1)
            left = self._left_by_wide_blocks(chi_squared, chi_squared / count)
            variance, self.removable = left / count, 1 - left / chi_squared
        self.model, self.effects, _ = self._reduced(float(variance))

    def _reduced(self, variance: float) -> tuple[BlockModel, np.ndarray, float]:
        """The model of the blocks and their effects, if this is the variance of a weighted
        residual; and the chi-squared at y = 0, less that of the fit."""
        rest, blocks, data = self.rest, self.blocks, self.data
        gradient, normal = np.asarray(data.gradient) / variance, np.asarray(data.normal) / variance
        of_rest = (normal + self.prior.normal)[np.ix_(rest, rest)]
        # Most of a block's effect cancels here, and a factor keeps more digits than an inverse.
        factor = np.linalg.cholesky(
            of_rest + np.diag(ROUNDING * len(rest) * np.diag(of_rest) + LEAST_CURVATURE)
        )
        sides = np.column_stack(
            [(gradient + self.prior.gradient)[rest], normal[np.ix_(rest, blocks)]]
        )
        own_gradient, coupling = np.hsplit(solve_triangular(factor, sides, lower=True), [1])
        reduced = normal[np.ix_(blocks, blocks)] - coupling.T @ coupling
        slope, y = gradient[blocks] - own_gradient[:, 0] @ coupling, np.asarray(self.x)[blocks]
        at_zero = y @ reduced @ y - 2 * slope @ y - (own_gradient**2).sum()
        moves = np.zeros((len(self.x), len(blocks)))
        moves[rest] = -solve_triangular(factor.T, coupling)
        # In these units, every coefficient of a block has the same prior.
        units = np.asarray(self.wider.precisions())[blocks] ** -0.5
        largest = [np.inf] * len(self.own) + [LARGEST_RIVAL] * len(self.rivals)
        model = BlockModel(
            reduced * np.outer(units, units), units * (reduced @ y - slope), self.sizes, largest
        )
        return model, logarithms_change(self.wider, self.x, moves) * units, at_zero  # pyright: ignore[reportReturnType, reportArgumentType]

    def _left_by_wide_blocks(self, chi_squared: float, variance: float) -> float:
        model, _, at_zero = self._reduced(variance)
        wide = (*[WIDE] * len(self.own), *[0.0] * len(self.rivals))
        return max(chi_squared + variance * (at_zero - model.explained(wide)), variance)

    def better_widths(self) -> tuple[tuple[str, float], ...] | None:
        """None if the fit's own widths should stand."""
        model, found, is_first = self.model, self.found, not self.found.variant.widths
        share = (found.systematic / found.minimum.uncertainty.noise.misfit) ** 2
        if not self.names or (not found.is_white and self.removable < PROMISED_SHARE * share):
            return None
        best = model.climbed(self.widths, self.own)
        if is_first and model.evidence(best) < DECISIVE:
            return None
        best = model.likeliest(best, self.own)
        if is_first and self._of_rivals_alone() > model.evidence(best):
            return None
        if model.evidence(best) < model.evidence(self.widths) + SETTLED_EVIDENCE:
            return None
        return tuple((name, w) for name, w in zip(self.names, best, strict=False) if w > 0)

    def _of_rivals_alone(self) -> float:
        return self.model.evidence(self.model.climbed(self.model.none, self.rivals))

    def hides_a_tolerance(self) -> bool:
        """Whether edges or gains are off beyond doubt, beside the blocks or in their place."""
        model = self.model
        if not self.found.leaves_only_noise or self.found.estimate.misfit < QUIET:
            return False
        beside: Widths = model.climbed(self.widths, [*self.own, *self.rivals])
        best_own = model.evidence(model.climbed(self.widths, self.own))
        with_rivals = max(model.evidence(beside), self._of_rivals_alone())
        return with_rivals > best_own + alarm_level()
