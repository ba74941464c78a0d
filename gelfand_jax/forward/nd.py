"""The Neumann-to-Dirichlet map, by time stepping and by the spectral formula."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..core.arrays import to_host, xp
from ..core.checks import as_count, as_positive, as_real, checked_std, require_finite, require_shape
from ..core.conventions import conventional, precise
from ..core.devices import Devices
from ..errors import InputError
from ..graph.graph import Coefficients, Graph, require_graph
from ..graph.stencil import Stencil, coefficients_of, static_response, stencil_of
from .damping import Damping
from .modes import Modes
from .spectrum import Spectrum, checked_modes
from .stability import COURANT_TARGET, require_stable, stable_step, step_for
from .wave import Signals, boundary_response

Kernel = Float[Array, "lags b b"]
KERNEL_ENTRIES = 400_000_000


class NDMap(eqx.Module):
    """The Neumann-to-Dirichlet (ND) map on times 0 to 2T, stored as its impulse response.

    It takes a source on the boundary to the values of the wave there:

        dirichlet[t] = sum of kernel[t - s] @ neumann[s] over s = 1, ..., t

    Args:
        kernel: An array of shape (2T + 1, b, b), with T at least 1. `kernel[k, z, y]` is the value
            at boundary vertex z, k steps after a unit impulse at y.
        dt: The time step.
        std: The standard error of each entry of the kernel: one positive number, or an array that
            broadcasts to it. It takes the place of `noise`. A fit weights each entry by it, and an
            explicit method takes only its root mean square. By default it is not known.

    Attributes:
        kernel: The impulse response, of shape (2T + 1, b, b).
        dt: The time step, as a scalar.
        std: The standard errors, in the shape of the kernel, or None.

    Examples:
        Each column of the matrix is the kernel, delayed by one more step:

        >>> nd = gj.NDMap(np.array([1.0, 2.0, 3.0]).reshape(3, 1, 1))
        >>> nd.T
        1
        >>> print(nd.matrix())
        [[0. 0. 0.]
         [0. 1. 0.]
         [0. 2. 1.]]
    """

    kernel: Kernel
    dt: Float[Array, ""]
    std: Kernel | None

    def __init__(self, kernel: Any, dt: Any = 1.0, *, std: Any = None) -> None:
        kernel = as_real(kernel, "kernel")
        b = kernel.shape[-1] if kernel.ndim else None
        require_shape(kernel, (None, b, b), "kernel", "an array of (2T + 1, boundary, boundary)")
        if len(kernel) % 2 == 0 or len(kernel) < 3:
            raise InputError(f"The kernel has {len(kernel)} lags. Give 2T + 1, with T at least 1.")
        self.kernel = require_finite(kernel, "kernel")
        self.dt = as_positive(dt, "dt")
        self.std = None if std is None else checked_std(std, kernel)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Maps that were pickled by earlier releases have no `std`."""
        vars(self).update({"std": None} | state)

    @property
    def T(self) -> int:
        """The horizon, which is half the length of the map. It is no transpose.

        Returns:
            The number of steps T, where the kernel has 2T + 1 lags.
        """
        return self.kernel.shape[-3] // 2

    @conventional
    def apply(self, neumann: Any) -> Float[Array, "*shots steps b"]:
        """Apply the map to a source, by a convolution in time. No dense matrix is formed.

        Args:
            neumann: The source, of shape (steps, b) or (shots, steps, b), with at most 2T + 1
                steps. Its first sample has no effect.

        Returns:
            The Dirichlet data, of the same shape. They are those of `boundary_response`.
        """
        source, (lags, b, _) = as_real(neumann, "neumann"), self.kernel.shape
        shape = (None, b) if source.ndim < 3 else (None, None, b)
        require_shape(source, shape, "neumann", "(steps, boundary), or (shots, steps, boundary)")
        if source.shape[-2] > lags:
            raise InputError(
                f"neumann has {source.shape[-2]} steps, and this map covers only 2T + 1 = {lags}. "
                "Shorten it, or use a map with a larger T."
            )
        return _convolved(self.kernel, require_finite(source, "neumann"))

    @conventional
    def matrix(self) -> Float[Array, "times_b times_b"]:
        """The map as a dense block Toeplitz matrix.

        Returns:
            A square matrix with (2T + 1) b rows, which acts on data flattened by time and then by
                vertex. The rows and columns of time 0 are zero.
        """
        lags, b, _ = self.kernel.shape
        t, s = jnp.arange(lags)[:, None], jnp.arange(lags)[None, :]
        blocks = jnp.where(((t >= s) & (s > 0))[..., None, None], self.kernel[t - s], 0)
        return blocks.transpose(0, 2, 1, 3).reshape(lags * b, lags * b)


@jax.jit
def _convolved(kernel: Kernel, source: Float[Array, "*shots steps b"]) -> Array:
    (steps, b), dtype = source.shape[-2:], np.result_type(kernel.dtype, source.dtype)
    shots = source.astype(dtype).reshape(-1, steps, b)[:, 1:]
    # XLA's convolution does not reverse its kernel. The padding stands for the times up to 0.
    reversed_kernel, layout = kernel[:steps][::-1].astype(dtype), ("NWC", "WOI", "NWC")
    return lax.conv_general_dilated(
        shots, reversed_kernel, (1,), [(steps, 0)], dimension_numbers=layout, precision="highest"
    ).reshape(source.shape)


def unchecked(kernel: Kernel, dt: Float[Array, ""]) -> NDMap:
    """For jitted code, where a check would be a callback that the compilation cache refuses."""
    with jax.ensure_compile_time_eval():
        structure = jax.tree.structure(NDMap(np.zeros((3, 1, 1))))
    return jax.tree.unflatten(structure, [kernel, dt])


@conventional
def nd_map(
    graph: Graph,
    mu: Any,
    T: int,
    dt: Any = None,
    *,
    devices: Devices = None,
    damping: Damping | None = None,
) -> NDMap:
    """Simulate the Neumann-to-Dirichlet map by time stepping.

    Each boundary vertex gets a unit impulse in turn, and the response is that of
    `boundary_response`.

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        T: The horizon, in steps. The map covers times 0 to 2T. It must be static under `jit`.
        dt: The time step. By default it is that of `stable_step`.
        devices: "all", or a list from `jax.devices()`, to share the shots among devices. By default
            one device does the work.
        damping: The viscous damping, as a `Damping`. By default there is none.

    Returns:
        An `NDMap`, with a kernel of shape (2T + 1, b, b).

    Examples:
        An impulse at one end of a path takes three steps to reach the other:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> nd = gj.nd_map(graph, [1.0, 2.0, 3.0], T=4, dt=1.0)
        >>> nd.kernel.shape
        (9, 2, 2)
        >>> print(abs(nd.kernel[:5, 1, 0]).round(3))
        [0.    0.    0.    0.167 0.611]
    """
    T = checked_horizon(graph, T)
    dt = stable_step(graph, mu, damping=damping) if dt is None else dt
    source = impulses(len(graph.boundary), 2 * T + 1)
    response = boundary_response(graph, mu, source, dt, devices=devices, damping=damping)
    return NDMap(response[:, 1:].transpose(1, 2, 0), dt)


@conventional
def nd_map_from_spectrum(graph: Graph, spectrum: Spectrum, T: int, dt: Any = None) -> NDMap:
    """Compute the Neumann-to-Dirichlet map from a complete spectrum, without the weights.

    For lags k > 0, with phi_j the boundary values of mode j,

        kernel[k] = dt^2 sum_j c_{k+1}(dt^2 lambda_j) phi_j phi_j' diag(boundary_mu)
        c_1 = 0,   c_2 = -1,   c_k(s) = (2 - s) c_{k-1}(s) - c_{k-2}(s)

    Lag 0 depends on the graph alone.

    Args:
        graph: The network, with its sensors or its boundary.
        spectrum: All n modes, with every boundary value.
        T: The horizon, in steps. The map covers times 0 to 2T. It must be static under `jit`.
        dt: The time step. By default a stable one is chosen from the largest eigenvalue.

    Returns:
        An `NDMap`, with a kernel of shape (2T + 1, b, b).

    Examples:
        It is the map that `nd_map` finds by time stepping:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3), (3, 4)], boundary=[0, 4])
        >>> modes = gj.boundary_spectrum(graph, [1.0, 2.0, 3.0])
        >>> nd = gj.nd_map_from_spectrum(graph, modes, T=4, dt=1.0)
        >>> print(abs(nd.kernel[:5, 1, 0]).round(3))
        [0.    0.    0.    0.167 0.611]
    """
    T = checked_horizon(graph, T)
    modes = checked_modes(graph, spectrum, "The ND map")
    dt = spectral_step(modes, dt)
    return NDMap(spectral_kernel(graph, modes, dt, T), dt)


def checked_horizon(graph: Graph, T: int) -> int:
    require_graph(graph)
    T, b = as_count(T, "T"), len(graph.boundary)
    if (2 * T + 1) * b * b > KERNEL_ENTRIES:
        raise InputError(
            f"An ND map with T = {T} and {b} boundary vertices is too large: the limit is "
            f"{KERNEL_ENTRIES:.0e} numbers. Use a smaller T, or a recording of a few shots."
        )
    return T


def spectral_step(modes: Modes, dt: Any) -> Float[Array, ""]:
    largest = to_host(modes.eigenvalues).max()
    return step_for(largest) if dt is None else require_stable(as_positive(dt, "dt"), largest)


def scale_free_step(
    eigenvalues: Float[Array, " n"], target: float = COURANT_TARGET
) -> Float[Array, ""]:
    """A stable step with the same dt^2 lambda_max in any units, for a method whose answer depends
    on that. Its unit is set by the mean eigenvalue, which always has a derivative."""
    eigenvalues = to_host(eigenvalues)
    mean = xp.where(eigenvalues.mean() > 0, eigenvalues.mean(), 1)
    return to_host(step_for(eigenvalues.max() / mean, target)) / xp.sqrt(mean)


def impulses(b: int, lags: int) -> Signals:
    """One shot for each boundary vertex: a unit impulse at t = 1."""
    return xp.eye(b)[:, None] * (xp.arange(lags + 1) == 1)[None, :, None]


def modal_history(modes: Modes, dt: Float[Array, ""], lags: int) -> Float[Array, "lags modes b"]:
    """dt^2 c_{k+1}(dt^2 lambda_j) phi_j, for k from 0."""

    def step(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        now, after = pair
        return (after, 2 * after - now - dt**2 * modes.times_eigenvalues(after)), now

    return lax.scan(step, (jnp.zeros_like(modes.values), -(dt**2) * modes.values), length=lags)[1]


def spectral_kernel(graph: Graph, modes: Modes, dt: Float[Array, ""], T: int) -> Kernel:
    return _whole_kernel(coefficients_of(graph), stencil_of(graph._topology), modes, dt, T)


@jax.jit(static_argnames="T")
def _whole_kernel(
    network: Coefficients, stencil: Stencil, modes: Modes, dt: Array, T: int
) -> Kernel:
    kernel = delayed_kernel(network.boundary_mu, modes, dt, T)
    direct = static_response(network, stencil, jnp.diag(-network.boundary_mu))
    return kernel.at[0].set(direct.T)


@precise
def delayed_kernel(boundary_mu: Float[Array, " b"], modes: Modes, dt: Array, T: int) -> Kernel:
    """The kernel without its direct term at lag 0."""
    history = modal_history(modes, dt, 2 * T + 1)
    return jnp.einsum("kjz,jy->kzy", history, modes.values * boundary_mu[None, :])
