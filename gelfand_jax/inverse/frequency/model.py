"""A frequency response as a kind of data, fitted as it is. The real and the imaginary part of each
value are two entries of the table."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...core.arrays import pytree, xp
from ...forward.transfer import Symbols
from ...graph.graph import Graph
from ..fit.assessment import is_noisy
from ..fit.correlation import CORRELATION_ALARM, independent_share, is_correlated
from ..fit.model import Comparison, Fit, Linear, Model, Objective, Point, pulled_back
from ..fit.noise import FLOOR, QUIET, RELATIVE, Noise, Scales
from ..fit.unknowns import Parameters, Unknowns, Vector
from ..result import Flag
from .slopes import Rig
from .table import ResponseTable

Table = Float[Array, "lines b drives 2"]
Columns = Complex[Array, "lines b drives columns"]
# The Jacobian is formed in blocks of lines with so many entries.
BLOCK_ENTRIES = 2_000_000
# A value counts for less beyond this chi-squared, which noise reaches once in a thousand.
OUTLIER = -2 * np.log(1e-3)
# A squared residual of so many times the mean is large; noise makes two in a hundred so.
LARGE = 4.0
FINAL_NUMBER = 18


class ResponseStage(NamedTuple):
    """`worth` is what each value counts for, which is below 1 if the residuals are correlated."""

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    worth: Float[Array, ""]

    @classmethod
    def first(cls, worth: Any) -> "ResponseStage":
        return cls(*map(xp.asarray, (FINAL_NUMBER, True, 0.0, worth)))


def as_pairs(values: Complex[Array, "..."]) -> Float[Array, "... 2"]:
    return xp.stack([values.real, values.imag], axis=-1)


def predict(rig: Rig, parameters: Parameters, omega: Array) -> Complex[Array, "lines b drives"]:
    symbols = Symbols.of_real_time(1j * omega)
    moved = rig.motion(
        parameters, symbols, rig.driven(parameters, xp.eye(rig.drives)[:, None] + 0j)
    )
    return rig.read(parameters, symbols, moved).transpose(1, 0, 2)


def columns_at(rig: Rig, unknowns: Unknowns, x: Vector, omega: Array) -> tuple[Columns, Array]:
    """The Jacobian on these lines, and the derivative of its columns' parameters in x."""
    parameters, symbols = unknowns.parameters(x), Symbols.of_real_time(1j * omega)
    loads = rig.driven(parameters, xp.eye(rig.drives)[:, None] + 0j)
    left, right, whole, to_x = rig.slopes(
        unknowns, x, symbols, rig.echoes(parameters, symbols), loads
    )
    left, right = (xp.moveaxis(factor, 0, -1).copy() for factor in (left, right))
    products = left[:, :, None] * right[:, None]
    return xp.concatenate([products, xp.moveaxis(whole, 0, -1)], axis=3), to_x


def line_blocks(rig: Rig, unknowns: Unknowns, lines: int) -> list[slice]:
    width = unknowns.size + rig.wiring.size + rig.wiring.ends.shape[1]
    step = max(BLOCK_ENTRIES // (rig.sensors * rig.drives * width), 1)
    return [slice(first, first + step) for first in range(0, lines, step)]


def products(columns: Columns, weights: Table, residual: Table) -> Linear:
    """J'r and J'J, where J is the columns times the weights."""
    parts = [weights[..., 0, None] * columns.real, weights[..., 1, None] * columns.imag]
    real, imaginary = (part.reshape(-1, columns.shape[-1]) for part in parts)
    gradient = residual[..., 0].ravel() @ real + residual[..., 1].ravel() @ imaginary
    return Linear(gradient, real.T @ real + imaginary.T @ imaginary)


@pytree
class ResponseModel(Model):
    """`plausible` is a misfit up to which the stated tolerances excuse a correlated residual."""

    rig: Rig
    table: ResponseTable
    stated: Float[Array, " 1"]
    plausible: Float[Array, ""]
    quiet_mix: ClassVar[tuple[float, float]] = RELATIVE

    def rewired(self, graph: Graph) -> "ResponseModel":
        return replace(self, rig=self.rig.rewired(graph))

    def compare(self, parameters: Parameters, stage: ResponseStage) -> Comparison:
        predicted = predict(self.rig, parameters, self.table.omega)
        error = xp.where(self.table.measured, predicted - self.table.values, 0)
        return Comparison(as_pairs(predicted), as_pairs(error))

    def scales(self, comparison: Comparison, stage: ResponseStage) -> Scales:
        """By the model's sizes: the data's own would bias the fit."""
        table, squares = self.table, (comparison.predicted**2).sum(axis=-1)
        typical = table.typical(squares)
        beside = xp.pad(squares, ((1, 1), (0, 0), (0, 0)), "edge")
        # Far from a drive a response is faint on every line, so only a lone dip has a floor.
        floor = FLOOR * xp.sqrt(beside[2:] * beside[:-2])
        relative, additive, share = squares, typical + 0 * squares, 1.0
        if table.variances is not None:
            # The second kind of noise is then what the stated errors leave out.
            relative, additive, floor = table.variances, squares, 0 * floor
        elif table.spoilage is not None:
            relative, additive = table.spoilage * squares, squares + floor
        else:
            share = typical * table.measured.sum() / (table.measured * squares).sum()
        relative, additive, floor, used = (
            xp.stack([x, x], axis=-1)
            for x in (relative / 2, additive / 2, floor / 2, table.measured)
        )
        return Scales(relative, additive, floor, used, worth=stage.worth, additive_share=share)

    def tempered(self, comparison: Comparison, variance: Table) -> Table:
        excess = (comparison.error**2 / variance).sum(axis=-1, keepdims=True) / OUTLIER
        # At exact data nothing is weighted down, or the fit would not be smooth there.
        quiet = (comparison.error**2).sum() < QUIET**2 * (comparison.predicted**2).sum()
        return variance * xp.where(quiet, 1, xp.maximum(excess, 1))

    def next_stage(self, fit: Fit, steady: Bool[Array, ""]) -> ResponseStage:
        worth = xp.where(fit.noise.misfit < QUIET, 1.0, independent_share(_series(fit)))
        return fit.stage._replace(worth=worth)

    def linearise(self, objective: Objective, point: Point, emphasis: Any = 1.0) -> Linear:
        weights = objective.weights * emphasis
        residual = objective.weights * point.comparison.error
        gradient, normal, to_x = 0, 0, None
        for block in line_blocks(self.rig, objective.unknowns, len(weights)):
            columns, to_x = columns_at(
                self.rig, objective.unknowns, point.x, self.table.omega[block]
            )
            part = products(columns, weights[block], residual[block])
            gradient, normal = gradient + part.gradient, normal + part.normal
        return pulled_back(Linear(gradient, normal), to_x)  # pyright: ignore[reportArgumentType]

    def own_flags(self, objective: Objective, fit: Fit, noise: Noise) -> Int[Array, ""]:
        allowance = len(fit.point.x) / xp.sqrt(2 * self.table.measured.sum())
        unexcused = is_noisy(noise) & ~(noise.misfit < self.plausible)
        residual = _series(fit)
        patchy = _is_patchy(residual.reshape(-1, 2, residual.shape[1]), self.table.measured)
        return Flag.STRUCTURED.where(unexcused & (is_correlated(residual, allowance) | patchy))


def _is_patchy(residual: Float[Array, "pairs 2 lines"], measured: Array) -> Bool[Array, ""]:
    """A peak that the lines hardly resolve leaves no smooth error, but large ones side by side: on
    the next line, or at the next sensor. A lone spike is no such sign."""
    measured = measured.reshape(len(measured), -1).T
    squares = (residual**2).sum(axis=1)
    large = measured & (squares > LARGE * squares.sum() / measured.sum())
    together = (large[:, 1:] & large[:, :-1]).sum() + (large[1:] & large[:-1]).sum()
    expected = 2 * large.sum() ** 2 / measured.sum()
    return together > expected + CORRELATION_ALARM * (xp.sqrt(expected) + 1)


def _series(fit: Fit) -> Float[Array, "series lines"]:
    residual = fit.weights * fit.point.comparison.error
    return residual.reshape(len(residual), -1).T
