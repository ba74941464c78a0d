"""The misfit of wave data, and the stages by which a fit approaches it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float

from ..core.tracing import loop
from ..forward.nd import impulses
from ..forward.noise import rms
from ..forward.recording import as_neumann
from ..forward.stability import eigenvalue_ceiling, vertex_stiffness
from ..forward.wave import Signals, interior_response, wave_field
from ..graph.graph import Graph
from ..graph.stencil import Stencil
from .variance import QUIET, WEAK_PRIOR, fit_variances, level_of, on_ladder, variance_at, with_floor

FILTERED_STAGES, FINAL_STAGES = 9, 2
STAGES = FILTERED_STAGES + FINAL_STAGES
STAGE_PRIOR = 0.01


class WaveProblem(eqx.Module):
    """`observed` lacks the direct term, which is known; the sensors saw `observed + direct`.

    The unknowns x are theta = log mu, or with `bounds` its logit between them.
    """

    graph: Graph
    stencil: Stencil
    source: Signals
    observed: Signals
    direct: Signals | Float[Array, ""]
    dt: Float[Array, ""]
    free: Bool[Array, " n"]
    held: Float[Array, " n"]
    bounds: Float[Array, "2 n"] | None
    prior: tuple[Float[Array, " n"], Float[Array, ""]] | None
    independent_noise: bool = eqx.field(static=True)
    substeps: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)

    def theta(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        if self.bounds is not None:
            x = self.bounds[0] + (self.bounds[1] - self.bounds[0]) * jax.nn.sigmoid(x)
        return jnp.where(self.free, x, self.held)

    def unknowns(self, theta: Float[Array, " n"], margin: float = 1e-3) -> Float[Array, " n"]:
        if self.bounds is None:
            return theta
        share = (theta - self.bounds[0]) / (self.bounds[1] - self.bounds[0])
        return jax.scipy.special.logit(jnp.clip(share, margin, 1 - margin))

    def predict(self, theta: Float[Array, " n"], source: Signals) -> Signals:
        mu = jnp.exp(theta)
        return interior_response(
            self.graph, mu, source, self.dt, self.stencil, self.substeps, self.mesh
        )


class Stage(NamedTuple):
    """A least-squares problem. The scheme is time-invariant, so a filter on the residual is
    applied once, to the source and the data, and costs nothing per step."""

    source: Signals
    target: Signals
    weights: Signals
    weak_prior: Float[Array, ""]
    own_prior: Float[Array, ""]
    size: Float[Array, ""]
    final: Bool[Array, ""]


def residual(problem: WaveProblem, stage: Stage, theta: Array) -> Signals:
    return stage.weights * (problem.predict(theta, stage.source) - stage.target)


def jacobian(problem: WaveProblem, stage: Stage, theta: Array) -> Float[Array, "n rows"]:
    """The derivative of the flattened residual, a row for each vertex."""
    (_, steps, b), n = stage.source.shape, len(theta)
    if problem.substeps > 1 or steps > 4 * b or problem.mesh is not None:
        return jax.vmap(
            lambda v: jax.jvp(lambda x: residual(problem, stage, x), (theta,), (v,))[1].ravel()
        )(jnp.eye(n))
    # A change of mass at x is a force there, -d mu D_tt u. By reciprocity, its echo at the
    # boundary is a convolution with the waves that impulses at the boundary send to x.
    mu, pings = jnp.exp(theta), as_neumann(problem.graph, impulses(b, steps - 1))
    waves = wave_field(
        problem.graph, mu, jnp.concatenate([pings, stage.source]), problem.dt, problem.stencil
    )
    waves = waves[..., :n].transpose(2, 0, 1)
    forces = jnp.diff(waves[:, b:], 2, axis=2) * (-mu / problem.dt**2)[:, None, None]
    lags = np.maximum(np.arange(steps)[:, None] - np.arange(steps - 2)[None, :], 0)
    echoes = jnp.einsum("xsk,xktz->xstz", forces, waves[:, :b].transpose(0, 2, 1)[:, lags.T])
    return (stage.weights[None] * echoes).reshape(n, -1)


def penalty(problem: WaveProblem, stage: Stage, theta: Array) -> Float[Array, ""]:
    if problem.prior is None:
        return stage.weak_prior * ((theta - theta.mean()) ** 2).sum()
    return (stage.weak_prior + stage.own_prior) * ((theta - problem.prior[0]) ** 2).sum()


def cost(problem: WaveProblem, stage: Stage, theta: Array) -> Float[Array, ""]:
    return (residual(problem, stage, theta) ** 2).sum() + penalty(problem, stage, theta)


def schedules(steps: int) -> Float[np.ndarray, "routes 2 stages"]:
    """The width of the low-pass filter, and the share of the record, at each filtered stage.

    The routes open the band, lengthen the window, or do both.
    """
    widths = np.append(np.geomspace(max(steps / 24, 1), 0.8, FILTERED_STAGES - 1), 0)
    shares = np.geomspace(min(max(2 / steps, 1 / 24), 1), 1, FILTERED_STAGES)
    return np.array(
        [[widths, np.ones_like(shares)], [0 * widths, shares], [widths / 3, shares**0.5]]
    )


def _filtered(problem: WaveProblem, width: Array, share: Array) -> tuple[Signals, Signals, Array]:
    """Source, data and taper after a causal Gaussian and a second difference.

    The difference removes the drift of the zero mode, which would swamp the waves.
    """
    steps = problem.source.shape[1]
    t = jnp.arange(steps, dtype=float)
    bell = jnp.exp(-(((t - jnp.round(2.5 * width)) / (width + 1e-3)) ** 2) / 2)
    response = jnp.fft.rfft(jnp.convolve(bell, jnp.array([1.0, -2, 1])), 2 * steps + 2)

    def apply(signals: Signals) -> Signals:
        spectrum = jnp.fft.rfft(signals.at[:, 0].set(0), 2 * steps + 2, axis=1)
        return jnp.fft.irfft(spectrum * response[None, :, None], axis=1)[:, :steps]

    energy = jnp.cumsum((problem.source**2).sum(axis=(0, 2)))
    onset = jnp.argmax(energy > 1e-2 * energy[-1]) + 2.5 * width
    length = share * jnp.maximum(steps - onset, 1) + 1
    taper = jnp.sin(jnp.pi / 2 * jnp.clip(4 * (1 - (t - onset) / length), 0, 1)) ** 2
    return apply(problem.source), apply(problem.observed), taper[None, :, None]


def noise_of(
    problem: WaveProblem, predicted: Signals, share: Array | float = 1.0
) -> tuple[Array, Signals, Array]:
    """The variances that the residual shows, the values that they refer to, and their rms."""
    values, typical = predicted + problem.direct, rms(problem.observed + problem.direct)
    squares = (predicted - problem.observed) ** 2
    return fit_variances(squares, values**2, typical**2, share), values, typical


@jax.jit
def stage_at(problem: WaveProblem, theta: Array, width: Array, share: Array, final: Array) -> Stage:
    """A filtered stage; or, if `final`, the raw data weighted by the noise seen at theta."""
    source, target, taper = _filtered(problem, width, share)
    source, target = (
        jnp.where(final, problem.source, source),
        jnp.where(final, problem.observed, target),
    )
    predicted = problem.predict(theta, source)
    variances, values, typical = noise_of(problem, predicted)
    plain = (level_of(variances) < QUIET) | (not problem.independent_noise)
    level = jnp.maximum(rms(predicted - target) / typical, 1e-13)
    variances = with_floor(variances).at[0].max(1e-3 * variances[1])
    variances = on_ladder(jnp.where(plain, level**2 * jnp.array([0, 1.0]), variances))
    # A filtered stage is scaled as if its misfit were noise, which sets the priors' strength.
    taper /= rms(taper * (predicted - target)) + 1e-13 * rms(target)
    weights = jnp.where(final, jax.lax.rsqrt(variance_at(variances, values, typical)), taper)
    weak = jnp.where(
        final, WEAK_PRIOR * (problem.prior is None), STAGE_PRIOR * target.size / len(theta)
    )
    own = jnp.float64(0) if problem.prior is None else problem.prior[1] ** -2
    return Stage(source, target, weights, weak, own, ((weights * target) ** 2).sum(), final)


def _stable_floor(problem: WaveProblem) -> Float[Array, " n"]:
    step = problem.dt / problem.substeps
    return jnp.log(0.51 * step**2 * vertex_stiffness(problem.graph, problem.stencil) + 1e-300)


def courant(problem: WaveProblem, theta: Array) -> Float[Array, ""]:
    """dt^2 lambda_max, or an upper bound where that is safely below 4."""
    step = problem.dt / problem.substeps
    return step**2 * eigenvalue_ceiling(problem.graph, jnp.exp(theta), problem.stencil, step)


@jax.jit
def stabilised(problem: WaveProblem, theta: Array) -> Float[Array, " n"]:
    """Raise the lightest weights just until the step is stable."""
    floor = _stable_floor(problem)

    def lift(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share, theta = state
        return 2 * share, theta + share * jnp.maximum(floor - theta, 0) * problem.free

    start = (jnp.float64(1 / 64), theta)
    return loop(lambda s: (s[0] <= 1) & (courant(problem, s[1]) >= 4), lift, start)[1]


@jax.jit
def best_constant(problem: WaveProblem) -> Float[Array, " n"]:
    """The constant that best explains the early, low-passed data; raised where unstable."""
    source, target, taper = _filtered(
        problem, jnp.float64(problem.source.shape[1] / 32), jnp.float64(0.15)
    )
    floor = _stable_floor(problem)

    def at(level: Array) -> Array:
        return jnp.where(problem.free, jnp.maximum(level, floor), problem.held)

    def error(level: Array) -> Array:
        # Over both sizes, or a huge mass that barely moves would beat one slightly out of phase.
        model, data = taper * problem.predict(at(level), source), taper * target
        return rms(model - data) / jnp.hypot(rms(model), rms(data))

    def zoom(span: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        levels = jnp.linspace(*span, 17)
        best, gap = levels[jnp.nanargmin(jax.lax.map(error, levels))], levels[1] - levels[0]
        return (best - gap, best + gap), None

    low, high = jax.lax.scan(zoom, (jnp.median(floor) - 2, floor.max() + 12), length=2)[0]
    return at((low + high) / 2)
