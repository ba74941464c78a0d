"""Pictures of a result, and of what a set of sensors reaches."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.check import Report
from ..data.kinds import DataSets
from ..estimation.result import Result
from ..forward.response import FrequencyResponse
from ..graph.graph import Graph, checked_mu
from .drawing import add_legend, draw_frame, draw_values, layout, marker_area, scale_for
from .intervals import draw_intervals
from .measurements import draw_fit, draw_movement, with_predictions

# Up to so many weights are listed with their numbers.
MOST_LISTED = 24


def result(
    graph: Graph, result: Result, truth: Any = None, *, data: DataSets | None = None
) -> Figure:
    """Draw the weights with their uncertainty.

    Up to 24 weights are drawn as labelled values with 95% intervals, beside the network. More are
    drawn as maps of the weights and of their standard errors. Fitted edges are drawn too.

    Args:
        graph: The graph of the fit.
        result: What `reconstruct` returned.
        truth: The true weights, to draw beside those that were found: an array of shape (n,), or a
            mapping from labels. The map of errors then shows the actual ones.
        data: The data of the fit. A further row then shows the model over each set; for modes it
            has the modal assurance criterion (MAC) of each measured shape with the model's.

    Returns:
        A Matplotlib figure, which is neither shown nor saved. Use its `savefig`.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> mu = np.array([1.0, 2.0, 3.0])
        >>> noisy = gj.add_noise(gj.boundary_spectrum(graph, mu), 0.001, jax.random.key(0))
        >>> result = gj.reconstruct(graph, noisy, noise=0.001)
        >>> gj.plot.result(graph, result, truth=mu).get_suptitle()
        'modal-fit: ok, 3 of 3 weights determined'
    """
    truth = None if truth is None else np.asarray(checked_mu(graph, truth, "truth"))
    determined, is_small = np.asarray(result.determined), len(result.labels) <= MOST_LISTED
    moved = "edges" in result.fitted or "ground" in result.fitted
    pairs = [] if data is None else with_predictions(graph, result, data)
    # A short list of values needs less room than a map.
    top = 0.6 + 0.6 * len(determined) / MOST_LISTED if is_small else 1
    heights = [top, *(1.5 if isinstance(x, FrequencyResponse) else 1 for x, _ in pairs)]
    columns = 2 if is_small else 2 + (truth is not None) + moved
    width = max(5.2 * columns, 13 if pairs else 0)
    figure = Figure(figsize=(width, 4.8 * sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    panels = list(grid[0].subgridspec(1, columns).subplots(squeeze=False).flat)
    if moved:
        draw_movement(figure, panels.pop(), graph, result)
    if is_small:
        draw_intervals(panels[0], result, truth)
    if len(panels) > 1:
        _draw_maps(figure, panels[is_small:], graph, result, truth)
    for row, pair in enumerate(pairs, 1):
        draw_fit(grid[row], graph, *pair)
    figure.suptitle(
        f"{result.method}: {result.status}, {determined.sum()} of {len(determined)} weights "
        "determined" + ("; rough error bars" if result.rough else "")
    )
    add_legend(figure)
    return figure


def _draw_maps(
    figure: Figure, panels: list[Axes], graph: Graph, result: Result, truth: np.ndarray | None
) -> None:
    """The weights; with a second panel their errors; and with a third the truth."""
    mu, determined = np.asarray(result.mu), np.asarray(result.determined)
    if truth is None:
        norm = scale_for(mu[determined] if determined.any() else mu)
        errors, name = 100 * np.asarray(result.std) / np.abs(mu), "Standard error"
    else:
        norm = scale_for(truth, mu[determined])
        errors, name = 100 * np.abs(mu / truth - 1), "Error"
    of_weights = panels[:-1] or panels
    if len(of_weights) > 1:
        draw_values(of_weights[0], graph, truth, "Truth", norm)
    dots = draw_values(of_weights[-1], graph, mu, "Reconstruction", norm, crossed=~determined)
    figure.colorbar(dots, ax=of_weights, label="vertex weight \u03bc")
    if len(panels) > 1:
        norm = scale_for(errors, log=True)
        dots = draw_values(panels[-1], graph, errors, name, norm, "plasma", ~determined)
        figure.colorbar(dots, ax=panels[-1], label=f"{name.lower()} (% of \u03bc)")


def coverage(graph: Graph, report: Report) -> Figure:
    """Draw which vertices each explicit method determines, and where to add sensors.

    Args:
        graph: The network, with its sensors or its boundary.
        report: What `check` returned for that graph.

    Returns:
        A Matplotlib figure, which is neither shown nor saved. Use its `savefig`.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> figure = gj.plot.coverage(graph, gj.check(graph))
        >>> [axes.get_title() for axes in figure.axes]
        ['Boundary control determines 0 of 3', 'Layer stripping determines 3 of 3']
    """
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
