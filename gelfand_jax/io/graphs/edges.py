"""From the edges that a file lists to a network: the checks that every format shares."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ...errors import InputError, Notice, listing
from ...graph.edges import Ends, Label, index_edges
from ...graph.network import Network, indexed_network
from ..labels import notice_alike
from ..text.cells import as_number, key, looks_numeric, unit_in
from ..text.headers import factor_of_name, holds_units, unit_names
from ..units import Role
from .choices import Choices, choose_weight
from .vertices import read_vertex_table


class Listed(NamedTuple):
    """`place(k)` says where edge k stands in the file, as in "line 7"."""

    edges: Any
    values: Float[np.ndarray, " edges"]
    place: Callable[[int], str]
    origin: str
    inverted: bool = False


def network_from(
    listed: Listed, choices: Choices, vertices: Sequence[Label] | None = None, **further: Any
) -> Network:
    """`further` are the keywords of `indexed_network`."""
    choices.notice_unused(["index_base", "matrix", "supports"], "a list of edges")
    reversed = choices.reversed
    labels, ends = index_edges(listed.edges, vertices)
    notice_alike(labels, "vertices")

    def refuse(edge: Any, cause: str) -> InputError:
        u, v = (labels[x] for x in ends[edge])
        return InputError(f"{listed.place(int(edge))}: edge {u}-{v} {cause}")

    if (zero := np.flatnonzero(listed.values == 0)).size:
        what = "reactance" if listed.inverted else "weight"
        raise refuse(zero[0], f"has the {what} 0. It must be positive; correct or remove it.")
    weights = 1 / listed.values if listed.inverted else listed.values
    if reversed == "add":
        ends = _in_first_direction(ends, len(labels))
    elif reversed is None and (both := _two_way(ends, len(labels))).size:
        one_way = len(ends) - 2 * len(both)
        if one_way > len(both):
            raise refuse(
                both[0],
                "is also listed the other way round, and most edges are not. Say --reversed add "
                "if these are parallel edges, or --reversed once if they are one.",
            )
        if one_way:
            pairs = listing(f"{labels[u]}-{labels[v]}" for u, v in ends[both[:9]])
            message = f"Listed both ways, and counted once: {pairs}. To add them: --reversed add."
            warnings.warn(message, Notice, 3)
    further["massless"] = [*further.get("massless", ()), *massless_among(labels, choices)]
    try:
        network = indexed_network(labels, ends, weights, **further)
    except InputError as error:
        negative = np.flatnonzero(weights < 0)
        if not negative.size or "must be positive" not in str(error):
            raise
        cause = (
            "It must be positive, or small enough to leave the network stable; correct it. If it "
            "is a series capacitor, make the bus between it and its line massless, with --massless "
            "or --massless-loads."
        )
        raise refuse(negative[0], f"has the weight {weights[negative[0]]:g}. {cause}") from None
    return replace(network, origin=listed.origin)


def massless_among(labels: Sequence[Label], choices: Choices) -> list[Label]:
    """Those that the user has listed. Whether a network is stable may depend on them."""
    return [] if choices.massless is None else list(read_vertex_table(choices.massless, labels))


def with_taps(listed: Listed, taps: Float[np.ndarray, " edges"]) -> Listed:
    """In the DC model, a transformer's weight is 1 over its reactance times its tap ratio. A ratio
    of 0 stands for a line."""
    if (bad := np.flatnonzero(~(taps >= 0) | np.isinf(taps))).size:
        raise InputError(f"{listed.place(int(bad[0]))}: the tap ratio is {taps[bad[0]]:g}.")
    taps = np.where(taps == 0, 1, taps)
    if not (count := int((taps != 1).sum())):
        return listed
    message = f"The taps of {count} transformers were used, as in the DC model: 1 / (x tap)."
    warnings.warn(message, Notice, 4)
    return listed._replace(values=listed.values * taps, origin=f"{listed.origin} and taps")


def _pair_keys(ends: Ends, size: int) -> np.ndarray:
    return ends[:, 0].astype(np.int64) * size + ends[:, 1]


def _two_way(ends: Ends, size: int) -> np.ndarray:
    """One listing of each edge that is listed in both directions."""
    downward = np.flatnonzero(ends[:, 0] > ends[:, 1])
    return downward[np.isin(_pair_keys(ends[downward, ::-1], size), _pair_keys(ends, size))]


def _in_first_direction(ends: Ends, size: int) -> Ends:
    keys = _pair_keys(np.sort(ends, axis=1), size)
    _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    return ends[first[pair]]


def listed_by_attribute(
    edges: list[Any],
    attributes: list[dict[str, Any]],
    choices: Choices,
    place: Callable[[int], str],
) -> Listed:
    """For formats in which each edge has named attributes."""
    names = dict.fromkeys(name for edge in attributes for name in edge)
    numeric = {
        k: np.mean([looks_numeric(str(edge.get(k)).strip()) for edge in attributes]).item()
        for k in names
    }
    weight = choose_weight(numeric, choices.weight, "attribute")
    values = np.ones(len(edges))
    for k, ((u, v), edge) in enumerate(zip(edges, attributes, strict=True) if weight.name else ()):
        text = str(edge.get(weight.name or "", "")).strip()
        if (value := number_in_attribute(text)) is None:
            found = f"{text!r}" if text else "no number"
            raise InputError(
                f"{place(k)}: edge {u}-{v} has {found} under {weight.name!r}. Give a plain number "
                f"for every edge, or choose from {listing(names)} with --weight."
            )
        values[k] = value
    if weight.name is not None:
        values *= factors_of_attribute(attributes, weight.name, weight.role)
    return Listed(edges, values, place, weight.words("attribute"), weight.inverted)


def number_in_attribute(text: str) -> float | None:
    """None for 1,500 too: there is no column to show what its comma marks."""
    value = None if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text) else as_number(text)
    return value if value is not None and np.isfinite(value) else None


def factors_of_attribute(
    attributes: Sequence[dict[str, Any]], name: str, role: Role
) -> Float[np.ndarray, " items"]:
    """What takes each value to SI. Its unit may be in its name, or in an attribute of its own."""
    present = dict.fromkeys(k for item in attributes for k in item)
    found = [k for names in unit_names(name) for k in present if key(k) in names]
    texts = [next((str(x[k]).strip() for k in found if k in x), "") for x in attributes]
    if not holds_units(texts, role):
        return np.full(len(texts), factor_of_name(name, role))
    if unit_in(name) or not all(texts):
        raise InputError(f"Give the unit of {name!r} once: in its name, or beside every value.")
    factors = {text: factor_of_name(f"{name} ({text})", role) for text in dict.fromkeys(texts)}
    return np.array([factors[text] for text in texts])
