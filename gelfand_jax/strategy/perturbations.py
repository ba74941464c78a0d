"""New starts that are made from the best minimum so far.

A wrong minimum usually has two weights in each other's places, or a few that are far off. A
competing minimum of a good one differs from it where the data hold the weights most loosely.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import to_host, xp
from ..core.derivatives import row_norms
from ..core.signs import random_signs
from ..diagnostics.assessment import Minimum
from ..estimation.blocks import Factors
from ..estimation.objective import cost_at
from ..estimation.unknowns import Unknowns, Vector
from ..likelihoods.variants import Setup
from .starts import Attempt, Schedules, direct

LogMu = Float[Array, " n"]
# The pairs among the four most suspect vertices, the likeliest first.
SUSPECT_PAIRS = np.array([[0, 1], [0, 2], [1, 2], [2, 3], [0, 3], [1, 3]])
# A kick moves the three most suspect log weights by these amounts, in turn.
KICKS = (0.8, 0.55, 0.3)
# A fresh start moves every log weight by this much.
SCATTER = 0.5
# These are added to it in turn, so that not all the weights move equally far.
FURTHER_SCATTER = (0.0, 0.3, 0.6)
# The cheapest exchange is sought among this many pairs at a time, each a forward solve.
EXCHANGES_SEEN = 24
# The pairs are those of this many most suspect vertices.
MOST_EXCHANGED = 40
# Log weights that differ by less than this are not worth exchanging.
LEAST_EXCHANGE = 0.15
# A weight is loose from this relative error, a common factor aside.
LOOSE = 0.025
# A small move shifts the loosest log weights by this much, each on its own.
LOOSE_SHIFT = 0.2
# Or it shifts them by this much together, along what the data see least.
LOOSE_NUDGE = 0.3
# A weight this many times as firm as the loosest is still moved in full.
FULLY_MOVED = 3.0


def exchanged(log_mu: LogMu, log_stiffness: LogMu, permutation: Int[Array, " n"]) -> LogMu:
    """Vertices trade their natural frequencies, which is what the data see of them first."""
    return xp.take(log_mu - log_stiffness, permutation) + log_stiffness


class Perturbations:
    """Each method yields attempts, and reads `best` afresh for each. The search keeps it current.

    Every attempt has a number of its own, which seeds its random signs.
    """

    def __init__(
        self, setup: Setup, starts: list[Attempt], best: Minimum, first_number: int
    ) -> None:
        self.setup, self.unknowns, self.best = setup, setup.model.unknowns, best
        self.numbers, self.repairs = itertools.count(first_number), 0
        self.fresh = itertools.count()
        self.afar = [start for start in starts if start.from_afar]
        self.direct = direct(setup.model, starts[0].schedules)
        self.log_stiffness = to_host(
            setup.model.likelihoods[0].log_stiffness(self.unknowns.nominal)
        )

    @property
    def log_mu(self) -> LogMu:
        return self.unknowns.log_mu(self.best.fit.x)

    def _attempt(self, name: str, x: Vector, schedules: Schedules | None = None) -> Attempt:
        return Attempt(name, lambda: x, schedules or self.direct)

    def _near(self, log_mu: LogMu) -> Vector:
        """These weights, with the nuisance parameters of the best minimum."""
        return self.unknowns.at(log_mu, self.best.fit.x)

    def swaps(self, permutations: Int[np.ndarray, "swaps n"]) -> Iterator[Attempt]:
        for permutation in permutations:
            x = self._near(exchanged(self.log_mu, self.log_stiffness, permutation))
            yield self._attempt("with twins swapped", x)

    def swaps_in_states(
        self, by_state: tuple[Int[np.ndarray, "swaps n"], ...]
    ) -> Iterator[Attempt]:
        """The base stays as it is, and look-alike parts of one later state trade their weights."""
        for state, permutations in enumerate(by_state, 1):
            seen = self.unknowns.in_state(state)
            for block, place in seen.blocks():
                for permutation in permutations if block.name == "mu_changes" else ():
                    x = np.array(self.best.fit.x)
                    log_mu = seen.parameters(x)["log_mu"]  # pyright: ignore[reportArgumentType]
                    x[place.start + block.columns] += (
                        exchanged(log_mu, self.log_stiffness, permutation) - log_mu
                    )
                    yield self._attempt("with twins swapped in a later state", x)  # pyright: ignore[reportArgumentType]

    def exchanges(self, count: int) -> Iterator[Attempt]:
        """Two loose weights trade places, and the whole continuation follows."""
        for pair in SUSPECT_PAIRS[: count if self.unknowns.groups else 0]:
            yield self._attempt(
                "with two weights exchanged", self._exchange(pair), self.afar[0].schedules
            )

    def jumps(self) -> Iterator[Attempt]:
        """Without end, several kinds in turn. Only a fresh start moves more than the weights."""
        kinds = [self._exchanging, self._kicking] if self.unknowns.groups else []
        if self.unknowns.is_further().any():
            kinds = [self._afresh, self._afresh, *kinds]
        else:
            kinds.append(self._afresh)
        for number in self.numbers:
            cycle, kind = divmod(number, len(kinds))
            yield kinds[kind](number, cycle)

    def _exchanging(self, number: int, cycle: int) -> Attempt:
        if not self.best.is_doubtful:
            return self._attempt("with two weights exchanged", self._cheapest_exchange(cycle))
        if cycle % 2 and (repair := self._repair()):
            return repair
        pair = SUSPECT_PAIRS[cycle // 2 % len(SUSPECT_PAIRS)]
        return self._attempt("with two weights exchanged", self._exchange(pair))

    def _kicking(self, number: int, cycle: int) -> Attempt:
        suspects, log_mu = self._ranked()[:3], np.array(self.log_mu)
        log_mu[suspects] += KICKS[cycle % len(KICKS)] * random_signs(number, suspects.shape)
        schedules = self.afar[cycle % len(self.afar)].schedules if cycle % 2 else None
        return self._attempt("from a random jump", self._near(log_mu), schedules)  # pyright: ignore[reportArgumentType]

    def _afresh(self, number: int, cycle: int) -> Attempt:
        start = self.afar[(cycle + 1) % len(self.afar)]
        log_mu = self.log_mu if cycle % 2 else self.unknowns.log_mu(start.x())
        log_mu = log_mu + scatter(number, cycle, len(log_mu))
        x = self.unknowns.at(log_mu, further_scatter(self.unknowns, next(self.fresh)))
        return self._attempt("from a random jump", x, start.schedules)._replace(is_fresh=True)

    def small_moves(self, count: int) -> Iterator[Attempt]:
        """Around loose weights minima lie close together, and a jump would overshoot them all."""
        unknowns = self.unknowns
        for number in itertools.islice(self.numbers, count):
            x, loose = self.best.fit.x, self._looseness()
            if not loose.max() > LOOSE:
                return
            if number % 2 == 0:
                sizes = LOOSE_SHIFT * np.minimum(FULLY_MOVED * loose / loose.max(), 1)
                x = self._near(self.log_mu + sizes * random_signs(number, sizes.shape))
            else:
                weak = self._weak_direction(number)
                reach = np.abs(unknowns.log_mu_change(x, weak[:, None])).max()
                # With uncertain springs, another minimum differs in those as in the weights.
                is_spring = unknowns.marked(lambda b: isinstance(b, Factors) and not b.is_change)
                sizes = is_spring * np.minimum(unknowns.precisions() ** -0.5, LOOSE_SHIFT)
                springs = sizes * random_signs(number, x.shape)
                x = unknowns.clipped(x + np.nan_to_num(LOOSE_NUDGE * weak / reach) + springs)
            yield self._attempt("with the loosest weights moved", x)

    def _ranked(self) -> Int[np.ndarray, " n"]:
        """The vertices, the most suspect first. The residual of a sound minimum is noise and points
        nowhere, so there the loosest come first."""
        pairs = zip(self.setup.model.likelihoods, self.best.fit.terms, strict=True)
        clues = (likelihood.suspicion(term) for likelihood, term in pairs if self.best.is_doubtful)
        std = self.best.uncertainty.std[: len(self.unknowns.weights.owner)]
        suspicion = next((clue for clue in clues if clue is not None), std)
        return np.argsort(-np.where(self.unknowns.weights.owner >= 0, suspicion, -1))

    def _exchange(self, ranks: Int[np.ndarray, " 2"]) -> Vector:
        ranked = self._ranked()
        pair, permutation = ranked[ranks % len(ranked)], np.arange(len(ranked))
        permutation[pair] = pair[::-1]
        return self._near(exchanged(self.log_mu, self.log_stiffness, permutation))  # pyright: ignore[reportArgumentType]

    def _cheapest_exchange(self, cycle: int) -> Vector:
        """Two weights that trade places at little cost point to a competing minimum. Each cycle
        looks at the next pairs of vertices, from the loosest on."""
        objective, ranked = self.setup.objective(self.best.fit), self._ranked()
        ranks = np.column_stack(np.tril_indices(np.clip(len(ranked), 2, MOST_EXCHANGED), -1))
        count = min(EXCHANGES_SEEN, -(-len(ranks) // 4))
        trials, costs = [], []
        for pair in ranked.take(
            ranks[(cycle * count + np.arange(count)) % len(ranks)], mode="clip"
        ):
            log_mu = np.array(self.log_mu)
            log_mu[pair] = log_mu[pair[::-1]]
            trials.append(x := self._near(log_mu))  # pyright: ignore[reportArgumentType]
            is_new = np.abs(x - self.best.fit.x).max() > LEAST_EXCHANGE
            costs.append(float(cost_at(objective, x)) if is_new else np.inf)
        return trials[int(np.argmin(np.nan_to_num(costs, nan=np.inf)))]

    def _repair(self) -> Attempt | None:
        """The next informed guess of a data set that can make one."""
        pairs = zip(self.setup.model.likelihoods, self.best.fit.terms, strict=True)
        for likelihood, term in pairs if self.unknowns.groups else ():
            log_mu = likelihood.repair(term, self.log_mu, self.log_stiffness, self.repairs)
            if log_mu is not None:
                self.repairs += 1
                return self._attempt("with a mode moved to another vertex", self._near(log_mu))
        return None

    def _weak_direction(self, number: int) -> Vector:
        """A draw from the posterior, which the least certain directions dominate."""
        factor = self.best.uncertainty.factor
        return factor @ random_signs(number, factor.shape[1:])

    def _looseness(self) -> LogMu:
        """The error of each log weight, less that of their mean."""
        changes = self.unknowns.log_mu_change(self.best.fit.x, self.best.uncertainty.factor)
        return row_norms(changes - changes.mean(axis=0, keepdims=True))


def scatter(number: int, cycle: int, n: int) -> LogMu:
    """What a fresh start adds to the log weights."""
    further = FURTHER_SCATTER[cycle % len(FURTHER_SCATTER)] * random_signs(number + 1000, (n,))
    return SCATTER * random_signs(number, (n,)) + further


def further_scatter(unknowns: Unknowns, number: int) -> Vector:
    """Where a fresh start puts whatever else is sought. Starts come in pairs, on opposite sides."""
    draws = (-1) ** number * np.random.default_rng(number // 2).normal(size=unknowns.size)
    return unknowns.is_further() * unknowns.joined(lambda block, _: block.spread()) * draws
