"""The noise model, learnt from the residuals.

The values fall into groups, such as eigenvalues and shapes. In each, a value x has the variance
r^2 x^2 + a^2 rms(x)^2. The pair (r^2, a^2) is a row of `variances`, and its level is hypot(r, a).

Here rms(x) is over the values that are compared. The user's level of additive noise, which
`data.noise` defines, is against all that were measured. They differ by a `gain` for an ND map,
whose lag 0 is large and says nothing of the weights.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import chdtri

from ..core.arrays import TINY, xp
from ..core.derivatives import safe_sqrt
from ..core.tracing import folded

Table = Float[Array, "..."]
Variances = Float[Array, "groups 2"]
# A mix is a pair (r^2, a^2) at a level of 1. This one is purely relative noise.
RELATIVE = (1.0, 0.0)
# This one is purely additive noise.
ADDITIVE = (0.0, 1.0)
# Relative noise is taken to have a floor of a tenth of its size on a typical value. Without one,
# a value near zero would carry all the weight.
FLOOR = 0.1**2
# Below this level the data count as exact, and a misfit as rounding.
EXACT = 1e-10
# Below this level the noise is not analysed, so that a fit is smooth at exact data.
QUIET = 3e-5
# No group is weighted as if it were more than this much quieter than another, unless that is
# stated: a few values that can be met exactly would otherwise pin the fit.
MOST_CONTRAST = 1e3
# What is believed of a level beforehand counts as this many residuals.
PRIOR_RESIDUALS = 2.0
# A stated level is overruled if the residuals exceed it by this z-score, which chance does once in
# twenty times.
ONE_IN_TWENTY = 1.645
# Fisher scoring settles the two variances in this many rounds.
SCORING_ROUNDS = 4
# No variance is taken to be below this, so that exact data keep finite weights.
LEAST_VARIANCE = 1e-30
# However much of a value the unknowns absorb, it is left this share of a degree of freedom.
LEAST_SHARE = 1e-3
# A misfit above this cannot be noise, so a descent that has slowed down there need not be finished.
LOST = 0.3
# Unless the user says so, a misfit above this is not taken for noise.
LARGEST_NOISE = 0.04
# Beyond this gain, lag 0 dwarfs the waves, as the unit spring of a sensor does in SI units. A level
# of noise is then taken to be against the waves, unless their residual shows otherwise.
MOST_GAIN = 1e3
# A residual below this share of the stated noise is only what the descent has left on exact data.
MUTE_SHARE = 1e-3
# How often a test of the residual may fail a sound fit.
FALSE_ALARM = 1e-6
# A value counts for less beyond the chi-squared that noise reaches this rarely.
OUTLIER_CHANCE = 1e-3


class Scales(NamedTuple):
    """What the variance of each value scales with.

    Attributes:
        relative, additive: The squares that r^2 and a^2 multiply.
        floor: r^2 times this stands in for the additive part, where that is smaller.
        used: Which values are compared.
        group: The group of each.
        least: A variance that each is known to have at least.
        effective_share: The effective sample size over the number of values. A residual that is a
            smooth error of the model, as in an early stage, has far fewer independent values.
        additive_share: `additive` over the mean square of the data, where those differ.
        pattern: The variance that the user has stated for each value, at a level of 1.
        gain: The `data.noise.additive_gain` of the values that are compared.
    """

    relative: Table
    additive: Table | float
    floor: Table | float = 0.0
    used: Bool[Array, "..."] | bool = True
    group: Int[Array, "..."] | int = 0
    least: Table | float = 0.0
    effective_share: Table | float = 1.0
    additive_share: Any = 1.0
    pattern: Table | float = 1.0
    gain: Any = 1.0


class Leverage(NamedTuple):
    """The degrees of freedom that the fitted unknowns take from the residuals.

    Attributes:
        each: The leverage of each value, or zero where that is not known.
        rest: The total for each group that `each` does not account for.
    """

    each: Any
    rest: Any


class Noise(NamedTuple):
    """The estimated noise of each group.

    Attributes:
        variances: The best estimate of (r^2, a^2), which takes any stated level into account.
        seen: The level that the residuals show.
        freedom: The degrees of freedom behind `seen`.
        gain: These levels over the user's: that of the `Scales` for additive noise, and else 1.
    """

    variances: Variances
    seen: Float[Array, " groups"]
    freedom: Float[Array, " groups"]
    gain: Float[Array, " groups"]

    def pooled(self, levels: Float[Array, " groups"]) -> Float[Array, ""]:
        """The root mean square of these levels, weighted by the degrees of freedom."""
        counts = self.freedom + LEAST_SHARE
        return xp.sqrt(counts @ levels**2 / counts.sum())

    @property
    def misfit(self) -> Float[Array, ""]:
        return self.pooled(self.seen)

    def to_rms(self, scales: Scales) -> Float[Array, " groups"]:
        """The factor on each level that makes it a share of the data's root mean square."""
        relative, additive = self.variances.T
        return xp.sqrt((relative + scales.additive_share * additive) / (relative + additive))


def level_of(variances: Float[Array, "... 2"]) -> Float[Array, "..."]:
    """The root mean square of the noise over that of the data."""
    return xp.sqrt(variances.sum(axis=-1))


def variance_table(scales: Scales, variances: Variances, floored: bool = True) -> Table:
    """The variance of each value. If `floored`, relative noise has the floor that `scales` give."""
    relative, additive = (xp.take(column, scales.group) for column in variances.T)
    additive = xp.maximum(additive * scales.additive, floored * relative * scales.floor)
    return xp.maximum(relative * scales.relative + additive, scales.least)


def variance_at(scales: Scales, levels: Float[Array, " groups"], mix: tuple[float, float]) -> Table:
    """The variance of each value under noise of the user's levels, as `add_noise` makes it."""
    additive = scales.additive * scales.gain**2 / scales.additive_share
    return variance_table(scales._replace(additive=additive), xp.outer(levels**2, np.array(mix)))


def without_outliers(predicted: Table, error: Table, variance: Table) -> Table:
    """The variances, raised for values that fit far worse than the noise allows. The last axis
    holds the parts of one value, such as its real and its imaginary one."""
    limit = chdtri(error.shape[-1], OUTLIER_CHANCE)
    excess = (error**2 / variance).sum(axis=-1, keepdims=True) / limit
    # At exact data nothing is weighted down, or the fit would not be smooth there.
    is_quiet = (error**2).sum() < QUIET**2 * (predicted**2).sum()
    return variance * xp.where(is_quiet, 1, xp.maximum(excess, 1))


def _is_mute(seen: Array, stated: Array) -> Bool[Array, "..."]:
    """Whether the residual is too small to say anything of the noise."""
    return (seen < EXACT) | (seen < MUTE_SHARE * stated)


def gain_of(mix: Float[Array, "... 2"], seen: Array, stated: Array, gain: Any) -> Array:
    """The factor on the user's level that gives ours: `gain` if the noise is additive, and else 1.

    A residual that is no noise may look additive too. So a stated level is raised only if that
    brings it nearer to the level that is `seen`.
    """
    is_testable = (stated > 0) & ~_is_mute(seen, stated)
    applies = xp.where(is_testable, seen > stated * xp.sqrt(gain), gain < MOST_GAIN)
    return xp.where(applies & (mix[..., 1] >= mix[..., 0]), gain, 1.0)


def stated_variance(scales: Scales, stated: Float[Array, " groups"]) -> Table:
    """The factor in each value's variance that the user has given: a level, or standard errors."""
    return xp.take(xp.where(stated > 0, stated, 1) ** 2, scales.group) * scales.pattern


def is_noisy(noise: Noise) -> Bool[Array, ""]:
    return ~(noise.misfit < 10 * EXACT)


def is_lost(noise: Noise, stated: Float[Array, " groups"]) -> Bool[Array, ""]:
    return noise.misfit > xp.maximum(LOST, 2 * xp.nan_to_num(stated).max())


def on_ladder(values: Array, rungs: int = 2) -> Array:
    """Rounded to `rungs` steps in each doubling. Weights made so do not move with small changes of
    the data, and the derivative of a fit then agrees with its finite differences."""
    return xp.exp2(xp.round(rungs * xp.log2(values)) / rungs)


def _quotient(numerator: Any, denominator: Any) -> Any:
    """A group with no values has sums of zero. Dividing by 1 there keeps the derivative finite."""
    return numerator / xp.where(denominator > 0, denominator, 1)


def _sums_by_group(tables: list[Any], scales: Scales, groups: int) -> Float[Array, "tables groups"]:
    if groups == 1:
        return xp.stack([table.sum() for table in tables])[:, None]
    members = xp.ravel(scales.group)[:, None] == np.arange(groups)[None, :]
    return xp.stack(tables).reshape(len(tables), -1) @ members.astype(float)


def fit_variances(squares: Table, scales: Scales, share: Any, groups: int = 1) -> Variances:
    """From E[squares] = share * variance, by Fisher scoring with both variances kept positive."""

    def score(variances: Variances, _: Any) -> Variances:
        assumed = variance_table(scales, variances) + TINY
        r = scales.relative / assumed
        a = scales.additive / assumed
        y = squares / assumed
        products = [share * r * r, share * r * a, share * a * a, r * y, a * y]
        rr, ra, aa, ry, ay = _sums_by_group(products, scales, groups)
        determinant = rr * aa - ra**2
        both = xp.stack([aa * ry - ra * ay, rr * ay - ra * ry], axis=1)
        is_regular = determinant > 1e-9 * rr * aa
        both = both / xp.where(is_regular, determinant, 1)[:, None]
        alone = xp.stack([_quotient(ry, rr), _quotient(ay, aa)], axis=1)
        additive = alone[:, 1] * ay > alone[:, 0] * ry
        single = alone * xp.stack([~additive, additive], axis=1)
        separable = (both > 0).all(axis=1) & is_regular
        return xp.where(separable[:, None], both, single) + LEAST_VARIANCE

    return folded(score, xp.ones_like(squares, shape=(groups, 2)), np.arange(SCORING_ROUNDS))


def mix_errors(scales: Scales, mix: Variances, freedom: Float[Array, " groups"]) -> Variances:
    """The standard error of each of the two variances, if the other were known."""
    table = variance_table(scales, mix) + TINY
    terms = [
        scales.used * (part / table) ** 2 for part in (table, scales.relative, scales.additive)
    ]
    count, *information = _sums_by_group(terms, scales, len(mix))
    return safe_sqrt(_quotient(2 * count[:, None], freedom[:, None] * xp.column_stack(information)))


def estimate_noise(
    squares: Table,
    scales: Scales,
    last: Variances,
    leverage: Leverage,
    stated: Float[Array, " groups"],
    default_mix: tuple[float, float],
) -> Noise:
    """The noise, from the squared errors of a fit that was weighted by the variances `last`.

    Fitting makes the errors smaller than the noise, and the `leverage` corrects for that.
    """
    groups, stated = len(stated), xp.nan_to_num(stated)
    # A value far below the floor has no noise to speak of, and so tells nothing about the rest.
    live = scales.used * variance_table(scales, last, False) / variance_table(scales, last)
    absorbed = _quotient(leverage.rest, _sums_by_group([live], scales, groups)[0])
    left = 1 - leverage.each - xp.take(absorbed, scales.group)
    freedom = xp.maximum(_sums_by_group([live * left], scales, groups)[0], 0)
    share = scales.used * xp.maximum(left, LEAST_SHARE)
    found = _averaged(fit_variances(squares, scales, share, groups), squares, scales, share)

    seen, given = level_of(found), stated > 0
    mix = _steadied_mix(found / seen[:, None] ** 2, freedom)
    mix = xp.where(_is_mute(seen, stated).all(), np.array([default_mix]), mix)
    gain = gain_of(mix, seen, stated, scales.gain)
    stated = gain * stated
    levels = _steadied_levels(seen, freedom, stated)
    mix = xp.where(levels.max() < EXACT, np.array([default_mix]), mix)
    beyond = levels > stated * (1 + ONE_IN_TWENTY / xp.sqrt(2 * freedom + 2 * PRIOR_RESIDUALS))
    # Where the residuals refute the stated level, the estimate is not shrunk towards it either.
    levels = xp.where(given & beyond & (freedom > 1), seen, levels)
    believed = xp.where(given & ~beyond, stated, levels)
    return Noise(believed[:, None] ** 2 * mix, xp.where(given, seen, levels), freedom, gain)


def _averaged(fitted: Variances, squares: Table, scales: Scales, share: Table) -> Variances:
    """The fitted mix and each kind of noise alone, weighted by their likelihoods.

    Among few residuals the likeliest kind is often the wrong one, and far too low.
    """
    groups, candidates = len(fitted), [fitted]
    for kind in (RELATIVE, ADDITIVE):
        unit: Any = np.tile(kind, (groups, 1))
        floored, plain = (variance_table(scales, unit, x) + TINY for x in (True, False))
        # A value under the floor adds less than its share, so it must count for less.
        terms = [squares / floored, share * plain / floored + 0 * squares]
        total, count = _sums_by_group(terms, scales, groups)
        candidates.append(_quotient(total, count)[:, None] * unit + LEAST_VARIANCE)
    tables = (variance_table(scales, variances) + TINY for variances in candidates)
    terms = [share * xp.log(table) + squares / table for table in tables]
    deviances = _sums_by_group(terms, scales, groups)
    likelihoods = xp.exp((deviances.min(axis=0)[None, :] - deviances) / 2)
    shares = likelihoods / likelihoods.sum(axis=0)[None, :]
    return (shares[:, :, None] * xp.stack(candidates)).sum(axis=0)


def _steadied_levels(seen: Array, freedom: Array, stated: Array) -> Float[Array, " groups"]:
    """Shrinks a level with few residuals towards the stated one, or else towards the others."""
    given, own = stated > 0, freedom / (freedom + PRIOR_RESIDUALS)
    counts = ~given * (freedom + LEAST_SHARE)
    common = _quotient(counts @ xp.log(seen), counts.sum())
    own = xp.where(given, xp.maximum(own, LEAST_SHARE), own)
    toward_stated = safe_sqrt(own * seen**2 + (1 - own) * stated**2)
    return xp.where(given, toward_stated, xp.exp(own * xp.log(seen) + (1 - own) * common))


def _steadied_mix(mix: Variances, freedom: Float[Array, " groups"]) -> Variances:
    """Shrinks each group's mix towards a common one that has some of both kinds of noise, since
    few residuals cannot rule out either."""
    common = (freedom @ mix + 0.5) / (freedom.sum() + 1)
    return (freedom[:, None] * mix + common[None, :]) / (freedom[:, None] + 1)


def working_variances(
    noise: Noise, stated: Array, default_mix: tuple[float, float], least_level: float
) -> Variances:
    """The variances to weight by: the estimated ones, kept from extremes and then rounded."""
    levels = level_of(noise.variances)
    top, quiet = levels.max(), noise.seen.max() < QUIET
    mix = xp.where(quiet, np.array([default_mix]), noise.variances / levels[:, None] ** 2)
    unstated = xp.where(top < QUIET, top, xp.maximum(levels, top / MOST_CONTRAST))
    levels = xp.maximum(xp.where(stated > 0, levels, unstated), least_level)
    unit = xp.where(stated > 0, stated, 1) ** 2
    # Below `QUIET` they are rounded to powers of 2, so that the weights keep their ratios whatever
    # the level is.
    squares = unit * xp.where(quiet, on_ladder(levels**2 / unit, 1), on_ladder(levels**2 / unit))
    mix = on_ladder(xp.maximum(mix, MOST_CONTRAST**-2))
    # Rounding the mix must not change a level that was stated.
    return (squares / xp.where(stated > 0, mix.sum(axis=1), 1))[:, None] * mix
