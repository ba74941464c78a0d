"""Who is joined to whom: the part of a graph that lives on the host and is static under jit."""

import hashlib
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int
from scipy.sparse import csgraph

from ..errors import InputError, listing
from .edges import Ends, Label


def adjacency_matrix(ends: Ends, size: int, weights: np.ndarray | None = None) -> sp.csr_array:
    values = np.ones(len(ends)) if weights is None else weights
    half = sp.coo_array((values, (ends[:, 0], ends[:, 1])), shape=(size, size))
    return sp.csr_array(half + half.T)


def hops_from(adjacency: sp.csr_array, sources: np.ndarray) -> Float[np.ndarray, " vertices"]:
    """The distance to the nearest source; infinite where there is no path."""
    return csgraph.dijkstra(adjacency, unweighted=True, indices=sources, min_only=True)


class Topology:
    """Vertices 0 to n-1 are interior, and n to n+b-1 are the boundary.

    The first `weighted` interior vertices have a weight, and the others are massless.
    `ends` lists the user's edges, then one pendant edge for each sensor. Loops, and edges
    between boundary vertices, are kept there, but enter no equation and no distance.
    `is_assembled` and `held` are as in `Network`.
    """

    # A graph that an earlier release has pickled lacks these attributes.
    is_assembled = False
    held: tuple[Label, ...] = ()

    def __init__(
        self,
        interior: tuple[Label, ...],
        boundary: tuple[Label, ...],
        ends: Ends,
        has_sensors: bool,
        positions: Float[np.ndarray, "vertices 2"] | None,
        massless: int = 0,
        is_assembled: bool = False,
        held: tuple[Label, ...] = (),
    ) -> None:
        self.interior, self.boundary, self.has_sensors = interior, boundary, has_sensors
        self.ends, self.positions = np.array(ends, dtype=np.int32), positions
        self.is_assembled, self.held = is_assembled, held
        self.n, self.b = len(interior), len(boundary)
        self.massless, self.weighted = massless, self.n - massless
        low, high = self.ends.min(axis=1), self.ends.max(axis=1)
        # Indices are in 32 bits. JAX remembers what it has made of a NumPy array, and would hand
        # a narrowed one to a fit that has since turned on 64 bits.
        self.inner = np.flatnonzero((high < self.n) & (low < high)).astype(np.int32)
        # A link is an edge from an interior vertex to a boundary vertex.
        self.links = np.flatnonzero((low < self.n) & (high >= self.n)).astype(np.int32)
        self.link_interior, self.link_boundary = low[self.links], high[self.links] - self.n
        self.link_counts = np.bincount(self.link_boundary, minlength=self.b)
        self.pendant = bool((self.link_counts == 1).all())
        digest = hashlib.sha256(repr((interior, boundary, has_sensors, massless)).encode())
        digest.update(self.ends.tobytes() + (b"" if positions is None else positions.tobytes()))
        if is_assembled:
            digest.update(b"assembled")
        if held:
            digest.update(repr(held).encode())
        self.digest = digest.digest()
        self._require_observed()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Topology) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"Topology({self.n} interior, {self.b} boundary)"

    @cached_property
    def vertices(self) -> tuple[Label, ...]:
        """The user's vertices: a sensor's pendant vertex is not one of them."""
        return self.interior if self.has_sensors else self.interior + self.boundary

    @property
    def user_ends(self) -> Ends:
        return self.ends[: -self.b] if self.has_sensors else self.ends

    @property
    def watched(self) -> Int[np.ndarray, " watched"]:
        """The interior vertices whose values a pendant boundary vertex gives away."""
        return self.link_interior[self.link_counts[self.link_boundary] == 1]

    @cached_property
    def active(self) -> Int[np.ndarray, " active"]:
        """The edges that enter the equations."""
        return np.concatenate([self.inner, self.links])

    @cached_property
    def adjacency(self) -> sp.csr_array:
        return adjacency_matrix(self.ends[self.active], self.n + self.b)

    @cached_property
    def levels(self) -> Int[np.ndarray, " n"]:
        """The distance of each interior vertex to the boundary; -1 if there is no path."""
        hops = hops_from(self.adjacency, self.n + np.arange(self.b))[: self.n]
        levels = np.where(np.isfinite(hops), hops, -1).astype(np.int64)
        levels.setflags(write=False)
        return levels

    @cached_property
    def condensed(self) -> "Topology":
        """Who is joined to whom once the massless vertices are eliminated."""
        if not self.massless:
            return self
        n, adjacency = self.weighted, self.adjacency
        _, part = csgraph.connected_components(adjacency[n:, n:])
        members = sp.csr_array((np.ones(len(part)), (part, np.arange(len(part)))))
        around = members @ adjacency[n:, :n]
        inner = sp.coo_array(sp.triu(adjacency[:n, :n] + around.T @ around, k=1))
        links = sp.coo_array(around[part[self.massless :]])
        ends = np.hstack([[inner.row, inner.col], [links.col, n + links.row]]).T
        return Topology(self.interior[:n], self.boundary, ends, False, None)

    def _require_observed(self) -> None:
        if self.n == 0:
            raise InputError("Every vertex is on the boundary. To leave them unknown, use sensors.")
        if lonely := [self.boundary[z] for z in np.flatnonzero(self.link_counts == 0)]:
            raise InputError(
                f"No interior neighbour at boundary vertex {listing(lonely)}, so nothing is "
                "measured there. Remove it from the boundary, or use sensors."
            )
        if unseen := [self.interior[x] for x in np.flatnonzero(self.levels < 0)]:
            raise InputError(
                f"A component of the graph is connected to no boundary vertex or sensor: "
                f"{listing(unseen)}. Put a sensor there, or work on one component at a time "
                "(Network.components, or --component)."
            )
