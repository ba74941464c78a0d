"""Stiffness matrices from finite elements, and negative edges beside massless vertices."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax.graph.definiteness import stays_stable

pytestmark = pytest.mark.filterwarnings("ignore:The rows of", "ignore:Edge .* has a negative")
MU = np.array([1.1, 0.8, 1.4, 0.9, 1.2, 0.6])


def beam(elements, held=2, length=0.25):
    """Euler and Bernoulli's, with a deflection and a rotation at each node."""
    scale = np.diag([1, length, 1, length])
    unit = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    stiffness = np.zeros((2 * elements + 2,) * 2)
    for k in range(0, 2 * elements, 2):
        stiffness[k : k + 4, k : k + 4] += 400 / length**3 * scale @ unit @ scale
    return stiffness[held:, held:]


def beam_modes(stiffness, mu):
    """By Guyan's reduction to the deflections."""
    coupling = stiffness[::2, 1::2]
    reduced = stiffness[::2, ::2] - coupling @ np.linalg.solve(stiffness[1::2, 1::2], coupling.T)
    eigenvalues, shapes = scipy.linalg.eigh(reduced, np.diag(mu))
    return eigenvalues, shapes.T


def watched(stiffness, sensors):
    network = gj.Network.from_matrix(stiffness, massless=range(1, len(stiffness), 2))
    return gj.Graph.from_network(network, sensors=sensors)


def noisy_modes(stiffness, mu, nodes, rng):
    eigenvalues, shapes = beam_modes(stiffness, mu)
    return gj.Spectrum(*(x * rng.normal(1, 1e-3, x.shape) for x in (eigenvalues, shapes[:, nodes])))


def test_a_cantilever_from_its_matrix_market_file(rng, tmp_path):
    scipy.io.mmwrite(tmp_path / "k.mtx", sp.coo_array(beam(6)))
    (tmp_path / "rotations.csv").write_text("vertex\n2\n4\n6\n8\n10\n12\n")
    network = gj.io.read_network(tmp_path / "k.mtx", massless=tmp_path / "rotations.csv")
    graph = gj.Graph.from_network(network, sensors=[3, 7, 11])
    result = gj.reconstruct(graph, noisy_modes(beam(6), MU, [1, 3, 5], rng))
    assert result.status.ok and np.all(np.abs(result.mu - MU) < 4 * result.std)
    assert_allclose(result.mu, MU, rtol=0.02)


def test_the_uncertainty_of_a_matrix_is_one_factor(rng):
    graph, modes = watched(beam(6), [2, 6, 10]), noisy_modes(1.08 * beam(6), MU, [1, 3, 5], rng)
    refused = gj.reconstruct(graph, modes, effort="quick")
    assert not refused.determined.any() and "stiffness matrix" in " ".join(refused.hints)
    result = gj.reconstruct(graph, modes, edge_std=0.1)
    assert result.status.ok and "edges" not in result.fitted
    assert_allclose(result.fitted["stiffness_factor"].value, 1.08, rtol=3e-3)
    assert_allclose(result.mu, MU, rtol=0.02)
    for call in (
        lambda: gj.reconstruct(graph, modes, edge_std=np.full(len(graph.edges), 0.1)),
        lambda: gj.changes(graph, [modes, modes], what="edges"),
        lambda: gj.nd_map(graph, MU, 4),
    ):
        with pytest.raises(gj.InputError, match="are no springs"):
            call()


def test_the_response_of_a_free_beam(rng):
    stiffness, hertz = beam(5, held=0), np.linspace(3, 200, 150)
    masses, s = np.diag(np.kron(MU, [1, 0])), 2j * np.pi * hertz[:, None, None]
    exact = (
        s**2 * np.linalg.inv((1 + 3e-5 * s) * stiffness + (s + s**2) * masses)[:, [0, 4, 10], :1]
    )
    data = gj.FrequencyResponse(
        hertz, exact * rng.normal(1, 0.01, exact.shape), [0], quantity="acceleration"
    )
    result = gj.reconstruct(watched(stiffness, [0, 4, 10]), data)
    assert result.status.ok and np.all(np.abs(result.mu - MU) < 4 * result.std)


def test_the_modes_follow_a_traced_factor():
    graph = watched(beam(6), [10])

    def lowest(factor):
        scaled = graph.replace(weights=factor * graph.weights, ground=factor * graph.ground)
        return gj.boundary_spectrum(scaled, MU).eigenvalues[0]

    assert_allclose(jax.jit(jax.value_and_grad(lowest))(1.0), beam_modes(beam(6), MU)[0][0], 1e-8)


def test_one_beam_in_each_format(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    whole, stiffness = beam(3, held=0), beam(3)
    whole[[0, 1], [0, 1]] = 1e36
    lower = np.argwhere(np.tril(whole)).tolist()
    freedoms = [f"{k // 2},{(2, 6)[k % 2]}" for k in range(8)]
    Path("job.mtx").write_text(
        "".join(f"{freedoms[i]}, {freedoms[j]}, {whole[i, j]:.15e}\n" for i, j in lower)
    )
    Path("job.sti").write_text("".join(f"{j} {i} {whole[i, j]:.15e}\n" for i, j in lower))
    with pytest.warns(gj.Notice, match="holds 0Y, 0RZ still"):
        network = gj.io.read_network("job.mtx")
    assert network.vertices[:3] == ("1Y", "1RZ", "2Y")
    with pytest.warns(gj.Notice, match="holds 0, 1 still"):
        triplets = gj.io.read_network("job.sti")
    gj.io.write_graph("k.csv", gj.Graph.from_network(triplets, sensors=[2]))
    for found in (network, triplets, gj.io.read_network("k.csv")):
        graph = gj.Graph.from_network(found, sensors=found.vertices[:1])
        assert_allclose(gj.operators.stiffness_matrix(graph), stiffness, atol=1e-8)


def test_a_matrix_that_cannot_stand():
    with pytest.raises(gj.InputError, match="not positive semidefinite"):
        gj.Network.from_matrix(beam(3) - 3000 * np.eye(6))
    # With one mass, a free beam can turn about it.
    with pytest.raises(gj.InputError, match="massless vertices can move"):
        gj.Network.from_matrix(beam(2, held=0), massless=range(1, 6))


def test_a_series_capacitor_beside_a_massless_bus():
    edges, weights = [(1, 2), (2, 3), (3, 4), (1, 4)], [10, 5, -10, 2]
    with pytest.raises(gj.InputError, match="edge 3-4"):
        gj.Graph.from_edges(edges, weights, sensors=[1, 2])
    graph = gj.Graph.from_edges(edges, weights, sensors=[1, 2], massless=[4])
    merged = gj.Graph.from_edges([(1, 2), (2, 3), (1, 3)], [10, 5, 1 / 0.4], sensors=[1, 2])
    assert_allclose(gj.reconstruct(graph, gj.boundary_spectrum(merged, MU[:3])).mu, MU[:3])
    assert_allclose(*(jax.jit(gj.operators.stiffness_matrix)(x) for x in (graph, merged)))
    assert gj.check(graph).interior == 3


def test_stability_is_that_of_the_reduced_matrix(rng):
    ends, verdicts = np.argwhere(np.triu(np.ones((6, 6)), 1)), []
    for _ in range(60):
        weights, massless = rng.normal(0.8, 1, 15), rng.permutation(6) < rng.integers(4)
        coupling = sp.coo_array((weights, ends.T), (6, 6)).toarray()
        whole = np.diag((coupling + coupling.T).sum(axis=1)) - coupling - coupling.T
        side = whole[~massless][:, massless]
        inner = np.linalg.solve(whole[massless][:, massless], side.T)
        lowest = np.linalg.eigvalsh(whole[~massless][:, ~massless] - side @ inner)[0]
        verdicts.append(stays_stable(ends, weights, massless))
        assert verdicts[-1] == (lowest > -1e-9)
    assert 10 < sum(verdicts) < 50


def test_a_wrong_modulus_is_named_with_its_factor(rng):
    graph, modes = watched(beam(6), [2, 6, 10]), noisy_modes(1.08 * beam(6), MU, [1, 3, 5], rng)
    (hint,) = gj.reconstruct(graph, modes).hints
    assert "the factor on the stiffness matrix should be 1.0" in hint
