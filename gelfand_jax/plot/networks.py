"""The picture of a network that was found from its modes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..estimation.result import Result
from ..graph.graph import Graph
from .drawing import add_legend, draw_values, layout, marker_area, scale_for

# The widths of the lightest and of the heaviest edge, in points.
THINNEST, THICKEST = 0.6, 4.5
IN_DOUBT: dict[str, Any] = {"colors": "tab:red", "linewidths": 1.6, "zorder": 1.5}


def network(graph: Graph, result: Result) -> Figure:
    """Draw a network with its sensors, its weights, and the edges that are in doubt.

    The colour of a vertex is its weight, and the width of an edge grows with its own. An edge in
    doubt is red: dashed if the graph has it, and dotted if the data only fail to rule it out.

    Args:
        graph: The graph that `discover` returned.
        result: The result that came with it.

    Returns:
        A Matplotlib figure, which is neither shown nor saved. Use its `savefig`.

    Examples:
        >>> star = gj.Graph.from_edges([(0, 3), (1, 3), (2, 3)], [1.0, 2.0, 3.0], sensors=[0, 1, 2])
        >>> graph, result = gj.discover(gj.boundary_spectrum(star, [1.0, 1.5, 2.0, 2.5]))
        >>> gj.plot.network(graph, result).axes[0].get_title()
        'ok: 4 vertices and 3 edges, of weights 1 to 3'
    """
    figure = Figure(figsize=(8, 7), layout="constrained")
    axes, weights = figure.subplots(), np.abs(np.asarray(graph.weights))
    title = f"{result.status}: {len(result.labels)} vertices and {len(weights)} edges"
    if len(weights):
        title += f", of weights {weights.min():.3g} to {weights.max():.3g}"
    widths = THINNEST + (THICKEST - THINNEST) * weights / weights.max(initial=0)
    mu, unsure = np.asarray(result.mu), ~np.asarray(result.determined)
    edge_style = {"colors": "0.6", "linewidths": widths}
    dots = draw_values(axes, graph, mu, title, scale_for(mu), crossed=unsure, edge_style=edge_style)
    figure.colorbar(dots, ax=axes, label="vertex weight \u03bc")
    _draw_doubts(axes, graph, result)
    add_legend(figure)
    return figure


def _draw_doubts(axes: Axes, graph: Graph, result: Result) -> None:
    """And the grounding, as a mark below its vertex."""
    points = dict(zip(graph._topology.vertices, layout(graph._topology), strict=True))
    if (edges := result.fitted.get("doubtful_edges")) is not None:
        for is_there, line, name in ((True, "--", "edge in doubt"), (False, ":", "possible edge")):
            rows = np.flatnonzero((np.asarray(edges.nominal) > 0) == is_there)
            if lines := [np.array([points[x] for x in edges.labels[k]]) for k in rows]:
                axes.add_collection(LineCollection(lines, linestyles=line, label=name, **IN_DOUBT))
    doubtful = result.fitted.get("doubtful_ground")
    unsure = () if doubtful is None else doubtful.labels
    springs = zip(graph._topology.interior, np.asarray(graph.ground), strict=True)
    firm = [label for label, spring in springs if spring and label not in unsure]
    for labels, colour, name in ((firm, "black", "grounded"), (unsure, "tab:red", "grounded?")):
        if labels:
            x, y = np.array([points[label] for label in labels]).T
            # Marker 6 is an arrowhead whose tip is at the point, so it stands beneath the vertex.
            mark: dict[str, Any] = {"marker": 6, "c": colour, "zorder": 1.7, "label": name}
            axes.scatter(x, y, 4 * marker_area(graph), **mark)
