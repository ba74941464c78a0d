"""How well each measured mode agrees with the mode of the model that it was paired with."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...estimation.display import Display
from ...forward.spectrum import Spectrum

# A frequency below this share of the highest is a zero mode's, which has no relative error.
ZERO_MODE = 1e-5


class ModePairs(NamedTuple):
    """The measured modes in order of frequency, each beside its partner in the model.

    Attributes:
        order: The row of each in the data.
        mac: The modal assurance criterion, (a . b)^2 / (|a|^2 |b|^2), of each measured shape a with
            each paired shape b, over the sensors that measured a. It is NaN without a shape.
    """

    order: np.ndarray
    measured_hertz: Float[np.ndarray, " modes"]
    model_hertz: Float[np.ndarray, " modes"]
    mac: Float[np.ndarray, "modes modes"]

    @classmethod
    def of(cls, data: Spectrum, predicted: Spectrum) -> "ModePairs":
        order = np.argsort(np.asarray(data.eigenvalues))
        both = (data, predicted)
        hertz = [
            np.sqrt(np.maximum(np.asarray(x.eigenvalues)[order], 0)) / (2 * np.pi) for x in both
        ]
        measured, model = (np.asarray(x.boundary_values)[order] for x in both)
        if not measured.size:
            return cls(order, hertz[0], hertz[1], np.full((len(order),) * 2, np.nan))
        is_measured, measured = ~np.isnan(measured), np.nan_to_num(measured)
        sizes = (measured**2).sum(axis=1, keepdims=True) * (is_measured @ model.T**2)
        mac = (measured @ model.T) ** 2 / np.where(sizes > 0, sizes, np.nan)
        return cls(order, hertz[0], hertz[1], mac)

    @property
    def frequency_errors(self) -> Float[np.ndarray, " modes"]:
        """The model's over the measured, less one; NaN for a zero mode."""
        is_moving = self.model_hertz > ZERO_MODE * self.model_hertz.max()
        is_moving &= self.measured_hertz > 0
        return self.model_hertz / np.where(is_moving, self.measured_hertz, np.nan) - 1

    def display(self) -> Display:
        columns = self.measured_hertz, self.model_hertz, 100 * self.frequency_errors
        forms = "{:.5g}", "{:.5g}", "{:+.2f}", "{:.4f}"
        rows = [("mode", "measured Hz", "model Hz", "difference %", "MAC")]
        for number, values in enumerate(zip(*columns, np.diag(self.mac), strict=True), 1):
            cells = (
                "-" if np.isnan(x) else f.format(x) for f, x in zip(forms, values, strict=True)
            )
            rows.append((str(number), *cells))  # pyright: ignore[reportArgumentType]
        return Display("The measured modes, and their partners in the model:", rows)
