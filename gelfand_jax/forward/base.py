"""A shaken base: the wall, to which the grounding is fastened, as one more drive.

Its signal is no force but a motion, in the sensors' own quantity. `transfer` has the physics.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..core.tracing import on_host
from ..errors import InputError
from ..graph.condensation import Wiring, wiring_of
from ..graph.edges import Label, positions_of
from ..graph.graph import Graph

GROUND = "ground"


def base_label(vertices: Iterable[Label]) -> str:
    """What the base is called among the drives. A vertex that is named ground keeps its name, and
    the base is then (ground). Files match labels in any letter case, so this does too."""
    taken, label = {x.casefold() for x in vertices if isinstance(x, str)}, GROUND
    while label in taken:
        label = f"({label})"
    return label


def base_of(graph: Graph) -> str:
    return base_label(graph._topology.vertices)


def driven_wiring(graph: Graph, drives: tuple[Label, ...]) -> Wiring:
    """It observes the sensors, and then the drives. The base is observed at the wall."""
    wiring, base = wiring_of(graph._topology), base_of(graph)
    driven = positions_of(drives, (*graph._topology.vertices, base), "drives")
    shaken = None
    if base in drives:
        _require_grounding(graph)
        shaken = len(wiring.observed) + drives.index(base)
    return replace(wiring, observed=np.concatenate([wiring.observed, driven]), shaken=shaken)


def _require_grounding(graph: Graph) -> None:
    if (ground := on_host(graph.ground)) is not None and not ground.any():
        raise InputError(
            "The base is shaken, but no vertex is grounded, so nothing would feel it. Give the "
            "springs that stand on the base as ground= (--ground FILE)."
        )
