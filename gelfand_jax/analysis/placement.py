"""Where to put sensors."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from jaxtyping import Float

from ..core.arrays import TINY
from ..core.checks import as_count, as_positive, require_choice
from ..errors import InputError
from ..forward.spectrum import boundary_spectrum
from ..graph.edges import Label, plain_labels, positions_of, require_distinct
from ..graph.forcing import forcing_set
from ..graph.graph import Graph, checked_mu, network_of
from ..graph.network import Network, by_label
from ..inverse.setting import in_own_setting
from .fisher import Tolerances, design

# The digits that layer stripping may lose. Noisy data, or weights that differ widely, allow fewer.
DIGITS = 6.0
# The design is averaged over weights scattered about the guess, so that it fits no one case.
SCENARIOS, SCATTER = 3, 0.25
# Unless one is given, this prior on log mu ranks sets that still leave some weights free.
RANKING_PRIOR = 0.3


@in_own_setting
def place_sensors(
    network: Network | Graph,
    count: int | None = None,
    *,
    sensors: Iterable[Label] | None = None,
    objective: Literal["cover", "error"] | None = None,
    modes: int | None = None,
    mu: Any = 1.0,
    digits: float = DIGITS,
    noise: float = 1e-3,
    **tolerances: Unpack[Tolerances],
) -> list[Label]:
    """Choose the vertices at which to put sensors.

    The objective "cover" lets layer stripping determine as many vertices as it can. The objective
    "error" is a greedy A-optimal design: for a few sets of weights scattered about the guess, it
    lowers the Cramer-Rao bound on

        sum_x variance(log mu(x))

    Args:
        network: A `Network` or a `Graph`. Of a graph, the sensors, or the vertices next to the
            boundary, are kept.
        count: The number of sensors in all, with those that are kept. By default as many as a full
            cover needs. The objective "error" requires it.
        sensors: The labels of sensors to keep.
        objective: "cover" or "error". By default "error" if `modes` or any tolerance is given, and
            otherwise "cover".
        modes: For "error", how many of the lowest modes will be measured. By default all.
        mu: For "error", a rough guess of the weights: one number, an array over the vertices that
            have a weight, or a mapping from labels.
        digits: For "cover", how many decimal digits layer stripping may lose. Fewer suit noisy
            data.
        noise: For "error", the relative noise of the modes.
        **tolerances: For "error", what else will be known or uncertain, such as `edge_std`. See
            `cramer_rao`.

    Returns:
        The labels of the vertices to watch: first those that were kept, and then the new ones.

    Examples:
        One sensor in the middle of a chain is not enough, and one at an end is:

        >>> network = gj.Network.from_edges([(0, 1), (1, 2)])
        >>> gj.place_sensors(network, sensors=[1])
        [1, 0]
        >>> gj.place_sensors(network)
        [0]
    """
    given = [] if sensors is None else plain_labels(sensors, "sensors")
    require_distinct(given, "sensors")
    if isinstance(network, Graph):
        given = list(
            dict.fromkeys(
                [network._topology.interior[x] for x in network._topology.watched] + given
            )
        )
        network = network_of(network)
    if not isinstance(network, Network):
        raise InputError(f"Expected a Network or a Graph, not {type(network).__name__}.")
    kept = positions_of(given, network.vertices, "sensors").tolist()
    size = len(network.vertices)
    stated = [name for name, x in tolerances.items() if x is not None and x is not True]
    objective = objective or ("cover" if modes is None and not stated else "error")
    require_choice(objective, ("cover", "error"), "objective")
    if count is not None and as_count(count, "count", max(len(kept), 1)) > size:
        raise InputError(f"count is {count}, but there are only {size} vertices. Ask for fewer.")
    if objective == "cover":
        if stated:
            raise InputError(f'{stated[0]} applies to the objective "error" only. Leave it out.')
        most = math.inf if count is None else count - len(kept)
        new = forcing_set(network, kept, most, float(as_positive(digits, "digits")))
        weighted = np.flatnonzero([x not in network.massless for x in network.vertices])
        if count is None and network.massless:
            new = min(new, np.setdiff1d(weighted, kept).tolist(), key=len)
    elif count is None:
        raise InputError("Minimising the error needs a number of sensors. Give count (--count).")
    else:
        new = _least_error(network, kept, count - len(kept), modes, mu, noise, tolerances)
    return given + [network.vertices[x] for x in new]


def _least_error(
    network: Network,
    kept: list[int],
    count: int,
    modes: int | None,
    mu: Any,
    noise: float,
    tolerances: Tolerances,
) -> list[int]:
    """Greedy A-optimal design, then one round of exchanges."""
    everywhere = Graph.from_network(network, sensors=network.vertices)
    size = len(network.vertices)
    if not isinstance(mu, Mapping):
        mu = by_label(mu, everywhere.interior, "mu", "vertex with a weight")
    guess, rng = np.asarray(checked_mu(everywhere, mu)), np.random.default_rng(0)
    scenarios = [
        _scenario(
            everywhere, guess * rng.lognormal(0, SCATTER, len(guess)), noise, modes, tolerances
        )
        for _ in range(SCENARIOS)
    ]

    def best_beside(chosen: list[int]) -> int:
        score = sum(np.log(_variance_with_each(scenario, kept + chosen)) for scenario in scenarios)
        return int(np.argmin(np.where(np.isin(np.arange(size), kept + chosen), np.inf, score)))

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best_beside(chosen))
    for _ in range(count):
        chosen = [*chosen[1:], best_beside(chosen[1:])]
    return chosen


class _Scenario(NamedTuple):
    """A sensor at every vertex. `to_log_mu` maps the unknowns to the log weights."""

    jacobian: Float[np.ndarray, "modes columns p"]
    precisions: Float[np.ndarray, " p"]
    to_log_mu: Float[np.ndarray, "n p"]


def _scenario(
    graph: Graph, mu: np.ndarray, noise: float, modes: int | None, tolerances: Tolerances
) -> _Scenario:
    prior_std = RANKING_PRIOR if (given := tolerances.get("prior_std")) is None else given
    settings = tolerances | {"prior_std": prior_std, "normalised": True}
    plan = design(graph, mu, noise, boundary_spectrum(graph, mu, modes), "relative", settings)
    jacobian = plan.jacobian()
    precisions = np.asarray(plan.term.unknowns.precisions())
    to_log_mu = plan.to_log_mu(np.eye(len(precisions)))
    if tolerances.get("normalised", True):
        return _Scenario(jacobian, precisions, to_log_mu)
    # What an unknown scale hides depends on the sensors chosen, so each scale is an unknown here.
    shapes = np.array(plan.term.weights * plan.point.comparison.predicted)
    shapes[:, 0], count = 0, len(shapes)
    scales = shapes[:, :, None] * np.eye(count)[:, None, :]
    return _Scenario(
        np.concatenate([jacobian, scales], axis=2),
        np.pad(precisions, (0, count), constant_values=1),
        np.pad(to_log_mu, ((0, 0), (0, count))),
    )


def _variance_with_each(scenario: _Scenario, sensors: list[int]) -> Float[np.ndarray, " vertices"]:
    """The total variance of log mu after adding each vertex in turn, by the Woodbury identity."""
    widths = scenario.precisions**-0.5
    modes, _, p = scenario.jacobian.shape
    rows = scenario.jacobian[:, [0, *(1 + x for x in sensors)]].reshape(-1, p) * widths
    values, vectors = np.linalg.eigh(rows.T @ rows)
    root = widths[:, None] * vectors / np.sqrt(1 + values.clip(0))
    scaled = scenario.jacobian[:, 1:].transpose(1, 0, 2) @ root
    factor = scenario.to_log_mu @ root
    effects = scaled @ factor.T
    solved = np.linalg.solve(np.eye(modes) + scaled @ scaled.transpose(0, 2, 1), effects)
    return np.maximum((factor**2).sum() - (solved * effects).sum(axis=(1, 2)), TINY)
