"""The one way out for every method: which weights count as determined, and the status."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import detached, to_device, xp
from ..core.precision import has_single_precision
from ..core.tracing import frozen
from ..estimation.progress import Monitor
from ..estimation.result import Estimate, Flag, Result, Status
from ..graph.edges import Label
from .twins import Twins

# A weight is determined if its relative standard error is at most this many times the noise level
# or a stated tolerance. Beyond that, the problem amplifies errors too much to trust a linear bar.
GAIN = 3000.0
# That limit is never below this, which is the standard that exact data are held to.
STRICTEST = 3e-5
# Nor is it ever above this, where a weight is known to no more than one digit.
LOOSEST = 0.1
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
) -> Result:
    """The result, without derivatives."""
    is_twin = np.isin(np.arange(len(estimate.mu)), np.concatenate([[], *twins]))
    found = detached(estimate._replace(predicted=None))
    std, determined, flags = _judged(found, is_twin, detached(largest_tolerance))
    numbers = {
        "mu": found.mu,
        "std": std,
        "determined": determined,
        "status": Status(flags),
        **found.levels(),
        "resolution": found.resolution,
        "covariance": covariance_of(found.factor, std) if covariance else None,
        "history": np.array(monitor.history, float),
        "fitted": found.fitted or {},
        "predicted": frozen(estimate.predicted),
    }
    return Result(
        **to_device(numbers),
        labels=labels,
        method=monitor.method,
        twins=tuple(tuple(labels[x] for x in group) for group in twins),
        log=tuple(monitor.log),
        hints=tuple(monitor.hints),
    )


def _judged(
    estimate: Estimate, twins: Bool[np.ndarray, " n"], largest_tolerance: Float[Array, ""]
) -> tuple[Float[Array, " n"], Bool[Array, " n"], Array]:
    mu, flags = estimate.mu, estimate.flags
    least = LEAST_STD_IN_SINGLE if has_single_precision() else LEAST_STD
    std = xp.maximum(estimate.std, least * xp.nan_to_num(mu) * (estimate.std > 0))
    level = xp.maximum(estimate.noise, largest_tolerance)
    precise = std <= xp.clip(GAIN * level, STRICTEST, LOOSEST) * mu
    widest = xp.nan_to_num(std / mu).max()
    disproved = (flags & int(Flag.UNEXPLAINED) != 0) & (estimate.misfit > DISPROOF * widest)
    determined = estimate.trusted & precise & (mu > 0) & ~twins & ~disproved
    flags = flags | Flag.TWINS.where(twins.any()) | Flag.NOT_POSITIVE.where((mu <= 0).any())
    flags |= Flag.UNCERTAIN.where((estimate.trusted & ~precise & ~twins).any())
    flags |= Flag.UNCERTAIN.where((flags == 0) & ~determined.all())
    # A fit's rough error bars already allow for its misfit.
    return xp.where(disproved & estimate.trusted.any(), np.nan, std), determined, flags


def covariance_of(factor: Float[Array, "n k"], std: Float[Array, " n"]) -> Float[Array, "n n"]:
    known, matrix = xp.isfinite(std), factor @ factor.T
    matrix = matrix + xp.diag(std**2 - xp.diag(matrix))
    return xp.where(xp.outer(known, known), matrix, np.nan)
