"""Graph files, by their ending."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ..core.arrays import to_device, to_host
from ..errors import InputError, Notice, listing
from ..graph.graph import Graph
from ..graph.network import Network, checked_ground, with_massless
from .arrays import as_texts, read_arrays
from .edge_list import read_edge_list
from .files import MOST_BYTES, MOST_VERTICES, PathLike, read_text, reading, require_sane, suffix_of
from .labels import clean, require_writable, to_cell, typed
from .table import write_table
from .vertices import GROUND, MU, read_vertex_table, write_vertex_table

PICKLES = (".pkl", ".pickle", ".gpickle")


def read_network(
    path: PathLike,
    *,
    ground: PathLike | None = None,
    weight: str | None = None,
    index_base: int | None = None,
    component: int | None = None,
    massless: PathLike | None = None,
) -> Network:
    """Read .graphml, .gml, .mtx or .mat; any other ending is an edge list.

    Labels are integers if all of them are written as such, and text otherwise.

    Args:
        ground: A `vertex,ground` table, added to any grounding in a stiffness matrix.
        weight: The column, edge attribute or MATLAB variable that holds the edge weights;
            "none" for weights of 1.
        index_base: The label of a matrix's first row, 0 or 1. By default 1, with a notice.
        component: Keep only this connected part, counted from 1 for the largest.
        massless: A `vertex` table of the vertices that have no weight.
    """
    suffix = suffix_of(path)
    if index_base not in (None, 0, 1):
        raise InputError(f"The index base is {index_base}. Give 0 or 1.")
    with reading(path, f"a {suffix or 'text'} graph"):
        if suffix in PICKLES:
            raise InputError("A pickle is never loaded. Save the graph as GraphML or CSV.")
        if suffix in (".graphml", ".gml"):
            network = _read_networkx(path, weight)
        elif suffix in (".mtx", ".mm", ".mat"):
            network = _read_matrix(path, weight, index_base)
        else:
            network = read_edge_list(path, weight)
    if ground is not None:
        springs = read_vertex_table(ground, network.vertices, GROUND)
        network = replace(
            network,
            ground=to_device(
                np.add(*to_host((network.ground, checked_ground(springs, network.vertices))))
            ),
        )
    if massless is not None:
        network = with_massless(network, read_vertex_table(massless, network.vertices))
    if component is None:
        return network
    parts = network.components()
    if not 1 <= component <= len(parts):
        sizes = listing(len(part.vertices) for part in parts)
        raise InputError(
            f"{path} has no component {component}: it has {len(parts)}, of sizes {sizes}."
        )
    return parts[component - 1]


def read_graph(
    network: Network | PathLike,
    *,
    boundary: PathLike | None = None,
    sensors: PathLike | None = None,
) -> Graph:
    """A network or a graph file, with a `vertex,mu` boundary table or a `vertex` sensor table."""
    if (boundary is None) == (sensors is None):
        raise InputError("Give exactly one of --boundary and --sensors, to say where you measure.")
    network = network if isinstance(network, Network) else read_network(network)
    if boundary is not None:
        weights = read_vertex_table(boundary, network.vertices, MU)
        return Graph.from_network(
            network, boundary=list(weights), boundary_mu=list(weights.values())
        )
    return Graph.from_network(
        network, sensors=list(read_vertex_table(sensors or "", network.vertices))
    )


def write_graph(
    path: PathLike,
    graph: Graph,
    *,
    boundary: PathLike | None = None,
    ground: PathLike | None = None,
    massless: PathLike | None = None,
) -> None:
    """Write a `u,v,w` table; and on request the boundary (or sensors), grounding and massless."""
    require_writable(graph._topology.vertices)
    if ground is None and np.any(graph.ground):
        raise InputError("The graph is grounded. Give a path for the grounding too.")
    if massless is None and graph.massless:
        raise InputError("The graph has massless vertices. Give a path for them too.")
    pairs = zip(graph.edges, np.asarray(graph.weights).tolist(), strict=True)
    write_table(path, ["u", "v", "w"], [(to_cell(u), to_cell(v), w) for (u, v), w in pairs])
    if boundary is not None:
        write_vertex_table(
            boundary, graph.boundary, **({} if graph.has_sensors else {"mu": graph.boundary_mu})
        )
    if ground is not None:
        write_vertex_table(ground, graph.interior + graph.massless, ground=graph.ground)
    if massless is not None:
        write_vertex_table(massless, graph.massless)


def _read_networkx(path: PathLike, weight: str | None) -> Network:
    import networkx as nx

    if suffix_of(path) == ".graphml":
        graph: Any = nx.read_graphml(Path(path), force_multigraph=True)
        names = list(graph)
    else:
        # NetworkX wants ASCII, and refuses parallel edges unless the file announces them.
        text = read_text(path).encode("ascii", "xmlcharrefreplace").decode()
        text = re.sub(r"\bmultigraph\s+[01]\b", "", text)
        by_id: Any = None
        graph = nx.parse_gml(
            re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1), label=by_id
        )
        names = [node.get("label", x) for x, node in graph.nodes.items()]
        if len(set(map(clean, names))) < len(names):
            warnings.warn(f"Labels repeat in {path}, so its vertices go by their ids.", Notice, 3)
            names = list(graph)
    require_writable(names)
    for *_, attributes in graph.edges(data=True):
        attributes |= graph.graph.get("edge_default", {}) | attributes
        if weight == "none":
            attributes["none"] = 1
    renamed = nx.relabel_nodes(
        graph, dict(zip(graph, typed([clean(x) for x in names]), strict=True))
    )
    return Network.from_networkx(renamed, weight=weight)


def _read_matrix(path: PathLike, variable: str | None, index_base: int | None) -> Network:
    arrays: dict[str, Any] = {}
    if suffix_of(path) == ".mat":
        arrays = read_arrays(path)
        matrix: Any = arrays[_matrix_name(arrays, variable)]
    else:
        rows, columns, entries, *_ = scipy.io.mminfo(path)
        require_sane(max(rows, columns), MOST_VERTICES, "rows")
        require_sane(entries, min(MOST_BYTES // 16, 2 * Path(path).stat().st_size), "entries")
        matrix = scipy.io.mmread(path, spmatrix=False)
    size = np.shape(matrix)[0]
    labels = typed(as_texts(arrays.get("labels", [])))
    if len(labels) != size or len(set(labels)) != size:
        if labels:
            warnings.warn(
                f"The labels in {path} are not one for each row and distinct, so they were not "
                "used.",
                Notice,
                3,
            )
        if index_base is None:
            warnings.warn(
                f"The rows of {path} are vertices 1 to {size}; --index-base 0 counts from 0.",
                Notice,
                3,
            )
        labels = range(first := 1 if index_base is None else index_base, first + size)
    network = Network.from_matrix(matrix, labels=labels)
    points = next(
        (arrays[k] for k in ("xy", "coords") if np.shape(arrays.get(k, 0)) == (size, 2)), None
    )
    return network if points is None else replace(network, positions=np.array(points, float))


def _matrix_name(arrays: dict[str, Any], variable: str | None) -> str:
    square = [k for k, x in arrays.items() if x.ndim == 2 and x.shape[0] == x.shape[1] > 1]
    usual = [name for name in square if name in ("A", "K", "W")]
    choices = [name for name in square if name == variable] if variable else usual or square
    if len(choices) != 1:
        raise InputError(
            "Say which square matrix is the graph, with --weight NAME. The file has: "
            f"{listing(square) or 'none'}."
        )
    return choices[0]
