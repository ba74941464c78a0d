"""Where to put sensors."""

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from ..core.checks import as_count, as_positive, require_choice
from ..errors import InputError
from ..graph.edges import Label, plain_labels, positions_of, require_distinct
from ..graph.forcing import forcing_set
from ..graph.graph import Graph, network_of
from ..graph.network import Network, by_label
from .fisher import whitened_jacobian

DIGITS = 6.0
# The design is averaged over weights scattered about the guess, so that it fits no one case.
SCENARIOS, SCATTER = 3, 0.25
# A prior of 30% at 0.1% noise: it ranks sets that still leave some weights free.
PRIOR = (1e-3 / 0.3) ** 2


def place_sensors(
    network: Network | Graph,
    count: int | None = None,
    *,
    sensors: Iterable[Label] | None = None,
    objective: Literal["cover", "error"] | None = None,
    modes: int | None = None,
    mu: Any = 1.0,
    digits: float = DIGITS,
) -> list[Label]:
    """Labels of the vertices to watch: first those already watched, then the new ones.

    Args:
        network: If a `Graph`, its sensors, or the vertices next to its boundary, are kept.
        count: The number of sensors in all. By default as many as a full cover needs.
        sensors: Sensors to keep.
        objective: "cover" lets layer stripping determine as many vertices as it can. "error"
            minimises the Cramer-Rao bound, and is the default if `modes` is given.
        modes: How many of the lowest modes will be measured.
        mu: A rough guess of the weights, for "error".
        digits: For "cover", how many decimal digits the march may lose. Fewer suit noisy data.
    """
    given = [] if sensors is None else plain_labels(sensors, "sensors")
    require_distinct(given, "sensors")
    if isinstance(network, Graph):
        given = list(
            dict.fromkeys([network.interior[x] for x in network._topology.watched] + given)
        )
        network = network_of(network)
    if not isinstance(network, Network):
        raise InputError(f"Expected a Network or a Graph, not {type(network).__name__}.")
    kept, size = positions_of(given, network.vertices, "sensors").tolist(), len(network.vertices)
    objective = objective or ("cover" if modes is None else "error")
    require_choice(objective, ("cover", "error"), "objective")
    if count is not None and as_count(count, "count", max(len(kept), 1)) > size:
        raise InputError(f"count is {count}, but there are only {size} vertices. Ask for fewer.")
    if objective == "cover":
        most = math.inf if count is None else count - len(kept)
        new = forcing_set(network, kept, most, float(as_positive(digits, "digits")))
    elif count is None:
        raise InputError("Minimising the error needs a number of sensors. Give count (--count).")
    else:
        new = _least_error(network, kept, count - len(kept), modes, mu)
    return given + [network.vertices[x] for x in new]


def _least_error(
    network: Network, kept: list[int], count: int, modes: int | None, mu: Any
) -> list[int]:
    """Greedy A-optimal design, then one round of exchanges."""
    everywhere, n = Graph.from_network(network, sensors=network.vertices), len(network.vertices)
    guess, rng = (
        np.asarray(by_label(mu, network.vertices, "mu", "vertex")),
        np.random.default_rng(0),
    )
    jacobians = [
        np.asarray(
            whitened_jacobian(everywhere, guess * rng.lognormal(0, SCATTER, n), modes, "relative")
        )
        for _ in range(SCENARIOS)
    ]

    def best_beside(chosen: list[int]) -> int:
        score = sum(np.log(_variance_with_each(jacobian, kept + chosen)) for jacobian in jacobians)
        return int(np.argmin(np.where(np.isin(np.arange(n), kept + chosen), np.inf, score)))

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best_beside(chosen))
    for _ in range(count):
        chosen = [*chosen[1:], best_beside(chosen[1:])]
    return chosen


def _variance_with_each(
    jacobian: Float[np.ndarray, "modes columns n"], sensors: list[int]
) -> Float[np.ndarray, " n"]:
    """The total variance of log mu after adding each vertex in turn, by the Woodbury identity."""
    modes, _, n = jacobian.shape
    rows = jacobian[:, [0, *(1 + x for x in sensors)]].reshape(-1, n)
    values, vectors = np.linalg.eigh(rows.T @ rows)
    variances = 1 / (values.clip(0) + PRIOR)
    scaled = jacobian[:, 1:].transpose(1, 0, 2) @ (vectors * np.sqrt(variances))
    solved = np.linalg.solve(np.eye(modes) + scaled @ scaled.transpose(0, 2, 1), scaled)
    return np.maximum(variances.sum() - (solved * scaled).sum(axis=1) @ variances, 1e-300)
