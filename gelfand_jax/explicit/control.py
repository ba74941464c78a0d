"""The operators of the boundary control method (arXiv:2407.17222), as pure jitted functions.

A control h lives on times 1 to T - 1 and has shape (T - 1, b); boundary data on times 0 to 2T
have shape (2T + 1, b). Adjoints are taken in the inner products weighted by mu. With a step
dt, the paper's formulas for W*W and W* gain a factor dt^2. Use `vmap` for batches.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import require_shape
from ..core.derivatives import truncated_inverse
from ..core.linalg import eigvalsh
from ..core.tracing import frozen
from ..errors import InputError
from ..forward.nd import Kernel, NDMap
from ..forward.wave import solve_wave
from ..graph.graph import Graph
from ..graph.operators import neumann_trace, trace_matrix

Control = Float[Array, "controls b"]
History = Float[Array, "times b"]


@jax.jit
def reverse(h: Control) -> Control:
    """R h(t) = h(T - t)."""
    return h[::-1]


@jax.jit
def integrate(f: History) -> Control:
    """J f(t) = f(t + 1) + f(t + 3) + ... + f(2T - t - 1)."""
    T = _horizon(f)
    sums, t = _strided_sums(f), np.arange(1, T)
    return sums[2 * T - t - 1] - sums[t - 1]


@jax.jit
def truncate(f: History) -> Control:
    """P_T: keep times 1 to T - 1."""
    return f[1 : _horizon(f)]


@jax.jit
def extend(h: Control) -> History:
    """The adjoint of P_T: fill up with zeros."""
    return jnp.pad(h, ((1, len(h) + 2), (0, 0)))


@jax.jit
def restricted_nd(nd: NDMap, h: Control) -> Control:
    """P_T Lambda P_T* h."""
    require_shape(h, (nd.T - 1, nd.kernel.shape[1]), "h", "a control on times 1 to T - 1")
    t, s = np.indices((len(h), len(h)))
    return jnp.einsum(
        "kzy,kty->tz", nd.kernel[: len(h)], jnp.where((s >= t)[..., None], h[s - t], 0)
    )


@jax.jit
def restricted_nd_adjoint(nd: NDMap, h: Control) -> Control:
    """R Lambda_T R h."""
    return reverse(restricted_nd(nd, reverse(h)))


@jax.jit
def final_state(graph: Graph, mu: Array, h: Control, dt: Any = 1.0) -> Float[Array, " n"]:
    """W h: the wave inside at time T."""
    source = jnp.pad(h, ((1, 1), (0, 0)))[None]
    return solve_wave(graph, mu, source, dt)[0, -1, : len(graph.interior)]


@jax.jit(static_argnames="T")
def final_state_adjoint(
    graph: Graph, mu: Array, g: Float[Array, " n"], T: int, dt: Any = 1.0
) -> Control:
    """W* g, for any g, from known weights."""
    rest = jnp.zeros((T - 1, len(graph.boundary)))
    (plain,) = jax.vjp(lambda h: final_state(graph, mu, h, dt), rest)[1](mu * g)
    return plain / graph.boundary_mu[None, :]


@jax.jit
def harmonic_adjoint(graph: Graph, nd: NDMap, psi: Float[Array, " vertices"]) -> Control:
    """W* psi = dt^2 (R Lambda_T R J tau_N - J tau_D) psi, for harmonic psi, from data alone."""
    require_shape(nd.kernel, (None, *2 * [len(graph.boundary)]), "kernel", "this graph's ND map")
    T, flux = nd.T, neumann_trace(graph, psi)
    # Lag 0 of the kernel and the Dirichlet trace combine into C psi. Using that directly avoids
    # subtracting one from the other.
    inside = trace_matrix(graph) @ psi[: len(graph.interior)]
    ramps = jnp.cumsum(jnp.cumsum(nd.kernel[: T - 1].at[0].set(0), axis=0), axis=0)
    return nd.dt**2 * reverse(ramps @ flux - jnp.outer(jnp.arange(1.0, T), inside))


@jax.jit
def connecting_operator(nd: NDMap) -> Float[Array, "size size"]:
    """W*W = dt^2 (R Lambda_T R J P_T* - J Lambda P_T*), on controls flattened by time.

    It is block Toeplitz plus block Hankel in strided sums of the kernel.
    """
    T, b = _horizon(nd.kernel), nd.kernel.shape[1]
    sums: Kernel = _strided_sums(nd.kernel.at[0].set(0))
    t, s = 1 + np.indices((T - 1, T - 1))
    blocks = sums[np.maximum(abs(t - s) - 1, 0)] - sums[2 * T - t - s - 1]
    return nd.dt**2 * blocks.transpose(0, 2, 1, 3).reshape((T - 1) * b, (T - 1) * b)


@jax.jit
def control_for(
    graph: Graph, nd: NDMap, psi: Float[Array, " vertices"], threshold: Any = None
) -> Control:
    """h0 = pinv(W*W) W* psi: the control whose wave at time T is the harmonic function psi.

    At most n eigenvalues of W*W are kept: those above `threshold`, or by default those above
    the noise that its other eigenvalues show.
    """
    root = jnp.tile(jnp.sqrt(graph.boundary_mu), nd.T - 1)
    rhs = harmonic_adjoint(graph, nd, psi)
    matrix = root[:, None] * connecting_operator(nd) / root[None, :]
    inverse = inverse_above_noise((matrix + matrix.T) / 2, len(graph.interior), threshold)
    return (inverse @ (root * rhs.ravel()) / root).reshape(rhs.shape)


def inverse_above_noise(
    matrix: Float[Array, "size size"], n: int, threshold: Any = None
) -> Float[Array, "size size"]:
    """The inverse of a symmetric matrix on at most n eigenvalues: those above `threshold`, or by
    default those above the noise, which the negative ones show."""
    values = eigvalsh(frozen(matrix))
    if threshold is None:
        threshold = jnp.maximum(-values[0], 1e-16 * values[-1])
    keep = (values > threshold) & (jnp.arange(len(values)) >= len(values) - n)
    return truncated_inverse(matrix, keep)


def _horizon(f: Array) -> int:
    if len(f) % 2 == 0 or len(f) < 5:
        raise InputError(f"There are {len(f)} times. Give times 0 to 2T, with T at least 2.")
    return len(f) // 2


def _strided_sums(f: Array) -> Array:
    """f[k] + f[k - 2] + ..., for an odd number of times."""
    pairs = jnp.concatenate([f, jnp.zeros_like(f[:1])]).reshape(-1, 2, *f.shape[1:])
    return jnp.cumsum(pairs, axis=0).reshape(-1, *f.shape[1:])[:-1]
