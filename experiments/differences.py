"""What a change of the code did to each problem of the reliability study.

python experiments/differences.py --before JOURNAL --after JOURNAL

Run reliability.py with one seed before the change and after it. Each run leaves a journal, a
.jsonl file in its output folder. The exit code is 1 if any verdict differs.
"""

import json
import sys
from pathlib import Path

import numpy as np
from common import arguments, save_table


def trials_in(journal):
    found = map(json.loads, Path(journal).read_text().splitlines())
    return {(x["family"], x["index"]): x for x in found}


def largest(values):
    return np.nan_to_num(np.abs(values), nan=0).max()


def compared(family, pairs):
    """One row of the table, from the trials of a family before and after."""
    verdicts = [
        f"{old['index']}: {old['codes'] or 'ok'} to {new['codes'] or 'ok'}"
        for old, new in pairs
        if (old["codes"], old["determined"]) != (new["codes"], new["determined"])
    ]
    mu, std = (
        [np.concatenate([pair[k][name] for pair in pairs]) for k in (0, 1)]
        for name in ("mu", "std")
    )
    seconds = [sum(pair[k]["seconds"] for pair in pairs) for k in (0, 1)]
    return {
        "family": family,
        "problems": len(pairs),
        "largest move, in errors": largest((mu[1] - mu[0]) / std[0]),
        "largest change of an error bar, %": 100 * largest(std[1] / std[0] - 1),
        "time, after over before": seconds[1] / seconds[0],
        "verdicts that differ": "; ".join(verdicts),
    }


if __name__ == "__main__":
    options = arguments(__doc__, before=None, after=None)
    before, after, families = trials_in(options.before), trials_in(options.after), {}
    for case in sorted(before.keys() & after.keys()):
        families.setdefault(case[0], []).append((before[case], after[case]))
    rows = [compared(*family) for family in families.items()]
    save_table(options.out / "differences.csv", rows)
    sys.exit(any(row["verdicts that differ"] for row in rows))
