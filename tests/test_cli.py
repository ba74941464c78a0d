import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import error

import gelfand_jax as gj
from gelfand_jax import cli

ROOT = Path(__file__).parents[1]
COMMANDS = ["demo", "simulate", "reconstruct", "check", "place-sensors", "compare", "sensitivity"]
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
    graph, mu = (
        graph.replace(weights=rng.uniform(0.5, 2, len(graph.weights))),
        rng.uniform(0.5, 2, 42),
    )
    gj.io.write_graph("g.csv", graph, boundary="b.csv")
    gj.io.write_weights("mu.csv", graph, mu)
    assert gelfand("simulate g.csv --mu mu.csv --boundary b.csv --out d.csv")[0] == 0
    return mu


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
        ("simulate g.csv --mu mu.csv --out r.csv", "exactly one"),
        ("simulate g.csv --mu b.csv --boundary b.csv --out r.csv", "no weight for vertex 0"),
        (
            "simulate g.csv --mu mu.csv --boundary b.csv --shots 2 --dt 5 --out r.npz",
            "largest stable step",
        ),
        ("place-sensors g.csv --count 999 --out r.csv", "only 68"),
        ("compare", "--paper"),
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
