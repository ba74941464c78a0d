"""The column of a record that holds the motion of a shaken base."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...forward.transfer import QUANTITIES
from .traces import Loaded


def with_base(texts: list[str], arrays: dict[str, Any], base: str) -> Loaded:
    """The record with that column taken from its sensors, and put under "ground". Any other data
    are left as they are."""
    places = [k for k, text in enumerate(texts) if text.casefold() == base]
    quantity = next((name for name in QUANTITIES if name in arrays), None)
    if not places or quantity is None:
        return texts, arrays
    if len(places) > 1 or "ground" in arrays:
        raise InputError("The motion of the base is given twice. Keep one.")
    if len(texts) == 1:
        raise InputError("The record holds only the motion of the base. Add that of the sensors.")
    place, signals = places[0], {k: arrays[k] for k in ("force", quantity) if k in arrays}
    for name, values in signals.items():
        if np.ndim(values) != 3 or np.shape(values)[2] != len(texts):
            raise InputError(
                f"{name} has shape {np.shape(values)}; give 3 axes, the last one for the "
                f"{len(texts)} labels."
            )
    if "force" in signals and signals["force"][..., place].any():
        raise InputError(
            f"There is a force at {base}, which is no vertex but the base. Give its motion, as in "
            f"{quantity}_{base}."
        )
    ground = signals[quantity][..., place]
    if np.isnan(ground).any():
        raise InputError(
            "The motion of the base is missing from a shot. Fill it in, with zeros if it was still."
        )
    rest = {name: np.delete(values, place, axis=2) for name, values in signals.items()}
    return [*texts[:place], *texts[place + 1 :]], arrays | rest | {"ground": ground}
