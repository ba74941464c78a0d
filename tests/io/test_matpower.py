"""MATPOWER cases, which are programs."""

import numpy as np
import pytest
import scipy.io
from files import edges_of, saved
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax.io.graphs.matlab import variables_of

pytestmark = pytest.mark.filterwarnings("ignore:Parallel edges")
CASE = """function mpc = tiny
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 20; 2 1 0 0 0 0 1 1 0 20/sqrt(3); 3 2 0 0 0 0 1 1 0 20];
mpc.gen = [
  1 0 0 0 0 1 100 1;
  3 0 0 0 0 1 100 1; % it's running
];
mpc.branch = [
  1 2 0.01 1 0 0 0 0 0 0 1;
  2 1 0.01 1 0 0 0 0 0 0 1
  2, 3, 0.01, 0.25, 0, 0, 0, 0, 0, 0, 1;
];
mpc.bus_name = {'a % b'; 'it''s'; "c"};
"""
OHMS = """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, ~, BR_X] = idx_brch;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
mpc.branch(:, [3 BR_X]) = mpc.branch(:, [3 BR_X]) / (Vbase^2 / (mpc.baseMVA * 1e6));
"""


def read(code, **options):
    return gj.io.read_network(saved("g.m", CASE + code), **options)


@pytest.mark.parametrize(
    ("code", "weights"),
    [
        ("", [2, 4]),
        (OHMS, [80, 160]),
        ("z = 2; mpc.branch(end, 4) = z;", [2, 0.5]),
        ("define_constants;\nmpc.branch(1:2, BR_X) = [2 2]';", [1, 4]),
        ("mpc.branch(1, :) = [];", [1, 4]),
        ("mpc.branch(end + 1, :) = mpc.branch(3, :);", [2, 8]),
        ("if 0\n mpc = scaled(mpc(end));\nelse\n mpc.branch(3, 4) = 1;\nend", [2, 1]),
        ("%{\nmpc.branch = [];\n%}\nreturn\nmpc.branch = [];", [2, 4]),
        ("end\nfunction other\nmpc.branch = [];", [2, 4]),
        ("if mpc.baseMVA == 10, mpc.branch(1:2:3, 4) = ones(2, 1); else, x = y; end", [2, 1]),
        ("x = struct(); x.names = ['ab'; 'cd']; x.cost = [zeros(1, 2) nan]; # Octave's", [2, 4]),
    ],
    ids=range(11),
)
def test_statements_take_effect(code, weights):
    assert_allclose(list(edges_of(read(code)).values()), weights)


@pytest.mark.parametrize(
    "code",
    [
        "mpc = scale_branches(mpc);",
        "mpc.branch = mpc.branch * mpc.branch';",
        "mpc.branch(mpc.branch(:, 4) > 1, 4) = 1;",
        "for k = 1:3, mpc.branch(k, 4) = 1; end",
        "mpc.branch(:, 4) = [1 2];",
        "mpc.branch(0, 4) = 1;",
        "x = 1:1e12;",
        "mpc.extra = [1 2; 3];",
        "if 0",
    ],
    ids=range(9),
)
def test_other_code_is_refused_by_its_line(code):
    with pytest.raises(gj.InputError, match="g.m, line 14: .*savecase"):
        read(code)


def test_the_rules_of_arithmetic():
    found = variables_of("a = [1 -2 - 3, -2^2 2^-1 (4)]; b = [1 2]' .* [3 4] ./ 2;", {})
    assert found["a"].tolist() == [[1, -5, -4, 0.5, 4]] and found["b"].tolist() == [
        [1.5, 2],
        [3, 4],
    ]


def test_taps_status_and_generators():
    with pytest.warns(gj.Notice, match="taps of 1 transformers"):
        assert edges_of(read("mpc.branch(3, 9) = 1.25;")) == {"1-2": 2, "2-3": 3.2}
    with pytest.warns(gj.Notice, match="taps of 1 transformers"):
        table = saved("g.csv", "from,to,x,ratio\n1,2,0.5,0\n2,3,0.25,1.25\n")
        assert edges_of(gj.io.read_network(table, weight="1/x")) == {"1-2": 2, "2-3": 3.2}
    with pytest.warns(gj.Notice, match="out of service.*2-1"):
        assert edges_of(read("mpc.branch(2, 11) = 0;"))["1-2"] == 1
    for code in ("mpc.gen(2, :) = [];", "mpc.gen(2, 8) = 0;"):
        assert read(code, massless_loads=True).massless == (2, 3)


def test_a_series_capacitor_needs_its_massless_bus():
    capacitor = "mpc.branch(3, 4) = -0.1;"
    with pytest.raises(gj.InputError, match="branch 3: edge 2-3 .*--massless-loads"):
        read(capacitor)
    for options in ({"massless_loads": True}, {"massless": saved("m.csv", "vertex\n2\n")}):
        with pytest.warns(gj.Notice, match="2-3 has a negative weight"):
            graph = gj.Graph.from_network(read(capacitor, **options), sensors=[1])
        assert_allclose(gj.operators.stiffness_matrix(graph)[0, 1], -1 / (0.5 - 0.1))


def test_a_solved_case_has_renumbered_copies():
    outer, inner = ({"branch": np.array([[*ends, 0, 0.5]])} for ends in ((7, 9), (1, 2)))
    for case in (
        outer | {"order": {"state": "e", "int": inner}},
        inner | {"order": {"state": "i", "ext": outer}},
    ):
        scipy.io.savemat("g.mat", {"results": case})
        assert edges_of(gj.io.read_network("g.mat")) == {"7-9": 2}
    scipy.io.savemat("g.mat", {"before": outer, "after": inner})
    with pytest.raises(gj.InputError, match="several cases"):
        gj.io.read_network("g.mat")


def test_a_table_of_branches_with_their_status():
    rows = "1,2,0.5,1\n2,3,0.25,1\n1,3,0.1,0\n"
    with pytest.warns(gj.Notice, match="Lines 4 .* out of service, and were left out"):
        network = gj.io.read_network(saved("b.csv", "fbus,tbus,x,status\n" + rows), weight="1/x")
    assert edges_of(network) == {"1-2": 2, "2-3": 4}
    with pytest.warns(gj.Notice, match="out of service, and were kept"):
        assert len(gj.io.read_network(saved("e.csv", "u,v,w,status\n" + rows)).weights) == 3
    with pytest.raises(gj.InputError, match="the status is '2'"):
        gj.io.read_network(saved("b.csv", "fbus,tbus,x,status\n1,2,0.5,2\n"), weight="1/x")
