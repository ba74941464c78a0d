"""From labels to arrays and back: which unknowns a graph and its priors make."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import xp
from ..core.checks import require
from ..errors import InputError
from ..forward.base import base_of
from ..graph.condensation import springs_in
from ..graph.edges import Label
from ..graph.graph import Graph
from ..graph.stencil import padded_size
from .blocks import WEAK_LOG_STD, Formula
from .budget import PRIOR
from .damping import FIRST_UNITS, NO_DAMPING, RATES, DampingPlan, rate_blocks
from .discrepancy import DiscrepancyPlan, discrepancy_blocks
from .legend import Legend
from .nuisance import (
    NamedBlock,
    factor_block,
    gain_block,
    grounding_block,
    missing_block,
    named_variable,
    near_pairs,
    not_zero,
    spring_block,
    with_idle_edges,
    with_idle_loops,
)
from .priors import Priors
from .smooth import smoothed
from .states import OF_EACH_STATE, States, change_blocks, for_each_state
from .unknowns import Unknowns, Vector
from .variables import variable_block
from .weights import WEAK_PRIOR_STD, Weights

# Every minimum is tested against errors in at most so many springs, each a column of a Jacobian.
SCREENED_SPRINGS = 400


class Layout:
    """
    Attributes:
        given: The user's graph.
        graph: The same, with edges of weight zero where springs may be missing. `idle_edges` adds
            those in any case. If `padded`, loops of weight zero follow, which round the number of
            edges up so that graphs share compiled code.
        edges: The number of edges before those loops.
        drives: The vertices that have gains as drives, apart from the sensors' gains.
        silent: Those of the drives that never had a force, so that no gain of theirs is sought.
        force_noise: For each drive, the standard deviation of the bias that noise in its force
            gives a response, if the coherence says anything of that.
        states: Those of the structure, if it has several.
        series: The functions of the model discrepancy, if there is any.
        blocks: Those that follow the weights in x, in the order in which they act.
    """

    def __init__(
        self,
        graph: Graph,
        priors: Priors,
        *,
        drives: tuple[Label, ...] = (),
        silent: Collection[Label] = (),
        damping: DampingPlan = NO_DAMPING,
        discrepancy: DiscrepancyPlan | None = None,
        force_noise: Float[Array, " drives"] | None = None,
        states: States | None = None,
        idle_edges: bool = False,
        padded: bool = False,
    ) -> None:
        self.given, self.priors, self.drives, self.damping = graph, priors, drives, damping
        self.graph, self.pairs, self.silent = graph, None, silent
        if idle_edges or priors.model_error is not None:
            self.pairs = near_pairs(graph._topology)
            self.graph = with_idle_edges(graph, self.pairs)
        self.edges = len(self.graph.weights)
        if padded and not graph.massless:
            self.graph = with_idle_loops(self.graph, padded_size(self.edges))
        self.groups = int(priors.owner.max()) + 1
        self.blocks = self._of_user() + [named for named in self._stated() if named.labels]
        self.series, self.states = None, states
        self._nominal = {name: x.start for name, x in priors.variables.items()}
        if states is not None:
            ones: Any = np.ones(len(springs_in(self.graph)))
            springs = spring_block("springs", self.graph, ones, self._sprung())
            self.blocks += change_blocks(self.graph, states, springs)
        if force_noise is not None:
            self.blocks.append(gain_block("drive_gains", drives, force_noise, "force_noise"))
        if discrepancy is not None:
            self.series, blocks, nominal = discrepancy_blocks(self.graph, discrepancy)
            self.blocks, self._nominal = self.blocks + blocks, self._nominal | nominal
        if damping.kind != "none":
            blocks, rates = rate_blocks(self.graph, damping, self._sprung())
            self.blocks, self._nominal = self.blocks + blocks, self._nominal | rates
        if states is not None:
            self.blocks = [
                for_each_state(x, len(states.names)) if x.block.name in OF_EACH_STATE else x
                for x in self.blocks
            ]

    def legend(self) -> Legend:
        priors = self.priors
        return Legend(
            self.graph,
            tuple(self.blocks),
            self.series,
            edges=len(self.given.weights),
            constrains_weights=priors.constrains_weights,
            fixes_weights=priors.fixes_every_weight,
            may_lack_scale=priors.unknown_springs is not None and not priors.anchors_weights,
        )

    def _springs(self) -> tuple[Int[np.ndarray, " edges"], Int[np.ndarray, " inside"]]:
        """The numbers of the user's edges that enter the equations, and of the groundings."""
        active, edges = self.given._topology.active, len(self.given.weights)
        grounds = len(self.graph.weights) + np.arange(len(self.graph.ground))
        return np.sort(active[active < edges]), grounds

    def _sprung(self) -> Int[np.ndarray, " some"]:
        """The springs that are really there."""
        among = np.concatenate(self._springs())
        return among[not_zero(springs_in(self.graph)[among])]

    def _of_user(self) -> list[NamedBlock]:
        """The user's unknowns, and then the formulas that read them."""
        priors, nothing = self.priors, xp.zeros(0)
        blocks = [
            named_variable(variable_block(name, unknown, priors.reaches.get(name)))
            for name, unknown in priors.variables.items()
        ]
        springs = np.append(np.arange(len(self.given.weights)), self._springs()[1])
        for name, field, formula, rows in (
            ("mu_formula", "log_mu", priors.mu, np.arange(len(priors.owner))),
            ("edges_formula", "springs", priors.edges, springs),
        ):
            if formula is not None:
                function, names, rows = (
                    formula.function,
                    tuple(formula.unknowns),
                    rows[: formula.size],
                )
                block = Formula(name, field, nothing, function, names, rows)  # pyright: ignore[reportArgumentType]
                blocks.append(NamedBlock(block, (), nothing, is_listed=False))
        return blocks

    def _sensor_gains(self, std: Float[Array, " b"]) -> NamedBlock:
        return gain_block("sensor_gains", self.graph.boundary, std)

    def _drive_gains(self, of_sensors: Float[Array, " b"]) -> NamedBlock:
        """A drive with no sensor beside it is taken to be as uncertain as the worst sensor."""
        places = {label: k for k, label in enumerate(self.graph.boundary)}
        beside = np.array([places.get(x, -1) for x in self.drives], int)
        std = xp.take(xp.append(of_sensors, of_sensors.max()), beside)
        return gain_block("drive_gains", self.drives, std)

    def _log_drives(self, count: int) -> Float[Array, " count"]:
        """Where the gains of the drives start. A base beside forces is not in their volts."""
        is_apart, base = np.zeros(count, bool), base_of(self.graph)
        if base in self.drives and len(self.drives) > 1:
            is_apart[self.drives.index(base)] = True
        return xp.where(is_apart, 0.0, self.priors.log_drive)

    def _unknown_drives(self) -> NamedBlock:
        rows = np.flatnonzero([label not in self.silent for label in self.drives])
        labels, ones = tuple(self.drives[k] for k in rows), xp.ones(len(rows))
        named = gain_block("drive_gains", labels, WEAK_LOG_STD * ones)
        block = replace(named.block, rows=xp.asarray(rows))
        unit = xp.exp(self._log_drives(len(self.drives)))[rows]
        return _sought(replace(named, block=block, unit=unit), ones > 0)

    def _stated(self) -> list[NamedBlock]:
        """What the user allows for, or asks for."""
        priors, blocks, ones = self.priors, self._uncertain_springs(), xp.ones(len(self.drives))
        if priors.model_error is not None and self.pairs is not None:
            blocks.append(missing_block(self.graph, self.pairs, priors.model_error))
        if priors.gain_std is not None:
            blocks.append(self._sensor_gains(priors.gain_std))
        if priors.is_drive_unknown:
            blocks.append(self._unknown_drives())
        elif priors.drive_std is not None:
            blocks.append(gain_block("drive_gains", self.drives, priors.drive_std * ones))
        elif priors.gain_std is not None:
            blocks.append(self._drive_gains(priors.gain_std))
        return blocks

    def _uncertain_springs(self) -> list[NamedBlock]:
        """They are sought if they are unknown, or if the weights are not."""
        priors, edges = self.priors, len(self.given.weights)
        if priors.edge_std is None:
            return []
        is_unknown = priors.unknown_springs
        is_sought = is_unknown is not None or priors.fixes_every_weight
        if is_unknown is None:
            is_unknown = np.zeros(len(priors.edge_std), bool)
        std = xp.where(is_unknown, WEAK_LOG_STD, priors.edge_std)
        if self.graph._topology.is_assembled:
            named = factor_block(self.graph, std.max())
            return [_sought(named, is_unknown.any(keepdims=True)) if is_sought else named]
        idle = len(self.graph.weights) - edges
        std = xp.concatenate([std[:edges], np.zeros(idle), std[edges:]])
        is_unknown = np.insert(is_unknown, np.full(idle, edges), False)
        pairs = zip(("edges", "ground"), self._springs(), strict=True)
        blocks = [spring_block(name, self.graph, std, among) for name, among in pairs]
        return [_sought(x, is_unknown[x.block.rows]) for x in blocks] if is_sought else blocks

    def model_errors(self, thorough: bool, springs: bool = True) -> list[NamedBlock]:
        """What might be wrong beyond the stated tolerances, for the score test to try. Their own
        priors are not used."""
        ones = xp.ones(len(self.graph.boundary))
        gains = [self._sensor_gains(ones), self._drive_gains(ones)]
        missing = []
        if thorough and self.pairs is not None:
            missing.append(missing_block(self.graph, self.pairs, 1.0))
        if self.graph._topology.is_assembled:
            factor = [factor_block(self.graph, 1.0)] if springs else []
            return [named for named in factor + gains + missing if named.labels]
        among = np.concatenate(self._springs())[: None if springs else 0]
        if not thorough:
            among = np.sort(np.random.default_rng(0).permutation(among)[:SCREENED_SPRINGS])
        ones = xp.ones(len(springs_in(self.graph)))
        blocks = [spring_block("springs", self.graph, ones, among), *gains, *missing]
        if missing or (springs and len(self.graph.ground) <= SCREENED_SPRINGS):
            blocks.append(grounding_block(self.graph))
        return [named for named in blocks if named.labels]

    def _weights(self) -> Weights:
        """With a weak prior."""
        priors, level = self.priors, 0.0
        total, free = priors.total_mu, priors.owner >= 0
        if total is not None:
            total = total - (~free * xp.exp(priors.log_fixed)).sum()
            message = "The fixed weights alone reach total_mu. Raise it, or lower them."
            total = require(total, total > 0, lambda: message)
            level = xp.log(total / free.sum())
        weights = Weights(
            "log_mu",
            "log_mu",
            xp.full(self.groups, WEAK_PRIOR_STD),
            owner=xp.asarray(priors.owner),
            log_fixed=priors.log_fixed,
            centred=total is None and self.groups > 0,
            total=total,
            bounds=None,
            mean=level * xp.ones(self.groups),
            is_sought=True,
            source=PRIOR,
        )
        if priors.smooth is not None:
            if self.groups < len(free):
                raise InputError("smooth cannot go with groups or fixed weights. Choose one.")
            weights = smoothed(weights, self.given._topology, priors.smooth)
        return weights if priors.log_bounds is None else weights.with_bounds(priors.log_bounds)

    def unknowns(self) -> Unknowns:
        # A record of a free decay has no drives, but its likelihood still looks their gains up.
        sensors = len(self.graph.boundary)
        nominal = {
            "log_mu": self.priors.log_fixed,
            "springs": springs_in(self.graph),
            "sensor_gains": xp.zeros(sensors),
            "drive_gains": self._log_drives(max(len(self.drives), sensors)),
        }
        count, state = (1, None) if self.states is None else (len(self.states.names), xp.asarray(0))
        alone = Unknowns(nominal | self._nominal, self._weights(), (), xp.arange(0), count, state)
        return extended(alone, self.blocks)


def _sought(named: NamedBlock, is_weak: Any) -> NamedBlock:
    mean = xp.zeros(len(named.labels))
    return replace(named, block=replace(named.block, mean=mean, is_weak=is_weak, is_sought=True))


def extended(unknowns: Unknowns, further: list[NamedBlock]) -> Unknowns:
    """With these blocks at the end of x."""
    blocks: Any = (*unknowns.others, *(named.block for named in further))
    rows = [block.rows for block in blocks if block.field == "springs"]
    moving: Any = np.unique(np.concatenate([np.arange(0), *rows]))
    return replace(unknowns, others=blocks, moving=moving)


def transferred(x: Vector, source: Unknowns, target: Unknowns) -> Vector:
    """The point of `target` that is nearest to x, where the two may differ in their blocks."""
    known, parts = {block.name: (block, x[place]) for block, place in source.blocks()}, []
    for block, _ in target.blocks():
        # Damping that the source lacks begins at none, which is this far from its nominal value.
        old, y = known.get(block.name, (block, xp.full(1, -FIRST_UNITS * (block.name in RATES))))
        if block.name in RATES:
            # The unit of a rate is set by the data, and a record's differs from its average's.
            y = y + (y + FIRST_UNITS) * (old.coefficients[0] / block.coefficients[0] - 1)
        parts.append(y if y.shape == block.std.shape else y.mean() + 0 * block.std)
    return target.at(source.log_mu(x), xp.concatenate(parts))
