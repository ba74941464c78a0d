"""The unknowns x of a fit, their prior, and the network that they stand for.

x holds a log weight for each group of vertices that is not fixed, and then the entries of each
`NuisanceBlock`. A model sees only the `Parameters` that x gives.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import add_at, max_at, pytree, static, xp
from ..core.checks import require

Vector = Float[Array, " p"]
# With no guess, log mu is taken to lie within about this of its own mean. That matters only
# where the data are silent.
WEAK_PRIOR_STD = 2.0
NO_RATES: Any = np.zeros(0)


class Parameters(NamedTuple):
    """`springs` are the edge weights and then the grounding. Gains are logarithms. The rates are
    those of damping, and are empty if there is none."""

    log_mu: Float[Array, " n"]
    springs: Float[Array, " springs"]
    sensor_gains: Float[Array, " b"]
    drive_gains: Float[Array, " drives"]
    weight_rates: Float[Array, " n_or_1"] = NO_RATES
    spring_rates: Float[Array, " springs_or_1"] = NO_RATES


@pytree
class NuisanceBlock:
    """Unknowns y with the prior N(0, std^2), which change one field of `Parameters`:

        field[rows] += coefficients * y[columns]

    If `logarithmic`, exp(y) - 1 stands in place of y. An entry with no tolerance has no effect.
    """

    name: str = static()
    field: str = static()
    logarithmic: bool = static()
    rows: Int[Array, " terms"]
    columns: Int[Array, " terms"]
    coefficients: Float[Array, " terms"]
    std: Float[Array, " size"]

    def terms(self, y: Float[Array, " size"]) -> Float[Array, " terms"]:
        y = xp.expm1(y) if self.logarithmic else y
        return self.coefficients * xp.take(y * (self.std > 0), self.columns)

    def slopes(self, y: Float[Array, " size"]) -> Float[Array, " terms"]:
        slopes = xp.exp(y) if self.logarithmic else xp.ones_like(y)
        return self.coefficients * xp.take(slopes * (self.std > 0), self.columns)


@pytree
class Unknowns:
    """
    Attributes:
        nominal: The parameters as given. Its `log_mu` counts only at the fixed vertices.
        owner: The entry of x that holds each vertex's log weight; -1 if it is fixed.
        mean, precision: The prior on those entries.
        centred: Whether that prior leaves their common level free.
        total: What the weights that are not fixed add up to, if that is known.
        bounds: The lowest and the highest x.
        moving: The springs that any tolerance changes.
    """

    nominal: Parameters
    owner: Int[Array, " n"]
    mean: Float[Array, " groups"]
    precision: Float[Array, " groups"]
    centred: bool = static()
    total: Float[Array, ""] | None
    bounds: Float[Array, "2 groups"] | None
    nuisances: tuple[NuisanceBlock, ...]
    moving: Int[Array, " moving"]

    @property
    def groups(self) -> int:
        return len(self.mean)

    @property
    def size(self) -> int:
        return self.groups + sum(len(block.std) for block in self.nuisances)

    def blocks(self) -> list[tuple[NuisanceBlock, slice]]:
        """Each block, with its place in x."""
        ends = np.cumsum([self.groups, *(len(t.std) for t in self.nuisances)]).tolist()
        return [(t, slice(*ends[k : k + 2])) for k, t in enumerate(self.nuisances)]

    @property
    def are_log_weights(self) -> bool:
        """Whether x is just log mu."""
        return self.size == self.groups == len(self.owner) and self.total is None

    def frees(self, field: str) -> bool:
        return any(block.field == field for block in self.nuisances)

    def at_vertices(self, entries: Float[Array, "p ..."]) -> Float[Array, "n ..."]:
        return xp.take(entries, self.owner, axis=0)

    def vertex_precision(self) -> Float[Array, " n"]:
        """That of the prior on each log weight."""
        return self.at_vertices(self.precision)

    def unfitted_std(self) -> Any:
        """What the prior allows in each log weight beyond anything that x can express."""
        return 0.0

    def log_mu(self, x: Vector) -> Float[Array, " n"]:
        free, logs = self.owner >= 0, self.at_vertices(x)
        if self.total is not None:
            logs = logs + xp.log(self.total / (free * xp.exp(logs)).sum())
        return xp.where(free, logs, self.nominal.log_mu)

    def parameters(self, x: Vector) -> Parameters:
        fields = self.nominal._asdict() | {"log_mu": self.log_mu(x)}
        for block, place in self.blocks():
            terms = block.terms(x[place])
            fields[block.field] = add_at(fields[block.field], block.rows, terms)
        return Parameters(**fields)

    def by_group(self, values: Float[Array, " n"]) -> Float[Array, " groups"]:
        """The mean over each group."""
        free, nothing = (self.owner >= 0).astype(float), np.zeros(self.groups)
        return add_at(nothing, self.owner, free * values) / add_at(nothing, self.owner, free)

    def at(self, log_mu: Float[Array, " n"], rest: Vector | None = None) -> Vector:
        """The x nearest to these log weights. The tolerances are as in `rest`, or nominal."""
        others = np.zeros(self.size - self.groups) if rest is None else rest[self.groups :]
        logs = self.by_group(log_mu)
        if self.total is not None:
            logs = self.by_group(self.log_mu(logs))
        return self.clipped(xp.concatenate([logs, others]))

    def with_guess(self, log_mu: Float[Array, " n"], std: Float[Array, " n"]) -> "Unknowns":
        mean = replace(self, bounds=None).at(log_mu)[: self.groups]
        return replace(self, mean=mean, precision=self.by_group(std) ** -2, centred=False)

    def with_bounds(self, log_bounds: Float[Array, "2 n"]) -> "Unknowns":
        """A group must keep within the bounds of every one of its vertices."""
        free, endless = self.owner >= 0, np.full(self.groups, -np.inf)
        low, high = (
            sign * max_at(endless, self.owner, xp.where(free, sign * bound, -np.inf))
            for sign, bound in zip((1, -1), log_bounds, strict=True)
        )
        message = "The bounds of the vertices in one group do not overlap. Widen them, or ungroup."
        return replace(
            self, bounds=require(xp.stack([low, high]), (low < high).all(), lambda: message)
        )

    def limits(self) -> Float[Array, "2 p"]:
        unbounded = np.outer([-np.inf, np.inf], np.ones(self.size))
        if self.bounds is None:
            return unbounded  # pyright: ignore[reportReturnType]
        return xp.hstack([self.bounds, unbounded[:, self.groups :]])

    def clipped(self, x: Vector) -> Vector:
        return x if self.bounds is None else xp.clip(x, *self.limits())

    def log_mu_change(self, x: Vector, changes: Float[Array, "p k"]) -> Float[Array, "n k"]:
        """What small changes of x do to log mu."""
        free = (self.owner >= 0)[:, None]
        moved = free * self.at_vertices(changes)
        if self.total is None:
            return moved
        return moved - free * (xp.exp(self.log_mu(x)) / self.total @ moved)[None, :]

    def log_mu_jacobian(self, x: Vector) -> Float[Array, "n p"]:
        return self.log_mu_change(x, xp.diag(xp.ones_like(x)))

    def jacobian(self, x: Vector, names: tuple[str, ...] = Parameters._fields) -> Parameters:
        """The Jacobian of `parameters`: each of these fields gains a last axis over x."""
        fields = {
            name: xp.zeros_like(x, shape=(len(values) * (name in names), self.size))
            for name, values in self.nominal._asdict().items()
        }
        fields["log_mu"] = self.log_mu_jacobian(x)
        for block, place in self.blocks():
            index = block.rows, place.start + block.columns
            slopes = block.slopes(x[place])
            fields[block.field] = add_at(fields[block.field], index, slopes)
        return Parameters(**fields)

    def changes(self, x: Vector, changes: Float[Array, "p k"]) -> Parameters:
        """What a few small changes of x do to each field, with no matrix of all the slopes."""
        fields = {
            name: xp.zeros_like(changes, shape=(len(values), changes.shape[1]))
            for name, values in self.nominal._asdict().items()
        }
        for block, place in self.blocks():
            moved = xp.take(changes[place], block.columns, axis=0)
            terms = block.slopes(x[place])[:, None] * moved
            fields[block.field] = add_at(fields[block.field], block.rows, terms)
        return Parameters(**fields | {"log_mu": self.log_mu_change(x, changes)})

    def precisions(self) -> Vector:
        widths = [xp.where(t.std > 0, t.std, 1) for t in self.nuisances]
        return xp.concatenate([self.precision, *(width**-2.0 for width in widths)])

    def spring_stds(self) -> Vector:
        """The tolerance of each entry of x that scales a spring, and zero for the others."""
        stds = [t.std * (t.logarithmic and t.field == "springs") for t in self.nuisances]
        return xp.concatenate([np.zeros(self.groups), *stds])

    def deviation(self, x: Vector) -> Vector:
        """How far x is from the centre of its prior."""
        logs = x[: self.groups] - self.mean
        return xp.concatenate([logs - self.centred * logs.mean(), x[self.groups :]])

    def prior_cost(self, x: Vector) -> Float[Array, ""]:
        return self.precisions() @ self.deviation(x) ** 2

    def prior_gradient(self, x: Vector) -> Vector:
        return self.precisions() * self.deviation(x)

    def prior_matrix(self) -> Float[Array, "p p"]:
        precisions, weights = self.precisions(), np.arange(self.size) < self.groups
        level = xp.outer(weights * precisions, weights) / self.groups
        return xp.diag(precisions) - self.centred * level

    def restrained(self, precision: Float[Array, ""], x: Vector) -> "Unknowns":
        """With the weights held near x, wherever their own prior is less firm than this."""
        mean = xp.where(precision > self.precision, x[: self.groups], self.mean)
        return replace(self, mean=mean, precision=xp.maximum(self.precision, precision))
