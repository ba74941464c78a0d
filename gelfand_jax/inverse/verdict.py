"""The one way out for every method: which weights count as determined, and the status."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import detached, to_device, xp
from ..core.tracing import frozen
from ..forward.noise import Data
from ..graph.graph import Graph
from ..graph.twins import twin_groups
from .knowledge import Knowledge
from .layout import marks_of, owners
from .method import Estimate, Method, Monitor
from .result import Flag, Result, Status

# A weight is determined if its relative standard error is at most GAIN times the noise level or
# a stated tolerance, kept within these limits: exact data are held to a far higher standard.
GAIN, STRICTEST, LOOSEST = 3000.0, 3e-5, 0.1
# A misfit of this many times the largest error bar proves the error bars wrong.
DISPROOF = 10.0
# No relative error is claimed to be below what a few roundings leave, but a fixed weight's.
LEAST_STD = 1e-14


def verdict(
    graph: Graph,
    data: Data,
    knowledge: Knowledge,
    method: Method,
    estimate: Estimate,
    monitor: Monitor,
    covariance: bool,
) -> Result:
    owner = owners(graph, knowledge, method._fixed())[0]
    groups = twin_groups(graph, marks_of(graph, data, owner), owner)
    twins = np.isin(np.arange(len(owner)), np.concatenate([[], *groups]))
    found = detached(estimate._replace(predicted=None, minimum=None))
    std, determined, flags = _judged(found, twins, knowledge)
    numbers = {
        "mu": estimate.mu,
        "std": std,
        "determined": determined,
        "status": Status(flags),
        "misfit": found.misfit,
        "noise": found.noise,
        "resolution": found.resolution,
        "covariance": _covariance(found.spread, std) if covariance else None,
        "history": np.array(monitor.history, float),
        "fitted": found.fitted or {},
        "predicted": frozen(estimate.predicted),
    }
    return Result(
        **to_device(numbers),
        labels=graph.interior,
        method=method.name,
        twins=tuple(tuple(graph.interior[x] for x in group) for group in groups),
        log=tuple(monitor.log),
        hints=tuple(monitor.hints),
    )


def _judged(
    estimate: Estimate, twins: Bool[np.ndarray, " n"], knowledge: Knowledge
) -> tuple[Float[Array, " n"], Bool[Array, " n"], Array]:
    mu, flags = estimate.mu, estimate.flags
    std = xp.maximum(estimate.std, LEAST_STD * xp.nan_to_num(mu) * (estimate.std > 0))
    level = xp.maximum(estimate.noise, knowledge.largest_tolerance)
    precise = std <= xp.clip(GAIN * level, STRICTEST, LOOSEST) * mu
    widest = xp.nan_to_num(std / mu).max()
    disproved = (flags & int(Flag.UNEXPLAINED) != 0) & (estimate.misfit > DISPROOF * widest)
    determined = estimate.trusted & precise & (mu > 0) & ~twins & ~disproved
    flags = flags | Flag.TWINS.where(twins.any()) | Flag.NOT_POSITIVE.where((mu <= 0).any())
    flags |= Flag.UNCERTAIN.where((estimate.trusted & ~precise & ~twins).any())
    flags |= Flag.UNCERTAIN.where((flags == 0) & ~determined.all())
    # A fit's rough error bars already allow for its misfit.
    return xp.where(disproved & estimate.trusted.any(), np.nan, std), determined, flags


def _covariance(spread: Float[Array, "n k"], std: Float[Array, " n"]) -> Float[Array, "n n"]:
    known, matrix = xp.isfinite(std), spread @ spread.T
    matrix = matrix + xp.diag(std**2 - xp.diag(matrix))
    return xp.where(xp.outer(known, known), matrix, np.nan)
