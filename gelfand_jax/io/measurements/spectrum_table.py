"""Spectra as tables: a row for each mode."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import Notice, listing
from ...graph.edges import Label
from ..files import PathLike
from ..labels import Lookup, from_cell, is_whole, to_cell
from ..text.cells import as_number, key, unit_in, without_unit
from ..text.headers import UNIT_COLUMNS, factors_of_column, frequency_in
from ..text.table import Row, Table, write_table
from ..units import MASS

STD = re.compile(r"(?P<label>.+)[_ .-](std|sd|sigma)|(std|sd|sigma)[_ .(-](?P<after>.+?)\)?", re.I)
# Two columns of frequencies, printed with few digits, give eigenvalues this alike.
AGREEMENT = 0.05
MODAL_MASS = ("modalmass", "generalisedmass", "generalizedmass")
REMARKS = re.compile(
    r"(mode|row)?(id|index|number|no|nr)?|j|unnamed[0-9]*|damping.*|notes?|comments?"
)


def is_spectrum_header(cells: list[str]) -> bool:
    return any(frequency_in(cell) is not None for cell in cells)


def labels_in(table: Table) -> list[str]:
    """The sensors that a headless table of modes names, where no graph says which there are.

    They stand beside the name of the frequencies. But if those follow it, and are not all whole
    numbers as labels would be, the table is transposed and the labels run down its first column.
    """
    header = next(row for row in table.rows if is_spectrum_header(row.cells))
    names = [from_cell(cell) for cell in header.cells]
    if all(as_number(x) is not None for x in names[1:]) and not all(map(is_whole, names[1:])):
        down = [from_cell(row.at(0)) for row in table.rows]
        names = down if all(is_whole(x) or as_number(x) is None for x in down) else names
    # Among sensors that are lettered, f and j are no frequency and no index.
    is_lettered = sum(len(x) == 1 and x.isalpha() for x in names) > 2
    return [x for x in names if (is_lettered and len(x) == 1) or _names_a_sensor(x)]


def _names_a_sensor(text: str) -> bool:
    is_known = REMARKS.fullmatch(key(text)) or STD.fullmatch(without_unit(text))
    return not (is_known or frequency_in(text) or key(text) in (*MODAL_MASS, *UNIT_COLUMNS))


def transposed(table: Table, lookup: Lookup) -> Table | None:
    """The table with a row for each mode, if this headless one has a row for each sensor."""
    names = [from_cell(row.at(0)) for row in table.rows]
    place = next((k for k, name in enumerate(names) if frequency_in(name) is not None), None)
    if place is None or any(as_number(cell) is None for cell in table.rows[place].cells[1:]):
        return None
    rows = [row for name, row in zip(names, table.rows, strict=True) if len(row.cells) > 1 and name]
    across = all(lookup.get(from_cell(cell)) is not None for cell in table.rows[place].cells[1:])
    if across or not any(lookup.get(name) is not None for name in names):
        return None
    width, line = len(table.rows[place].cells), table.rows[place].line
    if odd := [row for row in rows if not row.width >= width >= len(row.cells)]:
        raise table.error(odd[0], f"there is not a cell for each of the {width - 1} modes.")
    header, *modes = (Row(line, [row.at(k) for row in rows], len(rows)) for k in range(width))
    return Table(f"{table.path} (transposed)", table.delimiter, header, modes)


def read_spectrum_table(
    table: Table, header: Row, lookup: Lookup
) -> tuple[list[str], dict[str, np.ndarray]]:
    """Column labels, and the arrays of an .npz file. Plain remarks are left out."""
    named = {k: found for k, cell in enumerate(header.cells) if (found := frequency_in(cell))}
    if len(named) > 1:
        named = {
            k: x for k, x in named.items() if not x.fault or lookup.get(header.cells[k]) is None
        } or named
    usable = sorted(
        (k for k, x in named.items() if not x.fault), key=lambda k: named[k].hertz is not None
    )
    if not usable:
        raise table.error(header, next(iter(named.values())).fault or "")
    of_masses = table.column(MODAL_MASS)
    if (of_units := table.column(UNIT_COLUMNS)) is not None and not table.has_readings(of_units):
        cause = "a column of units cannot say what it applies to. Move each unit into the header."
        raise table.error(header, cause)
    values, errors = _columns(table, header, lookup, (*named, of_masses))
    _require_whole_rows(table, list(values))
    given = {k: np.array([table.number(row, k) for row in table.rows]) for k in usable}
    frequency, eigenvalues = named[usable[0]], named[usable[0]].eigenvalues(given[usable[0]])
    for k in usable[1:]:
        if not np.allclose(
            named[k].eigenvalues(given[k]), eigenvalues, AGREEMENT, AGREEMENT**2 * eigenvalues.max()
        ):
            both = f"{header.cells[usable[0]]!r} and {header.cells[k]!r}"
            raise table.error(header, f"the columns {both} disagree. Keep the one that is right.")
    arrays = {"eigenvalues": eigenvalues, "boundary_values": _readings(table, list(values))}
    _notice_empty_columns(table, list(values.values()), arrays["boundary_values"])
    if of_masses is not None:
        masses = [table.number(row, of_masses) for row in table.rows]
        arrays["modal_mass"] = np.multiply(
            masses, factors_of_column(table, table.rows, of_masses, MASS)
        )
    for text in [text for text in errors if frequency_in(text) and lookup.get(text) is None]:
        std = np.array([table.number(row, errors[text]) for row in table.rows])
        own = frequency_in(text)
        del errors[text]
        assert own is not None
        is_bare = own.fault and not unit_in(text)
        if (std < 0).any() or (frequency.hertz is None if is_bare else own != frequency):
            raise table.error(
                header, f"the errors of {text} must be positive, and in the unit of its column."
            )
        arrays["eigenvalue_std"] = frequency.eigenvalue_std(std, given[usable[0]])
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
        of_frequency = STD.fullmatch(without_unit(text)) if unit_in(text) else None
        if of_frequency and frequency_in(name := of_frequency["label"] or of_frequency["after"]):
            errors[f"{name} ({unit_in(text)})"] = k
        elif lookup.get(text) is None and not is_remark and (std := STD.fullmatch(text)):
            errors[from_cell(std["label"] or std["after"])] = k
        elif lookup.get(text) is not None or (table.has_readings(k) and not is_remark):
            values[k] = text
        elif not text:
            table.notice_unnamed(k)
    return values, errors


def _require_whole_rows(table: Table, columns: list[int]) -> None:
    """A row that stops short may have lost any of its cells, or be the end of a cut file."""
    for row in table.rows:
        if columns and row.width <= max(columns):
            raise table.error(
                row,
                f"the row ends after cell {row.width}. Keep an empty cell, or write nan, for each "
                "value that was not measured.",
            )


def _notice_empty_columns(table: Table, labels: list[str], shapes: np.ndarray) -> None:
    empty = [
        label for label, column in zip(labels, shapes.T, strict=True) if np.isnan(column).all()
    ]
    if empty:
        warnings.warn(f"{table.path} has no value at all for {listing(empty)}.", Notice, 3)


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
