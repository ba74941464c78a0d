"""The questions of a frequency response: its band, and what its errors are."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...core.arrays import xp
from ...estimation.blocks import Parameters
from ...estimation.damping import RATES
from ...estimation.noise import QUIET
from ..advice import Alternative, Selecting, changed
from ..variants import Candidate

# A fit with a misfit above this does not say where the modes are.
BLIND = 0.4
# These lowest shares of the frequency bins are then fitted, to find out.
LOWER_SHARES = (1 / 2, 1 / 4, 1 / 8)
# The band that holds the modes begins at this share of the lowest.
BELOW_MODES = 0.75
# It ends at this multiple of the highest.
ABOVE_MODES = 1.1
# It is worth a trial if it leaves out more than this share of the bins.
LEFT_OUT = 0.1
# No band is tried that has fewer bins than this.
FEWEST_BINS = 12
# The covariance of errors that are forces depends on the fit, so the two take this many turns.
REWEIGHTINGS = 3
# It is made from unknowns that are rounded to so many steps in each unit.
RUNGS = 1024
# It is tried only if it has no more entries than this.
MOST_WHITENING = 2e7


def which_band(index: int, now: Selecting) -> Iterator[Alternative]:
    """Frequency bins far from the modes say little, and often hold other physics or noise."""
    if now.best.is_explained:
        return
    guide, band = now.best, now.best.variant.settings[index]
    for stop in (int(share * len(band.hertz)) for share in LOWER_SHARES):
        if not guide.estimate.misfit < BLIND and stop >= FEWEST_BINS:
            guide = now.preview(changed(now, index, first=0, stop=stop))
    modes = guide.natural_frequencies(index)
    ends = [BELOW_MODES * modes[0], ABOVE_MODES * modes[-1]]
    first, stop = np.searchsorted(band.hertz, ends).tolist()
    most_bins = (1 - LEFT_OUT) * (band.stop - band.first)
    if guide.estimate.misfit < BLIND and FEWEST_BINS <= stop - first < most_bins:
        yield Alternative(
            changed(now, index, first=first, stop=stop), is_cold=True, is_comparable=False
        )


def whether_drag(index: int, now: Selecting) -> Iterator[Alternative]:
    """On a shaken base, whether the dashpots of the weights move with it or stand still."""
    if now.best.variant.damping != "none":
        yield Alternative(changed(now, index, drag=not now.best.variant.settings[index].drag))


def which_errors(index: int, now: Selecting) -> Iterator[Alternative]:
    """Whether the errors of an averaged response are noise in its sensors, or unknown forces."""
    best = now.best
    are_forces = best.variant.settings[index].force_errors is not None
    if not QUIET < best.estimate.misfit < np.inf or not (
        are_forces or _suggests_forces(now, index)
    ):
        return
    as_noise = as_forces = best
    if are_forces:
        as_noise = now.refit(changed(now, index, force_errors=None), best)
    for _ in range(REWEIGHTINGS):
        as_forces = now.refit(
            changed(now, index, force_errors=_rounded(as_forces, index)), as_forces
        )
    winner = min(as_noise, as_forces, key=partial(_profile_deviance, index))
    if winner is not best:
        yield Alternative(winner.variant, winner=winner)


def _rounded(found: Candidate, index: int) -> Parameters:
    """Its parameters, with Rayleigh's damping. They are rounded, so that weights which are made
    from them stay put under small changes of the data, as the derivative of a fit assumes."""
    at = found.parameters(index, xp.round(RUNGS * found.minimum.fit.x) / RUNGS)
    rates = {name: np.abs(at[name]).mean(keepdims=True) for name in RATES if name in at}
    return {name: at[name] for name in ("log_mu", "springs", "sensor_gains", "drive_gains")} | rates


def _profile_deviance(index: int, found: Candidate) -> float:
    likelihood, term = found.setup.model.likelihoods[index], found.minimum.fit.terms[index]
    deviance = likelihood.profile_deviance(term.point.comparison.error, term.weights)
    return float(np.nan_to_num(deviance, nan=np.inf))


def _suggests_forces(now: Selecting, index: int) -> bool:
    """Whether the fit has failed, or its residual is already likelier as one of forces."""
    best, variant = now.best, changed(now, index, force_errors=_rounded(now.best, index))
    weights = best.minimum.fit.terms[index].weights
    if weights.size * weights.shape[1] > MOST_WHITENING:
        return False
    model = now.builder.model(now.builder.layout(variant), variant)
    other, unknowns = model.views()[index]
    error = other.compare(unknowns.parameters(best.minimum.fit.x), other.final_stage()).error
    deviance = other.profile_deviance(error, 1.0 * (weights > 0))
    return bool(deviance < _profile_deviance(index, best) or not best.estimate.is_sound)
