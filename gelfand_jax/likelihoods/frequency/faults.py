"""Fault hypotheses for responses to a force: a reversed channel, and a misread quantity or sign."""

import itertools
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from ...core.arrays import TINY
from ...data.kinds import Data, channels_of, drives_in, measured, with_measured
from ...diagnostics.faults import SENSORS_TRIED, Hypothesis, corrected
from ...estimation.case import Case
from ...forward.base import base_of
from ...forward.recording import Recording, arguments_of
from ...forward.response import FrequencyResponse
from ...forward.transfer import QUANTITIES
from ...graph.edges import Label

# A reversed sensor or drive leaves at least this share of some channel unexplained.
REVERSED_ERROR = 0.01
REVERSED_TIME = "The response has the opposite sign of time: negate its imaginary parts."
RELATIVE = "The sensors read motion relative to the base. Add that of the base to them."


def reversals(case: Case, index: int, predicted: Data) -> Iterator[Hypothesis]:
    """Hypotheses that reverse a sensor, its drive or both, for the worst fitted channels."""
    data, sensors = case.data[index], case.graph.boundary
    drives = drives_in(case.graph, data)
    signals, model = (np.asarray(measured(x)[-1]) for x in (data, predicted))
    others = (0, 1) if isinstance(data, Recording) else (0, 2)
    errors = np.abs(signals - model) ** 2
    sizes = np.abs(signals) ** 2 + np.abs(model) ** 2
    errors = np.nansum(errors, axis=others) / (np.nansum(sizes, axis=others) + TINY)
    suspects = [
        sensors[z] for z in np.argsort(-errors)[:SENSORS_TRIED] if errors[z] > REVERSED_ERROR
    ]
    unwatched = [label for label in drives if label not in sensors][: len(suspects)]
    for label in suspects + unwatched:
        yield from sign_hypotheses(case, index, label)


def sign_hypotheses(
    case: Case, index: int, label: Label, is_gross: bool = False
) -> list[Hypothesis]:
    """Hypotheses that reverse the sensor at this vertex, its drive, or both."""
    data, sensors, found = case.data[index], case.graph.boundary, []
    drives = drives_in(case.graph, data)
    is_driven = label in channels_of(case.graph, data)[1]
    for name, sensor, drive in (
        ("Sensor", True, False),
        ("The drive at", False, True),
        ("Both the sensor and the drive at", True, True),
    ):
        if (sensor and label not in sensors) or (drive and not is_driven):
            continue
        signs = [
            np.array([-1 if flipped and x == label else 1 for x in labels])
            for flipped, labels in ((sensor, sensors), (drive, drives))
        ]
        words = f"{name} {label} {'have' if sensor and drive else 'has'} the wrong sign."
        found.append(corrected(case, index, _with_signs(data, *signs), words, is_gross))
    return found


def _with_signs(data: Data, sensors: np.ndarray, drives: np.ndarray) -> Data:
    signals: Any = np.asarray(measured(data)[-1])
    if not isinstance(data, Recording):
        return with_measured(data, (signals * np.outer(sensors, drives),))
    found = with_measured(data, (signals * sensors,))
    if data.ground is not None:
        found = eqx.tree_at(lambda x: x.ground, found, np.asarray(data.ground) * drives[-1])
    if data.source is None:
        return found
    return eqx.tree_at(lambda x: x.source, found, np.asarray(data.source) * drives[: len(sensors)])


def misreadings(case: Case, index: int) -> Iterator[Hypothesis]:
    """Hypotheses that a whole response was misread: it holds another quantity, has the other sign
    of time, has the force reversed, or is relative to a shaken base."""
    data = case.data[index]
    if not (isinstance(data, FrequencyResponse) or (isinstance(data, Recording) and data.forced)):
        return
    others = [quantity for quantity in QUANTITIES[::-1] if quantity != data.quantity]
    values: Any = np.asarray(measured(data)[-1])
    is_base = np.array([x == base_of(case.graph) for x in drives_in(case.graph, data)])
    if is_base.any():
        base = np.asarray(data.ground)[..., None] if isinstance(data, Recording) else is_base
        yield corrected(case, index, with_measured(data, (values + base,)), RELATIVE, is_gross=True)
    if is_base.all():
        others = []  # the ratio of two motions is the same in every quantity
    if isinstance(data, Recording):
        arguments: dict[str, Any] = arguments_of(data) | {data.quantity: None}
        for quantity in others:
            words = f"The record holds {quantity}, not {data.quantity}. Name it so."
            yield corrected(
                case, index, Recording(**arguments | {quantity: values}), words, is_gross=True
            )
    else:
        alternatives = [(True, data.quantity), *itertools.product((False, True), others)]
        for conjugated, quantity in alternatives:
            words = [REVERSED_TIME] if conjugated else []
            if quantity != data.quantity:
                flag = f"--quantity {quantity}"
                words.append(f"The response holds {quantity}, not {data.quantity} ({flag}).")
            changed = with_measured(data, (values.conj() if conjugated else values,))
            object.__setattr__(changed, "quantity", quantity)
            yield corrected(case, index, changed, " ".join(words), is_gross=True)
    words = "Every value has the wrong sign: the force and the sensors point opposite ways."
    yield corrected(case, index, with_measured(data, (-values,)), words, is_gross=True)
