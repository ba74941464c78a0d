"""The flags that change data once they are read: their band, and their clock."""

from collections.abc import Callable
from typing import Any

import gelfand_jax as gj

from ..errors import InputError
from . import options as o
from .runtime import tell


def in_bands(
    graph: "gj.Graph",
    several: list[Any],
    band: tuple[float, float] | None,
    exclude: list[float] | None,
    may_drop: bool,
) -> list[Any]:
    """The flags apply to every response as far as it reaches, and to the response that a record
    averages to. A data set with no line left is dropped, if it `may_drop`."""
    if band is None and not exclude:
        return several
    results = [_attempt(_averaged, graph, data, band) for data in several]
    responses = [x for x in results if isinstance(x, gj.FrequencyResponse)]
    if not responses:
        flag = "--band" if band else "--exclude"
        raise next(
            (x for x in results if isinstance(x, InputError)),
            InputError(
                f"{flag} applies to a frequency response only, or to a record of real time. Leave "
                "it out."
            ),
        )
    gaps = o.excluded(exclude)
    for gap in gaps:
        if not any(_reaches(x, gap) for x in responses):
            responses[0].without(*gap)  # its error says where the lines are
    results = [
        _attempt(_cut, x, band, gaps) if isinstance(x, gj.FrequencyResponse) else x for x in results
    ]
    if not any(isinstance(x, gj.FrequencyResponse) for x in results):
        raise next(x for x in results if isinstance(x, InputError))
    kept = []
    for number, (data, found) in enumerate(zip(several, results, strict=True), 1):
        if not isinstance(found, InputError):
            kept.append(found)
        elif isinstance(data, gj.Recording):
            tell(f"notice: Data set {number} is fitted whole, with no band. {found}")
            kept.append(data)
        elif may_drop:
            tell(f"notice: Data set {number} was left out. {found}")
        else:
            raise InputError(f"Data set {number}: {found}")
    return kept


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its result or its error, since what fails for one file need not stop the others."""
    try:
        return function(*arguments)
    except InputError as error:
        return error


def _averaged(graph: "gj.Graph", data: Any, band: tuple[float, float] | None) -> Any:
    from ..data.averaging import response_of
    from ..forward.base import base_of

    if not isinstance(data, gj.Recording) or data.continuous is False:
        return data
    found, words = response_of(data, graph.boundary, band, base=base_of(graph))
    tell("\n".join(words))
    return found


def _reaches(response: "gj.FrequencyResponse", band: tuple[float, float]) -> bool:
    return any(band[0] <= hertz <= band[1] for hertz in response.frequencies.tolist())


def _cut(
    response: "gj.FrequencyResponse",
    band: tuple[float, float] | None,
    gaps: list[tuple[float, float]],
) -> "gj.FrequencyResponse":
    response = response if band is None else response.band(*band)
    for gap in gaps:
        response = response.without(*gap) if _reaches(response, gap) else response
    return response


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
