"""The sentences of `Result.hints`: what would explain a misfit, and what the data leave free."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..core.arrays import to_host, xp
from ..errors import Remark, Step, argument, counted, listing, plus_minus
from ..estimation.blocks import Variable
from ..estimation.damping import RATES
from ..estimation.layout import Layout, extended
from ..estimation.nuisance import NamedBlock
from ..estimation.objective import Fit, Model, compiled
from ..estimation.result import RESOLVED, Estimate, Fitted, Flag
from ..estimation.uncertainty import Uncertainty
from ..estimation.unknowns import Unknowns
from .assessment import Minimum, alarm_level, largest_noise, structure_limit, z_limit
from .faults import Fault
from .score_test import Evidence, score_test

# For each block of nuisance parameters: what a hint calls it, and the argument for its tolerance.
MEANINGS = {
    "springs": ("edge weights", "edge_std"),
    "edges": ("edge weights", "edge_std"),
    "ground": ("grounding springs", "edge_std"),
    "stiffness_factor": ("stiffness matrix as a whole", "edge_std"),
    "stiffness_errors": ("springs that the graph lacks", "model_error"),
    "sensor_gains": ("sensor gains", "gain_std"),
    "drive_gains": ("drive gains", "gain_std"),
    "force_noise": ("force, which the coherence gives,", "gain_std"),
}
# A hint names a tolerance only if its gain, twice the log likelihood ratio, is above this.
LEAST_GAIN = 0.5
# Its gain must also be within this of the best tolerance's, so that only close competitors appear.
AS_GOOD = 6.0
# It must also leave less than this share of the misfit, unless the score test is beyond doubt.
EXPLAINED_SHARE = 0.7
# Many free springs take up a good part of mere noise. So if the size of a misfit is at fault, a
# tolerance is the step to take only if it leaves less than this share of it.
CONVINCING_SHARE = 0.5
# Relative errors beyond this are a fault, and are not suggested as a tolerance.
LARGEST_TOLERANCE = 0.5
# The score test forms a square matrix over the errors that it tries, so beyond this many it tries
# a shorter list.
MOST_TESTED_UNKNOWNS = 4000
# The data leave a direction free if the noise accounts for less than this share of its variance,
# and the priors for the rest.
FREE_SHARE = 0.3
# A hint says that a prior holds a free direction if it accounts for this share of the variance.
HOLDING_SHARE = 0.1
# A vertex takes part in a free direction if it moves by this share of the most that any does.
TAKES_PART = 0.3
# A hint lists at most this many weights.
MOST_LISTED = 40
GIVE_TOTAL = Step("If you know the sum of the weights, add", "total_mu", "TOTAL")
MOVED = "Moved far beyond its tolerance"
# The flags which say that the model, with its priors, does not explain the data.
MISFITS = Flag.ABOVE_NOISE | Flag.TOO_LARGE | Flag.STRUCTURED | Flag.UNEXPLAINED | Flag.BEYOND_PRIOR
MISFITS |= Flag.GROWING


def describe(named: NamedBlock, index: int) -> str:
    """One nuisance parameter in words, such as "edge a-b"."""
    label, name = named.labels[index], named.block.name
    if name in ("sensor_gains", "drive_gains"):
        return f"the gain of {name.partition('_')[0]} {label}"
    if name == "force_noise":
        return f"the bias from noise in the force at {label}"
    if name == "stiffness_factor":
        return "the factor on the stiffness matrix"
    if name == "added":
        return f"the weight added at {label}"
    if name in RATES:
        return "the damping"
    if isinstance(named.block, Variable):
        return f"{name}{list(map(int, np.unravel_index(index, named.block.start.shape))) or ''}"
    if named.block.field != "springs":
        return f"{name} ({label})"
    is_pair = name == "stiffness_errors" or index < named.edges
    if is_pair and label[0] != label[1]:
        return f"{'the coupling' if name == 'stiffness_errors' else 'edge'} {label[0]}-{label[1]}"
    return f"the grounding of {label[0] if is_pair else label}"


class Explanation(NamedTuple):
    """
    Attributes:
        hints: On the tolerances that would explain the residual.
        faults: The single ones that it points to, the likeliest first.
        factor: The columns that the best tolerance adds to the covariance factor of x.
        remaining: The least share of the misfit that a tolerance would leave that is not stated.
    """

    hints: Sequence[str] = ()
    faults: Sequence[Fault] = ()
    factor: Float[Array, "p k"] | None = None
    remaining: float = 1.0


def explain_misfit(layout: Layout, model: Model, minimum: Minimum) -> Explanation:
    """Applies the score test to a fit that has failed its checks."""
    uncertainty, springs = minimum.uncertainty, not model.needs_host
    errors = layout.model_errors(thorough=True, springs=springs)
    if sum(len(named.labels) for named in errors) > MOST_TESTED_UNKNOWNS:
        errors = layout.model_errors(thorough=False, springs=springs)
    evidences = _evidences(model, extended(model.unknowns, errors), minimum.fit, uncertainty)
    found = list(zip(errors, to_host(evidences), strict=True))
    faults = [
        _fault(named, evidence)
        for named, evidence in sorted(found, key=lambda pair: -_single_fault_gain(pair[1]))
        if _single_fault_gain(evidence) > 0 and named.block.name != "stiffness_errors"
    ]
    is_structured = int(minimum.flags) & Flag.STRUCTURED

    def explains(named: NamedBlock, evidence: Evidence) -> bool:
        is_certain = is_structured and evidence.gain > structure_limit(model, uncertainty.noise)
        is_clear = evidence.remaining < EXPLAINED_SHARE or is_certain
        return bool(named.block.name in MEANINGS and is_clear and evidence.gain > LEAST_GAIN)

    ranked = sorted((pair for pair in found if explains(*pair)), key=lambda pair: -pair[1].gain)
    hints = [
        _explanation(layout, named, evidence, minimum)
        for named, evidence in ranked
        if evidence.gain > ranked[0][1].gain - AS_GOOD and evidence.size < LARGEST_TOLERANCE
    ]
    unstated = (
        x for named, x in ranked if _keyword_of(named, layout) not in layout.priors.stated()
    )
    remaining = min((float(evidence.remaining) for evidence in unstated), default=1.0)
    return Explanation(hints, faults, ranked[0][1].factor if ranked else None, remaining)


@compiled
def _evidences(model: Model, wider: Unknowns, fit: Fit, uncertainty: Uncertainty) -> list[Evidence]:
    plausible = xp.stack([likelihood.plausible for likelihood in model.likelihoods]).max()
    largest = largest_noise(uncertainty.noise, plausible)
    return score_test(model.objective(fit), wider, fit, uncertainty, largest)


def _single_fault_gain(evidence: Evidence) -> float:
    """The largest gain of a single parameter, less what chance gives a block of this size once in
    twenty times."""
    return float(evidence.worst_gain) - alarm_level(evidence.factor.shape[1], 0.05)


def _fault(named: NamedBlock, evidence: Evidence) -> Fault:
    index, kind = int(evidence.worst), named.block.name
    if kind in ("springs", "grounding"):
        kind = "edges" if index < named.edges else "ground"
    size = float(evidence.worst_size * named.unit[index])
    return Fault(kind, named.labels[index], describe(named, index), size)


def _keyword_of(named: NamedBlock, layout: Layout) -> str:
    """The argument that states its tolerance."""
    if named.block.name == "drive_gains" and "drive_std" in layout.priors.stated():
        return "drive_std"
    return MEANINGS[named.block.name][1]


def _explanation(layout: Layout, named: NamedBlock, evidence: Evidence, minimum: Minimum) -> str:
    what, option = MEANINGS[named.block.name][0], _keyword_of(named, layout)
    misfit = float(minimum.uncertainty.misfit)
    size, left = 100 * float(evidence.size), misfit * float(evidence.remaining)
    effect = (
        f"Errors of about {size:.2g}% in the {what} would take the misfit from {misfit:.2g} to "
        f"about {left:.1g}."
    )
    if option in layout.priors.stated():
        advice = "That is on top of their stated tolerance, which may be too low."
        step = Step(f"Raise the tolerance of the {what}: the misfit calls for {size:.2g}% more.")
    else:
        advice = f"If that can be so, state it with {argument(option)}."
        cause = f"Errors of about {size:.2g}% in the {what} may explain the misfit."
        step = Step(f"{cause} If that can be so, add", option, f"{float(evidence.size):.2g}")
    is_step = _is_worth_a_step(int(minimum.flags), float(evidence.remaining))
    return Remark(f"{effect} {advice}", brief="", step=step if is_step else None)


def _is_worth_a_step(flags: int, remaining: float) -> bool:
    """Whether a tolerance is the thing to try, if it would leave this share of the misfit."""
    return remaining < CONVINCING_SHARE or not flags & (Flag.TOO_LARGE | Flag.ABOVE_NOISE)


def beyond_tolerance(layout: Layout, unknowns: Unknowns, minimum: Minimum) -> list[str]:
    """A hint on the nuisance parameters that have moved further than their priors allow."""
    if not int(minimum.flags) & Flag.BEYOND_PRIOR:
        return []
    x, limit, found = minimum.fit.x, z_limit(unknowns), []
    for named, (block, place) in zip(layout.blocks, unknowns.blocks()[1:], strict=True):
        has_units = block.name == "added" or (isinstance(block, Variable) and not block.positive)
        for k in np.flatnonzero(minimum.z_scores[place]).tolist():
            y, (unit, form) = x[place][k], (named.unit[k], ".3g") if has_units else (1, ".1%")
            change, stated = np.expm1(y) if named.is_factor else unit * y, unit * block.std[k]
            text = f"{describe(named, k)} by {change:+{form}} (stated: {stated:{form}})"
            found.append((abs(minimum.z_scores[place][k]), text))
    found.sort(reverse=True)
    if found[0][0] > limit:
        return [f"{MOVED}: {listing(t for s, t in found if s > limit)}."]
    return [
        f"Many values moved beyond their tolerance, most of all {listing(t for _, t in found[:3])}."
    ]


def free_directions(
    layout: Layout, unknowns: Unknowns, minimum: Minimum, estimate: Estimate
) -> list[str]:
    """Hints on the combinations of weights that the data leave free, if the data are explained."""
    inverse, x = minimum.uncertainty.inverse, minimum.fit.x
    # Whoever asks for changes from weights that they have given does not ask for those weights.
    is_given = layout.states is not None and layout.priors.prior_std is not None
    if is_given or inverse is None or not unknowns.groups or int(minimum.flags) & MISFITS:
        return []
    shares = (estimate.fitted or {}).get("relative_mu")
    if shares is not None and (shares.determined & (estimate.resolution[0] < RESOLVED)).any():
        return [_ratios_in_words(shares)]
    return _common_factor(layout, unknowns, x, inverse) + _loose_weights(layout, unknowns, minimum)


def _ratios_in_words(shares: Fitted) -> str:
    rows = zip(shares.labels, shares.value, shares.std, strict=True)
    values = listing((f"{x}: {plus_minus(value, std)}" for x, value, std in rows), MOST_LISTED)
    finding = (
        "The data leave a common factor on all weights and springs free, so only their ratios "
        f"hold. As shares of their total, the weights are {values}."
    )
    advice = (
        "`fitted` has these, and the springs over the same total. A known total, "
        f"{argument('total_mu')}, or one known weight would fix the factor."
    )
    return Remark(f"{finding} {advice}", finding, GIVE_TOTAL)


def _common_factor(layout: Layout, unknowns: Unknowns, x: Any, inverse: Any) -> list[str]:
    """A hint if only the priors, and not the data, hold a common factor on all the weights."""
    if (
        unknowns.weights.total is not None
        or (layout.priors.owner < 0).any()
        or not layout.priors.largest_tolerance
    ):
        return []
    level = unknowns.log_mu_change(x, xp.eye(len(x))).mean(axis=0)
    response = inverse @ level
    variance = level @ response
    held = response * (unknowns.prior_matrix() @ response)
    if held.sum() < (1 - FREE_SHARE) * variance:
        return []
    blocks = [(block.name, place) for block, place in unknowns.blocks() if block.name in MEANINGS]
    shares = {MEANINGS[name][0]: held[place].sum() for name, place in blocks}
    shares["guess"] = held[: unknowns.groups].sum()
    holders = [name for name, share in shares.items() if share > HOLDING_SHARE * variance]
    known = "one known weight" if layout.states is None else f"a known change, {argument('added')},"
    finding = (
        "The data leave a common factor on all weights free. Only the tolerance of the "
        f"{' and '.join(holders)} holds it, to {variance**0.5:.1%}."
    )
    advice = f"A known total, {argument('total_mu')}, or {known} would fix it."
    return [Remark(f"{finding} {advice}", finding, GIVE_TOTAL)]


def _loose_weights(layout: Layout, unknowns: Unknowns, minimum: Minimum) -> list[str]:
    """A hint on the least certain combination, if the data decide under half of some weight."""
    uncertainty, labels = minimum.uncertainty, layout.given.interior
    std, resolution = (
        np.asarray(x)[: len(labels)] for x in (uncertainty.std, uncertainty.resolution)
    )
    if not (loose := resolution < RESOLVED).any():
        return []
    factor = unknowns.log_mu_change(minimum.fit.x, uncertainty.factor)
    directions = np.linalg.svd(factor, full_matrices=False)[0]
    count = max(1, round(float((1 - resolution)[_one_of_each(layout.priors.owner)].sum())))
    first = directions[:, 0] * np.sign(directions[np.abs(directions[:, 0]).argmax(), 0])
    up, down = (
        listing(labels[x] for x in np.flatnonzero(sign * first > TAKES_PART * first.max()))
        for sign in (1, -1)
    )
    move = f"raising {up} while lowering {down}" if down else f"raising {up}"
    finding = (
        f"The data leave about {counted(count, 'combination')} of the weights free, most of all "
        f"{move}."
    )
    loosest = labels[int(np.argmax(np.where(loose, std, 0)))]
    advice = f"More data, a sensor at {loosest}, known weights or groups would fix that."
    return [Remark(f"{finding} {advice}", finding)]


def _one_of_each(owner: np.ndarray) -> np.ndarray:
    """The index of one vertex from each group."""
    return np.unique(owner, return_index=True)[1]
