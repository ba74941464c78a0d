"""Every method and kind of data on random problems: how often it solves, flags, or is wrong.

python experiments/reliability.py [--unit 40] [--seed 0] [--only PATTERN] [--workers 2]

A family gets its share times the unit; the published tables have a unit of 20. Only determined
weights are counted, whatever the status. Each trial is saved as it ends, and a second run goes on
from those, unless the code has changed.
"""

import time
import warnings
import zlib

import numpy as np
from common import arguments, save_table
from families import FAMILIES, HELD_OUT, LABORATORY, RIGHT, WRONG
from problems import error
from trials import FAR, of_determined, run_trials, total

import gelfand_jax as gj

# A problem is identifiable if no twins or rival were found, and each weight's bound is below this.
IDENTIFIABLE = 0.03


def posed(case):
    family, index, seed = case
    rng = np.random.default_rng([seed, zlib.crc32(family.encode()), index])
    kind = "additive" if index % 2 or family.startswith("real time") else "relative"
    return FAMILIES[family][0](rng, kind), kind


def fitted(problem):
    with warnings.catch_warnings(action="ignore", category=gj.Notice):
        return gj.reconstruct(problem.graph, problem.data, problem.method, **problem.stated)


def judged(problem, result):
    """For the weights and all else that is sought: which are determined, and the error of each as a
    share of itself and of its standard error."""
    rows = [(result.determined, result.mu, result.std, problem.mu)]
    for name, truth in problem.others.items():
        found = result.fitted[name]
        rows.append((found.determined, found.value, found.std, truth))
    known, value, std, truth = map(np.concatenate, zip(*rows, strict=True))
    return known, np.abs(value / truth - 1), np.abs(value - truth) / std


def trial(case):
    (family, index, _), (problem, kind) = case, posed(case)
    graph, mu, _, noise, method, stated, plan, remark, _ = problem
    started, result = time.perf_counter(), fitted(problem)
    seconds, bound = time.perf_counter() - started, np.nan * mu
    if plan is not None:
        bound = np.asarray(gj.cramer_rao(graph, mu, noise, kind=kind, **plan, **stated))
    known, missed, scores = judged(problem, result)
    scores = scores[known]
    is_explicit = result.method in ("layer-stripping", "boundary-control")
    unreached = {"twins", "ambiguous", "unreached", "projection"} & set(result.status.codes)
    return {
        "family": family,
        "index": index,
        "kind": kind,
        "remark": remark,
        "noise": noise,
        "status": str(result.status),
        "codes": " ".join(result.status.codes),
        "misfit": float(result.misfit),
        "approximate": any("only approximate" in line for line in result.log),
        "identifiable": not (unreached or (bound > IDENTIFIABLE * mu).any()),
        "efficient": not is_explicit and method != gj.NDFit(),
        "ratio": error(result.mu, mu) / error(mu + bound, mu),
        "all determined": bool(known.all()),
        "determined": len(scores),
        "covered": int((scores < 1.96).sum()),
        "far": int((scores > FAR).sum()),
        "worst": scores.max(initial=0),
        "worst error": 100 * missed[known].max(initial=0),
        "seconds": seconds,
        "mu": np.asarray(result.mu).tolist(),
        "std": np.asarray(result.std).tolist(),
    }


def right_summary(name, trials):
    identifiable = [t for t in trials if t["identifiable"]]
    solved = [t for t in identifiable if t["all determined"]]
    additive = [t for t in solved if t["kind"] == "additive" and t["ratio"] > 0]
    # The last row is over the methods that aim at the bound.
    ratios = [t["ratio"] for t in additive if t["efficient"] or name != "all"]
    counts = {"problems": len(trials), "identifiable": len(identifiable), "solved": len(solved)}
    ratio = {"error / bound": np.median(ratios) if ratios else ""}
    return {"family": name} | counts | of_determined(trials) | ratio


def wrong_summary(name, trials):
    counts = {"problems": len(trials), "got through": sum(t["determined"] > 0 for t in trials)}
    worst = {"worst error %": max(t["worst error"] for t in trials)}
    return {"fault": name} | counts | of_determined(trials) | worst


def laboratory_summary(name, trials):
    counts = {"problems": len(trials), "solved": total(trials, "all determined")}
    counts["doubtful"] = sum(t["status"] == "doubtful" for t in trials)
    rest = {"worst error %": max(t["worst error"] for t in trials)}
    rest["median seconds"] = np.median([t["seconds"] for t in trials])
    return {"family": name} | counts | of_determined(trials) | rest


if __name__ == "__main__":
    options = arguments(__doc__, unit=40, seed=0, only="", workers=2)
    trials = run_trials("reliability", trial, FAMILIES, options)
    for name, families, summary in (
        ("right", RIGHT, right_summary),
        ("wrong", WRONG, wrong_summary),
        ("laboratory", LABORATORY, laboratory_summary),
        ("held_out", HELD_OUT, laboratory_summary),
    ):
        groups = {family: [t for t in trials if t["family"] == family] for family in families}
        groups["all"] = [t for t in trials if t["family"] in families]
        if rows := [summary(*group) for group in groups.items() if group[1]]:
            save_table(options.out / f"reliability_{name}.csv", rows)
