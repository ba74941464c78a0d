"""From a case to the result of its fit: the search, the verdict, and then the derivatives."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import as_positive, require_choice
from ..core.tracing import Aside, frozen, is_hidden, is_traced
from ..errors import InputError
from ..estimation.case import EFFORTS, Case
from ..estimation.progress import Monitor, Progress
from ..estimation.result import Result
from ..graph.graph import Graph
from ..likelihoods.models import ModelBuilder
from ..likelihoods.scales import with_scales
from ..strategy.search import Outcome, search, search_traced
from .derivatives import STATISTICS, refusing, weights_of
from .fits import FitMethod, ModalFit, fit_name
from .problem import Problem

# Why a field has no derivative, as its error says.
OF_SPARSE = "the modes of a graph this large come from SciPy"


def require_snapshot_of(graph: Graph, resume: Progress | None) -> None:
    if resume is not None and resume.mu.shape != (len(graph.interior),):
        raise InputError("resume is a snapshot of another graph. Start afresh.")


def monitor_for(
    case: Case, time_limit: Any, progress: Callable[[Progress], None] | None
) -> Monitor:
    monitor = Monitor(fit_name(case.data), progress)
    if time_limit is None:
        return monitor
    if is_traced(time_limit) or is_hidden(case):
        raise InputError(
            "A compiled fit has no clock, so time_limit cannot go with jit or vmap. Use effort."
        )
    if jax.process_count() > 1:
        raise InputError("Several hosts would not stop at the same step. Leave time_limit out.")
    monitor.deadline = time.monotonic() + float(as_positive(time_limit, "time_limit"))
    return monitor


def with_options(case: Case, method: FitMethod | None, effort: str) -> Case:
    require_choice(effort, EFFORTS, "effort")
    options = case.options if method is None else method._options(case.data)
    return replace(case, options=replace(options, effort=str(effort)))


def fitted(
    case: Case, monitor: Monitor, covariance: bool, resume: Progress | None
) -> tuple[Result, Outcome]:
    """The search runs on frozen inputs, so `grad` cannot change what it finds."""
    case = with_scales(case)
    held = frozen(case)
    outcome = search_traced(held, monitor) if is_hidden(case) else search(held, monitor, resume)
    return result_of(case, outcome, monitor, covariance), outcome


def result_of(case: Case, outcome: Outcome, monitor: Monitor, covariance: bool) -> Result:
    """The verdict on what a search has found, with the derivatives that the case carries."""
    has_trials = not is_hidden(case)
    minimum, is_sparse = outcome.minimum, outcome.setup.model.needs_host
    has_derivatives = minimum is not None and not is_sparse
    problem = _problem_of(case if has_derivatives else frozen(case), outcome, has_trials)
    result = problem._result(outcome.estimate, minimum, monitor, covariance)
    if minimum is None:
        every = ("mu", "predicted", "fitted_values", *STATISTICS)
        return refusing(result, every, case, "the fit was interrupted")
    if is_sparse and is_traced(case):
        others = ("predicted", "history", "fitted_values", *STATISTICS)
        result = refusing(result, others, case, OF_SPARSE)
        return replace(result, mu=with_derivative_of_modal_fit(result.mu, case))
    if case.states is None and has_trials:
        result = replace(result, _ending=Aside(problem))
    return result


def _problem_of(case: Case, outcome: Outcome, has_trials: bool) -> Problem:
    """The one that the search ended on. If the inputs carry derivatives, it is built again."""
    case, setup = replace(case, options=outcome.case.options), outcome.setup
    if is_traced(case):
        setup = ModelBuilder(case, has_trials).build(setup.variant, setup.start)
    return Problem._at(case, setup, outcome.minimum and outcome.minimum.fit)


def with_derivative_of_modal_fit(mu: Float[Array, " n"], case: Case) -> Float[Array, " n"]:
    """These weights, with the derivative of a modal fit that starts from them."""
    case = case.with_options(restarts=0, allows_host=False)
    from_there = Progress(ModalFit.name, attempt=0, stage=0, steps=0, misfit=0.0, mu=np.asarray(mu))
    outcome = search(frozen(case), Monitor(), resume=from_there)
    if outcome.minimum is None:
        raise KeyboardInterrupt  # the search took it, but a derivative has no best result so far
    return weights_of(mu, _problem_of(case, outcome, True)._live(outcome.minimum))
