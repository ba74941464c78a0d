"""One line on what was read, so that a misreading shows at once."""

import numpy as np

from ..data.kinds import Data
from ..data.measurement import Measurement
from ..errors import counted
from ..forward.nd import NDMap
from ..forward.recording import Recording
from ..forward.response import FrequencyResponse
from ..graph.graph import Graph
from ..graph.network import Network


def in_words(network: Network, graph: Graph | None = None, *data: Data) -> str:
    weights = np.asarray(network.weights)
    origin, *naming = network.origin.split("; ")
    marks = {"grounded": np.count_nonzero(network.ground), "massless": len(network.massless)}
    marked = ", ".join(f"{count} {what}" for what, count in marks.items() if count)
    vertices = counted(len(network.vertices), "vertex", "vertices")
    if marked:
        vertices += f" ({marked})"
    if len(weights) and not (weights == 1).all():
        origin += f", {weights.min():.4g} to {weights.max():.4g}"
    parts = [f"{vertices} and {counted(len(weights), 'edge')}", origin, *naming]
    parts += [] if graph is None else [places_in_words(graph)]
    return f"Read {'; '.join([*parts, *map(data_in_words, data)])}."


def places_in_words(graph: Graph) -> str:
    words = ("sensor",) if graph.has_sensors else ("boundary vertex", "boundary vertices")
    return counted(len(graph.boundary), *words)


def data_in_words(data: Data) -> str:
    assert not isinstance(data, Measurement), "no file holds one"
    if isinstance(data, NDMap):
        return f"the ND map for T = {data.T}"
    if isinstance(data, Recording):
        (shots, steps, _), dt = data.response.shape, float(data.dt)
        kind = "a recording" if data.source is not None else "a free decay"
        kind = kind if data.ground is None else "a recording on a shaken base,"
        reads = data.quantity if data.forced else "Dirichlet data"
        return f"{kind} of {counted(shots, 'shot')} and {steps} steps of {dt:.4g} ({reads})"
    if isinstance(data, FrequencyResponse):
        (lines, _, drives), hertz = data.values.shape, np.asarray(data.frequencies)
        what = f"the {data.quantity} from {counted(drives, 'drive')} on {counted(lines, 'line')}"
    else:
        hertz = np.sqrt(np.maximum(np.asarray(data.eigenvalues), 0)) / (2 * np.pi)
        what = counted(len(hertz), "mode")
    return f"{what}, {hertz.min():.4g} to {hertz.max():.4g} Hz"
