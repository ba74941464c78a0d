import json
import zipfile
from functools import partial
from pathlib import Path

import h5py
import jax
import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import gelfand_jax as gj
from gelfand_jax.io.files import writing

CLEAN = "u,v,w\n7,S\u00fcd,0.001\nS\u00fcd,b c,2.5\n"
EXPECTED = {(frozenset(["7", "S\u00fcd"]), 0.001), (frozenset(["S\u00fcd", "b c"]), 2.5)}
CHAIN = gj.Network.from_edges([(1, 2), (2, 3)], [2.0, 3.0])
ADJACENCY = np.array([[0, 2.0, 0], [2, 0, 3], [0, 3, 0]])


def saved(content, name="file.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


def edges_of(network):
    pairs = zip(network.ends, network.weights.tolist(), strict=True)
    return {(frozenset(network.vertices[x] for x in ends), w) for ends, w in pairs}


HABITS = [
    lambda t: t.replace("u,v,w", " Source , TARGET ,Weight"),
    lambda t: t.replace("0.001", "1.0D-03"),
    lambda t: t.replace("7,", "7.0,"),
    lambda t: t.replace("\n", ",note\n"),
    lambda t: t.replace("\n", "\n\n,,\n", 2),
    lambda t: "Lines, as measured\n" + t,
    lambda t: "# a comment\n" + t + "% another\n",
]
DIALECTS = [str, lambda t: t.replace(",", "\t"), lambda t: t.replace(",", ";").replace(".", ",")]


@pytest.mark.parametrize("seed", range(40))
def test_tables_as_people_save_them(seed):
    rng, text = np.random.default_rng(seed), CLEAN
    for habit in HABITS:
        text = habit(text) if rng.random() < 0.5 else text
    text = DIALECTS[seed % 3](text).replace("\n", rng.choice(["\n", "\r\n", "\r"]))
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
    assert edges_of(gj.io.read_network(saved(text.encode(encoding)))) == EXPECTED


def test_other_forms_of_edge_lists():
    with pytest.warns(gj.Notice, match="Windows-1252"):
        assert edges_of(gj.io.read_network(saved(CLEAN.encode("cp1252")))) == EXPECTED
    for text in (
        "1 2 2\n2  3 3\n",
        "# w u v\n2 1 2\n3 2 3\n",
        "1,2,2\n2,1,2\n3,2,3\n2,3,3\n",
        "1 2 2,0\n2 3 3,0\n",
    ):
        assert edges_of(gj.io.read_network(saved(text, "g.txt"))) == edges_of(CHAIN)
    assert gj.io.read_network(saved("a b\nb c\n")).weights.tolist() == [1, 1]
    assert gj.io.read_network(saved("u,v,x\n1,2,4\n"), weight="x").weights.tolist() == [4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("u,v,w\n", "no rows"),
        ("u,v,w\n1,2,1\n2,3,\n", "line 3: column 3 \\(w\\) has no value"),
        ("u,v,w\n1,2,nan\n", "line 2.*not a finite number"),
        ("u,v,w\n1,2,-4\n", "line 2: edge 1-2 has the weight -4"),
        ("u,v,w\n1,2,1,5\n", "line 2: there are 4 cells"),
        ("u\tv\tw\n1\t2\t1,500\n", "line 2.*ambiguous"),
        ("u;v;w\n1;2;1.500\n2;3;0,25\n", "line 2.*ambiguous"),
        ("u,v,reactance\n1,2,3\n", "--weight reactance"),
        ("left,right\n1,2\n2,3\n", "line 1.*header"),
        ("v,w\nb,1.5\n", "line 2.*looks like a weight"),
        ("1 2 1\n2 3\n3 4 1\n", "line 2"),
        ("0,1,1\nu,v,w\n1,2,1\n", "line 1.*above the header"),
        (b"\x80\x04pickle", "binary"),
        pytest.param("1,2\n" * 40 + "3\0", "binary", id="a stray zero byte"),
    ],
)
def test_bad_edge_lists(text, message):
    with pytest.raises(gj.InputError, match=f"file.csv.*{message}"):
        gj.io.read_network(saved(text))


def test_other_tools_graphs():
    shape = nx.Graph([(1, 2, {"weight": 2.0}), (2, 3, {"weight": 3.0})])
    nx.write_graphml(shape, "g.graphml")
    nx.write_gml(shape, "g.gml")
    scipy.io.mmwrite("g.mtx", sp.coo_array(ADJACENCY))
    scipy.io.savemat("g.mat", {"A": sp.csc_array(ADJACENCY), "other": np.eye(2)})
    with h5py.File("dense.mat", "w", userblock_size=512) as file:
        file["K"] = np.diag(ADJACENCY.sum(axis=1)) - ADJACENCY
    with h5py.File("sparse.mat", "w", userblock_size=512) as file:
        matrix = sp.csc_array(ADJACENCY)
        file["A/data"], file["A/ir"], file["A/jc"] = matrix.data, matrix.indices, matrix.indptr
        file["A"].attrs["MATLAB_sparse"] = 3
    for name in ("g.graphml", "g.gml", "g.mtx", "g.mat", "dense.mat", "sparse.mat"):
        base = None if name.endswith("ml") else 1
        assert edges_of(gj.io.read_network(name, index_base=base)) == edges_of(CHAIN)
    assert gj.io.read_network("g.mtx", index_base=0).vertices == (0, 1, 2)
    with pytest.warns(gj.Notice, match="vertices 1 to 3"):
        gj.io.read_network("g.mtx")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["g.csv", "g.graphml", "g.gml", "g.mtx"])
def test_damage_never_gives_a_traceback(name, rng):
    shape = nx.path_graph(3)
    writers = {
        "csv": lambda: saved(CLEAN, name),
        "mtx": lambda: scipy.io.mmwrite(name, sp.coo_array(ADJACENCY)),
    }
    writers.get(name[2:], lambda: getattr(nx, f"write_{name[2:]}")(shape, name))()
    whole, refused = Path(name).read_bytes(), 0
    for _ in range(30):
        cut = rng.integers(len(whole))
        try:
            gj.io.read_network(saved(whole[:cut] + rng.bytes(2) + whole[cut + 5 :], name))
        except gj.InputError as error:
            refused += str(error).startswith(name)
    assert refused >= 5


def test_absurd_sizes_and_pickles_are_refused():
    with pytest.raises(gj.InputError, match="declares 9e.*limit"):
        gj.io.read_network(
            saved(
                "%%MatrixMarket matrix coordinate real general\n9000000000 9000000000 1\n1 2 1\n",
                "g.mtx",
            )
        )
    with zipfile.ZipFile("huge.npz", "w") as archive, archive.open("kernel.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**13,)}
        )
    np.savez("objects.npz", labels=np.array([1, "a"], object))
    np.savez("future.npz", format_version=2)
    for name, message in (
        ("huge.npz", "declares"),
        ("objects.npz", "pickle"),
        ("future.npz", "version is 2"),
    ):
        with pytest.raises(gj.InputError, match=message):
            gj.io.read_problem(CHAIN, name)


AWKWARD = [
    "=1+1",
    "-x",
    "'=y",
    "#3",
    "a;b",
    'say "hi"',
    "007",
    "$\\bad$",
    "a,b",
    "\u03bc",
    "% z",
    "v",
]


@pytest.mark.parametrize("seed", range(4))
def test_round_trips_match_columns_by_label(seed):
    rng = np.random.default_rng(seed)
    labels = rng.permutation(AWKWARD if seed % 2 else np.arange(-3, 9)).tolist()
    edges, weights = list(zip(labels, labels[1:], strict=False)), rng.random(11) + 0.1  # noqa: RUF007
    graph = gj.Graph.from_edges(edges, weights, sensors=labels[:5], ground={labels[2]: 0.5})
    gj.io.write_graph("g.csv", graph, boundary="s.csv", ground="k.csv")
    gj.io.write_weights("mu.csv", graph, mu := rng.random(12) + 0.1)
    again = gj.io.read_graph(gj.io.read_network("g.csv", ground="k.csv"), sensors="s.csv")
    assert again == graph
    assert_array_equal(gj.io.read_weights("mu.csv", again), mu)
    assert "\n=" not in Path("mu.csv").read_text(encoding="utf-8")
    flipped = gj.Graph.from_edges(edges, sensors=labels[4::-1])
    signals = rng.normal(size=(2, 3, 5, 5))
    spectrum = gj.Spectrum(rng.random(3), signals[0, :, 0])
    for name in ("d.csv", "d.npz", "d.mat"):
        gj.io.write_data(name, graph, spectrum)
        assert gj.io.read_problem(gj.io.read_network("g.csv"), name)[1] == spectrum
        assert_array_equal(
            gj.io.read_data(name, flipped).boundary_values, spectrum.boundary_values[:, ::-1]
        )
    for name in ("d.npz", "d.mat"):
        gj.io.write_data(name, graph, gj.NDMap(signals[0], 0.3))
        assert gj.io.read_data(name, flipped) == gj.NDMap(signals[0, :, ::-1, ::-1], 0.3)
        gj.io.write_data(
            name,
            graph,
            recording := gj.Recording(force=signals[0], displacement=signals[1], dt=2, substeps=3),
        )
        assert gj.io.read_data(name, graph) == recording


def test_spectrum_tables():
    graph, data = gj.io.read_problem(
        CHAIN, saved("Eigenvalues\nMode;Frequency (Hz);3.0;1;Note\n1;2;0,5;-1;fine\n")
    )
    assert graph.boundary == (3, 1) and data.boundary_values.tolist() == [[0.5, -1]]
    assert data.eigenvalues[0] == pytest.approx(16 * np.pi**2)
    for text, message in [
        ("frequency,1\n2,0.3\n", "no unit"),
        ("eigenvalue,1,9\n2.5,0.3,0.1\n", "Unknown label '9'"),
        ("eigenvalue,1,1\n2,0.3,0.1\n", "twice"),
        ("1.5,0.3\n", "no column named eigenvalue"),
    ]:
        with pytest.raises(gj.InputError, match=message):
            gj.io.read_problem(CHAIN, saved(text))


def test_results_in_each_format():
    labels, numbers = ("=a", "$\\bad$", "c"), jax.numpy.array([1 / 3, 2, np.nan])
    graph = gj.Graph.from_edges([labels[:2], labels[1:]], sensors=["=a"])
    result = gj.Result(
        numbers,
        numbers / 7,
        numbers < 1,
        gj.Status(np.int32(1)),
        np.nan,
        0.1,
        numbers,
        None,
        numbers,
        labels,
        "a method",
        (),
        ("done",),
        (),
    )
    for name in ("r.csv", "r.json", "r.mat", "r.graphml"):
        gj.io.write_result(name, graph, result)
        found = gj.io.read_result(name)
        assert tuple(found.pop("vertex")) == labels
        for column, values in found.items():
            assert_array_equal(values, getattr(result, column))
    assert Path("r.csv").read_text().endswith("c,nan,,false\n")
    resaved = gj.io.read_result(saved("vertex;mu;std;determined\na;1,5;0,25;TRUE\n"))
    assert [column[0] for column in resaved.values()] == ["a", 1.5, 0.25, True]
    assert json.loads(Path("r.json").read_text())["mu"][2] is None
    gj.plot.result(graph, result).savefig("labels_are_not_math.png")


def test_a_failed_write_changes_nothing():
    with pytest.raises(ZeroDivisionError), writing(saved("old")) as scratch:
        scratch.write_text("half")
        raise ZeroDivisionError
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("file.csv", "old")]


def test_modes_as_a_test_gives_them():
    text = (
        "frequency_hz,frequency_hz_std,1,3,1_std,3_std\n"
        "2,0.01,0.3+0.4j,(0.6 + 0.8i),0.1,0.2\n"
        "3,0.02,,-1e-1j,,0.3\n"
        "4,0.01,0.2,NaN,0.1,\n"
    )
    graph, data = gj.io.read_problem(CHAIN, saved(text))
    assert_allclose(abs(data.boundary_values), [[0.5, 1], [np.nan, 0.1], [0.2, np.nan]])
    assert_allclose(data.eigenvalue_std / data.eigenvalues, [0.01, 0.04 / 3, 0.005], rtol=1e-4)
    assert_array_equal(data.boundary_std, [[0.1, 0.2], [0, 0.3], [0.1, 0]])
    for name in ("d.csv", "d.npz", "d.mat"):
        gj.io.write_data(name, graph, data)
        jax.tree.map(partial(assert_allclose, atol=1e-15), gj.io.read_data(name, graph), data)
    graph, alone = gj.io.read_problem(CHAIN, saved("frequency_hz\n1.5\n2.5\n"))
    assert alone.boundary_values.shape == (2, 0)
    for name in ("d.csv", "d.npz", "d.mat"):
        gj.io.write_data(name, graph, alone)
        assert gj.io.read_data(name, graph) == alone
    for text, message in [
        ("eigenvalue,1,3\n2,0.1,0.2\n3,0.1\n", "line 3.*ends after cell 2"),
        ("eigenvalue,1,3\n2,0.1,0.2\n,0.1,0.2\n", "line 3.*no value"),
        ("eigenvalue,1,3,1_std\n2,0.1,0.2,0.1\n", "3 and 3_std go together"),
        ("eigenvalue,frequency_hz_std,1\n2,0.1,0.2\n", "unit of its column"),
        ("frequency_hz,1,3\nHz,m,m\n2,0.1,0.2\n", "line 2.*move them into the header"),
        ("frequency_hz,real,imag\n2,0.1,0.2\n", "no column is named sensor"),
    ]:
        with pytest.raises(gj.InputError, match=message):
            gj.io.read_problem(CHAIN, saved(text))
    with pytest.warns(gj.Notice, match="no value at all for 3"):
        gj.io.read_problem(CHAIN, saved("eigenvalue,1,3\n2,0.1,\n3,0.2,\n"))


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("label", ["\u00e91", "\u00b1", "\u20ac", "\u00c0\u00c9\u00ce"])
def test_a_short_table_is_no_prose_and_keeps_its_labels(label):
    for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        network = gj.io.read_network(saved(f"a,{label}\n".encode(encoding)))
        assert network.vertices == ("a", label)


def test_a_remark_in_another_code_page_does_no_harm():
    with pytest.warns(gj.Notice, match="not UTF-8"):
        network = gj.io.read_network(saved("# Pr\u00fcfstand\nu,v\n1,2\n".encode("cp850")))
    assert network.vertices == (1, 2)
