"""The records of one dataset 58: a function of time or frequency at a node."""

import re
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ....errors import Notice
from ...text.cells import unit_in
from ...text.table import speaks_of_units
from ...units import FREQUENCY, RESPONSE, SIGNAL, TIME, fitting_unit, states_unit
from .axes import Freedom
from .datasets import FUNCTION_HEADER, Dataset

# The columns of record 6, which names the function's type, its response and its reference.
_FIELDS = ((0, 5), (5, 15), (15, 20), (20, 30), (31, 41), (41, 51), (51, 55))
_FIELDS += ((56, 66), (66, 76), (76, 80))
# The unit of an axis begins here, after a label of 20 characters.
UNIT_COLUMN = 47
# For each type of ordinate: the bytes in a binary number, and the numbers in a value.
_ORDINATES = {2: (4, 1), 4: (8, 1), 5: (4, 2), 6: (8, 2)}
# Writers may fill the last line of values, which holds up to so many.
PER_LINE = 6


class Axis(NamedTuple):
    """A "specific data type", the powers of length and force if that is general, a unit, and the
    words of a label."""

    code: int
    powers: tuple[int, int]
    unit: str
    label: str


class Function(NamedTuple):
    dataset: Dataset
    load_case: int
    response: Freedom
    reference: Freedom
    abscissa: Axis
    numerator: Axis
    denominator: Axis

    @classmethod
    def of(cls, dataset: Dataset) -> "Function":
        records = dataset.split(FUNCTION_HEADER)[0]
        return cls(
            dataset, *_ends(dataset, records[5]), *(_axis(dataset, x) for x in records[7:10])
        )

    def points(self) -> tuple[Float[np.ndarray, " points"], Inexact[np.ndarray, " points"]]:
        """The abscissas and the ordinates, as the file has them."""
        dataset = self.dataset
        records, text = dataset.split(FUNCTION_HEADER)
        form, count, is_even = dataset.integers(records[6], 3)
        spacing = dataset.numbers(records[6])[3:5]
        if form not in _ORDINATES or count < 1 or (is_even and len(spacing) < 2):
            raise dataset.error(f"is malformed: {records[6].strip()!r} describes no values.")
        size, parts = _ORDINATES[form]
        width = parts + (not is_even)
        if dataset.binary is None:
            numbers = dataset.numbers(text)
            if not 0 <= len(numbers) - count * width < PER_LINE:
                amount = "fewer" if len(numbers) < count * width else "more"
                raise dataset.error(f"has {amount} values than it declares.")
            table = numbers[: count * width].reshape(count, width)
        else:
            table = _binary_table(dataset, count, size, parts, bool(is_even))
        values = table[:, -1] if parts == 1 else table[:, -2] + 1j * table[:, -1]
        dataset.is_read = True
        return spacing[0] + spacing[1] * np.arange(count) if is_even else table[:, 0], values


def _ends(dataset: Dataset, record: str) -> tuple[int, Freedom, Freedom]:
    """A name may hold spaces or be blank, so the record is cut by columns where it keeps them."""
    for fields in ([record[first:last].strip() for first, last in _FIELDS], record.split()):
        numbers = [fields[k] for k in (3, 5, 6, 8, 9)] if len(fields) == len(_FIELDS) else [""]
        if all(re.fullmatch(r"[+-]?\d+", x) for x in numbers):
            load_case, node, code, of_reference, reference_code = map(int, numbers)
            if max(abs(code), abs(reference_code)) <= 6:
                reference = Freedom.named(of_reference, reference_code, fields[7])
                return load_case, Freedom.named(node, code, fields[4]), reference
    raise dataset.error(f"is malformed: {record.strip()!r} names no response and reference.")


def _axis(dataset: Dataset, record: str) -> Axis:
    code, length, force, _ = dataset.integers(record, 4)
    if len(record[:25].split()) == 4 and record[24:25].isdigit():
        # A writer that pads by bytes moves the unit to the left, where the label is not ASCII.
        head = record[:UNIT_COLUMN]
        start = UNIT_COLUMN - 1 - (len(head.encode()) - len(head))
        label, unit = record[25:start].strip(), record[start:].strip()
    else:
        # The record has lost its columns, so its label must be one word.
        label, _, unit = " ".join(record.split()[4:]).partition(" ")
    if not states_unit(unit) and states_unit(label):
        unit = _unit_in_label(label)
    return Axis(code, (length, force), unit, label)


def _unit_in_label(label: str) -> str:
    """The unit may stand in the label of its axis, as in Force (lbf) or Force in lbf."""
    text = unit_in(label) or label.partition(" in ")[2] or label
    if any(fitting_unit(text, x) for x in (SIGNAL, RESPONSE, FREQUENCY, TIME)):
        return text
    if speaks_of_units(label) or "/" in unit_in(label) or label.endswith(" g"):
        message = f"The axis label {label!r} seems to name a unit, which was not read: give --unit."
        warnings.warn(message, Notice, 8)
    return ""


def _binary_table(
    dataset: Dataset, count: int, size: int, parts: int, is_even: bool
) -> Float[np.ndarray, "points width"]:
    raw = dataset.binary or b""
    if not dataset.order:
        raise dataset.error("has binary numbers that are not IEEE's. Export it as text.")
    # The standard has abscissas of 4 bytes. Some writers give them the size of the ordinates.
    for of_abscissa in (0,) if is_even else (4, size):
        length = count * (of_abscissa + parts * size)
        if len(raw) >= length and not raw[length:].strip():
            sizes = ([of_abscissa] if of_abscissa else []) + [size] * parts
            layout = np.dtype([(f"f{k}", f"{dataset.order}f{x}") for k, x in enumerate(sizes)])
            points = np.frombuffer(raw, layout, count)
            return np.column_stack([points[f"f{k}"].astype(float) for k in range(len(sizes))])
    raise dataset.error(f"has {len(raw)} bytes, which are not the {count} values that it declares.")
