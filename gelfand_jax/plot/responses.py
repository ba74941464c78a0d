"""Frequency responses: magnitude and phase, with the residual and the coherence under them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from ..errors import visible
from ..forward.base import base_label
from ..forward.response import FrequencyResponse
from ..graph.edges import Label
from .drawing import MEASURED, MODEL, PANEL_COLUMNS, spread_out

DOTS: dict[str, Any] = MEASURED | {"markersize": 2}
# The height of each row, in that of the phase.
HEIGHTS = {"magnitude": 2, "phase": 1, "residual": 1, "coherence": 1}


def response_picture(sensors: Sequence[Label], response: FrequencyResponse) -> Figure:
    """A measured response by itself."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    draw_responses(figure.add_gridspec(1, 1)[0], sensors, response, None, base_label(sensors))
    return figure


def _phase(values: np.ndarray) -> np.ndarray:
    """In degrees, and cut where no light damping rests: at a multiple of 90, noise would wrap."""
    return (np.angle(values, deg=True) + 135) % 360 - 135


def draw_responses(
    place: SubplotSpec,
    sensors: Sequence[Label],
    data: FrequencyResponse,
    predicted: FrequencyResponse | None,
    base: Label,
) -> None:
    """A column for each of a few pairs, with the worst among them. Bins that the fit left out are
    grey."""
    order, drives = np.argsort(data.frequencies), data.drives or sensors
    hertz = np.asarray(data.frequencies)[order]

    def by_pair(values: Any) -> Any:
        return None if values is None else np.asarray(values)[order].reshape(len(order), -1)

    measured, coherence = by_pair(data.values), by_pair(data.coherence)
    measured = np.where(measured == 0, np.nan, measured)
    model = measured if predicted is None else by_pair(predicted.values)
    residual, outside = measured / model - 1, np.isnan(model).all(axis=1)
    pairs = np.flatnonzero(~np.isnan(residual).all(axis=0))
    flaws = np.abs(residual) if predicted is not None or coherence is None else 1 - coherence
    flaws = np.nanmean(flaws[:, pairs], axis=0)
    worst = ", the worst fitted" if predicted is not None else ", the least coherent"

    rows = ["magnitude", "phase"]
    if predicted is not None:
        rows.append("residual")
    if coherence is not None:
        rows.append("coherence")
    chosen, heights = spread_out(flaws, PANEL_COLUMNS), [HEIGHTS[row] for row in rows]
    grid = place.subgridspec(len(rows), len(chosen), height_ratios=heights)
    for k, column in zip(
        chosen, np.transpose(grid.subplots(sharex=True, squeeze=False)), strict=True
    ):
        axes, pair = dict(zip(rows, column, strict=True)), pairs[k]
        for row, part in (("magnitude", np.abs), ("phase", _phase)):
            values = part(measured[:, pair])
            axes[row].plot(hertz[outside], values[outside], **DOTS | {"color": "0.7"})
            axes[row].plot(hertz[~outside], values[~outside], label="measured", **DOTS)
            if predicted is not None:
                axes[row].plot(hertz, part(model[:, pair]), label="model", **MODEL)
        sensor, drive = divmod(int(pair), len(drives))
        title = f"From {visible(drives[drive])[:16]} to {visible(sensors[sensor])[:16]}"
        column[0].set_title(title + worst * int(k == flaws.argmax()), fontsize=10, parse_math=False)
        ratio = "transmissibility" if drives[drive] == base else f"{data.quantity} / force"
        axes["magnitude"].set(yscale="log", ylabel=ratio)
        axes["phase"].set(ylabel="phase (degrees)", yticks=[-90, 0, 90, 180])
        if predicted is not None:
            _draw_residual(axes["residual"], hertz, residual[:, pair])
        if coherence is not None:
            axes["coherence"].plot(hertz, coherence[:, pair], color="black", linewidth=0.8)
            axes["coherence"].set(ylabel="coherence", ylim=(0, 1.05))
        column[-1].set_xlabel("Hz")


def _draw_residual(axes: Any, hertz: np.ndarray, residual: np.ndarray) -> None:
    """Its two parts, so that a trend shows. Bins that are all noise do not set the scale."""
    axes.axhline(0, color="0.85", linewidth=0.8)
    for part, name, colour in ((np.real, "size", "tab:blue"), (np.imag, "phase", "tab:green")):
        axes.plot(
            hertz, 100 * part(residual), label=f"residual in {name}", **DOTS | {"color": colour}
        )
    typical, large = np.nanquantile(100 * np.abs(residual), [0.5, 0.95])
    limit = min(1.5 * large, 8 * typical) + 1e-12
    axes.set(ylabel="residual (%)", ylim=(-limit, limit))
