"""Common mistakes in the input of modes: wrong units, unnormalised shapes and forgotten grounding.

They are looked for once a result has failed its checks.
"""

import numpy as np

from ...core.arrays import xp
from ...core.checks import DENSE_LIMIT
from ...errors import Remark, Step
from ...estimation.case import Case
from ...forward.modes import dense_modes
from ...forward.spectrum import Spectrum, has_every_value
from ...graph.graph import Graph
from ...graph.operators import matrices_of

FREQUENCIES = (
    "The eigenvalues look like {}. An eigenvalue is (2 pi f)^2; for hertz, name the column "
    "frequency_hz."
)
UNNORMALISED = Remark(
    "The modes do not seem to be normalised to the masses (sum of mu phi^2 = 1), unless all the "
    "edge weights are off by one factor. Rescale them, or use ModalFit(normalised=False) "
    "(--unknown-scale).",
    "The modes do not seem to be normalised to the masses (--unknown-scale), or all the edges are "
    "off by one factor.",
    Step("If the modes are not normalised to the masses, add", "unknown_scale"),
)
FLOATS = Remark(
    "The graph has no grounding, and yet no mode is at zero. If the structure is held, give its "
    "springs to the wall as ground (--ground).",
    "The graph has no grounding, and yet no mode is at zero.",
    Step("If the structure is held, give its springs to the wall with", "ground", "FILE"),
)
# A lowest eigenvalue above this share of the next is too large to be a zero mode with noise.
NO_ZERO_MODE = 0.02
# A mistake in units or scale leaves a misfit far above this, so none is looked for below it.
SLIP_MISFIT = 0.005


def slips_in(case: Case, index: int, misfit: float) -> list[str]:
    """A hint for each mistake that the data at this index seem to have, if they are modes."""
    data, priors = case.data[index], case.priors
    # The tests rest on the edges as given.
    if misfit < SLIP_MISFIT or not (isinstance(data, Spectrum) and priors.knows_springs):
        return []
    return [case.about(index, x) for x in _likely_slips(case.graph, data, not priors.normalised)]


def _likely_slips(graph: Graph, spectrum: Spectrum, unscaled: bool) -> list[str]:
    """`unscaled` says that the scale of the modes was not relied on."""
    if not has_every_value(spectrum) or len(graph.interior) > DENSE_LIMIT:
        return []
    order = np.argsort(np.asarray(spectrum.eigenvalues))
    eigenvalues = np.asarray(spectrum.eigenvalues)[order]
    values = np.asarray(spectrum.boundary_values)[order]
    lacks_zero_mode = eigenvalues[0] > NO_ZERO_MODE * eigenvalues[min(1, len(order) - 1)]
    ungrounded = [FLOATS] if lacks_zero_mode and not np.asarray(graph.ground).any() else []
    with np.errstate(all="ignore"):
        if len(order) == len(graph.interior) and graph._topology.condensed.pendant:
            found = _from_moments(graph, eigenvalues, values)
        else:
            found = _from_uniform_weights(graph, eigenvalues, values)
    return [hint for hint in found if not (unscaled and hint == UNNORMALISED)] + ungrounded


def _from_moments(graph: Graph, eigenvalues: np.ndarray, values: np.ndarray) -> tuple[str, ...]:
    """Tests a complete spectrum against an identity that holds at a sensor x whatever mu is:
    sum_j lambda_j phi_j^2 = K_xx (sum_j phi_j^2)^2."""
    stiffness, trace, _ = map(np.asarray, matrices_of(graph))
    diagonal = trace @ stiffness.diagonal()
    squares = values**2

    def errors(eigenvalues: np.ndarray) -> np.ndarray:
        return np.log(eigenvalues @ squares / (diagonal * squares.sum(axis=0) ** 2))

    if np.abs(errors(eigenvalues)).max() < 0.02:
        return ()
    for unit, factor in (("frequencies in hertz", 2 * np.pi), ("angular frequencies", 1)):
        if np.median(np.abs(errors((factor * eigenvalues) ** 2))) < 0.02:
            return (FREQUENCIES.format(unit),)
    peaks, norms = np.abs(values).max(axis=1), np.linalg.norm(values, axis=1)
    # Shapes that all have the same peak, or the same norm, were scaled by that convention.
    conventional = min(np.ptp(peaks) / peaks.max(), np.ptp(norms) / norms.max()) < 0.02
    # Wrong edges break the identity too, but each sensor's by its own amount.
    size, spread = abs(np.median(errors(eigenvalues))), np.ptp(errors(eigenvalues))
    return (UNNORMALISED,) if conventional or size > min(max(0.05, 5 * spread), 1) else ()


def _from_uniform_weights(
    graph: Graph, eigenvalues: np.ndarray, values: np.ndarray
) -> tuple[str, ...]:
    """Compares the modes with those of constant weights. Low modes hardly depend on the detail of
    mu, so the two should be alike."""
    model = dense_modes(matrices_of(graph), xp.ones(len(graph.interior)))
    expected = np.asarray(model.eigenvalues)[: len(eigenvalues)]
    moving = (expected > 1e-9 * expected.max()) & (eigenvalues > 0)
    x, y = np.log(expected[moving]), np.log(eigenvalues[moving])
    if len(x) < 2:
        return ()
    # Frequencies are square roots of eigenvalues, so their logarithms vary half as much.
    if 0.35 < y.std() / x.std() < 0.65:
        return (FREQUENCIES.format("frequencies"),)
    # A common factor on mu scales the eigenvalues and the squares of normalised shapes alike.
    sizes = (values**2).sum(axis=1) / (np.asarray(model.values)[: len(values)] ** 2).sum(axis=1)
    return (UNNORMALISED,) if abs(np.median(np.log(sizes)) - np.median(y - x)) > 0.4 else ()
