"""What changed, by the command line."""

import json
import shlex
from pathlib import Path

import laboratory as lab
import numpy as np
import pytest
from problems import numpy_response, scipy_modes
from towers import GRAPH, MU, bench

import gelfand_jax as gj
from gelfand_jax import cli
from gelfand_jax.io.measurements.channels import Stated
from gelfand_jax.io.measurements.read import read_tests, write_labelled

CHANGES = "changes g.csv --ground ground.csv --edge-std 0.1 --gain-std 0.03"
HERTZ = np.linspace(3, 32, 80)


@pytest.fixture
def gelfand(tmp_path, monkeypatch, capsys, rng):
    """In a folder with the tower, before and after 0.5 kg was put on its middle floor."""
    monkeypatch.chdir(tmp_path)
    Path("g.csv").write_text("u,v,w\n0,1,5e4\n1,2,4e4\n")
    Path("ground.csv").write_text("vertex,ground\n0,6e4\n")
    for name, added, sensors in (("before", 0, [0, 1]), ("after", 0.5, [2, 0])):
        values = numpy_response(GRAPH, MU + np.array([0, added, 0]), HERTZ, [0], gj.Damping(2.0))
        values = values[:, sensors] * (1 + 0.01 * lab.complex_noise(rng, 80, 2, 1))
        write_labelled(f"{name}.csv", sensors, gj.FrequencyResponse(HERTZ, values, [0]))

    def run(line):
        with pytest.raises(SystemExit) as stop:
            cli.main(shlex.split(line))
        return stop.value.code or 0, *capsys.readouterr()

    return run


@pytest.mark.slow
def test_states_with_different_sensors(gelfand):
    code, out, err = gelfand(f"{CHANGES} before.csv after.csv --plot changes.png")
    header, *rows = (line.split(",") for line in out.splitlines())
    assert code == 0 and header == ["state", "vertex", "change", "std", "significant"]
    assert [(x[0], x[1], x[4]) for x in rows] == [
        ("after", "0", "false"),
        ("after", "1", "true"),
        ("after", "2", "false"),
    ]
    assert abs(float(rows[1][2]) - 0.5) < 3 * float(rows[1][3])
    assert "State after has changed: weight 1 by +0." in err and Path("changes.png").exists()


@pytest.mark.slow
def test_a_known_mass_and_free_springs(gelfand):
    Path("added.csv").write_text("state,vertex,mu,std\nafter,1,0.5,\nafter,2,0,1e-3\n")
    flags = "--added added.csv --what both --out found.json --plot found.svg"
    code, out, _ = gelfand(f"{CHANGES} before.csv after.csv {flags}")
    found = json.loads(Path("found.json").read_text())
    assert code == 0 and "ok: determined 6 of 6" in out
    assert found["change"][0][1] == 0.5 and found["std"][0][1] == 0
    assert found["edges"]["edge"] == [[0, 1], [1, 2]] and not np.any(found["edges"]["significant"])
    assert np.all(np.abs(found["mu"][0] - MU) < 3 * np.array(found["mu_std"][0]))


@pytest.mark.parametrize(
    ("files", "added", "words"),
    [
        ("before.csv", "", "two states or more"),
        ("before.csv other/before.csv", "", "same stem"),
        ("before.csv after.csv", "state,vertex,mu\nlater,1,1\n", "'later' is unknown"),
        ("before.csv after.csv", "state,vertex,mu\nbefore,1,1\n", "is the base"),
        ("before.csv after.csv", "state,vertex,mu\nafter,9,1\n", "unknown vertex '9'"),
        ("before.csv after.csv", "vertex,mu\n1,1\n", "header must be"),
        ("before.csv after.csv", "state,vertex,mu,error\nafter,1,1,0.1\n", "'error' is unknown"),
        ("before.csv after.csv", "state,vertex,mu\nafter,1,0,5\n", "line 2"),
    ],
)
def test_bad_input(gelfand, files, added, words):
    Path("added.csv").write_text(added)
    code, out, err = gelfand(f"{CHANGES} {files} --out o.csv" + " --added added.csv" * bool(added))
    assert code == 2 and words in err and not out and not Path("o.csv").exists()


def test_each_kind_of_data_gets_the_sensors_that_it_lacks(gelfand, rng):
    eigenvalues, shapes = scipy_modes(GRAPH, MU)
    write_labelled("modes.csv", [2], gj.Spectrum(eigenvalues, shapes[:, 2:], boundary_std=0.1))
    blow = lab.as_blow(bench(rng), GRAPH, 0.01, rng)
    signals = {"force": blow.source[..., :1], "acceleration": blow.response[..., :1]}
    write_labelled("blow.npz", [0], gj.Recording(**signals, dt=blow.dt, continuous=True))
    network = gj.io.read_network("g.csv")
    graph, (modes, record, _) = read_tests(
        network, ["modes.csv", "blow.npz", "before.csv"], None, Stated()
    )
    assert graph.boundary == (0, 1, 2) and record.continuous
    np.testing.assert_allclose(modes.boundary_values, shapes * [np.nan, np.nan, 1])
    np.testing.assert_array_equal(
        record.response, blow.response * np.array([[[1, np.nan, np.nan]]])
    )
    np.testing.assert_array_equal(record.source, blow.source)
    write_labelled("map.npz", [0], gj.NDMap(np.ones((5, 1, 1)), 1.0))
    with pytest.raises(gj.InputError, match="ND map must have every sensor"):
        read_tests(network, ["map.npz", "before.csv"], None, Stated())


def test_planning(gelfand):
    Path("sensors.csv").write_text("vertex\n0\n1\n2\n")
    gj.io.write_weights("mu.csv", GRAPH, MU)
    line = "sensitivity g.csv --ground ground.csv --sensors sensors.csv --mu mu.csv --changes"
    found = json.loads(gelfand(f"{line} --json --out small.csv")[1])
    np.testing.assert_allclose(found["detectable"], gj.detectable_change(GRAPH, MU, 1e-3))
    assert "% of mu" in gelfand(line)[1] and gelfand(f"{line} --plot p.png")[0] == 2
    assert "Leave out --model-error" in gelfand(f"{line} --model-error 0.05")[2]
