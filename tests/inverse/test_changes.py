"""Changes between states, on data from NumPy and SciPy."""

import pickle
import re

import changes as study
import jax
import laboratory as lab
import numpy as np
import pytest
from problems import as_built, numpy_response, scipy_modes
from towers import GRAPH, MU

import gelfand_jax as gj
from gelfand_jax.estimation.differences import significant_in_words
from gelfand_jax.strategy import single_changes

STATED = {"edge_std": 0.2, "gain_std": 0.03}
HERTZ, ON_SECOND = np.linspace(3, 32, 120), np.array([0, 1.0, 0])
DAMPING = gj.Damping(1.0, 1e-4)
BUILT = as_built(GRAPH, 0.2, np.random.default_rng(5))
GAINS = np.array([1.03, 0.98, 1.01])


def response(rng, change=0.0, built=BUILT, damping=DAMPING):
    values = GAINS[:, None] * numpy_response(built, MU + change, HERTZ, [0], damping)
    return gj.FrequencyResponse(HERTZ, values * (1 + 0.01 * lab.complex_noise(rng, 120, 3, 1)), [0])


def modes(rng, change=0.0, built=BUILT, noise=1e-3):
    exact = scipy_modes(built, MU + change)
    return gj.Spectrum(*(x * rng.normal(1, noise, x.shape) for x in exact))


def frequencies(rng, graph, mu):
    return gj.Spectrum(scipy_modes(graph, mu)[0] * rng.normal(1, 1e-3, len(mu)))


def assert_found(found, change):
    assert found.status.ok, (found.status.codes, found.hints)
    assert np.all(np.abs(found.change - np.atleast_2d(change)) <= 4 * found.std)
    np.testing.assert_array_equal(found.significant, np.atleast_2d(change) != 0)


def test_a_change_is_known_far_better_than_the_weights(rng):
    change = np.array([0.012 * ON_SECOND, 0 * MU, [-2.0, 0, 3.0]])
    later = [response(rng, x, damping=gj.Damping(k, 2e-4)) for k, x in enumerate(change)]
    found = gj.changes(GRAPH, [response(rng), *later], **STATED)
    assert_found(found, change)
    assert np.all(np.asarray(found.std[:2]) < 4e-4 * MU) and np.all(found.base.std > 0.02 * MU)
    assert np.all(
        np.abs(np.asarray(found.mu) - MU - np.vstack([0 * MU, change])) < 3 * found.value_std
    )
    assert found.states == (0, 1, 2, 3) and not found.singles and len(found.base.predicted) == 4
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).change, found.change)
    assert re.search(r"state +place +change +std +significant", str(found))
    assert re.search(r"1 +weight 1 +\+0\.01\d+ +0\.00\d+ +yes", str(found))


def test_planning_agrees_with_the_fit(rng):
    both = [response(rng), response(rng)]
    planned = gj.detectable_change(BUILT, MU, 0.01, like=both[0], damping=DAMPING)
    np.testing.assert_allclose(gj.changes(GRAPH, both, **STATED).detectable[0], planned, rtol=0.15)


@pytest.mark.slow
def test_states_of_other_kinds_and_sensors(rng):
    full = response(rng, 0.3 * ON_SECOND)
    fewer = gj.FrequencyResponse(HERTZ, full.values.at[:, 1].set(np.nan), [0])
    states = {"a": [response(rng), modes(rng)], "b": fewer, "c": modes(rng, 0.6 * ON_SECOND)}
    states["a"].append(frequencies(rng, BUILT, MU))
    found = gj.changes(GRAPH, states, **STATED, noise=[None, 0.03, None, None, 0.03])
    assert found.status.ok and found.significant[0].tolist() == [False, True, False]
    assert np.all(np.abs(found.change - np.outer([0.3, 0.6], ON_SECOND)) < 4 * found.std)
    assert any(line.startswith("State a, data set 1") for line in found.base.log)


def test_records_with_a_delay(rng):
    benches = study.benches(GRAPH, [MU, MU + 0.1 * ON_SECOND], STATED, [lab.delay], rng)
    found = gj.changes(GRAPH, [lab.as_blow(x, GRAPH, 0.01, rng) for x in benches], **STATED)
    assert_found(found, 0.1 * ON_SECOND)
    assert any("lags" in line for line in found.base.log)


def test_each_state_has_its_own_bias_from_noise_in_the_force(rng):
    benches = study.benches(GRAPH, [MU, MU], STATED, [], rng)
    benches[0].force_noise, benches[1].force_noise = 0.03, 0.25
    found = gj.changes(GRAPH, [lab.as_response(x, GRAPH, 0.01, rng) for x in benches], **STATED)
    assert_found(found, 0 * MU)
    assert float(found.base.misfit) < 0.06 and not any("systematic" in x for x in found.base.log)


@pytest.mark.slow
def test_a_known_mass_gives_the_scale_as_well_as_the_bound_allows(rng):
    made = study.from_unscaled_modes(rng)
    found = gj.changes(made.graph, made.states, **made.stated)
    assert_found(found, made.change)
    np.testing.assert_allclose(found.base.std, made.bound, rtol=0.25)
    assert np.all(np.abs(found.mu[0] - made.mu) < 4 * made.bound)
    without = gj.changes(made.graph, made.states, **made.stated | {"added": None})
    assert np.all(without.base.std > 2 * found.base.std)


@pytest.mark.parametrize("added", [{1: {1: (-1, 0.01)}}, {(1, 1): (-1, 0.01)}, [(1, 1, -1, 0.01)]])
def test_a_removal_with_a_tolerance(rng, added):
    found = gj.changes(GRAPH, [response(rng), response(rng, -ON_SECOND)], added=added, **STATED)
    assert_found(found, -ON_SECOND)
    np.testing.assert_allclose(found.base.std / MU, 0.01, rtol=0.15)


def test_a_softer_storey_is_found_and_never_taken_for_a_weight(rng):
    softer = BUILT.replace(weights=BUILT.weights * np.array([1, 0.95]))
    both = [response(rng), response(rng, built=softer)]
    for what in ("edges", "both"):
        found = gj.changes(GRAPH, both, what=what, **STATED)
        assert_found(found, 0 * MU)
        assert found.edges.significant.tolist() == [[False, True]] and found.ground.labels == (0,)
        errors = found.edges.change[0] - (softer.weights - BUILT.weights)
        assert np.all(np.abs(errors) < 4 * found.edges.std[0])
    found = gj.changes(GRAPH, both, gj.FrequencyFit(restarts=0), **STATED)
    assert found.status == "doubtful" and not found.significant.any()
    assert "springs seem to have changed" in found.hints[0]


def test_unscaled_modes_cannot_tell_weights_from_springs(rng):
    both = [modes(rng), modes(rng, 0.5 * ON_SECOND)]
    method = gj.ModalFit(normalised=False, restarts=0)
    found = gj.changes(GRAPH, both, method, what="both", noise=1e-3, edge_std=0.2)
    assert found.status == "partial" and not found.significant.any()
    assert any("cannot tell a heavier weight from a softer spring" in x for x in found.hints)
    assert found.singles[0][1:3] == ("mu", (1,)) and found.singles[0].probability > 0.99


@pytest.mark.parametrize("stated", [{}, {"frequency_noise": 5e-4}])
def test_frequencies_alone_rank_the_single_changes(rng, stated):
    states = [frequencies(rng, BUILT, MU + x * ON_SECOND) for x in (0, 0.6, 0)]
    known = {"fixed": dict(enumerate(MU)), "edge_std": 0.03} | stated
    found = gj.changes(BUILT, states, gj.ModalFit(restarts=0), **known)
    assert found.status == "partial" and not found.significant.any()
    heavier, same = (next(x for x in found.singles if x.state == k) for k in (1, 2))
    assert heavier.labels == (1,) and abs(heavier.change - 0.6) < 3 * heavier.std < 0.2
    assert heavier.probability > 0.8 and same.kind == "none" and same.probability > 0.8


def test_mirror_images_are_listed_together(rng):
    beam = gj.Graph.from_edges([(0, 1), (1, 2), (2, 3)], sensors=[0], ground={0: 1.0, 3: 1.0})
    states = [frequencies(rng, beam, np.array([1, 1 + x, 1, 1])) for x in (0, 0.1)]
    known = {"start": 1.0, "prior_std": 1e-4, "frequency_noise": 5e-4}
    best = gj.changes(beam, states, gj.ModalFit(restarts=0), **known).singles[0]
    assert best.labels == (1, 2) and best.probability > 0.99 and "1 or weight 2" in str(best)


def test_what_the_ranking_cannot_do_is_said(rng):
    states = [frequencies(rng, BUILT, MU + x) for x in (0, np.array([0.5, 0, -0.5]))]
    method, stated = gj.ModalFit(restarts=0), {"frequency_noise": 5e-4}
    found = gj.changes(BUILT, states, method, fixed=dict(enumerate(MU)), **stated)
    assert "No single change explains" in found.hints[-1]
    found = gj.changes(BUILT, states, method, **stated)
    assert not found.singles and "if the weights of the base were known" in found.hints[-1]


@pytest.mark.slow
@pytest.mark.parametrize("tilt", [0, 1e-5])
def test_a_later_state_with_fewer_sensors_has_twins_of_its_own(rng, tilt):
    graph = gj.Graph.from_edges(
        [(0, 1), (1, 2)], [5e4, 5e4 * (1 + tilt)], sensors=[0, 1, 2], ground={1: 6e4}
    )

    def measured(mu, heard):
        values = numpy_response(graph, np.array(mu), HERTZ, [1], DAMPING) * np.array(heard)[:, None]
        return gj.FrequencyResponse(
            HERTZ, values * (1 + 0.01 * lab.complex_noise(rng, 120, 3, 1)), [1]
        )

    both = [measured([5, 5, 6.0], [1, 1, 1]), measured([6.5, 5, 6], [np.nan, 1, np.nan])]
    found = gj.changes(graph, both)
    # The later data fit changes of (1.5, 0, 0) and of (1, 0, 0.5) alike.
    assert found.status == "partial" and not found.significant[0, 1:].any()
    assert found.determined.tolist() == [[False, True, False]] and found.singles[0].labels == (0,)


def test_a_fit_that_is_not_trusted_claims_nothing(rng):
    both = [response(rng), response(rng, ON_SECOND)]
    wrong = gj.changes(BUILT, both, gj.FrequencyFit(restarts=0), added={1: {1: -3.0}})
    assert wrong.status == "doubtful" and not (wrong.significant | wrong.determined).any()
    ended = gj.changes(BUILT, both, time_limit=1e-9)
    assert np.isnan(ended.change).all() and not ended.singles
    assert "may have changed or not" in significant_in_words(ended)[0]


def test_exact_data_show_no_false_change(rng):
    with pytest.warns(gj.Notice, match="2 is a copy"):
        found = gj.changes(BUILT, [modes(rng, x * ON_SECOND, noise=0) for x in (0, 0, 1e-4)])
    np.testing.assert_allclose(found.change, np.outer([0, 1e-4], ON_SECOND), atol=1e-9)
    assert found.significant.tolist() == [[False] * 3, [False, True, False]]


@pytest.mark.parametrize(
    ("count", "options", "words"),
    [
        (1, {}, "two states or more"),
        (2, {"what": "mass"}, "what"),
        (2, {"added": {2: {0: 1.0}}}, "state 2, which is unknown"),
        (2, {"added": {0: {0: 1.0}}}, "which is the base"),
        (2, {"added": {1: {7: 1.0}}}, "Unknown label"),
        (2, {"added": [(1, 0, 1.0), (1, 0, 2.0)]}, "twice"),
        (2, {"added": {1: 1.0}}, "Give {state"),
        (2, {"added": {1: {0: np.ones(2)}}}, "an array"),
        (2, {"added": {1: {0: (1.0, -1.0)}}}, "std of added"),
        (2, {"fixed": dict(enumerate(MU)), "total_mu": 9}, "Every weight is fixed"),
        (2, {"method": gj.LayerStripping()}, "found by a fit"),
    ],
)
def test_bad_input(rng, count, options, words):
    with pytest.raises(gj.InputError, match=words):
        gj.changes(GRAPH, [modes(rng)] * count, **options)


@pytest.mark.slow
def test_changes_under_grad_and_jit(rng):
    base, later = modes(rng), modes(rng, 0.5 * ON_SECOND + [0.2, 0, 0])

    def change(scale):
        scaled = gj.Spectrum(later.eigenvalues * scale, later.boundary_values)
        known = {"added": {1: {1: 0.5 * scale}}, "noise": 1e-2, "edge_std": 0.2}
        return gj.changes(GRAPH, [base, scaled], gj.ModalFit(restarts=0), **known).change[0, 0]

    value, slope = jax.value_and_grad(change)(1.0)
    assert float(value) == pytest.approx(float(change(1.0)), rel=1e-9)
    assert float(slope) == pytest.approx(
        float(change(1 + 1e-6) - change(1 - 1e-6)) / 2e-6, rel=1e-3
    )
    assert float(jax.jit(change)(1.0)) == pytest.approx(float(value), abs=2e-3)


def test_too_many_places_are_not_ranked(rng, monkeypatch):
    monkeypatch.setattr(single_changes, "MOST_HYPOTHESES", 2)
    found = gj.changes(GRAPH, [modes(rng, built=GRAPH), frequencies(rng, GRAPH, MU + ON_SECOND)])
    assert not found.singles and any("too many to try singly" in x for x in found.hints)
    assert "<td>" in found._repr_html_()


def test_a_known_change_that_the_data_refute_is_named(rng):
    states = [modes(rng, built=GRAPH), modes(rng, ON_SECOND, GRAPH)]
    found = gj.changes(GRAPH, states, added={1: {1: (1.1, 0.02)}}, noise=1e-3)
    assert found.status == "doubtful" and "the weight added at" in " ".join(found.hints)
