"""Waves as a kind of data: first filtered, with ever more band or time, and then as they are.

The scheme is time-invariant, so a filter on the residual is applied once, to the source and the
data, and costs nothing in each step.
"""

from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from ...core.arrays import kernel, pytree, static, xp
from ...core.tracing import entry
from ...forward.nd import impulses
from ...forward.recording import as_neumann
from ...forward.stability import eigenvalue_ceiling
from ...forward.wave import Signals, direct_term, interior_response, wave_field
from ...graph.graph import Coefficients
from ...graph.stencil import Stencil, push, springs_of, stiffness_diagonal
from ..explicit.verify import ROUNDING_MISFIT
from ..fit.model import Comparison, Fit, Linear, Model, Objective, Point, normal_equations
from ..fit.noise import FLOOR, Noise, Scales
from ..fit.unknowns import WEAK_PRIOR_STD, Parameters, Unknowns, Vector
from ..result import Flag
from .filters import FILTERED_STAGES, filtered
from .starts import stabilised

# The closed-form Jacobian is the cheaper one while the record has at most so many steps for each
# boundary vertex.
SHORT_RECORD = 4
# A correlation of this many standard deviations is no chance.
CORRELATION_ALARM = 5.5
# The residual of a filtered stage is worth this many independent values for each weight.
EARLY_WORTH = 50.0
SMOOTHING_ROUNDS = 12


class WaveStage(NamedTuple):
    """`schedule` is the width of the filter and the share of the record at each filtered stage."""

    number: Int[Array, ""]
    final: Bool[Array, ""]
    restraint: Float[Array, ""]
    schedule: Float[Array, "stages 2"]
    source: Signals
    target: Signals
    taper: Float[Array, "1 steps 1"]


@pytree
class WaveModel(Model):
    """`source` is Neumann data. `direct` says which instant term the `observed` signals hold: none,
    that on a boundary, or that at sensors."""

    stencil: Stencil
    boundary_mu: Float[Array, " b"]
    source: Signals
    observed: Signals
    dt: Float[Array, ""]
    stated: Float[Array, " 1"]
    edges: int = static()
    direct: Literal["none", "boundary", "sensors"] = static()
    substeps: int = static()
    mesh: Mesh | None = static()

    def network(self, parameters: Parameters) -> Coefficients:
        springs = parameters.springs
        return Coefficients(springs[: self.edges], self.boundary_mu, springs[self.edges :])

    def gains(self, parameters: Parameters) -> tuple[Float[Array, " b"], Float[Array, " b"]]:
        """Those of the sensors and of the drives."""
        return xp.exp(parameters.sensor_gains), xp.exp(parameters.drive_gains)

    def instant(self, parameters: Parameters, source: Signals) -> Signals:
        if self.direct == "none":
            return jnp.zeros_like(source)
        return direct_term(self.network(parameters), source, self.stencil, self.direct == "sensors")

    def predict(self, parameters: Parameters, source: Signals) -> Signals:
        sensors, drives = self.gains(parameters)
        source, mu = drives[None, None] * source, jnp.exp(parameters.log_mu)
        inside = interior_response(
            self.network(parameters), mu, source, self.dt, self.stencil, self.substeps, self.mesh
        )
        return sensors[None, None] * (inside + self.instant(parameters, source))

    def courant(self, parameters: Parameters) -> Float[Array, ""]:
        """dt^2 lambda_max, or an upper bound where that is safely below 4."""
        return _courant(self.network(parameters), parameters.log_mu, self.stencil, self.step)

    @property
    def step(self) -> Float[Array, ""]:
        return self.dt / self.substeps

    def stage(self, schedule: Float[Array, "stages 2"], index: Any) -> WaveStage:
        final = index >= FILTERED_STAGES
        width, share = entry(schedule, xp.minimum(index, FILTERED_STAGES - 1))
        signals = filtered(self.source, self.observed, width, share, final)
        return WaveStage(index, final, ~final * WEAK_PRIOR_STD**-2, schedule, *signals)

    def next_stage(self, fit: Fit, steady: Bool[Array, ""]) -> WaveStage:
        return self.stage(fit.stage.schedule, xp.minimum(fit.stage.number + 1, FILTERED_STAGES + 1))

    def own_stage(self, stage: WaveStage) -> WaveStage:
        return stage._replace(source=self.source, target=self.observed)

    def compare(self, parameters: Parameters, stage: WaveStage) -> Comparison:
        return _compare(self, parameters, stage)

    def scales(self, comparison: Comparison, stage: WaveStage) -> Scales:
        typical = ((stage.taper * stage.target) ** 2).mean() + 1e-300
        relative = xp.where(stage.final, comparison.predicted**2, typical)
        early_worth = EARLY_WORTH * len(self.stencil.order) / relative.size
        return Scales(
            relative, typical, FLOOR * typical, worth=xp.where(stage.final, 1, early_worth)
        )

    def linearise(self, objective: Objective, point: Point, emphasis: Any = 1.0) -> Linear:
        _, steps, b = self.source.shape
        emphasis = emphasis + xp.zeros_like(objective.weights)
        plain = self.substeps == 1 and self.mesh is None and not objective.unknowns.tolerances
        if plain and steps <= SHORT_RECORD * b:
            return _by_reciprocity(objective, point.x, point.comparison.error, emphasis)
        return super().linearise(objective, point, emphasis)

    def admissible(self, unknowns: Unknowns, x: Vector) -> Vector:
        return stabilised(self, unknowns, x)

    def own_flags(self, objective: Objective, fit: Fit, noise: Noise) -> Int[Array, ""]:
        allowance = len(fit.point.x) / xp.sqrt(noise.freedom.sum() + len(fit.point.x))
        correlated = _is_correlated(fit.weights * fit.point.comparison.error, allowance)
        structured = Flag.STRUCTURED.where(correlated & (noise.misfit > ROUNDING_MISFIT))
        return structured | self.instability(objective, fit)

    def instability(self, objective: Objective, fit: Fit) -> Int[Array, ""]:
        return Flag.UNSTABLE.where(self.courant(objective.unknowns.parameters(fit.point.x)) >= 4)

    def pooled(self, variance: Float[Array, " n"], parameters: Parameters) -> Float[Array, " n"]:
        network, stencil = self.network(parameters), self.stencil
        network = network._replace(ground=0 * network.ground)
        springs = springs_of(network, stencil, variance.dtype)
        rate = 0.5 / (stiffness_diagonal(stencil, springs) + 1e-300)
        no_load = jnp.zeros((len(self.boundary_mu), 1))

        def diffuse(_: int, field: Array) -> Array:
            return push(stencil, springs, rate, field, field, no_load)

        field = lax.fori_loop(0, SMOOTHING_ROUNDS, diffuse, variance[stencil.order, None])
        return field[stencil.row_of, 0]


@kernel
def _compare(model: WaveModel, parameters: Parameters, stage: WaveStage) -> Comparison:
    predicted = model.predict(parameters, stage.source)
    return Comparison(predicted, stage.taper * (predicted - stage.target))


@kernel
def _courant(network: Coefficients, log_mu: Array, stencil: Stencil, step: Array) -> Array:
    return step**2 * eigenvalue_ceiling(network, jnp.exp(log_mu), stencil, step)


@kernel
def _by_reciprocity(objective: Objective, x: Vector, error: Signals, emphasis: Signals) -> Linear:
    """A change of mass at x is a force there, -d mu D_tt u. Its echo at the boundary is a
    convolution with the waves that impulses at the boundary send to x."""
    model, unknowns, stage, weights = objective
    assert isinstance(model, WaveModel)
    (_, steps, b), parameters = stage.source.shape, unknowns.parameters(x)
    network, mu = model.network(parameters), jnp.exp(parameters.log_mu)
    sources = jnp.concatenate([as_neumann(network, impulses(b, steps - 1)), stage.source])
    waves = wave_field(network, mu, sources, model.dt, model.stencil)
    waves = waves[..., : len(mu)].transpose(2, 0, 1)
    forces = jnp.diff(waves[:, b:], 2, axis=2) * (-mu / model.dt**2)[:, None, None]
    lags = np.maximum(np.arange(steps)[:, None] - np.arange(steps - 2)[None, :], 0)
    echoes = jnp.einsum("xsk,xktz->xstz", forces, waves[:, :b].transpose(0, 2, 1)[:, lags.T])
    columns = ((stage.taper * weights)[None] * echoes).reshape(len(mu), -1)
    linear = normal_equations(columns, weights * error, emphasis)
    if unknowns.are_log_weights:
        return linear
    slopes = unknowns.log_mu_change(x, jnp.eye(len(x)))
    return Linear(linear.gradient @ slopes, slopes.T @ linear.normal @ slopes)


def _is_correlated(errors: Signals, allowance: Float[Array, ""]) -> Bool[Array, ""]:
    """Model error is a wave, so it is correlated in time at lag 1 or 2; noise is not."""
    products = [errors[:, lag:] * errors[:, :-lag] for lag in (1, 2)]
    scores = xp.stack([abs(p.sum()) / xp.sqrt((p**2).sum()) for p in products])
    return (scores > CORRELATION_ALARM + allowance).any()
