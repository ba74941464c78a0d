"""The Fisher information of modes or responses, and the Cramer-Rao bound."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict, Unpack

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import host_arithmetic, kernel, to_device, to_host, xp
from ..core.checks import as_positive, require_choice, require_dense_size
from ..core.derivatives import safe_sqrt
from ..data.kinds import Data
from ..data.noise import NOISE_KINDS, NoiseKind
from ..data.unknown import Parametrised
from ..errors import InputError, listing
from ..estimation.budget import NOISE, widened
from ..estimation.case import checked_case
from ..estimation.differences import detectable_z
from ..estimation.legend import Legend
from ..estimation.likelihood import Point, Term
from ..estimation.noise import ADDITIVE, RELATIVE, variance_at
from ..estimation.uncertainty import inverse_where_seen, square_root
from ..estimation.unknowns import Vector
from ..estimation.variables import traced_edges, traced_weights
from ..forward.damping import Damping
from ..forward.spectrum import Spectrum
from ..graph.condensation import with_springs
from ..graph.edges import Label
from ..graph.graph import Graph, checked_mu, require_graph
from ..inverse.setting import in_own_setting
from ..likelihoods.modal.builder import SIZE_LIMIT
from ..likelihoods.modal.jacobian import whole_jacobian
from ..likelihoods.modal.likelihood import ModalLikelihood
from ..likelihoods.models import UNKNOWN_LIMIT
from ..likelihoods.scales import with_reaches
from .planned import Responses, planned_data, planned_likelihood, true_point

JACOBIAN_ENTRIES = 200_000_000
SMALLER_MODEL = "Plan the test on a coarser model."
# A weight with more than this share in a direction that no data see is free.
UNSEEN_SHARE = 1e-8


class Tolerances(TypedDict, total=False):
    """What will be known in a real test: the arguments of `reconstruct` and of `ModalFit`."""

    frequency_noise: Any
    edge_std: Any
    gain_std: Any
    drive_std: Any
    edges: Parametrised | None
    fixed: Mapping[Label, Any] | None
    model_error: Any
    total_mu: Any
    groups: Any
    smooth: float | None
    prior_std: Any
    normalised: bool


class Design(NamedTuple):
    """A planned measurement, as a fit would see it at the true weights."""

    term: Term
    point: Point
    legend: Legend

    def normal(self) -> Float[Array, "p p"]:
        """The information on all the unknowns, their priors included."""
        linear = self.term.likelihood.linearise(self.term, self.point)
        return linear.normal + self.term.unknowns.prior_matrix()

    def jacobian(self) -> Float[np.ndarray, "... p"]:
        """Of each value, over its noise."""
        (likelihood, unknowns, _, weights), (x, comparison, _) = self.term, self.point
        if not isinstance(likelihood, ModalLikelihood):
            most = JACOBIAN_ENTRIES // len(x)
            require_dense_size(weights.size, "The Jacobian", most, "Plan for fewer values.")
            return xp.moveaxis(_columns(self.term, x), 0, -1)
        most = JACOBIAN_ENTRIES // (unknowns.size * weights.shape[1])
        require_dense_size(
            len(weights), "The Jacobian of these modes", most, "Plan for fewer modes."
        )
        at, slopes = likelihood.linearisation(self.term, x, comparison)
        return np.asarray(whole_jacobian(at) if slopes is None else whole_jacobian(at) @ slopes)

    def to_log_mu(self, changes: Any) -> Any:
        return self.term.unknowns.log_mu_change(self.point.x, changes)

    def inverse(self) -> tuple[Float[Array, "p p"], Float[Array, "p unseen"]]:
        """That of the normal matrix, and the directions that the test does not see."""
        return inverse_where_seen(self.normal(), self.term.unknowns.precisions())

    def bound(self) -> Float[Array, " n"]:
        """The least standard error of each log weight."""
        inverse, unseen = self.inverse()
        variances = xp.diag(self.to_log_mu(self.to_log_mu(inverse).T))
        free = (self.to_log_mu(unseen) ** 2).sum(axis=1) > UNSEEN_SHARE
        return xp.where(free, np.inf, safe_sqrt(variances))

    def bound_of(self, name: str) -> Float[Array, "..."]:
        """The least standard error of this entry of `Result.fitted`."""
        unknowns, x = self.term.unknowns, self.point.x
        inverse, unseen = self.inverse()
        seen, free = (
            self.legend.fitted(unknowns, x, widened({}, NOISE, factor), x != x, xp.asarray(False))
            for factor in (square_root(inverse), unseen)
        )
        if name not in seen:
            raise InputError(f"of is {name!r}. This test would fit {listing(['mu', *seen], 20)}.")
        size = xp.maximum(xp.abs(seen[name].value), seen[name].std)
        return xp.where(free[name].std ** 2 > UNSEEN_SHARE * size**2, np.inf, seen[name].std)


@kernel
def _columns(term: Term, x: Vector) -> Float[Array, "p ..."]:
    return jax.lax.map(
        jax.linearize(term.residual, x)[1],
        np.eye(len(x)),
        batch_size=len(x) if len(x) < 64 else 1,
    )


@in_own_setting
def cramer_rao(
    graph: Graph,
    mu: Any,
    noise: Any,
    *,
    modes: int | None = None,
    kind: NoiseKind = "relative",
    like: Responses | None = None,
    damping: Damping | None = None,
    of: str = "mu",
    **tolerances: Unpack[Tolerances],
) -> Float[Array, "..."]:
    """The Cramer-Rao bound: the least standard error of each weight that a planned test can give.

    With J the Jacobian of the data over their noise, in log mu and in whatever has a tolerance, and
    P the precision of the priors,

        bound(x) = mu(x) sqrt((J'J + P)^-1 [x, x])

    Relative noise is given a floor of a tenth of its size on a typical value. The basis at a
    repeated eigenvalue is taken to carry no information.

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The true weights, or a guess of them: an array of shape (n,), or a mapping from labels.
            It may also be a `Parametrised`. The start of each `Unknown` is taken to be its true
            value.
        noise: The size of the noise relative to the data, as in 0.01 for 1%.
        modes: How many of the lowest modes are measured. By default all of them. It cannot go with
            `like` or `damping`.
        kind: "relative" for noise in proportion to each value, or "additive" for noise in
            proportion to their root mean square. See `add_noise`.
        like: A `FrequencyResponse`, `Recording`, `NDMap` or `Measurement`. The test then has its
            lines, drives, source or physics; its values do not matter. By default the data are
            modes.
        damping: The true `Damping`, whose kind is taken to be fitted too. By default there is none.
            Without `like`, it makes the data an ND map.
        of: What to bound: "mu", or a name in `Result.fitted`, such as "edges" or an `Unknown`'s.
        **tolerances: What else will be known or uncertain in the test: `frequency_noise`,
            `edge_std`, `gain_std`, `drive_std`, `model_error`, `total_mu`, `groups`, `smooth` and
            `edges` as in `reconstruct`, and `prior_std`, `fixed` and `normalised` as in `ModalFit`.
            Of `total_mu`, only that it is given matters. Unknown edges are truly the graph's.

    Returns:
        The standard errors in the units of mu, of shape (n,), or in those of what is bounded;
            infinite where the data leave a value free.

    Examples:
        The bound at 1% of noise, first with exact springs and then with springs known to 5%:

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> print(gj.cramer_rao(graph, [1.0, 2.0, 3.0], 0.01).round(2))
        [0.01 0.02 0.05]
        >>> print(gj.cramer_rao(graph, [1.0, 2.0, 3.0], 0.01, edge_std=0.05).round(2))
        [0.01 0.04 0.07]
    """
    require_graph(graph)
    with host_arithmetic(len(graph.interior)):
        known: Any = dict(tolerances)
        if isinstance(mu, Parametrised):
            known["mu"], mu = mu, traced_weights(graph, mu).at_start()
        if known.get("edges") is not None:
            graph = with_springs(graph, traced_edges(graph, known["edges"]).at_start())
        mu = checked_mu(graph, mu).astype(float)
        require_dense_size(len(mu), "The Fisher information", SIZE_LIMIT, SMALLER_MODEL)
        data = planned_data(graph, mu, modes, like, damping)
        plan = design(graph, mu, noise, data, kind, known, damping)
        if of != "mu":
            return to_device(plan.bound_of(of))
        return to_device(xp.exp(plan.term.unknowns.log_mu(plan.point.x)) * plan.bound())


@in_own_setting
def detectable_change(
    graph: Graph,
    mu: Any,
    noise: Any,
    *,
    modes: int | None = None,
    kind: NoiseKind = "relative",
    like: Responses | None = None,
    damping: Damping | None = None,
    frequency_noise: Any = None,
    normalised: bool = True,
) -> Float[Array, " n"]:
    """The smallest change of each weight that `changes` would find 19 times in 20.

    The same test is made before and after. What the two share cancels to first order, so the
    tolerances of edges and gains do not matter. With the bound of `cramer_rao`, and z(p) the value
    that a standard normal number exceeds with the probability p,

        change = (z(0.005 / n) + z(0.05)) sqrt(2) bound

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The weights before the change: an array of shape (n,), or a mapping from labels.
        noise: The size of the noise in each test, relative to the data.
        modes: How many of the lowest modes are measured. By default all of them. It cannot go with
            `like` or `damping`.
        kind: "relative" for noise in proportion to each value, or "additive" for noise in
            proportion to their root mean square. See `add_noise`.
        like: A response, record, ND map or `Measurement` whose layout the test has. By default the
            data are modes. See `cramer_rao`.
        damping: The true `Damping`; by default none. Without `like`, it makes the data an ND map.
        frequency_noise: The relative noise of the natural frequencies of modes, where it is not
            `noise`.
        normalised: True if modes are normalised to the masses, and False if each has an unknown
            scale.

    Returns:
        A change for each vertex in the units of mu, of shape (n,); infinite where none would be
            found.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> print(gj.detectable_change(graph, [1.0, 2.0, 3.0], 0.001).round(3))
        [0.006 0.014 0.03 ]
    """
    test: dict[str, Any] = {"modes": modes, "kind": kind, "like": like, "damping": damping}
    bound = cramer_rao(
        graph, mu, noise, frequency_noise=frequency_noise, normalised=normalised, **test
    )
    return to_device(detectable_z(len(bound)) * 2**0.5 * to_host(bound))


def design(
    graph: Graph,
    mu: Any,
    noise: Any,
    data: Data,
    kind: NoiseKind,
    tolerances: Tolerances,
    damping: Damping | None = None,
) -> Design:
    """`data` are the exact ones."""
    mu = to_host(checked_mu(graph, mu).astype(float))
    require_choice(kind, NOISE_KINDS, "The kind of noise")
    known: dict[str, Any] = dict(tolerances)
    if known.get("total_mu") is not None:
        known["total_mu"] = mu.sum()  # only that it is known matters
    is_of_modes = not known.get("normalised", True) or known.get("frequency_noise") is not None
    if is_of_modes and not isinstance(data, Spectrum):
        raise InputError("normalised and frequency_noise apply to modes only. Leave them out.")
    case = checked_case(graph, data, as_positive(noise, "noise"), **known)
    case = with_reaches(case.with_priors(start=xp.log(mu)))
    layout, likelihood = planned_likelihood(case.with_options(allows_host=False), damping)
    stage = (
        likelihood.exact_stage()
        if isinstance(likelihood, ModalLikelihood)
        else likelihood.final_stage()
    )
    unknowns, prior_std = layout.unknowns(), case.priors.prior_std
    require_dense_size(unknowns.size, "The bound", UNKNOWN_LIMIT, "State fewer tolerances.")
    x = true_point(layout, unknowns, mu, damping)
    width = xp.full(len(mu), np.inf) if prior_std is None else prior_std
    # A prior that is only ours is no information.
    others = [
        x if x.is_weak is None else replace(x, std=xp.where(x.is_weak, np.inf, x.std))
        for x in unknowns.others
    ]
    unknowns = replace(unknowns, others=tuple(others)).with_guess(unknowns.log_mu(x), width)

    comparison = likelihood.compare(unknowns.parameters(x), stage)
    scales = likelihood.scales(comparison, stage)
    exact = comparison._replace(error=0 * comparison.error)
    variance = variance_at(scales, likelihood.stated, RELATIVE if kind == "relative" else ADDITIVE)
    weights = xp.where(scales.used, likelihood.tempered(exact, variance) ** -0.5, 0) + exact.error
    return Design(
        Term(likelihood, unknowns, stage, weights), Point(x, comparison, None), layout.legend()
    )
