"""The weights of a small problem, as labelled values with their intervals."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from ..errors import plus_minus, visible
from ..estimation.result import Result

# A 95% interval reaches so many standard errors to each side.
REACH = 1.96
# The axis is logarithmic if the weights differ by more than this factor.
WIDE_RANGE = 30


def with_interval(value: Any, std: Any, sign: str = "-") -> str:
    return plus_minus(float(value), float(REACH * std), sign).replace("+-", "\u00b1")


def draw_intervals(axes: Axes, result: Result, truth: Float[np.ndarray, " n"] | None) -> None:
    """A row for each vertex, with its number in the right margin."""
    mu, std, determined = map(np.asarray, (result.mu, result.std, result.determined))
    rows, has_value = np.arange(len(mu)), np.isfinite(mu)
    for chosen, colour, marker, name in (
        (determined, "tab:blue", "o", "determined"),
        (~determined & has_value, "tab:red", "x", "not determined"),
    ):
        if chosen.any():
            reach = REACH * np.nan_to_num(std[chosen], posinf=0)
            style = {"color": colour, "fmt": marker, "capsize": 3, "label": name}
            axes.errorbar(mu[chosen], rows[chosen], xerr=reach, **style)
    if truth is not None:
        axes.plot(truth, rows, "|", color="black", markersize=14, label="truth", zorder=3)
    _set_range(axes, mu, np.where(determined, std, 0), truth)
    axes.set_yticks(rows, [visible(label)[:16] for label in result.labels], parse_math=False)
    axes.set(xlabel="vertex weight \u03bc", ylabel="vertex", ylim=(len(mu) - 0.5, -0.5))
    axes.set_title("Weights, with 95% intervals")
    axes.grid(axis="y", color="0.92")
    margin = axes.secondary_yaxis("right")
    numbers = [
        with_interval(*x) if np.isfinite(x[0]) else "none" for x in zip(mu, std, strict=True)
    ]
    margin.set_yticks(rows, numbers)
    margin.tick_params(length=0)


def _set_range(axes: Axes, mu: np.ndarray, std: np.ndarray, truth: np.ndarray | None) -> None:
    """The interval of a weight that is not determined may be huge, and runs off the axis."""
    ends = np.concatenate([mu, mu + REACH * std, [] if truth is None else truth])
    if not len(ends := ends[np.isfinite(ends) & (ends > 0)]):
        return
    if ends.max() > WIDE_RANGE * ends.min():
        axes.set(xscale="log", xlim=(ends.min() / 2, 2 * ends.max()))
    else:
        axes.set_xlim(0, 1.08 * ends.max())
