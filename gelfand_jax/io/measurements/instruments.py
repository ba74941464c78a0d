"""A table of measurements under the lines in which an instrument lists its settings."""

import re
import warnings
from collections.abc import Callable
from dataclasses import replace

from ...errors import InputError, Notice
from ..text.cells import key, looks_numeric, unit_in
from ..text.headers import frequency_in, time_unit_in
from ..text.table import LINE_END, Row, Table, content_lines, delimiter_of, split_lines
from ..units import FREQUENCY, TIME, fitting_unit

# The numbers begin within so many characters.
LONGEST_HEADER = 100_000
HEADERS = {
    "modes": "eigenvalue,LABEL,LABEL,... or frequency_hz,LABEL,LABEL,...",
    "a frequency response": "frequency_hz,LABEL real,LABEL imag,...",
    "a time record": "time,force_LABEL,acceleration_LABEL,...",
}
# The words by which settings tell the kind of their data. The first kind that has any is taken.
_CLUES = {
    "a frequency response": r"\b(?:frf|h[12]|complex|imag|imaginary|phase|frequency response)\b",
    "a time record": r"\bsampl|\bdelta.?t\b|\bforce_|\bacc\w*_",
}


def under_settings(text: str, is_header: Callable[[list[str]], bool]) -> str:
    """The text with its settings turned into comments, so that each line keeps its number.

    A setting may look like a header, as `Time, 10:15` does. The header is the last such line above
    the numbers.
    """
    above, first, delimiter = _top_of(text)
    header = _analysers_header(above, first)
    place = next((row.line for row in reversed(above) if is_header(row.cells)), None)
    if header is not None:
        place = above[-1].line
    if place is None:
        return text
    *lines, rest = LINE_END.split(text, maxsplit=place)
    for row in above:
        # A row of data that has strayed up here is no setting, and will be refused.
        if row.line < place and not looks_numeric(row.at(0)):
            lines[row.line - 1] = f"# {lines[row.line - 1]}"
    if header is not None:
        # Its settings have been read, so their units call for no notice.
        lines = [""] * (place - 1) + [delimiter.join(f'"{name}"' for name in header)]
    return "\n".join([*lines, rest])


def _top_of(text: str) -> tuple[list[Row], Row | None, str]:
    """The lines above the first three in a row that begin with a number; the first of those; and
    the delimiter."""
    lines = content_lines(text[:LONGEST_HEADER])[0]
    is_data = [looks_numeric(line.lstrip(' \t"')) for _, line in lines]
    start = next((k for k in range(len(lines)) if all(is_data[k : k + 3])), None)
    if start is None:
        return [], None, ","
    delimiter = delimiter_of(lines[start : start + 3])
    # One at a time, because a setting may hold a lone quote, as the sign for inches is.
    *above, first = (
        split_lines([(k, line.replace('"', ""))], delimiter)[0] for k, line in lines[: start + 1]
    )
    return above, first, delimiter


def _analysers_header(above: list[Row], first: Row | None) -> list[str] | None:
    """An analyser names no columns, and says in its settings what its rows of index, frequency,
    real and imaginary part hold."""
    settings = {key(row.at(0)): row.at(1) for row in above}
    axis, unit, sensor = (settings.get(x) for x in ("xaxisunit", "amplitudeunit", "signal"))
    if not (first and axis and unit and sensor and fitting_unit(axis, FREQUENCY)):
        return None
    if key(settings.get("datatype", "")) != "complex" or len(first.cells) != 4:
        return None
    name = f"{sensor}/{drive}" if (drive := settings.get("reference")) else sensor
    return ["", f"frequency ({axis})", f"{name} real [{unit}]", f"{name} imag [{unit}]"]


def without_footer(table: Table, header: Row) -> Table:
    """More settings, or a summary, may follow the last row. They have no time or frequency."""
    axes = [k for k, x in enumerate(header.cells) if time_unit_in(x) is not None or frequency_in(x)]
    rows = list(table.rows)
    while rows and not any(looks_numeric(rows[-1].at(k)) for k in (0, *axes)):
        rows.pop()
    if not 0 < len(rows) < len(table.rows):
        return table
    line = table.rows[len(rows)].line
    warnings.warn(f"From line {line} on, {table.path} has no data, and was not read.", Notice, 5)
    return replace(table, rows=rows)


def with_row_of_units(table: Table, header: Row) -> Table:
    """The table with the units in its header, if they stood in a row below."""
    first, *rows = table.rows
    units = [re.sub(r"^\[(.*)\]$|^\(([^()]*)\)$", r"\1\2", cell) for cell in first.cells]
    pairs = list(zip(header.cells, units + [""] * len(header.cells), strict=False))
    has_units = any(
        (time_unit_in(name) is not None and fitting_unit(unit, TIME))
        or (frequency_in(name) and fitting_unit(unit, FREQUENCY))
        for name, unit in pairs
        if unit and not looks_numeric(unit)
    )
    if not (has_units and rows) or any(unit and unit_in(x) not in ("", unit) for x, unit in pairs):
        return table
    names = [f"{name} [{unit}]" if unit and not unit_in(name) else name for name, unit in pairs]
    return replace(table, header=header._replace(cells=names), rows=rows)


def lacking_header(text: str, has_drive: bool) -> InputError:
    """The error for a table with no known header, with the header that its kind of data needs."""
    above, first, _ = _top_of(text)
    words = " ".join(cell for row in above for cell in row.cells)
    kinds = [kind for kind, clue in _CLUES.items() if re.search(clue, words, re.I)]
    kinds = ["a frequency response"] if has_drive else kinds[:1] or list(HEADERS)
    line = (first or Row(content_lines(text)[0][0][0], [])).line
    return InputError(
        f"line {line}: there is no column named eigenvalue, frequency_hz or time. Name each column "
        f"in the line above the numbers. {headers_in_words(kinds)}"
    )


def headers_in_words(kinds: list[str]) -> str:
    return "The header is " + "; ".join(f"{HEADERS[kind]} for {kind}" for kind in kinds) + "."
