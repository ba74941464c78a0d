"""Saving a running fit, to resume it."""

import hashlib
import time
import warnings
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ...data.kinds import DataSets
from ...errors import InputError, Notice
from ...estimation.progress import Progress
from ...graph.graph import Graph
from ..arrays import read_arrays, write_arrays
from ..files import PathLike, cause_of, check_output, reading

# The fields of `Progress` that a fit can go on from.
STORED = ("method", "attempt", "stage", "steps", "misfit", "mu")
# Each array of the problem is remembered by this many random projections.
PROJECTIONS = 3
# Arrays differ by rounding only if they agree to their precision to this power. That is 4e-10 of
# their norm in 64 bits, and 7e-5 in 32.
ROUNDING_POWER = 0.6


class Checkpoint:
    """A file in which a long fit saves its progress, so that it can be resumed.

    Pass it to `reconstruct` as `progress`, and its `load()` as `resume`.

    Args:
        path: An .npz file, which need not exist yet. One that belongs to another graph or to other
            data is refused, and not overwritten. Data that differ only by rounding are the same, so
            they may be simulated again, even on another device.
        graph: The graph of the fit.
        data: The data of the fit: one data set, or a list of them.
        interval: The least time between two writes, in seconds.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> noisy = gj.add_noise(modes, 0.001, jax.random.key(0))
        >>> checkpoint = gj.io.Checkpoint("fit.npz", graph, noisy)
        >>> result = gj.reconstruct(
        ...     graph, noisy, noise=0.001, progress=checkpoint, resume=checkpoint.load()
        ... )
        >>> print(checkpoint.load().method, checkpoint.load().mu.shape)
        modal-fit (3,)
    """

    def __init__(
        self, path: PathLike, graph: Graph, data: DataSets, *, interval: float = 2.0
    ) -> None:
        check_output(path, suffixes=[".npz"])
        digest = hashlib.sha256()
        # The digest is stored, so what it covers must stay as it is: the real part of each array.
        leaves = graph._topology.ends, *jax.tree.leaves((graph, data))
        arrays = [np.asarray(leaf) for leaf in leaves if eqx.is_array_like(leaf)]
        for array in arrays:
            digest.update(np.asarray(np.real(array), "<f8").tobytes())
        self._path, self._interval, self._problem = path, interval, digest.hexdigest()
        self._outline, self._projections, self._slack = _sketch(arrays)
        self._written, self._size = -np.inf, len(graph.interior)
        self.load()  # so that a file of another kind is refused before it is overwritten

    def __call__(self, progress: Progress) -> None:
        """Save a snapshot, unless one was saved less than `interval` seconds ago.

        Of several hosts, only host 0 writes. A write that fails gets a notice, and the fit goes on.

        Args:
            progress: The snapshot, from a running fit.
        """
        if time.monotonic() - self._written >= self._interval and jax.process_index() == 0:
            stored = {name: getattr(progress, name) for name in STORED}
            sketch = {"outline": self._outline, "projections": self._projections}
            try:
                write_arrays(self._path, stored | {"problem": self._problem} | sketch)
            except (InputError, OSError) as error:
                message = f"The fit goes on without its checkpoint. {cause_of(error)}"
                warnings.warn(message, Notice, 2)
            self._written = time.monotonic()

    def load(self) -> Progress | None:
        """Read the snapshot that was saved last. Every host gets that of host 0.

        Returns:
            A `Progress` to pass as `resume`, or None if there is no file yet.
        """
        if jax.process_count() == 1:
            return self._read()
        from jax.experimental.multihost_utils import broadcast_one_to_all

        # Hosts need not share a disk, and host 0 may overwrite the file before the others read it.
        numbers, fault = np.zeros(5 + self._size), None
        try:
            if jax.process_index() == 0 and (found := self._read()) is not None:
                numbers = np.r_[1, found.attempt, found.stage, found.steps, found.misfit, found.mu]
        except InputError as error:
            numbers[0], fault = -1, error
        state, attempt, stage, steps, misfit, *mu = np.asarray(broadcast_one_to_all(numbers))
        if state < 0:
            raise fault or InputError(f"Host 0 cannot resume from {self._path}.")
        return (
            Progress("", int(attempt), int(stage), int(steps), misfit, np.array(mu))
            if state
            else None
        )

    def _read(self) -> Progress | None:
        if not Path(self._path).exists():
            return None
        with reading(self._path, "a checkpoint"):
            arrays = read_arrays(self._path)
            if not self._is_of_this_problem(arrays):
                raise InputError(
                    "This is not a checkpoint of this graph and these data. Choose another name, "
                    "or delete it."
                )
            values = [arrays[name] for name in STORED]
            return Progress(*(value if value.ndim else value.item() for value in values))

    def _is_of_this_problem(self, stored: dict[str, Any]) -> bool:
        """The files of early releases have only the digest."""
        if str(stored.get("problem")) == self._problem:
            return True
        return str(stored.get("outline")) == self._outline and bool(
            (np.abs(stored["projections"] - self._projections) <= self._slack).all()
        )


def _sketch(
    arrays: list[np.ndarray],
) -> tuple[str, Float[np.ndarray, "floats projections"], Float[np.ndarray, "floats 1"]]:
    """A digest of all that rounding cannot change; and for each array of floats, its projections
    and how far rounding may move them. A GPU adds in no fixed order, so it never repeats a result
    to the last bit."""
    outline, projections, slack = hashlib.sha256(), [], []
    for array in arrays:
        outline.update(str(array.shape).encode())
        if array.dtype.kind not in "fc":
            outline.update(array.astype("<i8").tobytes())
            continue
        outline.update(np.packbits(is_finite := np.isfinite(array)).tobytes())
        values = array[is_finite].astype(np.result_type(array, float)).view(float)
        random = np.random.default_rng(0)
        projections.append(
            [values @ random.uniform(-1, 1, len(values)) for _ in range(PROJECTIONS)]
        )
        slack.append([np.finfo(array.dtype).eps ** ROUNDING_POWER * np.linalg.norm(values)])
    return outline.hexdigest(), np.array(projections), np.array(slack)
