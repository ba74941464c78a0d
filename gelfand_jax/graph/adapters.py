"""Edge lists from other libraries' objects."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from ..errors import InputError, Notice, listing
from .definiteness import PRINTING_ERROR, SINGULAR, is_semidefinite
from .edges import Label

Edges = list[tuple[Label, Label]]
# Terms that cancel leave entries of this relative size.
ROUNDING = 1e-14
MATRICES = ("adjacency", "stiffness")


def edges_of_matrix(
    matrix: Any, labels: list[Label] | None, kind: str | None
) -> tuple[list[Label], Edges, Float[np.ndarray, " edges"], Float[np.ndarray, " vertices"] | None]:
    """Labels, edges, weights and grounding of an adjacency or a stiffness matrix."""
    matrix = matrix if sp.issparse(matrix) else np.asarray(matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise InputError(
            f"The matrix has shape {matrix.shape} and type {matrix.dtype}. Give a square real "
            "adjacency or stiffness matrix."
        )
    names: list[Label] = list(range(matrix.shape[0])) if labels is None else labels
    if len(names) != matrix.shape[0]:
        raise InputError(f"{len(names)} labels for {matrix.shape[0]} rows. Give one for each.")
    entries = sp.csr_array(matrix, dtype=float, copy=True)
    entries.eliminate_zeros()
    if not np.isfinite(entries.data).all():
        raise InputError("The matrix holds NaN or infinity. Give finite values only.")
    entries = _without_rounding(entries)
    uneven = sp.coo_array(abs(entries - entries.T) > PRINTING_ERROR * abs(entries))
    if uneven.nnz:
        i, j = uneven.row[0], uneven.col[0]
        raise InputError(
            f"The matrix is asymmetric: entry ({names[i]}, {names[j]}) is {entries[i, j]:g}, and "
            f"({names[j]}, {names[i]}) is {entries[j, i]:g}. Give both triangles, equal."
        )
    entries = (entries + entries.T) / 2
    upper = sp.coo_array(sp.triu(entries, k=1))
    edges = [(names[i], names[j]) for i, j in zip(upper.row, upper.col, strict=True)]
    if (kind or _kind_of(entries, upper.data)) == "adjacency":
        return names, edges, upper.data, None
    return names, edges, np.negative(upper.data), _grounding(entries, upper.data)


def _kind_of(entries: sp.csr_array, couplings: Float[np.ndarray, " edges"]) -> str:
    diagonal, negative = entries.diagonal(), (couplings < 0).sum()
    # The majority decides, so that a stray sign is reported as the bad edge that it is.
    if 2 * negative > len(couplings):
        return "stiffness"
    if negative and ((diagonal > 0).all() or (diagonal < 0).any()):
        return "stiffness"
    if not diagonal.any():
        return "adjacency"
    no_massless = np.zeros(len(diagonal), bool)
    if not (len(couplings) and (diagonal > 0).all() and is_semidefinite(entries, no_massless)):
        warnings.warn("The diagonal of the adjacency matrix was dropped.", Notice, 4)
        return "adjacency"
    is_pattern = (entries.data == entries.data[0]).all()
    kind, other = MATRICES if is_pattern else reversed(MATRICES)
    message = (
        "The matrix could be an adjacency matrix with loops, or a stiffness matrix. It was read as "
        f"one of {kind}. To choose, give --matrix {other} or --matrix {kind}; in from_matrix, that "
        "is kind."
    )
    warnings.warn(message, Notice, 4)
    return kind


def _grounding(
    entries: sp.csr_array, couplings: Float[np.ndarray, " edges"]
) -> Float[np.ndarray, " vertices"]:
    """The row sums, less those that printing or rounding has left."""
    diagonal, sums = entries.diagonal(), np.asarray(entries.sum(axis=1), float)
    shares = sums / np.where(diagonal != 0, np.abs(diagonal), 1)
    is_floating = np.abs(shares).max() <= PRINTING_ERROR
    if is_floating or ((couplings < 0).all() and shares.min() >= -PRINTING_ERROR):
        # Among springs, negative sums can only be rounding, so they show how large rounding is.
        return np.where(shares > max(SINGULAR, -3 * shares.min()), sums, 0.0)
    # The lowest modes of a beam hang on the last digits of its diagonal, so those are kept.
    return np.where(np.abs(shares) > ROUNDING, sums, 0.0)


def _without_rounding(entries: sp.csr_array) -> sp.csr_array:
    """Drops what terms that cancelled have left: entries far below the largest in both rows."""
    listed = sp.coo_array(entries)
    sizes = abs(entries).max(axis=1).toarray().ravel()
    kept = np.abs(listed.data) > ROUNDING * np.minimum(sizes[listed.row], sizes[listed.col])
    return sp.csr_array((listed.data[kept], (listed.row[kept], listed.col[kept])), entries.shape)


def edges_of_networkx(graph: Any, weight: str | None) -> tuple[Edges, list[float], Any]:
    """Edges, weights and, if every node has them, positions."""
    if not hasattr(graph, "is_multigraph"):
        raise InputError(f"Expected a NetworkX graph, not {type(graph).__name__}.")
    rows = list(graph.edges(data=True))
    present = {key for *_, attributes in rows for key in attributes}
    if weight is None:
        usual = [key for key in present if str(key).lower() in ("weight", "w")]
        weight = max(usual, key=lambda key: (len(key), key), default=None)
        numbers = {k for *_, edge in rows for k, x in edge.items() if isinstance(x, float | int)}
        if weight is None and (unused := sorted(map(repr, numbers - {"key", "id"}))):
            warnings.warn(f"Edges have weight 1: their {listing(unused)} was not used.", Notice, 3)
    weights = []
    for u, v, attributes in rows:
        try:
            weights.append(1.0 if weight is None else float(attributes[weight]))
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"Edge {u}-{v} has no number under {weight!r}. Give one for every edge, or name "
                f"another attribute; edges have: {listing(sorted(map(str, present))) or 'none'}."
            ) from None
    return [(u, v) for u, v, _ in rows], weights, node_positions(graph)


def node_positions(graph: Any) -> Float[np.ndarray, "vertices 2"] | None:
    for keys in (("pos",), ("x", "y"), ("Longitude", "Latitude")):
        try:
            points = np.array([[node[k] for k in keys] for node in graph.nodes.values()], float)
        except (KeyError, TypeError, ValueError):
            continue
        if points.size == 2 * len(graph) and np.isfinite(points).all():
            return points.reshape(-1, 2)
    return None
