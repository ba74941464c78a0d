"""What the columns of a spectrum show before any network is known."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtr, chdtrc

from ..core.arrays import to_device, to_host, xp
from ..errors import InputError, Unsupported, argument
from ..estimation.noise import LARGEST_NOISE
from ..explicit.network_guess import evident_noise
from ..forward.spectrum import Spectrum, has_every_value
from ..graph.edges import Label, plain_labels, require_distinct

# The work grows as the fourth power of the number of modes, so much larger networks take too long.
MOST_MODES = 400
# A shape below this share of the largest is only rounding.
SILENT = 1e-14
# How often a test of the overlaps may fail sound data.
CHANCE = 1e-4
# A misfit counts as more than noise only if the overlaps show less than this share of its variance.
LEAST_SHARE = 0.5
INCOMPLETE = (
    "modes are missing, or the shapes are not normalised to the masses (sum of mu phi^2 = 1). "
    "Every mode is needed, a zero mode too."
)


def require_whole_spectrum(modes: Any) -> None:
    if not isinstance(modes, Spectrum):
        raise InputError(
            f"A network can be found only from a Spectrum, and not from a {type(modes).__name__}. "
            "Give all its modes, normalised to the masses."
        )
    if not (count := len(modes.eigenvalues)) or not modes.boundary_values.size:
        raise InputError("The modes have no shapes, and frequencies alone show no network.")
    if count > MOST_MODES:
        raise Unsupported(
            f"There are {count} modes, and a network can be found up to {MOST_MODES} vertices. For "
            f"a known graph with unknown edge weights, use reconstruct with {argument('edge_std')}."
        )
    if not has_every_value(modes):
        raise InputError(
            "Some values of the shapes are missing, and all are needed to find a network. Leave "
            "out each sensor that lacks one."
        )


def require_seen_modes(shapes: Float[np.ndarray, "n b"]) -> None:
    sizes = np.abs(shapes).max(axis=1)
    if sizes.min() <= SILENT * sizes.max():
        raise InputError(
            f"Mode {sizes.argmin() + 1} has no shape: it is zero at every sensor. A part of the "
            "network, such as one of two equal branches, is then out of sight. Add a sensor there."
        )


def checked_labels(labels: Any, columns: int) -> list[Label]:
    labels = list(range(columns)) if labels is None else plain_labels(labels, "labels")
    if len(labels) != columns:
        raise InputError(
            f"labels has {len(labels)} entries, and the shapes have {columns} columns. Give one "
            "label for each."
        )
    require_distinct(labels, "labels")
    return labels


def hidden_labels(taken: list[Label], count: int) -> list[Label]:
    """Numbers go on from the sensors' numbers. Beside other labels they are h1, h2 and so on."""
    if all(type(label) is int for label in taken):
        first: Any = max(taken) + 1  # pyright: ignore
        return list(range(first, first + count))
    names: list[Label] = [f"h{k + 1}" for k in range(count + len(taken))]
    return [name for name in names if name not in taken][:count]


def merged(modes: Spectrum, vertices: Int[np.ndarray, " b"]) -> Spectrum:
    """With the mean of the columns that watch one vertex."""
    shares = (vertices[:, None] == np.arange(vertices.max() + 1)) / np.bincount(vertices)
    if shares.shape[1] == len(vertices):
        return modes
    values, std, remainder = to_host((modes.boundary_values, modes.boundary_std, modes.remainder))
    parts = (
        values @ shares,
        None if std is None else xp.sqrt(std**2 @ shares**2),
        None if remainder is None else remainder @ shares,
    )
    return eqx.tree_at(
        lambda x: (x.boundary_values, x.boundary_std, x.remainder),
        modes,
        to_device(parts),
        is_leaf=lambda x: x is None,
    )


def _pairs(shapes: Float[np.ndarray, "n watched"]) -> int:
    return shapes.shape[1] * (shapes.shape[1] - 1) // 2


def require_orthogonal(shapes: Float[np.ndarray, "n watched"], stated: float) -> None:
    """Over all the modes, the shapes at two vertices are orthogonal, whatever the network is."""
    level, pairs = evident_noise(shapes), _pairs(shapes)
    if pairs and chdtrc(pairs, pairs * (level / np.fmax(LARGEST_NOISE, stated)) ** 2) < CHANCE:
        raise InputError(
            f"The shapes at different sensors overlap as {level:.0%} of noise would make them, and "
            f"they should be orthogonal. Either {INCOMPLETE} If it really is noise, state it with "
            f"{argument('noise')}."
        )


def is_more_than_noise(shapes: Float[np.ndarray, "n watched"], variances: np.ndarray) -> bool:
    """Whether the shapes are too nearly orthogonal to have these variances, which a fit has read
    from its residual. A wrong network leaves a residual, but cannot change the overlaps."""
    if not (pairs := _pairs(shapes)):
        return False
    upper, spread = np.triu_indices(shapes.shape[1], 1), variances.T @ shapes**2
    share = np.mean((shapes.T @ shapes)[upper] ** 2 / (spread + spread.T)[upper])
    return bool(share < LEAST_SHARE and chdtr(pairs, pairs * share) < CHANCE)
