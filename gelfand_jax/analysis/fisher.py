"""The Fisher information of spectral data, and the Cramer-Rao bound."""

from dataclasses import replace
from typing import Any, NamedTuple, TypedDict, Unpack

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import host_arithmetic, to_device, to_host, xp
from ..core.checks import as_positive, require_choice, require_dense_size, require_x64
from ..forward.noise import NOISE_KINDS, NoiseKind
from ..forward.spectrum import boundary_spectrum, modes_of
from ..graph.graph import Graph, checked_mu, require_graph
from ..inverse.fit.model import Objective, Point
from ..inverse.fit.noise import variance_table
from ..inverse.fit.posterior import inverse_where_seen
from ..inverse.fitting import checked_prior_std
from ..inverse.knowledge import checked_knowledge
from ..inverse.layout import Layout
from ..inverse.modal.jacobian import whole_jacobian
from ..inverse.modal.method import SIZE_LIMIT, UNKNOWN_LIMIT, modal_model
from ..inverse.modal.model import ModalModel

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
    prior_std: Any
    normalised: bool


class Design(NamedTuple):
    """A planned measurement of modes, as a fit would see it at the true weights."""

    objective: Objective
    point: Point

    def normal(self) -> Float[Array, "p p"]:
        """The information on all the unknowns, their priors included."""
        return self.objective.with_prior(self.objective.linearised(*self.point[:2])).normal

    def jacobian(self) -> Float[np.ndarray, "modes columns p"]:
        """Of each eigenvalue and shape, over its noise."""
        (model, unknowns, _, weights), (x, comparison, _) = self.objective, self.point
        assert isinstance(model, ModalModel)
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


def cramer_rao(
    graph: Graph,
    mu: Any,
    noise: Any,
    *,
    modes: int | None = None,
    kind: NoiseKind = "relative",
    **tolerances: Unpack[Tolerances],
) -> Float[Array, " n"]:
    """The least standard error of each weight from spectral data; infinite where it is free.

    Relative noise is given a floor of a tenth of its size on a typical value. The basis at a
    repeated eigenvalue is taken to carry no information. The `tolerances` are `frequency_noise`,
    `edge_std`, `gain_std`, `model_error`, `total_mu` and `groups` as in `reconstruct`, and
    `prior_std` and `normalised` as in `ModalFit`.
    """
    require_graph(graph)
    with host_arithmetic(len(graph.interior)):
        plan = design(graph, mu, noise, modes, kind, tolerances)
        return to_device(xp.exp(plan.objective.unknowns.log_mu(plan.point.x)) * plan.bound())


def design(
    graph: Graph, mu: Any, noise: Any, modes: int | None, kind: NoiseKind, tolerances: Tolerances
) -> Design:
    mu = to_host(checked_mu(graph, mu).astype(float))
    require_x64(graph.weights)
    require_choice(kind, NOISE_KINDS, "The kind of noise")
    require_dense_size(len(mu), "The Fisher information", SIZE_LIMIT)
    known: dict[str, Any] = dict(tolerances)
    prior_std, normalised = known.pop("prior_std", None), known.pop("normalised", True)
    knowledge = checked_knowledge(graph, noise=as_positive(noise, "noise"), **known)
    if knowledge.total_mu is not None:
        knowledge = replace(knowledge, total_mu=mu.sum())  # only that it is known matters
    layout = Layout(graph, knowledge, None, drives=False)
    unknowns = layout.unknowns()
    require_dense_size(unknowns.size, "The bound", UNKNOWN_LIMIT, "State fewer tolerances.")
    x = unknowns.at(xp.log(mu))
    width = xp.full(len(mu), np.inf) if prior_std is None else checked_prior_std(graph, prior_std)
    unknowns = unknowns.with_guess(unknowns.log_mu(x), width)

    spectrum = boundary_spectrum(graph, xp.exp(unknowns.log_mu(x)), modes)
    model = modal_model(layout.graph, modes_of(spectrum), spectrum, knowledge, normalised)
    stage = model.exact_stage()
    comparison = model.compare(unknowns.parameters(x), stage)
    scales = model.scales(comparison, stage)
    mix = np.eye(2)[NOISE_KINDS.index(kind)]
    variance = model.tempered(comparison, variance_table(scales, xp.outer(model.stated**2, mix)))
    weights = xp.where(scales.used, variance**-0.5, 0)
    return Design(Objective(model, unknowns, stage, weights), Point(x, comparison, None))
