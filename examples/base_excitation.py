"""A tower on a shaking table. No force is measured, only the motion of the table and two floors."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

storeys, watched = 5, [2, 4]
edges = [(x, x + 1) for x in range(storeys - 1)]
graph = gj.Graph.from_edges(edges, 5e4, sensors=watched, ground={0: 5e4})
mass, rng = np.array([6.1, 5.2, 5.6, 4.4, 3.9]), np.random.default_rng(0)

# SciPy plays the laboratory, on a fine grid. Its state is the motion relative to the table.
time = np.arange(8000) / 2000
lowpass = scipy.signal.butter(8, 30, fs=2000, output="sos")
table = 20 * scipy.signal.sosfilt(lowpass, rng.normal(size=8000)) * time**2 * np.exp(2 - 3 * time)
springs = np.asarray(gj.operators.stiffness_matrix(graph)) / mass[:, None]
pull = -np.hstack([springs, 2e-4 * springs + np.eye(storeys)])
dynamics = np.vstack([np.eye(storeys, 2 * storeys, storeys), pull])
tower = dynamics, np.repeat([[0.0], [-1.0]], storeys, axis=0), pull[watched], np.zeros((2, 1))
floors = scipy.signal.lsim(tower, table, time)[1]
time, table, floors = time[::16], table[::16], floors[::16]
floors = floors + 0.03 * floors.std() * rng.normal(size=floors.shape)

# The fit is told the springs, and finds the damping by itself.
data = gj.Recording(acceleration=floors[None], ground=table[None], dt=time[1], continuous=True)
result = gj.reconstruct(graph, data)
print(result.status, result.mu.round(3), result.std.round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(time, floors[:, 1], ".", markersize=4, label="top floor")
left.plot(time, result.predicted.response[0, :, 1], "k", linewidth=0.7, label="fit")
left.plot(time, table, linewidth=0.7, label="table")
left.set(title="An earthquake, and the fit", xlabel="time (s)", ylabel="acceleration (m/s²)")
left.legend()
right.errorbar(range(storeys), result.mu - mass, 1.96 * result.std, fmt="o")
right.axhline(0, color="grey")
right.set(title="Errors, with 95% intervals", xlabel="floor", ylabel="kg", xticks=range(storeys))
figure.savefig("base_excitation.png")
