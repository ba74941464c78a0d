"""Setting JAX up for a command, and the command's dealings with the terminal."""

import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import InputError

PICTURES = (".png", ".pdf", ".svg")
MOST_CPU_DEVICES = 64


def start(device: str | None = None, devices: str | None = None, hosts: str | None = None) -> Any:
    """Turn on 64 bits and the compilation cache. Returns the devices to share work over."""
    # The factorisations are small, and idle BLAS threads would spin on the cores that XLA needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")
    import jax

    jax.config.update("jax_enable_x64", True)
    _use_cache()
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


def _use_cache() -> None:
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gelfand_jax")
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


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


def save(figure: Any, path: Path) -> None:
    from ..io.files import writing

    with writing(path, PICTURES) as scratch:
        figure.savefig(scratch, dpi=110)


def tell(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def activity(first: str) -> Iterator[Callable[[str], None]]:
    """A line of progress on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console

    with Console(stderr=True).status(first) as line:
        yield line.update


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [
        header,
        *([f"{x:.3g}" if isinstance(x, float) else str(x) for x in row] for row in rows),
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
