"""The command that makes data."""

from pathlib import Path
from typing import Annotated

from typer import Option

import gelfand_jax as gj

from ..errors import InputError
from . import options as o
from .experiment import Experiment
from .runtime import check_outputs, is_leader, start, tell_idle
from .shared import Reading


def simulate(
    graph_file: o.GraphFile,
    *,
    mu: Annotated[Path, o.file_option("The true weights (vertex,mu).")],
    out: Annotated[
        Path, Option(metavar="DATA", help="Write .npz or .mat; or modes or lines as .csv.")
    ],
    boundary: o.Boundary = None,
    sensors: o.Sensors = None,
    noise: Annotated[float, Option(metavar="S", help="The noise level, such as 0.001.")] = 0.0,
    noise_kind: o.NoiseKind = o.Kind.RELATIVE,
    modes: o.Modes = None,
    seed: o.Seed = 0,
    experiment: Experiment,
    reading: Reading,
    device: o.Device = None,
    devices: o.Devices = None,
    hosts: o.Hosts = None,
) -> None:
    """Make modes, a frequency response (--lines), a recording (--shots) or an ND map (--T).

    \b
    Example:
      gelfand simulate edges.csv --mu mu.csv --sensors sensors.csv \\
          --noise 0.001 --out modes.csv
    """
    shared = start(device, devices, hosts)
    import jax

    from ..io.summary import data_in_words, places_in_words

    in_time = bool(experiment.is_recording or experiment.horizon)
    if modes and (in_time or experiment.is_response):
        raise InputError("--modes and the flags for responses ask for different data. Give one.")
    endings = [".npz", ".mat"] if in_time else [".csv", ".txt", ".npz", ".mat"]
    check_outputs(
        [graph_file, mu, boundary, sensors, *reading.files, *experiment.files], (out, endings)
    )
    graph = reading.graph(graph_file, boundary, sensors)
    weights = gj.io.read_weights(mu, graph)
    damping = experiment.damping(graph, weights)
    if (data := experiment.responses(graph, weights, damping, shared)) is None:
        if damping is not None:
            raise InputError("Modes have no damping. Ask for --lines, --shots, --steps or --T.")
        data = gj.boundary_spectrum(graph, weights, modes)
    if not noise:
        tell_idle("without --noise", seed=seed, noise_kind=noise_kind != o.Kind.RELATIVE)
    if experiment.continuous or not in_time:
        tell_idle("where there are no shots of the wave scheme to share", devices=devices)
    data = gj.add_noise(data, noise, jax.random.key(seed), noise_kind.value)
    if is_leader():
        gj.io.write_data(out, graph, data)
        print(f"Wrote {data_in_words(data)}, at {places_in_words(graph)}, to {out}.")
