"""Heat capacities and a rate of loss from temperatures, with diffrax to solve the heat equation."""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

edges, probes = [(0, 1), (1, 2), (2, 3), (1, 4), (4, 5), (3, 5)], np.array([0, 2, 5])
graph = gj.Graph.from_edges(edges, [2, 1, 1.5, 0.8, 1.2, 0.5], sensors=probes)
times, heat = np.linspace(0.1, 12, 80), np.eye(6)[0]


def temperatures(graph, capacity, loss):
    """At the probes, after a unit of heat is put into vertex 0: C T' = -K T - loss T."""
    conduction = gj.operators.stiffness_matrix(graph)
    flow = diffrax.ODETerm(lambda t, y, _: -(conduction @ y + loss * y) / capacity)
    options = {"saveat": diffrax.SaveAt(ts=times), "adjoint": diffrax.ForwardMode()}
    options["stepsize_controller"] = diffrax.PIDController(rtol=1e-8, atol=1e-10)
    solution = diffrax.diffeqsolve(flow, diffrax.Tsit5(), 0, 12, 0.01, heat / capacity, **options)
    return solution.ys[:, probes]


# SciPy simulates the real network, which loses heat to the air at a rate of 0.05.
capacity, loss = np.array([1.0, 2.5, 1.5, 3.0, 0.8, 2.0]), 0.05
cooling = -np.asarray(gj.operators.stiffness_matrix(graph) + loss * jnp.eye(6)) / capacity[:, None]
values = np.array([scipy.linalg.expm(t * cooling) @ (heat / capacity) for t in times])[:, probes]
values += 1e-4 * np.random.default_rng(0).normal(size=values.shape)

unknowns = {"loss": gj.Unknown(0.3, positive=True)}
result = gj.reconstruct(graph, gj.Measurement(temperatures, values, unknowns=unknowns))
print(result)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(times, values, ".", times, result.predicted, "k")
left.set(title="Three probes, and the fit", xlabel="time", ylabel="temperature")
found, truth = result.fitted["loss"], np.append(capacity, loss)
errors, intervals = np.append(result.mu, found.value) - truth, np.append(result.std, found.std)
right.errorbar([*"012345", "loss"], 100 * errors / truth, 196 * intervals / truth, fmt="o")
right.axhline(0, color="k", linewidth=0.8)
right.set(title="Capacities and loss, with 95% intervals", xlabel="vertex", ylabel="error (%)")
figure.savefig("thermal_network.png")
