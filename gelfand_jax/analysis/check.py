"""What a boundary or a set of sensors will determine, before anything is measured."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..core.checks import DENSE_LIMIT
from ..errors import listing
from ..graph.conditions import foliation, two_points_condition
from ..graph.edges import Label
from ..graph.forcing import Forcing, forcing_set
from ..graph.graph import Graph, network_of, require_graph
from ..graph.harmonic import RANK_TOLERANCE, harmonic_products, in_unit_springs
from ..graph.marching import MOST_STAGES, marching_plan, smallest_horizon
from ..graph.twins import twin_groups
from ..inverse.setting import in_own_setting
from .placement import DIGITS

PRODUCT_WORK = 1e11
DEEP_STAGES = 12
# A vertex is determined if its part in the directions that no product sees is below this.
UNSEEN_PART = 1e-6
Labels = tuple[Label, ...]


@dataclass(frozen=True)
class Report:
    """What `check` has found out about a graph and its sensors.

    `str()` gives it in words. None marks what the graph is too large to compute.

    Attributes:
        interior: The number of unknown weights, n.
        boundary: The number of boundary vertices or sensors, b.
        edges: The number of edges.
        depth: The greatest distance of an interior vertex to the boundary.
        smallest_T: The shortest control time at which waves from the boundary span the interior, or
            as much of it as they ever do.
        assumption_1: Whether Assumption 1 of arXiv:2407.17222 holds. See `operators.foliation`.
        assumption_1_violations: The vertices at which it fails.
        two_points_condition: "holds", "fails" or "unknown". See `operators.two_points_condition`.
        harmonic_rank: The rank of the products of harmonic functions. Boundary control needs n.
        boundary_control: The vertices that boundary control determines from exact data, rounding
            aside.
        layer_stripping: The vertices that layer stripping determines from exact data, rounding
            aside.
        stripping_stages: The number of stages that layer stripping takes.
        undetermined: The vertices that layer stripping does not reach. A fit may still find them.
        twins: Groups of vertices whose weights could be swapped without changing the data.
        add_sensors: Where further sensors would let layer stripping reach every vertex.

    Examples:
        A sensor in the middle of a chain cannot tell the two ends apart:

        >>> report = gj.check(gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[1]))
        >>> report.undetermined, report.twins, len(report.add_sensors)
        ((0, 2), ((0, 2),), 1)
    """

    interior: int
    boundary: int
    edges: int
    depth: int
    smallest_T: int | None
    assumption_1: bool
    assumption_1_violations: Labels
    two_points_condition: str
    harmonic_rank: int | None
    boundary_control: Labels | None
    layer_stripping: Labels
    stripping_stages: int | None
    undetermined: Labels
    twins: tuple[Labels, ...]
    add_sensors: Labels

    def as_dict(self) -> dict[str, Any]:
        """The report as plain data.

        Returns:
            A dictionary with each attribute under its name.
        """
        return asdict(self)

    def __str__(self) -> str:
        n, unknown = self.interior, "not computed (the graph is too large)"
        broken = f"fails at {listing(self.assumption_1_violations)}"
        lines = [
            f"Unknown weights: {n}. Boundary vertices or sensors: {self.boundary}. Edges: "
            f"{self.edges}.",
            f"Depth: {self.depth}. Smallest T: {self.smallest_T or unknown}.",
            f"Assumption 1: {'holds' if self.assumption_1 else broken}.",
            f"Two-points condition: {self.two_points_condition}.",
        ]
        if self.boundary_control is None:
            lines.append(f"Rank of harmonic products: {unknown}.")
        else:
            lines.append(f"Rank of harmonic products: {self.harmonic_rank} of {n}.")
            lines.append(
                f"Boundary control determines {len(self.boundary_control)} of {n} weights."
            )
        reach = f"{len(self.layer_stripping)} of {n} weights"
        if self.stripping_stages is not None:
            lines.append(f"Layer stripping determines {reach}.")
        else:
            limit = f"{DENSE_LIMIT} vertices" if n > DENSE_LIMIT else f"a depth of {MOST_STAGES}"
            lines.append(
                f"In principle the complete spectrum determines {reach}. But layer stripping stops "
                f"at {limit}: fit a recording, or a few modes with groups or a smooth prior."
            )
        if (self.stripping_stages or self.depth) > DEEP_STAGES:
            lines.append("The graph is deep: the explicit methods may lose its middle to rounding.")
        if self.undetermined:
            lines.append(
                f"Out of its reach: {listing(self.undetermined, 20)}. A fit may still find them."
            )
            lines.append(f"To reach them, add sensors at: {listing(self.add_sensors, 50)}.")
        lines += [
            f"Twins that no method can tell apart: {listing(group)}." for group in self.twins[:10]
        ]
        return "\n".join(lines)


def _can_plan(graph: Graph) -> bool:
    return len(graph.interior) <= DENSE_LIMIT and graph.depth <= MOST_STAGES


def stripping_reach(graph: Graph) -> Bool[np.ndarray, " n"]:
    """By the plan; or, on a graph too large for one, by zero forcing, which may find less."""
    if _can_plan(graph):
        return marching_plan(graph).reached
    forced = Forcing(network_of(graph), math.inf).spread(graph._topology.watched.tolist())
    return np.isin(np.arange(len(graph.interior)), list(forced))


@in_own_setting
def check(graph: Graph) -> Report:
    """Find what a boundary or a set of sensors will determine, before anything is measured.

    It needs neither data nor vertex weights.

    Args:
        graph: The network, with its sensors or its boundary.

    Returns:
        A `Report` of the size and depth, the conditions of arXiv:2407.17222, the vertices that each
            explicit method reaches, and where to add sensors. Print it to get it in words.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> print(gj.check(graph))
        Unknown weights: 3. Boundary vertices or sensors: 1. Edges: 2.
        Depth: 3. Smallest T: 4.
        Assumption 1: holds.
        Two-points condition: fails.
        Rank of harmonic products: 1 of 3.
        Boundary control determines 0 of 3 weights.
        Layer stripping determines 3 of 3 weights.
    """
    require_graph(graph)
    topology, network, n = graph._topology, network_of(graph), len(graph.interior)

    def labels(vertices: Any) -> Labels:
        return tuple(topology.interior[x] for x in np.arange(topology.n)[vertices])

    horizon = stages = rank = controlled = None
    reached = stripping_reach(graph)
    if _can_plan(graph):
        stages, horizon = marching_plan(graph).stages, smallest_horizon(topology)
    if _can_plan(graph) and n * n * max(topology.b**2 / 2, n) <= PRODUCT_WORK:
        products = np.asarray(harmonic_products(in_unit_springs(graph)[0]))
        _, values, right = np.linalg.svd(np.linalg.qr(products.T, "r"))
        rank = int((values > RANK_TOLERANCE * values[0]).sum())
        controlled = labels(np.flatnonzero(np.linalg.norm(right[rank:], axis=0) < UNSEEN_PART))
    known = np.union1d(np.flatnonzero(reached), topology.watched)
    added = [] if reached.all() else forcing_set(network, known.tolist(), math.inf, DIGITS)
    peeling = foliation(graph)
    return Report(
        interior=n,
        boundary=topology.b,
        edges=len(graph.weights),
        depth=graph.depth,
        smallest_T=horizon,
        assumption_1=peeling.holds,
        assumption_1_violations=peeling.violations,
        two_points_condition=two_points_condition(graph),
        harmonic_rank=rank,
        boundary_control=controlled,
        layer_stripping=labels(np.flatnonzero(reached)),
        stripping_stages=stages,
        undetermined=labels(np.flatnonzero(~reached)),
        twins=tuple(labels(group) for group in twin_groups(graph)),
        add_sensors=labels(np.array(added, int)),
    )
