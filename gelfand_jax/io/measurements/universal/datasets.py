"""The framing of a universal file: datasets between lines of -1, and Fortran's numbers in them."""

import codecs
import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ....errors import InputError
from ...files import PathLike, suffix_of

UFF_SUFFIXES = (".uff", ".unv", ".uf", ".ufb", ".uff58")
# A function's values follow so many lines of text.
FUNCTION_HEADER = 11
_END = rb"(?:\r\n|\n|\r|\Z)"
_LINE = re.compile(rb"([^\r\n]*)" + _END)
_OPENING = re.compile(rb"(?<![^\r\n])([ \t]*)-1[ \t]*" + _END + rb"[ \t]*(\d{1,5})([bB]?)(?![^\s])")
_CLOSING_AFTER_BINARY = re.compile(rb"\s*-1[ \t\x1a]*" + _END)
# Fields of fixed width may touch, and an exponent of three digits displaces its E.
_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))"
    r"(?:E([+-]?\d+(?![\d.])|[+-]\d{2,3}(?=\d\.))|([+-]\d{3})(?![\d.]))?|([+-]?(?:NAN|INF))"
)


@dataclass
class Dataset:
    """One block of the file. Its readers note what it holds, and whether they took it.

    Attributes:
        line: The line of its opening -1.
        text: Its records, after the one with its `number`.
        binary: The values of a binary function, in the byte `order` that NumPy writes as < or >.
            The order is empty for numbers that are not IEEE's.
    """

    number: int
    line: int
    text: bytes
    binary: bytes | None = None
    order: str = ""
    content: str = ""
    is_read: bool = False

    def error(self, cause: str) -> InputError:
        return InputError(f"line {self.line}: dataset {self.number} {cause}")

    def split(self, count: int) -> tuple[list[str], str]:
        """The first so many records, and the text after them."""
        *records, rest = re.split(rb"\r\n|\n|\r", self.text, maxsplit=count)
        if len(records) < count:
            raise self.error(f"is malformed: it has fewer than {count} records.")
        return [_decoded(record) for record in records], rest.decode("latin-1")

    def whole_text(self) -> str:
        return self.text.decode("latin-1")

    def numbers(self, text: str) -> Float[np.ndarray, " count"]:
        text = text.upper().replace("D", "E")
        text = text if "." in text else text.replace(",", ".")
        try:
            return np.array(text.split(), float)
        except ValueError:
            if rest := _NUMBER.sub("", text).split():
                raise self.error(f"is malformed: {rest[0][:20]!r} is no number.") from None
        parts = _NUMBER.findall(text)
        return np.array([word or f"{x}E{y or z or 0}" for x, y, z, word in parts], float)

    def integers(self, record: str, count: int) -> list[int]:
        """The first so many fields of a record."""
        fields = record.split()[:count]
        if len(fields) < count or not all(re.fullmatch(r"[+-]?\d+", x) for x in fields):
            raise self.error(f"is malformed: {record.strip()!r} is not {count} whole numbers.")
        return [int(field) for field in fields]


def is_universal(path: PathLike, raw: bytes) -> bool:
    first = _OPENING.search(start := _as_bytes(raw[:4096]))
    # After a title, only the delimiter as the standard spells it tells a file from a list.
    is_opened = first is not None and (not start[: first.start()].strip() or first[1] == b"    ")
    return is_opened or suffix_of(path) in UFF_SUFFIXES


def datasets_in(raw: bytes) -> list[Dataset]:
    raw, datasets, end, line = _as_bytes(raw), [], 0, 1
    while opening := _OPENING.search(raw, end):
        _require_no_records(raw[end : opening.start()], line, bool(datasets))
        line += _lines_in(raw[end : opening.start()])
        identifier, start = _next_line(raw, opening.start(2))
        dataset = Dataset(int(opening[2]), line, b"")
        if opening[3]:
            end = _fill_binary(dataset, identifier, raw, start)
        else:
            end = _fill_text(dataset, max(len(opening[1]), 4), raw, start)
        datasets.append(dataset)
        line += _lines_in(raw[opening.start() : end])
    if not datasets:
        raise InputError("This is no universal file: no dataset opens with a line of -1.")
    _require_no_records(raw[end:], line, True)
    return datasets


def _as_bytes(raw: bytes) -> bytes:
    """Without what an editor on Windows adds."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "ignore").encode()
    return raw.removeprefix(codecs.BOM_UTF8)


def _decoded(record: bytes) -> str:
    try:
        return record.decode()
    except UnicodeDecodeError:
        return record.decode("latin-1")


def _lines_in(raw: bytes) -> int:
    return raw.count(b"\n") or raw.count(b"\r")


def _next_line(raw: bytes, start: int) -> tuple[bytes, int]:
    found = _LINE.match(raw, start)
    assert found is not None
    return found[1], found.end()


def _require_no_records(between: bytes, line: int, follows_dataset: bool) -> None:
    """Words between datasets are a remark. Numbers there have lost their delimiter."""
    has_delimiter = re.search(rb"(?m)^[ \t]*-1\s*$", between)
    if has_delimiter or (follows_dataset and re.search(rb"(?m)^[ \t]*-?\d+(\s|\.\d)", between)):
        raise InputError(
            f"line {line}: records stand outside any dataset. The file is cut short, or a line of "
            "-1 is missing."
        )


def _fill_text(dataset: Dataset, indent: int, raw: bytes, start: int) -> int:
    """Returns where the dataset ends. A -1 that is further indented is a value."""
    closing = re.compile(rb"[\r\n][ \t]{0,%d}-1[ \t\x1a]*" % indent + _END).search(raw, start - 1)
    if closing is None:
        raise dataset.error("is cut short: it does not end in -1.")
    dataset.text = raw[start : closing.start() + 1]
    return closing.end()


def _fill_binary(dataset: Dataset, identifier: bytes, raw: bytes, start: int) -> int:
    """Returns where the dataset ends."""
    order, form, records, size = dataset.integers(_decoded(identifier).lower().split("b")[1], 4)
    first = start
    for _ in range(records or FUNCTION_HEADER):
        first = _next_line(raw, first)[1]
    if not (closing := _CLOSING_AFTER_BINARY.match(raw, first + max(size, 0))):
        # Some writers miscount their bytes. The reader checks the size against the points.
        closing = re.compile(rb"    -1[ \t\x1a]*" + _END).search(raw, first)
    if closing is None:
        raise dataset.error("is cut short: it does not end in -1.")
    dataset.text, dataset.binary = raw[start:first], raw[first : closing.start()]
    dataset.order = {1: "<", 2: ">"}.get(order, "") if form == 2 else ""
    return closing.end()
