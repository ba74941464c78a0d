"""A sheet of a workbook, as the CSV that its spreadsheet would export."""

import csv
import html
import io
import re
import warnings
import zipfile
from typing import Any

from ...errors import InputError, Notice, listing
from ..files import MOST_BYTES, PathLike, require_sane, split_sheet
from ..units import MASS, RESPONSE, SIGNAL, STIFFNESS, TIME, fitting_unit


def sheet_as_csv(path: PathLike, raw: bytes) -> str:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        file, wanted = split_sheet(path)
    except CalamineError:
        raise InputError(
            "This is a binary file, but no whole workbook. Export it as CSV."
        ) from None
    sheets = {
        name: book.get_sheet_by_name(name, load_merged_cells=False) for name in book.sheet_names
    }
    filled = [name for name, sheet in sheets.items() if sheet.height]
    if wanted not in sheets and (wanted or len(filled) > 1):
        raise InputError(
            f"The workbook has the sheets {listing(filled)}. Name one, as in {file}:{filled[0]}."
        )
    _notice_units_in_formats(path, raw)
    out = io.StringIO()
    for name in [wanted] if wanted else filled:
        require_sane(8 * sheets[name].total_height * sheets[name].total_width, MOST_BYTES, "bytes")
        rows = [list(map(_text, row)) for row in sheets[name].to_python(skip_empty_area=False)]
        if any("" in row for row in rows):
            _show_errors(path, raw, name, rows)
        csv.writer(out, lineterminator="\n").writerows(rows)
    return out.getvalue()


def _text(value: object) -> str:
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return str(int(value) if whole else value).replace("\n", " ")  # pyright: ignore[reportArgumentType]


def _notice_units_in_formats(path: PathLike, raw: bytes) -> None:
    """With the number format 0.0 "g", a cell shows a unit that its value does not have."""
    if not raw.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        styles = archive.read("xl/styles.xml") if "xl/styles.xml" in archive.namelist() else b""
    for code in re.findall(r'formatCode="([^"]*)"', styles.decode(errors="replace")):
        if (shown := re.fullmatch(r'[0#,.E+ \\]+"([^"]+)"', html.unescape(code))) is None:
            continue
        units = (fitting_unit(shown[1], x) for x in (MASS, STIFFNESS, SIGNAL, RESPONSE, TIME))
        if any(unit and unit.factor != 1 for unit in units):
            message = (
                f"A number format in {path} shows the unit {shown[1].strip()!r}, which was not "
                "read. If it applies here, put it in the header, in brackets."
            )
            warnings.warn(message, Notice, 4)


def _show_errors(path: PathLike, raw: bytes, name: str, rows: list[list[str]]) -> None:
    """Calamine gives an empty cell for an error such as #REF!, and for a formula that was never
    computed. That would pass for a value that was not measured, so their text is put back."""
    members = zipfile.ZipFile(io.BytesIO(raw)).namelist() if raw.startswith(b"PK") else []
    if "xl/workbook.xml" not in members:
        if "content.xml" not in members and any("" in row and all(row[:1]) for row in rows[1:]):
            message = (
                f"{path} has empty cells. In this format, an error such as #REF! reads so too."
            )
            warnings.warn(message, Notice, 4)
        return
    for values, formulas in zip(*(_cells(raw, name, x) for x in (True, False)), strict=True):
        for value, formula in zip(values, formulas, strict=True):
            is_uncomputed = formula.data_type == "f" and value.value is None
            # A formula that gives an empty text has been computed, and is typed as text.
            if value.data_type == "e" or (is_uncomputed and value.data_type == "n"):
                shown = value.value or f"=uncomputed formula in {formula.coordinate}"
                if formula.row <= len(rows) and formula.column <= len(rows[0]):
                    rows[formula.row - 1][formula.column - 1] = shown


def _cells(raw: bytes, name: str, computed: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # These concern styles and extensions.
        sheet: Any = openpyxl.load_workbook(io.BytesIO(raw), True, data_only=computed)[name]
        sheet.reset_dimensions()
        return list(sheet.iter_rows())
