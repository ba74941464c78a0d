"""The methods side by side, on the same noisy data."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from ..core.arrays import xp
from ..core.checks import as_count, as_positive
from ..core.devices import AXIS, Devices, as_mesh, gather, scatter
from ..data.kinds import Data
from ..data.noise import NoiseKind, add_noise
from ..errors import InputError
from ..estimation.progress import Progress
from ..explicit.boundary_control import BoundaryControl
from ..explicit.method import ExplicitMethod
from ..forward.damping import Damping
from ..forward.spectrum import Spectrum
from ..graph.graph import Graph, checked_mu
from ..inverse.reconstruct import Method, reconstruct
from ..inverse.setting import in_own_setting
from .fisher import cramer_rao
from .planned import Responses, planned_data
from .sensitivity import usable_methods

# A batch waits for its slowest draw, and holds all their Jacobians at once.
MOST_IN_BATCH, BATCH_ENTRIES = 4, 20_000_000
MOST_DRAWS = 100_000

Draw = Callable[[Any, Any, Any], tuple[Array, Array]]


@dataclass(frozen=True)
class Score:
    """How one method did at one noise level, as `compare` reports it.

    The error of a draw is a fraction, and is infinite if a weight is missing:

        error = norm(found - mu) / norm(mu)

    Attributes:
        method: The name of the method.
        noise: The level of the noise.
        draws: The number of noisy data sets. Without noise it is 1.
        error_q10: The 10% quantile of the error over the draws.
        error_median: The median of the error.
        error_q90: The 90% quantile of the error.
        flagged: The share of draws whose status was not "ok".
        seconds: The median time for a draw, once compiled.
        bound: The Cramer-Rao bound on the root mean square of the error.
        bound_ratio: The median error over that bound; NaN if the bound is zero or infinite.
        solve_seconds: The part of `seconds` that finds the weights. For a fit it ends with the last
            step. An explicit method's formula is timed once, alone. It is NaN for batched draws.
        error_bar_seconds: The rest of `seconds`, for the error bars and the checks. It is NaN for
            batched draws.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> methods = [gj.LayerStripping()]
        >>> (score,) = gj.compare(graph, [1.0, 2.0, 3.0], [0.01], draws=3, methods=methods)
        >>> print(score.method, score.draws, f"{score.bound:.3f}")
        layer-stripping 3 0.014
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
    solve_seconds: float = np.nan
    error_bar_seconds: float = np.nan


@in_own_setting
def compare(
    graph: Graph,
    mu: Any,
    noise: float | Sequence[float] = (0.0, 1e-3, 5e-3),
    *,
    draws: int = 20,
    seed: int = 0,
    modes: int | None = None,
    kind: NoiseKind = "relative",
    methods: Sequence[Method] | None = None,
    devices: Devices = None,
    progress: Callable[[str], None] | None = None,
    like: Responses | None = None,
    damping: Damping | None = None,
) -> list[Score]:
    """Simulate data from known weights, add noise, and score each method on the same draws.

    No method is told the noise or the damping.

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The true weights: an array of shape (n,), or a mapping from labels.
        noise: The level of noise to try, or several.
        draws: The number of noisy data sets at each level. A level of 0 gets one.
        seed: The seed of the noise.
        modes: How many of the lowest modes are measured. By default all of them. It cannot go with
            `like` or `damping`.
        kind: "relative" for noise in proportion to each value, or "additive" for noise in
            proportion to their root mean square. See `add_noise`.
        methods: The methods to score, such as `[ModalFit(), LayerStripping()]`. By default all that
            apply to the data.
        devices: "all", or a list from `jax.devices()`. Draws of modes are then batched with `vmap`
            and shared among those devices. By default, and for other data, they run in turn.
        progress: A function that is called with a line of text before each draw or batch.
        like: A response, record, ND map or `Measurement` whose layout the test has. By default the
            data are modes. See `cramer_rao`.
        damping: The true `Damping`; by default none. Without `like`, it makes the data an ND map.

    Returns:
        A `Score` for each method and level, ordered by method and then by level.

    Examples:
        The level, the number of draws, the median error and its Cramer-Rao bound:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> methods = [gj.LayerStripping()]
        >>> scores = gj.compare(graph, [1.0, 2.0, 3.0], [0.0, 0.001], draws=5, methods=methods)
        >>> for score in scores:
        ...     print(score.noise, score.draws, f"{score.error_median:.2f}", f"{score.bound:.4f}")
        0.0 1 0.00 0.0000
        0.001 5 0.00 0.0014
    """
    mu = checked_mu(graph, mu).astype(float)
    levels = [float(as_positive(level, "A noise level", or_zero=True)) for level in np.ravel(noise)]
    draws, mesh = as_count(draws, "draws"), as_mesh(devices)
    if draws > MOST_DRAWS:
        raise InputError(
            f"draws is {draws}, and the limit is {MOST_DRAWS}. A few hundred are plenty."
        )
    data = planned_data(graph, mu, modes, like, damping)
    key = jax.random.key(as_count(seed, "seed", 0))
    unit_bound = cramer_rao(graph, mu, 1.0, modes=modes, kind=kind, like=like, damping=damping)
    unit_bound, scores = np.linalg.norm(unit_bound) / np.linalg.norm(mu), []
    for method in _compared_methods(graph, data) if methods is None else methods:
        draw, steps = partial(_draw, graph, method, key, kind), _Steps()
        run, batch, of_formula = partial(_in_turn, partial(draw, progress=steps.note)), 1, np.nan
        if mesh is not None and isinstance(data, Spectrum):
            each = np.clip(BATCH_ENTRIES // (data.boundary_values.size * len(mu)), 1, MOST_IN_BATCH)
            batch = min(int(each) * mesh.size, draws)
            run = _batched(draw, mesh).lower(data, 0.0, np.arange(batch)).compile()
        elif levels:
            run(data, levels[0], np.arange(1))  # so that no compiling is timed
            if isinstance(method, ExplicitMethod):
                of_formula = _time_formula(graph, add_noise(data, max(levels), key, kind), method)
        for level in levels:
            count, outputs, times, solves = draws if level else 1, [], [], []
            for first in range(0, count, batch):
                if progress is not None:
                    progress(f"{method.label} at noise {level:g}: draw {first + 1} of {count}")
                started = steps.restart()
                outputs.append(jax.block_until_ready(run(data, level, first + np.arange(batch))))
                times.append((time.perf_counter() - started) / batch)
                solves.append(steps.last - started if np.isnan(of_formula) else of_formula)
            found, ok = (np.concatenate(part)[:count] for part in zip(*outputs, strict=True))
            errors = np.linalg.norm(found - np.asarray(mu), axis=1) / np.linalg.norm(mu)
            errors = np.where(np.isfinite(errors), errors, np.inf)
            low, median, high = np.quantile(errors, [0.1, 0.5, 0.9], method="nearest").tolist()
            bound = float(level * unit_bound) if level else 0.0
            ratio = median / bound if 0 < bound < np.inf else np.nan
            flagged, seconds = float((~ok).mean()), float(np.median(times))
            figures = low, median, high, flagged, seconds, bound, ratio
            solving = float(np.minimum(np.median(solves), seconds))
            scores.append(Score(method.label, level, count, *figures, solving, seconds - solving))
    return scores


def _compared_methods(graph: Graph, data: Data) -> list[Method]:
    """Weighted control follows the paper's, where there is room for it."""
    first, *others = usable_methods(graph, data)
    if not isinstance(first, BoundaryControl):
        return [first, *others]
    weighted = BoundaryControl(weighted=True)
    try:
        # With the data as an argument they are traced, so nothing is computed.
        jax.eval_shape(partial(weighted._weights, graph), data)
    except InputError:
        return [first, *others]
    return [first, weighted, *others]


class _Steps:
    """`last` is the time of a fit's latest step, or NaN if none has been reported."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> float:
        """Forgets the steps so far, and returns the time."""
        self.count, self.last = -1, np.nan
        return time.perf_counter()

    def note(self, now: Progress) -> None:
        if now.steps != self.count:
            self.count, self.last = now.steps, time.perf_counter()


def _time_formula(graph: Graph, data: Data, method: ExplicitMethod) -> float:
    started = time.perf_counter()
    jax.block_until_ready(method._weights(graph, data))
    return time.perf_counter() - started


def _draw(
    graph: Graph,
    method: Method,
    key: Array,
    kind: NoiseKind,
    exact: Any,
    level: Any,
    index: Any,
    progress: Callable[[Progress], None] | None = None,
) -> tuple[Array, Array]:
    data = add_noise(exact, xp.abs(level), jax.random.fold_in(key, index), kind)
    result = reconstruct(graph, data, method, progress=progress)
    return result.mu, result.status.ok


def _in_turn(draw: Draw, exact: Data, level: float, indices: np.ndarray) -> list[np.ndarray]:
    outputs = [draw(exact, level, index) for index in indices]
    return [np.stack(part) for part in zip(*outputs, strict=True)]


def _batched(draw: Draw, mesh: Mesh) -> Any:
    whole, split = PartitionSpec(), PartitionSpec(AXIS)
    many = jax.shard_map(
        jax.vmap(draw, (None, None, 0)),
        mesh=mesh,
        in_specs=(whole, whole, split),
        out_specs=split,
        check_vma=False,
    )

    def run(spectrum: Spectrum, level: Array, indices: Array) -> list[Array]:
        return [
            gather(x, len(indices), mesh) for x in many(spectrum, level, scatter(indices, mesh))
        ]

    return jax.jit(run)
