"""A smooth prior: log mu as a sum of the graph's gentlest patterns.

They are the lowest eigenvectors of the Laplacian with unit edge weights. One with the eigenvalue
k^2 has the variance exp(-k^2 length^2 / 2), as in a Gaussian field that is correlated over `length`
edges. Patterns too rough to matter are left out, so that a large graph has few unknowns.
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
from .fit.unknowns import WEAK_PRIOR_STD, Unknowns, Vector

# Patterns are kept down to this share of the largest variance, and there may be so many.
LEAST_VARIANCE, MOST_PATTERNS = 1e-5, 400
FIRST_COUNT = 64
# With no `prior_std`, log mu varies about its mean by this much.
DEFAULT_STD = 0.5


@pytree
class SmoothUnknowns(Unknowns):
    """The weights' entries of x are the sizes of the `patterns`, whose mean squares are 1. The
    first is a constant. The others' variances are `shares` of the whole."""

    patterns: Float[Array, "n groups"]
    shares: Float[Array, " groups"]

    @property
    def are_log_weights(self) -> bool:
        return False

    def at_vertices(self, entries: Float[Array, "p ..."]) -> Float[Array, "n ..."]:
        return self.patterns @ entries[: self.groups]

    def by_group(self, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        return values @ self.patterns / len(values)

    def vertex_precision(self) -> Float[Array, " n"]:
        return 1 / (self.patterns**2 @ (1 / self.precision))

    def with_guess(self, log_mu: Float[Array, " n"], std: Float[Array, " n"]) -> "Unknowns":
        variances = self.shares * xp.where(xp.isfinite(std), std, DEFAULT_STD).mean() ** 2
        precision = 1 / xp.where(np.arange(self.groups) == 0, WEAK_PRIOR_STD**2, variances)
        return replace(self, mean=self.by_group(log_mu), precision=precision)

    def deviation(self, x: Vector) -> Vector:
        """The level is left to the data."""
        return super().deviation(x) * (np.arange(len(x)) > 0)

    def prior_matrix(self) -> Float[Array, "p p"]:
        return xp.diag(self.precisions() * (np.arange(self.size) > 0))


def smoothed(unknowns: Unknowns, topology: Topology, length: float) -> SmoothUnknowns:
    patterns, shares = _patterns(topology.condensed, length)
    fields: dict[str, Any] = vars(unknowns) | {"centred": False, "owner": 0 * unknowns.owner}
    fields |= {"mean": 0 * shares, "patterns": patterns, "shares": shares}
    level = unknowns.mean.mean() * np.ones(len(patterns))
    smooth: Any = SmoothUnknowns(**fields).with_guess(level, xp.full(1, DEFAULT_STD))
    return smooth


@lru_cache(maxsize=2)
def _patterns(topology: Topology, length: float) -> tuple[np.ndarray, np.ndarray]:
    n, highest = topology.n, -2 * np.log(LEAST_VARIANCE) / length**2
    adjacency = topology.adjacency[:n, :n]
    if csgraph.connected_components(adjacency)[0] > 1:
        raise InputError("A smooth prior needs a connected graph. Fit one component at a time.")
    laplacian = sp.csr_array(csgraph.laplacian(adjacency))
    count = min(FIRST_COUNT, n)
    eigenvalues, vectors = lowest_modes(laplacian, np.ones(n), count)
    while eigenvalues[-1] < highest and count < n:
        # On a surface the eigenvalues rise in proportion to their number.
        wanted = min(int(1.1 * count * highest / eigenvalues[-1]) + 1, n)
        if count >= MOST_PATTERNS or wanted > 2 * MOST_PATTERNS:
            least = length * (1.2 * max(wanted, count) / MOST_PATTERNS) ** 0.5
            raise InputError(
                f"smooth is {length:g}, which leaves over {MOST_PATTERNS} patterns free on this "
                f"graph. Try {np.ceil(least):g} edges or more, or use groups."
            )
        eigenvalues, vectors = lowest_modes(
            laplacian, np.ones(n), count := min(wanted, MOST_PATTERNS)
        )
    variances = np.exp(-eigenvalues[eigenvalues <= highest] * length**2 / 2)
    return vectors[:, : len(variances)] * n**0.5, variances / (variances[1:].sum() or 1)
