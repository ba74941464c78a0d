"""The model discrepancy that a fit has found, in a test engineer's words."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..errors import Remark, listing
from ..estimation.blocks import Parameters
from ..estimation.discrepancy import OF_CHANNELS, POWERS, Series
from ..estimation.layout import Layout
from ..estimation.unknowns import Unknowns, Vector
from ..graph.edges import Label

# An effect is reported if it is this many standard errors from zero.
REPORTED_ERRORS = 3.0
# A lag is the slope of the phase, as a line through this many frequencies of the band has it.
SLOPE_POINTS = 16
# A sentence names at most this many channels or vertices.
MOST_CLAUSES = 6

# For each channel or vertex: a value, and then its covariance factor.
Values = Float[np.ndarray, "owners 1+k"]


def discrepancy_words(
    layout: Layout, unknowns: Unknowns, x: Vector, factor: Float[Array, "p k"]
) -> list[str]:
    """A sentence for each effect that stands out from its error."""
    if (series := layout.series) is None:
        return []
    at, changes = unknowns.parameters(x), unknowns.changes(x, factor)
    columns: Any = {
        field: np.column_stack([at[field], changes[field]]) for field in POWERS if field in at
    }
    low, top = (f"{omega / (2 * np.pi):.3g} Hz" for omega in (series.low, series.top))
    channels = [f"sensor {label}" for label in layout.graph.boundary]
    if series.has_drives:
        channels += [f"the drive at {label}" for label in layout.drives]

    omega = np.linspace(series.low, series.top, SLOPE_POINTS)
    lagging = sum(_sums(series, columns, field, omega) for field in OF_CHANNELS[:2])
    words = _sentences(-np.imag(lagging) @ omega / (omega @ omega), channels, "sensor", _lag, "")
    gains = _sums(series, columns, "low_pass", omega)[..., -1].real
    words += _sentences(
        gains, channels, "sensor", _filtered, f" at {top} (a filter, or a mounting resonance)"
    )
    leads = _sums(series, columns, "high_pass", omega)[..., 0].imag
    words += _sentences(
        leads, channels, "sensor", _coupled, f" in phase at {low} (as from AC coupling)"
    )
    masses = _sums(series, columns, "dynamic_masses", omega)[..., -1].real
    vertices = [f"weight {label}" for label in layout.graph.interior]
    words += _sentences(
        masses, vertices, "weight", _flexible, f" at {top} than at rest (modes above the band)"
    )
    if words or "dashpots" in at:
        return words
    return [Remark("Small terms for the instruments were fitted, though none stands out alone.")]


def _sums(series: Series, columns: Parameters, field: str, omega: np.ndarray) -> Any:
    """As (owners, 1 + k, frequencies); a zero that broadcasts if the field is not in use."""
    if field not in columns:
        return np.zeros((1, 1, len(omega)), complex)
    coefficients, terms = columns[field], series.terms(field, 1j * omega)  # pyright: ignore[reportArgumentType]
    return coefficients.reshape(-1, len(terms), coefficients.shape[1]).transpose(0, 2, 1) @ terms


def _stands_out(values: Values) -> np.ndarray:
    return np.abs(values[:, 0]) > REPORTED_ERRORS * np.linalg.norm(values[:, 1:], axis=1)


def _sentences(
    values: Values, names: Sequence[Label], kind: str, verb: Callable[[float], str], end: str
) -> list[str]:
    """One for all of this `kind` if they are alike, and otherwise one with a clause for each."""
    if len(values) < len(names):
        return []
    is_of_kind = np.array([str(name).startswith(kind) for name in names])
    common = values[is_of_kind].mean(axis=0, keepdims=True)
    gaps = values[is_of_kind] - common
    are_alike = not (_stands_out(gaps) & (np.abs(gaps[:, 0]) > 1e-9 * np.abs(common[0, 0]))).any()
    clauses = []
    if are_alike and _stands_out(common)[0]:
        clauses.append(f"every {kind} {verb(common[0, 0])}")
    is_listed = _stands_out(values) & ~(is_of_kind & are_alike)
    clauses += [f"{names[k]} {verb(values[k, 0])}" for k in np.flatnonzero(is_listed).tolist()]
    if not clauses:
        return []
    return [Remark(f"Found and allowed for: {listing(clauses, MOST_CLAUSES)}{end}.")]


def _lag(seconds: float) -> str:
    size = f"{1e3 * abs(seconds):.2g} ms" if abs(seconds) < 0.1 else f"{abs(seconds):.2g} s"
    return f"{'lags' if seconds > 0 else 'leads'} by {size}"


def _filtered(log_gain: float) -> str:
    return f"reads {abs(100 * np.expm1(log_gain)):.2g}% {'high' if log_gain > 0 else 'low'}"


def _coupled(lead: float) -> str:
    return f"is {abs(np.degrees(lead)):.2g} degrees {'ahead' if lead > 0 else 'behind'}"


def _flexible(change: float) -> str:
    return f"acts {abs(100 * change):.2g}% {'heavier' if change > 0 else 'lighter'}"
