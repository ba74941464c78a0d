"""Records as rigs give them: stepped sines, double hits, volts, roving sensors, a single mass."""

import laboratory as lab
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose
from problems import integrated, numpy_response
from towers import GRAPH, assert_solved, bench, blow

import gelfand_jax as gj
from gelfand_jax.data.averaging import plan_averaging, response_of
from gelfand_jax.data.clipping import clipped_sensors, has_flat_tops
from gelfand_jax.data.dwells import stepped_sine_in

DT, DWELL, HERTZ = 1 / 200, 600, np.linspace(4, 30, 14)
TIME = DT * np.arange(DWELL)
STEPPED = {
    "with no jump": lambda: np.sin(2 * np.pi * DT * np.cumsum(np.repeat(HERTZ, DWELL))),
    "downwards, with pauses": lambda: np.concatenate(
        [np.pad(np.sin(2 * np.pi * x * TIME) / x**0.5, (0, 100)) for x in HERTZ[::-1]]
    ),
}


def driven(made, force, rng):
    return lab.as_record(made, np.pad(force, (0, 4000)), len(force), DT, 0.01, rng)


def errors_of(found, made):
    true = made.accelerance(2 * np.pi * np.asarray(found.frequencies))
    return np.abs(found.values[..., 0] - true) / np.abs(true).max(axis=1, keepdims=True)


@pytest.mark.parametrize("force", STEPPED)
def test_a_line_from_each_dwell(force, rng):
    made, signal = bench(rng), STEPPED[force]()
    data = driven(made, signal + 0.005 * rng.normal(size=len(signal)), rng)
    found, (words,) = response_of(data, GRAPH.boundary)
    assert "each of its 14 frequencies" in words
    assert_allclose(found.frequencies, HERTZ, rtol=1e-3)
    assert np.median(errors_of(found, made)) < 0.01 and np.median(found.coherence) > 0.9
    assert_solved(gj.reconstruct(GRAPH, found))
    assert len(gj.estimate_response(data, band=(5, 11)).frequencies) == 3
    assert len(gj.estimate_response(data, segment=1000).frequencies) > 100


def test_dwells_that_a_roving_sensor_repeats_share_their_lines(rng):
    made = bench(rng)
    data = driven(made, STEPPED["with no jump"](), rng)
    motion = np.where(np.eye(2, 3)[:, None] > 0, data.response, np.nan)
    force = np.tile(data.source, (2, 1, 1))
    found = gj.estimate_response(gj.Recording(force=force, acceleration=motion, dt=DT), GRAPH)
    errors = errors_of(found, made)
    assert errors.shape == (14, 3) and np.median(errors[:, :2]) < 0.01
    assert np.isnan(errors[:, 2]).all()


def test_other_forces_have_no_dwells(rng):
    time, stepped = DT * np.arange(20_000), STEPPED["with no jump"]()
    sweeps = [scipy.signal.chirp(time, 6, 100, top) for top in (7, 30)]
    for force in [*sweeps, rng.normal(size=len(time)), np.sin(40 * time)]:
        assert stepped_sine_in(force[None, :, None], np.ones((1, 1), bool)) is None
    assert stepped_sine_in(np.dstack([stepped, stepped[::-1]]), np.ones((1, 2), bool)) is None


def test_a_band_that_is_given_is_kept_or_its_loss_is_told(rng):
    """The force fades above 20 Hz, where the motion is then mostly noise."""
    force = scipy.signal.lfilter(*scipy.signal.butter(8, 20, fs=1 / DT), rng.normal(size=8000))
    data = driven(bench(rng), force, rng)
    assert gj.estimate_response(data).frequencies[-1] < 45
    found, words = response_of(data, GRAPH.boundary, (0.5, 60))
    assert_allclose(found.frequencies[np.array([0, -1])], [0.5, 60], atol=0.25)
    assert "kept as it was given, but outside" in words[1]
    with pytest.warns(gj.Notice, match="from 3 to 150 Hz, the record gives only 3.* to 99"):
        gj.estimate_response(data, band=(3, 150))


def test_a_double_hit_is_no_clipping(rng):
    def hit(centre, width):
        return np.cos(np.pi / 2 * np.clip((np.arange(600) - centre) / width, -1, 1))

    for width in rng.uniform(4, 8, 50):
        force = hit(40, width) + rng.uniform(0.2, 1) * hit(40 + width * rng.uniform(2, 6), width)
        force = force + 1e-3 * rng.normal(size=600)
        assert not has_flat_tops(force[None], least=3)
        assert has_flat_tops(np.minimum(force, 0.6)[None], least=3)


def test_a_roving_sensor_with_an_offset_shows_its_clipping(rng):
    data = blow(rng)
    motion = 500 + np.minimum(data.response, 0.3 * data.response.max())
    motion = np.where(np.eye(3)[:, None] > 0, motion, np.nan)
    roving = gj.Recording(acceleration=motion, dt=data.dt)
    assert clipped_sensors(GRAPH, roving) == GRAPH.boundary


def test_a_sensor_that_saw_one_blow_is_not_lost_in_an_average(rng):
    data = blow(rng)
    motion = np.where(np.array([[1, 1, 0], [1, 1, 0], [1, 0, 1]])[:, None], data.response, np.nan)
    roving = gj.Recording(force=np.tile(data.source, (3, 1, 1)), acceleration=motion, dt=data.dt)
    assert "1 pair" in " ".join(plan_averaging(roving).words(float(data.dt)))


@pytest.mark.parametrize("is_long", [False, True])
def test_a_force_in_volts(is_long, rng):
    data = driven(bench(rng, lab.force_noise), rng.normal(size=8000), rng) if is_long else blow(rng)
    volts = gj.Recording(force=data.source / 730, acceleration=data.response, dt=data.dt)
    result = gj.reconstruct(GRAPH, volts, drive_std=np.inf)
    assert_solved(result, "where the motion follows the force" if is_long else "real time")
    assert any("H1 estimate" in line for line in result.log) == is_long
    # Noise in the force, of up to 20%, lowers an H1 estimate by up to 4%.
    gain = result.fitted["drive_gains"]
    assert gain.labels == (0,)
    assert_allclose(gain.value, [730], rtol=0.04 if is_long else 0.005)
    assert abs(gain.value[0] - 730) < 3 * gain.std[0]


def test_a_single_mass_on_a_spring(rng):
    graph, damping = gj.Graph.from_edges([], sensors=["m"], ground=400.0), gj.Damping(0.5)
    hertz, guess = np.linspace(0.5, 5, 40), graph.replace(ground=1.0)
    values = numpy_response(graph, [2.0], hertz, ["m"], damping) * rng.normal(1, 0.01, (40, 1, 1))
    result = gj.reconstruct(guess, gj.FrequencyResponse(hertz, values), edge_std=np.inf)
    assert result.status.ok
    assert_allclose([*result.mu, *result.fitted["ground"].value], [2, 400], rtol=0.01)

    def hit(time):
        return np.exp(-(((time[:, None] - 0.3) / 0.05) ** 2))

    force, motion = integrated(graph, [2.0], hit, 0.02, 200, damping, 2, fine=10)
    motion = motion + 0.01 * motion.std() * rng.normal(size=motion.shape)
    # One mode cannot tell real time from the wave scheme, so the record has to say.
    data = gj.Recording(force=force[None], acceleration=motion[None], dt=0.02, continuous=True)
    result = gj.reconstruct(graph, data)
    assert result.status.ok and abs(result.mu[0] - 2) < 4 * result.std[0] < 0.01
