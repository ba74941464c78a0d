"""The block of the vertex weights: a log weight for each group of vertices that is not fixed."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import TINY, add_at, max_at, pytree, static, xp
from ..core.checks import require
from .blocks import Block, Parameters, Tangents

# With no guess, log mu is taken to lie within about this of its own mean. That matters only
# where the data are silent.
WEAK_PRIOR_STD = 2.0
LogMu = Float[Array, " n"]
Groups = Float[Array, " groups"]


@pytree
class Weights(Block):
    """It is empty if every weight is fixed, or given by a formula.

    Attributes:
        owner: The place in y of each vertex's log weight; -1 if it is fixed.
        log_fixed: The log weights of the fixed vertices. Its other entries do not count.
        centred: Whether the prior leaves the common level of the log weights free.
        total: What the weights that are not fixed add up to, if that is known.
        bounds: The lowest and the highest y.
    """

    owner: Int[Array, " n"]
    log_fixed: LogMu
    centred: bool = static()
    total: Float[Array, ""] | None
    bounds: Float[Array, "2 groups"] | None

    @property
    def are_log_mu(self) -> bool:
        """Whether y is just log mu."""
        return len(self.std) == len(self.owner) and self.total is None

    def at_vertices(self, values: Float[Array, "groups ..."]) -> Float[Array, "n ..."]:
        """Each vertex gets the value of its group, and a fixed one gets zero."""
        nothing = np.zeros((1, *values.shape[1:]))
        return xp.take(xp.concatenate([values, nothing]), self.owner, axis=0)

    def by_group(self, values: LogMu) -> Groups:
        """The mean over each group."""
        nothing = np.zeros(len(self.std) + 1)
        sums, counts = (add_at(nothing, self.owner, x)[:-1] for x in (values, 1.0))
        return sums / counts

    def where_free(self, log_mu: Float[Array, "..."]) -> LogMu:
        """These log weights, or this one level, wherever a weight is not fixed."""
        return xp.where(self.owner >= 0, log_mu, self.log_fixed)

    def log_mu(self, y: Groups) -> LogMu:
        logs = self.at_vertices(y)
        if self.total is not None:
            logs = logs + xp.log(self.total / ((self.owner >= 0) * xp.exp(logs)).sum())
        return self.where_free(logs)

    def apply(self, y: Groups, parameters: Parameters) -> LogMu:
        return self.log_mu(y)

    def push(self, y: Groups, dy: Array, parameters: Parameters, tangents: Tangents) -> Array:
        moved = self.at_vertices(dy)
        if self.total is None:
            return moved
        of_total = xp.exp(self.log_mu(y)) / self.total @ moved
        return moved - (self.owner >= 0)[:, None] * of_total[None, :]

    def nearest(self, log_mu: LogMu) -> Groups:
        """The y that comes nearest to these log weights, bounds aside."""
        logs = self.by_group(log_mu)
        return logs if self.total is None else self.by_group(self.log_mu(logs))

    def rise_for(self, shortfall: LogMu) -> Groups:
        """The change of y that makes up for log weights which are too low by this much. A group
        rises by the mean over those of its vertices that need to."""
        return self.by_group(shortfall) / (self.by_group(1.0 * (shortfall > 0)) + TINY)

    def constrained(self, offsets: Array) -> Array:
        return offsets - offsets.mean(axis=0, keepdims=True) if self.centred else offsets

    def vertex_precision(self) -> LogMu:
        """The precision of the prior on each vertex's log weight."""
        return self.at_vertices(self.precisions())

    def unfitted_std(self) -> Any:
        """The prior standard deviation of the part of log mu that y cannot express."""
        return 0.0

    def with_guess(self, log_mu: LogMu, std: LogMu) -> "Weights":
        """With the prior N(log_mu, std^2) on the log weights."""
        return replace(self, mean=self.nearest(log_mu), std=self.by_group(std), centred=False)

    def with_bounds(self, log_bounds: Float[Array, "2 n"]) -> "Weights":
        """A group must keep within the bounds of every one of its vertices."""
        endless = np.full(len(self.std) + 1, -np.inf)
        low, high = (
            sign * max_at(endless, self.owner, sign * bound)[:-1]
            for sign, bound in zip((1, -1), log_bounds, strict=True)
        )
        message = "The bounds of the vertices in one group do not overlap. Widen them, or ungroup."
        return replace(
            self, bounds=require(xp.stack([low, high]), (low < high).all(), lambda: message)
        )
