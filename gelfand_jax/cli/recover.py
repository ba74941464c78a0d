"""The commands that recover weights."""

from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import gelfand_jax as gj

from ..errors import InputError, listing
from . import options as o
from .runtime import (
    PICTURES,
    activity,
    check_outputs,
    is_leader,
    outputs,
    print_table,
    save,
    start,
    tell,
    tell_read,
)
from .shared import Known, Reading

if TYPE_CHECKING:
    from ..inverse.reconstruct import Method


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
    start(device)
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
    print(f"{len(mu)} unknown weights, from their modes at {len(graph.boundary)} boundary vertices")
    print_table(("method", "noise", "error", "status"), rows)
    save(gj.plot.result(graph, results[-1], mu), plot)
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
    boundary: o.Boundary = None,
    noise: Annotated[
        float | None, Option(metavar="S", help="Such as 0.001; estimated by default.")
    ] = None,
    method: Annotated[o.MethodName, Option(help="The method.")] = o.MethodName.AUTO,
    out: Annotated[Path | None, o.file_option("Write .csv, .json, .mat or .graphml.")] = None,
    plot: o.Plot = None,
    json: o.Json = False,
    guess: Annotated[
        Path | None, Option("--start", metavar="FILE", help="A first guess for a fit (vertex,mu).")
    ] = None,
    fixed: Annotated[Path | None, o.file_option("Weights known beforehand (vertex,mu).")] = None,
    known: Known,
    quantity: o.Reads = None,
    direction: o.Direction = None,
    band: o.Band = None,
    exclude: o.Exclude = None,
    damping: Annotated[
        o.DampingName, Option(help="The damping to fit to responses.")
    ] = o.DampingName.AUTO,
    continuous: Annotated[
        bool | None,
        Option("--continuous/--discrete", help="A recording is real time, or the wave scheme."),
    ] = None,
    substeps: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Steps of the scheme in each sample of a recording."),
    ] = None,
    checkpoint: Annotated[
        Path | None, o.file_option("Save a fit's progress (.npz), and resume from it.")
    ] = None,
    reading: Reading,
    device: o.Device = None,
    devices: o.Devices = None,
    hosts: o.Hosts = None,
) -> None:
    """Recover the vertex weights from measured data.

    Without --boundary, the labels in DATA are sensors and every vertex is unknown. Several
    files must be tests of one unchanged network. Ctrl-C ends a fit and keeps its best result.

    \b
    Example:
      gelfand reconstruct edges.csv modes.csv --out found.csv --plot found.png
    """
    shared = start(device, devices, hosts)
    from ..io.results import RESULT_SUFFIXES, result_csv, result_json
    from ..io.vertices import MU, read_vertex_table

    inputs = [graph_file, *data_files, boundary, *reading.files, guess, fixed, known.groups]
    check_outputs(inputs, (out, RESULT_SUFFIXES), (plot, PICTURES), (checkpoint, [".npz"]))
    network = reading.network(graph_file)
    graph, several = _read_tests(
        network, data_files, boundary, quantity and quantity.value, direction
    )
    tell_read(network, graph, *several)
    several = _in_bands(graph, _with_clock(several, continuous, substeps), band, exclude)
    said = _first_checks(graph, several, known)
    data = several if len(several) > 1 else several[0]
    settings = {
        "start": guess and gj.io.read_weights(guess, graph),
        "fixed": fixed and read_vertex_table(fixed, graph.interior, MU),
    } | known.of_fit()
    settings = {name: value for name, value in settings.items() if value is not None}
    chosen = _method(method, several, settings, shared)
    stated: dict[str, Any] = known.of_network(graph) | {"damping": damping.value}
    saver = checkpoint and gj.io.Checkpoint(checkpoint, graph, data)
    with activity("Starting") as say:

        def progress(now: gj.Progress) -> None:
            say(
                f"{now.method}: attempt {now.attempt + 1}, step {now.steps}, misfit "
                f"{now.misfit:.2e}"
            )
            if saver:
                saver(now)

        resume = saver.load() if saver else None
        result = gj.reconstruct(
            graph, data, chosen, noise=noise, progress=progress, resume=resume, **stated
        )
    if is_leader():
        with outputs(plot, lambda: gj.plot.result(graph, result, data=data)):
            if out is not None:
                gj.io.write_result(out, graph, result)
        summary = _explain(graph, data, result, said)
        if json or out is None:
            tell(summary)
        print(
            result_json(result) if json else result_csv(result) if out is None else f"{summary}\n",
            end="",
        )
    raise typer.Exit(0 if result.status.ok else 3)


def _read_tests(
    network: "gj.Network", paths: list[Path], boundary: Path | None, quantity: Any, direction: Any
) -> tuple["gj.Graph", list[Any]]:
    """The graph, and each file's data in the order of its sensors. Those are the ones of the file
    that has most, so that no column is dropped because another file came first."""
    from ..data.kinds import measured

    for k, path in enumerate(paths):
        if path.resolve() in (earlier.resolve() for earlier in paths[:k]):
            raise InputError(f"{path} is given twice, which would count it twice. Give it once.")
    options = {"quantity": quantity, "direction": direction}
    problems = [gj.io.read_problem(network, path, boundary=boundary, **options) for path in paths]
    # Frequencies alone come with a placeholder for a sensor.
    graph, _ = max(
        problems, key=lambda pair: len(pair[0].boundary) * bool(measured(pair[1])[-1].size)
    )
    return graph, [
        data if own.boundary == graph.boundary else gj.io.read_data(path, graph, **options)
        for path, (own, data) in zip(paths, problems, strict=True)
    ]


def _in_bands(
    graph: "gj.Graph", several: list[Any], band: tuple[float, float] | None, exclude: Any
) -> list[Any]:
    """The flags apply to every response. If there is none, they apply to the responses that the
    records average to."""
    from ..data.averaging import response_of

    def response(data: Any) -> Any:
        if not isinstance(data, gj.Recording) or data.continuous is False:
            return data
        found, words = response_of(data, graph.boundary, band)
        tell("\n".join(words))
        return found

    def cut(data: "gj.FrequencyResponse") -> "gj.FrequencyResponse":
        for low, high in o.excluded(exclude):
            data = data.without(low, high)
        return data if band is None else data.band(*band)

    if band is None and not exclude:
        return several
    if not any(isinstance(data, gj.FrequencyResponse) for data in several):
        several = list(map(response, several))
    if not any(isinstance(data, gj.FrequencyResponse) for data in several):
        raise InputError(
            f"{'--band' if band else '--exclude'} applies to a frequency response only, or to a "
            "record of real time. Leave it out."
        )
    return [cut(x) if isinstance(x, gj.FrequencyResponse) else x for x in several]


def _first_checks(graph: "gj.Graph", several: list[Any], known: Known) -> list[str]:
    """Tells at once what is plainly wrong with the data, so that nobody need wait for the fit."""
    from ..diagnostics.first_checks import first_checks
    from ..estimation.case import checked_case

    found = first_checks(checked_case(graph, several, gain_std=known.gain_std))
    for suspicion in found if is_leader() else ():
        tell(f"warning: {suspicion.words}")
    return [suspicion.words for suspicion in found]


def _with_clock(several: list[Any], continuous: bool | None, substeps: int | None) -> list[Any]:
    """The flags apply to every record, and there must be some."""
    from ..forward.recording import arguments_of

    def with_clock(data: "gj.Recording") -> "gj.Recording":
        steps = substeps or (None if continuous else data.substeps)
        return gj.Recording(**arguments_of(data) | {"substeps": steps, "continuous": continuous})

    if substeps is None and continuous is None:
        return several
    if not any(isinstance(data, gj.Recording) for data in several):
        flag = "--substeps" if substeps else "--continuous" if continuous else "--discrete"
        raise InputError(f"{flag} applies to a recording only. Leave it out.")
    return [with_clock(data) if isinstance(data, gj.Recording) else data for data in several]


def _method(
    name: o.MethodName, several: list[Any], settings: dict[str, Any], devices: Any
) -> "Method | None":
    from ..inverse.fits import fit_for
    from ..inverse.reconstruct import METHODS

    # Any fit takes several data sets, so the one that has the options asked for is chosen.
    fits = [fit_for(data) for data in several]
    wanted = gj.ModalFit if "normalised" in settings else gj.NDFit if devices else fits[-1]
    automatic = name == o.MethodName.AUTO
    if automatic:
        name = o.MethodName((wanted if wanted in fits else fits[-1]).name)
    if devices and name == o.MethodName.ND_FIT:
        settings = settings | {"devices": devices}
    elif devices:
        tell("notice: Only nd-fit has shots to share out, so this runs on one device.")
    if automatic and not settings:
        return None
    make: Any = METHODS[name]
    accepted = {field.name for field in fields(make)}
    flags = {"normalised": "unknown-scale", "prior_std": "prior-std"}
    if unused := [f"--{flags.get(k, k)}" for k in settings if k not in accepted]:
        raise InputError(
            f"{listing(unused)} does not apply to {name}. Leave it out, or choose another method."
        )
    return make(**settings)


def _are_leaves(graph: "gj.Graph") -> bool:
    degrees = Counter(x for edge in graph.edges for x in edge)
    return all(degrees[z] == 1 for z in graph.boundary)


def _movement(name: str, found: "gj.Fitted") -> str:
    """One line on the entry that a fit moved furthest."""
    import numpy as np

    value, std, nominal = map(np.asarray, (found.value, found.std, found.nominal))
    if name == "damping":
        terms = (
            f"({x:.4g} +- {s:.2g}) {'M' if k == 'mass' else 'K'}"
            for k, x, s in zip(found.labels, value, std, strict=True)
        )
        return f"Fitted Rayleigh damping: {' + '.join(terms)}."
    if name == "force_noise":
        return f"Noise in the force may have biased the response, by about {std.max():.2%}."
    if name == "sensor_delays":
        return f"Fitted sensor delays: from {1e3 * value.min():.3g} to {1e3 * value.max():.3g} ms."
    if "damping" in name:
        unit, scale = ("%", 100) if name == "damping_ratios" else ("", 1)
        low, high = scale * np.nanmin(value), scale * np.nanmax(value)
        what = name.replace("_", " ")
        return f"Fitted {what}: {len(value)}, from {low:.3g}{unit} to {high:.3g}{unit}."
    k = int(np.argmax(np.abs(value - nominal) / np.where(nominal > 0, nominal, 1)))
    label = found.labels[k]
    where = "-".join(map(str, label)) if name in ("edges", "stiffness_errors") else label
    return (
        f"Fitted {name.replace('_', ' ')}: {len(value)}. Moved most: {where}, from "
        f"{nominal[k]:.4g} to {value[k]:.4g} +- {std[k]:.2g}."
    )


def _explain(graph: "gj.Graph", data: Any, result: "gj.Result", said: list[str]) -> str:
    """Tell what was done and what is wrong, unless that has been `said`; return the summary."""
    for line in result.log:
        tell(line)
    for reason in [x for x in result.status.reasons + result.hints if x not in said]:
        tell(f"{'notice' if result.status.ok else 'warning'}: {reason}")
    if result.rough and any(std >= 0 for std in result.std.tolist()):
        tell("warning: The standard errors are rough, because the result is doubtful.")
    for name, found in result.fitted.items():
        tell(_movement(name, found))
    for group in result.twins[:10]:
        tell(f"warning: Twins: {listing(group)}.")
    missing = [
        x for x, known in zip(result.labels, result.determined.tolist(), strict=True) if not known
    ]
    if missing:
        tell(f"warning: Not determined: {listing(missing, 20)}.")
    n = len(graph.interior)
    short = isinstance(data, gj.Spectrum) and len(data.eigenvalues) == n - len(graph.boundary)
    if result.status == "doubtful" and short and graph.has_sensors and _are_leaves(graph):
        tell("warning: There is a mode for each vertex without a sensor. Is --boundary missing?")
    figures = [
        f"{name} {float(x):.2g}"
        for name, x in (("misfit", result.misfit), ("noise", result.noise))
        if float(x) >= 0
    ]
    return (
        f"{result.status}: {result.method} determined {n - len(missing)} of {n} weights; "
        f"{', '.join(figures)}."
    )
