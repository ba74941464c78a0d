"""A smooth prior: log mu as a sum of the patterns that vary most slowly over the graph.

They are the lowest eigenvectors of the Laplacian with unit edge weights. Their variances are those
of a Matern field that is correlated over `length` edges. Rougher patterns are left out, so that a
large graph has few unknowns, and their variance goes to the error bars.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float
from scipy.sparse import csgraph

from ..core.arrays import pytree, xp
from ..errors import InputError
from ..forward.sparse import lowest_modes
from ..graph.topology import Topology
from .blocks import Parameters, Tangents
from .weights import WEAK_PRIOR_STD, Groups, LogMu, Weights

# A pattern with the eigenvalue k^2 has the variance (1 + k^2 length^2 / (2 FALL))^-FALL. A Gaussian
# fall is too steep: on an irregular mesh even a linear field is a little rough.
FALL = 4
# Patterns are added until those left out hold no more than this share of the variance.
NEGLIGIBLE = 1e-4
# Each pattern is an unknown, so there are at most this many.
MOST_PATTERNS = 256
# If that limit leaves out more than this share of the variance, the length is refused as too short.
MOST_LEFT_OUT = 0.04
# This many eigenvalues are computed first, to estimate how many patterns are needed.
FIRST_COUNT = 64
# With no `prior_std`, log mu varies about its mean by this much.
DEFAULT_STD = 0.5


@pytree
class SmoothWeights(Weights):
    """The unknowns are the coefficients of patterns, in place of log weights.

    Attributes:
        patterns: One in each column, with a mean square of 1. The first is a constant.
        shares: The share of the prior variance in each pattern. The constant's is not used.
        left_out: The share of all the rougher patterns, which are not fitted.
        vertex_bounds: The lowest and the highest log mu at each vertex.
    """

    patterns: Float[Array, "n groups"]
    shares: Float[Array, " groups"]
    left_out: Float[Array, ""]
    vertex_bounds: Float[Array, "2 n"] | None

    @property
    def are_log_mu(self) -> bool:
        return False

    def at_vertices(self, values: Float[Array, "groups ..."]) -> Float[Array, "n ..."]:
        return self.patterns @ values

    def with_bounds(self, log_bounds: Float[Array, "2 n"]) -> Weights:
        """Bounds on the weights are not bounds on single coefficients, so log mu is clipped."""
        return replace(self, vertex_bounds=log_bounds)

    def log_mu(self, y: Groups) -> LogMu:
        field = super().log_mu(y)
        return field if self.vertex_bounds is None else xp.clip(field, *self.vertex_bounds)

    def push(self, y: Groups, dy: Array, parameters: Parameters, tangents: Tangents) -> Array:
        """A weight that is clipped does not move."""
        is_inside = self.log_mu(y) == super().log_mu(y)
        return is_inside[:, None] * super().push(y, dy, parameters, tangents)

    def by_group(self, values: LogMu) -> Groups:
        return values @ self.patterns / len(values)

    def rise_for(self, shortfall: LogMu) -> Groups:
        """Only the constant pattern lowers no weight."""
        return self.by_group(shortfall.max() + 0 * shortfall)

    def vertex_precision(self) -> LogMu:
        return 1 / (self.patterns**2 @ self.std**2)

    def unfitted_std(self) -> Float[Array, ""]:
        return xp.sqrt(self.left_out / self.shares[-1]) * self.std[-1]

    def with_guess(self, log_mu: LogMu, std: LogMu) -> Weights:
        stds = xp.sqrt(self.shares) * xp.where(xp.isfinite(std), std, DEFAULT_STD).mean()
        stds = xp.where(np.arange(len(stds)) == 0, WEAK_PRIOR_STD, stds)
        return replace(self, mean=self.by_group(log_mu), std=stds)

    def constrained(self, offsets: Array) -> Array:
        """The constant pattern has no prior, so the data alone set the mean of log mu."""
        return xp.concatenate([0 * offsets[:1], offsets[1:]])


def smoothed(weights: Weights, topology: Topology, length: float) -> Weights:
    patterns, shares, left_out = _patterns(topology.condensed, length)
    fields: dict[str, Any] = vars(weights) | {"centred": False, "owner": 0 * weights.owner}
    fields |= {"patterns": patterns, "shares": shares, "left_out": left_out, "vertex_bounds": None}
    level = xp.mean(weights.mean) * np.ones(len(patterns))
    return SmoothWeights(**fields).with_guess(level, xp.full(1, DEFAULT_STD))


@lru_cache(maxsize=2)
def _patterns(topology: Topology, length: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `patterns`, `shares` and `left_out` of `SmoothWeights`."""
    n = topology.n
    adjacency = topology.adjacency[:n, :n]
    if csgraph.connected_components(adjacency)[0] > 1:
        raise InputError("A smooth prior needs a connected graph. Fit one component at a time.")
    laplacian = sp.csr_array(csgraph.laplacian(adjacency))
    eigenvalues, vectors = lowest_modes(laplacian, np.ones(n), min(FIRST_COUNT, n))
    beyond = _shares(eigenvalues, n, length)[1]
    count = min(1 + int((beyond > NEGLIGIBLE).sum()), MOST_PATTERNS)
    if beyond[count - 1] > MOST_LEFT_OUT:
        longer = length * np.geomspace(1, 1e4, 100)
        least = next(x for x in longer if _shares(eigenvalues, n, x)[1][count - 1] < MOST_LEFT_OUT)
        raise InputError(
            f"smooth is {length:g}, which leaves over {MOST_PATTERNS} patterns free on this "
            f"graph. Try {np.ceil(least):g} edges or more, or use groups."
        )
    if count > len(eigenvalues):
        eigenvalues, vectors = lowest_modes(laplacian, np.ones(n), count)
    shares, beyond = _shares(eigenvalues, n, length)
    return vectors[:, :count] * n**0.5, shares[:count], np.asarray(beyond[count - 1])


def _shares(
    lowest: Float[np.ndarray, " some"], n: int, length: float
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """The share of the variance in each pattern, and in all those after it."""
    # The higher eigenvalues are extrapolated as on a surface, in proportion to their number.
    higher = lowest[-1] * np.arange(len(lowest) + 1, n + 1) / len(lowest)
    variances = (1 + np.append(lowest, higher) * length**2 / (2 * FALL)) ** -FALL
    shares = variances / (variances[1:].sum() or 1)
    return shares, np.append(np.cumsum(shares[:0:-1])[::-1], 0)
