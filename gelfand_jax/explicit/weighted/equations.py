"""The equations of weighted boundary control, and their generalised least-squares solution.

Fasten a spring of stiffness g to the wall at each sensor, so that A = K + g C'C has an inverse. The
columns of Psi = A^-1 C' are then a basis of the harmonic functions, and the data give

    Psi' M Psi,  which is linear in mu;   and   C Psi,  which is known whatever mu is.

The errors of the two are strongly correlated. So the miss in a known sum says how far the others
are off, and generalised least squares takes that out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...core.arrays import TINY, in_jax, kernel, xp
from ...core.linalg import (
    cholesky_in_place,
    eigh,
    qr,
    qr_triangle,
    solve_positive,
    solve_root,
    solve_triangular,
    thin_svd,
)
from ...core.tracing import frozen
from ...errors import InputError
from ...graph.harmonic import RANK_TOLERANCE
from ...graph.operators import Matrices
from ...graph.topology import Topology

Covariance = Float[Array, "equations equations"]
# The Jacobian of the equations in the data has at most this many entries.
MOST_ENTRIES = 150_000_000
# Their covariance is factorised, so there are at most this many equations.
MOST_EQUATIONS = 6000
# The prior standard deviation of a weight, over the mean weight: so wide that the data decide.
PRIOR_STD = 1.0
# Each equation has at least this share of its variance as an error of its own, which keeps their
# covariance positive definite in spite of rounding.
LEAST_RIDGE = 1e-12
# Rounding leaves each equation about this far off. Data are taken to have at least as much noise.
ROUNDING = 1e-14
# The ridges among which `likeliest_ridge` chooses. They are fixed, so it is locally constant.
RIDGES = 10.0 ** np.arange(-10, 3)


class Harmonics(NamedTuple):
    """`products` times mu is Psi' M Psi, and `at_sensors` is C Psi. Both list upper triangles."""

    spring: Float[Array, ""]
    products: Float[Array, "pairs n"]
    at_sensors: Float[Array, " pairs"]


class Equations(NamedTuple):
    """The first `values` estimate Psi' M Psi, and the others are zero for exact data. `jacobian` is
    their response to one standard deviation of noise in each datum."""

    values: Float[Array, " equations"]
    jacobian: Float[Array, "equations data"]


class Solution(NamedTuple):
    """
    Attributes:
        gain: The response of x to each of the values.
        multipliers: The residual over the covariance. Times the Jacobian, it gives the likeliest
            noise in each datum, in standard deviations.
        factor: A factor of the covariance of x, with the ridge counted as noise.
        bias: The part of that factor which comes from the prior.
        resolution: The share of each weight that the data decide.
        chi_squared: That of the residual, for each degree of freedom.
    """

    x: Float[Array, " n"]
    gain: Float[Array, "n equations"]
    multipliers: Float[Array, " equations"]
    factor: Float[Array, "n n"]
    bias: Float[Array, "n n"]
    resolution: Float[Array, " n"]
    chi_squared: Float[Array, ""]


class Weighted(NamedTuple):
    """The weights, a factor of their covariance, and what else the checks need."""

    x: Float[Array, " n"]
    factor: Float[Array, "n k"]
    resolution: Float[Array, " n"]
    spans: Bool[Array, ""]


def harmonics_of(matrices: Matrices) -> Harmonics:
    stiffness, trace, _ = matrices
    spring = xp.diag(stiffness).mean()
    psi = solve_positive(stiffness + spring * trace.T @ trace, trace.T)
    first, second = np.triu_indices(len(trace))
    return Harmonics(spring, (psi[:, first] * psi[:, second]).T, (trace @ psi)[first, second])


@kernel
def products_span(harmonics: Harmonics) -> Bool[Array, ""]:
    pairs, n = harmonics.products.shape
    values = thin_svd(qr_triangle(frozen(harmonics.products)))[1]
    return (pairs >= n) & (values[-1] > RANK_TOLERANCE * values[0])


def out_of_reach(topology: Topology, orders: int) -> Bool[np.ndarray, "orders b b"]:
    """Where C (M^-1 K)^k M^-1 C' is zero for each order k, as the sensors are too far apart."""
    topology = topology.condensed
    n = topology.n
    links = topology.adjacency[n:, :n]
    reached, apart = links.toarray() > 0, []
    for _ in range(orders):
        apart.append(links @ reached.T == 0)
        reached = reached | (reached @ topology.adjacency[:n, :n] > 0)
    return np.array(apart)


def has_room(equations: int, data: int) -> bool:
    return equations <= MOST_EQUATIONS and equations * data <= MOST_ENTRIES


def require_room(equations: int, data: int) -> None:
    if not has_room(equations, data):
        raise InputError(
            f"Weighted boundary control is too large here: it has {equations} equations in {data} "
            "values, and holds their whole covariance. Use a fit, or the paper's algorithm."
        )


def _balanced(
    harmonics: Harmonics, values: Float[Array, " equations"], covariance: Covariance
) -> tuple[Any, ...]:
    """With each equation divided by its standard deviation: their matrix in mu, what the best
    constant leaves of their values, that constant, their covariance, and the divisors.

    The covariance is large, so a NumPy array is overwritten.
    """
    sizes = xp.sqrt(xp.diagonal(covariance) + TINY)
    others = len(sizes) - len(harmonics.products)
    matrix = xp.pad(harmonics.products, ((0, others), (0, 0))) / sizes[:, None]
    of_ones, values = matrix.sum(axis=1), values / sizes
    constant = of_ones @ values / (of_ones @ of_ones)
    covariance *= 1 / sizes[:, None]
    covariance *= 1 / sizes[None, :]
    return matrix, values - constant * of_ones, constant, covariance, sizes


def _with_prior(whitened: Float[Array, "equations n"], constant: Array) -> tuple[Array, Array]:
    """The QR factors of the whitened matrix over the rows of the prior, without those rows of Q."""
    prior = jnp.eye(whitened.shape[1]) / (PRIOR_STD * constant)
    q, r = qr(jnp.vstack([whitened, prior]))
    return q[: len(whitened)], r


@kernel
def _least_squares(
    matrix: Float[Array, "equations n"], rest: Float[Array, " equations"], constant: Array
) -> tuple[Float[Array, " n"], Float[Array, "equations n"], Float[Array, "n n"]]:
    """For whitened equations: the change from the constant, Q, and the inverse of R."""
    q, r = _with_prior(matrix, constant)
    return solve_triangular(r, rest @ q), q, solve_triangular(r, jnp.eye(len(r)))


def solve(harmonics: Harmonics, equations: Equations, ridge: Float[Array, ""]) -> Solution:
    values, jacobian = equations
    return solve_correlated(harmonics, values, jacobian @ jacobian.T, ridge)


def solve_correlated(
    harmonics: Harmonics,
    values: Float[Array, " equations"],
    covariance: Covariance,
    ridge: Float[Array, ""],
) -> Solution:
    """Beside its share of the noise, each equation has an error of its own, whose variance is
    `ridge` times that of its noise. A `covariance` that is a NumPy array is overwritten."""
    matrix, rest, constant, covariance, sizes = _balanced(harmonics, values, covariance)
    count, n = matrix.shape
    diagonal = np.diag_indices(count)
    root = cholesky_in_place(added_at(covariance, diagonal, ridge + LEAST_RIDGE))
    whitened = solve_root(root, xp.column_stack([matrix, rest]))
    change, q, factor = _least_squares(whitened[:, :n], whitened[:, n], constant)
    residual = whitened[:, n] - whitened[:, :n] @ change
    duals = solve_root(root, xp.column_stack([q, residual]), transposed=True) / sizes[:, None]
    bias = factor @ factor.T / (PRIOR_STD * constant)
    return Solution(
        x=constant + change,
        gain=factor @ duals[:, :n].T,
        multipliers=duals[:, n],
        factor=factor,
        bias=bias,
        resolution=1 - xp.diag(bias) / (PRIOR_STD * constant),
        chi_squared=residual @ residual / max(count - n, 1),
    )


def added_at(array: Any, index: Any, values: Any) -> Any:
    """`array.at[index].add(values)`, which overwrites a NumPy array. Indices may repeat."""
    if in_jax(array, index, values):
        return jnp.asarray(array).at[index].add(values)
    np.add.at(array, index, values)
    return array


def likeliest_ridge(harmonics: Harmonics, equations: Equations) -> Float[Array, ""]:
    """The one of greatest marginal likelihood. It has no derivative."""
    harmonics, (values, jacobian) = frozen((harmonics, equations))
    matrix, rest, constant, covariance, _ = _balanced(harmonics, values, jacobian @ jacobian.T)
    variances, directions = eigh(covariance)
    matrix, rest = directions.T @ matrix, rest @ directions

    def deviance(ridge: Array) -> Array:
        stds = jnp.sqrt(jnp.maximum(variances, 0) + ridge)
        q, r = _with_prior(matrix / stds[:, None], constant)
        left = ((rest / stds) ** 2).sum() - ((rest / stds @ q) ** 2).sum()
        return left + 2 * jnp.log(stds).sum() + 2 * jnp.log(jnp.abs(jnp.diag(r))).sum()

    # JAX remembers the type that a constant had in its first call, which may have had 64 bits on.
    ridges = jnp.asarray(RIDGES.astype(variances.dtype))
    return ridges[jnp.argmin(lax.map(deviance, ridges))]
