"""The prior widths of blocks of unknowns, by their marginal likelihood in a linear model.

Up to a constant, the chi-squared of coefficients y is y'Ry - 2h'y. Give each block the prior
N(0, w^2), with all the w^2 on the diagonal of W. Twice the log of the marginal likelihood is then

    h' (R + 1/W)^-1 h - log det(1 + W R)

Blocks can stand in for each other, so the likeliest widths are not the whole answer. A Gibbs
sampler over the widths finds the others that fit about as well.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from ..estimation.uncertainty import ROUNDING

# The widths that a block can have, beside zero.
WIDTHS = np.exp2(np.arange(-13.0, 2.0))
# Beforehand, a block is as likely to be absent as present, and then any of the widths is as likely
# as another. This is twice the log of the odds against one of them.
COST_OF_A_BLOCK = 2 * np.log(len(WIDTHS))
# The sampler goes through the blocks this many times.
SWEEPS = 40

# A width for each block, which is zero if the block is absent.
Widths = tuple[float, ...]


class BlockModel:
    """`normal` is R and `pull` is h. The blocks follow each other, with these `sizes`, and none
    is wider than its entry in `largest`."""

    def __init__(
        self,
        normal: Float[np.ndarray, "m m"],
        pull: Float[np.ndarray, " m"],
        sizes: Sequence[int],
        largest: Sequence[float],
    ) -> None:
        # R is what is left of a cancellation, so rounding may have made it indefinite. Its most
        # negative curvature shows the size of that rounding, and nothing smaller is believed.
        curvatures, directions = np.linalg.eigh(normal)
        is_seen = curvatures > max(-2 * curvatures[0], ROUNDING * curvatures[-1])
        directions = directions[:, is_seen]
        self.normal = directions * curvatures[is_seen] @ directions.T
        self.pull = directions @ (pull @ directions)
        self.largest = largest
        self.block_of = np.repeat(np.arange(len(sizes)), sizes)
        self.none: Widths = (0.0,) * len(sizes)
        self._gains = functools.cache(self._gains_of)

    def _factored(self, widths: Widths) -> tuple[Int[np.ndarray, " k"], np.ndarray, np.ndarray]:
        """The coefficients that are present, their widths, and the Cholesky factor of 1 + wRw."""
        each = np.take(widths, self.block_of)
        present = np.flatnonzero(each)
        matrix = self.normal[np.ix_(present, present)] * np.outer(each[present], each[present])
        shift = 1 + ROUNDING * np.trace(matrix)
        return present, each[present], np.linalg.cholesky(matrix + shift * np.eye(len(present)))

    def _whitened(self, widths: Widths, columns: np.ndarray) -> np.ndarray:
        """A matrix C for which C'C is columns' (R + 1/W)^-1 columns."""
        present, each, factor = self._factored(widths)
        if not len(present):
            return columns[present]
        return scipy.linalg.solve_triangular(factor, each[:, None] * columns[present], lower=True)

    def explained(self, widths: Widths) -> float:
        """The fall in chi-squared, less the cost of the priors, from y = 0 to the best y."""
        return float((self._whitened(widths, self.pull[:, None]) ** 2).sum())

    def evidence(self, widths: Widths) -> float:
        """Twice the log of the posterior odds of these widths, against no block at all."""
        log_determinant = 2 * np.log(np.diag(self._factored(widths)[2])).sum()
        return self.explained(widths) - log_determinant - COST_OF_A_BLOCK * np.count_nonzero(widths)

    def posterior(
        self, widths: Widths, effects: Float[np.ndarray, "n m"]
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
        """The mean and the covariance of `effects @ y`."""
        whitened = self._whitened(widths, np.column_stack([self.pull, effects.T]))
        return whitened[:, 0] @ whitened[:, 1:], whitened[:, 1:].T @ whitened[:, 1:]

    def _gains_of(self, block: int, others: Widths) -> Float[np.ndarray, " 1+widths"]:
        """What this block adds to the evidence of the others: at zero, and at each width."""
        own = np.flatnonzero(self.block_of == block)
        whitened = self._whitened(others, np.column_stack([self.pull, self.normal[:, own]]))
        pull = self.pull[own] - whitened[:, 0] @ whitened[:, 1:]
        normal = self.normal[np.ix_(own, own)] - whitened[:, 1:].T @ whitened[:, 1:]
        curvatures, directions = np.linalg.eigh(normal)
        growth = 1 + np.outer(WIDTHS**2, np.maximum(curvatures, 0))
        gains = WIDTHS**2 * ((pull @ directions) ** 2 / growth).sum(axis=1)
        gains = gains - np.log(growth).sum(axis=1) - COST_OF_A_BLOCK
        return np.append(0, np.where(self.largest[block] < WIDTHS, -np.inf, gains))

    def _with(self, widths: Widths, block: int, rng: np.random.Generator | None = None) -> Widths:
        """With the best width for this block, or with one that is drawn from its posterior."""
        gains = self._gains(block, (*widths[:block], 0.0, *widths[block + 1 :]))
        if rng is not None:
            gains = gains + 2 * rng.gumbel(size=len(gains))
        chosen = float(np.append(0, WIDTHS)[np.argmax(gains)])
        return (*widths[:block], chosen, *widths[block + 1 :])

    def climbed(self, widths: Widths, free: Sequence[int]) -> Widths:
        """A local maximum of the evidence, by the best change to one of the `free` blocks."""
        while True:
            best = max((widths, *(self._with(widths, k) for k in free)), key=self.evidence)
            if not self.evidence(best) > self.evidence(widths):
                return widths
            widths = best

    def sampled(self, widths: Widths, free: Sequence[int]) -> list[Widths]:
        """Draws from the posterior of the `free` blocks' widths. The seed is fixed."""
        rng, draws = np.random.default_rng(0), []
        for block in list(free) * SWEEPS:
            draws.append(widths := self._with(widths, block, rng))
        return draws

    def likeliest(self, widths: Widths, free: Sequence[int]) -> Widths:
        """The best that the sampler meets on its way from these widths."""
        climbed = self.climbed(widths, free)
        met = dict.fromkeys([climbed, *self.sampled(climbed, free)])
        return self.climbed(max(met, key=self.evidence), free)
