"""An initial state, a force on the interior, and the ND map as an operator."""

import jax
import numpy as np
import pytest
from cases import assert_derivatives, tangled, tower
from numpy.testing import assert_allclose, assert_array_equal
from reference import Dense

import gelfand_jax as gj
from gelfand_jax.forward import ballast


def dense_wave(graph, mu, neumann, dt, first, second, force):
    dense = Dense(graph)
    n, inside = dense.n, [first, second]

    def whole(t):
        load = (t > 0) * dense.mu_b * neumann[t] / dense.totals
        return dense.extension @ inside[t] - np.pad(load, (n, 0))

    for t in range(1, len(neumann) - 1):
        pull = dense.flow[:n] @ whole(t) + force[t]
        inside.append(2 * inside[t] - inside[t - 1] + dt**2 * pull / mu)
    return np.array([whole(t) for t in range(len(neumann))])


def sources(rng, shots, steps, n, b):
    shapes = (shots, steps, b), (2, shots, n), (shots, steps, n)
    return [rng.normal(size=shape) for shape in shapes]


@pytest.mark.parametrize("steps", [1, 2, 9])
def test_every_source_at_once(rng, steps):
    graph, mu = tangled(1)
    neumann, initial, force = sources(rng, 2, steps, 26, 4)
    found = gj.solve_wave(graph, mu, neumann, 0.15, initial=tuple(initial), force=force)
    for k in range(2):
        expected = dense_wave(graph, mu, neumann[k], 0.15, *initial[:, k], force[k])
        assert_allclose(found[k], expected, atol=1e-12)


@pytest.mark.parametrize("damping", [None, gj.Damping(0.3, 0.1, vertices={2: 0.5})])
def test_a_force_at_sensors_is_what_a_record_takes(rng, damping):
    graph, mu = tower()
    force = rng.normal(size=(2, 12, 6))
    field = gj.solve_wave(graph, mu, None, 0.3, force=force, damping=damping)
    expected = gj.record(graph, mu, force, 0.3, damping=damping).response
    assert_allclose(field[..., :6], expected, atol=1e-13)


def test_a_damped_run_goes_on_from_its_own_state_and_massless_vertices_follow(rng):
    graph = gj.Graph.from_edges([(0, 1), (1, 2)], [1.0, 3.0], sensors=[0], massless=[1])
    force, options = rng.normal(size=(1, 12, 2)), {"dt": 0.3, "damping": gj.Damping(0.2, 0.1)}
    whole = gj.solve_wave(graph, [1.0, 2.0], force=force, **options)
    state = whole[:, 5, :2], whole[:, 6, :2]
    rest = gj.solve_wave(graph, [1.0, 2.0], force=force[:, 5:], initial=state, **options)
    assert_allclose(rest, whole[:, 5:], atol=1e-13)
    assert_allclose(rest[..., 2], rest[..., :2] @ np.array([0.25, 0.75]), atol=1e-13)


def test_derivatives_in_every_source(rng):
    graph, mu = tower()

    def field(x):
        mu, neumann, initial, force = x
        return gj.solve_wave(graph, mu, neumann, 0.3, initial=initial, force=force)

    assert_derivatives(jax.jit(field), (mu, *sources(rng, 1, 6, 6, 6)))


def test_the_widest_input_sets_the_precision(rng):
    (graph, mu), force = tower(), rng.normal(size=(1, 3, 6)).astype("f4")
    for state in ("f4", "f8"):
        initial = np.ones((2, 1, 6), state)
        assert (
            gj.solve_wave(graph, mu.astype("f4"), None, 0.3, force=force, initial=initial).dtype
            == state
        )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "no source"),
        ({"initial": np.ones((2, 1, 6))}, "no source.*zeros"),
        ({"force": np.ones((4, 6))}, "force has shape"),
        ({"force": np.ones((1, 4, 5))}, r"force has shape.*\(shots, steps, interior\)"),
        ({"force": np.ones((1, 4, 6)), "neumann": np.ones((1, 5, 6))}, r"not \(1, 5, 6\)"),
        ({"force": np.full((1, 4, 6), np.nan)}, "force holds nan"),
        ({"force": np.ones((2, 4, 6)), "initial": np.ones((2, 6))}, "initial must be a pair"),
        ({"force": np.ones((1, 4, 6)), "initial": (np.ones(6), np.ones(6))}, r"initial\[0\] has"),
    ],
)
def test_bad_sources(options, words):
    with pytest.raises(gj.InputError, match=words):
        gj.solve_wave(*tower(), dt=0.3, **options)


def test_the_map_applied(rng):
    graph, mu = tangled(0)
    nd, source = gj.nd_map(graph, mu, 4, 0.2), rng.normal(size=(3, 9, 4))
    expected = np.array([Dense(graph).wave(mu, f, 0.2)[:, 26:] for f in source])
    assert_allclose(nd.apply(source), expected, atol=1e-13)
    assert_allclose(nd.apply(source[0, :5]), expected[0, :5], atol=1e-13)
    assert_array_equal(nd.apply(source[:, :1]), np.zeros((3, 1, 4)))
    assert_derivatives(jax.jit(lambda x: x[0].apply(x[1])), (nd, source))
    for wrong, words in ((source[..., :3], "has shape"), (np.ones((10, 4)), "covers only")):
        with pytest.raises(gj.InputError, match=words):
            nd.apply(wrong)


@pytest.mark.parametrize("std", [0.0, -1.0, np.nan, np.ones(5)])
def test_bad_standard_errors_of_a_map(std):
    with pytest.raises(gj.InputError, match="std (at index|has shape)"):
        gj.NDMap(np.ones((3, 2, 2)), std=std)


@pytest.mark.parametrize("ending", ["npz", "mat"])
@pytest.mark.parametrize("sensors", [[2], [2, 0, 1]])
def test_a_file_keeps_the_standard_errors_of_a_map(rng, tmp_path, ending, sensors):
    graph, other = (
        gj.Graph.from_edges([(0, 1), (1, 2)], sensors=x) for x in (sensors, sensors[::-1])
    )
    kernel, std = rng.uniform(1, 2, (2, 5, len(sensors), len(sensors)))
    gj.io.write_data(tmp_path / f"nd.{ending}", graph, gj.NDMap(kernel, 0.5, std=std))
    assert_array_equal(gj.io.read_data(tmp_path / f"nd.{ending}", other).std, std[:, ::-1, ::-1])


def test_ballast_changes_no_value(rng, monkeypatch):
    graph, mu = tangled(0)
    source = rng.normal(size=(5, 7, 4))
    monkeypatch.setattr(ballast, "LEAST_VERTICES", 1)
    expected = [Dense(graph).wave(mu, f, 0.2)[:, 26:] for f in source]
    assert_allclose(gj.boundary_response(graph, mu, source, 0.2), expected, atol=1e-13)
    assert_derivatives(lambda mu: gj.boundary_response(graph, mu, source, 0.2), mu)
    assert_derivatives(lambda graph: gj.boundary_response(graph, mu, source, 0.2), graph)
