"""A tower on a shaking table, as a Measurement. No force is measured, only the table's motion."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

storeys, watched = 5, np.array([2, 4])
edges = [(x, x + 1) for x in range(storeys - 1)]
graph = gj.Graph.from_edges(edges, 5e4, sensors=watched, ground={0: 5e4})
hertz, ratio = np.linspace(1, 36, 150), 0.02
omega = 2 * np.pi * hertz


def transmissibility(graph, mass):
    """The motion of the watched floors over that of the table, with 2% damping in each mode."""
    root = mass**-0.5
    squares, shapes = jnp.linalg.eigh(gj.operators.stiffness_matrix(graph) * jnp.outer(root, root))
    shapes, w = root[:, None] * shapes, omega[:, None]
    gains = w**2 / (squares[None, :] - w**2 + 2j * ratio * w * jnp.sqrt(squares)[None, :])
    return 1 + gains @ (shapes[watched] * (mass @ shapes)[None, :]).T


mass = np.array([6.1, 5.2, 5.6, 4.4, 3.9])
exact = gj.Measurement(transmissibility, transmissibility(graph, mass))
data = gj.add_noise(exact, 0.03, jax.random.key(0))
result = gj.reconstruct(graph, data, gain_std=0.05)
print(result.status, result.mu.round(3), result.std.round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(hertz, abs(data.values), ".", hertz, abs(result.predicted), "k")
left.set(title="Two floors, and the fit", xlabel="frequency (Hz)", ylabel="transmissibility")
right.errorbar(range(storeys), result.mu - mass, 1.96 * result.std, fmt="o")
right.axhline(0, color="grey")
right.set(title="Errors, with 95% intervals", xlabel="floor", ylabel="kg", xticks=range(storeys))
figure.savefig("base_excitation.png")
