"""A surrogate misfit for a complete spectrum, which needs no pairing and so can start from afar.

It fits the resolvent at the sensors, F(z) = sum_j phi_j phi_j' / (lambda_j - z), at complex z that
move towards the real axis from stage to stage. Each z sees one band of the modes.

With G = (K - z M)^-1 C', a log weight changes F by z mu_x G_x G_x', and a spring by -g g', where
g is the difference of G across it. Both have rank one, so the normal matrix is a Hadamard square
and no Jacobian is formed. Gains, and the static part of G, are left to the stages that follow.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ...core.arrays import dense, pytree, xp
from ...core.tracing import entry, summed, when
from ...estimation.blocks import Parameters
from ...estimation.likelihood import (
    Budget,
    Comparison,
    Linear,
    Point,
    Staged,
    Term,
    TermFit,
    pulled_back,
)
from ...estimation.noise import Leverage, Scales
from ...forward.bands import NODES, Bands, bands_of, green, response, squared_norms
from ...forward.modes import Modes, eigenpairs
from ...graph.condensation import Wiring, condense
from ...graph.operators import Matrices
from .columns import Springs, chain_matrix, moving_springs
from .schedules import EARLY_PRIOR_STD

# A schedule has a row for each stage: how many bands would cover the spectrum, and the share of the
# spectrum that is fitted. This one fits all of it, in ever narrower bands.
SHARPENING = np.column_stack([2.0 ** np.arange(6), np.ones(6)])
# This one first takes in more of the spectrum, from below, and then narrows the bands.
WIDENING = np.column_stack([[8, 8, 8, 8, 8, 8, 16, 32], [*np.linspace(0.2, 1, 6), 1, 1]])
# The shorter schedule is padded at its front, so that a traced index can choose between them.
SCHEDULES = np.stack([np.pad(SHARPENING, ((2, 0), (0, 0)), "edge"), WIDENING])
# The row at which each schedule begins, after its padding.
FIRST_STAGES = np.array([2, 0])
STAGES = len(WIDENING)
# The effective sample size of the residual, for each weight.
EARLY_SAMPLES = 300.0
# A stage that still gains is repeated up to this often, since the prior weakens with the misfit.
MOST_REPEATS = 3


class ResolventStage(NamedTuple):
    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    schedule: Int[Array, ""]
    repeats: Int[Array, ""]
    bands: Bands
    target: Complex[Array, "nodes b b"]


class _Detail(NamedTuple):
    modes: Modes
    vectors: Float[Array, "n n"]
    error: Complex[Array, "nodes b b"]


@pytree
class ResolventLikelihood(Staged):
    """The residual has one value for each z, the norm of the error in F(z). All have the same
    weight, so the entries of F are needed only for the normal equations."""

    wiring: Wiring
    data: Modes
    stated: Float[Array, " 1"]
    budget: ClassVar[Budget] = Budget(stage_steps=30, stage_gain=0.01)

    def first_stage(self, schedule: Any) -> ResolventStage:
        return self._stage(schedule, entry(FIRST_STAGES, schedule))

    def _stage(self, schedule: Any, index: Any) -> ResolventStage:
        view = _bands_and_target(
            self.data, *entry(entry(SCHEDULES, schedule), xp.minimum(index, STAGES - 1))
        )
        restraint, repeats = xp.asarray(EARLY_PRIOR_STD**-2), xp.asarray(0)
        return ResolventStage(index, index >= STAGES, restraint, schedule, repeats, *view)

    def next_stage(self, fit: TermFit, steady: Bool[Array, ""]) -> ResolventStage:
        stage = fit.stage
        over = steady | (stage.repeats >= MOST_REPEATS)
        again = stage._replace(repeats=stage.repeats + 1)
        return when(over, lambda _: self._stage(stage.schedule, stage.number + 1), again)

    def compare(self, parameters: Parameters, stage: ResolventStage) -> Comparison:
        network = condense(self.wiring, parameters["springs"])
        matrices = Matrices(network.stiffness, network.trace, xp.ones(len(network.trace)))
        return _compare(matrices, parameters["log_mu"], stage.bands, stage.target)

    def scales(self, comparison: Comparison, stage: ResolventStage) -> Scales:
        size = (xp.abs(stage.target) ** 2).sum() / NODES * np.ones(NODES)
        return Scales(size, size, effective_share=EARLY_SAMPLES * self.wiring.weighted / NODES)

    def linearise(self, term: Term, point: Point, emphasis: Any = 1.0) -> Linear:
        unknowns, parameters = term.unknowns, term.unknowns.parameters(point.x)
        springs, bands = moving_springs(self.wiring, unknowns, parameters), term.stage.bands
        gradient, normal = _normal(point.comparison.detail, bands, parameters["log_mu"], springs)
        weight = term.weights[0] ** 2
        linear = Linear(weight * gradient, weight * normal)
        return pulled_back(linear, chain_matrix(unknowns, point.x, gains=False))

    def leverage(self, term: Term, point: Point, inverse: Any) -> Leverage:
        return self.no_leverage()


@dense
def _bands_and_target(
    data: Modes, sharpness: Array, share: Array
) -> tuple[Bands, Complex[Array, "nodes b b"]]:
    bands = bands_of(data, sharpness, share)
    return bands, response(data, bands)


@dense
def _compare(matrices: Matrices, log_mu: Array, bands: Bands, target: Array) -> Comparison:
    modes, vectors = eigenpairs(matrices, xp.exp(log_mu))
    predicted = response(modes, bands)
    error = predicted - target
    size, distance = (xp.sqrt(squared_norms(x)) for x in (predicted, error))
    return Comparison(size, distance, _Detail(modes._replace(coupling=None), vectors, error))


@dense
def _normal(
    detail: _Detail, bands: Bands, log_mu: Float[Array, " n"], springs: Springs | None
) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    components = detail.vectors
    if springs is not None:
        components = xp.vstack([components, springs.stretches(detail.vectors, log_mu)])
    p = len(components)
    is_weight = xp.arange(p) < len(log_mu)

    def of_node(node: tuple) -> tuple[Array, Array]:
        shift, vectors, error = node
        # Scaling g by the square root of its factor, z or -1, makes each change of F just g g'.
        g = xp.where(is_weight, xp.sqrt(shift), 1j)[:, None] * vectors
        parts, cross = xp.hstack([g.real, g.imag]), g.imag @ g.real.T
        real, imag = parts @ parts.T, cross - cross.T
        # Re(g' conj(error) g), by real products: XLA's complex ones are slow on the CPU.
        form = xp.vstack(
            [xp.hstack([error.real, error.imag]), xp.hstack([error.imag, -error.real])]
        )
        return (parts @ form * parts).sum(axis=1), real**2 - imag**2

    nodes = (bands.shifts, green(components[None], detail.modes, bands), detail.error)
    return summed(of_node, nodes, (xp.zeros(p), xp.zeros((p, p))))
