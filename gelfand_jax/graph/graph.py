"""All that is known: edges, their weights, grounding, and where we measure."""

import dataclasses
from collections.abc import Iterable, Mapping, Sized
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.arrays import detached, to_device, to_host
from ..core.checks import as_real, require, require_dense_size, require_positive, require_shape
from ..core.tracing import on_host
from ..errors import InputError, Unsupported
from .edges import Label, plain_labels, positions_of, require_distinct
from .network import (
    Network,
    by_label,
    checked_ground,
    checked_weights,
    one_each,
    require_mass_in_each_part,
    require_stable_matrix,
    with_massless,
)
from .topology import Topology

FEWER_VERTICES = "Give those vertices a small fixed weight instead."
GROUNDED = "A boundary vertex is grounded. Use sensors, or unground it."


class Graph(eqx.Module):
    """A network with known edges, and the places where it is measured.

    Make one with `from_edges` or `from_network`, and not with the constructor. Think of the edges
    as springs and of the vertex weights mu as masses. The displacements u then obey

        M u'' + K u = force,   M = diag(mu)

    where the stiffness matrix K is the graph Laplacian of the edge weights, plus the grounding on
    its diagonal. The weights mu are no part of the graph, since they are what is sought. In shapes,
    n is the number of those weights, and b is the number of sensors or boundary vertices.

    The three arrays are the leaves of the pytree, so a graph can be differentiated.

    Attributes:
        weights: The edge weights, of shape (edges,), in the order of `edges`.
        boundary_mu: The known weights of the boundary vertices, of shape (b,).
        ground: The stiffness of a spring from each vertex to a fixed wall, with an entry for each
            of `interior` and then for each of `massless`.

    Examples:
        Three masses in a row, with the first tied to a wall and carrying the only sensor:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> graph.interior, graph.boundary, graph.depth
        ((0, 1, 2), (0,), 3)
        >>> print(graph.weights, graph.ground)
        [1. 1.] [1. 0. 0.]
    """

    weights: Float[Array, " edges"]
    boundary_mu: Float[Array, " b"]
    ground: Float[Array, " inside"]
    _topology: Topology = eqx.field(static=True)

    @classmethod
    def from_edges(
        cls,
        edges: Any,
        weights: Any = 1.0,
        *,
        boundary: Iterable[Label] | None = None,
        boundary_mu: Any = 1.0,
        sensors: Iterable[Label] | None = None,
        ground: Any = None,
        vertices: Iterable[Label] | None = None,
        positions: Any = None,
        massless: Iterable[Label] | None = None,
    ) -> "Graph":
        """Build a graph from its edges. Give exactly one of `boundary` and `sensors`.

        Args:
            edges: Pairs of labels, or an integer array of shape (edges, 2). Parallel edges are
                summed, and an edge that is listed in both directions is one edge. With none, the
                vertices are the sensors, as for a single mass on a spring to the wall.
            weights: The edge weights: one positive number, or one for each edge.
            boundary: The labels of the boundary vertices, in the order of the data's columns. Their
                weights are known, and all other vertices form the interior.
            boundary_mu: The weights of the boundary vertices: one number, an array of shape (b,),
                or a mapping from labels.
            sensors: The labels of measured vertices whose weights are unknown too, in the order of
                the data's columns. Each gets a pendant boundary vertex, on an edge of weight 1.
            ground: Springs to a wall: one number, a mapping in which a missing vertex has none, or
                an array over the interior and then the massless vertices. By default there are
                none.
            vertices: The order of the vertices. By default integers ascend, and other labels come
                in order of first appearance.
            positions: Coordinates for pictures: a mapping from labels to (x, y), or an array of
                shape (vertices, 2) in that order. By default a picture finds its own layout.
            massless: Vertices with no weight. They are not among the unknowns, and may carry a
                sensor.

        Returns:
            The graph.
        """
        if vertices is None and sensors is not None and isinstance(edges, Sized) and not len(edges):
            vertices = sensors = plain_labels(sensors, "sensors")
        network = Network.from_edges(
            edges, weights, vertices=vertices, positions=positions, massless=massless
        )
        graph = cls.from_network(
            network, boundary=boundary, boundary_mu=boundary_mu, sensors=sensors
        )
        return graph if ground is None else graph.replace(ground=ground)

    @classmethod
    def from_network(
        cls,
        network: Network,
        *,
        boundary: Iterable[Label] | None = None,
        boundary_mu: Any = 1.0,
        sensors: Iterable[Label] | None = None,
        massless: Iterable[Label] | None = None,
    ) -> "Graph":
        """Observe a network at a boundary or at sensors. Give exactly one of the two.

        Args:
            network: The vertices, edges and grounding.
            boundary: The labels of vertices with known weights, in the order of the data's columns.
                They must not be grounded.
            boundary_mu: The weights of the boundary vertices: one number, an array of shape (b,),
                or a mapping from labels.
            sensors: The labels of measured vertices whose weights are unknown too. See
                `from_edges`.
            massless: Vertices with no weight, beside those that the network has already.

        Returns:
            The graph.
        """
        if not isinstance(network, Network):
            raise InputError(
                f"Expected a Network, not {type(network).__name__}. Convert it with "
                "Network.from_networkx, Network.from_matrix or Network.from_edges."
            )
        if (boundary is None) == (sensors is None):
            raise InputError("Give exactly one of boundary and sensors, to say where you measure.")
        if isinstance(boundary, Mapping):
            raise InputError("boundary is a mapping. Give a list, and the mapping as boundary_mu.")
        name = "boundary" if sensors is None else "sensors"
        labels = tuple(plain_labels(boundary if sensors is None else sensors, name))
        if not labels:
            raise InputError(f"{name} is empty, so the graph has no boundary. Name a vertex.")
        require_distinct(labels, name)
        where = positions_of(labels, network.vertices, name)
        size = len(network.vertices)
        network = with_massless(network, massless)
        require_mass_in_each_part(network)
        if network.is_assembled:
            require_stable_matrix(network)
        inside = np.delete(np.arange(size), where if sensors is None else [])
        light = np.isin(inside, positions_of(network.massless, network.vertices, "massless"))
        inside = np.concatenate([inside[~light], inside[light]])
        if light.any():
            require_dense_size(size, "Eliminating massless vertices", remedy=FEWER_VERTICES)
        if light.size and light.all():
            raise InputError("Every interior vertex is massless, so no weight is left to find.")
        weights, ground = network.weights, to_host(network.ground)
        if sensors is None:
            # The weights carry the check, since a graph may be used without its grounding.
            weights = require(weights, ~detached(ground)[where].any(), lambda: GROUNDED)
            order = np.concatenate([inside, where])
            ends = np.argsort(order)[network.ends]
        else:
            order, row_of = inside, np.argsort(inside)
            pendants = np.column_stack([row_of[where], size + np.arange(len(where))])
            ends = np.vstack([row_of[network.ends], pendants])
        topology = Topology(
            tuple(network.vertices[x] for x in inside.tolist()),
            labels,
            ends,
            sensors is not None,
            None if network.positions is None else network.positions[order],
            int(light.sum()),
            network.is_assembled,
            network.held,
        )
        boundary_mu = _checked_boundary_mu(boundary_mu, labels)
        return cls(weights, boundary_mu, to_device(ground[inside]), topology)

    def replace(
        self, *, weights: Any = None, boundary_mu: Any = None, ground: Any = None
    ) -> "Graph":
        """Copy the graph with other values. The topology stays, so nothing is recompiled for it.

        Args:
            weights: The new edge weights: one number, or one for each of `edges`. None keeps them.
            boundary_mu: The new weights of the boundary: one number, an array of shape (b,), or a
                mapping from labels. None keeps them.
            ground: The new grounding: one number, an array like `ground`, or a mapping. A vertex
                that the mapping leaves out loses its grounding. None keeps it all.

        Returns:
            A new graph. This one is unchanged.
        """
        topology = self._topology
        if boundary_mu is not None:
            boundary_mu = _checked_boundary_mu(boundary_mu, self.boundary)
        if topology.is_assembled:
            weights, ground = _signed(self, weights, ground)
        else:
            if weights is not None:
                ends = topology.user_ends
                weights = checked_weights(weights, topology.vertices, ends, self.massless)
            ground = None if ground is None else checked_ground(ground, topology.interior)
        given = {"weights": weights, "boundary_mu": boundary_mu, "ground": ground}
        graph = dataclasses.replace(self, **{k: x for k, x in given.items() if x is not None})
        if topology.is_assembled and topology.has_sensors:
            require_stable_matrix(network_of(graph))
        return graph

    @property
    def interior(self) -> tuple[Label, ...]:
        """The vertices whose weights are unknown.

        Returns:
            Their n labels, in the order of every array of weights.
        """
        topology = self._topology
        return topology.interior[: topology.weighted] if topology.massless else topology.interior

    @property
    def massless(self) -> tuple[Label, ...]:
        """The vertices with no weight.

        Returns:
            Their labels. In `ground` and in a wave field they follow the interior.
        """
        return self._topology.interior[self._topology.weighted :]

    @property
    def boundary(self) -> tuple[Label, ...]:
        """The boundary vertices or the sensors.

        Returns:
            Their b labels, in the order of the data's columns.
        """
        return self._topology.boundary

    @property
    def has_sensors(self) -> bool:
        """How the graph is measured.

        Returns:
            True if it was made with `sensors`, and False if with `boundary`.
        """
        return self._topology.has_sensors

    @property
    def edges(self) -> list[tuple[Label, Label]]:
        """The edges, without the pendant edges that sensors add.

        Returns:
            A pair of labels for each, in the order of `weights`.
        """
        labels = self._topology.vertices
        return [(labels[u], labels[v]) for u, v in self._topology.user_ends.tolist()]

    @property
    def levels(self) -> Int[np.ndarray, " n"]:
        """The distance of each interior vertex to the boundary, counted in edges.

        Returns:
            Integers of shape (n,). A vertex with a sensor has level 1.
        """
        return self._topology.levels[: self._topology.weighted]

    @property
    def depth(self) -> int:
        """How far the deepest interior vertex is from the boundary.

        Returns:
            The largest of `levels`.
        """
        return int(self.levels.max())

    @property
    def positions(self) -> Float[np.ndarray, "vertices 2"] | None:
        """The coordinates of the vertices, for pictures.

        Returns:
            An array of shape (vertices, 2) over the interior, massless and boundary vertices, or
                None if there are no coordinates. Sensors add no rows.
        """
        return None if self._topology.positions is None else self._topology.positions.copy()


class Coefficients(NamedTuple):
    """A graph's arrays alone. Code that takes these compiles once for all graphs of one shape."""

    weights: Float[Array, " edges"]
    boundary_mu: Float[Array, " b"]
    ground: Float[Array, " inside"]


def _signed(graph: Graph, weights: Any, ground: Any) -> tuple[Array | None, Array | None]:
    """The entries of an assembled matrix, of any sign."""
    inside = graph._topology.interior
    return (
        None if weights is None else one_each(weights, len(graph.weights), "weights", "edge"),
        None if ground is None else by_label(ground, inside, "ground", "vertex", 0.0),
    )


def _checked_boundary_mu(values: Any, labels: tuple[Label, ...]) -> Float[Array, " b"]:
    array = by_label(values, labels, "boundary_mu", "boundary vertex")
    return require_positive(array, lambda z: f"boundary_mu at vertex {labels[z]}")


def network_of(graph: Graph) -> Network:
    """All but the boundary."""
    topology = graph._topology
    positions = None if topology.positions is None else topology.positions[: topology.n]
    weights = to_device(to_host(graph.weights)[topology.inner])
    ends = topology.ends[topology.inner]
    return Network(
        topology.interior,
        ends,
        weights,
        graph.ground,
        positions,
        graph.massless,
        is_assembled=topology.is_assembled,
    )


def require_graph(graph: Any) -> None:
    if not isinstance(graph, Graph):
        raise InputError(
            f"Expected a Graph, not {type(graph).__name__}. Build one with Graph.from_edges "
            "or Graph.from_network."
        )


def require_springs(graph: Graph, user: str) -> None:
    if graph._topology.is_assembled:
        raise Unsupported(
            f"The entries of this stiffness matrix are no springs, which {user} needs. Use modes, "
            "a frequency response or a record of real time, with one edge_std for the whole matrix."
        )


def require_no_negative_edge(graph: Graph, user: str) -> None:
    require_springs(graph, user)
    if (weights := on_host(graph.weights)) is not None and (weights < 0).any():
        u, v = graph.edges[int(weights.argmin())]
        raise Unsupported(
            f"Edge {u}-{v} has a negative weight, which {user} cannot take. Use modes or a "
            "frequency response, or merge that edge with one in series."
        )


def checked_mu(graph: Graph, mu: Any, name: str = "mu") -> Float[Array, " n"]:
    """Vertex weights from an array or a mapping, in the precision that they came in."""
    require_graph(graph)
    if isinstance(mu, Mapping):
        if clash := [label for label in graph.massless if mu.get(label, 0) != 0]:
            raise InputError(f"{name} gives a weight to {clash[0]}, which is massless. Drop one.")
        mu = {label: mu[label] for label in mu.keys() - set(graph.massless)}
        mu = by_label(mu, graph.interior, name, "interior vertex")
    array = as_real(mu, name)
    require_shape(array, (len(graph.interior),), name, "one value for each interior vertex")
    labels = graph.interior
    return require_positive(array, lambda x: f"{name} at vertex {labels[x]}")


def all_weights(graph: Graph) -> Float[Array, " all_edges"]:
    """The weights of `Topology.ends`: the user's, then the sensors' ones."""
    extra = len(graph._topology.ends) - len(graph.weights)
    return jnp.pad(graph.weights, (0, extra), constant_values=1)


def host_weights(graph: Graph) -> Float[np.ndarray, " all_edges"] | None:
    """`all_weights` on the host, or None where `jit` or `vmap` hides them."""
    if (weights := on_host(graph.weights)) is None:
        return None
    return np.pad(weights, (0, len(graph._topology.ends) - len(weights)), constant_values=1)
