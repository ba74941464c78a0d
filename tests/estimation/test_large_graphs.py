"""The ways that large graphs are fitted, on graphs just large enough to take them."""

import jax
import numpy as np
import pytest
from cases import noisy
from problems import error, full_matrices, grid, mesh, scipy_modes, struck_mesh
from reference import Dense

import gelfand_jax as gj
from gelfand_jax.estimation import smooth
from gelfand_jax.estimation.correlation import correlation_of, has_tone
from gelfand_jax.estimation.matrix_free import _conjugate_gradients
from gelfand_jax.graph.stencil import coefficients_of, stencil_of
from gelfand_jax.likelihoods.modal import builder as modal
from gelfand_jax.likelihoods.wave import filters
from gelfand_jax.likelihoods.wave.preconditioner import Sharpener
from gelfand_jax.likelihoods.wave.schedules import content_of
from gelfand_jax.likelihoods.wave.trapping import trapped_modes

GRAPH = mesh(240, np.random.default_rng(0), 10)
X, Y = GRAPH.positions.T


def lowest(mu, rng):
    return gj.Spectrum(
        *(x[:10] * rng.normal(1, 0.002, x[:10].shape) for x in scipy_modes(GRAPH, mu))
    )


def test_sparse_solves_give_what_dense_ones_do(rng, monkeypatch):
    groups = (2 * X).astype(int) * 2 + (2 * Y).astype(int)
    data = lowest(mu := np.array([1.0, 1.5, 0.7, 1.2])[groups], rng)
    dense = gj.reconstruct(GRAPH, data, gj.ModalFit(restarts=0), groups=groups, gain_std=0.01)
    monkeypatch.setattr(modal, "SPARSE_FROM", 0)
    monkeypatch.setattr(modal, "SIZE_LIMIT", 0)
    monkeypatch.setattr(modal, "SPARSE_UNKNOWNS", 100)
    sparse = gj.reconstruct(GRAPH, data, groups=groups, gain_std=0.01)
    assert sparse.status.ok and np.abs((sparse.mu - mu) / sparse.std).max() < 4
    assert np.abs((sparse.mu - dense.mu) / dense.std).max() < 0.1
    np.testing.assert_allclose(sparse.std, dense.std, rtol=0.05)
    with pytest.raises(gj.InputError, match="groups or with a smooth prior"):
        gj.reconstruct(GRAPH, data)


def test_a_smooth_prior(rng):
    graph = gj.lattices.rectangular(14, 14)
    x, y = (graph.positions[:196].T - 0.5) * np.pi / 14
    mu = np.exp(0.3 * np.cos(x) - 0.2 * np.cos(x) * np.cos(2 * y))
    result = gj.reconstruct(graph, noisy(gj.boundary_spectrum(graph, mu, 8), 0.002), smooth=4)
    assert result.status.ok and error(result.mu, mu) < 0.1 * error(np.ones(196), mu)
    assert np.abs((result.mu - mu) / result.std).max() < 4
    with pytest.raises(gj.InputError, match="cannot go with groups"):
        gj.reconstruct(graph, gj.boundary_spectrum(graph, mu, 8), smooth=4, groups=[[0, 1]])


def test_error_bars_allow_for_the_patterns_that_are_left_out(rng, monkeypatch):
    monkeypatch.setattr(smooth, "MOST_PATTERNS", 40)
    shape = grid(12, 15, rng, 5)
    laplacian = full_matrices(shape.replace(weights=1.0), np.ones(180))[2]
    eigenvalues, patterns = np.linalg.eigh(laplacian)
    stds = (1 + eigenvalues[1:] * 5**2 / 8) ** -2
    field = patterns[:, 1:] @ (stds * rng.normal(size=179)) * 180**0.5 / np.linalg.norm(stds)
    graph = gj.Graph.from_edges(shape.edges, shape.weights, sensors=range(0, 180, 4))
    mu = np.exp(0.1 * field)
    data = noisy(gj.Spectrum(*(x[:8] for x in scipy_modes(graph, mu))), 0.003)
    result = gj.reconstruct(graph, data, gj.ModalFit(prior_std=0.1, restarts=0), smooth=5)
    assert result.status.ok and 0.6 < np.sqrt(np.mean(((result.mu - mu) / result.std) ** 2)) < 1.3
    with pytest.raises(gj.InputError, match="leaves over 40 patterns free.* Try [3-6] edges"):
        gj.reconstruct(graph, data, smooth=1)


def test_the_noise_is_seen_under_a_pulse_that_fills_every_band(rng, monkeypatch):
    graph, source = gj.lattices.rectangular(36, 36), np.zeros((8, 128, 144))
    source[np.arange(8), 1:4, 18 * np.arange(8) + 9] = [1, -2, 1]
    clean = np.asarray(gj.record(graph, np.ones(1296), source, 0.5).response)
    noise = 0.01 * clean.std() * rng.normal(size=clean.shape)
    wide = filters.Filter(6.0, 1.0, 0, filters.LONG_DELAY)
    whole = wide.apply(clean + noise)
    monkeypatch.setattr(filters, "LARGE_RECORD", 0)
    np.testing.assert_allclose(wide.apply(clean + noise), whole, atol=1e-12)
    share = content_of(clean + noise, "displacement").noise_shares(np.array([6.0]))[0]
    assert 0.5 < share / ((wide.apply(noise) ** 2).sum() / (whole**2).sum()) < 2


@pytest.mark.slow
def test_a_long_record_of_a_pulse_with_no_low_band(rng):
    graph, source = gj.lattices.rectangular(36, 36), np.zeros((8, 400, 144))
    x, y = graph.positions[:1296].T / 36
    mu = (1 + 0.4 * np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.03)) * rng.normal(1, 0.05, 1296)
    source[np.arange(8), 1:4, 9 + 18 * np.arange(8)] = [1, -2, 1]
    result = gj.reconstruct(graph, noisy(gj.record(graph, mu, source, 0.5), 0.01, kind="additive"))
    assert result.status.ok and error(result.mu, mu) < 0.02
    assert 0.88 < np.mean(np.abs(result.mu - mu) < 1.96 * result.std) < 0.99


def pulses_at(graph, mu, steps, dt):
    source = np.zeros((4, steps, len(graph.boundary)))
    source[np.arange(4), 1:4, np.arange(4) * (len(graph.boundary) // 4)] = [1, -2, 1]
    return noisy(gj.record(graph, mu, source, dt), 0.01, kind="additive")


@pytest.mark.slow
def test_a_record_of_trapped_modes_is_given_up_with_advice(rng, monkeypatch):
    grid_ = gj.lattices.rectangular(20, 20)
    for steps in (20, 200):
        assert trapped_modes(pulses_at(grid_, rng.normal(1, 0.05, 400), steps, 0.5)) is None
    monkeypatch.setattr("gelfand_jax.likelihoods.wave.builder.LONG_RUN", 0)
    monkeypatch.setattr("gelfand_jax.estimation.solvers.JACOBIAN_ENTRIES", 0)
    graph, mu = mesh(900, rng), rng.lognormal(0, 0.2, 900)
    data, seen = pulses_at(graph, mu, 220, 0.8 * gj.stable_step(graph, mu)), []
    result = gj.reconstruct(graph, data, progress=seen.append)
    assert result.status == "doubtful" and "trapped" in result.hints[0]
    assert seen[-1].attempt == 0 and "given up" in result.log[-1]


@pytest.fixture
def optimised():
    """The other tests compile with few optimisations, which makes long waves ten times slower."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(("seed", "is_solved"), [(3, False), (6, True), (13, True)])
def test_no_weight_of_an_irregular_mesh_is_confidently_wrong(seed, is_solved):
    """The first descent ends with one trapped mode out of tune. The second mesh has stiff vertices
    that are far less well determined than their neighbours. The third is right, though its
    descent leaves a faint tone."""
    rng = np.random.default_rng(seed)
    graph, mu, data = struck_mesh(mesh(46**2, rng, jitter=0.25, longest=2.2), 331, rng)
    result = gj.reconstruct(graph, data)
    assert not (result.determined & (np.abs(result.mu - mu) > 6 * result.std)).any()
    assert result.status.ok if is_solved else "trapped" in result.hints[0]


def test_a_tone_in_one_trace_of_many_is_found(rng):
    traces = rng.normal(size=(2000, 400)) * rng.lognormal(0, 0.5, (2000, 1))
    silence, decay = 0 * traces, np.exp(-np.arange(400) / 50)
    assert not has_tone(traces, silence) and not has_tone(traces * decay, silence)
    traces[7] += traces[7].std() * np.sin(1.1 * np.arange(400))
    assert has_tone(traces, silence) and not correlation_of(traces, 0.0).is_certain


@pytest.mark.parametrize(
    ("slip", "is_out_of_tune"), [(0.03, False), (0.2, False), (3, True), (9, True)]
)
def test_only_a_mode_that_is_out_of_tune_counts_as_a_tone(rng, slip, is_out_of_tune):
    """The model's phase slips by so many radians over the record. Each slip is far above noise."""
    time = np.linspace(0, 1, 400)[None]
    predicted = 200 * np.sin((440 + slip) * time)
    residuals = predicted - 200 * np.sin(440 * time) + rng.normal(size=time.shape)
    assert has_tone(residuals, 0 * predicted)
    assert has_tone(residuals, predicted) == is_out_of_tune


@pytest.mark.parametrize("seed", range(10))
def test_a_refit_is_not_ended_by_stiff_directions(seed):
    """They hold the first steps back, which looks like rest."""
    rng = np.random.default_rng(seed)
    curvatures = np.concatenate([np.geomspace(1e8, 1e10, 30), np.linspace(1e4, 2e4, 970)])
    pulled, start = np.sqrt(curvatures) * rng.normal(size=1000), rng.choice([-0.2, 0.2], 1000)
    found = _conjugate_gradients(lambda v: curvatures * v, lambda v: v, pulled, start, 400)
    assert found.has_rested and error(found.x, pulled / curvatures) < 30


@pytest.mark.parametrize("soft", [0, 5, 970])
def test_a_stiff_direction_costs_a_refit_one_step_even_in_32_bits(rng, soft):
    """The smaller problems run out of directions, which must do no harm."""
    curvatures = np.concatenate([np.geomspace(1e5, 1e8, 30), np.linspace(1e4, 2e4, soft)])
    pulled = np.sqrt(curvatures) * rng.normal(size=len(curvatures))
    start, products = rng.choice([-0.2, 0.2], len(curvatures)), []

    def normal(v):
        products.append(v)
        return (curvatures * v).astype("f4").astype("f8")

    found = _conjugate_gradients(normal, lambda v: v, pulled, start, 400)
    assert found.has_rested and error(found.x, pulled / curvatures) < 5 and len(products) < 60


def test_a_refit_that_passes_through_zero_shows_that_it_is_still_moving(rng):
    curvatures = np.append(np.geomspace(1e7, 1e9, 999), 3e6)
    pulled, start = np.sqrt(curvatures) * rng.normal(size=1000), rng.choice([-0.2, 0.2], 1000)

    def refit(pull, steps):
        rhs = np.append(pulled[:-1], pull)
        return _conjugate_gradients(lambda v: curvatures * v, lambda v: v, rhs, start, steps)

    # This pull on the slowest unknown cancels what is left of its start when the refit ends.
    pull = -curvatures[-1] * refit(0.0, 400).x[-1]
    found = refit(pull, 400)
    left = abs(found.x[-1] - pull / curvatures[-1])
    assert found.has_rested and 3 * abs(found.x[-1]) < left < abs(found.move[-1])
    np.testing.assert_allclose(found.move, found.x - refit(pull, found.steps - 5).x)


def test_graphs_of_one_size_have_few_shapes(rng):
    graphs = [mesh(60, rng, 12) for _ in range(40)]
    arrays = (jax.tree.leaves((coefficients_of(g), stencil_of(g._topology))) for g in graphs)
    assert len({tuple(x.shape for x in leaves) for leaves in arrays}) <= 4


def test_check_promises_no_stripping_that_is_refused():
    report = gj.check(gj.Graph.from_edges([(x, x + 1) for x in range(1200)], sensors=[0]))
    assert "layer stripping stops at a depth" in str(report) and not report.undetermined


@pytest.mark.parametrize("terms", [8, 9])
def test_the_preconditioner_is_its_series_in_the_symmetric_operator(terms, rng):
    dense, n = Dense(GRAPH), len(GRAPH.interior)
    stiffness = -dense.flow[:n] @ dense.extension
    scale = rng.uniform(0.5, 1.5, n) / np.diag(stiffness)
    coefficients, gradient = rng.normal(size=terms), rng.normal(size=n)
    dimness = rng.uniform(0.5, 2, n)
    values, vectors = np.linalg.eigh(np.sqrt(np.outer(scale, scale)) * stiffness)
    series = (vectors * np.polynomial.chebyshev.chebval(values / 2 - 1, coefficients)) @ vectors.T
    network = coefficients_of(GRAPH), stencil_of(GRAPH._topology)
    found = Sharpener(*network, scale, coefficients, dimness)(gradient)
    np.testing.assert_allclose(found, dimness * (series @ (dimness * gradient)), atol=1e-11)
