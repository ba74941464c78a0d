"""Fault hypotheses for modes: a mode that is spurious or listed twice, and a sensor that is off."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from ...data.kinds import measured, with_measured
from ...diagnostics.faults import SENSORS_TRIED, Hypothesis, corrected
from ...estimation.case import Case
from ...estimation.result import Estimate
from ...forward.spectrum import Spectrum

# Each hypothesis costs a fit, so only this many modes are suspected of being spurious, and this
# many of being repeats.
MODES_TRIED = 6
# Two rows may be one mode listed twice if their eigenvalues differ by no more than this share.
SAME_EIGENVALUE = 0.02
# Their shapes must also have a modal assurance criterion (MAC) of at least this.
SAME_SHAPE = 0.99


def _without_mode(case: Case, index: int, spectrum: Spectrum, row: int, fault: str) -> Hypothesis:
    kept = jax.tree.map(lambda x: np.delete(np.asarray(x), row, axis=0), spectrum)
    hertz = np.sqrt(abs(float(spectrum.eigenvalues[row]))) / (2 * np.pi)
    words = f"Row {row + 1} of the modes, at {hertz:.5g} Hz, {fault}. Remove it."
    return corrected(case, index, kept, words)


def repeats(case: Case, index: int, spectrum: Spectrum) -> Iterator[Hypothesis]:
    """Hypotheses that a mode is listed twice, the closest pair of eigenvalues first."""
    eigenvalues = np.asarray(spectrum.eigenvalues)
    shapes = np.nan_to_num(spectrum.boundary_values)
    shapes = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    gaps = np.abs(eigenvalues[:, None] - eigenvalues[None, :])
    is_close = gaps <= SAME_EIGENVALUE * np.abs(eigenvalues)[:, None]
    # The test is negated so that modes without shapes, whose MAC is NaN, count as alike.
    alike = is_close & ~((shapes @ shapes.T) ** 2 < SAME_SHAPE)
    pairs = sorted(np.argwhere(np.triu(alike, 1)).tolist(), key=lambda pair: gaps[*pair])
    for first, second in pairs[:MODES_TRIED]:
        yield _without_mode(case, index, spectrum, second, f"repeats row {first + 1}")


def omissions(case: Case, index: int, spectrum: Spectrum, predicted: Spectrum) -> list[Hypothesis]:
    """Hypotheses that reverse a sensor, or leave out a sensor or a mode, the worst fitted first."""
    eigenvalues, shapes = map(np.asarray, measured(spectrum))
    model_eigenvalues, model = map(np.asarray, measured(predicted))
    sizes = np.abs(eigenvalues) + np.abs(model_eigenvalues) + 0.1 * np.median(eigenvalues)
    of_modes = ((eigenvalues - model_eigenvalues) / sizes) ** 2
    of_sensors = np.zeros(0)
    if shapes.size:
        errors = np.nan_to_num((shapes - model) ** 2)
        squares = np.nan_to_num(shapes) ** 2 + model**2
        of_modes = of_modes + errors.sum(axis=1) / squares.sum(axis=1)
        of_sensors = errors.sum(axis=0) / squares.sum(axis=0)

    def without_sensor(sensor: int) -> Hypothesis:
        def words_for(found: Estimate) -> str:
            read = shapes[:, sensor]
            expected = np.asarray(measured(found.predicted[index])[-1])[:, sensor]
            factor = np.nansum(read * expected) / (expected[~np.isnan(read)] ** 2).sum()
            fault = "has the wrong sign" if factor < 0 else "is off"
            name = case.graph.boundary[sensor]
            return case.about(
                index, f"Sensor {name} {fault}: it reads {factor:.3f} times the motion."
            )

        values: Any = np.where(np.arange(shapes.shape[1]) == sensor, np.nan, shapes)
        data = with_measured(spectrum, (spectrum.eigenvalues, values))
        return Hypothesis(case.with_data(index, data), words_for)

    def reversing(sensor: int) -> Hypothesis:
        values: Any = np.where(np.arange(shapes.shape[1]) == sensor, -shapes, shapes)
        data = with_measured(spectrum, (spectrum.eigenvalues, values))
        words = f"Sensor {case.graph.boundary[sensor]} has the wrong sign."
        return corrected(case, index, data, words)

    sensors = np.argsort(-of_sensors)[: SENSORS_TRIED * (len(of_sensors) > 1)]
    modes = np.argsort(-of_modes)[: MODES_TRIED * (len(of_modes) > 1)]
    ranked = [(of_sensors[z], make(z)) for z in sensors for make in (reversing, without_sensor)]
    for j in modes:
        spurious = _without_mode(case, index, spectrum, j, "is no mode of this network")
        ranked.append((of_modes[j], spurious._replace(drops_a_mode=True)))
    return [hypothesis for _, hypothesis in sorted(ranked, key=lambda pair: -pair[0])]
