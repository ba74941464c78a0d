"""Measured rigs that no linear model fits well, each with the flags that its description calls for.

python experiments/rigs.py --networks FOLDER

Each is a whole command with an empty compilation cache, so run this on an idle machine. The folder
holds carts3 (frank1789/MechanicalVibrationProject, MIT), bench2 (HoriFujimotoLab/FdiTools, MIT) and
shake3 (chrystalchern/mdof, BSD-2).
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import arguments, save_table
from problems import frame, scipy_modes
from responses import CART_TESTS, carts, frame_response
from verdicts import START_JAX, launched

import gelfand_jax as gj

IN_VOLTS = "--drive-std inf"


def rigs(folder):
    """Each with its name, graph, data and flags."""
    for test in CART_TESTS:
        yield f"carts, {test}", *carts(folder, test), f"--edge-std 0.1 --gain-std 0.03 {IN_VOLTS}"
    shaft, path = gj.Network.from_edges([(1, 2)]), Path(folder, "bench2/response.csv")
    problem = gj.io.read_problem(shaft, path, quantity="displacement", drive=1)
    yield "motor and load", *problem, f"--edge-std inf --total-mu 1 {IN_VOLTS}"
    tower = gj.Graph.from_edges([(1, 2), (2, 3)], sensors=[1, 2, 3], ground={1: 1.0})
    record = gj.io.read_data(Path(folder, "shake3/record.csv"), tower)
    yield "shaking table", tower, record, "--edge-std inf --total-mu 1"
    flags = "--edge-std 0.3 --gain-std 0.03 --model-error 0.05"
    yield "frame", frame()[0], frame_response(folder, [1, 2, 3]), flags


def fitted(name, graph, data, flags):
    with tempfile.TemporaryDirectory() as folder:
        gj.io.write_graph(Path(folder, "g.csv"), graph, ground=Path(folder, "k.csv"))
        gj.io.write_data(Path(folder, "d.npz"), graph, data)
        words = f"-m gelfand_jax reconstruct g.csv d.npz --ground k.csv {flags} --json".split()
        seconds, _, output = launched([sys.executable, *words], folder)
        baseline = min(launched(START_JAX, folder)[0] for _ in range(3))
    found = json.loads(output)
    mu, springs = np.array(found["mu"]), found["fitted"]
    ground = springs.get("ground", {"labels": [], "value": []})
    built = graph.replace(
        weights=springs["edges"]["value"],
        ground=dict(zip(ground["labels"], ground["value"], strict=True)),
    )
    hertz = np.sqrt(np.abs(scipy_modes(built, mu)[0])) / (2 * np.pi)
    return {
        "rig": name,
        "weights": ", ".join(f"{x:.3f}" for x in mu),
        "largest standard error %": 100 * (found["std"] / mu).max(),
        "modes, Hz": ", ".join(f"{x:.2f}" for x in hertz),
        "misfit %": 100 * found["misfit"],
        "status": found["status"],
        "seconds": seconds,
        "times the start of JAX": seconds / baseline,
    }


if __name__ == "__main__":
    options = arguments(__doc__, networks=None)
    save_table(options.out / "rigs.csv", [fitted(*rig) for rig in rigs(options.networks)])
