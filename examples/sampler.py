"""Sampling log_density with a random walk, beside the Gaussian error bars of the fit.

BlackJAX and NumPyro take the same function and the same parameters.
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

SMALL = "--small" in sys.argv
chains, steps = (8, 500) if SMALL else (32, 4000)
graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3)], sensors=[1, 3], ground={0: 1.0})
mu = np.array([1.4, 1.0, 1.2, 0.8])
modes = gj.add_noise(gj.boundary_spectrum(graph, mu), 0.02, jax.random.key(0))
problem = gj.Problem(graph, modes, noise=0.02)
result = problem.refine(problem.initial, covariance=True)
# The fit says where to start, and how far to step.
stride = jnp.linalg.cholesky(result.covariance / jnp.outer(result.mu, result.mu))


def metropolis(state, key):
    params, density = state
    of_step, of_choice = jax.random.split(key)
    proposal = {"log_mu": params["log_mu"] + stride @ jax.random.normal(of_step, (4,))}
    new = proposal, problem.log_density(proposal)
    accepts = jnp.log(jax.random.uniform(of_choice)) < new[1] - density
    state = jax.tree.map(lambda a, b: jnp.where(accepts, a, b), new, state)
    return state, problem.mu(state[0])


def chain(key):
    start = {"log_mu": jnp.log(result.mu)}
    return jax.lax.scan(
        metropolis, (start, problem.log_density(start)), jax.random.split(key, steps)
    )[1]


samples = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(1), chains))
samples = samples[:, steps // 10 :].reshape(-1, 4)
print("Posterior std over the fit's:", (samples.std(axis=0) / result.std).round(2))

figure, panels = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
for x, axes in enumerate(panels):
    grid = axes.hist(samples[:, x], 50, density=True, label="samples")[1]
    axes.plot(grid, jax.scipy.stats.norm.pdf(grid, result.mu[x], result.std[x]), label="fit")
    axes.axvline(mu[x], color="black", label="true")
    axes.set(xlabel=f"mu at vertex {x}", yticks=[])
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
figure.savefig("sampler.png")
