"""Fits to frequency responses and to records of real time, on data that the package did not make.

python experiments/responses.py [--problems 20] [--seed 0] [--networks FOLDER] [--only PART]
"""

import time
from pathlib import Path

import numpy as np
from common import arguments, save_table
from problems import (
    as_built,
    chain,
    error,
    frame,
    grid,
    integrated,
    mesh,
    natural_hertz,
    numpy_response,
)

import gelfand_jax as gj

QUANTITIES = ("displacement", "velocity", "acceleration")
OF_40 = {
    "grid of 40": lambda rng: grid(5, 8, rng, 8),
    "chain of 40": lambda rng: chain(40, rng, range(4, 40, 5)),
    "mesh of 40": lambda rng: mesh(40, rng, 8),
    "chain of 40, sensors at random": lambda rng: chain(40, rng, 8),
}
SMALLER = {
    "grid of 12": lambda rng: grid(3, 4, rng, 4),
    "chain of 8": lambda rng: chain(8, rng, 3),
    "mesh of 20": lambda rng: mesh(20, rng, 6),
}
EDGE_STD, LINES = 0.05, 160
CART_TESTS = ("impulses", "sine_sweep_fast", "sine_sweep_slow", "steps")


def response_problem(build, rng, order=2, noise=0.02):
    """The graph as drawn, the weights, their damping, and a noisy response as it was built."""
    graph = build(rng)
    built, mu = as_built(graph, EDGE_STD, rng), 3 ** rng.uniform(-0.5, 0.5, len(graph.interior))
    low, high = natural_hertz(built, mu)
    damping = gj.Damping.from_ratio(rng.uniform(0.015, 0.025), low, high)
    hertz = np.linspace(0.5 * low, 1.1 * high, LINES)
    drives = [graph.boundary[z] for z in rng.choice(len(graph.boundary), 2, replace=False)]
    values = numpy_response(built, mu, hertz, drives, damping, order)
    values *= 1 + noise * rng.normal(size=(*values.shape, 2)) @ [1, 1j] / 2**0.5
    return (
        graph,
        mu,
        damping,
        gj.FrequencyResponse(hertz, values, drives, quantity=QUANTITIES[order]),
    )


def record_problem(build, rng, order, periods=40):
    """Two hammer blows, at 5 to 20 samples in the shortest period."""
    graph = build(rng)
    mu, b = 3 ** rng.uniform(-0.5, 0.5, len(graph.interior)), len(graph.boundary)
    (low, high), samples = natural_hertz(graph, mu), rng.uniform(5, 20)
    damping = gj.Damping.from_ratio(max(rng.uniform(-0.01, 0.05), 0), low, high)
    dt, noise, shots = 1 / (high * samples), 10 ** rng.uniform(-3, -2), []
    width = max(0.25 / high, 1.6 * dt)
    for place in np.eye(b)[rng.choice(b, 2, replace=False)]:

        def blow(t, place=place):
            x = t / width - 6
            # A blow one way and back keeps a free network in place.
            shape = 1 if np.any(graph.ground) else -x
            return np.outer(shape * np.exp(-(x**2) / 2), place)

        shots.append(integrated(graph, mu, blow, dt, int(periods * samples), damping, order))
    force, motion = np.stack(shots, axis=1)
    motion += noise * np.sqrt(np.mean(motion**2)) * rng.normal(size=motion.shape)
    return (
        graph,
        mu,
        damping,
        gj.Recording(force=force, dt=dt, **{QUANTITIES[order]: motion}),
        noise,
    )


def scored(family, graph, mu, damping, data, noise, kind, **tolerances):
    started = time.perf_counter()
    result = gj.reconstruct(graph, data, **tolerances)
    seconds = time.perf_counter() - started
    bound = gj.cramer_rao(graph, mu, noise, like=data, damping=damping, kind=kind, **tolerances)
    scores = np.abs(np.asarray((result.mu - mu) / result.std))
    return {
        "family": family,
        "status": str(result.status),
        "error": error(result.mu, mu),
        "ratio": error(result.mu, mu) / error(mu + bound, mu),
        "covered": np.mean(scores < 1.96),
        "worst": scores[np.asarray(result.determined)].max(initial=0),
        "seconds": seconds,
    }


def response_trial(family, index, seed):
    rng = np.random.default_rng([seed, list(OF_40).index(family), index])
    problem = response_problem(OF_40[family], rng, index % 3)
    return scored(family, *problem, 0.02, "relative", edge_std=EDGE_STD)


def record_trial(family, index, seed):
    rng = np.random.default_rng([seed, 10 + list(SMALLER).index(family), index])
    return scored(family, *record_problem(SMALLER[family], rng, index % 3), "additive")


def summary(name, trials):
    solved = [t for t in trials if t["status"] != "doubtful"]
    return {
        "family": name,
        "problems": len(trials),
        "solved": len(solved),
        "median error %": np.median([t["error"] for t in solved]),
        "median error / bound": np.median([t["ratio"] for t in solved]),
        "95% coverage": np.mean([t["covered"] for t in solved]),
        "worst determined, in errors": max(t["worst"] for t in trials),
        "median seconds": np.median([t["seconds"] for t in trials]),
    }


def simulated(trial, families, options):
    trials = [trial(name, k, options.seed) for name in families for k in range(options.problems)]
    save_table(options.out / f"{trial.__name__}s.csv", trials, show=False)
    rows = [summary(name, [t for t in trials if t["family"] == name]) for name in families]
    return [*rows, summary("all", trials)]


def frame_response(folder, drives):
    """The raw accelerances of the measured frame, from frame3/drive_K.csv."""
    tables = [
        np.loadtxt(Path(folder, f"frame3/drive_{k}.csv"), complex, delimiter=";") for k in drives
    ]
    # The files end together, and one of them lacks the line at zero.
    tables = np.stack([table[-min(map(len, tables)) :] for table in tables], axis=2)
    return gj.FrequencyResponse(
        tables[:, 0, 0].real, tables[:, 1:], drives, quantity="acceleration"
    )


def carts(folder, test):
    """The measured carts as drawn, and one raw record of them from carts3/TEST.txt."""
    time, *counts, volts = np.loadtxt(Path(folder, f"carts3/{test}.txt")).T
    graph = gj.Graph.from_edges([(1, 2), (2, 3)], 800, sensors=[1, 2, 3], ground={3: 400})
    force, metres = np.outer(5.25 * volts, [1, 0, 0]), np.transpose(counts) * 0.0706 / 16_000
    return graph, gj.Recording(force=force[None], displacement=metres[None], dt=time[1] - time[0])


def measured(folder):
    for drives in ([1, 2, 3], [1]):
        whole = frame_response(folder, drives)
        for band, response in (("5 to 28", whole.band(5, 28)), ("not given", whole)):
            result = gj.reconstruct(
                frame()[0], response, edge_std=0.3, gain_std=0.03, model_error=0.05
            )
            yield {
                "drives": len(drives),
                "band, Hz": band,
                "kg": ", ".join(f"{x:.2f}" for x in result.mu),
                "worst error %": 100 * float(np.abs(result.mu / 5.2 - 1).max()),
                "standard error %": 100 * float((result.std / result.mu).max()),
                "worst, in errors": float(np.abs((result.mu - 5.2) / result.std).max()),
                "misfit %": 100 * float(result.misfit),
                "status": str(result.status),
            }


if __name__ == "__main__":
    options = arguments(__doc__, problems=20, seed=0, networks=None, only=None)
    if options.networks and options.only in (None, "frame"):
        save_table(options.out / "frame_responses.csv", list(measured(options.networks)))
    if options.only in (None, "responses"):
        save_table(options.out / "responses.csv", simulated(response_trial, OF_40, options))
    if options.only in (None, "records"):
        save_table(options.out / "records.csv", simulated(record_trial, SMALLER, options))
