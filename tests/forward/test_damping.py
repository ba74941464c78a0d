"""The forward model with damping, against NumPy's solves and SciPy's integrator."""

import jax
import numpy as np
import pytest
from cases import assert_derivatives, tower, uniform
from problems import full_matrices, integrated, natural_hertz, numpy_response

import gelfand_jax as gj

GRAPH, MU = tower()
HERTZ = np.linspace(0.01, 0.5, 30)
QUANTITIES = ["displacement", "velocity", "acceleration"]
DAMPINGS = {
    "none": None,
    "rayleigh": gj.Damping(0.02, 0.03),
    "vertices": gj.Damping(0, 0.01, vertices=0.05),
    "edges": gj.Damping(0.01, edges=np.array([0.1, 0, 0.03, 0.05, 0.2])),
}


@pytest.mark.parametrize("kind", DAMPINGS)
def test_frequency_responses_with_massless_vertices_and_any_drives(kind):
    graph = gj.Graph.from_edges(
        GRAPH.edges, GRAPH.weights, sensors=[5, 2], ground={0: 1.4}, massless=[2, 3]
    )
    options = {"drives": [3, 0], "damping": DAMPINGS[kind]}
    found = gj.frequency_response(graph, MU[:4], HERTZ, quantity="velocity", **options)
    expected = numpy_response(graph, MU[:4], HERTZ, order=1, **options)
    np.testing.assert_allclose(found.values, expected, rtol=1e-9)


def test_one_oscillator_and_its_damping_ratio():
    graph = gj.Graph.from_edges([(0, 1)], 8.0, sensors=[0], ground={1: 8.0}, massless=[1])
    peak = 2 / (2 * np.pi)
    damping = gj.Damping.from_ratio(0.05, peak, peak)
    found = gj.frequency_response(graph, np.ones(1), [0, peak], damping=damping).values
    np.testing.assert_allclose(found.ravel(), [1 / 4, -1j / (4 * 2 * 0.05)])


@pytest.mark.parametrize(("order", "kind"), [(0, "none"), (1, "rayleigh"), (2, "edges")])
def test_real_time_at_five_samples_in_a_period(order, kind):
    dt = 1 / (5 * natural_hertz(GRAPH, MU)[1])

    def blow(t):
        return np.outer(np.exp(-((t / dt / 2 - 7) ** 2) / 2), np.eye(6)[4])

    force, motion = integrated(GRAPH, MU, blow, dt, 150, DAMPINGS[kind], order, fine=100)
    options = {"damping": DAMPINGS[kind], "quantity": QUANTITIES[order], "continuous": True}
    found = gj.record(GRAPH, MU, force[None], dt, **options)
    np.testing.assert_allclose(found.response[0], motion, atol=2e-5 * np.abs(motion).max())


@pytest.mark.parametrize("kind", ["rayleigh", "edges"])
def test_the_damped_scheme_against_its_equation(kind, rng):
    damping, force = DAMPINGS[kind], rng.normal(size=(70, 6))
    dt, force[0] = float(gj.stable_step(GRAPH, MU, damping=damping)), 0
    masses, dashpots, stiffness, _ = full_matrices(GRAPH, MU, damping)
    to_wall, u = damping.mass * masses, np.zeros((71, 6))
    for t in range(1, 70):
        pull = force[t] - stiffness @ u[t] - (dashpots - to_wall) @ (u[t] - u[t - 1]) / dt
        known = masses @ (2 * u[t] - u[t - 1]) + dt / 2 * to_wall @ u[t - 1] + dt**2 * pull
        u[t + 1] = np.linalg.solve(masses + dt / 2 * to_wall, known)
    found = gj.record(GRAPH, MU, force[None], dt, damping=damping, quantity="velocity")
    np.testing.assert_allclose(found.response[0, 1:], (u[2:] - u[:-2]) / (2 * dt), atol=1e-11)
    assert np.abs(u).max() < 100
    with pytest.raises(gj.InputError, match="unstable"):
        gj.record(GRAPH, MU, force[None], 1.6 * dt, damping=damping)


def test_derivatives_at_repeated_eigenvalues_and_through_the_damped_march(rng):
    (graph, mu), source = uniform(), rng.normal(size=(1, 40, 16))

    def outputs(x):
        moved, damping = graph.replace(weights=x[1]), gj.Damping(*x[2])
        lines = gj.frequency_response(moved, x[0], HERTZ[:4], damping=damping).values
        waves = gj.boundary_response(moved, x[0], source, 0.4, damping=damping)
        return jax.numpy.concatenate([lines.imag.ravel(), waves.ravel()])

    assert_derivatives(jax.jit(outputs), (mu, graph.weights, np.array([0.05, 0.02])))


def test_the_damped_gradient_keeps_no_history():
    graph, steps = gj.lattices.rectangular(40, 40), 4000

    def loss(mu, source):
        return gj.boundary_response(graph, mu, source, 0.3, damping=gj.Damping(0.1, 0.01)).sum()

    compiled = jax.jit(jax.grad(loss)).lower(np.ones(1600), np.ones((1, steps, 160))).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 1600 * steps * 0.6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.frequency_response(GRAPH, MU, np.ones(3_000_000)), "limit is 1e\\+08"),
        (lambda: gj.record(GRAPH, MU, np.ones((1, 9, 6)), substeps=10**9), "limit for memory"),
        (lambda: gj.frequency_response(GRAPH, MU, HERTZ, drives=[9]), "in drives: 9"),
        (
            lambda: gj.frequency_response(*uniform(), HERTZ, damping=gj.Damping(-1)),
            "mass term is -1",
        ),
        (lambda: gj.frequency_response(GRAPH, MU, [-1.0]), "line 0 is -1"),
        (lambda: gj.FrequencyResponse(HERTZ, np.ones((30, 2, 1)), coherence=2), "from 0 to 1"),
        (lambda: gj.FrequencyResponse(HERTZ, np.ones((30, 2, 1))).band(3, 4), "No line lies"),
        (lambda: gj.Recording(force=np.ones((1, 9, 6))), "Give either"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gj.InputError, match=message):
        call()
