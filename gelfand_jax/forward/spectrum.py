"""The Neumann boundary spectral data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.checks import (
    DENSE_LIMIT,
    as_count,
    as_real,
    require_dense_size,
    require_finite,
    require_shape,
)
from ..core.tracing import is_traced
from ..errors import InputError
from ..graph.graph import Graph, checked_mu
from ..graph.operators import matrices_of
from .modes import Modes, dense_modes, honest_derivatives, sparse_modes

SPARSE_FROM = 1000
SPARSE_ENTRIES = 200_000_000


class Spectrum(eqx.Module):
    """Eigenvalues, and the boundary values of modes with sum_x mu(x) phi(x)^2 = 1.

    Order, signs and the basis at a repeated eigenvalue are free.
    """

    eigenvalues: Float[Array, " modes"]
    boundary_values: Float[Array, "modes b"]

    def __init__(self, eigenvalues: Any, boundary_values: Any) -> None:
        eigenvalues = as_real(eigenvalues, "eigenvalues")
        values = as_real(boundary_values, "boundary_values")
        require_shape(eigenvalues, (None,), "eigenvalues", "one for each mode")
        meaning = "a row for each mode (is the table transposed?)"
        require_shape(values, (len(eigenvalues), None), "boundary_values", meaning)
        self.eigenvalues = require_finite(eigenvalues, "eigenvalues")
        self.boundary_values = require_finite(values, "boundary_values")

    def filtered(self, f: Callable[[Array], Array]) -> Float[Array, "b b"]:
        """sum_j f(lambda_j) phi_j phi_j' on the boundary, for a smooth scalar function f.

        This is free of signs and bases, so it has a derivative at repeated eigenvalues.
        """
        eigenvalues, values, coupling = modes_of(self)
        weighted = jax.vmap(f)(eigenvalues)[:, None] * values
        if coupling is not None:
            slope, bend = jax.vmap(jax.value_and_grad(jax.grad(f)))(eigenvalues)
            first = (slope[:, None] + slope[None, :]) * coupling
            weighted += (first + bend[:, None] * coupling @ coupling) @ values / 2
        return values.T @ weighted


def boundary_spectrum(graph: Graph, mu: Any, modes: int | None = None) -> Spectrum:
    """The boundary spectral data in ascending order, or the lowest `modes` of them.

    At a repeated eigenvalue, single modes have no derivative and give NaN. `Spectrum.filtered`,
    `nd_map_from_spectrum` and `reconstruct` stay differentiable there, if they are handed the
    complete spectrum as it is returned.
    """
    mu = checked_mu(graph, mu).astype(graph.weights.dtype)
    n = len(mu)
    count = n if modes is None else as_count(modes, "modes")
    if count > n:
        raise InputError(f"modes is {count}, but the graph has only {n}. Ask for at most {n}.")
    if n > SPARSE_FROM and count <= n // (10 if n <= DENSE_LIMIT else 3):
        require_dense_size(count, "This number of modes", SPARSE_ENTRIES // n)
        found = sparse_modes(graph, mu, count)
    else:
        require_dense_size(n, "The whole spectrum")
        found = dense_modes(matrices_of(graph), mu)
    eigenvalues, values = honest_derivatives(found.eigenvalues, found.values)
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
    n, b, count = len(graph.interior), len(graph.boundary), len(spectrum.eigenvalues)
    meaning = "a row for each mode and a column for each boundary vertex or sensor"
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
    return modes_of(spectrum)


def ascending(modes: Modes) -> Modes:
    order = jnp.argsort(modes.eigenvalues)
    return Modes(modes.eigenvalues[order], modes.values[order])
