"""The paper's algorithm against a fit, over many draws of noise in one compiled batch."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

SMALL = "--small" in sys.argv
side, draws = (2, 8) if SMALL else (5, 200)
graph = gj.lattices.rectangular(side, side)
mu = np.random.default_rng(0).uniform(0.5, 1.5, side**2)
exact = gj.boundary_spectrum(graph, mu)


def errors(key):
    modes = gj.add_noise(exact, 1e-3, key)
    problem = gj.Problem(graph, modes)
    found = gj.control.recover_weights(graph, modes), problem.refine(problem.initial).mu
    return [100 * jnp.linalg.norm(x - mu) / jnp.linalg.norm(mu) for x in found]


explicit, fitted = jax.jit(jax.vmap(errors))(jax.random.split(jax.random.key(0), draws))
bound = 100 * np.linalg.norm(gj.cramer_rao(graph, mu, 1e-3)) / np.linalg.norm(mu)
print(f"Median error: explicit {np.median(explicit):.2g}%, fitted {np.median(fitted):.2g}%")

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
bins = np.geomspace(fitted.min(), explicit.max(), 60)
axes.hist(explicit, bins, label="boundary control")
axes.hist(fitted, bins, label="fit")
axes.axvline(bound, color="black", label="Cramer-Rao bound")
axes.set(title="Modes with 0.1% noise", xscale="log", xlabel="error (%)", ylabel="draws")
axes.legend()
figure.savefig("monte_carlo.png")
