"""Pictures of the sensitivity study and of the comparison."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis.compare import Score
from ..analysis.sensitivity import Sensitivity
from ..errors import visible
from ..graph.graph import Graph
from ..inverse.reconstruct import METHODS
from .drawing import add_legend, draw_frame, draw_values, scale_for

COLOURS = {name: f"C{k}" for k, name in enumerate(METHODS)}
BOUND = "Cram\u00e9r-Rao bound"
SHARE = "share of the variance (%)"


def sensitivity(graph: Graph, study: Sensitivity) -> Figure:
    """Draw the bound, the methods' gains, and which modes, sensors, times and edges matter.

    Args:
        graph: The network, with its sensors or its boundary.
        study: What `gelfand_jax.sensitivity` returned for that graph.

    Returns:
        A Matplotlib figure, which is neither shown nor saved. Use its `savefig`. It has six panels,
            and for modes three more on the ND map.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> study = gj.sensitivity(graph, [1.0, 2.0, 3.0], 0.01, methods=[])
        >>> gj.plot.sensitivity(graph, study).get_suptitle()
        'Sensitivity at 1% noise, 3 modes'
    """
    rows = 2 if study.along else 3
    figure = Figure(figsize=(15, 13 / 3 * rows), layout="constrained")
    (bound, singular, gains), (modes, sensors, edges), *waves = figure.subplots(rows, 3)
    axis = next(iter(study.along), "")
    unit = {"frequency_hz": "lines", "time": "steps", "": "modes"}.get(axis, "values")
    figure.suptitle(f"Sensitivity at {100 * study.noise:g}% noise, {len(study.mode_share)} {unit}")
    percent = 100 * study.bound
    dots = draw_values(
        bound, graph, percent, BOUND, scale_for(percent), "plasma", np.isinf(percent)
    )
    figure.colorbar(dots, ax=bound, label="least standard error (% of \u03bc)")
    singular.semilogy(1 + np.arange(len(study.singular_values)), study.singular_values, "k.")
    singular.set(
        title="Jacobian in log \u03bc, over the noise", xlabel="index", ylabel="singular value"
    )
    _gains_by_depth(gains, graph, study)

    for name, places in study.along.items():
        modes.fill_between(places, 100 * study.mode_share, color="0.3")
        modes.set_xlabel("Hz" if name == "frequency_hz" else name)
    if not study.along:
        modes.bar(1 + np.arange(len(study.mode_share)), 100 * study.mode_share, color="0.3")
        modes.set_xlabel("mode, from the lowest")
        modes.xaxis.set_major_locator(MaxNLocator(integer=True))
    modes.set(title=f"Which {unit} matter", ylabel=SHARE)
    top = np.argsort(-study.sensor_share)[:25]
    sensors.bar(np.arange(len(top)), 100 * study.sensor_share[top], color="0.3")
    names = [visible(graph.boundary[z])[:16] for z in top]
    sensors.set_xticks(np.arange(len(top)), names, rotation=90, parse_math=False)
    sensors.set(title="Which sensors matter most", xlabel="sensor", ylabel=SHARE)
    effect = np.abs(study.edge_effect).max(axis=0)
    style = {"array": effect, "cmap": "plasma", "linewidths": 2.5}
    lines = draw_frame(edges, graph, "A 1% error in one edge weight", style)
    figure.colorbar(lines, ax=edges, label="largest change of any \u03bc (%)")

    for row in waves:
        _wave_study(row, study)
    for axes in (singular, gains):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(figure)
    return figure


def _wave_study(waves: Sequence[Axes], study: Sensitivity) -> None:
    waves[0].bar(np.arange(len(study.time_share)), 100 * study.time_share, color="0.3")
    waves[0].set(title="ND map: which times matter", xlabel="lag (steps)", ylabel=SHARE)
    curves = ((study.by_horizon, "T", "T (steps)"), (study.by_step, "dt", "dt\u00b2 \u03bb_max"))
    for axes, (curve, name, label) in zip(waves[1:], curves, strict=True):
        finite = {x: 100 * y for x, y in curve.items() if np.isfinite(y)}
        axes.plot(list(finite), list(finite.values()), "ko-")
        axes.set(title=f"ND map: the effect of {name}", xlabel=label, ylabel=f"{BOUND}, rms (%)")
        axes.set_yscale("log" if finite else "linear")
    for axes in waves[:2]:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _gains_by_depth(axes: Axes, graph: Graph, study: Sensitivity) -> None:
    for name, gain in (study.gains | {BOUND: study.bound / study.noise}).items():
        levels = np.unique(graph.levels[np.isfinite(gain)])
        means = [
            np.sqrt(np.mean(gain[np.isfinite(gain) & (graph.levels == k)] ** 2)) for k in levels
        ]
        axes.semilogy(
            levels,
            means,
            "--" if name == BOUND else "o-",
            color=COLOURS.get(name, "black"),
            label=name,
        )
    axes.set(
        title="Noise gain against depth",
        xlabel="distance to the boundary",
        ylabel="relative error / noise, rms",
    )


def comparison(scores: Sequence[Score]) -> Figure:
    """Draw each method's error, its share of flagged draws and its time, against the noise.

    Args:
        scores: What `compare` returned.

    Returns:
        A Matplotlib figure, which is neither shown nor saved. Use its `savefig`.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> methods = [gj.LayerStripping()]
        >>> scores = gj.compare(graph, [1.0, 2.0, 3.0], [0.001], draws=3, methods=methods)
        >>> [axes.get_title() for axes in gj.plot.comparison(scores).axes]
        ['Error: median, and 10% to 90%', 'Status not ok', 'Time, once compiled']
    """
    figure = Figure(figsize=(14, 4.8), layout="constrained")
    errors, flagged, times = panels = figure.subplots(1, 3)
    levels = sorted({score.noise for score in scores})
    names = list(dict.fromkeys(score.method for score in scores))
    for k, name in enumerate(names):
        rows = [score for score in scores if score.method == name]
        x = np.array([levels.index(row.noise) for row in rows]) + 0.8 * (
            (k + 0.5) / len(names) - 0.5
        )
        low, middle, high = (
            100 * np.array([(r.error_q10, r.error_median, r.error_q90) for r in rows]).T
        )
        colour = COLOURS.get(name, "0.5")
        errors.plot(x, middle, "o", color=colour, label=name)
        errors.vlines(x, low, np.where(np.isfinite(high), high, middle), color=colour)
        bars = flagged.bar(x, [100 * row.flagged for row in rows], 0.8 / len(names), color=colour)
        flagged.bar_label(bars, fmt="%.0f", fontsize=8)
        times.plot(x, [row.seconds for row in rows], "o", color=colour)
    bounds = {levels.index(s.noise): 100 * s.bound for s in scores if 0 < s.bound < np.inf}
    at = np.array(list(bounds))
    errors.hlines(list(bounds.values()), at - 0.45, at + 0.45, "black", "dashed", label=BOUND)
    errors.set(yscale="log", title="Error: median, and 10% to 90%", ylabel="relative L2 error (%)")
    flagged.set(ylim=(0, 108), title="Status not ok", ylabel="share of draws (%)")
    times.set(yscale="log", title="Time, once compiled", ylabel="seconds for each draw")
    for axes in panels:
        axes.set_xticks(range(len(levels)), [f"{100 * level:g}" for level in levels])
        axes.set_xlabel("noise (%)")
    add_legend(figure)
    return figure
