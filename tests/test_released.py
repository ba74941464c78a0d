"""Files that the release b74fccc wrote still open, and give the answers that they gave."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import gelfand_jax as gj

FOLDER = Path(__file__).parent / "released"
NETWORK = gj.io.read_network(FOLDER / "edges.csv", ground=FOLDER / "ground.csv")


@pytest.mark.parametrize("name", ["modes", "nd", "recording"])
@pytest.mark.filterwarnings("ignore::gelfand_jax.Notice")
def test_data_checkpoints_and_answers(name):
    graph, data = gj.io.read_problem(NETWORK, FOLDER / f"{name}.npz")
    for other in FOLDER.glob(f"{name}.*"):
        assert gj.io.read_data(other, graph) == data
    resume = gj.io.Checkpoint(FOLDER / f"{name}_checkpoint.npz", graph, data).load()
    result = gj.reconstruct(graph, data, resume=resume)
    then = gj.io.read_result(FOLDER / f"{name}_result.json")
    assert resume is not None and result.status.ok
    assert (abs(result.mu - then["mu"]) < then["std"]).all()
    assert (abs(result.mu - gj.io.read_weights(FOLDER / "mu.csv", graph)) < 3 * result.std).all()


@pytest.mark.parametrize("ending", ["csv", "mat", "graphml"])
def test_results(ending):
    then = json.loads((FOLDER / "modes_result.json").read_text(encoding="utf-8"))
    for column, values in gj.io.read_result(FOLDER / f"modes_result.{ending}").items():
        assert_array_equal(values, then[column])
