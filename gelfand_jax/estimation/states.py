"""Several states of one structure: which data belong to which, and how the states may differ.

The first state is the base. A later one has the weights `mu * exp(y) + added`, and may have the
springs `springs * exp(z)`, with a y and a z of its own. Each state also has its own damping. All
else is shared, so errors in edges and gains cancel in y and z.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import pytree, static, to_host, xp
from ..core.checks import as_positive, as_real, require_choice, require_finite
from ..data.kinds import Data, as_tuple
from ..errors import InputError, listing
from ..graph.edges import plain_labels, positions_of
from ..graph.graph import Graph, require_springs
from .blocks import Factors, Parameters, Tangents, Terms
from .budget import PRIOR
from .nuisance import NamedBlock

WHATS = ("mu", "edges", "both")
# The prior standard deviation of the logarithm of a change, so wide that the data decide.
CHANGE_STD = 1.0
# The blocks of nuisance parameters of which each state has its own.
OF_EACH_STATE = ("weight_rates", "spring_rates", "modal_damping", "force_noise")
# A stated removal leaves at least this share of a weight, so that any start has positive weights.
LEAST_LEFT = 1e-3
ADDED_FORMS = "Give {state: {vertex: mu}}, with (mu, std) for a change that has a tolerance."


@pytree
class States:
    """
    Attributes:
        names: One for each state, the base first.
        of_data: The number of the state that each data set belongs to.
        what: What may have changed, as one of `WHATS`.
        is_stated: Where the user has stated the change of a weight.
        added, added_std: Those changes and their tolerances; zero elsewhere.
        guessed: The data sets whose stated noise is only our guess.
    """

    names: tuple[Any, ...] = static()
    of_data: tuple[int, ...] = static()
    what: str = static()
    is_stated: Bool[np.ndarray, "later n"]
    added: Float[Array, "later n"]
    added_std: Float[Array, "later n"]
    guessed: tuple[int, ...] = static(default=())

    def about(self, index: int) -> str:
        """What to call one data set."""
        state = self.of_data[index]
        place = f", data set {self.of_data[: index + 1].count(state)}"
        return f"State {self.names[state]}{place * (self.of_data.count(state) > 1)}"


def checked_states(graph: Graph, states: Any, what: str, added: Any) -> tuple[list[Data], States]:
    """All the data sets in one list, and what says whose they are."""
    require_choice(what, WHATS, "what")
    if what != "mu":
        require_springs(graph, "a change of each edge")
    if not isinstance(states, Mapping):
        states = dict(enumerate(states if isinstance(states, list | tuple) else [states]))
    if len(states) < 2:
        raise InputError(
            "A change needs two states or more. Give the data of the base, and then those of each "
            "later state."
        )
    names, by_state = tuple(states), [as_tuple(data) for data in states.values()]
    of_data = tuple(k for k, several in enumerate(by_state) for _ in several)
    shape = len(names) - 1, len(graph.interior)
    is_stated, known = np.zeros(shape, bool), xp.zeros((2, *shape))
    for state, vertex, *sizes in _rows(added):
        place = _place(graph, names, state, vertex)
        if is_stated[place]:
            raise InputError(f"added lists vertex {vertex} of state {state} twice. List it once.")
        is_here = np.zeros(shape, bool)
        is_here[place] = is_stated[place] = True
        known = known + _change_and_std(sizes)[:, None, None] * is_here[None]
    several = [one for several in by_state for one in several]
    return several, States(names, of_data, what, is_stated, known[0], known[1])


def _rows(added: Any) -> list[tuple]:
    """(state, vertex, mu) or (state, vertex, mu, std) for each known change."""
    rows = [] if added is None else added
    if isinstance(added, Mapping):
        rows = []
        for key, entry in added.items():
            if isinstance(entry, Mapping):
                rows += [(key, vertex, *_spread(size)) for vertex, size in entry.items()]
            else:
                rows.append((*_spread(key), *_spread(entry)))
    is_listed = isinstance(rows, Iterable) and not isinstance(rows, str)
    rows = [_spread(row) for row in rows] if is_listed else [()]
    if any(len(row) not in (3, 4) for row in rows):
        raise InputError(f"added is {added!r}. {ADDED_FORMS}")
    return rows


def _spread(entry: Any) -> tuple:
    return tuple(entry) if isinstance(entry, list | tuple) else (entry,)


def _place(graph: Graph, names: tuple[Any, ...], state: Any, vertex: Any) -> tuple[int, int]:
    if state not in names[1:]:
        cause = "the base" if state == names[0] else "unknown"
        raise InputError(
            f"added names the state {state!r}, which is {cause}. The later states are "
            f"{listing(names[1:])}."
        )
    (position,) = positions_of(plain_labels([vertex], "added"), graph.interior, "added")
    return names.index(state) - 1, int(position)


def _change_and_std(sizes: list[Any]) -> Float[Array, " 2"]:
    change = require_finite(as_real(sizes[0], "added"), "added")
    if change.ndim:
        raise InputError(f"added has an array for one vertex. {ADDED_FORMS}")
    std = as_positive(sizes[1] if sizes[1:] else 0.0, "The std of added", or_zero=True)
    return xp.stack([to_host(change), to_host(std)]).astype(float)


def for_each_state(named: NamedBlock, count: int) -> NamedBlock:
    """With a copy of its parameters for each of so many states."""
    block = replace(named.block, std=xp.tile(named.block.std, count), stride=len(named.labels))
    return replace(named, block=block, labels=named.labels * count, unit=xp.tile(named.unit, count))


@pytree
class Added(Terms):
    """Changes of weight that the user has stated for each state, and are off by y. `known` is
    narrowed to one state by `in_state`."""

    known: Float[Array, "*states n"]

    def in_state(self, state: Any) -> Terms:
        return replace(super().in_state(state), known=xp.take(self.known, state, axis=0))

    def _ratios(self, y: Array, parameters: Parameters) -> Float[Array, " n"]:
        return 1 + self._added(self.known, y) * xp.exp(-parameters["log_mu"])

    def apply(self, y: Array, parameters: Parameters) -> Array:
        return parameters["log_mu"] + xp.log(xp.maximum(self._ratios(y, parameters), LEAST_LEFT))

    def push(self, y: Array, dy: Array, parameters: Parameters, tangents: Tangents) -> Array:
        before, ratios = tangents["log_mu"], self._ratios(y, parameters)[:, None]
        added = self._added(xp.zeros_like(before), dy) * xp.exp(-parameters["log_mu"])[:, None]
        after = (before + added) / xp.maximum(ratios, LEAST_LEFT)
        return xp.where(ratios > LEAST_LEFT, after, before)


def change_blocks(graph: Graph, states: States, springs: NamedBlock) -> list[NamedBlock]:
    """`springs` lists those that can change."""
    (later, n), vertices = states.is_stated.shape, graph.interior

    def named(kind: Any, name: str, field: str, std: Any, labels: tuple, **more: Any) -> NamedBlock:
        index, ones = xp.arange(len(labels)), xp.ones(len(labels))
        terms = {"rows": index, "columns": index, "coefficients": ones} | more
        block = kind(name, field, std, stride=len(labels), first_state=1, **terms)
        return NamedBlock(block, labels * later, xp.ones(len(std)), False, is_listed=False)

    def sought(count: int) -> dict[str, Any]:
        return {"is_weak": np.ones(later * count, bool), "is_sought": True, "source": PRIOR}

    blocks = []
    if states.what != "edges":
        std = CHANGE_STD * ~states.is_stated.ravel()
        blocks.append(named(Terms, "mu_changes", "log_mu", std, vertices, **sought(n)))
    if states.what != "mu":
        labels, std = springs.labels, np.full(later * len(springs.labels), CHANGE_STD)
        more = sought(len(labels)) | {"rows": springs.block.rows}
        found = named(Factors, "spring_changes", "springs", std, labels, **more)
        blocks.append(replace(found, edges=springs.edges))
    if states.is_stated.any():
        known, std = xp.pad(states.added, ((1, 0), (0, 0))), states.added_std.ravel()
        blocks.append(named(Added, "added", "log_mu", std, vertices, known=known, source="added"))
    return blocks
