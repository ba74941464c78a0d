"""Choosing a band. Lines far from the modes say little, and often hold other physics or noise."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ...core.arrays import xp
from ...core.linalg import eigh
from ...forward.modes import ZERO
from ...graph.condensation import condense, wiring_of
from ...graph.graph import Graph
from ..damping import damping_unknowns, damping_words
from ..method import Estimate, Monitor
from ..variants import Alternative, Candidate, Fitter

# A fit with a misfit above this does not say where the modes are. Then these lowest shares of the
# lines are fitted, to find out.
LOST, LOWER_SHARES = 0.4, (1 / 2, 1 / 4, 1 / 8)
# The band that holds the modes runs from this share of the lowest to this multiple of the highest.
BELOW_MODES, ABOVE_MODES = 0.75, 1.1
# It is worth a trial if it leaves out more than this share of the lines, and keeps so many.
LEFT_OUT, FEWEST_LINES = 0.1, 12


class Variant(NamedTuple):
    """`band` is a range of the sorted lines, and `hertz` their ends."""

    graph: Graph
    damping: str
    band: tuple[int, int]
    hertz: Float[np.ndarray, " lines"]

    @property
    def unknowns(self) -> int:
        return damping_unknowns(self.graph, self.damping)

    @property
    def words(self) -> list[str]:
        (first, stop), total = self.band, len(self.hertz)
        ends = f"{self.hertz[first]:.4g} to {self.hertz[stop - 1]:.4g} Hz"
        if stop - first == total:
            return [f"Band: {ends}, all {total} lines.", damping_words(self.damping)]
        band = f"Band: {ends}, around the modes. The other {total - stop + first} lines do not fit."
        return [band, damping_words(self.damping)]


def band_axis(fitter: Fitter, best: Callable[[], Candidate]) -> Iterator[Alternative]:
    if best().is_sound:
        return
    variant = best().variant
    guide = best().estimate
    lines = len(best().variant.hertz)
    for share in LOWER_SHARES:
        if not guide.misfit < LOST and share * lines >= FEWEST_LINES:
            lower = variant._replace(band=(0, int(share * lines)))
            guide = fitter.fit(lower, None, Monitor(diagnoses=False))
    modes = _natural_frequencies(variant.graph, guide)
    ends = [BELOW_MODES * modes[0], ABOVE_MODES * modes[-1]]
    first, stop = np.searchsorted(variant.hertz, ends).tolist()
    most_lines = (1 - LEFT_OUT) * (variant.band[1] - variant.band[0])
    if guide.misfit < LOST and FEWEST_LINES <= stop - first < most_lines:
        yield Alternative(variant._replace(band=(first, stop)), cold=True, comparable=False)


def _natural_frequencies(graph: Graph, estimate: Estimate) -> Float[Array, " modes"]:
    """In hertz, without any zero mode."""
    assert estimate.minimum is not None
    at, wiring = estimate.minimum, wiring_of(graph._topology)
    springs = np.concatenate([at.springs[: len(graph.weights)], at.springs[-len(graph.ground) :]])
    root = np.exp(-at.log_mu / 2)
    eigenvalues = eigh(condense(wiring, springs).stiffness * np.outer(root, root))[0]  # pyright: ignore[reportArgumentType]
    moving = eigenvalues[eigenvalues > ZERO * eigenvalues[-1]]
    return xp.sqrt(moving if len(moving) else np.zeros(1)) / (2 * np.pi)
