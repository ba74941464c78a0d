"""When a fit to responses must look for rivals, even of a minimum that explains the data."""

from ..core.tracing import frozen
from ..forward.noise import Data
from ..graph.marching import marching_plan
from .layout import Layout, channels_of

# With no more sensors than this, other weights may give the very same response. So many attempts
# for each weight then look for them, up to a limit.
FEW_SENSORS, SCOUTS_PER_WEIGHT, MOST_SCOUTS = 3, 4, 24
# Deeper than this, noise can hide what sets two answers apart.
SHALLOW = 4


def scouts_for(layout: Layout, data: Data) -> int:
    """A drive at a sensor gives the modes at all sensors, from which layer stripping may prove that
    there is one answer."""
    graph, (heard, driven) = layout.given, channels_of(layout.given, data)
    if len(heard) > FEW_SENSORS or layout.groups > MOST_SCOUTS * SCOUTS_PER_WEIGHT:
        return 0
    is_whole = len(heard) == len(graph.boundary) and not heard.isdisjoint(driven)
    if is_whole and graph.depth <= SHALLOW and marching_plan(frozen(graph)).reached.all():
        return 0
    return min(SCOUTS_PER_WEIGHT * layout.groups, MOST_SCOUTS)
