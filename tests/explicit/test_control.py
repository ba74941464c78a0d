"""The identities of the paper, and its algorithm."""

import jax
import numpy as np
import pytest
from cases import counterexample, noisy, tangled, uneven
from numpy.testing import assert_allclose
from problems import error, path, rough
from reference import Dense
from scipy.linalg import null_space

import gelfand_jax as gj

ctl, ops = gj.control, gj.operators
T = 5


@pytest.fixture(params=[lambda: uneven(0), lambda: uneven(1), lambda: tangled(0)])
def case(request):
    graph, mu = request.param()
    return graph, mu, gj.nd_map(graph, mu, T)


def test_operators_match_the_dense_transcription(case, rng):
    graph, _, nd = case
    dense, matrix = Dense(graph), np.asarray(nd.matrix())
    r, j, p = dense.time_operators(T)
    h, f = rng.normal(size=(T - 1, dense.b)), rng.normal(size=(2 * T + 1, dense.b))
    connecting, adjoints = dense.control_operators(matrix, T, float(nd.dt))
    for ours, theirs in [
        (ctl.reverse(h), r @ h.ravel()),
        (ctl.integrate(f), j @ f.ravel()),
        (ctl.truncate(f), p @ f.ravel()),
        (ctl.extend(h), p.T @ h.ravel()),
        (ctl.restricted_nd(nd, h), p @ matrix @ p.T @ h.ravel()),
        (ctl.connecting_operator(nd), connecting),
        (ctl.harmonic_adjoint(graph, nd, dense.harmonics()[:, 1]), adjoints[:, 1]),
    ]:
        assert_allclose(np.ravel(ours), theirs.ravel(), atol=1e-11)


def test_adjoints_and_blagoveshchenskii(case, rng):
    graph, mu, nd = case
    (h, k), g = rng.normal(size=(2, T - 1, len(graph.boundary))), rng.normal(size=len(mu))
    wh, wk = (ctl.final_state(graph, mu, x, nd.dt) for x in (h, k))
    psi = ops.harmonic_basis(graph)[2]
    for left, right in [
        (
            ops.boundary_product(graph, ctl.restricted_nd(nd, h), k),
            ctl.restricted_nd_adjoint(nd, k),
        ),
        (ops.interior_product(mu, wh, g), ctl.final_state_adjoint(graph, mu, g, T, nd.dt)),
        (
            ops.interior_product(mu, wh, wk),
            (ctl.connecting_operator(nd) @ k.ravel()).reshape(k.shape),
        ),
        (ops.interior_product(mu, wh, psi[: len(mu)]), ctl.harmonic_adjoint(graph, nd, psi)),
    ]:
        assert_allclose(left, ops.boundary_product(graph, h, right), rtol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_unique_continuation_and_surjectivity(seed):
    rng, graph = np.random.default_rng(seed), gj.lattices.triangular(5, 5)
    graph = graph.replace(
        weights=rng.uniform(0.5, 1.5, len(graph.weights)), boundary_mu=rng.uniform(0.5, 2, 20)
    )
    mu, dense, depth = rough(graph, rng), Dense(graph), graph.depth
    # The traces at times -depth..depth of the free wave through (u(0), u(1)) vanish only for 0.
    step = 2 * np.eye(25) + 0.1 * dense.flow[:25] @ dense.extension / mu[:, None]
    u = {0: np.eye(50)[:25], 1: np.eye(50)[25:]}
    for t in range(1, depth + 1):
        u[t + 1], u[-t] = step @ u[t] - u[t - 1], step @ u[1 - t] - u[2 - t]
    traces = np.vstack([dense.extension[25:] @ u[t] for t in range(-depth, depth + 1)])
    assert np.linalg.matrix_rank(traces) == 50

    def rank(T):
        w = jax.jacfwd(lambda h: ctl.final_state(graph, mu, h, 0.3))(np.zeros((T - 1, 20)))
        return np.linalg.matrix_rank(w.reshape(25, -1))

    assert rank(depth) < 25 == rank(depth + 1)
    assert gj.check(graph).smallest_T == depth + 1


@pytest.mark.parametrize("horizon", [1, 2, 3])
def test_a_wave_that_the_boundary_misses_is_zero_in_a_cone(rng, horizon):
    graph = gj.lattices.triangular(5, 5)
    graph = graph.replace(weights=rng.uniform(0.5, 1.5, len(graph.weights)))
    # Every free wave, from time -horizon on.
    states, quiet = np.eye(50), np.zeros((50, 2 * horizon + 1, 20))
    waves = gj.solve_wave(graph, rough(graph, rng), quiet, 0.4, initial=np.split(states, 2, axis=1))
    silent = null_space(waves[..., 25:].reshape(50, -1).T, rcond=1e-11)
    sizes = abs(np.einsum("sk,stx->ktx", silent, waves[..., :25])).max(axis=0, initial=0)
    in_cone = abs(np.arange(-horizon, horizon + 1))[:, None] <= horizon - graph.levels + 1
    assert sizes[in_cone].max() < 1e-10
    assert (sizes.max() > 0.1) == bool(silent.size) == (horizon < graph.depth)


def test_a_wave_against_any_free_wave(case, rng):
    graph, mu, nd = case
    n, (f, flux) = len(mu), rng.normal(size=(2, 2 * T + 1, len(graph.boundary)))
    u = gj.solve_wave(graph, mu, f[None], nd.dt)[0]
    v = gj.solve_wave(graph, mu, flux[None], nd.dt, initial=rng.normal(size=(2, 1, n)))[0]
    with_flux = ops.boundary_product(graph, ctl.truncate(nd.apply(f)), ctl.integrate(flux))
    with_values = ops.boundary_product(graph, ctl.truncate(f), ctl.integrate(v[:, n:]))
    inside = ops.interior_product(mu, u[T, :n], v[T, :n])
    assert_allclose(nd.dt**2 * (with_flux - with_values), inside, rtol=1e-9)


def test_generic_edge_weights_give_full_rank(rng):
    graph = uneven()[0]
    for _ in range(3):
        graph = graph.replace(weights=rng.lognormal(0, 1, 40))
        basis = ops.harmonic_basis(graph)
        assert_allclose(basis.T, Dense(graph).harmonics(), atol=1e-12)
        assert ops.harmonic_rank(graph) == 16


def test_the_control_reaches_its_target():
    graph, mu = uneven()
    nd, psi = gj.nd_map(graph, mu, T), ops.harmonic_basis(graph)[3]
    assert_allclose(
        ctl.final_state(graph, mu, ctl.control_for(graph, nd, psi), nd.dt), psi[:16], atol=1e-11
    )


def test_the_algorithm_from_each_kind_of_data():
    graph, mu = uneven()
    spectrum, nd = gj.boundary_spectrum(graph, mu), gj.nd_map(graph, mu, T)
    assert_allclose(Dense(graph).algorithm(*Dense(graph).spectrum(mu), T, float(nd.dt)), mu)
    result = gj.reconstruct(graph, nd, gj.BoundaryControl())
    assert result.status == "ok" and error(result.mu, mu) < 1e-9
    for cut, exact in ((1e-9, True), (0.05, False)):
        found = ctl.recover_weights(graph, spectrum, gj.BoundaryControl(thresholds=(1e-9, cut)))
        assert (error(found, mu) < 1e-9) == exact


def test_experiment_2():
    graph, mu = gj.lattices.paper_experiment(2)
    spectrum = gj.boundary_spectrum(graph, mu)
    assert error(ctl.recover_weights(graph, spectrum), mu) < 1e-8
    errors = [error(ctl.recover_weights(graph, noisy(spectrum, seed=k)), mu) for k in range(20)]
    assert np.median(errors) < 27.81


def test_the_counterexample_gives_the_projection_and_says_so():
    graph, mu = counterexample()
    result = gj.reconstruct(graph, gj.boundary_spectrum(graph, mu), gj.BoundaryControl())
    assert_allclose(result.mu, mu.mean())
    assert_allclose(result.resolution, 0.5)
    assert result.status == "partial" and "projection" in result.status.codes
    assert not result.determined.any()


def test_too_small_a_horizon():
    graph = path(4)
    with pytest.raises(gj.InputError, match="T = 4 is too small.*at least 5"):
        gj.reconstruct(graph, gj.boundary_spectrum(graph, np.ones(4)), gj.BoundaryControl(T=4))
