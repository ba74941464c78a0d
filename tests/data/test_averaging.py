"""Responses that are estimated from records, against NumPy's solves and SciPy's spectra."""

import equinox as eqx
import jax
import laboratory as lab
import numpy as np
import pytest
import scipy.signal
from towers import GRAPH, MU, assert_solved, bench, scores

import gelfand_jax as gj
from gelfand_jax.data.averaging import plan_averaging

DT = 1 / 160


def recorded(made, force, rng, noise=0.003):
    """From rest."""
    return lab.as_record(made, np.pad(force, (0, 4000)), len(force), DT, noise, rng)


def blows(steps, *times):
    return sum(np.exp(-(((np.arange(steps) - time) / 1.5) ** 2) / 2) for time in times)


def errors_of(found, made):
    true = made.accelerance(2 * np.pi * np.asarray(found.frequencies))
    is_inside = (found.frequencies > 4) & (found.frequencies < 30)
    assert is_inside.sum() > 100 and found.frequencies[0] < 4 and found.frequencies[-1] > 30
    return (np.abs(found.values[..., 0] - true) / np.abs(true).max(axis=1, keepdims=True))[
        is_inside
    ]


FORCES = {
    "random": lambda rng: rng.normal(size=16_000),
    "swept": lambda rng: scipy.signal.chirp(DT * np.arange(16_000), 1, 100, 40, phi=-90),
    "blows": lambda rng: blows(8000, 40, 2100, 4050, 6020),
}


@pytest.mark.parametrize("force", FORCES)
def test_each_kind_of_force_with_drift_and_hum(force, rng):
    made = bench(rng, lab.hum, lab.drift)
    found = gj.estimate_response(recorded(made, FORCES[force](rng), rng), GRAPH)
    errors = errors_of(found, made)
    assert found.drives == (0,) and found.quantity == "acceleration"
    assert np.median(errors) < 0.01 and errors.max() < 0.12
    assert np.median(found.coherence[found.frequencies < 30]) > 0.98


def test_shots_that_still_ring_get_an_exponential_window(rng):
    made = bench(rng)
    shots = [recorded(made, size * blows(300, 20), rng) for size in (1, 2, 1.5)]
    force, motion = (np.concatenate([getattr(x, k) for x in shots]) for k in ("source", "response"))
    found = gj.estimate_response(gj.Recording(force=force, acceleration=motion, dt=DT))
    assert found.values.shape[1:] == (3, 3) and np.isnan(found.values[..., 1:]).all()
    # The window adds damping, and leaves the weights as they are.
    result = gj.reconstruct(GRAPH, found.band(4, 30), edge_std=0.1)
    assert result.status.ok and np.abs(result.mu / MU - 1).max() < 0.01


def test_the_coherence_is_that_of_scipy(rng):
    data = lab.as_random(bench(rng), GRAPH, 0.2, rng)
    found = gj.estimate_response(data, GRAPH, segment=1000, band=(7, 25))
    signals = data.source[0, :, 0], data.response[0, :, 1]
    hertz, theirs = scipy.signal.coherence(*signals, 1 / data.dt, "hann", 1000, 750)
    is_inside = (hertz >= 7) & (hertz <= 25)
    np.testing.assert_allclose(found.frequencies, hertz[is_inside])
    np.testing.assert_allclose(found.coherence[:, 1, 0], theirs[is_inside], atol=1e-3)


def test_two_forces_at_once(rng):
    first, second = bench(rng), bench(np.random.default_rng(0))
    second.rows, forces = [2, 1, 0], rng.normal(size=(2, 16_000))
    motion = first.motion(forces[0], DT) + second.motion(forces[1], DT)[:, ::-1]
    force = np.column_stack([forces[0], 0 * forces[0], forces[1]])[None]
    found = gj.estimate_response(gj.Recording(force=force, acceleration=motion[None], dt=DT), GRAPH)
    assert found.drives == (0, 2) and np.median(errors_of(found, first)) < 0.01
    alike = gj.Recording(force=force[..., [0, 1, 0]], acceleration=motion[None], dt=DT)
    with pytest.raises(gj.InputError, match="in proportion"):
        gj.estimate_response(alike)


def test_records_that_cannot_be_averaged(rng):
    made = bench(rng)
    random = recorded(made, rng.normal(size=8000), rng)
    slow = recorded(made, scipy.signal.chirp(DT * np.arange(8000), 1, 50, 8, phi=-90), rng)
    unrelated = eqx.tree_at(lambda x: x.response, random, rng.normal(size=(1, 8000, 3)))
    for data, options, message in [
        (recorded(made, rng.normal(size=150), rng), {}, "too short to average"),
        (recorded(made, blows(2000, 30), rng), {}, "struck only once"),
        (eqx.tree_at(lambda x: x.source, random, 0 * random.source), {}, "has no force"),
        (gj.Recording(acceleration=random.response, dt=DT), {}, "has no force"),
        (slow, {"band": (15, 30)}, "no force in the band"),
        (unrelated, {}, "coherence is low"),
        (random, {"segment": 6000}, "something to average"),
        (gj.boundary_spectrum(GRAPH, MU), {}, "Give a time record"),
    ]:
        with pytest.raises(gj.InputError, match=message):
            gj.estimate_response(data, **options)
    with pytest.raises(gj.InputError, match="under jit"):
        jax.jit(gj.estimate_response)(random)


def test_clipping_is_named(rng):
    data = recorded(bench(rng), FORCES["swept"](rng)[:6000], rng, 0)
    limit = 0.3 * np.abs(data.response[..., 2]).max() * np.array([np.inf, np.inf, 1])
    data = eqx.tree_at(lambda x: x.response, data, np.clip(data.response, -limit, limit))
    with pytest.warns(gj.Notice, match="Sensor 2 is clipped"):
        gj.estimate_response(data, GRAPH)


def test_a_long_record_with_a_noisy_force_is_averaged(rng):
    data = recorded(bench(rng, lab.force_noise), rng.normal(size=8000), rng)
    result = gj.reconstruct(GRAPH, data)
    assert_solved(result, "averaged frequency response", "H1 estimate")
    missed = np.linalg.norm(result.predicted.response - data.response)
    assert missed < 0.25 * np.linalg.norm(data.response)


def test_a_long_clean_record_keeps_the_accuracy_of_its_samples(rng):
    force = np.pad(scipy.signal.resample(rng.normal(size=1500), 3000), (40, 0)) * np.hanning(3040)
    result = gj.reconstruct(GRAPH, recorded(bench(rng), force, rng))
    assert_solved(result, "read as real time", within=2e-5)


def with_friction(made, force, friction):
    """By semi-implicit Euler on a step 20 times finer."""
    fine, h = scipy.signal.resample(force, 20 * len(force)), DT / 20
    u, v, motion = np.zeros(3), np.zeros(3), []
    for k, push in enumerate(fine):
        motion += [u] * (k % 20 == 0)
        resisting = made.stiffness @ u + made.dashpots @ v + friction * np.tanh(v / 1e-4)
        v = v + h * (push * np.eye(3)[0] - resisting) / MU
        u = u + h * v
    source = np.outer(force, np.eye(3)[0])[None]
    return gj.Recording(force=source, displacement=np.array(motion)[None], dt=DT)


def test_friction_is_weighted_as_a_force(rng):
    force = 10 * scipy.signal.resample(rng.normal(size=1200), 2400)
    result = gj.reconstruct(GRAPH, with_friction(bench(rng), force, 0.5), gain_std=0.05)
    assert_solved(result, "not quite linear", "look like forces", within=0.02)


@pytest.mark.slow
def test_an_averaged_record_is_differentiable(rng):
    data = recorded(bench(rng, lab.force_noise), rng.normal(size=4000), rng)
    gains = np.array([[[1.0, 2.0, -1.0]]])

    def fit(change):
        scaled = eqx.tree_at(lambda x: x.response, data, data.response * (1 + change * gains))
        return gj.reconstruct(GRAPH, scaled, edge_std=0.1)

    assert any("H1" in line for line in fit(0.0).log) and scores(fit(0.0)).max() < 4
    difference = (fit(1e-7).mu[0] - fit(-1e-7).mu[0]) / 2e-7
    assert jax.grad(lambda x: fit(x).mu[0])(0.0) == pytest.approx(float(difference), rel=1e-4)


def test_sensors_that_rove_and_channels_that_are_idle(rng):
    made = bench(rng)
    shots = [recorded(made, rng.normal(size=8000), rng) for _ in range(2)]
    force, motion = (np.concatenate([getattr(x, k) for x in shots]) for k in ("source", "response"))
    motion[0, :, 2] = motion[1, :, :2] = np.nan
    force = force + 20 + 1e-3 * rng.normal(size=force.shape)
    found = gj.estimate_response(gj.Recording(force=force, acceleration=motion, dt=DT), GRAPH)
    assert found.drives == (0,) and np.median(errors_of(found, made), axis=0).max() < 0.01
    # A sensor that was not there is no evidence of coherence.
    noise = np.where(np.isnan(motion), np.nan, rng.normal(size=motion.shape))
    with pytest.raises(gj.InputError, match="coherence is low"):
        gj.estimate_response(gj.Recording(force=force, acceleration=noise, dt=DT))


def test_a_mode_at_the_frequency_of_the_mains_is_no_hum(rng):
    made = bench(rng)
    made.stiffness, made.dashpots = (
        made.stiffness * (100 * np.pi / made.top) ** 2,
        made.dashpots / 4,
    )
    data = lab.as_record(made, rng.normal(size=8000), 8000, 1e-3, 0.002, rng)
    assert not plan_averaging(data).tones
    made.faults.append(lambda t, x: x + 0.2 * x.std() * np.sin(2 * np.pi * 100 * t)[:, None])
    assert plan_averaging(lab.as_record(made, rng.normal(size=8000), 8000, 1e-3, 0.002, rng)).tones
