"""Error bars for a minimum of the modal likelihood, and tests that its residual is noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..graph.graph import Graph, all_weights
from .likelihood import (
    Comparison,
    ModalProblem,
    edge_directions,
    gradient_of,
    pooled_in_clusters,
    sum_over_rows,
    variance_table,
    vertex_directions,
)
from .modal_descent import State, prior_precision
from .result import Flag
from .search import Candidate
from .uncertainty import free_inverse, misfit_flags, posterior, student_factor
from .variance import EXACT, disjoint_pairs, level_of

MOST_EDGES = 400
FALSE_ALARM, ALARM_SCORE = 1e-6, 4.75


@jax.jit
def assess(
    problem: ModalProblem, state: State, edges: "EdgeSample", evident: Float[Array, ""]
) -> Candidate:
    """`evident` is the noise that the data show without any model, or NaN."""
    comparison, setting, weights, residual, variances, counts, worst_outlier, *_ = state.reading
    theta, misfit, free, given = state.anchor.theta, state.misfit, problem.free, problem.given
    n = len(free)
    mix = jnp.where(misfit > EXACT, variances / misfit**2, jnp.array([[1.0, 0], [1, 0]]))
    noise = jnp.where(given > 0, given, jnp.maximum(misfit, 1e-15))
    # The variance of each weighted residual, over noise^2. The floor makes many less than 1.
    actual = pooled_in_clusters(comparison, variance_table(comparison, mix)) * weights**2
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
    structured |= (worst_outlier > 1.5) | _exceeds(problem, level_of(variances[1]), evident)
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


def _exceeds(problem: ModalProblem, misfit: Array, evident: Array) -> Bool[Array, ""]:
    pairs = jnp.minimum(disjoint_pairs(problem.matrices).sum() / 2, problem.count)
    # k samples fall short of their true size by a factor c with probability about c^-k.
    return (pairs > 0) & (misfit > 2 * FALSE_ALARM ** (-1 / pairs) * jnp.maximum(evident, EXACT))
