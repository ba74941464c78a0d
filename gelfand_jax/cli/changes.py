"""The command that finds what has changed."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import gelfand_jax as gj

from ..errors import InputError
from . import options as o
from .brief import few_notices
from .fitting import Fitting
from .runtime import PICTURES, check_outputs, is_leader, outputs
from .shared import Known, Reading
from .telling import Forms, answer


def changes(
    graph_file: o.GraphFile,
    *,
    data_files: Annotated[
        list[Path],
        Argument(
            metavar="BASE LATER...",
            help="The data of each state, the base first. Its name is the stem of its file.",
        ),
    ],
    what: Annotated[o.What, Option(help="What may have changed.")] = o.What.MU,
    added: Annotated[
        Path | None, o.file_option("Changes that are known (state,vertex,mu[,std]).")
    ] = None,
    out: Annotated[Path | None, o.file_option("Write .csv or .json.")] = None,
    plot: o.Plot = None,
    json: o.Json = False,
    verbose: o.Verbose = False,
    fitting: Fitting,
    known: Known,
    reading: Reading,
) -> None:
    """Find where weight was added or lost, or a spring has changed.

    All the states are fitted together, so errors in edges and gains cancel. A change is
    significant at one false alarm in a hundred for the whole structure.

    \b
    Example:
      gelfand changes edges.csv before.csv after.csv --edge-std 0.2 --gain-std 0.03
    """
    devices, names = fitting.start([graph_file, *data_files]), _state_names(data_files)
    from ..estimation.differences import display_of
    from ..io.results.changes import (
        CHANGES_SUFFIXES,
        changes_csv,
        changes_json,
        read_added,
        write_changes,
    )

    inputs = [graph_file, *data_files, added, *fitting.files, *reading.files, known.groups]
    check_outputs(inputs, (out, CHANGES_SUFFIXES), (plot, PICTURES), (fitting.checkpoint, [".npz"]))
    with few_notices(verbose) as notices:
        graph, several = fitting.tests(reading.network(graph_file), data_files)
        rows = added and read_added(added, graph, names)
    states = dict(zip(names, several, strict=True))
    fit = partial(gj.changes, graph, states, what=what.value, added=rows)
    found, said = fitting.run(fit, graph, several, known, devices)
    if is_leader():
        write = partial(write_changes, changes=found)
        forms = Forms(partial(changes_csv, found), partial(changes_json, found), display_of(found))
        own = {"ground": reading.ground is None, "what": what == o.What.MU}
        choices, said = fitting.choices(graph, several, known, **own), notices + said
        with outputs(plot, lambda: gj.plot.changes(found), out, write) as saved:
            answer(found, forms, choices, as_json=json, is_saved=saved, verbose=verbose, said=said)
    raise typer.Exit(0 if found.status.ok else 3)


def _state_names(paths: list[Path]) -> list[str]:
    """The stem of each file; or the name of the sheet, where one is given."""
    from ..io.files import split_sheet

    parts = [split_sheet(path) for path in paths]
    names = [sheet or Path(file.name.removesuffix(".gz")).stem for file, sheet in parts]
    if len(names) < 2:
        raise InputError(
            "A change needs two states or more. Give the file of the base, and then one for each "
            "later state."
        )
    for name, count in Counter(names).items():
        if count > 1:
            both = " and ".join(str(x) for x, own in zip(paths, names, strict=True) if own == name)
            raise InputError(
                f"{both} have the same stem, {name}, and a state is named by its stem. Rename one."
            )
    return names
