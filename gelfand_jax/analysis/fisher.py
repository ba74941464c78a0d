"""The Fisher information of modes or responses, and the Cramer-Rao bound."""

from typing import Any, NamedTuple, TypedDict, Unpack

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import host_arithmetic, kernel, to_device, to_host, xp
from ..core.checks import as_positive, require_choice, require_dense_size, require_x64
from ..core.derivatives import safe_sqrt
from ..data.kinds import Data
from ..data.noise import NOISE_KINDS, NoiseKind
from ..errors import InputError
from ..estimation.case import checked_case
from ..estimation.differences import detectable_z
from ..estimation.likelihood import Point, Term
from ..estimation.noise import variance_table
from ..estimation.parameters import Vector
from ..estimation.uncertainty import inverse_where_seen
from ..forward.damping import Damping
from ..forward.spectrum import Spectrum
from ..graph.graph import Graph, checked_mu, require_graph
from ..likelihoods.modal.builder import SIZE_LIMIT
from ..likelihoods.modal.jacobian import whole_jacobian
from ..likelihoods.modal.likelihood import ModalLikelihood
from ..likelihoods.models import UNKNOWN_LIMIT
from .planned import Responses, planned_data, planned_likelihood, true_point

JACOBIAN_ENTRIES = 200_000_000
# A weight with more than this share in a direction that no data see is free.
UNSEEN_SHARE = 1e-8


class Tolerances(TypedDict, total=False):
    """What will be known in a real test: the arguments of `reconstruct` and of `ModalFit`."""

    frequency_noise: Any
    edge_std: Any
    gain_std: Any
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
        require_dense_size(len(weights), "The Jacobian of these modes", most)
        at, slopes = likelihood.linearisation(self.term, x, comparison)
        return np.asarray(whole_jacobian(at) if slopes is None else whole_jacobian(at) @ slopes)

    def to_log_mu(self, changes: Any) -> Any:
        return self.term.unknowns.log_mu_change(self.point.x, changes)

    def bound(self) -> Float[Array, " n"]:
        """The least standard error of each log weight."""
        inverse, unseen = inverse_where_seen(self.normal(), self.term.unknowns.groups)
        variances = xp.diag(self.to_log_mu(self.to_log_mu(inverse).T))
        free = (self.to_log_mu(unseen) ** 2).sum(axis=1) > UNSEEN_SHARE
        return xp.where(free, np.inf, safe_sqrt(variances))


@kernel
def _columns(term: Term, x: Vector) -> Float[Array, "p ..."]:
    return jax.lax.map(
        jax.linearize(term.residual, x)[1],
        np.eye(len(x)),
        batch_size=len(x) if len(x) < 64 else 1,
    )


def cramer_rao(
    graph: Graph,
    mu: Any,
    noise: Any,
    *,
    modes: int | None = None,
    kind: NoiseKind = "relative",
    like: Responses | None = None,
    damping: Damping | None = None,
    **tolerances: Unpack[Tolerances],
) -> Float[Array, " n"]:
    """The least standard error of each weight; infinite where it is free.

    The data are modes; or they have the lines, drives, source or physics of `like`, whose values do
    not matter. The `damping` is the true one, and its kind is taken to be fitted too.

    Relative noise is given a floor of a tenth of its size on a typical value. The basis at a
    repeated eigenvalue is taken to carry no information. The `tolerances` are `frequency_noise`,
    `edge_std`, `gain_std`, `model_error`, `total_mu`, `groups` and `smooth` as in `reconstruct`,
    and `prior_std` and `normalised` as in `ModalFit`.
    """
    require_graph(graph)
    with host_arithmetic(len(graph.interior)):
        mu = checked_mu(graph, mu).astype(float)
        require_dense_size(len(mu), "The Fisher information", SIZE_LIMIT)
        data = planned_data(graph, mu, modes, like, damping)
        plan = design(graph, mu, noise, data, kind, tolerances, damping)
        return to_device(xp.exp(plan.term.unknowns.log_mu(plan.point.x)) * plan.bound())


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
    """The smallest change of each weight that `changes` would find 19 times in 20, from the same
    test before and after; infinite where it would find none.

    What the two tests share cancels to first order, so the tolerances of edges and gains do not
    matter. A change then has the variance of two fits with exact edges and gains.

    Args:
        graph, mu, noise, modes, kind, like, damping, frequency_noise, normalised: The structure and
            its test, as in `cramer_rao`.

    Returns:
        A change for each vertex, in the units of `mu`.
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
    require_x64(graph.weights)
    require_choice(kind, NOISE_KINDS, "The kind of noise")
    known: dict[str, Any] = dict(tolerances)
    if known.get("total_mu") is not None:
        known["total_mu"] = mu.sum()  # only that it is known matters
    is_of_modes = not known.get("normalised", True) or known.get("frequency_noise") is not None
    if is_of_modes and not isinstance(data, Spectrum):
        raise InputError("normalised and frequency_noise apply to modes only. Leave them out.")
    case = checked_case(graph, data, as_positive(noise, "noise"), **known)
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
    unknowns = unknowns.with_guess(unknowns.log_mu(x), width)

    comparison = likelihood.compare(unknowns.parameters(x), stage)
    scales = likelihood.scales(comparison, stage)
    scales = scales._replace(additive=scales.additive / scales.additive_share)
    mix = np.eye(2)[NOISE_KINDS.index(kind)]
    exact = comparison._replace(error=0 * comparison.error)
    variance = variance_table(scales, xp.outer(likelihood.stated**2, mix))
    weights = xp.where(scales.used, likelihood.tempered(exact, variance) ** -0.5, 0) + exact.error
    return Design(Term(likelihood, unknowns, stage, weights), Point(x, comparison, None))
