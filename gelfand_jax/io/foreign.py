"""Formats that are not read. Their owners are told what to convert them to."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from ..errors import InputError
from .files import FileError, PathLike, suffix_of
from .sources import NotText, read_bytes

# Each has its endings, and perhaps a pattern that only its text has.
FORMATS = {
    "Nastran's DMIG": ("", rb"(?m)^DMIG\b"),
    "Nastran's": (".pch .bdf .nas .op2 .op4 .f06", None),
    "the Harwell-Boeing": (".hb .rb .rsa .rua", rb"(?mi)^[RPI][SU]A +\d+ +\d+ +\d+"),
    "an ANSYS": (".full .rst .cdb", None),
    "a finite-element code's own": (".odb .frd", None),
    "the TDMS": (".tdms", None),
    "the WAV": (".wav", None),
    "the HDF5": (".h5 .hdf5", None),
    "the Parquet": (".parquet", None),
    "NumPy's .npy": (".npy", None),
}
# A pattern is looked for in so many bytes.
OPENING = 100_000


@contextmanager
def naming_format(path: PathLike, remedy: str) -> Iterator[None]:
    """Only a file that has failed is looked at, so a table may have any ending."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        opening = read_bytes(path)[:OPENING]
        for name, (endings, pattern) in FORMATS.items():
            if suffix_of(path) in endings.split() or (pattern and re.search(pattern, opening)):
                raise InputError(f"This is in {name} format, which is not read. {remedy}") from None
        if isinstance(error, NotText):
            raise InputError(f"This is a binary file, not text. {remedy}") from None
        raise
