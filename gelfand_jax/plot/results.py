"""Pictures of a result, and of what a set of sensors reaches."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..analysis.check import Report
from ..data.kinds import DataSets
from ..estimation.result import Result
from ..forward.response import FrequencyResponse
from ..graph.graph import Graph, checked_mu
from .drawing import add_legend, draw_frame, draw_values, layout, marker_area, scale_for
from .measurements import draw_fit, draw_movement, with_predictions


def result(
    graph: Graph, result: Result, truth: Any = None, *, data: DataSets | None = None
) -> Figure:
    """The weights and their standard errors; or, given the truth, truth, weights and error.

    Fitted edges are drawn too. Given the `data`, a further row shows the model over each set.
    """
    mu, determined = np.asarray(result.mu), np.asarray(result.determined)
    count = 2 if truth is None else 3
    moved = "edges" in result.fitted or "ground" in result.fitted
    pairs = [] if data is None else with_predictions(graph, result, data)
    heights = [1, *(1.5 if isinstance(x, FrequencyResponse) else 1 for x, _ in pairs)]
    columns = count + moved
    figure = Figure(figsize=(5.2 * columns, 4.8 * sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    panels = list(grid[0].subgridspec(1, columns).subplots(squeeze=False).flat)
    if moved:
        draw_movement(figure, panels.pop(), graph, result)
    for row, pair in enumerate(pairs, 1):
        draw_fit(grid[row], graph, *pair)
    if truth is None:
        norm = scale_for(mu[determined] if determined.any() else mu)
        errors, name = np.asarray(result.std) / np.abs(mu), "Standard error"
    else:
        truth = np.asarray(checked_mu(graph, truth, "truth"))
        norm = scale_for(truth, mu[determined])
        errors = np.abs(mu / truth - 1)
        name = "Error"
        draw_values(panels[0], graph, truth, "Truth", norm)
    dots = draw_values(panels[-2], graph, mu, "Reconstruction", norm, crossed=~determined)
    figure.colorbar(dots, ax=panels[:-1], label="vertex weight \u03bc")
    dots = draw_values(
        panels[-1],
        graph,
        100 * errors,
        name,
        scale_for(100 * errors, log=True),
        "plasma",
        ~determined,
    )
    figure.colorbar(dots, ax=panels[-1], label=f"{name.lower()} (% of \u03bc)")
    figure.suptitle(
        f"{result.method}: {result.status}, {determined.sum()} of {len(mu)} weights determined"
        + "; rough error bars" * bool(result.rough)
    )
    add_legend(figure)
    return figure


def coverage(graph: Graph, report: Report) -> Figure:
    """Which vertices each explicit method determines, and where to add sensors."""
    methods = {
        "Boundary control": report.boundary_control,
        "Layer stripping": report.layer_stripping,
    }
    methods = {name: set(found) for name, found in methods.items() if found is not None}
    figure = Figure(figsize=(6 * len(methods), 6), layout="constrained")
    points, area = layout(graph._topology)[: graph._topology.n], marker_area(graph)
    panels = np.ravel(figure.subplots(1, len(methods)))
    for axes, (name, found) in zip(panels, methods.items(), strict=True):
        draw_frame(axes, graph, f"{name} determines {len(found)} of {report.interior}")
        known, weighted = np.array([x in found for x in graph.interior]), points[: report.interior]
        axes.scatter(
            *weighted[known].T, s=area, c="tab:blue", linewidths=0, zorder=2, label="determined"
        )
        axes.scatter(
            *weighted[~known].T, s=0.7 * area, c="red", marker="x", zorder=2, label="not determined"
        )
    if added := set(report.add_sensors):
        new = np.array([label in added for label in graph._topology.interior])
        style = {"facecolors": "none", "edgecolors": "tab:green", "linewidths": 2}
        panels[-1].scatter(*points[new].T, s=3 * area, zorder=3, label="add a sensor here", **style)
    add_legend(figure)
    return figure
