"""From labels to arrays and back: which unknowns a graph and a user's knowledge make."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import to_host, xp
from ..core.checks import require
from ..core.tracing import on_host
from ..errors import InputError
from ..forward.nd import NDMap
from ..forward.noise import Data, measured
from ..forward.recording import Recording
from ..forward.response import FrequencyResponse
from ..graph.condensation import springs_in
from ..graph.edges import Label, plain_labels, positions_of
from ..graph.graph import Graph, checked_mu
from ..graph.network import by_label
from ..graph.stencil import padded_size
from ..graph.twins import Marks
from .damping import FIRST_UNITS, NO_DAMPING, RATES, DampingPlan, fitted_damping, rate_entries
from .fit.unknowns import WEAK_PRIOR_STD, Parameters, Unknowns, Vector
from .knowledge import Knowledge
from .method import Minimum
from .result import Fitted
from .smooth import smoothed
from .tolerances import (
    Entry,
    gain_entry,
    grounding_entry,
    missing_entry,
    near_pairs,
    not_zero,
    spring_entry,
    with_idle_edges,
    with_idle_loops,
)

# Every minimum is screened against errors in at most so many springs.
SCREENED_SPRINGS = 400


class Layout:
    """`graph` is the user's, with idle edges where springs may be missing. `idle_edges` adds
    those in any case. `drives` are the vertices that have gains as drives, apart from the sensors'.
    If `padded`, idle loops round the number of edges up, so that graphs share compiled code."""

    def __init__(
        self,
        graph: Graph,
        knowledge: Knowledge,
        fixed: Mapping | None,
        *,
        drives: tuple[Label, ...] = (),
        damping: DampingPlan = NO_DAMPING,
        idle_edges: bool = False,
        padded: bool = False,
    ) -> None:
        self.given, self.knowledge, self.fixed, self.drives = graph, knowledge, fixed, drives
        self.graph, self.pairs = graph, None
        if idle_edges or knowledge.model_error is not None:
            self.pairs = near_pairs(graph._topology)
            self.graph = with_idle_edges(graph, self.pairs)
        if padded and not graph.massless:
            self.graph = with_idle_loops(self.graph, padded_size(len(self.graph.weights)))
        self.owner, self.log_fixed = owners(graph, knowledge, fixed)
        self.groups = int(self.owner.max()) + 1
        rates, self.rates = [], {}
        if damping.kind != "none":
            rates, self.rates = rate_entries(self.graph, damping, self._sprung())
        self.damping = damping
        self.tolerances = [entry for entry in self._stated() if entry.labels] + rates

    def widened(self) -> "Layout":
        """The same unknowns, on a graph that has room for missing springs."""
        options: dict[str, Any] = {"drives": self.drives, "damping": self.damping}
        return Layout(self.given, self.knowledge, self.fixed, **options, idle_edges=True)

    def _springs(self) -> tuple[Int[np.ndarray, " edges"], Int[np.ndarray, " inside"]]:
        """The numbers of the user's edges that enter the equations, and of the groundings."""
        active, edges = self.given._topology.active, len(self.given.weights)
        grounds = len(self.graph.weights) + np.arange(len(self.graph.ground))
        return np.sort(active[active < edges]), grounds

    def _sprung(self) -> Int[np.ndarray, " some"]:
        """The springs that are really there."""
        among = np.concatenate(self._springs())
        return among[not_zero(springs_in(self.graph)[among])]

    def _gains(self, std: Any) -> list[Entry]:
        """A drive with no sensor beside it is taken to be as uncertain as the worst sensor."""
        places = {label: k for k, label in enumerate(self.graph.boundary)}
        of_drives = xp.take(
            xp.append(std, std.max()), np.array([places.get(x, -1) for x in self.drives], int)
        )
        sensors = gain_entry("sensor_gains", self.graph.boundary, std)
        return [sensors, gain_entry("drive_gains", self.drives, of_drives)]

    def _stated(self) -> list[Entry]:
        knowledge, entries = self.knowledge, []
        if (std := knowledge.edge_std) is not None:
            edges = len(self.given.weights)
            std = xp.concatenate(
                [std[:edges], np.zeros(len(self.graph.weights) - edges), std[edges:]]
            )
            for name, among in zip(("edges", "ground"), self._springs(), strict=True):
                entries.append(spring_entry(name, self.graph, std, among))
        if knowledge.model_error is not None and self.pairs is not None:
            entries.append(missing_entry(self.graph, self.pairs, knowledge.model_error))
        return entries + ([] if knowledge.gain_std is None else self._gains(knowledge.gain_std))

    def suspects(self, thorough: bool, springs: bool = True) -> list[Entry]:
        """What might be wrong beyond the stated tolerances. Their own priors are not used."""
        among = np.concatenate(self._springs())[: None if springs else 0]
        if not thorough:
            among = np.sort(np.random.default_rng(0).permutation(among)[:SCREENED_SPRINGS])
        ones: Any = np.ones(len(springs_in(self.graph)))
        entries = [spring_entry("springs", self.graph, ones, among)]
        entries += self._gains(np.ones(len(self.graph.boundary)))
        if thorough and self.pairs is not None:
            entries += [missing_entry(self.graph, self.pairs, 1.0), grounding_entry(self.graph)]
        elif springs and len(self.graph.ground) <= SCREENED_SPRINGS:
            entries.append(grounding_entry(self.graph))
        return [entry for entry in entries if entry.labels]

    def unknowns(self) -> Unknowns:
        """With a weak prior on the weights."""
        total, level = self.knowledge.total_mu, 0.0
        free = self.owner >= 0
        if total is not None:
            total = total - (~free * xp.exp(self.log_fixed)).sum()
            message = "The fixed weights alone reach total_mu. Raise it, or lower them."
            total = require(total, total > 0, lambda: message)
            level = xp.log(total / free.sum())
        ones = xp.ones(self.groups)
        unknowns = Unknowns(
            nominal=self._nominal(),
            owner=xp.asarray(self.owner),
            mean=level * ones,
            precision=WEAK_PRIOR_STD**-2 * ones,
            centred=total is None,
            total=total,
            bounds=None,
            tolerances=(),
            moving=xp.arange(0),
        )
        if (length := self.knowledge.smooth) is not None:
            if self.groups < len(self.owner):
                raise InputError("smooth cannot go with groups or fixed weights. Choose one.")
            unknowns = smoothed(unknowns, self.given._topology, length)
        return self.attached(unknowns)

    def _nominal(self) -> Parameters:
        gains = (
            xp.zeros(len(x)) for x in (self.graph.boundary, self.drives or self.graph.boundary)
        )
        return Parameters(self.log_fixed, springs_in(self.graph), *gains, **self.rates)

    def attached(self, unknowns: Unknowns, further: list[Entry] | None = None) -> Unknowns:
        """The prior on the weights from `unknowns`, with all else from this layout."""
        tolerances = tuple(entry.tolerance for entry in self.tolerances + (further or []))
        rows = [t.rows for t in tolerances if t.field == "springs"]
        moving: Any = np.unique(np.concatenate([np.arange(0), *rows]))
        return replace(unknowns, nominal=self._nominal(), tolerances=tolerances, moving=moving)

    def with_suspects(self, unknowns: Unknowns, thorough: bool, springs: bool = True) -> Unknowns:
        return self.attached(unknowns, self.suspects(thorough, springs))

    def marks(self, data: Data) -> Marks:
        return marks_of(self.given, data, self.owner)

    def fitted(
        self, unknowns: Unknowns, x: Vector, spread: Float[Array, "p k"]
    ) -> dict[str, Fitted]:
        found, std = {}, xp.sqrt((spread**2).sum(axis=1))
        for entry, (tolerance, place) in zip(self.tolerances, unknowns.blocks(), strict=True):
            if tolerance.name not in RATES:
                values, slopes = entry.values(x[place])
                nominal = entry.unit * entry.factor
                found[tolerance.name] = Fitted(entry.labels, values, slopes * std[place], nominal)
        if not self.rates:
            return found
        at, changes = unknowns.parameters(x), unknowns.changes(x, spread)
        return found | fitted_damping(self.graph, np.array(self.tolerances[-1].labels), at, changes)

    def point_near(self, unknowns: Unknowns, minimum: Minimum) -> Vector:
        """The x nearest to the minimum of another variant, which may have other damping."""
        parts = [xp.zeros(unknowns.groups)]
        for tolerance in unknowns.tolerances:
            y: Any = minimum.others.get(tolerance.name, xp.full(1, -FIRST_UNITS))
            parts.append(y if y.shape == tolerance.std.shape else y.mean() + 0 * tolerance.std)
        return unknowns.at(minimum.log_mu, xp.concatenate(parts))


def owners(
    graph: Graph, knowledge: Knowledge, fixed: Mapping | None
) -> tuple[Int[np.ndarray, " n"], Float[Array, " n"]]:
    """Each vertex's place among the free weights, or -1; and the logs of the fixed weights."""
    n = len(graph.interior)
    groups = np.arange(n) if knowledge.groups is None else np.array(knowledge.groups)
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
    if (source >= 0).all():
        raise InputError("Every weight is fixed, so there is nothing to fit. Leave one free.")
    owner = np.full(n, -1)
    owner[source < 0] = np.unique(groups[source < 0], return_inverse=True)[1]
    return owner, logs[np.where(source < 0, np.arange(n), source)]


def channels_of(graph: Graph, data: Data) -> tuple[set[Label], set[Label]]:
    """The sensors that were heard, and the vertices that were driven; all, where `jit` hides it."""
    sensors, values = graph.boundary, on_host(measured(data)[-1])
    drives = (isinstance(data, FrequencyResponse) and data.drives) or sensors
    if values is None or isinstance(data, NDMap):
        return set(sensors), set(drives)
    present: Any = ~np.isnan(values)
    driven: Any = np.zeros(len(drives))
    if isinstance(data, FrequencyResponse):
        present &= values != 0
        present, driven = present.any(axis=2), present.any(axis=(0, 1))
    elif isinstance(data, Recording) and data.source is not None:
        source = on_host(data.source)
        driven = driven + 1 if source is None else source.any(axis=(0, 1))
    heard: Any = present.any(axis=tuple(range(present.ndim - 1)))
    return set(itertools.compress(sensors, heard)), set(itertools.compress(drives, driven))


def marks_of(graph: Graph, data: Data, owner: Int[np.ndarray, " n"]) -> Marks:
    known, (heard, driven) = owner < 0, channels_of(graph, data)
    active = heard | driven
    silent = [z for z, x in enumerate(graph.boundary) if x not in active] * graph.has_sensors
    if unwatched := driven - set(graph.boundary):
        known = known | [label in unwatched for label in graph.interior]
    return Marks(tuple(np.flatnonzero(known).tolist()), tuple(silent))
