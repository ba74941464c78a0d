"""Setting JAX up for a command, and the command's dealings with the terminal."""

import _thread
import importlib
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import InputError, visible
from .cache import use_cache

PICTURES = (".png", ".pdf", ".svg")
MOST_CPU_DEVICES = 64
FAILED, INTERRUPTED, PIPE_CLOSED = 2, 130, 141
# Files of fewer bytes hold a problem that would run on the CPU in any case. No GPU is then even
# started, which takes longer than a small fit.
SMALL_INPUT = 500_000
# Seconds between lines of progress in a log.
LOG_INTERVAL = 20.0


@contextmanager
def _quitting_at_once() -> Iterator[None]:
    """Imports swallow a KeyboardInterrupt, or turn it into another error. And nothing is lost."""
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _repeat_interrupt(lost: Any) -> None:
    """Ctrl-C is dropped if it lands in one of JAX's callbacks for the garbage collector."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


@contextmanager
def ending_quietly() -> Iterator[None]:
    """Ends a command as a shell expects, after Ctrl-C or once its reader has gone."""
    hook, sys.unraisablehook = sys.unraisablehook, _repeat_interrupt
    try:
        try:
            yield
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(PIPE_CLOSED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    finally:
        sys.unraisablehook = hook


@_quitting_at_once()
def start(
    device: str | None = None,
    devices: str | None = None,
    hosts: str | None = None,
    inputs: Sequence[Path | None] | None = None,
) -> Any:
    """Turn on 64 bits and the compilation cache. Returns the devices to share work over.

    `inputs` are the files whose size bounds that of the work, if there are such.
    """
    # The factorisations are small, and idle BLAS threads would spin on the cores that XLA needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")
    import jax

    jax.config.update("jax_enable_x64", True)
    is_open = not (device or devices or hosts or jax.config.jax_platforms)  # pyright: ignore[reportAttributeAccessIssue]
    if is_open and inputs is not None and _size_of(inputs) < SMALL_INPUT:
        jax.config.update("jax_platforms", "cpu")
    use_cache()
    importlib.import_module("gelfand_jax.io")
    importlib.import_module("gelfand_jax.inverse.reconstruct")
    if devices not in (None, "all") and not re.fullmatch(r"[1-9][0-9]*", devices or ""):
        raise InputError(f"--devices is {devices!r}. Give a positive number, or all.")
    count = None if devices in (None, "all") else int(devices or 0)
    if count is not None and count <= MOST_CPU_DEVICES:
        with suppress(RuntimeError):  # JAX is already running; the count is checked below
            jax.config.update("jax_num_cpu_devices", count)
    if hosts is not None:
        parts = re.fullmatch(r"(.+:[0-9]+),([0-9]+),([0-9]+)", hosts)
        if parts is None or int(parts[3]) >= int(parts[2]):
            raise InputError(
                f"--hosts is {hosts!r}. Give HOST:PORT,COUNT,INDEX, with INDEX from 0 to COUNT - 1."
            )
        jax.distributed.initialize(
            parts[1], int(parts[2]), int(parts[3]), coordinator_bind_address=parts[1]
        )
    try:
        available = jax.devices(device)
    except RuntimeError:
        raise InputError(
            f"JAX finds no {device} here. Use --device cpu, or install JAX for that device."
        ) from None
    if device is not None:
        jax.config.update("jax_default_device", jax.local_devices(backend=device)[0])
    if hosts is not None or devices == "all":
        return available
    if count is not None and count > len(available):
        raise InputError(f"--devices is {count}, and JAX has {len(available)}. Ask for fewer.")
    return count and available[:count]


def _size_of(paths: Sequence[Path | None]) -> int:
    return sum(path.stat().st_size for path in paths if path is not None and path.is_file())


def is_leader() -> bool:
    import jax

    return jax.process_index() == 0


def check_outputs(
    inputs: Sequence[Path | None], *outputs: tuple[Path | None, Sequence[str]]
) -> None:
    """Each output, with the endings that it may have, before any long work."""
    from ..io.files import check_output

    taken = list(inputs)
    for path, suffixes in outputs:
        if path is not None:
            check_output(path, taken, suffixes)
            taken.append(path)


def _save(picture: Callable[[], Any], path: Path) -> None:
    from ..io.files import writing

    with writing(path, PICTURES) as scratch:
        picture().savefig(scratch, dpi=110)


@contextmanager
def outputs(
    plot: Path | None = None,
    picture: Callable[[], Any] = lambda: None,
    out: Path | None = None,
    write: Callable[[Path], None] = lambda _: None,
) -> Iterator[bool]:
    """Writes the result and its picture, and gives whether the result is in its file.

    Neither a failure nor Ctrl-C costs more than the one file. The command prints its answer within
    this, and only then ends with the code of what went wrong.
    """
    of_out = _written(out, write)
    of_plot = _written(plot, partial(_save, picture))
    yield out is not None and not of_out
    if code := max(of_out, of_plot):
        sys.exit(code)


def _written(path: Path | None, write: Callable[[Path], None]) -> int:
    """The exit code of one write."""
    from ..io.files import cause_of

    try:
        if path is not None:
            write(path)
    except KeyboardInterrupt:
        tell(f"error: Ctrl-C came while {path} was being written.")
        return INTERRUPTED
    except Exception as error:  # A drawing may fail in any way, and the result must outlive it.
        cause = cause_of(error) or type(error).__name__
        tell(f"error: {cause}" if str(path) in cause else f"error: {path} was not written: {cause}")
        return FAILED
    return 0


def tell_read(*found: Any) -> None:
    from ..io.summary import in_words

    if is_leader():
        tell(in_words(*found))


def tell_idle(where: str, **flags: Any) -> None:
    """Names each of these flags that was given, since it changes nothing."""
    for name, value in flags.items():
        if value:
            tell(f"notice: --{name.replace('_', '-')} has no effect {where}.")


def tell(message: str) -> None:
    print(*map(visible, message.split("\n")), sep="\n", file=sys.stderr)


@contextmanager
def activity(first: str) -> Iterator[Callable[[str], None]]:
    """Progress on standard error: one live line on a terminal, and else a line now and then."""
    if not sys.stderr.isatty():
        said = [time.monotonic()]

        def say(message: str) -> None:
            if time.monotonic() - said[0] > LOG_INTERVAL:
                said[0] = time.monotonic()
                tell(message)

        yield say
        return
    from rich.console import Console

    with Console(stderr=True).status(first) as line:
        yield line.update


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [
        header,
        *([f"{x:.3g}" if isinstance(x, float) else visible(x) for x in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
