"""What a user knows about a real network and its measurement, checked."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import pytree, static, to_host, xp
from ..core.checks import as_positive, as_real, require_choice, require_positive
from ..core.tracing import frozen, on_host
from ..errors import InputError
from ..graph.edges import plain_labels, positions_of, require_distinct
from ..graph.graph import Graph
from ..graph.network import by_label, one_each

DAMPINGS = ("none", "rayleigh", "vertices", "edges")
COLLECTIONS = (list, tuple, set, range, np.ndarray)


@pytree
class Knowledge:
    """A level of noise is NaN if it is not known, and anything else is None.

    `edge_std` runs over the edges and then the grounding. `groups` numbers each vertex's group.
    """

    noise: Float[Array, ""]
    frequency_noise: Float[Array, ""]
    edge_std: Float[Array, " springs"] | None
    gain_std: Float[Array, " b"] | None
    model_error: Float[Array, ""] | None
    total_mu: Float[Array, ""] | None
    groups: tuple[int, ...] | None = static()
    damping: str = static(default="auto")
    smooth: float | None = static(default=None)

    @property
    def plausible_misfit(self) -> Float[Array, ""]:
        """Whoever doubts the sensors or the graph this much expects noise of that size too."""
        return _largest(self.gain_std, self.model_error)

    @property
    def plausible_in_responses(self) -> Float[Array, ""]:
        """A response holds each shape twice: at its drive, and at its sensor."""
        return 2 * self.plausible_misfit

    @property
    def largest_tolerance(self) -> Float[Array, ""]:
        return _largest(self.edge_std, self.gain_std, self.model_error)

    def stated(self) -> list[str]:
        """The names of what was given, the plain noise aside."""
        names = ["edge_std", "gain_std", "model_error", "total_mu", "groups", "smooth"]
        level = on_host(self.frequency_noise)
        given = [name for name in names if getattr(self, name) is not None]
        given += ["damping"] * (self.damping not in ("auto", "none"))
        return given + ["frequency_noise"] * (level is None or not np.isnan(level))


def _largest(*tolerances: Any) -> Float[Array, ""]:
    return xp.stack([0.0, *(xp.max(x) for x in tolerances if x is not None)]).max()


def checked_knowledge(
    graph: Graph,
    *,
    noise: Any = None,
    frequency_noise: Any = None,
    edge_std: Any = None,
    gain_std: Any = None,
    model_error: Any = None,
    total_mu: Any = None,
    groups: Any = None,
    damping: str = "auto",
    smooth: Any = None,
) -> Knowledge:
    require_choice(damping, ("auto", *DAMPINGS), "damping")

    def level(value: Any, name: str) -> Any:
        return np.float64(np.nan) if value is None else as_positive(value, name, or_zero=True)

    if edge_std is not None:
        edge_std = _checked_edge_std(graph, edge_std)
    if gain_std is not None:
        _require_tolerance(gain_std, "gain_std")
        gain_std = by_label(gain_std, graph.boundary, "gain_std", "sensor", 0.0)
        gain_std = require_positive(
            gain_std, lambda z: f"gain_std at {graph.boundary[z]}", or_zero=True
        )
    if model_error is not None:
        model_error = as_positive(model_error, "model_error", or_zero=True)
    settings = level(noise, "noise"), level(frequency_noise, "frequency_noise")
    settings += tuple(map(_unless_zero, (edge_std, gain_std, model_error)))
    total = None if total_mu is None else as_positive(total_mu, "total_mu")
    numbers: Any = to_host((*frozen(settings), total))
    length = None if smooth is None else float(as_positive(smooth, "smooth"))
    groups = None if groups is None else _group_numbers(graph, groups)
    return Knowledge(*numbers, groups=groups, damping=str(damping), smooth=length)


def _require_tolerance(value: Any, name: str) -> None:
    if not isinstance(value, Mapping) and as_real(value, name).ndim == 0:
        as_positive(value, name, or_zero=True)


def _unless_zero(tolerance: Any) -> Any:
    host = None if tolerance is None else on_host(tolerance)
    return None if host is not None and not host.any() else tolerance


def _checked_edge_std(graph: Graph, edge_std: Any) -> Float[Array, " springs"]:
    """One number covers the grounding too. An array over the edges alone leaves it exact."""
    _require_tolerance(edge_std, "edge_std")
    edges, given = len(graph.weights), as_real(edge_std, "edge_std")
    springs = edges + len(graph.ground)
    count = springs if given.shape in ((), (springs,)) else edges
    values = one_each(given, count, "edge_std", "edge")
    values = require_positive(values, lambda e: f"edge_std[{e}]", or_zero=True)
    return xp.pad(to_host(values), (0, springs - count))


def _group_numbers(graph: Graph, groups: Any) -> tuple[int, ...]:
    """From a mapping of labels to group names, lists of labels, or a name for each vertex."""
    n = len(graph.interior)
    if isinstance(groups, str) or not isinstance(groups, Iterable):
        raise InputError(f"groups is {groups!r}. Give a mapping from vertices to group names.")
    groups = groups if isinstance(groups, Mapping | np.ndarray | Array) else list(groups)
    if isinstance(groups, Mapping):
        labels, names = plain_labels(groups, "groups"), list(groups.values())
        if any(isinstance(name, COLLECTIONS) for name in names):
            return _group_numbers(graph, [list(members) for members in names])
    elif all(isinstance(x, COLLECTIONS) for x in groups):
        members = [plain_labels(item, "groups") for item in groups]
        labels = [label for group in members for label in group]
        names = [k for k, group in enumerate(members) for _ in group]
    else:
        labels, names = list(graph.interior), plain_labels(groups, "groups")
        if len(names) != n:
            raise InputError(
                f"groups has {len(names)} entries for {n} vertices. Give one for each."
            )
    require_distinct(labels, "groups")
    if light := [label for label in graph.massless if label in set(labels)]:
        raise InputError(f"Vertex {light[0]} is massless, so it can share no weight. Ungroup it.")
    keys: list[Any] = [(x,) for x in range(n)]
    for x, name in zip(positions_of(labels, graph.interior, "groups"), names, strict=True):
        keys[x] = (None, name)
    numbers: dict[Any, int] = {}
    return tuple(numbers.setdefault(key, len(numbers)) for key in keys)
