"""Measured modes as the fit sees them: sorted, with missing values marked."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import pytree, static, to_host, xp
from ...forward.modes import Modes
from ...forward.spectrum import Spectrum


@pytree
class ModeTable:
    """Column 0 is the eigenvalue, and the others are the shape.

    Attributes:
        rows: The row of the user's spectrum that each came from.
        values: Zero where not `measured`.
        patterns: The stated variance of each value at a noise level of 1; else NaN.
        remainders: The variance that the imaginary part of each shape shows.
    """

    rows: Int[Array, " k"]
    values: Float[Array, "k columns"]
    measured: Bool[Array, "k columns"]
    patterns: Float[Array, "k columns"]
    remainders: Float[Array, " k"]
    normalised: bool = static()

    @property
    def eigenvalues(self) -> Float[Array, " k"]:
        return self.values[:, 0]

    @property
    def shapes(self) -> Float[Array, "k b"]:
        return self.values[:, 1:]

    @property
    def modes(self) -> Modes:
        return Modes(self.eigenvalues, self.shapes)


def tabulate(
    modes: Modes, spectrum: Spectrum, noise: Any, frequency_noise: Any, normalised: bool
) -> tuple[ModeTable, Float[Array, " 2"]]:
    """The table, and the stated noise levels of its eigenvalues and of its shapes, or NaN."""
    eigenvalues, shapes = to_host((modes.eigenvalues, modes.values))
    eigenvalue_std, shape_std, remainder = to_host(
        (spectrum.eigenvalue_std, spectrum.boundary_std, spectrum.remainder)
    )
    values = xp.column_stack([eigenvalues, shapes])
    measured = ~xp.isnan(values)
    values = xp.where(measured, values, 0)

    # An eigenvalue is a frequency squared.
    levels = [xp.where(xp.isnan(frequency_noise), noise, 2 * frequency_noise), noise]
    patterns: list[Any] = [np.full((len(values), 1), np.nan), np.full(shapes.shape, np.nan)]
    stated = (eigenvalue_std, slice(0, 1)), (shape_std, slice(1, None))
    for k, (std, columns) in enumerate(stated):
        if std is not None and std.size:
            squares = std.reshape(len(values), -1) ** 2
            levels[k] = xp.sqrt(squares.sum() / (values[:, columns] ** 2).sum())
            # A value stated to be exact is taken to be as good as the best of the others.
            least = xp.where(squares > 0, squares, np.inf).min()
            patterns[k] = xp.where(least < np.inf, xp.maximum(squares, least), np.nan)
            patterns[k] = patterns[k] / levels[k] ** 2

    # Without shapes there is no noise of theirs to estimate.
    levels[1] = xp.where(measured[:, 1:].any(), levels[1], levels[0])

    remainders = np.zeros(len(values))
    if remainder is not None:
        # Rotating a complex shape to be nearly real has used up one degree of freedom.
        remainders = (remainder**2).sum(axis=1) / xp.maximum(measured[:, 1:].sum(axis=1) - 1, 1)
    rows = xp.argsort(eigenvalues)
    by_row = (values, measured, xp.hstack(patterns), remainders)
    table = ModeTable(rows, *(xp.take(x, rows, axis=0) for x in by_row), normalised=normalised)
    return table, xp.stack(levels)
