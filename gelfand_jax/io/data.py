"""Files of spectra, ND maps and recordings."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import as_numbers, as_real
from ..errors import InputError, Notice, listing
from ..forward.nd import NDMap
from ..forward.noise import Data, measured
from ..forward.recording import Recording
from ..forward.spectrum import Spectrum
from ..graph.edges import Label, require_distinct
from ..graph.graph import Graph
from ..graph.network import Network
from .arrays import ARRAY_SUFFIXES, as_texts, read_arrays, write_arrays
from .files import PathLike, reading, suffix_of
from .graphs import read_graph, read_network
from .labels import Lookup, require_writable
from .spectrum_table import (
    from_hertz,
    hertz_std_to_eigenvalue,
    read_spectrum_table,
    write_spectrum_table,
)

SIGNALS = (("neumann", "dirichlet"), ("force", "displacement"))


def read_problem(
    network: Network | PathLike, data: PathLike, *, boundary: PathLike | None = None
) -> tuple[Graph, Data]:
    """A graph and its data. Without a `boundary` table, the labels in the data are sensors."""
    network = network if isinstance(network, Network) else read_network(network)
    if boundary is not None:
        graph = read_graph(network, boundary=boundary)
        return graph, read_data(data, graph)
    lookup = Lookup(network.vertices)
    with reading(data, "data"):
        texts, arrays = _load(data, lookup)
        if unknown := [repr(text) for text in texts if lookup.get(text) is None]:
            raise InputError(
                f"Unknown label {listing(unknown)}: the graph has {listing(network.vertices, 5)}. "
                "Correct or remove that column."
            )
        sensors = [lookup.get(text) for text in texts]
        require_distinct(sensors, "the columns")
        found = _assemble(arrays, list(range(len(texts))), len(texts))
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


def read_data(path: PathLike, graph: Graph) -> Data:
    """A spectrum (table, .npz or .mat), ND map or recording, in the order of `graph.boundary`."""
    lookup = Lookup(graph._topology.vertices)
    with reading(path, "data"):
        texts, arrays = _load(path, lookup)
        if not texts:
            return _assemble(arrays, [], 0)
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
        if extra and "boundary_values" not in arrays:
            raise InputError(
                f"Unknown label {listing(extra)}: it is not on the boundary. Correct the boundary."
            )
        if extra:
            warnings.warn(
                f"Columns of {path} that are not on the boundary were not used: {listing(extra)}.",
                Notice,
                2,
            )
        if "force" in arrays and not graph.has_sensors:
            raise InputError("Force and displacement belong to sensors. Leave the boundary out.")
        return _assemble(arrays, [column[label] for label in graph.boundary], len(texts))


def write_data(path: PathLike, graph: Graph, data: Data) -> None:
    """Write a spectrum as a table, .npz or .mat; an ND map or a recording as .npz or .mat."""
    require_writable(graph.boundary)
    labels = graph.boundary if measured(data)[-1].size else ()
    if measured(data)[-1].shape[-1] != len(labels):
        raise InputError("The data do not have a column for each boundary vertex of this graph.")
    if isinstance(data, Spectrum) and suffix_of(path) not in ARRAY_SUFFIXES:
        return write_spectrum_table(path, labels, data_arrays(data))
    return write_arrays(path, {"labels": label_array(labels)} | data_arrays(data))


def data_arrays(data: Data) -> dict[str, Any]:
    """The data, under the names that they have in a file."""
    if isinstance(data, Spectrum):
        return _spectrum_arrays(data)
    if isinstance(data, NDMap):
        return {"dt": data.dt, "kernel": data.kernel}
    arrays = dict(zip(SIGNALS[data.forced], (data.source, data.response), strict=True))
    return arrays | {"dt": data.dt} | ({"substeps": data.substeps} if data.substeps else {})


def _spectrum_arrays(spectrum: Spectrum) -> dict[str, Any]:
    values = np.asarray(spectrum.boundary_values)
    if spectrum.remainder is not None:
        values = values + 1j * np.asarray(spectrum.remainder)
    errors = {"eigenvalue_std": spectrum.eigenvalue_std, "boundary_std": spectrum.boundary_std}
    stated = {name: x for name, x in errors.items() if x is not None}
    return {"eigenvalues": spectrum.eigenvalues, "boundary_values": values} | stated


def label_array(labels: Sequence[Label]) -> np.ndarray:
    whole = all(isinstance(label, int) for label in labels)
    return np.array(labels if whole else [str(label) for label in labels])


def _load(path: PathLike, lookup: Lookup) -> tuple[list[str], dict[str, Any]]:
    if suffix_of(path) not in ARRAY_SUFFIXES:
        return read_spectrum_table(path, lookup)
    arrays = read_arrays(path)
    if arrays.keys().isdisjoint(("labels", "boundary_values", "dt")):
        return [], arrays
    return as_texts(_need(arrays, "labels")), arrays


def _need(arrays: dict[str, Any], name: str) -> Any:
    if name not in arrays:
        raise InputError(
            f"There is no array named {name}, only {listing(arrays) or 'nothing'}. Beside labels, "
            "give eigenvalues and boundary_values; or dt and kernel; or dt, neumann and "
            "dirichlet; or dt, force and displacement."
        )
    return arrays[name]


def _assemble(arrays: dict[str, Any], order: list[int], width: int) -> Data:
    def columns(name: str, axes: int) -> np.ndarray:
        convert = as_numbers if name == "boundary_values" else as_real
        array = np.asarray(convert(_need(arrays, name), name))
        if array.ndim != axes or array.shape[-1] != width:
            hint = " It looks transposed." if array.shape[:1] == (width,) else ""
            raise InputError(
                f"{name} has shape {array.shape}; give {axes} axes, the last one for the {width} "
                f"labels.{hint}"
            )
        return array[..., order]

    def scalar(name: str) -> Any:
        return np.squeeze(_need(arrays, name))

    if "kernel" in arrays:
        whole = NDMap(arrays["kernel"], scalar("dt"))
        return NDMap(columns("kernel", 3)[:, order], whole.dt)
    for names in SIGNALS:
        if not arrays.keys().isdisjoint(names):
            count = float(scalar("substeps")) if "substeps" in arrays else None  # MATLAB has floats
            substeps: Any = count and (int(count) if count.is_integer() else count)
            return Recording(
                **{name: columns(name, 3) for name in names}, dt=scalar("dt"), substeps=substeps
            )
    if "frequency_hz" in arrays and "eigenvalues" not in arrays:
        eigenvalues = from_hertz(scalar("frequency_hz"))
    else:
        eigenvalues = scalar("eigenvalue" if "eigenvalue" in arrays else "eigenvalues")
    std = np.atleast_1d(scalar("eigenvalue_std")) if "eigenvalue_std" in arrays else None
    if "frequency_hz_std" in arrays:
        std = np.atleast_1d(
            hertz_std_to_eigenvalue(*map(scalar, ("frequency_hz_std", "frequency_hz")))
        )
    return Spectrum(
        np.atleast_1d(eigenvalues),
        columns("boundary_values", 2) if width else None,
        eigenvalue_std=std,
        boundary_std=columns("boundary_std", 2) if "boundary_std" in arrays else None,
    )
