"""Faults that data may have, each as the problem without it."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..forward.nd import NDMap
from ..forward.noise import Data, measured, with_measured
from ..forward.recording import Recording, arguments_of
from ..forward.response import FrequencyResponse
from ..forward.spectrum import Spectrum
from ..forward.transfer import QUANTITIES
from ..graph.graph import Graph
from .knowledge import Knowledge
from .method import Estimate

# So many of the worst fitted sensors and modes are tried.
SENSORS_TRIED, MODES_TRIED = 4, 6
# A reversed sensor or drive leaves at least this share of some channel unexplained.
REVERSED_ERROR = 0.01
# Two rows with eigenvalues and shapes this alike are one mode.
SAME_EIGENVALUE, SAME_SHAPE = 0.02, 0.99
REVERSED_TIME = "The response has the opposite sign of time: negate its imaginary parts."


class Trial(NamedTuple):
    """A problem to fit. `accusation` words the fault that it lacks, given its fit. If the fault
    is `gross`, the failed fit is no guide."""

    graph: Graph
    data: Data
    knowledge: Knowledge
    accusation: Callable[[Estimate], str] = lambda _: ""
    gross: bool = False


def _without_mode(case: Trial, spectrum: Spectrum, row: int, fault: str) -> Trial:
    kept = jax.tree.map(lambda x: np.delete(np.asarray(x), row, axis=0), spectrum)
    hertz = np.sqrt(abs(float(spectrum.eigenvalues[row]))) / (2 * np.pi)
    words = f"Row {row + 1} of the modes, at {hertz:.5g} Hz, {fault}. Remove it."
    return case._replace(data=kept, accusation=lambda _: words)


def repeats(case: Trial, spectrum: Spectrum) -> Iterator[Trial]:
    eigenvalues = np.asarray(spectrum.eigenvalues)
    shapes = np.nan_to_num(spectrum.boundary_values)
    shapes = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    gaps = np.abs(eigenvalues[:, None] - eigenvalues[None, :])
    is_close = gaps <= SAME_EIGENVALUE * np.abs(eigenvalues)[:, None]
    # Negated, so that modes without shapes count as alike.
    alike = is_close & ~((shapes @ shapes.T) ** 2 < SAME_SHAPE)
    pairs = sorted(np.argwhere(np.triu(alike, 1)).tolist(), key=lambda pair: gaps[*pair])
    for first, second in pairs[:MODES_TRIED]:
        yield _without_mode(case, spectrum, second, f"repeats row {first + 1}")


def omissions(case: Trial, spectrum: Spectrum, predicted: Spectrum) -> list[Trial]:
    """Reversing a sensor, or leaving out a sensor or a mode, the worst fitted first."""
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

    def without_sensor(sensor: int) -> Trial:
        def accusation(found: Estimate) -> str:
            assert found.predicted is not None
            read, expected = shapes[:, sensor], np.asarray(measured(found.predicted)[-1])[:, sensor]
            factor = np.nansum(read * expected) / (expected[~np.isnan(read)] ** 2).sum()
            fault = "has the wrong sign" if factor < 0 else "is off"
            name = case.graph.boundary[sensor]
            return f"Sensor {name} {fault}: it reads {factor:.3f} times the motion."

        values: Any = np.where(np.arange(shapes.shape[1]) == sensor, np.nan, shapes)
        data = with_measured(spectrum, (spectrum.eigenvalues, values))
        return case._replace(data=data, accusation=accusation)

    def reversing(sensor: int) -> Trial:
        values: Any = np.where(np.arange(shapes.shape[1]) == sensor, -shapes, shapes)
        data = with_measured(spectrum, (spectrum.eigenvalues, values))
        words = f"Sensor {case.graph.boundary[sensor]} has the wrong sign."
        return case._replace(data=data, accusation=lambda _: words)

    sensors = np.argsort(-of_sensors)[: SENSORS_TRIED * (len(of_sensors) > 1)]
    modes = np.argsort(-of_modes)[: MODES_TRIED * (len(of_modes) > 1)]
    ranked = [(of_sensors[z], make(z)) for z in sensors for make in (reversing, without_sensor)]
    ranked += [
        (of_modes[j], _without_mode(case, spectrum, j, "is no mode of this network")) for j in modes
    ]
    return [trial for _, trial in sorted(ranked, key=lambda pair: -pair[0])]


def _worded(case: Trial, data: Data, words: str, gross: bool = False) -> Trial:
    return case._replace(data=data, accusation=lambda _: words, gross=gross)


def reversals(case: Trial, predicted: Data) -> Iterator[Trial]:
    """Reversing a sensor, its drive or both, for the channels that agree least with the model."""
    data, sensors = case.data, case.graph.boundary
    drives = (isinstance(data, FrequencyResponse) and data.drives) or sensors
    signals, model = (np.asarray(measured(x)[-1]) for x in (data, predicted))
    others = (0, 1) if isinstance(data, Recording) else (0, 2)
    errors = np.abs(signals - model) ** 2
    sizes = np.abs(signals) ** 2 + np.abs(model) ** 2
    errors = np.nansum(errors, axis=others) / (np.nansum(sizes, axis=others) + 1e-300)
    suspects = [
        sensors[z] for z in np.argsort(-errors)[:SENSORS_TRIED] if errors[z] > REVERSED_ERROR
    ]
    if isinstance(data, Recording):
        driven = np.zeros(len(sensors)) if data.source is None else np.any(data.source, axis=(0, 1))
        live = set(itertools.compress(sensors, driven))
    else:
        live = set(drives)
    unwatched = [label for label in drives if label not in sensors][: len(suspects)]
    for label in suspects + unwatched:
        for name, sensor, drive in (
            ("Sensor", True, False),
            ("The drive at", False, True),
            ("Both the sensor and the drive at", True, True),
        ):
            if (sensor and label not in sensors) or (drive and label not in live):
                continue
            signs = [
                np.array([-1 if flipped and x == label else 1 for x in labels])
                for flipped, labels in ((sensor, sensors), (drive, drives))
            ]
            words = f"{name} {label} {'have' if sensor and drive else 'has'} the wrong sign."
            yield _worded(case, _with_signs(data, *signs), words)


def _with_signs(data: Data, sensors: np.ndarray, drives: np.ndarray) -> Data:
    signals: Any = np.asarray(measured(data)[-1])
    if not isinstance(data, Recording):
        return with_measured(data, (signals * np.outer(sensors, drives),))
    data = with_measured(data, (signals * sensors,))
    if data.source is None:
        return data
    return eqx.tree_at(lambda x: x.source, data, np.asarray(data.source) * drives)


def misreadings_of(case: Trial) -> Iterator[Trial]:
    """Responses of another quantity, with the other sign of time, or with the force reversed."""
    data = case.data
    if isinstance(data, Spectrum | NDMap) or (isinstance(data, Recording) and not data.forced):
        return
    others = [quantity for quantity in QUANTITIES[::-1] if quantity != data.quantity]
    values: Any = np.asarray(measured(data)[-1])
    if isinstance(data, Recording):
        arguments: dict[str, Any] = arguments_of(data) | {data.quantity: None}
        for quantity in others:
            words = f"The record holds {quantity}, not {data.quantity}. Name it so."
            yield _worded(case, Recording(**arguments | {quantity: values}), words, gross=True)
    else:
        readings = [(True, data.quantity), *itertools.product((False, True), others)]
        for conjugated, quantity in readings:
            words = [REVERSED_TIME] if conjugated else []
            if quantity != data.quantity:
                flag = f"--quantity {quantity}"
                words.append(f"The response holds {quantity}, not {data.quantity} ({flag}).")
            changed = with_measured(data, (values.conj() if conjugated else values,))
            object.__setattr__(changed, "quantity", quantity)
            yield _worded(case, changed, " ".join(words), gross=True)
    words = "Every value has the wrong sign: the force and the sensors point opposite ways."
    yield _worded(case, with_measured(data, (-values,)), words, gross=True)
