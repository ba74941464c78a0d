"""`gelfand discover`, from a file of modes to a file of edges."""

import json
import shlex
from pathlib import Path

import networks
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gelfand_jax as gj
from gelfand_jax import cli
from gelfand_jax.io.measurements.channels import Stated
from gelfand_jax.io.measurements.read import read_modes

pytestmark = pytest.mark.filterwarnings("always::gelfand_jax.Notice")
STAR = networks.from_edges([(0, 3), (1, 3), (2, 3)], [1.0, 2.0, 3.0], [1, 1.5, 2, 2.5], [0, 1, 2])
VALUES, SHAPES = networks.spectrum(networks.grounded(STAR, {0: 0.5}))


def write(rows, name="m.csv"):
    Path(name).write_text("\n".join(",".join(map(str, row)) for row in rows))


@pytest.fixture
def gelfand(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write([["eigenvalue", "a", "b", "=c"], *np.column_stack([VALUES, SHAPES])])

    def run(line):
        with pytest.raises(SystemExit) as stop:
            cli.main(shlex.split(line))
        out, err = capsys.readouterr()
        return stop.value.code or 0, out, err.splitlines()

    return run


def test_a_pipe_gets_edges_that_can_be_read_again(gelfand):
    code, out, err = gelfand("discover m.csv")
    assert code == 0 and out.startswith("u,v,w,std\n") and len(err) <= 8
    assert "grounding at a (0.5)" in err[1] and "--json" in err[1]
    assert any("two-points condition" in line for line in err)
    Path("edges.csv").write_text(out)
    network = gj.io.read_network("edges.csv")
    assert set(network.vertices) == {"a", "b", "=c", "h1"}
    assert_allclose(network.weights, [1, 2, 3])
    assert gelfand("discover m.csv --out e.csv")[0] == 0 and Path("e.csv").read_text() == out


def test_json_and_graphml_hold_the_weights(gelfand):
    code, out, _ = gelfand("discover m.csv --json --verbose --out n.graphml --plot n.png")
    document = json.loads(out)
    assert code == 0 and document["sensors"] == ["a", "b", "=c"] and Path("n.png").exists()
    assert_allclose(document["fitted"]["edges"]["value"], [1, 2, 3])
    assert gelfand("discover m.csv --noise 1e-4 --out n.json")[0] == 0
    for name in ("n.graphml", "n.json"):
        assert_allclose(gj.io.read_result(name)["mu"], STAR.mu)
    network = gj.io.read_network("n.graphml")
    assert_allclose([*network.weights, *network.ground], [1, 2, 3, 0.5, 0, 0, 0])
    assert gelfand("reconstruct n.graphml m.csv")[0] == 0


def test_a_doubt_ends_with_3_and_bad_input_with_2(gelfand):
    write([["eigenvalue", "a"], *np.column_stack([VALUES, SHAPES[:, 0]])], "one.csv")
    code, out, _ = gelfand("discover one.csv --verbose")
    assert code == 3 and len(out.splitlines()) == 4
    write([["frequency_hz"], [1.0], [2.0]], "bare.csv")
    write([["time", "force_a", "velocity_a"], [0, 1, 2], [1, 2, 3], [2, 0, 1]], "record.csv")
    for line, message in [
        ("bare.csv", "no shapes"),
        ("record.csv", "These are no modes"),
        ("m.csv --out n.mat", ".graphml"),
    ]:
        code, out, err = gelfand(f"discover {line}")
        assert code == 2 and not out and message in err[-1]


@pytest.mark.parametrize("labels", [[3, 1, 2], ["e", "f", "j"], ["top", "mid", "low"]])
def test_modes_are_read_with_no_graph_whichever_way_they_run(gelfand, labels):
    hertz, numbers = np.sqrt(VALUES) / (2 * np.pi), np.arange(1, 5)
    table = [["mode", "frequency_hz", *labels], *zip(numbers, hertz, *SHAPES.T, strict=True)]
    write(table, "rows.csv")
    write(zip(*table, strict=True), "columns.csv")
    np.savez("arrays.npz", eigenvalues=VALUES, boundary_values=SHAPES, labels=labels)
    for name in ("rows.csv", "columns.csv", "arrays.npz"):
        found, modes = read_modes(name, Stated())
        assert found == labels
        assert_allclose(modes.eigenvalues, VALUES)
        assert_allclose(modes.boundary_values, SHAPES)
