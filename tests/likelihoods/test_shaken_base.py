"""A shaken base, against NumPy's solves, SciPy's integrator and finite differences."""

import earthquakes
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import full_matrices, integrated, numpy_response
from towers import GRAPH, MU, assert_solved, scores

import gelfand_jax as gj
from gelfand_jax.cli.advice import Choices, next_step
from gelfand_jax.data.averaging import plan_averaging
from gelfand_jax.errors import Unsupported
from gelfand_jax.estimation.case import checked_case
from gelfand_jax.forward.lines import Clock
from gelfand_jax.likelihoods.frequency.faults import misreadings, sign_hypotheses
from gelfand_jax.likelihoods.frequency.jacobian import columns_at, predict
from gelfand_jax.likelihoods.models import ModelBuilder
from gelfand_jax.likelihoods.wave import builder as wave_builder
from gelfand_jax.likelihoods.wave.hidden_drive import hidden_drive

DT, HERTZ, DAMPING = 1 / 160, np.linspace(2, 32, 60), gj.Damping(1.5, 2e-4)
ONCE = gj.FrequencyFit(restarts=0)


def transmissibility(graph, mu, hertz, damping, drag=False):
    """The wall pulls through all that is fastened to it; with `drag`, through the springs alone."""
    masses, dashpots, stiffness, index = full_matrices(graph, mu, damping)
    s, pulling = 2j * np.pi * hertz[:, None, None], dashpots - drag * damping.mass * masses
    pull = (stiffness + s * pulling).sum(axis=2, keepdims=True)
    moved = np.linalg.solve(stiffness + s * dashpots + s**2 * masses, pull)
    return moved[:, [index[x] for x in graph.boundary]]


def measured(rng, mu=MU, drag=False):
    exact = transmissibility(GRAPH, mu, HERTZ, DAMPING, drag)
    noise = 0.007 * (rng.normal(size=exact.shape) + 1j * rng.normal(size=exact.shape))
    return gj.FrequencyResponse(HERTZ, exact * (1 + noise), ["ground"], quantity="acceleration")


def quake(rng, steps=300, noise=0.01):
    ground = earthquakes.quake(rng, steps, DT, 15)
    motion = earthquakes.shaken(GRAPH, MU, DAMPING, ground, DT)
    motion = motion + noise * motion.std() * rng.normal(size=motion.shape)
    ground = ground[None, :: earthquakes.FINE]
    return gj.Recording(acceleration=motion[None], ground=ground, dt=DT, continuous=True)


@pytest.mark.parametrize("damping", [DAMPING, gj.Damping(0.1, vertices=[3, 0, 2], edges=4.0)])
def test_the_response_to_a_base_beside_a_force(damping):
    edges, ground = [(0, 1), (1, 2), (2, 3)], {0: 6e4, 3: 2e4}
    graph = gj.Graph.from_edges(edges, 5e4, sensors=[3, 1], ground=ground, massless=[3])
    hertz, options = np.append(0, HERTZ), {"damping": damping, "quantity": "acceleration"}
    values = gj.frequency_response(graph, MU, hertz, drives=["ground", 2], **options).values
    assert_allclose(values[..., :1], transmissibility(graph, MU, hertz, damping), rtol=1e-9)
    assert_allclose(values[..., 1:], numpy_response(graph, MU, hertz, [2], damping, 2), rtol=1e-9)


def test_a_record_of_real_time_is_that_of_scipy(rng):
    data = quake(rng, noise=0)
    options = {"damping": DAMPING, "quantity": "acceleration", "continuous": True}
    found = gj.record(GRAPH, MU, None, DT, ground=data.ground, **options)
    assert found.source is None and found.ground.shape == (1, 300)
    assert_allclose(found.response, data.response, atol=2e-3 * np.abs(data.response).max())


def test_a_record_of_the_scheme_with_a_force_too(rng):
    ground, force = rng.normal(size=(1, 40)), 1e4 * rng.normal(size=(1, 40, 3))
    stiffness, field = full_matrices(GRAPH, MU)[2], np.zeros((40, 3))
    for t in range(1, 39):
        push = force[0, t] + GRAPH.ground * ground[0, t] - stiffness @ field[t]
        field[t + 1] = 2 * field[t] - field[t - 1] + DT**2 * push / MU
    assert_allclose(gj.record(GRAPH, MU, force, DT, ground=ground).response[0], field, atol=1e-7)


@pytest.mark.parametrize(
    ("damping", "drag"), [("rayleigh", False), ("vertices", True), ("edges", False)]
)
def test_the_jacobian_in_every_unknown(damping, drag, rng):
    values = np.ones((len(HERTZ), 3, 2))
    data = gj.FrequencyResponse(HERTZ, values, ["ground", 1], quantity="velocity")
    widths = dict.fromkeys(["channel_delays", "vertex_dynamic_masses", "modal_damping"], 0.1)
    known = {"edge_std": 0.1, "gain_std": 0.1, "damping": damping, "discrepancy": widths}
    builder = ModelBuilder(checked_case(GRAPH, data, **known))
    variant = builder.first_variant()
    variant = variant.with_setting(0, variant.settings[0]._replace(drag=drag))
    model = builder.model(builder.layout(variant), variant)
    rig, unknowns, omega = model.likelihoods[0].rig, model.unknowns, 2 * np.pi * HERTZ[::6]
    x = unknowns.at(np.log(MU)) + 0.05 * rng.normal(size=unknowns.size)
    columns, chain = columns_at(rig, unknowns, x, omega)
    for step, column in zip(np.eye(len(x)), np.moveaxis(columns @ chain, 3, 0), strict=True):
        above, below = (
            predict(rig, unknowns.parameters(x + h * step), omega) for h in (1e-6, -1e-6)
        )
        assert_allclose(column / above, (above - below) / 2e-6 / above, atol=1e-5)


def test_an_earthquake_with_unknown_springs_and_a_total(rng):
    graph, data = GRAPH.replace(weights=1.0, ground={0: 1.0}), quake(rng)
    result = gj.reconstruct(graph, data, gj.NDFit(restarts=0), edge_std=np.inf, total_mu=MU.sum())
    assert_solved(result, "read as real time")
    ground = result.fitted["ground"]
    assert abs(ground.value[0] - 6e4) < 4 * ground.std[0] < 600
    assert_allclose(result.predicted.ground, data.ground)


def test_a_base_fixes_only_the_ratio_of_springs_to_weights(rng):
    data = measured(rng)
    assert not gj.reconstruct(GRAPH, data, ONCE, edge_std=np.inf).determined.any()
    # Three springs that are each known to 6% give their common factor to 6% / sqrt(3).
    result = gj.reconstruct(GRAPH, data, ONCE, edge_std=0.06)
    assert_allclose(result.std / MU, 0.06 / 3**0.5, rtol=0.25)


@pytest.mark.parametrize("drag", [False, True])
def test_dashpots_that_move_with_the_base_or_stand_still(drag, rng):
    result = gj.reconstruct(GRAPH, measured(rng, drag=drag), ONCE)
    assert_solved(result)
    assert any("still air" in line for line in result.log) == drag


def test_a_force_in_volts_beside_a_base(rng):
    values = 1e-7 * numpy_response(GRAPH, MU, HERTZ, [1], DAMPING)
    values = np.dstack([measured(rng).values, values * rng.normal(1, 0.01, values.shape)])
    data = gj.FrequencyResponse(HERTZ, values, ["ground", 1])
    result = gj.reconstruct(GRAPH, data, ONCE, drive_std=np.inf)
    assert result.fitted["drive_gains"].labels == (1, "ground") and scores(result).max() < 4
    assert_allclose(result.fitted["drive_gains"].value, [1e-7, 1], rtol=0.01)


def test_a_change_on_a_shaken_base(rng):
    states = [measured(rng), measured(rng, MU + np.array([0, 0.3, 0]))]
    found = gj.changes(GRAPH, states, ONCE, edge_std=0.1)
    assert found.significant[0].tolist() == [False, True, False]
    assert abs(found.change[0, 1] - 0.3) < 4 * found.std[0, 1]


def test_an_averaged_record_with_a_base_and_a_force(rng):
    ground, force = rng.normal(size=(1, 6000)), 1e3 * rng.normal(size=(1, 6000, 1)) * [0, 0, 1]
    options = {"damping": DAMPING, "quantity": "acceleration", "continuous": True}
    both = gj.record(GRAPH, MU, force / 100, DT, ground=ground, **options)
    found = gj.estimate_response(both, GRAPH, band=(3, 30))
    hertz = np.asarray(found.frequencies)
    truths = (
        numpy_response(GRAPH, MU, hertz, [2], DAMPING, 2),
        transmissibility(GRAPH, MU, hertz, DAMPING),
    )
    assert found.drives == (2, "ground")
    assert np.median(np.abs(found.values / np.dstack(truths) - 1), axis=0).max() < 0.03
    with pytest.raises(gj.InputError, match="Give the graph"):
        gj.estimate_response(both)


def test_jolts_that_still_ring_need_no_graph(rng):
    jolt = np.exp(-(((np.arange(200 * earthquakes.FINE) / earthquakes.FINE - 20) / 1.5) ** 2) / 2)
    motion, sizes = earthquakes.shaken(GRAPH, MU, DAMPING, jolt, DT), np.array([[1], [2], [1.5]])
    ground = sizes * jolt[:: earthquakes.FINE]
    data = gj.Recording(acceleration=sizes[..., None] * motion, ground=ground, dt=DT)
    found = gj.estimate_response(data, band=(2, 30))
    # An exponential window gives the response at s + decay, which is a complex frequency.
    decay = plan_averaging(data).segments.decay / DT
    assert found.drives == ("ground",) and decay > 0
    hertz = np.asarray(found.frequencies) + decay / (2j * np.pi)
    errors = np.abs(found.values / transmissibility(GRAPH, MU, hertz, DAMPING) - 1)
    # The lowest lines lose most to the removal of drift from so short a record.
    assert np.median(errors) < 0.02 and errors.max() < 0.1


def test_a_vertex_named_ground_keeps_its_meaning():
    graph = gj.Graph.from_edges(
        [("ground", "a"), ("a", "b")], GRAPH.weights, sensors=["b"], ground={"ground": 6e4}
    )
    found = gj.frequency_response(graph, MU, HERTZ, drives=["ground", "(ground)"], damping=DAMPING)
    assert_allclose(found.values[..., :1], numpy_response(graph, MU, HERTZ, ["ground"], DAMPING))
    assert_allclose(found.values[..., 1:], transmissibility(graph, MU, HERTZ, DAMPING))


def test_what_cannot_be_shaken(rng, monkeypatch):
    data, loose = quake(rng), GRAPH.replace(ground=0.0)
    motion, on_boundary = data.response, gj.Graph.from_edges([(0, 1), (1, 2)], boundary=[0])
    for call, message in [
        (lambda: gj.reconstruct(loose, data), "no vertex is grounded"),
        (lambda: gj.reconstruct(loose, measured(rng)), "no vertex is grounded"),
        (lambda: gj.frequency_response(loose, MU, HERTZ, drives=["ground"]), "no vertex is gro"),
        (lambda: gj.Recording(velocity=motion, ground=data.ground[:, 1:]), "same length"),
        (lambda: gj.Recording(velocity=motion, ground=np.nan * data.ground), "finite"),
        (lambda: gj.Recording(motion, motion, ground=data.ground), "not with a boundary"),
        (lambda: gj.record(on_boundary, [1, 1], None, ground=data.ground), "not with a boundary"),
    ]:
        with pytest.raises(gj.InputError, match=message):
            call()
    monkeypatch.setattr(wave_builder, "AFFORDABLE", Clock("smooth").line_count(300))
    with pytest.raises(Unsupported, match="A shaken base is fitted line by line"):
        gj.Problem(GRAPH, data)


def test_the_faults_of_a_base_can_be_undone(rng):
    record, response = quake(rng), measured(rng)
    case = checked_case(GRAPH, [record, response])
    relative, *others = misreadings(case, 0)
    assert "relative to the base" in relative.words(None) and len(others) == 1
    assert_allclose(relative.case.data[0].response, record.response + record.ground[..., None])
    assert_allclose(next(misreadings(case, 1)).case.data[1].values, response.values + 1)
    (reversal,) = sign_hypotheses(case, 0, "ground")
    assert_allclose(reversal.case.data[0].ground, -record.ground)
    ground = np.clip(np.sin(0.1 * np.arange(300))[None], -0.7, 0.7)
    clipped = gj.Recording(acceleration=record.response, ground=ground, dt=DT)
    (found,) = ModelBuilder(checked_case(GRAPH, clipped)).advisers[0].suspicions()
    assert "base is clipped" in found.words


def test_floors_that_are_shaken_by_nothing_get_a_hint_at_once(rng):
    data = gj.Recording(acceleration=quake(rng).response, dt=DT, continuous=True)
    result = gj.reconstruct(GRAPH, data)
    assert result.status == "doubtful" and "acceleration_ground" in result.hints[0]
    assert "acceleration_ground" in next_step(result, Choices(open={"effort"}))
    assert any("after one attempt" in line for line in result.log)
    fine = np.repeat(rng.normal(size=900), earthquakes.FINE)
    steady = earthquakes.shaken(GRAPH, MU, DAMPING, fine, DT)[None, 300:]
    assert "vertex named ground" not in hidden_drive(gj.Recording(acceleration=steady), 3)
    assert "vertex named ground" in hidden_drive(gj.Recording(acceleration=steady), 3, "(ground)")
    assert not hidden_drive(gj.Recording(acceleration=steady[:, :50]), 3)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_free_motion_that_grows_at_a_sensor_gets_none(noise, rng):
    """Two like masses on a weak coupling pass their energy slowly from one to the other."""
    twins = gj.Graph.from_edges([(0, 1)], 0.02, sensors=[1], ground=1.0)
    start = np.eye(4)[0]
    motion = integrated(twins, np.ones(2), lambda t: 0 * t[:, None], 0.5, 400, None, 0, start, 1)[1]
    motion = motion + noise * rng.normal(size=motion.shape)
    assert not hidden_drive(gj.Recording(displacement=motion[None]), 2)


def test_the_bound_of_a_planned_shaking(rng):
    like = quake(rng)
    bound = gj.cramer_rao(GRAPH, MU, 0.01, kind="additive", like=like, damping=DAMPING)
    assert_allclose(gj.reconstruct(GRAPH, like, gj.NDFit(restarts=0)).std, bound, rtol=0.3)


@pytest.mark.slow
def test_a_problem_under_jit_has_the_gradient_in_the_base_and_the_grounding(rng):
    data = quake(rng, 80)

    def cost(scales):
        graph = GRAPH.replace(ground=scales[0] * GRAPH.ground)
        signals = {"acceleration": data.response, "ground": scales[1] * data.ground}
        shaken = gj.Recording(**signals, dt=DT, continuous=True)
        problem = gj.Problem(graph, shaken, start=MU, noise=0.01)
        return (problem.residual(problem.initial) ** 2).sum()

    at = np.array([1.02, 0.97])
    slopes = [(cost(at + step) - cost(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(jax.jit(jax.grad(cost))(at), slopes, rtol=1e-5)


@pytest.mark.parametrize("grows", [True, False])
def test_a_faint_part_that_is_no_free_motion_counts_only_if_the_motion_grows(grows):
    t = np.arange(600)
    motion = np.exp((0.004 if grows else -0.004) * t) * np.sin(0.3 * t)
    motion += 0.03 * motion.std() * np.sin(0.1 * t + 2e-4 * t**2)
    assert bool(hidden_drive(gj.Recording(displacement=motion[None, :, None]), 1)) == grows


def test_a_response_to_the_base_at_each_of_many_floors(rng):
    graph = gj.Graph.from_edges([(k, k + 1) for k in range(29)], 5e4, sensors=range(30), ground=2e3)
    mu = rng.uniform(4, 6, 30)
    exact = transmissibility(graph, mu, HERTZ, DAMPING)
    data = gj.FrequencyResponse(HERTZ, exact * rng.normal(1, 0.002, exact.shape), ["ground"])
    result = gj.reconstruct(graph, data, damping="rayleigh")
    assert result.status.ok and abs((result.mu - mu) / result.std).max() < 4
