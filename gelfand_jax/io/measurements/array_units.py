"""Named arrays from another program: their number types, their units, and those left unused."""

import warnings
from typing import Any

import numpy as np

from ...errors import InputError, Notice, listing
from ...forward.base import GROUND
from ...forward.transfer import QUANTITIES
from ..arrays import as_texts
from ..files import PathLike
from .arrays import BY_SENSOR, SIGNALS
from .channels import MOTION, Stated, response_units, signal_unit
from .traces import Channel, response_factors

_LABELS = ("labels", "drives", "quantity", "format_version")
_OF_MODES = ("eigenvalue", "eigenvalues", "eigenvalue_std", "frequency_hz_std", "modal_mass")
_OTHERS = ("frequency_hz", "dt", "kernel", "substeps", "continuous")
_NUMBERS = (*SIGNALS, *BY_SENSOR, *_OF_MODES, *_OTHERS, "ground")
_UNITS = ("unit", "units", "force_unit")


def in_si(
    path: PathLike, arrays: dict[str, Any], labels: list[str], stated: Stated
) -> dict[str, Any]:
    """The arrays as floats, and in SI."""
    # MATLAB stores whole numbers in the smallest type that holds them, whose squares overflow.
    arrays = {
        name: x.astype(float) if name in _NUMBERS and x.dtype.kind in "iu" else x
        for name, x in arrays.items()
    }
    has_channels = not arrays.keys().isdisjoint(("response", *QUANTITIES))
    known = (*_LABELS, *_NUMBERS, *_UNITS * has_channels)
    if arrays.keys().isdisjoint(SIGNALS):
        known = tuple(name for name in known if name != "ground")
    # A field of a struct is there under its own name too.
    if unused := [name for name in arrays if name not in known and "." not in name]:
        warnings.warn(f"Arrays of {path} were not used: {listing(unused)}.", Notice, 5)
    if not has_channels or (not stated.statements and arrays.keys().isdisjoint(_UNITS)):
        return arrays
    convert = _response_in_si if "response" in arrays else _record_in_si
    return arrays | convert(arrays, labels, stated)


def _units(arrays: dict[str, Any], names: tuple[str, ...], count: int) -> list[str]:
    """One text for each of so many channels."""
    texts = next((as_texts(arrays[name]) for name in names if name in arrays), [""])
    if len(texts) not in (1, count):
        raise InputError(f"{names[0]} has {len(texts)} entries. Give one, or {count}.")
    return texts * (count // len(texts))


def _response_in_si(arrays: dict[str, Any], labels: list[str], stated: Stated) -> dict[str, Any]:
    drives = as_texts(arrays.get("drives", labels))
    kind = as_texts(arrays["quantity"])[0].lower() if "quantity" in arrays else MOTION
    pairs = []
    for label, text in zip(labels, _units(arrays, _UNITS[:2], len(labels)), strict=True):
        motion, force = response_units(text)
        for drive, own in zip(drives, _units(arrays, _UNITS[2:], len(drives)), strict=True):
            if force and signal_unit(own):
                raise InputError(f"The unit {text!r} includes the force. Leave force_unit out.")
            pairs.append(
                (Channel(label, kind, motion), Channel(drive, "force", force or signal_unit(own)))
            )
    quantity, factors = response_factors(pairs, stated)
    table = np.reshape(factors, (len(labels), len(drives)))
    scaled = {name: _times(arrays[name], table) for name in arrays.keys() & {"response", "std"}}
    return scaled | ({} if quantity == MOTION else {"quantity": quantity})


def _record_in_si(arrays: dict[str, Any], labels: list[str], stated: Stated) -> dict[str, Any]:
    scaled = {}
    for name in arrays.keys() & {"force", *QUANTITIES}:
        texts = _units(arrays, _UNITS[2:] if name == "force" else _UNITS[:2], len(labels))
        channels = (Channel(x, name, signal_unit(y)) for x, y in zip(labels, texts, strict=True))
        scaled[name] = _times(arrays[name], np.array([x.settled(stated).factor for x in channels]))
        if name != "force" and "ground" in arrays:
            if len(set(texts)) > 1:
                raise InputError(
                    "The sensors differ in their units, so that of ground is not known. Give the "
                    "base as one more column, with the label ground and its unit."
                )
            base = Channel(GROUND, name, signal_unit(texts[0]))
            scaled["ground"] = arrays["ground"] * base.settled(stated).factor
    return scaled


def _times(array: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The factors run along the last of three axes. An array that does not fit them is left as it
    is, to be refused for its shape."""
    # MATLAB drops a last axis of length 1.
    whole = array.reshape(array.shape + (1,) * (3 - array.ndim))
    if whole.shape[3 - factors.ndim :] != factors.shape:
        return array
    return (whole * np.broadcast_to(factors, whole.shape)).reshape(array.shape)
