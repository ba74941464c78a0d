"""Where each method breaks down: with noise, depth and contrast. Median errors in percent.

python experiments/comparison.py [--draws 8]
"""

import numpy as np
from common import arguments, save_table

import gelfand_jax as gj


def rows(name, size, contrast, levels):
    graph = gj.lattices.rectangular(size, size)
    mu = contrast ** np.random.default_rng(0).random(size * size)
    scores = gj.compare(graph, mu, levels, draws=options.draws)
    if len(levels) > 1:
        gj.plot.comparison(scores).savefig(options.out / "comparison.png")
    for level in levels:
        found = [score for score in scores if score.noise == level]
        cells = {s.method: f"{100 * s.error_median:.2g} ({100 * s.flagged:.0f})" for s in found}
        case = {"varied": name, "depth": graph.depth, "contrast": contrast, "noise %": 100 * level}
        yield case | cells | {"bound": 100 * found[0].bound}


if __name__ == "__main__":
    options = arguments(__doc__, draws=8)
    table = list(rows("noise", 8, 3, (0, 1e-5, 1e-3, 1e-2)))
    table += [row for size in (4, 12) for row in rows("depth", size, 3, (1e-3,))]
    table += [row for contrast in (10, 30) for row in rows("contrast", 8, contrast, (1e-3,))]
    print("In brackets: the percentage of draws flagged.")
    save_table(options.out / "comparison.csv", table)
