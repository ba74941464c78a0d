"""Where the bytes of an input come from: a file, standard input, a pipe, gzip, or a workbook."""

import functools
import gzip
import io
import math
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from charset_normalizer import from_bytes

from ..errors import InputError, Notice
from .files import MOST_BYTES, PathLike, require_sane, split_sheet
from .text.workbook import sheet_as_csv

# Only the wide ones fill a text with zero bytes. Latin-1 has the bytes that Windows-1252 lacks.
_WIDE, _NARROW = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"], ["utf_8", "cp1252", "latin_1"]
_GZIP, _PICKLE, _WORKBOOKS = b"\x1f\x8b", b"\x80", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class NotText(InputError):
    """A binary file stands where text was expected."""


def read_bytes(path: PathLike) -> bytes:
    """Unpacked, if need be."""
    file = split_sheet(path)[0]
    raw = _stream(str(file)) if str(file) == "-" or not file.is_file() else file.read_bytes()
    if not raw.startswith(_GZIP):
        return raw
    with gzip.open(io.BytesIO(raw)) as packed:
        chunks, size = [], 0
        while chunk := packed.read(1 << 24):
            require_sane(size := size + len(chunk), MOST_BYTES, "bytes")
            chunks.append(chunk)
    return b"".join(chunks)


@functools.lru_cache(maxsize=8)
def _stream(name: str) -> bytes:
    """A stream can be read only once."""
    return sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()


@contextmanager
def plain_file(path: PathLike) -> Iterator[Path]:
    """For a library that wants a path: the file itself, or an unpacked copy."""
    if Path(path).is_file() and Path(path).suffix.lower() != ".gz":
        yield Path(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "copy")).write_bytes(read_bytes(path))
        yield copy


def read_text(path: PathLike, raw: bytes | None = None) -> str:
    """A sheet of a workbook comes as CSV."""
    raw = read_bytes(path) if raw is None else raw
    if raw.startswith(_WORKBOOKS):
        return sheet_as_csv(path, raw)
    names = _WIDE if 100 * raw.count(0) > len(raw) else _NARROW
    # The library ranks by likeness to prose, which labels and units have none of. So it rules
    # nothing out, and the reading with the most digits and commas wins, or else the first named.
    found = max(
        from_bytes(raw, cp_isolation=names, threshold=math.inf),
        key=lambda x: (len(str(x).encode("ascii", "ignore")), -names.index(x.encoding)),
        default=None,
    )
    if found is None or "\0" in str(found) or raw.startswith(_PICKLE):
        raise NotText("This is a binary file, not text. Export the table as CSV.")
    if not found.encoding.startswith("utf"):
        message = (
            f"{path} is not UTF-8, and was read as Windows-1252. If labels look wrong, save it as "
            "UTF-8."
        )
        warnings.warn(message, Notice, 2)
    return str(found)
