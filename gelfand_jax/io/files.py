"""Opening files safely: clear errors on the way in, all or nothing on the way out."""

import codecs
import os
import secrets
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, Notice

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1
MOST_VERTICES = 20_000_000
MOST_BYTES = 8_000_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def suffix_of(path: PathLike) -> str:
    return Path(path).suffix.lower()


@contextmanager
def reading(path: PathLike, form: str) -> Iterator[None]:
    """Name the file in every error. Third-party readers raise all sorts on a damaged one."""
    if not Path(path).exists() or Path(path).is_dir():
        problem = "is a folder" if Path(path).is_dir() else "does not exist"
        raise InputError(f"{path} {problem}. Give the path of a file.")
    try:
        yield
    except InputError as error:
        named = str(error).startswith(str(path))
        raise InputError(str(error) if named else f"{path}: {error}") from None
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(f"{path} cannot be read as {form}: {cause}") from error


def read_text(path: PathLike) -> str:
    raw = Path(path).read_bytes()
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    even, odd = raw[0::2].count(0), raw[1::2].count(0)
    if 4 * max(even, odd) > len(raw) and 10 * min(even, odd) < max(even, odd):
        return raw.decode("utf-16-le" if odd > even else "utf-16-be")
    if even or odd or raw.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\x80")):
        raise InputError("This is a binary file, not text. Export the table as CSV.")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        message = (
            f"{path} is not UTF-8, and was read as Windows-1252. If labels look wrong, save it as "
            "UTF-8."
        )
        warnings.warn(message, Notice, 2)
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)


def require_sane(size: float, limit: int, unit: str) -> None:
    if size > limit:
        raise InputError(
            f"The file declares {size:.3g} {unit}, and the limit is {limit:.3g}. Check that it is "
            "not damaged, or split it."
        )


def require_version(version: object) -> None:
    if version != FORMAT_VERSION:
        raise InputError(
            f"The format version is {version}, and this release reads version {FORMAT_VERSION}. "
            "Upgrade gelfand_jax."
        )


def check_output(
    path: PathLike, others: Iterable[PathLike | None] = (), suffixes: Collection[str] = ()
) -> None:
    """Refuse a path that cannot be written, or that is one of the `others`."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file.")
    if suffixes and suffix_of(path) not in suffixes:
        raise InputError(f"{path} has no known ending. Use one of {', '.join(suffixes)}.")
    if not target.parent.is_dir():
        raise InputError(f"{path} cannot be written: its folder does not exist. Create it.")
    for other in (Path(other) for other in others if other is not None):
        if other.resolve() == target or (
            target.exists() and other.exists() and other.samefile(target)
        ):
            raise InputError(f"{path} is also an input or another output. Choose another name.")
    try:
        (trial := _beside(target)).touch()
        trial.unlink()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


@contextmanager
def writing(path: PathLike, suffixes: Collection[str] = ()) -> Iterator[Path]:
    """A scratch path that replaces `path` once it has been written in full."""
    check_output(path, suffixes=suffixes)
    target = Path(path).resolve()
    scratch = _beside(target)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".gelfand-{secrets.token_hex(6)}{target.suffix.lower()}")
