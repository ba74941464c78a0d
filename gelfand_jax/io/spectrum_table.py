"""Spectra as tables: a row for each mode."""

import re
import warnings

import numpy as np
from jaxtyping import Float

from ..errors import InputError, Notice
from .files import PathLike
from .labels import Lookup, from_cell
from .table import as_number, key, read_table

EIGENVALUE = ("eigenvalue", "eigenvalues", "lambda", "\u03bb")
HERTZ = ("frequencyhz", "freqhz", "fhz")
VAGUE = ("frequency", "freq", "omega", "f")
REMARKS = re.compile(
    r"(mode|row)?(id|index|number|no|nr)?|j|unnamed[0-9]*|damping.*|notes?|comments?"
)


def from_hertz(frequencies: np.ndarray) -> np.ndarray:
    # Some solvers print a slightly negative eigenvalue as a negative frequency.
    return np.sign(frequencies) * (2 * np.pi * frequencies) ** 2


def read_spectrum_table(
    path: PathLike, lookup: Lookup
) -> tuple[list[str], Float[np.ndarray, " modes"], Float[np.ndarray, "modes columns"]]:
    """Column labels, eigenvalues and values. Columns that are plainly remarks are left out."""
    names = EIGENVALUE + HERTZ + VAGUE
    table = read_table(path, lambda cells: len(cells) > 1 and any(key(c) in names for c in cells))
    if (header := table.header) is None:
        raise InputError(
            f"{path}, line {table.rows[0].line}: there is no column named eigenvalue or "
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
    columns = {}
    for k, cell in enumerate(header.cells):
        text = from_cell(cell)
        if k in (first, hertz):
            continue
        if lookup.get(text) is not None or (
            table.is_numeric(k) and not REMARKS.fullmatch(key(text))
        ):
            columns[k] = text
        elif not text and any(row.at(k) and not row.at(k).isdigit() for row in table.rows):
            warnings.warn(f"Column {k + 1} of {path} has no name, and was not used.", Notice, 2)
    eigenvalues = np.array([table.number(row, column) for row in table.rows])
    values = np.array([[table.number(row, k) for k in columns] for row in table.rows])
    return list(columns.values()), from_hertz(eigenvalues) if first is None else eigenvalues, values
