"""The one entry point: check the input, run a method, and pass the verdict."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import host_arithmetic
from ..core.attach import with_derivative
from ..core.checks import require_dense_size
from ..core.tracing import frozen, is_hidden, is_traced
from ..data.kinds import DataSets, measured
from ..data.measurement import Measurement
from ..data.unknown import Parametrised
from ..diagnostics.twins import twins_of
from ..diagnostics.verdict import STRICTEST, verdict
from ..errors import InputError, argument, listing
from ..estimation.case import Case, checked_case
from ..estimation.noise import EXACT
from ..estimation.progress import Monitor, Progress
from ..estimation.result import LOOSEST, Result
from ..explicit.boundary_control import WEIGHTED, BoundaryControl
from ..explicit.evident_noise import evident_level
from ..explicit.layer_stripping import LayerStripping
from ..explicit.method import ExplicitMethod
from ..explicit.widening import with_tolerances
from ..forward.spectrum import Spectrum, checked_modes, has_every_value
from ..graph.graph import Graph
from ..graph.operators import matrices_of
from ..likelihoods.modal.builder import SIZE_LIMIT
from ..likelihoods.modal.slips import slips_in
from .derivatives import STATISTICS, refusing
from .fits import FitMethod, FrequencyFit, ModalFit, NDFit, refuse_response
from .fitting import (
    fitted,
    monitor_for,
    require_snapshot_of,
    with_derivative_of_modal_fit,
    with_options,
)
from .setting import in_own_setting

Method = ExplicitMethod | FitMethod
METHODS: dict[str, Callable[..., Method]] = {
    method.name: method
    for method in (BoundaryControl, LayerStripping, NDFit, ModalFit, FrequencyFit)
}
METHODS[WEIGHTED] = partial(BoundaryControl, weighted=True)
# Up to this many weights a fit is quick, so layer stripping stands alone only if it is precise.
QUICK_FIT = 300
# That precision, which a fit could hardly improve on.
NO_FIT_NEEDED = 1e-8
# Why a field has no derivative, as its error says.
OF_EXPLICIT = "an explicit method takes it from checks and random draws. Use a fit, or noise_gain"


@in_own_setting
def reconstruct(
    graph: Graph,
    data: DataSets,
    method: Method | None = None,
    *,
    noise: Any = None,
    frequency_noise: Any = None,
    edge_std: Any = None,
    gain_std: Any = None,
    drive_std: Any = None,
    model_error: Any = None,
    total_mu: Any = None,
    groups: Any = None,
    smooth: float | None = None,
    damping: str = "auto",
    discrepancy: Mapping[str, Any] | None = None,
    penalty: Callable[[Float[Array, " n"]], Float[Array, ""]] | None = None,
    mu: Parametrised | None = None,
    edges: Parametrised | None = None,
    covariance: bool = False,
    effort: str = "normal",
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    resume: Progress | None = None,
) -> Result:
    """Recover the vertex weights from measured data, with error bars and a verdict.

    A fit estimates the weights and whatever else has a tolerance, by minimising

        -log likelihood(data | mu, others) - log prior(mu, others) + penalty(mu)

    from several starts if need be. The explicit methods, `BoundaryControl` and `LayerStripping`,
    use a formula instead. They widen their error bars by `edge_std` and `gain_std`, and refuse the
    other tolerances. No tolerance is on by default.

    It computes in 64 bits. If JAX has those off, a plain call turns them on for itself, and gives
    its result in 32 bits.

    Args:
        graph: The network, with its sensors or its boundary.
        data: A `Spectrum`, `FrequencyResponse`, `NDMap`, `Recording` or `Measurement`; or a list of
            them, from tests of one unchanged network. Each has its own noise, and they share all
            else.
        method: A `BoundaryControl`, `LayerStripping`, `ModalFit`, `FrequencyFit` or `NDFit`. By
            default, layer stripping for an exact complete spectrum, and otherwise the fit that
            suits the data. For a `Measurement` or a list, any of the three fits can give a start, a
            prior or fixed weights.
        noise: The size of the noise relative to the data, as in 0.001 for 0.1%. By default it is
            estimated. For a list it may be a list too, with None where it is not known.
        frequency_noise: The relative noise of the natural frequencies of modes, where it is not
            `noise`. An eigenvalue has twice that.
        edge_std: The relative uncertainty of each edge weight and grounding: one number, or one for
            each edge, which may be followed by one for each entry of `graph.ground`. An array over
            the edges alone leaves the grounding exact. `inf` makes them unknown: their given values
            then say only which exist.
        gain_std: The relative uncertainty of the calibration of each sensor and each drive: one
            number, an array of shape (b,), or a mapping in which a missing sensor is exact.
        drive_std: The relative uncertainty of the calibration of each force, apart from the
            sensors'. `inf` is a force in units that are not known, such as volts. By default it
            follows `gain_std`.
        model_error: The graph may lack springs, of either sign, of this size relative to those that
            it has.
        total_mu: The sum of the interior weights, if it is known.
        groups: Vertices that share one weight: a mapping from labels to the names of groups, lists
            of labels, or a name for each interior vertex. A vertex in no group has its own weight.
        smooth: The weights vary smoothly, over about so many edges. By how much is the fit's
            `prior_std`, or 0.5 in log mu. It cannot go with groups or fixed weights.
        damping: The damping to fit to responses: "none", "rayleigh", "vertices" or "edges"; or
            "auto", the simplest of those that explains the data. See `Damping`.
        discrepancy: What the model leaves out of responses and records of real time, as the typical
            size of each effect at the edge of the band: `{"delay": 0.1}` allows for a lag of about
            0.1 rad. The blocks are "delay", "filter", "ac_coupling" and "dynamic_mass", which all
            channels or vertices share; "channel_delays", "channel_filters", "channel_couplings" and
            "vertex_dynamic_masses"; and "modal_damping". By default the data choose, and `{}`
            allows for none.
        penalty: `penalty(mu)` is a further negative log prior: a twice differentiable function or
            Equinox module that takes weights of shape (n,) and returns a scalar.
        mu: A `Parametrised` that gives the weights from fewer unknowns. It takes the place of all
            else that can be said of them, but for a `penalty`.
        edges: A `Parametrised` that gives the edge weights, in place of the graph's.
        covariance: Whether to fill `result.covariance`, of shape (n, n).
        effort: How long a fit searches: "quick", "normal" or "thorough". "quick" makes few
            restarts, and tries no faults. If it leaves out a test that these data call for, it
            marks no weight as determined. "thorough" makes four times the usual attempts, and
            always looks for a second minimum.
        time_limit: After so many seconds a fit ends with its next step, and gives the best result
            so far. That has the code "cut_short", and no weight is marked as determined. By default
            there is no limit, and under `jit` or `vmap` there can be none.
        progress: A function that is called with a `Progress` as a fit runs, such as an
            `io.Checkpoint`. Ctrl-C ends a fit and keeps its best result.
        resume: A snapshot that an earlier run on the same data gave to `progress`. By default the
            fit starts afresh.

    Returns:
        A `Result`, whose `mu`, `std` and `determined` have the shape (n,), in the order of
            `graph.interior`. Look at its `status` before you use them. It is the same under `grad`.
            Under `jit` and `vmap` the search is a shorter one, as its `log` says.

    Examples:
        Three masses from one sensor, with 0.1% of noise on the modes:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> noisy = gj.add_noise(modes, 0.001, jax.random.key(0))
        >>> result = gj.reconstruct(graph, noisy, noise=0.001)
        >>> print(result.method, result.status, result.mu.round(1))
        modal-fit ok [1. 2. 3.]
    """
    if not isinstance(method, Method | None):
        raise InputError(
            f"method is {method!r}. Give BoundaryControl(), LayerStripping(), NDFit(), "
            "ModalFit() or FrequencyFit()."
        )
    case = checked_case(
        graph,
        data,
        noise,
        frequency_noise=frequency_noise,
        edge_std=edge_std,
        gain_std=gain_std,
        drive_std=drive_std,
        model_error=model_error,
        total_mu=total_mu,
        groups=groups,
        damping=damping,
        discrepancy=discrepancy,
        smooth=smooth,
        penalty=penalty,
        mu=mu,
        edges=edges,
        **method._known() if isinstance(method, FitMethod) else {},
    )
    if covariance:
        require_dense_size(len(graph.interior), "The covariance", remedy="Leave it out.")
    require_snapshot_of(graph, resume)
    if (
        "frequency_noise" in case.priors.stated()
        and not isinstance(method, ModalFit | None)
        and len(case.data) == 1
    ):
        raise InputError(
            f"{argument('frequency_noise')} applies to modes fitted by ModalFit, and not to "
            f"{method.name}. Leave it out."
        )
    monitor = monitor_for(case, time_limit, progress)
    case = with_options(case, method if isinstance(method, FitMethod) else None, effort)
    uncertain_edges = len(graph.weights) * (edge_std is not None)
    with host_arithmetic(len(graph.interior) + uncertain_edges):
        if isinstance(method, ExplicitMethod):
            return _by_formula(method, case, monitor, covariance)
        if method is None:
            return _automatic(case, monitor, covariance, resume)
        monitor.method = method.name if case.options.as_waves else monitor.method
        return fitted(case, monitor, covariance, resume)[0]


def _by_formula(method: ExplicitMethod, case: Case, monitor: Monitor, covariance: bool) -> Result:
    (data, *others), graph, monitor.method = case.data, case.graph, method.label
    if others or isinstance(data, Measurement):
        raise InputError(
            f"{method.name} takes one spectrum or ND map, and no Measurement or several data sets. "
            "Leave the method out, and they are fitted."
        )
    refuse_response(method.name, data)
    stated = case.priors.stated()
    unused = [argument(name) for name in stated if name not in ("edge_std", "gain_std")]
    if case.priors.unknown_springs is not None:
        unused.append("an infinite edge_std")
    if unused:
        raise InputError(
            f"{listing(unused)} does not apply to {method.name}. Leave it out, or choose a fit."
        )
    held_method, held = frozen((method, case))
    estimate = held_method._estimate(held.graph, held.data[0], held.noise[0], monitor.log)
    estimate = with_tolerances(
        estimate, held_method, held.graph, held.data[0], held.priors, held.noise[0]
    )
    if not is_hidden(estimate) and not estimate.is_sound:
        monitor.hints += slips_in(held, 0, float(estimate.misfit))
    tolerance = held.priors.largest_tolerance
    result = verdict(estimate, graph.interior, twins_of(held), tolerance, monitor, covariance)
    if not is_traced((method, case)):
        return result
    live = method._weights(graph, data, held.noise[0])
    result = replace(result, mu=with_derivative(result.mu, lambda mu: mu, live))
    return refusing(result, STATISTICS, (method, case), OF_EXPLICIT)


def _automatic(case: Case, monitor: Monitor, covariance: bool, resume: Progress | None) -> Result:
    """Layer stripping where the data are exact and it is precise; otherwise a fit."""
    if is_hidden(case) or not _suits_stripping(frozen(case)):
        return fitted(case, monitor, covariance, resume)[0]
    n, of_stripping = len(case.graph.interior), Monitor()
    stripped = _by_formula(LayerStripping(), case, of_stripping, covariance)
    mu, std = map(np.asarray, frozen((stripped.mu, stripped.std)))
    if n > SIZE_LIMIT:
        return stripped
    if stripped.status.ok and (std < (NO_FIT_NEEDED if n <= QUICK_FIT else STRICTEST) * mu).all():
        # Any change of the data but an exact one goes to the fit, so the derivative is the fit's.
        if is_traced(case):
            return replace(stripped, mu=with_derivative_of_modal_fit(frozen(stripped.mu), case))
        return stripped
    monitor.log += of_stripping.log
    if np.all(std < LOOSEST * mu):
        case = case.with_priors(start=np.log(mu))
    return fitted(case, monitor, covariance, resume)[0]


def _suits_stripping(case: Case) -> bool:
    (data, *others), graph, n = case.data, case.graph, len(case.graph.interior)
    if others or not isinstance(data, Spectrum):
        return False
    modes = checked_modes(graph, data)
    if len(modes.eigenvalues) < n or not has_every_value(data):
        return False
    if n > SIZE_LIMIT:
        return True
    has_stated_errors = case.noise[0] > 0 or len(jax.tree.leaves(data)) > len(measured(data))
    if has_stated_errors or case.priors.stated():
        return False
    return bool(evident_level(matrices_of(graph), modes) < EXACT)
