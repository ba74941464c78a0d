"""Weighted boundary control from end to end: the noise, the solve, and the checks."""

from jaxtyping import Array, Float

from ...core.arrays import detached, xp
from ...data.kinds import Data
from ...estimation.budget import NOISE, widened
from ...estimation.noise import EXACT, level_of, on_ladder
from ...estimation.result import Estimate
from ...forward.nd import NDMap
from ...forward.spectrum import Spectrum, checked_modes
from ...graph.graph import Graph
from ...graph.operators import matrices_of
from ..evident_noise import Variances, evident_noise, rescaled
from ..verify import UNREGULARISED, as_projection, forward_check, growth_from_eigenvalues
from .equations import ROUNDING, Weighted
from .of_nd_map import from_nd_map
from .of_spectrum import from_spectrum

# The variances of the noise are rounded to so many steps in each doubling. They then stay put under
# small changes of the data, as the derivative assumes.
RUNGS = 8


def weights(graph: Graph, data: Data, T: int, given: Array) -> Float[Array, " n"]:
    """`T` is the control time for an ND map, and `given` the stated level of noise, or NaN."""
    return _solved(graph, data, T, given)[0].x


def _solved(graph: Graph, data: Data, T: int, given: Array) -> tuple[Weighted, Variances]:
    source = data if isinstance(data, NDMap) else checked_modes(graph, data, "Boundary control")
    assert isinstance(data, Spectrum | NDMap)
    matrices = matrices_of(graph)
    variances = rescaled(evident_noise(*detached((matrices, data))), detached(given))
    # Exact data show only rounding, which is as likely to be of one kind as of the other.
    assumed = xp.where(level_of(variances) < ROUNDING, ROUNDING**2, variances)
    assumed = on_ladder(assumed, RUNGS)
    if isinstance(source, NDMap):
        return from_nd_map(matrices, graph._topology, source, assumed, T), variances
    return from_spectrum(matrices, graph._topology, source, assumed), variances


def estimate(graph: Graph, data: Data, T: int, given: Array) -> Estimate:
    """The weights with error bars, checked against the data."""
    found, variances = detached(_solved(graph, data, T, given))
    (matrices, data), mu, factor = detached((matrices_of(graph), data)), found.x, found.factor
    assert isinstance(data, Spectrum | NDMap)
    level = level_of(variances)
    if isinstance(data, Spectrum):
        widening = growth_from_eigenvalues(matrices, data, mu, variances, factor, 0 * mu)
        factor = factor * xp.where(found.spans & (level >= EXACT), widening, 1)
    misfit, flags = forward_check(matrices, data, mu, variances, given)
    trusted, flags = found.resolution > UNREGULARISED, as_projection(flags, found.spans)
    budget, everywhere = widened({}, NOISE, factor), xp.full(len(mu), True)
    return Estimate(mu, budget, everywhere, trusted, found.resolution, misfit, level, flags)
