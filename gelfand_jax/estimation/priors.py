"""What a user knows about a real network and its measurement, checked."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import detached, pytree, static, to_host, xp
from ..core.checks import as_positive, as_real, require, require_choice, require_positive
from ..core.functions import Function, as_function
from ..core.tracing import is_traced, on_host
from ..data.unknown import Unknown
from ..errors import InputError
from ..graph.condensation import springs_in
from ..graph.edges import plain_labels, positions_of, require_distinct
from ..graph.graph import Graph, checked_mu, require_springs
from ..graph.network import by_label, one_each
from .discrepancy import checked_widths
from .variables import Traced, merged, traced_edges, traced_weights

DAMPINGS = ("none", "rayleigh", "vertices", "edges")


@pytree
class Priors:
    """All that is known beside the data. What is not known is None, and a level of noise NaN.

    Attributes:
        edge_std: Over the edges, and then the grounding. It is zero at the `unknown_springs`.
        drive_std: None if it follows `gain_std`, or if the drives' gain `is_drive_unknown`.
        log_drive: Where the logarithm of the drives' gain starts.
        mu, edges: The user's formulas for those.
        variables: All the user's unknowns.
        reaches: For each of those that is not positive, as in `variable_block`.
        start: The log weights of a first guess, which are also the centre of `prior_std`.
        owner: Each vertex's place among the free weights, which a group shares; -1 if it is fixed.
        log_fixed: The logs of the fixed weights, and zero elsewhere.
        discrepancy: The stated width of each block of the model discrepancy.
        normalised: Whether modes are normalised to the masses.
    """

    frequency_noise: Float[Array, ""]
    edge_std: Float[Array, " springs"] | None
    unknown_springs: Bool[np.ndarray, " springs"] | None
    gain_std: Float[Array, " b"] | None
    drive_std: Float[Array, ""] | None
    log_drive: Float[Array, ""]
    model_error: Float[Array, ""] | None
    total_mu: Float[Array, ""] | None
    start: Float[Array, " n"] | None
    prior_std: Float[Array, " n"] | None
    owner: Int[np.ndarray, " n"]
    log_fixed: Float[Array, " n"]
    log_bounds: Float[Array, "2 n"] | None
    penalty: Function | None
    discrepancy: dict[str, Float[Array, ""]] | None
    mu: Traced | None
    edges: Traced | None
    variables: dict[str, Unknown]
    reaches: dict[str, Float[Array, " size"]]
    is_drive_unknown: bool = static()
    has_groups: bool = static()
    damping: str = static()
    smooth: float | None = static()
    normalised: bool = static()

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
        return _largest(self.edge_std, self.gain_std, self.drive_std, self.model_error)

    @property
    def constrains_weights(self) -> bool:
        """Whether the weights have a prior of the user's, and not just our own weak one."""
        return any(x is not None for x in (self.prior_std, self.smooth, self.penalty, self.mu))

    @property
    def fixes_every_weight(self) -> bool:
        return self.mu is None and bool((self.owner < 0).all())

    @property
    def knows_springs(self) -> bool:
        """Whether the graph's springs are the user's values, and no mere start of a fit."""
        return self.unknown_springs is None and self.edges is None

    @property
    def anchors_weights(self) -> bool:
        """Whether anything but the data says how large the weights are."""
        is_guessed = self.prior_std is not None
        return is_guessed or self.total_mu is not None or bool((self.owner < 0).any())

    def stated(self) -> list[str]:
        """The keywords of `reconstruct` that were given, the plain noise aside."""
        names = ["edge_std", "gain_std", "model_error", "total_mu", "smooth", "penalty"]
        level = on_host(self.frequency_noise)
        is_given = {name: getattr(self, name) is not None for name in [*names, "mu", "edges"]} | {
            "drive_std": self.is_drive_unknown or self.drive_std is not None,
            "discrepancy": bool(self.discrepancy),
            "groups": self.has_groups,
            "damping": self.damping not in ("auto", "none"),
            "frequency_noise": level is None or not np.isnan(level),
        }
        return [name for name, given in is_given.items() if given]


def _largest(*tolerances: Any) -> Float[Array, ""]:
    return xp.stack([0.0, *(xp.max(x) for x in tolerances if x is not None)]).max()


def checked_level(value: Any, name: str) -> Float[Array, ""]:
    """A level of noise, or NaN if none is given."""
    return to_host(xp.asarray(np.nan) if value is None else as_positive(value, name, or_zero=True))


def checked_priors(
    graph: Graph,
    *,
    frequency_noise: Any = None,
    edge_std: Any = None,
    gain_std: Any = None,
    drive_std: Any = None,
    model_error: Any = None,
    total_mu: Any = None,
    groups: Any = None,
    damping: str = "auto",
    smooth: Any = None,
    penalty: Any = None,
    discrepancy: Any = None,
    start: Any = None,
    prior_std: Any = None,
    fixed: Mapping | None = None,
    bounds: Any = None,
    normalised: bool = True,
    mu: Any = None,
    edges: Any = None,
    of_data: Iterable[Mapping[str, Unknown]] = (),
) -> Priors:
    """The keywords are those of `reconstruct` and of the fits. `of_data` has the unknowns of each
    `Measurement`."""
    require_choice(damping, ("auto", *DAMPINGS), "damping")
    if damping == "edges":
        require_springs(graph, "a dashpot on each edge")
    if bounds is not None and total_mu is not None:
        raise InputError("bounds cannot be combined with total_mu. Use prior_std instead.")
    if is_traced(smooth):
        raise InputError(
            "smooth sets the number of unknowns, so it cannot be traced or differentiated. Give a "
            "plain number; for a smoothness to learn, use a penalty."
        )
    unknown_springs, is_drive_unknown = None, drive_std is not None and _is_infinite(drive_std)
    if edge_std is not None:
        edge_std, unknown_springs = _checked_edge_std(graph, edge_std)
    if drive_std is not None:
        drive_std = None if is_drive_unknown else as_positive(drive_std, "drive_std", or_zero=True)
    if gain_std is not None:
        _require_tolerance(gain_std, "gain_std")
        sensors = graph.boundary
        gain_std = by_label(gain_std, sensors, "gain_std", "sensor", 0.0)
        gain_std = require_positive(gain_std, lambda z: f"gain_std at {sensors[z]}", or_zero=True)
    if model_error is not None:
        model_error = as_positive(model_error, "model_error", or_zero=True)
    if prior_std is not None:
        prior_std = by_label(prior_std, graph.interior, "prior_std", "interior vertex")
        prior_std = require_positive(prior_std, lambda _: "prior_std")
    numbers = np.arange(len(graph.interior)) if groups is None else _group_numbers(graph, groups)
    owner, log_fixed = _owners(graph, np.array(numbers), fixed)
    start = None if start is None else _log_weights(graph, start, "start", "start")
    if mu is not None:
        others = {"start": start, "prior_std": prior_std, "fixed": fixed or None, "bounds": bounds}
        _require_alone("mu", others | {"total_mu": total_mu, "groups": groups, "smooth": smooth})
        mu = traced_weights(graph, mu)
        start = log_fixed = xp.log(detached(mu).at_start())
        owner = np.full(len(owner), -1)
    elif (owner < 0).all():
        _require_alone("Fixing every weight", {"total_mu": total_mu, "smooth": smooth})
        start, penalty = log_fixed, None  # a penalty is then a constant
    if edges is not None:
        _require_alone("edges", {"an infinite edge_std": unknown_springs})
        edges = traced_edges(graph, edges)
    variables = merged([*(x.unknowns for x in (mu, edges) if x is not None), *of_data])
    return to_host(
        Priors(
            frequency_noise=checked_level(frequency_noise, "frequency_noise"),
            edge_std=_unless_zero(edge_std) if unknown_springs is None else edge_std,
            unknown_springs=unknown_springs,
            drive_std=drive_std,
            log_drive=xp.zeros(()),
            gain_std=_unless_zero(gain_std),
            model_error=_unless_zero(model_error),
            total_mu=None if total_mu is None else as_positive(total_mu, "total_mu"),
            start=start,
            prior_std=prior_std,
            owner=owner,
            log_fixed=log_fixed,
            log_bounds=None if bounds is None else _log_bounds(graph, bounds),
            penalty=None if penalty is None else _checked_penalty(graph, penalty),
            discrepancy=None if discrepancy is None else checked_widths(discrepancy),
            mu=mu,
            edges=edges,
            variables=variables,
            reaches={},
            is_drive_unknown=is_drive_unknown,
            has_groups=groups is not None,
            damping=str(damping),
            smooth=None if smooth is None else float(as_positive(smooth, "smooth")),
            normalised=normalised,
        )
    )


def _require_alone(what: str, others: dict[str, Any]) -> None:
    if given := [name for name, x in others.items() if x is not None]:
        raise InputError(f"{what} cannot go with {given[0]}. Leave one of them out.")


def _is_infinite(drive_std: Any) -> bool:
    host = on_host(as_real(drive_std, "drive_std"))
    return host is not None and not host.ndim and bool(host == np.inf)


def _log_weights(graph: Graph, weights: Any, name: str, each: str) -> Float[Array, " n"]:
    if not isinstance(weights, Mapping):
        weights = by_label(weights, graph.interior, name, "interior vertex")
    return xp.log(to_host(checked_mu(graph, weights, each)).astype(float))


def _log_bounds(graph: Graph, bounds: tuple[Any, Any]) -> Float[Array, "2 n"]:
    logs = xp.stack([_log_weights(graph, bound, "bounds", "A bound") for bound in bounds])
    message = "bounds must be (lowest, highest), and differ."
    return require(logs, (logs[0] < logs[1]).all(), lambda: message)


def _checked_penalty(graph: Graph, penalty: Any) -> Function:
    function, form = as_function(penalty, "penalty", [np.ones(len(graph.interior))])
    if not isinstance(form, jax.ShapeDtypeStruct) or form.shape or form.dtype.kind != "f":
        found = type(form).__name__
        if isinstance(form, jax.ShapeDtypeStruct):
            found = f"{form.dtype} array of shape {form.shape}"
        raise InputError(
            f"penalty must return a real scalar, and returns a {found}. Sum it to one number."
        )
    return function


def _owners(
    graph: Graph, groups: Int[np.ndarray, " n"], fixed: Mapping | None
) -> tuple[Int[np.ndarray, " n"], Float[Array, " n"]]:
    """Each vertex's place among the free weights, or -1; and the logs of the fixed weights."""
    n = len(graph.interior)
    if not fixed:
        return groups, xp.zeros(n)
    known = positions_of(plain_labels(fixed, "fixed"), graph.interior, "fixed")
    values = by_label(fixed, graph.interior, "fixed", "vertex", 1.0)
    logs = xp.log(to_host(checked_mu(graph, values, "The fixed weight")))
    source = np.full(n, -1)
    source[groups[known]] = known
    source, host = source[groups], on_host(logs)
    if host is not None and (clash := known[~np.isclose(host[known], host[source[known]])]).size:
        pair = graph.interior[clash[0]], graph.interior[source[clash[0]]]
        raise InputError(
            f"Vertices {pair[0]} and {pair[1]} share a group, but their fixed weights differ. Make "
            "them equal, or ungroup them."
        )
    owner = np.full(n, -1)
    owner[source < 0] = np.unique(groups[source < 0], return_inverse=True)[1]
    return owner, logs[np.where(source < 0, np.arange(n), source)]


def _require_tolerance(value: Any, name: str) -> None:
    if not isinstance(value, Mapping) and as_real(value, name).ndim == 0:
        as_positive(value, name, or_zero=True)


def _unless_zero(tolerance: Any) -> Any:
    host = None if tolerance is None else on_host(tolerance)
    return None if host is not None and not host.any() else tolerance


def _checked_edge_std(
    graph: Graph, edge_std: Any
) -> tuple[Float[Array, " springs"], Bool[np.ndarray, " springs"] | None]:
    """The finite tolerances, and which springs are unknown, if any. One number covers the grounding
    too. An array over the edges alone leaves it exact."""
    edges, given = len(graph.weights), to_host(as_real(edge_std, "edge_std"))
    host = on_host(given)
    is_unknown: Any = np.zeros(given.shape, bool) if host is None else host == np.inf
    given = xp.where(is_unknown, 0, given) if is_unknown.any() else given
    _require_tolerance(given, "edge_std")
    if given.ndim:
        require_springs(graph, "an edge_std for each edge")
    springs = edges + len(graph.ground)
    count = springs if given.shape in ((), (springs,)) else edges
    values = one_each(given, count, "edge_std", "edge")
    values = require_positive(values, lambda e: f"edge_std[{e}]", or_zero=True)
    values = xp.pad(to_host(values), (0, springs - count))
    is_unknown = np.pad(np.broadcast_to(is_unknown, count), (0, springs - count))
    if (present := on_host(springs_in(graph))) is not None:
        is_unknown &= present != 0
    return values, is_unknown if is_unknown.any() else None


def _is_collection(item: Any) -> bool:
    """An array without axes is one label or one name, as a NumPy scalar is."""
    if isinstance(item, np.ndarray | Array):
        return item.ndim > 0
    return isinstance(item, list | tuple | set | range)


def _group_numbers(graph: Graph, groups: Any) -> tuple[int, ...]:
    """From a mapping of labels to group names, lists of labels, or a name for each vertex."""
    n = len(graph.interior)
    if isinstance(groups, np.ndarray | Array):
        if (host := on_host(groups)) is None:
            raise InputError("groups sets the number of unknowns, so it cannot be traced.")
        groups = host.tolist()
    if isinstance(groups, str) or not isinstance(groups, Iterable):
        raise InputError(f"groups is {groups!r}. Give a mapping from vertices to group names.")
    groups = groups if isinstance(groups, Mapping) else list(groups)
    if isinstance(groups, Mapping):
        labels, names = plain_labels(groups, "groups"), list(groups.values())
        if any(map(_is_collection, names)):
            return _group_numbers(graph, [plain_labels(members, "groups") for members in names])
        names = plain_labels(names, "groups")
    elif all(map(_is_collection, groups)):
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
