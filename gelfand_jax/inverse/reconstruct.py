"""The one entry point: choose a method, run it, and pass the verdict."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from ..core.arrays import host_arithmetic
from ..core.checks import require_dense_size, require_x64
from ..core.tracing import frozen, is_staging, is_traced, on_host
from ..errors import InputError, listing
from ..forward.noise import Data, measured
from ..forward.response import FrequencyResponse
from ..forward.spectrum import Spectrum, checked_modes, has_every_value
from ..graph.graph import Graph, require_graph
from ..graph.operators import matrices_of
from .culprits import find_culprit
from .explicit.boundary_control import BoundaryControl
from .explicit.evident_noise import evident_level
from .explicit.layer_stripping import LayerStripping
from .explicit.widening import widened
from .findings import MISFITS, MOVED, argument
from .fit.noise import EXACT
from .fitting import FitMethod
from .frequency.method import FrequencyFit
from .knowledge import Knowledge, checked_knowledge
from .method import Estimate, Method, Monitor, Progress
from .modal.method import SIZE_LIMIT, ModalFit
from .modal.slips import likely_slips
from .result import PARTIAL, Flag, Result
from .suspects import Trial
from .verdict import LOOSEST, STRICTEST, verdict
from .wave.method import NDFit

METHODS: dict[str, Callable[..., Method]] = {
    method.name: method
    for method in (BoundaryControl, LayerStripping, NDFit, ModalFit, FrequencyFit)
}
# Up to a size where a fit is quick, stripping stands alone only if it is this precise.
QUICK_FIT, NO_FIT_NEEDED = 300, 1e-8
# A slip in units or scale leaves a misfit far above this.
SLIP_MISFIT = 0.005


def reconstruct(
    graph: Graph,
    data: Data,
    method: Method | None = None,
    *,
    noise: Any = None,
    frequency_noise: Any = None,
    edge_std: Any = None,
    gain_std: Any = None,
    model_error: Any = None,
    total_mu: Any = None,
    groups: Any = None,
    smooth: float | None = None,
    damping: str = "auto",
    covariance: bool = False,
    progress: Callable[[Progress], None] | None = None,
    resume: Progress | None = None,
) -> Result:
    """Recover the interior weights from a `Spectrum`, a `FrequencyResponse`, an `NDMap` or a
    `Recording`.

    A fit estimates whatever has a tolerance, under that prior. The explicit methods only widen
    their error bars by `edge_std` and `gain_std`.

    Args:
        method: By default, layer stripping for an exact complete spectrum, `ModalFit` for any
            other, `FrequencyFit` for a frequency response, and `NDFit` for wave data.
        noise: The size of the noise relative to the data, as in 0.001. By default estimated.
        frequency_noise: That of the frequencies of modes, where it differs.
        edge_std: The relative uncertainty of each edge weight and grounding: one number, or one
            for each edge, which may be followed by one for each entry of `graph.ground`.
        gain_std: That of the calibration of each sensor and each drive: one number, or one for
            each sensor.
        model_error: The graph may lack springs, of either sign, of this size relative to those
            that it has.
        total_mu: The sum of the interior weights.
        groups: Vertices that share one weight: a mapping from labels to the names of groups,
            or lists of labels.
        smooth: The weights vary smoothly, over about so many edges. By how much is the fit's
            `prior_std`, or 0.5 in log mu.
        damping: The damping to fit to responses: "none", "rayleigh", "vertices" or "edges"; or
            "auto", the simplest of those that explains the data.
        covariance: Whether to fill `result.covariance`.
        progress: Called as a fit runs. Ctrl-C ends a fit and keeps its best result.
        resume: A snapshot given to `progress` by an earlier run on the same data.
    """
    require_graph(graph)
    require_x64(graph.weights)
    _require_signal(data)
    if not (method is None or isinstance(method, Method)):
        raise InputError(
            f"method is {method!r}. Give BoundaryControl(), LayerStripping(), NDFit(), "
            "ModalFit() or FrequencyFit()."
        )
    if covariance:
        require_dense_size(len(graph.interior), "The covariance")
    if resume is not None and resume.mu.shape != (len(graph.interior),):
        raise InputError("resume is a snapshot of another graph. Start afresh.")
    knowledge = checked_knowledge(
        graph,
        noise=noise,
        frequency_noise=frequency_noise,
        edge_std=edge_std,
        gain_std=gain_std,
        model_error=model_error,
        total_mu=total_mu,
        groups=groups,
        damping=damping,
        smooth=smooth,
    )
    if any(leaf.dtype not in (np.float64, np.complex128) for leaf in jax.tree.leaves(data)):
        data = jax.tree.map(lambda leaf: leaf.astype(np.result_type(leaf.dtype, float)), data)
    monitor = Monitor(progress, resume)
    with host_arithmetic(len(graph.interior)):
        if method is None:
            method, estimate = _automatic(graph, data, knowledge, monitor)
        else:
            estimate = _run(method, graph, data, knowledge, monitor)
        if not is_traced((graph, data, knowledge, estimate)):
            estimate = _diagnosed(method, Trial(graph, data, knowledge), estimate, monitor)
        return verdict(graph, data, knowledge, method, estimate, monitor, covariance)


def _require_signal(data: Data) -> None:
    values = on_host(measured(data)[-1])
    if values is not None and (values == 0).any() and not np.nan_to_num(values).any():
        raise InputError("The measured values are all zero. Check that the right data were loaded.")


def _diagnosed(method: Method, case: Trial, estimate: Estimate, monitor: Monitor) -> Estimate:
    """Leaves hints on why an estimate failed. It stands, unless that turns up a better minimum."""
    flags = Flag(int(estimate.flags))
    if not flags & ~PARTIAL or Flag.INTERRUPTED in flags:
        return estimate
    if isinstance(case.data, Spectrum) and not float(estimate.misfit) < SLIP_MISFIT:
        unscaled = isinstance(method, ModalFit) and not method.normalised
        monitor.hints[:0] = likely_slips(case.graph, case.data, unscaled)
    if not (isinstance(method, FitMethod) and flags & MISFITS and method.restarts != 0):
        return estimate
    with suppress(KeyboardInterrupt):  # the result stands without it
        finding = find_culprit(method, case, estimate, monitor.faults)
        if isinstance(finding, FitMethod):
            monitor.log.append("A trial of faults found none, but led to a better minimum.")
            monitor.hints, monitor.resume = [], None
            return finding._estimate(case.graph, case.data, case.knowledge, monitor)
        if finding is not None:
            # A single fault that is proved makes the general advice wrong.
            monitor.hints[:] = [finding] + [x for x in monitor.hints if x.startswith(MOVED)]
    return estimate


def _run(
    method: Method, graph: Graph, data: Data, knowledge: Knowledge, monitor: Monitor
) -> Estimate:
    stated = knowledge.stated()
    if "frequency_noise" in stated and not isinstance(method, ModalFit):
        raise InputError(
            f"{argument('frequency_noise')} applies to modes fitted by ModalFit, and not to "
            f"{method.name}. Leave it out."
        )
    if isinstance(data, FrequencyResponse) and not isinstance(method, FrequencyFit):
        raise InputError(
            f"{method.name} takes no frequency response. Use FrequencyFit (--method frequency-fit)."
        )
    if "damping" in stated and isinstance(data, Spectrum):
        raise InputError(f"{argument('damping')} applies to responses, not to modes. Leave it out.")
    if isinstance(method, FitMethod):
        return method._estimate(graph, data, knowledge, monitor)
    if unused := [argument(name) for name in stated if name not in ("edge_std", "gain_std")]:
        raise InputError(
            f"{listing(unused)} does not apply to {method.name}. Leave it out, or choose a fit."
        )
    estimate = method._estimate(graph, data, knowledge, monitor)
    wider = widened(frozen(estimate), *frozen((method, graph, data)), knowledge)
    return wider._replace(mu=estimate.mu)


def fit_for(data: Data) -> type[FitMethod]:
    if isinstance(data, Spectrum):
        return ModalFit
    return FrequencyFit if isinstance(data, FrequencyResponse) else NDFit


def _automatic(
    graph: Graph, data: Data, knowledge: Knowledge, monitor: Monitor
) -> tuple[Method, Estimate]:
    fit = fit_for(data)()
    if isinstance(data, Spectrum) and _suits_stripping(graph, data, knowledge):
        n = len(graph.interior)
        stripped = _run(LayerStripping(), graph, data, knowledge, monitor)
        mu, std = np.asarray(stripped.mu), np.asarray(stripped.std)
        precise = std < (NO_FIT_NEEDED if n <= QUICK_FIT else STRICTEST) * mu
        if (int(stripped.flags) == 0 and precise.all()) or n > SIZE_LIMIT:
            return LayerStripping(), stripped
        if np.all(std < LOOSEST * mu):
            fit = ModalFit(start=mu)
    return fit, _run(fit, graph, data, knowledge, monitor)


def _suits_stripping(graph: Graph, data: Spectrum, knowledge: Knowledge) -> bool:
    modes, n = checked_modes(graph, data), len(graph.interior)
    # Traced code cannot choose by values. It takes the fit, which can start by stripping anyway.
    if is_traced((graph, data, knowledge)) or is_staging():
        return False
    if len(modes.eigenvalues) < n or not has_every_value(data):
        return False
    if n > SIZE_LIMIT:
        return True
    is_noisy = knowledge.noise > 0 or len(jax.tree.leaves(data)) > len(measured(data))
    return not (is_noisy or knowledge.stated()) and bool(
        evident_level(matrices_of(graph), modes) < EXACT
    )
