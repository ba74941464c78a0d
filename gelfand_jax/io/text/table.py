"""Tables as people save them. All text tables are read and written here."""

import csv
import io
import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ...errors import InputError, Notice
from ..files import PathLike, writing
from ..labels import from_cell
from ..sources import read_text
from .cells import as_number, key, looks_numeric

Lines = list[tuple[int, str]]
DELIMITERS = ("\t", ";", ",", "|", " ")
HEADER_SEARCH = 40
LINE_END = re.compile(r"\r\n|\r|\n")
ROW_OF_UNITS = "If this row holds units, move them into the header, as in time (ms)."
# A spreadsheet's error, such as #DIV/0!, begins a row and no comment.
_ERROR = r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!)|#{3,}[,;\t]"
_COMMENT = re.compile(rf"\s*(?!{_ERROR})(#+|%+|//)")
_PART = r"[0-9.,]+(?:[eEdD][+-]?[0-9]+)?"
_COMPLEX = re.compile(
    rf"\(? *(?:(?P<real>[+-]?{_PART}) *(?=[+-]))?(?P<imaginary>[+-]? *{_PART}) *\*?[ijIJ] *\)?"
)
_UNMEASURED = re.compile(r"|#?n/?a|\(?[+-]?nan([+-](nan|0)[ij])?\)?", re.I)
FLAGS: dict[str, bool] = dict.fromkeys(("1", "yes", "y", "true", "x", "on"), True)
FLAGS |= dict.fromkeys(("0", "no", "n", "false", "off"), False)
_REMARK = re.compile(r"\s+#\s.*")
_OF_UNITS = re.compile(
    r"(?i:\bunits?\b(?!\W*SI\b)\s*(?:[:=(,;\t]|are\b|in\b|of\b))|[(\[][gt][)\]]|\bg/|\bin g\b"
    r"|\b(?:[kM]N|daN|[mc\u00b5\u03bc]m|mV|lb[fs]?|kgf|kips?)\b"
    r"|(?i:\b(?:grams?|tonnes?|tons?|inch|inches|pounds?)\b)|\bkg ?[*x] ?1"
    # These are units only if they fill a cell, as in a row of units above the header.
    r"|(?:^|[,;\t#])[ (\[]*(?:g|t|um|[mu\u00b5\u03bc]s|kHz|rpm)[ )\]]*(?:$|[,;\t])"
)
_SPACED_UNIT = re.compile(r"\s+[(\[][^#]*?[)\]](?!\S)")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[,.][0-9]{3}")


class Row(NamedTuple):
    """`width` counts the empty cells at the end too, which `cells` leaves out."""

    line: int
    cells: list[str]
    width: int = 0

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class Table:
    """`comment` is the last one above the rows, where there is no header."""

    path: PathLike
    delimiter: str
    header: Row | None
    rows: list[Row]
    comment: Row | None = None

    def error(self, row: Row, cause: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {cause}")

    def column(self, names: Collection[str]) -> int | None:
        """The one column that has any of these names."""
        if self.header is None:
            return None
        found = [k for k, cell in enumerate(self.header.cells) if key(cell) in names]
        if len(found) > 1:
            both = " and ".join(repr(self.header.cells[k]) for k in found)
            raise self.error(self.header, f"the columns {both} mean the same. Keep one of them.")
        return found[0] if found else None

    def is_numeric(self, column: int) -> bool:
        return any(as_number(row.at(column)) is not None for row in self.rows)

    def flag(self, row: Row, column: int) -> bool | None:
        """None if the cell is no yes or no."""
        return FLAGS.get(from_cell(row.at(column)).lower())

    def notice_unnamed(self, column: int) -> None:
        """For a column that is left out. Whole numbers are only an index, as pandas writes it."""
        if any(row.at(column) and not row.at(column).isdigit() for row in self.rows):
            message = f"Column {column + 1} of {self.path} has no name, and was not used."
            warnings.warn(message, Notice, 4)

    def _title(self, column: int) -> str:
        name = "" if self.header is None else self.header.at(column)
        return f"column {column + 1}" + (f" ({name})" if name else "")

    def label(self, row: Row, column: int) -> str:
        if not (text := from_cell(row.at(column))):
            raise self.error(row, f"column {column + 1} has no vertex label. Fill it in.")
        return text

    def number(self, row: Row, column: int) -> float:
        text = row.at(column)
        if (value := as_number(text)) is None or not math.isfinite(value):
            found = f"{text!r}, which is not a finite number" if text else "no value"
            remedy = ROW_OF_UNITS if self._may_hold_units(row) else "Correct it."
            raise self.error(row, f"{self._title(column)} has {found}. {remedy}")
        if _THOUSANDS.fullmatch(text) and not self._is_decimal(text[-4]):
            raise self.error(
                row,
                f"{text!r} is ambiguous: its {text[-4]!r} may mark decimals or thousands. Write "
                "the file with decimal points and without thousands separators.",
            )
        return value

    def _may_hold_units(self, row: Row) -> bool:
        is_first = self.header is not None and row is self.rows[0]
        above_numbers = is_first and looks_numeric(self.rows[-1].at(0))
        return above_numbers and len(row.cells) > 1 and not any(map(looks_numeric, row.cells))

    def reading(self, row: Row, column: int) -> float | complex:
        """A measured value, which may be complex; NaN if it was not measured."""
        text = row.at(column)
        if self.is_unmeasured(row, column):
            return math.nan
        if (parts := _COMPLEX.fullmatch(text.replace("\u2212", "-"))) is None:
            return self.number(row, column)
        real, imaginary = (
            self.number(Row(row.line, [""] * column + [part.replace(" ", "")]), column)
            for part in (parts["real"] or "0", parts["imaginary"])
        )
        return complex(real, imaginary)

    def is_unmeasured(self, row: Row, column: int) -> bool:
        return _UNMEASURED.fullmatch(row.at(column)) is not None

    def has_readings(self, column: int) -> bool:
        cells = [row.at(column) for row in self.rows]
        return self.is_numeric(column) or any(_COMPLEX.fullmatch(cell) for cell in cells)

    def _is_decimal(self, mark: str) -> bool:
        usual = mark == "." or self.delimiter == ";"
        return self._decimal_marks == {mark} or (usual and not self._decimal_marks)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that the file uses where they cannot stand for thousands."""
        cells = (c for row in self.rows for c in row.cells if not _THOUSANDS.fullmatch(c))
        numbers = (c for c in cells if c.count(".") == 1 or c.count(",") == 1)
        return {max(".,", key=c.rfind) for c in numbers if as_number(c) is not None}


def no_header(_: list[str]) -> bool:
    """For a first look at the rows, before it is known which line heads them."""
    return False


def read_table(path: PathLike, is_header: Callable[[list[str]], bool]) -> Table:
    return parse_table(path, read_text(path), is_header)


def parse_table(path: PathLike, text: str, is_header: Callable[[list[str]], bool]) -> Table:
    """Find the delimiter and the header; `header` is None if no line passes for one."""
    lines, comments = content_lines(text)
    if not lines:
        raise InputError(f"{path} is empty. Give a table with a header and at least one row.")
    above = [(number, line) for number, line in comments if number < lines[0][0]]
    comment = Row(above[-1][0], [_COMMENT.sub("", above[-1][1], count=1)]) if above else None
    table = _find_header(path, lines, comment, is_header)
    if table is None:
        delimiter = delimiter_of(lines)
        table = _checked(Table(path, delimiter, None, split_lines(lines, delimiter), comment))
    _notice_rows_among(comments, table)
    heading = 0 if table.header is None else table.header.line
    remarks = [x for x in (*lines, *comments) if x[0] < heading] + [
        x for x in comments if x[0] > heading
    ]
    remarks += [
        (k, found[0])
        for k, line in lines
        if k >= heading and "#" in line and (found := _REMARK.search(line))
    ]
    notice_units_in(path, remarks if is_header is not no_header else ())
    return table


def _find_header(
    path: PathLike, lines: Lines, comment: Row | None, is_header: Callable[[list[str]], bool]
) -> Table | None:
    for index, (number, line) in enumerate(lines[:HEADER_SEARCH]):
        if table := _headed(path, Row(number, [line]), lines[index + 1 :], is_header):
            _require_no_data_above(table, split_lines(lines[:index], table.delimiter))
            return table
    # NumPy writes its header as a comment.
    return comment and _headed(path, comment, lines, is_header, exact=True)


def content_lines(text: str) -> tuple[Lines, Lines]:
    """The lines that hold cells, and the comments."""
    lines, comments = [], []
    for number, line in enumerate(LINE_END.split(text.rstrip("\x1a")), 1):
        line = line.replace("\ufeff", "").replace("\u200b", "")
        if _COMMENT.match(line) and not re.match(r"#[,;\t]", line):
            comments.append((number, line))
        elif re.search(r'[^\s,;|"]', line) and not re.fullmatch(r'"?sep=.?"?\s*', line, re.I):
            lines.append((number, line))
    return lines, comments


def _notice_rows_among(comments: Lines, table: Table) -> None:
    """A label may begin as a comment does."""

    def pattern(row: Row) -> list[bool]:
        return [as_number(cell) is not None for cell in row.cells[1:]]

    first = 0 if table.header is None else table.header.line
    tight = [
        (k, line) for k, line in comments if k > first and re.match(r"\s*(#|%|//)[^\s#%]", line)
    ]
    for row in split_lines(tight, table.delimiter):
        if pattern(row) == pattern(table.rows[0]):
            message = (
                f"Line {row.line} of {table.path} was taken for a comment. If {row.cells[0]} is a "
                "label, put it in quotes."
            )
            warnings.warn(message, Notice, 4)


def speaks_of_units(text: str) -> bool:
    """Whether free text seems to name a unit that is not SI."""
    return bool(_OF_UNITS.search(text))


def notice_units_in(path: PathLike, remarks: Iterable[tuple[int, str]]) -> None:
    """A title or a comment may state a unit, in words that we cannot be sure to understand."""
    if (number := next((k for k, line in remarks if speaks_of_units(line)), None)) is not None:
        message = (
            f"Line {number} of {path} speaks of units in a remark, which was not read. Numbers are "
            "taken as SI, unless the header has their unit in brackets."
        )
        warnings.warn(message, Notice, 4)


def _without_remark(line: str, delimiter: str) -> str:
    """After a word, a # may be part of a label, as in Pier # 1."""
    if '"' in line or "#" not in line or (remark := _REMARK.search(line)) is None:
        return line
    before = line[: remark.start()]
    is_remark = delimiter == " " or as_number(before.rpartition(delimiter)[2].strip()) is not None
    return before if is_remark else line


def split_lines(lines: Iterable[tuple[int, str]], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    held = ""
    for number, line in lines:
        # A quoted cell may run over several lines.
        line, held = _without_remark(held + line, delimiter), ""
        if line.count('"') % 2 and re.search(rf'(^|{re.escape(delimiter)})\s*"[^"]*$', line):
            held = line + " "
            continue
        text = re.sub(r"\s", " ", line).strip() if delimiter == " " else line
        cells = [
            cell.strip()
            for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        ]
        width = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        rows.append(Row(number, cells, width))
    return [*rows, Row(rows[-1].line + 1 if rows else 1, [held])] if held else rows


def delimiter_of(lines: Sequence[tuple[int, str]]) -> str:
    sample = [
        _REMARK.sub("", re.sub(r'"[^"]*"', "x", line)).strip() for _, line in lines[-HEADER_SEARCH:]
    ]
    for delimiter in DELIMITERS:
        spaced = delimiter == "," and all(
            re.fullmatch(r"([^\s,]+\s+)+\S+,[0-9]\S*", s) or "," not in s for s in sample
        )
        if 2 * sum(delimiter in line for line in sample) > len(sample) and not spaced:
            return delimiter
    return ","


def _headed(
    path: PathLike,
    first: Row,
    rest: list[tuple[int, str]],
    is_header: Callable[[list[str]], bool],
    exact: bool = False,
) -> Table | None:
    text = first.cells[0]
    present = sorted(
        (d for d in DELIMITERS[:-1] if d in text), key=lambda d: d != delimiter_of(rest)
    )
    # Words split at spaces are a header only if the rows are split so too; else it is a title.
    options = present or (
        [" ", ","] if delimiter_of(rest) == " " and " " in text.strip() else [_single(rest)]
    )
    for delimiter in options:
        text = first.cells[0]
        if delimiter == " ":
            # A unit belongs to the name before it.
            text = _SPACED_UNIT.sub(lambda unit: _as_one_word(unit[0]), text)
        header = split_lines([(first.line, text)], delimiter)[0]
        # A remark after a header has words, and a label such as Pier # 1 has none.
        if not is_header(header.cells) or re.search(
            rf"\s#\s[^{re.escape(delimiter)}]*[^\W\d]{{2}}[^{re.escape(delimiter)}]*$", text
        ):
            header = split_lines([(first.line, text := _REMARK.sub("", text))], delimiter)[0]
        if is_header(header.cells):
            rows = [row for row in split_lines(rest, delimiter) if row.cells != header.cells]
            if rows and (exact or delimiter == " ") and len(rows[0].cells) != len(header.cells):
                continue
            width = len(next(csv.reader([text], delimiter=delimiter)))
            return _checked(Table(path, delimiter, header, rows), max(width, len(header.cells)))
    return None


def _as_one_word(unit: str) -> str:
    """A space between two symbols is a product, and any other is layout."""
    return "".join(re.sub(r"(?<=\w)\s+(?=\w)", "*", unit).split())


def _single(lines: Sequence[tuple[int, str]]) -> str:
    """For one column: a delimiter that leaves a label such as 7,0 whole."""
    return ";" if all(re.fullmatch(r"[^,]*(,0+)?\s*", line) for _, line in lines) else ","


def _checked(table: Table, width: int | None = None) -> Table:
    if not table.rows:
        raise InputError(f"{table.path} has a header but no rows. Add the data.")
    for row in table.rows:
        if width is not None and len(row.cells) > width:
            raise table.error(
                row,
                f"there are {len(row.cells)} cells under a header of {width}. Put quotes around "
                "a label or a number that holds the delimiter.",
            )
    return table


def _require_no_data_above(table: Table, above: list[Row]) -> None:
    numeric = [as_number(cell) is not None for cell in table.rows[0].cells]
    for row in above:
        if any(numeric) and [as_number(cell) is not None for cell in row.cells] == numeric:
            raise table.error(row, "this looks like data, but stands above the header. Move it.")


def without_title(table: Table) -> list[Row]:
    """The rows of a table with no header, all of one width, less any title in words."""
    width = Counter(len(row.cells) for row in reversed(table.rows)).most_common(1)[0][0]
    rows = table.rows
    while len(rows[0].cells) == 1 < width and as_number(rows[0].cells[0]) is None:
        rows = rows[1:]
    for row in rows:
        if len(row.cells) != width:
            raise table.error(
                row,
                f"there are {len(row.cells)} cells, and most rows have {width}. Correct the row, "
                "or start it with # if it is a remark.",
            )
    return rows


def to_csv(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    """Floats are written with all their digits."""
    out = io.StringIO()
    plain, quoted = (
        csv.writer(out, lineterminator="\n", quoting=q) for q in (csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    )
    for row in (header, *rows):
        risky = any(isinstance(cell, str) and re.search(r"[#%;|\t]|//", cell) for cell in row)
        (quoted if risky else plain).writerow(row)
    return out.getvalue()


def write_table(path: PathLike, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    with writing(path) as scratch:
        scratch.write_text(to_csv(header, rows), encoding="utf-8")
