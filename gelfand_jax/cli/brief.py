"""The short answer of a command that fits: the few lines that stand beside its table."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import gelfand_jax as gj

from ..errors import Notice, Remark, listing

if TYPE_CHECKING:
    from .advice import Choices

# With what was read and the verdict, a short answer has this many lines.
MOST_LINES = 8
# The notices on the input get this many of them.
MOST_NOTICES = 2
# Sentences share a line in any case, if it is no longer than this.
WIDTH = 100


def folded(sentences: Sequence[str], most: int) -> list[str]:
    """All of them in order, on at most so many lines. The shortest neighbours are joined first."""
    lines = list(sentences)
    while len(lines) > 1:
        length, k = min((len(lines[k]) + len(lines[k + 1]), k) for k in range(len(lines) - 1))
        if len(lines) <= most and length >= WIDTH:
            break
        lines[k : k + 2] = [f"{lines[k]} {lines[k + 1]}"]
    return lines


@contextmanager
def few_notices(verbose: bool) -> Iterator[list[str]]:
    """Holds back the notices on the input, and then gives all of them in few lines, even if it was
    refused. The list has those lines afterwards."""
    said: list[str] = []
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield said
    finally:
        notices = list(dict.fromkeys(str(x.message) for x in caught if x.category is Notice))
        said += notices if verbose else folded(notices, MOST_NOTICES)
        for line in said:
            warnings.showwarning(line, Notice, "", 0)
        for other in (x for x in caught if x.category is not Notice):
            warnings.showwarning(other.message, other.category, other.filename, other.lineno)


def short_answer(
    found: "gj.Result | gj.Changes", choices: "Choices", said: Sequence[str]
) -> list[str]:
    """The lines that follow the verdict. Whatever was `said` is not repeated, and has used a line
    each."""
    from .advice import base_of

    ending, log = outlook(found, choices), base_of(found).log
    room = MOST_LINES - 2 - len(said) - len(ending)
    caveats = list(dict.fromkeys(x.brief for x in log if isinstance(x, Remark)))
    findings = folded(_findings(found, said), room - bool(caveats))
    if room < 2:
        findings, caveats = folded(findings + caveats, 1), []
    return [
        *(f"{'notice' if found.status.ok else 'warning'}: {x}" for x in findings),
        *(f"notice: {x}" for x in folded(caveats, room - len(findings))),
        *ending,
    ]


def outlook(found: "gj.Result | gj.Changes", choices: "Choices") -> list[str]:
    """The largest source of error, and the step that would help most."""
    from .advice import largest_error, next_step

    lines = []
    if (error := largest_error(found)) is not None:
        rough = ", only roughly known" if found.status == "doubtful" else ""
        lines.append(f"Largest error{rough}: {error}.")
    if (step := next_step(found, choices)) is not None:
        lines.append(f"Next: {step}")
    return lines


def _findings(found: "gj.Result | gj.Changes", said: Sequence[str]) -> list[str]:
    """The main reason for the verdict, each named fault, and what the data leave free."""
    from .advice import base_of, main_code

    hints = [x.brief if isinstance(x, Remark) else x for x in found.hints if x not in said]
    findings = [x for x in hints if x]
    code = main_code(found.status)
    # A hint says better than the reason what the data leave free.
    if code is not None and not (code == "uncertain" and findings):
        findings.insert(0, found.status.reasons[found.status.codes.index(code)])
    if found.status == "partial" and (twins := base_of(found).twins):
        findings.append(f"Twins: {listing((' and '.join(map(str, x)) for x in twins), 4)}.")
    if isinstance(found, gj.Result) and 0 < len(missing := undetermined(found)) < len(found.labels):
        findings.append(f"Not determined: {listing(missing)}.")
    return findings


def undetermined(result: "gj.Result") -> list[object]:
    pairs = zip(result.labels, result.determined.tolist(), strict=True)
    return [label for label, is_determined in pairs if not is_determined]
