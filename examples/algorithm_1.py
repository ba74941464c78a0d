"""The paper's Algorithm 1 (arXiv:2407.17222), one operator at a time."""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

SMALL = "--small" in sys.argv
side = 3 if SMALL else 6
graph = gj.lattices.rectangular(side, side)
n, T = side**2, graph.depth + 3
mu = np.random.default_rng(0).uniform(0.5, 1.5, n)

# 1. The data: every eigenvalue, and each mode's values on the boundary.
spectrum = gj.boundary_spectrum(graph, mu)
# 2. They give the Neumann-to-Dirichlet map, by the spectral formula.
nd = gj.nd_map_from_spectrum(graph, spectrum, T)
# 3. Harmonic functions do not depend on mu, so they are known everywhere.
harmonics = gj.operators.harmonic_basis(graph)
# 4. The map gives W* psi, and the control h0 that steers a wave to psi.
adjoints = jax.vmap(lambda psi: gj.control.harmonic_adjoint(graph, nd, psi))(harmonics)
controls = jax.vmap(lambda psi: gj.control.control_for(graph, nd, psi))(harmonics)
# 5. (h0, W* phi) is the sum of mu psi phi over the interior, which is linear in mu.
sums = jnp.einsum("itz,jtz,z->ij", controls, adjoints, graph.boundary_mu)
products = harmonics[:, None, :n] * harmonics[None, :, :n]
found = jnp.linalg.lstsq(products.reshape(-1, n), sums.ravel())[0]
print(f"Largest error: {abs(found / mu - 1).max():.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(jnp.linalg.svdvals(gj.control.connecting_operator(nd)), ".")
left.set(title=f"W*W has rank {n}, one for each weight", xlabel="index", ylabel="singular value")
right.plot(mu, "ko", fillstyle="none", label="true")
right.plot(found, "x", label="found")
right.set(title="The weights", xlabel="vertex", ylabel="mu")
figure.legend(loc="outside right upper")
figure.savefig("algorithm_1.png")
