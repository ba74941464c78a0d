"""A level of noise means the same to `add_noise`, to the methods and to the bound, in any units."""

import jax.numpy as jnp
import numpy as np
import pytest
from cases import noisy
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax.data.kinds import measured

LEVEL = 1e-3
MU = np.array([1.3, 0.8, 1.1, 0.7, 1.5])
WHEEL = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 4), (2, 4), (3, 4)]
SPRINGS = np.array([1.2, 0.7, 0.9, 1.4, 0.8, 1.1, 0.6, 1.3, 1.0, 0.9, 1.2, 0.8])
# Units of mass and of stiffness.
UNITS = [(1.0, 1.0), (1e6, 1e12), (1e-9, 1e-6)]


def wheel(stiffness=1.0, sensors=False):
    if sensors:
        springs = stiffness * SPRINGS[:8]
        return gj.Graph.from_edges(WHEEL, springs, sensors=range(4), ground={0: stiffness})
    edges = WHEEL + [(x, 5 + x) for x in range(4)]
    return gj.Graph.from_edges(
        edges, stiffness * SPRINGS, boundary=range(5, 9), boundary_mu=[1, 2, 0.5, 1]
    )


def simulator(name, mass, stiffness, step):
    """A graph, and a function from weights to its data. `step` is in the graph's unit of time."""
    graph = wheel(stiffness, sensors=name in ("response", "record", "real time"))
    dt, second = step * (mass / stiffness) ** 0.5, (mass / stiffness) ** 0.5
    pulses = np.eye(4)[:2, None] * np.exp(-((np.arange(80) / 2 - 6) ** 2))[None, :, None]
    damping = gj.Damping(0.1 / second, 0.05 * second) if name == "response" else None
    hertz = np.linspace(0.02, 0.5, 40) / second
    simulate = {
        "modes": lambda mu: gj.boundary_spectrum(graph, mu),
        "ND map": lambda mu: gj.nd_map(graph, mu, 8, dt),
        "boundary record": lambda mu: gj.record(graph, mu, pulses, dt),
        "record": lambda mu: gj.record(graph, mu, pulses, dt),
        "real time": lambda mu: gj.record(graph, mu, pulses, dt, continuous=True),
        "response": lambda mu: gj.frequency_response(graph, mu, hertz, drives=[0], damping=damping),
        "measurement": lambda mu: gj.Measurement(moments, moments(graph, mu)),
    }[name]
    return graph, simulate, damping


def moments(graph, mu):
    return jnp.cos(jnp.outer(jnp.arange(200.0), jnp.arange(1, 6) / 7)) @ mu


def fisher_bound(simulate, mu, stds):
    """From central differences in NumPy, with the standard deviation of each array's values."""

    def whitened(mu):
        arrays = [np.asarray(x) / s for x, s in zip(measured(simulate(mu)), stds, strict=True)]
        parts = [2**0.5 * x.ravel().view(float) if np.iscomplexobj(x) else x for x in arrays]
        return np.concatenate([x.ravel() for x in parts])

    columns = [whitened(mu * (1 + h)) - whitened(mu * (1 - h)) for h in 1e-6 * np.eye(len(mu))]
    jacobian = np.transpose(columns) / 2e-6
    return mu * np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))


def added_std(array, kind):
    """That of `add_noise`, with the floor that the bound gives to relative noise."""
    sizes = np.abs(np.asarray(array))
    return LEVEL * (sizes if kind == "relative" else np.sqrt(np.mean(sizes**2)))


CASES = [
    ("ND map", "additive", 0.1, UNITS[0]),
    ("ND map", "additive", 0.3, UNITS[1]),
    ("ND map", "additive", 0.55, UNITS[2]),
    ("ND map", "relative", 0.1, UNITS[1]),
    ("modes", "additive", 1, UNITS[1]),
    ("modes", "relative", 1, UNITS[2]),
    ("response", "relative", 1, UNITS[1]),
    ("response", "additive", 1, UNITS[2]),
    ("boundary record", "additive", 0.1, UNITS[2]),
    ("record", "additive", 0.4, UNITS[1]),
    ("real time", "additive", 0.25, UNITS[2]),
    ("measurement", "additive", 1, UNITS[1]),
]


@pytest.mark.parametrize(("name", "kind", "step", "units"), CASES)
def test_the_level_that_was_added(name, kind, step, units):
    (graph, simulate, damping), mu = simulator(name, *units, step), units[0] * MU
    exact, is_modes = simulate(mu), name == "modes"
    data, fitted_damping = noisy(exact, LEVEL, kind=kind), "rayleigh" if damping else "none"
    known = {} if is_modes or name == "measurement" else {"damping": fitted_damping}
    result = gj.reconstruct(graph, data, noise=LEVEL, **known)
    assert result.status == "ok" and (abs(result.mu - mu) < 4 * result.std).all()
    assert_allclose([result.noise, result.misfit], LEVEL, rtol=0.5 if is_modes else 0.2)

    like = None if is_modes else exact
    bound = gj.cramer_rao(graph, mu, LEVEL, kind=kind, like=like, damping=damping)
    assert_allclose(result.std, bound, rtol=0.5 if is_modes else 0.25)
    if kind == "additive" and damping is None:  # the other bounds have a floor, or more unknowns
        stds = [added_std(x, kind) for x in measured(exact)]
        assert_allclose(bound, fisher_bound(simulate, mu, stds), rtol=0.02)

    if kind == ("relative" if is_modes else "additive") and damping is None:
        problem = gj.Problem(graph, data, start=mu, noise=LEVEL, **known)
        rows = np.asarray(problem.residual(problem.initial))[: -len(mu)]
        assert_allclose(np.sqrt(np.mean(rows[rows != 0] ** 2)), 1, rtol=0.4 if is_modes else 0.15)


def test_a_level_that_is_estimated_or_understated_or_stated_for_exact_data():
    graph, simulate, _ = simulator("ND map", 1, 1, 0.1)
    exact, method = simulate(MU), gj.NDFit(restarts=0)
    data = noisy(exact, LEVEL, kind="additive")
    assert_allclose(gj.reconstruct(graph, data, method).noise, LEVEL, rtol=0.2)
    assert "above_noise" in gj.reconstruct(graph, data, method, noise=LEVEL / 2).status.codes
    bound = gj.cramer_rao(graph, MU, LEVEL, kind="additive", like=exact)
    assert_allclose(gj.reconstruct(graph, exact, method, noise=LEVEL).std, bound, rtol=0.2)


def test_traces_that_were_not_recorded_do_not_lower_the_level():
    graph, simulate, _ = simulator("record", 1, 1, 0.4)
    whole = simulate(MU)
    heard = np.where(np.arange(4) < 2, np.asarray(whole.response), np.nan)
    exact = gj.Recording(force=whole.source, displacement=heard, dt=whole.dt, substeps=1)
    problem = gj.Problem(graph, noisy(exact, LEVEL, kind="additive"), start=MU, noise=LEVEL)
    rows = np.asarray(problem.residual(problem.initial))
    assert_allclose(np.sqrt(np.mean(rows[rows != 0] ** 2)), 1, rtol=0.12)


def test_standard_errors_of_an_nd_map(rng):
    graph, simulate, _ = simulator("ND map", 1, 1, 0.3)
    exact = simulate(MU)
    std = 1e-4 * 10 ** rng.uniform(-1, 1, exact.kernel.shape)
    data = gj.NDMap(exact.kernel + std * rng.normal(size=std.shape), exact.dt, std=std)
    result, bound = gj.reconstruct(graph, data), fisher_bound(simulate, MU, [std])
    assert result.status == "ok" and (abs(result.mu - MU) < 4 * bound).all()
    assert_allclose(result.std, bound, rtol=0.15)
    assert_allclose(gj.cramer_rao(graph, MU, 1.0, like=data), bound, rtol=1e-4)
    too_small = gj.NDMap(data.kernel, data.dt, std=std / 3)
    assert "above_noise" in gj.reconstruct(graph, too_small, gj.NDFit(restarts=0)).status.codes


@pytest.mark.parametrize("weighted", [False, True])
def test_boundary_control_on_a_map_with_a_stated_level(weighted):
    graph, simulate, _ = simulator("ND map", 1, 1, 0.2)
    exact, method = simulate(MU), gj.BoundaryControl(weighted=weighted)
    data = noisy(exact, 1e-7, kind="additive")
    with_std = gj.NDMap(data.kernel, data.dt, std=1e-4 * added_std(exact.kernel, "additive"))
    estimated = gj.reconstruct(graph, data, method)
    assert_allclose(estimated.noise, 1e-7, rtol=0.25)
    for stated in (
        gj.reconstruct(graph, data, method, noise=1e-7),
        gj.reconstruct(graph, with_std, method),
    ):
        assert_allclose(stated.std, estimated.std, rtol=0.3)
        assert (abs(stated.mu - MU) < 4 * stated.std).all()


METHODS = {
    "modes": [gj.BoundaryControl(), gj.BoundaryControl(weighted=True), gj.LayerStripping()],
    "ND map": [gj.BoundaryControl(), gj.BoundaryControl(weighted=True), gj.NDFit(restarts=0)],
}
METHODS["modes"] += [gj.ModalFit(restarts=0), gj.NDFit(restarts=0)]


@pytest.mark.parametrize("sensors", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "method"), [(k, x) for k, xs in METHODS.items() for x in xs])
def test_every_method_gives_the_same_answer_in_any_units(name, method, sensors):
    answers = {0: [], 1e-5: []}
    for mass, stiffness in UNITS:
        graph, mu, dt = wheel(stiffness, sensors), mass * MU, 0.5 * (mass / stiffness) ** 0.5
        exact = gj.boundary_spectrum(graph, mu) if name == "modes" else gj.nd_map(graph, mu, 8, dt)
        for level, found in answers.items():
            result = gj.reconstruct(graph, noisy(exact, level), method)
            found.append((result.mu / mass, result.std / mass, result.status.codes))
        assert gj.check(graph).harmonic_rank == gj.operators.harmonic_rank(graph) == 5
    assert_allclose([mu for mu, *_ in answers[0]], [MU] * len(UNITS), rtol=1e-9)
    (mu, std, codes), *others = answers[1e-5]
    for other in others:
        # The weighting of the values is rounded, and not to the same numbers in other units.
        assert (abs(other[0] - mu) < 0.25 * std).all() and other[2] == codes
        assert_allclose(other[1], std, rtol=0.1)
