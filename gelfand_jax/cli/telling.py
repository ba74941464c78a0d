"""What the commands that fit say on standard error."""

from dataclasses import replace
from typing import Any

import gelfand_jax as gj

from ..errors import listing
from .runtime import is_leader, tell
from .shared import Known


def first_warnings(
    graph: "gj.Graph", several: list[Any], known: Known, states: Any = None
) -> list[str]:
    """Tells at once what is plainly wrong with the data, so that nobody need wait for the fit."""
    from ..diagnostics.first_checks import first_checks
    from ..estimation.case import checked_case

    found = first_checks(
        replace(checked_case(graph, several, gain_std=known.gain_std), states=states)
    )
    for suspicion in found if is_leader() else ():
        tell(f"warning: {suspicion.words}")
    return [suspicion.words for suspicion in found]


def _movement(name: str, found: "gj.Fitted") -> str:
    """One line on the entry that a fit moved furthest."""
    import numpy as np

    value, std, nominal = map(np.asarray, (found.value, found.std, found.nominal))
    if name == "damping":
        terms = (
            f"({x:.4g} +- {s:.2g}) {'M' if k == 'mass' else 'K'}"
            for k, x, s in zip(found.labels, value, std, strict=True)
        )
        return f"Fitted Rayleigh damping: {' + '.join(terms)}."
    if name == "force_noise":
        return f"Noise in the force may have biased the response, by about {std.max():.2%}."
    if name == "sensor_delays":
        return f"Fitted sensor delays: from {1e3 * value.min():.3g} to {1e3 * value.max():.3g} ms."
    if "damping" in name:
        unit, scale = ("%", 100) if name == "damping_ratios" else ("", 1)
        low, high = scale * np.nanmin(value), scale * np.nanmax(value)
        what = name.replace("_", " ")
        return f"Fitted {what}: {len(value)}, from {low:.3g}{unit} to {high:.3g}{unit}."
    k = int(np.argmax(np.abs(value - nominal) / np.where(nominal > 0, nominal, 1)))
    label = found.labels[k]
    where = "-".join(map(str, label)) if name in ("edges", "stiffness_errors") else label
    return (
        f"Fitted {name.replace('_', ' ')}: {len(value)}. Moved most: {where}, from "
        f"{nominal[k]:.4g} to {value[k]:.4g} +- {std[k]:.2g}."
    )


def tell_about(
    result: "gj.Result", status: "gj.Status", hints: tuple[str, ...], said: list[str]
) -> None:
    """What was done and what is wrong, unless that has been `said`."""
    for line in result.log:
        tell(line)
    for reason in [x for x in status.reasons + hints if x not in said]:
        tell(f"{'notice' if status.ok else 'warning'}: {reason}")
    if result.rough and any(std >= 0 for std in result.std.tolist()):
        tell("warning: The standard errors are rough, because the result is doubtful.")
    for name, found in result.fitted.items():
        tell(_movement(name, found))
    for group in result.twins[:10]:
        tell(f"warning: Twins: {listing(group)}.")
