"""From labels to arrays and back: which unknowns a graph and a user's knowledge make."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import to_host, xp
from ..core.checks import require
from ..core.tracing import on_host
from ..errors import InputError
from ..forward.noise import Data
from ..forward.spectrum import Spectrum
from ..graph.condensation import springs_in
from ..graph.edges import plain_labels, positions_of
from ..graph.graph import Graph, checked_mu
from ..graph.network import by_label
from ..graph.twins import Marks
from .fit.unknowns import WEAK_PRIOR_STD, Parameters, Unknowns, Vector
from .knowledge import Knowledge
from .result import Fitted
from .tolerances import (
    Entry,
    gain_entry,
    grounding_entry,
    missing_entry,
    near_pairs,
    spring_entry,
    with_idle_edges,
)

# Every minimum is screened against errors in at most so many springs.
SCREENED_SPRINGS = 400


class Layout:
    """`graph` is the user's, with idle edges where springs may be missing. `drives` says whether
    the data have gains for those apart from the sensors'. `idle_edges` adds them in any case."""

    def __init__(
        self,
        graph: Graph,
        knowledge: Knowledge,
        fixed: Mapping | None,
        *,
        drives: bool,
        idle_edges: bool = False,
    ) -> None:
        self.given, self.knowledge, self.fixed, self.drives = graph, knowledge, fixed, drives
        self.graph, self.pairs = graph, None
        if idle_edges or knowledge.model_error is not None:
            self.pairs = near_pairs(graph._topology)
            self.graph = with_idle_edges(graph, self.pairs)
        self.owner, self.log_fixed = owners(graph, knowledge, fixed)
        self.groups = int(self.owner.max()) + 1
        self.tolerances = [entry for entry in self._stated() if entry.labels]

    def widened(self) -> "Layout":
        """The same unknowns, on a graph that has room for missing springs."""
        return Layout(self.given, self.knowledge, self.fixed, drives=self.drives, idle_edges=True)

    def _springs(self) -> tuple[Int[np.ndarray, " edges"], Int[np.ndarray, " inside"]]:
        """The numbers of the user's edges that enter the equations, and of the groundings."""
        active, edges = self.given._topology.active, len(self.given.weights)
        grounds = len(self.graph.weights) + np.arange(len(self.graph.ground))
        return np.sort(active[active < edges]), grounds

    def _gains(self, std: Any) -> list[Entry]:
        fields = ["sensor_gains", *["drive_gains"] * self.drives]
        return [gain_entry(field, self.graph, std) for field in fields]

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

    def suspects(self, thorough: bool) -> list[Entry]:
        """What might be wrong beyond the stated tolerances. Their own priors are not used."""
        among = np.concatenate(self._springs())
        if not thorough:
            among = np.sort(np.random.default_rng(0).permutation(among)[:SCREENED_SPRINGS])
        ones: Any = np.ones(len(springs_in(self.graph)))
        entries = [spring_entry("springs", self.graph, ones, among)]
        entries += self._gains(np.ones(len(self.graph.boundary)))
        if thorough and self.pairs is not None:
            entries += [missing_entry(self.graph, self.pairs, 1.0), grounding_entry(self.graph)]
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
        return self.attached(unknowns)

    def _nominal(self) -> Parameters:
        no_gains = xp.zeros(len(self.graph.boundary))
        return Parameters(self.log_fixed, springs_in(self.graph), no_gains, no_gains)

    def attached(self, unknowns: Unknowns, further: list[Entry] | None = None) -> Unknowns:
        """The prior on the weights from `unknowns`, with all else from this layout."""
        tolerances = tuple(entry.tolerance for entry in self.tolerances + (further or []))
        rows = [t.rows for t in tolerances if t.field == "springs"]
        moving: Any = np.unique(np.concatenate([np.arange(0), *rows]))
        return replace(unknowns, nominal=self._nominal(), tolerances=tolerances, moving=moving)

    def with_suspects(self, unknowns: Unknowns, thorough: bool) -> Unknowns:
        return self.attached(unknowns, self.suspects(thorough))

    def marks(self, data: Data) -> Marks:
        return marks_of(self.given, data, self.owner)

    def fitted(self, unknowns: Unknowns, x: Vector, std: Vector) -> dict[str, Fitted]:
        found = {}
        for entry, (tolerance, place) in zip(self.tolerances, unknowns.blocks(), strict=True):
            values, slopes = entry.values(x[place])
            nominal = entry.unit * entry.factor
            found[tolerance.name] = Fitted(entry.labels, values, slopes * std[place], nominal)
        return found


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


def marks_of(graph: Graph, data: Data, owner: Int[np.ndarray, " n"]) -> Marks:
    silent: Any = []
    values = on_host(data.boundary_values) if isinstance(data, Spectrum) else None
    if values is not None and graph.has_sensors:
        unheard = np.isnan(values).all(axis=0) if values.size else np.ones(len(graph.boundary))
        silent = np.flatnonzero(unheard).tolist()
    return Marks(tuple(np.flatnonzero(owner < 0).tolist()), tuple(silent))
