"""Speed and memory beside the baselines. Each part runs in a fresh process, with no cache.

python experiments/benchmark.py [--part NAME] [--networks FOLDER]
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import baselines
import jax
import jax.numpy as jnp
import networks
import numpy as np
import wave_speed
from common import arguments
from problems import (
    bump_and_hole,
    error,
    machines,
    mesh,
    path,
    pulse_record,
    rough,
    struck_mesh,
    swing_modes,
)
from responses import EDGE_STD, OF_40, response_problem
from verdicts import PROBLEMS, START_JAX, time_to_stop, time_to_verdict, uncertain_edges

import gelfand_jax as gj

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from reference import Dense

rng = np.random.default_rng(0)


def timed(function, repeats=9):
    """The best time once warm, what the first call took beyond that, and the output."""
    times = []
    for _ in range(1 + repeats):
        started = time.perf_counter()
        output = jax.block_until_ready(function())
        times.append(time.perf_counter() - started)
    return min(times), times[0] - min(times), output


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def show(what, seconds, compile_seconds, remark, peak=None):
    peak = peak or peak_gigabytes()
    print(f"| {what} | {seconds:.3g} | {compile_seconds:.1f} | {peak:.2f} | {remark} |", flush=True)


def errors(mu, ours, theirs):
    return f"errors {error(ours, mu):.2g}% and {error(theirs, mu):.2g}%"


def wave_problem(graph, shots, steps):
    return rough(graph, rng, 1, 2), rng.normal(size=(shots, steps, len(graph.boundary)))


def waves():
    irregular = mesh(10_000, rng, 400)
    graphs = {
        "grid": gj.lattices.rectangular(100, 100, 0.25),
        "mesh": irregular.replace(weights=0.1 * irregular.weights),
    }
    a, b = np.ones((2, 40_000_000))
    bandwidth = 3 * a.nbytes / timed(lambda: np.add(a, b, out=b), 3)[0]
    del a, b
    for name, graph in graphs.items():
        mu, source = wave_problem(graph, 32, 200)
        ours = jax.jit(gj.boundary_response)
        inputs = jax.device_put((graph, mu, source))
        seconds, compiling, response = timed(lambda: ours(*inputs), 25)  # noqa: B023
        gradient = jax.jit(jax.value_and_grad(lambda *x: (gj.boundary_response(*x) ** 2).sum(), 1))
        both = timed(lambda: gradient(*inputs), 25)  # noqa: B023
        steps = {"SciPy": baselines.scipy_step} | (
            {"Numba": baselines.numba_step()} if find_spec("numba") else {}
        )
        remarks = []
        for library, step in steps.items():
            theirs, _, traces = timed(baselines.wave_loop(graph, mu, source, step), 15)
            gain = 1 if graph.has_sensors else 4
            np.testing.assert_allclose((response + gain * source)[:, 1:], traces[:, 1:], atol=1e-6)
            remarks.append(f"{theirs / seconds:.1f}x {library}")
        moved = 3 * 8 * len(mu) * 32 * 200 / seconds
        remarks.append(f"{moved / 1e9:.0f} GB/s, {moved / bandwidth:.0%} of a streaming add")
        show(f"waves, {name} of 10^4, 32 shots, 200 steps", seconds, compiling, "; ".join(remarks))
        show("its value and gradient", *both[:2], f"{both[0] / seconds:.1f} forward runs")
        single = jax.device_put((graph, mu.astype("f4"), source.astype("f4")))
        show("its forward run in 32 bits", *timed(lambda: ours(*single))[:2], "")  # noqa: B023


def plain_jit():
    for shots in (1, 4, 8, 32):
        for name, seconds, remark in wave_speed.races(shots, rng):
            what = f"{name} under a plain `jit`, 256x256, 1000 steps, 32 bits, shots: {shots}"
            show(what, seconds, 0, remark)


def scaling():
    def cost(side, shots, steps):
        grid = gj.lattices.rectangular(side, side, 0.25)
        inputs = jax.device_put(wave_problem(grid, shots, steps))
        return timed(lambda: gj.boundary_response(grid, *inputs), 7)[:2]

    base = cost(100, 8, 200)
    show("waves, grid of 10^4, 8 shots, 200 steps", *base, "")
    for name, sizes in {
        "vertices": (316, 8, 200),
        "shots": (100, 80, 200),
        "steps": (100, 8, 2000),
    }.items():
        found = cost(*sizes)
        show(f"ten times the {name}", *found, f"{found[0] / base[0]:.1f}x the time")


def control():
    graph = gj.lattices.rectangular(20, 20)
    mu = rough(graph, rng)
    spectrum, dt, T = gj.boundary_spectrum(graph, mu), float(gj.stable_step(graph, mu)), 16
    arrays = np.asarray(spectrum.eigenvalues), np.asarray(spectrum.boundary_values)
    theirs, _, dense = timed(lambda: Dense(graph).algorithm(*arrays, T, dt), 3)
    seconds, compiling, found = timed(
        lambda: gj.control.recover_weights(graph, spectrum, gj.BoundaryControl(T=T))
    )
    remark = f"{theirs / seconds:.1f}x dense NumPy; {errors(mu, found, dense)}"
    show("boundary control, 20x20", seconds, compiling, remark)
    checked = timed(lambda: gj.reconstruct(graph, spectrum, gj.BoundaryControl(T=T)))
    show("the same with its checks and error bars", *checked[:2], f"{theirs / checked[0]:.1f}x")

    small = gj.lattices.rectangular(6, 5)
    noisy = gj.add_noise(gj.boundary_spectrum(small, rough(small, rng)), 1e-3, jax.random.key(0))
    for name, method in {
        "`reconstruct`, 30 weights from modes, by boundary control": gj.BoundaryControl(),
        "the same, weighted": gj.BoundaryControl(weighted=True),
        "the same by `ModalFit`": gj.ModalFit(),
    }.items():
        show(name, *timed(partial(gj.reconstruct, small, noisy, method))[:2], "")


def fit():
    graph = gj.lattices.rectangular(10, 9)
    mu = rough(graph, rng)
    data = gj.add_noise(gj.boundary_spectrum(graph, mu), 1e-3, jax.random.key(0))

    def race(name, ours, theirs):
        (seconds, compiling, result), (slow, _, found) = timed(ours, 5), timed(theirs, 0)
        remark = f"{slow / seconds:.0f}x SciPy; {errors(mu, result.mu, found)}"
        show(name, seconds, compiling, remark)

    race(
        "`ModalFit`, 90 weights, from a constant",
        lambda: gj.reconstruct(graph, data),
        lambda: baselines.least_squares_fit(
            graph, data, baselines.least_squares_bands(graph, data, np.ones(90))
        ),
    )
    near = np.asarray(gj.reconstruct(graph, data, gj.LayerStripping()).mu)
    race(
        "the same from layer stripping",
        lambda: gj.reconstruct(graph, data, gj.ModalFit(start=near)),
        lambda: baselines.least_squares_fit(graph, data, near),
    )
    nd = gj.add_noise(gj.nd_map(graph, mu, 9), 1e-3, jax.random.key(0), "additive")
    race(
        "`NDFit`, 90 weights, from a constant",
        lambda: gj.reconstruct(graph, nd),
        lambda: baselines.least_squares_wave_fit(graph, nd, np.full(90, 1.2)),
    )

    def response_race():
        shape, _, _, lines = response_problem(OF_40["mesh of 40"], rng)
        ours = timed(lambda: gj.reconstruct(shape, lines, edge_std=EDGE_STD), 2)[0]
        theirs = timed(lambda: baselines.least_squares_response_fit(shape, lines, EDGE_STD), 0)[0]
        return ours, theirs / ours

    seconds, ratios = np.transpose([response_race() for _ in range(5)])
    remark = f"{np.median(ratios):.0f}x SciPy; from {ratios.min():.0f}x to {ratios.max():.0f}x"
    show("`FrequencyFit`, meshes of 40 and their edges; median of 5", np.median(seconds), 0, remark)


def first_answer():
    """Whole processes, against one that only starts JAX and runs one operation."""
    baseline = timed(lambda: subprocess.run(START_JAX, check=True), 3)[0]
    show("starting JAX", baseline, 0, "")
    small, large = path(5, (0, 4)), gj.lattices.rectangular(10, 9)
    mu, damping = rough(small, rng), gj.Damping(0.02, 0.01)
    blow = np.outer(np.exp(-((np.arange(300) / 2 - 7) ** 2) / 2), [1, 0])[None]
    cases = {
        "5 weights from modes": (small, gj.boundary_spectrum(small, mu)),
        "90 weights from modes": (large, gj.boundary_spectrum(large, rough(large, rng))),
        "5 weights from a frequency response": (
            small,
            gj.frequency_response(small, mu, np.linspace(0.02, 0.4, 160), damping=damping),
        ),
        "5 weights from a recording": (
            small,
            gj.record(small, mu, blow, 0.4, damping=damping, continuous=True),
        ),
    }

    def run(name, folder, *words):
        command, cache = [sys.executable, "-m", "gelfand_jax", *words], {"XDG_CACHE_HOME": folder}
        options = {"check": True, "capture_output": True, "env": os.environ | cache, "cwd": folder}
        warm, more, _ = timed(lambda: subprocess.run(command, **options), 2)
        cached, cold = warm / baseline, (warm + more) / baseline
        show(name, warm, more, f"{cached:.1f}x starting JAX; {cold:.1f}x with an empty cache")

    for name, (graph, data) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            gj.io.write_graph(f"{folder}/g.csv", graph, boundary=f"{folder}/b.csv")
            gj.io.write_data(f"{folder}/d.npz", graph, gj.add_noise(data, 1e-3, jax.random.key(0)))
            flags = [] if graph.has_sensors else ["--boundary", "b.csv"]
            run(f"`gelfand reconstruct`, {name}", folder, "reconstruct", "g.csv", "d.npz", *flags)
    with tempfile.TemporaryDirectory() as folder:
        run("`gelfand demo`", folder, "demo")


def comparison():
    """The headline comparison as a whole process, with an empty cache."""
    baseline = timed(lambda: subprocess.run(START_JAX, check=True), 3)[0]
    words = ["compare", "--paper", "1", "--draws", "8"]
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-m", "gelfand_jax", *words]
        options = {"check": True, "capture_output": True, "env": environment, "cwd": folder}
        seconds = timed(lambda: subprocess.run(command, **options), 0)[0]
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    remark = f"{seconds / baseline:.0f}x starting JAX"
    show(f"`gelfand {' '.join(words)}`; cold", seconds, 0, remark, peak)


def verdicts():
    for name, make in PROBLEMS.items():
        seconds, peak, remark = time_to_verdict(make)
        show(f"`gelfand reconstruct`, {name}; cold", seconds, 0, remark, peak)
    moments = (5, 10, 15, 20)
    delays = [time_to_stop(uncertain_edges, after) for after in moments]
    remark = f"the longest of {len(delays)} tries, {moments[0]} to {moments[-1]} s into the run"
    show("from Ctrl-C to the result, on that last problem", max(delays), 0, remark)


def discovery():
    rng = np.random.default_rng(0)
    cases = {f"the paper's Experiment {k}": networks.paper(k) for k in (1, 2, 3)}
    for name, network in (cases | {"a rough 16x16 grid": networks.grid(rng, (16, 16))}).items():
        modes, started = gj.Spectrum(*networks.spectrum(network)), time.perf_counter()
        graph, result = gj.discover(modes)
        seconds = time.perf_counter() - started
        first = np.sort(np.unique(network.sensors, return_index=True)[1])
        place = {label: k for k, label in enumerate(graph.interior)}
        ends, sensors = (np.vectorize(place.get)(x) for x in (graph.edges, graph.boundary))
        order = networks.match(network._replace(sensors=network.sensors[first]), ends, sensors)
        remark = "a wrong graph"
        if order is not None:
            remark = (
                f"every edge right, weights to {abs(result.mu / network.mu[order] - 1).max():.1g}"
            )
        show(f"`discover`, {name}; cold", seconds, 0, f"{remark}; {result.status}")


def compiling():
    from compile_times import comparisons

    for name, (compiling, running), theirs in comparisons():
        ratios = f"{compiling / theirs[0]:.1f}x the compiling of Optimistix, "
        ratios += f"and {theirs[1] / running:.0f}x its speed"
        show(
            f"`jit(problem.refine)`, 30 weights from {name}; CPU seconds",
            running,
            compiling,
            ratios,
        )
    graph = gj.lattices.rectangular(6, 5)
    mu, keys = rough(graph, rng), jax.random.split(jax.random.key(0), 8)
    exact = gj.boundary_spectrum(graph, mu)
    draws = jax.vmap(lambda key: gj.add_noise(exact, 1e-3, key))(keys)
    fits = jax.jit(jax.vmap(lambda modes: gj.reconstruct(graph, modes)))
    *times, results = timed(lambda: fits(draws), 2)
    show(
        "a whole fit of those modes under `jit(vmap(...))`, 8 draws",
        *times,
        f"{results.status.ok.sum()} ok",
    )


def show_fit(what, mu, timing):
    seconds, compiling, result = timing
    scores = np.abs(np.asarray((result.mu - mu) / result.std))
    remark = f"error {error(result.mu, mu):.2g}%, {result.status}"
    if result.determined.any():
        rms, worst = np.sqrt(np.nanmean(scores**2)), np.nanmax(scores)
        remark += f"; {rms:.2f} standard errors off in rms, {worst:.1f} at most"
    if result.status == "partial":
        remark += f"; {np.mean(result.determined):.0%} determined"
    show(what, seconds, compiling, remark)


def recording():
    graph = gj.lattices.rectangular(64, 64, 0.25)
    x, y = graph.positions[:4096].T / 64
    bump = np.exp(-((x - 0.35) ** 2 + (y - 0.6) ** 2) / 0.02)
    dip = np.maximum(abs(x - 0.7), abs(y - 0.3)) < 0.1
    mu = (1 + 0.5 * bump - 0.25 * dip) * rng.normal(1, 0.05, 4096)
    source = np.zeros((8, 512, 256))
    source[np.arange(8), 1, 16 + 32 * np.arange(8)] = 1
    data = gj.add_noise(gj.record(graph, mu, source), 0.01, jax.random.key(0))
    timing = timed(lambda: gj.reconstruct(graph, data), 0)
    show_fit("64x64 grid, 8 shots, 512 steps, 1% noise; cold", mu, timing)


def fit_pulses(name, graph, mu, data):
    shots, steps, _ = data.response.shape
    seen = []

    def watch(now):
        seen.append((now.task == "error bars", time.perf_counter()))

    timing = timed(lambda: gj.reconstruct(graph, data, progress=watch), 0)
    show_fit(f"{name}, {shots} pulses, {steps} steps, 1% noise; cold", mu, timing)
    if times := [when for is_error_bars, when in seen if is_error_bars]:
        remark = f"{len(times)} steps, after {len(seen) - len(times)} of the descent"
        show("of that, its error bars", times[-1] - times[0], 0, remark)


def pulses(side=128):
    graph = gj.lattices.rectangular(side, side)
    graph = graph.replace(weights=rng.uniform(0.8, 1.2, len(graph.weights)))
    mu = bump_and_hole(*graph.positions[: side**2].T / side, rng)
    places = np.arange(1, 16, 2) * side // 4
    data = pulse_record(graph, mu, places, 8 * side, 0.5)
    fit_pulses(f"{side}x{side} grid", graph, mu, data)
    if side == 128:
        seconds, _, found = timed(lambda: baselines.plain_wave_loop(graph, data), 0)
        remark = f"error {error(found, mu):.2g}%, no error bars"
        show("the same by a plain loop; cold", seconds, 0, remark)


def more_pulses():
    pulses(256)


def most_pulses():
    pulses(317)


def mesh_pulses():
    """As a mesher would make it, with no slivers along the hull."""
    graph = mesh(142**2, rng, jitter=0.25, longest=2.2)
    fit_pulses("mesh of 20,164", *struck_mesh(graph, 1024, rng))


def trapped_pulses():
    fit_pulses("mesh of 5,000 random points", *struck_mesh(mesh(5000, rng), 512, rng))


def few_modes():
    graph = mesh(20_000, rng, 40)
    groups, (x, y) = (4 * graph.positions).astype(int) @ [4, 1], np.pi * graph.positions.T
    for name, mu, known in (
        ("in 16 groups", rng.uniform(0.6, 1.6, 16)[groups], {"groups": groups}),
        ("with a smooth prior", np.exp(0.3 * np.cos(x) * np.cos(y)), {"smooth": 15}),
    ):
        data = gj.add_noise(gj.boundary_spectrum(graph, mu, 30), 0.002, jax.random.key(0))
        timing = timed(partial(gj.reconstruct, graph, data, **known), 0)
        show_fit(f"30 modes of a mesh of 20,000 {name}; cold", mu, timing)


def power_grid():
    if options.networks is None:
        return
    graph, inertia = machines(Path(options.networks, "power"), "pegase1354")
    for count in (259, 30):
        data = swing_modes(graph, inertia, rng, count)
        timing = timed(partial(gj.reconstruct, graph, data, gj.ModalFit(normalised=False)), 0)
        show_fit(f"{count} unscaled modes of pegase1354, 260 machines; cold", inertia, timing)


def sweep():
    compilations, peaks, started = [], [], time.perf_counter()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append("backend_compile" in event)
    )
    for seed in range(200):
        graph = mesh(30, rng, 16)
        data = gj.add_noise(gj.nd_map(graph, rough(graph, rng), 8), 1e-3, jax.random.key(seed))
        gj.reconstruct(graph, data)
        peaks.append((sum(compilations), peak_gigabytes()))
    (early, low), (late, high) = peaks[49], peaks[-1]
    remark = f"{early} functions compiled after 50 and {late} after 200; {low:.2f} to {high:.2f} GB"
    show("`NDFit` on 200 random meshes of 30; cold", time.perf_counter() - started, 0, remark)


def million():
    seconds, _, graph = timed(lambda: gj.lattices.rectangular(1000, 1000, 0.25), 0)
    show("building a grid of 10^6", seconds, 0, "")
    mu, source = wave_problem(graph, 1, 1000)
    gradient = jax.grad(lambda mu: jnp.sum(gj.boundary_response(graph, mu, source) ** 2))
    forward = timed(lambda: gj.boundary_response(graph, mu, source), 3)
    remark = ""
    if find_spec("devito"):
        theirs = timed(baselines.devito_loop(mu.reshape(1000, 1000), 1000), 3)[0]
        remark = f"{theirs / forward[0]:.2f}x a Devito stencil"
    show("its waves, 1 shot, 1000 steps", *forward[:2], remark)
    show("its gradient, 1 shot, 1000 steps", *timed(lambda: gradient(mu), 1)[:2], "")


def sensors():
    shape = mesh(3000, rng)
    network = gj.Network.from_edges(np.array(shape.edges), shape.weights)
    seconds, _, chosen = timed(lambda: gj.place_sensors(network), 0)
    show("placing sensors, mesh of 3000", seconds, 0, f"{len(chosen)} sensors")


def files():
    show("`check`, path of 5,000", timed(lambda: gj.check(path(5000)), 0)[0], 0, "")
    edges = np.column_stack([np.arange(10**6), np.arange(10**6) + rng.integers(1, 999, 10**6)])
    with tempfile.TemporaryDirectory() as folder:
        table = np.column_stack([edges, rng.uniform(1, 2, len(edges))])
        np.savetxt(name := f"{folder}/g.csv", table, "%d,%d,%.8g", header="u,v,w", comments="")
        show("reading 10^6 edges", timed(lambda: gj.io.read_network(name), 0)[0], 0, "")


PARTS = [
    waves,
    plain_jit,
    scaling,
    control,
    fit,
    first_answer,
    comparison,
    verdicts,
    discovery,
    recording,
    sweep,
]
PARTS += [pulses, few_modes, trapped_pulses, compiling, power_grid, million, sensors, files]
# These take ten minutes or more, and run only when they are named.
LONG_PARTS = [more_pulses, most_pulses, mesh_pulses]

if __name__ == "__main__":
    options = arguments(__doc__, part=None, networks=None)
    jax.config.update("jax_enable_compilation_cache", False)
    if options.part:
        {part.__name__: part for part in PARTS + LONG_PARTS}[options.part]()
    else:
        print(
            "| work | seconds | compiling | peak GB | remarks |\n|---|---|---|---|---|", flush=True
        )
        for part in PARTS:
            subprocess.run([sys.executable, *sys.argv, "--part", part.__name__], check=True)
