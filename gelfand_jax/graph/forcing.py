"""Small zero forcing sets whose marches stay accurate.

A known vertex y with one unknown neighbour x gives away x, and multiplies the error by about
2 K_yy / w_xy. Each vertex carries the digits lost on the way to it, up to a budget.
"""

import heapq
import math
from collections.abc import Iterable

import numpy as np

from .network import Network
from .topology import adjacency_matrix

# vertex: (digits lost, the vertex that forced it; itself for a sensor)
Gains = dict[int, tuple[float, int]]


class Forcing:
    def __init__(self, network: Network, budget: float) -> None:
        matrix = adjacency_matrix(network.ends, len(network.vertices), np.asarray(network.weights))
        totals = np.repeat(matrix.sum(axis=1) + np.asarray(network.ground), np.diff(matrix.indptr))
        parts = (
            np.split(a, matrix.indptr[1:-1]) for a in (matrix.indices, 2 * totals / matrix.data)
        )
        self.losses = [
            dict(zip(x.tolist(), np.log10(gain).tolist(), strict=True))
            for x, gain in zip(*parts, strict=True)
        ]
        self.budget = budget
        self.known: Gains = {}

    def spread(self, sensors: Iterable[int], stirred: Iterable[int] = ()) -> Gains:
        """What these sensors would add, cheapest first. `stirred` vertices are looked at too."""
        known, new = self.known, {}
        queue = [(0.0, x, x) for x in sensors]

        def offer(y: int) -> None:
            worst, target = (new.get(y) or known.get(y) or (math.inf,))[0], None
            for x in self.losses[y] if worst < math.inf else ():
                if found := new.get(x) or known.get(x):
                    worst = max(worst, found[0])
                elif target is not None:
                    return
                else:
                    target = x
            if target is not None and (cost := worst + self.losses[y][target]) <= self.budget:
                heapq.heappush(queue, (cost, target, y))

        heapq.heapify(queue)
        for y in stirred:
            offer(y)
        while queue:
            cost, x, parent = heapq.heappop(queue)
            if x not in new and x not in known:
                new[x] = (cost, parent)
                for y in self.around([x]):
                    offer(y)
        return new

    def around(self, vertices: Iterable[int]) -> set[int]:
        return {y for x in vertices for y in (x, *self.losses[x])}

    def grow(self, most: float) -> list[int]:
        """Add at most so many sensors, always those that give away most vertices for each."""
        chosen: list[int] = []
        queue = [self._move(y, most) for y in range(len(self.losses))]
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
            (x for x in self.losses[y] if x not in self.known), key=self.losses[y].__getitem__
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
                for x in self.losses[y]:
                    if x not in lost and x in self.known and self.known[x][1] == y:
                        lost[x] = self.known[x]
                        pending.append(x)
        for x in lost:
            del self.known[x]
        regained = self.spread([], self.around(lost))
        spare = lost.keys() <= regained.keys()
        self.known |= regained if spare else lost
        return spare


def forcing_set(network: Network, given: list[int], most: float, budget: float) -> list[int]:
    """At most `most` vertices to add to `given`: all that are needed, or the best cover found."""
    forcing = Forcing(network, budget)
    forcing.known = forcing.spread(given)
    chosen = forcing.grow(math.inf)
    chosen = [x for x in reversed(chosen) if not forcing.release(x)][::-1]
    if len(chosen) > most:
        forcing.known = {}
        forcing.known = forcing.spread(given)
        return forcing.grow(most)
    # Sensors to spare go where most digits are lost.
    while len(chosen) < most < math.inf:
        forcing.known = {}
        depths = forcing.spread(given + chosen)
        chosen.append(max(depths, key=depths.__getitem__))
    return chosen
