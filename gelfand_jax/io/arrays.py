"""Named arrays in .npz and .mat files. No pickle is ever loaded."""

import math
import zipfile
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..errors import InputError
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

ARRAY_SUFFIXES = (".npz", ".mat")


def read_arrays(path: PathLike) -> dict[str, Any]:
    """`format_version` is there only if this package wrote the file."""
    arrays = _read_npz(path) if suffix_of(path) == ".npz" else _read_mat(path)
    if "format_version" in arrays:
        require_version(np.asarray(arrays["format_version"]).item())
    return arrays


def write_arrays(path: PathLike, arrays: dict[str, Any]) -> None:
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


def _read_mat(path: PathLike) -> dict[str, Any]:
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            links = {name: file.get(name, getlink=True) for name in file}
            names = [
                k
                for k, link in links.items()
                if isinstance(link, h5py.HardLink) and str(k)[0] != "#"
            ]
            found = {str(name): _from_hdf5(file[name]) for name in names}
        return {name: value for name, value in found.items() if value is not None}
    for _, shape, kind in scipy.io.whosmat(path):
        if kind == "sparse":
            require_sane(max(shape), MOST_VERTICES, "rows")
        else:
            require_sane(8 * math.prod(shape), MOST_BYTES, "bytes")
    arrays = {
        k: x for k, x in scipy.io.loadmat(path, spmatrix=False).items() if not k.startswith("__")
    }
    # The SuiteSparse collection wraps each matrix in a struct.
    if "Problem" in arrays and "A" in (arrays["Problem"].dtype.names or ()):
        arrays["A"] = arrays.pop("Problem")["A"].item()
    return arrays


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
