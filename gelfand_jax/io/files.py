"""Opening files safely: clear errors on the way in, all or nothing on the way out."""

import os
import re
import secrets
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..errors import InputError, Notice

PathLike = str | os.PathLike[str]
FORMAT_VERSION = 1
MOST_VERTICES = 20_000_000
MOST_BYTES = 8_000_000_000
_SHEET = re.compile(r"(.+\.(?:xlsx|xlsm|xlsb|xls|ods)):(.+)", re.I)
# Files that are written but not yet in place, while several are written together.
_pending: ContextVar[list[tuple[Path, Path]] | None] = ContextVar("pending", default=None)


class FileError(InputError):
    """One whose message names its file. Reading one file may mean reading another."""


def split_sheet(path: PathLike) -> tuple[Path, str | None]:
    """book.xlsx:Edges is a sheet of a workbook."""
    parts = _SHEET.fullmatch(str(path))
    return (
        (Path(path), None) if parts is None or Path(path).exists() else (Path(parts[1]), parts[2])
    )


def suffix_of(path: PathLike) -> str:
    """That of a compressed file is the one before .gz."""
    return Path(split_sheet(path)[0].name.lower().removesuffix(".gz")).suffix


@contextmanager
def reading(path: PathLike, form: str) -> Iterator[None]:
    """Name the file in every error. Third-party readers raise all sorts on a damaged one."""
    file = split_sheet(path)[0]
    if (not file.exists() and str(path) != "-") or file.is_dir():
        problem = "is a folder" if file.is_dir() else "does not exist"
        raise FileError(f"{path} {problem}. Give the path of a file.")
    try:
        yield
    except (FileError, Notice):
        raise
    except InputError as error:
        message = str(error)
        if not message.startswith(str(path)):
            message = f"{path}, {message}" if message.startswith("line ") else f"{path}: {message}"
        raise FileError(message) from None
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise FileError(f"{path} cannot be read as {form}: {cause}") from error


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
    if Path(path).suffix.lower() in (".gz", ".xlsx", ".uff", ".unv") and not suffixes:
        raise InputError(f"{path} has an ending that is read but not written. Use .csv.")
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise InputError(f"{path} has no known ending. Use one of {', '.join(suffixes)}.")
    if not target.parent.is_dir():
        raise InputError(f"{path} cannot be written: its folder does not exist. Create it.")
    for other in (split_sheet(other)[0] for other in others if other is not None):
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
def together() -> Iterator[list[tuple[Path, Path]]]:
    """No file that is written within this replaces an earlier one until all have been written."""
    if (files := _pending.get()) is not None:
        yield files
        return
    token = _pending.set(files := [])
    try:
        yield files
        for scratch, target in files:
            scratch.replace(target)
    finally:
        _pending.reset(token)
        for scratch, _ in files:
            scratch.unlink(missing_ok=True)


@contextmanager
def writing(path: PathLike, suffixes: Collection[str] = ()) -> Iterator[Path]:
    """A scratch path that replaces `path` once it has been written in full."""
    check_output(path, suffixes=suffixes)
    target = Path(path).resolve()
    scratch = _beside(target)
    with together() as files:
        files.append((scratch, target))
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                scratch.chmod(target.stat().st_mode)
        except OSError as error:
            raise OSError(
                error.errno, f"{path} cannot be written: {error.strerror or error}."
            ) from None


def cause_of(error: Exception) -> str:
    """Its message, without the number that the system gives to an error of `writing`."""
    if isinstance(error, OSError) and error.strerror and not error.filename:
        return error.strerror
    return str(error)


def _beside(target: Path) -> Path:
    return target.with_name(f".gelfand-{secrets.token_hex(6)}{target.suffix.lower()}")
