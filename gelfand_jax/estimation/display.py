"""Results as tables for people to read: rounded, as text or for a notebook."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import rounded, visible

# A longer table is shown in Python by so many rows from each end.
MOST_ROWS, AT_EACH_END = 50, 10


class Display(NamedTuple):
    """A title, a table whose first row is its header, and remarks. The first so many columns hold
    `labels`, and stand to the left."""

    title: str
    rows: Sequence[Sequence[str]]
    remarks: Sequence[str] = ()
    labels: int = 1

    def shortened(self) -> "Display":
        header, *rows = self.rows
        if len(rows) <= MOST_ROWS:
            return self
        gap = ["..."] * len(header)
        return self._replace(rows=[header, *rows[:AT_EACH_END], gap, *rows[-AT_EACH_END:]])

    def table(self) -> str:
        rows = [list(map(visible, row)) for row in self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = (
            "  ".join(
                cell.ljust(width) if k < self.labels else cell.rjust(width)
                for k, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in rows
        )
        return "\n".join(line.rstrip() for line in lines)

    def text(self) -> str:
        return "\n".join([visible(self.title), self.table(), *map(visible, self.remarks)])

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in row) + "</tr>"

        header, *rows = self.rows
        body = "".join(line(row, "td") for row in rows)
        return (
            f"<p><b>{_escaped(self.title)}</b></p>"
            f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
        ) + "".join(f"<p>{_escaped(remark)}</p>" for remark in self.remarks)


def _escaped(text: str) -> str:
    return html.escape(visible(text))


def value_cells(value: float, std: float, sign: str = "-") -> tuple[str, str]:
    """Both rounded to two digits of the standard error. What is missing is a dash."""
    shown, error = rounded(value, std, sign)
    return shown if math.isfinite(value) else "-", error or "-"


def yes_or_no(flag: bool) -> str:
    return "yes" if flag else "no"
