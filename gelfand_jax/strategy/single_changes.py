"""Where the data are too few for everything to change: which one change would explain them.

Each hypothesis frees one weight or one spring of a later state, and is fitted with all the shared
unknowns. Its evidence is Laplace's approximation, averaged over any level of noise that the data
are too few to show. Beforehand, no change is as likely as some change, and any place as another.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, logsumexp, softmax

from ..core.arrays import to_host
from ..diagnostics.assessment import WARY_FALSE_ALARM, Minimum
from ..estimation.density import nominal_weights
from ..estimation.differences import SingleChange
from ..estimation.gauss_newton import FIRST_DAMPING, GAUSS_NEWTON, Goal, rounding_shift
from ..estimation.likelihood import Linear
from ..estimation.noise import Table
from ..estimation.objective import Objective, Points
from ..estimation.progress import Monitor
from ..estimation.uncertainty import FREEDOM_TO_ESTIMATE
from ..estimation.unknowns import Unknowns, Vector
from ..graph.edges import Label
from ..likelihoods.variants import Setup

# Each hypothesis takes a small fit, so no more than this many are ranked.
MOST_HYPOTHESES = 400
# A level of noise that the data cannot show is equally likely to be any of these.
LEVELS = np.geomspace(1e-5, 0.03, 15)
# The hypotheses are fitted at this level, and taken to the others to first order.
WORKING_LEVEL = 1e-3
# A fit of a hypothesis ends after so many steps, or when its chi-squared can fall by no more.
GOAL = Goal(np.int64(40), 1e-4, 0.0, 0.0)  # pyright: ignore[reportArgumentType]
# Two changes are mirror images if their sizes and their effects differ by less than this share.
ALIKE = 1e-2
# Hypotheses that are less likely than this are not listed.
LEAST_PROBABILITY = 1e-3


class _Place(NamedTuple):
    """What a hypothesis frees: an entry of x, which changes this row of a field of `Parameters`."""

    kind: str
    label: Any
    entry: int
    row: int


class _Fitted(NamedTuple):
    """`effect` is the weighted residual, less that with no change."""

    log_evidence: float
    explains: bool
    change: float
    std: float
    effect: Float[np.ndarray, " values"]


def ranked_changes(
    setup: Setup,
    minimum: Minimum,
    state: int,
    twins: tuple[tuple[Label, ...], ...],
    monitor: Monitor,
) -> tuple[list[SingleChange], bool]:
    """The single changes of one state, the likeliest first, and whether that one explains the data.
    The list is empty if there are too many to try."""
    places, states = list(_places(setup, state)), setup.layout.states
    if len(places) > MOST_HYPOTHESES or states is None:
        return [], False
    trials = _Trials(setup, minimum, state, [place.entry for place in places])
    fits = []
    monitor.begin("ranking the single changes", len(places))
    for place in places:
        fits.append(trials.fitted(place))
        monitor.end_descent()
        monitor.tick()
    odds = [trials.unchanged.log_evidence, *(x.log_evidence - np.log(len(fits)) for x in fits)]
    of_none, *probabilities = softmax(odds).tolist()

    name = states.names[state]
    ranked = [(SingleChange(name, "none", (), 0.0, 0.0, of_none), trials.unchanged.explains)]
    for group in _mirror_images(places, fits, twins):
        best = max(group, key=probabilities.__getitem__)
        labels, found = tuple(places[k].label for k in group), fits[best]
        probability = sum(probabilities[k] for k in group)
        single = SingleChange(name, places[best].kind, labels, found.change, found.std, probability)
        ranked.append((single, found.explains))
    ranked.sort(key=lambda pair: -pair[0].probability)
    return [x for x, _ in ranked if x.probability > LEAST_PROBABILITY], ranked[0][1]


def _places(setup: Setup, state: int) -> Iterator[_Place]:
    unknowns = setup.model.unknowns.in_state(state)
    for named, (block, place) in zip(setup.layout.blocks, unknowns.blocks()[1:], strict=True):
        for k, column in enumerate(
            block.columns.tolist() if block.is_change and block.is_sought else ()
        ):
            kind = "mu" if block.field == "log_mu" else "edges" if k < named.edges else "ground"
            if block.std[column] > 0:
                yield _Place(kind, named.labels[k], place.start + column, int(block.rows[k]))


def _mirror_images(
    places: list[_Place], fits: list[_Fitted], twins: tuple[tuple[Label, ...], ...]
) -> list[list[int]]:
    """Groups of hypotheses that no data of this kind tell apart: those of equal size and effect,
    and those at twins, whose base weights may have been found in each other's places."""
    first_twin = {label: group[0] for group in twins for label in group}

    def but_for_twins(place: _Place) -> frozenset:
        ends = place.label if place.kind == "edges" else (place.label,)
        return frozenset(first_twin.get(end, end) for end in ends)

    def are_alike(j: int, k: int) -> bool:
        one, other = fits[j], fits[k]
        is_same_size = abs(one.change - other.change) <= ALIKE * abs(one.change)
        gap, size = np.linalg.norm(one.effect - other.effect), np.linalg.norm(one.effect)
        are_twins = but_for_twins(places[j]) == but_for_twins(places[k])
        is_same = is_same_size and gap <= ALIKE * size
        return places[j].kind == places[k].kind and bool(are_twins or is_same)

    groups: list[list[int]] = []
    for k in range(len(places)):
        group = next((group for group in groups if are_alike(group[0], k)), None)
        if group is None:
            groups.append([k])
        else:
            group.append(k)
    return groups


def _working_weights(likelihood: Any) -> Table:
    return nominal_weights(
        replace(likelihood, stated=np.full_like(likelihood.stated, WORKING_LEVEL))
    )


class _Trials:
    """Fits in which the `entries` of x, the changes of one state, are zero but for one."""

    def __init__(self, setup: Setup, minimum: Minimum, state: int, entries: list[int]) -> None:
        model, fit, self.state, self.entries = setup.model, minimum.fit, state, entries
        assert setup.layout.states is not None
        self.is_guessed = [
            k in setup.layout.states.guessed
            or (
                np.isnan(model.likelihoods[k].stated).any()
                and x.freedom.sum() < FREEDOM_TO_ESTIMATE
            )
            for k, x in enumerate(minimum.uncertainty.noises)
        ]
        triples = zip(model.likelihoods, fit.terms, self.is_guessed, strict=True)
        weights = tuple(
            _working_weights(likelihood) if guessed else term.weights
            for likelihood, term, guessed in triples
        )
        self.objective = to_host(setup.objective(fit))._replace(weights=weights)
        self.x, self.residual = np.array(fit.x), 0.0
        self.x[entries] = 0
        objective, points = self._descended(None)
        self.unchanged = self._judged(objective, points, None)
        self.x, self.residual = points[0].x, self.unchanged.effect

    def fitted(self, place: _Place) -> _Fitted:
        return self._judged(*self._descended(place.entry), place)

    def _descended(self, entry: int | None) -> tuple[Objective, Points]:
        unknowns = self.objective.unknowns
        is_free = ~np.isin(np.arange(unknowns.size), [k for k in self.entries if k != entry])
        pairs = zip(unknowns.others, unknowns.blocks()[1:], strict=True)
        blocks = tuple(replace(x, std=x.std * is_free[place]) for x, (_, place) in pairs)
        model = replace(self.objective.model, unknowns=replace(unknowns, others=blocks))
        objective = self.objective._replace(model=model)
        state = GAUSS_NEWTON.init(objective, objective.compare(self.x), FIRST_DAMPING)  # pyright: ignore[reportArgumentType]
        for _ in range(int(GOAL.steps)):
            if GAUSS_NEWTON.terminate(state, GOAL):
                break
            state = GAUSS_NEWTON.step(objective, state, GOAL)
        return objective, to_host(objective.linearised(state.points))

    def _judged(self, objective: Objective, points: Points, place: _Place | None) -> _Fitted:
        x = points[0].x
        change, slope = (0.0, 0 * x) if place is None else self._size(objective.unknowns, x, place)
        levels = LEVELS if any(self.is_guessed) else [WORKING_LEVEL]
        rows = [self._at_level(objective, points, slope, level) for level in levels]
        costs, deviances, moves, variances = np.transpose(rows)
        shares = softmax(-deviances / 2)
        move = shares @ moves
        count = sum(int((weights > 0).sum()) for weights in objective.weights)
        residual = np.concatenate([np.ravel(part) for part in objective.residuals(x)])
        return _Fitted(
            log_evidence=float(np.nan_to_num(logsumexp(-deviances / 2), nan=-np.inf)),  # pyright: ignore[reportArgumentType, reportCallIssue]
            explains=bool(costs.min() < chdtri(count, WARY_FALSE_ALARM)),
            change=float(change + move),
            std=float(np.sqrt(shares @ (variances + (moves - move) ** 2))),
            effect=residual - self.residual,
        )

    def _size(self, unknowns: Unknowns, x: Vector, place: _Place) -> tuple[Any, Vector]:
        """The change in its own units, and its gradient in x."""

        def value_and_gradient(state: int) -> np.ndarray:
            seen = unknowns.in_state(state)
            at, jacobian = seen.parameters(x), seen.jacobian(x)
            if place.kind == "mu":
                return np.exp(at["log_mu"][place.row]) * np.append(1, jacobian["log_mu"][place.row])
            return np.append(at["springs"][place.row], jacobian["springs"][place.row])

        difference: Any = value_and_gradient(self.state) - value_and_gradient(0)
        return difference[0], difference[1:]

    def _at_level(
        self, objective: Objective, points: Points, slope: Vector, level: float
    ) -> tuple[float, float, float, float]:
        """If this is the level of the noise that is guessed: the least cost, -2 log evidence, how
        far the change moves, and its variance."""
        cost, log_variances, scaled = objective.prior_cost(points[0].x), 0.0, []
        for term, point, guessed in zip(objective.terms, points, self.is_guessed, strict=True):
            assert point.linear is not None
            factor = (WORKING_LEVEL / level) ** 2 if guessed else 1.0
            cost = cost + factor * term.chi_squared(point.comparison)
            log_variances -= (term.weights > 0).sum() * np.log(factor)
            linear = Linear(factor * point.linear.gradient, factor * point.linear.normal)
            scaled.append(point._replace(linear=linear))
        gradient, normal, _ = objective.normal_equations(tuple(scaled))
        normal = normal + rounding_shift(tuple(scaled)) * np.eye(len(normal))
        step, response = np.linalg.solve(normal, np.column_stack([gradient, slope])).T
        cost = float(cost - gradient @ step)
        deviance = cost + np.linalg.slogdet(normal)[1] + log_variances
        return cost, float(deviance), float(-slope @ step), float(slope @ response)
