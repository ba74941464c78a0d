"""The open problem: its pure functions against plain NumPy, and under every transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from cases import noisy, tower, tower_modes, uneven
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from problems import numpy_response, scipy_modes

import gelfand_jax as gj

GRAPH, MU = tower()
MODES = gj.Spectrum(*tower_modes(GRAPH, np.random.default_rng(0)))
HERTZ, DAMPING = np.linspace(0.02, 0.4, 40), gj.Damping(0.05, 0.05)
RESPONSE = noisy(
    gj.FrequencyResponse(HERTZ, numpy_response(GRAPH, MU, HERTZ, [5], DAMPING), [5]), 0.01
)
RECORD = noisy(
    gj.record(GRAPH, MU, np.random.default_rng(0).normal(size=(1, 30, 6)), 0.5),
    0.01,
    kind="additive",
)


def test_the_parameters_and_what_they_predict():
    problem = gj.Problem(GRAPH, MODES, start=MU, fixed={0: 1.5}, groups=[[1, 2]], edge_std=0.1)
    params = problem.initial
    assert {name: x.shape for name, x in params.items()} == {
        "log_mu": (4,),
        "edges": (5,),
        "ground": (1,),
    }
    assert repr(problem) == "Problem(Spectrum; log_mu: 4, edges: 5, ground: 1)"
    mu = np.r_[1.5, [1.2**0.5] * 2, MU[3:]]
    assert_allclose(problem.mu(params), mu)
    params["edges"] += 0.05
    eigenvalues, shapes = scipy_modes(GRAPH.replace(weights=np.exp(0.05) * GRAPH.weights), mu)
    assert_allclose(problem.predict(params).eigenvalues, eigenvalues)
    assert_allclose(abs(problem.predict(params).boundary_values), abs(shapes), atol=1e-12)


def test_the_density_of_data_with_standard_errors():
    values, std = np.array([2.5, 1.9, np.nan, 0.4]), np.array([0.1, 0.2, 0.1, 0.05])
    data = gj.Measurement(lambda graph, mu: mu[:4] * mu[2:], values, std)
    problem = gj.Problem(GRAPH, data, start=1.0, prior_std=0.3, penalty=lambda mu: (mu**3).sum())
    params = {"log_mu": np.log(MU)}
    rows = np.r_[np.nan_to_num((MU[:4] * MU[2:] - values) / std), np.log(MU) / 0.3]
    assert_allclose(problem.residual(params), rows)
    assert_allclose(problem.log_density(params), -(rows**2).sum() / 2 - (MU**3).sum())


@pytest.mark.parametrize("noise", [None, "stated"])
@pytest.mark.parametrize(
    ("data", "level"),
    [(MODES, 0.003), (RESPONSE, 0.01), (RECORD, 0.01)],
    ids=["modes", "response", "record"],
)
def test_the_density_peaks_at_the_fit_and_is_as_wide(data, level, noise):
    problem = gj.Problem(GRAPH, data, start=MU, noise=noise and level)
    result, (x, as_params) = problem.refine(problem.initial), ravel_pytree(problem.initial)
    cost = jax.jit(jax.value_and_grad(lambda x: -problem.log_density(as_params(x))))
    peak = scipy.optimize.minimize(cost, x, jac=True).x
    hessian = [(cost(peak + h)[1] - cost(peak - h)[1]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    widths = as_params(np.sqrt(np.diag(np.linalg.inv(hessian))))["log_mu"]
    assert result.status.ok and (abs(problem.mu(as_params(peak)) - result.mu) < result.std).all()
    assert_allclose(widths * result.mu, result.std, rtol=0.35)


def test_a_least_squares_solver_finds_the_weights_from_the_residual():
    problem = gj.Problem(
        GRAPH, [MODES, RESPONSE], start=1.05 * MU, noise=[0.003, 0.01], gain_std=0.01
    )
    x, as_params = ravel_pytree(problem.initial)
    found = as_params(scipy.optimize.least_squares(lambda x: problem.residual(as_params(x)), x).x)
    result = problem.refine(found)
    assert result.status.ok and (abs(problem.mu(found) - result.mu) < result.std).all()
    assert [type(x) for x in problem.predict(found)] == [gj.Spectrum, gj.FrequencyResponse]


@pytest.mark.parametrize("data", [MODES, RESPONSE, RECORD], ids=["modes", "response", "record"])
@pytest.mark.slow
def test_refine_is_the_same_under_jit_and_vmap(data):
    problems = [gj.Problem(GRAPH, noisy(data, seed=seed)) for seed in range(2)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    together = jax.jit(jax.vmap(lambda problem: problem.refine(problem.initial)))(batch)
    for k, problem in enumerate(problems):
        plain = problem.refine(problem.initial)
        assert plain.status.ok and together.status.ok[k] and "skipped" in plain.log[0]
        assert together.log == plain.log and (abs(plain.mu - MU) < 4 * plain.std).all()
        for name in ("mu", "std", "misfit"):
            assert_allclose(getattr(together, name)[k], getattr(plain, name), rtol=1e-6)


def test_refine_stays_in_the_minimum_that_it_is_given():
    fork = gj.Graph.from_edges([(0, 1), (1, 2), (1, 3)], sensors=[0])
    modes = gj.boundary_spectrum(fork, mu := np.array([1, 1.3, 0.6, 2]))
    problem = gj.Problem(fork, modes)
    for start in (mu, mu[[0, 1, 3, 2]]):
        result = problem.refine({"log_mu": np.log(1.01 * start)}, covariance=True)
        assert_allclose(result.mu, start)
        assert result.twins == ((2, 3),) and result.covariance.shape == (4, 4)


@pytest.mark.slow
def test_a_jitted_refine_is_differentiable():
    """The prior is so tight that the fit misses the data by 30%. It must still reach a minimum."""

    def fit(prior_std):
        problem = gj.Problem(GRAPH, MODES, start=1.0, prior_std=prior_std)
        result = problem.refine(problem.initial)
        return jnp.stack([result.mu[0], result.std[0]])

    expected = (fit(0.05 + 1e-7) - fit(0.05 - 1e-7)) / 2e-7
    assert_allclose(jax.jacrev(jax.jit(fit))(0.05), expected, rtol=1e-4)


@pytest.mark.slow
def test_the_search_under_jit_leaves_a_wrong_minimum_and_says_what_it_skipped():
    fork = gj.Graph.from_edges([(0, 1), (1, 2), (1, 3)], [1, 1, 1.02], sensors=[0])
    mu = np.array([1, 1.3, 0.6, 2])
    modes, start = noisy(gj.boundary_spectrum(fork, mu), 1e-5), mu[[0, 1, 3, 2]]
    alone = gj.reconstruct(fork, modes, gj.ModalFit(start=start, restarts=0), noise=1e-5)
    result = jax.jit(lambda x: gj.reconstruct(fork, x, gj.ModalFit(start=start), noise=1e-5))(modes)
    assert alone.status == "doubtful" and result.status.ok
    assert_allclose(result.mu, mu, rtol=1e-3)
    assert "Model selection" in result.log[0] and "skipped" in result.log[0]


@pytest.mark.slow
def test_the_search_under_jit_finds_a_competing_minimum():
    fork = gj.Graph.from_edges([(0, 1), (1, 2), (1, 3)], [1, 1, 1 + 1e-6], sensors=[0])
    modes = noisy(gj.boundary_spectrum(fork, np.array([1, 1.3, 0.6, 2])), 1e-4)
    result = jax.jit(lambda x: gj.reconstruct(fork, x, noise=1e-4))(modes)
    assert "ambiguous" in result.status.codes and not result.determined[2:].any()


def total(graph, mu):
    return mu.sum()


@pytest.mark.parametrize("entry", [gj.Problem, gj.reconstruct])
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([], {}, "list of data is empty"),
        ([MODES, "modes.csv"], {}, "The data are a str"),
        (
            [MODES, gj.boundary_spectrum(*uneven(), 3)],
            {},
            r"Data set 2: .*\(3, 16\).*a column for each",
        ),
        ([MODES, MODES], {"noise": [0.1]}, "1 entries for 2 data sets"),
        (gj.Measurement(total, np.ones(3)), {}, r"shape \(\), and the values have shape \(3,\)"),
        (gj.Measurement(total, 1j), {}, "both real, or both complex"),
        (gj.Measurement(total, np.nan), {}, "all NaN"),
        (gj.Measurement(total, 1.0), {"gain_std": 0.1}, "last axis"),
        (gj.Measurement(total, 1.0), {"damping": "rayleigh"}, "applies to responses"),
        (gj.Measurement(lambda graph, mu: (mu, mu), 1.0), {}, "returns a tuple"),
        (gj.Measurement(lambda graph, mu: np.log(mu), MU), {}, "cannot be traced"),
        (gj.Measurement(lambda graph, mu: jnp.log(-mu), MU), {}, "predict is not finite"),
        (MODES, {"penalty": lambda mu: mu}, r"must return a real scalar.*\(6,\)"),
        (MODES, {"penalty": lambda mu: jnp.log(-mu[0])}, "penalty is nan"),
        (MODES, {"penalty": lambda mu: jnp.linalg.norm(jnp.diff(mu))}, "twice differentiable"),
        (MODES, {"penalty": 0.1}, "penalty is a float"),
    ],
)
def test_bad_input(entry, data, options, message):
    with pytest.raises(gj.InputError, match=message):
        entry(GRAPH, data, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gj.Problem(GRAPH, MODES).mu(MU), "form of problem.initial"),
        (
            lambda: gj.Problem(GRAPH, gj.Measurement(lambda g, mu: jnp.log(mu - 2), MU), start=1),
            "at the starting",
        ),
        (lambda: gj.Measurement(MU, total), "predict is a ndarray"),
        (lambda: gj.Measurement(total, []), "values is empty"),
        (lambda: gj.Measurement(total, MU, [1, 2]), "std has shape"),
        (lambda: gj.Measurement(total, MU, 0.0), "must be positive"),
        (
            lambda: gj.reconstruct(GRAPH, [MODES, RESPONSE], gj.LayerStripping()),
            "takes one spectrum",
        ),
        (
            lambda: gj.reconstruct(GRAPH, MODES, gj.LayerStripping(), penalty=jnp.sum),
            "does not apply",
        ),
    ],
)
def test_other_bad_input(call, message):
    with pytest.raises(gj.InputError, match=message):
        call()
