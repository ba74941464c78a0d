"""What a search adds to the error budget of its best minimum.

Most of it is one thing: another plausible answer lies some way off, and must be covered. That may
be a competing minimum, the far end of a curved valley, or the answer of another model.
"""

import numpy as np
from jaxtyping import Array, Float

from ..diagnostics.approximation import is_moderate
from ..diagnostics.sharing import unshared
from ..diagnostics.summary import error_budget
from ..errors import Remark
from ..estimation.budget import COMPETING, COVERED_WITHIN, MODEL, ErrorBudget, covering, widened
from ..estimation.layout import transferred
from ..estimation.reported import is_sought, reported, reported_change
from ..likelihoods.variants import Candidate
from .discrepancy import are_small, credence, spread_between_widths
from .profile import valley_offsets
from .selection import Selection


def widened_budget(
    selection: Selection, unstated: Float[Array, "p k"] | None
) -> tuple[ErrorBudget, list[str]]:
    """The budget, and what the log says of it. `unstated` is the covariance factor that a tolerance
    which would explain a failed fit gives x."""
    best, builder, log = selection.best, selection.builder, []
    setup, minimum, unknowns = best.setup, best.minimum, best.setup.model.unknowns
    counted = unshared(setup.model, minimum)
    budget, counts = error_budget(setup.model, minimum, counted), is_sought(unknowns)
    if counted.min() < 1:
        log.append(
            f"The states share about {1 - counted.min():.0%} of their systematic misfit, and that "
            "does not count against a change."
        )
    if unstated is not None:
        budget = widened(budget, MODEL, reported_change(unknowns, minimum.fit.x, unstated))
    if best.variant.widths and minimum.has_converged:
        spread = spread_between_widths(builder, best)
        budget = widened(budget, MODEL, np.pad(spread, ((0, unknowns.size), (0, 0))))
    if setup.plan.dense and not minimum.is_doubtful:
        offsets = valley_offsets(setup, minimum, builder.case.options.is_thorough)
        budget = covering(budget, COMPETING, offsets, counts)
    if (richer := selection.richer) is not None:
        # This is no second answer but an estimate of a bias, which adds to all the other errors.
        bias = credence(richer, best) * _offset(richer, best)
        budget = widened(budget, MODEL, bias.T / COVERED_WITHIN)
        objection = "not explain it" if are_small(richer.variant.widths) else "not be small"
        log.append(
            Remark(
                "Terms for the instruments, the damping and the modes above the band would take "
                f"the misfit to {richer.estimate.misfit:.2g}, but would {objection}. They were "
                "left out, and the error bars were widened towards their answer.",
                "The error bars were widened for terms that the model leaves out.",
            )
        )
    if (other := selection.other_view) and is_moderate(other.minimum):
        # Each view is biased in its own way, so the gap between them is a sample of that bias.
        budget = widened(budget, MODEL, _offset(other, best).T / COVERED_WITHIN)
    for tie in selection.ties.values():
        budget = covering(budget, MODEL, _offset(tie, best), counts)
        differences = [
            x for x in builder.words(tie.variant) if x not in builder.words(best.variant)
        ]
        log += [f"This fits as well, and the error bars cover it: {x}" for x in differences]
    return budget, log


def _offset(other: Candidate, best: Candidate) -> Float[Array, "1 r"]:
    unknowns = best.setup.model.unknowns
    x = transferred(other.minimum.fit.x, other.setup.model.unknowns, unknowns)
    return (reported(unknowns, x) - best.minimum.position)[None]
