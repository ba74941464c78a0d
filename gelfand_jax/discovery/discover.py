"""The entry point: check the modes, search for a network, and pass the verdict."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.arrays import host_arithmetic, to_host
from ..core.attach import without_derivative
from ..core.precision import in_double
from ..core.tracing import frozen, is_hidden
from ..diagnostics.assessment import assess
from ..diagnostics.summary import summarise
from ..errors import InputError, Remark, Step, listing
from ..estimation.case import Case
from ..estimation.priors import checked_level
from ..estimation.progress import Monitor
from ..estimation.result import Fitted, Flag, Result
from ..explicit.network_guess import watched_vertices
from ..forward.spectrum import Spectrum
from ..graph.conditions import two_points_condition
from ..graph.edges import Label
from ..graph.graph import Graph
from ..inverse.fitting import result_of
from ..inverse.setting import in_own_setting
from ..likelihoods.models import ModelBuilder
from ..strategy.search import Outcome
from .doubts import doubts_in_words, uniqueness_in_words
from .draft import case_of
from .search import Trial, sparsest_network
from .sensors import (
    INCOMPLETE,
    checked_labels,
    hidden_labels,
    merged,
    require_orthogonal,
    require_seen_modes,
    require_whole_spectrum,
)

METHOD = "discover"
UNEXPLAINED = Remark(
    "No network was found that explains the data. Its sensors may be too few for this noise; or "
    + INCOMPLETE,
    step=Step("Check that every mode is there and is normalised. If so, add sensors."),
)
OF_DOUBTS = "The springs in doubt have no derivative: they are no part of the fit."


@in_own_setting
def discover(
    modes: Spectrum, *, labels: Iterable[Label] | None = None, noise: Any = None
) -> tuple[Graph, Result]:
    """Find the network itself from its modes: its hidden vertices, its edges, and all the weights.

    An explicit guess is followed by a fit, which drops the springs that the data do not need, and
    adds those that they do. The answer is unique only among graphs that meet the two-points
    condition: through one sensor, every network looks like a chain. The result's `hints` say
    whether the graph that was found meets it.

    The weights and the edge weights are differentiable in the data. The graph's shape depends on
    them, so the call cannot be under `jit` or `vmap`; `result.problem` can.

    Args:
        modes: Every mode, normalised to the masses, with its shape at each sensor. There are as
            many modes as vertices, and at most 400. Equal columns count as one sensor.
        labels: The labels of the columns, by default 0 to b - 1. Hidden vertices get the numbers
            that follow; or, beside other labels, "h1", "h2" and so on.
        noise: The size of the noise relative to the data. By default it is estimated.

    Returns:
        The `Graph`, with its sensors, and with the edge weights and grounding that were found.
        A `Result`, as from `reconstruct` on that graph with unknown springs. Its status is "ok"
            only if the network explains the data to their noise, and none with one spring more or
            less does as well. `fitted` lists any such springs under "doubtful_edges" and
            "doubtful_ground", with a `nominal` value of zero for those that the graph lacks.

    Examples:
        A star is found from its three leaves:

        >>> star = gj.Graph.from_edges([(0, 3), (1, 3), (2, 3)], [1.0, 2.0, 3.0], sensors=[0, 1, 2])
        >>> graph, result = gj.discover(gj.boundary_spectrum(star, [1.0, 1.5, 2.0, 2.5]))
        >>> print(graph.edges, graph.weights.round(3))
        [(0, 3), (1, 3), (2, 3)] [1. 2. 3.]
        >>> print(result.status, result.mu.round(3))
        ok [1.  1.5 2.  2.5]
    """
    require_whole_spectrum(modes)
    if is_hidden((modes, noise)):
        raise InputError(
            "The graph that discover finds depends on the data, so it cannot run under jit or "
            "vmap. Call it first, and then transform reconstruct(graph, modes, edge_std=jnp.inf)."
        )
    columns = checked_labels(labels, modes.boundary_values.shape[1])
    stated, n = float(frozen(checked_level(noise, "noise"))), len(modes.eigenvalues)
    with host_arithmetic(n):
        require_seen_modes(shapes := np.asarray(frozen(modes.boundary_values)))
        vertices = watched_vertices(shapes)
        modes = merged(in_double(modes), vertices)
        require_orthogonal(np.asarray(frozen(modes.boundary_values)), stated)
        trial = sparsest_network(frozen(modes), None if noise is None else stated)

        groups = [[columns[k] for k in np.flatnonzero(vertices == x)] for x in np.unique(vertices)]
        names = (*(group[0] for group in groups), *hidden_labels(columns, n - len(groups)))
        monitor = Monitor(METHOD)
        if equal := [" = ".join(map(str, group)) for group in groups if len(group) > 1]:
            words = f"Equal columns count as one sensor, the first: {listing(equal)}."
            monitor.log.append(Remark(words))
        return _concluded(case_of(trial.found.start, names, modes, noise), trial, monitor)


def _concluded(case: Case, trial: Trial, monitor: Monitor) -> tuple[Graph, Result]:
    """The case is that of the trial, with the user's labels and with the derivatives."""
    condition, doubtful = two_points_condition(case.graph), trial.doubts.fitted(case.graph.interior)
    outcome = _judged(frozen(case), trial, is_unique=condition == "holds")
    if int(outcome.estimate.flags) & (Flag.STRUCTURED | Flag.ABOVE_NOISE):
        monitor.hints.append(UNEXPLAINED)
    else:
        monitor.hints += doubts_in_words(doubtful)
        if faintest := trial.doubts.faintest_seen():
            monitor.log.append(f"Any other edge of weight {faintest:.2g} or more would have shown.")
    monitor.hints.append(uniqueness_in_words(condition))
    result = result_of(case, outcome, monitor, covariance=False)
    doubtful = without_derivative(doubtful, case, OF_DOUBTS)
    return _with_found_springs(case.graph, result), replace(result, fitted=result.fitted | doubtful)


def _judged(case: Case, trial: Trial, is_unique: bool) -> Outcome:
    """Each absent spring that is in doubt makes a competing minimum.

    Unless the theorem says that the graph `is_unique`, a doubt or a rival may be one end of a whole
    family of networks, in which any hidden vertices are mixed. A sensor's weight needs no graph.
    """
    builder, doubts = ModelBuilder(case), trial.doubts
    setup, n = builder.build(builder.first_variant()), len(case.graph.interior)
    minimum = to_host(assess(setup.resident, setup.plan, trial.found.fit, None))
    offsets = doubts.rivals()
    minimum = minimum._replace(
        flags=minimum.flags | Flag.STRUCTURED.where(trial.is_refuted),
        rivals=minimum.position + np.hstack([offsets[:, :n], offsets]),
    )
    estimate = summarise(setup.model, setup.layout.legend(), minimum, case.data)
    is_ambiguous = not is_unique and (trial.has_rival or bool(doubts.in_doubt.any()))
    is_hidden_vertex = np.arange(n) >= len(case.graph.boundary)
    trusted = estimate.trusted & ~(is_hidden_vertex & (is_ambiguous | doubts.ends_in_doubt()))
    hidden = zip(case.graph.interior, trusted, strict=True)
    unsure = {label for label, is_sure in hidden if not is_sure} - set(case.graph.boundary)
    estimate = estimate._replace(
        flags=estimate.flags
        | Flag.DOUBTFUL_EDGES.where(doubts.in_doubt.any())
        | Flag.AMBIGUOUS.where(is_ambiguous and trial.has_rival),
        trusted=trusted,
        fitted=_unsure_at(unsure, estimate.fitted or {}),
    )
    return Outcome(case, setup, minimum, estimate)


def _unsure_at(vertices: set[Label], fitted: dict[str, Fitted]) -> dict[str, Fitted]:
    """A spring is not determined if it is in doubt which hidden vertex it is fastened to."""
    fitted = dict(fitted)
    for name in fitted.keys() & {"edges", "ground"}:
        ends = (x if name == "edges" else [x] for x in fitted[name].labels)
        is_sure = np.array([vertices.isdisjoint(x) for x in ends])
        fitted[name] = replace(fitted[name], determined=fitted[name].determined & is_sure)
    return fitted


def _with_found_springs(graph: Graph, result: Result) -> Graph:
    edges, ground = (result.fitted.get(name) for name in ("edges", "ground"))
    return graph.replace(
        weights=None if edges is None else edges.value,
        ground=None if ground is None else dict(zip(ground.labels, ground.value, strict=True)),
    )
