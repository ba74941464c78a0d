"""Your own Optax loop against the ND map, and then error bars for where it ends."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

SMALL = "--small" in sys.argv
side, steps, T = (3, 300, 5) if SMALL else (5, 1000, 7)
graph = gj.lattices.rectangular(side, side)
mu = np.random.default_rng(0).uniform(0.8, 1.25, side**2)
nd = gj.add_noise(gj.nd_map(graph, mu, T, dt=0.4), 0.01, jax.random.key(0), "additive")
optimiser = optax.adam(optax.cosine_decay_schedule(0.02, steps))


def loss(log_mu):
    return jnp.mean((gj.nd_map(graph, jnp.exp(log_mu), T, nd.dt).kernel - nd.kernel) ** 2)


def step(carry, _):
    log_mu, state = carry
    value, gradient = jax.value_and_grad(loss)(log_mu)
    updates, state = optimiser.update(gradient, state)
    return (optax.apply_updates(log_mu, updates), state), value


start = jnp.zeros(side**2)
(log_mu, _), losses = jax.lax.scan(step, (start, optimiser.init(start)), length=steps)
result = gj.Problem(graph, nd).refine({"log_mu": log_mu})
print(f"Adam is {abs(jnp.exp(log_mu) / mu - 1).max():.1%} off at worst; refined: {result.status}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(losses)
left.set(title="The descent ends at the noise", xlabel="step", ylabel="mean squared error")
right.errorbar(range(side**2), result.mu - mu, 1.96 * result.std, fmt="o", label="refined, 95%")
right.plot(jnp.exp(log_mu) - mu, "kx", zorder=3, label="Adam")
right.axhline(0, color="grey")
right.set(title="The errors", xlabel="vertex", ylabel="found less true")
figure.legend(loc="outside right upper")
figure.savefig("optax_loop.png")
