"""Named arrays in .npz and .mat files. No pickle is ever loaded."""

import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import InputError, Notice
from .files import (
    FORMAT_VERSION,
    MOST_BYTES,
    MOST_VERTICES,
    PathLike,
    require_sane,
    require_version,
    suffix_of,
    writing,
)
from .labels import clean
from .sources import plain_file

ARRAY_SUFFIXES = (".npz", ".mat")
LABELS, DEEPEST_STRUCT = ("labels", "drives", "quantity"), 3


def read_arrays(path: PathLike) -> dict[str, Any]:
    """`format_version` is there only if this package wrote the file."""
    with plain_file(path) as file:
        arrays = _read_npz(file) if suffix_of(path) == ".npz" else _read_mat(file)
    if "format_version" in arrays:
        require_version(np.asarray(arrays["format_version"]).item())
    return arrays


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
    import scipy.io

    arrays = {"format_version": FORMAT_VERSION} | {
        name: np.asarray(x) for name, x in arrays.items()
    }
    with writing(path, ARRAY_SUFFIXES) as scratch:
        if suffix_of(path) == ".npz":
            np.savez(scratch, allow_pickle=False, **arrays)
        else:
            # MATLAB keeps lists of text as cell arrays.
            cells = {
                k: x.astype(object) for k, x in arrays.items() if np.ndim(x) and x.dtype.kind == "U"
            }
            scipy.io.savemat(scratch, arrays | cells, oned_as="column")


def as_texts(array: Any) -> list[str]:
    """Labels, however they were stored: numbers, text, bytes or cells."""
    items = (np.asarray(item).ravel()[0] if np.size(item) else "" for item in np.ravel(array))
    return [clean(item.decode() if isinstance(item, bytes) else item) for item in items]


def _read_npz(path: PathLike) -> dict[str, Any]:
    if not zipfile.is_zipfile(path):
        raise InputError(
            "This is not an .npz archive, or it is cut short. Write it with numpy.savez."
        )
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            with archive.open(member) as file:
                old = np.lib.format.read_magic(file) == (1, 0)
                header = (
                    np.lib.format.read_array_header_1_0
                    if old
                    else np.lib.format.read_array_header_2_0
                )
                shape, _, dtype = header(file)
            if dtype.hasobject:
                raise InputError(
                    f"{member.filename} holds Python objects, and a pickle is never loaded. Save "
                    "plain arrays, such as np.array(labels, dtype=str)."
                )
            require_sane(math.prod(shape) * dtype.itemsize, MOST_BYTES, "bytes")
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _read_mat(path: Path) -> dict[str, Any]:
    """A field of a struct is there as struct.field, and under its own name if that is free."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            found = _members(file)
    else:
        found = _read_classic(path)
    if unread := [name for name, value in found.items() if value is None and name.endswith(LABELS)]:
        message = f"{unread[0]} is a MATLAB string or object, which cannot be read. Use cellstr."
        warnings.warn(message, Notice, 4)
    arrays = {name: value for name, value in found.items() if value is not None}
    fields = [name.rpartition(".")[2] for name in arrays]
    return {
        k: x for k, x in zip(fields, arrays.values(), strict=True) if fields.count(k) == 1
    } | arrays


def _read_classic(path: Path) -> dict[str, Any]:
    import scipy.io
    from scipy.io.matlab import MatlabOpaque

    with path.open("rb") as file:
        if (start := file.read(128)) and b"\0" not in start and not start.startswith(b"MATLAB"):
            raise InputError(
                "This is a text file, and no MAT-file. Write it with save -v7, or name it .txt."
            )
    try:
        declared = scipy.io.whosmat(path)
    except TypeError:  # it cannot list an object
        declared = []
    for _, shape, kind in declared:
        if kind == "sparse":
            require_sane(max(shape), MOST_VERTICES, "rows")
        else:
            require_sane(8 * math.prod(shape), MOST_BYTES, "bytes")

    def flattened(name: str, value: Any) -> dict[str, Any]:
        if isinstance(value, MatlabOpaque):
            return {as_texts(value.ravel()[0][0])[0] if name == "None" else name: None}
        if not value.dtype.names:
            return {name: value}
        fields = value.dtype.names if value.size == 1 else ()
        return {
            k: x
            for field in fields
            for k, x in flattened(f"{name}.{field}", value[field].item()).items()
        }

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # several objects
        variables = scipy.io.loadmat(path, spmatrix=False)
    named = (flattened(k, x) for k, x in variables.items() if not k.startswith("__"))
    return {name: value for found in named for name, value in found.items()}


def _members(group: Any, prefix: str = "") -> dict[str, Any]:
    import h5py

    found: dict[str, Any] = {}
    for name in group:
        if name[0] == "#" or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if "MATLAB_object_decode" in item.attrs:
            found[prefix + name] = None
        elif isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
            found |= (
                _members(item, f"{prefix}{name}.") if prefix.count(".") < DEEPEST_STRUCT else {}
            )
        else:
            found[prefix + name] = _from_hdf5(item)
    return found


def _from_hdf5(item: Any) -> Any:
    """A variable of a version 7.3 file, which stores its arrays transposed."""
    if "MATLAB_sparse" in item.attrs:
        rows = int(item.attrs["MATLAB_sparse"])
        require_sane(rows, MOST_VERTICES, "rows")
        values, indices, starts = (
            _from_hdf5(item[k]).ravel() if k in item else [] for k in ("data", "ir", "jc")
        )
        matrix = sp.csc_array(
            (values, np.asarray(indices, int), np.asarray(starts, int)), (rows, len(starts) - 1)
        )
        matrix.check_format()
        return matrix
    if not hasattr(item, "shape"):
        return None
    if item.external or item.is_virtual:
        raise InputError(f"{item.name} points into other files. Save the data in this one.")
    require_sane(math.prod(item.shape) * item.dtype.itemsize, MOST_BYTES, "bytes")
    array, kind = np.asarray(item[()]).T, item.attrs.get("MATLAB_class")
    if kind in (b"char", "char"):
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    if array.dtype.hasobject:
        return np.array([as_texts(_from_hdf5(item.file[cell]))[0] for cell in array.ravel()])
    return array
