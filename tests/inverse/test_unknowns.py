"""The user's own unknowns, formulas for the weights, unknown edges and an uncalibrated force."""

import pickle
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose
from problems import integrated, natural_hertz, numpy_response, scipy_modes

import gelfand_jax as gj

EDGES, MU = [(0, 1), (1, 2), (2, 3)], np.array([1.2, 0.9, 0.7, 1.1])
SPRINGS, GROUND = np.array([2.0, 0.6, 1.4]), 3.0
GRAPH = gj.Graph.from_edges(EDGES, SPRINGS, sensors=range(4), ground={0: GROUND})
BLANK = gj.Graph.from_edges(EDGES, sensors=range(4), ground={0: 1.0})
TIMES = np.linspace(0.1, 6, 30)


def is_covered(found, truth):
    value = found.mu if isinstance(found, gj.Result) else found.value
    return bool((abs(value - truth) < 4 * found.std).all() and found.determined.all())


def noisy_modes(rng, graph=GRAPH, mu=MU, noise=0.003):
    return gj.Spectrum(
        *(x * (1 + noise * rng.normal(size=x.shape)) for x in scipy_modes(graph, mu))
    )


def noisy_response(rng, graph=GRAPH, mu=MU, gain=1.0):
    low, high = natural_hertz(graph, mu)
    hertz, damping = np.linspace(0.5 * low, 1.2 * high, 60), gj.Damping.from_ratio(0.02, low, high)
    values = gain * numpy_response(graph, mu, hertz, [3], damping, 2)
    values = values * (1 + 0.01 * rng.normal(size=(*values.shape, 2)) @ [1, 1j])
    return gj.FrequencyResponse(hertz, values, [3], quantity="acceleration")


def cooling(graph, mu, loss, offsets):
    """Each vertex decays by itself, and every other sensor has the same offset."""
    decays = jnp.exp(-loss * TIMES[:, None] / mu[None, :]) / mu[None, :]
    return decays + jnp.tile(offsets, 2)[None, :]


def cooled(rng, offsets=(3e-3, -2e-2), **unknowns):
    values = np.exp(-0.4 * TIMES[:, None] / MU) / MU + np.tile(offsets, 2)
    starts = {"loss": gj.Unknown(3.0, positive=True), "offsets": gj.Unknown(np.zeros(2))}
    return gj.Measurement(
        cooling, values + 1e-3 * rng.normal(size=(30, 4)), 1e-3, unknowns=starts | unknowns
    )


def test_a_measurement_with_unknowns_agrees_with_scipy(rng):
    data = cooled(rng)
    result = gj.reconstruct(GRAPH, data)

    def residual(p):
        values = np.exp(-p[4] * TIMES[:, None] / p[:4]) / p[:4] + np.tile(p[5:], 2)
        return (values - np.asarray(data.values)).ravel() / 1e-3

    theirs = scipy.optimize.least_squares(residual, [*MU, 0.4, 0, 0], jac="3-point")
    std = np.sqrt(np.diag(np.linalg.inv(theirs.jac.T @ theirs.jac)))
    loss, offsets = result.fitted["loss"], result.fitted["offsets"]
    assert result.status.ok and loss.value.shape == () and offsets.determined.shape == (2,)
    assert is_covered(loss, 0.4) and is_covered(offsets, np.array([3e-3, -2e-2]))
    assert (abs(np.r_[result.mu, loss.value, offsets.value] - theirs.x) < 0.05 * std).all()
    assert_allclose(np.r_[result.std, loss.std, offsets.std], std, rtol=0.02)
    assert "offsets[1]" in repr(result)

    truths = {"loss": gj.Unknown(0.4, positive=True), "offsets": gj.Unknown([3e-3, -2e-2])}
    like = gj.Measurement(cooling, data.values, 1e-3, unknowns=truths)
    assert_allclose(gj.cramer_rao(GRAPH, MU, 1.0, like=like), std[:4], rtol=0.01)
    assert_allclose(gj.cramer_rao(GRAPH, MU, 1.0, like=like, of="offsets"), std[5:], rtol=0.01)

    problem, params = result.problem, result.params
    assert_allclose(params["loss"], np.log(loss.value))
    assert_allclose(params["offsets"], offsets.value)
    assert_allclose(problem.refine(params).mu, result.mu, rtol=1e-7)
    again = pickle.loads(pickle.dumps(result))
    assert again.problem is again.params is None and eqx.tree_equal(again, result)


@pytest.mark.parametrize("size", [1e-7, 1e7])
def test_an_unknown_of_either_sign_is_found_from_zero_in_any_units(size, rng):
    class Offset(eqx.Module):
        unit: jax.Array

        def __call__(self, graph, mu, offset):
            return jnp.concatenate([mu, jnp.cumsum(mu)]) + offset / self.unit

    values = np.r_[MU, MU.cumsum()] - 0.5 + 1e-3 * rng.normal(size=8)
    data = gj.Measurement(Offset(jnp.array(size)), values, 1e-3, unknowns={"offset": gj.Unknown(0)})
    result = gj.reconstruct(GRAPH, data, gj.ModalFit(start=1.0, restarts=0))
    assert is_covered(result, MU) and is_covered(result.fitted["offset"], -0.5 * size)


def product(graph, mu, a, b):
    return jnp.concatenate([mu, a * b * mu])


def test_unknowns_that_the_data_confound_are_not_determined(rng):
    values = np.r_[MU, 6 * MU] + 1e-3 * rng.normal(size=8)
    fixed = gj.ModalFit(fixed=dict(enumerate(MU)), restarts=2)

    def fitted(**b):
        unknowns = {"a": gj.Unknown(1.0), "b": gj.Unknown(2.0, positive=True, **b)}
        return gj.reconstruct(
            GRAPH, gj.Measurement(product, values, 1e-3, unknowns=unknowns), fixed
        )

    free, held = fitted(), fitted(std=0.02)
    assert free.status == "partial" and not any(x.determined for x in free.fitted.values())
    assert is_covered(held.fitted["a"], 3.0) and not held.fitted["b"].determined
    assert held.fitted["a"].std == pytest.approx(0.06, rel=0.02)


def test_a_second_minimum_in_an_unknown_is_found(rng):
    def squared(graph, mu, a):
        return jnp.concatenate([mu, a**2 * mu])

    values = np.r_[MU, 0.49 * MU] + 1e-3 * rng.normal(size=8)
    data = gj.Measurement(squared, values, 1e-3, unknowns={"a": gj.Unknown(0.3, 2.0)})
    result = gj.reconstruct(GRAPH, data)
    a = result.fitted["a"]
    assert is_covered(result, MU) and not a.determined and 2.01 * a.std > 2 * abs(a.value)

    def std(values):
        moved = gj.Measurement(squared, values, 1e-3, unknowns=data.unknowns)
        return gj.reconstruct(GRAPH, moved, gj.ModalFit(fixed=dict(enumerate(MU)))).fitted["a"].std

    with pytest.raises(gj.InputError, match="has widened"):
        jax.grad(std)(values)


def test_a_prior_that_the_data_refute_is_named(rng):
    data = cooled(rng, loss=gj.Unknown(0.8, 0.05, positive=True))
    result = gj.reconstruct(GRAPH, data, gj.ModalFit(restarts=0))
    assert "beyond_prior" in result.status.codes and "loss by -50" in result.hints[0]
    assert not result.fitted["loss"].determined


def block(base, step):
    return base + step * jnp.array([1.0, 0.0, 0.0, 1.0])


@pytest.mark.slow
def test_formulas_share_an_unknown_and_have_derivatives(rng):
    mu, base = np.array([1.5, 1.2, 1.2, 1.5]), gj.Unknown(2.0, positive=True)
    modes = noisy_modes(rng, GRAPH.replace(weights=1.2 * SPRINGS), mu)
    formulas = {
        "mu": gj.Parametrised(block, {"base": base, "step": gj.Unknown(0.0)}),
        "edges": gj.Parametrised(lambda base: base * SPRINGS, {"base": base}),
    }

    def fitted(factor):
        data = gj.Spectrum(factor * modes.eigenvalues, modes.boundary_values)
        return gj.reconstruct(GRAPH, data, gj.ModalFit(restarts=0), noise=0.003, **formulas)

    result = fitted(1.0)
    assert is_covered(result, mu) and is_covered(result.fitted["step"], 0.3)
    assert is_covered(result.fitted["edges"], 1.2 * SPRINGS)
    assert result.std[1] == pytest.approx(float(result.fitted["base"].std))
    slope = jax.grad(lambda factor: fitted(factor).fitted["step"].value)(1.0)
    ends = [fitted(1 + x).fitted["step"].value for x in (1e-5, -1e-5)]
    assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=1e-3)


def test_a_formula_that_can_mirror_itself_leaves_twins(rng):
    graph = gj.Graph.from_edges([(0, 1), (1, 2)], sensors=[1], ground={1: 1.0})
    tilted = gj.Parametrised(lambda t: jnp.exp(t * np.array([1, 0, -1])), {"t": gj.Unknown(0.1)})
    even = gj.Parametrised(lambda t: jnp.exp(t * np.array([1, 0, 1])), {"t": gj.Unknown(0.1)})
    for formula, is_ok in ((tilted, False), (even, True)):
        mu = np.asarray(formula.function(t=0.3))
        modes = gj.Spectrum(scipy_modes(graph, mu)[0])
        result = gj.reconstruct(graph, modes, gj.ModalFit(restarts=0), mu=formula, noise=1e-3)
        assert result.status.ok == is_ok == result.fitted["t"].determined == (not result.twins)


@pytest.mark.parametrize("std", [None, 1e-3])
def test_a_formula_determines_no_more_than_the_data_see(std, rng):
    """A small start must not pass for a small error, along what precise data do not see."""
    total = gj.Measurement(
        lambda _, mu: jnp.full(8, mu.sum()), 4 + 1e-11 * rng.normal(size=8), 1e-11
    )
    offsets = gj.Parametrised(lambda a: 1 + a, {"a": gj.Unknown(np.full(4, 1e-4), std)})
    result = gj.reconstruct(GRAPH, total, gj.ModalFit(restarts=0), mu=offsets)
    assert not result.determined.any() and not result.fitted["a"].determined.any()


def test_edges_that_only_a_prior_holds_are_not_determined():
    weighing = gj.Measurement(lambda _, mu: jnp.tile(mu, 2), np.tile(MU, 2), 0.01)
    edges = gj.Parametrised(lambda k: k * SPRINGS, {"k": gj.Unknown(1.0, 0.05, positive=True)})
    result = gj.reconstruct(GRAPH, weighing, gj.ModalFit(restarts=0), edges=edges)
    assert result.status.ok and not result.fitted["edges"].determined.any()


@pytest.mark.parametrize("kind", ["modes", "response", "record"])
def test_unknown_edges_in_any_units(kind, rng):
    graph, mu = GRAPH.replace(weights=3e6 * SPRINGS, ground={0: 3e6 * GROUND}), 40 * MU
    if kind == "record":
        low, high = natural_hertz(graph, mu)
        dt, damping = 1 / (6 * high), gj.Damping.from_ratio(0.02, low, high)

        def blow(t):
            return np.outer(np.exp(-(((t / dt - 10) / 2) ** 2)), [0, 0, 0, 1])

        force, motion = integrated(graph, mu, blow, dt, 150, damping, 2, fine=10)
        motion = motion + 0.01 * motion.std() * rng.normal(size=motion.shape)
        data = gj.Recording(force=force[None], acceleration=motion[None], dt=dt, continuous=True)
    else:
        data = (noisy_modes if kind == "modes" else noisy_response)(rng, graph, mu)
    result = gj.reconstruct(BLANK, data, edge_std=np.inf)
    assert result.status.ok and is_covered(result, mu)
    assert is_covered(result.fitted["edges"], 3e6 * SPRINGS)
    assert is_covered(result.fitted["ground"], 3e6 * GROUND)
    if kind == "modes":
        assert_allclose(gj.reconstruct(graph, data, edge_std=np.inf).mu, result.mu, rtol=1e-9)
        bound = gj.cramer_rao(graph, mu, 0.003, edge_std=np.inf, of="edges")
        assert_allclose(result.fitted["edges"].std, bound, rtol=0.7)


def test_springs_from_known_masses_and_a_force_in_volts(rng):
    fixed, data = gj.FrequencyFit(fixed=dict(enumerate(MU))), noisy_response(rng, gain=2e3)
    result = gj.reconstruct(BLANK, data, fixed, edge_std=np.inf, drive_std=np.inf)
    assert result.status.ok and not result.std.any() and is_covered(result.fitted["edges"], SPRINGS)
    assert is_covered(result.fitted["drive_gains"], 2e3)
    assert is_covered(gj.reconstruct(GRAPH, data, drive_std=np.inf), MU)


def test_one_unknown_spring_among_known_ones(rng):
    graph, std = GRAPH.replace(weights=[2.0, 50.0, 1.4]), [0.0, np.inf, 0.01]
    edges = gj.reconstruct(graph, noisy_modes(rng), edge_std=std).fitted["edges"]
    assert (
        edges.labels == ((1, 2), (2, 3)) and (abs(edges.value - SPRINGS[1:]) < 4 * edges.std).all()
    )


def test_the_force_is_apart_from_the_sensors(rng):
    data, quick = noisy_response(rng), gj.FrequencyFit(restarts=0)
    for stated, std in (({"drive_std": 0.1}, 0.1), ({"drive_std": 0.0, "gain_std": 0.02}, 0.0)):
        result = gj.reconstruct(GRAPH, data, quick, edge_std=1.0, damping="rayleigh", **stated)
        assert result.fitted["drive_gains"].std[0] == pytest.approx(std, rel=0.05)
        assert_allclose(result.std / result.mu, std or 0.01, rtol=0.2)


def test_a_free_common_factor_leaves_the_ratios(rng):
    data = noisy_response(rng, gain=50.0)
    result = gj.reconstruct(BLANK, data, edge_std=np.inf, drive_std=np.inf, covariance=True)
    assert result.status == "partial" and "common factor" in result.hints[0]
    assert not result.determined.any() and not result.fitted["edges"].determined.any()
    shares = result.fitted["relative_mu"]
    assert is_covered(shares, MU / MU.sum()) and (shares.std < 0.01 * shares.value).all()
    assert is_covered(result.fitted["relative_edges"], SPRINGS / MU.sum())
    slopes = jax.jacobian(lambda mu: mu / mu.sum())(result.mu)
    assert_allclose(np.sqrt(np.diag(slopes @ result.covariance @ slopes.T)), shares.std, rtol=1e-3)
    assert np.isinf(gj.cramer_rao(GRAPH, MU, 0.01, edge_std=np.inf, normalised=False)).all()


@pytest.mark.slow
def test_equal_known_masses_leave_unknown_springs_swappable(rng):
    graph = gj.Graph.from_edges([(0, 1), (1, 2)], [1.0, 5.0], sensors=[1], ground={1: 1.0})
    for mu, is_ok in (([1.0, 2.0, 1.0], False), ([1.0, 2.0, 1.5], True)):
        fixed, modes = gj.ModalFit(fixed=dict(enumerate(mu))), noisy_modes(rng, graph, np.array(mu))
        result = gj.reconstruct(graph, modes, fixed, edge_std=np.inf, noise=0.003)
        assert result.status.ok == is_ok == result.fitted["edges"].determined.any()


def test_a_change_with_unknown_edges(rng):
    states = [noisy_modes(rng, mu=MU + np.array([0, x, 0, 0])) for x in (0, 0.1)]
    found = gj.changes(BLANK, states, edge_std=np.inf)
    assert found.significant[0].tolist() == [False, True, False, False]
    assert is_covered(found.base.fitted["edges"], SPRINGS) and found.base.problem is None


def test_outliers_in_a_measurement_count_for_less(rng):
    clean = cooled(rng)
    values = np.array(clean.values)
    values[[2, 11, 25], [0, 2, 3]] += [0.5, -0.3, 0.4]
    fit = gj.ModalFit(restarts=0)
    spoilt = gj.reconstruct(GRAPH, gj.Measurement(cooling, values, unknowns=clean.unknowns), fit)
    assert spoilt.status.ok and is_covered(spoilt, MU)
    assert (spoilt.std < 2 * gj.reconstruct(GRAPH, clean, fit).std).all()


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_a_predict_that_fails_loses_only_that_trial(unit, rng):
    seen, rates = [], scipy.linalg.eigh(np.asarray(gj.operators.stiffness_matrix(GRAPH)))[0]

    def guard(mu):
        seen.append(np.asarray(mu) / unit)
        if seen[-1].min() < 0.5 and unit == 1:
            raise RuntimeError("too stiff")

    def decays(graph, mu):
        jax.debug.callback(guard, mu)
        return jnp.exp(-unit * TIMES[:, None] * rates[None, :] / mu[None, :])

    values = np.exp(-TIMES[:, None] * rates / MU) + 1e-3 * rng.normal(size=(30, 4))
    data = gj.Measurement(decays, values, 1e-3)
    assert is_covered(gj.reconstruct(GRAPH, data), unit * MU)
    assert np.max(seen) < 1e3 and unit * np.min(seen) > 1e-2 and np.min(seen) < 0.5
    if unit == 1:
        with pytest.raises(gj.InputError, match="predict fails at the starting weights"):
            gj.Problem(GRAPH, data, start=0.1)


def formula(function=block, **unknowns):
    return gj.Parametrised(function, {"base": gj.Unknown(1.0), "step": gj.Unknown(0.0)} | unknowns)


def measurement(**unknowns):
    starts = {"a": gj.Unknown(1.0), "b": gj.Unknown(1.0)}
    return gj.Measurement(product, np.ones(8), unknowns=starts | unknowns)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"data": measurement(c=gj.Unknown(1.0))}, "predict cannot be called.*'c'"),
        (lambda: {"data": gj.Measurement(product, np.ones(8))}, "missing a required.*'a'"),
        (
            lambda: {"data": [measurement(), measurement(a=gj.Unknown([1.0]))]},
            r"'a' has the shape \(\)",
        ),
        (
            lambda: {"data": [measurement(), measurement(a=gj.Unknown(1, positive=True))]},
            "two different",
        ),
        (lambda: {"data": [measurement(a=gj.Unknown(1, x)) for x in (1, 2)]}, "two different"),
        (lambda: {"data": measurement(damping=gj.Unknown(1.0))}, "'damping' is one of ours"),
        (lambda: {"data": measurement(a=1.0)}, "'a' is a float"),
        (lambda: {"data": measurement(**{"a b": gj.Unknown(1.0)})}, "no argument can be"),
        (lambda: {"data": gj.Measurement(product, 1.0, unknowns=["a"])}, "unknowns is a list"),
        (lambda: gj.Unknown([1.0, -1.0], positive=True), r"positive Unknown at index \(1,\) is -1"),
        (lambda: gj.Unknown(np.nan), "start holds nan"),
        (lambda: gj.Unknown([]), "is empty"),
        (lambda: gj.Unknown(1.0, 0.0), "std .* must be positive"),
        (lambda: gj.Parametrised(MU, {}), "function is a ndarray"),
        (lambda: gj.Parametrised(block, {}), "has no unknowns"),
        (lambda: {"mu": MU}, "mu is a ndarray. Give a Parametrised"),
        (lambda: {"mu": formula(lambda base, step: base)}, r"of shape \(\), not .* \(4,\)"),
        (lambda: {"mu": formula(step=gj.Unknown(-2.0))}, "mu at vertex 0 is -1"),
        (lambda: {"mu": formula(), "total_mu": 4.0}, "mu cannot go with total_mu"),
        (lambda: {"edges": formula(lambda base, step: step * SPRINGS)}, "edge 0-1 is 0"),
        (lambda: {"edges": formula(), "edge_std": np.inf}, "edges cannot go with an infinite"),
        (lambda: {"edge_std": -np.inf}, "edge_std is -inf"),
        (lambda: {"edge_std": np.inf, "method": gj.LayerStripping()}, "infinite edge_std does not"),
        (lambda: {"drive_std": np.inf}, "applies to responses to a force"),
        (lambda: {"drive_std": -1.0}, "drive_std is -1"),
        (
            lambda: {"method": gj.ModalFit(fixed=dict(enumerate(MU)))},
            "nothing to fit.*edge_std=inf",
        ),
        (lambda: gj.cramer_rao(GRAPH, MU, 0.01, of="edges"), "of is 'edges'.* would fit mu"),
    ],
)
def test_bad_input(arguments, message, rng):
    with pytest.raises(gj.InputError, match=message):
        gj.reconstruct(GRAPH, **{"data": noisy_modes(rng)} | arguments())


@pytest.mark.slow
def test_under_jit_the_unknowns_and_their_errors_have_derivatives(rng):
    data = cooled(rng)

    def found(std):
        measured = gj.Measurement(cooling, data.values, std, unknowns=data.unknowns)
        result = gj.reconstruct(GRAPH, measured, gj.ModalFit(restarts=3))
        loss = result.fitted["loss"]
        return loss.std + result.error_budget["noise"][0], loss

    (total, loss), slope = jax.jit(jax.value_and_grad(found, has_aux=True))(1e-3)
    assert is_covered(loss, 0.4) and slope == pytest.approx(float(total) / 1e-3, rel=1e-3)


@pytest.mark.slow
def test_unknown_edges_under_jit(rng):
    def found(modes):
        problem = gj.Problem(BLANK, modes, edge_std=np.inf)
        return problem.refine(problem.initial)

    graph = GRAPH.replace(weights=1e5 * SPRINGS, ground={0: 1e5 * GROUND})
    result = jax.jit(found)(noisy_modes(rng, graph))
    assert is_covered(result, MU) and is_covered(result.fitted["ground"], 1e5 * GROUND)


def rescaled(scale):
    return GRAPH.replace(weights=scale * SPRINGS, ground={0: scale * GROUND})


@pytest.mark.parametrize("scale", [1e-3, 1e5])
def test_unknown_springs_take_their_size_from_one_fixed_weight(scale, rng):
    eigenvalues, shapes = jax.tree.leaves(noisy_modes(rng, rescaled(scale), 50 * MU))
    method = gj.ModalFit(fixed={2: 50 * MU[2]}, normalised=False)
    result = gj.reconstruct(BLANK, gj.Spectrum(eigenvalues, 7 * shapes), method, edge_std=np.inf)
    assert result.status.ok and is_covered(result.fitted["edges"], scale * SPRINGS)


def sag(graph, mu):
    """Under its own weight, and under a unit force at each vertex."""
    loads = jnp.column_stack([mu, jnp.eye(4)])
    return jnp.linalg.solve(gj.operators.stiffness_matrix(graph), loads)


@pytest.mark.parametrize("scale", [1e-3, 1e5])
def test_unknown_springs_in_the_users_physics(scale, rng):
    values = np.asarray(sag(rescaled(scale), MU)) * rng.normal(1, 0.003, (4, 5))
    survey = gj.Measurement(sag, values, 0.003 * values)
    result = gj.reconstruct(BLANK, survey, edge_std=np.inf, total_mu=MU.sum())
    assert is_covered(result, MU) and is_covered(result.fitted["edges"], scale * SPRINGS)


def test_the_users_physics_sees_the_springs_that_the_graph_lacks(rng):
    true = gj.Graph.from_edges(
        [*EDGES, (0, 2)], [*SPRINGS, 0.05], sensors=range(4), ground={0: GROUND}
    )
    values = np.asarray(sag(true, MU)) * rng.normal(1, 0.001, (4, 5))
    survey = gj.Measurement(sag, values, 0.001 * values)
    assert gj.reconstruct(GRAPH, survey).status == "doubtful"
    assert is_covered(gj.reconstruct(GRAPH, survey, model_error=0.05), MU)


def test_a_prior_that_is_given_in_one_place_holds_in_both():
    def reading(graph, mu, offset):
        return mu + offset

    offsets = gj.Unknown(0.0), gj.Unknown(0.25, 0.01)
    tests = [gj.Measurement(reading, MU + 0.25, 1e-4, unknowns={"offset": x}) for x in offsets]
    found = gj.reconstruct(GRAPH, tests).fitted["offset"]
    assert_allclose([found.value, found.std], [0.25, 0.01], rtol=0.02)


def test_a_force_beyond_its_own_tolerance_is_named(rng):
    data = noisy_response(rng, gain=1.5)
    result = gj.reconstruct(GRAPH, data, drive_std=0.002)
    (gain,) = re.findall(r"gain of drive 3 should be (\S+)", result.hints[0])
    assert result.status == "doubtful" and abs(float(gain) - 1.5) < 0.01


def test_unscaled_modes_and_unknown_springs_give_only_ratios(rng):
    method = gj.ModalFit(normalised=False)
    result = gj.reconstruct(BLANK, noisy_modes(rng, rescaled(1e4)), method, edge_std=np.inf)
    assert not result.determined.any() and is_covered(result.fitted["relative_mu"], MU / MU.sum())


@pytest.mark.slow
def test_unknown_springs_of_traced_weights_in_the_users_physics(rng):
    values = np.asarray(sag(GRAPH, MU)) * rng.normal(1, 0.003, (4, 5))

    @jax.jit
    def fit(first):
        survey, method = gj.Measurement(sag, values, 0.003 * values), gj.ModalFit(fixed={0: first})
        return gj.reconstruct(BLANK, survey, method, edge_std=np.inf)

    assert is_covered(fit(MU[0]).fitted["edges"], SPRINGS)


@pytest.mark.slow
def test_under_jit_twins_stay_in_doubt_whatever_the_formula_or_the_physics(rng):
    graph = gj.Graph.from_edges([(0, 1), (0, 2)], sensors=[0], ground={0: 1.0})
    formula = gj.Parametrised(lambda x: x * jnp.arange(1, 4), {"x": gj.Unknown(1.0, positive=True)})

    @jax.jit
    def fit(powers):
        survey = gj.Measurement(lambda _, mu: mu.sum() ** powers, 12 ** np.arange(1.0, 5), 0.01)
        problem = gj.Problem(graph, survey, mu=formula)
        return problem.refine(problem.initial)

    result = fit(np.arange(1.0, 5))
    assert_allclose(result.mu, [2, 4, 6], rtol=1e-5)
    assert result.determined.tolist() == [True, False, False]


def test_physics_with_no_reverse_mode_leaves_twins_in_doubt():
    graph = gj.Graph.from_edges([(0, 1), (0, 2)], sensors=[0], ground={0: 1.0})

    def powers(graph, mu):
        def step(state):
            return state[0] + 1, state[1] * mu

        cubes = jax.lax.while_loop(lambda state: state[0] < 3, step, (0, jnp.ones(3)))[1]
        return jnp.concatenate([mu, cubes])

    survey = gj.Measurement(powers, [1, 2, 3, 1, 8, 27], 0.01)
    result = gj.reconstruct(graph, survey)
    assert_allclose(result.mu, [1, 2, 3], rtol=1e-4)
    assert result.twins == ((1, 2),)
