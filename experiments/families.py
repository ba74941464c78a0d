"""Random problems for the reliability study. Each family is a function of a generator and a kind
of noise. Modes at sensors, frequency responses and real time come from NumPy and SciPy."""

from typing import Any, NamedTuple

import jax
import laboratory
import networkx as nx
import nonlinear
import numpy as np
from earthquakes import earthquake
from problems import (
    as_built,
    chain,
    full_matrices,
    grid,
    integrated,
    mesh,
    natural_hertz,
    numpy_response,
    scipy_modes,
    tree,
)
from responses import record_problem

import gelfand_jax as gj


class Problem(NamedTuple):
    """`stated` is what the method is told, and `plan` what else the bound needs; with no plan there
    is no bound. `remark` goes into the table of trials. `others` are the true values of what
    else is sought, which are judged as the weights are."""

    graph: gj.Graph
    mu: np.ndarray
    data: Any
    noise: float
    method: Any = None
    stated: dict = {}  # noqa: RUF012
    plan: dict | None = None
    remark: str = ""
    others: dict = {}  # noqa: RUF012


def lattice(make, *shape):
    def build(rng):
        graph = make(*shape)
        return graph.replace(weights=rng.uniform(0.5, 1.5, len(graph.weights)))

    return build


def watched(make, sensors):
    """A NetworkX family with random edge weights, watched at random vertices."""

    def build(rng):
        shape = make(int(rng.integers(2**31)))
        weights = np.exp(rng.uniform(-1, 1, shape.number_of_edges()))
        chosen = rng.choice(len(shape), sensors, replace=False)
        return gj.Graph.from_edges(list(shape.edges), weights, sensors=chosen)

    return build


def near_twins(rng):
    """A mesh of 12 with two pairs of unwatched leaves, whose edges are 1 to 5% apart."""
    core, hubs = mesh(12, rng, 5), rng.choice(12, 2, replace=False).tolist()
    leaves = [(hub, 12 + 2 * k + side) for k, hub in enumerate(hubs) for side in (0, 1)]
    weights = np.outer(rng.uniform(0.5, 1.5, 2), [1, 1 + rng.uniform(0.01, 0.05)]).ravel()
    return gj.Graph.from_edges(
        core.edges + leaves, np.append(core.weights, weights), sensors=core.boundary
    )


def weights_for(graph, rng, most_contrast=10):
    return rng.uniform(1.5, most_contrast) ** rng.random(len(graph.interior))


def noisy(data, noise, rng, kind):
    return gj.add_noise(data, noise, jax.random.key(rng.integers(2**31)), kind)


def modes_of(graph, mu, count=None):
    if not graph.has_sensors:
        return gj.boundary_spectrum(graph, mu, count)
    return gj.Spectrum(*(x[:count] for x in scipy_modes(graph, mu)))


def modes(build, count=None, method=None, levels=(-4, -2)):
    def make(rng, kind):
        graph, noise = build(rng), 10 ** rng.uniform(*levels)
        mu = weights_for(graph, rng, 10 if method is None else 3)
        data = noisy(modes_of(graph, mu, count), noise, rng, kind)
        return Problem(graph, mu, data, noise, method, plan={"modes": count})

    return make


def unscaled(rng, kind):
    problem = modes(lambda rng: mesh(20, rng, 8))(rng, kind)
    scales = rng.lognormal(0, 1, (20, 1))
    data = gj.Spectrum(problem.data.eigenvalues, scales * problem.data.boundary_values)
    return problem._replace(
        data=data, method=gj.ModalFit(normalised=False), plan={"normalised": False}
    )


def uncertain(build):
    def make(rng, kind):
        graph, noise = build(rng), 10 ** rng.uniform(-3, -2)
        mu, stated = weights_for(graph, rng, 4), {"edge_std": rng.uniform(0.02, 0.2)}
        eigenvalues, shapes = scipy_modes(as_built(graph, stated["edge_std"], rng), mu)
        data = gj.Spectrum(eigenvalues, shapes * rng.lognormal(0, 0.02, shapes.shape[1]))
        stated["gain_std"] = 0.02
        return Problem(graph, mu, noisy(data, noise, rng, kind), noise, None, stated, {})

    return make


def nd_map(method=None, levels=(-4, -2)):
    def make(rng, kind):
        graph, noise = lattice(gj.lattices.rectangular, 5, 4)(rng), 10 ** rng.uniform(*levels)
        exact = gj.nd_map(graph, mu := weights_for(graph, rng, 3), 8)
        return Problem(
            graph, mu, noisy(exact, noise, rng, kind), noise, method, {}, {"like": exact}
        )

    return make


def scheme(build):
    """Two impulses in the wave scheme."""

    def make(rng, kind):
        graph, noise = build(rng), 10 ** rng.uniform(-4, -2)
        mu, b = weights_for(graph, rng, 3), len(graph.boundary)
        masses, _, stiffness, index = full_matrices(graph, mu)
        dt, rows = 0.25 / natural_hertz(graph, mu)[1], [index[x] for x in graph.boundary]
        force, field = np.zeros((2, 2, 120, len(mu)))
        force[:, 1:3, :] = np.eye(len(mu))[rng.choice(rows, 2, replace=False), None] * [[1], [-1]]
        for t in range(1, 119):
            push = (force[:, t] - field[:, t] @ stiffness) / np.diag(masses)
            field[:, t + 1] = 2 * field[:, t] - field[:, t - 1] + dt**2 * push
        signals = {"force": force[..., rows], "displacement": field[..., rows].reshape(2, -1, b)}
        like = gj.Recording(**signals, dt=dt, continuous=False)
        data = noisy(gj.Recording(**signals, dt=dt), noise, rng, kind)
        return Problem(graph, mu, data, noise, plan={"like": like})

    return make


def real_time(build):
    """The noise is additive."""

    def make(rng, kind):
        graph, mu, damping, data, noise = record_problem(build, rng, rng.integers(3), 30)
        return Problem(graph, mu, data, noise, plan={"like": data, "damping": damping})

    return make


def free_decay(rng, kind):
    graph, noise = chain(6, rng, 4), 10 ** rng.uniform(-3, -2)
    low, high = natural_hertz(graph, mu := weights_for(graph, rng, 3))
    damping, dt = gj.Damping.from_ratio(0.01, low, high), 1 / (8 * high)
    start = rng.normal(size=12)
    motion = integrated(graph, mu, lambda t: np.zeros((len(t), 4)), dt, 300, damping, 0, start, 1)[
        1
    ]
    data = gj.Recording(displacement=motion[None], dt=dt)
    return Problem(graph, mu, noisy(data, noise, rng, kind), noise)


def responses(build, edge_std=None):
    def make(rng, kind):
        graph, noise = build(rng), 10 ** rng.uniform(-3, -1.7)
        mu, built = weights_for(graph, rng, 3), as_built(graph, edge_std or 0, rng)
        low, high = natural_hertz(built, mu)
        damping = gj.Damping.from_ratio(rng.uniform(0.01, 0.04), low, high)
        hertz, drives = np.linspace(0.5 * low, 1.1 * high, 160), graph.boundary[:2]
        values = numpy_response(built, mu, hertz, drives, damping, 2)
        exact = gj.FrequencyResponse(hertz, values, drives, quantity="acceleration")
        plan = {"like": exact, "damping": damping}
        data = noisy(exact, noise, rng, kind)
        return Problem(graph, mu, data, noise, None, {"edge_std": edge_std}, plan)

    return make


def unknown_springs(rng, kind):
    """A tower of 3 to 8 in any units, watched at every floor and driven at one. Its springs differ
    by up to 7 times, and are given as 1."""
    n, (spring, mass) = int(rng.integers(3, 9)), 10 ** rng.uniform([0, -1], [7, 4])
    graph = chain(n, rng, list(range(n))).replace(weights=1.0, ground={0: 1.0})
    ground, *springs = spring * 7 ** rng.random(n)
    built, mu = (
        graph.replace(weights=springs, ground={0: ground}),
        mass * weights_for(graph, rng, 3),
    )
    low, high = natural_hertz(built, mu)
    damping = gj.Damping.from_ratio(rng.uniform(0.01, 0.04), low, high)
    hertz, drives = np.linspace(0.5 * low, 1.1 * high, 160), [int(rng.integers(n))]
    values = numpy_response(built, mu, hertz, drives, damping, 2)
    data = gj.FrequencyResponse(hertz, values, drives, quantity="acceleration")
    truths = {"edges": springs, "ground": [ground]}
    return Problem(
        graph, mu, noisy(data, 0.02, rng, kind), 0.02, None, {"edge_std": np.inf}, others=truths
    )


def small_mesh(rng):
    return mesh(16, rng, 8)


def random_tree(n, sensors):
    return watched(lambda s: nx.random_labeled_tree(n, seed=s), sensors)


STRIP, CONTROL, SQUARE = gj.LayerStripping(), gj.BoundaryControl(), gj.lattices.rectangular
# name: (maker, its share of the problems)
RIGHT = {
    "modes: square 120": (modes(lattice(SQUARE, 12, 10)), 1),
    "modes: triangular 56": (modes(lattice(gj.lattices.triangular, 8, 7)), 2),
    "modes: hexagonal 56, lowest 20": (modes(lattice(gj.lattices.hexagonal, 7, 3), 20), 2),
    "modes: mesh 100, 30 sensors": (modes(lambda rng: mesh(100, rng)), 1),
    "modes: mesh 40, 8 sensors": (modes(lambda rng: mesh(40, rng, 8)), 2),
    "modes: small world 40, 8 sensors": (
        modes(watched(lambda s: nx.connected_watts_strogatz_graph(40, 4, 0.2, seed=s), 8)),
        1,
    ),
    "modes: hubs 40, 8 sensors": (
        modes(watched(lambda s: nx.barabasi_albert_graph(40, 2, seed=s), 8)),
        1,
    ),
    "modes: tree 40, 8 sensors": (modes(random_tree(40, 8)), 1),
    "modes: tree 24, 6 sensors, lowest 10": (modes(random_tree(24, 6), 10), 2),
    "modes: tree 12, 2 sensors": (modes(random_tree(12, 2)), 2),
    "modes: ring 12, 2 sensors": (modes(watched(lambda _: nx.cycle_graph(12), 2)), 2),
    "modes: near-twins": (modes(near_twins), 2),
    "modes: mesh 20, unscaled": (unscaled, 3),
    "modes: tower 8, uncertain edges and gains": (uncertain(lambda rng: chain(8, rng, 6)), 2),
    "modes: mesh 16, uncertain edges and gains": (uncertain(lambda rng: mesh(16, rng, 10)), 2),
    "stripping: tree 30, its leaves": (modes(lambda rng: tree(30, rng), None, STRIP, (-7, -4)), 3),
    "stripping: mesh 16, 8 sensors": (modes(small_mesh, None, STRIP, (-7, -4)), 3),
    "control: modes of square 20": (modes(lattice(SQUARE, 5, 4), None, CONTROL, (-8, -5)), 2),
    "control: ND map of square 20": (nd_map(CONTROL, (-8, -5)), 2),
    "NDFit: modes of square 20": (modes(lattice(SQUARE, 5, 4), None, gj.NDFit(), (-5, -3)), 1),
    "ND map: square 20": (nd_map(), 2),
    "scheme: mesh 16": (scheme(small_mesh), 1),
    "scheme: near-twins": (scheme(near_twins), 1),
    "real time: grid 12": (real_time(lambda rng: grid(3, 4, rng, 4)), 1),
    "free decay: tower 6": (free_decay, 1),
    "earthquake: tower of 3 to 8": (earthquake, 5),
    "responses: tree 16, 5 sensors": (responses(random_tree(16, 5)), 1),
    "responses: near-twins": (responses(near_twins), 1),
    "responses: mesh 16, uncertain edges": (responses(small_mesh, 0.05), 2),
    "responses: tower of 3 to 8, unknown springs": (unknown_springs, 5),
}


def with_fault(spoil, build=small_mesh, **stated):
    """`spoil(graph, mu, rng)` gives the modes of a network that is not as described."""

    def make(rng, kind):
        graph, noise = build(rng), 10 ** rng.uniform(-3, -2)
        mu = weights_for(graph, rng, 3)
        data = noisy(gj.Spectrum(*spoil(graph, mu, rng)), noise, rng, kind)
        return Problem(graph, mu, data, noise, None, stated)

    return make


def edges_off(std):
    return lambda graph, mu, rng: scipy_modes(as_built(graph, std, rng), mu)


def one_edge(graph, mu, rng):
    factors = np.where(np.arange(len(graph.weights)) == rng.integers(len(graph.weights)), 1.3, 1)
    return scipy_modes(graph.replace(weights=factors * graph.weights), mu)


def one_gain(graph, mu, rng):
    eigenvalues, shapes = scipy_modes(graph, mu)
    shapes[:, rng.integers(shapes.shape[1])] *= 1.05
    return eigenvalues, shapes


def hidden_ground(graph, mu, rng):
    return scipy_modes(graph.replace(ground=0.2 * np.eye(len(mu))[rng.integers(len(mu))]), mu)


def asymmetric(graph, mu, rng):
    """Each coupling acts 10% differently on its two ends, as losses make it in a power grid."""
    _, _, stiffness, index = full_matrices(graph, mu)
    skew = np.triu(rng.normal(0, 0.05, stiffness.shape), 1)
    change = stiffness * (skew - skew.T)
    eigenvalues, shapes = np.linalg.eig((stiffness + change - np.diag(change.sum(1))) / mu[:, None])
    shapes = shapes.real / np.sqrt(mu @ shapes.real**2)
    return eigenvalues.real, shapes[[index[x] for x in graph.boundary]].T


def hysteretic(rng, kind):
    """A loss factor that is the same at every frequency, which no dashpot gives."""
    graph, noise = chain(6, rng, 4), 10 ** rng.uniform(-3, -2)
    low, high = natural_hertz(graph, mu := weights_for(graph, rng, 3))
    masses, _, stiffness, _ = full_matrices(graph, mu)
    hertz, rows = np.linspace(0.5 * low, 1.1 * high, 160), list(graph.boundary)
    system = (1 + 0.04j) * stiffness - (2 * np.pi * hertz)[:, None, None] ** 2 * masses
    values = np.linalg.inv(system)[:, rows][:, :, rows[:2]]
    data = gj.FrequencyResponse(hertz, values, rows[:2], quantity="displacement")
    return Problem(graph, mu, noisy(data, noise, rng, kind), noise)


WRONG = {
    "edges 1% off, not stated": (with_fault(edges_off(0.01)), 1),
    "edges 15% off, stated as 5%": (with_fault(edges_off(0.15), edge_std=0.05), 0.5),
    "one edge 30% off": (with_fault(one_edge), 0.5),
    "one gain 5% off": (with_fault(one_gain), 0.5),
    "grounding left out": (with_fault(hidden_ground), 0.5),
    "asymmetric K, edges stated at 30%": (
        with_fault(asymmetric, lambda rng: chain(6, rng, 6), edge_std=0.3),
        1,
    ),
    "hysteretic damping": (hysteretic, 0.5),
}


def in_laboratory(test, count, stated, among=None):
    """With `count` blemishes, drawn from those that this test can have. Without the tutorial's
    flags, the edges are exact in half of the problems, and stated to be 10% off in the others."""

    def make(rng, kind):
        choices = among or laboratory.TESTS[test][1]
        blemishes = [choices[k] for k in np.sort(rng.choice(len(choices), count, replace=False))]
        known = stated or ({"edge_std": 0.1} if kind == "additive" else {})
        remark = " and ".join(blemish.__name__ for blemish in blemishes)
        return Problem(*laboratory.measured(test, blemishes, known, rng), None, known, None, remark)

    return make


FLAGS = {"": {}, ", tutorial's flags": laboratory.TUTORIAL}
LABORATORY = {
    f"lab: {test}, {name}{flags}": (in_laboratory(test, count, stated), share)
    for test, share in (("response", 2.5), ("blow", 2), ("random force", 0.75))
    for count, name in ((1, "one blemish"), (2, "two blemishes"))
    for flags, stated in FLAGS.items()
}


def not_linear(rng, kind):
    """Its noise is always additive."""
    tower = nonlinear.tower(rng)
    data = tower.record(tower.mu, rng)
    return Problem(
        tower.graph, tower.mu, data, nonlinear.NOISE, None, tower.stated, None, tower.remark
    )


LABORATORY["lab: friction or a cubic spring"] = (not_linear, 5)
HELD_OUT = {
    f"held out: {blemish.__name__}{flags}": (in_laboratory("response", 1, stated, [blemish]), 0.5)
    for blemish in laboratory.HELD_OUT
    for flags, stated in FLAGS.items()
}
FAMILIES = RIGHT | WRONG | LABORATORY | HELD_OUT
