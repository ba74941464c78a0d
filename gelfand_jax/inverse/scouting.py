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
# Enough to try each route again.
SECOND_LOOKS = 5


def scouts_for(layout: Layout, data: Data, has_failed: bool) -> int:
    """A drive at a sensor gives the modes at all sensors, from which layer stripping may prove that
    there is one answer. If an attempt `has_failed`, one that passes may still not be the best."""
    graph, (heard, driven) = layout.given, channels_of(layout.given, data)
    least = SECOND_LOOKS * has_failed
    is_deep = graph.depth > SHALLOW
    has_cause = len(heard) <= FEW_SENSORS or (has_failed and is_deep)
    if not has_cause or layout.groups > MOST_SCOUTS * SCOUTS_PER_WEIGHT:
        return least
    is_whole = len(heard) == len(graph.boundary) and not heard.isdisjoint(driven)
    if is_whole and not is_deep and marching_plan(frozen(graph)).reached.all():
        return least
    return max(min(SCOUTS_PER_WEIGHT * layout.groups, MOST_SCOUTS), least)
