"""The `gelfand` command. Each command imports JAX only once it runs, to keep `--help` quick."""

import sys
import warnings
from functools import partial
from io import TextIOWrapper
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError, visible
from .cache import after_fault
from .changes import changes
from .discover import discover
from .help import GroupedHelp
from .plan import check, place_sensors
from .recover import demo, reconstruct
from .response import response
from .shared import with_flag_sets
from .simulate import simulate
from .study import compare, sensitivity

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
COMMANDS = (
    demo,
    simulate,
    response,
    reconstruct,
    changes,
    discover,
    check,
    place_sensors,
    compare,
    sensitivity,
)
for command in COMMANDS:
    app.command(cls=GroupedHelp)(with_flag_sets(command))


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
    Exit 2: bad input, and nothing is written; or one output has failed.

    \b
    Example:
      gelfand demo
    """


def _show_warning(said: set[str], message: Any, category: type, *_: Any, **__: Any) -> None:
    # NumPy and SciPy warn of their arithmetic in this category. NaN and infinity are values here,
    # and the checks of the input and the verdict say what they mean for the user.
    if issubclass(category, RuntimeWarning):
        return
    if (text := after_fault(str(message)) or str(message)) not in said:
        said.add(text)
        print(f"notice: {visible(text)}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # as in files, whatever the locale
    with warnings.catch_warnings():
        warnings.showwarning = partial(_show_warning, set())
        try:
            app(arguments, prog_name="gelfand")
        except (InputError, OSError, MemoryError) as error:
            cause = error.strerror if isinstance(error, OSError) and not error.filename else error
            print(
                f"error: {visible(cause or error) or 'Out of memory. Try a smaller problem.'}",
                file=sys.stderr,
            )
            sys.exit(2)
