"""The Neumann boundary spectral data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import to_device, to_host, xp
from ..core.checks import (
    DENSE_LIMIT,
    as_count,
    as_numbers,
    as_real,
    by_index,
    require_dense_size,
    require_finite,
    require_positive,
    require_shape,
)
from ..core.conventions import conventional, precise
from ..core.tracing import frozen, is_traced, on_host
from ..errors import InputError
from ..graph.graph import Graph, checked_mu
from ..graph.operators import matrices_of
from .modes import Modes, dense_modes, honest_derivatives, in_generic_basis, sparse_modes

# From this many vertices on, a sparse solver finds a few modes sooner than a dense one finds all.
SPARSE_FROM = 1000
SPARSE_ENTRIES = 200_000_000


class Spectrum(eqx.Module):
    """Modal data: eigenvalues, and the mode shapes at the sensors or on the boundary.

    A mode with the natural frequency f in hertz, normalised to the masses, satisfies

        K phi = lambda M phi,   lambda = (2 pi f)^2,   sum_x mu(x) phi(x)^2 = 1

    The order of the modes, their signs, and the basis at a repeated eigenvalue are free. For shapes
    of unknown scale, use `ModalFit(normalised=False)`.

    Args:
        eigenvalues: The eigenvalues lambda, of shape (modes,).
        boundary_values: The shapes, of shape (modes, b); NaN where a value was not measured. Leave
            them out if none was. A complex shape is turned as near to real as it goes.
        eigenvalue_std: The standard error of each eigenvalue, in its own units: one number, or an
            array of shape (modes,). By default it is not known.
        boundary_std: The standard error of each value of the shapes, in its own units: one number,
            or an array of shape (modes, b). By default it is not known.

    Attributes:
        eigenvalues: The eigenvalues, of shape (modes,).
        boundary_values: The real shapes, of shape (modes, b), or (modes, 0) if none were given.
        eigenvalue_std: The standard errors of the eigenvalues, of shape (modes,), or None.
        boundary_std: The standard errors of the shapes, of shape (modes, b), or None.
        remainder: What stayed imaginary of complex shapes, of shape (modes, b), or None for real
            ones. A fit counts it as noise.

    Examples:
        A mode at 2 Hz, measured at two sensors with a common phase, which is removed:

        >>> shape = np.exp(0.3j) * np.array([[0.6, -0.8]])
        >>> modes = gj.Spectrum([(2 * np.pi * 2.0) ** 2], shape)
        >>> print(modes.eigenvalues.round(1), modes.boundary_values.round(3))
        [157.9] [[ 0.6 -0.8]]
    """

    eigenvalues: Float[Array, " modes"]
    boundary_values: Float[Array, "modes b"]
    eigenvalue_std: Float[Array, " modes"] | None
    boundary_std: Float[Array, "modes b"] | None
    remainder: Float[Array, "modes b"] | None

    def __init__(
        self,
        eigenvalues: Any,
        boundary_values: Any = None,
        *,
        eigenvalue_std: Any = None,
        boundary_std: Any = None,
    ) -> None:
        eigenvalues = as_real(eigenvalues, "eigenvalues")
        require_shape(eigenvalues, (None,), "eigenvalues", "one for each mode")
        self.eigenvalues = require_finite(eigenvalues, "eigenvalues")
        if boundary_values is None:
            boundary_values = np.zeros((len(eigenvalues), 0))
        values = as_numbers(boundary_values, "boundary_values")
        shape = len(eigenvalues), values.shape[-1] if values.ndim == 2 else None
        if values.shape != shape:
            meaning = "a row for each mode (is the table transposed?)"
            require_shape(values, (len(eigenvalues), None), "boundary_values", meaning)
        values = require_finite(values, "boundary_values", or_nan=True)
        self.boundary_values, self.remainder = _turned_real(values)
        self.eigenvalue_std = _checked_std(eigenvalue_std, eigenvalues, "eigenvalue_std")
        self.boundary_std = _checked_std(boundary_std, self.boundary_values, "boundary_std")

    @conventional
    @precise
    def filtered(self, f: Callable[[Array], Array]) -> Float[Array, "b b"]:
        """Sum the modes on the boundary, weighted by a function of their eigenvalues.

        The sum is free of signs and bases, so it has a derivative at repeated eigenvalues:

            sum_j f(lambda_j) phi_j phi_j'

        Args:
            f: A smooth JAX function from a scalar to a scalar. With `lambda x: 1 / x`, the sum is
                the modal flexibility matrix.

        Returns:
            A symmetric matrix of shape (b, b).
        """
        eigenvalues, values, coupling = modes_of(self)
        weighted = jax.vmap(f)(eigenvalues)[:, None] * values
        if coupling is not None:
            slope, bend = jax.vmap(jax.value_and_grad(jax.grad(f)))(eigenvalues)
            first = (slope[:, None] + slope[None, :]) * coupling
            weighted += (first + bend[:, None] * coupling @ coupling) @ values / 2
        return values.T @ weighted


def _turned_real(values: Array) -> tuple[Float[Array, "modes b"], Float[Array, "modes b"] | None]:
    if not jnp.iscomplexobj(values):
        return values, None
    values = to_host(values)
    phases = xp.angle(xp.nansum(values**2, axis=1, keepdims=True)) / 2
    turned = values * xp.exp(-1j * phases)
    with jax.ensure_compile_time_eval():
        return to_device((turned.real, xp.nan_to_num(turned.imag)))


def _checked_std(std: Any, values: Array, name: str) -> Array | None:
    if std is None:
        return None
    std = as_real(std, name)
    if std.ndim:
        require_shape(std, values.shape, name, "one number, or one for each value")
    std = xp.where(xp.isnan(to_host(values)), 0, to_host(std))
    return require_positive(as_real(std, name), by_index(name, values.shape), or_zero=True)


@conventional
def boundary_spectrum(graph: Graph, mu: Any, modes: int | None = None) -> Spectrum:
    """Compute the modes of a network, as its sensors or its boundary see them.

    With K from `operators.stiffness_matrix`, and M = diag(mu), they solve

        K phi = lambda M phi,   sum_x mu(x) phi(x)^2 = 1

    At a repeated eigenvalue, single modes have no derivative and give NaN. `Spectrum.filtered`,
    `nd_map_from_spectrum` and `reconstruct` stay differentiable there, if they are handed the
    complete spectrum as it is returned. Reverse mode also gives the gradient of a function of
    `sum_j f(lambda_j) phi_j phi_j'` that you sum yourself, with one f. Under differentiation the
    basis at a repeated eigenvalue is another than in a plain call.

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        modes: How many of the lowest modes to compute. By default all n of them.

    Returns:
        A `Spectrum` in ascending order, with eigenvalues of shape (modes,) and boundary values of
            shape (modes, b). The sign of each mode is arbitrary.

    Examples:
        Over all the modes, the squares at a sensor add up to 1 over the weight there:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> modes = gj.boundary_spectrum(graph, [4.0, 2.0, 3.0])
        >>> print(modes.eigenvalues.round(3))
        [0.072 0.441 1.321]
        >>> print((modes.boundary_values**2).sum(axis=0).round(3))
        [0.25]
    """
    mu = checked_mu(graph, mu).astype(graph.weights.dtype)
    n = len(mu)
    count = n if modes is None else as_count(modes, "modes")
    if count > n:
        raise InputError(f"modes is {count}, but the graph has only {n}. Ask for at most {n}.")
    if n > SPARSE_FROM and not graph.massless and count <= n // (10 if n <= DENSE_LIMIT else 3):
        require_dense_size(count, "This number of modes", SPARSE_ENTRIES // n)
        found = sparse_modes(graph, mu, count)
    else:
        require_dense_size(n, "The whole spectrum")
        found = dense_modes(matrices_of(graph), mu)
    # K is positive semidefinite, so only rounding can make an eigenvalue negative.
    found = found._replace(eigenvalues=found.eigenvalues - frozen(found.eigenvalues).clip(max=0))
    if is_traced(found) and found.coupling is not None:
        found = in_generic_basis(found)
    eigenvalues, values = honest_derivatives(found) if is_traced(found) else to_host(found[:2])
    spectrum = Spectrum(eigenvalues[:count], values[:count])
    if count == n and is_traced(found):
        # Kept outside the pytree on purpose: any edit of the spectrum makes a copy without it.
        object.__setattr__(spectrum, "_modes", found)
    return spectrum


def modes_of(spectrum: Spectrum) -> Modes:
    """The spectrum in its most differentiable form."""
    plain = Modes(spectrum.eigenvalues.astype(float), spectrum.boundary_values.astype(float))
    return getattr(spectrum, "_modes", plain)


def checked_modes(graph: Graph, spectrum: object, complete_for: str | None = None) -> Modes:
    """The modes, if they fit the graph. `complete_for` names a user that needs all of them."""
    if not isinstance(spectrum, Spectrum):
        raise InputError(
            f"{complete_for or 'This method'} needs a Spectrum, not a {type(spectrum).__name__}. "
            "For wave data use NDFit (--method nd-fit)."
        )
    n = len(graph.interior)
    b = len(graph.boundary)
    count = len(spectrum.eigenvalues)
    meaning = "a row for each mode and a column for each boundary vertex or sensor"
    shapeless = spectrum.boundary_values.shape == (count, 0)
    if not shapeless:
        require_shape(spectrum.boundary_values, (count, b), "boundary_values", meaning)
    if count > n:
        raise InputError(
            f"The spectrum has {count} modes, but a graph with {n} unknown weights has only {n}. "
            "Check that the data belong to this graph, and remove repeated rows."
        )
    if complete_for and count < n:
        raise InputError(
            f"The spectrum is incomplete: {complete_for} needs all {n} modes, and there are "
            f"{count}. Use ModalFit (--method modal-fit), which takes the lowest modes."
        )
    if complete_for and not has_every_value(spectrum):
        raise InputError(
            f"Some values of the shapes were not measured, and {complete_for} needs them all. Use "
            "ModalFit (--method modal-fit)."
        )
    modes = modes_of(spectrum)
    unmeasured: Any = np.full((count, b), np.nan)
    return modes._replace(values=unmeasured) if shapeless else modes


def has_every_value(spectrum: Spectrum) -> bool:
    """Taken to be so where `jit` or `vmap` hides the values."""
    values = on_host(spectrum.boundary_values)
    return spectrum.boundary_values.size > 0 and (values is None or not np.isnan(values).any())


def ascending(modes: Modes) -> Modes:
    order = xp.argsort(modes.eigenvalues)
    return Modes(xp.take(modes.eigenvalues, order), xp.take(modes.values, order, axis=0))
