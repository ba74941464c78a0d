"""A heavy inclusion in a plate, found by its centre and its height from a few modes at the rim."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

graph = gj.lattices.rectangular(9, 7)
places = graph.positions[: len(graph.interior)]


def inclusion(centre, height):
    """A plate of weight 1, with a bump that is a few vertices wide."""
    return 1 + height * jnp.exp(-((places - centre[None, :]) ** 2).sum(axis=1) / 2)


truth = {"centre": np.array([6.6, 2.7]), "height": 1.5}
modes = gj.boundary_spectrum(graph, inclusion(**truth), modes=4)
data = gj.add_noise(modes, 0.02, jax.random.key(0))

# Three unknowns stand for 63 weights. The search begins in the middle of the plate.
unknowns = {"centre": gj.Unknown(places.mean(axis=0)), "height": gj.Unknown(0.5, positive=True)}
result = gj.reconstruct(graph, data, mu=gj.Parametrised(inclusion, unknowns))
centre, height = result.fitted["centre"], result.fitted["height"]
print(result.status, centre.value, centre.std, height.value, height.std)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
figure.colorbar(left.scatter(*places.T, 300, result.mu, marker="s"), label="weight")
left.set(title=f"Height {height.value:.2f} +- {height.std:.2f}; truly 1.5", aspect="equal")
right.errorbar(*centre.value, *1.96 * centre.std[::-1], fmt="o", capsize=3, label="found")
right.plot(*truth["centre"], "kx", label="true")
right.set(title="Its centre, with 95% intervals", xlabel="x", ylabel="y")
right.legend()
figure.savefig("inclusion.png")
