"""Graphs as adjacency or stiffness matrices: Matrix Market, MATLAB, or a table."""

import io
import itertools
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...core.arrays import to_device
from ...errors import InputError, Notice, listing
from ...graph.network import Network
from ..arrays import as_texts
from ..files import MOST_VERTICES, PathLike, require_sane
from ..labels import from_cell, typed
from ..text.cells import as_number, key
from ..text.headers import UNIT_COLUMNS, factor_of_name, unit_names
from ..text.table import Row, Table, notice_units_in
from ..units import STIFFNESS
from .choices import Choices
from .edges import massless_among
from .supports import without_supports
from .triplets import folded

_INDEX, _VALUE = r"\+?[0-9]+", r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


def network_of_matrix(
    path: PathLike, matrix: Any, texts: list[str], choices: Choices, name: str
) -> Network:
    size, labels = np.shape(matrix)[0], typed(texts)
    if len(labels) != size or len(set(labels)) != size:
        if labels:
            message = (
                f"The labels in {path} are not one for each row and distinct, and were not used."
            )
            warnings.warn(message, Notice, 3)
        if choices.index_base is None:
            message = f"The rows of {path} are vertices 1 to {size}; --index-base 0 counts from 0."
            warnings.warn(message, Notice, 3)
        first = 1 if choices.index_base is None else choices.index_base
        labels = range(first, first + size)
    else:
        choices.notice_unused(["index_base"], "a matrix with labels of its own")
    choices.notice_unused(["reversed"], "a matrix")
    massless, every = massless_among(labels, choices), labels
    if choices.matrix != "adjacency":
        matrix, labels = without_supports(matrix, labels, massless, choices.supports)
    kept = set(labels)
    network = Network.from_matrix(
        matrix, labels=labels, massless=[x for x in massless if x in kept], kind=choices.matrix
    )
    kind = ", a stiffness matrix with entries of both signs" if network.is_assembled else ""
    held = tuple(x for x in every if x not in kept)
    network = replace(network, origin=f"weights from {name}{kind}", held=held)
    if choices.weight != "none":
        return network
    ones, zeros = to_device((np.ones(len(network.weights)), np.zeros(len(labels))))
    return replace(network, weights=ones, ground=zeros, origin="weights of 1", is_assembled=False)


def network_of_variables(path: PathLike, arrays: dict[str, Any], choices: Choices) -> Network:
    square = [k for k, x in arrays.items() if x.ndim == 2 and x.shape[0] == x.shape[1] > 1]
    given = None if choices.weight == "none" else choices.weight
    # A field of a struct is there under its own name too.
    plain = [name for name in square if name.rpartition(".")[2] not in square or "." not in name]
    usual = [name for name in plain if name in ("A", "K", "W")]
    names = [name for name in square if name == given] if given else usual or plain
    if len(names) != 1:
        raise InputError(
            "Say which square matrix is the graph, with --weight NAME. The file has: "
            f"{listing(plain) or 'none'}."
        )
    texts = as_texts(arrays.get(choices.label or "labels", []))
    if choices.label and not texts:
        raise InputError(
            f"There are no labels named {choices.label!r}. Choose from {listing(arrays)}."
        )
    matrix = arrays[names[0]] * _factor_of_variable(path, arrays, names[0])
    if unused := [name for name in arrays if key(name) in ("ground", "massless")]:
        message = (
            f"The variable {unused[0]} of {path} was not used. Give it with --{key(unused[0])}."
        )
        warnings.warn(message, Notice, 3)
    network = network_of_matrix(path, matrix, texts, choices, f"variable {names[0]!r}")
    shape = len(network.vertices), 2
    points = next(
        (arrays[k] for k in ("xy", "coords") if np.shape(arrays.get(k, 0)) == shape), None
    )
    return network if points is None else replace(network, positions=np.array(points, float))


def _factor_of_variable(path: PathLike, arrays: dict[str, Any], name: str) -> float:
    """Its unit is in a variable such as K_unit or Units."""
    for names in unit_names(name.rpartition(".")[2]):
        stated = {x for k in arrays if key(k) in names for x in as_texts(arrays[k])}
        if len(stated) > 1:
            raise InputError(f"The matrix has several units: {listing(sorted(stated))}. Give one.")
        if stated:
            return factor_of_name(f"{name} ({stated.pop()})", STIFFNESS)
    if unread := [k for k in arrays if any(key(x) in UNIT_COLUMNS for x in k.split("."))]:
        message = f"{listing(unread)} in {path} was not read. Give one text, as in unit = 'N/mm'."
        warnings.warn(message, Notice, 4)
    return factor_of_name(name, STIFFNESS)


def matrix_in(table: Table) -> tuple[np.ndarray, list[str]] | None:
    """The matrix and any labels, if a table with no header of edges is square and symmetric."""
    rows, skip = list(itertools.dropwhile(lambda row: len(row.cells) < 2, table.rows)), 0
    if len(rows) < 2:
        return None
    first = rows[0].cells
    texts = [from_cell(cell) for cell in first[-(len(rows) - 1) :]] if len(rows) > 2 else []
    is_named = len(first) < len(rows) or as_number(first[0]) is None
    if (
        is_named
        and [x.casefold() for x in texts] == [from_cell(row.at(0)).casefold() for row in rows[1:]]
        and len(rows[1].cells) == len(rows)
    ):
        rows, skip, texts = rows[1:], 1, [from_cell(row.at(0)) for row in rows[1:]]
    elif len(rows) == len(first) + 1 > 2 and (len(first) > 3 or not _could_be_edges(rows)):
        texts = [table.label(rows[0], k) for k in range(len(first))]
        rows = rows[1:]
    else:
        texts = []
    size = len(rows)
    cells = [
        [row.at(skip + k) for k in range(size)] for row in rows if len(row.cells) <= size + skip
    ]
    # With the same labels along both sides it is a matrix, and a bad cell is named below.
    if len(cells) < size or not (
        skip or all(as_number(x) is not None for row in cells for x in row)
    ):
        return None
    matrix = np.array([[table.number(row, skip + k) for k in range(size)] for row in rows])
    could_be_edges = not texts and _could_be_edges(rows)
    is_lopsided = size <= 3 and not skip and not np.allclose(matrix, matrix.T)
    if could_be_edges or is_lopsided:
        return None
    # A unit may stand in the corner, or in a title.
    notice_units_in(table.path, [(x.line, x.at(0)) for x in table.rows if len(x.cells) == 1])
    corner = first[0] if skip and len(first) > size else ""
    return matrix * factor_of_name(corner, STIFFNESS), texts


def _could_be_edges(rows: list[Row]) -> bool:
    """Whether each row is two labels that are not negative, and at most a positive weight."""
    numbers = [[as_number(cell) for cell in row.cells] for row in rows]
    has_labels = all(x is None or x >= 0 for row in numbers for x in row[:2])
    return has_labels and all(
        len(row) == 2 or (len(row) == 3 and (row[2] or 0) > 0) for row in numbers
    )


def is_matrix_market(text: str) -> bool:
    return text[:14].lower() == "%%matrixmarket"


def read_matrix_market(path: PathLike, text: str) -> Any:
    """SciPy reads a number as far as it can and says nothing, so each line is checked first."""
    import scipy.io

    lines = text.splitlines()
    banner = lines[0].lower().split() if lines else []
    if len(banner) != 5 or banner[0] != "%%matrixmarket" or banner[3] == "complex":
        raise InputError(
            "line 1: give a banner such as %%MatrixMarket matrix coordinate real symmetric."
        )
    is_sparse, has_values = banner[2] == "coordinate", banner[3] != "pattern"
    indices = [_INDEX, _INDEX] if is_sparse else []
    size = re.compile(r"\s+".join([_INDEX] * (3 if is_sparse else 2)))
    entry = re.compile(r"\s+".join([*indices, _VALUE] if has_values else indices))
    body: list[str] = []
    rows = columns = 0
    for number, line in enumerate(lines, 1):
        if (text := line.strip()) and not text.startswith("%"):
            text = text.replace("D", "e").replace("d", "e")
            if not (entry if body else size).fullmatch(text):
                raise InputError(
                    f"line {number}: {line.strip()!r} does not fit the banner. Give plain numbers, "
                    "with decimal points."
                )
            if not body:
                rows, columns = map(int, text.split()[:2])
            elif is_sparse:
                row, column = map(int, text.split()[:2])
                if not (0 < row <= rows and 0 < column <= columns):
                    raise InputError(
                        f"line {number}: entry ({row}, {column}) is outside the {rows} by "
                        f"{columns} matrix. Matrix Market counts from 1."
                    )
            body.append(text.removeprefix("+").replace(" +", " "))
    if not body:
        raise InputError("There is a banner, but no matrix. The file is cut short.")
    require_sane(max(rows, columns), MOST_VERTICES, "rows")
    triangle = rows * (rows + (-1 if banner[4] == "skew-symmetric" else 1)) // 2
    dense = rows * columns if banner[4] == "general" else triangle
    if (declared := int(body[0].split()[2]) if is_sparse else dense) != len(body) - 1:
        raise InputError(
            f"The file declares {declared} entries, and has {len(body) - 1}. Check that it is "
            "whole, and correct its line of sizes."
        )
    is_folded = is_sparse and banner[4] == "symmetric"
    field = "real" if has_values else "pattern"
    symmetry = "general" if is_folded else banner[4]
    head = f"%%MatrixMarket matrix {banner[2]} {field} {symmetry}"
    matrix = scipy.io.mmread(io.StringIO("\n".join([head, *body, ""])), spmatrix=False)
    if is_sparse and sp.csr_array(matrix).nnz < len(body) - 1:
        warnings.warn(f"Entries that {path} lists more than once were summed.", Notice, 3)
    return folded(matrix) if is_folded else matrix
