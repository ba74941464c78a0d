"""Changes between two states, on random towers and meshes: how often they are found, and covered.

python experiments/changes.py [--unit 50] [--seed 0] [--only PATTERN] [--workers 2]

Edges are 10 to 30% off and gains 3%, and the noise is 1%. All data come from NumPy and SciPy. Each
trial is saved as it ends, and a second run goes on from those, unless the code has changed.
"""

import time
import zlib
from typing import Any, NamedTuple

import laboratory
import nonlinear
import numpy as np
from common import arguments, save_table
from problems import as_built, chain, mesh, natural_hertz, scipy_modes
from trials import FAR, of_determined, run_trials, total

import gelfand_jax as gj

NOISE, GAIN_STD = 0.01, 0.03
# The frequencies of modes are measured this well.
FREQUENCY_NOISE = 1e-3


class Trial(NamedTuple):
    """`change` is the true one: of the weights, or of the edges if `stated` lets those change.
    `bound` is that of the base weights."""

    graph: gj.Graph
    mu: np.ndarray
    change: np.ndarray
    states: list
    stated: dict
    bound: Any = None


def structure(kind, rng):
    """A fully watched tower of 3 to 8, or a grounded mesh of 8 to 12 with 6 sensors."""
    if kind == "either":
        kind = rng.choice(["tower", "mesh"])
    if kind == "tower":
        graph = chain(floors := int(rng.integers(3, 9)), rng, floors)
    else:
        graph = mesh(n := int(rng.integers(8, 13)), rng, 6)
        graph = graph.replace(ground=rng.uniform(0.5, 1.5, n) * (rng.permutation(n) < 2))
    mu = 5 * 2 ** rng.uniform(-0.5, 0.5, len(graph.interior))
    unit = (rng.uniform(20, 40) / natural_hertz(graph, mu)[1]) ** 2
    stated = {"edge_std": rng.uniform(0.1, 0.3), "gain_std": GAIN_STD}
    return graph.replace(weights=unit * graph.weights, ground=unit * graph.ground), mu, stated


def one_change(mu, share, rng):
    return share * mu * (np.arange(len(mu)) == rng.integers(len(mu)))


def benches(graph, weights, stated, blemishes, rng):
    """One for each set of weights, all with the same springs and instruments."""
    seed, made = rng.integers(2**31), []
    for mu in weights:
        same = np.random.default_rng(seed)
        made.append(bench := laboratory.bench_for(graph, mu, stated, same))
        bench.low, bench.top = made[0].low, made[0].top
        for blemish in blemishes:
            blemish(bench, same)
    return made


def from_responses(kind, shares, test="response", blemishes=0):
    """One weight changes by a share that is drawn from `shares`."""

    def make(rng):
        (graph, mu, stated), (measure, choices) = structure(kind, rng), laboratory.TESTS[test]
        change = one_change(mu, rng.choice(shares), rng)
        chosen = [choices[k] for k in np.sort(rng.choice(len(choices), blemishes, replace=False))]
        both = benches(graph, [mu, mu + change], stated, chosen, rng)
        return Trial(graph, mu, change, [measure(x, graph, NOISE, rng) for x in both], stated)

    return make


def from_damage(what):
    """One edge of a tower or a mesh has lost 1 to 20% of its stiffness, or none has."""

    def make(rng):
        graph, mu, stated = structure("either", rng)
        weights, seed = np.asarray(graph.weights), rng.integers(2**31)
        loss = one_change(weights, rng.choice([0, 0.01, 0.05, 0.2]), rng)
        base, later = (
            laboratory.bench_for(graph.replace(weights=x), mu, stated, np.random.default_rng(seed))
            for x in (weights, weights - loss)
        )
        rows, columns = np.transpose([[graph.interior.index(x) for x in e] for e in graph.edges])
        change = (base.stiffness - later.stiffness)[rows, columns]
        states = [laboratory.as_response(x, graph, NOISE, rng) for x in (base, later)]
        return Trial(graph, mu, change, states, stated | {"what": what})

    return make


def from_nonlinear_tower(rng):
    """A tenth is added to one floor of a tower with friction or a cubic spring. The force of the
    second test is up to a tenth stronger or weaker."""
    tower = nonlinear.tower(rng)
    change, again = one_change(tower.mu, 0.1, rng), rng.uniform(0.9, 1.1) * tower.force
    states = [
        tower.record(tower.mu, rng),
        tower._replace(force=again).record(tower.mu + change, rng),
    ]
    return Trial(tower.graph, tower.mu, change, states, tower.stated)


def modes_of(built, mu, gains):
    """The eigenvalues, and then the shapes as the sensors read them, in one table."""
    eigenvalues, shapes = scipy_modes(built, mu)
    return np.column_stack([eigenvalues, gains * shapes])


def from_unscaled_modes(rng):
    """A known mass of 20% is added to one floor of a tower, whose springs are 30% off."""
    graph, mu, stated = structure("tower", rng)
    stated |= {"edge_std": 0.3, "noise": NOISE, "frequency_noise": FREQUENCY_NOISE}
    change, built = one_change(mu, 0.2, rng), as_built(graph, stated["edge_std"], rng)
    gains, states = rng.lognormal(0, GAIN_STD, len(mu)), []
    for weights in (mu, mu + change):
        table = modes_of(built, weights, gains)
        table *= 1 + rng.normal(size=table.shape) * [2 * FREQUENCY_NOISE, *[NOISE] * len(mu)]
        states.append(gj.Spectrum(table[:, 0], table[:, 1:] * rng.lognormal(size=(len(mu), 1))))
    added = {1: {int(change.argmax()): change.max()}}
    bound = bound_with_added(built, mu, change, stated["edge_std"])
    return Trial(graph, mu, change, states, stated | {"added": added, "normalised": False}, bound)


def bound_with_added(built, mu, change, edge_std):
    """The Cramer-Rao bound on the base weights, by finite differences. As in `cramer_rao`, the
    noise of a shape has a floor of a tenth of its size on a typical value."""
    n, springs = len(mu), np.append(built.weights, built.ground[0])

    def tables(x):
        logs, ratios, factors, gains, scales = np.split(x, n * np.arange(1, 5))
        stiff = springs * np.exp(factors)
        graph, base = built.replace(weights=stiff[:-1], ground={0: stiff[-1]}), mu * np.exp(logs)
        later = np.where(change > 0, base + change, base * np.exp(ratios))
        both = np.array([modes_of(graph, weights, np.exp(gains)) for weights in (base, later)])
        both[..., 1:] *= np.sign(both[..., 1:2]) * np.exp(scales).reshape(2, n, 1)
        return both

    exact = tables(np.zeros(6 * n))
    floor = 0.01 * (exact[..., 1:] ** 2).mean()
    std = np.dstack(
        [2 * FREQUENCY_NOISE * exact[..., :1], NOISE * np.sqrt(exact[..., 1:] ** 2 + floor)]
    )
    columns = np.array(
        [((tables(h) - tables(-h)) / 2e-6 / std).ravel() for h in 1e-6 * np.eye(6 * n)]
    )
    priors = np.repeat([0, 1, edge_std**-2, GAIN_STD**-2, 0, 0], n)
    return mu * np.sqrt(np.diag(np.linalg.inv(columns @ columns.T + np.diag(priors)))[:n])


def from_frequencies(rng):
    """Half of the frequencies, or three; and weights and springs that are known to 5%."""
    graph, mu, _ = structure("tower", rng)
    change, built = one_change(mu, rng.uniform(0.03, 0.2), rng), as_built(graph, 0.05, rng)
    exact = (scipy_modes(built, x)[0][: max(len(mu) // 2, 3)] for x in (mu, mu + change))
    states = [gj.Spectrum(x * rng.normal(1, 2 * FREQUENCY_NOISE, len(x))) for x in exact]
    stated = {"start": mu * rng.lognormal(0, 0.05, len(mu)), "prior_std": 0.05, "edge_std": 0.05}
    return Trial(graph, mu, change, states, stated | {"frequency_noise": FREQUENCY_NOISE})


FAMILIES = {
    "tower, 0.2%": (from_responses("tower", [0.002]), 2),
    "mesh, 1%": (from_responses("mesh", [0.01]), 2),
    "no change": (from_responses("either", [0.0]), 2),
    "large change": (from_responses("either", [-0.4, 0.3, 0.8]), 0.5),
    "blemishes, no change": (from_responses("either", [0.0], blemishes=2), 0.6),
    "blemishes, 1 to 20%": (from_responses("either", [0.01, 0.05, 0.2], blemishes=2), 0.6),
    "blows with a blemish": (from_responses("either", [0, 0.01, 0.2], "blow", 1), 0.3),
    "friction or a cubic spring, 10%": (from_nonlinear_tower, 2),
    "damage": (from_damage("edges"), 0.8),
    "damage, weights free too": (from_damage("both"), 0.4),
    "unscaled modes": (from_unscaled_modes, 2),
    "frequencies": (from_frequencies, 0.6),
}


def trial(case):
    family, index, seed = case
    made = FAMILIES[family][0](np.random.default_rng([seed, zlib.crc32(family.encode()), index]))
    started = time.perf_counter()
    found = gj.changes(made.graph, made.states, **made.stated)
    seconds = time.perf_counter() - started
    sought, *others = [x for x in (found.edges, found.ground, found) if x is not None]
    significant, std = np.asarray(sought.significant[0]), np.asarray(sought.std[0])
    elsewhere = any(x.significant.any() for x in others)
    is_false = elsewhere or bool((significant & (made.change == 0)).any())
    counts = np.asarray(sought.determined[0]) & (std > 0)
    scores = np.abs(sought.change[0] - made.change)[counts] / std[counts]
    errors, best = np.asarray(found.mu[0]) - made.mu, next(iter(found.singles), None)
    return {
        "family": family,
        "index": index,
        "status": str(found.status),
        "codes": " ".join(found.status.codes),
        "has change": bool(made.change.any()),
        "placed": bool(significant[made.change != 0].any()) and not is_false,
        "false alarm": is_false,
        "ranked": best is not None,
        "ranked first": best is not None and int(np.abs(made.change).argmax()) in best.labels,
        "probability": 0 if best is None else best.probability,
        "determined": len(scores),
        "covered": int((scores < 1.96).sum()),
        "far": int((scores > FAR).sum()),
        "worst": float(scores.max(initial=0)),
        "change std %": float(100 * np.median(std / sought.value[0])),
        "weight std %": float(100 * np.median(found.base.std / made.mu)),
        "over bound": np.nan if made.bound is None else np.mean((errors / made.bound) ** 2),
        "seconds": seconds,
    }


def summary(name, trials):
    counts = {"problems": len(trials), "ok": sum(t["status"] == "ok" for t in trials)}
    counts |= {x: total(trials, x) for x in ("has change", "placed", "false alarm")}
    counts |= {x: total(trials, x) for x in ("ranked", "ranked first", "probability")}
    medians = ("change std %", "weight std %", "seconds")
    rest = {f"median {x}": np.median([t[x] for t in trials]) for x in medians}
    rest["rms error / bound"] = np.sqrt(total(trials, "over bound") / len(trials))
    return {"family": name} | counts | of_determined(trials) | rest


if __name__ == "__main__":
    options = arguments(__doc__, unit=50, seed=0, only="", workers=2)
    trials = run_trials("changes", trial, FAMILIES, options)
    groups = {family: [t for t in trials if t["family"] == family] for family in FAMILIES}
    save_table(options.out / "changes.csv", [summary(*x) for x in groups.items() if x[1]])
