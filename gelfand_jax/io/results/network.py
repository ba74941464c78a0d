"""A network that was found from its modes, as CSV, JSON and GraphML."""

import math

import numpy as np

from ...estimation.result import Result
from ...graph.graph import Graph
from ..files import PathLike, suffix_of, writing
from ..labels import to_cell
from ..text.table import to_csv
from .weights import result_json, write_result

NETWORK_SUFFIXES = (".csv", ".json", ".graphml")


def network_csv(result: Result) -> str:
    """The edges alone, as a table that `read_network` reads."""
    rows = []
    if (edges := result.fitted.get("edges")) is not None:
        columns = (np.asarray(x).tolist() for x in (edges.value, edges.std))
        rows = [
            (to_cell(u), to_cell(v), weight, std if math.isfinite(std) else "")
            for (u, v), weight, std in zip(edges.labels, *columns, strict=True)
        ]
    return to_csv(("u", "v", "w", "std"), rows)


def network_json(graph: Graph, result: Result) -> str:
    return result_json(result, sensors=graph.boundary)


def write_network(path: PathLike, graph: Graph, result: Result) -> None:
    if suffix_of(path) == ".graphml":
        return write_result(path, graph, result)
    with writing(path, NETWORK_SUFFIXES) as scratch:
        text = network_json(graph, result) if suffix_of(path) == ".json" else network_csv(result)
        scratch.write_text(text, encoding="utf-8")
    return None
