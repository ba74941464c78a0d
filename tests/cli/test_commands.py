import errno
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from cases import tower
from files import saved
from matplotlib.figure import Figure
from problems import error

import gelfand_jax as gj
from gelfand_jax import cli

ROOT = Path(__file__).parents[2]
COMMANDS = [
    "demo",
    "simulate",
    "response",
    "reconstruct",
    "check",
    "place-sensors",
    "compare",
    "sensitivity",
]
pytestmark = pytest.mark.filterwarnings("always::gelfand_jax.Notice")


@pytest.fixture
def gelfand(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            cli.main(shlex.split(line))
        return stop.value.code or 0, *capsys.readouterr()

    return run


@pytest.fixture
def truth(gelfand, rng):
    """The demo's lattice with random weights, as files."""
    graph = gj.lattices.triangular(7, 6, boundary_mu=rng.uniform(0.5, 2, 26))
    graph = graph.replace(weights=rng.uniform(0.5, 2, len(graph.weights)))
    mu = rng.uniform(0.5, 2, 42)
    gj.io.write_graph("g.csv", graph, boundary="b.csv")
    gj.io.write_weights("mu.csv", graph, mu)
    assert gelfand("simulate g.csv --mu mu.csv --boundary b.csv --out d.csv")[0] == 0
    return mu


def test_a_terminal_gets_tables(gelfand, truth, monkeypatch):
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(f"sys.{stream}.isatty", lambda: True)
    code, out, err = gelfand(
        "reconstruct g.csv d.csv --boundary b.csv --method modal-fit --verbose"
    )
    header, first, *_ = (line.split() for line in out.splitlines())
    assert code == 0 and header[:2] == ["vertex", "mu"] and "MAC" in err
    assert float(first[1]) == pytest.approx(truth[0], 1e-3)


def test_several_files_are_fitted_together(gelfand):
    graph, mu = tower()
    gj.io.write_graph("g.csv", graph, boundary="s.csv", ground="ground.csv")
    gj.io.write_weights("mu.csv", graph, mu)
    Path("turned.csv").write_text("vertex\n" + "\n".join("543210"))
    Path("few.csv").write_text("vertex\n5\n")
    simulate = "simulate g.csv --ground ground.csv --mu mu.csv --noise 0.01 --sensors"
    gelfand(f"{simulate} s.csv --modes 3 --out modes.csv")
    gelfand(f"{simulate} turned.csv --lines 30 --damping-ratio 0.03 --out frf.npz")
    gelfand(f"{simulate} few.csv --modes 3 --out other.csv")
    fit = "reconstruct g.csv --ground ground.csv modes.csv"
    code, out, err = gelfand(f"{fit} frf.npz --band 0 1 --unknown-scale --json --plot r.png")
    result = json.loads(out)
    assert code == 0 and result["method"] == "joint-fit" and len(result["predicted"]) == 2
    assert (abs(result["mu"] - mu) < 4 * np.array(result["std"])).all()
    assert "3 modes" in err.splitlines()[0] and "30 lines" in err.splitlines()[0]
    code, out, _ = gelfand(f"{fit} other.csv --json")
    assert code == 0 and len(json.loads(out)["predicted"]) == 2
    code, _, err = gelfand(f"{fit} ./modes.csv")
    assert code == 2 and "twice" in err


def test_from_files_to_weights(gelfand, truth):
    code, out, _ = gelfand("reconstruct g.csv d.csv --boundary b.csv")
    assert code == 0 and out.startswith("vertex,mu,std,determined\n")
    assert error([float(line.split(",")[1]) for line in out.splitlines()[1:]], truth) < 1e-9
    gelfand("simulate g.csv --mu mu.csv --boundary b.csv --noise 0.001 --out d.mat")
    code, out, _ = gelfand(
        "reconstruct g.csv d.mat --boundary b.csv --json --out r.csv --plot r.png"
    )
    assert code == 0 and json.loads(out)["method"] == "modal-fit" and Path("r.png").exists()
    assert error(gj.io.read_result("r.csv")["mu"], truth) < 0.05
    code, _, err = gelfand(
        "reconstruct g.csv d.mat --boundary b.csv --noise 0.0001 --method layer-stripping --out "
        "r.csv"
    )
    assert code == 3 and "do not explain the data" in err


def test_check(gelfand, truth):
    code, out, _ = gelfand("check g.csv --boundary b.csv --json --plot c.png")
    report = json.loads(out)
    assert (code, report["depth"], report["smallest_T"], report["harmonic_rank"]) == (0, 3, 4, 42)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("reconstruct missing.csv d.csv --out r.csv", "missing.csv does not exist"),
        ("reconstruct g.csv d.csv --out ./d.csv", "also an input"),
        ("reconstruct g.csv d.csv --out nowhere/r.csv", "folder does not exist"),
        ("reconstruct g.csv d.csv --out r.csv --plot r.bmp", "ending"),
        ("reconstruct d.csv g.csv --out r.csv", "d.csv, line 1"),
        ("reconstruct g.csv d.csv --noise -1 --out r.csv", "noise is -1"),
        ("reconstruct g.csv d.csv --method layer-stripping --out r.csv", "incomplete"),
        ("reconstruct g.csv d.csv --method layer-stripping --unknown-scale", "does not apply"),
        ("reconstruct g.csv d.csv --device abacus", "finds no abacus"),
        ("reconstruct g.csv d.csv --edge-std -0.1 --out r.csv", "edge_std is -0.1"),
        ("reconstruct g.csv d.csv --groups mu.csv --out r.csv", "no column is named group"),
        ("reconstruct g.csv d.csv --method layer-stripping --prior-std 1", "does not apply"),
        ("simulate g.csv --mu mu.csv --out r.csv", "exactly one"),
        ("simulate g.csv --mu b.csv --boundary b.csv --out r.csv", "no weight for vertex 0"),
        (
            "simulate g.csv --mu mu.csv --boundary b.csv --shots 2 --dt 5 --out r.npz",
            "largest stable step",
        ),
        ("place-sensors g.csv --count 999 --out r.csv", "only 68"),
        ("compare", "--paper"),
        ("compare --paper 1 --draws 1000000000", "the limit is"),
        ("simulate g.csv --mu mu.csv --boundary b.csv --lines 999999999 --out r.csv", "limit"),
        ("simulate g.csv --mu mu.csv --boundary b.csv --rayleigh 1 1 --out r.csv", "no damping"),
        ("reconstruct g.csv d.csv --band 1 2 --out r.csv", "frequency response only"),
        ("reconstruct g.csv d.csv --damping edges --out r.csv", "not to modes"),
    ],
)
def test_bad_input_writes_nothing(gelfand, truth, line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = gelfand(line)
    assert (code, out) == (2, "") and message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_help_has_examples_and_needs_no_jax(gelfand):
    for command in COMMANDS:
        assert f"gelfand {command} " in gelfand(f"{command} --help")[1].partition("Example:")[2]
    script = "import sys, gelfand_jax.cli; assert not {'jax', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_manuals_examples_run(gelfand, page):
    blocks = re.findall(
        r"```(python|sh)\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S
    )
    names, commands = {}, []
    for language, code in blocks:
        if language == "python":
            exec(code, names)
            continue
        for command in re.findall(r"(?:^|[ /])gelfand (.*)", code.replace("\\\n", ""), re.M):
            commands.append(command)
            assert gelfand(command)[0] == 0, command
    assert commands and names["result"].status.ok and np.isfinite(names["result"].std).all()


def test_what_a_user_knows(gelfand):
    graph = tower()[0]
    gj.io.write_graph("g.csv", graph, boundary="s.csv", ground="k.csv")
    Path("light.csv").write_text("vertex\n4\n")
    Path("mu.csv").write_text("vertex,mu\n0,1.4\n1,1.4\n2,1.2\n3,0.8\n4,0\n5,0.6\n")
    Path("groups.csv").write_text("vertex,group\n0,base\n1,base\n")
    network, known = "g.csv --ground k.csv --massless light.csv", "--edge-std 0.1 --gain-std 0.02"
    known += " --groups groups.csv --total-mu 5.4 --frequency-noise 0.001"
    assert (
        gelfand(f"simulate {network} --sensors s.csv --mu mu.csv --noise 0.002 --out d.csv")[0] == 0
    )
    assert "Unknown weights: 5." in gelfand(f"check {network} --sensors s.csv --plot c.png")[1]
    code, out, _ = gelfand(
        f"reconstruct {network} d.csv {known} --start mu.csv --prior-std 0.5 --json --out r.mat"
    )
    document, stored = json.loads(out), scipy.io.loadmat("r.mat")
    assert code == 0 and document["vertex"] == [0, 1, 2, 3, 5]
    assert error(document["mu"], np.array([1.4, 1.4, 1.2, 0.8, 0.6])) < 2
    edges = document["fitted"]["edges"]
    assert edges["labels"] == stored["edges_labels"].tolist() == [list(x) for x in graph.edges]
    assert edges["std"] == stored["edges_std"].ravel().tolist() and max(edges["std"]) < 0.1
    assert document["predicted"]["eigenvalues"] == stored["predicted_eigenvalues"].ravel().tolist()
    code, out, _ = gelfand(f"place-sensors {network} --count 3 {known} --out best.csv")
    assert code == 0 and "Predicted rms error" in out
    study = f"sensitivity {network} --sensors s.csv --mu mu.csv --method layer-stripping"
    found = json.loads(gelfand(f"{study} --json --edge-std 0.1")[1])
    light = gj.io.read_network("g.csv", ground="k.csv", massless="light.csv")
    light, mu = gj.io.read_graph(light, sensors="s.csv"), np.array([1.4, 1.4, 1.2, 0.8, 0.6])
    assert found["bound"] * mu == pytest.approx(gj.cramer_rao(light, mu, 1e-3, edge_std=0.1))
    assert set(found["tolerance_share"]) == {"edges", "ground"}


@pytest.mark.slow
def test_responses_from_files_to_studies(gelfand):
    graph, mu = tower()
    gj.io.write_graph("g.csv", graph, boundary="s.csv", ground="k.csv")
    gj.io.write_weights("mu.csv", graph, mu)
    Path("hit.csv").write_text("vertex\n5\n")
    case = "g.csv --ground k.csv --sensors s.csv --mu mu.csv --damping-ratio 0.02"
    lines = "--lines 60 --drives hit.csv --quantity acceleration"
    gelfand(f"simulate {case} {lines} --noise 0.01 --out h.csv")
    gelfand(f"simulate {case} --continuous --shots 1 --steps 150 --noise 0.01 --out y.mat")
    rows = Path("h.csv").read_text().splitlines()
    Path("bare.csv").write_text("\n".join(row.rpartition(",")[0] for row in rows))
    assert "--quantity" in gelfand("reconstruct g.csv bare.csv --ground k.csv")[2]
    assert "the acceleration" in gelfand("reconstruct g.csv h.csv --ground k.csv")[2]
    for data in ("h.csv --quantity acceleration --band 0.03 0.3", "y.mat"):
        code, out, err = gelfand(f"reconstruct g.csv {data} --ground k.csv --json --out r.mat")
        found = json.loads(out)
        assert code == 0 and err.startswith("Read 6 vertices (1 grounded) and 5 edges")
        assert error(found["mu"], mu) < 0.3
        assert found["fitted"]["damping_ratios"]["value"][::5] == pytest.approx([0.02] * 2, 0.05)
    assert gelfand(f"compare {case} {lines} --noise 0.01 --draws 3 --out c.csv")[0] == 0
    score = np.genfromtxt("c.csv", delimiter=",", names=True)
    assert 0.3 < score["bound_ratio"] < 2 and 0 < score["solve_seconds"] < score["seconds"]
    assert score["solve_seconds"] + score["error_bar_seconds"] == pytest.approx(score["seconds"])
    study = json.loads(gelfand(f"sensitivity {case} {lines} --method auto --json")[1])
    ratios = 1e-3 * np.array(study["gains"]["frequency-fit"]) / study["bound"]
    assert ratios == pytest.approx(1, abs=0.15) and len(study["along"]["frequency_hz"]) == 60


@pytest.mark.parametrize(
    ("broken", "error", "exit_code"),
    [
        ("matplotlib.figure.Figure.savefig", OSError(errno.ENOSPC, "No space left"), 2),
        ("gelfand_jax.plot.result", ValueError("no axes"), 2),
        ("gelfand_jax.io.results.weights.result_json", OSError(errno.ENOSPC, "No space left"), 2),
        ("gelfand_jax.io.results.weights.result_json", KeyboardInterrupt(), 130),
    ],
)
def test_a_result_outlives_a_failed_write(gelfand, truth, monkeypatch, broken, error, exit_code):
    def fail(*_, **__):
        raise error

    Path("r.json").write_text("old")
    monkeypatch.setattr("gelfand_jax.plot.result", lambda *_, **__: Figure())
    monkeypatch.setattr(broken, fail)
    code, out, err = gelfand("reconstruct g.csv d.csv --boundary b.csv --out r.json --plot p.png")
    is_picture = "json" not in broken
    assert code == exit_code and re.search(f"error: .*{'p.png' if is_picture else 'r.json'}", err)
    assert Path("p.png").exists() != is_picture and not list(Path().glob(".gelfand*"))
    assert (Path("r.json").read_text() == "old") != is_picture
    found = gj.io.read_result("r.json" if is_picture else saved("printed.csv", out))
    assert found["mu"] == pytest.approx(truth)


def test_chosen_sensors_outlive_a_failed_write(gelfand, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr("os.fsync", full)
    Path("g.csv").write_text("u,v\na,b")
    code, out, _ = gelfand("place-sensors g.csv --out s.csv")
    assert code == 2 and re.search("They are: [ab]", out)


def test_a_copy_of_a_file_is_left_out(gelfand, truth):
    Path("copy.csv").write_text(Path("d.csv").read_text())
    once, twice = (
        gelfand(f"reconstruct g.csv d.csv {x} --boundary b.csv") for x in ("", "copy.csv")
    )
    assert once[:2] == twice[:2] and "copy.csv is a copy of d.csv" in twice[2]


@pytest.mark.parametrize(
    ("line", "flags"),
    [
        (
            "reconstruct g.csv d.csv --boundary b.csv --method layer-stripping",
            "--checkpoint c.npz --effort quick --time-limit 9",
        ),
        # This is refused once the flags have been looked at, which spares a fit.
        ("reconstruct g.csv d.csv --boundary b.csv --fixed mu.csv --noise -1", "--prior-std 1"),
        ("simulate g.csv --mu mu.csv --boundary b.csv --out e.csv", "--seed 1 --devices 1"),
        ("place-sensors two.csv --out s.csv", "--noise 0.1"),
        ("compare --paper 1 --draws 1000000000", "--index-base 0"),
    ],
)
def test_a_flag_with_no_effect_says_so(gelfand, truth, line, flags):
    Path("two.csv").write_text("u,v\na,b")
    assert re.findall(r"(\S+) has no effect", gelfand(f"{line} {flags}")[2]) == flags.split()[::2]


def test_a_label_cannot_steer_the_terminal(gelfand):
    Path("g.csv").write_text("u,v,w\na,\x1b[2Jb,1\na,\x1b[2Jb,2\nc,\x1b[2Jb,-1\n")
    code, _, err = gelfand("place-sensors g.csv --out s.csv")
    assert code == 2 and "\u241b[2Jb" in err and "\x1b" not in err
