"""What a boundary or a set of sensors will determine, before anything is measured."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..core.checks import DENSE_LIMIT, require_x64
from ..errors import listing
from ..graph.conditions import foliation, two_points_condition
from ..graph.edges import Label
from ..graph.forcing import Forcing, forcing_set
from ..graph.graph import Graph, network_of, require_graph
from ..graph.harmonic import RANK_TOLERANCE, harmonic_products
from ..graph.marching import MOST_STAGES, marching_plan, smallest_horizon
from ..graph.twins import twin_groups
from .placement import DIGITS

PRODUCT_WORK = 1e11
DEEP_STAGES = 12
# A vertex is determined if its part in the directions that no product sees is below this.
UNSEEN_PART = 1e-6
Labels = tuple[Label, ...]


@dataclass(frozen=True)
class Report:
    """`str()` gives it in words. None marks what the graph is too large to compute.

    `boundary_control` and `layer_stripping` list the vertices that each method determines from
    exact data, rounding aside.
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


def check(graph: Graph) -> Report:
    """Size, depth, the paper's conditions, what each explicit method reaches, and what to add."""
    require_graph(graph)
    require_x64(graph.weights)
    topology, network, n = graph._topology, network_of(graph), len(graph.interior)

    def labels(vertices: Any) -> Labels:
        return tuple(topology.interior[x] for x in np.arange(topology.n)[vertices])

    horizon = stages = rank = controlled = None
    reached = stripping_reach(graph)
    if _can_plan(graph):
        stages, horizon = marching_plan(graph).stages, smallest_horizon(topology)
    if _can_plan(graph) and n * n * max(topology.b**2 / 2, n) <= PRODUCT_WORK:
        _, values, right = np.linalg.svd(np.linalg.qr(np.asarray(harmonic_products(graph)).T, "r"))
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
