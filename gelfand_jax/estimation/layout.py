"""From labels to arrays and back: which unknowns a graph and its priors make."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import pytree, static, xp
from ..core.checks import require
from ..core.derivatives import row_norms
from ..errors import InputError
from ..graph.condensation import springs_in
from ..graph.edges import Label
from ..graph.graph import Graph
from ..graph.stencil import padded_size
from .damping import FIRST_UNITS, NO_DAMPING, RATES, DampingPlan, fitted_damping, rate_blocks
from .discrepancy import BLOCKS, DiscrepancyPlan, Series, discrepancy_blocks
from .nuisance import (
    NamedBlock,
    factor_block,
    gain_block,
    grounding_block,
    missing_block,
    near_pairs,
    not_zero,
    spring_block,
    with_idle_edges,
    with_idle_loops,
)
from .parameters import WEAK_PRIOR_STD, Parameters, Unknowns, Vector
from .priors import Priors
from .result import Fitted
from .smooth import smoothed
from .states import OF_EACH_STATE, States, change_blocks, for_each_state

# Every minimum is tested against errors in at most so many springs, each a column of a Jacobian.
SCREENED_SPRINGS = 400


@pytree
class Legend:
    """What the entries of x mean to the user. `constrains_weights` is as in `Priors`."""

    graph: Graph
    blocks: tuple[NamedBlock, ...]
    series: Series | None
    constrains_weights: bool = static()

    def fitted(
        self, unknowns: Unknowns, x: Vector, factor: Float[Array, "p k"]
    ) -> dict[str, Fitted]:
        """The nuisance parameters at x, with the errors that this covariance factor gives."""
        found, std = {}, row_norms(factor)
        for named, (block, place) in zip(self.blocks, unknowns.blocks(), strict=True):
            if block.name not in (*RATES, *BLOCKS) and not block.is_change:
                values, derivatives = named.values(x[place])
                nominal = named.unit * named.is_factor
                found[block.name] = Fitted(named.labels, values, derivatives * std[place], nominal)
        if not (unknowns.frees("spring_rates") or unknowns.frees("delays")):
            return found
        at, changes = unknowns.parameters(x), unknowns.changes(x, factor)
        if self.series is not None and len(at.delays):
            sensors, top = self.graph.boundary, self.series.top
            delays, errors = (
                y[: len(sensors)] / top for y in (at.delays, row_norms(changes.delays))
            )
            found["sensor_delays"] = Fitted(sensors, delays, errors, 0 * delays)
        if len(at.spring_rates):
            springs = np.unique(self.blocks[-1].labels)
            found |= fitted_damping(self.graph, springs, at, changes, self.series)
        return found


class Layout:
    """
    Attributes:
        given: The user's graph.
        graph: The same, with edges of weight zero where springs may be missing. `idle_edges` adds
            those in any case. If `padded`, loops of weight zero follow, which round the number of
            edges up so that graphs share compiled code.
        edges: The number of edges before those loops.
        drives: The vertices that have gains as drives, apart from the sensors' gains.
        force_noise: For each drive, the standard deviation of the bias that noise in its force
            gives a response, if the coherence says anything of that.
        states: Those of the structure, if it has several.
        series: The functions of the model discrepancy, if there is any.
        nuisances: The blocks of x that follow the weights.
    """

    def __init__(
        self,
        graph: Graph,
        priors: Priors,
        *,
        drives: tuple[Label, ...] = (),
        damping: DampingPlan = NO_DAMPING,
        discrepancy: DiscrepancyPlan | None = None,
        force_noise: Float[Array, " drives"] | None = None,
        states: States | None = None,
        idle_edges: bool = False,
        padded: bool = False,
    ) -> None:
        self.given, self.priors, self.drives, self.damping = graph, priors, drives, damping
        self.graph, self.pairs = graph, None
        if idle_edges or priors.model_error is not None:
            self.pairs = near_pairs(graph._topology)
            self.graph = with_idle_edges(graph, self.pairs)
        self.edges = len(self.graph.weights)
        if padded and not graph.massless:
            self.graph = with_idle_loops(self.graph, padded_size(self.edges))
        self.groups = int(priors.owner.max()) + 1
        self.nuisances = [named for named in self._stated() if named.labels]
        self.series, self.states, self._nominal = None, states, {}
        if states is not None:
            ones: Any = np.ones(len(springs_in(self.graph)))
            springs = spring_block("springs", self.graph, ones, self._sprung())
            blocks, self._nominal = change_blocks(self.graph, states, springs)
            self.nuisances += blocks
        if force_noise is not None:
            self.nuisances.append(gain_block("drive_gains", drives, force_noise, "force_noise"))
        if discrepancy is not None:
            self.series, blocks, nominal = discrepancy_blocks(self.graph, discrepancy)
            self.nuisances, self._nominal = self.nuisances + blocks, self._nominal | nominal
        if damping.kind != "none":
            blocks, rates = rate_blocks(self.graph, damping, self._sprung())
            self.nuisances, self._nominal = self.nuisances + blocks, self._nominal | rates
        if states is not None:
            self.nuisances = [
                for_each_state(x, len(states.names)) if x.block.name in OF_EACH_STATE else x
                for x in self.nuisances
            ]

    def legend(self) -> Legend:
        return Legend(
            self.graph, tuple(self.nuisances), self.series, self.priors.constrains_weights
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

    def _gains(self, std: Any) -> list[NamedBlock]:
        """A drive with no sensor beside it is taken to be as uncertain as the worst sensor."""
        places = {label: k for k, label in enumerate(self.graph.boundary)}
        of_drives = xp.take(
            xp.append(std, std.max()), np.array([places.get(x, -1) for x in self.drives], int)
        )
        sensors = gain_block("sensor_gains", self.graph.boundary, std)
        return [sensors, gain_block("drive_gains", self.drives, of_drives)]

    def _stated(self) -> list[NamedBlock]:
        priors, blocks = self.priors, []
        if (std := priors.edge_std) is not None and self.graph._topology.is_assembled:
            blocks.append(factor_block(self.graph, std[0]))
        elif std is not None:
            edges = len(self.given.weights)
            idle = np.zeros(len(self.graph.weights) - edges)
            std = xp.concatenate([std[:edges], idle, std[edges:]])
            for name, among in zip(("edges", "ground"), self._springs(), strict=True):
                blocks.append(spring_block(name, self.graph, std, among))
        if priors.model_error is not None and self.pairs is not None:
            blocks.append(missing_block(self.graph, self.pairs, priors.model_error))
        return blocks + ([] if priors.gain_std is None else self._gains(priors.gain_std))

    def model_errors(self, thorough: bool, springs: bool = True) -> list[NamedBlock]:
        """What might be wrong beyond the stated tolerances, for the score test to try. Their own
        priors are not used."""
        gains = self._gains(np.ones(len(self.graph.boundary)))
        missing = []
        if thorough and self.pairs is not None:
            missing.append(missing_block(self.graph, self.pairs, 1.0))
        if self.graph._topology.is_assembled:
            blocks = [factor_block(self.graph, 1.0)] * springs + gains + missing
            return [named for named in blocks if named.labels]
        among = np.concatenate(self._springs())[: None if springs else 0]
        if not thorough:
            among = np.sort(np.random.default_rng(0).permutation(among)[:SCREENED_SPRINGS])
        ones: Any = np.ones(len(springs_in(self.graph)))
        blocks = [spring_block("springs", self.graph, ones, among), *gains, *missing]
        if missing or (springs and len(self.graph.ground) <= SCREENED_SPRINGS):
            blocks.append(grounding_block(self.graph))
        return [named for named in blocks if named.labels]

    def unknowns(self) -> Unknowns:
        """With a weak prior on the weights."""
        priors, level = self.priors, 0.0
        total, free = priors.total_mu, priors.owner >= 0
        if total is not None:
            total = total - (~free * xp.exp(priors.log_fixed)).sum()
            message = "The fixed weights alone reach total_mu. Raise it, or lower them."
            total = require(total, total > 0, lambda: message)
            level = xp.log(total / free.sum())
        ones = xp.ones(self.groups)
        # A record of a free decay has no drives, but its likelihood still looks their gains up.
        sensors = len(self.graph.boundary)
        gains = xp.zeros(sensors), xp.zeros(max(len(self.drives), sensors))
        unknowns = Unknowns(
            nominal=Parameters(priors.log_fixed, springs_in(self.graph), *gains, **self._nominal),
            owner=xp.asarray(priors.owner),
            mean=level * ones,
            precision=WEAK_PRIOR_STD**-2 * ones,
            centred=total is None,
            total=total,
            bounds=None,
            nuisances=(),
            moving=xp.arange(0),
            added=self.states and xp.pad(self.states.added, ((1, 0), (0, 0))),
            state=self.states and np.int64(0),  # pyright: ignore[reportArgumentType]
        )
        if priors.smooth is not None:
            if self.groups < len(free):
                raise InputError("smooth cannot go with groups or fixed weights. Choose one.")
            unknowns = smoothed(unknowns, self.given._topology, priors.smooth)
        if priors.log_bounds is not None:
            unknowns = unknowns.with_bounds(priors.log_bounds)
        return extended(unknowns, self.nuisances)


def extended(unknowns: Unknowns, further: list[NamedBlock]) -> Unknowns:
    """With these blocks at the end of x."""
    blocks = (*unknowns.nuisances, *(named.block for named in further))
    rows = [block.rows for block in blocks if block.field in ("springs", "log_factors")]
    moving: Any = np.unique(np.concatenate([np.arange(0), *rows]))
    return replace(unknowns, nuisances=blocks, moving=moving)


def transferred(x: Vector, source: Unknowns, target: Unknowns) -> Vector:
    """The point of `target` that is nearest to x, where the two may differ in their blocks."""
    known, parts = {block.name: (block, x[place]) for block, place in source.blocks()}, []
    for block in target.nuisances:
        # Damping that the source lacks begins at none, which is this far from its nominal value.
        old, y = known.get(block.name, (block, xp.full(1, -FIRST_UNITS * (block.name in RATES))))
        if block.name in RATES:
            # The unit of a rate is set by the data, and a record's differs from its average's.
            y = y + (y + FIRST_UNITS) * (old.coefficients[0] / block.coefficients[0] - 1)
        parts.append(y if y.shape == block.std.shape else y.mean() + 0 * block.std)
    return target.at(source.log_mu(x), xp.concatenate([xp.zeros(target.groups), *parts]))
