"""The one way out for every method: which weights count as determined, and the status."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import detached, to_device, xp
from ..core.derivatives import safe_sqrt
from ..core.precision import has_single_precision
from ..core.tracing import frozen
from ..estimation.budget import NOISE, covariance_of, widened
from ..estimation.progress import Monitor
from ..estimation.result import LOOSEST, OF_PAIRS, PARTIAL, Estimate, Fitted, Flag, Result, Status
from ..estimation.variables import RESERVED
from ..graph.edges import Label
from .twins import Twins

# A weight is determined if its relative standard error is at most this many times the noise level
# or a stated tolerance. Beyond that, the problem amplifies errors too much to trust a linear bar.
GAIN = 3000.0
# That limit is never above `LOOSEST`, nor below this, the standard that exact data are held to.
STRICTEST = 3e-5
# A misfit of this many times the largest error bar proves the error bars wrong.
DISPROOF = 10.0
# No relative error is claimed to be below what a few roundings leave, but a fixed weight's.
LEAST_STD = 1e-14
# That is more if the graph and the data were made in 32 bits, and the result is given so.
LEAST_STD_IN_SINGLE = 5e-7


def verdict(
    estimate: Estimate,
    labels: tuple[Label, ...],
    twins: Twins,
    largest_tolerance: Float[Array, ""],
    monitor: Monitor,
    covariance: bool,
    fixes_weights: bool = False,
) -> Result:
    """The result, without derivatives. If it `fixes_weights`, the status is that of what else was
    sought, or failing that of all that was fitted."""
    found = _with_rounding(detached(estimate._replace(predicted=None)))
    # Twins with fixed weights can swap only their unknown springs, so those weights stand.
    is_twin = np.isin(np.arange(len(found.mu)), np.concatenate([[], *twins])) & (found.std != 0)
    found, determined, flags = _judged(found, is_twin, detached(largest_tolerance))
    named_twins = tuple(tuple(labels[x] for x in group) for group in twins)
    fitted = _judged_others(found, {label for group in named_twins for label in group})
    if fixes_weights:
        subjects = [x for x in fitted.values() if x._is_sought] or fitted.values()
        is_whole = xp.concatenate([xp.ravel(x.determined) for x in subjects]).all()
        flags |= (Flag.TWINS if twins else Flag.UNCERTAIN).where((flags == 0) & ~is_whole)
    numbers = {
        "mu": found.mu,
        "determined": determined,
        "status": Status(flags),
        **found.levels(),
        **error_bars(found, covariance),
        "resolution": found.resolution,
        "history": np.array(monitor.history, float),
        "fitted": fitted,
        "predicted": frozen(estimate.predicted),
    }
    return Result(
        **to_device(numbers),
        labels=labels,
        method=monitor.method,
        twins=named_twins,
        log=tuple(monitor.log),
        hints=tuple(monitor.hints),
    )


def error_bars(estimate: Estimate, covariance: bool) -> dict[str, Array]:
    """The fields of a result that are read from the error budget."""
    std, matrix = estimate.std, None
    is_known = ~xp.isnan(std)
    if covariance:
        matrix = xp.where(xp.outer(is_known, is_known), covariance_of(estimate.budget), np.nan)
    parts = {
        k: xp.where(is_known, safe_sqrt(x.variance), np.nan) for k, x in estimate.budget.items()
    }
    return {"std": std, "covariance": matrix, "error_budget": parts}  # pyright: ignore[reportReturnType]


def _with_rounding(estimate: Estimate) -> Estimate:
    least, std = LEAST_STD_IN_SINGLE if has_single_precision() else LEAST_STD, estimate.std
    lacking = xp.where(std > 0, safe_sqrt((least * xp.nan_to_num(estimate.mu)) ** 2 - std**2), 0)
    return estimate._replace(budget=widened(estimate.budget, NOISE, independent=lacking))


def _judged(
    estimate: Estimate, twins: Bool[np.ndarray, " n"], largest_tolerance: Float[Array, ""]
) -> tuple[Estimate, Bool[Array, " n"], Array]:
    mu, std, flags = estimate.mu, estimate.std, estimate.flags
    level = xp.maximum(estimate.noise, largest_tolerance)
    precise = std <= xp.clip(GAIN * level, STRICTEST, LOOSEST) * mu
    widest = xp.nan_to_num(std / mu).max()
    disproved = (flags & int(Flag.UNEXPLAINED) != 0) & (estimate.misfit > DISPROOF * widest)
    determined = estimate.trusted & precise & (mu > 0) & ~twins & ~disproved
    flags = flags | Flag.TWINS.where(twins.any()) | Flag.NOT_POSITIVE.where((mu <= 0).any())
    flags |= Flag.UNCERTAIN.where((estimate.trusted & ~precise & ~twins).any())
    flags |= Flag.UNCERTAIN.where((flags == 0) & ~determined.all())
    # Error bars that the misfit disproves are withheld. A failed fit trusts no weight, and keeps
    # its own, which were widened for that misfit.
    has_errors = estimate.has_errors & ~(disproved & estimate.trusted.any())
    return estimate._replace(has_errors=has_errors), determined, flags


def _judged_others(estimate: Estimate, twins: set[Label]) -> dict[str, Fitted]:
    """Nothing is determined by a fit that has failed or was cut short, nor at twins. A user's
    unknown has no place in the graph, so any twins may swap it."""
    holds, judged = estimate.flags & int(~PARTIAL | Flag.CUT_SHORT) == 0, {}
    for name, found in (estimate.fitted or {}).items():
        places = found.labels if name in OF_PAIRS else [(label,) for label in found.labels]
        is_clear = np.reshape([twins.isdisjoint(x) for x in places], found.value.shape)
        if name not in RESERVED:
            is_clear = np.full(found.value.shape, not twins)
        judged[name] = replace(found, determined=found.determined & holds & is_clear)
    return judged
