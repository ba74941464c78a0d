"""Between data and the named arrays that stand for them in any file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...core.checks import as_numbers, as_real
from ...data.kinds import Data
from ...data.measurement import Measurement
from ...errors import InputError, listing
from ...forward.nd import NDMap
from ...forward.recording import Recording, arguments_of
from ...forward.response import FrequencyResponse
from ...forward.spectrum import Spectrum
from ...forward.transfer import QUANTITIES
from ...graph.edges import Label
from ..text.headers import from_hertz, hertz_std_to_eigenvalue

SIGNALS = ("neumann", "dirichlet", "force", *QUANTITIES)
# The other arrays that have an axis over the sensors.
BY_SENSOR = ("boundary_values", "boundary_std", "response", "std", "coherence")


def data_arrays(data: Data) -> dict[str, Any]:
    """The data, under the names that they have in a file."""
    if isinstance(data, Spectrum):
        return _spectrum_arrays(data)
    if isinstance(data, Measurement):
        raise InputError("A Measurement holds a function, which no file can. Save its values.")
    if isinstance(data, NDMap):
        stated = {} if data.std is None else {"std": data.std}
        return {"dt": data.dt, "kernel": data.kernel} | stated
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


def at_sensors(data: Data, own: Sequence[Label], sensors: Sequence[Label]) -> Data:
    """Data of their `own` sensors, laid out for all of these. The others have no force and no
    reading."""
    arrays, order = data_arrays(data), [own.index(x) if x in own else len(own) for x in sensors]
    if isinstance(data, NDMap):
        if len(own) < len(sensors):
            raise InputError("An ND map must have every sensor that the other files have.")
        return assemble(arrays, order, len(own))
    axis = 1 if isinstance(data, FrequencyResponse) else -1
    for name in arrays.keys() & {*SIGNALS, *BY_SENSOR}:
        blank = np.take(arrays[name], [0], axis) * (0 if name in ("force", "neumann") else np.nan)
        arrays[name] = np.concatenate([arrays[name], blank], axis)
    if isinstance(data, FrequencyResponse):
        arrays["drives"] = data.drives or own
    return assemble(arrays, order, len(own) + 1)


def label_array(labels: Sequence[Label]) -> np.ndarray:
    whole = all(isinstance(label, int) for label in labels)
    return np.array(labels if whole else [str(label) for label in labels])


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


def need(arrays: dict[str, Any], name: str) -> Any:
    if name not in arrays:
        raise InputError(
            f"There is no array named {name}, only {listing(arrays) or 'nothing'}. Beside labels, "
            "give eigenvalues and boundary_values; or dt and kernel; or dt, neumann and "
            "dirichlet; or dt, force and displacement; or frequency_hz, drives and response."
        )
    return arrays[name]


def _frequency_response(arrays: dict[str, Any], order: list[int], width: int) -> FrequencyResponse:
    hertz, tables = np.ravel(need(arrays, "frequency_hz")), {}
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


def assemble(arrays: dict[str, Any], order: list[int], width: int) -> Data:
    def columns(name: str, axes: int) -> np.ndarray:
        convert = as_numbers if name == "boundary_values" else as_real
        array: Any = np.asarray(convert(need(arrays, name), name))
        if width == 1 and array.ndim < axes:  # MATLAB drops a last axis of length 1
            array = array.reshape(array.shape + (1,) * (axes - array.ndim))
        if array.ndim != axes or array.shape[-1] != width:
            hint = " It looks transposed." if array.shape[:1] == (width,) else ""
            raise InputError(
                f"{name} has shape {array.shape}; give {axes} axes, the last one for the {width} "
                f"labels.{hint}"
            )
        return array[..., order]

    def scalar(name: str) -> Any:
        return np.squeeze(need(arrays, name))

    if "kernel" in arrays:
        kernel, std = arrays["kernel"] if width > 1 else columns("kernel", 3), arrays.get("std")
        if std is not None and width == 1:
            std = np.reshape(std, (-1, 1, 1))
        whole = NDMap(kernel, scalar("dt"), std=std)
        kernel = columns("kernel", 3)[:, order]
        std = None if whole.std is None else np.asarray(whole.std)[:, order][..., order]
        return NDMap(kernel, whole.dt, std=std)
    if "response" in arrays:
        return _frequency_response(arrays, order, width)
    if names := [name for name in SIGNALS if name in arrays]:
        count = float(scalar("substeps")) if "substeps" in arrays else None  # MATLAB has floats
        substeps: Any = count and (int(count) if count.is_integer() else count)
        signals: dict[str, Any] = {name: columns(name, 3) for name in names}
        if "ground" in arrays:
            signals["ground"] = _of_each_shot(arrays["ground"], len(signals[names[0]]))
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
    shapes = columns("boundary_values", 2) if width else None
    errors = columns("boundary_std", 2) if "boundary_std" in arrays else None
    if "modal_mass" in arrays and shapes is not None:
        roots = np.sqrt(_modal_masses(arrays["modal_mass"], len(shapes)))[:, None]
        shapes, errors = shapes / roots, None if errors is None else errors / roots
    return Spectrum(np.atleast_1d(eigenvalues), shapes, eigenvalue_std=std, boundary_std=errors)


def _of_each_shot(ground: Any, shots: int) -> np.ndarray:
    """The signal of a single shot may be a plain list, or a column as MATLAB has it."""
    ground = np.asarray(ground)
    is_list = shots == 1 and ground.size == max(ground.shape, default=0)
    return ground.reshape(1, -1) if is_list else ground


def _modal_masses(given: Any, modes: int) -> np.ndarray:
    masses = np.ravel(as_real(given, "modal_mass"))
    if len(masses) not in (1, modes) or not (np.isfinite(masses) & (masses > 0)).all():
        raise InputError(
            f"modal_mass is {listing(masses)}. Give a positive number for each of the {modes} "
            "modes, or leave it out."
        )
    return masses
