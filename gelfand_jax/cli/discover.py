"""The command that finds the network itself."""

import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument

import gelfand_jax as gj

from ..errors import counted
from . import options as o
from .brief import few_notices
from .runtime import PICTURES, activity, check_outputs, outputs, start, tell
from .telling import Forms, answer


def discover(
    data_file: Annotated[
        Path,
        Argument(metavar="MODES", help="Every mode, normalised to the masses, at the sensors."),
    ],
    *,
    out: Annotated[
        Path | None, o.file_option("Write .csv; or .json or .graphml, which hold the weights too.")
    ] = None,
    plot: o.Plot = None,
    json: o.Json = False,
    verbose: o.Verbose = False,
    noise: o.Noise = None,
    direction: o.Direction = None,
) -> None:
    """Find the network itself: its hidden vertices, its edges and all its weights.

    There must be as many modes as vertices. A pipe gets the edges, as u,v,w,std.

    \b
    Example:
      gelfand discover modes.csv --out network.graphml --plot network.png
    """
    start(inputs=[])
    from ..estimation.result import display_of
    from ..io.measurements.channels import Stated
    from ..io.measurements.read import read_modes
    from ..io.results.network import NETWORK_SUFFIXES, network_csv, network_json, write_network
    from ..io.summary import data_in_words
    from .advice import Choices

    check_outputs([data_file], (out, NETWORK_SUFFIXES), (plot, PICTURES))
    with few_notices(verbose) as said:
        labels, modes = read_modes(data_file, Stated.of(None, direction, None, None))
        tell(f"Read {data_in_words(modes)}; {counted(len(labels), 'sensor')}.")
    with activity("Seeking the network"):
        graph, result = gj.discover(modes, labels=labels, noise=noise)
    forms = Forms(
        partial(network_csv, result), partial(network_json, graph, result), display_of(result)
    )
    given = set() if noise is None else {"noise"}
    choices = Choices(open={"noise"} - given, given=given, sensors=graph.boundary)
    write = partial(write_network, graph=graph, result=result)
    with outputs(plot, lambda: gj.plot.network(graph, result), out, write) as saved:
        is_table = out.suffix.lower() == ".csv" if out and saved else not sys.stdout.isatty()
        said.append(_found_in_words(graph, shows_only_edges=is_table and not json))
        tell(said[-1])
        answer(result, forms, choices, as_json=json, is_saved=saved, verbose=verbose, said=said)
    raise typer.Exit(0 if result.status.ok else 3)


def _found_in_words(graph: "gj.Graph", shows_only_edges: bool) -> str:
    from ..errors import listing

    n, springs = len(graph.interior), zip(graph.interior, graph.ground.tolist(), strict=True)
    words = f"Found {counted(n, 'vertex', 'vertices')} ({n - len(graph.boundary)} hidden)"
    words += f" and {counted(len(graph.edges), 'edge')}"
    if grounded := [f"{label} ({spring:.4g})" for label, spring in springs if spring]:
        words += f", with grounding at {listing(grounded)}"
    if shows_only_edges:
        return f"{words}. The vertex weights are in --json, or in --out FILE.graphml."
    return f"{words}."
