"""Checks of a response or a record that need no fit, because they hold whatever the weights are."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...core.arrays import TINY
from ...data.averaging import Averaging, averaged
from ...data.clipping import has_flat_tops
from ...data.kinds import Data, drives_in, measured, with_measured
from ...data.segments import acting
from ...diagnostics.faults import Suspicion, corrected
from ...estimation.case import Case
from ...estimation.nuisance import vertex_totals
from ...forward.base import base_of
from ...forward.recording import Recording, excitation_of
from ...forward.response import FrequencyResponse
from ...forward.transfer import QUANTITIES
from ...graph.edges import Label
from .faults import misreadings, sign_hypotheses

# A passive structure takes in power at a driving point, so the cosine of the phase of its mobility
# is positive. A mean cosine below minus this is no matter of noise or of a small delay.
ACTIVE = 0.25
# No check is made on fewer frequency bins than this.
FEWEST_BINS = 12
# A difference between two values counts from this many standard errors.
CLEAR = 6.0
# Two responses that should be equal are reported if their ratio is this far from 1.
UNEQUAL = 0.1
# A dead channel differs from one value to the next as much as white noise does, which is 1 by this
# measure. A live one is smooth.
AS_ROUGH_AS_NOISE, SMOOTH = 0.8, 0.4
# It is also below this share of the typical channel, or it would only be a noisy one.
DEAD_SHARE = 0.2
# Among its modes, a response times the stiffness is within this factor of 1.
ORDERS_OFF = 150.0
# A response shows a mode if its phase turns by this many radians.
TURN = 2.0
# Its steps in phase are no noise if their mean, as complex numbers of size 1, is this large.
STEADY_PHASE = 0.8
# A record is multiplied by a window that falls by exp(-this), which stands in for its missing end.
WINDOW_DECAY = 8.0
# Bins in which the force has less than this share of its largest amplitude are not used.
WEAK_FORCE = 0.05
# A record is taken to start from rest if its force is that weak for this many samples.
QUIET_START = 4


class _Receptance(NamedTuple):
    """Displacement over force at the complex frequencies s; NaN where it was not measured."""

    s: Complex[np.ndarray, " lines"]
    values: Complex[np.ndarray, "lines b drives"]
    drives: tuple[Label, ...]


@np.errstate(all="ignore")
def first_checks(case: Case, index: int, plan: Averaging | None) -> list[Suspicion]:
    """For a frequency response, or a record of forces and motion. That is checked through its
    averaged response, if there is a `plan` for one."""
    data = case.data[index]
    found = list(_dead_channels(case, index))
    response = None if found else _receptance(case, data, plan)
    if response is not None and len(response.s) >= FEWEST_BINS:
        checks = _driving_points, _reciprocity, _scale
        found = [x for check in checks for x in check(case, index, response)]
    found += _clipped_forces(case, data)
    return [x._replace(words=case.about(index, x.words)) for x in found]


def _receptance(case: Case, data: Data, plan: Averaging | None) -> _Receptance | None:
    """That of the forces alone, since a shaken base has none."""
    base = base_of(case.graph)
    if isinstance(data, Recording):
        if plan is None:
            return _of_transients(case, data)
        data = averaged(data, plan, case.graph.boundary, base)
    assert isinstance(data, FrequencyResponse)
    drives = drives_in(case.graph, data)
    if not (forced := [d for d, label in enumerate(drives) if label != base]):
        return None
    order = np.argsort(data.frequencies)[np.sort(data.frequencies) > 0]
    s, values = 2j * np.pi * np.asarray(data.frequencies)[order], np.asarray(data.values)[order]
    values = np.where(values == 0, np.nan, values) / s[:, None, None] ** QUANTITIES.index(
        data.quantity
    )
    return _Receptance(s, values[..., forced], tuple(drives[d] for d in forced))


def _of_transients(case: Case, data: Recording) -> _Receptance | None:
    """The ratio of the transforms, over the shots that have a single drive. That holds only from
    rest, so the force must be quiet at first."""
    if data.source is None or data.ground is not None:
        return None
    force, motion = (np.asarray(x) - np.asarray(x)[:, :1] for x in (data.source, data.response))
    is_driven, steps = acting(force), force.shape[1]
    is_driven = is_driven & (is_driven.sum(axis=1, keepdims=True) == 1)
    is_quiet = np.abs(force[:, :QUIET_START]).max() < WEAK_FORCE * np.abs(force).max()
    if not is_quiet or not (columns := np.flatnonzero(is_driven.any(axis=0))).size:
        return None
    window = np.exp(-WINDOW_DECAY * np.arange(steps) / steps)[None, :, None]
    force, motion = (np.fft.rfft(window * x, axis=1) for x in (force * is_driven[:, None], motion))
    force, is_heard = force[..., columns], ~np.isnan(motion)
    power = np.einsum("klz,kld->lzd", is_heard, np.abs(force) ** 2)
    power = np.where(power > WEAK_FORCE**2 * power.max(axis=0), power, np.nan)
    values = np.einsum("klz,kld->lzd", np.nan_to_num(motion), force.conj()) / power
    s = (WINDOW_DECAY + 2j * np.pi * np.arange(len(values))) / (steps * float(data.dt))
    values = values / s[:, None, None] ** QUANTITIES.index(data.quantity)
    # An offset or a drift fills the bins that are no wider than the window's own spectrum.
    drives, first = tuple(case.graph.boundary[column] for column in columns), int(WINDOW_DECAY)
    return _Receptance(s[first:], values[first:], drives)


def _present(*series: np.ndarray) -> list[np.ndarray] | None:
    """The series in the bins that all of them have, if those are enough."""
    is_present = np.isfinite(series).all(axis=0)
    return [x[is_present] for x in series] if is_present.sum() >= FEWEST_BINS else None


def _driving_points(case: Case, index: int, response: _Receptance) -> Iterator[Suspicion]:
    sensors = case.graph.boundary
    for d, label in enumerate(response.drives):
        if label not in sensors:
            continue
        found = _present(response.s * response.values[:, sensors.index(label), d])
        if found and np.real(found[0]).sum() < -ACTIVE * np.abs(found[0]).sum():
            phase = np.angle((found[0] * np.abs(found[0])).sum(), deg=True)
            yield Suspicion(
                f"At the driving point {label} the structure would give out power: at its "
                f"resonances the velocity is {abs(phase):.0f} degrees from the force, and should "
                "be in phase with it. Check the signs of that sensor and of the force, the sign "
                "of time, and what the sensors read.",
                lambda case, label=label: [
                    *sign_hypotheses(case, index, label, is_gross=True)[:2],
                    *misreadings(case, index),
                ],
            )


def _reciprocity(case: Case, index: int, response: _Receptance) -> Iterator[Suspicion]:
    """The motion at x from a force at y equals that at y from the same force at x."""
    sensors, stds = case.graph.boundary, (case.priors.gain_std, case.priors.drive_std)
    both = [(sensors.index(x), d) for d, x in enumerate(response.drives) if x in sensors]
    # Two sensors and two drives enter the ratio.
    allowed = UNEQUAL + CLEAR * sum(float(x.max()) for x in stds if x is not None)
    if case.priors.is_drive_unknown:
        return
    for k, (z, d) in enumerate(both):
        for y, e in both[:k]:
            if (found := _present(response.values[:, z, e], response.values[:, y, d])) is None:
                continue
            # Each bin counts alike, and none that is only noise can decide the median.
            ratios = found[0] / found[1]
            ratio = np.median(ratios.real)
            error = np.median(np.abs(ratios - ratio)) / np.sqrt(len(ratios) / FEWEST_BINS)
            if abs(ratio - 1) > allowed + CLEAR * error and abs(ratio) > CLEAR * error:
                pair = sensors[z], sensors[y]
                yield Suspicion(
                    f"Reciprocity fails: the response from {pair[1]} to {pair[0]} is {ratio:.3g} "
                    "times the one back, and should equal it. A sensor or a force at one of them "
                    f"has the wrong {'sign' if ratio < 0 else 'gain'}.",
                    lambda case, pair=pair * int(ratio < 0): [
                        x for label in pair for x in sign_hypotheses(case, index, label)[:2]
                    ],
                )
                return


def _scale(case: Case, index: int, response: _Receptance) -> Iterator[Suspicion]:
    """Far above the modes a response is as small as one likes, and far below them that of a free
    structure is as large. So only the bins in which the phase turns are judged."""
    if case.priors.is_drive_unknown or not case.priors.knows_springs:
        return
    graph, values = case.graph, np.nan_to_num(response.values.reshape(len(response.s), -1))
    # Summed over the channels and over a few bins, the steps in phase of mere noise cancel.
    steps = values[1:] * values[:-1].conj()
    steps = np.nan_to_num(steps / np.abs(steps).sum(axis=1, keepdims=True)).sum(axis=1)
    steps = np.convolve(steps, np.ones(FEWEST_BINS) / FEWEST_BINS, "same")
    turned = np.cumsum(np.where(np.abs(steps) > STEADY_PHASE, np.maximum(-np.angle(steps), 0), 0))
    if turned[-1] < TURN:
        return
    first, last = np.searchsorted(turned, turned[-1] * np.array([0.1, 0.9]))
    size = np.median(np.abs(values[first : last + 1]).max(axis=1))
    totals = np.asarray(vertex_totals(graph))
    # A structure of n vertices is up to about n times as flexible as its weakest spring.
    least, most = 1 / totals.max(), len(totals) / totals[totals > 0].min()
    if size > ORDERS_OFF * most / len(totals) ** 0.5 or size < least / ORDERS_OFF:
        factor = size / np.sqrt(least * most / len(totals))
        yield Suspicion(
            f"The scale is off by orders of magnitude: the response is about {factor:.0e} times "
            "what edges of this stiffness give. Check the units of the motion, the force and the "
            "edges, such as mm for m or kN for N, and what the sensors read (--quantity)."
        )


def _dead_channels(case: Case, index: int) -> Iterator[Suspicion]:
    data, sensors = case.data[index], case.graph.boundary
    values: Any = np.asarray(measured(data)[-1])
    is_record = isinstance(data, Recording)
    series = values.transpose(2, 0, 1) if is_record else values.transpose(1, 2, 0)
    if series.shape[2] < 4 * FEWEST_BINS:
        return
    centred = np.nan_to_num(series - series[..., :1] if is_record else series)
    centred = centred - centred.mean(axis=2, keepdims=True)
    sizes: Float[np.ndarray, " b"] = (np.abs(centred) ** 2).sum(axis=(1, 2))
    roughness = (np.abs(np.diff(centred)) ** 2).sum(axis=(1, 2)) / (2 * sizes)
    is_heard = ~np.isnan(series).all(axis=(1, 2))
    # In a response, an exact zero is a value that was not measured.
    is_heard &= is_record | np.nan_to_num(series).any(axis=(1, 2))
    if not (is_live := is_heard & (roughness < SMOOTH)).any():
        return
    is_faint = sizes < DEAD_SHARE**2 * np.median(sizes[is_live])
    for z in np.flatnonzero(is_heard & is_faint & ~(roughness < AS_ROUGH_AS_NOISE))[:1]:
        reads = "only noise" if sizes[z] > 0 else "a constant"
        words = f"Sensor {sensors[z]} is dead: it reads {reads}. Leave it out."
        is_dead = np.arange(len(sensors)) == z
        rest = np.where(is_dead if is_record else is_dead[:, None], np.nan, values)
        without = with_measured(data, (rest,))  # pyright: ignore[reportArgumentType]
        yield Suspicion(
            words, lambda case, x=without, words=words: [corrected(case, index, x, words, True)]
        )


def _clipped_forces(case: Case, data: Data) -> Iterator[Suspicion]:
    """A force that is switched between a few levels has flat tops too, but no flanks."""
    if not isinstance(data, Recording) or (excitation := excitation_of(data)) is None:
        return
    forces = np.asarray(excitation).transpose(2, 0, 1)
    for label, force in zip(drives_in(case.graph, data), forces, strict=True):
        shares = np.abs(force) / (np.abs(force).max() + TINY)
        on_flanks, on_top = ((shares > 0.2) & (shares < 0.8)).sum(), (shares > 0.95).sum()
        if on_flanks >= max(2, on_top / 4) and has_flat_tops(force, least=3):
            words = (
                f"The force at {label} is clipped: its peaks are flat. The true force was larger, "
                "so the weights would come out too light."
            )
            if label == base_of(case.graph):
                words = "The motion of the base is clipped: its peaks are flat."
            yield Suspicion(f"{words} Repeat the test with a wider range.", can_hide=True)
