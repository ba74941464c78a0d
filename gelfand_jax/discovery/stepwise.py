"""Which springs the data need: stepwise regression on a fit that is linearised in all of them.

The unknowns v are the log weights and the stiffness of every candidate spring, present or not. Near
the fit, chi-squared is the quadratic

    chi2(v + d) = chi2(v) + 2 g'd + d'N d

so its minimum over any set of springs takes one linear solve, and no new fit.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csgraph

from ..core.arrays import to_host, xp
from ..diagnostics.score_test import CANCELLED
from ..estimation.noise import level_of
from ..estimation.uncertainty import student_factor
from ..graph.topology import adjacency_matrix
from ..likelihoods.modal.columns import Springs
from ..likelihoods.modal.jacobian import Linearisation, normal_equations
from .draft import Draft, DraftFit, Ends, unseen_vertices

# A spring is dropped if it is within so many standard errors of zero.
TO_STAY = 4.0
# It is added from this many, which chance gives one of 3,000 pairs once in a hundred times.
TO_ENTER = 4.5
# Each candidate is a column of a Jacobian. Beyond this many pairs, only the nearest are tried.
MOST_PAIRS = 2000
# Exact data are taken to have this noise. The normal equations square the rounding, so an edge that
# is fainter still could not be told from it.
LEAST_NOISE = 1e-7


class Estimates(NamedTuple):
    """The minimum over the springs that are `present`.

    Attributes:
        springs, std: For each candidate. One that is absent has those that it would get if it alone
            were added; its error is infinite if the others could stand in for it exactly.
        change: What the minimum adds to v.
        moves: What a unit of each absent spring does to the log weights and the present springs.
    """

    present: Bool[np.ndarray, " c"]
    springs: Float[np.ndarray, " c"]
    std: Float[np.ndarray, " c"]
    change: Float[np.ndarray, " n+c"]
    moves: Float[np.ndarray, "kept absent"]

    @property
    def scores(self) -> Float[np.ndarray, " c"]:
        return self.springs / self.std


class Regression:
    """The springs of the draft come first among the candidates. Each is measured in its own `unit`,
    the geometric mean of the stiffness at its ends, so that stiff and soft parts compare."""

    def __init__(self, found: DraftFit) -> None:
        self.draft, (term,) = found.draft, found.fit.terms
        draft, n = self.draft, len(found.draft.mu)
        self.ends = np.vstack([draft.ends, _absent_springs(draft)])
        self.is_edge = self.ends[:, 1] < n
        self.in_draft = np.arange(len(self.ends)) < len(draft.ends)
        totals = np.bincount(draft.ends.ravel(), np.repeat(draft.springs, 2), n + 1)[:n]
        totals = np.where(totals > 0, totals, totals.max() or 1.0)
        self.unit = np.sqrt(
            totals[np.where(self.ends < n, self.ends, self.ends[:, :1])].prod(axis=1)
        )
        self.springs = np.pad(draft.springs, (0, len(self.ends) - len(draft.ends))) / self.unit

        # These take NumPy's arrays as well as JAX's.
        arrays: Any = self.ends.T, np.zeros((0, n)), np.zeros((len(self.ends), draft.watched))
        log_mu, comparison = xp.log(draft.mu), term.point.comparison
        at = Linearisation(comparison, term.weights, log_mu, Springs(*arrays), False, True)
        gradient, normal, _ = to_host(normal_equations(at, xp.ones_like(term.weights)))
        units = np.append(np.ones(n), self.unit)
        self.gradient, self.normal = units * gradient, normal * np.outer(units, units)
        self.chi_squared = float(((term.weights * comparison.error) ** 2).sum())
        self.values = int((term.weights > 0).sum())
        stated = found.setup.model.stated
        levels = np.maximum(np.nan_to_num(stated), LEAST_NOISE)
        self.least_variance = float(((levels / level_of(term.noise.variances)) ** 2).min())
        self.is_stated = bool((stated > 0).all())

    def estimates(self, present: Bool[np.ndarray, " c"]) -> Estimates:
        n, normal = len(self.draft.mu), self.normal
        kept = np.append(np.ones(n, bool), present)
        change = np.append(np.zeros(n), np.where(present, 0, -self.springs))
        # A prior of one unit holds what the data leave free.
        inverse = np.linalg.inv(
            normal[np.ix_(kept, kept)] + self.least_variance * np.eye(kept.sum())
        )
        change[kept] = -inverse @ (self.gradient + normal @ change)[kept]
        slope = self.gradient + normal @ change
        freedom = max(self.values - kept.sum(), 1)
        variance = (self.chi_squared + (self.gradient + slope) @ change) / freedom
        variance *= 1 if self.is_stated else student_factor(freedom) ** 2
        variance = max(variance, self.least_variance)

        coupling, own = normal[np.ix_(kept, ~kept)], np.diag(normal)[~kept]
        moves = -inverse @ coupling
        curvatures = own + (coupling * moves).sum(axis=0)
        curvatures = np.where(curvatures > CANCELLED * own, curvatures, 0)
        springs, variances = self.springs + change[n:], np.zeros(len(present))
        springs[~present] = np.where(curvatures > 0, -slope[~kept] / curvatures, 0)
        variances[present], variances[~present] = np.diag(inverse)[n:], 1 / curvatures
        return Estimates(present, springs, np.sqrt(variance * np.abs(variances)), change, moves)

    def stepwise(self, present: Bool[np.ndarray, " c"]) -> Estimates:
        """Adds the clearest absent spring, or else drops the least clear, until neither is due.
        With more changes than there are vertices, the linear model would be far from the truth."""
        now = self.estimates(present)
        for _ in range(len(self.draft.mu)):
            entering = np.where(now.present, -np.inf, now.scores)
            step = entering.argmax() if entering.max() > TO_ENTER else self._leaving(now)
            if step is None:
                break
            now = self.estimates(now.present ^ (np.arange(len(self.ends)) == step))
        return now

    def _leaving(self, now: Estimates) -> int | None:
        """A vertex must stay attached, since each has a mode."""
        weak, draft = np.flatnonzero(now.present & (now.scores < TO_STAY)), self.draft
        for spring in weak[np.argsort(now.scores[weak])].tolist():
            others = self.ends[now.present & (np.arange(len(self.ends)) != spring)]
            if not unseen_vertices(others, len(draft.mu), draft.watched).any():
                return spring
        return None

    def draft_at(self, now: Estimates) -> Draft:
        """A spring that had to stay keeps its value if it would turn negative."""
        draft = self.draft
        springs = self.unit * np.where(now.springs > 0, now.springs, np.maximum(self.springs, 1e-3))
        mu = draft.mu * np.exp(now.change[: len(draft.mu)].clip(-1, 1))
        return Draft.of(mu, self.ends[now.present], springs[now.present], draft.watched)


def _absent_springs(draft: Draft) -> Ends:
    """The nearest pairs with no edge, and the vertices with no grounding."""
    n = len(draft.mu)
    hops = csgraph.shortest_path(adjacency_matrix(draft.ends[draft.is_edge], n), unweighted=True)
    pairs = np.argwhere(np.triu(hops > 1))
    pairs = pairs[np.argsort(hops[tuple(pairs.T)], kind="stable")[:MOST_PAIRS]]
    free = np.setdiff1d(np.arange(n), draft.ends[~draft.is_edge, 0])
    return np.vstack([pairs, np.column_stack([free, np.full(len(free), n)])])
