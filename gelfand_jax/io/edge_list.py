"""Graphs as lists of edges."""

import re

from ..graph.network import Network
from .files import PathLike
from .labels import from_cell, is_whole, typed
from .table import Row, Table, as_number, key, read_table, without_title

ENDS = [
    ("u", "v"),
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("i", "j"),
    ("tail", "head"),
]
ENDS += [("start", "end"), ("fbus", "tbus"), ("frombus", "tobus"), ("fromnode", "tonode")]
ENDS += [("fromnodeid", "tonodeid"), ("source", "destination")]
ENDS += [(f"{word}1", f"{word}2") for word in ("node", "vertex", "bus", "v", "n")]
WEIGHT = ("w", "weight", "weights", "edgeweight", "stiffness", "conductance")
COUNTERS = re.compile(r"(edge|row)?(id|index|number|no|nr)?|unnamed[0-9]*")


def read_edge_list(path: PathLike, weight: str | None) -> Network:
    table = read_table(path, lambda cells: _end_names(cells) is not None)
    rows, ends, column = (
        _positional(table, weight) if table.header is None else _named(table, table.header, weight)
    )
    labels = typed([table.label(row, k) for row in rows for k in ends])
    edges = list(zip(labels[::2], labels[1::2], strict=True))
    if column is None:
        return Network.from_edges(edges)
    weights = [table.number(row, column) for row in rows]
    for row, (u, v), value in zip(rows, edges, weights, strict=True):
        if value <= 0:
            raise table.error(
                row,
                f"edge {u}-{v} has the weight {value:g}. It must be positive; correct or remove "
                "it.",
            )
    return Network.from_edges(edges, weights)


def _end_names(cells: list[str]) -> tuple[str, str] | None:
    names = {key(cell) for cell in cells}
    if any(as_number(cell) is not None for cell in cells):
        return None
    return next((pair for pair in ENDS if names.issuperset(pair)), None)


def _named(
    table: Table, header: Row, weight: str | None
) -> tuple[list[Row], list[int], int | None]:
    ends = [table.column([name]) or 0 for name in _end_names(header.cells) or ()]
    if weight == "none":
        return table.rows, ends, None
    if (column := table.column([key(weight)] if weight else WEIGHT)) is not None:
        return table.rows, ends, column
    if weight:
        raise table.error(
            header, f"no column is named {weight!r}. Choose from {', '.join(header.cells)}."
        )
    for k, name in enumerate(header.cells):
        if k not in ends and table.is_numeric(k) and not COUNTERS.fullmatch(key(name)):
            raise table.error(
                header,
                f"no column is named w or weight, but {name!r} holds numbers. Say --weight "
                f"{name} to use them, or --weight none for weights of 1.",
            )
    return table.rows, ends, None


def _positional(table: Table, weight: str | None) -> tuple[list[Row], list[int], int | None]:
    rows = without_title(table)
    width, first = len(rows[0].cells), rows[0]
    numbered = len(rows) > 1 and all(
        is_whole(from_cell(cell)) for row in rows[1:] for cell in row.cells[:2]
    )
    wordy = numbered and all(as_number(cell) is None for cell in first.cells)
    if width not in (2, 3) or wordy or weight not in (None, "none"):
        raise table.error(
            first,
            "this is neither a known header nor an edge. Name the columns u,v,w (or source,"
            "target,weight), or give two labels and an optional weight on each line.",
        )
    for row in rows:
        if width == 2 and (as_number(row.cells[1]) or 0) % 1:
            raise table.error(
                row,
                f"{row.cells[1]} looks like a weight, not a label. Give the columns u,v,w, with a "
                "header.",
            )
    return rows, [0, 1], 2 if width == 3 and weight is None else None
