"""Modes from one test and a frequency response (FRF) from another, fitted together."""

import jax
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0))
graph = gj.Graph.from_edges([(x, x + 1) for x in range(5)], sensors=[1, 3, 5], ground={0: 1.0})
mu = np.array([1.4, 1.0, 1.2, 0.8, 1.1, 0.6])
# The springs as built are 3% off the drawing. Both tests see the same ones.
built = graph.replace(weights=rng.lognormal(0, 0.03, 5))
modes = gj.add_noise(gj.boundary_spectrum(built, mu, 3), 0.005, keys[0])
hertz, damping = np.linspace(0.2, 0.4, 40), gj.Damping(0.02, 0.04)
high_band = gj.frequency_response(built, mu, hertz, drives=[5], damping=damping)
response = gj.add_noise(high_band, 0.03, keys[1])

tests = {"the lowest modes": modes, "a high band": response, "both": [modes, response]}
results = {name: gj.reconstruct(graph, data, edge_std=0.03) for name, data in tests.items()}

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
for k, (name, result) in enumerate(results.items()):
    print(f"{name}: {result.status}, largest standard error {max(result.std / mu):.1%}")
    errors, interval = 100 * (result.mu / mu - 1), 196 * result.std / mu
    axes.errorbar(np.arange(6) + 0.15 * (k - 1), errors, interval, fmt="o", label=name)
axes.axhline(0, color="grey")
axes.set(title="Errors, with 95% intervals", xlabel="floor", ylabel="error (%)")
figure.legend(loc="outside right upper")
figure.savefig("joint_fit.png")
