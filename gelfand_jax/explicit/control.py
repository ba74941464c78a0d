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
from ..core.conventions import conventional, precise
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


@conventional
@jax.jit
def reverse(h: Control) -> Control:
    """Reverse a control in time.

    This is the operator

        R h(t) = h(T - t)

    Args:
        h: A control on times 1 to T - 1, of shape (T - 1, b).

    Returns:
        The reversed control, of shape (T - 1, b).

    Examples:
        >>> print(gj.control.reverse(np.array([[1.0], [2.0], [3.0]])).ravel())
        [3. 2. 1.]
    """
    return h[::-1]


@conventional
@jax.jit
def integrate(f: History) -> Control:
    """Sum boundary data over every other time, in a window that is centred on T.

    For t from 1 to T - 1, this is the operator

        J f(t) = f(t + 1) + f(t + 3) + ... + f(2T - t - 1)

    Args:
        f: Boundary data on times 0 to 2T, of shape (2T + 1, b), with T at least 2.

    Returns:
        The sums, of shape (T - 1, b).

    Examples:
        With T = 4 and f(t) = t, they are 2 + 4 + 6, 3 + 5, and 4:

        >>> print(gj.control.integrate(np.arange(9.0)[:, None]).ravel())
        [12.  8.  4.]
    """
    T = _horizon(f)
    sums, t = _strided_sums(f), np.arange(1, T)
    return sums[2 * T - t - 1] - sums[t - 1]


@conventional
@jax.jit
def truncate(f: History) -> Control:
    """Cut boundary data down to the times of a control.

    This is the operator

        P_T f(t) = f(t),   t = 1, ..., T - 1

    Args:
        f: Boundary data on times 0 to 2T, of shape (2T + 1, b), with T at least 2.

    Returns:
        Times 1 to T - 1, of shape (T - 1, b).

    Examples:
        >>> print(gj.control.truncate(np.arange(9.0)[:, None]).ravel())
        [1. 2. 3.]
    """
    return f[1 : _horizon(f)]


@conventional
@jax.jit
def extend(h: Control) -> History:
    """Fill a control up with zeros to times 0 to 2T.

    This is the adjoint of `truncate`:

        P_T* h(t) = h(t) for t = 1, ..., T - 1,   and 0 at the other times

    Args:
        h: A control on times 1 to T - 1, of shape (T - 1, b).

    Returns:
        Boundary data of shape (2T + 1, b).

    Examples:
        >>> print(gj.control.extend(np.array([[1.0], [2.0], [3.0]])).ravel())
        [0. 1. 2. 3. 0. 0. 0. 0. 0.]
    """
    return jnp.pad(h, ((1, len(h) + 2), (0, 0)))


@conventional
@jax.jit
@precise
def restricted_nd(nd: NDMap, h: Control) -> Control:
    """Apply the ND map to a control, and keep the response at the times of the control.

    With Lambda the ND map, and P_T as in `truncate`,

        Lambda_T h = P_T Lambda P_T* h

    Args:
        nd: The ND map on times 0 to 2T.
        h: A control on times 1 to T - 1, of shape (T - 1, b).

    Returns:
        The Dirichlet data on times 1 to T - 1, of shape (T - 1, b).

    Examples:
        An impulse at time 2 brings out the kernel from then on:

        >>> nd = gj.NDMap(np.arange(1.0, 10.0).reshape(9, 1, 1))
        >>> print(gj.control.restricted_nd(nd, np.array([[0.0], [1.0], [0.0]])).ravel())
        [0. 1. 2.]
    """
    require_shape(h, (nd.T - 1, nd.kernel.shape[1]), "h", "a control on times 1 to T - 1")
    t, s = np.indices((len(h), len(h)))
    return jnp.einsum(
        "kzy,kty->tz", nd.kernel[: len(h)], jnp.where((s >= t)[..., None], h[s - t], 0)
    )


@conventional
@jax.jit
def restricted_nd_adjoint(nd: NDMap, h: Control) -> Control:
    """Apply the adjoint of `restricted_nd`, which is the same map with time reversed.

    With R as in `reverse`, and in the inner product of `operators.boundary_product`,

        Lambda_T* h = R Lambda_T R h

    Args:
        nd: The ND map on times 0 to 2T.
        h: A control on times 1 to T - 1, of shape (T - 1, b).

    Returns:
        An array of shape (T - 1, b).

    Examples:
        An impulse at time 2 brings out the kernel backwards in time:

        >>> nd = gj.NDMap(np.arange(1.0, 10.0).reshape(9, 1, 1))
        >>> print(gj.control.restricted_nd_adjoint(nd, np.array([[0.0], [1.0], [0.0]])).ravel())
        [2. 1. 0.]
    """
    return reverse(restricted_nd(nd, reverse(h)))


@conventional
@jax.jit
def final_state(graph: Graph, mu: Array, h: Control, dt: Any = 1.0) -> Float[Array, " n"]:
    """The wave inside at time T that a control makes. This needs the weights.

    With u the wave of `solve_wave` for the Neumann data h,

        W h = u[T] on the interior

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The vertex weights, as an array of shape (n,).
        h: A control on times 1 to T - 1, of shape (T - 1, b).
        dt: The time step, which must be stable.

    Returns:
        The wave on the interior, of shape (n,).

    Examples:
        A push at the last moment has reached only the first vertex, and has moved it by 1 / mu:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> h = np.array([[0.0, 0.0], [0.0, 0.0], [-1.0, 0.0]])
        >>> print(abs(gj.control.final_state(graph, np.array([4.0, 2.0, 3.0]), h)))
        [0.25 0.   0.  ]
    """
    source = jnp.pad(h, ((1, 1), (0, 0)))[None]
    return solve_wave(graph, mu, source, dt)[0, -1, : len(graph.interior)]


@conventional
@jax.jit(static_argnames="T")
def final_state_adjoint(
    graph: Graph, mu: Array, g: Float[Array, " n"], T: int, dt: Any = 1.0
) -> Control:
    """Apply the adjoint of `final_state` to any function on the interior. This needs the weights.

    In the inner products that are weighted by mu, for every control h,

        (W* g, h) on the boundary = (g, W h) on the interior

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The vertex weights, as an array of shape (n,).
        g: A function on the interior, of shape (n,).
        T: The control time, in steps. It must be static under `jit`.
        dt: The time step, which must be stable.

    Returns:
        The control `W* g`, of shape (T - 1, b).

    Examples:
        The two sides of the identity agree:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> mu, g, h = np.array([1.0, 2.0, 3.0]), np.ones(3), np.ones((3, 2))
        >>> adjoint = gj.control.final_state_adjoint(graph, mu, g, T=4)
        >>> print(f"{gj.operators.boundary_product(graph, adjoint, h):.3f}")
        -12.000
        >>> wave = gj.control.final_state(graph, mu, h)
        >>> print(f"{gj.operators.interior_product(mu, g, wave):.3f}")
        -12.000
    """
    rest = jnp.zeros((T - 1, len(graph.boundary)))
    (plain,) = jax.vjp(lambda h: final_state(graph, mu, h, dt), rest)[1](mu * g)
    return plain / graph.boundary_mu[None, :]


@conventional
@jax.jit
@precise
def harmonic_adjoint(graph: Graph, nd: NDMap, psi: Float[Array, " vertices"]) -> Control:
    """Apply the adjoint of `final_state` to a harmonic function, from the data alone.

    With tau_N and tau_D its Neumann and Dirichlet traces, held constant in time,

        W* psi = dt^2 (R Lambda_T R J tau_N - J tau_D) psi

    Args:
        graph: The network, with its sensors or its boundary.
        nd: The ND map on times 0 to 2T.
        psi: A harmonic function, of shape (vertices,), such as a row of `operators.harmonic_basis`.
            That it is harmonic is not checked.

    Returns:
        The control `W* psi`, of shape (T - 1, b).

    Examples:
        For a constant it is a ramp in time, whatever the weights are:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> nd = gj.nd_map(graph, [1.0, 2.0, 3.0], T=4, dt=1.0)
        >>> print(gj.control.harmonic_adjoint(graph, nd, np.ones(5))[:, 0].round(3))
        [-3. -2. -1.]
    """
    require_shape(nd.kernel, (None, *2 * [len(graph.boundary)]), "kernel", "this graph's ND map")
    T, flux = nd.T, neumann_trace(graph, psi)
    # Lag 0 of the kernel and the Dirichlet trace combine into C psi. Using that directly avoids
    # subtracting one from the other.
    inside = trace_matrix(graph) @ psi[: len(graph.interior)]
    ramps = jnp.cumsum(jnp.cumsum(nd.kernel[: T - 1].at[0].set(0), axis=0), axis=0)
    return nd.dt**2 * reverse(ramps @ flux - jnp.outer(jnp.arange(1.0, T), inside))


@conventional
@jax.jit
def connecting_operator(nd: NDMap) -> Float[Array, "size size"]:
    """The connecting operator, which gives inner products of waves inside from the data alone.

    With W as in `final_state`,

        W*W = dt^2 (R Lambda_T R J P_T* - J Lambda P_T*)

    It is block Toeplitz plus block Hankel in strided sums of the kernel.

    Args:
        nd: The ND map on times 0 to 2T, with T at least 2.

    Returns:
        A square matrix with (T - 1) b rows, which acts on controls flattened by time and then by
            vertex. For exact data its rank is at most n.

    Examples:
        The squared norm of a wave at time T, first from the data and then from the weights:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> mu, h = np.array([1.0, 2.0, 3.0]), np.ones((3, 2))
        >>> matrix = gj.control.connecting_operator(gj.nd_map(graph, mu, T=4, dt=1.0))
        >>> print(f"{h.ravel() @ matrix @ h.ravel():.2f}")
        24.73
        >>> print(f"{mu @ gj.control.final_state(graph, mu, h) ** 2:.2f}")
        24.73
    """
    T, b = _horizon(nd.kernel), nd.kernel.shape[1]
    sums: Kernel = _strided_sums(nd.kernel.at[0].set(0))
    t, s = 1 + np.indices((T - 1, T - 1))
    blocks = sums[np.maximum(abs(t - s) - 1, 0)] - sums[2 * T - t - s - 1]
    return nd.dt**2 * blocks.transpose(0, 2, 1, 3).reshape((T - 1) * b, (T - 1) * b)


@conventional
@jax.jit
@precise
def control_for(
    graph: Graph, nd: NDMap, psi: Float[Array, " vertices"], threshold: Any = None
) -> Control:
    """Find, from the data alone, the control whose wave at time T is a given harmonic function.

    It is the control of least norm, from `connecting_operator` and `harmonic_adjoint`:

        h0 = pinv(W*W) W* psi

    Args:
        graph: The network, with its sensors or its boundary.
        nd: The ND map on times 0 to 2T.
        psi: A harmonic function, of shape (vertices,), such as a row of `operators.harmonic_basis`.
            That it is harmonic is not checked.
        threshold: The pseudoinverse keeps the eigenvalues of `W*W` above this, and at most n of
            them. By default it is the size of the noise, which the most negative eigenvalue shows.

    Returns:
        The control h0, of shape (T - 1, b).

    Examples:
        The control steers the wave to a straight line, although it was found without the weights:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> mu = np.array([1.0, 2.0, 3.0])
        >>> nd = gj.nd_map(graph, mu, T=4, dt=1.0)
        >>> h0 = gj.control.control_for(graph, nd, gj.operators.harmonic_basis(graph)[0])
        >>> print(gj.control.final_state(graph, mu, h0).round(3))
        [0.75 0.5  0.25]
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
