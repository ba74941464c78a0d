"""Model discrepancy: small extra terms for what the model leaves out of a measured response.

Instruments lag and filter, no mode has quite Rayleigh's damping, and no floor is quite rigid. Each
such effect is smooth in frequency, so the first terms of a series stand for it. With t = s over the
top of the band, and r about the bottom of the band over s:

    a channel reads    exp(-c s / top) * exp(c2 t^2 + ... + c6 t^6) * exp(c1 r + c2 r^2 + c3 r^3)
    a weight acts as   mu (1 + c1 t + ... + c4 t^4)
    the damping is     D + any symmetric matrix

No series has a constant term, so mu keeps its meaning as the weight at rest. The coefficients come
in blocks, each with one Gaussian prior. Its width is stated, or chosen from the data.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..core.arrays import pytree, static, xp
from ..core.checks import as_positive
from ..errors import InputError, listing
from ..graph.graph import Graph
from .blocks import Terms
from .nuisance import NamedBlock, near_pairs, vertex_totals

# For each block: the field of `Parameters` that it changes, and whether all channels or all
# vertices share its coefficients.
BLOCKS = {
    "delay": ("delays", True),
    "filter": ("low_pass", True),
    "ac_coupling": ("high_pass", True),
    "dynamic_mass": ("dynamic_masses", True),
    "channel_delays": ("delays", False),
    "channel_filters": ("low_pass", False),
    "channel_couplings": ("high_pass", False),
    "vertex_dynamic_masses": ("dynamic_masses", False),
    "modal_damping": ("dashpots", False),
}
# The powers in each series.
POWERS = {
    "delays": (1,),
    "low_pass": (2, 3, 4, 5, 6),
    "high_pass": (1, 2, 3),
    "dynamic_masses": (1, 2, 3, 4),
}
OF_CHANNELS = ("delays", "low_pass", "high_pass")
# A series converges, so the prior of each term is this share of that of the one before.
DECAY = 0.6
# Where all vertices have a dynamic mass, theirs differ by this share of the block's width.
UNEQUAL = 0.4
# A record holds frequencies far outside its band, where powers would explode. So t and r level off
# smoothly at this size.
SATURATION = 2.0
# Extra damping couples all pairs of vertices, or the nearest ones up to about this many.
MOST_DASHPOTS = 800


@pytree
class Series:
    """
    Attributes:
        low, top: The ends of the band, as angular frequencies.
        pairs: The ends of the extra dashpots. Vertex n is the wall.
        has_drives: Whether the drives are channels too, after the sensors. A lone drive is not,
            since its effect is one that all the sensors share.
    """

    low: Float[Array, ""]
    top: Float[Array, ""]
    pairs: Int[Array, "2 dashpots"]
    has_drives: bool = static()

    def terms(self, field: str, s: Complex[Array, " lines"]) -> Complex[Array, "terms lines"]:
        """The functions that the coefficients in this field of `Parameters` multiply."""
        if field == "delays":
            return -s[None, :] / self.top
        if field == "high_pass":
            variable = self.low / (s + self.low / SATURATION)
        else:
            variable = SATURATION * xp.tan(s / (SATURATION * self.top))
        return xp.stack([variable**power for power in POWERS[field]])

    def sums(self, field: str, coefficients: Array, s: Array) -> Complex[Array, "owners lines"]:
        """The series of each channel or vertex."""
        return coefficients.reshape(-1, len(POWERS[field])) @ self.terms(field, s)

    def stretches(self, motion: Array) -> Array:
        """How far each dashpot is stretched by a motion, whose first axis runs over the weights."""
        with_wall = xp.concatenate([motion, xp.zeros_like(motion[:1])])
        first, second = (xp.take(with_wall, ends, axis=0) for ends in self.pairs)
        return first - second


class DiscrepancyPlan(NamedTuple):
    """The width of each block that is in use, and `Series`' band. `driven` marks the drives that
    have a force."""

    widths: Mapping[str, Any]
    low: Any
    top: Any
    driven: tuple[bool, ...]


def checked_widths(widths: Any) -> dict[str, Float[Array, ""]]:
    if not isinstance(widths, Mapping):
        raise InputError(
            f"discrepancy is {widths!r}. Give a mapping from blocks to widths, as in "
            "{'delay': 0.1}; or {} for none."
        )
    if unknown := [name for name in widths if name not in BLOCKS]:
        raise InputError(f"discrepancy has no block {unknown[0]!r}. Choose {listing(BLOCKS, 9)}.")
    return {name: as_positive(widths[name], f"discrepancy[{name!r}]") for name in widths}


def discrepancy_blocks(
    graph: Graph, plan: DiscrepancyPlan
) -> tuple[Series, list[NamedBlock], dict[str, Array]]:
    """The series, the blocks of its coefficients, and the nominal fields of `Parameters`."""
    n, sensors, has_drives = len(graph.interior), len(graph.boundary), sum(plan.driven) > 1
    channels = np.flatnonzero([True] * sensors + [x and has_drives for x in plan.driven])
    pairs, blocks, nominal = np.zeros((2, 0), int), [], {}
    for name, (field, is_shared) in BLOCKS.items():
        if name not in plan.widths:
            continue
        if field == "dashpots":
            pairs, entries = _symmetric_damping(graph, plan.top)
            size, decay = pairs.shape[1], np.ones(pairs.shape[1])
        else:
            owners = np.arange(n)
            if field in OF_CHANNELS:
                owners = channels[:sensors] if is_shared else channels
            *entries, decay = _series_entries(owners, len(POWERS[field]), is_shared)
            if name == "dynamic_mass":
                *entries, decay = _with_unequal_vertices(n, entries, decay)
            count = sensors + len(plan.driven) * has_drives if field in OF_CHANNELS else n
            size = count * len(POWERS[field])
        block = Terms(name, field, plan.widths[name] * decay, *entries, is_typical=True)  # pyright: ignore[reportArgumentType]
        labels, ones = tuple(range(len(decay))), xp.ones(len(decay))
        blocks.append(NamedBlock(block, labels, ones, is_factor=False, is_listed=False))
        nominal[field] = np.zeros(size)
    return Series(plan.low, plan.top, pairs, has_drives), blocks, nominal  # pyright: ignore[reportArgumentType]


def _series_entries(owners: np.ndarray, terms: int, is_shared: bool) -> tuple[np.ndarray, ...]:
    """The rows, columns and coefficients of a block, and the relative width of each column."""
    rows = (terms * owners[:, None] + np.arange(terms)[None, :]).ravel()
    columns = np.arange(len(rows)) % (terms if is_shared else len(rows))
    return rows, columns, np.ones(len(rows)), DECAY ** (np.arange(columns.max() + 1) % terms)


def _with_unequal_vertices(n: int, entries: list[Any], decay: np.ndarray) -> tuple[np.ndarray, ...]:
    """The shared dynamic mass, with a coefficient of t^2 for each vertex besides.

    Channels can be alike, but the modes of floors never are. Their differences move the weights and
    leave almost no residual, so the data cannot be left to ask for them.
    """
    (rows, columns, coefficients), powers, own = entries, POWERS["dynamic_masses"], np.arange(n)
    return (
        np.append(rows, len(powers) * own + powers.index(2)),
        np.append(columns, len(decay) + own),
        np.append(coefficients, np.ones(n)),
        np.append(decay, np.full(n, UNEQUAL)),
    )


def _symmetric_damping(graph: Graph, top: Any) -> tuple[np.ndarray, list[Any]]:
    """The dashpots that make a change dD[x, y] = y sqrt(K[x, x] K[y, y]) / top, and the rows,
    columns and coefficients that set them. A y of 1 is a damping ratio of the order of 1."""
    n, near = len(graph.interior), near_pairs(graph._topology, MOST_DASHPOTS)
    first, second = near[(near < n).all(axis=1)].T
    roots, count = xp.sqrt(vertex_totals(graph)[:n] / top), len(first)
    between, own = xp.take(roots, first) * xp.take(roots, second), np.arange(n)
    # A dashpot of -dD[x, y] changes the diagonal too, and dashpots to the wall take that back.
    rows = np.concatenate([np.arange(count), count + first, count + second, count + own])
    columns = np.concatenate([*[np.arange(count)] * 3, count + own])
    ends = np.stack([np.append(first, own), np.append(second, np.full(n, n))])
    return ends, [rows, columns, xp.concatenate([-between, between, between, roots**2])]
