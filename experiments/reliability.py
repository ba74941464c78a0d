"""The default method on random problems: how often it solves, flags, or is wrong unflagged.

python experiments/reliability.py [--problems 200] [--seed 0]
"""

import itertools

import jax
import networkx as nx
import numpy as np
from common import arguments, save_table
from problems import error, mesh

import gelfand_jax as gj


def lattice(make, *shape):
    def build(rng):
        graph = make(*shape)
        return graph.replace(weights=rng.uniform(0.5, 1.5, len(graph.weights)))

    return build


def watched(make, sensors):
    """A NetworkX family with random edge weights, watched at random vertices."""

    def build(rng):
        shape = make(int(rng.integers(2**31)))
        weights = np.exp(rng.uniform(-1, 1, shape.number_of_edges()))
        chosen = rng.choice(len(shape), sensors, replace=False)
        return gj.Graph.from_edges(list(shape.edges), weights, sensors=chosen)

    return build


# name: (builder, modes). Sizes are fixed within a family, so that it compiles once.
FAMILIES = {
    "square 120": (lattice(gj.lattices.rectangular, 12, 10), None),
    "triangular 56": (lattice(gj.lattices.triangular, 8, 7), None),
    "hexagonal 56, lowest 20 modes": (lattice(gj.lattices.hexagonal, 7, 3), 20),
    "mesh 100, 30 sensors": (lambda rng: mesh(100, rng), None),
    "mesh 40, 8 sensors": (lambda rng: mesh(40, rng, 8), None),
    "small world 40, 8 sensors": (
        watched(lambda s: nx.connected_watts_strogatz_graph(40, 4, 0.2, seed=s), 8),
        None,
    ),
    "scale-free 40, 8 sensors": (
        watched(lambda s: nx.barabasi_albert_graph(40, 2, seed=s), 8),
        None,
    ),
    "tree 40, 8 sensors": (watched(lambda s: nx.random_labeled_tree(40, seed=s), 8), None),
    "tree 12, 2 sensors": (watched(lambda s: nx.random_labeled_tree(12, seed=s), 2), None),
    "ring 12, 2 sensors": (watched(lambda _: nx.cycle_graph(12), 2), None),
}


def trial(family, index, seed):
    build, modes = FAMILIES[family]
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), index])
    graph, contrast, noise = build(rng), rng.uniform(1.5, 10), 10 ** rng.uniform(-4, -2)
    mu, kind = contrast ** rng.random(len(graph.interior)), ("relative", "additive")[index % 2]
    key = jax.random.key(rng.integers(2**31))
    result = gj.reconstruct(
        graph, gj.add_noise(gj.boundary_spectrum(graph, mu, modes), noise, key, kind)
    )
    bound = (
        100
        * np.linalg.norm(gj.cramer_rao(graph, mu, noise, modes=modes, kind=kind))
        / np.linalg.norm(mu)
    )
    scores = np.abs(np.asarray((result.mu - mu) / result.std))[np.asarray(result.determined)]
    return {
        "family": family,
        "index": index,
        "kind": kind,
        "contrast": contrast,
        "noise": noise,
        "status": str(result.status),
        "codes": " ".join(result.status.codes),
        "error": error(result.mu, mu),
        "ratio": error(result.mu, mu) / bound,
        "covered": np.mean(scores < 1.96) if len(scores) else np.nan,
        "worst": scores.max(initial=0),
    }


def summary(name, trials):
    good = [t for t in trials if t["status"] == "ok"]
    return {
        "family": name,
        "problems": len(trials),
        "ok": len(good),
        "partial": sum(t["status"] == "partial" for t in trials),
        "doubtful": sum(t["status"] == "doubtful" for t in trials),
        "ok, beyond 10x bound": sum(t["ratio"] > 10 for t in good),
        "median error / bound": np.median([t["ratio"] for t in good] or [np.nan]),
        "95% coverage": np.mean([t["covered"] for t in good] or [np.nan]),
    }


if __name__ == "__main__":
    options = arguments(__doc__, problems=200, seed=0)
    cases = itertools.product(FAMILIES, range(options.problems // len(FAMILIES)))
    trials = [trial(family, index, options.seed) for family, index in cases]
    save_table(options.out / "reliability_trials.csv", trials, show=False)
    rows = [
        summary(name, [t for t in trials if t[key] == name])
        for key, names in (("family", FAMILIES), ("kind", ("relative", "additive")))
        for name in names
    ]
    save_table(options.out / "reliability.csv", [*rows, summary("all", trials)])
