"""From the spectrum of the paper's triangular experiment to its lattice, which is never shown."""

import jax
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from scipy.linalg import orthogonal_procrustes

jax.config.update("jax_enable_x64", True)
import gelfand_jax as gj

lattice, mu = gj.lattices.paper_experiment(2)
graph, result = gj.discover(gj.boundary_spectrum(lattice, mu), labels=lattice.boundary)
print(result.status, f"with {len(graph.interior)} vertices and {len(graph.edges)} edges")
print(*result.hints)

# The rest only compares. A boundary vertex moves with the one that it hangs on, and so labels it.
whole, found = nx.Graph(lattice.edges), nx.Graph(graph.edges)
true = whole.subgraph(lattice.interior).copy()
nx.set_node_attributes(true, {next(iter(whole[z])): z for z in graph.boundary}, "sensor")
nx.set_node_attributes(found, {z: z for z in graph.boundary}, "sensor")
match = nx.vf2pp_isomorphism(found, true, node_label="sensor", default_label="hidden")
weights = dict(zip(lattice.interior, np.asarray(mu), strict=True))
error = np.abs(result.mu / np.array([weights[match[x]] for x in graph.interior]) - 1).max()
print(f"Every edge is right, and the largest error of a weight is {error:.1e}.")

# A spectrum has no coordinates. So the found network is laid out by its own distances, and turned.
places = dict(zip(lattice.interior, np.asarray(lattice.positions), strict=False))
hops = nx.floyd_warshall_numpy(found, graph.interior) ** 2
points = np.linalg.svd(hops - hops.mean(0) - hops.mean(1)[:, None] + hops.mean())[0][:, :2]
layout = nx.kamada_kawai_layout(found, pos=dict(zip(graph.interior, points, strict=True)))
turn = orthogonal_procrustes([layout[x] for x in match], [places[x] for x in match.values()])[0]
own_places = {x: point @ turn for x, point in layout.items()}
style = {"vmin": mu.min(), "vmax": mu.max(), "zorder": 2}
figure, panels = plt.subplots(1, 2, figsize=(10, 3.2), layout="constrained")
for axes, title, shown, at, labels, values in (
    (panels[0], "The truth", true, places, lattice.interior, mu),
    (panels[1], "Found from the spectrum alone", found, own_places, graph.interior, result.mu),
):
    rims = ["black" if "sensor" in shown.nodes[x] else "none" for x in labels]
    nx.draw_networkx_edges(shown, at, ax=axes, edge_color="0.6")
    dots = axes.scatter(*np.array([at[x] for x in labels]).T, 70, values, edgecolors=rims, **style)
    axes.set(title=title, aspect="equal")
    axes.axis("off")
figure.colorbar(dots, ax=panels, label="weight; a black rim is a sensor")
figure.savefig("discovery.png")
