"""The stiffness of each storey of a tower, from its known masses and a force measured in volts."""

import jax
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

# The drawing says only which springs exist. Three of the five floors have an accelerometer.
drawing = gj.Graph.from_edges([(x, x + 1) for x in range(4)], sensors=[0, 2, 4], ground={0: 1.0})
mass, stiffness = np.array([6.1, 5.2, 5.6, 4.4, 3.9]), np.array([9e4, 7e4, 2.5e4, 6e4, 4e4])

tower = drawing.replace(weights=stiffness[1:], ground={0: stiffness[0]})
hertz, damping = np.linspace(1, 35, 150), gj.Damping.from_ratio(0.02, 4, 30)
test = {"drives": [4], "quantity": "acceleration"}
newtons_per_volt = 45.0
values = (
    newtons_per_volt * gj.frequency_response(tower, mass, hertz, damping=damping, **test).values
)
data = gj.add_noise(gj.FrequencyResponse(hertz, values, **test), 0.03, jax.random.key(0))

known = gj.FrequencyFit(fixed=dict(enumerate(mass)))
result = gj.reconstruct(drawing, data, known, edge_std=np.inf, drive_std=np.inf)
print(result)

ground, edges = result.fitted["ground"], result.fitted["edges"]
found, std = np.append(ground.value, edges.value), np.append(ground.std, edges.std)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.semilogy(
    hertz, abs(data.values[..., 0]), ".", hertz, abs(result.predicted.values[..., 0]), "k"
)
left.set(title="Three floors, and the fit", xlabel="frequency (Hz)", ylabel="m/s$^2$ per volt")
right.errorbar(range(1, 6), 100 * (found / stiffness - 1), 196 * std / stiffness, fmt="o")
right.axhline(0, color="k", linewidth=0.8)
right.set(title="Stiffnesses, with 95% intervals", xlabel="storey", ylabel="error (%)")
right.set_xticks(range(1, 6))
figure.savefig("springs.png")
