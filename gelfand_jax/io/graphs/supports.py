"""The rows by which a finite-element code holds a support. They are wall, and no vertices."""

import warnings
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import InputError, Notice, listing
from ...graph.definiteness import Mask
from ...graph.edges import Label

# A diagonal entry this many times any coupling is a penalty. From the lesser ratio on it may be
# one, or a stiff mount.
PENALTY, STIFF = 1e6, 1e3
# A solver may take this share of its row from the diagonal of a multiplier, to have a pivot.
PIVOT = 1e-8


def without_supports(
    matrix: Any, labels: Sequence[Label], massless: Sequence[Label], choice: str | None
) -> tuple[Any, list[Label]]:
    """The matrix of what is free to move, and its labels. `choice` is "keep" to keep every row, or
    "drop" to leave out those that only may be supports too."""
    if choice == "keep" or np.iscomplexobj(matrix) or np.shape(matrix) != (len(labels),) * 2:
        return matrix, list(labels)
    entries = sp.csr_array(matrix, dtype=float)
    diagonal = entries.diagonal()
    couplings = sp.csr_array(entries - sp.diags_array(diagonal))
    listed = set(massless)
    multipliers = _multipliers(diagonal, couplings) & [x not in listed for x in labels]
    # An adjacency matrix has zeros or ones on its diagonal too, but no springs between the others.
    is_stiffness = bool((couplings[~multipliers][:, ~multipliers].data < 0).any())
    multipliers &= is_stiffness
    constrained = _constrained(couplings, multipliers, labels)
    largest = np.abs(couplings[~multipliers][:, ~multipliers].data).max(initial=0)
    if not largest:
        return matrix, list(labels)
    # Oscillators that are only weakly coupled do not hold one another.
    is_alone = abs(couplings).sum(axis=1) == 0
    ratios = diagonal / max(largest, diagonal[~multipliers & ~is_alone].min())
    held = {
        "A huge diagonal entry": ratios >= PENALTY,
        "A row of the identity": is_alone & (diagonal == 1) & is_stiffness,
        f"A Lagrange multiplier ({listing(compress(labels, multipliers))})": constrained,
    }
    is_out = multipliers | np.any(list(held.values()), axis=0)
    doubtful = ((ratios >= STIFF) | (is_alone & (diagonal > 0))) & ~is_out & is_stiffness
    if choice == "drop":
        held["A large or uncoupled diagonal entry"] = doubtful
        is_out |= doubtful
    elif doubtful.any():
        message = (
            f"The diagonal entry of {listing(compress(labels, doubtful))} is very large or has no "
            "coupling. If that stands for a support, give --supports drop."
        )
        warnings.warn(message, Notice, 4)
    for cause, rows in held.items():
        if rows.any():
            message = (
                f"{cause} holds {listing(compress(labels, rows))} still. Those rows were left out; "
                "--supports keep would keep them."
            )
            warnings.warn(message, Notice, 4)
    return entries[~is_out][:, ~is_out], list(compress(labels, ~is_out))


def _multipliers(diagonal: np.ndarray, couplings: sp.csr_array) -> Mask:
    """A multiplier has nothing on the diagonal. Or it is one of a pair, which have the same
    negative entry there, and its opposite between them."""
    found = (diagonal <= 0) & (-diagonal < PIVOT * abs(couplings).sum(axis=1))
    listed = sp.coo_array(couplings)
    own, other = diagonal[listed.row], diagonal[listed.col]
    found[listed.row[(own < 0) & (own == other) & (listed.data == -own)]] = True
    return found


def _constrained(couplings: sp.csr_array, multipliers: Mask, labels: Sequence[Label]) -> Mask:
    """The freedoms that the multipliers hold, one each."""
    touches = (couplings[multipliers] != 0).multiply(~multipliers[None, :])
    if (ties := np.flatnonzero(multipliers)[touches.sum(axis=1) > 1]).size:
        raise InputError(
            f"Row {listing(labels[k] for k in ties)} looks like a Lagrange multiplier that ties "
            "several freedoms together. Export the matrix with such constraints eliminated. If it "
            "is a vertex with no weight, list it with --massless."
        )
    return touches.sum(axis=0) > 0
