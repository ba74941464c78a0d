"""From a laboratory's record to weights, by the command line."""

import re
import shlex

import laboratory as lab
import networkx as nx
import numpy as np
import pytest
from towers import GRAPH, MU, bench, response

import gelfand_jax as gj
from gelfand_jax import cli

FIT = "--ground ground.csv --edge-std 0.1 --quantity acceleration"


@pytest.fixture
def gelfand(tmp_path, monkeypatch, capsys, rng):
    """In a folder with the tower, and a record of it under a noisy random force."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.csv").write_text("u,v,w\n0,1,5e4\n1,2,4e4\n")
    (tmp_path / "ground.csv").write_text("vertex,ground\n0,6e4\n")
    data = lab.as_record(
        bench(rng, lab.force_noise), rng.normal(size=8192), 8000, 1 / 160, 0.01, rng
    )
    columns = np.column_stack([np.arange(8000) / 160, data.source[0, :, 0], data.response[0]])
    header = "time (s),force_0 (N),acc_0,acceleration 1 (m/s2),2_acc"
    np.savetxt("record.csv", columns, delimiter=",", header=header, comments="")
    gj.io.write_data("record.npz", GRAPH, data)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            cli.main(shlex.split(line))
        return stop.value.code or 0, *capsys.readouterr()

    return run


def assert_right(path):
    found = gj.io.read_result(path)
    assert np.all(np.abs(found["mu"] - MU) < 3 * found["std"]) and np.all(found["std"] < 0.05 * MU)


def test_a_record_is_averaged_and_then_fitted(gelfand, tmp_path):
    code, out, err = gelfand("response record.csv --out h.csv --plot h.png --exclude 9 11")
    assert code == 0 and "median coherence" in out and "Hann segments" in err
    assert gelfand("response record.npz --out h.npz --exclude 9 11")[0] == 0
    table, arrays = (gj.io.read_data(x, GRAPH, quantity="acceleration") for x in ("h.csv", "h.npz"))
    np.testing.assert_allclose(table.values, arrays.values, rtol=1e-6)
    assert not ((table.frequencies > 9) & (table.frequencies < 11)).any()
    assert gelfand(f"reconstruct g.csv h.csv {FIT} --out mu.json --plot fit.png")[0] == 0
    assert_right("mu.json")
    assert (tmp_path / "h.png").exists() and (tmp_path / "fit.png").exists()


@pytest.mark.filterwarnings("always::gelfand_jax.Notice")
def test_bands_of_a_record(gelfand):
    flags = "--band 4 32 --exclude 9 11 --exclude 21 22 --out mu.csv"
    code, _, err = gelfand(f"reconstruct g.csv record.csv {FIT} {flags}")
    assert code == 0 and "H1 estimate" in err, err
    assert_right("mu.csv")


def test_what_cannot_be_averaged_leaves_no_file(gelfand, tmp_path, rng):
    gj.io.write_data("lines.csv", GRAPH, response(rng))
    (tmp_path / "short.csv").write_text(
        "\n".join((tmp_path / "record.csv").read_text().split("\n")[:90])
    )
    for arguments, message in [
        ("short.csv", "too short to average"),
        ("record.csv --exclude 9", "takes two frequencies"),
        ("lines.csv", "no time record"),
        ("record.csv --band 200 300", "no force in the band"),
    ]:
        code, _, err = gelfand(f"response {arguments} --out h.csv")
        assert code == 2 and message in err and not (tmp_path / "h.csv").exists()


@pytest.mark.slow
def test_a_plain_fault_is_told_before_the_fit(gelfand, rng):
    data = response(rng)
    in_mm = gj.FrequencyResponse(data.frequencies, 1e3 * data.values, [0], quantity="acceleration")
    gj.io.write_data("mm.npz", GRAPH, in_mm)
    code, _, err = gelfand(f"reconstruct g.csv mm.npz {FIT}")
    assert code == 3 and "orders of magnitude" in err.splitlines()[1]
    assert err.count("orders of magnitude") == 1


def test_unknown_springs_and_a_force_in_volts(gelfand, rng, tmp_path):
    data = response(rng)
    volts = gj.FrequencyResponse(
        data.frequencies, 30 * data.values, data.drives, quantity=data.quantity
    )
    gj.io.write_data("volts.csv", GRAPH, volts)
    (tmp_path / "g.csv").write_text("u,v,w\n0,1,1\n1,2,1\n")
    flags = f"--edge-std inf --drive-std inf --total-mu {MU.sum()} --out r.graphml --plot r.png"
    code, _, told = gelfand(f"reconstruct g.csv volts.csv --ground ground.csv {flags}")
    assert code == 0 and re.search(r"Found: drive gain at 0 (29\.[89]|30\.[01])", told)
    found = nx.read_graphml("r.graphml")
    assert found.edges["0", "1"]["weight"] == pytest.approx(5e4, rel=0.01)
    assert found.nodes["0"]["ground"] == pytest.approx(6e4, rel=0.01)
