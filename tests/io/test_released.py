"""Files that earlier releases wrote still open, and give the answers that they gave."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import gelfand_jax as gj

RELEASED = Path(__file__).parents[1] / "released"
CHECKPOINTS = sorted(RELEASED.glob("*/*_checkpoint.npz"))


def test_every_kind_of_data_is_covered():
    assert len(CHECKPOINTS) == 8


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.filterwarnings("ignore::gelfand_jax.Notice")
def test_data_checkpoints_and_answers(path):
    folder, name = path.parent, path.stem.removesuffix("_checkpoint")
    network = gj.io.read_network(folder / "edges.csv", ground=folder / "ground.csv")
    graph, data = gj.io.read_problem(network, folder / f"{name}.npz")
    for other in folder.glob(f"{name}.*"):
        # A table of a response does not say what its sensors read.
        quantity = "velocity" if other.name == "response.csv" else None
        assert gj.io.read_data(other, graph, quantity=quantity) == data
    resume = gj.io.Checkpoint(path, graph, data).load()
    result = gj.reconstruct(graph, data, resume=resume)
    then = gj.io.read_result(folder / f"{name}_result.json")
    assert resume is not None and result.status.ok
    assert (abs(result.mu - then["mu"]) < then["std"]).all()
    least = then["std"] / 2
    if (folder.name, name) == ("b74fccc", "modes"):
        # There one error bar was over three times the Cramer-Rao bound, which is the better floor.
        least = np.minimum(least, 1.25 * gj.cramer_rao(graph, then["mu"], 1e-3))
    assert ((result.std > least) & (result.std < 2 * then["std"])).all()
    assert (abs(result.mu - gj.io.read_weights(folder / "mu.csv", graph)) < 3 * result.std).all()


@pytest.mark.parametrize("stem", ["b74fccc/modes_result", "35edb8b/response_result"])
@pytest.mark.parametrize("ending", ["csv", "mat", "graphml"])
def test_results(stem, ending):
    then = json.loads((RELEASED / f"{stem}.json").read_text(encoding="utf-8"))
    for column, values in gj.io.read_result(RELEASED / f"{stem}.{ending}").items():
        assert_array_equal(values, then[column])


def test_a_pickled_result():
    result = pickle.loads((RELEASED / "35edb8b/response_result.pickle").read_bytes())
    then = gj.io.read_result(RELEASED / "35edb8b/response_result.json")
    assert isinstance(result, gj.Result) and result.status == "ok"
    assert_array_equal(result.mu, then["mu"])
    assert result.predicted.quantity == "velocity" and result.fitted["damping"].value.shape == (2,)
