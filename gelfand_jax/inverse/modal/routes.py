"""The routes of a modal fit: through bands, by adding modes a few at a time, or straight down."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import xp
from ...core.tracing import choose, entry, when
from ...graph.marching import Plan
from ..fit.descent import GAUSS_NEWTON
from ..fit.model import Fit
from ..fit.rounds import Budget, Report, descend
from ..fit.unknowns import Unknowns, Vector
from .band_model import BandModel
from .model import EARLY_PRIOR_STD, ModalModel, ModalStage
from .pairing import NO_SHIFTS, Rules
from .starts import from_equations, placings, stripped

FIRST_MODES, GLANCE_STEPS = 3, 2
# How many other places to try for the start of a list that may be a band.
OTHER_PLACES = 3
# What a route does on its way to the likelihood.
STRIP, BANDS, WIDEN, GROW, EQUATE = 1, 2, 4, 8, 16
# The eigen-equations give a start if this share of the vertices is watched, and the work is small.
WATCHED_SHARE, EQUATION_WORK = 0.5, 1e10
# The relative errors to expect at first: of an eigenvalue from afar and from nearby, of a shape,
# and the gap within which two modes may then have mixed.
FAR_ERROR, NEAR_ERROR, SHAPE_ERROR, FIRST_TOLERANCE = 0.2, 0.03, 0.14, 0.005
# In chi-squared, for each place that a mode stands from where a list without gaps would have it.
# Without shapes a gap cannot be told from a wrong weight, so none is allowed.
SHIFT_COST = 1.0
BAND_BUDGET = Budget(stage_steps=30, stage_gain=0.01, final_rounds=0, round_steps=0, final_steps=1)
STAGE_STEPS, STAGE_GAIN, FINAL_ROUNDS, ROUND_STEPS = 12, 0.02, 10, 30


class _Route(NamedTuple):
    """`first` is the place of the lowest measured mode; -1 takes that of the best fit so far."""

    name: str
    log_mu: Float[Array, " n"]
    kind: int
    first: Any = -1


class ModalRoutes:
    def __init__(
        self,
        model: ModalModel,
        unknowns: Unknowns,
        guess: Float[Array, " n"] | None,
        plan: Callable[[], Plan],
        max_steps: int,
        report: Report,
    ) -> None:
        self.model, self.unknowns, self.plan, self.report = model, unknowns, plan, report
        self.budget = Budget(STAGE_STEPS, STAGE_GAIN, FINAL_ROUNDS, ROUND_STEPS, max_steps)
        routes = self._plain_routes()
        self.constant = routes[0].log_mu
        count, n = len(model.table.values), len(self.constant)
        self.through_bands = count == n and model.table.normalised and model.has_shapes
        if self.through_bands:
            place = 0 if model.is_complete else 1
            routes[place:place] = [
                _Route("from a constant, through bands", self.constant, BANDS),
                _Route("from a constant, through widening bands", self.constant, BANDS | WIDEN),
            ]
        if model.is_complete:
            routes[3:3] = [
                _Route("from layer stripping", self.constant, STRIP),
                _Route("from layer stripping, through bands", self.constant, STRIP | BANDS),
            ]
        b = model.table.shapes.shape[1]
        self.equates = model.has_shapes and b >= WATCHED_SHARE * n and count * n**3 < EQUATION_WORK
        if self.equates:
            place = 0 if b >= n and not model.is_complete else 2
            routes.insert(place, _Route("from the eigen-equations", self.constant, EQUATE))
        if guess is not None:
            routes.insert(0, _Route("from the given start", guess, 0))
        far = [k for k, route in enumerate(routes) if route.log_mu is self.constant]
        self.from_afar = np.array([k for k in far if not routes[k].kind & (STRIP | EQUATE)])
        self.names = [route.name for route in routes]
        self.starts = xp.stack([unknowns.at(route.log_mu) for route in routes])
        self.kinds = np.array([*(route.kind for route in routes), 0])
        self.firsts = xp.stack([*(route.first for route in routes), -1])

    def _plain_routes(self) -> list[_Route]:
        model, nominal = self.model, self.unknowns.nominal
        diagonal = model.stiffness_diagonal(nominal)
        ones = xp.zeros_like(diagonal)
        following = xp.log(xp.where(diagonal > 0, diagonal, 1))
        self.first = np.int64(0)

        def placed(log_mu: Array) -> Any:
            comparison = model.compare(nominal._replace(log_mu=log_mu), self.first_stage())
            return placings(comparison.detail.model, model.table)

        constant, stiff = placed(ones), placed(following)
        self.first = constant.plain
        routes = [
            _Route(f"from {name}, adding modes in stages", base + xp.take(shifts, self.first), GROW)
            for name, base, shifts in (
                ("a constant", ones, constant.shifts),
                ("the stiffness", following, stiff.shifts),
            )
        ]
        places = np.arange(len(constant.shifts))
        others = xp.argsort(xp.where(places == self.first, np.inf, constant.mismatches))
        for k in range(min(OTHER_PLACES, len(places) - 1) * model.has_shapes):
            log_mu = ones + xp.take(constant.shifts, others[k])
            routes.append(_Route("from a constant, as a band of modes", log_mu, GROW, others[k]))
        return routes

    def first_stage(self) -> ModalStage:
        return self._stage(self.first, np.int64(0))

    def _stage(self, first: Any, kind: Any) -> ModalStage:
        table, n = self.model.table, self.model.list_length
        count, eigenvalues = len(table.values), xp.abs(table.eigenvalues)
        active = xp.where(kind & GROW != 0, min(FIRST_MODES, count), count)
        sizes = xp.maximum(eigenvalues, 0.1 * xp.take(eigenvalues, active // 2)) + 1e-100
        shapes = (table.shapes**2).mean(axis=1)
        if table.normalised:
            shapes = (shapes + shapes.mean()) / 2
        error = xp.where(kind & (GROW | EQUATE) != 0, FAR_ERROR, NEAR_ERROR)
        shapes = xp.broadcast_to(shapes[:, None], table.shapes.shape)
        variances = xp.column_stack([(error * sizes) ** 2, SHAPE_ERROR**2 * shapes])
        shift_cost = xp.where(table.measured[:, 1:].any(), SHIFT_COST, NO_SHIFTS)
        order = (np.arange(n) + first) % n
        tolerance = np.full(n - 1, FIRST_TOLERANCE)
        rules = Rules(active, first, shift_cost, order, variances, tolerance)  # pyright: ignore[reportArgumentType]
        restraint = (active < count) * EARLY_PRIOR_STD**-2
        return ModalStage(xp.asarray(1), xp.asarray(False), restraint, xp.asarray(0), rules)

    def follow(self, route: Any, x: Vector, near: ModalStage, ceiling: Any) -> Fit:
        kind, first = entry(self.kinds, route), entry(self.firsts, route)
        if self.model.is_complete:
            x = when(kind & STRIP != 0, self._stripped, x)
        if self.equates:
            x = when(kind & EQUATE != 0, self._equated, x)
        if self.through_bands:
            x = when(kind & BANDS != 0, lambda x: self._through_bands(x, kind & WIDEN != 0), x)
        stage = self._stage(xp.where(first < 0, near.rules.first, first), kind)
        stage = choose(route == len(self.names), _allowing_for_noise(stage, near), stage)
        budget = self.budget._replace(ceiling=ceiling)
        return descend(self.model, self.unknowns, GAUSS_NEWTON, x, stage, budget, self.report)

    def glance(self, x: Vector) -> Vector:
        """A few steps on the likelihood, unreported."""
        stage = self.first_stage()
        budget = Budget(GLANCE_STEPS, STAGE_GAIN, 0, 0, 1)
        return descend(
            self.model, self.unknowns, GAUSS_NEWTON, x, stage, budget, lambda *_: None
        ).point.x

    def _stripped(self, x: Vector) -> Vector:
        matrices = self.model.matrices(self.unknowns.nominal)
        log_mu = self.unknowns.log_mu(x)
        return self.unknowns.at(stripped(matrices, self.model.table.modes, self.plan(), log_mu))

    def _equated(self, x: Vector) -> Vector:
        matrices = self.model.matrices(self.unknowns.nominal)
        log_mu = self.unknowns.log_mu(x)
        return self.unknowns.at(from_equations(matrices, self.model.table, log_mu))

    def _through_bands(self, x: Vector, widen: Any) -> Vector:
        bands = BandModel(self.model.wiring, self.model.table.modes, xp.full(1, np.nan))
        stage = bands.first_stage(1 * widen)
        return descend(
            bands, self.unknowns, GAUSS_NEWTON, x, stage, BAND_BUDGET, self.report
        ).point.x


def _allowing_for_noise(stage: ModalStage, near: ModalStage) -> ModalStage:
    """Additive noise can shuffle the lowest eigenvalues. Unless a step away from a minimum keeps
    what was learnt of that, it pairs them wrongly, and gives up."""
    guessed, learnt = stage.rules.variances, near.rules.variances
    variances = xp.column_stack([xp.maximum(guessed[:, 0], learnt[:, 0]), guessed[:, 1:]])
    return stage._replace(rules=stage.rules._replace(variances=variances))
