"""What a fit has found beside the weights, in words: what is wrong, and what is left free."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import detached, xp
from ..errors import listing
from .damping import RATES
from .fit.assessment import Problem, alarm_level, largest_noise, strain_limit, structure_limit
from .fit.moves import Best
from .fit.screening import Evidence, screen
from .fit.unknowns import Unknowns
from .layout import Layout
from .method import Fault, Monitor
from .result import Flag
from .tolerances import Entry

# For each entry: what it is, and the argument that states its tolerance.
MEANINGS = {
    "springs": ("edge weights", "edge_std"),
    "edges": ("edge weights", "edge_std"),
    "ground": ("grounding springs", "edge_std"),
    "stiffness_errors": ("springs that the graph lacks", "model_error"),
    "sensor_gains": ("sensor gains", "gain_std"),
    "drive_gains": ("drive gains", "gain_std"),
}
# A tolerance is worth naming if it raises twice the log likelihood by the first of these, within
# the second of the best, and either leaves at most the third of the misfit or is beyond doubt.
LEAST_GAIN, AS_GOOD, EXPLAINED_SHARE = 0.5, 6.0, 0.7
# Errors beyond this are no tolerance, but a fault.
LARGEST_TOLERANCE = 0.5
MOST_SUSPECT_UNKNOWNS = 4000
# A direction is free if the noise accounts for less than this share of its variance, and the
# priors for the rest. A prior is named as holding it if it has the second share.
FREE_SHARE, HOLDING_SHARE = 0.3, 0.1
# A vertex takes part in a free direction if it moves by this share of the most that any does.
TAKES_PART = 0.3
MOVED = "Moved far beyond its tolerance"
MISFITS = Flag.ABOVE_NOISE | Flag.TOO_LARGE | Flag.STRUCTURED | Flag.UNEXPLAINED | Flag.BEYOND_PRIOR
MISFITS |= Flag.GROWING


def argument(name: str) -> str:
    return f"{name} (--{name.replace('_', '-')})"


def describe(entry: Entry, index: int) -> str:
    label, name = entry.labels[index], entry.tolerance.name
    if name in ("sensor_gains", "drive_gains"):
        return f"the gain of {name.partition('_')[0]} {label}"
    if name in RATES:
        return "the damping"
    is_pair = name == "stiffness_errors" or index < entry.edges
    if is_pair and label[0] != label[1]:
        return f"{'the coupling' if name == 'stiffness_errors' else 'edge'} {label[0]}-{label[1]}"
    return f"the grounding of {label[0] if is_pair else label}"


def explain_doubts(
    layout: Layout, problem: Problem, best: Best, monitor: Monitor, springs: bool
) -> Float[Array, "p k"]:
    """Leave hints and faults with the monitor. Returns what the tolerance that best explains the
    residual adds to the spread of x."""
    assessment, nothing = best.assessment, xp.zeros((problem.unknowns.size, 0))
    monitor.hints += _strained(layout, problem.unknowns, best)
    if not int(assessment.flags) & MISFITS or assessment.inverse is None:
        return nothing
    suspects = layout.suspects(thorough=True, springs=springs)
    if sum(len(entry.labels) for entry in suspects) > MOST_SUSPECT_UNKNOWNS:
        suspects = layout.suspects(thorough=False, springs=springs)
    unknowns, wider = detached(
        (layout.attached(problem.unknowns), layout.attached(problem.unknowns, suspects))
    )
    objective = problem._replace(unknowns=unknowns).objective(best.fit)
    largest = largest_noise(assessment.noise, problem.plausible)
    evidences = screen(objective, wider, best.fit, assessment.noise, assessment.inverse, largest)
    found = list(zip(suspects, evidences, strict=True))

    for entry, evidence in sorted(found, key=lambda pair: -_culprit_strength(pair[1])):
        if _culprit_strength(evidence) > 0 and entry.tolerance.name != "stiffness_errors":
            monitor.faults.append(_fault(entry, evidence))
    structured = int(assessment.flags) & Flag.STRUCTURED

    def explains(entry: Entry, evidence: Evidence) -> bool:
        clear = evidence.remaining < EXPLAINED_SHARE or (
            structured and evidence.gain > structure_limit(problem, assessment.noise)
        )
        return bool(entry.tolerance.name in MEANINGS and clear and evidence.gain > LEAST_GAIN)

    ranked = sorted((pair for pair in found if explains(*pair)), key=lambda pair: -pair[1].gain)
    for entry, evidence in ranked:
        if evidence.gain > ranked[0][1].gain - AS_GOOD and evidence.size < LARGEST_TOLERANCE:
            monitor.hints.append(_explanation(layout, entry, evidence, float(assessment.misfit)))
    return ranked[0][1].spread if ranked else nothing


def _culprit_strength(evidence: Evidence) -> float:
    """Its gain, less what the best of so many entries gains by chance."""
    return float(evidence.culprit_gain) - alarm_level(evidence.spread.shape[1], 0.05)


def _fault(entry: Entry, evidence: Evidence) -> Fault:
    index, kind = int(evidence.culprit), entry.tolerance.name
    if kind in ("springs", "grounding"):
        kind = "edges" if index < entry.edges else "ground"
    size = float(evidence.culprit_size * entry.unit[index])
    return Fault(kind, entry.labels[index], describe(entry, index), size)


def _explanation(layout: Layout, entry: Entry, evidence: Evidence, misfit: float) -> str:
    what, option = MEANINGS[entry.tolerance.name]
    size, left = 100 * float(evidence.size), misfit * float(evidence.remaining)
    effect = (
        f"Errors of about {size:.2g}% in the {what} would take the misfit from {misfit:.2g} to "
        f"about {left:.1g}."
    )
    if option in layout.knowledge.stated():
        return f"{effect} That is on top of their stated tolerance, which may be too low."
    return f"{effect} If that can be so, state it with {argument(option)}."


def _strained(layout: Layout, unknowns: Unknowns, best: Best) -> list[str]:
    if not int(best.assessment.flags) & Flag.BEYOND_PRIOR:
        return []
    x, limit, found = best.fit.point.x, strain_limit(unknowns), []
    strain = np.pad(np.abs(best.assessment.strain), (unknowns.groups, 0))
    for entry, (tolerance, place) in zip(layout.tolerances, unknowns.blocks(), strict=True):
        for k, (y, size) in enumerate(zip(x[place], strain[place], strict=True)):
            change = np.expm1(y) if entry.factor else y
            text = f"{describe(entry, k)} by {change:+.1%} (stated: {tolerance.std[k]:.1%})"
            found.append((size, text))
    found.sort(reverse=True)
    if found[0][0] > limit:
        return [f"{MOVED}: {listing(t for s, t in found if s > limit)}."]
    return [
        f"Many values moved beyond their tolerance, most of all {listing(t for _, t in found[:3])}."
    ]


def free_directions(layout: Layout, unknowns: Unknowns, best: Best) -> list[str]:
    inverse, x = best.assessment.inverse, best.fit.point.x
    if inverse is None or int(best.assessment.flags) & MISFITS:
        return []
    return _common_factor(layout, unknowns, x, inverse) + _loose_weights(layout, unknowns, best)


def _common_factor(layout: Layout, unknowns: Unknowns, x: Any, inverse: Any) -> list[str]:
    if (
        unknowns.total is not None
        or (layout.owner < 0).any()
        or not layout.knowledge.largest_tolerance
    ):
        return []
    level = unknowns.log_mu_change(x, xp.eye(len(x))).mean(axis=0)
    response = inverse @ level
    variance = level @ response
    held = response * (unknowns.prior_matrix() @ response)
    if held.sum() < (1 - FREE_SHARE) * variance:
        return []
    blocks = [(t.name, place) for t, place in unknowns.blocks() if t.name in MEANINGS]
    shares = {MEANINGS[name][0]: held[place].sum() for name, place in blocks}
    shares["guess"] = held[: unknowns.groups].sum()
    holders = [name for name, share in shares.items() if share > HOLDING_SHARE * variance]
    return [
        "The data leave a common factor on all weights free. Only the tolerance of the "
        f"{' and '.join(holders)} holds it, to {variance**0.5:.1%}. A known total, "
        f"{argument('total_mu')}, or one known weight would fix it."
    ]


def _loose_weights(layout: Layout, unknowns: Unknowns, best: Best) -> list[str]:
    posterior, labels = best.assessment.posterior, layout.given.interior
    if not (loose := np.asarray(posterior.resolution) < 0.5).any():
        return []
    spread = unknowns.log_mu_change(best.fit.point.x, posterior.spread)
    directions = np.linalg.svd(spread, full_matrices=False)[0]
    count = max(1, round(float((1 - posterior.resolution)[_one_of_each(layout.owner)].sum())))
    first = directions[:, 0] * np.sign(directions[np.abs(directions[:, 0]).argmax(), 0])
    up, down = (
        listing(labels[x] for x in np.flatnonzero(sign * first > TAKES_PART * first.max()))
        for sign in (1, -1)
    )
    return [
        f"The data leave about {count} combination{'s' * (count > 1)} of the weights free, most of "
        f"all raising {up}{f' while lowering {down}' * bool(down)}. More data, a sensor at "
        f"{labels[int(np.argmax(np.where(loose, posterior.std, 0)))]}, known weights or "
        "groups would fix that."
    ]


def _one_of_each(owner: np.ndarray) -> np.ndarray:
    return np.unique(owner, return_index=True)[1]
