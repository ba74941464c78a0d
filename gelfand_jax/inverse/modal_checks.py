"""Error bars for a minimum of the modal likelihood, and tests that its residual is noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..forward.noise import rms
from ..graph.graph import Graph, all_weights
from .likelihood import (
    Comparison,
    ModalProblem,
    edge_directions,
    gradient_of,
    sum_over_rows,
    variance_table,
    vertex_directions,
)
from .modal_descent import State, prior_precision
from .result import Flag
from .search import Candidate
from .uncertainty import free_inverse, misfit_flags, posterior, student_factor
from .variance import EXACT, level_of, variance_at, with_floor

MOST_EDGES, DEGREES = 400, 6
FALSE_ALARM, ALARM_SCORE = 1e-6, 4.75


@jax.jit
def assess(problem: ModalProblem, state: State, edges: "EdgeSample") -> Candidate:
    comparison, setting, weights, residual, variances, counts, worst_outlier, *_ = state.reading
    theta, misfit, free, given = state.anchor.theta, state.misfit, problem.free, problem.given
    n = len(free)
    # Few residuals cannot rule out either kind of noise, so each keeps a share.
    share = (1 / (counts + 1))[:, None]
    mix = (1 - share) * variances + share * variances.sum(axis=1, keepdims=True) / 2
    mix = jnp.where(misfit > EXACT, mix / misfit**2, jnp.array([[1.0, 0], [1, 0]]))
    noise = jnp.where(given > 0, given, jnp.maximum(misfit, 1e-15))
    # The variance of each weighted residual, over noise^2. The floor makes many less than 1.
    actual = variance_table(comparison, mix) * weights**2
    families = (
        vertex_directions(comparison, free),
        edge_directions(comparison, _stretches(edges, comparison, theta)),
    )

    def moments(rows: Array, variance: Array) -> tuple[Array, Array]:
        return rows.T @ rows, rows[:, :n].T @ (variance[:, None] * rows[:, :n])

    information, scatter = sum_over_rows(problem, comparison, weights, families, moments, actual)
    inflation = jnp.where(given > 0, 1, student_factor(counts.sum()))
    prior = prior_precision(n)
    spread, resolution = posterior(
        information[:n, :n], (noise * inflation) ** 2 * scatter, prior, free
    )

    scores = jnp.concatenate([gradient_of(comparison, f, weights * residual) for f in families])
    structured = _edges_explain(information, scores, (residual**2).sum(), counts.sum(), free)
    structured |= worst_outlier > 1.5
    if problem.count == n and problem.normalised:
        structured |= _too_consistent(problem, variances)
    flags = misfit_flags(misfit, counts.sum(), given, structured)
    flags |= misfit_flags(level_of(variances[0]), counts[0], given, False) & int(Flag.ABOVE_NOISE)
    converged = (state.settled & (state.reading.decrement < 3)) | (misfit < EXACT)
    flags |= Flag.NOT_CONVERGED.where(~converged)
    # Vertices that carry the worst fitted modes are where a wrong minimum is wrong.
    carried = comparison.vectors[:, comparison.pairs.slots] ** 2
    suspicion = carried @ ((residual**2).sum(axis=1) / setting.trust) ** 2
    std = jnp.linalg.norm(spread, axis=1)
    return Candidate(
        theta, spread, std, resolution, suspicion, misfit, noise, flags, (setting, weights)
    )


class EdgeSample(NamedTuple):
    """The edges that the F-test frees. Their number is rounded up with edges of weight zero."""

    ends: Int[Array, "2 edges"]
    weights: Float[Array, " edges"]


@jax.jit
def sample_edges(graph: Graph) -> EdgeSample:
    topology = graph._topology
    edges = topology.inner if topology.pendant else topology.active
    edges = np.random.default_rng(0).permutation(edges)[:MOST_EDGES]
    padding = (0, max(min(3 * topology.n, MOST_EDGES) - len(edges), 0))
    ends = np.pad(topology.ends[edges].T, ((0, 0), padding))
    return EdgeSample(jnp.asarray(ends), jnp.pad(all_weights(graph)[edges], padding))


def _stretches(edges: EdgeSample, comparison: Comparison, theta: Array) -> Float[Array, "edges n"]:
    phi = jnp.vstack([comparison.vectors * jnp.exp(-theta / 2)[:, None], comparison.model.values.T])
    return jnp.sqrt(edges.weights)[:, None] * (phi[edges.ends[0]] - phi[edges.ends[1]])


def _edges_explain(
    information: Array, scores: Array, total: Array, freedom: Array, free: Bool[Array, " n"]
) -> Bool[Array, ""]:
    """An F-test: would freeing the edge weights remove more of the residual than chance does?"""
    n = len(free)
    regression = information[n:, :n] @ free_inverse(information[:n, :n], free)[0]
    reduced = information[n:, n:] - regression @ information[:n, n:]
    scale = jax.lax.rsqrt(jnp.diag(information)[n:] + 1e-300)
    values, vectors = jnp.linalg.eigh(reduced * jnp.outer(scale, scale))
    parts, seen = vectors.T @ (scale * (scores[n:] - regression @ scores[:n])), values > 1e-7
    explained, rank = jnp.where(seen, parts**2 / values, 0).sum(), seen.sum()
    left = freedom - rank
    ratio = jnp.cbrt(explained / rank / (jnp.maximum(total - explained, 1e-12 * total) / left))
    # Paulson's normal approximation; it understates the evidence when `left` is small.
    a, b = 2 / (9 * rank), 2 / (9 * left)
    score = ((1 - b) * ratio - (1 - a)) / jnp.sqrt(a + b * ratio**2)
    return (left >= 3) & ((score > ALARM_SCORE) | (ratio**1.5 > 10 * FALSE_ALARM ** (-1 / left)))


def _too_consistent(problem: ModalProblem, variances: Float[Array, "2 2"]) -> Bool[Array, ""]:
    """Whether a complete spectrum meets its identities far better than this much noise allows.

    Whatever mu is, sum_j p(lambda_j) phi_j(s) phi_j(t) vanishes for polynomials p of degree below
    the distance from s to t, and at a sensor sum_j lambda_j phi_j^2 = K_ss (sum_j phi_j^2)^2.
    """
    stiffness, trace, _ = problem.matrices
    eigenvalues, values, _ = problem.data
    squares, top = values**2, eigenvalues[-1] + 1e-100
    of_eigenvalues = variance_at(variances[0], eigenvalues, rms(eigenvalues))
    of_values = variance_at(with_floor(variances[1]), values, rms(values))
    upper = jnp.triu(jnp.ones((len(trace), len(trace)), bool), 1)

    def of_degree(reach: Array, degree: Array) -> tuple[Array, Array]:
        angles = jnp.arccos(jnp.clip(2 * eigenvalues / top - 1, -1, 1))
        p = jnp.cos(degree * angles)[:, None]
        slopes = 2 * degree * jnp.minimum(degree, 1 / jnp.abs(jnp.sin(angles))) / top
        spread = (p**2 * of_values).T @ squares
        spread += spread.T + ((slopes**2 * of_eigenvalues)[:, None] * squares).T @ squares / 2
        holds = upper & (reach @ trace.T == 0)
        scores = jnp.where(holds, ((p * values).T @ values) ** 2 / (spread + 1e-300), 0)
        return jnp.sign(reach @ jnp.abs(stiffness)), jnp.stack([scores.sum(), holds.sum()])

    total, count = jax.lax.scan(of_degree, trace, jnp.arange(float(DEGREES)))[1].sum(axis=0)
    diagonal, norms, pendant = (
        trace @ jnp.diag(stiffness),
        squares.sum(axis=0),
        trace.max(axis=1) == 1,
    )
    slopes = 2 * (eigenvalues[:, None] - 2 * (diagonal * norms)[None, :])
    spread = (slopes**2 * squares * of_values + squares**2 * of_eigenvalues[:, None]).sum(axis=0)
    total += (pendant * (eigenvalues @ squares - diagonal * norms**2) ** 2 / spread).sum()
    mean = total / (count := count + pendant.sum())
    # Chernoff's bound on a small chi-squared. The identities overlap, so they count for less.
    chance = (mean * jnp.exp(1 - mean)) ** (jnp.minimum(0.8 * count, len(eigenvalues)) / 2)
    return (mean < 0.1) & (chance < 1e-3)
