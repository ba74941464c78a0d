"""Frequency responses: the motion at each sensor for a unit force at each drive."""

from collections.abc import Iterable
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
    by_index,
    require_choice,
    require_finite,
    require_positive,
    require_shape,
)
from ..core.conventions import conventional
from ..core.tracing import on_host
from ..errors import InputError
from ..graph.condensation import Wiring, springs_in
from ..graph.edges import Label, plain_labels, require_distinct
from ..graph.graph import Graph, checked_mu
from .base import driven_wiring
from .damping import UNDAMPED, Damping, Rates, rates_of
from .transfer import QUANTITIES, Quantity, Symbols, motion, require_room

Values = Complex[Array, "lines b drives"]


class FrequencyResponse(eqx.Module):
    """A frequency response function (FRF): the complex motion for each unit of force.

    Time goes as exp(+i omega t). A "line" is one frequency, and a "drive" is a vertex at which a
    force was applied. The drive "ground" is a shaken base, unless a vertex has that name. Its
    values are transmissibilities: the absolute motion of each sensor over that of the base.

    Args:
        frequencies: The lines in hertz, of shape (lines,), evenly spaced or not.
        values: The response, of shape (lines, b, drives); NaN where it was not measured.
        drives: The labels of the driven vertices, which need no sensor, or "ground". By default
            they are the sensors.
        quantity: What the sensors read: "displacement", "velocity" or "acceleration".
        std: The standard error of each complex value, which is the root of its mean squared error:
            one number, or an array of the shape of `values`. By default it is not known.
        coherence: Instead of `std`, the coherence from 0 to 1: one number, or an array of the shape
            of `values`. A value counts in proportion to coherence / (1 - coherence).

    Attributes:
        frequencies: The lines in hertz, of shape (lines,).
        values: The complex response, of shape (lines, b, drives).
        std: The standard errors, in the shape of `values`, or None.
        coherence: The coherence, in the shape of `values`, or None.
        drives: The labels of the driven vertices, or None for the sensors.
        quantity: What the sensors read.

    Examples:
        Keep 20 to 70 Hz, but for the hum of the mains:

        >>> hertz = np.arange(10.0, 100.0, 10.0)
        >>> response = gj.FrequencyResponse(hertz, np.ones((9, 1, 1)), quantity="acceleration")
        >>> print(response.band(20, 70).without(49, 51).frequencies)
        [20. 30. 40. 60. 70.]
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
        """Keep the lines in a band. A fit then uses just these, and chooses no band of its own.

        Args:
            low: The lowest frequency to keep, in hertz.
            high: The highest frequency to keep, in hertz.

        Returns:
            A new response with those lines, both ends included.
        """
        band = self._lines(self._within(low, high))
        object.__setattr__(band, "_is_band", True)
        return band

    def without(self, low: float, high: float) -> "FrequencyResponse":
        """Drop the lines in a band.

        Use it around a mode that the network does not have, such as one of the fixture or of
        another direction.

        Args:
            low: The lowest frequency to drop, in hertz.
            high: The highest frequency to drop, in hertz.

        Returns:
            A new response with all the other lines.
        """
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
    return require_positive(array, by_index(name, values.shape), or_zero=True)


@conventional
def frequency_response(
    graph: Graph,
    mu: Any,
    frequencies: Any,
    *,
    drives: Iterable[Label] | None = None,
    damping: Damping | None = None,
    quantity: Quantity = "displacement",
) -> FrequencyResponse:
    """Simulate the frequency response function (FRF) from the drives to the sensors.

    With B placing a unit force at each drive, and C picking out the sensors,

        H(f) = C (K + s D + s^2 M)^-1 B,   s = 2 pi i f

    A velocity is s H, and an acceleration s^2 H. A boundary vertex counts as a massless vertex with
    a sensor. For the drive "ground", the wall moves with all its springs and dashpots, and the
    response is the absolute motion over that of the wall, which is the same in every quantity:

        T(f) = C (K + s D + s^2 M)^-1 (K + s D) 1

    Args:
        graph: The network, with its sensors or its boundary.
        mu: The positive vertex weights: an array of shape (n,) in the order of `graph.interior`, or
            a mapping from labels.
        frequencies: The frequencies f in hertz, of shape (lines,).
        drives: The labels of the driven vertices, which may be any, or "ground". By default they
            are the sensors.
        damping: The viscous damping, as a `Damping`. By default there is none.
        quantity: What the sensors read: "displacement", "velocity" or "acceleration".

    Returns:
        A `FrequencyResponse`, with values of shape (lines, b, drives).

    Examples:
        At 0 Hz the response is 1 over the stiffness to the wall. Far above the modes, the
        acceleration is 1 over the driven mass.

        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> mu = [4.0, 2.0, 3.0]
        >>> print(gj.frequency_response(graph, mu, [0.0]).values.real.round(3))
        [[[1.]]]
        >>> high = gj.frequency_response(graph, mu, [100.0], quantity="acceleration")
        >>> print(high.values.real.round(3))
        [[[0.25]]]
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
    is_base = (wiring.observed[b:] == wiring.size)[None, None]
    return jnp.where(is_base, 1, symbols.factor(quantity)[:, None, None]) * moved.transpose(1, 0, 2)
