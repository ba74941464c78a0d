"""The small changes of a network that would explain the data as well, and what is said of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..core.arrays import to_device
from ..diagnostics.assessment import alarm_level
from ..errors import Remark, listing, plus_minus
from ..estimation.result import LOOSEST, Fitted
from ..graph.edges import Label
from .stepwise import TO_STAY, Estimates, Regression

# If no edge is beyond doubt, an absent one must be seen to be below this many of its units.
NOTICEABLE = 0.1
UNIQUE = (
    "A spectrum fixes a network only among graphs that meet the two-points condition; others may "
    "have the same one. The graph that was found "
)
BRIEFLY_UNIQUE = "The answer is unique only among graphs that meet the two-points condition."
MEMBERSHIP = {
    "holds": "meets that condition.",
    "fails": "does not meet it, so it is only the sparsest that was found to explain the data.",
    "unknown": "is not known to meet it.",
}


class Doubts(NamedTuple):
    """A spring that is there is in doubt if it is not determined. One that is absent is in doubt if
    the data cannot rule out one as strong as the weakest that is determined."""

    regression: Regression
    estimates: Estimates
    in_doubt: Bool[np.ndarray, " c"]

    @classmethod
    def of(cls, regression: Regression) -> "Doubts":
        found, is_edge = regression.estimates(regression.in_draft), regression.is_edge
        is_firm = found.present & (found.std <= LOOSEST * found.springs)
        of_edges, of_all = (
            found.springs[among].min() if among.any() else NOTICEABLE
            for among in (is_firm & is_edge, is_firm)
        )
        may_hide = found.springs + TO_STAY * found.std > np.where(is_edge, of_edges, of_all)
        return cls(regression, found, np.where(found.present, ~is_firm, may_hide))

    @property
    def asks_for_more(self) -> bool:
        """Whether the data call for an absent spring beyond doubt. It may be a negative one, which
        no network has."""
        scores = self.estimates.scores[~self.estimates.present]
        return bool((scores**2 > alarm_level(len(scores))).any())

    def rivals(self) -> Float[np.ndarray, "k kept"]:
        """For each absent spring in doubt, the relative change of the weights and of the present
        springs if it were as strong as it can be: until the data object, or another has gone."""
        found, n = self.estimates, len(self.regression.draft.mu)
        wanted = self.in_doubt & ~found.present
        sizes = np.append(np.ones(n), self.regression.springs[found.present])
        slopes = found.moves[:, wanted[~found.present]].T / sizes
        strongest = (found.springs + TO_STAY * found.std)[wanted]
        return slopes * np.minimum(strongest, 1 / np.abs(slopes).max(axis=1))[:, None]

    def ends_in_doubt(self) -> Bool[np.ndarray, " n"]:
        return np.isin(
            np.arange(len(self.regression.draft.mu)), self.regression.ends[self.in_doubt]
        )

    def fitted(self, labels: tuple[Label, ...]) -> dict[str, Fitted]:
        """The entries "doubtful_edges" and "doubtful_ground" of a result, if they have any."""
        regression, found, entries = self.regression, self.estimates, {}
        for name, kind in (("edges", regression.is_edge), ("ground", ~regression.is_edge)):
            if len(rows := np.flatnonzero(self.in_doubt & kind)):
                places = (
                    (labels[x], labels[y]) if y < len(labels) else labels[x]
                    for x, y in regression.ends[rows].tolist()
                )
                columns = (found.springs, found.std, regression.springs)
                arrays = [(regression.unit * x)[rows] for x in columns] + [rows < 0]
                entries[f"doubtful_{name}"] = Fitted(tuple(places), *to_device(arrays))
        return entries

    def faintest_seen(self) -> float:
        """The weight from which an absent edge that is not in doubt would have been found."""
        found, regression = self.estimates, self.regression
        among = ~found.present & ~self.in_doubt & regression.is_edge
        return float(
            (regression.unit * (found.springs + TO_STAY * found.std))[among].max(initial=0)
        )


def doubts_in_words(doubtful: dict[str, Fitted]) -> list[str]:
    hints = []
    if (edges := doubtful.get("doubtful_edges")) is not None:
        columns = (np.asarray(x).tolist() for x in (edges.value, edges.std, edges.nominal))
        rows = list(zip(edges.labels, *columns, strict=True))
        if weak := [f"{u}-{v} ({plus_minus(w, std)})" for (u, v), w, std, kept in rows if kept]:
            hints.append(f"These edges are weak beside the noise, and in doubt: {listing(weak)}.")
        if absent := [f"{u}-{v}" for (u, v), _, _, kept in rows if not kept]:
            hints.append(f"These edges were not needed, but may be there: {listing(absent)}.")
    if (ground := doubtful.get("doubtful_ground")) is not None:
        hints.append(
            f"The data leave in doubt how far these vertices are grounded: "
            f"{listing(ground.labels)}. Any hidden weight that depends on it stays free."
        )
    return [Remark(hint) for hint in hints]


def uniqueness_in_words(condition: str) -> Remark:
    """From what `two_points_condition` says of the graph."""
    membership = MEMBERSHIP[condition]
    return Remark(UNIQUE + membership, f"{BRIEFLY_UNIQUE} This one {membership}")
