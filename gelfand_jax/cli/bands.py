"""The flags that change data once they are read: their band, and their clock."""

import warnings
from collections.abc import Callable
from typing import Any

import gelfand_jax as gj

from ..errors import InputError, Notice, Remark
from . import options as o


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
    flag, gaps = "--band" if band else "--exclude", o.excluded(exclude)
    names = [f"Data set {k + 1}" if len(several) > 1 else "The record" for k in range(len(several))]
    whole = [_attempt(_averaged, graph, *x, band) for x in zip(several, names, strict=True)]
    if not (responses := [x for x in whole if isinstance(x, gj.FrequencyResponse)]):
        raise next(
            (x for x in whole if isinstance(x, InputError)),
            InputError(
                f"{flag} applies to a frequency response only, or to a record of real time. Leave "
                "it out."
            ),
        )
    for gap in gaps:
        if not any(_reaches(x, gap) for x in responses):
            responses[0].without(*gap)  # its error says where the lines are
    cuts = [
        _attempt(_cut, x, band, gaps) if isinstance(x, gj.FrequencyResponse) else None
        for x in whole
    ]
    if not any(isinstance(x, gj.FrequencyResponse) for x in cuts):
        raise next(x for x in cuts if x is not None)
    kept = []
    for name, data, response, cut in zip(names, several, whole, cuts, strict=True):
        if cut is None:
            why = response if isinstance(response, InputError) else "It has no lines to choose."
            warnings.warn(f"{name} is fitted whole, without {flag}. {why}", Notice, 2)
            kept.append(data)
        elif not isinstance(cut, InputError):
            kept.append(cut)
        elif may_drop:
            warnings.warn(f"{name} was left out. {cut}", Notice, 2)
        else:
            raise InputError(f"{name}: {cut}")
    return kept


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its result or its error, since what fails for one file need not stop the others."""
    try:
        return function(*arguments)
    except InputError as error:
        return error


def _averaged(graph: "gj.Graph", data: Any, name: str, band: tuple[float, float] | None) -> Any:
    from ..data.averaging import response_of
    from ..forward.base import base_of

    if not isinstance(data, gj.Recording) or data.continuous is False:
        return data
    found, words = response_of(data, graph.boundary, band, base=base_of(graph))
    low, high = found.frequencies[0], found.frequencies[-1]
    # Words that several records share are told once, since equal notices are.
    warnings.warn(f"{name} was averaged, from {low:.4g} to {high:.4g} Hz.", Notice, 2)
    for line in words:
        warnings.warn(line.brief if isinstance(line, Remark) else line, Notice, 2)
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
