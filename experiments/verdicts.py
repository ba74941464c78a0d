"""The time from the command to its verdict, on problems that are slow to search.

These are the part `verdicts` of benchmark.py. Each is a whole process with default settings and an
empty compilation cache. The data come from NumPy and SciPy.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import laboratory
import numpy as np
from problems import (
    as_built,
    chain,
    error,
    frame,
    full_matrices,
    grid,
    natural_hertz,
    numpy_response,
    rough,
    scipy_modes,
)

import gelfand_jax as gj

# A child inherits the peak memory of its parent, so a small process stands between.
LAUNCHER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:]); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)"
)
START_JAX = [sys.executable, "-c", "import jax.numpy as j; (j.ones(3) + 1).block_until_ready()"]


def refused_frame(_):
    graph, modes = frame()
    return graph, np.full(3, 5.2), modes, []


def long_record(samples):
    def make(rng):
        graph = chain(8, rng, 8)
        bench = laboratory.bench_for(graph, mu := rough(graph, rng), {}, rng)
        spectrum = np.fft.rfft(rng.normal(size=2**17))
        force = np.fft.irfft(spectrum * (np.arange(len(spectrum)) < 0.45 * len(spectrum)))
        force *= np.clip(np.minimum(np.arange(2**17), samples + 30 - np.arange(2**17)) / 30, 0, 1)
        dt = 2 * np.pi / bench.top / 8
        return graph, mu, laboratory.as_record(bench, force, samples, dt, 0.01, rng), []

    return make


def many_sensors(rng):
    graph = grid(10, 20, rng, 200).replace(ground={0: 1.0})
    low, high = natural_hertz(graph, mu := rough(graph, rng))
    hertz, damping = np.linspace(low / 2, 1.2 * high, 400), gj.Damping.from_ratio(0.02, low, high)
    values = numpy_response(graph, mu, hertz, [0], damping, order=2)
    values *= 1 + 0.02 * laboratory.complex_noise(rng, *values.shape)
    return graph, mu, gj.FrequencyResponse(hertz, values, [0], quantity="acceleration"), []


def near_twins(rng):
    """Two leaves hang from the middle of a grid, on springs that are almost equal. Half of the rim
    is struck in turn, and the wave scheme is stepped here."""
    inner, places = grid(9, 11, rng, 1), np.arange(99).reshape(9, 11)
    rim = np.setdiff1d(places, places[1:-1, 1:-1])
    edges, weights = [*inner.edges, (49, 99), (49, 100)], np.append(inner.weights, [0.9, 0.9002])
    graph = gj.Graph.from_edges(edges, weights, sensors=rim)
    mu, dt = np.append(rng.uniform(0.8, 1.2, 99), [0.6, 1.3]), 0.4
    stiffness, (force, field) = full_matrices(graph, mu)[2], np.zeros((2, 18, 380, 101))
    force[np.arange(18), 1, rim[::2]] = 1
    for t in range(1, 379):
        acceleration = (force[:, t] - field[:, t] @ stiffness) / mu
        field[:, t + 1] = 2 * field[:, t] - field[:, t - 1] + dt**2 * acceleration
    motion = rng.normal(field[..., rim], 0.01 * field[..., rim].std())
    return graph, mu, gj.Recording(force=force[..., rim], displacement=motion, dt=dt), []


def uncertain_edges(rng):
    graph = grid(20, 25, rng, 200).replace(ground={0: 1.0})
    exact = scipy_modes(as_built(graph, 0.05, rng), mu := rough(graph, rng))
    eigenvalues, shapes = (x[:60] for x in exact)
    modes = gj.Spectrum(
        eigenvalues * rng.normal(1, 0.002, 60), rng.normal(shapes, 0.01 * shapes.std())
    )
    return graph, mu, modes, ["--edge-std", "0.05"]


PROBLEMS = {
    "the frame's modes with no tolerances": refused_frame,
    "a record of 10,000 samples, 8 weights": long_record(10_000),
    "a record of 100,000 samples, 8 weights": long_record(100_000),
    "a response at all of 200 vertices": many_sensors,
    "a recording of 101 weights with near-twins": near_twins,
    "60 modes of 500 weights with uncertain edges": uncertain_edges,
}


def launched(command, folder):
    """Its seconds, its peak memory in gigabytes, and its standard output."""
    started, cache = time.perf_counter(), {"XDG_CACHE_HOME": folder}
    options = {"capture_output": True, "text": True, "cwd": folder, "env": os.environ | cache}
    done = subprocess.run([sys.executable, "-c", LAUNCHER, *command], check=True, **options)
    return time.perf_counter() - started, int(done.stderr.split()[-1]) / 1e6, done.stdout


def command_for(make, folder):
    """Write a problem into the folder. Returns the command that fits it, and the true weights."""
    graph, mu, data, flags = make(np.random.default_rng(0))
    gj.io.write_graph(Path(folder, "g.csv"), graph, ground=Path(folder, "k.csv"))
    gj.io.write_data(Path(folder, "d.npz"), graph, data)
    words = ["reconstruct", "g.csv", "d.npz", "--ground", "k.csv", *flags, "--json"]
    return [sys.executable, "-m", "gelfand_jax", *words], mu


def time_to_verdict(make):
    """The seconds, the peak memory in gigabytes, and a remark on the answer."""
    with tempfile.TemporaryDirectory() as folder:
        command, mu = command_for(make, folder)
        seconds, peak, output = launched(command, folder)
        baseline = min(launched(START_JAX, folder)[0] for _ in range(3))
    found = json.loads(output)
    determined, estimate = np.array(found["determined"]), np.array(found["mu"], float)
    remark = f"{seconds / baseline:.1f}x starting JAX; {found['status']}"
    if determined.any():
        remark += f", {determined.sum()} determined"
        remark += f", error {error(estimate[determined], mu[determined]):.2g}%"
    return seconds, peak, remark


def time_to_stop(make, after):
    """The seconds from a Ctrl-C, given so many seconds into the run, to the printed result."""
    # A shell's background job ignores Ctrl-C, and the command would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as folder:
        command, mu = command_for(make, folder)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": folder}
        process = subprocess.Popen(command, env=os.environ | {"XDG_CACHE_HOME": folder}, **pipes)
        time.sleep(after)
        assert process.poll() is None, "The fit ended before the interrupt."
        started = time.perf_counter()
        process.send_signal(signal.SIGINT)
        output = process.communicate()[0]
    assert len(json.loads(output)["mu"]) == len(mu)
    return time.perf_counter() - started
