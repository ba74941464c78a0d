"""Data that come with the user's own physics."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, Inexact

from ..core.checks import as_numbers, checked_std, require_finite
from ..errors import InputError
from ..graph.graph import Graph


class Measurement(eqx.Module):
    """Measured values, with your own function that predicts them.

    A fit treats them as it does modes or responses: it searches, estimates the noise and whatever
    has a tolerance, gives error bars, and tests the residual. The model is

        values = predict(graph, mu) + noise

    Args:
        predict: `predict(graph, mu)` gives an array of the shape of `values`, from weights of shape
            (n,). It is any JAX function, or an Equinox module, and gets the graph with its fitted
            edges and grounding. Results are differentiable in whatever it holds.
        values: Real or complex, of any shape; NaN where nothing was measured. If the longest axis
            is time or frequency, keep it in order: a fit from afar takes in its first part first.
            `gain_std` applies if the last axis has one entry for each sensor.
        std: The standard error of each value: one number, or an array that broadcasts to them. For
            a complex value it is the root of the mean squared error. It takes the place of `noise`.
            With neither, the noise is estimated.

    Attributes:
        predict: The function, as a pytree that can pass through `jit`.
        values: The measured values.
        std: Their standard errors, in the shape of `values`, or None.

    Examples:
        Three masses are put on a scale one after another. How well will that give each?

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> scale = gj.Measurement(lambda graph, mu: jnp.cumsum(mu), [1.0, 3.0, 6.0])
        >>> print(gj.cramer_rao(graph, [1.0, 2.0, 3.0], 0.01, like=scale).round(2))
        [0.01 0.03 0.07]
    """

    predict: Callable[[Graph, Float[Array, " n"]], Inexact[Array, "..."]]
    values: Inexact[Array, "..."]
    std: Float[Array, "..."] | None

    def __init__(self, predict: Callable[..., Any], values: Any, std: Any = None) -> None:
        if not callable(predict):
            raise InputError(
                f"predict is a {type(predict).__name__}. Give a function predict(graph, mu), and "
                "then the values."
            )
        # A plain function is no valid leaf. So wrapped, a measurement can pass through `jit`.
        is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(predict))
        is_plain = is_leaf and not isinstance(predict, eqx.Module | jax.tree_util.Partial)
        wrapped: Any = jax.tree_util.Partial(predict) if is_plain else predict
        self.predict = wrapped
        self.values = require_finite(as_numbers(values, "values"), "values", or_nan=True)
        if not self.values.size:
            raise InputError("values is empty. Give at least one measured value.")
        self.std = None if std is None else checked_std(std, self.values)
