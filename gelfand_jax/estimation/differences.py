"""What a comparison of states returns."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.special import ndtri

from ..errors import listing, plus_minus
from .display import Display, value_cells, yes_or_no
from .result import Result, Status, is_single

# With no change anywhere, some change is called significant this often.
FALSE_CHANGE = 0.01
# A change counts as detectable if it would be found this often.
POWER = 0.95
POWER_Z = float(ndtri(POWER))


def critical_z(count: int) -> float:
    """The z-score from which one of so many changes is significant, by Bonferroni's bound."""
    return float(-ndtri(FALSE_CHANGE / 2 / max(count, 1)))


def detectable_z(count: int) -> float:
    """The size, in standard errors, from which one of so many changes is detectable."""
    return critical_z(count) + POWER_Z


class SingleChange(NamedTuple):
    """One hypothesis about a state, if no more than one thing has changed in it.

    These are the entries of `Changes.singles`. `str()` gives one in words.

    Attributes:
        state: The name of the state.
        kind: "mu", "edges" or "ground"; or "none" for no change at all.
        labels: The vertex or the edge. Mirror images, which the data cannot tell apart, are listed
            together, and the change is at one of them.
        change: The later value less that of the base.
        std: The standard error of that change.
        probability: The probability of this hypothesis, among those of its state.

    Examples:
        Two natural frequencies cannot give three changes, but they can place a single one:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> states = [
        ...     gj.Spectrum(gj.boundary_spectrum(graph, mu, modes=2).eigenvalues)
        ...     for mu in ([1.0, 2.0, 3.0], [1.0, 2.2, 3.0])
        ... ]
        >>> found = gj.changes(graph, states, fixed={0: 1.0, 1: 2.0, 2: 3.0}, noise=0.001)
        >>> best = found.singles[0]
        >>> print(best.kind, best.labels, f"{best.change:+.1f}")
        mu (1,) +0.2
    """

    state: Any
    kind: str
    labels: tuple[Any, ...]
    change: float
    std: float
    probability: float

    def __str__(self) -> str:
        if self.kind == "none":
            return f"no change (probability {self.probability:.1%})"
        places = " or ".join(place_in_words(self.kind, label) for label in self.labels)
        size = plus_minus(self.change, self.std, "+")
        return f"{places} by {size} (probability {self.probability:.1%})"


def place_in_words(kind: str, label: Any) -> str:
    if kind == "edges":
        return f"edge {label[0]}-{label[1]}"
    return f"weight {label}" if kind == "mu" else f"the grounding of {label}"


class Differences(eqx.Module):
    """How quantities of one kind differ between each later state and the base.

    `Changes` is one of these for the vertex weights, and holds others as `edges` and `ground`. In
    the shapes, "later" is the number of states after the base, and "size" the number of labels.

    Attributes:
        labels: The vertices or the edges, in the order of the last axis.
        change: The later value less that of the base, of shape (later, size).
        std: The standard error of the change, of shape (later, size); NaN where there is none.
        significant: Whether the change is beyond chance, of shape (later, size), at one false alarm
            in a hundred for all the changes together. The test is of the ratio of the two values,
            so it does not depend on how well the values themselves are known.
        determined: Whether the data pin the change down, of shape (later, size).
        detectable: The smallest change that these data would have shown 19 times in 20, of shape
            (later, size).
        value: The values themselves, of shape (1 + later, size). The base is row 0.
        value_std: The standard errors of those values, of shape (1 + later, size).

    Examples:
        The second spring has lost a tenth of its stiffness:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> damaged = graph.replace(weights=[1.0, 0.9])
        >>> states = [gj.boundary_spectrum(x, [1.0, 2.0, 3.0]) for x in (graph, damaged)]
        >>> edges = gj.changes(graph, states, what="edges", noise=0.001).edges
        >>> print(edges.labels, edges.significant[0], f"{edges.change[0, 1]:.2f}")
        ((0, 1), (1, 2)) [False  True] -0.10
    """

    labels: tuple[Any, ...] = eqx.field(static=True, repr=False)
    change: Float[Array, "later size"]
    std: Float[Array, "later size"]
    significant: Bool[Array, "later size"]
    determined: Bool[Array, "later size"]
    detectable: Float[Array, "later size"]
    value: Float[Array, "states size"]
    value_std: Float[Array, "states size"]


class Changes(Differences):
    """What `changes` returns: the `Differences` of the vertex weights, and all else that it found.

    It prints as a table. In the shapes, "later" is the number of states after the base.

    Attributes:
        labels: The interior vertices, in the order of the last axis.
        change: Each later weight less that of the base, of shape (later, n).
        std: The standard error of the change, of shape (later, n); NaN where there is none.
        significant: Whether the change is beyond chance, of shape (later, n), at one false alarm in
            a hundred for all the changes together.
        determined: Whether the data pin the change down, of shape (later, n).
        detectable: The smallest change that these data would have shown 19 times in 20, of shape
            (later, n).
        value: The weights in each state, of shape (1 + later, n). The base is row 0.
        value_std: The standard errors of those weights, of shape (1 + later, n).
        states: The name of each state, the base first.
        what: What was free to change: "mu", "edges" or "both".
        threshold: How many standard errors make a change significant. It grows with the number of
            changes that were sought.
        edges: The `Differences` of the edge weights; None unless they were free to change.
        ground: The `Differences` of the grounding; None unless the edges were free to change.
        status: "ok" if the data are explained and every change is determined. The weights
            themselves need not be.
        singles: Where the data are too few to place a change, the single changes that would explain
            them, each a `SingleChange`. Those of each state come in order of probability.
        hints: What would account for a failed check, and what the data cannot tell apart.
        base: The `Result` for the base state. It has the misfit and the log of the whole fit, the
            fitted edges and gains, and what is `predicted` of every data set.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> empty, loaded = (gj.boundary_spectrum(graph, [1.0, x, 3.0]) for x in (2.0, 2.2))
        >>> found = gj.changes(graph, {"empty": empty, "loaded": loaded}, noise=0.001)
        >>> found.states
        ('empty', 'loaded')
        >>> print(found.mu.round(2))
        [[1.  2.  3. ]
         [1.  2.2 3. ]]
    """

    states: tuple[Any, ...] = eqx.field(static=True)
    what: str = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    edges: Differences | None
    ground: Differences | None
    status: Status
    singles: tuple[SingleChange, ...] = eqx.field(static=True)
    hints: tuple[str, ...] = eqx.field(static=True)
    base: Result = eqx.field(repr=False)

    @property
    def mu(self) -> Float[Array, "states n"]:
        """The weights in each state, which is another name for `value`.

        Returns:
            An array of shape (states, n). The base is row 0.
        """
        return self.value

    def __repr__(self) -> str:
        return display_of(self).shortened().text() if is_single(self, 2) else super().__repr__()

    def _repr_html_(self) -> str | None:
        return display_of(self).shortened().html() if is_single(self, 2) else None


def by_kind(changes: Changes) -> dict[str, Differences]:
    """Those that have any entries, under the names that `SingleChange.kind` gives them."""
    kinds = {"mu": changes, "edges": changes.edges, "ground": changes.ground}
    return {kind: x for kind, x in kinds.items() if x is not None and x.labels}


def significant_in_words(changes: Changes) -> list[str]:
    """A sentence for each later state."""
    sentences = []
    for row, state in enumerate(changes.states[1:]):
        found = [
            f"{place_in_words(kind, x.labels[k])} by "
            + plus_minus(float(x.change[row, k]), float(x.std[row, k]), "+")
            for kind, x in by_kind(changes).items()
            for k in np.flatnonzero(x.significant[row]).tolist()
        ]
        words = "shows no significant change"
        if found:
            words = f"has changed: {listing(found)}"
        elif not all(x.determined[row].all() for x in by_kind(changes).values()):
            words = "may have changed or not: some of its changes are not determined"
        sentences.append(f"State {state} {words}.")
    return sentences


def verdict_in_words(changes: Changes) -> str:
    determined = np.concatenate([np.ravel(x.determined) for x in by_kind(changes).values()])
    verdict = (
        f"{changes.status}: determined {determined.sum()} of {len(determined)} changes from state "
        f"{changes.states[0]}; misfit {float(changes.base.misfit):.2g}."
    )
    # A fit that has failed its checks shows neither a change nor the lack of one.
    findings = [] if changes.status == "doubtful" else significant_in_words(changes)
    return "\n".join([*findings, verdict])


def display_of(changes: Changes) -> Display:
    rows = [("state", "place", "change", "std", "significant")]
    for row, state in enumerate(changes.states[1:]):
        for kind, x in by_kind(changes).items():
            columns = (np.asarray(y)[row].tolist() for y in (x.change, x.std, x.significant))
            for label, change, std, significant in zip(x.labels, *columns, strict=True):
                place, cells = place_in_words(kind, label), value_cells(change, std, "+")
                rows.append((str(state), place, *cells, yes_or_no(significant)))
    return Display(verdict_in_words(changes), rows, changes.status.reasons + changes.hints, 2)
