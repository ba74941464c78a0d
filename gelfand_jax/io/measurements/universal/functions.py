"""Frequency responses and time records, from the functions of a universal file."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from jaxtyping import Float

from ....data.stamps import JITTER, sampling_of
from ....errors import InputError, Notice, listing
from ...text.headers import ALL_IN_SI
from ...units import SIGNAL, TIME, Unit, fitting_unit, hertz_in, readings_of, states_unit, unit_of
from ..channels import MOTION, UNKNOWN, Stated, kind_named, response_units, signal_unit
from ..traces import Channel, Loaded, ResponseTrace, record_arrays, response_arrays
from .axes import DIRECTIONS, Freedom, Freedoms, Vertex
from .datasets import Dataset
from .records import Axis, Function
from .systems import System

FUNCTION, TIME_RECORD, RESPONSE, COHERENCE = 58, 1, 4, 6
TYPES = {0: "general", 1: "time record", 2: "auto spectrum", 3: "cross spectrum", 4: "response"}
TYPES |= {5: "transmissibility", 6: "coherence", 9: "power spectral density", 12: "spectrum"}
TYPES |= {26: "multiple coherence"}
# What the "specific data type" of an axis says that it holds.
GENERAL, SECONDS, HERTZ, RPM, ORDER = 1, 17, 18, 19, 20
KINDS = {0: UNKNOWN, GENERAL: UNKNOWN, 8: "displacement", 11: "velocity", 12: "acceleration"}
KINDS |= {9: "force", 13: "force"}
# An axis of the general type gives its powers of length and force. Any but these are those of a
# pressure or the like. With (1, -1), the numerator stands for the whole response.
OTHER = "other"
POWERS = {(0, 0): UNKNOWN, (1, 0): MOTION, (1, -1): MOTION, (0, 1): "force", (1, 1): "force"}
POWERS |= {(0, -1): MOTION, (-1, -1): MOTION}


def function_type(dataset: Dataset) -> int | None:
    """None for any other dataset. Nothing else is read, so the rest may be malformed."""
    if dataset.number != FUNCTION:
        return None
    (number,) = dataset.integers(dataset.split(6)[0][5][:5] or "none", 1)
    dataset.content = dataset.content or TYPES.get(number, f"function type {number}")
    return number


def read_responses(
    datasets: list[Dataset], systems: list[System], freedoms: Freedoms, stated: Stated
) -> Loaded:
    listed = _of_type(RESPONSE, datasets, systems)
    found = [(x, system) for x, system in listed if _is_response_to_force(x)]
    if not found:
        raise InputError(
            "No response is a motion for a unit of force. Transmissibilities and dynamic "
            "stiffnesses cannot be fitted."
        )
    found = [(_with_drive(x, freedoms, stated), system) for x, system in found]
    vertices = freedoms.vertices(end for x, _ in found for end in (x.response, x.reference))
    if all(x.reference not in vertices for x, _ in found):
        along = listing(sorted({DIRECTIONS[abs(x.reference.code)] for x, _ in found}))
        raise InputError(
            f"The responses are driven only along {along}. Choose that with --direction, or label "
            "the graph's vertices by node and direction, as in 3Z."
        )
    coherences = _coherences(datasets, systems, freedoms, stated)
    traces = []
    for function, system in found:
        if function.response not in vertices or function.reference not in vertices:
            function.dataset.content = "response along another axis"
            continue
        sensor, drive = vertices[function.response], vertices[function.reference]
        hertz, values = _response_points(function)
        with _in(function):
            ends = _channels_of_response(function, system, sensor, drive)
        traces.append((function, ResponseTrace(*ends, hertz, sensor.sign * drive.sign * values)))
    if not traces:
        raise InputError("No response has both its sensor and its drive along that direction.")
    _notice_converted([channel for _, trace in traces for channel in trace[:2]])
    labels, arrays = response_arrays(_with_coherences(traces, coherences), stated)
    _notice_other_names([x for x, _ in traces], arrays.get("quantity", stated.quantity))
    return labels, arrays


def read_records(
    datasets: list[Dataset], systems: list[System], freedoms: Freedoms, stated: Stated
) -> Loaded:
    """A shot is the functions of one load case and one reference."""
    listed = _of_type(TIME_RECORD, datasets, systems)
    found = [(x, system) for x, system in listed if _is_signal(x, x.numerator)]
    vertices = freedoms.vertices(x.response for x, _ in found)
    channels, keys, times, signals = [], [], [], []
    for function, system in found:
        if (vertex := vertices.get(function.response)) is None:
            function.dataset.content = "time record along another axis"
            continue
        abscissas, values = function.points()
        with _in(function):
            own = signal_unit(function.numerator.unit)
            kind = _kind(function.numerator)
            channels.append(_channel(vertex, function.response, kind, own, system))
            times.append(abscissas * _seconds_in(function.abscissa))
            if np.iscomplexobj(values) and np.imag(values).any():
                raise InputError("a time record cannot be complex.")
        keys.append((function.load_case, function.reference.node))
        signals.append(vertex.sign * np.real(values))
    if not channels:
        raise InputError("No time record is of a force or a motion.")
    _notice_converted(channels)
    return record_arrays(_by_shot(channels, keys, signals, stated), _time_step(times), stated)


def _of_type(
    number: int, datasets: list[Dataset], systems: list[System]
) -> list[tuple[Function, System]]:
    pairs = zip(datasets, systems, strict=True)
    return [(Function.of(x), system) for x, system in pairs if function_type(x) == number]


@contextmanager
def _in(function: Function) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"line {function.dataset.line}: {error}") from None


def _kind(axis: Axis) -> str:
    """By its type, or else by its powers. Words are used loosely, so a label counts only where
    not even a unit says what the axis holds."""
    if (kind := KINDS.get(axis.code, OTHER)) != UNKNOWN:
        return kind
    kind = POWERS.get(axis.powers, OTHER) if axis.code == GENERAL else UNKNOWN
    unit = fitting_unit(axis.unit, SIGNAL)
    if kind == "force" or (states_unit(axis.unit) and not (unit and unit.kind == "voltage")):
        return kind if kind == "force" else UNKNOWN
    named = kind_named(axis.label)
    return kind if kind == OTHER or named == UNKNOWN else named


def _notice_other_names(functions: list[Function], quantity: str | None) -> None:
    """A title or a label may name another quantity than the one that the responses are read as."""
    texts = (text for x in functions for text in (x.numerator.label, x.dataset.split(1)[0][0]))
    others = [x.strip() for x in dict.fromkeys(texts) if kind_named(x) not in (UNKNOWN, quantity)]
    if quantity and others:
        message = f"Responses named {listing(map(repr, others))} were read as {quantity} per force."
        warnings.warn(message, Notice, 7)


def _is_signal(function: Function, axis: Axis) -> bool:
    """Whether it may be a force or a motion, and is not a temperature or a microphone."""
    is_other = _kind(axis) == OTHER
    if not is_other and _kind(axis) == UNKNOWN and states_unit(axis.unit):
        is_other = not fitting_unit(axis.unit, SIGNAL) and bool(readings_of(axis.unit))
    if is_other:
        function.dataset.content += " that is no force or motion"
    return not is_other


def _is_response_to_force(function: Function) -> bool:
    above, below = _kind(function.numerator), _kind(function.denominator)
    of_force = fitting_unit(function.denominator.unit, SIGNAL)
    is_per_force = below == "force" or (
        below == UNKNOWN and (of_force is None or of_force.kind in ("force", "voltage"))
    )
    if not (is_response := above not in (OTHER, "force") and is_per_force):
        function.dataset.content += " that is no motion for a unit of force"
    return is_response


def _with_drive(function: Function, freedoms: Freedoms, stated: Stated) -> Function:
    """With the user's drive as its reference, if it has none."""
    node, code = function.reference
    is_vertex = freedoms.lookup.get("0") is not None or any(x == 0 for x, _ in freedoms.directed)
    if node != 0 or (is_vertex and (code or not function.response.code)):
        return function
    if stated.drive is None:
        raise function.dataset.error("names no drive: its reference node is 0. Give --drive LABEL.")
    return function._replace(reference=Freedom.named(0, code, stated.drive))


def _channel(vertex: Vertex, end: Freedom, kind: str, own: Unit | None, system: System) -> Channel:
    """A label outranks the file's system of units, which says nothing sure of an untyped axis."""
    size = (system.load if kind == "force" else system.motion)(end.is_rotation)
    if own is None and system.name and kind not in (UNKNOWN, MOTION):
        own = Unit(kind, size, system.name)
    return Channel(vertex.label, kind, own, size)


def _channels_of_response(
    function: Function, system: System, sensor: Vertex, drive: Vertex
) -> tuple[Channel, Channel]:
    # Some programs write the whole unit, such as g/N, beside the numerator.
    motion, force = response_units(function.numerator.unit)
    below = signal_unit(function.denominator.unit)
    if force and below and (force.kind, force.factor) != (below.kind, below.factor):
        raise InputError(f"the unit {function.numerator.unit!r} contradicts {below.text!r}.")
    kind = _kind(function.numerator).replace(UNKNOWN, MOTION)
    return (
        _channel(sensor, function.response, kind, motion, system),
        _channel(drive, function.reference, "force", force or below, system),
    )


def _hertz(function: Function, abscissas: Float[np.ndarray, " lines"]) -> np.ndarray:
    axis = function.abscissa
    with _in(function):
        if axis.code == ORDER:
            raise InputError("the abscissa is in orders of a rotation. Export it in Hz.")
        if axis.code == SECONDS and not states_unit(axis.unit):
            message = "The abscissa of a frequency response is typed as time, and was taken as Hz."
            warnings.warn(message, Notice, 8)
        default = "rpm" if axis.code == RPM else "Hz"
        hertz = abscissas * hertz_in(axis.unit if states_unit(axis.unit) else default)
        if len(np.unique(hertz)) < len(hertz):
            raise InputError("the function lists a frequency twice.")
    return hertz


def _seconds_in(axis: Axis) -> float:
    if axis.code in (RPM, ORDER):
        raise InputError("the abscissa of a time record is no time.")
    if axis.code == HERTZ and not states_unit(axis.unit):
        message = "The abscissa of a time record is typed as frequency, and was taken as seconds."
        warnings.warn(message, Notice, 7)
    return unit_of(axis.unit if states_unit(axis.unit) else "s", TIME).factor


def _response_points(function: Function) -> tuple[np.ndarray, np.ndarray]:
    abscissas, values = function.points()
    if not np.imag(values).any() and values.any():
        # An undamped response is real too, but it changes its sign at every resonance.
        if not (np.real(values) < 0).any():
            raise function.dataset.error("is a magnitude, with no phase. Export it as complex.")
        message = "Responses are real. They were taken as undamped, and not as parts or levels."
        warnings.warn(message, Notice, 7)
    return _hertz(function, abscissas), values


def _unsigned(function: Function) -> tuple[Freedom, ...]:
    return tuple(x._replace(code=abs(x.code)) for x in (function.response, function.reference))


def _coherences(
    datasets: list[Dataset], systems: list[System], freedoms: Freedoms, stated: Stated
) -> dict[tuple[Freedom, ...], Function]:
    found = {}
    for dataset in (x for x in datasets if function_type(x) == COHERENCE):
        try:
            function = _with_drive(Function.of(dataset), freedoms, stated)
        except InputError:
            dataset.content = f"malformed coherence, at line {dataset.line}"
            continue
        found.setdefault(_unsigned(function), function)
    return found


def _with_coherences(
    traces: list[tuple[Function, ResponseTrace]], coherences: dict[tuple[Freedom, ...], Function]
) -> list[ResponseTrace]:
    """They weigh the responses against each other, so they are used for all or for none."""
    weighted = []
    for function, trace in traces:
        if (own := coherences.get(_unsigned(function))) is not None:
            abscissas, values = own.points()
            hertz = _hertz(own, abscissas)
            if hertz.shape == trace.hertz.shape and np.allclose(hertz, trace.hertz, 1e-4, 0):
                weighted.append(trace._replace(coherence=np.real(values)))
    if len(weighted) == len(traces):
        return weighted
    if coherences:
        message = "Only some responses have a coherence on their own lines, so none was used."
        warnings.warn(message, Notice, 7)
    return [trace for _, trace in traces]


def _notice_converted(channels: list[Channel]) -> None:
    """The owner of a file in millimetres may have kept the edges in millimetres too."""
    units = {x.unit.text: x.unit for x in channels if x.unit and x.unit.kind != "voltage"}
    names = [
        text
        for text, unit in units.items()
        if unit.factor != 1
        and "dataset" not in text
        and text.lower().strip("()") not in ("g", "g's")
    ]
    if names:
        warnings.warn(f"Values in {listing(names)} were converted. {ALL_IN_SI}", Notice, 7)


def _time_step(times: list[np.ndarray]) -> float:
    """An analyser's own clock stamps these, so they can be rounded but not late or missing."""
    first, found = times[0], sampling_of(times[0])
    if (
        found is None
        or found.jitter
        or found.places[-1] >= len(first)
        or any(len(x) != len(first) or np.abs(x - first).max() > JITTER * found.dt for x in times)
    ):
        raise InputError("The time records do not share one even sampling. Resample them.")
    return found.dt


def _by_shot(
    channels: list[Channel], keys: list[tuple], signals: list[np.ndarray], stated: Stated
) -> list[tuple[Channel, Float[np.ndarray, "shots steps"]]]:
    """Each channel's signals, with a row for each shot. `keys` name the shot of each signal."""
    if len({len(signal) for signal in signals}) > 1:
        raise InputError("The time records differ in length. Cut them to the shortest.")
    if len(set(channels)) == len(channels) and len({case for case, _ in keys}) == 1:
        keys = keys[:1] * len(keys)
    if len(set(zip(keys, channels, strict=True))) < len(keys):
        raise InputError(
            "A channel is recorded twice in one shot. Give each shot its own load case, and each "
            "force its type or its unit."
        )
    shots, traces = list(dict.fromkeys(keys)), {}
    for channel, shot, signal in zip(channels, keys, signals, strict=True):
        if channel not in traces:
            is_force = channel.settled(stated).kind == "force"
            traces[channel] = np.full((len(shots), len(signal)), 0.0 if is_force else np.nan)
        traces[channel][shots.index(shot)] = signal
    return list(traces.items())
