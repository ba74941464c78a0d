"""Designing a test: the force of a given energy that gives the smallest error bars."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

SMALL = "--small" in sys.argv
n, samples, steps = (3, 20, 20) if SMALL else (6, 80, 200)
edges = [(x, x + 1) for x in range(n - 1)]
graph = gj.Graph.from_edges(edges, sensors=[n - 1], ground={0: 1.0})
mu, dt = np.linspace(1.4, 0.8, n), 0.5


def mean_error(signal):
    force = (signal / jnp.linalg.norm(signal)).reshape(1, samples, 1)
    planned = gj.record(graph, mu, force, dt)
    # The sensor's noise is 0.001 whatever the force, and a level is relative to the response.
    level = 1e-3 / jnp.sqrt(jnp.mean(planned.response**2))
    return jnp.mean(gj.cramer_rao(graph, mu, level, kind="additive", like=planned) / mu)


optimiser = optax.adam(0.1)
first = signal = jax.random.normal(jax.random.key(0), (samples,))
state, history = optimiser.init(signal), []
value_and_gradient = jax.jit(jax.value_and_grad(mean_error))
for _ in range(steps):
    value, gradient = value_and_gradient(signal)
    updates, state = optimiser.update(gradient / value, state)
    signal = optax.apply_updates(signal, updates)
    history.append(100 * float(value))
print(f"The mean bound falls from {history[0]:.3g}% to {history[-1]:.3g}%")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for force, label in ((first, "random"), (signal, "designed")):
    left.plot(dt * np.arange(samples), force / np.linalg.norm(force), label=label)
left.set(title="Two forces of equal energy", xlabel="time", ylabel="force")
left.legend()
right.plot(history)
right.set(title="The Cramer-Rao bound", xlabel="step", ylabel="mean error (%)", ylim=(0, None))
figure.savefig("source_design.png")
