"""The column of times in a record: numbers, or the time of day."""

import re
import warnings
from datetime import UTC, datetime

import numpy as np
from jaxtyping import Float

from ...data.stamps import LONGEST_GAP, MOST_DROPPED, Sampling, can_bridge, sampling_of
from ...errors import Notice, listing
from ..text.cells import key
from ..text.headers import at_row, seconds_in, time_unit_in
from ..text.table import Row, Table

_STAMP = re.compile(
    r"(?P<date>.*?)[ T_,]*(?<![\d:])(?P<clock>\d+:\d\d(?::\d\d)?)(?P<fraction>[.,]\d+)?"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[+-]\d\d:?\d\d)?",
    re.I,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
HOUR, DAY = 3600, 86400


def samplings_in(
    table: Table, header: Row, shots: list[list[Row]], column: int, of_dates: int | None
) -> list[Sampling]:
    """That of each shot, in seconds. Whatever is assumed gets a notice."""
    is_dated = _STAMP.fullmatch(shots[0][0].at(column)) is not None
    unit = 1.0 if is_dated else _unit(table, header, column)
    found = []
    for rows in shots:
        if is_dated:
            stamps = _seconds(table, rows, column, of_dates)
        else:
            stamps = np.array([table.number(row, column) for row in rows])
        sampling = _checked(table, rows, stamps)
        found.append(sampling._replace(dt=unit * sampling.dt, jitter=unit * sampling.jitter))
        # The clocks of two shots must not drift apart by half a step.
        if abs(found[-1].dt / found[0].dt - 1) * len(rows) > 0.5:
            raise table.error(rows[0], "this shot has another step than the first. Resample it.")
    _notice(table, shots, found, is_dated)
    return found


def _unit(table: Table, header: Row, column: int) -> float:
    name = header.cells[column]
    if key(name) == "timestamp" and not time_unit_in(name):
        cause = f"{name!r} may count seconds or less. Give its unit, as in {name} (ms)."
        raise table.error(header, cause)
    with at_row(table, header):
        return seconds_in(name)


def _checked(table: Table, rows: list[Row], stamps: Float[np.ndarray, " rows"]) -> Sampling:
    if (sampling := sampling_of(stamps)) is None:
        steps = np.diff(stamps)
        worst = 1 + np.abs(steps - np.median(steps)).argmax() if len(steps) else 0
        raise table.error(
            rows[worst],
            "the times do not rise evenly. Resample them, or number the shots in a column shot.",
        )
    if not can_bridge(sampling.places):
        gaps = np.diff(sampling.places) - 1
        raise table.error(
            rows[gaps.argmax() + 1],
            f"the times do not rise evenly: samples are missing, {gaps.max()} before this line and "
            f"{gaps.sum()} in all. Up to {LONGEST_GAP} in a row and {MOST_DROPPED:.0%} in all are "
            "bridged. Keep a part of the record that is whole.",
        )
    return sampling


def _notice(table: Table, shots: list[list[Row]], found: list[Sampling], is_dated: bool) -> None:
    facts = ["are times of day"] if is_dated else []
    if jitter := max(x.jitter for x in found):
        facts.append(f"jitter by {1e3 * jitter:.2g} ms rms")
    if any(x.is_coarse for x in found):
        facts.append("have too few digits to show each step")
    if facts:
        message = (
            f"The stamps in {table.path} {' and '.join(facts)}. The samples were taken to be even, "
            f"at {1 / found[0].dt:.6g} Hz."
        )
        warnings.warn(message, Notice, 5)
    lines = [
        rows[k + 1].line
        for rows, sampling in zip(shots, found, strict=True)
        for k in np.flatnonzero(np.diff(sampling.places) > 1)
    ]
    if lines:
        count = sum(x.places[-1] + 1 - len(x.places) for x in found)
        message = (
            f"Samples are missing from {table.path}, {count} in all, before line {listing(lines)}. "
            "They were interpolated."
        )
        warnings.warn(message, Notice, 5)


def _seconds(
    table: Table, rows: list[Row], column: int, of_dates: int | None
) -> Float[np.ndarray, " rows"]:
    """Within one day the date is not read, so it may be written in any order."""
    days, seconds, period = [], [], DAY
    for row in rows:
        if (parts := _STAMP.fullmatch(row.at(column))) is None:
            raise table.error(row, f"{row.at(column)!r} is no time of day, as the first one is.")
        date = parts["date"] if of_dates is None else row.at(of_dates)
        fields = [int(x) for x in parts["clock"].split(":")]
        if len(fields) == 2 and parts["fraction"]:
            # A spreadsheet shows a fine time as minutes and seconds.
            fields, period = [0, *fields], HOUR
        elif len(fields) == 2 and not date:
            cause = f"{row.at(column)!r} may count hours or minutes. Give the times in seconds."
            raise table.error(row, cause)
        hour, minute, second = [*fields, 0][:3]
        if parts["half"]:
            hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
        fraction = float((parts["fraction"] or "0").replace(",", "."))
        seconds.append(HOUR * hour + 60 * minute + second + fraction)
        days.append((date, parts["zone"] or ""))
    if len(set(days)) == 1:
        # With no date, midnight shows only as a jump back.
        return np.array(seconds) if days[0][0] else np.unwrap(seconds, period=period)
    firsts = dict(zip(reversed(days), reversed(rows), strict=True))
    starts = {day: _midnight(table, row, *day) for day, row in firsts.items()}
    return np.array([starts[day] - starts[days[0]] for day in days]) + seconds


def _midnight(table: Table, row: Row, date: str, zone: str) -> float:
    if (parts := _YEAR_FIRST.fullmatch(date)) is None:
        cause = f"the date changes, and {date!r} is ambiguous. Write it as in 2024-03-25."
        raise table.error(row, cause)
    year, month, day = map(int, parts.groups())
    offset = datetime.strptime(zone, "%z").tzinfo if zone[:1] in ("+", "-") else UTC
    return datetime(year, month, day, tzinfo=offset).timestamp()
