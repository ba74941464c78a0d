"""Whether a time record is fitted as it is, or through its averaged frequency response.

A fit to the samples is the most accurate, if the structure is linear and the force is exact. Noise
in the force, or friction, leaves it a residual that rings like the structure itself. Averaging
turns both into noise, and makes a long record short.
"""

from contextlib import suppress

import jax
import numpy as np

from ..core.arrays import to_host
from ..data.averaging import plan_averaging
from ..data.clipping import clipped_sensors
from ..errors import InputError
from ..estimation.case import Case
from ..estimation.progress import Progress
from ..forward.recording import Recording
from ..likelihoods.models import ModelBuilder
from .multistart import Run
from .selection import Selection

# From this many samples in a channel, the averaged response is fitted first, since that is quicker.
LONG_RECORD = 3000
# A response takes dense matrices at each frequency, so a larger graph keeps to its record.
MOST_VERTICES = 300
# From a minimum that is near, Gauss-Newton needs no more steps than this to reach the noise.
FEW_STEPS = 6
LONG = "The record is long, so its averaged frequency response was fitted."
NOT_LINEAR = (
    "A fit to the samples left more than noise, as a noisy force or a structure that is not quite "
    "linear does. So the averaged frequency response was fitted."
)


def selected(case: Case, run: Run, restarts: int | None, resume: Progress | None) -> Selection:
    """A finished selection, of the case as it is or with its records averaged."""

    def selection_of(case: Case) -> Selection:
        return Selection(ModelBuilder(case, has_trials=True), run, restarts)

    direct, by_averages = selection_of(case), None
    is_long = any(x.response[..., 0].size >= LONG_RECORD for x in _measured_records(case).values())
    if is_long and (places := _averageable(case)):
        by_averages = selection_of(case.with_options(averaged=places))
        by_averages.log.append(LONG)
        if (found := by_averages.select(resume)).estimate.is_sound:
            if not all(direct.builder.terms[k].is_small for k in places):  # pyright: ignore[reportAttributeAccessIssue]
                return by_averages
            # The samples would still be more accurate, if their beginning shows that they can be.
            trial = Selection(ModelBuilder(_beginning(case), has_trials=True), run.aside(), 0)
            if not (
                trial.begin_near(found).leaves_only_noise and direct.begin_near(found).is_explained
            ):
                return by_averages
    try:
        if direct.select(resume).is_explained:
            return direct
    except InputError:
        if by_averages is None:
            raise
        return by_averages  # there are too many samples to fit as they are
    if not is_long and (places := _averageable(case)):
        by_averages = selection_of(case.with_options(averaged=places))
        by_averages.log.append(NOT_LINEAR)
        by_averages.select()
    if by_averages is None or not by_averages.best.estimate.is_sound:
        return direct
    return (
        direct
        if direct.best.estimate.is_sound and not by_averages.best.is_explained
        else by_averages
    )


def _beginning(case: Case) -> Case:
    """With the first part of each long record, and few steps to fit it in."""
    for index, recording in _measured_records(case).items():
        if recording.source is not None:
            sizes = np.abs(recording.source).max(axis=(0, 2))
            steps = int(np.argmax(sizes > sizes.max() / 2)) + LONG_RECORD // 2
            cut = jax.tree.map(
                lambda x, steps=steps: x[:, :steps] if np.ndim(x) else x, to_host(recording)
            )
            case = case.with_data(index, cut)
    return case.with_options(final_steps=FEW_STEPS)


def _measured_records(case: Case) -> dict[int, Recording]:
    """The records that may be of real time, by their places. A user who has chosen how a record is
    to be fitted gets that."""
    options = case.options
    is_left_to_us = options.optimiser is None and options.mesh is None and options.continuation
    if not is_left_to_us or len(case.graph._topology.vertices) > MOST_VERTICES:
        return {}
    records = {k: x for k, x in enumerate(case.data) if isinstance(x, Recording)}
    return {k: x for k, x in records.items() if x.continuous is not False}


def _averageable(case: Case) -> tuple[int, ...]:
    """A clipped sample can be left out of a record, but not out of an average."""
    places = []
    for index, recording in _measured_records(case).items():
        with suppress(InputError):
            plan_averaging(recording)
            places += [index] * (not clipped_sensors(case.graph, recording))
    return tuple(places)
