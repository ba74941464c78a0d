"""Graphs as tables: a list of edges, a table of branches, or a matrix."""

import ast
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import InputError, Notice, listing
from ...graph.network import Network
from ..files import PathLike, suffix_of
from ..labels import from_cell, is_whole, typed
from ..text.cells import as_number, key, looks_numeric
from ..text.headers import factor_of_name, factors_of_column
from ..text.table import (
    Row,
    Table,
    content_lines,
    delimiter_of,
    no_header,
    parse_table,
    split_lines,
    without_title,
)
from .choices import REACTANCE, WEIGHT, Choices, Weight, choose_weight
from .edges import Listed, listed_by_attribute, network_from, with_taps
from .matrices import matrix_in, network_of_matrix
from .triplets import matrix_of_triplets

ENDS = [("u", "v"), ("source", "target"), ("from", "to"), ("src", "dst"), ("i", "j")]
ENDS += [("tail", "head"), ("start", "end"), ("source", "destination"), ("fbus", "tbus")]
_PAIRS = [*ENDS, ("1", "2"), ("0", "1"), ("a", "b")]
_STEMS = ("node", "vertex", "bus", "nodeid", "busid", "joint", "v", "n")
ENDS += [(f"{x}{stem}", f"{y}{stem}") for x, y in ENDS for stem in _STEMS]
ENDS += [(f"{stem}{x}", f"{stem}{y}") for x, y in _PAIRS for stem in _STEMS]
ENTRIES = [("row", "col"), ("row", "column")]
ENDS += ENTRIES
# Finite-element codes give these endings to lists of row, column and value.
TRIPLET_SUFFIXES = (".mtx", ".mm", ".sti")
TAP = ("tap", "ratio", "tapratio")
STATUS = ("status", "brstatus", "inservice")
# A file this long is first tried as plain numbers, which is twenty times as quick.
LONG_FILE = 200_000
# MATLAB and SciPy print an entry of a sparse matrix as (2,1) and then its value.
_PRINTED_ENTRY = re.compile(r"(?m)^[ \t]*\((\d+), ?(\d+)\)[ \t]+(?=[-+.\d]\S*[ \t\r]*$)")


def read_edge_list(path: PathLike, text: str, choices: Choices) -> Network:
    if _PRINTED_ENTRY.search(text[:LONG_FILE]):
        table = parse_table(path, _as_triplets(text), no_header)
        return _edges_or_triplets(path, _positional(table, choices), choices, is_announced=True)
    if len(text) > LONG_FILE and (listed := _plain_numbers(text, choices)) is not None:
        return _edges_or_triplets(path, listed, choices)
    if re.search(r"^\S+ \S+ \{.*\}\s*$", text[:LONG_FILE], re.M):
        return network_from(_with_attributes(text, choices), choices)
    table = parse_table(path, text, lambda cells: _end_columns(cells, choices.columns) is not None)
    if table.header is not None:
        return _named(table, table.header, choices)
    is_listed = suffix_of(path) in TRIPLET_SUFFIXES
    if choices.columns is None and not is_listed and (found := matrix_in(table)) is not None:
        return network_of_matrix(path, *found, choices, "the matrix")
    return _edges_or_triplets(path, _positional(table, choices), choices)


def lists_no_edge(text: str, choices: Choices) -> bool:
    """Whether it is the header of a list of edges, and nothing else."""
    lines = content_lines(text[:LONG_FILE])[0]
    if len(lines) != 1:
        return False
    return (
        _end_columns(split_lines(lines, delimiter_of(lines))[0].cells, choices.columns) is not None
    )


def _as_triplets(text: str) -> str:
    """Any other line is refused: it may hold a common factor, such as 1.0e+03 *."""
    for number, line in enumerate(text.splitlines(), 1):
        if not (_PRINTED_ENTRY.match(line) or re.fullmatch(r"\s*(\w+ =)?\s*", line)):
            raise InputError(
                f"line {number}: {line.strip()[:40]!r} is no entry of a printed sparse matrix. "
                "Save the matrix as .mat or Matrix Market, which keep all its digits."
            )
    return _PRINTED_ENTRY.sub(r"\1 \2 ", re.sub(r"\w+ =", "", text))


def _edges_or_triplets(
    path: PathLike, listed: Listed, choices: Choices, is_announced: bool = False
) -> Network:
    is_announced = is_announced or suffix_of(path) in TRIPLET_SUFFIXES
    if (found := matrix_of_triplets(listed, is_announced)) is None:
        return network_from(listed, choices)
    return network_of_matrix(path, *found, choices, "the entries of a matrix")


def _end_columns(cells: list[str], given: Sequence[str] | None) -> list[int] | None:
    names = [key(cell) for cell in cells]
    if given is None and any(as_number(cell) is not None for cell in cells):
        return None
    pairs = ENDS if given is None else [[key(name) for name in given]]
    pair = next((pair for pair in pairs if all(name in names for name in pair)), None)
    return None if pair is None else [names.index(name) for name in pair]


def _listed(
    table: Table, rows: list[Row], ends: list[int], column: int | None, weight: Weight
) -> Listed:
    labels = typed([table.label(row, k) for row in rows for k in ends])
    values = np.array([1.0 if column is None else table.number(row, column) for row in rows])
    if column is not None:
        values *= factors_of_column(table, rows, column, weight.role)
    edges = list(zip(labels[::2], labels[1::2], strict=True))
    return Listed(
        edges, values, lambda k: f"line {rows[k].line}", weight.words("column"), weight.inverted
    )


def _named(table: Table, header: Row, choices: Choices) -> Network:
    ends = _end_columns(header.cells, choices.columns) or []
    for name in ends:
        table.column([key(header.cells[name])])  # refuses a name that is there twice
    status, given = table.column(STATUS), choices.weight
    numeric = {
        name: float(any(looks_numeric(row.at(k)) for row in table.rows))
        for k, name in enumerate(header.cells)
        if k not in (*ends, status)
    }
    reactance = table.column(REACTANCE) if key(header.cells[ends[0]]) == "fbus" else None
    if given is None and reactance is not None and table.column(WEIGHT) is None:
        given = f"1/{header.cells[reactance]}"
    is_matrix = tuple(key(header.cells[k]) for k in ends) in ENTRIES
    has_diagonal = any(row.at(ends[0]) == row.at(ends[1]) for row in table.rows)
    if given is None and (is_matrix or has_diagonal) and (k := table.column(["value"])) is not None:
        given = header.cells[k] if table.column(WEIGHT) is None else None
    try:
        weight = choose_weight(numeric, given, "column")
    except InputError as error:
        raise table.error(header, str(error)) from None
    if weight.name is not None and header.cells.count(weight.name) > 1:
        raise table.error(header, f"two columns are named {weight.name!r}. Keep one of them.")
    rows = table.rows if status is None else _in_service(table, status, weight)
    column = None if weight.name is None else header.cells.index(weight.name)
    # Circuits between two buses add, whichever way each is listed.
    reversed = choices.reversed or ("add" if weight.inverted or reactance is not None else None)
    listed = _listed(table, rows, ends, column, weight)
    is_reactance = weight.inverted and key(weight.name or "") in REACTANCE
    if is_reactance and (tap := table.column(TAP)) is not None:
        listed = with_taps(
            listed, np.array([table.number(x, tap) if x.at(tap) else 0 for x in rows])
        )
    return _edges_or_triplets(table.path, listed, choices._replace(reversed=reversed), is_matrix)


def _in_service(table: Table, column: int, weight: Weight) -> list[Row]:
    """Only among branches is a status sure to mean that."""
    out = [row for row in table.rows if table.flag(row, column) is False]
    if weight.inverted and (odd := [row for row in table.rows if table.flag(row, column) is None]):
        raise table.error(odd[0], f"the status is {odd[0].at(column)!r}. Give 1 or 0.")
    if out:
        fate = "were left out" if weight.inverted else "were kept; remove them if that is wrong"
        lines = listing(row.line for row in out)
        warnings.warn(f"Lines {lines} of {table.path} are out of service, and {fate}.", Notice, 4)
    return [row for row in table.rows if not weight.inverted or table.flag(row, column)]


def _positional(table: Table, choices: Choices) -> Listed:
    rows = without_title(table)
    width, first = len(rows[0].cells), rows[0]
    rest = {from_cell(cell) for row in rows[1:] for cell in row.cells[:2]}
    worded = bool(rest) and all(as_number(cell) is None for cell in first.cells)
    is_header = worded and (all(map(is_whole, rest)) or width == 3)
    if width not in (2, 3) or is_header or choices.columns or choices.weight not in (None, "none"):
        raise table.error(
            first,
            f"{listing(first.cells)} is neither a known header nor an edge. Name the columns u,v,w "
            "(or source,target,weight), say which are the ends with --columns, or give two labels "
            "and an optional weight on each line.",
        )
    for row in rows:
        for cell in row.cells[:2]:
            if (as_number(cell) or 0) % 1 and (
                width == 2 or all(is_whole(from_cell(r.cells[2])) for r in rows)
            ):
                raise table.error(
                    row,
                    f"{cell} looks like a weight, not a label. Give the header u,v,w.",
                )
    is_counting = first.cells == ["0", "1", "2"][:width] and (width == 3 or "0" not in rest)
    if rest and (is_counting or (worded and rest.isdisjoint(first.cells))):
        edge = f"Line {first.line} of {table.path} was read as edge {'-'.join(first.cells[:2])}"
        message = f"{edge}. If it is a header, remove it or give --columns."
        warnings.warn(message, Notice, 4)
    if table.comment is not None and len(re.findall(r"[^\s,;]+", table.comment.cells[0])) == width:
        order, line = ", ".join("uvw"[:width]), table.comment.line
        message = f"The columns of {table.path} were read as {order}, and not by line {line}."
        warnings.warn(message, Notice, 4)
    weighted = width == 3 and choices.weight is None
    return _listed(table, rows, [0, 1], 2 if weighted else None, Weight("3" if weighted else None))


def _plain_numbers(text: str, choices: Choices) -> Listed | None:
    """Whole numbers as labels and at most a weight, with nothing to wonder about; else None."""
    first, _, body = text.partition("\n")
    delimiter = next((mark for mark in ",\t" if mark in first), " ")
    names = [key(name) for name in first.strip().split(delimiter)]
    headed = (
        tuple(names[:2]) in set(ENDS) - set(ENTRIES)
        and len(names) <= 3
        and all(x in WEIGHT for x in names[2:])
    )
    row = (
        rf"(?:0|[1-9][0-9]{{0,14}}){delimiter}(?:0|[1-9][0-9]{{0,14}})"
        + rf"{delimiter}[0-9.eE+-]+" * (len(names) == 3)
    )
    body = body if headed else text
    if (
        choices.weight
        or choices.columns
        or not re.fullmatch(rf"(?:{row}\r?\n)*+(?:{row})?\s*", body)
    ):
        return None
    try:
        numbers = np.loadtxt(io.StringIO(body), delimiter=delimiter, ndmin=2)
    except ValueError:
        return None
    if not np.isfinite(numbers).all() or first.strip() == delimiter.join("012"):
        return None
    name = None if len(names) < 3 else first.strip().split(delimiter)[2] if headed else "3"
    values = np.ones(len(numbers)) if name is None else numbers[:, 2]
    values = values * factor_of_name(name or "", Weight(name).role)
    return Listed(
        numbers[:, :2].astype(np.int64),
        values,
        lambda k: f"line {k + 1 + headed}",
        Weight(name).words("column"),
    )


def _with_attributes(text: str, choices: Choices) -> Listed:
    """NetworkX's default edge list: two labels and a dictionary on each line."""
    lines, labels, attributes = [], [], []
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip() or line.startswith("#"):
            continue
        parts = re.fullmatch(
            r"(\S+) (\S+) (\{.*\})\s*", re.sub(r"np\.\w+\(([^()]*)\)", r"\1", line)
        )
        try:
            attributes.append(
                {str(k): x for k, x in ast.literal_eval(parts[3] if parts else "").items()}
            )
        except (ValueError, SyntaxError, AttributeError):
            raise InputError(
                f"line {number}: this is not two labels and a dictionary of NetworkX's."
            ) from None
        assert parts is not None
        lines.append(number)
        labels += [from_cell(parts[1]), from_cell(parts[2])]
    ends: Any = typed(labels)
    edges = list(zip(ends[::2], ends[1::2], strict=True))
    return listed_by_attribute(edges, attributes, choices, lambda k: f"line {lines[k]}")
