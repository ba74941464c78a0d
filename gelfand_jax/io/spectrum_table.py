"""Spectra as tables: a row for each mode."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import InputError, Notice
from ..graph.edges import Label
from .files import PathLike
from .labels import Lookup, from_cell, to_cell
from .table import Row, Table, as_number, key, read_table, write_table

EIGENVALUE = ("eigenvalue", "eigenvalues", "lambda", "\u03bb")
HERTZ = ("frequencyhz", "freqhz", "fhz")
VAGUE = ("frequency", "freq", "omega", "f")
STD = re.compile(r"(?P<label>.+)[_ .-](std|sd|sigma)|(std|sd|sigma)[_ .(-](?P<after>.+?)\)?", re.I)
REMARKS = re.compile(
    r"(mode|row)?(id|index|number|no|nr)?|j|unnamed[0-9]*|damping.*|notes?|comments?"
)


def from_hertz(frequencies: np.ndarray) -> np.ndarray:
    # Some solvers print a slightly negative eigenvalue as a negative frequency.
    return np.sign(frequencies) * (2 * np.pi * frequencies) ** 2


def hertz_std_to_eigenvalue(std: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Exact for Gaussian errors, so that it holds at a frequency of zero too."""
    return (2 * np.pi) ** 2 * np.sqrt(4 * frequencies**2 * std**2 + 2 * std**4)


def read_frequency_table(path: PathLike) -> Table:
    """A table whose header names frequencies or eigenvalues, if it has one."""
    names = EIGENVALUE + HERTZ + VAGUE
    table = read_table(path, lambda cells: len(cells) > 1 and any(key(c) in names for c in cells))
    # A lone name heads a list of frequencies only if it is not the title of a wider table.
    if table.header is None:
        table = read_table(path, lambda cells: any(key(c) in names for c in cells))
    return table


def read_spectrum_table(table: Table, lookup: Lookup) -> tuple[list[str], dict[str, np.ndarray]]:
    """Column labels, and the arguments of a `Spectrum`. Plain remarks are left out."""
    if (header := table.header) is None:
        raise InputError(
            f"{table.path}, line {table.rows[0].line}: there is no column named eigenvalue or "
            "frequency_hz. The header is eigenvalue,LABEL,LABEL,... with a row for each mode."
        )
    first, hertz = table.column(EIGENVALUE), table.column(HERTZ)
    column = hertz if first is None else first
    if column is None:
        raise table.error(
            header,
            "the frequencies have no unit. Name the column frequency_hz, or give (2 pi f)^2 as "
            "eigenvalue.",
        )
    by_rows = all(lookup.get(from_cell(row.at(column))) is not None for row in table.rows)
    others = [from_cell(cell) for k, cell in enumerate(header.cells) if k != column]
    if (
        by_rows
        and all(as_number(x) is not None for x in others)
        and any(lookup.get(x) is None for x in others)
    ):
        raise table.error(
            header, "the table is transposed. Give a row to each mode, and a column to each vertex."
        )
    values, errors = _columns(table, header, lookup, (first, hertz))
    _require_whole_rows(table, list(values))
    given = np.array([table.number(row, column) for row in table.rows])
    arrays = {"eigenvalues": from_hertz(given) if first is None else given}
    arrays["boundary_values"] = _readings(table, list(values))
    for text in list(errors):
        if key(text) in EIGENVALUE + HERTZ + VAGUE:
            std = np.array([table.number(row, errors[text]) for row in table.rows])
            del errors[text]
            if (key(text) in EIGENVALUE) != (first is not None) or (std < 0).any():
                raise table.error(
                    header, f"the errors of {text} must be positive, and in the unit of its column."
                )
            arrays["eigenvalue_std"] = hertz_std_to_eigenvalue(std, given) if first is None else std
    if errors:
        if odd := sorted(errors.keys() ^ set(values.values())):
            raise table.error(
                header, f"{odd[0]} and {odd[0]}_std go together. Give both, for every vertex."
            )
        arrays["boundary_std"] = _readings(table, [errors[text] for text in values.values()])
    return list(values.values()), arrays


def _columns(
    table: Table, header: Row, lookup: Lookup, taken: tuple[int | None, ...]
) -> tuple[dict[int, str], dict[str, int]]:
    """The label of each column of values, and the column of standard errors for each label."""
    values, errors = {}, {}
    for k, cell in enumerate(header.cells):
        text = from_cell(cell)
        if k in taken:
            continue
        is_remark = REMARKS.fullmatch(key(text))
        if lookup.get(text) is None and not is_remark and (std := STD.fullmatch(text)):
            errors[from_cell(std["label"] or std["after"])] = k
        elif lookup.get(text) is not None or (table.has_readings(k) and not is_remark):
            values[k] = text
        elif not text and any(row.at(k) and not row.at(k).isdigit() for row in table.rows):
            warnings.warn(
                f"Column {k + 1} of {table.path} has no name, and was not used.", Notice, 3
            )
    return values, errors


def _require_whole_rows(table: Table, columns: list[int]) -> None:
    """A row that stops short may have lost any of its cells, or be the end of a cut file."""
    for row in table.rows:
        if columns and row.width <= max(columns):
            raise table.error(
                row,
                f"there are only {row.width} cells. Keep an empty cell, or write nan, for each "
                "value that was not measured.",
            )


def _readings(table: Table, columns: list[int]) -> np.ndarray:
    return np.array([[table.reading(row, k) for k in columns] for row in table.rows])


def write_spectrum_table(path: PathLike, labels: Sequence[Label], arrays: dict[str, Any]) -> None:
    """`arrays` are the arguments of a `Spectrum`."""
    headers = {
        "eigenvalues": ["eigenvalue"],
        "boundary_values": [to_cell(label) for label in labels],
        "eigenvalue_std": ["eigenvalue_std"],
        "boundary_std": [to_cell(f"{label}_std") for label in labels],
    }
    columns = [
        column for x in arrays.values() for column in np.atleast_2d(np.asarray(x).T).tolist()
    ]
    rows = ([str(x).strip("()") for x in row] for row in zip(*columns, strict=True))
    write_table(path, [cell for name in arrays for cell in headers[name]], rows)
