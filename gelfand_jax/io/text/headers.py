"""What the name of a column says: that it holds frequencies or times, and in which unit."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ...errors import InputError, Notice, listing
from ..units import (
    EIGENVALUE,
    TIME,
    Role,
    fitting_unit,
    hertz_in,
    readings_of,
    states_unit,
    unit_of,
)
from .cells import as_number, key, unit_in, without_unit
from .table import Row, Table, speaks_of_units

_PREFIX = r"(natural|nat|eigen|modal|mode|undamped|resonance|resonant|angular|circular)*"
# The units that may follow a name without brackets, as `key` spells them.
_SUFFIXES = {"hz": "Hz", "khz": "kHz", "rpm": "rpm", "cpm": "cpm"}
_SUFFIXES |= dict.fromkeys(("rads", "radsec", "radpers"), "rad/s")
_FREQUENCY = re.compile(
    rf"(?P<name>{_PREFIX}(frequency|frequencies|freq|f|fn|omega|omegan|\u03c9|\u03c9n)|eigenvalues?|lambda|\u03bb)"
    rf"(in)?(?P<unit>{'|'.join(_SUFFIXES)})?"
)
# Brackets that hold a long word and no symbol, such as (as drawn), are a remark. So is a number, or
# one letter that is no unit of the column, as in mass (m).
_REMARK = re.compile(r"[a-z *]*[a-z]{6}[a-z *]*|[a-z]+[ *][a-z *]*[a-z]{4}", re.I)
_TIMES = "t|time|timestamp|datetime|elapsedtime|relativetime"
UNIT_COLUMNS = ("unit", "units", "uom", "unitofmeasure", "unitsofmeasure", "unitofmeasurement")
# After a comma in the brackets, this is a multiplier, and no remark: (kg, x1000).
_MULTIPLIER = re.compile(r",.*(?:[x*\u00d7] ?1|\b10+\b|\b1e|thousand|million)", re.I)


class Frequency(NamedTuple):
    """A column of eigenvalues, or of frequencies with so many `hertz` to the unit. A `fault` says
    why it is neither."""

    hertz: float | None
    fault: str | None = None

    def eigenvalues(self, values: np.ndarray) -> np.ndarray:
        return values if self.hertz is None else from_hertz(self.hertz * values)

    def eigenvalue_std(self, std: np.ndarray, values: np.ndarray) -> np.ndarray:
        if self.hertz is None:
            return std
        return hertz_std_to_eigenvalue(self.hertz * std, self.hertz * values)


def frequency_in(name: str) -> Frequency | None:
    """None if the header names no frequency or eigenvalue."""
    if (parts := _FREQUENCY.fullmatch(key(name))) is None:
        return None
    stated = (_SUFFIXES.get(parts["unit"], ""), unit_in(name))
    units = [_SUFFIXES.get(key(text), text) for text in stated if text]
    if parts["name"].startswith(("eigenvalue", "lambda", "\u03bb")):
        if all(map(_is_unit_of_eigenvalues, units)):
            return Frequency(None)
        cause = f"{name!r} has the unit {units[-1]}, and an eigenvalue is in (rad/s)^2"
    else:
        try:
            sizes = set(map(hertz_in, units))
        except InputError:
            sizes = set()
        if len(sizes) == 1:
            return Frequency(sizes.pop())
        lack = "no unit" if not units else "two units" if sizes else "no known unit"
        cause = f"the frequencies have {lack} in {name!r}"
    remedy = "Name the column frequency_hz or frequency (rad/s), or give (2 pi f)^2 as eigenvalue."
    return Frequency(None, f"{cause}. {remedy}")


def _is_unit_of_eigenvalues(text: str) -> bool:
    unit = fitting_unit(text, EIGENVALUE)
    return unit is not None and unit.factor == 1 and "hz" not in text.lower()


def time_unit_in(name: str) -> str | None:
    """None if the header names no time, and empty if it gives no unit."""
    parts = re.fullmatch(rf"(?:{_TIMES})(?:in)?(s|sec|seconds|ms|us)?", key(name))
    return None if parts is None else unit_in(name) or parts[1] or ""


def seconds_in(name: str) -> float:
    """How many seconds the unit of a column of times is. It may be stated twice: time_ms (s)."""
    texts = {time_unit_in(name), time_unit_in(without_unit(name))}
    if len(sizes := {unit_of(text, TIME).factor for text in texts if text}) > 1:
        raise InputError(f"{name!r} states two units. Keep one of them.")
    return sizes.pop() if sizes else 1.0


def unit_names(name: str) -> list[list[str]]:
    """The keys under which the unit of `name` may stand: its own, as in mass_unit, and then those
    that serve every quantity."""
    own = key(name)
    return [[y for x in UNIT_COLUMNS for y in (own + x, x + own)], list(UNIT_COLUMNS)]


@contextmanager
def at_row(table: Table, row: Row) -> Iterator[None]:
    """Names the line in an error about a unit."""
    try:
        yield
    except InputError as error:
        raise table.error(row, str(error)) from None


def factor_of_name(name: str, role: Role) -> float:
    """What takes the weights, springs or dashpots under this name to SI."""
    factor = _factor_in_brackets(name, role)
    _notice_converted([name] if factor not in (None, 1) else [])
    return factor or 1.0


def factors_of_column(table: Table, rows: Sequence[Row], column: int, role: Role) -> list[float]:
    """As `factor_of_name` for each of these rows, whose unit may also stand in a column."""
    if table.header is None:
        return [1.0] * len(rows)
    name, of_units = table.header.at(column), _column_of_units(table, table.header, column, role)
    texts = [row.at(of_units) for row in rows] if of_units is not None else []
    with at_row(table, table.header):
        if not holds_units(texts, role):
            return [factor_of_name(name, role)] * len(rows)
        in_header = _factor_in_brackets(name, role)
    factors: dict[str, float] = {}
    for row, text in zip(rows, texts, strict=True):
        if text in factors or not row.at(column):
            continue
        with at_row(table, row):
            if (not text or as_number(text) is not None) and in_header is None:
                raise InputError("this row has no unit, and others have one. Fill it in.")
            factors[text] = unit_of(text, role).factor if text else in_header or 1.0
            if in_header not in (None, factors[text]):
                raise InputError(f"the unit {text!r} contradicts {name!r}. Keep one of them.")
    _notice_converted([text or name for text, factor in factors.items() if factor != 1])
    return [factors.get(text, 1.0) for text in texts]


def _column_of_units(table: Table, header: Row, column: int, role: Role) -> int | None:
    """One named unit, or as in mass_unit; or a next one with no name that holds units."""
    for names in unit_names(header.at(column)):
        if (found := table.column(names)) is not None:
            return found
    texts = [row.at(column + 1) for row in table.rows]
    return column + 1 if not header.at(column + 1) and holds_units(texts, role) else None


def holds_units(texts: Sequence[str], role: Role) -> bool:
    """In a power grid, a column named unit may hold the names of the machines."""
    words = {text for text in texts if states_unit(text) and as_number(text) is None}
    is_symbol = re.compile(r".*/.*|[a-z]{1,5}\.?|[A-Z]{2}").fullmatch
    return any(is_symbol(text) or fitting_unit(text, role) for text in words)


def _factor_in_brackets(name: str, role: Role) -> float | None:
    if not states_unit(text := unit_in(name)):
        return None if text else _factor_in_suffix(name, role)
    if _MULTIPLIER.search(text):
        raise InputError(f"{name!r} has a multiplier. Put it before the unit, as in (1000 kg).")
    is_counter = text.isdigit() and text != "1"
    if not is_counter and (unit := fitting_unit(text.partition(",")[0], role)):
        return unit.factor
    if is_counter or len(text) == 1 or (_REMARK.fullmatch(text) and not readings_of(text)):
        message = f"The brackets in {name!r} hold no known unit, so nothing was converted."
        warnings.warn(message, Notice, 5)
        return None
    try:
        return unit_of(text, role).factor
    except InputError as error:
        remedy = "To take the numbers as they stand, remove it."
        raise InputError(f"in {name!r}, {error} {remedy}") from None


def _factor_in_suffix(name: str, role: Role) -> float | None:
    """Without brackets, only a quotient is sure to be a unit, as in k_kN_per_m or k / kN/m."""
    words = name.replace("_", " ")
    for gap in re.finditer(r"(?: in | |/)[ /]*(?=[^\W\d])", words):
        text = words[gap.end() :]
        if re.search(r"/| per ", text) and (unit := fitting_unit(text, role)):
            return unit.factor
    if " " in words and speaks_of_units(words):
        message = f"{name!r} seems to name a unit, which was not read. Put it in brackets."
        warnings.warn(message, Notice, 6)
    return None


def _notice_converted(names: list[str]) -> None:
    """The other files must agree, and their owner may have kept them all in millimetres."""
    if names:
        message = f"{listing(map(repr, names))} was converted to SI. {ALL_IN_SI}"
        warnings.warn(message, Notice, 5)


ALL_IN_SI = "Numbers that state no unit are taken as SI, and the result is in SI."


def from_hertz(frequencies: np.ndarray) -> np.ndarray:
    # Some solvers print a slightly negative eigenvalue as a negative frequency.
    return np.sign(frequencies) * (2 * np.pi * frequencies) ** 2


def hertz_std_to_eigenvalue(std: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Exact for Gaussian errors, so that it holds at a frequency of zero too."""
    return (2 * np.pi) ** 2 * np.sqrt(4 * frequencies**2 * std**2 + 2 * std**4)
