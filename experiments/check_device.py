"""Check every method on an accelerator against the CPU, and time both.

python experiments/check_device.py [--device gpu] [--benchmark 0]

It then prints the benchmark for that device, unless that is turned off. The exit code is 1 if an
answer is wrong. With no accelerator, the CPU takes the accelerator's code path.
"""

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import arguments

import gelfand_jax as gj

# The two paths round differently, so a descent may stop elsewhere by this share of an error bar.
AGREEMENT = 0.5
# No weight may be further from the truth than this many standard errors.
FAR = 5.0
BENCHMARKS = ["waves", "scaling", "control", "fit", "recording", "pulses"]
DAMPING = gj.Damping(0.05, 0.05)


def tower():
    edges, weights = [(x, x + 1) for x in range(4)], [1.2, 0.9, 1.1, 0.7]
    graph = gj.Graph.from_edges(edges, weights, sensors=range(5), ground={0: 1.4})
    return graph, np.array([1.4, 1.0, 1.2, 0.8, 1.1])


def grid():
    return gj.lattices.rectangular(3, 3), np.random.default_rng(0).uniform(0.7, 1.4, 9)


def response(graph, mu):
    return gj.frequency_response(graph, mu, np.linspace(0.02, 0.4, 40), drives=[4], damping=DAMPING)


def real_time(graph, mu):
    blow = np.outer(np.exp(-((np.arange(80) / 2 - 7) ** 2) / 2), np.eye(5)[4])[None]
    return gj.record(graph, mu, blow, 0.5, damping=DAMPING, continuous=True)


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


def timed(make):
    """The true weights, the result, and the seconds of a first and of a second call."""
    (mu, call), seconds = make(), []
    for _ in range(2):
        started = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - started)
    return mu, result, seconds


if __name__ == "__main__":
    # The benchmark runs in processes of its own, which need some of the GPU's memory too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    options, failed = arguments(__doc__, benchmark=1), False
    device = jax.devices(options.device)[0]
    print(f"{device.device_kind}, JAX {jax.__version__}\n")
    print(
        "| method | answer | first call, s | warm, s | warm on the CPU, s |\n|---|---|---|---|---|"
    )
    for name, make in CASES.items():
        os.environ["GELFAND_JAX_COMPILE_ALL"] = "0"
        with jax.default_device(jax.devices("cpu")[0]):
            _, expected, (_, on_cpu) = timed(make)
        os.environ["GELFAND_JAX_COMPILE_ALL"] = "1"
        mu, found, (cold, warm) = timed(make)
        failed |= (fault := fault_in(found, expected, mu)) is not None
        print(
            f"| {name} | {fault or 'right'} | {cold:.3g} | {warm:.3g} | {on_cpu:.3g} |", flush=True
        )
    if options.benchmark:
        print(
            "\n| work | seconds | compiling | peak GB | remarks |\n|---|---|---|---|---|",
            flush=True,
        )
        script = [sys.executable, str(Path(__file__).with_name("benchmark.py"))]
        for part in BENCHMARKS:
            subprocess.run([*script, "--device", device.platform, "--part", part], check=True)
    sys.exit(failed)
