"""The derivatives of a result. Its values come from frozen inputs, and these are attached after."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..core.arrays import xp
from ..core.attach import with_deferred_derivative, with_derivative, without_derivative
from ..core.tracing import frozen, is_traced, on_host
from ..data.kinds import Data
from ..diagnostics.assessment import Minimum
from ..diagnostics.summary import predictions, summarise
from ..diagnostics.verdict import error_bars
from ..estimation.budget import NOISE, first_rows, widened
from ..estimation.implicit import live_fit, live_minimum, live_objective
from ..estimation.legend import Legend
from ..estimation.noise import is_lost
from ..estimation.objective import Model
from ..estimation.reported import logarithms, reported
from ..estimation.result import Fitted, Flag, Result
from ..estimation.solvers import Plan
from ..estimation.uncertainty import uncertainty_at

ERROR_BARS = ("std", "covariance", "error_budget")
STATISTICS = (*ERROR_BARS, "fitted_std", "misfit", "noise", "resolution")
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
    result = _with_fields(result, _deferred(result, ("fitted_values",), _fitted_values, live))
    if not live.plan.dense or live.model.likelihoods[0].judges_own_noise:
        return refusing(result, STATISTICS, live, OF_DRAWS)

    is_widened, is_any_widened = _widenings(
        *frozen((result, live.model, live.legend, live.minimum))
    )
    names = STATISTICS
    for refused, flags in ((ERROR_BARS, is_widened), (("fitted_std",), is_any_widened)):
        if (known := on_host(flags)) is not None and known.any():
            result = refusing(result, refused, live, OF_WIDENING)
            names = tuple(name for name in names if name not in refused)
    statistics = partial(_statistics, with_covariance=result.covariance is not None)
    return _with_fields(
        result, _deferred(result, names, statistics, (live, is_widened, is_any_widened))
    )


def _fields(result: Result, names: tuple[str, ...]) -> dict[str, Any]:
    """Those of the result. The values and the errors of what else was fitted count as two."""
    parts = _parts_of(result.fitted)
    return {name: parts[name] if name in parts else getattr(result, name) for name in names}


def _parts_of(fitted: dict[str, Fitted]) -> dict[str, dict[str, Array]]:
    return {
        "fitted_values": {name: x.value for name, x in fitted.items()},
        "fitted_std": {name: x.std for name, x in fitted.items()},
    }


def _with_fields(result: Result, fields: dict[str, Any]) -> Result:
    fields = _parts_of(result.fitted) | fields
    values, stds = fields.pop("fitted_values"), fields.pop("fitted_std")
    fitted = {k: replace(x, value=values[k], std=stds[k]) for k, x in result.fitted.items()}
    return replace(result, fitted=fitted, **fields)


def _deferred(
    result: Result, names: tuple[str, ...], function: Callable[[Any], dict[str, Any]], inputs: Any
) -> dict[str, Any]:
    """These fields, with the derivatives of those that the function gives."""

    def chosen(inputs: Any) -> dict[str, Any]:
        found = function(inputs)
        return {name: found[name] for name in names}

    return with_deferred_derivative(_fields(result, names), chosen, inputs)


def weights_of(mu: Float[Array, " n"], live: Live) -> Float[Array, " n"]:
    """`mu`, with the derivative of the minimum."""
    return with_derivative(mu, _weights, live._replace(minimum=frozen(live.minimum)))


def refusing(result: Result, names: tuple[str, ...], inputs: Any, why: str) -> Result:
    """These fields depend on the inputs, but their derivatives raise an error that says why."""
    fields = {}
    for name, values in _fields(result, names).items():
        refusal = (
            f"result.{name.replace('fitted_std', 'fitted[...].std')} has no derivative: {why}."
        )
        fields[name] = without_derivative(
            values, inputs, refusal.replace("fitted_values", "fitted")
        )
    return _with_fields(result, fields)


def _widenings(
    result: Result, model: Model, legend: Legend, minimum: Minimum
) -> tuple[Bool[Array, " n"], Bool[Array, ""]]:
    """Which weights have wider error bars than first order gives, and whether anything else has."""
    first_order = summarise(model, legend, minimum._replace(rivals=minimum.rivals[:0]))
    rounding = np.finfo(float).eps ** 0.75 * first_order.mu
    others = (first_order.fitted or {}).items()
    are_wider = [(result.fitted[name].std > WIDENED * x.std).any() for name, x in others]
    return result.std > WIDENED * (first_order.std + rounding), xp.stack([False, *are_wider]).any()


def _minimum(live: Live) -> Array:
    has_converged = live.minimum.flags & int(Flag.NOT_CONVERGED) == 0
    if not (live.plan.is_quick or live.plan.polishes):
        # A first-order solver stops short of a minimum that misses the data by far.
        has_converged &= ~is_lost(live.minimum.fit.noise, live.model.stated)
    return live_minimum(live.model, live.minimum.fit, has_converged, live.plan.dense)


@jax.jit
def _weights(live: Live) -> Float[Array, " n"]:
    return jnp.exp(logarithms(live.model.unknowns, _minimum(live)))


@jax.jit
def _predicted(live: Live) -> list[Any]:
    fit = live.minimum.fit
    points = live_objective(live.model, fit).compare(_minimum(live))
    terms = tuple(term._replace(point=at) for term, at in zip(fit.terms, points, strict=True))
    return predictions(live.model, live.data, fit._replace(terms=terms))


@jax.jit
def _fitted_values(live: Live) -> dict[str, Any]:
    x = _minimum(live)
    no_errors, nowhere = widened({}, NOISE, jnp.zeros((len(x), 1))), x != x
    return _parts_of(live.legend.fitted(live.model.unknowns, x, no_errors, nowhere, nowhere.any()))


@jax.jit(static_argnames="with_covariance")
def _statistics(inputs: tuple[Live, Array, Array], with_covariance: bool) -> dict[str, Any]:
    (live, is_widened, is_any_widened), unknowns = inputs, inputs[0].model.unknowns
    fit = live_fit(live.model, live.minimum.fit, _minimum(live))
    minimum = live.minimum._replace(
        fit=fit,
        uncertainty=uncertainty_at(live.model, live.plan, fit, None),
        position=reported(unknowns, fit.x),
        rivals=live.minimum.rivals[:0],
    )
    estimate = summarise(live.model, live.legend, minimum)
    # A widened error bar has no derivative. Under `jit` that is known too late to raise an error.
    marks = jnp.where(is_widened, np.nan, 1)
    bars = error_bars(estimate._replace(budget=first_rows(estimate.budget, marks)), with_covariance)
    stds = {
        name: jnp.where(is_any_widened, np.nan, 1) * x
        for name, x in _parts_of(estimate.fitted or {})["fitted_std"].items()
    }
    return bars | estimate.levels() | {"resolution": estimate.resolution, "fitted_std": stds}
