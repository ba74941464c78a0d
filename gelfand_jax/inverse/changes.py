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
from ..data.unknown import Parametrised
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
from .setting import in_own_setting

# Eigenvalues whose noise cannot be seen are fitted as if it were this, which is 0.5% in frequency.
GUESSED_NOISE = 0.01


@in_own_setting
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
    effort: str = "normal",
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
    resume: Progress | None = None,
) -> Changes:
    """Find what has changed from a base state, by fitting all the states together.

    Edges, grounding, gains, instruments and each `Unknown` are shared, so their errors cancel in a
    change. Weights and damping are not.
    Whatever is said of the weights, such as `total_mu` or `groups`, is said of
    the base. Of m changes that are sought, one is significant if

        |log(later / base)| > z std(log(later / base))

    where a standard normal number exceeds z in size with the probability 0.01 / m.

    Args:
        graph: The network, with every sensor that any state has. In the data, give NaN for one that
            a state lacks.
        states: The data of the base and then of each later state, as a list or a mapping from
            names. In a list the states are named 0, 1 and so on. Each is a data set of any kind, or
            a list of them.
        method: A `ModalFit`, `FrequencyFit` or `NDFit`, for its options. None takes the defaults.
        what: What may have changed: "mu", "edges" (with the grounding) or "both".
        added: Changes of weight that are known, such as a calibration mass. Give
            `{state: {vertex: mu}}`, with `(mu, std)` for one that has a tolerance; or rows
            `(state, vertex, mu[, std])`. Any other weight may change, unless it is listed with 0.
        start: A first guess of the weights: one number, an array of shape (n,), or a mapping from
            labels. It overrules that of the `method`, as do the next three arguments.
        prior_std: The standard deviation of a Gaussian prior on log mu about `start`: one number,
            an array of shape (n,), or a mapping. 0.1 means that the guess is good to about 10%. By
            default there is only a very weak prior.
        fixed: Weights of the base that are known, as a mapping from labels. Here that may be all of
            them.
        normalised: False if each mode has an unknown scale. By default the modes are normalised to
            the masses, unless the `method` says otherwise.
        noise: The size of the noise relative to the data, or a list with an entry for each data
            set. By default it is estimated; natural frequencies without shapes are then weighted as
            if their eigenvalues had 1%.
        frequency_noise: The relative noise of the natural frequencies, where it is not `noise`. See
            `reconstruct`.
        edge_std: The relative uncertainty of the edge weights and the grounding, which are exact by
            default. See `reconstruct`.
        gain_std: The relative uncertainty of the calibration of sensors and drives, which is exact
            by default. See `reconstruct`.
        drive_std: The relative uncertainty of the calibration of each force, or `inf`. See
            `reconstruct`.
        model_error: The relative size of springs that the graph may lack. By default it lacks none.
            See `reconstruct`.
        total_mu: The sum of the weights, if it is known.
        groups: Vertices that share one weight. By default each has its own. See `reconstruct`.
        smooth: The number of edges over which the weights vary smoothly, if they do. See
            `reconstruct`.
        damping: The kind of damping to fit to responses. By default the simplest that explains the
            data. See `reconstruct`.
        discrepancy: The size of effects that the model leaves out, such as delays. By default the
            data choose. See `reconstruct`.
        penalty: A further negative log prior, `penalty(mu)`. See `reconstruct`.
        mu: A `Parametrised` that gives the weights of the base. Their changes are still free.
        edges: A `Parametrised` that gives the edge weights of the base.
        effort: How long to search: "quick", "normal" or "thorough". See `reconstruct`.
        time_limit: The seconds after which the search ends. By default there is no limit. See
            `reconstruct`.
        progress: A function that is called with a `Progress` as the fit runs.
        resume: A snapshot that an earlier run on the same data gave to `progress`. By default the
            fit starts afresh.

    Returns:
        A `Changes`. It has each change with its standard error and whether it is significant, all
            of shape (states - 1, n), and the weights of every state. Its numbers are differentiable
            as those of `reconstruct` are. Under `jit` and `vmap` the search is a shorter one, no
            single changes are ranked, and no other kind of change is tried.

    Examples:
        A mass of 0.2 is added to the middle of a chain:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> before, after = (gj.boundary_spectrum(graph, [1.0, x, 3.0]) for x in (2.0, 2.2))
        >>> found = gj.changes(graph, [before, after], noise=0.001)
        >>> print(found.significant[0], f"{found.change[0, 1]:+.2f}")
        [False  True False] +0.20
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
    is_all_fixed = set(graph.interior) == set(of_weights.get("fixed") or ())
    if is_all_fixed and any(x is not None for x in (total_mu, groups, smooth)):
        raise InputError("Every weight is fixed, so leave out total_mu, groups and smooth.")
    case = checked_case(
        graph,
        data,
        noise,
        of_states,
        frequency_noise=frequency_noise,
        edge_std=edge_std,
        gain_std=gain_std,
        drive_std=drive_std,
        model_error=model_error,
        total_mu=total_mu,
        groups=groups,
        smooth=smooth,
        damping=damping,
        discrepancy=discrepancy,
        penalty=penalty,
        mu=mu,
        edges=edges,
        **of_weights,
    )
    case = _with_noise_of_frequencies(with_options(case, method, effort), of_states)
    monitor = monitor_for(case, time_limit, progress)
    size = len(graph.interior) * len(of_states.names)
    require_dense_size(size, "The covariance of the changes", remedy="Compare fewer states.")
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
