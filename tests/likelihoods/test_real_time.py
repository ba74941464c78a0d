"""Fits to records as they are measured, made by SciPy's integrator."""

import numpy as np
import pytest
from cases import tower
from problems import integrated, natural_hertz

import gelfand_jax as gj
from gelfand_jax.likelihoods.wave import builder

TOWER, MU = tower()
GRAPH = gj.Graph.from_edges(TOWER.edges, TOWER.weights, sensors=[5, 3, 1], ground={0: 1.4})
PERIOD, RAYLEIGH = 1 / natural_hertz(GRAPH, MU)[1], gj.Damping(0.02, 0.02)
QUANTITIES = ["displacement", "velocity", "acceleration"]


def blow(t):
    return np.outer(np.exp(-((t / (0.35 * PERIOD) - 6) ** 2) / 2), [1, 0, 0])


def measured(rng, samples=6, damping=RAYLEIGH, order=0, force=blow, steps=150, **options):
    dt = PERIOD / samples
    force, motion = integrated(GRAPH, MU, force, dt, steps, damping, order, **options)
    motion += 0.003 * motion.std() * rng.normal(size=motion.shape)
    return {"force": force[None], QUANTITIES[order]: motion[None], "dt": dt}


def assert_right(result, *words):
    assert result.status.ok and np.abs((result.mu - MU) / result.std).max() < 4
    assert all(any(word in line for line in result.log) for word in words), result.log


def test_error_bars_cover_with_no_flag_given(rng):
    scores = []
    for k, samples in enumerate(np.linspace(5, 20, 9)):
        damping = RAYLEIGH if k % 2 else None
        data = gj.Recording(**measured(rng, samples, damping, k % 3))
        assert_right(result := gj.reconstruct(GRAPH, data), "Rayleigh" if damping else "none")
        scores.append((result.mu - MU) / result.std)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3
    bound = gj.cramer_rao(GRAPH, MU, 0.003, like=data, kind="additive")
    np.testing.assert_allclose(result.std, bound, rtol=0.25)


def test_offsets_and_uneven_sensors(rng):
    arrays = measured(rng, order=2)
    arrays["acceleration"] += [0.5, -0.2, 9.81] + [0, 0.01, 0] * rng.normal(size=(1, 150, 3))
    assert_right(gj.reconstruct(GRAPH, gj.Recording(**arrays)), "offset", "real time")


def test_a_force_that_is_linear_between_samples(rng):
    samples, times = np.r_[0, rng.normal(size=149)], np.arange(150) * PERIOD / 6
    arrays = measured(
        rng, order=2, force=lambda t: np.outer(np.interp(t, times, samples), [0, 1, 0])
    )
    assert_right(gj.reconstruct(GRAPH, gj.Recording(**arrays)), "linear between samples")


def test_a_free_decay(rng):
    arrays = measured(rng, force=lambda t: 0 * blow(t), start=rng.normal(size=12), order=1)
    data = gj.Recording(**arrays | {"force": None})
    assert_right(gj.reconstruct(GRAPH, data, gj.NDFit(restarts=3)), "real time")


def test_a_hit_at_the_first_sample_that_the_sampling_does_not_resolve(rng):
    def hit(t):
        return np.outer(np.maximum(1 - t / (0.1 * PERIOD), 0), [1, 0, 0])

    assert_right(gj.reconstruct(GRAPH, gj.Recording(**measured(rng, force=hit))), "state at sample")


@pytest.mark.parametrize("continuous", [None, False])
def test_the_scheme_with_damping_and_a_hit_at_the_first_sample(continuous, rng):
    force = np.zeros((1, 101, 3))
    force[0, 1, 0] = 1
    motion = np.array(gj.record(GRAPH, MU, force, 0.5, damping=RAYLEIGH).response)
    motion += 1e-3 * rng.normal(size=motion.shape)
    data = gj.Recording(
        force=force[:, 1:], displacement=motion[:, 1:], dt=0.5, continuous=continuous
    )
    assert_right(gj.reconstruct(GRAPH, data), "wave scheme", "first sample", "Rayleigh")


def test_a_clock_that_is_stated_wrongly_is_flagged(rng):
    data = gj.Recording(**measured(rng), substeps=1)
    assert gj.reconstruct(GRAPH, data, gj.NDFit(restarts=0)).status == "doubtful"


def test_the_wrong_quantity_is_named(rng):
    arrays = measured(rng, order=2, steps=80)
    arrays["displacement"] = arrays.pop("acceleration")
    result = gj.reconstruct(GRAPH, gj.Recording(**arrays), gj.NDFit(restarts=1))
    assert result.status == "doubtful" and "holds acceleration" in result.hints[0]


def test_a_large_graph_goes_through_the_warped_scheme(rng, monkeypatch):
    monkeypatch.setattr(builder, "MOST_LINE_VERTICES", 0)
    data = gj.Recording(**measured(rng, 8, None, steps=100))
    assert_right(gj.reconstruct(GRAPH, data, gj.NDFit(restarts=0)), "real time")


def test_damping_in_an_nd_map_costs_boundary_control_and_not_the_fit():
    graph, mu = gj.lattices.rectangular(2, 2), np.array([1.2, 0.8, 1.0, 1.4])
    scores = gj.compare(graph, mu, [0.0], damping=RAYLEIGH)
    control, weighted, fit = ((score.error_median, score.flagged) for score in scores)
    assert scores[1].method == "weighted-control" and weighted[1] == 1
    assert control[0] > 1e-3 and control[1] == 1 and fit == pytest.approx((0, 0), abs=1e-7)


def test_velocities_of_the_wave_scheme_on_a_graph_that_is_stepped_in_time(rng, monkeypatch):
    monkeypatch.setattr(builder, "AFFORDABLE", 10)
    force = np.zeros((1, 120, 3))
    force[:, 2:30] = rng.normal(size=(28, 3))
    exact = gj.record(GRAPH, MU, force, 0.4, quantity="velocity")
    motion = exact.response + 0.003 * exact.response.std() * rng.normal(size=force.shape)
    data = gj.Recording(force=force, velocity=motion, dt=0.4, continuous=False)
    assert_right(gj.reconstruct(GRAPH, data), "wave scheme")
