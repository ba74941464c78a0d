"""The error budget: the errors of some quantities, by their source.

The sources are independent of each other, so the covariance is the sum of theirs. Standard errors
and covariances are always read from one budget, and so they agree.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import TINY, xp
from ..core.derivatives import safe_sqrt
from ..core.tracing import folded

# The sources, as `Result.error_budget` names them. A user's prior on an unknown is one more.
NOISE = "noise"
EDGES = "edges"
GAINS = "gains"
MODEL = "model"
PRIOR = "prior"
COMPETING = "competing minima"
# Another plausible answer is covered once it lies within this many standard errors.
COVERED_WITHIN = 2.0


class Errors(NamedTuple):
    """Those of one source. Their covariance is `factor @ factor.T + diag(independent**2)`."""

    factor: Float[Array, "rows k"]
    independent: Float[Array, " rows"]

    @property
    def variance(self) -> Float[Array, " rows"]:
        return (self.factor**2).sum(axis=1) + self.independent**2


ErrorBudget = dict[str, Errors]


def widened(
    budget: ErrorBudget, source: str, factor: Any = None, independent: Any = None
) -> ErrorBudget:
    """With further errors from this source: a covariance factor, independent ones, or both."""
    rows = len(independent if factor is None else factor)
    factor = np.zeros((rows, 0)) if factor is None else factor
    independent = np.zeros(rows) if independent is None else independent
    if (old := budget.get(source)) is not None:
        factor = xp.hstack([old.factor, factor])
        independent = safe_sqrt(old.independent**2 + independent**2)
    return budget | {source: Errors(factor, independent)}  # pyright: ignore[reportArgumentType]


def covering(
    budget: ErrorBudget,
    source: str,
    offsets: Float[Array | np.ndarray, "k rows"],
    counts: Bool[np.ndarray, " rows"],
) -> ErrorBudget:
    """Widened for other plausible answers, which lie these offsets away.

    Each adds the least share of its offset that covers it, in every quantity that `counts`. So an
    answer that is covered already adds nothing, and the covariance keeps its direction.
    """

    def cover(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Array, Array]:
        (variance, shares), (needed, is_here) = state, row
        shortfall = xp.where(counts & (needed > variance), 1 - variance / (needed + TINY), 0).max()
        return variance + shortfall * needed, shares + shortfall * is_here

    variance, count = variance_of(budget), len(offsets)
    # The furthest goes first, as it may cover the nearer ones on its way.
    distances = (counts[None, :] * offsets**2 / (variance[None, :] + TINY)).max(axis=1)
    columns = xp.take(offsets, xp.argsort(-distances), axis=0) / COVERED_WITHIN
    start = variance, np.zeros(count)
    shares = folded(cover, start, (columns**2, np.eye(count)))[1]  # pyright: ignore[reportArgumentType]
    return widened(budget, source, columns.T * xp.sqrt(shares)[None, :])


def variance_of(budget: ErrorBudget) -> Float[Array, " rows"]:
    return sum(errors.variance for errors in budget.values())  # pyright: ignore[reportReturnType]


def covariance_of(budget: ErrorBudget) -> Float[Array, "rows rows"]:
    factor = factor_of(budget)
    return factor @ factor.T + xp.diag(sum(x.independent**2 for x in budget.values()))


def factor_of(budget: ErrorBudget) -> Float[Array, "rows k"]:
    """The covariance factor of all but the independent errors."""
    return xp.hstack([errors.factor for errors in budget.values()])


def last_rows(budget: ErrorBudget, count: int) -> ErrorBudget:
    """That of the last so many quantities."""
    return {source: Errors(*(x[-count:] for x in errors)) for source, errors in budget.items()}


def first_rows(budget: ErrorBudget, scales: Float[Array, " some"]) -> ErrorBudget:
    """That of the first few quantities, each multiplied by its scale."""
    rows = slice(len(scales))
    return {
        source: Errors(scales[:, None] * x.factor[rows], scales * x.independent[rows])
        for source, x in budget.items()
    }
