"""Unique continuation (arXiv:2407.17222): a wave that is silent at the boundary is zero inside."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import null_space

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

side = 5 if "--small" in sys.argv else 11
graph, rng = gj.lattices.rectangular(side, side), np.random.default_rng(0)
n, depth, mu = side**2, graph.depth, rng.uniform(0.5, 1.5, side**2)
times, dt = np.arange(-depth - 1, depth + 2), gj.stable_step(graph, mu)

# A free wave is given by its state at times 0 and 1. Swapping the two runs it backwards.
states = np.eye(2 * n)
u0, u1, quiet = states[:, :n], states[:, n:], np.zeros((2 * n, depth + 3, len(graph.boundary)))
forward = gj.solve_wave(graph, mu, quiet, dt, initial=(u0, u1))
backward = gj.solve_wave(graph, mu, quiet, dt, initial=(u1, u0))
waves = jnp.concatenate([backward[:, :1:-1], forward[:, :-1]], axis=1)  # (state, time, vertex)

# The states whose waves are zero on the boundary from time -T to T. At T = depth there are none.
traces = [waves[:, abs(times) <= T, n:].reshape(2 * n, -1) for T in range(depth + 1)]
silent = [null_space(x.T, rcond=1e-12) for x in traces]
counts = [x.shape[1] for x in silent]
print(f"Silent states for T from 0 to the depth of {depth}: {counts}")

# For a smaller T, the theorem says that level l is still zero for |t| <= T - l + 1.
T = depth - 1
wave = jnp.einsum("s,stx->tx", silent[T] @ rng.normal(size=counts[T]), waves[..., :n])
levels = np.arange(1, depth + 1)
sizes = np.array([abs(wave[:, graph.levels == level]).max(axis=1) for level in levels])
in_cone = abs(times)[None, :] <= T - levels[:, None] + 1
print(f"Largest value inside that cone: {sizes[in_cone].max():.0e}; outside: {sizes.max():.1f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(counts, "o-")
left.set(title="Waves that the boundary misses", xlabel="T", ylabel="dimension")
mesh = right.pcolormesh(times, levels, sizes, norm="log", vmin=1e-15)
right.set(title=f"One of them, for T = {T}", xlabel="time", ylabel="level", yticks=levels)
figure.colorbar(mesh, label="largest |u| on the level")
figure.savefig("unique_continuation.png")
