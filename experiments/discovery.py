"""Networks found from their spectra alone: how often the graph is right, and whether a wrong one
is ever called ok.

python experiments/discovery.py [--unit 100] [--seed 0] [--only PATTERN] [--workers 2]
                                [--networks FOLDER]

The data come from SciPy, and the noise is never stated. Graphs are matched with their sensors held
fixed. To judge the weights of a wrong graph too, each found vertex is paired with the true one
whose values in the modes are nearest.
"""

import os
import time
import zlib

import networks
import numpy as np
import problems
import scipy.linalg
from common import arguments, save_table
from scipy.optimize import linear_sum_assignment
from trials import FAR, of_determined, run_trials, total

import gelfand_jax as gj

GRIDS = ("ieee14", "ieee30", "ieee39", "ieee57", "nordic44")


def meets_condition(network):
    graph = gj.Graph.from_edges(network.edges, sensors=np.unique(network.sensors))
    return gj.operators.two_points_condition(graph) == "holds"


def at_level(make, noise):
    return lambda rng: (make(rng), noise)


def within_class(rng):
    """Any family that meets the two-points condition, with 0.1 to 3% of noise."""
    makers = list(networks.FAMILIES.values())
    while not meets_condition(network := makers[rng.integers(len(makers))](rng)):
        pass
    return network, 10 ** rng.uniform(-3, np.log10(0.03))


def half_watched(rng):
    """A grid that has lost half of its sensors."""
    network = networks.grid(rng)
    sensors = rng.permutation(network.sensors)[::2]
    return network._replace(sensors=sensors), rng.choice([0, 1e-3, 1e-2])


def power_grid(rng):
    graph = problems.power_grid(os.environ["NETWORKS"], rng.choice(GRIDS))
    return networks.from_graph(graph, problems.rough(graph, rng)), rng.choice([0, 1e-3])


FAMILIES = {f"{name}, exact": (at_level(f, 0), 0.1) for name, f in networks.FAMILIES.items()}
FAMILIES |= {f"{name}, 0.1%": (at_level(f, 1e-3), 0.3) for name, f in networks.FAMILIES.items()}
FAMILIES |= {
    "two-points condition, up to 3%": (within_class, 3),
    "random_mesh, 1%": (at_level(networks.random_mesh, 1e-2), 0.3),
    "grids with half their sensors": (half_watched, 0.3),
    "power grids, at their generators": (power_grid, 0.2),
}


def nearest_vertices(network, graph, result):
    """The true vertex for each found one, by the overlap of their rows in the modal matrix."""
    found = networks.from_graph(graph, np.asarray(result.mu))
    found = networks.grounded(found, dict(enumerate(np.asarray(graph.ground))))
    rows, at_sensors = [], []
    for x in (found, network):
        modes = scipy.linalg.eigh(x.stiffness, np.diag(x.mu))[1]
        rows.append(np.sqrt(x.mu)[:, None] * modes)
        at_sensors.append(modes[x.sensors])
    signs = np.sign((at_sensors[0] * at_sensors[1]).sum(axis=0))
    return linear_sum_assignment(signs * rows[0] @ rows[1].T, maximize=True)[1]


def trial(case):
    family, index, seed = case
    rng = np.random.default_rng([seed, zlib.crc32(family.encode()), index])
    network, noise = FAMILIES[family][0](rng)
    started = time.process_time()
    graph, result = gj.discover(gj.Spectrum(*networks.spectrum(network, rng, noise)))
    seconds, ends = time.process_time() - started, np.array(graph.edges)
    order = networks.match(network, ends, graph.boundary)
    is_right = order is not None and not np.any(graph.ground)
    order = order if is_right else nearest_vertices(network, graph, result)
    known, errors = np.asarray(result.determined), np.asarray(result.mu) - network.mu[order]
    scores = np.abs(errors / result.std)[known]
    edges, true_edges = result.fitted["edges"], -network.stiffness[tuple(order[ends].T)]
    of_edges = np.abs((edges.value - true_edges) / edges.std)[np.asarray(edges.determined)]
    return {
        "family": family,
        "index": index,
        "noise": noise,
        "status": str(result.status),
        "codes": " ".join(result.status.codes),
        "right": is_right,
        "error": problems.error(result.mu, network.mu[order]),
        "determined": len(scores),
        "covered": int((scores < 1.96).sum()),
        # Exact data have only rounding for their error bars, so there a weight is far off at 1e-7.
        "far": int(((scores > FAR) & (np.abs(errors[known]) > 1e-7)).sum()),
        "worst": float(scores.max(initial=0)) * bool(noise),
        "edges": len(of_edges),
        "edges covered": int((of_edges < 1.96).sum()),
        "edges far": int((of_edges > FAR).sum()) * bool(noise or not is_right),
        "seconds": seconds,
    }


def summary(name, trials):
    right = [t for t in trials if t["right"]]
    counts = {
        "problems": len(trials),
        "right graph": len(right),
        "right and ok": sum(t["status"] == "ok" for t in right),
        "wrong and ok": sum(t["status"] == "ok" and not t["right"] for t in trials),
        "worst error %": max((t["error"] for t in right), default=np.nan),
    }
    edges = {
        "coverage of edges": total(trials, "edges covered") / (total(trials, "edges") or np.nan),
        "edges over 6 errors off": total(trials, "edges far"),
    }
    seconds = {"median seconds": np.median([t["seconds"] for t in trials])}
    return {"family": name} | counts | of_determined(trials) | edges | seconds


if __name__ == "__main__":
    options = arguments(__doc__, unit=100, seed=0, only="", workers=2, networks=None)
    if options.networks is None:
        del FAMILIES["power grids, at their generators"]
    os.environ["NETWORKS"] = options.networks or ""
    trials = run_trials("discovery", trial, FAMILIES, options)
    groups = {family: [t for t in trials if t["family"] == family] for family in FAMILIES}
    save_table(options.out / "discovery.csv", [summary(*x) for x in groups.items() if x[1]])
