"""The derivatives of a result. Its values come from frozen inputs, and these are attached after."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.attach import with_deferred_derivative, with_derivative, without_derivative
from ..core.tracing import frozen, is_traced, on_host
from ..data.kinds import Data
from ..diagnostics.assessment import Minimum
from ..diagnostics.summary import predictions, summarise
from ..diagnostics.verdict import covariance_of
from ..estimation.implicit import live_fit, live_minimum, live_objective
from ..estimation.layout import Legend
from ..estimation.noise import is_lost
from ..estimation.objective import Model
from ..estimation.reported import reported
from ..estimation.result import Flag, Result
from ..estimation.solvers import Plan
from ..estimation.uncertainty import uncertainty_at
from ..likelihoods.wave.from_spectrum import SpectralWaveLikelihood

ERROR_BARS = ("std", "covariance")
STATISTICS = (*ERROR_BARS, "misfit", "noise", "resolution", "fitted")
# An error bar that is this much wider than its first-order value was widened by the search.
WIDENED = 1 + 1e-6
# Why a field has no derivative, as its error says.
OF_HISTORY = "the steps of a descent are not part of its answer"
OF_DRAWS = "here it comes from random draws of the noise. For a planned test, use cramer_rao"
OF_WIDENING = (
    "the search has widened these error bars, for a curved valley, a competing minimum or a failed "
    "check. Problem.refine gives first-order error bars, which have one"
)


class Live(NamedTuple):
    """A minimum that was found on frozen inputs, beside those inputs with their derivatives."""

    model: Model
    legend: Legend
    data: tuple[Data, ...]
    plan: Plan
    minimum: Minimum


def with_derivatives(result: Result, live: Live) -> Result:
    """`result.predicted` must still be a list."""
    if not is_traced(live):
        return result
    live = live._replace(minimum=frozen(live.minimum))
    result = refusing(result, ("history",), live, OF_HISTORY)
    result = replace(result, mu=weights_of(result.mu, live))
    result = replace(result, predicted=with_deferred_derivative(result.predicted, _predicted, live))
    if not live.plan.dense or isinstance(live.model.likelihoods[0], SpectralWaveLikelihood):
        return refusing(result, STATISTICS, live, OF_DRAWS)

    first_order = _first_order(*frozen((live.model, live.legend, live.minimum)))
    is_widened = frozen(result.std) > WIDENED * first_order
    names = STATISTICS
    if (known := on_host(is_widened)) is not None and known.any():
        result = refusing(result, (*ERROR_BARS, "fitted"), live, OF_WIDENING)
        names = tuple(name for name in names if name not in (*ERROR_BARS, "fitted"))
    values = {name: x for name in names if (x := getattr(result, name)) is not None}
    # The derivative rule outlives this trace, so it may keep the names but not the values.
    present = tuple(values)

    def statistics(inputs: tuple[Live, Array]) -> dict[str, Any]:
        found = _statistics(*inputs, with_covariance="covariance" in present)
        return {name: found[name] for name in present}

    return replace(result, **with_deferred_derivative(values, statistics, (live, is_widened)))


def weights_of(mu: Float[Array, " n"], live: Live) -> Float[Array, " n"]:
    """`mu`, with the derivative of the minimum."""
    return with_derivative(mu, _weights, live._replace(minimum=frozen(live.minimum)))


def refusing(result: Result, names: tuple[str, ...], inputs: Any, why: str) -> Result:
    """These fields depend on the inputs, but their derivatives raise an error that says why."""
    fields = {
        name: without_derivative(
            getattr(result, name), inputs, f"result.{name} has no derivative: {why}."
        )
        for name in names
    }
    return replace(result, **fields)


def _first_order(model: Model, legend: Legend, minimum: Minimum) -> Float[Array, " n"]:
    """The error bars before any widening, where rounding does not decide them."""
    estimate = summarise(model, legend, minimum._replace(rival_gap=0 * minimum.rival_gap))
    return estimate.std + np.finfo(float).eps ** 0.75 * estimate.mu


def _minimum(live: Live) -> Array:
    has_converged = live.minimum.flags & int(Flag.NOT_CONVERGED) == 0
    if not (live.plan.is_quick or live.plan.polishes):
        # A first-order solver stops short of a minimum that misses the data by far.
        has_converged &= ~is_lost(live.minimum.fit.noise, live.model.stated)
    return live_minimum(live.model, live.minimum.fit, has_converged, live.plan.dense)


@jax.jit
def _weights(live: Live) -> Float[Array, " n"]:
    return jnp.exp(reported(live.model.unknowns, _minimum(live)))


@jax.jit
def _predicted(live: Live) -> list[Any]:
    fit = live.minimum.fit
    points = live_objective(live.model, fit).compare(_minimum(live))
    terms = tuple(term._replace(point=at) for term, at in zip(fit.terms, points, strict=True))
    return predictions(live.model, live.data, fit._replace(terms=terms))


@jax.jit(static_argnames="with_covariance")
def _statistics(live: Live, is_widened: Array, with_covariance: bool) -> dict[str, Any]:
    fit = live_fit(live.model, live.minimum.fit, _minimum(live))
    uncertainty = uncertainty_at(live.model, live.plan, fit, None)
    estimate = summarise(
        live.model, live.legend, live.minimum._replace(fit=fit, uncertainty=uncertainty)
    )
    # A widened error bar has no derivative. Under `jit` that is known too late to raise an error.
    std = estimate.std * jnp.where(is_widened, np.nan, 1)
    covariance = covariance_of(estimate.factor, std) if with_covariance else None
    return estimate._asdict() | estimate.levels() | {"std": std, "covariance": covariance}
