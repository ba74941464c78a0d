"""Which column or attribute holds the weights, and which the labels: one rule for every format.

A usual name is taken. Anything else that could be meant is neither taken nor dropped in silence.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ...errors import InputError, Notice, argument, listing
from ..files import PathLike
from ..labels import clean
from ..text.cells import key
from ..units import COMPLIANCE, STIFFNESS, Role

WEIGHT = ("w", "weight", "weights", "edgeweight", "stiffness", "conductance")
REACTANCE = ("x", "brx", "reactance", "xpu")
COUNTERS = re.compile(r"(edge|row|link)?(id|index|number|no|nr|key|label|name)?|unnamed[0-9]*")
NAMES = ("label", "name")


class Choices(NamedTuple):
    """What the user has said about a graph file. See `read_network`."""

    weight: str | None = None
    columns: Sequence[str] | None = None
    label: str | None = None
    reversed: str | None = None
    index_base: int | None = None
    massless_loads: bool = False
    massless: PathLike | None = None
    matrix: str | None = None
    supports: str | None = None

    def notice_unused(self, names: Sequence[str], what: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                warnings.warn(f"{argument(name)} has no effect on {what}.", Notice, 4)


class Weight(NamedTuple):
    """`name` is None for weights of 1."""

    name: str | None
    inverted: bool = False

    @property
    def role(self) -> Role:
        return COMPLIANCE if self.inverted else STIFFNESS

    def words(self, kind: str) -> str:
        if self.name is None:
            return "weights of 1"
        return f"weights from {'1 over ' if self.inverted else ''}{kind} {self.name!r}"


def choose_weight(numeric: Mapping[str, float], given: str | None, kind: str) -> Weight:
    """`numeric` is the share of the edges that have a number under each name."""
    if given == "none":
        return Weight(None)
    if given is not None:
        for text, inverted in ((given, False), (given.removeprefix("1/"), True)):
            names = [x for x in numeric if x == text] or [x for x in numeric if key(x) == key(text)]
            if len(names) == 1 and (inverted or text in numeric or not text.startswith("1/")):
                return Weight(names[0], inverted)
        raise InputError(
            f"no single {kind} is named {given!r}. Choose from {listing(numeric) or 'none'}."
        )
    usual = [name for name in numeric if key(name) in WEIGHT]
    if len(usual) > 1:
        raise InputError(
            f"{' and '.join(map(repr, usual))} could each be the weight. Choose one with --weight."
        )
    if usual:
        return Weight(usual[0])
    others = [x for x, share in numeric.items() if share and not COUNTERS.fullmatch(key(x))]
    if any(numeric[name] == 1 or kind == "column" for name in others):
        raise InputError(
            f"no {kind} is named w or weight, but there are numbers under "
            f"{listing(map(repr, others))}. {_advice(others)}, or --weight none for weights of 1."
        )
    if others:
        message = (
            f"Edges have weight 1: only some have a number under {listing(map(repr, others))}."
        )
        warnings.warn(message, Notice, 3)
    return Weight(None)


def _advice(names: list[str]) -> str:
    if reactance := next((name for name in names if key(name) in REACTANCE), None):
        literal = f"--weight {reactance} for the numbers as they are"
        return (
            f"In a power grid the weight is 1/{reactance}: say --weight 1/{reactance}, or {literal}"
        )
    return f"Say --weight {names[0] if len(names) == 1 else 'NAME'} to use them"


def choose_labels(
    nodes: Mapping[Any, Mapping[str, Any]], given: str | None, ids_are_names: bool
) -> tuple[list[str], str]:
    """The label of each node, and where they came from. Only some formats let ids be names."""
    ids = [clean(x) for x in nodes]
    everywhere = set.intersection(*(set(node) for node in nodes.values())) if nodes else set()

    def under(name: str) -> list[str]:
        return [clean(node[name]) for node in nodes.values()]

    if given is not None and given not in everywhere | {"id"}:
        names = listing(["id", *sorted(everywhere)])
        raise InputError(f"Not every node has the attribute {given!r}. Choose from {names}.")
    if given is not None:
        labels = ids if given == "id" else under(given)
        if len(set(labels)) < len(labels):
            raise InputError(f"Several nodes have the same {given}. Choose another with --label.")
        return labels, f"labels from {given!r}"
    present = sorted({k for node in nodes.values() for k in node if key(k) in NAMES}, key=key)
    generated = not ids_are_names or ids == [f"n{k}" for k in range(len(ids))]
    for name in present if generated else ():
        labels = [clean(node.get(name, x)) for x, node in nodes.items()]
        if len(set(labels)) == len(labels):
            return labels, f"labels from {name!r}"
    if present and generated:
        warnings.warn(f"Each {present[0]} is not distinct, so vertices go by their ids.", Notice, 3)
    elif (
        present
        and ids in ([str(k + first) for k in range(len(ids))] for first in (0, 1))
        and ids != [clean(node.get(present[0], x)) for x, node in nodes.items()]
    ):
        message = (
            f"Vertices go by their ids, which are only numbers. For names: --label {present[0]}."
        )
        warnings.warn(message, Notice, 3)
    return ids, "labels from the ids"
