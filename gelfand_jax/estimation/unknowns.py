"""All the unknowns x of a fit: their prior, and the parameters that they stand for.

x holds one `Block` after another. Each acts in its turn on the nominal parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import pytree, static, xp
from .blocks import Block, Parameters, Tangents
from .weights import LogMu, Weights

Vector = Float[Array, " p"]


@pytree
class Unknowns:
    """
    Attributes:
        nominal: The parameters as given, before any block has acted.
        weights: The first block.
        others: The blocks that follow it.
        moving: The springs that any block changes.
        states: The number of states of the structure.
        state: If there are several, the one that `parameters` describes.
    """

    nominal: Parameters
    weights: Weights
    others: tuple[Block, ...]
    moving: Int[Array, " moving"]
    states: int = static()
    state: Int[Array, ""] | None

    @property
    def groups(self) -> int:
        """The size of the block of the weights."""
        return len(self.weights.std)

    @property
    def size(self) -> int:
        return self.groups + sum(len(block.std) for block in self.others)

    @property
    def are_log_weights(self) -> bool:
        """Whether x is just log mu."""
        return self.weights.are_log_mu and not self.others

    def _whole_blocks(self) -> list[tuple[Any, slice]]:
        """Each block with its place in x. Its size and its prior are the same in every state."""
        found, start = [], 0
        for block in (self.weights, *self.others):
            found.append((block, slice(start, start := start + len(block.std))))
        return found

    def blocks(self) -> list[tuple[Any, slice]]:
        """Each block as it acts in this state, with its place in x."""
        return [(block.in_state(self.state), place) for block, place in self._whole_blocks()]

    def joined(self, part: Callable[[Any, slice], Any]) -> Array:
        """An array over x, from the part of each block."""
        return xp.concatenate([part(*pair) for pair in self._whole_blocks()])

    def marked(self, test: Callable[[Any], bool]) -> Bool[np.ndarray, " p"]:
        """The entries of the blocks that pass this test."""
        return np.concatenate([np.full(len(x.std), test(x)) for x, _ in self._whole_blocks()])

    def frees(self, field: str) -> bool:
        """Whether any block after the weights changes this field of the parameters."""
        return any(block.field == field for block in self.others)

    @property
    def sought_count(self) -> int:
        """The number of unknowns that are sought in one state."""
        return self.groups + int(self.is_further().sum())

    @property
    def has_free_scale(self) -> bool:
        """Whether something that is sought, such as the springs, may set the size of the data."""
        return bool(self.is_further().any())

    def in_state(self, state: int) -> "Unknowns":
        return replace(self, state=np.int64(state))

    def parameters(self, x: Vector) -> Parameters:
        parameters = dict(self.nominal)
        for block, place in self.blocks():
            parameters[block.field] = block.apply(x[place], parameters)
        return parameters

    def changes(self, x: Vector, changes: Float[Array, "p k"]) -> Tangents:
        """What small changes of x do to the parameters."""
        parameters = dict(self.nominal)
        tangents = Tangents(parameters, changes)
        for block, place in self.blocks():
            tangents[block.field] = block.push(x[place], changes[place], parameters, tangents)
            parameters[block.field] = block.apply(x[place], parameters)
        return tangents

    def jacobian(self, x: Vector) -> Tangents:
        return self.changes(x, xp.diag(xp.ones_like(x)))

    def of_weights(self) -> "Unknowns":
        """With only the blocks that the weights of the base depend on, which come first in x."""
        setters = [k for k, x in enumerate(self.others) if x.field == "log_mu" and not x.is_change]
        return replace(self, others=self.others[: max(setters, default=-1) + 1])

    def log_mu(self, x: Vector) -> LogMu:
        """The log weights of the base."""
        return self.of_weights().parameters(x)["log_mu"]

    def log_mu_change(self, x: Vector, changes: Float[Array, "p k"]) -> Float[Array, "n k"]:
        return self.of_weights().changes(x, changes)["log_mu"]

    def with_guess(self, log_mu: LogMu, std: LogMu) -> "Unknowns":
        return replace(self, weights=self.weights.with_guess(log_mu, std))

    def at(self, log_mu: LogMu, rest: Vector | None = None) -> Vector:
        """The x whose block of weights is nearest to these, with the others of `rest`, or zeros."""
        others = np.zeros(self.size - self.groups) if rest is None else rest[self.groups :]
        return self.clipped(xp.concatenate([self.weights.nearest(log_mu), others]))

    def limits(self) -> Float[Array, "2 p"]:
        unbounded = np.outer([-np.inf, np.inf], np.ones(self.size))
        if self.weights.bounds is None:
            return unbounded  # pyright: ignore[reportReturnType]
        return xp.hstack([self.weights.bounds, unbounded[:, self.groups :]])

    def free_of_bounds(self, x: Vector, gradient: Vector) -> Bool[Array, " p"]:
        """The unknowns that a descent would not press against a bound."""
        low, high = self.limits()
        return ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))

    def clipped(self, x: Vector) -> Vector:
        return x if self.weights.bounds is None else xp.clip(x, *self.limits())

    def precisions(self) -> Vector:
        return self.joined(lambda block, _: block.precisions())

    def is_weak(self) -> Bool[Array, " p"]:
        """As in `Block`."""
        return self.joined(
            lambda block, _: (
                np.zeros(len(block.std), bool) if block.is_weak is None else block.is_weak
            )
        )

    def is_allowed_for(self) -> Bool[Array, " p"]:
        """Where a prior is a tolerance or a typical size. Like a measurement, it can be tested."""
        return ~self.is_weak() & self.marked(lambda block: block is not self.weights)

    def is_further(self) -> Bool[np.ndarray, " p"]:
        """What is sought beside the weights and their changes."""
        return self.marked(lambda x: x.is_sought and x is not self.weights and not x.is_change)

    def deviation(self, x: Vector) -> Vector:
        """How far x is from the centre of its prior."""
        return self.joined(lambda block, place: block.deviation(x[place]))

    def constrained(self, offsets: Float[Array, "p k"]) -> Float[Array, "p k"]:
        """As in `Block`."""
        return self.joined(lambda block, place: block.constrained(offsets[place]))

    def prior_cost(self, x: Vector) -> Float[Array, ""]:
        return self.precisions() @ self.deviation(x) ** 2

    def prior_gradient(self, x: Vector) -> Vector:
        return self.precisions() * self.deviation(x)

    def prior_matrix(self) -> Float[Array, "p p"]:
        """The precision matrix of the prior on x."""
        return self.constrained(xp.diag(self.precisions()))

    def restrained(self, precision: Float[Array, ""], x: Vector) -> "Unknowns":
        """With what is sought held near x, by a prior of at least this precision."""
        blocks = [block.restrained(precision, x[place]) for block, place in self._whole_blocks()]
        return replace(self, weights=blocks[0], others=tuple(blocks[1:]))
