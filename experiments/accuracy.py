"""Accuracy on rough weights, real networks, few modes and chosen sensors. Errors in percent.

python experiments/accuracy.py [--draws 10] [--networks FOLDER]
"""

from pathlib import Path

import jax
import numpy as np
import scipy.io
from common import arguments, save_table
from problems import error, mesh, path, power_grid, rough, tree

import gelfand_jax as gj


def score(name, graph, method=None, noise=0.0, modes=None, span=(0.5, 1.5), truth=None):
    """Medians over draws of the weights and the noise. The error is over determined weights."""
    rows = []
    for seed in range(options.draws if len(graph.interior) < 500 else 2):
        mu = (
            rough(graph, np.random.default_rng(seed), *span) if truth is None else np.asarray(truth)
        )
        data = gj.add_noise(gj.boundary_spectrum(graph, mu, modes), noise, jax.random.key(seed))
        result = gj.reconstruct(graph, data, method)
        known = np.asarray(result.determined)
        bound = (
            np.linalg.norm(gj.cramer_rao(graph, mu, noise, modes=modes)) / np.linalg.norm(mu)
            if noise
            else np.nan
        )
        found = error(result.mu[known], mu[known]) if known.any() else np.inf
        rows.append((found, found / (100 * bound), known.sum(), bool(result.status.ok)))
    found, ratio, known, ok = np.array(rows, float).T
    jax.clear_caches()
    return {
        "case": name,
        "method": method.name if method else "default",
        "noise %": 100 * noise,
        "error": np.median(found),
        "worst": found.max(),
        "error / bound": np.median(ratio) if noise else "",
        "determined": f"{np.median(known):.0f} of {len(mu)}",
        "ok": f"{ok.sum():.0f} of {len(ok)}",
    }


def placed(graph):
    network = gj.Network.from_edges(graph.edges, graph.weights)
    return gj.Graph.from_network(network, sensors=gj.place_sensors(network))


def exact_cases(rng):
    control, strip, square = gj.BoundaryControl(), gj.LayerStripping(), gj.lattices.rectangular
    for size in (10, 20, 28):
        yield score(f"{size}x{size} grid", square(size, size), control)
    for size in (10, 24, 36):
        yield score(f"{size}x{size} grid", square(size, size), strip)
    yield score("path of 200, one end", path(200), strip)
    yield score("mesh of 100, placed sensors", placed(mesh(100, rng)), strip)
    yield score("tree of 80, its leaves", tree(80, rng), strip)
    yield score("10x9 grid", square(10, 9), gj.NDFit())
    for number in (1, 2, 3):
        graph, mu = gj.lattices.paper_experiment(number)
        yield score(f"Experiment {number}", graph, gj.NDFit(), truth=mu)


def noisy_cases(rng):
    grid, irregular = gj.lattices.rectangular(10, 9), mesh(100, rng)
    yield score("10x9 grid", grid, noise=1e-3)
    yield score("10x9 grid, 30 modes", grid, noise=1e-3, modes=30, span=(0.7, 1.4))
    yield score("mesh of 100", irregular, noise=1e-3)


def network_cases(folder):
    for name in ("ieee39", "ieee68", "rts73", "ieee118"):
        graph = power_grid(folder / "power", name)
        yield score(name, graph, gj.LayerStripping(), span=(0.5, 2))
    yield score("ieee118", graph, noise=1e-3, span=(0.5, 2))
    chip = gj.io.read_network(folder / "grounded/hotspot20_K.mtx", index_base=1)
    graph = gj.Graph.from_network(chip, sensors=gj.place_sensors(chip))
    mu = scipy.io.mmread(folder / "grounded/hotspot20_M.mtx").diagonal()
    yield score(
        f"hotspot20, {len(graph.boundary)} placed sensors", graph, gj.LayerStripping(), truth=mu
    )


def placement(rng, count=8, modes=15):
    """The measured error of chosen sensors, and of random sets of the same size."""
    shape = mesh(40, rng)
    network = gj.Network.from_edges(shape.edges, shape.weights)

    def measured(sensors):
        graph, errors = gj.Graph.from_network(network, sensors=sensors), []
        for seed in range(options.draws):
            mu = rough(graph, np.random.default_rng(seed), 0.7, 1.4)
            data = gj.add_noise(gj.boundary_spectrum(graph, mu, modes), 1e-3, jax.random.key(seed))
            errors.append(error(gj.reconstruct(graph, data, gj.ModalFit(restarts=6)).mu, mu))
        return np.median(errors)

    random = [measured(rng.choice(40, count, replace=False)) for _ in range(15)]
    chosen = measured(gj.place_sensors(network, count, modes=modes))
    return [{"chosen": chosen, "median random set": np.median(random), "best of 15": min(random)}]


if __name__ == "__main__":
    options, rng = arguments(__doc__, draws=10, networks=None), np.random.default_rng(0)
    save_table(options.out / "accuracy.csv", [*exact_cases(rng), *noisy_cases(rng)])
    if options.networks:
        save_table(options.out / "networks.csv", list(network_cases(Path(options.networks))))
    save_table(options.out / "placement.csv", placement(rng))
