"""Matrices as finite-element codes export them, with their supports."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from files import edges_of, saved

import gelfand_jax as gj

# A chain 1-2-3, whose first vertex hangs on a spring from the support 4.
FLOATING = np.array([[9.0, -2, 0, -7], [-2, 5, -3, 0], [0, -3, 3, 0], [-7, 0, 0, 7]])


def read(matrix, /, **options):
    scipy.io.mmwrite("k.mtx", sp.coo_array(matrix))
    return gj.io.read_network("k.mtx", index_base=1, **options)


def with_diagonal(value, cleared=()):
    """`cleared` are the axes along which the support has lost its couplings."""
    matrix = FLOATING.copy()
    for axis in cleared:
        np.moveaxis(matrix, axis, 0)[3] = 0
    matrix[3, 3] = value
    return matrix


def bordered(rows, corner):
    return np.block([[FLOATING, np.transpose(rows)], [np.array(rows), np.array(corner)]])


def is_the_chain(network):
    return edges_of(network) == {"1-2": 2, "2-3": 3} and network.ground.tolist() == [7, 0, 0]


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (with_diagonal(1e8), "huge diagonal entry"),
        (with_diagonal(1, [0, 1]), "row of the identity"),
        (with_diagonal(1, [0]), "row of the identity"),
        (bordered([[0, 0, 0, 1]], [[0]]), r"multiplier \(5\)"),
        (bordered([[0, 0, 0, -1e9]], [[-1e-3]]), r"multiplier \(5\)"),
        (bordered([[0, 0, 0, 5]] * 2, [[-5, 5], [5, -5]]), r"multiplier \(5, 6\)"),
    ],
)
def test_a_support_is_part_of_the_wall(matrix, words):
    with pytest.warns(gj.Notice, match=f"{words} holds 4 still"):
        assert is_the_chain(read(matrix))


@pytest.mark.parametrize("matrix", [with_diagonal(7e4), with_diagonal(7, [0, 1])])
def test_the_user_decides_on_what_only_may_be_a_support(matrix):
    with pytest.warns(gj.Notice, match="entry of 4 .*--supports drop"):
        assert read(matrix).vertices == read(matrix, supports="keep").vertices == (1, 2, 3, 4)
    with pytest.warns(gj.Notice, match="holds 4 still"):
        assert is_the_chain(read(matrix, supports="drop"))


def test_what_is_no_support():
    assert len(read(FLOATING + 1e9 * np.eye(4)).vertices) == 4
    with pytest.warns(gj.Notice, match="diagonal of the adjacency"):
        assert len(read([[0, 2, 0], [2, 0, 0], [0, 0, 1]]).vertices) == 3
    with pytest.raises(gj.InputError, match="Row 5 .*ties several"):
        read(bordered([[0, 1, -1, 0]], [[0]]))
    with pytest.raises(gj.InputError, match="stiffness matrix"):
        gj.Network.from_matrix(bordered([[0, 0, 0, 5]] * 2, [[-5, 5], [5, -5]]))


def test_the_shapes_may_list_a_support():
    modes = saved("m.csv", "eigenvalue,4,2\n1,0,0.5\n")
    with pytest.warns(gj.Notice, match="holds 4 still|at supports were not used: 4") as seen:
        graph, found = gj.io.read_problem(read(with_diagonal(1e8)), modes)
    assert (len(seen), graph.boundary, found.boundary_values.tolist()) == (2, (2,), [[0.5]])


def test_a_matrix_that_could_be_either_kind():
    matrix = [[1, 0.25], [0.25, 1]]
    with pytest.warns(gj.Notice, match="read as one of stiffness.*--matrix adjacency"):
        assert (
            edges_of(read(matrix)) == edges_of(read(matrix, matrix="stiffness")) == {"1-2": -0.25}
        )
    loops = read(matrix, matrix="adjacency")
    assert edges_of(loops) == {"1-2": 0.25} and not loops.ground.any()
    with pytest.warns(gj.Notice, match="read as one of adjacency"):
        assert edges_of(read(np.ones((2, 2)))) == {"1-2": 1}
    with pytest.raises(gj.InputError, match="matrix is 'mass'"):
        read(matrix, matrix="mass")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("u,v\n1,2\n", {"index_base": 0}),
        ("u,v\n1,2\n", {"matrix": "stiffness"}),
        (",a,b\na,0,1\nb,1,0\n", {"index_base": 0}),
        (",a,b\na,0,1\nb,1,0\n", {"reversed": "add"}),
    ],
)
def test_a_choice_with_no_effect_says_so(text, options):
    with pytest.warns(gj.Notice, match=f"{next(iter(options))} .* has no effect"):
        assert gj.io.read_network(saved("g.csv", text), **options).weights.tolist() == [1]


@pytest.mark.filterwarnings("ignore:.*holds 4 still")
def test_every_table_may_list_a_support():
    ground = saved("g.csv", "vertex,ground\n4,9\n3,1\n")
    with pytest.warns(gj.Notice, match="at supports were not used: 4"):
        network = read(with_diagonal(1e8), ground=ground)
    with pytest.warns(gj.Notice, match="at supports were not used: 4"):
        graph = gj.io.read_graph(network, sensors=saved("s.csv", "vertex\n4\n3\n"))
    assert (graph.boundary, graph.ground.tolist()) == ((3,), [7, 0, 1])
    for owner in (network, graph):
        with pytest.warns(gj.Notice, match="at supports were not used: 4"):
            mu = gj.io.read_weights(saved("mu.csv", "vertex,mu\n4,0\n2,5\n1,6\n3,7\n"), owner)
        assert mu.tolist() == [6, 5, 7]
    with pytest.raises(gj.InputError, match="unknown label '5'"):
        gj.io.read_weights(saved("mu.csv", "vertex,mu\n5,1\n"), graph)
    rows = "".join(f"{hz},3,{at},{hz * (at == 3)},0\n" for hz in (1, 2) for at in (4, 3))
    path = saved("r.csv", "frequency_hz,drive,sensor,real,imag\n" + rows)
    with pytest.warns(gj.Notice, match="were not used: 4"):
        found = gj.io.read_data(path, graph, quantity="displacement")
    assert found.values.ravel().tolist() == [1, 2]
