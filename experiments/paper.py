"""The three experiments of arXiv:2407.17222, beside its figures. Errors are in percent.

python experiments/paper.py [--draws 20]
"""

import jax
import numpy as np
from common import arguments, save_table
from matplotlib.figure import Figure
from problems import error

import gelfand_jax as gj

T, LEVELS = 9, (0, 0.001, 0.002, 0.005)
# As printed, for each level: the errors of the ND map, of W*W, and of the weights.
PRINTED = {
    1: ((5.95e-13, 0.0863, 0.17, 3.23), ("", 0.0856, 0.16, 4.78), (1.1e-4, 12.6, 12.76, 17.75)),
    2: ((3.32e-12, 0.46, 0.94, 2.01), ("", 0.38, 0.8, 1.02), (2.38e-7, 27.81, 28.17, 32.98)),
    3: ((5.37e-13, 0.12, 0.23, 0.67), ("", 0.0888, 0.17, 0.47), (7.77e-8, 14.59, 16.38, 24.89)),
}
PRINTED_SMALLEST = {1: (1.34e-15, 2.52e-9), 2: (4.24e-15, 1.17e-7), 3: (3.74e-15, 1.12e-8)}


def run(number, options, panels):
    graph, mu = gj.lattices.paper_experiment(number)
    spectrum, nd = gj.boundary_spectrum(graph, mu), gj.nd_map(graph, mu, T)
    connecting, operators, weights = gj.control.connecting_operator(nd), [], []
    for level, *printed in zip(LEVELS, *PRINTED[number], strict=True):
        keys = jax.random.split(jax.random.key(number), options.draws if level else 1)
        draws = [gj.add_noise(spectrum, level, key) for key in keys]
        maps = [gj.nd_map_from_spectrum(graph, data, T, nd.dt) for data in draws]
        case = {"experiment": number, "noise %": 100 * level}
        operators.append(
            case
            | {
                "ND map": np.median([error(m.matrix(), nd.matrix()) for m in maps]),
                "ND map, paper": printed[0],
                "W*W": np.median(
                    [error(gj.control.connecting_operator(m), connecting) for m in maps]
                ),
                "W*W, paper": printed[1],
            }
        )
        found = {
            "boundary control": [gj.control.recover_weights(graph, data) for data in draws],
            "weighted (ours)": [
                gj.control.recover_weights(graph, data, gj.BoundaryControl(weighted=True))
                for data in draws
            ],
            "layer stripping": [
                gj.reconstruct(graph, data, gj.LayerStripping()).mu for data in draws
            ],
            "default": [gj.reconstruct(graph, data).mu for data in draws],
        }
        medians = {name: np.median([error(x, mu) for x in xs]) for name, xs in found.items()}
        weights.append(case | {"paper": printed[2]} | medians)
        figure = gj.plot.result(graph, gj.reconstruct(graph, draws[0], gj.BoundaryControl()), mu)
        figure.savefig(options.out / f"paper_{number}_noise_{100 * level:g}.png")
    matrices = {"W*W": connecting, "harmonic products": gj.operators.harmonic_products(graph)}
    for axes, (name, matrix), smallest in zip(
        panels, matrices.items(), PRINTED_SMALLEST[number], strict=True
    ):
        values = np.linalg.svd(matrix, compute_uv=False)
        axes.semilogy(
            1 + np.arange(len(values)),
            values,
            ".",
            color=f"C{number}",
            label=f"Experiment {number}",
        )
        axes.axhline(smallest, color=f"C{number}", linestyle=":", label="its smallest, as printed")
        axes.set(title=name, xlabel="index", ylabel="singular value")
    return operators, weights


if __name__ == "__main__":
    options = arguments(__doc__, draws=20)
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    panels = figure.subplots(1, 2)
    tables = [run(number, options, panels) for number in PRINTED]
    panels[0].legend()
    figure.savefig(options.out / "paper_singular_values.png")
    for k, name in enumerate(("operators", "weights")):
        save_table(options.out / f"paper_{name}.csv", [row for table in tables for row in table[k]])
