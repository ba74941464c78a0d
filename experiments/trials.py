"""Running the trials of a long study: in parallel, and saved as they end."""

import hashlib
import json
import multiprocessing
import os
import re
import sys
from pathlib import Path

import numpy as np
from common import save_table

import gelfand_jax as gj
from gelfand_jax.cli.runtime import start

# No determined value should be more than so many standard errors off.
FAR = 6.0


def total(trials, name):
    return sum(t[name] for t in trials)


def of_determined(trials):
    return {
        "determined weights": total(trials, "determined"),
        "95% coverage": total(trials, "covered") / (total(trials, "determined") or np.nan),
        "over 6 errors off": total(trials, "far"),
        "worst, in errors": max(t["worst"] for t in trials),
    }


def with_progress(trials, count):
    for number, found in enumerate(trials, 1):
        if found["far"] or number % 100 == 0:
            where = f"{found['family']} {found['index']}"
            print(f"{number} of {count}: {where}, worst {found['worst']:.1f}", file=sys.stderr)
        yield found


def journal_in(folder, name, seed):
    """The file that holds the trials of this seed, for the code as it is now."""
    sources = [*Path(gj.__file__).parent.rglob("*.py"), *Path(__file__).parent.glob("*.py")]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources)))
    return folder / f"{name}_{seed}_{digest.hexdigest()[:8]}.jsonl"


def resumed(journal, cases, run):
    """The trials of these cases. `run` makes those that the journal lacks, and they are added."""
    text = journal.read_text() if journal.exists() else ""
    # A run that was killed may have left half a line.
    whole = text[: text.rfind("\n") + 1]
    saved = {(x["family"], x["index"]): x for x in map(json.loads, whole.splitlines())}
    with journal.open("a") as file:
        file.truncate(len(whole))
        for found in run([case for case in cases if case[:2] not in saved]):
            print(json.dumps(found, default=float), file=file, flush=True)
            saved[found["family"], found["index"]] = found
    return [saved[case[:2]] for case in cases]


def run_trials(name, trial, families, options):
    """`trial((family, index, seed))` for each family's share of `options.unit`."""
    cases = [
        (family, index, options.seed)
        for family, (_, share) in families.items()
        for index in range(max(round(share * options.unit), 1))
        if re.search(options.only, family)
    ]
    # All families advance together, so that a fault shows early.
    cases.sort(key=lambda case: case[1] / families[case[0]][1])
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool(options.workers, start) as pool:
        trials = resumed(
            journal_in(options.out, name, options.seed),
            cases,
            lambda missing: with_progress(pool.imap_unordered(trial, missing), len(missing)),
        )
    trials.sort(key=lambda found: (found["family"], found["index"]))
    save_table(options.out / f"{name}_trials.csv", trials, show=False)
    return trials
