"""K as a sum of row gathers, the fastest sparse product that XLA offers.

Each vertex has a fixed number of neighbour slots. The few neighbours beyond them, as at a hub,
go to an overflow list. Rows are in an order that keeps neighbours close in memory.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csgraph

from ..core.arrays import to_device, to_host, xp
from ..core.conventions import precise
from .condensation import Condensed, Wiring, condense, wiring_of
from .graph import Coefficients, Graph
from .topology import Topology, adjacency_matrix

# An entry of the overflow list costs about this many padded slots.
OVERFLOW_COST = 12
MOST_SLOTS = 24
LEAST_PADDING, MOST_PADDING = 32, 4096
# Up to so many vertices, compiling costs more than a spare slot does.
SMALL_GRAPH = 500
# From so many vertices, one or two shots are bound by memory, and slices then beat gathers.
BANDED_FROM, MOST_BANDS, BANDED_SHOTS = 50_000, 6, 2


class Elimination(NamedTuple):
    """With massless vertices, the stencil is that of the condensed graph, which has these edges."""

    wiring: Wiring
    inner: Int[Array, "2 inner"]
    links: Int[Array, "2 links"]


class Stencil(NamedTuple):
    """Index tables. They are arguments of jitted code: as constants they slow compilation.

    On a large lattice, `band_edges` also lists the edges from each row to the one that is a fixed
    number further on. That offset is n less the length of the table.
    """

    order: Int[Array, " n"]
    row_of: Int[Array, " n"]
    columns: tuple[Int[Array, " n"], ...]
    slot_edges: tuple[Int[Array, " n"], ...]
    extra_rows: Int[Array, " extra"]
    extra_columns: Int[Array, " extra"]
    extra_edges: Int[Array, " extra"]
    link_rows: Int[Array, " links"]
    link_boundary: Int[Array, " links"]
    link_edges: Int[Array, " links"]
    elimination: Elimination | None = None
    band_edges: tuple[Int[Array, " n_less_offset"], ...] = ()


class Springs(NamedTuple):
    """The values that go with a stencil. `shared` is None if the boundary is pendant."""

    diagonal: Float[Array, " n"]
    slots: tuple[Float[Array, " n"], ...]
    extra: Float[Array, " extra"]
    shares: Float[Array, " links"]
    shared: Float[Array, " links"] | None
    bands: tuple[Float[Array, " n_less_offset"], ...] = ()


def padded_size(size: int) -> int:
    """Rounded up by at most a half when small, and hardly at all when large, where time matters
    more than compiling. Graphs of about one size then share their compiled code."""
    unit = min(max(2 ** (size.bit_length() - 2), LEAST_PADDING), MOST_PADDING)
    return -(-size // unit) * unit


def coefficients_of(graph: Graph) -> Coefficients:
    """With the weights padded as the stencil expects them."""
    weights, edges = graph.weights, len(graph.weights)
    if not graph.massless:
        weights = to_device(xp.pad(to_host(weights), (0, padded_size(edges) - edges)))
    return Coefficients(weights, graph.boundary_mu, graph.ground)


@lru_cache(maxsize=16)
def stencil_of(topology: Topology) -> Stencil:
    if topology.massless:
        rest = topology.condensed
        inner: Any = rest.ends[rest.inner].T
        links: Any = np.stack([rest.link_boundary, rest.link_interior])
        return stencil_of(rest)._replace(elimination=Elimination(wiring_of(topology), inner, links))
    n, ends, given = topology.n, topology.ends[topology.inner], len(topology.user_ends)
    # The sensors' own edges follow the padding, and then comes a zero.
    link_edges = topology.links + (topology.links >= given) * (padded_size(given) - given)
    zero = padded_size(given) + topology.b
    order = csgraph.reverse_cuthill_mckee(adjacency_matrix(ends, n), symmetric_mode=True)
    row_of = np.argsort(order)
    if np.abs(np.diff(ends)).sum() <= 2 * np.abs(np.diff(row_of[ends])).sum():
        order = row_of = np.arange(n)
    rows, columns = row_of[ends].T.ravel(), row_of[ends[:, ::-1]].T.ravel()
    by_row = np.argsort(rows * n + columns)
    rows, columns, edges = rows[by_row], columns[by_row], np.tile(topology.inner, 2)[by_row]
    degree = np.bincount(rows, minlength=n)
    slot = np.arange(len(rows)) - (np.cumsum(degree) - degree)[rows]
    width = min(MOST_SLOTS, int((np.bincount(slot) * OVERFLOW_COST > n).sum()))
    if 1 < width < MOST_SLOTS and n <= SMALL_GRAPH:
        width += width % 2
    fits = slot < width
    # An empty slot points at its own row, through the last weight, which is zero.
    slot_columns = np.tile(np.arange(n), (width, 1))
    slot_edges = np.full((width, n), zero)
    slot_columns[slot[fits], rows[fits]] = columns[fits]
    slot_edges[slot[fits], rows[fits]] = edges[fits]
    by_boundary = np.argsort(topology.link_boundary, kind="stable")
    links = (row_of[topology.link_interior], topology.link_boundary, link_edges)
    tables = (order, row_of, tuple(slot_columns), tuple(slot_edges))
    padding = 0, padded_size(int((~fits).sum())) - (~fits).sum()
    extras = ((rows, 0), (columns, 0), (edges, zero))
    tables += tuple(np.pad(a[~fits], padding, constant_values=fill) for a, fill in extras)
    tables += tuple(a[by_boundary] for a in links)
    tables += (None, _band_edges(n, rows, columns, edges, zero) if fits.all() else ())
    with jax.ensure_compile_time_eval():
        return Stencil(*jax.tree.map(lambda a: jax.device_put(a.astype(np.int32)), tables))


def _band_edges(
    n: int, rows: np.ndarray, columns: np.ndarray, edges: np.ndarray, zero: int
) -> tuple:
    offsets = np.unique((columns - rows)[columns > rows]) if n >= BANDED_FROM else np.arange(0)
    if not 0 < len(offsets) <= MOST_BANDS or offsets[-1] > n // 20:
        return ()
    tables = tuple(np.full(n - offset, zero) for offset in offsets)
    for table, offset in zip(tables, offsets, strict=True):
        table[rows[columns - rows == offset]] = edges[columns - rows == offset]
    return tables


def rows_at(array: Array, rows: Int[Array, " k"]) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(array: Array, rows: Int[Array, " k"], values: Array) -> Array:
    return array.at[rows].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def springs_of(graph: Graph | Coefficients, stencil: Stencil, dtype: Any) -> Springs:
    b, weights, ground = len(graph.boundary_mu), graph.weights, graph.ground
    if (elimination := stencil.elimination) is not None:
        network = eliminated(graph, elimination)
        inner, links = tuple(elimination.inner), tuple(elimination.links)
        weights = jnp.concatenate([-network.stiffness[inner], network.trace[links]])
        ground = network.ground
    weights = _with_pendants(weights.astype(dtype), b)
    slots = tuple(rows_at(weights, edges) for edges in stencil.slot_edges)
    extra, links = weights[stencil.extra_edges], weights[stencil.link_edges]
    diagonal = sum(slots, start=rows_at(jnp.asarray(ground, dtype), stencil.order))
    diagonal = add_rows(diagonal, stencil.extra_rows, extra)
    if elimination is not None:
        # These links are C itself, and what passes through the boundary is in the edges.
        return Springs(diagonal, slots, extra, links, jnp.zeros_like(links))
    shares = links / jax.ops.segment_sum(links, stencil.link_boundary, b)[stencil.link_boundary]
    bands = tuple(rows_at(weights, edges) for edges in stencil.band_edges)
    return Springs(diagonal, slots, extra, shares, None if len(links) == b else links, bands)


def _with_pendants(weights: Float[Array, " edges"], b: int) -> Float[Array, " more"]:
    weights = jnp.pad(weights, (0, padded_size(len(weights)) - len(weights)))
    return jnp.concatenate([weights, jnp.ones(b, weights.dtype), jnp.zeros(1, weights.dtype)])


@precise
def eliminated(graph: Graph | Coefficients, elimination: Elimination) -> Condensed:
    return condense(elimination.wiring, jnp.concatenate([graph.weights, graph.ground]))


@precise
def static_response(
    graph: Graph | Coefficients, stencil: Stencil, load: Float[Array, "... b"]
) -> Float[Array, "... b"]:
    """How far a load moves the boundary while every vertex with a weight is held still."""
    b = len(graph.boundary_mu)
    if stencil.elimination is None:
        links = _with_pendants(graph.weights, b)[stencil.link_edges]
        totals = jax.ops.segment_sum(links, stencil.link_boundary, b).astype(load.dtype)
        return load / jnp.broadcast_to(totals, load.shape)
    wiring = stencil.elimination.wiring
    compliance = eliminated(graph, stencil.elimination).compliance[wiring.observed]
    return load @ (compliance + wiring.has_sensors * jnp.eye(b)).astype(load.dtype)


def boundary_trace(
    stencil: Stencil, springs: Springs, u: Float[Array, "n shots"], b: int
) -> Float[Array, "b shots"]:
    """C u."""
    values = rows_at(u, stencil.link_rows)
    if springs.shared is None:
        return values
    return jax.ops.segment_sum(springs.shares[:, None] * values, stencil.link_boundary, b)


def push(
    stencil: Stencil,
    springs: Springs,
    scale: Float[Array, " n"],
    base: Float[Array, "n shots"],
    u: Float[Array, "n shots"],
    load: Float[Array, "b shots"],
) -> Float[Array, "n shots"]:
    """base + scale (C' load - K u), as one fused pass and then small updates in place."""

    def by_gathers(rows: slice) -> Array:
        pull = -springs.diagonal[rows, None] * u[rows]
        for columns, weights in zip(stencil.columns, springs.slots, strict=True):
            pull += weights[rows, None] * rows_at(u, columns[rows])
        return base[rows] + scale[rows, None] * pull

    def by_slices(first: int, stop: int) -> Array:
        pull = -springs.diagonal[first:stop, None] * u[first:stop]
        for weights in springs.bands:
            k = len(u) - len(weights)
            pull += weights[first:stop, None] * u[first + k : stop + k]
            pull += weights[first - k : stop - k, None] * u[first - k : stop - k]
        return base[first:stop] + scale[first:stop, None] * pull

    if springs.bands and u.shape[1] <= BANDED_SHOTS:
        stop = len(springs.bands[-1])
        rim = len(u) - stop
        out = jnp.pad(by_slices(rim, stop), ((rim, rim), (0, 0)))
        out = out.at[:rim].set(by_gathers(slice(rim))).at[stop:].set(by_gathers(slice(stop, None)))
    else:
        out = by_gathers(slice(None))
    if len(stencil.extra_rows):
        weights = springs.extra * rows_at(scale, stencil.extra_rows)
        out = add_rows(
            out, stencil.extra_rows, weights[:, None] * rows_at(u, stencil.extra_columns)
        )
    if springs.shared is not None:
        trace = rows_at(boundary_trace(stencil, springs, u, len(load)), stencil.link_boundary)
        load = springs.shares[:, None] * rows_at(load, stencil.link_boundary)
        load += springs.shared[:, None] * (trace - rows_at(u, stencil.link_rows))
    return add_rows(out, stencil.link_rows, rows_at(scale, stencil.link_rows)[:, None] * load)


def stiffness_diagonal(stencil: Stencil, springs: Springs) -> Float[Array, " n"]:
    """The diagonal of K, in the stencil's order."""
    if springs.shared is None:
        return springs.diagonal
    return add_rows(springs.diagonal, stencil.link_rows, springs.shared * (1 - springs.shares))
