"""The commands that study a problem around known weights."""

from dataclasses import asdict, astuple, fields
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gelfand_jax as gj

from ..errors import InputError, visible
from . import options as o
from .experiment import Experiment
from .runtime import (
    PICTURES,
    activity,
    check_outputs,
    is_leader,
    outputs,
    print_table,
    start,
    tell,
    tell_idle,
)
from .shared import Known, Reading


def compare(
    graph_file: o.OptionalGraphFile = None,
    *,
    paper: o.Paper = None,
    mu: o.Mu = None,
    boundary: o.Boundary = None,
    sensors: o.Sensors = None,
    noise: Annotated[
        list[float] | None,
        Option(metavar="S", help="Repeat for several; 0, 0.001 and 0.005 by default."),
    ] = None,
    noise_kind: o.NoiseKind = o.Kind.RELATIVE,
    draws: Annotated[int, Option(metavar="N", min=1, help="Draws of noise at each level.")] = 20,
    modes: o.Modes = None,
    methods: o.Methods = None,
    seed: o.Seed = 0,
    out: Annotated[Path | None, o.file_option("Write the table (.csv).")] = None,
    plot: o.Plot = None,
    experiment: Experiment,
    reading: Reading,
    device: o.Device = None,
    devices: o.Devices = None,
    hosts: o.Hosts = None,
) -> None:
    """Run the methods on the same simulated data, over noise levels and draws.

    \b
    Example:
      gelfand compare --paper 1 --draws 3 --out scores.csv --plot scores.png
    """
    shared = start(device, devices, hosts)
    from ..io.text.table import write_table

    check_outputs(
        [graph_file, mu, boundary, sensors, *reading.files, *experiment.files],
        (out, [".csv"]),
        (plot, PICTURES),
    )
    graph, truth = _case(graph_file, paper, mu, boundary, sensors, reading)
    with activity("Compiling") as say:
        planned = experiment.of_study(graph, truth)
        scores = gj.compare(
            graph,
            truth,
            noise or (0.0, 1e-3, 5e-3),
            draws=draws,
            seed=seed,
            modes=modes,
            kind=noise_kind.value,
            methods=_methods(methods, **planned),
            devices=shared,
            progress=say,
            **planned,
        )
    if not is_leader():
        return
    names = [field.name for field in fields(scores[0])]
    write = partial(write_table, header=names, rows=map(astuple, scores))
    with outputs(plot, lambda: gj.plot.comparison(scores), out, write):
        _print_scores(scores)


def _print_scores(scores: Any) -> None:
    header = (
        "method",
        "noise %",
        "error % (10%)",
        "(median)",
        "(90%)",
        "flagged %",
        "solve (s)",
        "error bars (s)",
        "in all (s)",
        "/ bound",
    )
    percent = ("noise", "error_q10", "error_median", "error_q90", "flagged")
    print_table(
        header,
        [
            (
                s.method,
                *(100 * getattr(s, k) for k in percent),
                s.solve_seconds,
                s.error_bar_seconds,
                s.seconds,
                s.bound_ratio,
            )
            for s in scores
        ],
    )


def sensitivity(
    graph_file: o.OptionalGraphFile = None,
    *,
    paper: o.Paper = None,
    mu: o.Mu = None,
    boundary: o.Boundary = None,
    sensors: o.Sensors = None,
    noise: Annotated[float, Option(metavar="S", help="The noise level.")] = 1e-3,
    noise_kind: o.NoiseKind = o.Kind.RELATIVE,
    modes: o.Modes = None,
    methods: o.Methods = None,
    out: Annotated[
        Path | None, o.file_option("Write the bound and the gains of each vertex (.csv).")
    ] = None,
    changes: Annotated[
        bool,
        Option("--changes", help="Instead, the smallest change that two such tests would detect."),
    ] = False,
    plot: o.Plot = None,
    json: o.Json = False,
    known: Known,
    experiment: Experiment,
    reading: Reading,
    device: o.Device = None,
) -> None:
    """Show how well the data can determine each weight, and which data matter.

    \b
    Example:
      gelfand sensitivity edges.csv --sensors sensors.csv --mu mu.csv --plot study.png
    """
    start(device)
    from ..io.graphs.vertices import write_vertex_table
    from ..io.results.weights import to_json

    check_outputs(
        [known.groups, graph_file, mu, boundary, sensors, *reading.files, *experiment.files],
        (out, [".csv"]),
        (plot, PICTURES),
    )
    graph, truth = _case(graph_file, paper, mu, boundary, sensors, reading)
    if changes:
        if plot or methods:
            raise InputError("--changes gives a table alone. Leave out --plot and --method.")
        if known.model_error or known.total_mu or known.groups or known.smooth or known.prior_std:
            raise InputError(
                "--changes lets every weight change freely. Leave out --model-error, --total-mu, "
                "--groups, --smooth and --prior-std."
            )
        tell_idle(
            "on a change, in which it cancels", edge_std=known.edge_std, gain_std=known.gain_std
        )
        test = {"modes": modes, "kind": noise_kind.value} | experiment.of_study(graph, truth)
        test |= {"frequency_noise": known.frequency_noise, "normalised": not known.unknown_scale}
        _show_detectable(graph, truth, gj.detectable_change(graph, truth, noise, **test), out, json)
        return
    with activity("Compiling") as say:
        planned = experiment.of_study(graph, truth)
        study = gj.sensitivity(
            graph,
            truth,
            noise,
            modes=modes,
            kind=noise_kind.value,
            methods=_methods(methods, **planned),
            progress=say,
            **planned,
            **known.of_study(graph),
        )
    columns = {"level": graph.levels, "mu": truth, "relative_bound": study.bound}
    columns |= {f"gain_{name}": gain for name, gain in study.gains.items()}

    def write(path: Path) -> None:
        write_vertex_table(path, graph.interior, **columns)

    with outputs(plot, lambda: gj.plot.sensitivity(graph, study), out, write):
        if json:
            labels = {"vertex": graph.interior, "sensor": graph.boundary, "edge": graph.edges}
            numbers = {k: x for k, x in asdict(study).items() if k != "jacobian"}
            print(to_json(labels | numbers), end="")
        else:
            _print_study(graph, study)


def _show_detectable(graph: "gj.Graph", mu: Any, sizes: Any, out: Path | None, json: bool) -> None:
    import numpy as np

    from ..io.graphs.vertices import write_vertex_table
    from ..io.results.weights import to_json

    columns = {"mu": np.asarray(mu), "detectable": np.asarray(sizes)}
    rows = zip(graph.interior, *columns.values(), 100 * columns["detectable"] / mu, strict=True)
    with outputs(out=out, write=lambda path: write_vertex_table(path, graph.interior, **columns)):
        if json:
            print(to_json({"vertex": graph.interior} | columns), end="")
            return
        print("The smallest change that is found 19 times in 20, at one false alarm in a hundred")
        print_table(("vertex", "mu", "change", "% of mu"), list(rows))


def _print_study(graph: "gj.Graph", study: Any) -> None:
    import numpy as np

    print(f"Relative error in % at {100 * study.noise:g}% noise, to first order; rms at each level")
    columns = {"bound": study.bound} | {
        name: study.noise * gain for name, gain in study.gains.items()
    }
    levels = {level: graph.levels == level for level in np.unique(graph.levels)}
    rows = [
        (level, at.sum(), *(100 * np.sqrt(np.mean(x[at] ** 2)) for x in columns.values()))
        for level, at in levels.items()
    ]
    print_table(("level", "vertices", *columns), rows)
    print(
        f"Singular values of the Jacobian: {study.singular_values[0]:.3g} down to "
        f"{study.singular_values[-1]:.3g}."
    )
    best = np.argsort(-study.mode_share)[:5]
    for name, places in study.along.items() or [("modes", 1 + np.arange(len(study.mode_share)))]:
        what = {"modes": "Modes", "time": "Times"}.get(name, "Frequencies")
        print(f"{what} that matter most:", *(f"{x:.4g}" for x in places[best]))
    print(
        "Sensors that matter most:",
        *(visible(graph.boundary[z]) for z in np.argsort(-study.sensor_share)[:5]),
    )
    for name, share in study.tolerance_share.items():
        print(f"Share of the bound's variance from {name.replace('_', ' ')}: {share:.0%}.")
    # One entry of an assembled matrix cannot be wrong by itself.
    effect = np.abs(study.edge_effect).max(axis=0)
    if effect.size and not graph._topology.is_assembled:
        u, v = graph.edges[effect.argmax()]
        print(visible(f"Worst edge: a 1% error in {u}-{v} moves a weight by {effect.max():.2g}%."))


def _case(
    graph_file: Path | None,
    paper: int | None,
    mu: Path | None,
    boundary: Path | None,
    sensors: Path | None,
    reading: Reading,
) -> tuple["gj.Graph", Any]:
    import numpy as np

    if paper is not None and not any((graph_file, mu, boundary, sensors, *reading.files)):
        given = {k: x is not None and x is not False for k, x in asdict(reading).items()}
        tell_idle("with --paper, which reads no graph", **given)
        return gj.lattices.paper_experiment(paper)
    if paper is not None or graph_file is None:
        raise InputError("Give either GRAPH with its files, or --paper 1, 2 or 3 alone.")
    graph = reading.graph(graph_file, boundary, sensors)
    if mu is not None:
        return graph, gj.io.read_weights(mu, graph)
    tell("notice: Without --mu, the weights are drawn at random between 0.5 and 1.5.")
    return graph, np.random.default_rng(0).uniform(0.5, 1.5, len(graph.interior))


def _methods(names: list[o.MethodName] | None, like: Any, damping: Any) -> Any:
    """In a study, "auto" is the fit for the planned data. Damping alone plans an ND map."""
    from ..inverse.fits import ModalFit, NDFit, fit_for
    from ..inverse.reconstruct import METHODS

    without_responses = ModalFit if damping is None else NDFit
    fit = without_responses if like is None else fit_for(like)
    return [(fit if name == "auto" else METHODS[name])() for name in names] if names else None
