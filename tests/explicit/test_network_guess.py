import networks
import numpy as np
import pytest
from networks import from_edges, grounded, match, spectrum

from gelfand_jax.errors import InputError
from gelfand_jax.explicit import vertex_basis
from gelfand_jax.explicit.network_guess import guess_network


def disguised(network, rng):
    """The network in other units, with its sensors in another order."""
    stiffness, mass = 10 ** rng.uniform(-9, 9, 2)
    sensors = rng.permutation(network.sensors)
    return networks.Network(stiffness * network.stiffness, mass * network.mu, sensors)


def guess_of(network, rng, noise=0.0, given=None):
    """The guess from modes in a random order, with random signs."""
    eigenvalues, shapes = spectrum(network, rng, noise)
    order, signs = rng.permutation(len(shapes)), rng.choice([-1, 1], (len(shapes), 1))
    return guess_network(eigenvalues[order], signs * shapes[order], given)


def chain(n, rng, sensors):
    edges = [(x, x + 1) for x in range(n - 1)]
    return from_edges(edges, rng.uniform(0.5, 1.5, n - 1), rng.uniform(0.5, 1.5, n), sensors)


def stiffness_of(guess):
    return guess.matrix * np.sqrt(np.outer(guess.mu, guess.mu))


def assert_exact(network, guess):
    order = match(network, guess.edges, guess.sensors)
    assert order is not None and not len(guess.doubtful) and not guess.free.any()
    stiffness = network.stiffness[np.ix_(order, order)]
    tolerance = 1e-9 * stiffness.max()
    np.testing.assert_allclose(guess.mu, network.mu[order], rtol=1e-9)
    np.testing.assert_allclose(stiffness_of(guess), stiffness, atol=tolerance)
    np.testing.assert_allclose(guess.ground, stiffness.sum(axis=1), atol=tolerance)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_the_experiments_of_the_paper(number, rng, monkeypatch):
    # No choice has to be taken back here, and trying takes most of the time.
    monkeypatch.setattr(vertex_basis, "ROUNDS", 0)
    network = disguised(networks.paper(number), rng)
    guess = guess_of(network, rng)
    assert_exact(network, guess)
    assert not guess.ground.any()
    assert set(guess.sensors) == set(range(len(set(network.sensors))))


@pytest.mark.parametrize(
    ("family", "size"),
    [
        ("grid", (6, 7)),
        ("triangles", (6, 7)),
        ("hexagons", (5, 3)),
        ("cut_grid", (6, 6)),
        ("cut_triangles", (6, 6)),
        ("tree", 30),
        ("mesh", 36),
    ],
)
def test_each_family(family, size, rng):
    network = disguised(networks.FAMILIES[family](rng, size), rng)
    assert_exact(network, guess_of(network, rng))

    guess = guess_of(network, rng, 1e-3)
    order = match(network, guess.edges, guess.sensors)
    assert order is not None and not guess.ground.any() and not guess.free.any()
    assert 0.7e-3 < guess.noise < 1.4e-3
    np.testing.assert_allclose(guess.mu, network.mu[order], rtol=0.1)
    true = (network.stiffness / np.sqrt(np.outer(network.mu, network.mu)))[np.ix_(order, order)]
    assert 0.3 < np.std((guess.matrix - true) / guess.std) < 2


def test_a_mixture_that_passes_the_test_is_taken_back(rng, monkeypatch):
    network = networks.cut_grid(np.random.default_rng([0, 3]))
    assert_exact(network, guess_of(network, rng))
    monkeypatch.setattr(vertex_basis, "ROUNDS", 0)
    guess = guess_of(network, rng)
    assert match(network, guess.edges, guess.sensors) is None


def test_only_the_last_choices_are_tried_again(rng, monkeypatch):
    monkeypatch.setattr(vertex_basis, "RETRIED", 12)
    network = networks.cut_grid(np.random.default_rng([0, 3]))
    assert_exact(network, guess_of(network, rng))


def test_least_squares_undoes_a_small_rotation(rng):
    network = networks.triangles(rng, (5, 5))
    order = np.append(network.sensors, np.setdiff1d(np.arange(25), network.sensors))
    matrix = network.stiffness[np.ix_(order, order)] / np.diag(network.stiffness).mean()
    rotation, triangle = np.linalg.qr(np.eye(9) + rng.normal(0, 0.03, (9, 9)))
    turn = np.eye(25)
    turn[16:, 16:] = rotation * np.sign(np.diag(triangle))
    found = vertex_basis.sparsified(turn @ matrix @ turn.T, 16)
    np.testing.assert_allclose(found, matrix, atol=1e-9)


def test_units_and_order_do_not_change_a_noisy_guess(rng):
    eigenvalues, shapes = spectrum(networks.triangles(rng, (5, 6)), rng, 3e-3)
    modes, columns = rng.permutation(len(shapes)), rng.permutation(shapes.shape[1])
    first = guess_network(eigenvalues, shapes)
    second = guess_network(1e7 * eigenvalues[modes], 1e-4 * shapes[modes][:, columns])
    order = np.append(columns, np.arange(len(columns), len(modes)))
    np.testing.assert_allclose(second.matrix / 1e7, first.matrix[np.ix_(order, order)], atol=1e-6)
    np.testing.assert_allclose(second.mu / 1e8, first.mu[order], rtol=1e-6)


def test_noisy_columns_at_one_vertex_are_one_sensor(rng):
    network = chain(6, rng, [5, 0, 5, 2, 0])
    guess = guess_of(network, rng, 0.01, given=0.01)
    assert guess.sensors.tolist() == [0, 1, 0, 2, 1] and guess.noise == 0.01
    assert match(network, guess.edges, guess.sensors) is not None


def test_an_edge_near_the_noise_is_doubtful(rng):
    """The data are exact, so the stated noise alone sets the standard errors."""
    network = from_edges([(0, 1), (1, 2), (0, 2)], [1, 1, 0.013], np.ones(3), range(3))
    guess = guess_of(network, rng, given=0.002)
    assert guess.edges.tolist() == [[0, 1], [1, 2]] and guess.doubtful.tolist() == [[0, 2]]


def test_grounding_at_sensors_is_found(rng):
    network = disguised(grounded(networks.grid(rng, (4, 5)), {0: 0.7, 1: 0.4}), rng)
    assert_exact(network, guess_of(network, rng))
    assert np.count_nonzero(guess_of(network, rng, 1e-3).ground) == 2


def test_hidden_grounding_frees_only_the_weights_of_its_group(rng):
    network = grounded(chain(7, rng, [3, 6]), {0: 1.0})
    guess = guess_of(network, rng)
    order = match(network, guess.edges, guess.sensors)
    assert order is not None and sorted(order[guess.free]) == [0, 1, 2]
    np.testing.assert_allclose(guess.mu[~guess.free], network.mu[order][~guess.free], rtol=1e-9)
    # The default is another network with the same spectrum, grounded at the sensor.
    assert np.flatnonzero(guess.ground).tolist() == [0]
    np.testing.assert_allclose(stiffness_of(guess).sum(axis=1), guess.ground, atol=1e-9)


@pytest.mark.parametrize(("n", "sensors"), [(2, [0]), (4, range(4)), (25, [0])])
def test_chains_with_few_or_many_hidden_vertices(n, sensors, rng):
    network = chain(n, rng, sensors)
    assert_exact(network, guess_of(network, rng))


def test_a_single_vertex():
    guess = guess_network(np.zeros(1), np.array([[0.5]]))
    assert guess.mu.tolist() == [4.0] and not len(guess.edges) and not guess.ground.any()


def test_modes_that_no_sensor_sees_give_free_weights():
    """Of the three leaves of a star, one is watched. The other two look like a single one."""
    star = from_edges([(0, 1), (0, 2), (0, 3)], np.ones(3), np.ones(4), [1])
    for eigenvalues, shapes in (spectrum(star), (np.arange(3.0), np.eye(3, 1))):
        guess = guess_network(eigenvalues, shapes)
        assert guess.free[-1] and guess.mu[-1] == pytest.approx(guess.mu[0])


def test_hard_data_still_give_a_guess(rng):
    network = networks.mesh(rng, 30)
    for eigenvalues, shapes in (
        spectrum(network, rng, 0.03),
        spectrum(network._replace(sensors=network.sensors[:3])),
        (rng.normal(size=20), rng.normal(size=(20, 5))),
    ):
        guess = guess_network(eigenvalues, shapes)
        assert all(np.isfinite(part).all() for part in guess) and (guess.mu > 0).all()
        np.testing.assert_allclose(
            np.linalg.eigvalsh(guess.matrix), np.sort(eigenvalues), atol=1e-9
        )


def test_shapes_that_cannot_be_a_complete_spectrum_are_refused():
    with pytest.raises(InputError, match="Column 1 of the shapes is zero"):
        guess_network(np.arange(2.0), np.array([[1.0, 0], [1, 0]]))
    with pytest.raises(InputError, match="3 different vertices, but there are only 2 modes"):
        guess_network(np.arange(2.0), np.array([[1.0, 0, 1], [0, 1, 1]]))


def test_matching_keeps_the_sensors_fixed(rng):
    network = chain(4, rng, [0, 2])
    edges = [(0, 3), (3, 1), (1, 2)]
    np.testing.assert_array_equal(match(network, edges, [0, 1]), [0, 2, 3, 1])
    assert match(network, edges, [1, 0]) is None
    assert match(network, edges[:2], [0, 1]) is None
