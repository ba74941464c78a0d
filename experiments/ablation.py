"""What each restart, each widening and each short cut of the search earns.

python experiments/ablation.py [--unit 40] [--seed 0] [--only PATTERN] [--workers 2]

Each problem of the reliability study is fitted as it is, with a watch on every part. It is then
fitted again without each part that acted on it. A restart that found nothing new is not switched
off, since that could only save its time. Short cuts act on nearly every fit and are slow to do
without, so they are switched off in only some of the problems.
"""

import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
from common import arguments, save_table
from families import FAMILIES
from reliability import fitted, judged, posed
from trials import run_trials

from gelfand_jax.likelihoods.modal.advice import ModalAdviser
from gelfand_jax.strategy import multistart, selection, widening
from gelfand_jax.strategy.perturbations import Perturbations

# No determined value should often be more than so many standard errors off.
OFF = 4.0
# The short cuts are switched off in one of so many problems.
SAMPLED = 3
# The methods of `Perturbations` that make each kind of restart. Any other is a named start.
RESTARTS = {
    "swaps": "swap of twins",
    "exchanges": "exchange of loose weights",
    "small_moves": "small move",
    "_exchanging": "jump: exchange or repair",
    "_kicking": "jump: kick",
    "_afresh": "jump: fresh start",
}


def no_rows(original):
    return lambda setup, minimum, *_: np.zeros((0, len(minimum.position)))


def no_columns(original):
    return lambda *arguments: original(*arguments)[:, :0]


def always(value):
    return lambda original: lambda *_: value


def never_near(original):
    return lambda best: lambda *_: False


# name: (where it lives, its name there, what takes its place)
SWITCHES = {
    "widening: curved valleys": (widening, "valley_offsets", no_rows),
    "widening: widths of the discrepancy": (widening, "spread_between_widths", no_columns),
    "widening: a richer model": (widening, "credence", always(0.0)),
    "short cut: a fit beyond chance": (multistart, "_is_beyond_chance", always(False)),
    "short cut: modes with one answer": (ModalAdviser, "_has_one_answer", always(False)),
    "short cut: a trial that comes back": (multistart, "_nearness_to", never_near),
    "short cut: a hopeless variant": (selection, "is_hopeless", always(False)),
    "short cut: variants before a search": (selection.Selection, "_mends_in_place", always(False)),
}


@contextmanager
def watched(acted, seconds, without=None):
    """Notes the parts that act, and the time of each kind of restart. One part may be left out."""
    kinds, try_attempt = {}, multistart._Search._try

    def tagging(method, kind):
        def tagged(attempt):
            kinds[id(attempt)] = kind, attempt
            return attempt

        def call(*arguments):
            made = method(*arguments)
            return tagged(made) if isinstance(made, tuple) else map(tagged, made)

        return call

    def tried(search, attempt):
        name = "restart: " + kinds.get(id(attempt), ["named start"])[0]
        if name == without:
            return
        before, started = search.best, time.process_time()
        try_attempt(search, attempt)
        seconds[name] += time.process_time() - started
        reach = np.maximum(before.uncertainty.std, before.rival_gap)
        moves = np.abs(search.best.position - before.position), search.best.rival_gap
        if search.best.flags != before.flags or (np.maximum(*moves) > 1.01 * reach + 1e-9).any():
            acted.add(name)

    def noting(name, original):
        def call(*arguments):
            found = original(*arguments)
            if callable(found):
                return noting(name, found)
            if np.any(found):
                acted.add(name)
            return found

        return call

    with ExitStack() as stack:
        patches = [(multistart._Search, "_try", tried)]
        patches += [
            (Perturbations, k, tagging(getattr(Perturbations, k), x)) for k, x in RESTARTS.items()
        ]
        for name, (home, attribute, replacement) in SWITCHES.items():
            original = getattr(home, attribute)
            new = replacement(original) if name == without else noting(name, original)
            patches.append((home, attribute, new))
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


def outcome(problem, acted, seconds, without=None):
    started = time.process_time()
    with watched(acted, seconds, without):
        known, _, scores = judged(problem, fitted(problem))
    return {
        "solved": bool(known.all()),
        "determined": int(known.sum()),
        "missed": int((scores[known] > 1.96).sum()),
        "off": int((scores[known] > OFF).sum()),
        "seconds": time.process_time() - started,
    }


def trial(case):
    problem, acted, seconds = posed(case)[0], set(), Counter()
    whole = outcome(problem, acted, seconds)
    acted = {name for name in acted if case[1] % SAMPLED == 0 or not name.startswith("short cut")}
    without = {name: outcome(problem, set(), Counter(), name) for name in sorted(acted)}
    found = {"family": case[0], "index": case[1], "far": 0, "worst": 0.0}
    return found | {"whole": whole, "without": without, "seconds": seconds}


def summary(name, trials):
    """What changes without this part, over the fits on which it acted."""
    pairs = [(t["whole"], t["without"][name]) for t in trials if name in t["without"]]
    change = {key: sum(off[key] - on[key] for on, off in pairs) for key in trials[0]["whole"]}
    # Where a restart found nothing, leaving it out saves just its time.
    trials = [t for t in trials if t["index"] % SAMPLED == 0 or not name.startswith("short cut")]
    idle = sum(t["seconds"].get(name, 0) for t in trials if name not in t["without"])
    return {
        "part": name,
        "fits that it acted on": len(pairs),
        "without it: solved": change["solved"],
        "determined": change["determined"],
        "outside 95%": change["missed"],
        f"over {OFF:g} errors off": change["off"],
        "time, %": 100 * (change["seconds"] - idle) / sum(t["whole"]["seconds"] for t in trials),
    }


if __name__ == "__main__":
    options = arguments(__doc__, unit=40, seed=0, only="^(?!strip|control)", workers=2)
    trials = run_trials("ablation", trial, FAMILIES, options)
    parts = [f"restart: {kind}" for kind in ("named start", *RESTARTS.values())] + list(SWITCHES)
    print(f"{len(trials)} problems, {sum(1 + len(t['without']) for t in trials)} fits")
    save_table(options.out / "ablation.csv", [summary(name, trials) for name in parts])
