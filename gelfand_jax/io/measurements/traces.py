"""From the single traces that a file lists to the arrays of a response or a record, in SI."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...errors import InputError, Notice, listing
from ...forward.base import GROUND
from ...forward.transfer import QUANTITIES
from ..units import Unit
from .channels import MOTION, UNKNOWN, Stated

# The labels of the sensors as text, and the arrays under their names in an .npz file.
Loaded = tuple[list[str], dict[str, Any]]
MOST_VALUES = 100_000_000


class Channel(NamedTuple):
    """What a file says of a force or a sensor. `default` is the factor to SI if neither the file
    nor the user states a unit."""

    label: str
    kind: str = UNKNOWN
    unit: Unit | None = None
    default: float = 1.0

    def settled(self, stated: Stated) -> Unit:
        unit = stated.unit_of_channel(self.label, self.kind, self.unit)
        return unit if unit.text else unit._replace(factor=self.default)


class ResponseTrace(NamedTuple):
    """The frequency response from one drive to one sensor. `std` is in the unit of the values."""

    sensor: Channel
    drive: Channel
    hertz: Float[np.ndarray, " lines"]
    values: Complex[np.ndarray, " lines"]
    std: Float[np.ndarray, " lines"] | None = None
    coherence: Float[np.ndarray, " lines"] | None = None


def response_arrays(traces: Sequence[ResponseTrace], stated: Stated) -> Loaded:
    sensors = _places([x.sensor.label for x in traces])
    drives = _places([x.drive.label for x in traces])
    hertz = np.unique(np.concatenate([x.hertz for x in traces]))
    shape = len(hertz), len(sensors), len(drives)
    if np.prod(shape, dtype=float) > MOST_VALUES:
        raise InputError(
            f"{shape[0]} frequencies, {shape[1]} sensors and {shape[2]} drives make more than the "
            f"limit of {MOST_VALUES:.0e} values. Let the pairs share their frequencies."
        )
    quantity, factors = response_factors([(x.sensor, x.drive) for x in traces], stated)
    arrays: dict[str, Any] = {}
    seen = set()
    for trace, factor in zip(traces, factors, strict=True):
        sensor, drive = trace.sensor.label, trace.drive.label
        if (sensor, drive) in seen:
            raise InputError(
                f"There are two functions from {drive} to {sensor}. Keep one, or their mean."
            )
        seen.add((sensor, drive))
        place = np.searchsorted(hertz, trace.hertz), sensors[sensor], drives[drive]
        for name, values, scale in (
            ("response", trace.values + 0j, factor),
            ("std", trace.std, factor),
            ("coherence", trace.coherence, 1.0),
        ):
            if values is not None:
                if name not in arrays:
                    arrays[name] = np.full(shape, np.nan, np.result_type(values, float))
                arrays[name][place] = scale * values
    arrays |= {"frequency_hz": hertz, "drives": np.array(list(drives))}
    return list(sensors), arrays | ({} if quantity == MOTION else {"quantity": quantity})


def response_factors(
    pairs: Sequence[tuple[Channel, Channel]], stated: Stated
) -> tuple[str, list[float]]:
    """What the sensors read, and the factor to SI for each pair of a sensor and a drive."""
    units = [_units_of_pair(sensor, drive, stated) for sensor, drive in pairs]
    for motion, force in units:
        known, other = (motion, force) if motion.text else (force, motion)
        if known.text and not other.text and known.factor != 1 == other.factor:
            message = (
                f"The {known.kind} of the responses is in {known.text}, and their {other.kind} "
                "states no unit. That was taken as SI; if it is not, give --unit."
            )
            warnings.warn(message, Notice, 5)
            break
    quantity = _one_quantity([motion.kind for motion, _ in units], stated)
    return quantity, [motion.factor / force.factor for motion, force in units]


def _units_of_pair(sensor: Channel, drive: Channel, stated: Stated) -> tuple[Unit, Unit]:
    """The response to a base is a ratio of two motions, which no unit may scale."""
    if drive.label.casefold() != stated.base:
        return sensor.settled(stated), drive.settled(stated)
    if unit := sensor.unit or drive.unit:
        raise InputError(
            f"The response to {drive.label} is a ratio of two motions, and has the unit "
            f"{unit.text!r} here. Give it as a plain number, with no unit."
        )
    return Unit(MOTION if sensor.kind == UNKNOWN else sensor.kind, 1.0, ""), Unit("force", 1.0, "")


def record_arrays(
    traces: Sequence[tuple[Channel, Float[np.ndarray, "shots steps"]]], dt: float, stated: Stated
) -> Loaded:
    """A drive with no sensor gets a trace of NaN. A motion of no known kind is under "motion"."""
    # A channel beside a force is a sensor, whatever the user has said of forces at that label.
    forced = {channel.label for channel, _ in traces if channel.kind == "force"}
    units = [
        (x._replace(kind=MOTION) if x.kind == UNKNOWN and x.label in forced else x).settled(stated)
        for x, _ in traces
    ]
    quantity = _one_quantity([unit.kind for unit in units if unit.kind != "force"], stated)
    _notice_bare_units([x.label for x, _ in traces], units, stated.base or GROUND)
    rows = [
        ("force" if unit.kind == "force" else quantity, channel.label, unit.factor * values)
        for unit, (channel, values) in zip(units, traces, strict=True)
    ]
    labels = _places([label for _, label, _ in sorted(rows, key=lambda row: row[0] == "force")])
    arrays, seen = {}, set()
    for kind, label, values in rows:
        if (kind, label) in seen:
            raise InputError(f"The {kind} at {label} is given twice. Keep one.")
        seen.add((kind, label))
        if kind not in arrays:
            arrays[kind] = np.full((*values.shape, len(labels)), 0.0 if kind == "force" else np.nan)
        arrays[kind][..., labels[label]] = values
    if "force" in arrays:
        arrays["force"] = _with_idle_forces(arrays["force"])
    return list(labels), arrays | {"dt": dt}


def _notice_bare_units(labels: list[str], units: list[Unit], base: str) -> None:
    """Only the ratio of the sensors to a base counts, and a unit on one side would scale it."""
    motions = {x: unit for x, unit in zip(labels, units, strict=True) if unit.kind != "force"}
    bare = [x for x, unit in motions.items() if not unit.text and unit.factor == 1]
    scaled = [x for x, unit in motions.items() if unit.text and unit.factor != 1]
    if bare and scaled and base in map(str.casefold, bare + scaled):
        message = (
            f"The motion at {scaled[0]} is in {motions[scaled[0]].text}, and that at "
            f"{listing(bare)} states no unit. That was taken as SI; if it is not, give --unit."
        )
        warnings.warn(message, Notice, 6)


def _with_idle_forces(
    force: Float[np.ndarray, "shots steps b"],
) -> Float[np.ndarray, "shots steps b"]:
    """A force that is missing from a shot did not act, as long as another one did."""
    is_missing: Any = np.isnan(force).all(axis=1, keepdims=True)
    force = np.where(is_missing, 0.0, force)
    if (lacking := np.flatnonzero(is_missing.any(axis=(1, 2)) & ~force.any(axis=(1, 2)))).size:
        raise InputError(
            f"Shot {lacking[0] + 1} of {len(force)} has no force. Fill it in, with zeros if none "
            "acted."
        )
    return force


def _places(labels: list[str]) -> dict[str, int]:
    return {label: k for k, label in enumerate(dict.fromkeys(labels))}


def _one_quantity(kinds: list[str], stated: Stated) -> str:
    """A channel that says nothing is not taken to read what the others do: it may be a force."""
    if len(found := sorted(set(kinds))) > 1 and stated.quantity:
        found = sorted({stated.quantity if kind == MOTION else kind for kind in kinds})
    if len(found) != 1:
        seen = listing(x.replace(MOTION, "something that is not stated") for x in found)
        raise InputError(
            f"The sensors must all read one of {', '.join(QUANTITIES)}, and they read "
            f"{seen or 'none'}. The base (ground) must read the same quantity. A unit, in the file "
            "or in --unit, says what a channel reads."
        )
    return found[0]
