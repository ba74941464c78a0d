"""After a fit has failed: look for one fault without which the data are explained.

Each suspect is left out or set free, and the fit is run again. Only a fit that then passes every
check accuses it.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..errors import listing
from ..forward.nd import NDMap
from ..forward.noise import Data, measured, with_measured
from ..forward.recording import Recording
from ..forward.spectrum import Spectrum
from ..graph.condensation import springs_in
from ..graph.graph import Graph
from .fitting import FitMethod
from .knowledge import Knowledge
from .method import Estimate, Fault, Monitor
from .result import PARTIAL

# So many of the worst fitted sensors and modes are tried, each with so many restarts.
SENSORS_TRIED, MODES_TRIED, RESTARTS = 4, 6, 3
# The number of trials is this over the weights times the measured values, and at least the
# second. Where that leaves some out, each gets a single attempt.
WORK, FEWEST_TRIALS = 1e6, 2
# A quantity that is set free gets this tolerance on its logarithm: alone, and among others.
FREED, ALL_FREED = 2.0, 0.3
# Two rows with eigenvalues and shapes this alike are one mode.
SAME_EIGENVALUE, SAME_SHAPE = 0.02, 0.99
MOST_LISTED = 40


class Trial(NamedTuple):
    """A problem to fit. `accusation` words the fault that it lacks, given its fit."""

    graph: Graph
    data: Data
    knowledge: Knowledge
    accusation: Callable[[Estimate], str] = lambda _: ""


def find_culprit(
    method: FitMethod, case: Trial, failed: Estimate, faults: list[Fault]
) -> str | None:
    """`faults` are those that the residual points to by itself."""
    trials: Any = [_freeing(case, fault) for fault in faults]
    if isinstance(case.data, Spectrum) and isinstance(failed.predicted, Spectrum):
        trials = [
            *_repeats(case, case.data),
            *trials,
            *_omissions(case, case.data, failed.predicted),
        ]
    elif failed.predicted is not None:
        trials += _reversals(case, failed.predicted)
    most = max(int(WORK / (len(failed.mu) * (1 + measured(case.data)[-1].size))), FEWEST_TRIALS)
    thorough = most > len(trials) and isinstance(case.data, Spectrum)
    again = dataclasses.replace(method, restarts=RESTARTS * thorough)
    # The failed fit is often right where the fault does not reach.
    again = (
        dataclasses.replace(again, start=failed.mu)
        if method.start is None and method.prior_std is None
        else again
    )

    def refit(trial: Trial) -> Estimate:
        return again._estimate(trial.graph, trial.data, trial.knowledge, Monitor(diagnoses=False))

    def is_better(found: Estimate) -> bool:
        return bool(found.misfit < failed.misfit / 2)

    trials = itertools.chain(trials, _loosest_edge(case, refit, is_better))
    for trial in itertools.islice(trials, most):
        if not int((found := refit(trial)).flags) & ~int(PARTIAL) and is_better(found):
            rows = zip(case.graph.interior, found.mu, found.std, strict=True)
            weights = listing((f"{x}: {mu:.5g} +- {std:.2g}" for x, mu, std in rows), MOST_LISTED)
            return (
                f"{trial.accusation(found)} Without that fault the misfit is {found.misfit:.2g}, "
                f"and the weights are {weights}."
            )
    return None


def _freeing(case: Trial, fault: Fault) -> Trial:
    graph, knowledge, forgotten = case.graph, case.knowledge, False
    if fault.kind in ("sensor_gains", "drive_gains"):
        std = np.zeros(len(graph.boundary)) if knowledge.gain_std is None else knowledge.gain_std
        std = np.where([label == fault.label for label in graph.boundary], FREED, std)
        knowledge = dataclasses.replace(knowledge, gain_std=std)
    else:
        springs = springs_in(graph)
        chosen = np.zeros(len(springs), bool)
        if fault.kind == "edges":
            chosen[graph.edges.index(fault.label)] = True
        else:
            chosen[len(graph.weights) + graph._topology.interior.index(fault.label)] = True
            forgotten = not springs[chosen].any()
            ground = np.where(chosen & forgotten, abs(fault.size), springs)
            graph = graph.replace(ground=ground[len(graph.weights) :])
        std = np.where(chosen, FREED, 0 if knowledge.edge_std is None else knowledge.edge_std)
        knowledge = dataclasses.replace(knowledge, edge_std=std)

    def accusation(found: Estimate) -> str:
        fitted = (found.fitted or {})[fault.kind]
        k = fitted.labels.index(fault.label)
        value = f"{fitted.value[k]:.4g} +- {fitted.std[k]:.2g}"
        if forgotten:
            return f"Grounding is missing: {fault.name} should be {value}, and none was given."
        return f"One value is wrong: {fault.name} should be {value}, not {fitted.nominal[k]:.4g}."

    return Trial(graph, case.data, knowledge, accusation)


def _loosest_edge(
    case: Trial, refit: Callable[[Trial], Estimate], is_better: Callable[[Estimate], bool]
) -> Iterator[Trial]:
    """An edge too far off for the residual to point to is the one that moves most if all may."""
    std: Any = np.full(len(springs_in(case.graph)), ALL_FREED)
    found = refit(case._replace(knowledge=dataclasses.replace(case.knowledge, edge_std=std)))
    if is_better(found) and (edges := (found.fitted or {}).get("edges")):
        changes = np.log(edges.value / edges.nominal)
        u, v = edges.labels[np.argmax(np.abs(changes - np.median(changes)))]
        yield _freeing(case, Fault("edges", (u, v), f"edge {u}-{v}", 0.0))


def _without_mode(case: Trial, spectrum: Spectrum, row: int, fault: str) -> Trial:
    kept = jax.tree.map(lambda x: np.delete(np.asarray(x), row, axis=0), spectrum)
    hertz = np.sqrt(abs(float(spectrum.eigenvalues[row]))) / (2 * np.pi)
    words = f"Row {row + 1} of the modes, at {hertz:.5g} Hz, {fault}. Remove it."
    return case._replace(data=kept, accusation=lambda _: words)


def _repeats(case: Trial, spectrum: Spectrum) -> Iterator[Trial]:
    eigenvalues, shapes = np.asarray(spectrum.eigenvalues), np.nan_to_num(spectrum.boundary_values)
    shapes = shapes / np.linalg.norm(shapes, axis=1, keepdims=True)
    gaps = np.abs(eigenvalues[:, None] - eigenvalues[None, :])
    alike = (gaps <= SAME_EIGENVALUE * np.abs(eigenvalues)[:, None]) & ~(
        (shapes @ shapes.T) ** 2 < SAME_SHAPE
    )
    pairs = sorted(np.argwhere(np.triu(alike, 1)).tolist(), key=lambda pair: gaps[*pair])
    for first, second in pairs[:MODES_TRIED]:
        yield _without_mode(case, spectrum, second, f"repeats row {first + 1}")


def _omissions(case: Trial, spectrum: Spectrum, predicted: Spectrum) -> list[Trial]:
    """Reversing a sensor, or leaving out a sensor or a mode, the worst fitted first."""
    eigenvalues, shapes = map(np.asarray, measured(spectrum))
    model_eigenvalues, model = map(np.asarray, measured(predicted))
    sizes = np.abs(eigenvalues) + np.abs(model_eigenvalues) + 0.1 * np.median(eigenvalues)
    of_modes, of_sensors = ((eigenvalues - model_eigenvalues) / sizes) ** 2, np.zeros(0)
    if shapes.size:
        errors, squares = (
            np.nan_to_num((shapes - model) ** 2),
            np.nan_to_num(shapes) ** 2 + model**2,
        )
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


def _reversals(case: Trial, predicted: Data) -> Iterator[Trial]:
    """Reversing a sensor, its drive or both, for the channels that agree least with the model."""
    data = case.data
    signals, model = (np.asarray(measured(x)[-1]) for x in (data, predicted))
    others = (0, 2) if isinstance(data, NDMap) else (0, 1)
    errors = ((signals - model) ** 2).sum(axis=others) / (signals**2 + model**2).sum(axis=others)
    for channel in np.argsort(-errors)[:SENSORS_TRIED]:
        signs, same = np.where(np.arange(len(errors)) == channel, -1, 1), np.ones(len(errors))
        for name, sensors, drives in (
            ("Sensor", signs, same),
            ("The drive at", same, signs),
            ("Both the sensor and the drive at", signs, signs),
        ):
            if isinstance(data, Recording):
                if drives is signs and not np.asarray(data.source)[..., channel].any():
                    continue
                arrays = np.asarray(data.source) * drives, signals * sensors
                changed = eqx.tree_at(lambda x: (x.source, x.response), data, arrays)
            else:
                kernel: Any = signals * np.outer(sensors, drives)
                changed = with_measured(data, (kernel,))
            verb = "have" if sensors is drives else "has"
            words = f"{name} {case.graph.boundary[channel]} {verb} the wrong sign."
            yield case._replace(data=changed, accusation=lambda _, words=words: words)
