"""Files of spectra, frequency responses, ND maps and recordings."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...data.copies import originals_of
from ...data.kinds import Data, measured
from ...errors import InputError, Notice, listing
from ...forward.base import GROUND, base_label, base_of
from ...forward.recording import Recording
from ...forward.response import FrequencyResponse
from ...forward.spectrum import Spectrum
from ...forward.transfer import QUANTITIES, Quantity
from ...graph.edges import Label, require_distinct
from ...graph.graph import Graph
from ...graph.network import Network
from ..arrays import ARRAY_SUFFIXES, as_texts, read_arrays, write_arrays
from ..files import PathLike, reading, suffix_of
from ..foreign import naming_format
from ..graphs.read import read_graph, read_network
from ..labels import Lookup, require_writable, typed
from ..sources import read_bytes, read_text
from ..text.headers import frequency_in
from ..text.table import no_header, parse_table
from .array_units import in_si
from .arrays import SIGNALS, assemble, at_sensors, data_arrays, label_array, need
from .base import with_base
from .channels import Stated
from .instruments import (
    HEADERS,
    headers_in_words,
    lacking_header,
    under_settings,
    with_row_of_units,
    without_footer,
)
from .labview import labview_table
from .record_table import is_record_header, labels_in_header, read_record_table
from .response_columns import is_response_header
from .response_table import read_response_table, write_response_table
from .spectrum_table import (
    is_spectrum_header,
    labels_in,
    read_spectrum_table,
    transposed,
    write_spectrum_table,
)
from .traces import Loaded
from .universal import is_universal, read_universal

GIVE_QUANTITY = "Give --quantity displacement, velocity or acceleration."
CONVERT = (
    f"Convert it to a CSV table, .npz, .mat or a universal file. {headers_in_words([*HEADERS])}"
)
MOST_TRANSPOSED = 20_000


def read_problem(
    network: Network | PathLike,
    data: PathLike,
    *,
    boundary: PathLike | None = None,
    quantity: Quantity | None = None,
    direction: str | None = None,
    units: str | Sequence[str] | None = None,
    drive: Label | None = None,
) -> tuple[Graph, Data]:
    """Read a network and its data, and put the sensors where the data say that they are.

    Whatever states a unit is converted to SI.

    Args:
        network: A `Network`, or the path of a file that `read_network` reads with its defaults.
        data: The path of a table, a universal file, or an .npz or .mat file.
        boundary: The path of a `vertex,mu` table. Without it, the labels in the data are sensors.
        quantity: What the sensors read, for a file that does not say: "displacement", "velocity" or
            "acceleration".
        direction: The axis to take from a universal file, such as "Z". No other format takes it.
        units: For channels whose file states none: a unit such as "g", "lbf" or "g/N", or a
            sensitivity such as "100 mV/g"; or a list of those. Each applies to all the forces or
            all the sensors, unless it names a label, as in "3=98 mV/g".
        drive: The vertex at which the force was applied, for responses whose file does not say.

    Returns:
        The `Graph`.
        The data, in the order of its boundary or sensors. They are a `Spectrum`,
            `FrequencyResponse`, `NDMap` or `Recording`, according to the file.

    Examples:
        A mode at 1 Hz, measured at vertices 2 and 0:

        >>> from pathlib import Path
        >>> _ = Path("edges.csv").write_text("u,v,w\\n0,1,1.5\\n1,2,2.5\\n")
        >>> _ = Path("modes.csv").write_text("frequency_hz,2,0\\n1.0,0.5,-0.25\\n")
        >>> graph, modes = gj.io.read_problem("edges.csv", "modes.csv")
        >>> print(graph.boundary, modes.eigenvalues.round(2), modes.boundary_values)
        (2, 0) [39.48] [[ 0.5  -0.25]]
    """
    network = network if isinstance(network, Network) else read_network(network)
    stated = Stated.of(quantity, direction, units, drive)
    graph, (found,) = read_tests(network, [data], boundary, stated)
    return graph, found


def _read_test(
    network: Network, data: PathLike, boundary: PathLike | None, stated: Stated
) -> tuple[Graph, Data]:
    if boundary is not None:
        graph = read_graph(network, boundary=boundary)
        return graph, _read_at_boundary(data, graph, stated)
    lookup = Lookup(network.vertices + network.held)
    with reading(data, "data"):
        texts, arrays = _load(data, lookup, stated, base_label(network.vertices))
        if unknown := [repr(text) for text in texts if lookup.get(text) is None]:
            raise InputError(
                f"Unknown label {listing(unknown)}: the graph has {listing(network.vertices, 5)}. "
                "Correct or remove that column."
            )
        labels = [lookup.get(text) for text in texts]
        require_distinct(labels, "the columns")
        # A finite-element code lists its supports among the shapes too.
        moving = [k for k, label in enumerate(labels) if label not in network.held]
        sensors, found = [labels[k] for k in moving], assemble(arrays, moving, len(texts))
    if held := [label for label in labels if label in network.held]:
        message = f"Columns of {data} that are at supports were not used: {listing(held)}."
        warnings.warn(message, Notice, 2)
    if "neumann" in arrays:
        warnings.warn(
            f"{data} holds Neumann data, but no boundary was given: its labels are taken for "
            "sensors.",
            Notice,
            2,
        )
    # Frequencies alone need no sensor, but a graph does: these stay silent.
    sensors = sensors or [part.vertices[0] for part in network.components()]
    return Graph.from_network(network, sensors=sensors), found


def read_tests(
    network: Network,
    paths: Sequence[PathLike],
    boundary: PathLike | None,
    stated: Stated,
) -> tuple[Graph, list[Data]]:
    """As `read_problem`, for several files. The graph has every sensor that any of them has, and a
    file's data are NaN at those that it lacks."""
    for k, path in enumerate(paths):
        if Path(path).resolve() in (Path(earlier).resolve() for earlier in paths[:k]):
            raise InputError(f"{path} is given twice, which would count it twice. Give it once.")
    problems = [_read_test(network, path, boundary, stated) for path in paths]
    stated.require_all_used()
    # Frequencies alone come with a placeholder for a sensor.
    lists = [graph.boundary if measured(data)[-1].size else () for graph, data in problems]
    sensors = tuple(dict.fromkeys(x for own in sorted(lists, key=len, reverse=True) for x in own))
    if boundary is not None or not sensors or len(paths) == 1:
        return problems[0][0], [data for _, data in problems]
    several = []
    for path, own, (_, data) in zip(paths, lists, problems, strict=True):
        with reading(path, "data"):
            several.append(data if own in ((), sensors) else at_sensors(data, own, sensors))
    return Graph.from_network(network, sensors=sensors), several


def without_copies(paths: Sequence[PathLike], several: list[Data]) -> list[Data]:
    """The data of these files, less those that repeat an earlier one."""
    originals = originals_of(several)
    for k, original in enumerate(originals):
        if original != k:
            message = f"{paths[k]} is a copy of {paths[original]}, and was left out."
            warnings.warn(message, Notice, 2)
    return [data for k, data in enumerate(several) if originals[k] == k]


def read_data(
    path: PathLike,
    graph: Graph,
    *,
    quantity: Quantity | None = None,
    direction: str | None = None,
    units: str | Sequence[str] | None = None,
    drive: Label | None = None,
) -> Data:
    """Read data of any kind, for a graph that has its boundary or sensors already.

    Whatever states a unit is converted to SI.

    Args:
        path: A table, a universal file, or an .npz or .mat file.
        graph: The graph. The file must have a column for each label in `graph.boundary`.
        quantity: What the sensors read, for a file that does not say: "displacement", "velocity" or
            "acceleration".
        direction: The axis to take from a universal file, such as "Z". No other format takes it.
        units: The units or sensitivities of channels whose file states none, such as "g". See
            `read_problem`.
        drive: The vertex at which the force was applied, for responses whose file does not say.

    Returns:
        A `Spectrum`, `FrequencyResponse`, `NDMap` or `Recording`, according to the file, with its
            columns in the order of `graph.boundary`.

    Examples:
        Columns are matched by their labels, and not by their order:

        >>> from pathlib import Path
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0, 2])
        >>> _ = Path("modes.csv").write_text("eigenvalue,2,0\\n1.0,0.5,-0.25\\n")
        >>> print(gj.io.read_data("modes.csv", graph).boundary_values)
        [[-0.25  0.5 ]]
    """
    found = _read_at_boundary(path, graph, stated := Stated.of(quantity, direction, units, drive))
    stated.require_all_used()
    return found


def _read_at_boundary(path: PathLike, graph: Graph, stated: Stated) -> Data:
    supports = graph._topology.held
    lookup = Lookup(graph._topology.vertices + supports)
    with reading(path, "data"):
        texts, arrays = _load(path, lookup, stated, base_of(graph))
        if not texts:
            return assemble(arrays, [], 0)
        labels = [text if (label := lookup.get(text)) is None else label for text in texts]
        require_distinct(labels, "the columns")
        column = {label: k for k, label in enumerate(labels)}
        wanted = set(graph.boundary)
        extra = [label for label in labels if label not in wanted]
        if missing := [label for label in graph.boundary if label not in column]:
            instead = f" It has the unknown label {listing(extra)} instead." if extra else ""
            raise InputError(
                f"There is no column for vertex {listing(missing)}.{instead} Give one for each "
                "boundary vertex."
            )
        if set(extra) - set(supports) and "boundary_values" not in arrays:
            raise InputError(
                f"Unknown label {listing(extra)}: it is not on the boundary. Correct the boundary."
            )
        if extra:
            warnings.warn(
                f"Columns of {path} that are not on the boundary were not used: {listing(extra)}.",
                Notice,
                2,
            )
        if not arrays.keys().isdisjoint(SIGNALS[2:]) and not graph.has_sensors:
            raise InputError("Force and displacement belong to sensors. Leave the boundary out.")
        return assemble(arrays, [column[label] for label in graph.boundary], len(texts))


def read_recording(path: PathLike, stated: Stated) -> tuple[list[Label], Recording]:
    """A time record and the labels of its columns, where there is no graph to match them to."""
    with reading(path, "data"):
        labels = _labels_in(path)
        texts, arrays = ([], {}) if labels == [] else _load(path, Lookup(labels or ()), stated)
        if "force" not in arrays:
            texts, arrays = with_base(texts, arrays, GROUND)
        elif GROUND in map(str.casefold, texts):
            message = (
                f"With no graph and beside a force, {GROUND} in {path} was taken for a vertex. If "
                "it is a shaken base, use estimate_response with the graph."
            )
            warnings.warn(message, Notice, 2)
        require_distinct(texts, "the columns")
        if "dt" not in arrays or "kernel" in arrays:
            raise InputError(
                "This is no time record. As a table, its header is "
                "time,force_LABEL,acceleration_LABEL,..."
            )
        found = assemble(arrays, list(range(len(texts))), len(texts))
    stated.require_all_used()
    assert isinstance(found, Recording)
    return typed(texts), found


def read_modes(path: PathLike, stated: Stated) -> tuple[list[Label], Spectrum]:
    """A spectrum and the labels of its columns, where there is no graph to match them to."""
    with reading(path, "data"):
        labels, lacking = [], InputError(f"These are no modes. {headers_in_words(['modes'])}")
        if suffix_of(path) not in ARRAY_SUFFIXES and not is_universal(
            path, raw := read_bytes(path)
        ):
            with naming_format(path, CONVERT):
                table = parse_table(path, read_text(path, raw), no_header)
            if not any(is_spectrum_header(row.cells) for row in table.rows):
                raise lacking
            labels = labels_in(table)
        texts, arrays = _load(path, Lookup(labels), stated)
        require_distinct(texts, "the columns")
        found = assemble(arrays, list(range(len(texts))), len(texts))
        if not isinstance(found, Spectrum):
            raise lacking
    return typed(texts), found


def _labels_in(path: PathLike) -> list[str] | None:
    """Those that a record names by itself; None for a universal file, which needs no list."""
    if suffix_of(path) in ARRAY_SUFFIXES:
        arrays = read_arrays(path)
        return as_texts(need(arrays, "labels")) if "dt" in arrays else []
    if is_universal(path, raw := read_bytes(path)):
        return None
    with naming_format(path, CONVERT):
        text = read_text(path, raw)
    table = labview_table(path, text) or parse_table(
        path, under_settings(text, is_record_header), is_record_header
    )
    header = table.header
    return [] if header is None else labels_in_header(header.cells)


def write_data(path: PathLike, graph: Graph, data: Data) -> None:
    """Write data, with the labels of their sensors, so that `read_data` can read them.

    Args:
        path: An .npz or .mat file. A spectrum or a frequency response may also go to a table, such
            as a .csv file.
        graph: The graph, whose `boundary` labels the columns.
        data: A `Spectrum`, `FrequencyResponse`, `NDMap` or `Recording`.

    Examples:
        >>> from pathlib import Path
        >>> graph = gj.Graph.from_edges([("a", "b"), ("b", "c")], sensors=["a", "c"])
        >>> gj.io.write_data("modes.csv", graph, gj.Spectrum([1.5], [[0.5, -0.25]]))
        >>> Path("modes.csv").read_text().splitlines()
        ['eigenvalue,a,c', '1.5,0.5,-0.25']
    """
    write_labelled(path, graph.boundary, data)


def write_labelled(path: PathLike, labels: Sequence[Label], data: Data) -> None:
    """As `write_data`, with the labels of the sensors in place of their graph."""
    require_writable(labels)
    values, own_arrays = measured(data)[-1], data_arrays(data)
    labels = labels if values.size else ()
    if values.shape[1 if isinstance(data, FrequencyResponse) else -1] != len(labels):
        raise InputError("The data do not have a column for each boundary vertex of this graph.")
    if isinstance(data, Spectrum) and suffix_of(path) not in ARRAY_SUFFIXES:
        return write_spectrum_table(path, labels, own_arrays)
    arrays = {"labels": label_array(labels), "drives": label_array(labels)} | own_arrays
    if not isinstance(data, FrequencyResponse):
        del arrays["drives"]
    elif suffix_of(path) not in ARRAY_SUFFIXES:
        return write_response_table(path, labels, arrays)
    return write_arrays(path, arrays)


def _load(path: PathLike, lookup: Lookup, stated: Stated, base: str | None = None) -> Loaded:
    """Each reader takes the `base` for one more vertex, which is then set apart."""
    stated = replace(stated, base=base)
    if base is not None and lookup.get(base) is None:
        lookup = Lookup([*lookup.exact.values(), base])
    raw, quantity = None if suffix_of(path) in ARRAY_SUFFIXES else read_bytes(path), stated.quantity
    has_directions = raw is not None and is_universal(path, raw)
    if raw is None:
        arrays = read_arrays(path)
        unlabelled = arrays.keys().isdisjoint(("labels", "boundary_values", "dt", "response"))
        texts = [] if unlabelled else as_texts(need(arrays, "labels"))
        if stated.drive is not None and "response" in arrays:
            arrays.setdefault("drives", np.array([stated.drive]))
        arrays = in_si(path, arrays, texts, stated)
    elif has_directions:
        texts, arrays = read_universal(path, raw, lookup, stated)
    else:
        with naming_format(path, CONVERT):
            texts, arrays = _from_table(path, read_text(path, raw), lookup, stated)
    if stated.direction is not None and not has_directions:
        raise InputError("--direction applies to a universal file only. Leave it out.")
    if "motion" in arrays and "dt" in arrays:
        if quantity is None:
            raise InputError(
                f"This is a time series, and does not say what its sensors read. {GIVE_QUANTITY}"
            )
        arrays[quantity] = arrays.pop("motion")
    if base is not None:
        texts, arrays = with_base(texts, arrays, base)
    if "response" in arrays:
        drives = as_texts(arrays.get("drives", texts))
        if unknown := [repr(text) for text in drives if lookup.get(text) is None]:
            raise InputError(f"Unknown label {listing(unknown)} among the drives. Correct it.")
        arrays["drives"] = [lookup.get(text) for text in drives]
    if stated.drive is not None and arrays.get("drives") != [lookup.get(stated.drive)]:
        holds = f"names {listing(arrays['drives'])}" if "response" in arrays else "has no responses"
        raise InputError(f"--drive is {stated.drive}, but the file {holds}. Leave the flag out.")
    if "response" in arrays and arrays["drives"] == [base] and "quantity" not in arrays:
        quantity = quantity or "acceleration"  # a ratio of two motions is the same in any
    return texts, arrays | {"quantity": _quantity(arrays, quantity)}


def _from_table(path: PathLike, text: str, lookup: Lookup, stated: Stated) -> Loaded:
    def heads_signals(cells: list[str]) -> bool:
        # A row that begins with a vertex belongs to a table of modes with a row for each sensor.
        is_record = is_record_header(cells) and lookup.get(cells[0]) is None
        return is_record or is_response_header(cells, lookup)

    if (table := labview_table(path, text)) and table.header:
        return read_record_table(table, table.header, lookup, stated)
    text = under_settings(text, heads_signals)
    # A table of modes has few lines, whichever way it runs.
    if text.count("\n") < MOST_TRANSPOSED and (
        table := transposed(parse_table(path, text, no_header), lookup)
    ):
        return read_spectrum_table(table, table.header or table.rows[0], lookup)
    # A lone name heads a list of frequencies only if it is not the title of a wider table.
    for least in (2, 1):
        table = parse_table(path, text, partial(_is_header, least))
        if (header := table.header) is None:
            continue
        usable = any(found and not found.fault for found in map(frequency_in, header.cells))
        if is_response_header(header.cells, lookup):
            read = read_response_table
        elif is_record_header(header.cells) and not usable:
            read = read_record_table
        else:
            return read_spectrum_table(table, header, lookup)
        table = with_row_of_units(without_footer(table, header), header)
        return read(table, table.header or header, lookup, stated)
    raise lacking_header(text, has_drive=stated.drive is not None)


def _is_header(least: int, cells: list[str]) -> bool:
    return len(cells) >= least and (is_spectrum_header(cells) or is_record_header(cells))


def _quantity(arrays: dict[str, Any], given: Quantity | None) -> str | None:
    stated = next((name for name in QUANTITIES if name in arrays), None)
    if "response" in arrays and "quantity" in arrays:
        stated = as_texts(arrays["quantity"])[0].lower()
    elif "response" in arrays and given is None:
        raise InputError(f"The file does not say what its sensors read. {GIVE_QUANTITY}")
    if given and given != stated and (stated or "response" not in arrays):
        holds = f"says that it holds {stated}" if stated else "holds no response to a force"
        raise InputError(f"--quantity is {given}, but the file {holds}. Leave the flag out.")
    return stated or given
