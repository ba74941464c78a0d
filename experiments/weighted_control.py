"""Weighted boundary control beside the paper's: errors in percent, and coverage.

python experiments/weighted_control.py [--draws 20] [--only PATTERN]
"""

import re
import time

import jax
import numpy as np
from common import arguments, save_table
from problems import error, rough

import gelfand_jax as gj

NOISE = 1e-3


def grid(rng):
    graph = gj.lattices.rectangular(8, 8)
    return graph, rough(graph, rng)


CASES = {
    "rough 8x8, modes": (grid, gj.boundary_spectrum, "relative"),
    "rough 8x8, modes, additive": (grid, gj.boundary_spectrum, "additive"),
    "rough 8x8, ND map": (grid, lambda graph, mu: gj.nd_map(graph, mu, 10), "relative"),
    "Experiment 2, modes": (
        lambda _: gj.lattices.paper_experiment(2),
        gj.boundary_spectrum,
        "relative",
    ),
}


def row(name, draws):
    (structure, measure, kind), errors, scores, seconds = CASES[name], [], [], []
    for seed in range(draws):
        graph, mu = structure(np.random.default_rng(seed))
        data = gj.add_noise(measure(graph, mu), NOISE, jax.random.key(seed), kind)
        started = time.perf_counter()
        result = gj.reconstruct(graph, data, gj.BoundaryControl(weighted=True))
        seconds.append(time.perf_counter() - started)
        errors.append((error(gj.control.recover_weights(graph, data), mu), error(result.mu, mu)))
        scores.append(np.abs((result.mu - mu) / result.std))
    paper, weighted = np.transpose(errors)
    return {
        "case": name,
        "the paper's, median": np.median(paper),
        "weighted, median": np.median(weighted),
        "weighted, worst": weighted.max(),
        "95% coverage": np.mean(np.array(scores) < 1.96),
        "worst, in errors": np.max(scores),
        "seconds": np.median(seconds),
    }


if __name__ == "__main__":
    options = arguments(__doc__, draws=20, only="")
    rows = [row(name, options.draws) for name in CASES if re.search(options.only, name)]
    save_table(options.out / "weighted_control.csv", rows)
