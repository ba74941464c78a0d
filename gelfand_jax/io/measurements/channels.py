"""What each channel of a test reads, and in which unit: the file's word, and the user's."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ...errors import InputError, listing
from ...forward.transfer import QUANTITIES, Quantity
from ...graph.edges import Label
from ..labels import clean
from ..units import RESPONSE, SIGNAL, Unit, fitting_unit, states_unit, unit_of

# The kind of a channel that is known to be no force, and of one that may be either.
MOTION, UNKNOWN = "motion", "unknown"
# The words for what a channel reads, or for what the numerator of a response does.
_NAMES = {
    "displacement": r"displacement|receptance|compliance|dynamic flexibility",
    "velocity": r"velocity|mobility",
    "acceleration": r"accel|acceleration|accelerance|inertance",
    "force": r"force|(?:apparent|dynamic) mass|dynamic stiffness|mechanical impedance",
}


class Statement(NamedTuple):
    """A unit that the user has given, for the channel at a `label` or for all of its kind. For a
    sensitivity, the `unit` is what one volt stands for."""

    label: str | None
    unit: Unit
    is_sensitivity: bool
    source: str


@dataclass
class Stated:
    """What the user has said about data files. See `read_problem`.

    `used` gathers the statements that some channel has taken, so that a slip in one is caught.
    `base` is the label of a shaken base in the graph that the files are read for.
    """

    quantity: Quantity | None = None
    direction: str | None = None
    drive: str | None = None
    statements: tuple[Statement, ...] = ()
    used: set[str] = field(default_factory=set)
    base: str | None = None

    @classmethod
    def of(
        cls,
        quantity: Quantity | None = None,
        direction: str | None = None,
        units: str | Iterable[str] | None = None,
        drive: Label | None = None,
    ) -> "Stated":
        texts = [units] if isinstance(units, str) else list(units or ())
        if isinstance(units, dict) or not all(isinstance(text, str) for text in texts):
            raise InputError(f"units is {units!r}. Give texts, as in ['lbf', '3=98 mV/g'].")
        statements = tuple(x for text in texts for x in _statements_in(text))
        return cls(quantity, direction, None if drive is None else clean(drive), statements)

    def require_all_used(self) -> None:
        if idle := [x.source for x in self.statements if x.source not in self.used]:
            raise InputError(
                f"--unit {idle[0]!r} fits no channel of a time record or a frequency response. "
                "Correct its label, or leave it out."
            )

    def unit_of_channel(self, label: str, kind: str, own: Unit | None) -> Unit:
        """The unit of a channel's numbers, given the `kind` and the unit that its file states.

        The result has an empty text if nobody has stated a unit. It is never a voltage.
        """
        kind = _agreed_kind(label, kind, own)
        said, sensitivity = (self._statement(label, kind, which) for which in (False, True))
        if own and said and not _are_alike(own, said.unit):
            raise _contradiction(said, label, own.text)
        unit = own or (said and said.unit)
        if sensitivity is not None:
            if unit and unit.kind != "voltage":
                raise _contradiction(sensitivity, label, unit.text)
            volts = unit.factor if unit else 1.0
            unit = sensitivity.unit._replace(factor=volts * sensitivity.unit.factor)
        if not unit:
            return Unit(MOTION if kind == UNKNOWN else kind, 1.0, "")
        if unit.kind == "voltage":
            example = "2.25 mV/N" if kind == "force" else "100 mV/g"
            unknown = f" If that is not known, give --unit '{label}=1 V/N' and --drive-std inf."
            raise InputError(
                f"The channel at {label} is in {unit.text}. Give its sensitivity, as in --unit "
                f"'{label}={example}'.{unknown if kind == 'force' else ''}"
            )
        if kind in QUANTITIES and unit.kind != kind:
            raise _contradiction(sensitivity or said, label, kind)
        return unit

    def _statement(self, label: str, kind: str, is_sensitivity: bool) -> Statement | None:
        """The one for this label if there is one, and otherwise the one for all."""
        for name in (label.casefold(), None):
            found = [
                x
                for x in self.statements
                if x.is_sensitivity == is_sensitivity
                and (x.label and x.label.casefold()) == name
                and _is_about(x, kind)
            ]
            if any(not _are_alike(x.unit, found[0].unit) for x in found):
                both = listing(repr(x.source) for x in found)
                raise InputError(f"--unit gives the channel at {label} several units: {both}.")
            if found:
                self.used.update(x.source for x in found)
                return found[0]
        return None


def _is_about(statement: Statement, kind: str) -> bool:
    """A unit of force is about forces, so one label can have two statements. Only a statement
    that names its channel can make a force of one whose kind is not known."""
    if statement.unit.kind == "voltage" or (kind == UNKNOWN and statement.label is not None):
        return True
    return (statement.unit.kind == "force") == (kind == "force")


def _are_alike(first: Unit, second: Unit) -> bool:
    return first.kind == second.kind and math.isclose(first.factor, second.factor, rel_tol=1e-6)


def _contradiction(statement: Statement | None, label: str, fact: str) -> InputError:
    assert statement is not None
    remedy = "correct the file" if statement.label else "give it for single channels, as LABEL=UNIT"
    return InputError(
        f"--unit is {statement.source!r}, but the channel at {label} is stated as {fact}. Leave "
        f"the flag out, or {remedy}."
    )


def _agreed_kind(label: str, kind: str, own: Unit | None) -> str:
    if own is None or own.kind == "voltage":
        return kind
    if kind not in (UNKNOWN, own.kind) and (kind != MOTION or own.kind == "force"):
        raise InputError(
            f"The {kind} at {label} has the unit {own.text!r}, which is one of {own.kind}. "
            "Correct the one that is wrong."
        )
    return own.kind


def kind_named(text: str) -> str:
    """The one kind that the words name, as in Mobility or Force/Velocity; or else `UNKNOWN`."""
    above = re.split(r"/| per | over ", text.lower().replace("_", " "))[0]
    kinds = [kind for kind, words in _NAMES.items() if re.search(rf"\b(?:{words})\b", above)]
    return kinds[0] if len(kinds) == 1 else UNKNOWN


def signal_unit(text: str) -> Unit | None:
    """That of a force, a motion or a voltage; None if the text states none."""
    return unit_of(text, SIGNAL) if states_unit(text) else None


def response_units(text: str) -> tuple[Unit | None, Unit | None]:
    """The units of the motion and of the force, from that of a response or of its motion alone."""
    if not states_unit(text):
        return None, None
    above, _, below = text.rpartition("/")
    motion, force = fitting_unit(above, SIGNAL), fitting_unit(below, SIGNAL)
    if motion and force and motion.kind != "force" and force.kind in ("force", "voltage"):
        return motion, force
    if (alone := fitting_unit(text, SIGNAL)) and alone.kind != "force":
        return alone, None
    return unit_of(text, RESPONSE), Unit("force", 1.0, text)


def _statements_in(source: str) -> list[Statement]:
    """From [LABEL=]UNIT, where the unit may be a sensitivity, or that of a response."""
    name, _, text = (part.strip() for part in source.rpartition("="))
    label = clean(name) or None
    if (one_volt := _sensitivity(text)) is not None:
        return [Statement(label, one_volt, True, source)]
    if (unit := fitting_unit(text, SIGNAL)) is not None:
        return [Statement(label, unit, False, source)]
    try:
        motion, force = response_units(text)
    except InputError:
        motion = force = None
    if motion is None or force is None or "voltage" in (motion.kind, force.kind):
        raise InputError(
            f"--unit is {source!r}. Give a unit such as g, lbf, mV or g/N, or a sensitivity such "
            "as '100 mV/g'. LABEL= before it names one channel."
        )
    return [Statement(label, motion, False, source), Statement(None, force, False, source)]


def _sensitivity(text: str) -> Unit | None:
    """What one volt stands for, if the text is like 100 mV/g or 10 g/V."""
    if not re.match(r"[\d.]", text):
        return None
    for voltage, signal in (text.partition("/")[::2], text.rpartition("/")[::-2]):
        volts, unit = fitting_unit(voltage, SIGNAL), fitting_unit(signal, SIGNAL)
        if volts and unit and volts.kind == "voltage" != unit.kind:
            return Unit(unit.kind, unit.factor / volts.factor, text)
    return None
