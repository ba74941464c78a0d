"""A network before anything is measured on it."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse import csgraph

from ..core.arrays import set_at, to_device, to_host, xp
from ..core.checks import as_real, require_choice, require_positive, require_shape
from ..core.tracing import on_host
from ..errors import InputError, Notice, listing
from .adapters import MATRICES, edges_of_matrix, edges_of_networkx
from .definiteness import is_semidefinite, is_singular, stays_stable, stiffness_of
from .edges import Ends, Label, index_edges, plain_labels, positions_of, simplify
from .topology import adjacency_matrix


def one_each(values: Any, count: int, name: str, per: str) -> Float[Array, " count"]:
    """A number or an array, as one value of the default precision for each item."""
    array = as_real(values, name)
    if array.ndim:
        require_shape(array, (count,), name, f"one number, or one for each {per}")
    return to_device(xp.broadcast_to(to_host(array).astype(jnp.result_type(float)), (count,)))


def by_label(
    values: Any, labels: Sequence[Label], name: str, per: str, default: float | None = None
) -> Float[Array, " vertices"]:
    """As `one_each`, and also from a mapping. Without a default, the mapping must be whole."""
    if not isinstance(values, Mapping):
        return one_each(values, len(labels), name, per)
    where = positions_of(plain_labels(values, name), labels, name)
    if default is None and len(where) < len(labels):
        missing = next(label for label in labels if label not in values)
        raise InputError(f"{name} has no value for vertex {missing}. Give one for each {per}.")
    given = one_each(list(values.values()), len(where), name, per)
    return to_device(
        set_at(np.full(len(labels), default or 0.0, given.dtype), where, to_host(given))
    )


def checked_weights(
    weights: Any, labels: Sequence[Label], ends: Ends, massless: Collection[Label] = ()
) -> Float[Array, " edges"]:
    """A negative weight is kept if the network stays stable."""
    values = one_each(weights, len(ends), "weights", "edge")
    host = on_host(values)
    if host is not None and (host < 0).any() and stays_stable(ends, host, _mask(labels, massless)):
        names = listing(f"{labels[u]}-{labels[v]}" for u, v in ends[host < 0][:9])
        message = f"Edge {names} has a negative weight, which the others outweigh. It is kept."
        warnings.warn(message, Notice, 4)
        return values
    return require_positive(
        values,
        lambda e: f"The weight of edge {labels[ends[e, 0]]}-{labels[ends[e, 1]]}",
    )


def _mask(labels: Sequence[Label], chosen: Collection[Label]) -> Bool[np.ndarray, " vertices"]:
    return np.isin(np.arange(len(labels)), positions_of(list(chosen), labels, "massless"))


def require_stable_matrix(network: "Network") -> None:
    """For an assembled matrix, whose entries may have any sign. Under `jit` nothing is checked."""
    weights, ground = on_host(network.weights), on_host(network.ground)
    if weights is None or ground is None:
        return
    stiffness = stiffness_of(network.ends, weights, ground)
    massless = _mask(network.vertices, network.massless)
    if not (np.isfinite(stiffness.data).all() and is_semidefinite(stiffness, massless)):
        raise InputError(
            "The stiffness matrix has a negative row sum or a positive coupling, and is not "
            "positive semidefinite, so the structure would be unstable. Check its signs, and that "
            "no entry is missing. If it is stable only without some vertices, make those massless."
        )
    if is_singular(stiffness[massless][:, massless]):
        raise InputError(
            "The massless vertices can move while the others stand still, and nothing resists "
            "that. Hold one of them with a spring, or give it a weight."
        )


def checked_ground(ground: Any, labels: Sequence[Label]) -> Float[Array, " vertices"]:
    values = by_label(0.0 if ground is None else ground, labels, "ground", "vertex", 0.0)
    return require_positive(values, lambda x: f"The ground at vertex {labels[x]}", or_zero=True)


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Vertices, weighted edges and grounding, with no boundary or sensors yet.

    Make one with `from_edges`, `from_matrix` or `from_networkx`, and observe it with
    `Graph.from_network`.

    Attributes:
        vertices: The labels of the vertices.
        ends: The edges, as indices into `vertices`, of shape (edges, 2).
        weights: The edge weights, of shape (edges,).
        ground: The stiffness of a spring from each vertex to a fixed wall, of shape (vertices,).
        positions: Coordinates for pictures, of shape (vertices, 2), or None.
        massless: The labels of the vertices that have no weight.
        origin: Where in a file the weights came from, in words; empty if there was no file.
        is_assembled: Whether it came from a stiffness matrix whose entries are no springs, such as
            that of a beam.
        held: The labels of the rows of a file's matrix that were supports, and are no vertices.

    Examples:
        A stiffness matrix is split into edges and grounding:

        >>> network = gj.Network.from_matrix([[5.0, -2.0], [-2.0, 2.0]], labels=["low", "top"])
        >>> print(network, network.weights, network.ground)
        Network(2 vertices, 1 edges) [2.] [3. 0.]
        >>> gj.Graph.from_network(network, sensors=["top"]).interior
        ('low', 'top')
    """

    vertices: tuple[Label, ...]
    ends: Ends
    weights: Float[Array, " edges"]
    ground: Float[Array, " vertices"]
    positions: Float[np.ndarray, "vertices 2"] | None
    massless: tuple[Label, ...] = ()
    origin: str = ""
    is_assembled: bool = False
    held: tuple[Label, ...] = ()

    def __repr__(self) -> str:
        return f"Network({len(self.vertices)} vertices, {len(self.ends)} edges)"

    @classmethod
    def from_edges(
        cls,
        edges: Any,
        weights: Any = 1.0,
        *,
        ground: Any = None,
        vertices: Iterable[Label] | None = None,
        positions: Any = None,
        massless: Iterable[Label] | None = None,
    ) -> "Network":
        """Build a network from its edges.

        Args:
            edges: Pairs of labels, or an integer array of shape (edges, 2). Parallel edges are
                summed, and an edge that is listed in both directions is one edge. The weights of
                the two directions must be equal, and each gets half of a derivative.
            weights: The edge weights: one positive number, or one for each edge.
            ground: Springs to a wall: one number, an array of shape (vertices,), or a mapping in
                which a missing vertex has none. By default there are none.
            vertices: The order of the vertices. By default integers ascend, and other labels come
                in order of first appearance.
            positions: Coordinates for pictures: a mapping from labels to (x, y), or an array of
                shape (vertices, 2). By default there are none.
            massless: The labels of vertices with no weight. By default all have one.

        Returns:
            The network.
        """
        return indexed_network(*index_edges(edges, vertices), weights, ground, positions, massless)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        *,
        labels: Iterable[Label] | None = None,
        massless: Iterable[Label] | None = None,
        kind: str | None = None,
    ) -> "Network":
        """Build a network from a symmetric adjacency or stiffness matrix.

        A stiffness matrix K is split into

            w(x, y) = -K[x, y],   ground(x) = sum_y K[x, y]

        One from beam or plate elements gives both signs. Its entries are then no springs, and
        `edge_std` is the uncertainty of one factor that is common to them all.

        Args:
            matrix: Dense or SciPy sparse, of shape (vertices, vertices).
            labels: One for each row. By default the rows are numbered from 0.
            massless: Vertices with no weight, such as the rotations of a beam.
            kind: "adjacency", whose diagonal is dropped, or "stiffness". By default the signs of
                the entries tell, and a matrix that could be either gets a notice.

        Returns:
            The network.
        """
        require_choice(kind or "stiffness", MATRICES, "kind")
        names = None if labels is None else plain_labels(labels, "labels")
        names, edges, weights, ground = edges_of_matrix(matrix, names, kind)
        if ground is None or ((weights > 0).all() and (ground >= 0).all()):
            return cls.from_edges(edges, weights, ground=ground, vertices=names, massless=massless)
        vertices, ends = index_edges(edges, names)
        springs = (one_each(x, len(x), "the matrix", "entry") for x in (weights, ground))
        network = with_massless(cls(vertices, ends, *springs, None, is_assembled=True), massless)  # pyright: ignore[reportCallIssue]
        require_stable_matrix(network)
        return network

    @classmethod
    def from_networkx(cls, graph: Any, *, weight: str | None = None) -> "Network":
        """Build a network from a NetworkX graph.

        The vertices keep the order of the nodes, `list(graph)`. So integer labels need not ascend,
        as they do in `from_edges`, and an array of weights mu must follow that order. A mapping
        from labels to weights is right in any order.

        Args:
            graph: Any NetworkX graph. Positions are taken from the node attributes "pos", or "x"
                and "y", or "Longitude" and "Latitude", if every node has them.
            weight: The edge attribute that holds the weights. By default "weight" or "w"; with
                neither, every edge has weight 1.

        Returns:
            The network, with the vertices in the order of the nodes and no grounding.
        """
        edges, weights, positions = edges_of_networkx(graph, weight)
        return cls.from_edges(edges, weights, vertices=list(graph), positions=positions)

    def components(self) -> list["Network"]:
        """Split the network into its connected parts.

        Returns:
            A network for each part, beginning with the one that has most vertices.
        """
        _, part = csgraph.connected_components(adjacency_matrix(self.ends, len(self.vertices)))
        return [self._subset(part == k) for k in np.argsort(-np.bincount(part), kind="stable")]

    def _subset(self, keep: np.ndarray) -> "Network":
        edges, massless = keep[self.ends[:, 0]], set(self.massless)
        vertices = tuple(self.vertices[x] for x in np.flatnonzero(keep))
        return Network(
            vertices,
            (np.cumsum(keep) - 1)[self.ends[edges]],
            to_device(to_host(self.weights)[edges]),
            to_device(to_host(self.ground)[keep]),
            None if self.positions is None else self.positions[keep],
            tuple(label for label in vertices if label in massless),
            self.origin,
            self.is_assembled,
            self.held,
        )


def indexed_network(
    labels: tuple[Label, ...],
    ends: Ends,
    weights: Any,
    ground: Any = None,
    positions: Any = None,
    massless: Iterable[Label] | None = None,
) -> Network:
    if not labels:
        raise InputError("The graph has no vertices. Give at least one edge.")
    massless = [] if massless is None else plain_labels(massless, "massless")
    ends, simple = simplify(labels, ends, checked_weights(weights, labels, ends, massless))
    ground, positions = checked_ground(ground, labels), _plane(positions, labels)
    return with_massless(Network(labels, ends, simple, ground, positions), massless)


def with_massless(network: Network, massless: Iterable[Label] | None) -> Network:
    """The network with these vertices marked as massless too."""
    if massless is None:
        return network
    labels = [*network.massless, *plain_labels(massless, "massless")]
    where = np.unique(positions_of(labels, network.vertices, "massless"))
    return replace(network, massless=tuple(network.vertices[x] for x in where))


def require_mass_in_each_part(network: Network) -> None:
    massless = set(network.massless)
    for part in network.components() if massless else ():
        if massless.issuperset(part.vertices):
            raise InputError(
                f"A part of the graph is all massless: {listing(part.vertices)}. "
                "It has no modes, and if it is ungrounded nothing holds it. Give one of its "
                "vertices a weight, or remove that part."
            )


def _plane(positions: Any, labels: Sequence[Label]) -> Float[np.ndarray, "vertices 2"] | None:
    if positions is None:
        return None
    if isinstance(positions, Mapping):
        positions = [positions.get(label, (np.nan, np.nan)) for label in labels]
    array = np.array(as_real(positions, "positions"), dtype=float)
    if array.shape != (len(labels), 2) or not np.isfinite(array).all():
        raise InputError(f"positions must give a finite (x, y) for all {len(labels)} vertices.")
    return array
