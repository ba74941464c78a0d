"""The command that makes data."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import gelfand_jax as gj

from ..errors import InputError
from . import options as o
from .runtime import check_outputs, is_leader, start
from .shared import Reading

SHOTS, STEPS_PER_LEVEL = 8, 16
MOST_SAMPLES = 400_000_000


def simulate(
    graph_file: o.GraphFile,
    *,
    mu: Annotated[Path, o.file_option("The true weights (vertex,mu).")],
    out: Annotated[
        Path, Option(metavar="DATA", help="Write .csv (a spectrum only), .npz or .mat.")
    ],
    boundary: o.Boundary = None,
    sensors: o.Sensors = None,
    noise: Annotated[float, Option(metavar="S", help="The noise level, such as 0.001.")] = 0.0,
    noise_kind: o.NoiseKind = o.Kind.RELATIVE,
    modes: o.Modes = None,
    seed: o.Seed = 0,
    horizon: Annotated[
        int | None, Option("--T", metavar="T", min=1, help="Write the ND map on times 0 to 2T.")
    ] = None,
    shots: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Write a recording of N impulses; 8 by default."),
    ] = None,
    steps: Annotated[
        int | None,
        Option(metavar="N", min=3, help="Write a recording this long; 16 x depth by default."),
    ] = None,
    dt: Annotated[
        float | None, Option(metavar="STEP", help="The sampling step; a stable one by default.")
    ] = None,
    substeps: Annotated[
        int, Option(metavar="N", min=1, help="Steps of the scheme in each sample.")
    ] = 1,
    reading: Reading,
    device: o.Device = None,
    devices: o.Devices = None,
    hosts: o.Hosts = None,
) -> None:
    """Make a spectrum, an ND map (--T) or a recording (--shots, --steps) from known weights.

    \b
    Example:
      gelfand simulate edges.csv --mu mu.csv --sensors sensors.csv \\
          --noise 0.001 --out modes.csv
    """
    shared = start(device, devices, hosts)
    import jax

    recording = bool(shots or steps)
    if sum(map(bool, (modes, horizon, recording))) > 1:
        raise InputError("--modes, --T and --shots or --steps ask for different data. Give one.")
    if (substeps > 1 and not recording) or (dt is not None and not (recording or horizon)):
        raise InputError(
            "--dt needs --T, --shots or --steps, and --substeps needs one of the last two."
        )
    endings = [".npz", ".mat"] if recording or horizon else [".csv", ".txt", ".npz", ".mat"]
    check_outputs([graph_file, mu, boundary, sensors, *reading.files], (out, endings))
    network = reading.network(graph_file)
    graph = gj.io.read_graph(network, boundary=boundary, sensors=sensors)
    weights = gj.io.read_weights(mu, graph)
    data: Any
    if recording:
        source = _impulses(len(graph.boundary), shots, steps or STEPS_PER_LEVEL * graph.depth)
        step = substeps * gj.stable_step(graph, weights) if dt is None else dt
        data = gj.record(graph, weights, source, step, substeps=substeps, devices=shared)
        what = f"a recording of {len(source)} shots and {source.shape[1]} steps"
    elif horizon:
        data, what = (
            gj.nd_map(graph, weights, horizon, dt, devices=shared),
            f"the ND map for T = {horizon}",
        )
    else:
        data = gj.boundary_spectrum(graph, weights, modes)
        what = f"{len(data.eigenvalues)} modes"
    data = gj.add_noise(data, noise, jax.random.key(seed), noise_kind.value)
    if is_leader():
        gj.io.write_data(out, graph, data)
        print(f"Wrote {what}, at {len(graph.boundary)} vertices, to {out}.")


def _impulses(b: int, shots: int | None, steps: int) -> Any:
    """One impulse in each shot, at evenly spread places."""
    import numpy as np

    shots = shots or min(SHOTS, b)
    if shots * steps * b > MOST_SAMPLES:
        raise InputError(
            f"The recording would exceed {MOST_SAMPLES:.0e} samples. Use fewer shots or steps."
        )
    source = np.zeros((shots, steps, b))
    source[np.arange(shots), 1, ((np.arange(shots) + 0.5) * b / shots).astype(int)] = 1
    return source
