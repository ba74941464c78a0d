"""A misfit for complete spectra that needs no pairing of modes.

It compares F(z) = sum_j phi_j phi_j' / (lambda_j - z) at complex z spread over the spectrum.
Far from the real axis F is smooth in mu, so a fit can start from afar. With
G = (K - z M)^-1 C', dF / d log mu_x is z mu_x G_x G_x', which has rank one: the normal matrix
is then a Hadamard square, and no Jacobian is ever formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..forward.modes import Modes, eigenpairs
from ..graph.operators import Matrices
from .descent import FIRST_DAMPING, Anchor, advance, centring, chunk_for, first_anchor, iterate
from .method import Monitor

NODES = 24
# How many bands share the spectrum, stage by stage.
SHARPNESS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
STEPS_PER_STAGE = 30
PRIOR = 0.5
# Directions on the boundary with less than this share of a band's mean energy are not boosted.
FAINT = 0.02


class Bands(NamedTuple):
    shifts: Complex[Array, " nodes"]
    whiteners: Float[Array, "nodes b b"]


def bands_of(data: Modes, sharpness: Float[Array, ""] | float) -> Bands:
    """Centred on quantiles of the data's ascending eigenvalues, each whitened by its energy.

    Whitening boosts the faint combinations of sensors, which are those that see deepest.
    """
    centres = (jnp.arange(NODES) + 0.5) / NODES
    edges = jnp.clip(centres[None, :] + jnp.array([[-1], [0], [1]]) / sharpness / 2, 0, 1)
    ranks = jnp.round(edges * (len(data.eigenvalues) - 1)).astype(int)
    low, middle, high = data.eigenvalues[ranks]
    # A band on a zero eigenvalue would see nothing but its noise.
    first = jnp.argmax(data.eigenvalues > 1e-9 * data.eigenvalues[-1])
    middle = jnp.maximum(middle, jnp.abs(data.eigenvalues[jnp.maximum(first, 1)]))
    width = jnp.clip((high - low) / 2, middle / sharpness / 4, 4 * middle / sharpness)
    shifts = lax.complex(middle, width + 1e-12 * jnp.abs(data.eigenvalues).max() + 1e-100)
    energy = jnp.einsum("zj,js,jt->zst", _poles(data, shifts).imag, data.values, data.values)
    identity = jnp.broadcast_to(jnp.eye(energy.shape[1]), energy.shape)
    floor = FAINT * jnp.trace(energy, axis1=1, axis2=2)[:, None, None] / energy.shape[1] + 1e-300
    factors = jnp.linalg.cholesky(energy + floor * identity)
    return Bands(shifts, jax.scipy.linalg.solve_triangular(factors, identity, lower=True))


def _poles(modes: Modes, shifts: Complex[Array, " nodes"]) -> Complex[Array, "nodes modes"]:
    return 1 / (modes.eigenvalues[None, :] - shifts[:, None])


def _green(left: Array, modes: Modes, bands: Bands) -> Complex[Array, "nodes k b"]:
    """sum_j left[:, j] (whitened phi_j)' / (lambda_j - z), by real products alone."""
    whitened, poles = _whitened(modes, bands), _poles(modes, bands.shifts)[:, :, None]
    return lax.complex(left @ (poles.real * whitened), left @ (poles.imag * whitened))


def _whitened(modes: Modes, bands: Bands) -> Float[Array, "nodes modes b"]:
    return jnp.einsum("js,zts->zjt", modes.values, bands.whiteners)


def response(modes: Modes, bands: Bands) -> Complex[Array, "nodes b b"]:
    return _green(_whitened(modes, bands).transpose(0, 2, 1), modes, bands)


def squared_norm(array: Array) -> Float[Array, ""]:
    return (array.real**2 + array.imag**2).sum()


class _Problem(NamedTuple):
    matrices: Matrices
    data: Modes
    free: Bool[Array, " n"]


class _State(NamedTuple):
    anchor: Anchor
    trial: Float[Array, " n"]
    prior: Float[Array, ""]
    stage: Int[Array, ""]
    steps: Int[Array, ""]
    misfit: Float[Array, ""]
    done: Bool[Array, ""]


def fit_bands(
    matrices: Matrices,
    data: Modes,
    free: Bool[Array, " n"],
    theta: Float[Array, " n"],
    monitor: Monitor,
) -> Float[Array, " n"]:
    """Log weights near enough to the truth for the modes to be paired."""
    n, b = data.values.shape

    def report(state: _State, misfits: Array) -> None:
        monitor.report("modal-fit", 0, misfits, state.anchor.theta)

    chunk = chunk_for(12 * NODES * n * n * b + 10 * n**3)
    return iterate(_step, _Problem(matrices, data, free), _start(theta), chunk, report).anchor.theta


@jax.jit
def _start(theta: Array) -> _State:
    zero, one = jnp.int32(0), jnp.float64(1)
    return _State(first_anchor(theta), theta, one, zero, zero, one, jnp.array(False))


def _step(problem: _Problem, state: _State) -> _State:
    matrices, data, free = problem
    theta, n = state.trial, len(free)
    bands = bands_of(data, jnp.array(SHARPNESS)[state.stage])
    target = response(data, bands)
    modes, vectors = eigenpairs(matrices, jnp.exp(theta))
    residual = response(modes, bands) - target
    misfit, deviation = squared_norm(residual), centring(n) @ theta

    def add_node(total: tuple[Array, Array], node: tuple) -> tuple[tuple[Array, Array], None]:
        shift, green, error = node
        parts = jnp.hstack([green.real, green.imag])
        real, imag = parts @ parts.T, jnp.hstack([green.imag, -green.real]) @ parts.T
        gradient = (shift * (green @ error.conj() * green).sum(axis=1)).real
        return (total[0] + gradient, total[1] + jnp.abs(shift) ** 2 * (real**2 - imag**2)), None

    nodes = (bands.shifts, _green(vectors[None], modes, bands), residual)
    # In proportion to the misfit: it holds the early stages back, and fades as they succeed.
    prior = PRIOR * misfit / n
    gradient, normal = lax.scan(add_node, (prior * deviation, prior * centring(n)), nodes)[0]
    gain = 1 - (misfit + state.prior * theta @ deviation) / state.anchor.cost
    accepted, cost = gain > 0, misfit + prior * theta @ deviation
    linearised = (theta, cost, gradient * free, normal * jnp.outer(free, free))
    anchor, trial, stalled = advance(state.anchor, accepted, linearised)

    relative = jnp.where(accepted, jnp.sqrt(misfit / squared_norm(target)), state.misfit)
    over = (
        (accepted & (gain < 0.02) & (anchor.damping < FIRST_DAMPING))
        | stalled
        | (state.steps >= STEPS_PER_STAGE)
    )
    stage = state.stage + over
    return _State(
        anchor=anchor._replace(cost=jnp.where(over, jnp.inf, anchor.cost)),
        trial=jnp.where(over, anchor.theta, trial),
        prior=jnp.where(accepted, prior, state.prior),
        stage=stage,
        steps=jnp.where(over, 0, state.steps + 1),
        misfit=relative,
        done=(stage >= len(SHARPNESS)) | (relative < 1e-9),
    )
