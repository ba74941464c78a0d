"""The methods side by side, on the same noisy data."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ..core.checks import as_count, as_positive
from ..core.devices import AXIS, Devices, as_mesh, gather, scatter
from ..forward.noise import NoiseKind, add_noise
from ..forward.spectrum import Spectrum, boundary_spectrum
from ..graph.graph import Graph, checked_mu
from ..inverse.method import Method
from ..inverse.reconstruct import reconstruct
from .fisher import cramer_rao
from .sensitivity import usable_methods

# A batch waits for its slowest draw, and holds all their Jacobians at once.
MOST_IN_BATCH, BATCH_ENTRIES = 4, 20_000_000


@dataclass(frozen=True)
class Score:
    """One method at one noise level. Errors are relative L2 errors, as fractions.

    A draw with a missing weight has an infinite error. `flagged` is the share of draws whose
    status was not ok, `seconds` the time for a draw once compiled, and `bound_ratio` the
    median error over the Cramer-Rao bound.
    """

    method: str
    noise: float
    draws: int
    error_q10: float
    error_median: float
    error_q90: float
    flagged: float
    seconds: float
    bound: float
    bound_ratio: float


def compare(
    graph: Graph,
    mu: Any,
    noise: Sequence[float] = (0.0, 1e-3, 5e-3),
    *,
    draws: int = 20,
    seed: int = 0,
    modes: int | None = None,
    kind: NoiseKind = "relative",
    methods: Sequence[Method] | None = None,
    devices: Devices = None,
    progress: Callable[[str], None] | None = None,
) -> list[Score]:
    """Simulate spectra from mu, add noise, and score each method. No method is told the noise.

    Draws are batched with `vmap`, and shared out over `devices`.
    """
    mu = checked_mu(graph, mu).astype(float)
    levels = [float(as_positive(level, "A noise level", or_zero=True)) for level in noise]
    draws, mesh = as_count(draws, "draws"), as_mesh(devices)
    spectrum, key = boundary_spectrum(graph, mu, modes), jax.random.key(as_count(seed, "seed", 0))
    unit_bound = np.linalg.norm(
        cramer_rao(graph, mu, 1.0, modes=modes, kind=kind)
    ) / np.linalg.norm(mu)
    each = np.clip(BATCH_ENTRIES // (spectrum.boundary_values.size * len(mu)), 1, MOST_IN_BATCH)
    batch = min(int(each) * (1 if mesh is None else mesh.size), draws)
    scores = []
    for method in usable_methods(graph, modes) if methods is None else methods:
        run = (
            _batched(graph, method, key, kind, mesh)
            .lower(spectrum, 0.0, np.arange(batch))
            .compile()
        )
        for level in levels:
            if progress is not None:
                progress(f"{method.name} at noise {level:g}")
            count, started = draws if level else 1, time.perf_counter()
            starts = range(0, count, batch)
            outputs = [run(spectrum, level, first + np.arange(batch)) for first in starts]
            found, ok = (np.concatenate(part)[:count] for part in zip(*outputs, strict=True))
            seconds = (time.perf_counter() - started) / (batch * len(starts))
            errors = np.linalg.norm(found - np.asarray(mu), axis=1) / np.linalg.norm(mu)
            errors = np.where(np.isfinite(errors), errors, np.inf)
            low, median, high = np.quantile(errors, [0.1, 0.5, 0.9], method="nearest").tolist()
            bound = float(level * unit_bound) if level else 0.0
            ratio = median / bound if 0 < bound < np.inf else np.nan
            flagged = float((~ok).mean())
            scores.append(
                Score(method.name, level, count, low, median, high, flagged, seconds, bound, ratio)
            )
    return scores


def _batched(graph: Graph, method: Method, key: Array, kind: NoiseKind, mesh: Mesh | None) -> Any:
    def one(spectrum: Spectrum, level: Array, index: Array) -> tuple[Array, Array]:
        data = add_noise(spectrum, jnp.abs(level), jax.random.fold_in(key, index), kind)
        result = reconstruct(graph, data, method)
        return result.mu, result.status.ok

    many = jax.vmap(one, (None, None, 0))
    if mesh is not None:
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        many = jax.shard_map(
            many, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
        )

    def run(spectrum: Spectrum, level: Array, indices: Array) -> list[Array]:
        return [
            gather(x, len(indices), mesh) for x in many(spectrum, level, scatter(indices, mesh))
        ]

    return jax.jit(run)
