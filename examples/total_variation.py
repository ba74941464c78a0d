"""A heavy block in a plate, from too few modes for its weights: total variation as a penalty."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

SMALL = "--small" in sys.argv
side, count = (4, 3) if SMALL else (8, 6)
graph, n = gj.lattices.rectangular(side, side), side**2
row, column = np.divmod(np.arange(n), side)
mu = np.where((abs(row - 0.4 * side) < side / 4) & (abs(column - 0.5 * side) < side / 4), 1.5, 1.0)
modes = gj.add_noise(gj.boundary_spectrum(graph, mu, count), 0.005, jax.random.key(0))
u, v = np.array([edge for edge in graph.edges if max(edge) < n]).T


def total_variation(mu):
    """A Laplace prior on the jumps of log mu, whose mean size is 0.05, smoothed at zero."""
    return jnp.sqrt(jnp.log(mu[u] / mu[v]) ** 2 + 1e-6).sum() / 0.05


plain = gj.reconstruct(graph, modes, gj.ModalFit(start=1.0, prior_std=0.3), noise=0.005)
result = gj.reconstruct(graph, modes, noise=0.005, penalty=total_variation)
covered = np.mean(abs(result.mu - mu) < 1.96 * result.std)
print(f"{result.status}; the 95% intervals cover {covered:.0%} of the weights")

figure, panels = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
fields = {"True": mu, "Gaussian prior": plain.mu, "Total variation": result.mu}
for axes, (title, field) in zip(panels, fields.items(), strict=False):
    image = axes.imshow(field.reshape(side, side), vmin=0.8, vmax=1.7)
    axes.set_title(title)
figure.colorbar(image, ax=panels[:3], label="mu")
figure.colorbar(panels[3].imshow(result.std.reshape(side, side), cmap="plasma", vmin=0))
panels[3].set_title("Its standard error")
figure.savefig("total_variation.png")
