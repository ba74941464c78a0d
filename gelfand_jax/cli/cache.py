"""The cache of compiled code on disk: bounded, and never a reason to fail."""

import os
import re
from contextlib import suppress
from pathlib import Path

# The cache of compiled programs is kept below this size.
MOST_BYTES = 256_000_000
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache")


def own_folder() -> Path | None:
    """None if the user has chosen a folder for JAX, which is then theirs to manage."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gelfand_jax")
    except RuntimeError:  # there is no home
        return None


def use_cache() -> None:
    import jax

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if (folder := own_folder()) is not None:
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            trim(folder, MOST_BYTES)
            jax.config.update("jax_compilation_cache_dir", str(folder))


def trim(folder: Path, most_bytes: int) -> None:
    """Deletes the entries that were used longest ago."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
    for status, path in entries:
        if (most_bytes := most_bytes - status.st_size) < 0:
            with suppress(OSError):
                path.unlink()


def after_fault(warning: str) -> str | None:
    """What to say in place of this warning of JAX's, if it is about the cache.

    JAX never replaces a damaged entry, and does not say which it is, so all are dropped.
    """
    if (fault := _FAULT.match(warning)) is None:
        return None
    if fault[1] == "reading" and (folder := own_folder()) is not None:
        with suppress(OSError):
            trim(folder, 0)
    return (
        "The cache of compiled code is damaged or cannot be written, so this run compiles afresh."
    )
