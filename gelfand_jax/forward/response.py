"""Frequency responses: the motion at each sensor for a unit force at each drive."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..core.arrays import to_device, to_host, xp
from ..core.checks import (
    as_numbers,
    as_real,
    require_choice,
    require_finite,
    require_positive,
    require_shape,
)
from ..core.tracing import on_host
from ..errors import InputError
from ..graph.condensation import Wiring, springs_in, wiring_of
from ..graph.edges import Label, plain_labels, positions_of, require_distinct
from ..graph.graph import Graph, checked_mu
from .damping import UNDAMPED, Damping, Rates, rates_of
from .transfer import QUANTITIES, Quantity, Symbols, motion, require_room

Values = Complex[Array, "lines b drives"]


class FrequencyResponse(eqx.Module):
    """Complex motion for each unit of force, with time going as exp(+i omega t).

    Args:
        frequencies: In hertz, evenly spaced or not.
        values: Of shape (lines, sensors, drives); NaN where a value was not measured.
        drives: The labels of the driven vertices, which need no sensor. By default the sensors.
        quantity: What the sensors read: "displacement", "velocity" or "acceleration".
        std: The standard error of each complex value: the root of its mean squared error.
        coherence: Instead of `std`. A value counts in proportion to coherence / (1 - coherence).
    """

    frequencies: Float[Array, " lines"]
    values: Values
    std: Float[Array, "lines b drives"] | None
    coherence: Float[Array, "lines b drives"] | None
    drives: tuple[Label, ...] | None = eqx.field(static=True)
    quantity: Quantity = eqx.field(static=True)
    _is_band: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        frequencies: Any,
        values: Any,
        drives: Iterable[Label] | None = None,
        *,
        quantity: Quantity = "displacement",
        std: Any = None,
        coherence: Any = None,
    ) -> None:
        require_choice(quantity, QUANTITIES, "quantity")
        self.frequencies = _checked_frequencies(frequencies)
        self.drives = _checked_drives(drives)
        values = require_finite(as_numbers(values, "values"), "values", or_nan=True)
        shape = len(self.frequencies), None, len(self.drives) if self.drives else None
        require_shape(values, shape, "values", "an array of (lines, sensors, drives)")
        self.values = values if jnp.iscomplexobj(values) else to_device(to_host(values) + 0j)
        if std is not None and coherence is not None:
            raise InputError("Both std and coherence are given. Keep the one that you trust.")
        self.std = _checked_weights(std, self.values, "std")
        self.coherence = _checked_weights(coherence, self.values, "coherence")
        host = None if coherence is None else on_host(self.coherence)
        if host is not None and host.max() > 1 + 1e-6:
            raise InputError(f"coherence reaches {host.max():g}. It must be from 0 to 1.")
        self.quantity, self._is_band = quantity, False

    def band(self, low: float, high: float) -> "FrequencyResponse":
        """The lines from `low` to `high` hertz. A fit then uses just these."""
        band = self._lines(self._within(low, high))
        object.__setattr__(band, "_is_band", True)
        return band

    def without(self, low: float, high: float) -> "FrequencyResponse":
        """All but the lines from `low` to `high` hertz, such as those around a mode of the fixture
        or of another direction, which the network does not have."""
        if (is_within := self._within(low, high)).all():
            raise InputError(f"Every line lies from {low:g} to {high:g} Hz. Exclude less.")
        return self._lines(~is_within)

    def _lines(self, kept: np.ndarray) -> "FrequencyResponse":
        return jax.tree.map(lambda x: to_device(to_host(x)[np.flatnonzero(kept)]), self)

    def _within(self, low: float, high: float) -> np.ndarray:
        if (hertz := on_host(self.frequencies)) is None:
            raise InputError("A band cannot be cut under jit or vmap. Cut it beforehand.")
        if not (is_within := (hertz >= low) & (hertz <= high)).any():
            raise InputError(
                f"No line lies from {low:g} to {high:g} Hz: the response runs from "
                f"{hertz.min():g} to {hertz.max():g} Hz. Give a band within that, "
                "the lower end first."
            )
        return is_within


def _checked_frequencies(frequencies: Any) -> Float[Array, " lines"]:
    hertz = as_real(frequencies, "frequencies")
    require_shape(hertz, (None,), "frequencies", "a list of frequencies in hertz")
    return require_positive(hertz, lambda line: f"The frequency of line {line}", or_zero=True)


def _checked_drives(drives: Iterable[Label] | None) -> tuple[Label, ...] | None:
    if drives is None:
        return None
    if not (labels := tuple(plain_labels(drives, "drives"))):
        raise InputError("drives is empty. Name a vertex.")
    require_distinct(labels, "drives")
    return labels


def _checked_weights(given: Any, values: Values, name: str) -> Array | None:
    if given is None:
        return None
    array = as_real(given, name)
    if array.ndim:
        require_shape(array, values.shape, name, "one number, or one for each value")
    array = as_real(xp.where(xp.isnan(to_host(values)), 0, to_host(array)), name)

    def describe(k: int) -> str:
        return f"{name} at index {tuple(map(int, np.unravel_index(k, values.shape)))}"

    return require_positive(array, describe, or_zero=True)


def frequency_response(
    graph: Graph,
    mu: Any,
    frequencies: Any,
    *,
    drives: Iterable[Label] | None = None,
    damping: Damping | None = None,
    quantity: Quantity = "displacement",
) -> FrequencyResponse:
    """H = C (K + s D + s^2 M)^-1 C' at s = 2 pi i f, for frequencies f in hertz.

    The `drives` may be any vertices, and are the sensors by default. A boundary vertex counts as
    a massless vertex with a sensor.
    """
    mu = checked_mu(graph, mu).astype(graph.weights.dtype)
    hertz = _checked_frequencies(frequencies)
    require_choice(quantity, QUANTITIES, "quantity")
    drives = _checked_drives(drives) or graph.boundary
    wiring, remedy = driven_wiring(graph, drives), "Use fewer lines or drives at a time."
    require_room(wiring.size, len(hertz), len(drives), "The frequency response", remedy)
    rates = rates_of(graph, mu, damping) or UNDAMPED
    values = _response(wiring, springs_in(graph), mu, rates, hertz, len(drives), quantity)
    host, weights = on_host(values), on_host(mu)
    # Under `nan_on_error`, bad weights are the cause.
    if (
        host is not None
        and weights is not None
        and (weights > 0).all()
        and not np.isfinite(host).all()
    ):
        line = np.argwhere(~np.isfinite(host))[0, 0]
        raise InputError(
            f"The response is infinite at {hertz[line]:g} Hz, where a mode has no damping. Leave "
            "that line out."
        )
    return FrequencyResponse(hertz, values, drives, quantity=quantity)


def driven_wiring(graph: Graph, drives: tuple[Label, ...]) -> Wiring:
    """It observes the sensors, and then the drives."""
    wiring = wiring_of(graph._topology)
    driven = positions_of(drives, graph._topology.vertices, "drives")
    return replace(wiring, observed=np.concatenate([wiring.observed, driven]))


@jax.jit(static_argnames=("drives", "quantity"))
def _response(
    wiring: Wiring,
    springs: Array,
    mu: Array,
    rates: Rates,
    hertz: Array,
    drives: int,
    quantity: Quantity,
) -> Values:
    symbols = Symbols.of_real_time(2j * np.pi * hertz)
    b = len(wiring.observed) - drives
    unit_loads = jnp.eye(b + drives, drives, -b, symbols.velocity.dtype)[:, None]
    moved = motion(wiring, springs, mu, rates, symbols, unit_loads)[wiring.observed[:b]]
    return symbols.factor(quantity)[:, None, None] * moved.transpose(1, 0, 2)
