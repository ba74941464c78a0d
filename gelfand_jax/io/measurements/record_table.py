"""Time records as tables: a row for each sample, and a column for each force and each sensor."""

import re

import numpy as np
from jaxtyping import Float

from ...data.stamps import Places, bridged
from ..labels import Lookup, from_cell
from ..text.cells import key, unit_in, without_unit
from ..text.headers import at_row, time_unit_in
from ..text.table import Row, Table
from .channels import UNKNOWN, Stated, signal_unit
from .times import samplings_in
from .traces import Channel, Loaded, record_arrays

_KINDS = {"force": "force|f", "displacement": "displacement|disp", "velocity": "velocity|vel"}
_KINDS["acceleration"] = "acceleration|accel|acc"
REMARKS = ("note", "notes", "remark", "remarks", "comment", "comments")
# A logger may put these beside its times, which say all that they do.
COUNTERS = ("date", "index", "sample", "samplenumber")


def is_record_header(cells: list[str]) -> bool:
    """A line that gives a time of day is an instrument's setting."""
    is_setting = any(re.search(r"\d:\d\d:\d\d", cell) for cell in cells)
    return len(cells) > 1 and not is_setting and any(time_unit_in(x) is not None for x in cells)


def labels_in_header(cells: list[str]) -> list[str]:
    """The labels of the channels, as far as a header shows them without a graph. Here a kind must
    be set off from its label, or "floor1" would be a force at "loor1"."""
    names = "|".join(_KINDS.values())
    labels = []
    for cell in cells:
        if time_unit_in(cell) is None and key(cell) not in ("", "shot", *REMARKS, *COUNTERS):
            name = without_unit(cell)
            found = re.fullmatch(
                rf"(?:{names})(?:[_ :.-]|(?=\d))(.+)|(.+?)[_ :.-](?:{names})", name, re.I
            )
            labels.append(from_cell((found[1] or found[2]) if found else name))
    return labels


def read_record_table(table: Table, header: Row, lookup: Lookup, stated: Stated) -> Loaded:
    clock = next(k for k, cell in enumerate(header.cells) if time_unit_in(cell) is not None)
    shot = table.column(["shot"]) if lookup.get("shot") is None else None
    counters = {
        key(cell): k
        for k, cell in enumerate(header.cells)
        if key(cell) in COUNTERS and lookup.get(cell) is None
    }
    columns = _channel_columns(table, header, lookup, (clock, shot, *counters.values()))
    channels = [_channel(table, header, header.cells[k], lookup) for k in columns]
    shots: dict[str, list[Row]] = {}
    for row in table.rows:
        # A row with a time and no values is a dropped sample.
        if not all(table.is_unmeasured(row, k) for k in columns):
            shots.setdefault("" if shot is None else table.label(row, shot), []).append(row)
    if not shots:
        raise table.error(header, "there are times, but no values. Add the channels.")
    samplings = samplings_in(table, header, list(shots.values()), clock, counters.get("date"))
    records = [
        _shot(table, rows, columns, x.places)
        for rows, x in zip(shots.values(), samplings, strict=True)
    ]
    # A logger that counts its rows runs on for as many samples as it has dropped.
    if len(set(map(len, records))) > 1 and len(set(map(len, shots.values()))) > 1:
        raise table.error(header, "the shots differ in length. Cut them to the shortest.")
    values = np.array([record[: min(map(len, records))] for record in records])
    if (idle := np.flatnonzero(np.isnan(values).all(axis=(0, 1)))).size:
        name = header.cells[columns[idle[0]]]
        raise table.error(header, f"the column {name!r} has no value. Fill it, or remove it.")
    traces = [(channel, values[..., k]) for k, channel in enumerate(channels)]
    return record_arrays(traces, samplings[0].dt, stated)


def _shot(
    table: Table, rows: list[Row], columns: list[int], places: Places
) -> Float[np.ndarray, "steps channels"]:
    """A channel that is empty throughout was elsewhere during this shot, and is NaN. Its cells must
    still be there, since a row that is short may have lost any of them."""
    used = [k for k in columns if not all(x.width > k and table.is_unmeasured(x, k) for x in rows)]
    values = bridged(np.array([[table.number(row, k) for k in used] for row in rows]), places)
    whole = np.full((len(values), len(columns)), np.nan)
    whole[:, np.isin(columns, used)] = values
    return whole


def _channel_columns(
    table: Table, header: Row, lookup: Lookup, taken: tuple[int | None, ...]
) -> list[int]:
    columns = []
    for k in range(max(len(row.cells) for row in (header, *table.rows))):
        name = key(cell := header.at(k))
        if k in taken:
            continue
        is_remark = name in REMARKS and not table.is_numeric(k)
        if lookup.get(cell) is not None or (name and not is_remark):
            columns.append(k)
        elif not name:
            table.notice_unnamed(k)
    return columns


def _channel(table: Table, header: Row, cell: str, lookup: Lookup) -> Channel:
    if lookup.get(from_cell(cell)) is not None:
        return Channel(from_cell(cell))
    if (named := kind_and_label(without_unit(cell), lookup)) is None:
        # The brackets may be those of a label, such as (ground).
        if (named := kind_and_label(cell, lookup)) is not None:
            return Channel(named[1], named[0] or UNKNOWN)
        raise table.error(
            header,
            f"in a time record, {cell!r} names no vertex. The header is "
            "time,force_LABEL,acceleration_LABEL,... with the graph's labels.",
        )
    with at_row(table, header):
        return Channel(named[1], named[0] or UNKNOWN, signal_unit(unit_in(cell)))


def kind_and_label(name: str, lookup: Lookup) -> tuple[str | None, str] | None:
    """From a name such as acc_3. The kind is None for a bare label."""
    if lookup.get(from_cell(name)) is not None:
        return None, from_cell(name)
    for kind, names in _KINDS.items():
        parts = re.fullmatch(rf"(?:{names})[_ :.-]?(.+)|(.+?)[_ :.-](?:{names})", name, re.I)
        if parts and lookup.get(text := from_cell(parts[1] or parts[2])) is not None:
            return kind, text
    return None
