"""Error bars for a minimum of the wave misfit, and tests that its residual is noise."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..core.signs import random_signs
from ..forward.modes import Modes
from ..forward.nd import delayed_kernel
from ..forward.noise import measured
from ..forward.spectrum import Spectrum
from ..forward.wave import Signals
from ..graph.operators import matrices_of
from ..graph.stencil import push, springs_of, stiffness_diagonal
from .result import Flag
from .search import Candidate
from .uncertainty import free_inverse, misfit_flags, posterior, student_factor
from .variance import evident_noise, level_of, noise_draw, probe_count, rescaled, variance_at
from .verify import ROUNDING_MISFIT, forward_check
from .wave_misfit import Stage, WaveProblem, courant, jacobian, noise_of, penalty, residual

MOST_CG_STEPS, SMOOTHING_ROUNDS = 150, 12


@jax.jit(static_argnames="dense")
def assess(
    problem: WaveProblem,
    stage: Stage,
    theta: Float[Array, " n"],
    converged: Bool[Array, ""],
    given: Float[Array, ""],
    spectrum: Spectrum | None,
    dense: bool,
) -> Candidate:
    """`spectrum` is the origin of the data if they came from one: the noise is then its noise."""
    n, predicted = problem.free.sum(), problem.predict(theta, stage.source)
    errors = stage.weights * (predicted - stage.target)
    variances, values, typical = noise_of(problem, predicted)
    live = jnp.minimum(variance_at(variances, values, typical) * stage.weights**2, 1).sum()
    exact = level_of(variances) < ROUNDING_MISFIT
    freedom = jnp.maximum(jnp.where(exact, (values != 0).sum(), live) - n, 0)
    variances *= (freedom + n) / jnp.maximum(freedom, 1)
    if spectrum is None:
        misfit = level_of(variances)
        flags = misfit_flags(
            misfit, freedom, given, ~exact & _correlated(errors, n / jnp.sqrt(live))
        )
        variances = rescaled(variances, given)
        sizes = stage.weights * jnp.sqrt(variance_at(variances, values, typical))
        sizes *= jnp.where(given > 0, 1, student_factor(freedom))

        def draw(index: Array) -> Signals:
            return sizes * random_signs(index, sizes.shape)
    else:
        matrices, sizes = matrices_of(problem.graph), None
        variances = rescaled(evident_noise(matrices, spectrum), given)
        misfit, flags = forward_check(matrices, spectrum, jnp.exp(theta), variances, given)

        def draw(index: Array) -> Signals:
            def signals(*arrays: Array) -> Signals:
                T = predicted.shape[1] // 2 - 1
                return as_signals(
                    delayed_kernel(matrices.boundary_mu, Modes(*arrays), problem.dt, T)
                )

            change = noise_draw(spectrum, variances, index)
            return stage.weights * jax.jvp(signals, measured(spectrum), change)[1]

    if dense:
        columns = jacobian(problem, stage, theta)
        information, prior = columns @ columns.T, jax.hessian(penalty, 2)(problem, stage, theta) / 2
        if sizes is None:
            pulls = lax.map(
                lambda k: columns @ draw(k).ravel(), jnp.arange(probe_count(len(theta)))
            )
            scatter = pulls.T @ pulls / len(pulls)
        else:
            scatter = (columns * sizes.reshape(1, -1) ** 2) @ columns.T
        spread, resolution = posterior(information, scatter, prior, problem.free)
        # What is left of the way to the minimum is an error too.
        gradient = columns @ errors.ravel() + jax.grad(penalty, 2)(problem, stage, theta) / 2
        left = free_inverse(information + prior, problem.free)[0] @ gradient
        converged = (jnp.abs(left) < jnp.linalg.norm(spread, axis=1) + 1e-5).all()
        spread = jnp.column_stack([spread, left])
        std = jnp.linalg.norm(spread, axis=1)
    else:
        spread, std, resolution = _sampled(problem, stage, theta, draw)
    flags |= Flag.NOT_CONVERGED.where(~converged) | Flag.UNSTABLE.where(
        courant(problem, theta) >= 4
    )
    noise = level_of(variances)
    return Candidate(
        theta, spread, std, resolution, jnp.abs(spread).max(axis=1), misfit, noise, flags, stage
    )


def as_signals(kernel: Float[Array, "lags b b"]) -> Signals:
    """The responses to impulses at t = 1, without the direct term."""
    return jnp.pad(kernel[1:], ((2, 0), (0, 0), (0, 0))).transpose(2, 0, 1)


def _correlated(errors: Signals, allowance: Array) -> Bool[Array, ""]:
    """Model error is a wave, so it is correlated in time at lag 1 or 2; noise is not."""
    products = [errors[:, lag:] * errors[:, :-lag] for lag in (1, 2)]
    return jnp.array(
        [abs(p.sum()) > (5.5 + allowance) * jnp.sqrt((p**2).sum()) for p in products]
    ).any()


def _sampled(
    problem: WaveProblem, stage: Stage, theta: Array, draw: Callable[[Array], Signals]
) -> tuple[Float[Array, "n probes"], Float[Array, " n"], Float[Array, " n"]]:
    """Matrix-free error bars: refit draws of noise by conjugate gradients.

    Each refit starts as far off as the weights vary, so that directions which it fails to
    resolve keep a large error. The few samples are then pooled over neighbouring vertices.
    """

    def errors(theta: Array) -> Signals:
        return residual(problem, stage, theta)

    pull_back, variation = jax.vjp(errors, theta)[1], jnp.maximum(theta.std(), 0.2)
    prior, probes = stage.weak_prior + stage.own_prior, min(max(4000 // len(theta), 1), 8)

    def normal(v: Array) -> Array:
        return problem.free * (pull_back(jax.jvp(errors, (theta,), (v,))[1])[0] + prior * v)

    def refit(index: Array) -> Array:
        def step(state: tuple) -> tuple:
            count, x, rest, direction, _, _ = state
            image = normal(direction)
            length = rest @ rest / (direction @ image + 1e-300)
            x, new = x + length * direction, rest - length * image
            direction = new + new @ new / (rest @ rest + 1e-300) * direction
            check = count % 5 == 4
            moved = jnp.linalg.norm(x - state[4]) > 0.15 * jnp.linalg.norm(x)
            return count + 1, x, new, direction, jnp.where(check, x, state[4]), ~check | moved

        x = problem.free * variation * random_signs(index + probes, theta.shape)
        rest = problem.free * pull_back(draw(index))[0] - normal(x)
        start = (0, x, rest, rest, x, jnp.array(True))
        return lax.while_loop(lambda s: s[5] & (s[0] < MOST_CG_STEPS), step, start)[1]

    spread = lax.map(refit, jnp.arange(probes)).T / probes**0.5
    own = (spread**2).sum(axis=1)
    # A lone vertex that is badly resolved must not be averaged away.
    variance = jnp.maximum(_smoothed(problem, own), own / 4) * problem.free
    return spread, jnp.sqrt(variance), jnp.clip(1 - variance / variation**2, 0, 1)


def _smoothed(problem: WaveProblem, values: Float[Array, " n"]) -> Float[Array, " n"]:
    stencil = problem.stencil
    springs = springs_of(problem.graph.replace(ground=0.0), stencil, values.dtype)
    rate = 0.5 / (stiffness_diagonal(stencil, springs) + 1e-300)
    no_load = jnp.zeros((len(problem.graph.boundary), 1))
    field = values[stencil.order, None]
    field = lax.fori_loop(
        0, SMOOTHING_ROUNDS, lambda _, u: push(stencil, springs, rate, u, u, no_load), field
    )
    return field[stencil.row_of, 0]
