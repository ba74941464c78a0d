"""From a user's list of edges to a simple graph on vertex indices."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..core.checks import require
from ..core.tracing import is_traced, on_host
from ..errors import InputError, Notice, listing

Label = Hashable
Ends = Int[np.ndarray, "edges 2"]
# The two directions of an edge agree within this share, or in 32 bits within so many roundings.
SAME_WEIGHT, ROUNDINGS = 1e-9, 4


def plain_labels(labels: Any, name: str) -> list[Label]:
    """Labels as Python objects, so that they compare and print as the user wrote them."""
    if isinstance(labels, np.ndarray | Array):
        labels = _concrete(labels, name).tolist()
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(f"{name} is {labels!r}. Give a list of vertex labels.")
    return [x.item() if isinstance(x, np.generic) else _hashable(x, name) for x in labels]


def _hashable(label: Any, name: str) -> Label:
    """An array of one number has no hash, so the number stands for it, inside a tuple too."""
    try:
        hash(label)
    except TypeError:
        if isinstance(label, tuple):
            return tuple(_hashable(part, name) for part in label)
        if isinstance(label, np.ndarray | Array) and not label.ndim:
            return _concrete(label, name).item()
        raise InputError(
            f"{name} holds a list where a label belongs. Give one label per vertex."
        ) from None
    return label


def _concrete(labels: Shaped[np.ndarray | Array, "..."], name: str) -> Shaped[np.ndarray, "..."]:
    if (host := on_host(labels)) is None:
        raise InputError(
            f"{name} is traced by jit or vmap, and labels must be static. Convert them with "
            "numpy.asarray outside that function, and do not pass them to it as an argument."
        )
    return host


def positions_of(
    labels: Sequence[Label], among: Sequence[Label], name: str
) -> Int[np.ndarray, " k"]:
    """Where each label stands in `among`."""
    index = {label: i for i, label in enumerate(among)}
    if unknown := [repr(label) for label in labels if label not in index]:
        raise InputError(
            f"Unknown label, or index out of range, in {name}: {listing(unknown)}. "
            f"Choose from {listing(map(repr, among), 5)}."
        )
    return np.array([index[label] for label in labels], dtype=np.int64)


def require_distinct(labels: Sequence[Label], name: str) -> None:
    seen: set[Label] = set()
    for label in labels:
        if label in seen:
            raise InputError(f"Vertex {label} is listed twice in {name}. List it once.")
        seen.add(label)


def index_edges(edges: Any, vertices: Iterable[Label] | None) -> tuple[tuple[Label, ...], Ends]:
    """Vertex labels, and edges as indices. Integers ascend; other labels keep their order."""
    if isinstance(edges, np.ndarray | Array):
        array = _concrete(edges, "edges")
        if array.ndim != 2 or array.shape[1] != 2:
            raise InputError(f"edges has shape {array.shape}, not (any, 2). Give a row per edge.")
        if array.dtype.kind == "f":
            raise InputError("edges holds floats. Give labels, or convert with .astype(int).")
        if array.dtype.kind in "iu" and array.min(initial=0) < 0:
            raise InputError(f"edges holds {array.min()}, an index out of range. Count from 0.")
        if array.dtype.kind in "iu" and vertices is None:
            labels, inverse = np.unique(array, return_inverse=True)
            return tuple(labels.tolist()), inverse.reshape(-1, 2)
        edges = array.tolist()
    flat: list[Label] = []
    for edge in edges:
        if isinstance(edge, np.ndarray | Array):
            edge = _concrete(edge, "edges").tolist()
        if not isinstance(edge, tuple | list) or len(edge) != 2:
            raise InputError(f"The edge {edge!r} is not a pair. Give (u, v), and weights apart.")
        flat.extend(edge)
    flat = plain_labels(flat, "edges")
    if vertices is None:
        found: list[Any] = list(dict.fromkeys(flat))
        order = sorted(found) if all(isinstance(x, int) for x in found) else found
    else:
        order = plain_labels(vertices, "vertices")
        require_distinct(order, "vertices")
    return tuple(order), positions_of(flat, order, "edges").reshape(-1, 2)


def simplify(
    labels: Sequence[Label], ends: Ends, weights: Float[Array, " edges"]
) -> tuple[Ends, Float[Array, " simple"]]:
    """Drop loops, sum parallel edges, and count an edge listed in both directions once."""
    loops = ends[:, 0] == ends[:, 1]
    keys = ends.min(axis=1).astype(np.int64) * len(labels) + ends.max(axis=1)
    _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(ends) and not loops.any():
        return ends, weights
    if loops.any():
        where = listing(labels[i] for i in ends[loops, 0])
        warnings.warn(f"Loops enter no equation and were dropped, at {where}.", Notice, 4)

    def names(pairs: np.ndarray) -> str:
        return listing(f"{labels[u]}-{labels[v]}" for u, v in ends[first[pairs]])

    onward = (ends[:, 0] == ends[first[pair], 0]) & ~loops
    back = ~onward & ~loops
    is_two_way = np.bincount(pair, back) > 0

    def totals(values: Any, side: Bool[np.ndarray, " edges"]) -> Any:
        if isinstance(values, np.ndarray):
            return np.bincount(pair, values * side)
        return jnp.zeros(len(first), values.dtype).at[pair[side]].add(values[side])

    def disagreement(clash: Bool[np.ndarray, " pairs"]) -> str:
        return (
            f"Listed in both directions with different weights: edge {names(clash)}. Edges "
            "have no direction: make the weights equal, or, for parallel edges that should "
            "be summed, list them in the same direction."
        )

    host, kept = on_host(weights), np.sort(first[~loops[first]])
    if host is None or is_traced(weights):
        # Each direction gets half of the derivative, so that a step along it keeps them equal.
        both = totals(weights, ~loops) / (1 + is_two_way).astype(weights.dtype)
        simple = both[pair[kept]]
    else:
        simple = jnp.asarray(totals(host, onward)[pair[kept]], weights.dtype)
    # Under jit the check is a callback, which a list without such edges is spared.
    if is_two_way.any():
        there, again = (totals(weights if host is None else host, x) for x in (onward, back))
        tolerance = max(SAME_WEIGHT, ROUNDINGS * float(jnp.finfo(weights.dtype).eps))
        clash = is_two_way & (abs(there - again) > tolerance * abs(again))
        simple = require(simple, ~clash.any(), disagreement, clash)
    if (parallel := np.bincount(pair, onward) > 1).any():
        warnings.warn(f"Parallel edges were summed: {names(parallel)}.", Notice, 4)
    return ends[kept], simple
