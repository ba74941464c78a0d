"""The commands that recover weights."""

import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument

import gelfand_jax as gj

from ..errors import Remark, Step
from . import options as o
from .brief import few_notices
from .fitting import Fitting
from .runtime import (
    PICTURES,
    activity,
    check_outputs,
    is_leader,
    outputs,
    print_table,
    start,
    tell,
)
from .shared import Known, Reading
from .telling import Forms, answer, tell_pairs, tell_sought

NO_BOUNDARY = Remark(
    "There is a mode for each vertex without a sensor. Is --boundary missing?",
    "There is a mode for each vertex without a sensor.",
    Step("If the measured vertices are a boundary, give them with", "boundary", "FILE"),
)


def demo(
    plot: Annotated[Path, o.file_option("Where to save the picture.")] = Path("demo.png"),
    seed: o.Seed = 0,
    device: o.Device = None,
) -> None:
    """Recover rough weights on a small triangular lattice, with and without noise.

    \b
    Example:
      gelfand demo --plot demo.png
    """
    start(device, inputs=[])
    import jax
    import numpy as np

    check_outputs([], (plot, PICTURES))
    graph = gj.lattices.triangular(7, 6)
    mu = np.random.default_rng(seed).uniform(0.5, 1.5, len(graph.interior))
    exact = gj.boundary_spectrum(graph, mu)
    noisy, rows, results = gj.add_noise(exact, 1e-3, jax.random.key(seed)), [], []
    with activity("Starting") as say:
        for method in (gj.BoundaryControl(), gj.LayerStripping(), gj.ModalFit()):
            say(f"Running {method.name}")
            for level, data in (("none", exact), ("0.1%", noisy)):
                results.append(result := gj.reconstruct(graph, data, method))
                error = 100 * np.linalg.norm(np.asarray(result.mu) - mu) / np.linalg.norm(mu)
                rows.append((method.name, level, f"{error:.2g}%", result.status))
    with outputs(plot, lambda: gj.plot.result(graph, results[-1], mu)):
        places = len(graph.boundary)
        print(f"{len(mu)} unknown weights, from their modes at {places} boundary vertices")
        print_table(("method", "noise", "error", "status"), rows)
    tell(f"The picture of the last row is in {plot}.")


def reconstruct(
    graph_file: o.GraphFile,
    *,
    data_files: Annotated[
        list[Path],
        Argument(
            metavar="DATA...",
            help="Modes, a frequency response, a recording or an ND map; or several.",
        ),
    ],
    out: Annotated[Path | None, o.file_option("Write .csv, .json, .mat or .graphml.")] = None,
    plot: o.Plot = None,
    json: o.Json = False,
    verbose: o.Verbose = False,
    fitting: Fitting,
    known: Known,
    reading: Reading,
) -> None:
    """Recover the vertex weights from measured data.

    Without --boundary, the labels in DATA are sensors and every vertex is unknown. Several
    files must be tests of one unchanged network. Ctrl-C ends a fit and keeps its best result.

    \b
    Example:
      gelfand reconstruct edges.csv modes.csv --out found.csv --plot found.png
    """
    devices = fitting.start([graph_file, *data_files])
    from ..estimation.result import display_of
    from ..io.results.weights import RESULT_SUFFIXES, result_csv, result_json

    inputs = [graph_file, *data_files, *fitting.files, *reading.files, known.groups]
    check_outputs(inputs, (out, RESULT_SUFFIXES), (plot, PICTURES), (fitting.checkpoint, [".npz"]))
    with few_notices(verbose) as notices:
        graph, several = fitting.tests(reading.network(graph_file), data_files, distinct=True)
    data = several if len(several) > 1 else several[0]
    result, said = fitting.run(partial(gj.reconstruct, graph, data), graph, several, known, devices)
    if is_leader():
        write = partial(gj.io.write_result, graph=graph, result=result)
        forms = Forms(partial(result_csv, result), partial(result_json, result), display_of(result))
        choices = fitting.choices(graph, several, known, ground=reading.ground is None)
        with outputs(plot, lambda: gj.plot.result(graph, result, data=data), out, write) as saved:
            found, said = _with_hint_on_boundary(graph, data, result), notices + said
            if verbose:
                tell_pairs(data, result.predicted)
            elif not json and (saved or not sys.stdout.isatty()):
                said += tell_sought(result)
            answer(found, forms, choices, as_json=json, is_saved=saved, verbose=verbose, said=said)
    raise typer.Exit(0 if result.status.ok else 3)


def _are_leaves(graph: "gj.Graph") -> bool:
    degrees = Counter(x for edge in graph.edges for x in edge)
    return all(degrees[z] == 1 for z in graph.boundary)


def _with_hint_on_boundary(graph: "gj.Graph", data: Any, result: "gj.Result") -> "gj.Result":
    """Only the command takes the labels in the data for sensors, so only it can suspect that."""
    n = len(graph.interior)
    short = isinstance(data, gj.Spectrum) and len(data.eigenvalues) == n - len(graph.boundary)
    if result.status == "doubtful" and short and graph.has_sensors and _are_leaves(graph):
        return replace(result, hints=(NO_BOUNDARY, *result.hints))
    return result
