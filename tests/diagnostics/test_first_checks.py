import equinox as eqx
import laboratory as lab
import numpy as np
import pytest
from problems import numpy_response
from towers import GRAPH, MU, blow, response

import gelfand_jax as gj
from gelfand_jax.data.clipping import clipped_sensors
from gelfand_jax.data.kinds import measured, with_measured
from gelfand_jax.diagnostics.faults import Suspicion
from gelfand_jax.estimation.case import checked_case
from gelfand_jax.likelihoods.models import ModelBuilder


def words_on(data, graph=GRAPH, **known):
    advisers = ModelBuilder(checked_case(graph, data, **known)).advisers
    return " ".join(x.words for adviser in advisers for x in adviser.suspicions())


def with_sensors(data, factors, noise=0):
    values = np.asarray(measured(data)[-1])
    shape = (-1,) if isinstance(data, gj.Recording) else (-1, 1)
    kept = np.reshape(factors, shape)
    return with_measured(data, (values * kept + (kept == 0) * noise,))


@pytest.mark.parametrize("make", [response, blow])
def test_faults_of_a_channel_or_of_the_units(make, rng):
    data = make(rng)
    noise = 1e-3 * np.abs(measured(data)[-1]).mean() * rng.normal(size=measured(data)[-1].shape)
    assert "driving point 0" in words_on(with_sensors(data, [-1, 1, 1]))
    assert "Sensor 1 is dead: it reads only noise" in words_on(with_sensors(data, [1, 0, 1], noise))
    for factor in (1e3, 1e-3):
        assert "orders of magnitude" in words_on(with_sensors(data, [factor] * 3))


def test_offsets_hide_no_fault(rng):
    data = blow(rng)
    data = with_measured(data, (np.minimum(data.response, 0.3 * data.response.max()),))
    raised = gj.Recording(
        force=data.source + 0.01, acceleration=9.81 * 5 - data.response, dt=data.dt
    )
    assert "driving point 0" in words_on(raised)
    assert clipped_sensors(GRAPH, raised) == clipped_sensors(GRAPH, data) != ()


def test_a_record_with_too_many_columns(rng):
    signals = rng.normal(size=(2, 1, 200, 4)) * (np.arange(4) == 3)
    with pytest.raises(gj.InputError, match="a column for each sensor"):
        gj.reconstruct(GRAPH, gj.Recording(force=signals[0], displacement=signals[1]))


def test_reciprocity(rng):
    hertz = np.linspace(3, 30, 100)
    values = numpy_response(GRAPH, MU, hertz, [0, 2], gj.Damping(1.0, 1e-4))
    values = values * (1 + 0.02 * lab.complex_noise(rng, *values.shape))
    data = gj.FrequencyResponse(hertz, values, [0, 2])
    assert not words_on(data) and not words_on(with_sensors(data, [1, 1, 1.3]), gain_std=0.1)
    assert "wrong gain" in words_on(with_sensors(data, [1, 1, 1.3]))
    both = with_measured(data, (values * np.outer([1, 1, -1], [1, 1]),))
    assert "wrong sign" in words_on(both)


def test_a_clipped_force_is_never_fitted_in_silence(rng):
    data = blow(rng)
    clipped = eqx.tree_at(lambda x: x.source, data, np.minimum(data.source, 55))
    assert "The force at 0 is clipped" in words_on(clipped)
    result = gj.reconstruct(GRAPH, clipped, gj.NDFit(restarts=0), edge_std=0.3, gain_std=0.2)
    assert "clipped" in result.status.codes and not result.determined.any()
    assert any("is clipped" in hint for hint in result.hints)
    switched = eqx.tree_at(lambda x: x.source, data, 1.0 * (data.source > 30))
    assert "clipped" not in words_on(switched)


def test_sound_tests_raise_no_suspicion(rng):
    for test in ["response", "blow"] * 8 + ["random force"] * 2:
        choices = lab.TESTS[test][1]
        blemish = choices[rng.integers(len(choices))]
        graph, _, data, _ = lab.measured(test, [blemish], {"edge_std": 0.3}, rng)
        assert not words_on(data, graph)


def test_a_dead_sensor_is_named_with_the_weights_without_it(rng):
    result = gj.reconstruct(GRAPH, with_sensors(blow(rng), [1, 1, 0]))
    assert result.status == "doubtful" and not any("attempts" in line for line in result.log)
    assert "Sensor 2 is dead" in result.hints[0] and "0: 5.2" in result.hints[0]


def test_a_suspicion_that_the_fit_refutes_is_dropped(rng, monkeypatch):
    adviser = type(ModelBuilder(checked_case(GRAPH, data := response(rng))).advisers[0])
    plain = gj.reconstruct(GRAPH, data)
    monkeypatch.setattr(adviser, "suspicions", lambda _: [Suspicion("A channel is dead.")])
    result = gj.reconstruct(GRAPH, data)
    assert result.status.ok and not result.hints and result.log == plain.log
