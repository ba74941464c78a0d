"""What the commands that fit say and print."""

import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import gelfand_jax as gj

from ..errors import listing, plus_minus
from .brief import folded, outlook, short_answer, undetermined
from .runtime import tell

if TYPE_CHECKING:
    from ..estimation.display import Display
    from .advice import Choices


class Forms(NamedTuple):
    """An outcome for programs, and for people."""

    csv: Callable[[], str]
    json: Callable[[], str]
    display: "Display"


def answer(
    found: "gj.Result | gj.Changes",
    forms: Forms,
    choices: "Choices",
    *,
    as_json: bool,
    is_saved: bool,
    verbose: bool,
    said: Sequence[str] = (),
) -> None:
    """Prints the outcome with its short answer, or if `verbose` with every detail. Nothing is
    repeated that was `said` on the way."""
    from .advice import base_of

    if verbose:
        tell_about(base_of(found), found.status, found.hints, said)
        if isinstance(found, gj.Result) and (missing := undetermined(found)):
            tell(f"warning: Not determined: {listing(missing, 20)}.")
        remarks = outlook(found, choices)
    else:
        *before_verdict, _ = forms.display.title.split("\n")
        remarks = short_answer(found, choices, [*said, *before_verdict])
    print_outcome(forms, as_json, is_saved, remarks)


def print_outcome(forms: Forms, as_json: bool, is_saved: bool, remarks: Sequence[str] = ()) -> None:
    """A terminal gets a rounded table, and a pipe all the digits. If those were saved in a file,
    the verdict is all that is printed. The remarks follow the verdict, on standard error."""
    if as_json or not (is_saved or sys.stdout.isatty()):
        tell("\n".join([forms.display.title, *remarks]))
        print(forms.json() if as_json else forms.csv(), end="")
    else:
        table = [] if is_saved else [forms.display.table()]
        try:
            print(*table, forms.display.title, sep="\n", flush=True)
        finally:  # A warning must not be lost with the reader of the output.
            for line in remarks:
                tell(line)


def tell_sought(result: "gj.Result") -> list[str]:
    """Tells what else was sought, for an output that has only the weights. Gives what it said."""
    sought = [_each_entry(name, x) for name, x in result.fitted.items() if x._is_sought]
    for line in (lines := folded(sought, 1)):
        tell(line)
    return lines


def tell_pairs(data: object, predicted: object) -> None:
    """The table of paired modes, if the data are modes and a person is watching."""
    from ..likelihoods.modal.mode_pairs import ModePairs

    if sys.stderr.isatty() and isinstance(data, gj.Spectrum) and isinstance(predicted, gj.Spectrum):
        tell(ModePairs.of(data, predicted).display().shortened().text() + "\n")


def _each_entry(name: str, found: "gj.Fitted") -> str:
    """Standard output has only the weights, so what else was sought is told in full."""
    from ..estimation.result import entry_names

    columns = (x.tolist() for x in (found.value, found.std, found.determined))
    entries = (
        f"{entry} {plus_minus(value, std)}{'' if is_determined else ' (not determined)'}"
        for entry, value, std, is_determined in zip(entry_names(name, found), *columns, strict=True)
    )
    return f"Found: {listing(entries, 40)}."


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
    if name == "stiffness_factor":
        return f"Fitted factor on the stiffness matrix: {plus_minus(value[0], std[0])}."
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
    result: "gj.Result", status: "gj.Status", hints: tuple[str, ...], said: Sequence[str]
) -> None:
    """What was done and what is wrong, unless that has been `said`."""
    for line in result.log:
        tell(line)
    for reason in [x for x in status.reasons + hints if x not in said]:
        tell(f"{'notice' if status.ok else 'warning'}: {reason}")
    if result.rough and any(std >= 0 for std in result.std.tolist()):
        tell("warning: The standard errors are rough, because the result is doubtful.")
    for name, found in result.fitted.items():
        if not name.startswith(("relative_", "doubtful_")):
            tell(_each_entry(name, found) if found._is_sought else _movement(name, found))
    for group in result.twins[:10]:
        tell(f"warning: Twins: {listing(group)}.")
