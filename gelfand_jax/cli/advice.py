"""What limits a result: its main reason and its largest error; and the step that helps most."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import Remark, Step, flag_of, visible
from ..estimation.budget import COMPETING, EDGES, GAINS, MODEL, NOISE, PRIOR
from ..estimation.differences import Changes, by_kind, place_in_words
from ..estimation.result import PARTIAL, Result, Status
from ..graph.edges import Label

# Two further sources of error. The first stands in the budget with the model.
FORCE_NOISE, COMPARISON = "force noise", "comparison"
SOURCES = {
    NOISE: "noise in the data",
    EDGES: "the tolerance of the edges",
    GAINS: "the tolerance of the gains",
    MODEL: "what the model leaves out",
    PRIOR: "the prior on the weights",
    COMPETING: "other weights that fit as well",
    FORCE_NOISE: "noise in the force",
    COMPARISON: "noise, and whatever else does not cancel between the tests",
}
REMEDIES = {
    EDGES: Step("Measure the edges, so that their tolerance can be narrower."),
    GAINS: Step("Calibrate the sensors and the force, so that their tolerance can be narrower."),
    MODEL: Step("Look for what the model lacks, in the structure or in the instruments."),
    FORCE_NOISE: Step("Measure the force with less noise, or drive harder."),
}
SEARCH_LONGER = Step("Run it again, with more time or more effort.")
# These failures explain any others that come with them.
ROOT_CAUSES = ("interrupted", "clipped", "growing", "unstable", "not_converged", "beyond_prior")
# A part of this size holds half the variance.
MOSTLY = 0.5**0.5
# A relative error below this calls for no step.
NEGLIGIBLE = 1e-6
# A misfit beyond this is never put down to noise.
MOST_NOISE = 0.3


class Choices(NamedTuple):
    """What the user can still do, and has done.

    Attributes:
        open: The keywords whose flags the command takes, that suit the data, and were not given.
        given: The keywords whose flags were given.
        sensors: The vertices that are measured already.
        is_explicit: Whether the user has chosen a method that is no fit.
    """

    open: Collection[str] = ()
    given: Collection[str] = ()
    sensors: Collection[Label] = ()
    is_explicit: bool = False


class LargestError(NamedTuple):
    """The standard error of the least certain value, its `share` of that value, and its main
    source."""

    place: str
    share: float
    source: str

    def __str__(self) -> str:
        percent = float(f"{100 * self.share:.2g}")
        source = SOURCES.get(self.source, self.source)
        return f"{percent:g}% of {visible(self.place)}, mostly from {source}"


def largest_error(found: Result | Changes) -> LargestError | None:
    """None if nothing has an error bar."""
    if isinstance(found, Changes):
        return _of_changes(found)
    shares = _shares(found.std, found.mu)
    if not shares.any():
        return None
    k = int(shares.argmax())
    return LargestError(place_in_words("mu", found.labels[k]), shares[k], _source_at(found, k))


def _shares(std: object, value: object) -> np.ndarray:
    """Relative errors, which are zero where there is none."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.asarray(std) / np.abs(np.asarray(value)), posinf=0.0)


def _source_at(result: Result, k: int) -> str:
    parts = {source: float(np.asarray(x)[k]) for source, x in result.error_budget.items()}
    source = max(parts, key=lambda source: parts[source])
    if source == MODEL and (bias := result.fitted.get("force_noise")) is not None:
        is_of_force = float(bias.std.max() * result.mu[k]) > MOSTLY * parts[MODEL]
        return FORCE_NOISE if is_of_force else MODEL
    return source


def _of_changes(changes: Changes) -> LargestError | None:
    """The budget is that of the base, and most of it cancels in a change. What is left of it is the
    relative error of the base, times the change. The rest comes from comparing the tests."""
    errors = []
    for kind, x in by_kind(changes).items():
        shares = _shares(x.std, x.value[0])
        if not shares.any():
            continue
        row, k = map(int, np.unravel_index(shares.argmax(), shares.shape))
        of_base = _shares(x.value_std[0, k], x.value[0, k]) * abs(float(x.change[row, k]))
        source = COMPARISON
        if of_base > MOSTLY * float(x.std[row, k]):
            source = _source_at(changes.base, k) if kind == "mu" else EDGES
        errors.append(LargestError(place_in_words(kind, x.labels[k]), shares[row, k], source))
    return max(errors, key=lambda error: error.share, default=None)


def base_of(found: Result | Changes) -> Result:
    """The result that has the log and the figures of the whole fit."""
    return found.base if isinstance(found, Changes) else found


def main_code(status: Status) -> str | None:
    """The code of the main reason. A failed check comes before what only makes a result partial."""
    codes, of_partial = status.codes, [str(flag.name).lower() for flag in PARTIAL]
    if "cut_short" in codes and "not_converged" in codes:
        return "cut_short"
    failures = [code for code in codes if code not in of_partial]
    order = (*ROOT_CAUSES, *failures, "cut_short", "twins", "ambiguous", *codes)
    return next((code for code in order if code in codes), None)


def next_step(found: Result | Changes, choices: Choices) -> str | None:
    """The first step that is open to the user. A flag ends the line, so that it can be copied."""
    for step in _steps(found, choices):
        if step.keyword is None:
            return step.words
        if step.keyword in choices.open:
            return f"{step.words} {flag_of(step.keyword)} {step.value}".rstrip()
    return None


def _steps(found: Result | Changes, choices: Choices) -> Iterator[Step]:
    """The most helpful first."""
    result, codes, error = base_of(found), set(found.status.codes), largest_error(found)
    if found.status.ok and (error is None or error.share < NEGLIGIBLE):
        return
    if main_code(found.status) in ("interrupted", "cut_short"):
        yield SEARCH_LONGER
    # Of a sound result, a hint speaks of the tolerances, which may not be what limits it.
    if not (found.status.ok and error is not None and error.source in (NOISE, COMPARISON)):
        yield from _proposed(found)
    if found.status == "doubtful" and any(not isinstance(x, Remark) for x in found.hints):
        yield Step("Check the fault that is named above, correct it, and run this again.")
    if choices.is_explicit:
        yield Step("Leave the method to be chosen. A fit determines more, and bears more noise.")
    if found.status == "doubtful":
        yield from _after_failure(codes, float(result.misfit), choices)
    else:
        yield from _for_precision(result, error, choices)


def _proposed(found: Result | Changes) -> list[Step]:
    """The steps that the hints and the log call for."""
    remarks = [x for x in (*found.hints, *base_of(found).log) if isinstance(x, Remark)]
    steps = [x.step for x in remarks if x.step is not None]
    # Wrong edges can pass for a wrong scale of the modes, so a tolerance that was tested goes
    # first. But wrong gains say the same as a wrong scale, and confirm it.
    if all(step.keyword != "gain_std" for step in steps):
        steps.sort(key=lambda step: step.keyword == "unknown_scale")
    return steps


def _after_failure(codes: set[str], misfit: float, choices: Choices) -> Iterator[Step]:
    if "unstable" in codes:
        yield Step("To halve the time step, add", "substeps", "2")
    if "unchecked" in codes:
        yield Step("State the noise of the data, as for 1% with", "noise", "0.01")
        yield Step("Measure more: further modes, or at further sensors.")
    if "cut_short" in codes:
        yield SEARCH_LONGER
    if misfit < MOST_NOISE:
        if codes & {"above_noise", "unexplained"} and "noise" in choices.given:
            yield Step("Leave the noise to be estimated, unless you are sure of it.")
        if "structured" in codes:
            yield Step("If the edges may be off, say by 10%, add", "edge_std", "0.1")
        elif codes & {"above_noise", "too_large"}:
            yield Step("If the noise really is this large, add", "noise", f"{misfit:.2g}")
    if misfit < MOST_NOISE or "not_converged" in codes:
        yield Step("To search for a better minimum, add", "effort", "thorough")
    yield Step("Check that the graph, the labels and the units are those of the data.")


def _for_precision(result: Result, error: LargestError | None, choices: Choices) -> Iterator[Step]:
    """For a result that holds as far as it goes."""
    # A weight with no error bar at all is the loosest.
    shares = np.where(np.isnan(result.std), np.inf, _shares(result.std, result.mu))
    loosest = [result.labels[int(shares.argmax())]] if shares.any() else []
    places = [x for group in result.twins for x in group] or loosest
    has_bars = not result.twins and np.isfinite(shares).all()
    if has_bars and error is not None and error.source in REMEDIES:
        yield REMEDIES[error.source]
    for label in places:
        if label not in choices.sensors:
            yield Step(f"Put a sensor at {visible(label)}.")
    yield Step("Measure more, or with less noise.")
