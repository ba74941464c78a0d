"""The Fisher information of spectral data, and the Cramer-Rao bound."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.checks import as_positive, require_choice, require_dense_size, require_x64
from ..forward.noise import NOISE_KINDS, NoiseKind
from ..forward.spectrum import boundary_spectrum, modes_of
from ..graph.graph import Graph, checked_mu
from ..graph.operators import matrices_of
from ..inverse.likelihood import (
    Comparison,
    ModalProblem,
    Setting,
    compare,
    eigenvalue_jacobian,
    pose,
    shape_jacobian,
    sum_over_rows,
    vertex_directions,
    weights_of,
)
from ..inverse.modal_descent import LEAST_TOLERANCE
from ..inverse.modal_fit import SIZE_LIMIT
from ..inverse.uncertainty import free_inverse

JACOBIAN_ENTRIES = 200_000_000


def cramer_rao(
    graph: Graph, mu: Any, noise: Any, *, modes: int | None = None, kind: NoiseKind = "relative"
) -> Float[Array, " n"]:
    """The least standard error of each weight from spectral data; infinite where it is free.

    Relative noise is given a floor of a tenth of its size on a typical value. The basis at a
    repeated eigenvalue is taken to carry no information.
    """
    posed = _posed(graph, mu, modes, kind)
    return as_positive(noise, "noise") * jnp.exp(posed[1]) * bound_of(_information(*posed))


def bound_of(information: Float[Array, "n n"]) -> Float[Array, " n"]:
    inverse, unseen = free_inverse(information, jnp.ones(len(information), bool))
    return jnp.where((unseen**2).sum(axis=1) > 1e-8, jnp.inf, jnp.sqrt(jnp.diag(inverse)))


def whitened_jacobian(
    graph: Graph, mu: Any, modes: int | None, kind: NoiseKind
) -> Float[Array, "modes columns n"]:
    """d (eigenvalue, boundary values) / d log mu, over each value's noise at level 1."""
    posed = _posed(graph, mu, modes, kind)
    most = JACOBIAN_ENTRIES // (len(graph.interior) * (len(graph.boundary) + 1))
    require_dense_size(posed[0].count, "The Jacobian of these modes", most)
    return _jacobian(*posed)


def _posed(
    graph: Graph, mu: Any, modes: int | None, kind: NoiseKind
) -> tuple[ModalProblem, Array, Array]:
    mu = checked_mu(graph, mu).astype(float)
    require_x64(graph.weights)
    require_choice(kind, NOISE_KINDS, "The kind of noise")
    require_dense_size(len(mu), "The Fisher information", SIZE_LIMIT)
    data = modes_of(boundary_spectrum(graph, mu, modes))
    problem = pose(matrices_of(graph), data, jnp.ones(len(mu), bool), 1.0, True)
    return problem, jnp.log(mu), jnp.eye(2)[jnp.full(2, NOISE_KINDS.index(kind))]


def _at_truth(problem: ModalProblem, theta: Array, variances: Array) -> tuple[Comparison, Array]:
    k = len(problem.data.eigenvalues)
    setting = Setting(
        variances, jnp.float64(LEAST_TOLERANCE), jnp.arange(k) < problem.count, jnp.ones(k)
    )
    comparison = compare(problem, theta, setting)
    return comparison, weights_of(comparison, setting)


@jax.jit
def _information(problem: ModalProblem, theta: Array, variances: Array) -> Float[Array, "n n"]:
    comparison, weights = _at_truth(problem, theta, variances)
    family = vertex_directions(comparison, problem.free)
    return sum_over_rows(problem, comparison, weights, (family,), lambda j, _: j.T @ j, weights)


@jax.jit
def _jacobian(problem: ModalProblem, theta: Array, variances: Array) -> Array:
    comparison, weights = _at_truth(problem, theta, variances)
    family = vertex_directions(comparison, problem.free)
    shapes = shape_jacobian(
        problem, comparison, (family,), jnp.arange(len(weights)), weights[:, 1:]
    )
    first = weights[:, :1] * eigenvalue_jacobian(comparison, family)
    return jnp.concatenate([first[:, None], shapes], axis=1)[: problem.count]
