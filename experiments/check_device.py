"""Check the answers of an accelerator against the CPU, and time both, within eight minutes.

python experiments/check_device.py [--device gpu] [--only NAME ...] [--reduced]

The cases run side by side, the most valuable first, and each row is saved as it comes. Warm calls
are timed while all other cases are paused. A first call compiles, and its time includes such
pauses. The exit code is 1 unless every answer is right. With no accelerator, the CPU takes the
accelerator's code path.
"""

import argparse
import csv
import os
import signal
import sys
import time
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from problems import bump_and_hole, error, pulse_record
from side_by_side import rows_of

import gelfand_jax as gj
from gelfand_jax.cli.runtime import start

# The two paths round differently, so a descent may stop elsewhere by this share of an error bar.
AGREEMENT = 0.5
# No weight may be further from the truth than this many standard errors.
FAR = 5.0
# Among the thousands of a large recording, whose error bars are rough, the limit is this.
FAR_AMONG_MANY = 7.0
# Waves in 32 bits must agree to this share of their norm, which products in TF32 would miss.
SINGLE_ROUNDING = 1e-4
# The seconds that the whole run may take, and a case, and one timing that pauses the others.
SECONDS, CASE_SECONDS, TURN_SECONDS = 450, 420, 60
COLUMNS = ["case", "answer", "first call, s", "warm, s", "warm on the CPU, s", "remarks"]
RATES = 0.05, 0.05


def tower():
    edges, weights = [(x, x + 1) for x in range(4)], [1.2, 0.9, 1.1, 0.7]
    graph = gj.Graph.from_edges(edges, weights, sensors=range(5), ground={0: 1.4})
    return graph, np.array([1.4, 1.0, 1.2, 0.8, 1.1])


def grid():
    return gj.lattices.rectangular(3, 3), np.random.default_rng(0).uniform(0.7, 1.4, 9)


def response(graph, mu):
    lines = np.linspace(0.02, 0.4, 40)
    return gj.frequency_response(graph, mu, lines, drives=[4], damping=gj.Damping(*RATES))


def real_time(graph, mu):
    blow = np.outer(np.exp(-((np.arange(80) / 2 - 7) ** 2) / 2), np.eye(5)[4])[None]
    return gj.record(graph, mu, blow, 0.5, damping=gj.Damping(*RATES), continuous=True)


def nd_map(graph, mu):
    return gj.nd_map(graph, mu, 6)


def modes_and_a_weighing(graph, mu):
    weighing = gj.Measurement(lambda graph, mu: mu.sum(), mu.sum(), 0.01)
    return [gj.boundary_spectrum(graph, mu, 3), weighing]


def roughness(mu):
    return jnp.sqrt(jnp.diff(mu) ** 2 + 1e-4).sum()


def case(network, simulate, method=None, noise=1e-3, **known):
    """The true weights, and a function that reconstructs them."""
    graph, mu = network()
    data = gj.add_noise(simulate(graph, mu), noise, jax.random.key(0))
    return mu, partial(gj.reconstruct, graph, data, method, **known)


CASES = {
    "boundary control": partial(case, grid, gj.boundary_spectrum, gj.BoundaryControl(), 1e-6),
    "layer stripping": partial(case, grid, gj.boundary_spectrum, gj.LayerStripping(), 1e-6),
    "modal fit": partial(case, tower, gj.boundary_spectrum, edge_std=0.05),
    "frequency fit": partial(case, tower, response),
    "ND fit": partial(case, grid, nd_map),
    "ND fit by L-BFGS": partial(case, grid, nd_map, gj.NDFit("lbfgs")),
    "ND fit to modes": partial(case, grid, gj.boundary_spectrum, gj.NDFit(), 1e-5),
    "record of real time": partial(case, tower, real_time, damping="rayleigh"),
    "measurement and penalty": partial(case, tower, modes_and_a_weighing, penalty=roughness),
}


def fault_in(found, expected, mu):
    """What is wrong with a result, beside that of the CPU and the true weights; or None."""
    std, weights = np.asarray(expected.std), np.asarray(found.mu)
    if found.status != expected.status or not found.status.ok:
        return f"status {found.status}, and on the CPU {expected.status}"
    if not (np.abs(weights - mu) < FAR * std).all():
        return "too far from the truth"
    if not (np.abs(weights - np.asarray(expected.mu)) < AGREEMENT * std).all():
        return "the weights differ from those of the CPU"
    return None if np.allclose(found.std, std, rtol=0.2, atol=0) else "the error bars differ"


@contextmanager
def on_the_cpu():
    """A case otherwise runs on the chosen device, by the accelerator's path."""
    os.environ["GELFAND_JAX_COMPILE_ALL"] = "0"
    with jax.default_device(jax.devices("cpu")[0]):
        yield
    os.environ["GELFAND_JAX_COMPILE_ALL"] = "1"


def timed(call, alone, repeats=1):
    """The output, and the seconds of a first call and of the best warm one."""

    def once():
        started = time.perf_counter()
        return jax.block_until_ready(call()), time.perf_counter() - started

    output, first = once()
    with alone():
        return output, first, min(once()[1] for _ in range(repeats))


def timed_under_jit(function, inputs, alone, repeats=1):
    # A new function for each path, or JAX would reuse what it traced for the other.
    call = partial(jax.jit(lambda *x: function(*x)), *jax.device_put(inputs))
    output, *seconds = timed(call, alone, repeats)
    return jax.tree.map(np.asarray, output), *seconds


def row(name, fault, first, warm, on_cpu="", remarks=""):
    return dict(zip(COLUMNS, (name, fault or "right", first, warm, on_cpu, remarks), strict=True))


def bandwidth_of_adding(size, alone, rounds=32):
    """In bytes a second. A single sum would mostly time the allocation of its result."""

    def added(a, b):
        return jax.lax.fori_loop(0, rounds, lambda _, total: total + a, b)[0]

    seconds = timed_under_jit(added, tuple(np.ones((2, size), "f4")), alone, 2)[2]
    return 3 * 4 * size * rounds / seconds


def waves(alone, reduced):
    """At full size a field is larger than a GPU's cache, so the memory sets the pace."""
    side, shots, steps, streamed = (32, 4, 40, 2**20) if reduced else (1000, 16, 200, 2**27)
    graph, rng = gj.lattices.rectangular(side, side, 0.25), np.random.default_rng(0)
    mu, source = rng.uniform(1, 2, side**2), rng.normal(size=(shots, steps, 4 * side))
    inputs = jax.tree.map(np.asarray, (graph, mu.astype("f4"), source.astype("f4")))
    bandwidth = bandwidth_of_adding(streamed, alone)
    gradient = jax.grad(lambda *x: (gj.boundary_response(*x) ** 2).sum(), 1)
    name = f"32-bit waves, {side}x{side} grid, {shots} shots, {steps} steps"
    for function in gj.boundary_response, gradient:
        with on_the_cpu():
            expected, _, on_cpu = timed_under_jit(function, inputs, alone)
        found, first, warm = timed_under_jit(function, inputs, alone, 3)
        gap = np.linalg.norm(found - expected) / np.linalg.norm(expected)
        fault = None if gap < SINGLE_ROUNDING else "they differ from those of the CPU"
        if function is gj.boundary_response:
            # A step reads two fields and writes one.
            forward, moved = warm, 3 * 4 * side**2 * shots * steps / warm
            pace = f"{moved / 1e9:.0f} GB/s, {moved / bandwidth:.0%} of a streaming add"
        else:
            name, pace = "the gradient of those waves", f"{warm / forward:.1f} forward runs"
        yield row(name, fault, first, warm, on_cpu, f"{pace}; {gap:.0e} from the CPU")


def large_recording(alone, reduced):
    """It is checked against the truth, since the CPU would take too much of the time."""
    side, rng = 36 if reduced else 128, np.random.default_rng(0)
    graph = gj.lattices.rectangular(side, side)
    mu = bump_and_hole(*graph.positions[: side**2].T / side, rng)
    steps = max(8 * side, 400)
    data = pulse_record(graph, mu, np.arange(1, 16, 2) * side // 4, steps, 0.5)
    started = time.perf_counter()
    result = gj.reconstruct(graph, data)
    first, scores = time.perf_counter() - started, np.abs(np.asarray((result.mu - mu) / result.std))
    rms, fault = np.sqrt(np.mean(scores**2)), None
    if not result.status.ok:
        fault = f"status {result.status}"
    elif not (0.5 < rms < 1.5 and scores.max() < FAR_AMONG_MANY):
        fault = "the error bars do not match the errors"
    remarks = f"error {error(result.mu, mu):.2g}%; {rms:.2f} standard errors off in rms"
    # The answer is saved before the second run, which may not end in time.
    yield row(f"recording of a {side}x{side} grid, {steps} steps", fault, first, "", "", remarks)
    with alone():
        started = time.perf_counter()
        again = gj.reconstruct(graph, data)
        warm = time.perf_counter() - started
    yield row("that recording again", fault or fault_of_repeat(again, result), "", warm)


def fault_of_repeat(again, result):
    is_same = again.status.ok and (abs(again.mu - result.mu) < result.std).all()
    return None if is_same else "the weights differ from those of the first run"


def monte_carlo(alone, reduced):
    """Boundary control and a fit, each on the same noisy draws of the modes, under `vmap`."""
    shape, draws = ((3, 3), 8) if reduced else ((6, 5), 256)
    graph = gj.lattices.rectangular(*shape)
    mu = np.random.default_rng(0).uniform(0.7, 1.4, len(graph.interior))
    with on_the_cpu():
        exact, keys = gj.boundary_spectrum(graph, mu), jax.random.split(jax.random.key(0), draws)
        modes = jax.tree.map(np.asarray, jax.vmap(partial(gj.add_noise, exact, 1e-3))(keys))

    def fitted(modes):
        problem = gj.Problem(graph, modes, start=np.ones_like(mu))
        return problem.refine(problem.initial).mu

    methods = {"boundary control": partial(gj.control.recover_weights, graph), "a fit": fitted}
    for name, method in methods.items():
        with on_the_cpu():
            expected, _, on_cpu = timed_under_jit(jax.vmap(method), (modes,), alone)
        found, first, warm = timed_under_jit(jax.vmap(method), (modes,), alone)
        # The median error of each weight over the draws stands in for its error bar.
        agrees = np.abs(found - expected) < AGREEMENT * np.median(np.abs(expected - mu), axis=0)
        fault = None if agrees.all() else "the weights differ from those of the CPU"
        remarks = f"median error {np.median([error(x, mu) for x in found]):.2g}%"
        name = f"{draws} draws of {len(mu)} weights by {name}"
        yield row(name, fault, first, warm, on_cpu, remarks)


def small_case(name, alone, reduced):
    with on_the_cpu():
        expected, _, on_cpu = timed(CASES[name]()[1], alone)
    mu, call = CASES[name]()
    found, first, warm = timed(call, alone)
    yield row(name, fault_in(found, expected, mu), first, warm, on_cpu)


def hardware(alone, reduced):
    kind = jax.config.jax_default_device.device_kind
    yield row("hardware", None, "", "", "", f"{kind}; {cores()} cores; JAX {jax.__version__}")


JOBS = {"waves": waves, "large recording": large_recording, "Monte Carlo": monte_carlo}
JOBS |= {"hardware": hardware} | {name: partial(small_case, name) for name in CASES}


def on_device(device, reduced, job, alone):
    # Each process would otherwise claim three quarters of a GPU's memory.
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", GELFAND_JAX_COMPILE_ALL="1")
    start(device)
    # A small fit runs on the CPU unless a device is named.
    with jax.default_device(jax.devices(device)[0]):
        yield from job(alone, reduced)


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def saved(rows, path):
    """Prints each row and writes it to the file at once. Returns whether all were right."""
    all_right = True
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|", flush=True)
    with path.open("w", newline="", buffering=1) as file, closing(rows):
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for name, found in rows:
            values = (({"case": name} | found).get(column, "") for column in COLUMNS)
            cells = [f"{x:.3g}" if isinstance(x, float) else x for x in values]
            writer.writerow(cells)
            print("|", " | ".join(cells), "|", flush=True)
            all_right &= found["answer"] == "right"
    return all_right


if __name__ == "__main__":
    # This process never touches a device, so that no driver can hang it.
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--device", help="cpu or gpu")
    parser.add_argument("--only", nargs="+", choices=list(JOBS), default=list(JOBS))
    parser.add_argument("--reduced", action="store_true", help="make the large cases small")
    parser.add_argument("--at-once", type=int, default=cores(), help="the number of processes")
    options = parser.parse_args()
    if options.at_once < 1:
        parser.error("--at-once must be at least 1")
    options.out.mkdir(parents=True, exist_ok=True)
    # Ending by an exception kills the cases too, which might otherwise stay paused for ever.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    jobs = {x: partial(on_device, options.device, options.reduced, JOBS[x]) for x in options.only}
    rows = rows_of(jobs, options.at_once, SECONDS, CASE_SECONDS, TURN_SECONDS)
    # An ordinary exit would wait for a process that is stuck in a driver.
    os._exit(not saved(rows, options.out / "check_device.csv"))
