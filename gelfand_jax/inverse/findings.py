"""What a fit has found beside the weights, in words: what is wrong, and what is left free."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.tracing import frozen
from ..errors import listing
from .fit.assessment import Problem, alarm_level, strain_limit
from .fit.screening import Evidence, screen
from .fit.search import Best
from .fit.unknowns import Unknowns
from .layout import Layout
from .result import Flag
from .tolerances import Entry

# For each entry: what it is, and the argument that states its tolerance.
MEANINGS = {
    "springs": ("edge weights", "edge_std"),
    "edges": ("edge weights", "edge_std"),
    "ground": ("grounding springs", "edge_std"),
    "stiffness_errors": ("missing springs", "model_error"),
    "sensor_gains": ("sensor gains", "gain_std"),
    "drive_gains": ("drive gains", "gain_std"),
}
# A tolerance is worth naming if it fits better than chance does once in twenty. Others are named
# with the best if their gain is within this of its own.
WORTH_NAMING = alarm_level(chance=0.05)
MOST_SUSPECT_UNKNOWNS = 4000
# A direction is free if the noise accounts for less than this share of its variance, and the
# priors for the rest. A prior is named as holding it if it has the second share.
FREE_SHARE, HOLDING_SHARE = 0.3, 0.1
# A vertex takes part in a free direction if it moves by this share of the most that any does.
TAKES_PART = 0.3
MISFITS = Flag.ABOVE_NOISE | Flag.TOO_LARGE | Flag.STRUCTURED | Flag.UNEXPLAINED | Flag.BEYOND_PRIOR


def argument(name: str) -> str:
    return f"{name} (--{name.replace('_', '-')})"


def describe(entry: Entry, index: int) -> str:
    label, name = entry.labels[index], entry.tolerance.name
    if name in ("sensor_gains", "drive_gains"):
        return f"the gain of {name.partition('_')[0]} {label}"
    is_pair = name == "stiffness_errors" or index < entry.edges
    if is_pair and label[0] != label[1]:
        return f"{'the coupling' if name == 'stiffness_errors' else 'edge'} {label[0]}-{label[1]}"
    return f"the grounding of {label[0] if is_pair else label}"


def explain_doubts(
    layout: Layout, problem: Problem, best: Best
) -> tuple[list[str], Float[np.ndarray, "p k"]]:
    """Hints; and what the tolerance that best explains the residual adds to the spread of x."""
    assessment, nothing = best.assessment, np.zeros((problem.unknowns.size, 0))
    hints = _strained(layout, problem.unknowns, best)
    if not int(assessment.flags) & MISFITS or assessment.inverse is None:
        return hints, nothing
    suspects = layout.suspects(thorough=True)
    if sum(len(entry.labels) for entry in suspects) > MOST_SUSPECT_UNKNOWNS:
        suspects = layout.suspects(thorough=False)
    unknowns, wider = frozen(
        (layout.attached(problem.unknowns), layout.attached(problem.unknowns, suspects))
    )
    objective = problem._replace(unknowns=unknowns).objective(best.fit)
    found = screen(objective, wider, best.fit, assessment.noise, assessment.inverse)
    ranked = sorted(zip(suspects, found, strict=True), key=lambda pair: -_strength(pair[1]))
    if not (top := _strength(ranked[0][1])) > WORTH_NAMING:
        return hints, nothing
    for entry, evidence in ranked:
        if _strength(evidence) > max(top - WORTH_NAMING, WORTH_NAMING):
            hints += _explanation(layout, entry, evidence, float(assessment.misfit))
    return hints, np.asarray(ranked[0][1].spread)


def _culprit_strength(evidence: Evidence) -> float:
    """Its gain, less what the best of so many entries gains by chance."""
    return float(evidence.culprit_gain) - alarm_level(evidence.spread.shape[1], 0.05)


def _strength(evidence: Evidence) -> float:
    return max(float(evidence.gain), _culprit_strength(evidence))


def _explanation(layout: Layout, entry: Entry, evidence: Evidence, misfit: float) -> list[str]:
    name, hints = entry.tolerance.name, []
    if _culprit_strength(evidence) > max(evidence.gain, WORTH_NAMING):
        culprit, size = int(evidence.culprit), float(evidence.culprit_size)
        change = f"{size:+.1%}" if entry.factor else f"{size * entry.unit[culprit]:+.3g}"
        hints.append(
            f"A single fault would explain the residual best: {describe(entry, culprit)}, changed "
            f"by about {change}. Check it."
        )
    if name not in MEANINGS:
        return hints or ["Springs to a wall would explain the residual. Is grounding missing?"]
    what, option = MEANINGS[name]
    effect = (
        f"{what.capitalize()} that are off by about {float(evidence.size):.1%} would take the misfit "
        f"from {misfit:.2g} to about {misfit * float(evidence.remaining):.1g}."
    )
    if option in layout.knowledge.stated():
        return [*hints, f"{effect} That is on top of their stated tolerance, which may be too low."]
    return [*hints, f"{effect} If they can be, say so with {argument(option)}."]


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
        return [f"Moved far beyond its tolerance: {listing(t for s, t in found if s > limit)}."]
    return [
        f"Many values moved beyond their tolerance, most of all {listing(t for _, t in found[:3])}."
    ]


def free_directions(layout: Layout, unknowns: Unknowns, best: Best) -> list[str]:
    inverse, x = best.assessment.inverse, best.fit.point.x
    if inverse is None or int(best.assessment.flags) & MISFITS:
        return []
    return _common_factor(layout, unknowns, x, inverse) + _loose_weights(layout, unknowns, best)


def _common_factor(layout: Layout, unknowns: Unknowns, x: Any, inverse: Any) -> list[str]:
    if unknowns.total is not None or (layout.owner < 0).any() or not layout.tolerances:
        return []
    level = unknowns.log_mu_change(x, np.eye(len(x))).mean(axis=0)
    response = inverse @ level
    variance, held = level @ response, response * (unknowns.prior_matrix() @ response)
    if held.sum() < (1 - FREE_SHARE) * variance:
        return []
    shares = {MEANINGS[t.name][0]: held[place].sum() for t, place in unknowns.blocks()}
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
        f"all raising {up}{f' while lowering {down}' * bool(down)}. More modes or shots, a sensor at "
        f"{labels[int(np.argmax(np.where(loose, posterior.std, 0)))]}, known weights or "
        f"{argument('groups')} would fix that."
    ]


def _one_of_each(owner: np.ndarray) -> np.ndarray:
    return np.unique(owner, return_index=True)[1]
