"""From a case and a choice of model to the posterior that is minimised."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import detached, to_host, xp
from ..core.checks import require_dense_size
from ..core.tracing import is_traced, on_host
from ..data.kinds import measured
from ..data.measurement import Measurement
from ..errors import InputError, Unsupported
from ..estimation.case import Case
from ..estimation.damping import NO_DAMPING, DampingPlan, damping_unknowns, damping_words
from ..estimation.discrepancy import DiscrepancyPlan
from ..estimation.layout import Layout, extended
from ..estimation.objective import Model, compiled, on_device
from ..estimation.penalty import Penalty, penalty_at, penalty_expansion
from ..estimation.solvers import Plan, plan_for
from ..forward.base import base_of
from ..forward.response import FrequencyResponse
from ..forward.spectrum import Spectrum
from ..graph.edges import Label
from .advice import Adviser
from .frequency.advice import ResponseAdviser
from .frequency.averaged import AveragedBuilder
from .frequency.builder import ResponseBuilder
from .measurement import MeasurementAdviser, MeasurementBuilder
from .modal.advice import ModalAdviser
from .modal.builder import ModalBuilder
from .terms import TermBuilder
from .variants import Setup, Variant
from .wave.advice import WaveAdviser
from .wave.builder import WaveBuilder

# Gauss-Newton holds several square matrices of this size, which then take some gigabytes.
UNKNOWN_LIMIT = 8000
# A prior's centre that comes from the data is rounded to so many steps in each unit of log mu. It
# then stays put under small changes of the data, as the derivative of a fit assumes.
CENTRE_RUNGS = 256


class ModelBuilder:
    """`has_trials` says whether model selection will follow."""

    def __init__(self, case: Case, has_trials: bool = False) -> None:
        self.case, self.terms = case, []
        for index in range(len(case.data)):
            try:
                self.terms.append(_kind_of(case, index)[0](case, index, has_trials))
            except InputError as error:
                raise type(error)(case.about(index, str(error))) from None

    @cached_property
    def advisers(self) -> list[Adviser]:
        return [_kind_of(self.case, k)[1](self.case, k, term) for k, term in enumerate(self.terms)]

    @property
    def may_be_approximate(self) -> bool:
        """Whether every data set allows its model to be only approximate."""
        return all(adviser.may_be_approximate for adviser in self.advisers)

    def first_variant(self) -> Variant:
        """What the user has stated, and otherwise the likeliest."""
        settings, dampings = zip(*(term.first_setting() for term in self.terms), strict=True)
        stated, likeliest = (
            self.case.priors.damping,
            "rayleigh" if "rayleigh" in dampings else "none",
        )
        variant = Variant(likeliest if stated == "auto" else stated, settings)
        if self.case.priors.discrepancy and not self.bands(variant):
            raise InputError(
                "discrepancy applies to frequency responses, and to records of real time "
                "(continuous=True) on graphs of moderate size. There are none, so leave it out."
            )
        return variant

    def extra_unknowns(self, variant: Variant) -> int:
        own = sum(setting.unknowns for setting in variant.settings if setting is not None)
        states = 1 if self.case.states is None else len(self.case.states.names)
        return own + states * damping_unknowns(self.case.graph, variant.damping)

    def words(self, variant: Variant) -> list[str]:
        """The variant, for the log."""
        if all(x is None for x in variant.settings) or self.case.options.as_waves:
            return []
        pairs = enumerate(zip(self.terms, variant.settings, strict=True))
        words = [self.case.about(k, line) for k, (term, x) in pairs for line in term.words(x)]
        widths = self.case.priors.discrepancy or dict(variant.widths)
        return [*words, damping_words("modal" if "modal_damping" in widths else variant.damping)]

    def layout(self, variant: Variant, idle_edges: bool = False) -> Layout:
        pairs, damping = list(zip(self.terms, variant.settings, strict=True)), NO_DAMPING
        if variant.damping != "none":
            omegas = (term.typical_omega() for term in self.terms)
            damping = DampingPlan(variant.damping, next(x for x in omegas if x is not None))
        # Waves are driven at every sensor, and expect those drives first and in order. So the base
        # comes last.
        pairs.sort(key=lambda pair: not isinstance(pair[0], WaveBuilder))
        drives = tuple(dict.fromkeys(x for term, setting in pairs for x in term.drives(setting)))
        drives = tuple(sorted(drives, key=lambda label: label == base_of(self.case.graph)))
        driven = {x for term, setting in pairs for x in term.driven() or term.drives(setting)}
        return Layout(
            self.case.graph,
            self.case.priors,
            drives=drives,
            silent=set(drives) - driven,
            damping=damping,
            discrepancy=self._discrepancy(variant, drives),
            force_noise=self._force_noise(variant, drives),
            states=self.case.states,
            idle_edges=idle_edges,
            padded=any(term.pads_edges(setting, variant.damping) for term, setting in pairs),
        )

    def bands(self, variant: Variant) -> list[tuple[Any, Any]]:
        """Those of the data sets that can have a model discrepancy."""
        bands = (term.band(x) for term, x in zip(self.terms, variant.settings, strict=True))
        return [band for band in bands if band is not None]

    def _discrepancy(self, variant: Variant, drives: tuple[Label, ...]) -> DiscrepancyPlan | None:
        """All the data sets were made with the same instruments, so they share one series."""
        widths = self.case.priors.discrepancy or dict(variant.widths)
        if not widths or not (bands := self.bands(variant)):
            return None
        lows, tops = (xp.stack(list(ends)) for ends in zip(*bands, strict=True))
        driven = set().union(*(term.driven() for term in self.terms))
        return DiscrepancyPlan(widths, lows.min(), tops.max(), tuple(x in driven for x in drives))

    def _force_noise(self, variant: Variant, drives: tuple[Label, ...]) -> Array | None:
        found = [term.force_noise(x) for term, x in zip(self.terms, variant.settings, strict=True)]
        if not any(found):
            return None
        return xp.stack([xp.stack([one.get(x, 0.0) for one in found]).max() for x in drives])

    def model(self, layout: Layout, variant: Variant) -> Model:
        """With only the weak prior on the weights."""
        pairs = zip(self.terms, variant.settings, strict=True)
        likelihoods = tuple(term.likelihood(layout, setting) for term, setting in pairs)
        penalty = self.case.priors.penalty
        penalty = penalty and Penalty(penalty)
        states = () if self.case.states is None else self.case.states.of_data
        excuses = variant.truncation, variant.approximation
        return to_host(Model(likelihoods, layout.unknowns(), penalty, *excuses, states))

    def build(
        self, variant: Variant, start: Float[Array, " n"] | None = None, idle_edges: bool = False
    ) -> Setup:
        """`start` is that of an earlier setup of these data, which saves looking for it again."""
        layout, priors = self.layout(variant, idle_edges), self.case.priors
        model = self.model(layout, variant)
        plan, resident = self._plan(model), on_device(model)
        if priors.start is not None:
            start = priors.start
        elif start is None:
            alone = Model((resident.likelihoods[self.by_size()[0]],), model.unknowns)
            start = detached(_best_constant(detached(alone) if is_traced(alone) else alone))
        assert start is not None
        if priors.prior_std is not None:
            is_given = priors.start is not None
            centre = start if is_given else xp.round(CENTRE_RUNGS * start) / CENTRE_RUNGS
            model = replace(model, unknowns=model.unknowns.with_guess(centre, priors.prior_std))
        _require_finite_penalty(detached(model), detached(start))
        screened = None
        # A level of noise that is only our guess is nothing to test a residual against.
        is_guessed = self.case.states is not None and bool(self.case.states.guessed)
        if plan.dense and not is_guessed and any(term.screens for term in self.terms):
            errors = layout.model_errors(thorough=False, springs=not model.needs_host)
            screened = detached(extended(model.unknowns, errors))
        resident = on_device(replace(model, likelihoods=resident.likelihoods))
        return Setup(variant, layout, model, resident, plan, start, screened)

    def by_size(self) -> list[int]:
        """The places of the data sets, from the largest, which has the most say in a start."""
        sizes = [measured(data)[-1].size for data in self.case.data]
        return sorted(range(len(sizes)), key=lambda k: -sizes[k])

    def _plan(self, model: Model) -> Plan:
        options, plan = self.case.options, plan_for(model, self.case.options.optimiser)
        if model.states and not plan.dense:
            raise Unsupported(
                "The error bars of changes need the Jacobian, which is too large for these data. "
                "Use shorter records, or their modes or frequency responses."
            )
        if plan.is_quick:
            require_dense_size(
                model.unknowns.size, "This fit", UNKNOWN_LIMIT, "State fewer tolerances."
            )
        if (steps := options.stage_steps) is not None:
            whole = steps * plan.budget.final_rounds
            budget = replace(plan.budget, stage_steps=steps, round_steps=steps, final_steps=whole)
            return replace(plan, budget=budget, hurries=False)
        if (steps := options.final_steps) is not None:
            return replace(plan, budget=replace(plan.budget, final_steps=steps))
        return plan


def _kind_of(case: Case, index: int) -> tuple[type[TermBuilder], type[Adviser]]:
    data = case.data[index]
    if index in dict(case.options.averaged):
        return AveragedBuilder, ResponseAdviser
    if isinstance(data, Spectrum) and not case.options.as_waves:
        return ModalBuilder, ModalAdviser
    if isinstance(data, Measurement):
        return MeasurementBuilder, MeasurementAdviser
    if isinstance(data, FrequencyResponse):
        return ResponseBuilder, ResponseAdviser
    return WaveBuilder, WaveAdviser


@compiled
def _best_constant(model: Model) -> Float[Array, " n"]:
    return model.likelihoods[0].best_constant(model.unknowns)


def _require_finite_penalty(model: Model, start: Float[Array, " n"]) -> None:
    if model.penalty is None:
        return
    arguments = model.penalty, model.unknowns, model.unknowns.at(start)
    if (value := on_host(penalty_at(*arguments))) is None:
        return
    if not np.isfinite(value):
        raise InputError(
            f"penalty is {value} at the starting weights. It must be finite; correct it, or give "
            "another start."
        )
    if not all(np.isfinite(part).all() for part in penalty_expansion(*arguments)):
        raise InputError(
            "The derivatives of penalty are not finite at the starting weights. It must be twice "
            "differentiable: write a norm as sqrt(d**2 + 1e-6), for instance."
        )
