"""The scheme is stable for dt^2 lambda_max < 4. Only a small graph gets a dense matrix here."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..core.checks import require
from ..core.conventions import conventional
from ..core.linalg import eigvalsh
from ..core.tracing import frozen, when
from ..graph.graph import Coefficients, Graph, checked_mu
from ..graph.stencil import (
    Stencil,
    coefficients_of,
    push,
    springs_of,
    stencil_of,
    stiffness_diagonal,
)
from .damped_march import scaled
from .damping import Damping, Rates, rates_of

# dt^2 lambda_max of a chosen step lies within 9% below this: stable, and well conditioned.
COURANT_TARGET = 3.83
QUICK_ITERATIONS, CAREFUL_ITERATIONS = 48, 400


@conventional
def stable_step(graph: Graph, mu: Any, *, damping: Damping | None = None) -> Float[Array, ""]:
    """Choose a time step at which the wave scheme is stable, close to the longest there is.

    The scheme is stable for dt^2 lambda_max < 4, where lambda_max is the largest eigenvalue. The
    step that is chosen has

        3.5 < dt (dt + 2 r) lambda_max < 3.9

    where r is the largest ratio of damping to stiffness in any spring, and 0 without damping. The
    step is piecewise constant in the input, so its derivative is zero.

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        damping: The viscous damping, as a `Damping`. By default there is none.

    Returns:
        The step, as a scalar.

    Examples:
        Four times the weights allow twice the step:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> mu = np.array([1.0, 2.0, 3.0])
        >>> print(f"{gj.stable_step(graph, mu):.2f} {gj.stable_step(graph, 4 * mu):.2f}")
        1.24 2.48
    """
    mu = checked_mu(graph, mu)
    largest = largest_eigenvalue(graph, mu)
    if (rates := rates_of(graph, mu, damping)) is not None:
        # The step at which dt (dt + 2 rate) lambda_max meets the target.
        rate = rates.springs.max()
        largest = COURANT_TARGET / (jnp.sqrt(rate**2 + COURANT_TARGET / largest) - rate) ** 2
    return step_for(largest)


def largest_eigenvalue(graph: Graph, mu: Float[Array, " n"]) -> Float[Array, ""]:
    network, stencil = frozen(coefficients_of(graph)), stencil_of(graph._topology)
    return _largest_eigenvalue(network, frozen(mu), stencil, 2 * QUICK_ITERATIONS)


def stiffened(graph: Graph | Coefficients, rates: Rates | None, dt: Array) -> Graph | Coefficients:
    """The undamped network that is stable at the same steps."""
    return graph if rates is None else scaled(graph, 1 + 2 * rates.springs / dt)


@jax.jit
def step_for(largest: Float[Array, ""], target: float = COURANT_TARGET) -> Float[Array, ""]:
    # Rounded to a ladder, so that it has no derivative and small changes of data keep it.
    rung = jnp.floor(8 * jnp.log2(target / jnp.where(largest > 0, frozen(largest), target)))
    return jnp.exp2(rung / 16)


def require_stable(dt: Float[Array, ""], largest: Float[Array, ""]) -> Float[Array, ""]:
    def message(dt: Any, largest: Any) -> str:
        return (
            f"The time step dt = {dt:.6g} is unstable: dt^2 lambda_max is {dt**2 * largest:.4g}, "
            f"and must be below 4. The largest stable step is {2 / largest**0.5:.6g}. Use a "
            "smaller dt, or substeps."
        )

    # NaN is let through: it comes from a bad weight, which has its own message.
    return require(dt, ~(dt**2 * largest >= 4), message, dt, largest)


@jax.jit
def eigenvalue_ceiling(
    graph: Graph | Coefficients, mu: Float[Array, " n"], stencil: Stencil, dt: Float[Array, ""]
) -> Float[Array, ""]:
    """lambda_max, as precisely as it takes to decide whether dt is stable."""
    graph, mu, dt = frozen((graph, mu, dt))
    value = 2 * (vertex_stiffness(graph, stencil).astype(mu.dtype) / mu).max()  # Gershgorin
    for iterations, alarm in ((QUICK_ITERATIONS, 4), (CAREFUL_ITERATIONS, 3.96)):
        value = when(
            dt**2 * value >= alarm,
            lambda _, count=iterations: _largest_eigenvalue(graph, mu, stencil, count),
            value,
        )
        if len(mu) <= iterations:  # the value is then exact
            break
    return value


@jax.jit
def vertex_stiffness(graph: Graph | Coefficients, stencil: Stencil) -> Float[Array, " n"]:
    """The diagonal of K. Any mu above dt^2 / 2 times this is stable; none below half that is."""
    springs = springs_of(graph, stencil, graph.weights.dtype)
    return stiffness_diagonal(stencil, springs)[stencil.row_of]


@jax.jit(static_argnames="iterations")
def _largest_eigenvalue(
    graph: Graph | Coefficients, mu: Float[Array, " n"], stencil: Stencil, iterations: int
) -> Float[Array, ""]:
    """Lanczos. Lost orthogonality repeats converged values, and does the largest no harm.

    A matrix that is no larger than Lanczos's own is taken whole. That needs no loop, in which an
    accelerator would launch more kernels than in the few steps that a small graph is marched for.
    """
    springs = springs_of(graph, stencil, mu.dtype)
    root = lax.rsqrt(mu[stencil.order])
    no_load = jnp.zeros((len(graph.boundary_mu), 1), mu.dtype)
    if len(mu) <= iterations:
        columns, no_loads = jnp.diag(root), jnp.tile(no_load, (1, len(mu)))
        return eigvalsh(push(stencil, springs, -root, 0 * columns, columns, no_loads))[-1]

    def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        carried, now = state
        new = push(stencil, springs, -root, -carried, root[:, None] * now, no_load)
        alpha = (new * now).sum()
        new -= alpha * now
        beta = jnp.linalg.norm(new)
        return (beta * now, new / jnp.where(beta > 0, beta, 1)), (alpha, beta)

    start = jnp.sin(jnp.arange(1, len(mu) + 1, dtype=mu.dtype) ** 2)[:, None]
    state = (jnp.zeros_like(start), start / jnp.linalg.norm(start))
    _, (alpha, beta) = lax.scan(step, state, length=iterations)
    return eigvalsh(jnp.diag(alpha) + jnp.diag(beta[:-1], 1) + jnp.diag(beta[:-1], -1))[-1]
