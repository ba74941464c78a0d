"""The flags that change data once they are read: their band, and their clock."""

from typing import Any

import gelfand_jax as gj

from ..errors import InputError
from . import options as o
from .runtime import tell


def in_bands(
    graph: "gj.Graph", several: list[Any], band: tuple[float, float] | None, exclude: Any
) -> list[Any]:
    """The flags apply to every response. If there is none, or a band is to be excluded, they apply
    to the responses that the records average to."""
    from ..data.averaging import response_of
    from ..forward.base import base_of

    def response(data: Any) -> Any:
        if not isinstance(data, gj.Recording) or data.continuous is False:
            return data
        found, words = response_of(data, graph.boundary, band, base=base_of(graph))
        tell("\n".join(words))
        return found

    def cut(data: "gj.FrequencyResponse") -> "gj.FrequencyResponse":
        for low, high in o.excluded(exclude):
            data = data.without(low, high)
        return data if band is None else data.band(*band)

    if band is None and not exclude:
        return several
    if exclude or not any(isinstance(data, gj.FrequencyResponse) for data in several):
        several = list(map(response, several))
    if not any(isinstance(data, gj.FrequencyResponse) for data in several):
        raise InputError(
            f"{'--band' if band else '--exclude'} applies to a frequency response only, or to a "
            "record of real time. Leave it out."
        )
    return [cut(x) if isinstance(x, gj.FrequencyResponse) else x for x in several]


def with_clock(several: list[Any], continuous: bool | None, substeps: int | None) -> list[Any]:
    """The flags apply to every record, and there must be some."""
    from ..forward.recording import arguments_of

    def clocked(data: "gj.Recording") -> "gj.Recording":
        steps = substeps or (None if continuous else data.substeps)
        return gj.Recording(**arguments_of(data) | {"substeps": steps, "continuous": continuous})

    if substeps is None and continuous is None:
        return several
    if not any(isinstance(data, gj.Recording) for data in several):
        flag = "--substeps" if substeps else "--continuous" if continuous else "--discrete"
        raise InputError(f"{flag} applies to a recording only. Leave it out.")
    return [clocked(data) if isinstance(data, gj.Recording) else data for data in several]
