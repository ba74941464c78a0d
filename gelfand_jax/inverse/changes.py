"""What has changed between states of one structure."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import host_arithmetic, to_device, to_host
from ..core.checks import require_dense_size
from ..core.tracing import frozen, is_hidden, on_host
from ..data.kinds import Data, DataSets
from ..diagnostics.changes import changes_in
from ..errors import InputError
from ..estimation.case import Case, checked_case
from ..estimation.differences import Changes
from ..estimation.progress import Monitor, Progress
from ..estimation.result import Flag, Result, Status
from ..estimation.states import States, checked_states
from ..forward.spectrum import Spectrum
from ..graph.edges import Label
from ..graph.graph import Graph, require_graph
from ..strategy.search import Outcome, flag_of_stop
from ..strategy.states import other_kind_of_change, single_changes
from .fits import FitMethod
from .fitting import fitted, monitor_for, require_snapshot_of, with_options

# A fit needs some weight to be free. If the user fixes them all, they get this tolerance instead.
AS_GOOD_AS_FIXED = 1e-6
# Eigenvalues whose noise cannot be seen are fitted as if it were this, which is 0.5% in frequency.
GUESSED_NOISE = 0.01


def changes(
    graph: Graph,
    states: Sequence[DataSets] | Mapping[Any, DataSets],
    method: FitMethod | None = None,
    *,
    what: str = "mu",
    added: Any = None,
    start: Any = None,
    prior_std: Any = None,
    fixed: Mapping[Label, Any] | None = None,
    normalised: bool | None = None,
    noise: Any = None,
    frequency_noise: Any = None,
    edge_std: Any = None,
    gain_std: Any = None,
    model_error: Any = None,
    total_mu: Any = None,
    groups: Any = None,
    smooth: float | None = None,
    damping: str = "auto",
    discrepancy: Mapping[str, Any] | None = None,
    penalty: Callable[[Float[Array, " n"]], Float[Array, ""]] | None = None,
    effort: str = "normal",
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    resume: Progress | None = None,
) -> Changes:
    """Find what has changed from a base state, by fitting all the states together.

    Edges, grounding, gains and instruments are shared, so their errors cancel in a change. Weights
    and damping are not. Whatever is said of the weights, such as `total_mu` or `groups`, is said of
    the base.

    Args:
        graph: The network, with every sensor that any state has. Give NaN for one that a state
            lacks.
        states: The data of the base and then of each later state, as a list or by name. In a list
            the states are named 0, 1 and so on. Each is a data set of any kind, or a list of them.
        method: A fit, for its options.
        what: What may have changed: "mu", "edges" (with the grounding) or "both".
        added: Changes of weight that are known, such as a calibration mass. Give
            `{state: {vertex: mu}}`, with `(mu, std)` for one that has a tolerance; or rows
            `(state, vertex, mu[, std])`. Any other weight may change, unless it is listed with 0.
        start, prior_std, fixed, normalised: As in `Problem`. They overrule those of the `method`.
        noise: As in `reconstruct`. A list has an entry for each data set.
        frequency_noise, edge_std, gain_std, model_error, total_mu, groups, smooth, damping,
            discrepancy, penalty, effort, time_limit, progress, resume: As in `reconstruct`.

    Returns:
        Each change with its standard error and whether it is significant, and the weights of every
        state. Its numbers are differentiable as those of `reconstruct` are. Under `jit` and `vmap`
        the search is a shorter one, no single changes are ranked, and no other kind of change
        is tried.

    Example:
        found = changes(graph, [before, after], edge_std=0.2, gain_std=0.03)
        found.change[0], found.std[0], found.significant[0]
    """
    require_graph(graph)
    if not isinstance(method, FitMethod | None):
        raise InputError(
            "Changes are found by a fit. Leave the method out, or give ModalFit(), FrequencyFit() "
            "or NDFit()."
        )
    data, of_states = checked_states(graph, states, what, added)
    own = {"start": start, "prior_std": prior_std, "fixed": fixed, "normalised": normalised}
    of_weights = (method._known() if method else {}) | {
        k: x for k, x in own.items() if x is not None
    }
    if set(graph.interior) == set(of_weights.get("fixed") or ()):
        if any(x is not None for x in (total_mu, groups, smooth)):
            raise InputError("Every weight is fixed, so leave out total_mu, groups and smooth.")
        of_weights |= {"start": of_weights["fixed"], "prior_std": AS_GOOD_AS_FIXED, "fixed": None}
    case = checked_case(
        graph,
        data,
        noise,
        frequency_noise=frequency_noise,
        edge_std=edge_std,
        gain_std=gain_std,
        model_error=model_error,
        total_mu=total_mu,
        groups=groups,
        smooth=smooth,
        damping=damping,
        discrepancy=discrepancy,
        penalty=penalty,
        **of_weights,
    )
    case = _with_noise_of_frequencies(with_options(case, method, effort), of_states)
    monitor = monitor_for(case, time_limit, progress)
    size = len(graph.interior) * len(of_states.names)
    require_dense_size(size, "The covariance of the changes")
    require_snapshot_of(graph, resume)
    with host_arithmetic(size):
        whole, outcome = fitted(case, monitor, True, resume)
        if not is_hidden(case) and outcome.minimum is not None:
            try:
                return _after_trials(whole, outcome, monitor)
            except KeyboardInterrupt as cause:
                whole = _failed(whole, flag_of_stop(cause), whole.hints)
        return _changes_of(whole, outcome)


def _with_noise_of_frequencies(case: Case, states: States) -> Case:
    """Free changes can meet any frequencies, so those alone never show their noise. A fit still
    needs some level to weigh them against the tolerances."""

    def lacks_noise(data: Data, level: Any) -> bool:
        is_alone = isinstance(data, Spectrum) and not data.boundary_values.size
        is_unstated = (known := on_host(level)) is not None and np.isnan(known)
        return bool(is_alone and is_unstated and data.eigenvalue_std is None)  # pyright: ignore[reportAttributeAccessIssue]

    pairs = (
        () if "frequency_noise" in case.priors.stated() else zip(case.data, case.noise, strict=True)
    )
    guessed = tuple(k for k, pair in enumerate(pairs) if lacks_noise(*pair))
    noise = tuple(
        np.float64(GUESSED_NOISE) if k in guessed else x for k, x in enumerate(case.noise)
    )
    return replace(case, noise=noise, states=replace(states, guessed=guessed))


def _failed(whole: Result, flag: Flag, hints: tuple[str, ...]) -> Result:
    status = Status(to_device(to_host(whole.status._flags) | int(flag)))
    determined = to_device(to_host(whole.determined) & False)
    return replace(whole, status=status, determined=determined, hints=hints)


def _changes_of(whole: Result, outcome: Outcome) -> Changes:
    return changes_in(whole, frozen(outcome.case), outcome.setup.layout, outcome.minimum)


def _after_trials(whole: Result, outcome: Outcome, monitor: Monitor) -> Changes:
    if (hint := other_kind_of_change(outcome, monitor)) is not None:
        whole = _failed(whole, Flag.STRUCTURED, (hint,))
        return _changes_of(whole, outcome)
    found = _changes_of(whole, outcome)
    singles, hints = single_changes(outcome, frozen(found), monitor)
    return replace(found, singles=tuple(singles), hints=(*found.hints, *hints))
