"""The `gelfand` command. Each command imports JAX only once it runs, to keep `--help` quick."""

import os
import sys
import warnings
from io import TextIOWrapper
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError
from .plan import check, place_sensors
from .recover import demo, reconstruct
from .shared import with_flag_sets
from .simulate import simulate
from .study import compare, sensitivity

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (demo, simulate, reconstruct, check, place_sensors, compare, sensitivity):
    app.command()(with_flag_sets(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Recover the vertex weights of a network from what is measured at its boundary.

    \b
    Exit 0: done; every weight is determined and explains the data.
    Exit 3: a result is written, but it is partial or doubtful.
    Exit 2: bad input; nothing is written.

    \b
    Example:
      gelfand demo
    """


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"notice: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as in files, whatever the locale
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="gelfand")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(141)
        except (InputError, OSError, MemoryError) as error:
            print(f"error: {error or 'Out of memory. Try a smaller problem.'}", file=sys.stderr)
            sys.exit(2)
