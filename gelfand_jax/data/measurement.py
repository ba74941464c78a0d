"""Data that come with the user's own physics."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Inexact

from ..core.checks import as_numbers, checked_std, require_finite
from ..errors import InputError
from .unknown import Unknown, as_pytree, checked_unknowns


class Measurement(eqx.Module):
    """Measured values, with your own function that predicts them.

    A fit treats them as it does modes or responses: it searches, estimates the noise and whatever
    has a tolerance, lets outliers count for less, gives error bars, and tests the residual. The
    model is

        values = predict(graph, mu, **unknowns) + noise

    Args:
        predict: `predict(graph, mu)` gives an array of the shape of `values`, from weights of shape
            (n,). It is any JAX function, or an Equinox module, and gets the graph with its fitted
            edges and grounding. Results are differentiable in whatever it holds. Where it gives
            NaN, or in a plain call raises an error, the fit steps back.
        values: Real or complex, of any shape; NaN where nothing was measured. If the longest axis
            is time or frequency, keep it in order: a fit from afar takes in its first part first.
            `gain_std` applies if the last axis has one entry for each sensor.
        std: The standard error of each value: one number, or an array that broadcasts to them. For
            a complex value it is the root of the mean squared error. It takes the place of `noise`.
            With neither, the noise is estimated.
        unknowns: A mapping from names to `Unknown`s, which `predict` gets as keywords. They are
            fitted too. One name in two places is one unknown.

    Attributes:
        predict: The function, as a pytree that can pass through `jit`.
        values: The measured values.
        std: Their standard errors, in the shape of `values`, or None.
        unknowns: A dictionary of the `Unknown`s, which may be empty.

    Examples:
        Three masses are put on a scale one after another. How well will that give each?

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> scale = gj.Measurement(lambda graph, mu: jnp.cumsum(mu), [1.0, 3.0, 6.0])
        >>> print(gj.cramer_rao(graph, [1.0, 2.0, 3.0], 0.01, like=scale).round(2))
        [0.01 0.03 0.07]
    """

    predict: Callable[..., Inexact[Array, "..."]]
    values: Inexact[Array, "..."]
    std: Float[Array, "..."] | None
    unknowns: dict[str, Unknown]

    def __init__(
        self,
        predict: Callable[..., Any],
        values: Any,
        std: Any = None,
        *,
        unknowns: Mapping[str, Unknown] | None = None,
    ) -> None:
        if not callable(predict):
            raise InputError(
                f"predict is a {type(predict).__name__}. Give a function predict(graph, mu), and "
                "then the values."
            )
        self.predict = as_pytree(predict)
        self.unknowns = {} if unknowns is None else checked_unknowns(unknowns)
        self.values = require_finite(as_numbers(values, "values"), "values", or_nan=True)
        if not self.values.size:
            raise InputError("values is empty. Give at least one measured value.")
        self.std = None if std is None else checked_std(std, self.values)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Measurements that were pickled by earlier releases have no `unknowns`."""
        vars(self).update({"unknowns": {}} | state)
