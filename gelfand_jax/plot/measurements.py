"""The fitted model over the measurement, and how far the fit moved the edges."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from ..core.arrays import host_arithmetic
from ..data.kinds import Data, DataSets, as_tuple
from ..data.measurement import Measurement
from ..errors import InputError, visible
from ..estimation.result import Result
from ..forward.base import base_of
from ..forward.nd import NDMap, nd_map
from ..forward.response import FrequencyResponse
from ..forward.spectrum import Spectrum
from ..graph.graph import Graph
from ..likelihoods.modal.builder import paired_spectrum
from .drawing import MEASURED, MODEL, draw_frame, layout, marker_area, panels_in, spread_out
from .modes import draw_modes
from .responses import draw_responses

MOST_PANELS = 6


def with_predictions(graph: Graph, result: Result, data: DataSets) -> list[tuple[Data, Any]]:
    """Each data set that there is a prediction of, beside it."""
    several, predicted = as_tuple(data), result.predicted
    if not isinstance(predicted, list):
        predicted = [_prediction(graph, result, several[0])]
    if len(predicted) != len(several):
        raise InputError(
            f"The result is of {len(predicted)} data sets, and {len(several)} are given. Give the "
            "data that were fitted."
        )
    return [pair for pair in zip(several, predicted, strict=True) if pair[1] is not None]


def _prediction(graph: Graph, result: Result, data: Data) -> Data | None:
    """What the fit predicted; for other methods, what their weights give, if they have all."""
    if result.predicted is not None or not (np.asarray(result.mu) > 0).all():
        return result.predicted
    if isinstance(data, Spectrum) and len(data.eigenvalues) == len(graph.interior):
        with host_arithmetic(len(graph.interior)):
            return paired_spectrum(graph, result.mu, data)
    if isinstance(data, NDMap) and result.status != "doubtful":
        return nd_map(graph, result.mu, data.T, data.dt)
    return None


def draw_movement(figure: Figure, axes: Axes, graph: Graph, result: Result) -> None:
    """Edges that were sought have no given value to move from, so their own values are shown."""
    springs = {name: x for name, x in result.fitted.items() if name in ("edges", "ground")}
    is_sought = any(x._is_sought for x in springs.values())
    shown = {
        name: dict(
            zip(
                x.labels,
                np.asarray(x.value if is_sought else 100 * (x.value / x.nominal - 1)),
                strict=True,
            )
        )
        for name, x in springs.items()
    }
    edges, ground = shown.get("edges", {}), shown.get("ground", {})
    values = [*edges.values(), *ground.values()]
    if is_sought:
        title, label = "The edges that were found", "stiffness"
        colours = [
            edges.get(*pair) for pair in zip(graph.edges, graph.weights.tolist(), strict=True)
        ]
        style = {"cmap": "viridis", "norm": Normalize(min(values + colours), max(values + colours))}
    else:
        title, label = "How far the edges moved", "fitted less given (%)"
        colours = [edges.get(edge, 0) for edge in graph.edges]
        style = {"cmap": "coolwarm", "norm": CenteredNorm(0, max(map(abs, values)) or 1)}
    lines = draw_frame(axes, graph, title, style | {"array": colours, "linewidths": 3})
    if ground:
        rows = [k for k, label in enumerate(graph._topology.interior) if label in ground]
        x, y = layout(graph._topology)[rows].T
        style |= {"marker": "v", "edgecolors": "black", "linewidths": 0.5, "zorder": 2}
        axes.scatter(x, y, marker_area(graph), list(ground.values()), label="grounding", **style)
    figure.colorbar(lines, ax=axes, label=label)


def draw_fit(place: SubplotSpec, graph: Graph, data: Data, predicted: Any) -> None:
    if isinstance(data, Measurement):
        _draw_values(panels_in(place, 1)[0], np.asarray(data.values), np.asarray(predicted))
    elif isinstance(data, Spectrum) and isinstance(predicted, Spectrum):
        draw_modes(place, graph, data, predicted)
    elif isinstance(data, FrequencyResponse) and isinstance(predicted, FrequencyResponse):
        draw_responses(place, graph.boundary, data, predicted, base_of(graph))
    else:
        _draw_waves(place, graph, data, predicted)


def _draw_values(axes: Axes, values: np.ndarray, predicted: np.ndarray) -> None:
    """Along the longest axis, since nothing else is known of a user's own measurement."""
    name = "magnitude" if np.iscomplexobj(values) else "value"
    for array, style, label in ((values, MEASURED, "measured"), (predicted, MODEL, "model")):
        array = np.atleast_1d(np.abs(array) if np.iscomplexobj(array) else array)
        series = np.moveaxis(array, int(np.argmax(array.shape)), 0).reshape(max(array.shape), -1)
        # A single value has no line to show.
        marked: dict[str, Any] = {"marker": "x" if len(series) == 1 else ""}
        lines = axes.plot(series, **marked | style)
        lines[0].set_label(label)
    axes.set(title="Measurement", xlabel="index along the longest axis", ylabel=name)


def _traces(data: Any) -> np.ndarray:
    """As (shots, sensors, steps)."""
    if isinstance(data, NDMap):
        return np.asarray(data.kernel).transpose(2, 1, 0)
    return np.asarray(data.response).transpose(0, 2, 1)


def _draw_waves(place: SubplotSpec, graph: Graph, data: Any, predicted: Any) -> None:
    measured, model = _traces(data), _traces(predicted)
    _, sensors, steps = measured.shape
    heard = np.flatnonzero(~np.isnan(measured).all(axis=2))
    errors = np.nansum((model - measured) ** 2, axis=2).ravel()[heard]
    chosen = spread_out(errors, MOST_PANELS)
    time = float(data.dt) * np.arange(steps)
    dots: dict[str, Any] = MEASURED | {"markersize": 2}
    for axes, index in zip(panels_in(place, len(chosen)), chosen, strict=True):
        shot, sensor = divmod(heard[index], sensors)
        axes.plot(time, measured[shot, sensor], label="measured", **dots)
        axes.plot(time, model[shot, sensor], label="model", **MODEL)
        residual = measured[shot, sensor] - model[shot, sensor]
        axes.plot(time, residual, label="residual", color="tab:blue", linewidth=0.8, zorder=3)
        worst = ", the worst fitted" if index == errors.argmax() else ""
        title = f"Shot {shot + 1} at {visible(graph.boundary[sensor])[:16]}{worst}"
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.set_xlabel("time")
