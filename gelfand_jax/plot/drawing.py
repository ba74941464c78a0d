"""Values drawn on a graph."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from scipy.sparse import csgraph

from ..errors import visible
from ..graph.graph import Graph
from ..graph.topology import Topology, adjacency_matrix

LABELLED, SPRING_LIMIT, PIVOTS = 40, 400, 50
MEASURED: dict[str, Any] = {"color": "black", "marker": "o", "markersize": 4, "linestyle": "none"}
MODEL: dict[str, Any] = {"color": "tab:orange", "linewidth": 1.5}
PANEL_COLUMNS = 3


@lru_cache(maxsize=4)
def layout(topology: Topology) -> Float[np.ndarray, "vertices 2"]:
    """The given coordinates, or a layout whose distances follow the graph's."""
    if topology.positions is not None:
        return topology.positions
    size = len(topology.vertices)
    if size < 3:
        return np.column_stack([np.arange(size), np.zeros(size)])
    pivots = np.linspace(0, size - 1, size if size <= SPRING_LIMIT else PIVOTS).astype(int)
    hops = csgraph.shortest_path(
        adjacency_matrix(topology.user_ends, size), unweighted=True, indices=pivots
    )
    hops = np.minimum(hops, hops[np.isfinite(hops)].max() / 2 + 2, where=np.isinf(hops), out=hops)
    squares = hops**2 - (hops**2).mean(axis=0)
    _, values, axes = np.linalg.svd(
        squares - squares.mean(axis=1, keepdims=True), full_matrices=False
    )
    points = axes[:2].T * np.sqrt(values[:2] / values[0])
    if size > SPRING_LIMIT:
        return points
    import networkx as nx

    # Look-alike vertices start at one spot; the jitter lets them part.
    points += np.random.default_rng(0).normal(0, 0.01 * points.std(), points.shape)
    distances = {x: dict(enumerate(row)) for x, row in enumerate(hops)}
    placed = nx.kamada_kawai_layout(nx.empty_graph(size), distances, dict(enumerate(points)))
    return np.array(list(placed.values()))


def scale_for(*arrays: Any, log: bool = False) -> Normalize:
    """One colour scale for all the arrays; logarithmic if they span decades, or sooner if `log`."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values) & (values > 0)]
    if not len(values):
        return Normalize(0, 1)
    low, high = values.min(), values.max()
    if high > (3 if log else 30) * low:
        return LogNorm(max(low, 1e-6 * high) / 1.01, 1.01 * high)
    margin = max(0, 0.02 * high - (high - low))
    return Normalize(low - margin, high + margin)


def marker_area(graph: Graph) -> float:
    return float(np.clip(9000 / len(graph._topology.vertices), 2, 200))


def draw_frame(
    axes: Axes, graph: Graph, title: str, edge_style: dict[str, Any] | None = None
) -> Any:
    """Edges, and the boundary or the sensors. Returns the edges."""
    topology, area = graph._topology, marker_area(graph)
    points = layout(topology)
    lines = LineCollection(
        list(points[topology.user_ends]), **(edge_style or {"colors": "0.75", "linewidths": 0.7})
    )
    axes.add_collection(lines)
    lines.set_zorder(1)
    if graph.has_sensors:
        style = {"s": 1.9 * area, "facecolors": "none", "edgecolors": "black", "label": "sensor"}
        axes.scatter(
            *points[topology.link_interior].T, marker="s", linewidths=0.8, zorder=3, **style
        )
    else:
        axes.scatter(*points[topology.n :].T, s=area / 3, c="black", marker="s", label="boundary")
    if graph.massless:
        light = points[topology.weighted : topology.n].T
        axes.scatter(*light, s=area / 6, c="white", edgecolors="0.4", zorder=2, label="massless")
    if topology.n <= LABELLED:
        for label, point in zip(topology.interior, points, strict=False):
            axes.annotate(
                visible(label)[:16],
                point,
                (11, 9),
                textcoords="offset points",
                fontsize=8,
                parse_math=False,
            )
    if topology.positions is None:
        axes.set(xticks=[], yticks=[], xlabel="automatic layout")
    else:
        axes.set(xlabel="x", ylabel="y")
    axes.set_title(title)
    axes.set_aspect("equal", "datalim")
    axes.margins(0.09)
    return lines


def draw_values(
    axes: Axes,
    graph: Graph,
    values: Any,
    title: str,
    norm: Normalize,
    cmap: str = "viridis",
    crossed: Bool[np.ndarray, " n"] | None = None,
    edge_style: dict[str, Any] | None = None,
) -> Any:
    """Interior values as colours; grey where there is none. Returns them, for a colour bar."""
    draw_frame(axes, graph, title, edge_style)
    points = layout(graph._topology)[: len(graph.interior)]
    area = marker_area(graph)
    values = np.asarray(values, float)
    shown = np.isfinite(values)
    axes.scatter(*points[~shown].T, s=area, c="0.85", linewidths=0, zorder=2)
    colours = np.clip(values[shown], norm.vmin, norm.vmax)
    dots = axes.scatter(
        *points[shown].T, s=area, c=colours, norm=norm, cmap=cmap, linewidths=0, zorder=2
    )
    if crossed is not None and crossed.any():
        axes.scatter(
            *points[crossed].T,
            s=0.7 * area,
            c="red",
            marker="x",
            linewidths=1,
            zorder=4,
            label="not determined",
        )
    return dots


def add_legend(figure: Figure) -> None:
    """One legend below all panels."""
    entries = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    legend = figure.legend(
        entries.values(), entries.keys(), loc="outside lower center", ncols=5, frameon=False
    )
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set_sizes([50])  # pyright: ignore[reportAttributeAccessIssue, reportOptionalMemberAccess]


def panels_in(place: SubplotSpec, count: int, most_columns: int = PANEL_COLUMNS) -> list[Axes]:
    columns = min(count, most_columns)
    grid = place.subgridspec(math.ceil(count / columns), columns)
    panels = list(grid.subplots(squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def spread_out(errors: np.ndarray, count: int) -> np.ndarray:
    """The one that fits worst, and others from first to last."""
    others = np.delete(np.arange(len(errors)), errors.argmax())
    places = np.linspace(0, len(others) - 1, min(count - 1, len(others))).round().astype(int)
    return np.union1d(others[places], [errors.argmax()])
