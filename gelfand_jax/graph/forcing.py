"""Small zero forcing sets whose marches stay accurate.

A known vertex y with one unknown neighbour x gives away x. Its equation is divided by w_xy, so
it passes on y's error times about K_yy / w_xy, and each other neighbour's times w / w_xy. Each
vertex carries its error, in units of the data's, and none may pass a budget.
"""

import heapq
import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csgraph

from .network import Network
from .topology import adjacency_matrix

# vertex: (its error, the vertex that forced it; itself for a sensor)
Gains = dict[int, tuple[float, int]]
# |lambda mu_y - K_yy| over K_yy, for the high modes of rough weights.
SWING = 1.5
SECOND_SWEEP_LIMIT = 1500


class Forcing:
    def __init__(self, network: Network, digits: float) -> None:
        matrix = adjacency_matrix(network.ends, len(network.vertices), np.abs(network.weights))
        self.swings = (SWING * (matrix.sum(axis=1) + np.asarray(network.ground))).tolist()
        rows = (np.split(a, matrix.indptr[1:-1]) for a in (matrix.indices, matrix.data))
        self.edges = [
            dict(zip(x.tolist(), w.tolist(), strict=True)) for x, w in zip(*rows, strict=True)
        ]
        self.budget = 10.0**digits if digits < 300 else math.inf
        self.known: Gains = {}

    def spread(self, sensors: Iterable[int], stirred: Iterable[int] = ()) -> Gains:
        """What these sensors would add, cheapest first. `stirred` vertices are looked at too."""
        known, new = self.known, {}
        queue = [(1.0, x, x) for x in sensors]

        def offer(y: int) -> None:
            if not (own := new.get(y) or known.get(y)):
                return
            error, target = self.swings[y] * own[0], None
            for x, weight in self.edges[y].items():
                if found := new.get(x) or known.get(x):
                    error = math.hypot(error, weight * found[0])
                elif target is not None:
                    return
                else:
                    target = x
            if target is not None and (error := error / self.edges[y][target]) <= self.budget:
                heapq.heappush(queue, (error, target, y))

        heapq.heapify(queue)
        for y in stirred:
            offer(y)
        while queue:
            error, x, parent = heapq.heappop(queue)
            if x not in new and x not in known:
                new[x] = (error, parent)
                for y in self.around([x]):
                    offer(y)
        return new

    def restart(self, sensors: Iterable[int]) -> None:
        self.known = {}
        self.known = self.spread(sensors)

    def around(self, vertices: Iterable[int]) -> set[int]:
        return {y for x in vertices for y in (x, *self.edges[x])}

    def grow(self, most: float) -> list[int]:
        """Add at most so many sensors, always those that give away most vertices for each."""
        chosen: list[int] = []
        queue = [self._move(y, most) for y in range(len(self.edges))]
        heapq.heapify(queue)
        while queue and len(chosen) < most:
            stale = heapq.heappop(queue)
            move = self._move(stale[2], most - len(chosen))
            if not move[3]:
                continue
            if move[:2] > stale[:2]:
                heapq.heappush(queue, move)
                continue
            new = self.spread(move[3])
            self.known |= new
            chosen += move[3]
            for y in self.around(self.around(new)):
                heapq.heappush(queue, self._move(y, most - len(chosen)))
        return chosen

    def _move(self, y: int, most: float) -> tuple[float, int, int, list[int]]:
        """The sensors that let y force its best neighbour; failing that, one sensor."""
        unknown = sorted(
            (x for x in self.edges[y] if x not in self.known), key=lambda x: -self.edges[y][x]
        )
        own = [] if y in self.known else [y]
        options = [own + unknown[:k] + unknown[k + 1 :] for k in range(min(len(unknown), 2))]
        options = [s for s in options if 0 < len(s) <= most] or [own if most >= 1 else []]
        return min((-len(self.spread(s)) / max(len(s), 1), len(s), y, s) for s in options)

    def release(self, sensor: int) -> bool:
        """Drop a sensor if all that is known stays known without it."""
        lost, pending = {sensor: self.known[sensor]}, [sensor]
        while pending:
            for y in self.around([pending.pop()]):
                for x in self.edges[y]:
                    if x not in lost and x in self.known and self.known[x][1] == y:
                        lost[x] = self.known[x]
                        pending.append(x)
        for x in lost:
            del self.known[x]
        regained = self.spread([], self.around(lost))
        spare = lost.keys() <= regained.keys()
        self.known |= regained if spare else lost
        return spare


def forcing_set(network: Network, given: list[int], most: float, digits: float) -> list[int]:
    """At most `most` vertices to add to `given`: all that are needed, or the best cover found."""
    forcing = Forcing(network, digits)
    forcing.restart(given)
    chosen = forcing.grow(math.inf)
    chosen = [x for x in reversed(chosen) if not forcing.release(x)][::-1]
    # Growing is best on networks, and thinning out a full set in one sweep is best on meshes.
    for order in _sweeps(network):
        forcing.restart(range(len(order)))
        others = [
            x
            for x in np.setdiff1d(order, given, assume_unique=True).tolist()
            if not forcing.release(x)
        ]
        chosen = min(chosen, others, key=len)
    if len(chosen) > most:
        forcing.restart(given)
        return forcing.grow(most)
    # Sensors to spare go where most digits are lost.
    while len(chosen) < most < math.inf:
        forcing.restart(given + chosen)
        forced = {x: error for x, (error, parent) in forcing.known.items() if parent != x}
        unwatched = forced or set(range(len(forcing.edges))) - {*given, *chosen}
        chosen.append(max(unwatched, key=lambda x: forced.get(x, 0)))
    return chosen


def _sweeps(network: Network) -> list[np.ndarray]:
    matrix = adjacency_matrix(network.ends, len(network.vertices))
    across = csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    hubs_first = np.argsort(-matrix.sum(axis=1), kind="stable")
    return [across, hubs_first] if len(across) <= SECOND_SWEEP_LIMIT else [across]
