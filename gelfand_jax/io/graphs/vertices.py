"""Tables with a row for each vertex: weights, a boundary, sensors, grounding."""

import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ...errors import InputError, Notice, listing
from ...graph.edges import Label
from ...graph.graph import Graph, checked_mu
from ...graph.network import Network
from .. import units
from ..files import PathLike, reading
from ..labels import Lookup, from_cell, notice_alike, require_writable, to_cell, typed
from ..text.cells import as_number, key
from ..text.headers import factors_of_column
from ..text.table import Row, Table, read_table, without_title, write_table

# In order of preference. The last few may name something else, such as an instrument.
VERTEX = ("vertex", "vertices", "node", "nodes", "bus", "vertexid", "nodeid", "busid", "location")
VERTEX += ("sensor", "sensors", "drive", "drives", "label", "name", "id")
# A column of yes and no under such a name says which rows count.
CHOSEN = ("sensor", "issensor", "hassensor", "massless", "measured", "observed", "selected", "use")
MU = ("mu", "\u03bc", "mass", "weight", "inertia", "capacity", "value")
GROUP = ("group", "groups")
DAMPING = ("damping", "dashpot", "c", "value")
GROUND = ("ground", "grounding", "stiffness", "value", "weight")
ROLES = {MU: units.MASS, DAMPING: units.DAMPING, GROUND: units.STIFFNESS}


def _listed(
    path: PathLike, labels: Sequence[Label], values: Collection[str], held: Sequence[Label]
) -> Iterator[tuple[Label, Table, Row, int]]:
    """Each label listed, with its row and the column that has a name among `values`, if any."""
    lookup, supports = Lookup([*labels, *held]), set(held)

    def is_header(cells: list[str]) -> bool:
        names = {key(cell) for cell in cells if lookup.get(cell) is None or len(cells) > 1}
        indexed = len(cells) > 1 and not key(cells[0]) and not names.isdisjoint(values)
        return (indexed or not names.isdisjoint(VERTEX)) and all(
            as_number(cell) is None for cell in cells
        )

    table = read_table(path, is_header)
    rows, vertex, value = table.rows, 0, 1
    if table.header is None:
        rows = without_title(table)
        if len(rows[0].cells) > 2 or (not values and len(rows[0].cells) > 1):
            raise table.error(
                rows[0], "the columns have no names. Add a header, and give a row to each vertex."
            )
    else:
        vertex = _vertex_column(table, table.header, lookup)
        rows = rows if values else _chosen_rows(table, table.header, vertex)
        named = [k for name in values if (k := table.column([name])) is not None]
        if values and not named:
            raise table.error(table.header, f"no column is named {next(iter(values))}. Add one.")
        value = named[0] if named else 0
        if len(named) > 1:
            used, other = (table.header.cells[k] for k in named[:2])
            warnings.warn(f"In {path}, column {used!r} was used, and not {other!r}.", Notice, 4)
    seen: set[Label] = set()
    for row in rows:
        text = table.label(row, vertex)
        if (label := lookup.get(text)) is None:
            raise table.error(row, f"unknown label {text!r}. The graph has {listing(labels, 5)}.")
        if label in seen:
            raise table.error(row, f"vertex {text} is listed twice. List it once.")
        seen.add(label)
        if label not in supports:
            yield label, table, row, value
    if unused := [label for label in held if label in seen]:
        message = f"Rows of {path} that are at supports were not used: {listing(unused)}."
        warnings.warn(message, Notice, 4)


def _vertex_column(table: Table, header: Row, lookup: Lookup) -> int:
    """With no such name it is the first, which is how pandas writes an index."""
    first, *others = [k for name in VERTEX if (k := table.column([name])) is not None] or [0]
    for other in others if key(header.cells[first]) not in ("vertex", "vertices") else ():
        pairs = [
            (lookup.get(from_cell(row.at(first))), lookup.get(from_cell(row.at(other))))
            for row in table.rows
        ]
        if all(y is not None for _, y in pairs) and any(x != y for x, y in pairs):
            names = f"{header.cells[first]!r}, and not from {header.cells[other]!r}"
            message = f"The vertices in {table.path} come from column {names}."
            warnings.warn(message, Notice, 5)
    return first


def _chosen_rows(table: Table, header: Row, vertex: int) -> list[Row]:
    """For a plain list of vertices, in a table that may list others too."""
    flags = {
        k: [table.flag(row, k) for row in table.rows]
        for k in range(len(header.cells))
        if k != vertex and key(header.cells[k])
    }
    mixed = {
        k: x
        for k, x in flags.items()
        if True in x
        and not all(x)
        and all(y is not None or not row.at(k) for y, row in zip(x, table.rows, strict=True))
    }
    deciding = [k for k in mixed if key(header.cells[k]) in CHOSEN]
    for k in mixed if len(deciding) != 1 else ():
        message = f"Every row of {table.path} was used, whatever its {header.cells[k]!r} says."
        warnings.warn(message, Notice, 5)
    if len(deciding) != 1:
        return table.rows
    name = header.cells[deciding[0]]
    warnings.warn(
        f"Only the rows of {table.path} that say yes under {name!r} were used.", Notice, 5
    )
    return [row for row, flag in zip(table.rows, mixed[deciding[0]], strict=True) if flag]


def read_vertex_table(
    path: PathLike,
    labels: Sequence[Label],
    values: tuple[str, ...] = (),
    massless: Collection[Label] = (),
    held: Sequence[Label] = (),
) -> dict[Label, float]:
    """The labels listed, in order, with the column that has a name among `values`, if any.

    Rows for `massless` vertices may be empty or zero, and are left out. So are those of the
    supports, `held`, whatever they say.
    """
    found: dict[Label, float] = {}
    with reading(path, "a table"):
        listed = list(_listed(path, labels, values, held))
        factors = [1.0] * len(listed)
        if values and listed:
            _, table, _, column = listed[0]
            factors = factors_of_column(table, [x[2] for x in listed], column, ROLES[values])
        for (label, table, row, column), factor in zip(listed, factors, strict=True):
            if label in massless:
                if row.at(column) and table.number(row, column):
                    raise table.error(row, f"vertex {label} is massless, but has a weight here.")
                continue
            found[label] = value = factor * table.number(row, column) if values else 1.0
            if value < 0 or (value == 0 and values not in (GROUND, DAMPING)):
                raise table.error(row, f"vertex {label} has {value:g}. It must be positive.")
    return found


def lone_vertex(path: PathLike) -> Label:
    """The label in a table of grounding that has a single row."""
    with reading(path, "a table"):
        table = read_table(path, lambda cells: all(as_number(cell) is None for cell in cells))
        if len(table.rows) != 1:
            raise InputError(
                "The graph has no edges, so it must be a single mass, and this table has "
                f"{len(table.rows)} rows. Add the edges."
            )
        column = table.header and _vertex_column(table, table.header, Lookup(()))
        return typed([table.label(table.rows[0], column or 0)])[0]


def read_groups(path: PathLike, graph: Graph) -> dict[Label, str]:
    """A `vertex,group` table. A vertex that is not listed, or has no group, stands alone."""
    with reading(path, "a table"):
        rows = _listed(path, graph.interior + graph.massless, GROUP, graph._topology.held)
        groups = {label: from_cell(row.at(k)) for label, _, row, k in rows if row.at(k)}
    notice_alike(groups.values(), "groups")
    return groups


def read_weights(path: PathLike, graph: Graph | Network) -> Float[np.ndarray, " n"]:
    """Read vertex weights from a table.

    Args:
        path: A `vertex,mu` table, with a row for each vertex that has an unknown weight, in any
            order. Rows for boundary vertices are passed over, with a notice.
        graph: The `Graph` or the `Network` that the labels belong to.

    Returns:
        The weights, of shape (n,), in the order of `graph.interior`. For a network they are in the
            order of its `vertices`, without the massless ones.

    Examples:
        >>> from pathlib import Path
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> _ = Path("mu.csv").write_text("vertex,mu\\n2,30\\n0,10\\n1,20\\n")
        >>> print(gj.io.read_weights("mu.csv", graph))
        [10. 20. 30.]
    """
    massless = set(graph.massless)
    if isinstance(graph, Network):
        layout, wanted = graph, [x for x in graph.vertices if x not in massless]
    else:
        layout, wanted = graph._topology, graph.interior
    found = read_vertex_table(path, layout.vertices, MU, massless, layout.held)
    if missing := [label for label in wanted if label not in found]:
        raise InputError(f"{path} has no weight for vertex {listing(missing)}. Add a row for each.")
    if len(found) > len(wanted):
        warnings.warn(f"The rows of {path} for boundary vertices were not used.", Notice, 2)
    return np.array([found[label] for label in wanted])


def write_weights(path: PathLike, graph: Graph, mu: Any) -> None:
    """Write vertex weights as a `vertex,mu` table.

    Args:
        path: Where to write the table.
        graph: The graph that gives the labels.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.

    Examples:
        >>> from pathlib import Path
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> gj.io.write_weights("mu.csv", graph, [1.5, 2.5, 3.5])
        >>> Path("mu.csv").read_text().splitlines()
        ['vertex,mu', '0,1.5', '1,2.5', '2,3.5']
    """
    write_vertex_table(path, graph.interior, mu=checked_mu(graph, mu))


def write_vertex_table(path: PathLike, labels: Sequence[Label], **columns: Any) -> None:
    require_writable(labels)
    values = (np.asarray(column).tolist() for column in columns.values())
    write_table(path, ["vertex", *columns], zip(map(to_cell, labels), *values, strict=True))
