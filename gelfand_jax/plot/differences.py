"""The picture of what has changed between states."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import visible
from ..estimation.differences import POWER_Z, Changes, by_kind
from .drawing import LABELLED, add_legend
from .intervals import REACH, with_interval

# The labels stand upright from this many on.
UPRIGHT_FROM = 9


def changes(found: Changes) -> Figure:
    """Draw each change with its 95% interval, in a row of panels for each later state.

    The grey bars reach to where a change would be significant. The weights and the springs each get
    a panel, if they were free to change.

    Args:
        found: The result of `gelfand_jax.changes`.

    Returns:
        A Matplotlib figure, which is neither shown nor saved. Use its `savefig`.

    Examples:
        >>> graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[0], ground={0: 1.0})
        >>> states = [gj.boundary_spectrum(graph, [1.0, x, 3.0]) for x in (2.0, 2.2)]
        >>> figure = gj.plot.changes(gj.changes(graph, states, noise=0.001))
        >>> figure.get_suptitle(), figure.axes[0].get_title()
        ('Changes with 95% intervals: ok', 'State 1 against 0')
    """
    kinds = by_kind(found)
    panels = {"weight": ["mu"]} if found.what != "edges" or np.any(found.change) else {}
    if found.what != "mu":
        panels["stiffness"] = [kind for kind in ("ground", "edges") if kind in kinds]
    later = found.states[1:]
    figure = Figure(figsize=(7 * len(panels), 0.8 + 3.2 * len(later)), layout="constrained")
    grid = figure.subplots(len(later), len(panels), squeeze=False)
    for row, state in enumerate(later):
        for axes, (name, shown) in zip(grid[row], panels.items(), strict=True):
            labels = [visible(_tick(kind, label)) for kind in shown for label in kinds[kind].labels]
            columns = (
                np.concatenate([np.asarray(getattr(kinds[kind], field))[row] for kind in shown])
                for field in ("change", "std", "detectable", "significant", "determined")
            )
            _draw(axes, labels, found.threshold, *columns)
            axes.set(ylabel=f"change of {name}", xlabel="vertex" if name == "weight" else "spring")
            axes.set_title(f"State {state} against {found.states[0]}", parse_math=False)
    figure.suptitle(f"Changes with 95% intervals: {found.status}")
    add_legend(figure)
    return figure


def _tick(kind: str, label: object) -> str:
    if kind == "edges" and isinstance(label, tuple):
        return f"{label[0]}-{label[1]}"
    return f"{label}-ground" if kind == "ground" else str(label)


def _draw(
    axes: Axes,
    labels: list[str],
    threshold: float,
    change: np.ndarray,
    std: np.ndarray,
    detectable: np.ndarray,
    significant: np.ndarray,
    determined: np.ndarray,
) -> None:
    places, known = np.arange(len(labels)), np.nan_to_num(std)
    # Significance is judged on the ratio of the two values, whose error `detectable` gives. The
    # `std` of a large change is wider, because it also holds the error of the value itself.
    # A change that is sought but has none, as at twins, is never significant and gets no bar.
    stated = np.where(determined, known, 0)
    limit = threshold * np.where(
        np.isfinite(detectable), detectable / (threshold + POWER_Z), stated
    )
    axes.bar(places, 2 * limit, 0.7, -limit, color="0.88", label="within chance")
    axes.axhline(0, color="0.4", linewidth=0.8)
    for chosen, colour, marker, name in (
        (significant, "tab:red", "o", "significant"),
        (~significant & determined, "tab:blue", "o", "not significant"),
        (~significant & ~determined, "0.4", "x", "not determined"),
    ):
        if chosen.any():
            style = {"color": colour, "fmt": marker, "capsize": 3, "label": name}
            axes.errorbar(places[chosen], change[chosen], REACH * known[chosen], **style)
    is_small = len(labels) <= LABELLED
    for k in np.flatnonzero(significant)[:LABELLED].tolist():
        text = with_interval(change[k], std[k], "+")
        text = text if is_small else f"{labels[k]}: {text}"
        axes.annotate(
            text, (k, change[k]), (8, 0), textcoords="offset points", va="center", parse_math=False
        )
    if is_small:
        rotation = 90 * (len(labels) >= UPRIGHT_FROM)
        axes.set_xticks(places, [x[:16] for x in labels], rotation=rotation, parse_math=False)
    axes.use_sticky_edges = False
    axes.margins(0.12)
