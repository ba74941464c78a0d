"""The sensitivity study of a rough grid, and its noise gains checked by Monte Carlo.

python experiments/sensitivity.py [--draws 400]
"""

import jax
import numpy as np
from common import arguments, save_table
from problems import rough

import gelfand_jax as gj

NOISE = 1e-7

if __name__ == "__main__":
    options = arguments(__doc__, draws=400)
    graph = gj.lattices.rectangular(6, 5)
    mu = rough(graph, np.random.default_rng(0))
    study, spectrum = gj.sensitivity(graph, mu), gj.boundary_spectrum(graph, mu)
    gj.plot.sensitivity(graph, study).savefig(options.out / "sensitivity.png", dpi=80)
    draws = [gj.add_noise(spectrum, NOISE, jax.random.key(k)) for k in range(options.draws)]
    table = []
    for method in (gj.BoundaryControl(), gj.LayerStripping(), gj.NDFit(), gj.ModalFit()):
        sampled = np.std([gj.reconstruct(graph, data, method).mu for data in draws], axis=0)
        sampled, gain = sampled / mu / NOISE, study.gains[method.name]
        table.append(
            {
                "method": method.name,
                "rms gain, autodiff": np.sqrt(np.mean(gain**2)),
                "rms gain, Monte Carlo": np.sqrt(np.mean(sampled**2)),
                "worst vertex, % apart": 100 * np.abs(sampled / gain - 1).max(),
            }
        )
    save_table(options.out / "gains.csv", table)
