"""How hard to search."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..diagnostics.twins import marks_of
from ..graph.twins import swaps
from ..likelihoods.advice import FEW_PROBES, MOST_PERTURBATIONS, Attempts
from ..likelihoods.models import ModelBuilder
from ..likelihoods.variants import Setup

# With a first-order solver, an attempt can take minutes.
SLOW_RESTARTS = 2
# Each restart allows so many swaps of look-alike parts, which are quick as they go straight down.
SWAPS_PER_RESTART = 4
# A quick search makes at most this many restarts.
QUICK_RESTARTS = 3
# A thorough one makes this many times the usual restarts and probes.
THOROUGH = 4


class Effort(NamedTuple):
    """
    Attributes:
        restarts, probes, perturbations, trusts_agreement: As in `Attempts`.
        swaps: Permutations of the vertices that exchange look-alike parts of the graph.
        is_quick: Whether the probes and perturbations are left out, though the data call for them.
        later_swaps: The same as `swaps` for each later state, whose sensors may be fewer.
        is_thorough: Whether every probe is made, however closely the data are met.
        has_independent_values: As for an `Adviser`, if it holds of all the data.
    """

    restarts: int
    probes: int
    perturbations: int
    swaps: Int[np.ndarray, "swaps n"]
    is_quick: bool = False
    later_swaps: tuple[Int[np.ndarray, "swaps n"], ...] = ()
    is_thorough: bool = False
    has_independent_values: bool = False
    trusts_agreement: bool = False


def effort_for(
    builder: ModelBuilder, setup: Setup, restarts: int | None, has_failed: bool = False
) -> Effort:
    """`restarts` overrules the default. `has_failed` is as for an `Adviser`."""
    case, options = builder.case, builder.case.options
    none = np.zeros((0, len(case.graph.interior)), int)
    if restarts == 0:
        return Effort(0, 0, 0, none)
    called_for = _called_for(builder, setup, restarts is None, has_failed)
    default, probes, perturbations, trusts_agreement = called_for
    if options.is_thorough:
        default, probes = THOROUGH * default, THOROUGH * max(probes, FEW_PROBES)
    is_quick = options.effort == "quick"
    if restarts is None:
        restarts = min(default, QUICK_RESTARTS) if is_quick else default
    permutations = none if setup.model.needs_host else swaps(case.graph._topology, marks_of(case))
    states = range(1, setup.model.unknowns.states)
    return Effort(
        restarts,
        min(probes, restarts),
        min(perturbations, restarts, MOST_PERTURBATIONS),
        permutations[: SWAPS_PER_RESTART * restarts if setup.model.unknowns.groups else 0],
        is_quick,
        tuple(swaps(case.graph._topology, marks_of(case.of_state(k))) for k in states),
        options.is_thorough,
        all(adviser.has_independent_values for adviser in builder.advisers),
        trusts_agreement and not options.is_thorough,
    )


def _called_for(
    builder: ModelBuilder, setup: Setup, is_default: bool, has_failed: bool
) -> Attempts:
    """Several data sets get the least that any of them calls for: the slowest limits the restarts,
    and one that leaves a single answer makes more probes needless. That holds only among the data
    of one state."""
    if not setup.plan.is_quick:
        return Attempts(SLOW_RESTARTS, 0, 0)
    of_data, by_state = setup.model.states or (0,) * len(builder.advisers), []
    for state in set(of_data):
        advisers = [x for x, own in zip(builder.advisers, of_data, strict=True) if own == state]
        advisers = [x for x in advisers if x.knows_its_data] or advisers
        each = [x.attempts(setup, is_default, has_failed) for x in advisers]
        by_state.append(np.min(each, axis=0))
    restarts, probes, perturbations, trusts = np.transpose(by_state).tolist()
    return Attempts(min(restarts), max(probes), max(perturbations), all(trusts))
