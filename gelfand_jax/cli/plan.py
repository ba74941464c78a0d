"""The commands that plan a measurement."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gelfand_jax as gj

from ..errors import counted, listing
from . import options as o
from .runtime import PICTURES, activity, check_outputs, outputs, start, tell, tell_idle, tell_read
from .shared import Known, Reading

DIGITS, NOISE = 6.0, 1e-3


def check(
    graph_file: o.GraphFile,
    *,
    boundary: o.Boundary = None,
    sensors: o.Sensors = None,
    json: o.Json = False,
    plot: o.Plot = None,
    reading: Reading,
    device: o.Device = None,
) -> None:
    """Say what a boundary or a set of sensors will determine, and what to add.

    \b
    Example:
      gelfand check edges.csv --sensors sensors.csv --plot reach.png
    """
    start(device, inputs=[graph_file])
    from ..io.results.weights import to_json

    check_outputs([graph_file, boundary, sensors, *reading.files], (plot, PICTURES))
    graph = reading.graph(graph_file, boundary, sensors)
    with activity("Checking"):
        report = gj.check(graph)
    with outputs(plot, lambda: gj.plot.coverage(graph, report)):
        print(to_json(report.as_dict()).rstrip() if json else report)


def place_sensors(
    graph_file: o.GraphFile,
    *,
    out: Annotated[Path, o.file_option("Write the sensors (vertex).")],
    count: Annotated[
        int | None, Option(metavar="K", min=1, help="How many in all; enough by default.")
    ] = None,
    sensors: Annotated[Path | None, o.file_option("Sensors to keep (vertex).")] = None,
    modes: Annotated[
        int | None,
        Option(metavar="K", min=1, help="Minimise the predicted error from the lowest K modes."),
    ] = None,
    mu: Annotated[
        Path | None, o.file_option("A rough guess of the weights, for --modes (vertex,mu).")
    ] = None,
    digits: Annotated[
        float, Option(metavar="D", help="The digits that layer stripping may lose.")
    ] = DIGITS,
    noise: Annotated[float, o.size_option("The noise level to plan for.")] = NOISE,
    known: Known,
    plot: o.Plot = None,
    reading: Reading,
    device: o.Device = None,
) -> None:
    """Choose sensors from which layer stripping determines every vertex.

    With --count, the best cover found with that many. With --count and --modes or any
    tolerance, the set of least predicted error instead.

    \b
    Example:
      gelfand place-sensors edges.csv --out sensors.csv
    """
    start(device, inputs=[graph_file])
    import numpy as np

    from ..analysis.check import stripping_reach
    from ..io.graphs.vertices import read_vertex_table, write_vertex_table

    check_outputs(
        [graph_file, sensors, mu, known.groups, *reading.files], (out, ()), (plot, PICTURES)
    )
    network = reading.network(graph_file)
    tell_read(network)
    kept = (
        list(read_vertex_table(sensors, network.vertices, held=network.held)) if sensors else None
    )
    everywhere = gj.Graph.from_network(network, sensors=network.vertices)
    n, stated = len(everywhere.interior), known.of_study(everywhere)
    if modes or stated:
        tell_idle("on the sensors of least error", digits=digits != DIGITS)
    else:
        tell_idle("without --modes or a tolerance", mu=mu, noise=noise != NOISE)
    guess = gj.io.read_weights(mu, network) if mu else np.ones(n)
    with activity("Placing sensors"):
        chosen = gj.place_sensors(
            network,
            count,
            sensors=kept,
            modes=modes,
            mu=guess,
            digits=digits,
            noise=noise,
            **stated,
        )
    parts, watched = network.components(), set(chosen)
    if len(parts) > 1:
        tell(
            f"notice: The graph has {len(parts)} components, of sizes "
            f"{listing(len(p.vertices) for p in parts)}."
        )
    graphs = [
        gj.Graph.from_network(part, sensors=seen)
        for part in parts
        if (seen := [x for x in part.vertices if x in watched])
    ]
    reached = sum(int(stripping_reach(graph).sum()) for graph in graphs) if count else n
    placed = counted(len(chosen), "sensor")
    summary = f"{placed}; layer stripping reaches {reached} of {n} vertices."
    if modes or stated:
        whole = gj.Graph.from_network(network, sensors=chosen)
        bound = gj.cramer_rao(whole, guess, noise, modes=modes, **stated) / np.asarray(guess)
        error = np.sqrt(np.mean(bound**2))
        summary += f" Predicted rms error at {100 * noise:g}% noise: {100 * error:.2g}%."

    def picture() -> Any:
        whole = gj.Graph.from_network(network, sensors=chosen)
        return gj.plot.coverage(whole, gj.check(whole))

    with outputs(plot, picture, out, lambda path: write_vertex_table(path, chosen)) as saved:
        print(summary if saved else f"{summary} They are: {listing(chosen, len(chosen))}.")
