"""Files of spectra, frequency responses, ND maps and recordings."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import as_numbers, as_real
from ..errors import InputError, Notice, listing
from ..forward.nd import NDMap
from ..forward.noise import Data, measured
from ..forward.recording import Recording, arguments_of
from ..forward.response import FrequencyResponse
from ..forward.spectrum import Spectrum
from ..forward.transfer import QUANTITIES, Quantity
from ..graph.edges import Label, require_distinct
from ..graph.graph import Graph
from ..graph.network import Network
from .arrays import ARRAY_SUFFIXES, as_texts, read_arrays, write_arrays
from .files import PathLike, reading, suffix_of
from .graphs import read_graph, read_network
from .labels import Lookup, require_writable
from .response_table import is_response_header, read_response_table, write_response_table
from .spectrum_table import (
    from_hertz,
    hertz_std_to_eigenvalue,
    read_frequency_table,
    read_spectrum_table,
    write_spectrum_table,
)

SIGNALS = ("neumann", "dirichlet", "force", *QUANTITIES)


def read_problem(
    network: Network | PathLike,
    data: PathLike,
    *,
    boundary: PathLike | None = None,
    quantity: Quantity | None = None,
) -> tuple[Graph, Data]:
    """A graph and its data. Without a `boundary` table, the labels in the data are sensors.

    `quantity` says what the sensors read, for a table that does not.
    """
    network = network if isinstance(network, Network) else read_network(network)
    if boundary is not None:
        graph = read_graph(network, boundary=boundary)
        return graph, read_data(data, graph, quantity=quantity)
    lookup = Lookup(network.vertices)
    with reading(data, "data"):
        texts, arrays = _load(data, lookup, quantity)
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


def read_data(path: PathLike, graph: Graph, *, quantity: Quantity | None = None) -> Data:
    """Data of any kind, in the order of `graph.boundary`."""
    lookup = Lookup(graph._topology.vertices)
    with reading(path, "data"):
        texts, arrays = _load(path, lookup, quantity)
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
        if not arrays.keys().isdisjoint(SIGNALS[2:]) and not graph.has_sensors:
            raise InputError("Force and displacement belong to sensors. Leave the boundary out.")
        return _assemble(arrays, [column[label] for label in graph.boundary], len(texts))


def write_data(path: PathLike, graph: Graph, data: Data) -> None:
    """Write .npz or .mat; a spectrum or a frequency response may also be a table."""
    require_writable(graph.boundary)
    labels = graph.boundary if measured(data)[-1].size else ()
    if measured(data)[-1].shape[1 if isinstance(data, FrequencyResponse) else -1] != len(labels):
        raise InputError("The data do not have a column for each boundary vertex of this graph.")
    if isinstance(data, Spectrum) and suffix_of(path) not in ARRAY_SUFFIXES:
        return write_spectrum_table(path, labels, data_arrays(data))
    arrays = {"labels": label_array(labels), "drives": label_array(labels)} | data_arrays(data)
    if not isinstance(data, FrequencyResponse):
        del arrays["drives"]
    elif suffix_of(path) not in ARRAY_SUFFIXES:
        return write_response_table(path, labels, arrays)
    return write_arrays(path, arrays)


def data_arrays(data: Data) -> dict[str, Any]:
    """The data, under the names that they have in a file."""
    if isinstance(data, Spectrum):
        return _spectrum_arrays(data)
    if isinstance(data, NDMap):
        return {"dt": data.dt, "kernel": data.kernel}
    if isinstance(data, Recording):
        # Without the entry, a file of ours would be read as the wave scheme.
        arrays = arguments_of(data) | {
            "continuous": np.nan if data.continuous is None else float(data.continuous)
        }
    else:
        arrays = {
            "frequency_hz": data.frequencies,
            "response": data.values,
            "quantity": data.quantity,
        }
        arrays |= {
            "drives": data.drives and label_array(data.drives),
            "std": data.std,
            "coherence": data.coherence,
        }
    return {name: x for name, x in arrays.items() if x is not None}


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


def _load(
    path: PathLike, lookup: Lookup, quantity: Quantity | None
) -> tuple[list[str], dict[str, Any]]:
    """The sensors' labels as text, and the arrays under their names in an .npz file."""
    if suffix_of(path) in ARRAY_SUFFIXES:
        arrays = read_arrays(path)
        unlabelled = arrays.keys().isdisjoint(("labels", "boundary_values", "dt", "response"))
        texts = [] if unlabelled else as_texts(_need(arrays, "labels"))
    elif (table := read_frequency_table(path)).header and is_response_header(table.header.cells):
        texts, arrays = read_response_table(table, table.header)
    else:
        texts, arrays = read_spectrum_table(table, lookup)
    if "response" in arrays:
        drives = as_texts(arrays.get("drives", texts))
        if unknown := [repr(text) for text in drives if lookup.get(text) is None]:
            raise InputError(f"Unknown label {listing(unknown)} among the drives. Correct it.")
        arrays["drives"] = [lookup.get(text) for text in drives]
    return texts, arrays | {"quantity": _quantity(arrays, quantity)}


def _quantity(arrays: dict[str, Any], given: Quantity | None) -> str | None:
    stated = next((name for name in QUANTITIES if name in arrays), None)
    if "response" in arrays and "quantity" in arrays:
        stated = as_texts(arrays["quantity"])[0].lower()
    elif "response" in arrays and given is None:
        raise InputError(
            "The file does not say what its sensors read. Give --quantity displacement, velocity "
            "or acceleration, each for a unit of force."
        )
    if given and given != stated and (stated or "response" not in arrays):
        holds = f"says that it holds {stated}" if stated else "holds no response to a force"
        raise InputError(f"--quantity is {given}, but the file {holds}. Leave the flag out.")
    return stated or given


def _is_continuous(arrays: dict[str, Any]) -> bool | None:
    if "continuous" not in arrays:
        return False if "format_version" in arrays else None
    stated = np.asarray(arrays["continuous"])
    if (
        stated.size != 1
        or stated.dtype.kind not in "biuf"
        or np.nan_to_num(stated).item() not in (0, 1)
    ):
        raise InputError("continuous must be 1 for real time, 0 for the wave scheme, or NaN.")
    return None if np.isnan(stated).item() else bool(stated.item())


def _need(arrays: dict[str, Any], name: str) -> Any:
    if name not in arrays:
        raise InputError(
            f"There is no array named {name}, only {listing(arrays) or 'nothing'}. Beside labels, "
            "give eigenvalues and boundary_values; or dt and kernel; or dt, neumann and "
            "dirichlet; or dt, force and displacement; or frequency_hz, drives and response."
        )
    return arrays[name]


def _frequency_response(arrays: dict[str, Any], order: list[int], width: int) -> FrequencyResponse:
    hertz, tables = np.ravel(_need(arrays, "frequency_hz")), {}
    shape = len(hertz), width, len(arrays["drives"])
    for name in arrays.keys() & {"response", "std", "coherence"}:
        table = np.asarray(arrays[name])
        # MATLAB drops a last axis of length 1.
        if (*table.shape, 1, 1)[:3] != shape or table.ndim > 3:
            raise InputError(
                f"{name} has shape {table.shape}, not (lines, labels, drives) = {shape}."
            )
        tables[name] = table.reshape(shape)[:, order]
    return FrequencyResponse(
        hertz, tables.pop("response"), arrays["drives"], quantity=arrays["quantity"], **tables
    )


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
    if "response" in arrays:
        return _frequency_response(arrays, order, width)
    if names := [name for name in SIGNALS if name in arrays]:
        count = float(scalar("substeps")) if "substeps" in arrays else None  # MATLAB has floats
        substeps: Any = count and (int(count) if count.is_integer() else count)
        signals: dict[str, Any] = {name: columns(name, 3) for name in names}
        return Recording(
            **signals, dt=scalar("dt"), substeps=substeps, continuous=_is_continuous(arrays)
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
