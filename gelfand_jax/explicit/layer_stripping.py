"""Layer stripping: the weights from a complete spectrum, one layer of vertices at a time.

Once every mode is known at a vertex x, its weight follows from 1 / mu_x = sum_j phi_j(x)^2. Row x
of K phi = lambda M phi then helps to give the modes one layer further in. Below, the "row" of a
vertex is sqrt(mu_x) phi_j(x) over all the modes j. For exact data these rows are orthonormal.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import dense, detached, set_at, xp
from ..core.linalg import solve_positive, solve_tall
from ..core.tracing import folded, is_traced
from ..data.kinds import Data, measured
from ..estimation.budget import NOISE, widened
from ..estimation.noise import EXACT, level_of
from ..estimation.result import Estimate, Flag
from ..estimation.uncertainty import probe_count
from ..forward.modes import Modes
from ..forward.spectrum import Spectrum, checked_modes
from ..graph.graph import Graph
from ..graph.marching import Plan, marching_plan
from ..graph.operators import Matrices, matrices_of
from .evident_noise import evident_noise, probe, rescaled
from .method import ExplicitMethod
from .verify import ROUNDING_MISFIT, forward_check, growth

# A vertex is lost, with all that is computed from it, if its row is this far from orthogonal.
LOST_DEFECT = 0.7
# It is also lost if the relative standard error of its weight reaches this.
LOST_STD = 0.3
# It is also lost if its defect or imbalance is this many times what the noise would cause.
BEYOND_NOISE = 10.0
# Exact data have only rounding errors to propagate, and get just this many draws of noise.
ROUNDING_PROBES = 6
# With few sensors, relative noise can be mistaken for additive, and it is far larger on a trapped
# mode. So the additive variance, times this over the number of sensors, also counts as relative.
HIDDEN_RELATIVE = 2.0


class Stripped(NamedTuple):
    """The weights, and two checks at each vertex that are zero for exact data.

    Attributes:
        mu: NaN at the vertices that were not reached.
        defects: The overlaps of each row with the earlier rows, projected onto four fixed
            pseudo-random vectors. Their norm estimates how far the row was from orthogonal.
        imbalances: The relative error in mu_x^2 sum_j lambda_j phi_j(x)^2 = K_xx.
    """

    mu: Float[Array, " n"]
    defects: Float[Array, "n 4"]
    imbalances: Float[Array, " n"]


class LayerStripping(ExplicitMethod):
    """Explicit recovery from a complete spectrum, one layer of vertices at a time.

    Pass it to `reconstruct` as the method. Once every mode is known at a vertex x, its weight is
    given by

        1 / mu(x) = sum_j phi_j(x)^2

    Row x of K phi = lambda M phi then helps to give the modes one layer further in. It takes any
    graph, and `check` says which vertices it reaches; the others get NaN. Noise grows with each
    layer, so a fit is better for noisy data.

    Attributes:
        reorthogonalise: Whether to restore the orthonormality of the modes at each new layer, which
            damps noise.

    Examples:
        One sensor at the end of a chain reaches all of it:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> result = gj.reconstruct(graph, modes, gj.LayerStripping())
        >>> print(result.status, result.mu.round(3))
        ok [1. 2. 3.]
    """

    name: ClassVar[str] = "layer-stripping"
    reorthogonalise: bool = eqx.field(default=True, static=True, kw_only=True)

    def _weights(self, graph: Graph, data: Data, noise: Any = np.nan) -> Float[Array, " n"]:
        modes = checked_modes(graph, data, "Layer stripping")
        return strip(matrices_of(graph), modes, marching_plan(graph), self.reorthogonalise).mu

    def _estimate(
        self, graph: Graph, data: Data, noise: Float[Array, ""], log: list[str]
    ) -> Estimate:
        modes = checked_modes(graph, data, "Layer stripping")
        assert isinstance(data, Spectrum)
        plan, matrices = marching_plan(graph), matrices_of(graph)
        found = strip(matrices, modes, plan, self.reorthogonalise)
        log.append(
            f"Layer stripping reached {plan.reached.sum()} of {len(found.mu)} vertices in "
            f"{plan.stages} stages."
        )
        inputs = detached((matrices, data, plan, found, noise))
        return _assess(*inputs, self.reorthogonalise)._replace(mu=found.mu)


def strip(matrices: Matrices, modes: Modes, plan: Plan, reorthogonalise: bool = True) -> Stripped:
    return _STRIP[reorthogonalise](matrices, modes, plan)


def _strip(reorthogonalise: bool, matrices: Matrices, modes: Modes, plan: Plan) -> Stripped:
    n, b = modes.values.shape
    stiffness = matrices.stiffness
    diagonal = xp.diag(stiffness)
    scale = xp.concatenate([xp.ones(b), 1 / xp.where(diagonal > 0, diagonal, 1), xp.zeros(1)])
    system = xp.pad(xp.vstack([matrices.trace, stiffness]), ((0, 1), (0, 1)))
    sketch = xp.sin(xp.arange(1.0, 4 * n + 5) ** 2).reshape(n + 1, 4) / 2**0.5

    def stage(state: tuple[Array, Array, Array], tables: tuple) -> tuple:
        rows, roots, defects = state  # sqrt(mu) phi, and sqrt(mu); row n takes the padding
        equations, unknowns, solved = tables
        # Only compiled code needs the padding.
        if not is_traced(tables):
            equations, real = equations[equations < b + n], unknowns < n
            unknowns, solved = unknowns[real], solved[real]
            if not real.any():
                return state
        vertices = xp.where(equations < b, n, equations - b)
        rhs = modes.times_eigenvalues((roots[vertices, None] * rows[vertices]).T).T
        rhs = xp.where((equations < b)[:, None], modes.values.T[xp.minimum(equations, b - 1)], rhs)
        block = scale[equations, None] * system[equations]
        rhs = scale[equations, None] * rhs - (block / roots[None, :]) @ rows
        matrix = block[:, unknowns]
        if is_traced(tables):
            matrix = xp.vstack([matrix, xp.diag(1.0 * (unknowns == n))])
            rhs = xp.pad(rhs, ((0, len(unknowns)), (0, 0)))
        new = solve_tall(matrix, rhs)
        live = (solved < n)[:, None]
        new = xp.where(live, new, 0)
        overlaps = new @ rows.T
        defect = overlaps @ sketch / _norms(new)
        if reorthogonalise:
            new = new - overlaps @ rows
            new = new - new @ rows.T @ rows
        norms = _norms(new)
        new = _orthonormalised(new / norms) if reorthogonalise else new / norms
        roots = set_at(roots, solved, xp.where(live, 1 / norms, 1)[:, 0])
        return set_at(rows, solved, new), roots, set_at(defects, solved, defect)

    start = (xp.zeros((n + 1, n)), xp.ones(n + 1), xp.zeros((n + 1, 4)))
    rows, roots, defects = folded(stage, start, (plan.equations, plan.unknowns, plan.solved))
    mu, rows = roots[:n] ** 2, rows[:n].T
    moments = mu * (rows * modes.times_eigenvalues(rows)).sum(axis=0)
    imbalances = xp.where(plan.reached, (moments - diagonal) * scale[b:-1], 0)
    return Stripped(xp.where(plan.reached, mu, np.nan), defects[:n], imbalances)


_STRIP = {choice: dense(partial(_strip, choice)) for choice in (True, False)}


def _norms(rows: Float[Array, "k n"]) -> Float[Array, "k 1"]:
    squares = (rows**2).sum(axis=1, keepdims=True)
    return xp.sqrt(xp.where(squares > 0, squares, 1))


def _orthonormalised(rows: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """One Newton step towards the nearest orthonormal rows. It stays bounded on any input."""
    identity = xp.eye(len(rows))
    return 2 * solve_positive(identity + rows @ rows.T, rows)


def _assess(
    matrices: Matrices,
    data: Spectrum,
    plan: Plan,
    found: Stripped,
    given: Array,
    reorthogonalise: bool,
) -> Estimate:
    """Adds error bars and checks to the weights. `given` is the stated level of noise, or NaN."""
    (mu, defects, imbalances), n = found, len(found.mu)
    variances = rescaled(evident_noise(matrices, data), given)
    exact = level_of(variances) < EXACT

    def outputs(data: Spectrum) -> Stripped:
        return strip(matrices, Modes(*measured(data)), plan, reorthogonalise)

    count = xp.where(exact, ROUNDING_PROBES, probe_count(n))
    hidden = min(HIDDEN_RELATIVE / len(matrices.trace), 0.5) * variances[1] * np.array([1, 0])
    probed = probe(outputs, data, xp.maximum(variances + hidden, 1e-31), count, probe_count(n))
    factor, expected = probed.mu, xp.sqrt((probed.defects**2).sum(axis=(1, 2)))
    # Defects beyond what that noise accounts for show more noise, or wrong edge weights.
    defect = xp.sqrt((defects**2).sum(axis=1))
    telling = plan.reached & (expected > 0) & (defect < LOST_DEFECT)
    excess = xp.nanmedian(xp.where(telling.any(), xp.where(telling, defect / expected, np.nan), 1))
    inflation = xp.where(exact, 2 * xp.maximum(excess, 0.1), xp.where(excess > 2, excess, 1))
    # A weight's imbalance follows its error closely. It involves no other vertex, so it is a check
    # even where the stripping does not reach the whole graph.
    usual = xp.maximum(inflation, 1) * xp.sqrt((probed.imbalances**2).sum(axis=1))
    factor = factor * inflation * xp.where(exact, 1, growth(imbalances, usual))[:, None]
    std = xp.sqrt((factor**2).sum(axis=1))
    lost = ~((defect < LOST_DEFECT) & (std < LOST_STD * mu))
    # A defect that stands far above the general level points to a wrong edge weight there.
    lost |= defect > xp.maximum(BEYOND_NOISE * inflation * expected, ROUNDING_MISFIT)
    lost |= xp.abs(imbalances) > xp.maximum(BEYOND_NOISE * usual, ROUNDING_MISFIT)
    trusted = plan.reached & ~(plan.rests_on & lost[None, :]).any(axis=1)
    misfit, flags = forward_check(matrices, data, mu, variances, given)
    flags = flags | Flag.UNREACHED.where(~plan.reached.all())
    flags |= Flag.UNCERTAIN.where((plan.reached & ~trusted).any())
    budget, resolution = widened({}, NOISE, factor), xp.asarray(plan.reached, float)
    return Estimate(mu, budget, trusted, trusted, resolution, misfit, level_of(variances), flags)
