"""Measured modes beside those of the fitted model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from ..errors import visible
from ..forward.spectrum import Spectrum
from ..graph.graph import Graph
from ..likelihoods.modal.mode_pairs import ModePairs
from .drawing import MEASURED, MODEL, panels_in

MOST_SHAPES, NAMED_SENSORS = 4, 12
# The MAC of up to so many modes is written out.
MOST_WRITTEN = 8


def draw_modes(place: SubplotSpec, graph: Graph, data: Spectrum, predicted: Spectrum) -> None:
    pairs = ModePairs.of(data, predicted)
    shaped = np.flatnonzero(~np.isnan(np.diag(pairs.mac)))
    if not len(shaped):
        _draw_frequencies(place, pairs)
        return
    thirds = place.subgridspec(1, 3, width_ratios=[1, 1.15, 1.5])
    _draw_frequencies(thirds[0], pairs)
    _draw_mac(panels_in(thirds[1], 1)[0], pairs)
    measured, model = (np.asarray(x.boundary_values)[pairs.order] for x in (data, predicted))
    # The lowest modes are shown, and the one that agrees least.
    worst = shaped[np.argmin(np.diag(pairs.mac)[shaped])]
    modes = np.union1d(shaped[shaped != worst][: MOST_SHAPES - 1], [worst])
    sensors = np.arange(len(graph.boundary))
    for axes, mode in zip(panels_in(thirds[2], len(modes), 2), modes, strict=True):
        axes.axhline(0, color="0.85", linewidth=0.8)
        axes.plot(sensors, model[mode], marker="_", **MODEL)
        axes.plot(sensors, measured[mode], **MEASURED)
        axes.set_title(f"Mode {mode + 1}: MAC {pairs.mac[mode, mode]:.4f}", fontsize=10)
        axes.set_xlabel("sensor" if len(sensors) <= NAMED_SENSORS else "sensor, in order")
        if len(sensors) <= NAMED_SENSORS:
            axes.set_xticks(sensors, [visible(x)[:8] for x in graph.boundary], parse_math=False)


def _draw_frequencies(place: SubplotSpec, pairs: ModePairs) -> None:
    above, below = place.subgridspec(2, 1).subplots(sharex=True)  # pyright: ignore[reportGeneralTypeIssues]
    numbers = 1 + np.arange(len(pairs.order))
    above.plot(numbers, pairs.measured_hertz, label="measured", **MEASURED)
    above.plot(numbers, pairs.model_hertz, label="model", **MODEL)
    above.set(title="Frequencies", ylabel="Hz")
    below.bar(numbers, 100 * np.nan_to_num(pairs.frequency_errors), color=MODEL["color"])
    below.set(xlabel="mode, from the lowest", ylabel="model less measured (%)")
    below.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_mac(axes: Axes, pairs: ModePairs) -> None:
    count = len(pairs.order)
    image = axes.imshow(
        pairs.mac, "Blues", vmin=0, vmax=1, extent=(0.5, count + 0.5, count + 0.5, 0.5)
    )
    lowest = np.nanmin(np.diag(pairs.mac))
    axes.set(xlabel="partner in the model", ylabel="measured mode")
    axes.set_title(f"MAC; the lowest of a pair is {lowest:.4f}", fontsize=10)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    if count > MOST_WRITTEN:
        axes.figure.colorbar(image, ax=axes, shrink=0.6)
        return
    for (row, column), value in np.ndenumerate(np.nan_to_num(pairs.mac, nan=-1)):
        text = "" if value < 0 else f"{value:.3f}" if count <= 5 else f"{value:.2f}"
        colour = "white" if value > 0.6 else "black"
        axes.text(column + 1, row + 1, text, ha="center", va="center", color=colour, fontsize=8)
