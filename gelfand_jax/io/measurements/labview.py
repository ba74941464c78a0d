"""LabVIEW's measurement files, as the plain table of a record."""

import re
import warnings
from typing import NamedTuple

from ...errors import InputError, Notice
from ..files import PathLike
from ..text.cells import as_number, key, unit_in
from ..text.table import Row, Table, content_lines, split_lines

_HEADING = re.compile(r'(?:^|[\r\n])\s*"?X_Value"? *([\t,;])', re.I)
# The first heading stands within so many characters.
LONGEST_HEADER = 20_000
# A step with fewer digits than this may have been rounded by enough to matter.
ENOUGH_DIGITS = 5


class Segment(NamedTuple):
    """A run of rows, and the settings above it by their keys. Both have the heading's columns."""

    settings: dict[str, Row]
    heading: Row
    rows: list[Row]

    def setting(self, name: str, column: int) -> str:
        """Where each channel has its own times, its settings may stand above those."""
        row = self.settings.get(name, Row(0, []))
        is_paired = column > 1 and key(self.heading.at(column - 1)) == "xvalue"
        return row.at(column) or (row.at(column - 1) if is_paired else "")


def labview_table(path: PathLike, text: str) -> Table | None:
    """None for any other file. Segments whose times go on are joined, and the others are shots."""
    if (found := _HEADING.search(text[:LONGEST_HEADER])) is None:
        return None
    first, *later = _segments(split_lines(content_lines(text)[0], found[1]))
    source = Table(path, found[1], first.heading, [x for s in (first, *later) for x in s.rows])
    columns = [
        k
        for k, name in enumerate(first.heading.cells)
        if key(name) not in ("xvalue", "comment") and any(row.at(k) for row in source.rows)
    ]
    if not columns:
        raise InputError(f"{path} has a header but no rows. Add the data.")
    names = _names(first, columns)
    rows, shot, end = [], 0, float("inf")
    for segment in (first, *later):
        if _names(segment, columns) != names:
            raise source.error(segment.heading, "the channels or their units change here.")
        times = _times(source, segment, columns)
        start, last = (as_number(x) or 0 for x in (times[0], times[-1]))
        if start <= end:
            shot += 1
        end = last
        for time, row in zip(times, segment.rows, strict=True):
            rows.append(Row(row.line, [str(shot), time, *map(row.at, columns)]))
    if shot > 1:
        message = (
            f"The times in {path} start anew, so it was read as {shot} shots. If it is one record, "
            "let LabVIEW write one header only."
        )
        warnings.warn(message, Notice, 4)
    return Table(path, found[1], Row(first.heading.line, ["shot", "time", *names]), rows)


def _segments(rows: list[Row]) -> list[Segment]:
    segments: list[Segment] = []
    settings: dict[str, Row] = {}
    is_data = False
    for row in rows:
        name = key(row.at(0))
        if name == "xvalue":
            segments.append(Segment(dict(settings), row, []))
            is_data = True
        # Any other line among the rows is a damaged row, and is refused as one.
        elif is_data and name not in ("channels", "notes", "labviewmeasurement"):
            segments[-1].rows.append(row)
        else:
            settings[name], is_data = row, False
    return [x for x in segments if x.rows] or segments


def _names(segment: Segment, columns: list[int]) -> list[str]:
    """With their units, and without the mark that LabVIEW puts on a triggered channel."""
    names = []
    for k in columns:
        name, unit = segment.heading.at(k), segment.setting("yunitlabel", k)
        name = re.sub(r"\s*\(Trigger\)", "", name)
        names.append(f"{name} ({unit})" if unit and unit != unit_in(name) else name)
    return names


def _times(table: Table, segment: Segment, columns: list[int]) -> list[str]:
    """From the first column; or from the settings, where LabVIEW has left that empty."""
    heading, rows = segment.heading, segment.rows
    if any(key(segment.setting("xdimension", k)).startswith("freq") for k in columns):
        raise table.error(
            heading,
            "X_Value is frequency, and only records in time are read from LabVIEW. Save a "
            "response as a table with the header frequency_hz,drive,sensor,real,imag.",
        )
    clocks = [k for k in columns if key(heading.at(k - 1)) == "xvalue"]
    differ = any(row.at(k - 1) != row.at(0) for k in clocks for row in rows)
    if differ or len({segment.setting("deltax", k) for k in columns}) > 1:
        raise table.error(heading, "the channels differ in their times. Resample them.")
    if rows[0].at(0):
        return [row.at(0) for row in rows]
    text = segment.setting("deltax", columns[0])
    if not (step := as_number(text)):
        raise table.error(heading, "X_Value is empty, and no Delta_X gives the step. Add one.")
    if len(re.sub(r"[eE].*|\D", "", text).lstrip("0")) < ENOUGH_DIGITS:
        message = (
            f"The step of {table.path} is its Delta_X, {text} s. If LabVIEW has rounded that, "
            "write it with more digits."
        )
        warnings.warn(message, Notice, 5)
    start = as_number(segment.setting("x0", columns[0])) or 0.0
    return [f"{start + k * step:.15e}" for k in range(len(rows))]
