"""Modes from networks that are not as drawn: a measured frame, random problems, power grids.

python experiments/tolerances.py [--problems 200] [--seed 0] [--networks FOLDER]
"""

import itertools
from pathlib import Path

import numpy as np
from common import arguments, save_table
from problems import as_built, chain, error, frame, grid, machines, mesh, scipy_modes, swing_modes

import gelfand_jax as gj

GAIN_STD, MISSING, FLOOR_MASS = 0.02, 0.1, 5.2
# name: (builder, modes)
FAMILIES = {
    "tower of 6, all watched": (lambda rng: chain(6, rng, 6), None),
    "tower of 10, 6 sensors": (lambda rng: chain(10, rng, 6), None),
    "grid of 20, 12 sensors": (lambda rng: grid(4, 5, rng, 12), None),
    "mesh of 16, 10 sensors": (lambda rng: mesh(16, rng, 10), None),
    "mesh of 24, 18 sensors, 12 modes": (lambda rng: mesh(24, rng, 18), 12),
}


def measured_frame():
    graph, modes = frame()
    tolerances = {"edge_std": 0.3, "gain_std": 0.03, "model_error": 0.05}
    noises = {"estimated": {}, "stated": {"noise": 0.02, "frequency_noise": 0.005}}
    scales = {"normalised": {}, "unscaled, total known": {"total_mu": 3 * FLOOR_MASS}}
    for (scale, total), (noise, levels) in itertools.product(scales.items(), noises.items()):
        method = gj.ModalFit(normalised=not total)
        result = gj.reconstruct(graph, modes, method, **tolerances, **total, **levels)
        yield {
            "modes": scale,
            "noise": noise,
            "kg": ", ".join(f"{x:.2f}" for x in result.mu),
            "worst error %": 100 * float(abs(result.mu / FLOOR_MASS - 1).max()),
            "standard error %": 100 * float((result.std / result.mu).max()),
            "covered": int((abs(result.mu - FLOOR_MASS) < 1.96 * result.std).sum()),
            "status": " ".join([str(result.status), *result.status.codes]),
        }


def trial(family, index, seed):
    build, modes = FAMILIES[family]
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), index])
    graph, edge_std, noise = build(rng), rng.uniform(0.02, 0.3), 10 ** rng.uniform(-3, -2)
    mu, real = rng.uniform(0.5, 2, len(graph.interior)), as_built(graph, edge_std, rng)
    eigenvalues, shapes = (x[:modes] for x in scipy_modes(real, mu))
    shapes = shapes * rng.lognormal(0, GAIN_STD, shapes.shape[1])
    eigenvalues, shapes = (x * rng.normal(1, noise, x.shape) for x in (eigenvalues, shapes))
    shapes[rng.random(shapes.shape) < MISSING] = np.nan
    tolerances = {"edge_std": edge_std, "gain_std": GAIN_STD}
    result = gj.reconstruct(graph, gj.Spectrum(eigenvalues, shapes), **tolerances)
    bound = np.linalg.norm(gj.cramer_rao(real, mu, noise, modes=modes, **tolerances))
    scores = np.abs(np.asarray((result.mu - mu) / result.std))
    return {
        "family": family,
        "index": index,
        "edge_std": edge_std,
        "noise": noise,
        "status": str(result.status),
        "codes": " ".join(result.status.codes),
        "ratio": float(np.linalg.norm(result.mu - mu) / bound),
        "covered": np.mean(scores < 1.96),
        "worst": scores[np.asarray(result.determined)].max(initial=0),
    }


def summary(name, trials):
    statuses = {s: sum(t["status"] == s for t in trials) for s in ("ok", "partial", "doubtful")}
    return (
        {"family": name, "problems": len(trials)}
        | statuses
        | {
            "median error / bound": np.median([t["ratio"] for t in trials]),
            "95% coverage": np.mean([t["covered"] for t in trials]),
            "worst determined, in errors": max(t["worst"] for t in trials),
        }
    )


def power_grids(folder, draws=10):
    for name in ("ieee39", "ieee68"):
        graph, inertia = machines(folder / "power", name)
        tests = (swing_modes(graph, inertia, np.random.default_rng(k)) for k in range(draws))
        results = [gj.reconstruct(graph, modes, gj.ModalFit(normalised=False)) for modes in tests]
        yield {
            "grid": name,
            "machines": len(inertia),
            "median error %": np.median([error(r.mu, inertia) for r in results]),
            "worst machine %": 100 * max(float(abs(r.mu / inertia - 1).max()) for r in results),
            "ok": f"{sum(r.status == 'ok' for r in results)} of {draws}",
        }


if __name__ == "__main__":
    options = arguments(__doc__, problems=200, seed=0, networks=None)
    save_table(options.out / "frame.csv", list(measured_frame()))
    if options.networks:
        save_table(options.out / "machines.csv", list(power_grids(Path(options.networks))))
    cases = itertools.product(FAMILIES, range(options.problems // len(FAMILIES)))
    trials = [trial(family, index, options.seed) for family, index in cases]
    save_table(options.out / "tolerance_trials.csv", trials, show=False)
    rows = [summary(name, [t for t in trials if t["family"] == name]) for name in FAMILIES]
    save_table(options.out / "tolerances.csv", [*rows, summary("all", trials)])
