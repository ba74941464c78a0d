"""The Jacobian of an FRF, in closed form.

A change dA of s^2 M + s D + K changes the response by -G' dA u. Here u is the motion under the
loads, and G that under a unit load at each sensor. For a weight, a spring or a dashpot, dA has
rank one, so a column of the Jacobian is a factor over the sensors times one over the loads.
On a shaken base, springs and dashpots feel u against the wall, and inertia feels all of it.
In the shapes of arrays, `lines` counts the frequency bins.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...core.arrays import TINY, pytree, static, xp
from ...estimation.blocks import Parameters
from ...estimation.damping import rates_in
from ...estimation.discrepancy import OF_CHANNELS, POWERS, Series
from ...estimation.likelihood import Linear
from ...estimation.unknowns import Unknowns, Vector
from ...forward.damping import UNDAMPED, Rates
from ...forward.transfer import Corrections, Motion, Quantity, Symbols, as_loads, mix, motion
from ...graph.condensation import Wiring, condense

Loads = Complex[Array, "observed lines_or_1 k"]
Gains = Complex[Array, "channels lines_or_1"]
Table = Float[Array, "lines b drives 2"]
Columns = Complex[Array, "lines b drives columns"]
# The Jacobian is formed in blocks of bins with about this many entries, to bound its memory.
BLOCK_ENTRIES = 2_000_000


class FactoredJacobian(NamedTuple):
    """Column c is the outer product of left[c] and right[c] in each bin. The `whole` columns, which
    have no such factors, follow. `chain` is the derivative of the columns' parameters in x."""

    left: Complex[Array, "columns lines b"]
    right: Complex[Array, "columns lines k"]
    whole: Complex[Array, "more lines b k"]
    chain: Float[Array, "all_columns p"]


@pytree
class Rig:
    """A network with its instruments. `wiring.observed` lists the sensors, the drives, and then
    any other vertices that may be loaded. `gain_rows` says which of the drive gains, which all
    data sets share, belongs to each drive. Without a `series` there is no model discrepancy.
    `drag` is as in `Corrections`."""

    wiring: Wiring
    gain_rows: Int[Array, " drives"]
    sensors: int = static()
    quantity: Quantity = static()
    series: Series | None = None
    drag: bool = static(default=False)

    @property
    def drives(self) -> int:
        return len(self.gain_rows)

    @property
    def is_base(self) -> Bool[np.ndarray, " drives"]:
        """Which of the drives is a shaken base."""
        return self.sensors + np.arange(self.drives) == self.wiring.shaken

    def log_stiffness(self, parameters: Parameters) -> Float[Array, " n"]:
        return xp.log(xp.diag(condense(self.wiring, parameters["springs"]).stiffness) + TINY)

    def motion(self, parameters: Parameters, symbols: Symbols, loads: Loads) -> Motion:
        mu, rates = xp.exp(parameters["log_mu"]), rates_in(parameters) or UNDAMPED
        corrections = self._corrections(parameters, symbols)
        return motion(self.wiring, parameters["springs"], mu, rates, symbols, loads, corrections)

    def _corrections(self, parameters: Parameters, symbols: Symbols) -> Corrections:
        series, changes, damping = self.series, None, None
        if series is not None and "dynamic_masses" in parameters:
            changes = series.sums("dynamic_masses", parameters["dynamic_masses"], symbols.velocity)
        if series is not None and "dashpots" in parameters:
            stretches = series.stretches(xp.eye(len(parameters["log_mu"])))
            damping = stretches.T @ (parameters["dashpots"][:, None] * stretches)
        return Corrections(changes, damping, self.drag)

    def carrying(self, parameters: Parameters, symbols: Symbols) -> Complex[Array, "n lines"]:
        """The force that moves each weight along with a unit displacement of the wall."""
        rates, mu = rates_in(parameters) or UNDAMPED, xp.exp(parameters["log_mu"])
        return mu[:, None] * self._corrections(parameters, symbols).carrying(symbols, rates)

    def _gains(self, parameters: Parameters, symbols: Symbols) -> tuple[Gains, Gains]:
        """What each sensor, and each drive, multiplies its signal by."""
        sensors, drives = parameters["sensor_gains"][:, None], parameters["drive_gains"][:, None]
        for field in OF_CHANNELS:
            if self.series is not None and field in parameters:
                logs = self.series.sums(field, parameters[field], symbols.velocity)
                sensors = sensors + logs[: self.sensors]
                if self.series.has_drives:
                    drives = drives[: len(logs) - self.sensors] + logs[self.sensors :]
        return xp.exp(sensors), xp.exp(xp.take(drives, self.gain_rows, axis=0))

    def driven(
        self,
        parameters: Parameters,
        symbols: Symbols,
        forces: Complex[Array, "drives lines_or_1 k"],
    ) -> Loads:
        """The loads on the observed vertices: these nominal forces times the drives' gains."""
        others = len(self.wiring.observed) - self.sensors - self.drives
        loads = self._gains(parameters, symbols)[1][..., None] * forces
        loads = xp.pad(loads, ((self.sensors, others), (0, 0), (0, 0)))
        return as_loads(self.wiring, symbols, self.quantity, loads)

    def read(
        self, parameters: Parameters, symbols: Symbols, moved: Motion
    ) -> Complex[Array, "b lines k"]:
        """What the sensors read of this motion, in their own quantity and with their gains."""
        factors = self._gains(parameters, symbols)[0] * symbols.factor(self.quantity)[None, :]
        return factors[..., None] * xp.take(moved, self.wiring.observed[: self.sensors], axis=0)

    def echoes(
        self, parameters: Parameters, symbols: Symbols
    ) -> Complex[Array, "vertices lines b"]:
        """What each sensor reads of a unit load at each vertex, by reciprocity."""
        places = np.eye(len(self.wiring.observed), self.sensors)[:, None]
        loads: Any = places * self._gains(parameters, symbols)[0].T[None] + 0j
        moved = self.motion(parameters, symbols, loads)
        return symbols.factor(self.quantity)[None, :, None] * moved

    def jacobian(
        self, unknowns: Unknowns, x: Vector, symbols: Symbols, echoes: Motion, loads: Loads
    ) -> FactoredJacobian:
        at, n, series = unknowns.parameters(x), self.wiring.weighted, self.series
        moved, mu = self.motion(at, symbols, loads), xp.exp(at["log_mu"])
        rates: Rates = rates_in(at) or UNDAMPED
        is_shaken = self.wiring.shaken is not None
        relative = moved - moved[-1:] if is_shaken else moved
        field_jacobian, parts, whole = unknowns.jacobian(x), [], []

        def across(field: Motion, springs: Int[Array, " some"]) -> Motion:
            first, second = xp.take(self.wiring.ends, springs, axis=1)
            return xp.take(field, first, axis=0) - xp.take(field, second, axis=0)

        def of_weights(forces: Array, field: Motion) -> tuple[Motion, Motion]:
            return echoes[:n], -(mu[:, None] * forces)[..., None] * field[:n]

        def of_springs(forces: Array, springs: Int[Array, " some"]) -> tuple[Motion, Motion]:
            return across(echoes, springs), -forces[..., None] * across(moved, springs)

        def add_rate(factors: tuple[Motion, Motion], rate_chain: Array) -> None:
            """Separate damping rates keep their factors; a shared rate sums them to one column."""
            if len(rate_chain) == len(factors[0]) > 1:
                parts.append((*factors, rate_chain))
            else:
                whole.append((_summed(*factors), rate_chain))

        inertia, changes = symbols.of_weights(rates), self._corrections(at, symbols).weights
        if changes is not None:
            inertia = inertia + symbols.acceleration[None, :] * changes
        felt, pushes = of_weights(inertia, relative)
        if is_shaken:
            pushes = pushes - self.carrying(at, symbols)[..., None] * moved[-1:]
        parts.append((felt, pushes, field_jacobian["log_mu"]))
        if len(springs := unknowns.moving):
            forces = xp.take(symbols.of_springs(rates), springs % len(rates.springs), axis=0)
            parts.append(
                (*of_springs(forces, springs), xp.take(field_jacobian["springs"], springs, axis=0))
            )
        if rates_in(at) is not None:
            dragged = moved if self.drag else relative
            add_rate(of_weights(symbols.velocity[None, :], dragged), field_jacobian["weight_rates"])
            every = xp.arange(len(at["springs"]))
            forces = xp.outer(at["springs"], symbols.strain_rate)
            if len(at["spring_rates"]) > 1:
                add_rate(of_springs(forces, every), field_jacobian["spring_rates"])
            else:
                # One rate serves all the springs, so their forces are summed at the vertices first.
                incidence = 1.0 * (
                    np.arange(len(moved))[None, :, None] == self.wiring.ends[:, None]
                )
                at_ends = mix(incidence[1] - incidence[0], forces[..., None] * across(moved, every))
                whole.append((_summed(echoes, at_ends), field_jacobian["spring_rates"]))

        def of_sensors() -> tuple[Motion, Motion]:
            each = xp.broadcast_to(np.eye(self.sensors)[:, None], (self.sensors, *echoes.shape[1:]))
            return each, self.read(at, symbols, moved)

        def of_drives() -> tuple[Motion, Motion]:
            drives = slice(self.sensors, self.sensors + self.drives)
            forces = xp.broadcast_to(loads[drives], (self.drives, *moved.shape[1:]))
            heard = xp.take(echoes, self.wiring.observed[drives], axis=0)
            if is_shaken:
                # The sensors move along with the wall, and with the forces that this takes.
                along = self.read(at, symbols, xp.ones_like(moved[..., :1]))[..., 0].T
                carried = (self.carrying(at, symbols)[..., None] * echoes[:n]).sum(axis=0)
                heard = xp.where(self.is_base[:, None, None], (along - carried)[None], heard)
            return heard, forces

        if unknowns.frees("sensor_gains"):
            parts.append((*of_sensors(), field_jacobian["sensor_gains"]))
        if unknowns.frees("drive_gains"):
            parts.append(
                (*of_drives(), xp.take(field_jacobian["drive_gains"], self.gain_rows, axis=0))
            )

        for field in filter(unknowns.frees, POWERS) if series else ():
            assert series is not None
            terms = series.terms(field, symbols.velocity)
            by_owner = field_jacobian[field].reshape(-1, len(terms), len(x))
            if field not in OF_CHANNELS:
                factors = of_weights(symbols.acceleration[None, :], moved)
                parts.append(_by_term(factors, terms, by_owner))
                continue
            parts.append(_by_term(of_sensors(), terms, by_owner[: self.sensors]))
            if series.has_drives:
                by_drive = xp.take(by_owner, self.sensors + self.gain_rows, axis=0)
                parts.append(_by_term(of_drives(), terms, by_drive))
        if series and unknowns.frees("dashpots"):
            forces = -symbols.velocity[None, :, None] * series.stretches(relative[:n])
            parts.append((series.stretches(echoes[:n]), forces, field_jacobian["dashpots"]))

        left, right, chain = (xp.concatenate(list(part)) for part in zip(*parts, strict=True))
        none = xp.zeros_like(left, shape=(0, *left.shape[1:], right.shape[2]))
        columns = xp.concatenate([none, *(column[None] for column, _ in whole)])
        return FactoredJacobian(
            left, right, columns, xp.concatenate([chain, *(rate_chain for _, rate_chain in whole)])
        )


def _summed(left: Motion, right: Motion) -> Complex[Array, "lines b k"]:
    """The sum of the columns that have these factors."""
    return left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)


def _by_term(
    factors: tuple[Motion, Motion],
    terms: Complex[Array, "terms lines"],
    chain: Float[Array, "owners terms p"],
) -> tuple[Motion, Motion, Float[Array, "owners*terms p"]]:
    """The columns of the coefficients of a series, from those of a constant in its place."""
    left, right = factors
    right = (terms[None, :, :, None] * right[:, None]).reshape(-1, *right.shape[1:])
    return xp.repeat(left, len(terms), axis=0), right, chain.reshape(len(right), -1)


def as_pairs(values: Complex[Array, "..."]) -> Float[Array, "... 2"]:
    return xp.stack([values.real, values.imag], axis=-1)


def predict(rig: Rig, parameters: Parameters, omega: Array) -> Complex[Array, "lines b drives"]:
    symbols = Symbols.of_real_time(1j * omega)
    loads = rig.driven(parameters, symbols, xp.eye(rig.drives)[:, None] + 0j)
    return rig.read(parameters, symbols, rig.motion(parameters, symbols, loads)).transpose(1, 0, 2)


def columns_at(rig: Rig, unknowns: Unknowns, x: Vector, omega: Array) -> tuple[Columns, Array]:
    """The Jacobian at these frequencies, and the derivative of its columns' parameters in x."""
    parameters, symbols = unknowns.parameters(x), Symbols.of_real_time(1j * omega)
    loads = rig.driven(parameters, symbols, xp.eye(rig.drives)[:, None] + 0j)
    left, right, whole, chain = rig.jacobian(
        unknowns, x, symbols, rig.echoes(parameters, symbols), loads
    )
    left, right = (xp.moveaxis(factor, 0, -1).copy() for factor in (left, right))
    products = left[:, :, None] * right[:, None]
    return xp.concatenate([products, xp.moveaxis(whole, 0, -1)], axis=3), chain


def bin_blocks(rig: Rig, unknowns: Unknowns, lines: int) -> list[slice]:
    width = unknowns.size + rig.wiring.size + rig.wiring.ends.shape[1]
    step = max(BLOCK_ENTRIES // (rig.sensors * rig.drives * width), 1)
    return [slice(first, first + step) for first in range(0, lines, step)]


def products(columns: Columns, weights: Table, residual: Table) -> Linear:
    """J'r and J'J, where J is the columns times the weights."""
    parts = [weights[..., 0, None] * columns.real, weights[..., 1, None] * columns.imag]
    real, imaginary = (part.reshape(-1, columns.shape[-1]) for part in parts)
    gradient = residual[..., 0].ravel() @ real + residual[..., 1].ravel() @ imaginary
    return Linear(gradient, real.T @ real + imaginary.T @ imaginary)
