"""Sets of flags that several commands take, each written once."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import gelfand_jax as gj

from . import options as o
from .runtime import ending_quietly, tell_read


@dataclass(frozen=True)
class Reading:
    """How to read the graph."""

    ground: o.Ground = None
    massless: o.Massless = None
    weight: o.Weight = None
    columns: o.Columns = None
    label: o.LabelName = None
    reversed: o.Reversed = None
    massless_loads: o.MasslessLoads = False
    index_base: o.IndexBase = None
    component: o.Component = None
    matrix: o.Matrix = None
    supports: o.Supports = None

    @property
    def files(self) -> list[Path | None]:
        return [self.ground, self.massless]

    def network(self, path: Path) -> "gj.Network":
        return gj.io.read_network(path, **asdict(self))

    def graph(self, path: Path, boundary: Path | None, sensors: Path | None) -> "gj.Graph":
        graph = gj.io.read_graph(network := self.network(path), boundary=boundary, sensors=sensors)
        tell_read(network, graph)
        return graph


@dataclass(frozen=True)
class Known:
    """What is known of the real network and its measurement."""

    frequency_noise: o.FrequencyNoise = None
    edge_std: o.EdgeStd = None
    gain_std: o.GainStd = None
    drive_std: o.DriveStd = None
    model_error: o.ModelError = None
    total_mu: o.TotalMu = None
    groups: o.Groups = None
    smooth: o.Smooth = None
    prior_std: o.PriorStd = None
    unknown_scale: o.UnknownScale = False

    def of_network(self, graph: "gj.Graph") -> dict[str, Any]:
        """The arguments that `reconstruct` takes."""
        from ..io.graphs.vertices import read_groups

        arguments = asdict(self) | {"groups": self.groups and read_groups(self.groups, graph)}
        return _given(
            {k: x for k, x in arguments.items() if k not in ("prior_std", "unknown_scale")}
        )

    def of_fit(self) -> dict[str, Any]:
        """The arguments that a fit takes."""
        return _given(
            {"prior_std": self.prior_std, "normalised": False if self.unknown_scale else None}
        )

    def of_study(self, graph: "gj.Graph") -> dict[str, Any]:
        return self.of_network(graph) | self.of_fit()


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def with_flag_sets(command: Callable[..., None]) -> Callable[..., None]:
    """Shows Typer the fields of each parameter that is a dataclass, as flags of their own."""
    declared = inspect.signature(command).parameters
    sets: dict[str, Any] = {
        k: p.annotation for k, p in declared.items() if is_dataclass(p.annotation)
    }
    shown: list[inspect.Parameter] = []
    for name, parameter in declared.items():
        shown += inspect.signature(sets[name]).parameters.values() if name in sets else [parameter]

    @functools.wraps(command)
    def run(**flags: Any) -> None:
        for name, kind in sets.items():
            flags[name] = kind(**{field.name: flags.pop(field.name) for field in fields(kind)})
        with ending_quietly():
            command(**flags)

    shown = [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in shown]
    run.__signature__ = inspect.Signature(shown)  # pyright: ignore[reportAttributeAccessIssue]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
    return run
