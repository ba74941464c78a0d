"""How much of a systematic misfit the states of a structure share.

An error of the model that is the same in two tests moves the weights of both alike, and so cancels
in their ratio. The residuals themselves cannot show that, since a change shifts each resonance and
they drift out of phase. But the Jacobian J drifts with them. So each test is cut into parts, in
time or in frequency, and the pulls J'r of those parts on the weights are compared.
"""

import numpy as np
from jaxtyping import Float, Int

from ..core.arrays import to_host
from ..estimation.likelihood import Point, Term
from ..estimation.noise import on_ladder
from ..estimation.objective import Model
from ..estimation.reported import log_count
from ..estimation.uncertainty import inverse_where_seen
from .assessment import Minimum

# Each part must hold many cycles or lines, and all together enough numbers for a correlation.
PARTS = 8
# What the fit has absorbed cannot be seen, so this share of a variance is never taken to cancel.
LEAST_UNSHARED = 0.1

Pulls = tuple[Float[np.ndarray, "parts groups"], Float[np.ndarray, "groups groups"]]


def unshared(model: Model, minimum: Minimum) -> Float[np.ndarray, " r"]:
    """For all that is `reported`, the share of the variance from the residual that counts. It is 1
    but for the ratios of a later state to the base."""
    unknowns, fit, found = model.unknowns, minimum.fit, minimum.uncertainty.correlations
    shares, terms = np.ones(unknowns.states), model.objective(fit).terms
    systematic = [k for k, x in enumerate(found) if x is not None and x.share > 0]
    has_jacobian = unknowns.groups and minimum.uncertainty.inverse is not None
    if unknowns.states > 1 and systematic and has_jacobian:
        places = {k: terms[k].likelihood.places(terms[k].weights.shape) for k in systematic}
        # The states may have different bands, so all are cut at the same places.
        every = np.concatenate([x.ravel() for x in places.values()])
        cuts = np.quantile(every, np.arange(1, PARTS) / PARTS)
        pulls = {k: _pulls(terms[k], fit.points[k], np.digitize(places[k], cuts)) for k in places}
        of_base = [own for k, own in pulls.items() if model.states[k] == 0]
        for state in range(1, unknowns.states):
            # Each data set is paired with its likest in the base, and the least alike pair decides.
            shared = min(
                max((_cosine(pulls[k], other) for other in of_base if k in pulls), default=0.0)
                for k in np.flatnonzero(np.equal(model.states, state)).tolist()
            )
            shares[state] = on_ladder(np.clip(1 - shared, LEAST_UNSHARED, 1), 4)
    each = np.repeat(shares, log_count(unknowns) // unknowns.states)
    return np.pad(each, (0, unknowns.size), constant_values=1.0)


def _pulls(term: Term, point: Point, parts: Int[np.ndarray, "..."]) -> Pulls:
    """J'r for each part, and J'J for them all; both in the base's weights. `parts` says which one
    each value belongs to."""
    own = slice(term.unknowns.groups)
    windowed = (term._replace(weights=term.weights * (parts == k)) for k in range(PARTS))
    found = [to_host(one.likelihood.linearise(one, point)) for one in windowed]
    return np.array([x.gradient[own] for x in found]), np.sum(
        [x.normal[own, own] for x in found], 0
    )


def _cosine(one: Pulls, other: Pulls) -> float:
    """In the metric that makes every combination of the weights count alike."""
    (a, normal), (b, other_normal) = one, other
    metric = np.asarray(inverse_where_seen(normal + other_normal)[0])  # pyright: ignore[reportArgumentType]
    ab, aa, bb = (((x @ metric) * y).sum() for x, y in ((a, b), (a, a), (b, b)))
    return float(np.nan_to_num(ab / np.sqrt(aa * bb)))
