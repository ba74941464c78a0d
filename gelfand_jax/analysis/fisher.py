"""The Fisher information of modes or responses, and the Cramer-Rao bound."""

from dataclasses import replace
from typing import Any, NamedTuple, TypedDict, Unpack

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import host_arithmetic, kernel, to_device, to_host, xp
from ..core.checks import as_positive, require_choice, require_dense_size, require_x64
from ..errors import InputError
from ..forward.damping import Damping
from ..forward.noise import NOISE_KINDS, Data, NoiseKind
from ..forward.spectrum import Spectrum, modes_of
from ..graph.graph import Graph, checked_mu, require_graph
from ..inverse.fit.model import Objective, Point
from ..inverse.fit.noise import variance_table
from ..inverse.fit.posterior import inverse_where_seen
from ..inverse.fit.unknowns import Vector
from ..inverse.fitting import UNKNOWN_LIMIT, checked_prior_std
from ..inverse.knowledge import checked_knowledge
from ..inverse.layout import Layout
from ..inverse.modal.jacobian import whole_jacobian
from ..inverse.modal.method import SIZE_LIMIT, modal_model
from ..inverse.modal.model import ModalModel
from .planned import Responses, planned_data, planned_model, true_point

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

    objective: Objective
    point: Point

    def normal(self) -> Float[Array, "p p"]:
        """The information on all the unknowns, their priors included."""
        return self.objective.with_prior(self.objective.linearised(*self.point[:2])).normal

    def jacobian(self) -> Float[np.ndarray, "... p"]:
        """Of each value, over its noise."""
        (model, unknowns, _, weights), (x, comparison, _) = self.objective, self.point
        if not isinstance(model, ModalModel):
            most = JACOBIAN_ENTRIES // len(x)
            require_dense_size(weights.size, "The Jacobian", most, "Plan for fewer values.")
            return xp.moveaxis(_columns(self.objective, x), 0, -1)
        most = JACOBIAN_ENTRIES // (unknowns.size * weights.shape[1])
        require_dense_size(len(weights), "The Jacobian of these modes", most)
        at, slopes = model.linearisation(self.objective, x, comparison)
        return np.asarray(whole_jacobian(at) if slopes is None else whole_jacobian(at) @ slopes)

    def to_log_mu(self, changes: Any) -> Any:
        return self.objective.unknowns.log_mu_change(self.point.x, changes)

    def bound(self) -> Float[Array, " n"]:
        """The least standard error of each log weight."""
        inverse, unseen = inverse_where_seen(self.normal(), self.objective.unknowns.groups)
        variances = xp.diag(self.to_log_mu(self.to_log_mu(inverse).T))
        free = (self.to_log_mu(unseen) ** 2).sum(axis=1) > UNSEEN_SHARE
        return xp.where(free, np.inf, xp.sqrt(xp.maximum(variances, 0)))


@kernel
def _columns(objective: Objective, x: Vector) -> Float[Array, "p ..."]:
    return jax.lax.map(
        jax.linearize(objective.residual, x)[1],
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

    The data are modes, or responses with the lines, drives or source of `like`, whose values do not
    matter. The `damping` is the true one, and its kind is taken to be fitted too.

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
        return to_device(xp.exp(plan.objective.unknowns.log_mu(plan.point.x)) * plan.bound())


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
    prior_std = known.pop("prior_std", None)
    normalised = known.pop("normalised", True)
    knowledge = checked_knowledge(graph, noise=as_positive(noise, "noise"), **known)
    if knowledge.total_mu is not None:
        knowledge = replace(knowledge, total_mu=mu.sum())  # only that it is known matters
    if isinstance(data, Spectrum):
        layout = Layout(graph, knowledge, None)
        model = modal_model(layout.graph, modes_of(data), data, knowledge, normalised)
        stage = model.exact_stage()
    elif not normalised or "frequency_noise" in knowledge.stated():
        raise InputError("normalised and frequency_noise apply to modes only. Leave them out.")
    else:
        layout, model, stage = planned_model(graph, data, knowledge, damping)
    unknowns = layout.unknowns()
    require_dense_size(unknowns.size, "The bound", UNKNOWN_LIMIT, "State fewer tolerances.")
    x = true_point(layout, unknowns, mu, damping)
    width = xp.full(len(mu), np.inf) if prior_std is None else checked_prior_std(graph, prior_std)
    unknowns = unknowns.with_guess(unknowns.log_mu(x), width)

    comparison = model.compare(unknowns.parameters(x), stage)
    scales = model.scales(comparison, stage)
    scales = scales._replace(additive=scales.additive / scales.additive_share)
    mix = np.eye(2)[NOISE_KINDS.index(kind)]
    exact = comparison._replace(error=0 * comparison.error)
    variance = model.tempered(exact, variance_table(scales, xp.outer(model.stated**2, mix)))
    weights = xp.where(scales.used, variance**-0.5, 0) + exact.error
    return Design(Objective(model, unknowns, stage, weights), Point(x, comparison, None))
