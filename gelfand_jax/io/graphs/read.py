"""Graph files, by their ending."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...core.arrays import to_device, to_host
from ...core.checks import require_choice
from ...errors import InputError, listing
from ...graph.adapters import MATRICES
from ...graph.definiteness import stiffness_of
from ...graph.graph import Graph
from ...graph.network import Network, checked_ground
from ..arrays import read_arrays
from ..files import PathLike, reading, suffix_of, together
from ..foreign import naming_format
from ..labels import require_writable, to_cell
from ..sources import read_text
from ..text.table import notice_units_in, write_table
from .choices import Choices
from .edge_list import lists_no_edge, read_edge_list
from .elements import element_matrix
from .matpower import holds_case, network_of_case, read_case
from .matrices import is_matrix_market, network_of_matrix, network_of_variables, read_matrix_market
from .triplets import abaqus_matrix
from .vertices import GROUND, MU, lone_vertex, read_vertex_table, write_vertex_table

PICKLES = (".pkl", ".pickle", ".gpickle")
CONVERT = (
    "Convert a matrix to Matrix Market (.mtx) or to a table with the header row,column,value; or a "
    "list of edges to one with the header u,v,w."
)


def read_network(
    path: PathLike,
    *,
    ground: PathLike | None = None,
    weight: str | None = None,
    index_base: int | None = None,
    component: int | None = None,
    massless: PathLike | None = None,
    columns: Sequence[str] | None = None,
    label: str | None = None,
    reversed: str | None = None,
    massless_loads: bool = False,
    matrix: str | None = None,
    supports: str | None = None,
) -> Network:
    """Read a network, without sensors, from a file.

    Labels are integers if all of them are written as such, and text otherwise.

    Args:
        path: A .graphml, .gml, .mtx or .mat file, or a MATPOWER case. Any other ending is read as a
            table, such as a list of edges with the header `u,v,w`.
        ground: The path of a `vertex,ground` table. It is added to any grounding in a stiffness
            matrix. If the list of edges is only a header, its one vertex is the whole network.
        weight: The column, edge attribute or MATLAB variable that holds the edge weights; "1/x" for
            the reciprocals of x; "none" for weights of 1. By default a usual name is looked for,
            such as "w", "weight" or "stiffness".
        index_base: The label of a matrix's first row, 0 or 1. By default 1, with a notice.
        component: Keep only this connected part, counted from 1 for the largest. By default all are
            kept.
        massless: The path of a `vertex` table of the vertices that have no weight.
        columns: The names of the two columns that hold the ends of each edge. By default they are
            found from the header.
        label: The node attribute or MATLAB variable that holds the labels; or "id" for the nodes'
            ids. By default they are found from the file.
        reversed: Whether an edge that is listed both ways should "add" up, or count "once". By
            default it counts once if most edges are so listed, and reactances add up.
        massless_loads: In a MATPOWER case, whether to make every bus with no running generator
            massless.
        matrix: Whether a matrix is one of "adjacency" or of "stiffness". By default its signs tell.
        supports: Rows of a stiffness matrix that plainly hold a support are left out. "keep" keeps
            them, and "drop" also leaves out those that only may be supports.

    Returns:
        The `Network`.

    Examples:
        In a power grid the weight of a line is 1 over its reactance:

        >>> from pathlib import Path
        >>> _ = Path("lines.csv").write_text("from,to,x\\nA,B,0.5\\nB,C,0.25\\n")
        >>> network = gj.io.read_network("lines.csv", weight="1/x")
        >>> print(network.vertices, network.weights)
        ('A', 'B', 'C') [2. 4.]
    """
    suffix = suffix_of(path)
    require_choice(reversed or "add", ("add", "once"), "reversed")
    require_choice(matrix or "stiffness", MATRICES, "matrix")
    require_choice(supports or "keep", ("keep", "drop"), "supports")
    if columns is not None and (isinstance(columns, str) or len(set(columns)) != 2):
        raise InputError(f"columns is {columns!r}. Give the names of two columns.")
    if index_base not in (None, 0, 1):
        raise InputError(f"The index base is {index_base}. Give 0 or 1.")
    with reading(path, f"a {suffix or 'text'} graph"), naming_format(path, CONVERT):
        choices = Choices(
            weight, columns, label, reversed, index_base, massless_loads, massless, matrix, supports
        )
        network = _read(path, choices, ground)
    if ground is not None:
        springs = read_vertex_table(ground, network.vertices, GROUND, held=network.held)
        network = replace(
            network,
            ground=to_device(
                np.add(*to_host((network.ground, checked_ground(springs, network.vertices))))
            ),
        )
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
    """Read a graph with its boundary or its sensors. Give exactly one of the two.

    Args:
        network: A `Network`, or the path of a file that `read_network` reads with its defaults.
        boundary: The path of a `vertex,mu` table of the boundary vertices and their weights.
        sensors: The path of a `vertex` table of the sensors.

    Returns:
        The `Graph`, whose `boundary` is in the order of the table's rows.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("edges.csv").write_text("u,v,w\\n0,1,1.5\\n1,2,2.5\\n")
        >>> _ = Path("sensors.csv").write_text("vertex\\n2\\n0\\n")
        >>> graph = gj.io.read_graph("edges.csv", sensors="sensors.csv")
        >>> print(graph.interior, graph.boundary, graph.weights)
        (0, 1, 2) (2, 0) [1.5 2.5]
    """
    if (boundary is None) == (sensors is None):
        raise InputError("Give exactly one of --boundary and --sensors, to say where you measure.")
    network = network if isinstance(network, Network) else read_network(network)
    if boundary is not None:
        weights = read_vertex_table(boundary, network.vertices, MU, held=network.held)
        return Graph.from_network(
            network, boundary=list(weights), boundary_mu=list(weights.values())
        )
    listed = read_vertex_table(sensors or "", network.vertices, held=network.held)
    return Graph.from_network(network, sensors=list(listed))


@together()
def write_graph(
    path: PathLike,
    graph: Graph,
    *,
    boundary: PathLike | None = None,
    ground: PathLike | None = None,
    massless: PathLike | None = None,
) -> None:
    """Write a graph as tables that `read_network` and `read_graph` can read.

    Positions are not written.

    Args:
        path: Where to write the edges, as a `u,v,w` table. An assembled stiffness matrix is written
            as a `row,column,value` table instead, with the grounding in its diagonal.
        graph: The graph to write.
        boundary: Where to write the `vertex,mu` table of the boundary, or the `vertex` table of the
            sensors. By default it is not written.
        ground: Where to write the `vertex,ground` table. It is required if the graph is grounded,
            unless it is an assembled matrix.
        massless: Where to write the `vertex` table of massless vertices. It is required if there
            are any.

    Examples:
        >>> from pathlib import Path
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], [1.5, 2.5], sensors=[0])
        >>> gj.io.write_graph("edges.csv", graph, boundary="sensors.csv")
        >>> Path("edges.csv").read_text().splitlines()
        ['u,v,w', '0,1,1.5', '1,2,2.5']
    """
    require_writable(graph._topology.vertices)
    is_matrix = graph._topology.is_assembled
    if ground is None and np.any(graph.ground) and not is_matrix:
        raise InputError("The graph is grounded. Give a path for the grounding too.")
    if massless is None and graph.massless:
        raise InputError("The graph has massless vertices. Give a path for them too.")
    if is_matrix:
        _write_entries(path, graph)
    else:
        pairs = zip(graph.edges, np.asarray(graph.weights).tolist(), strict=True)
        write_table(path, ["u", "v", "w"], [(to_cell(u), to_cell(v), w) for (u, v), w in pairs])
    if boundary is not None:
        write_vertex_table(
            boundary, graph.boundary, **({} if graph.has_sensors else {"mu": graph.boundary_mu})
        )
    if ground is not None:
        springs = np.zeros(len(graph.ground)) if is_matrix else graph.ground
        write_vertex_table(ground, graph.interior + graph.massless, ground=springs)
    if massless is not None:
        write_vertex_table(massless, graph.massless)


def _write_entries(path: PathLike, graph: Graph) -> None:
    """The upper triangle of an assembled matrix, whose diagonal holds the grounding."""
    topology, weights = graph._topology, np.asarray(graph.weights)
    ground = np.pad(graph.ground, (0, len(topology.vertices) - len(graph.ground)))
    upper = sp.coo_array(sp.triu(stiffness_of(topology.user_ends, weights, ground)))
    rows, columns = ([to_cell(topology.vertices[k]) for k in x] for x in (upper.row, upper.col))
    entries = zip(rows, columns, upper.data.tolist(), strict=True)
    write_table(path, ["row", "column", "value"], entries)


def _read(path: PathLike, choices: Choices, ground: PathLike | None) -> Network:
    suffix = suffix_of(path)
    if suffix in PICKLES:
        raise InputError("A pickle is never loaded. Save the graph as GraphML or CSV.")
    arrays = read_arrays(path) if suffix == ".mat" else {}
    if suffix == ".m" or holds_case(arrays):
        return network_of_case(arrays or read_case(path), choices)
    is_markup = suffix in (".graphml", ".gml")
    for flag, given, applies in (
        ("--massless-loads", choices.massless_loads, False),
        ("--label", choices.label, is_markup or suffix == ".mat"),
        ("--columns", choices.columns, not is_markup and suffix not in (".mat", ".mtx", ".mm")),
        ("--weight", choices.weight not in (None, "none"), suffix not in (".mtx", ".mm")),
    ):
        if given and not applies:
            raise InputError(f"{flag} does not apply to a file of this kind. Leave it out.")
    if is_markup:
        from .markup import read_markup

        return read_markup(path, choices)
    if suffix == ".mat":
        return network_of_variables(path, arrays, choices)
    text = read_text(path)
    if is_matrix_market(text):
        found = read_matrix_market(path, text), []
    else:
        found = element_matrix(text) or abaqus_matrix(text)
    if found is not None:
        lines = enumerate(text.splitlines(), 1)
        notice_units_in(path, (x for x in lines if x[1].startswith(("%", "**"))))
        return network_of_matrix(path, *found, choices, "the matrix")
    if suffix in (".mtx", ".mm") and not re.search(
        r"(?m)\A(%.*\n)*\s*\d+[\s,]+\d+[ \t,]+\S+\s*$", text
    ):
        raise InputError(
            "line 1: give a banner such as %%MatrixMarket matrix coordinate real symmetric, or "
            "lines of row, column, value, or Abaqus's lines of node, freedom, node, freedom, value."
        )
    if lists_no_edge(text, choices):
        if ground is None:
            raise InputError(
                f"{path} has a header but no rows. Add the data; or for a single mass, give its "
                "spring as ground= (--ground FILE)."
            )
        alone = Network.from_edges([], vertices=[lone_vertex(ground)])
        return replace(alone, origin="a single mass")
    return read_edge_list(path, text, choices)
