import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import noisy, tangled, uneven, uniform
from numpy.testing import assert_allclose
from problems import path
from reference import Dense

import gelfand_jax as gj
from gelfand_jax.graph import stencil


@pytest.mark.parametrize("case", [uneven, lambda: tangled(0), lambda: tangled(1)])
def test_against_the_dense_transcription(case, rng):
    graph, mu = case()
    dense, dt = Dense(graph), float(gj.stable_step(graph, mu))
    eigenvalues, values = dense.spectrum(mu)
    assert 3.5 < dt**2 * eigenvalues[-1] < 3.9
    f = rng.normal(size=(2, 9, dense.b))
    expected = np.array([dense.wave(mu, shot, dt) for shot in f])
    assert_allclose(gj.solve_wave(graph, mu, f, dt), expected, atol=1e-12)
    assert_allclose(gj.boundary_response(graph, mu, f, dt), expected[..., dense.n :], atol=1e-12)
    spectrum = gj.boundary_spectrum(graph, mu)
    assert_allclose(spectrum.eigenvalues, eigenvalues, atol=1e-12)
    assert_allclose(abs(spectrum.boundary_values), abs(values), atol=1e-10)
    matrix = dense.nd_matrix(eigenvalues, values, 4, dt)
    assert_allclose(matrix @ f[0].ravel(), expected[0, :, dense.n :].ravel(), atol=1e-11)
    for nd in (gj.nd_map(graph, mu, 4), gj.nd_map_from_spectrum(graph, spectrum, 4)):
        assert np.linalg.norm(nd.matrix() - matrix) < 1e-12 * np.linalg.norm(matrix)


def test_modes_of_a_path_are_cosines():
    spectrum, k = gj.boundary_spectrum(path(8), np.full(8, 2.0), modes=5), np.arange(5)
    assert_allclose(spectrum.eigenvalues, 1 - np.cos(np.pi * k / 8), atol=1e-14)
    expected = np.cos(np.pi * k / 16) / np.sqrt(np.where(k, 8, 16))
    assert_allclose(abs(spectrum.boundary_values[:, 0]), expected)


def test_lowest_modes_of_a_large_grid():
    spectrum = gj.boundary_spectrum(gj.lattices.rectangular(80, 80), np.ones(6400), modes=6)
    line = 2 - 2 * np.cos(np.pi * np.arange(3) / 80)
    assert_allclose(spectrum.eigenvalues, np.sort(np.add.outer(line, line).ravel())[:6], atol=1e-12)
    assert_allclose(abs(spectrum.boundary_values[0]), 1 / 80)


def test_forces_obey_newton_however_small_the_motion(rng):
    graph, mu = path(3, [0, 1, 2]).replace(weights=1e12), np.array([1, 2, 3]) * 1e12
    force = rng.normal(size=(1, 12, 3))
    u = np.asarray(gj.record(graph, mu, force, 0.5).response[0])
    balance = mu * np.diff(u, 2, axis=0) / 0.25 + u[1:-1] @ np.asarray(
        gj.operators.stiffness_matrix(graph)
    )
    assert_allclose(balance, force[0, 1:-1], atol=1e-12)


def test_substeps_are_a_finer_run(rng):
    graph, mu = uneven()
    f = rng.normal(size=(2, 5, 16))
    f[:, 0] = 0
    fine = np.apply_along_axis(lambda x: np.interp(np.arange(9) / 2, np.arange(5), x), 1, f)
    coarse = gj.boundary_response(graph, mu, f, 0.9, substeps=2)
    assert_allclose(coarse, gj.boundary_response(graph, mu, fine, 0.45)[:, ::2], atol=1e-12)


def test_32_bits_and_vmap(rng):
    graph, mu = uneven()
    f, mus = rng.normal(size=(2, 9, 16)), np.stack([mu, 2 * mu])
    single = gj.boundary_response(graph, mu.astype("f4"), f.astype("f4"), 0.4)
    batch = jax.vmap(lambda mu: gj.boundary_response(graph, mu, f, 0.4))(mus)
    assert single.dtype == np.float32
    assert_allclose(single, batch[0], atol=1e-4)
    assert_allclose(batch[1], gj.boundary_response(graph, mus[1], f, 0.4))


def test_an_unstable_step_is_refused_with_the_limit():
    graph, mu = uniform()
    limit, f = 2 / np.sqrt(4 + 2 * np.sqrt(2)), np.ones((2, 9, 16))
    assert np.isfinite(gj.boundary_response(graph, mu, f, 0.999 * limit)).all()
    with pytest.raises(gj.InputError, match=f"largest stable step is {limit:.6g}"):
        gj.boundary_response(graph, mu, f, 1.001 * limit)
    with pytest.raises(gj.InputError, match=f"{limit:.6g}"):
        gj.nd_map_from_spectrum(graph, gj.boundary_spectrum(graph, mu), 4, dt=1.0)
    with pytest.raises(Exception, match=f"largest stable step is {limit:.6g}"):
        jax.jit(gj.boundary_response)(graph, mu, f).block_until_ready()


def test_gradient_memory_is_only_the_traces():
    graph = gj.lattices.rectangular(100, 100)
    graph = gj.Graph.from_edges(graph.edges, 0.2, sensors=[0, 50])
    gradient = jax.jit(jax.grad(lambda mu, f: (gj.boundary_response(graph, mu, f) ** 2).sum()))
    arguments = jnp.ones(len(graph.interior)), jnp.ones((1, 5000, 2))
    scratch = gradient.lower(*arguments).compile().memory_analysis().temp_size_in_bytes
    kept = jax.vjp(lambda mu: gj.boundary_response(graph, mu, arguments[1]), arguments[0])[1]
    history = 8 * 5000 * 10_000
    assert max(scratch, sum(leaf.nbytes for leaf in jax.tree.leaves(kept))) < 0.02 * history


@pytest.mark.parametrize("kind", ["relative", "additive"])
def test_noise(kind):
    values = np.geomspace(0.1, 10, 4000).reshape(2000, 2)
    clean = gj.Spectrum(np.ones(2000), values)
    scale = values if kind == "relative" else np.sqrt(np.mean(values**2))
    first, again, other = (noisy(clean, 0.01, seed, kind).boundary_values for seed in (0, 0, 1))
    assert np.std((first - values) / scale) == pytest.approx(0.01, rel=0.05)
    assert (first == again).all() and (first != other).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g, mu: gj.boundary_spectrum(g, mu[1:]), "one value for each interior"),
        (lambda g, mu: gj.boundary_spectrum(g, mu * np.arange(16)), "mu at vertex 0 is 0"),
        (lambda g, mu: gj.boundary_spectrum(g, mu, modes=17), "only 16"),
        (lambda g, mu: gj.boundary_response(g, mu, np.ones((9, 16))), "shots, steps"),
        (lambda g, mu: gj.nd_map(g, mu, 0), "T is 0"),
        (lambda g, mu: gj.nd_map_from_spectrum(g, gj.boundary_spectrum(g, mu, 5), 4), "incomplete"),
        (lambda g, mu: gj.Spectrum(mu, np.ones((3, 16))), "transposed"),
        (lambda g, mu: gj.Spectrum([np.inf], [[1]]), "finite"),
        (lambda g, mu: gj.NDMap(np.ones((4, 2, 2))), "2T"),
        (lambda g, mu: gj.Recording(neumann=np.ones((1, 2, 3))), "either"),
        (lambda g, mu: gj.boundary_spectrum(path(6000), np.ones(6000)), "limit is 5000"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(gj.InputError, match=message):
        call(*uniform())


def test_slices_on_a_large_lattice_give_what_gathers_do(rng, monkeypatch):
    monkeypatch.setattr(stencil, "BANDED_FROM", 0)
    graph = gj.lattices.triangular(3, 25)
    graph = graph.replace(weights=rng.uniform(0.5, 1.5, len(graph.weights)))
    mu = rng.uniform(1, 2, 75)
    assert len(stencil.stencil_of(graph._topology).band_edges) == 3
    source = rng.normal(size=(12, 56))
    found = gj.boundary_response(graph, mu, source[None], 0.4)[0]
    np.testing.assert_allclose(found, Dense(graph).wave(mu, source, 0.4)[:, 75:], atol=1e-12)
