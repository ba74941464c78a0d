"""The sizes of unknowns that the user has given no idea of, found from the data before any fit.

They are rounded, and so stay put under small changes of the data, as a derivative assumes.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import detached, xp
from ..core.tracing import frozen, is_hidden, on_host
from ..estimation.blocks import Variable
from ..estimation.case import Case
from ..estimation.density import relative_weights
from ..estimation.likelihood import Point, Term
from ..estimation.objective import Model, total
from ..forward.base import base_of
from ..graph.condensation import springs_in
from .models import ModelBuilder

# A logarithm is rounded to so many steps in each unit.
RUNGS = 4
# The data show a common factor on weights and springs if their size goes as this power of it, or
# as a higher one.
LEAST_POWER = 0.1


def with_scales(case: Case) -> Case:
    """With a start for unknown springs and an unknown gain of the drives, and with the reach of the
    user's unknowns."""
    if case.priors.unknown_springs is not None:
        case = _with_unknown_springs(case)
    if case.priors.is_drive_unknown:
        case = case.with_priors(log_drive=_rounded(_log_drive(frozen(case))))
    return with_reaches(case)


def _rounded(log: Any) -> Float[Array, ""]:
    return detached(xp.round(RUNGS * xp.where(xp.isfinite(log), log, 0)) / RUNGS)


def _first_model(case: Case) -> tuple[ModelBuilder, Model]:
    builder = ModelBuilder(case, has_trials=not is_hidden(case))
    variant = builder.first_variant()
    return builder, detached(builder.model(builder.layout(variant), variant))


def _with_unknown_springs(case: Case) -> Case:
    """They all start alike: as stiff as the known ones, or else as the data ask."""
    is_unknown: Any = case.priors.unknown_springs
    given = springs_in(case.graph)
    held = detached(given)
    # An assembled matrix is unknown only in one factor on it.
    pattern = given if case.graph._topology.is_assembled else xp.sign(held)
    is_known = (held != 0) & ~is_unknown
    log_scale = xp.log(xp.where(is_known, xp.abs(held), 1)).sum() / xp.maximum(is_known.sum(), 1)
    if not on_host(is_known.any()):
        of_data = _log_stiffness(frozen(case).with_springs(detached(pattern)))
        log_scale = xp.where(is_known.any(), log_scale, of_data)
    return case.with_springs(xp.where(is_unknown, pattern * xp.exp(_rounded(log_scale)), given))


def _known_weights(case: Case) -> Float[Array, " n"] | None:
    """Log weights of about the right size, if the user has said anything of that."""
    priors, n = case.priors, len(case.graph.interior)
    if priors.start is not None:
        return priors.start
    if priors.total_mu is not None:
        return xp.log(priors.total_mu / n) + np.zeros(n)
    if (is_fixed := priors.owner < 0).any():
        return xp.where(is_fixed, priors.log_fixed, priors.log_fixed[is_fixed].mean())
    return None if priors.log_bounds is None else priors.log_bounds.mean(axis=0)


def _log_stiffness(case: Case) -> Float[Array, ""]:
    """The logarithm of the factor that these springs need.

    The frequencies give the ratio of the springs to the weights. Their common factor comes from
    what is known of the weights, or else from the size of the data. If neither says, it stays.
    """
    nothing = dict.fromkeys(["start", "total_mu", "mu", "smooth", "log_bounds"])
    builder, model = _first_model(
        case.with_priors(owner=np.arange(len(case.graph.interior)), **nothing)
    )
    largest, unknowns = model.likelihoods[builder.by_size()[0]], model.unknowns
    if (log_mu := _known_weights(case)) is not None:
        return largest.best_stiffness(unknowns, log_mu)
    nominal = unknowns.nominal | {"log_mu": largest.best_constant(unknowns)}
    scaled = nominal | {"log_mu": nominal["log_mu"] + 1, "springs": np.e * nominal["springs"]}
    found = xp.zeros(())
    for k in reversed(builder.by_size()):
        if not (case.priors.is_drive_unknown and builder.terms[k].driven()):
            size, after = (model.likelihoods[k].log_size(x) for x in (nominal, scaled))
            found = xp.where(xp.abs(size - after) > LEAST_POWER, size / (size - after), found)
    return found


def _log_drive(case: Case) -> Float[Array, ""]:
    builder, model = _first_model(case)
    places, base = builder.by_size(), {base_of(case.graph)}
    likelihood = model.likelihoods[
        next((k for k in places if builder.terms[k].driven() - base), places[0])
    ]
    log_mu = case.priors.start
    if log_mu is None:
        log_mu = likelihood.best_constant(model.unknowns)
    return likelihood.log_size(model.unknowns.nominal | {"log_mu": log_mu})


def with_reaches(case: Case) -> Case:
    """For each unknown of either sign, the change that would alter the data by their own size."""
    if all(unknown.positive for unknown in case.priors.variables.values()):
        return case
    builder = ModelBuilder(frozen(case), has_trials=not is_hidden(case))
    setup = builder.build(builder.first_variant())
    if not setup.plan.dense:
        return case
    model, reaches, curvatures = detached(replace(setup.model, penalty=None)), {}, []
    x = model.admissible(model.unknowns.at(detached(setup.start)))
    for likelihood, seen in model.views():
        weights = relative_weights(likelihood)
        term = Term(likelihood, seen, likelihood.final_stage(), weights)
        linear = likelihood.linearise(term, Point(x, term.compare(x), None))
        curvatures.append(xp.diag(linear.normal) / (weights > 0).sum())
    for block, place in model.unknowns.blocks():
        if isinstance(block, Variable):
            reaches[block.name] = detached(block.unit / xp.sqrt(total(curvatures)[place]))
    return case.with_priors(reaches=reaches)
