"""The one entry point: choose a method, run it, and pass the verdict."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.checks import as_positive, as_real, require_dense_size, require_positive, require_x64
from ..core.signs import random_signs
from ..core.tracing import frozen, is_staging, is_traced
from ..errors import InputError
from ..forward.noise import Data, measured
from ..forward.spectrum import Spectrum, checked_modes
from ..graph.graph import Graph, require_graph
from ..graph.network import one_each
from ..graph.operators import matrices_of
from ..graph.twins import twin_groups
from .boundary_control import BoundaryControl
from .layer_stripping import LayerStripping
from .method import Estimate, Method, Monitor, Progress
from .modal_fit import SIZE_LIMIT, ModalFit
from .nd_fit import NDFit
from .result import PARTIAL, Flag, Result, Status
from .slips import likely_slips
from .variance import EXACT, evident_level, probe_count

METHODS: dict[str, Callable[..., Method]] = {
    method.name: method for method in (BoundaryControl, LayerStripping, NDFit, ModalFit)
}
# A weight is determined if its relative standard error is at most GAIN times the noise level,
# kept within these limits: exact data are held to a far higher standard than noisy ones.
GAIN, STRICTEST, LOOSEST = 3000.0, 3e-5, 0.1
# Up to a size where a fit is quick, stripping stands alone only if it is this precise.
QUICK_FIT, NO_FIT_NEEDED = 300, 1e-8
EXACT_EDGES = 1000
# A slip in units or scale leaves a misfit far above this.
SLIP_MISFIT = 0.005


def reconstruct(
    graph: Graph,
    data: Data,
    method: Method | None = None,
    *,
    noise: Any = None,
    edge_std: Any = None,
    covariance: bool = False,
    progress: Callable[[Progress], None] | None = None,
    resume: Progress | None = None,
) -> Result:
    """Recover the interior weights from a `Spectrum`, an `NDMap` or a `Recording`.

    Args:
        method: By default, layer stripping for an exact complete spectrum, `ModalFit` for any
            other, and `NDFit` for wave data.
        noise: The size of the noise relative to the data, as in 0.001. By default estimated.
        edge_std: The relative uncertainty of the edge weights (one number, or one for each),
            to be carried into the error bars.
        covariance: Whether to fill `result.covariance`.
        progress: Called as a fit runs. Ctrl-C ends a fit and keeps its best result.
        resume: A snapshot given to `progress` by an earlier run on the same data.
    """
    require_graph(graph)
    require_x64(graph.weights)
    _require_signal(data)
    if not (method is None or isinstance(method, Method)):
        raise InputError(
            f"method is {method!r}. Give BoundaryControl(), LayerStripping(), NDFit() or "
            "ModalFit()."
        )
    if covariance:
        require_dense_size(len(graph.interior), "The covariance")
    if resume is not None and resume.mu.shape != (len(graph.interior),):
        raise InputError("resume is a snapshot of another graph. Start afresh.")
    if edge_std is not None:
        edge_std = one_each(edge_std, len(graph.weights), "edge_std", "edge")
        edge_std = require_positive(edge_std, lambda e: f"edge_std[{e}]", or_zero=True)
    if any(leaf.dtype != np.float64 for leaf in jax.tree.leaves(data)):
        data = jax.tree.map(lambda leaf: leaf.astype(float), data)
    given = as_real(np.nan, "noise") if noise is None else as_positive(noise, "noise", or_zero=True)
    given, monitor = frozen(given), Monitor(progress, resume)
    if method is None:
        method, estimate = _automatic(graph, data, given, monitor)
    else:
        estimate = method._estimate(graph, data, given, monitor)
    edge_spread: Any = np.zeros((len(estimate.mu), 0))
    if edge_std is not None:
        edge_spread = _edge_spread(*frozen((method, graph, data, given, edge_std)))
    groups = twin_groups(graph, method._known(graph))
    twins = np.isin(np.arange(len(estimate.mu)), np.concatenate([[], *groups]))
    std, determined, flags = _verdict(frozen(estimate), twins, edge_spread)
    failed = not is_traced((flags, graph, data)) and int(flags) & ~int(PARTIAL)
    failed = failed and not float(estimate.misfit) < SLIP_MISFIT
    return Result(
        mu=estimate.mu,
        std=std,
        determined=determined,
        status=Status(flags),
        misfit=estimate.misfit,
        noise=estimate.noise,
        resolution=estimate.resolution,
        covariance=_covariance(estimate.spread, edge_spread, std) if covariance else None,
        history=jnp.asarray(np.array(monitor.history, float)),
        labels=graph.interior,
        method=method.name,
        twins=tuple(tuple(graph.interior[x] for x in group) for group in groups),
        log=tuple(monitor.log),
        hints=likely_slips(graph, data) if failed and isinstance(data, Spectrum) else (),
    )


def _require_signal(data: Data) -> None:
    values = frozen(measured(data)[-1])
    if not is_traced(values) and not np.asarray(values).any():
        raise InputError("The measured values are all zero. Check that the right data were loaded.")


def _automatic(graph: Graph, data: Data, given: Array, monitor: Monitor) -> tuple[Method, Estimate]:
    if not isinstance(data, Spectrum):
        return NDFit(), NDFit()._estimate(graph, data, given, monitor)
    n, fit = len(graph.interior), ModalFit()
    modes = checked_modes(graph, data)
    # Traced code cannot choose by values. It takes the fit, which can start by stripping anyway.
    if len(modes.eigenvalues) < n or is_traced((graph, data, given)) or is_staging():
        return fit, fit._estimate(graph, data, given, monitor)
    if n > SIZE_LIMIT or (
        not float(given) > 0 and float(evident_level(matrices_of(graph), modes)) < EXACT
    ):
        stripped = LayerStripping()._estimate(graph, data, given, monitor)
        mu, std = np.asarray(stripped.mu), np.asarray(stripped.std)
        good = int(stripped.flags) == 0 and np.all(
            std < (NO_FIT_NEEDED if n <= QUICK_FIT else STRICTEST) * mu
        )
        if good or n > SIZE_LIMIT:
            return LayerStripping(), stripped
        if np.all(std < LOOSEST * mu):
            fit = ModalFit(start=mu)
    return fit, fit._estimate(graph, data, given, monitor)


def _edge_spread(
    method: Method, graph: Graph, data: Data, given: Array, edge_std: Array
) -> Float[Array, "n k"]:
    """How mu moves with each edge weight; with random mixtures of them on a large graph."""

    def weights(change: Array) -> Array:
        moved = eqx.tree_at(lambda g: g.weights, graph, graph.weights * (1 + edge_std * change))
        return method._estimate(moved, data, given, Monitor()).mu

    edges = len(edge_std)
    _, linear = jax.linearize(weights, jnp.zeros(edges))
    if edges <= EXACT_EDGES:
        return jax.lax.map(linear, jnp.eye(edges), batch_size=min(edges, 32)).T
    count = probe_count(len(graph.interior))
    signs = random_signs(0, (count, edges))
    return jax.lax.map(linear, signs).T / count**0.5


@jax.jit
def _verdict(
    estimate: Estimate, twins: Bool[Array, " n"], edge_spread: Float[Array, "n k"]
) -> tuple[Array, Array, Array]:
    mu, std, flags = estimate.mu, estimate.std, estimate.flags
    precise = std <= jnp.clip(GAIN * estimate.noise, STRICTEST, LOOSEST) * mu
    # A misfit far beyond the error bars proves them wrong.
    disproved = (flags & int(Flag.UNEXPLAINED) != 0) & (estimate.misfit > 10 * jnp.nanmax(std / mu))
    std = jnp.where(disproved, jnp.nan, jnp.hypot(std, jnp.linalg.norm(edge_spread, axis=1)))
    determined = estimate.trusted & precise & (mu > 0) & ~twins & ~disproved
    flags |= Flag.TWINS.where(twins.any()) | Flag.NOT_POSITIVE.where((mu <= 0).any())
    flags |= Flag.UNCERTAIN.where((estimate.trusted & ~precise & ~twins).any())
    return std, determined, flags | Flag.UNCERTAIN.where((flags == 0) & ~determined.all())


@jax.jit
def _covariance(spread: Array, edge_spread: Array, std: Array) -> Float[Array, "n n"]:
    known = jnp.isfinite(std)
    matrix = spread @ spread.T + edge_spread @ edge_spread.T
    return jnp.where(
        jnp.outer(known, known), jnp.fill_diagonal(matrix, std**2, inplace=False), jnp.nan
    )
