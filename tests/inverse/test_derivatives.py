"""Every derivative of a result is right, or raises an error that says why."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_derivatives, hard_to_find, noisy, tower, tower_modes, uneven, uniform
from numpy.testing import assert_allclose, assert_array_equal
from problems import mesh, numpy_response

import gelfand_jax as gj
from gelfand_jax.estimation import solvers
from gelfand_jax.likelihoods.modal import builder as modal

GRAPH, MU = uniform()
TOWER, TOWER_MU = tower()
MODES = gj.Spectrum(*tower_modes(TOWER, np.random.default_rng(0), 0.01))
HERTZ = np.linspace(0.02, 0.4, 24)
RESPONSE = noisy(
    gj.FrequencyResponse(
        HERTZ, numpy_response(TOWER, TOWER_MU, HERTZ, [5], gj.Damping(0.05, 0.05)), [5]
    ),
    0.01,
)


def assert_gradients(function, **inputs):
    """Each output against each input on its own, so that a zero cannot hide behind the others."""
    inputs, rng = {k: jnp.asarray(x, float) for k, x in inputs.items()}, np.random.default_rng(1)
    outputs, pull_back = jax.vjp(lambda inputs: function(**inputs), inputs)
    mixes = {name: rng.normal(size=np.shape(x)) for name, x in outputs.items()}
    zeros = jax.tree.map(np.zeros_like, mixes)
    gradients = {name: pull_back(zeros | {name: mix})[0] for name, mix in mixes.items()}
    for name, x in inputs.items():
        direction = 1e-6 * x * rng.normal(size=x.shape)
        above, below = (function(**inputs | {name: x + sign * direction}) for sign in (1, -1))
        for output, mix in mixes.items():
            expected = np.vdot(mix, above[output] - below[output]) / 2
            rounding = 1e-11 * np.linalg.norm(outputs[output])
            found = np.vdot(gradients[output][name], direction)
            assert_allclose(found, expected, 1e-4, rounding, err_msg=f"{output} in {name}")


def numbers(result):
    return {name: getattr(result, name) for name in ("mu", "std", "misfit", "noise", "resolution")}


@pytest.mark.parametrize(
    "method",
    [gj.BoundaryControl(), gj.LayerStripping(), gj.ModalFit(restarts=0)],
    ids=lambda m: m.name,
)
def test_reconstructions(method):
    def weights(x):
        return gj.reconstruct(*x, method).mu

    assert_derivatives(weights, (GRAPH, gj.boundary_spectrum(GRAPH, MU)), tolerance=1e-4)
    graph, mu = uneven()
    assert_derivatives(weights, (graph, noisy(gj.boundary_spectrum(graph, mu))), 1e-7, 1e-4)
    change = np.arange(16.0)
    round_trip = jax.jvp(
        lambda mu: weights((GRAPH, gj.boundary_spectrum(GRAPH, mu))), (MU,), (change,)
    )
    assert_allclose(round_trip[1], change, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [gj.BoundaryControl(), None], ids=["explicit", "refine"])
def test_the_gradient_of_a_jitted_batch(method):
    """`grad` outermost makes JAX batch our derivative rules before it transposes them. The first
    member has repeated eigenvalues and the second has none, so they take different branches."""
    graph = gj.lattices.rectangular(3, 3)
    members = [noisy(gj.boundary_spectrum(graph, mu)) for mu in (np.ones(9), np.linspace(1, 2, 9))]
    batch = jax.tree.map(lambda *x: jnp.stack(x), *members)

    def weights(factors, modes):
        modes = gj.Spectrum(modes.eigenvalues * factors, modes.boundary_values)
        if method is not None:
            return gj.reconstruct(graph, modes, method).mu
        problem = gj.Problem(graph, modes, start=1.2, noise=1e-3)
        return problem.refine(problem.initial).mu

    batched = jax.jit(jax.vmap(weights, (None, 0)))
    assert_gradients(lambda factors: {"mu": batched(factors, batch)}, factors=np.ones(9))


def test_across_the_rank_gap_of_the_connecting_operator():
    def weights(x):
        return gj.control.recover_weights(*x, gj.BoundaryControl(thresholds=(1e-3, 0.02)))

    graph, mu = uneven()
    assert_derivatives(weights, (GRAPH, gj.nd_map(GRAPH, MU, 5)), tolerance=1e-4)
    assert_derivatives(weights, (graph, gj.nd_map(graph, mu, 5)), tolerance=1e-4)


@pytest.mark.slow
def test_a_fit_in_its_data_and_in_all_that_is_known():
    def fit(eigenvalues, shapes, weights, start, prior_std, fixed, **known):
        method = gj.ModalFit(start=start, prior_std=prior_std, fixed={2: fixed}, restarts=0)
        modes, graph = gj.Spectrum(eigenvalues, shapes), TOWER.replace(weights=weights)
        result = gj.reconstruct(graph, modes, method, covariance=True, **known)
        edges, predicted = result.fitted["edges"], result.predicted.boundary_values
        more = {"edges": edges.value, "their std": edges.std, "predicted": predicted}
        return numbers(result) | more | {"covariance": result.covariance}

    known = {"noise": 0.012, "edge_std": 0.02, "gain_std": 0.01, "total_mu": 6.1}
    data = {"eigenvalues": MODES.eigenvalues, "shapes": MODES.boundary_values}
    prior = {"start": 1.02 * TOWER_MU, "prior_std": 0.05, "fixed": 1.2}
    assert_gradients(fit, weights=TOWER.weights, **data, **prior, **known)


@pytest.mark.slow
def test_a_prior_whose_centre_comes_from_the_data():
    def fit(eigenvalues, prior_std):
        modes = gj.Spectrum(eigenvalues, MODES.boundary_values[:2])
        return {
            "mu": gj.reconstruct(
                TOWER, modes, gj.ModalFit(prior_std=prior_std, restarts=0), noise=0.05
            ).mu
        }

    assert_gradients(fit, eigenvalues=MODES.eigenvalues[:2], prior_std=0.1)


@pytest.mark.slow
def test_a_joint_fit_with_its_noise_estimated():
    def fit(shapes, scale):
        response = gj.FrequencyResponse(HERTZ, scale * RESPONSE.values, [5])
        data = [gj.Spectrum(MODES.eigenvalues, shapes), response]
        result = gj.reconstruct(TOWER, data, gj.FrequencyFit(restarts=0), damping="rayleigh")
        return numbers(result) | {"damping": result.fitted["damping"].value}

    assert_gradients(fit, shapes=MODES.boundary_values, scale=1.0)


class Ridge(eqx.Module):
    weight: jax.Array

    def __call__(self, mu):
        return self.weight * jnp.sqrt(jnp.diff(mu) ** 2 + 0.01).sum()


@pytest.mark.slow
def test_a_penalty_and_a_measurement_in_what_they_hold():
    def fit(in_module, in_closure, std):
        weighed = gj.Measurement(lambda graph, mu: in_closure * mu[:3].sum(), 3.62, std)
        method = gj.ModalFit(restarts=0)
        return numbers(gj.reconstruct(TOWER, [MODES, weighed], method, penalty=Ridge(in_module)))

    assert_gradients(fit, in_module=30.0, in_closure=1.0, std=0.02)


@pytest.mark.slow
def test_a_weight_on_its_bound_moves_with_it(rng):
    graph, mu = gj.lattices.rectangular(2, 2), np.array([1.2, 0.8, 1.0, 1.4])
    source = rng.normal(size=(1, 12, 8))
    response = noisy(gj.record(graph, mu, source, 0.5), 0.01).response

    def fit(highest, source):
        data, method = (
            gj.Recording(source, response, 0.5, substeps=1),
            gj.NDFit(bounds=(0.5, highest), restarts=0),
        )
        return {"mu": gj.reconstruct(graph, data, method, damping="none").mu}

    assert fit(1.39, source)["mu"][3] == pytest.approx(1.39)
    assert_gradients(fit, highest=1.39, source=source)


def test_the_regularisation_of_boundary_control():
    modes = noisy(gj.boundary_spectrum(*uneven()))

    def solve(weight):
        method = gj.BoundaryControl(regularisation=weight)
        return {"mu": gj.reconstruct(uneven()[0], modes, method).mu}

    assert_gradients(solve, weight=1e-3)


@pytest.mark.slow
def test_the_bound_for_modes():
    def bound(mu, weights, noise, **known):
        return {"bound": gj.cramer_rao(TOWER.replace(weights=weights), mu, noise, modes=4, **known)}

    known = {"edge_std": 0.05, "gain_std": 0.02, "prior_std": 0.1, "frequency_noise": 0.002}
    assert_gradients(bound, mu=TOWER_MU, weights=TOWER.weights, noise=0.01, **known)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.slow
def test_the_bound_in_a_planned_source(continuous, rng):
    def bound(mu, source, rate):
        damping = gj.Damping(rate, 0.02) if continuous else None
        like = gj.record(TOWER, TOWER_MU, source, 0.4, continuous=continuous)
        return {
            "bound": gj.cramer_rao(TOWER, mu, 0.01, kind="additive", like=like, damping=damping)
        }

    assert_gradients(bound, mu=TOWER_MU, source=rng.normal(size=(1, 12, 6)), rate=0.05)


@pytest.mark.slow
def test_the_bound_in_planned_frequencies():
    def bound(hertz, rate):
        like = gj.FrequencyResponse(hertz, RESPONSE.values, [5])
        return {
            "bound": gj.cramer_rao(TOWER, TOWER_MU, 0.01, like=like, damping=gj.Damping(rate, 0.05))
        }

    assert_gradients(bound, hertz=HERTZ, rate=0.05)


@pytest.mark.parametrize(
    "method",
    [gj.LayerStripping(), gj.ModalFit(restarts=0), gj.BoundaryControl(regularisation=1e-4)],
    ids=lambda method: method.name,
)
@pytest.mark.slow
def test_the_noise_gain(method):
    graph = gj.lattices.rectangular(2, 2).replace(weights=np.linspace(0.7, 1.5, 12))
    modes = noisy(gj.boundary_spectrum(graph, np.array([1.2, 0.8, 1.0, 1.4])))

    def gain(weights, shapes):
        data = gj.Spectrum(modes.eigenvalues, shapes)
        return {"gain": gj.noise_gain(graph.replace(weights=weights), data, method)}

    assert_gradients(gain, weights=graph.weights, shapes=modes.boundary_values)


def scaled(modes, factor):
    return gj.Spectrum(factor * modes.eigenvalues, modes.boundary_values)


@pytest.mark.parametrize(
    ("graph", "modes", "method"),
    [
        (*hard_to_find(), gj.ModalFit(restarts=3)),
        (TOWER, gj.boundary_spectrum(TOWER, TOWER_MU), None),
    ],
    ids=["after fault isolation", "by layer stripping"],
)
def test_grad_changes_no_value(graph, modes, method):
    def fit(factor):
        result = gj.reconstruct(graph, scaled(modes, factor), method)
        return result.mu.sum(), result

    plain, ((_, under_grad), slope) = fit(1.0)[1], jax.value_and_grad(fit, has_aux=True)(1.0)
    assert plain.status.ok and (under_grad.log, under_grad.method) == (plain.log, plain.method)
    for found, expected in zip(*map(jax.tree.leaves, (under_grad, plain)), strict=True):
        assert_array_equal(found, expected)
    # The rounded weights of the first fit move to another rung at a factor of 1 - 6e-6.
    assert_allclose(slope, (fit(1 + 1e-6)[0] - fit(1 - 1e-6)[0]) / 2e-6, rtol=1e-4)


@pytest.mark.slow
def test_forward_and_reverse_mode_agree_on_error_bars():
    def std(eigenvalues):
        problem = gj.Problem(TOWER, gj.Spectrum(eigenvalues, MODES.boundary_values), start=TOWER_MU)
        return problem.refine(problem.initial).std

    forward = jax.jacfwd(std)(MODES.eigenvalues)
    assert np.abs(forward).min() > 0
    assert_allclose(jax.jacrev(std)(MODES.eigenvalues), forward, rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "field", "why"),
    [
        (gj.LayerStripping(), "std", "explicit method"),
        (gj.LayerStripping(), "misfit", "explicit method"),
        (gj.ModalFit(restarts=0), "history", "steps of a descent"),
        (gj.ModalFit(restarts=0, fixed={0: 1.2}), "std", "widened"),
    ],
)
@pytest.mark.slow
def test_what_has_no_derivative_says_why(method, field, why):
    def pick(factor):
        return getattr(gj.reconstruct(TOWER, scaled(MODES, factor), method), field).sum()

    with pytest.raises(gj.InputError, match=f"result.{field} has no derivative: .*{why}"):
        jax.grad(pick)(1.0)
    assert np.isnan(jax.jvp(pick, (1.0,), (1.0,))[1])


@pytest.mark.slow
def test_matrix_free_error_bars_have_no_derivative_and_the_weights_do(monkeypatch):
    graph, mu = uneven()
    nd, method = gj.nd_map(graph, mu, 8), gj.NDFit(start=mu, continuation=False, restarts=0)

    def fit(factor):
        return gj.reconstruct(
            graph.replace(weights=factor * graph.weights), nd, method, damping="none"
        )

    dense = jax.grad(lambda factor: fit(factor).mu.sum())(1.0)
    monkeypatch.setattr(solvers, "JACOBIAN_ENTRIES", 0)
    assert_allclose(jax.grad(lambda factor: fit(factor).mu.sum())(1.0), dense, rtol=1e-4)
    with pytest.raises(gj.InputError, match="random draws"):
        jax.grad(lambda factor: fit(factor).std.sum())(1.0)


@pytest.mark.slow
def test_a_first_order_fit_that_stopped_short_has_no_derivative():
    graph, mu = uneven()
    nd = gj.nd_map(graph, mu, 8)

    def fit(start):
        options = {"optimiser": "lbfgs", "continuation": False, "restarts": 0}
        method = gj.NDFit(start=start * mu, prior_std=1e-3, **options)
        result = gj.reconstruct(graph, nd, method, damping="none")
        return result.mu.sum(), result

    slope, result = jax.grad(fit, has_aux=True)(4.0)
    assert result.misfit > 0.3 and "not_converged" not in result.status.codes and np.isnan(slope)


@pytest.mark.slow
def test_sparse_modes_take_the_derivative_of_a_dense_fit(monkeypatch):
    graph, groups = mesh(80, np.random.default_rng(0), 4), np.arange(80) // 40
    modes = noisy(gj.boundary_spectrum(graph, 1.0 + groups, 4), 1e-4)
    monkeypatch.setattr(modal, "SPARSE_FROM", 0)

    def fit(factor):
        return gj.reconstruct(graph, scaled(modes, factor), gj.ModalFit(restarts=0), groups=groups)

    value, slope = jax.value_and_grad(lambda factor: fit(factor).mu[0])(1.0)
    assert value == fit(1.0).mu[0]
    # The sparse fit descends with an approximate Jacobian, and so moves a little differently.
    assert_allclose(slope, (fit(1 + 1e-6).mu[0] - fit(1 - 1e-6).mu[0]) / 2e-6, rtol=0.01)
    with pytest.raises(gj.InputError, match="come from SciPy"):
        jax.grad(lambda factor: fit(factor).misfit)(1.0)


def test_an_interrupted_fit_and_a_smoothness_have_no_derivative():
    def interrupt(progress):
        raise KeyboardInterrupt

    with pytest.raises(gj.InputError, match="was interrupted"):
        jax.grad(lambda x: gj.reconstruct(TOWER, scaled(MODES, x), progress=interrupt).mu[0])(1.0)
    with pytest.raises(gj.InputError, match="smooth sets the number of unknowns"):
        jax.grad(lambda length: gj.reconstruct(TOWER, MODES, smooth=length).mu[0])(2.0)
