"""Results as CSV, JSON, MATLAB and GraphML."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ...data.kinds import Data, measured
from ...errors import InputError, visible
from ...estimation.result import OF_PAIRS, Result
from ...graph.graph import Graph
from ..arrays import as_texts, read_arrays, write_arrays
from ..files import FORMAT_VERSION, PathLike, reading, require_version, suffix_of, writing
from ..labels import clean, require_writable, to_cell, typed
from ..measurements.arrays import data_arrays, label_array
from ..sources import read_text
from ..text.table import read_table, to_csv

RESULT_SUFFIXES = (".csv", ".json", ".mat", ".graphml")
COLUMNS = ("vertex", "mu", "std", "determined")
FITTED = ("value", "std", "nominal", "determined")
MOST_PREDICTED_IN_JSON = 100_000


def write_result(path: PathLike, graph: Graph, result: Result) -> None:
    """Write a result, in the format that the ending of the path names.

    Args:
        path: A .csv, .json, .mat or .graphml file. A .csv file has the columns
            `vertex,mu,std,determined`. JSON and MATLAB files add the status, the log, what else was
            fitted, and the predicted data. GraphML holds the whole network, with any springs that
            were unknown as they were found.
        graph: The graph of the result.
        result: What `reconstruct` returned.

    Examples:
        >>> from pathlib import Path
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> result = gj.reconstruct(graph, gj.boundary_spectrum(graph, [1.0, 2.0, 3.0]))
        >>> gj.io.write_result("result.csv", graph, result)
        >>> Path("result.csv").read_text().splitlines()[0]
        'vertex,mu,std,determined'
    """
    require_writable(graph._topology.vertices)
    if suffix_of(path) == ".mat":
        columns = (label_array(result.labels), result.mu, result.std, result.determined)
        summary = {k: x for k, x in summary_of(result).items() if k != "twins"}
        texts = {k: "\n".join(x) for k, x in summary.items() if isinstance(x, tuple)}
        return write_arrays(
            path, dict(zip(COLUMNS, columns, strict=True)) | summary | texts | _flat_extras(result)
        )
    with writing(path, RESULT_SUFFIXES) as scratch:
        if suffix_of(path) == ".graphml":
            return _write_graphml(scratch, graph, result)
        text = result_json(result) if suffix_of(path) == ".json" else result_csv(result)
        scratch.write_text(text, encoding="utf-8")
    return None


def read_result(path: PathLike) -> dict[str, Any]:
    """Read the weights and their error bars from a file that `write_result` wrote.

    Args:
        path: A .csv, .json, .mat or .graphml file.

    Returns:
        A dictionary, and not a `Result`. It has the labels under "vertex", and NumPy arrays of
            shape (n,) under "mu", "std" and "determined". A missing value is NaN.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> result = gj.reconstruct(graph, gj.boundary_spectrum(graph, [1.0, 2.0, 3.0]))
        >>> gj.io.write_result("result.json", graph, result)
        >>> columns = gj.io.read_result("result.json")
        >>> print(columns["vertex"], columns["mu"].round(3))
        [0, 1, 2] [1. 2. 3.]
    """
    with reading(path, "a result"):
        if suffix_of(path) == ".mat":
            arrays = read_arrays(path)
            rows = zip(
                as_texts(arrays["vertex"]), *(arrays[k].ravel() for k in COLUMNS[1:]), strict=True
            )
        elif suffix_of(path) == ".json":
            document = json.loads(read_text(path))
            require_version(document["format_version"])
            rows = zip(
                as_texts(document["vertex"]), *(document[k] for k in COLUMNS[1:]), strict=True
            )
        elif suffix_of(path) == ".graphml":
            import networkx as nx

            nodes = nx.read_graphml(Path(path)).nodes.items()
            rows = [
                (clean(x), *map(node.get, COLUMNS[1:])) for x, node in nodes if "determined" in node
            ]
        else:
            rows = _table_rows(path)
        labels, mu, std, determined = zip(*rows, strict=True)
        columns = (
            typed(labels),
            np.array(mu, float),
            np.array(std, float),
            np.array(determined, bool),
        )
        return dict(zip(COLUMNS, columns, strict=True))


def _table_rows(path: PathLike) -> list[tuple[str, Any, Any, bool]]:
    def is_header(cells: list[str]) -> bool:
        # A result has no units, so a name with brackets is not one of its columns.
        return {cell.lower() for cell in cells}.issuperset(COLUMNS)

    table, rows = read_table(path, is_header), []
    if table.header is None:
        raise InputError(f"The header {','.join(COLUMNS)} is missing.")
    vertex, *values, flag = (table.column([name]) or 0 for name in COLUMNS)
    for row in table.rows:
        if (determined := table.flag(row, flag)) is None:
            raise table.error(row, f"determined is {row.at(flag)!r}. Give true or false.")
        mu, std = (
            float(row.at(k)) if row.at(k).endswith("inf") else table.reading(row, k) for k in values
        )
        rows.append((table.label(row, vertex), mu, std, determined))
    return rows


def _rows(result: Result) -> list[tuple[Any, float, float, bool]]:
    columns = (np.asarray(x).tolist() for x in (result.mu, result.std, result.determined))
    return list(zip(result.labels, *columns, strict=True))


def result_csv(result: Result) -> str:
    rows = [
        (to_cell(label), mu, std if math.isfinite(std) else "", str(determined).lower())
        for label, mu, std, determined in _rows(result)
    ]
    return to_csv(COLUMNS, rows)


def summary_of(result: Result) -> dict[str, Any]:
    return {
        "method": result.method,
        "status": str(result.status),
        "codes": result.status.codes,
        "reasons": result.status.reasons + result.hints,
        "misfit": float(result.misfit),
        "noise": float(result.noise),
        "twins": result.twins,
        "log": result.log,
        "rough": bool(result.rough),
    }


def result_json(result: Result, **more: Any) -> str:
    columns = dict(zip(COLUMNS, zip(*_rows(result), strict=True), strict=True))
    extras: dict[str, Any] = {
        "resolution": np.asarray(result.resolution),
        "fitted": fitted_columns(result),
        "error_budget": {source: np.asarray(x) for source, x in result.error_budget.items()},
    }
    predicted = [_split_complex(arrays) for arrays in _predicted(result, MOST_PREDICTED_IN_JSON)]
    extras["predicted"] = predicted if isinstance(result.predicted, list) else predicted[0]
    return to_json(summary_of(result) | columns | more | extras)


def _split_complex(arrays: dict[str, Any] | None) -> dict[str, Any] | None:
    """JSON has no complex numbers."""
    for name in ("response", "values"):
        if arrays is not None and np.iscomplexobj(arrays.get(name, 0)):
            values = arrays.pop(name)
            return arrays | {"real": values.real, "imag": values.imag}
    return arrays


def fitted_columns(result: Result) -> dict[str, dict[str, Any]]:
    return {
        name: {"labels": found.labels} | {k: np.asarray(getattr(found, k)) for k in FITTED}
        for name, found in result.fitted.items()
    }


def _predicted(result: Result, most: float) -> list[dict[str, Any] | None]:
    """For each data set, under the names that a file of data has; None if it has over `most`."""

    def arrays_of(data: Any) -> dict[str, Any] | None:
        if data is None:
            return None
        if not isinstance(data, Data):  # the array that a measurement predicts
            return {"values": np.asarray(data)} if data.size <= most else None
        arrays = {name: np.asarray(x) for name, x in data_arrays(data).items()}
        return arrays if measured(data)[-1].size <= most else None

    several = result.predicted if isinstance(result.predicted, list) else [result.predicted]
    return [arrays_of(data) for data in several]


def _flat_extras(result: Result) -> dict[str, Any]:
    """As in `edges_std` and `predicted_eigenvalues`, or for the second of several data sets
    `predicted_2_eigenvalues`. The two ends of an edge are two columns."""
    arrays = {}
    for number, predicted in enumerate(_predicted(result, math.inf), 1):
        prefix = f"predicted_{number}" if isinstance(result.predicted, list) else "predicted"
        arrays |= {f"{prefix}_{name}": x for name, x in (predicted or {}).items()}
    for name, columns in fitted_columns(result).items():
        labels = columns.pop("labels")
        if name in OF_PAIRS:
            labels = label_array([end for pair in labels for end in pair]).reshape(-1, 2)
        else:
            labels = label_array(labels)
        arrays |= {f"{name}_{k}": x for k, x in (columns | {"labels": labels}).items()}
    return arrays


def to_json(document: dict[str, Any]) -> str:
    """Strict JSON: what is not finite becomes null."""

    def plain(x: Any) -> Any:
        x = x.tolist() if isinstance(x, np.ndarray | np.generic) else x
        if isinstance(x, dict):
            return {str(k): plain(value) for k, value in x.items()}
        if isinstance(x, list | tuple):
            return [plain(value) for value in x]
        return None if isinstance(x, float) and not math.isfinite(x) else x

    return json.dumps(plain({"format_version": FORMAT_VERSION} | document), default=str) + "\n"


def _found(result: Result, name: str) -> dict[Any, tuple[float, float, bool]]:
    """The springs that were sought, whose values in the graph were only placeholders."""
    found = result.fitted.get(name)
    if found is None or not found._is_sought:
        return {}
    columns = (np.asarray(x).tolist() for x in (found.value, found.std, found.determined))
    return dict(zip(found.labels, zip(*columns, strict=True), strict=True))


def _write_graphml(path: Path, graph: Graph, result: Result) -> None:
    import networkx as nx

    edges, grounds = (_found(result, name) for name in ("edges", "ground"))
    out = nx.Graph(status=str(result.status), method=result.method, format_version=FORMAT_VERSION)
    for label, mu, std, determined in _rows(result):
        numbers = {k: x for k, x in (("mu", mu), ("std", std)) if math.isfinite(x)}
        out.add_node(visible(label), **numbers, determined=determined)
    for label, ground in zip(graph._topology.interior, graph.ground.tolist(), strict=True):
        out.add_node(visible(label), ground=grounds[label][0] if label in grounds else ground)
    out.add_nodes_from(map(visible, graph.massless), massless=True)
    for label, mu in zip(graph.boundary, graph.boundary_mu.tolist(), strict=True):
        out.add_node(
            visible(label),
            **({"sensor": True} if graph.has_sensors else {"boundary": True, "mu": mu}),
        )
    if graph.positions is not None:
        for label, (x, y) in zip(graph._topology.vertices, graph.positions.tolist(), strict=True):
            out.add_node(visible(label), x=x, y=y)
    for (u, v), weight in zip(graph.edges, graph.weights.tolist(), strict=True):
        attributes: dict[str, Any] = {"weight": weight}
        if (u, v) in edges:
            found = zip(("weight", "std", "determined"), edges[u, v], strict=True)
            attributes |= {name: x for name, x in found if math.isfinite(x)}
        out.add_edge(visible(u), visible(v), **attributes)
    nx.write_graphml(out, path)
