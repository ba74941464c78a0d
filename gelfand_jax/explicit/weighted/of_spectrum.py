"""Weighted boundary control from a complete spectrum.

Let F hold the modes at the sensors, one in each row. In the basis of the modes M is 1, C is F', and
A is Lambda + g F F'. So with X = A^-1 F,

    Psi' M Psi = X'X,    C Psi = F'X.

Waves have a finite speed, which gives more known sums: F' p(Lambda) F is zero between sensors that
are more edges apart than the degree of the polynomial p.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...core.linalg import solve_positive
from ...core.tracing import frozen
from ...data.noise import rms
from ...estimation.noise import FLOOR, level_of
from ...forward.modes import Modes
from ...graph.operators import Matrices
from ...graph.topology import Topology
from ..evident_noise import Variances
from .equations import (
    ROUNDING,
    Equations,
    Harmonics,
    Solution,
    Weighted,
    harmonics_of,
    has_room,
    out_of_reach,
    products_span,
    require_room,
    solve,
)

Pairs = tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]
# Polynomials up to this degree are used. Each further one costs more time, and gains less.
HIGHEST_DEGREE = 3
# The equations are quadratic in the data, so each linearisation leaves an error of second order.
# At the measured data its variance is about level^2 times that of the first order. At the corrected
# data it is much less. There is one linearisation for each of these factors.
SECOND_ORDER = (30.0, 0.1)


@partial(jax.jit, static_argnames="topology")
def from_spectrum(
    matrices: Matrices, topology: Topology, modes: Modes, variances: Variances
) -> Weighted:
    """`variances` are those of the relative and of the additive noise."""
    harmonics, distant = harmonics_of(matrices), _distant_pairs(topology)
    # A value near zero would carry all the weight, if relative noise had no floor.
    floored = variances.at[1].max(FLOOR * variances[0])
    measured, level = _flat(modes), level_of(variances)

    def stds(values: Array, variances: Variances) -> Array:
        shapes, eigenvalues = jnp.split(values, [modes.values.size])
        parts = (variances[0] * x**2 + variances[1] * rms(x) ** 2 for x in (shapes, eigenvalues))
        return jnp.sqrt(jnp.concatenate(list(parts)) + 1e-300)

    def linearised_at(values: Array, second_order: Array) -> tuple[Array, tuple[Solution, Array]]:
        shapes, eigenvalues = jnp.split(values, [modes.values.size])
        at = modes._replace(eigenvalues=eigenvalues, values=shapes.reshape(modes.values.shape))
        sums, jacobian = _sums(harmonics, at, distant)
        std = stds(values, floored)
        equations = Equations(sums + jacobian @ (measured - values), jacobian * std[None, :])
        found = solve(harmonics, equations, second_order * level**2 + (ROUNDING / level) ** 2)
        of_noise = found.gain @ jacobian * stds(values, variances)[None, :]
        return measured - std * found.noise, (found, of_noise)

    passes = lax.scan(linearised_at, measured, jnp.array(SECOND_ORDER))[1]
    found, of_noise = jax.tree.map(lambda x: x[-1], passes)
    of_rounding = found.factor * jnp.minimum(ROUNDING / level, 1)
    factor = jnp.hstack([of_noise, of_rounding, found.bias])
    return Weighted(found.x, factor, found.resolution, products_span(harmonics))


def _flat(modes: Modes) -> Float[Array, " data"]:
    return jnp.concatenate([modes.values.ravel(), modes.eigenvalues])


def _distant_pairs(topology: Topology) -> list[Pairs]:
    """The pairs of sensors whose sum is zero at each degree, for as many as there is room for."""
    b, pairs = topology.b, []
    count, data = b * (b + 1), topology.weighted * (b + 1)
    require_room(count, data)
    for apart in out_of_reach(topology, HIGHEST_DEGREE + 1):
        first, second = np.nonzero(np.triu(apart))
        if not has_room(count := count + len(first), data):
            break
        pairs.append((first, second))
    return pairs


def _sums(
    harmonics: Harmonics, modes: Modes, distant: list[Pairs]
) -> tuple[Float[Array, " equations"], Float[Array, "equations data"]]:
    """The values of the equations, and their Jacobian in the flattened data."""
    shapes, (n, b), spring = modes.values, modes.values.shape, harmonics.spring
    stiffness = modes.times_eigenvalues(jnp.eye(n)) + spring * shapes @ shapes.T
    once = solve_positive(stiffness, shapes)
    twice, every = solve_positive(stiffness, once), np.triu_indices(b)
    gram, at_sensors = once.T @ once, shapes.T @ once
    # The springs at the sensors take up a part of any change in the shapes.
    kept = jnp.eye(b) - spring * at_sensors
    values = [gram[every], at_sensors[every] - harmonics.at_sensors]
    rows = [
        _rows(every, [(kept, twice), (-spring * gram, once)], -2 * once, twice),
        _rows(every, [(kept, once)], -once, once),
    ]
    for pairs, (filtered, slopes) in zip(distant, _chebyshev(modes, len(distant)), strict=True):
        values.append((shapes.T @ filtered)[pairs])
        rows.append(_rows(pairs, [(jnp.eye(b), filtered)], slopes, shapes))
    return jnp.concatenate(values), jnp.vstack(rows)


def _rows(
    pairs: Pairs, terms: list[tuple[Array, Array]], left: Array, right: Array
) -> Float[Array, "pairs data"]:
    """The Jacobian of a symmetric matrix whose change is the symmetric part of

    2 sum(P dF' Q for P, Q in terms) + left' dLambda right.
    """
    of_shapes, of_eigenvalues = 0.0, 0.0
    for z, y in (pairs, pairs[::-1]):
        of_shapes += sum(p[z][:, None, :] * q.T[y][:, :, None] for p, q in terms)
        of_eigenvalues += (left[:, z] * right[:, y]).T / 2
    return jnp.hstack([jnp.reshape(of_shapes, (len(pairs[0]), left.size)), of_eigenvalues])


def _chebyshev(modes: Modes, count: int) -> list[tuple[Array, Array]]:
    """T_k(Lambda) F and its derivative in the eigenvalues, for the first polynomials on their
    range. Any basis of the polynomials gives the same answer, and this one is well conditioned."""
    scale = 2 / frozen(modes.eigenvalues).max()

    def times_variable(array: Array) -> Array:
        return scale * modes.times_eigenvalues(array) - array

    shapes = modes.values
    series = [(shapes, 0 * shapes), (times_variable(shapes), scale * shapes)]
    while len(series) < count:
        (before, slope_before), (last, slope) = series[-2:]
        slope = 2 * (times_variable(slope) + scale * last) - slope_before
        series.append((2 * times_variable(last) - before, slope))
    return series[:count]
