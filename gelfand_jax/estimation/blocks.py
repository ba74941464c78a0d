"""Blocks of unknowns, ours and the user's alike.

A likelihood sees only the `Parameters` of the network and its instruments. A block holds some
unknowns y, has a Gaussian prior on them, and says what they do to one field of the parameters.
"""

from dataclasses import KW_ONLY, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..core.arrays import add_at, kernel, pytree, static, xp
from ..core.functions import Function
from .budget import MODEL

# Arrays by the name of their field. Four are always there: "log_mu"; "springs", which are the edge
# weights and then the grounding; and the logarithms "sensor_gains" and "drive_gains". Damping,
# model discrepancy and each unknown of the user's bring fields of their own.
Parameters = dict[str, Float[Array, "..."]]
# The very weak prior of a positive unknown, in its logarithm. It is a factor of 150.
WEAK_LOG_STD = 5.0
# Fresh starts scatter an unknown of either sign by so many of its units, if it has no prior.
WEAK_SPREAD = 2.0


class Tangents(dict[str, Float[Array, "... k"]]):
    """What k small changes of the unknowns do to each field. A field that they leave is zero."""

    def __init__(self, parameters: Parameters, like: Float[Array, "p k"]) -> None:
        self.parameters, self.like = parameters, like

    def __missing__(self, field: str) -> Float[Array, "... k"]:
        return xp.zeros_like(self.like, shape=(*self.parameters[field].shape, self.like.shape[1]))


@pytree
class Block:
    """Unknowns y with the prior N(mean, std^2). A subclass defines `apply`.

    Attributes:
        name: Its key in the parameters of a `Problem`.
        field: The one of the `Parameters` that it sets or changes.
        std: An unknown whose `std` is zero has no effect.
        mean: None is zero.
        is_weak: Where the prior is only ours, and so wide that the data decide. None is nowhere.
        is_sought: Whether the user asks for these values, and does not just allow for them. The
            search then varies them, and looks for competing values, as it does with the weights.
        is_typical: Whether `std` is only a typical size, which a fit may exceed without failing.
        source: What the error budget calls the errors that come from this prior.
    """

    name: str = static()
    field: str = static()
    std: Float[Array, " size"]
    _: KW_ONLY
    mean: Float[Array, " size"] | None = None
    is_weak: Bool[Array, " size"] | None = None
    is_sought: bool = static(default=False)
    is_typical: bool = static(default=False)
    source: str = static(default=MODEL)

    def apply(self, y: Float[Array, " size"], parameters: Parameters) -> Array:
        """The new value of its field."""
        raise NotImplementedError

    def push(
        self, y: Array, dy: Float[Array, "size k"], parameters: Parameters, tangents: Tangents
    ) -> Float[Array, "... k"]:
        """The derivative of `apply` along each column. By default it is automatic."""
        return _pushed(
            self, y, dy, *({x: z[x] for x in self.reads} for z in (parameters, tangents))
        )

    @property
    def reads(self) -> tuple[str, ...]:
        """The fields that `apply` depends on."""
        return (self.field,)

    @property
    def is_change(self) -> bool:
        """Whether it holds changes from one state of the structure to the others."""
        return False

    def in_state(self, state: Any) -> "Block":
        return self

    def precisions(self) -> Float[Array, " size"]:
        return xp.where(self.std > 0, self.std, 1) ** -2.0

    def constrained(self, offsets: Float[Array, "size ..."]) -> Float[Array, "size ..."]:
        """The part of these offsets from the mean that the prior acts on. It is a projection."""
        return offsets

    def deviation(self, y: Float[Array, " size"]) -> Float[Array, " size"]:
        return self.constrained(y if self.mean is None else y - self.mean)

    def restrained(self, precision: Float[Array, ""], y: Float[Array, " size"]) -> "Block":
        """With a prior of this precision, wherever a sought value has a weaker one. It is centred
        on y, unless the block has no `mean` to move."""
        if not self.is_sought:
            return self
        excess = precision * self.std**2
        mean = None if self.mean is None else xp.where(excess > 1, y, self.mean)
        return replace(self, mean=mean, std=self.std / xp.sqrt(xp.maximum(excess, 1)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.std.shape

    def to_params(self, y: Float[Array, " size"]) -> Float[Array, "..."]:
        """y as the parameters of a `Problem` show it, in the block's `shape`."""
        return y

    def from_params(self, entry: Float[Array, "..."]) -> Float[Array, " size"]:
        return entry

    def spread(self) -> Float[Array, " size"]:
        """How far from zero a search scatters its fresh starts."""
        return xp.minimum(self.std, 1)

    def trust_radius(self, y: Float[Array, " size"]) -> Float[Array, " size"]:
        """How far one step may move each unknown. For a logarithm this is a factor of e."""
        return xp.ones_like(y)


@kernel
def _pushed(block: Block, y: Array, dy: Array, parameters: Parameters, tangents: Any) -> Array:
    def along(dy: Array, tangents: Parameters) -> Array:
        return jax.jvp(block.apply, (y, parameters), (dy, tangents))[1]

    return jax.vmap(along, in_axes=-1, out_axes=-1)(dy, tangents)


@pytree
class Terms(Block):
    """Adds to its field: `field[rows] += coefficients * y[columns]`.

    With a `stride`, each state of the structure has so many unknowns of its own, one state after
    another, from `first_state` on.
    """

    rows: Int[Array, " terms"]
    columns: Int[Array, " terms"]
    coefficients: Float[Array, " terms"]
    _: KW_ONLY
    stride: int = static(default=0)
    first_state: int = static(default=0)

    @property
    def is_change(self) -> bool:
        return self.first_state > 0

    def in_state(self, state: Any) -> "Terms":
        if not self.stride:
            return self
        copy = state - self.first_state
        columns = self.columns + self.stride * xp.maximum(copy, 0)
        return replace(self, columns=columns, coefficients=self.coefficients * (copy >= 0))

    def _added(self, start: Array, y: Float[Array, "size ..."]) -> Array:
        factors = self.coefficients * xp.take(self.std > 0, self.columns)
        factors = factors.reshape(-1, *[1] * (y.ndim - 1))
        return add_at(start, self.rows, factors * xp.take(y, self.columns, axis=0))

    def apply(self, y: Array, parameters: Parameters) -> Array:
        return self._added(parameters[self.field], y)

    def push(self, y: Array, dy: Array, parameters: Parameters, tangents: Tangents) -> Array:
        return self._added(tangents[self.field], dy)


@pytree
class Factors(Terms):
    """Multiplies its field: the terms are added to its logarithm."""

    def _factors(self, y: Array, parameters: Parameters) -> Array:
        return xp.exp(self._added(np.zeros(len(parameters[self.field])), y))  # pyright: ignore[reportArgumentType]

    def apply(self, y: Array, parameters: Parameters) -> Array:
        return parameters[self.field] * self._factors(y, parameters)

    def push(self, y: Array, dy: Array, parameters: Parameters, tangents: Tangents) -> Array:
        before = tangents[self.field]
        of_logs = self._added(xp.zeros_like(before), dy)
        moved = before + parameters[self.field][:, None] * of_logs
        return self._factors(y, parameters)[:, None] * moved


@pytree
class Variable(Block):
    """An `Unknown` of the user's, in a field of its own: `start + unit * y`, or if it is
    `positive`, `start * exp(y)`."""

    start: Float[Array, "..."]
    unit: Float[Array, " size"]
    positive: bool = static()

    def apply(self, y: Array, parameters: Parameters) -> Array:
        y = (self.unit * y).reshape(self.start.shape)
        return self.start * xp.exp(y) if self.positive else self.start + y

    def slopes(self, y: Array) -> Float[Array, " size"]:
        """The derivative of each value in its own unknown."""
        return self.apply(y, {}).ravel() if self.positive else self.unit

    def push(self, y: Array, dy: Array, parameters: Parameters, tangents: Tangents) -> Array:
        return (self.slopes(y)[:, None] * dy).reshape(*self.start.shape, dy.shape[1])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start.shape

    def _origin(self) -> Float[Array, " size"]:
        return (xp.log(self.start) if self.positive else self.start).ravel()

    def to_params(self, y: Array) -> Array:
        """The value itself, or its logarithm."""
        return (self._origin() + self.unit * y).reshape(self.start.shape)

    def from_params(self, entry: Array) -> Array:
        return (entry.ravel() - self._origin()) / self.unit

    def spread(self) -> Array:
        """A value of either sign is scattered over its prior, or well past zero."""
        return super().spread() if self.positive else xp.where(self.is_weak, WEAK_SPREAD, self.std)

    def trust_radius(self, y: Array) -> Array:
        """A value that is far from its start may double its distance."""
        return super().trust_radius(y) if self.positive else xp.maximum(xp.abs(y), 1)


@pytree
class Formula(Block):
    """A `Parametrised`: it has no unknowns of its own, and sets some `rows` of the log weights or
    the springs from the variables of these `names`. Where the function fails, they are NaN."""

    function: Function
    names: tuple[str, ...] = static()
    rows: Int[Array, " some"]

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.field, *self.names)

    def apply(self, y: Array, parameters: Parameters) -> Array:
        return _formula(self, {name: parameters[name] for name in self.reads})


@kernel
def _formula(block: Formula, parameters: Parameters) -> Array:
    values = block.function(*(parameters[name] for name in block.names))
    given = parameters[block.field]
    if block.field == "log_mu":
        return given.at[block.rows].set(jnp.log(values))
    # A spring keeps the sign that it has at the start, or the network could become unstable.
    has_turned = values * given[block.rows] < 0
    return given.at[block.rows].set(jnp.where(has_turned, np.nan, values))
