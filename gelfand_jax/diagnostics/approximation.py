"""Whether a misfit is that of an approximate model, and not of a wrong one.

No real structure is quite linear, and a fit that misses its data by a tenth can still weigh it
well. Such a misfit is priced in the error budget (`uncertainty`) in place of failing the fit, if

1. it is moderate, and the fit has failed no other check;
2. independent starts agree on the minimum (`strategy.multistart`);
3. no tolerance that was not stated would explain it (`score_test`), nor any single fault
   (`strategy.isolation`).
"""

import numpy as np

from ..errors import Remark
from ..estimation.result import Flag
from .assessment import OF_APPROXIMATE_MODELS, Minimum

# Beyond this misfit a model no longer follows the resonances of its data. Well before that, the
# floor which it sets to the error bars leaves no weight determined.
MODERATE = 0.4
# A tolerance or a fault accounts for a misfit if it removes this share of what is systematic in it.
# A smooth residual has few independent values, so many free springs take up half of any.
ACCOUNTED_SHARE = 0.75


def is_moderate(minimum: Minimum) -> bool:
    flags = Flag(int(minimum.flags))
    return bool(flags and flags in OF_APPROXIMATE_MODELS and minimum.uncertainty.misfit < MODERATE)


def is_accounted_for(minimum: Minimum, systematic: float, remaining: float) -> bool:
    """`remaining` is the share of the misfit that a tolerance or a fault would leave. A misfit that
    is too large for noise counts as systematic even if it looks white, as averaging makes it."""
    share = (systematic / float(minimum.uncertainty.noise.misfit)) ** 2
    if not share and int(minimum.flags) & Flag.TOO_LARGE:
        share = 1.0
    return bool(1 - np.square(remaining) >= ACCOUNTED_SHARE * min(share, 1))


def approximation_in_words(misfit: float) -> Remark:
    gist = f"The model is only approximate: it misses the data by {float(f'{100 * misfit:.2g}'):g}%"
    return Remark(
        f"{gist}. Independent starts agree, and no tolerance or single fault explains that. So the "
        "error bars allow for it. If it is only noise, state that for narrower ones.",
        f"{gist}, and the error bars allow for that.",
    )
