"""The Neumann-to-Dirichlet map, by time stepping and by the spectral formula."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..core.arrays import to_host, xp
from ..core.checks import as_count, as_positive, as_real, require_finite, require_shape
from ..core.devices import Devices
from ..errors import InputError
from ..graph.graph import Coefficients, Graph, require_graph
from ..graph.stencil import Stencil, coefficients_of, static_response, stencil_of
from .damping import Damping
from .modes import Modes
from .spectrum import Spectrum, checked_modes
from .stability import require_stable, stable_step, step_for
from .wave import Signals, boundary_response

Kernel = Float[Array, "lags b b"]
KERNEL_ENTRIES = 400_000_000


class NDMap(eqx.Module):
    """The ND map on times 0 to 2T, stored as its kernel of shape (2T + 1, b, b).

    dirichlet[t] = sum of kernel[t - s] @ neumann[s] over s = 1, ..., t.
    """

    kernel: Kernel
    dt: Float[Array, ""]

    def __init__(self, kernel: Any, dt: Any = 1.0) -> None:
        kernel = as_real(kernel, "kernel")
        b = kernel.shape[-1] if kernel.ndim else None
        require_shape(kernel, (None, b, b), "kernel", "an array of (2T + 1, boundary, boundary)")
        if len(kernel) % 2 == 0 or len(kernel) < 3:
            raise InputError(f"The kernel has {len(kernel)} lags. Give 2T + 1, with T at least 1.")
        self.kernel = require_finite(kernel, "kernel")
        self.dt = as_positive(dt, "dt")

    @property
    def T(self) -> int:
        return self.kernel.shape[-3] // 2

    def matrix(self) -> Float[Array, "times_b times_b"]:
        """The dense matrix on data flattened by time, then vertex. Time 0 has only zeros."""
        lags, b, _ = self.kernel.shape
        t, s = jnp.arange(lags)[:, None], jnp.arange(lags)[None, :]
        blocks = jnp.where(((t >= s) & (s > 0))[..., None, None], self.kernel[t - s], 0)
        return blocks.transpose(0, 2, 1, 3).reshape(lags * b, lags * b)


def unchecked(kernel: Kernel, dt: Float[Array, ""]) -> NDMap:
    """For jitted code, where a check would be a callback that the compilation cache refuses."""
    with jax.ensure_compile_time_eval():
        structure = jax.tree.structure(NDMap(np.zeros((3, 1, 1))))
    return jax.tree.unflatten(structure, [kernel, dt])


def nd_map(
    graph: Graph,
    mu: Any,
    T: int,
    dt: Any = None,
    *,
    devices: Devices = None,
    damping: Damping | None = None,
) -> NDMap:
    """The ND map by time stepping. `dt=None` picks a stable step."""
    T = checked_horizon(graph, T)
    dt = stable_step(graph, mu, damping=damping) if dt is None else dt
    source = impulses(len(graph.boundary), 2 * T + 1)
    response = boundary_response(graph, mu, source, dt, devices=devices, damping=damping)
    return NDMap(response[:, 1:].transpose(1, 2, 0), dt)


def nd_map_from_spectrum(graph: Graph, spectrum: Spectrum, T: int, dt: Any = None) -> NDMap:
    """The ND map from a complete spectrum. `dt=None` picks a stable step.

    kernel[k] = dt^2 sum_j c_{k+1}(dt^2 lambda_j) phi_j phi_j' diag(boundary_mu) for k > 0, where
    c_1 = 0, c_2 = -1 and c_k(s) = (2 - s) c_{k-1}(s) - c_{k-2}(s).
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


def delayed_kernel(boundary_mu: Float[Array, " b"], modes: Modes, dt: Array, T: int) -> Kernel:
    """The kernel without its direct term at lag 0."""
    history = modal_history(modes, dt, 2 * T + 1)
    return jnp.einsum("kjz,jy->kzy", history, modes.values * boundary_mu[None, :])
