"""Files that earlier releases wrote still open, and give the answers that they gave."""

import csv
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import Dense

import gelfand_jax as gj
from gelfand_jax.io.results.changes import write_changes

RELEASED = Path(__file__).parents[1] / "released"
CHECKPOINTS = sorted(RELEASED.glob("*/*_checkpoint.npz"))

# What the files in this folder were simulated from.
FOLDER = RELEASED / "7f6965e"
GRAPH = gj.Graph.from_edges(
    [(1, 2), (2, 3), (3, 4), (4, 5)], [2, 1, 3, 1.5], sensors=[1, 3, 5], ground={3: 0.4}
)
MU, SENSORS, DENSE = np.array([1, 2, 1.5, 0.7, 1.2]), [0, 2, 4], Dense(GRAPH)
STIFFNESS = -DENSE.flow[:5] @ DENSE.extension
ND_MATRIX = DENSE.nd_matrix(*DENSE.spectrum(MU), T=8, dt=0.5)
# Five times the noise.
NOISY = 5e-3


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def document(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def table(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def assert_holds(now, then):
    """All that a document had is still there. Later releases may add to it."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value)
    else:
        assert now == then


def test_every_kind_of_data_is_covered():
    assert len(CHECKPOINTS) == 13


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.filterwarnings("ignore::gelfand_jax.Notice")
def test_data_checkpoints_and_answers(path):
    folder, name = path.parent, path.stem.removesuffix("_checkpoint")
    network = gj.io.read_network(folder / "edges.csv", ground=folder / "ground.csv")
    graph, data = gj.io.read_problem(network, folder / f"{name}.npz")
    for other in folder.glob(f"{name}.*"):
        # This table of a response does not say what its sensors read.
        quantity = "velocity" if other == RELEASED / "35edb8b/response.csv" else None
        is_pickle = other.suffix == ".pickle"
        found = unpickled(name) if is_pickle else gj.io.read_data(other, graph, quantity=quantity)
        assert found == data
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


@pytest.mark.parametrize(
    "stem", ["b74fccc/modes_result", "35edb8b/response_result", "7f6965e/response_result"]
)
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


def test_the_graph_and_its_weights():
    network = gj.io.read_network(FOLDER / "edges.csv", ground=FOLDER / "ground.csv")
    graph = gj.io.read_graph(network, sensors=FOLDER / "sensors.csv")
    assert graph == GRAPH
    assert_array_equal(gj.io.read_weights(FOLDER / "mu.csv", graph), MU)


@pytest.mark.parametrize(("name", "added"), [("modes", 0), ("loaded", [0, 0.2, 0, 0, 0])])
def test_modes(name, added):
    modes = gj.io.read_data(FOLDER / f"{name}.csv", GRAPH)
    eigenvalues, values = DENSE.spectrum(MU + added)
    assert_allclose(modes.eigenvalues, eigenvalues, rtol=NOISY)
    assert_allclose(
        modes.boundary_values,
        values * np.sign(values[:, :1] * modes.boundary_values[:, :1]),
        rtol=NOISY,
    )


def test_a_recording_of_the_wave_scheme():
    recording = gj.io.read_data(FOLDER / "recording.npz", GRAPH)
    assert (recording.quantity, recording.dt, recording.continuous) == ("displacement", 0.5, False)
    expected = DENSE.wave(MU, -np.asarray(recording.source[0]), 0.5)[:, SENSORS]
    assert_allclose(recording.response[0], expected, rtol=NOISY, atol=1e-12)


def test_a_recording_of_real_time():
    recording = gj.io.read_data(FOLDER / "real_time.npz", GRAPH)
    assert (recording.quantity, recording.dt, recording.continuous) == ("acceleration", 0.4, True)

    def force(times):
        return np.exp(-((times[:, None] - np.array([5, 7, 6])) ** 2)) * [1, -0.7, 0.4]

    times, fine = 0.4 * np.arange(80), 0.01 * np.arange(3200)
    eigenvalues, values = DENSE.spectrum(MU)
    omega = np.sqrt(eigenvalues)[:, None, None]
    # Duhamel's integral for each mode.
    swings = omega * np.sin(omega * np.maximum(times[:, None] - fine, 0))
    restoring = 0.01 * np.einsum("jts,sj->tj", swings, force(fine) @ values.T) @ values
    assert_allclose(recording.source[0], force(times))
    expected = force(times) / MU[SENSORS] - restoring
    assert_allclose(recording.response[0], expected, rtol=NOISY, atol=1e-4)


def test_a_response_and_its_pickled_fit():
    result = unpickled("response_result")
    hertz, mass = np.linspace(0.02, 0.5, 30), np.diag(MU)
    s = 2j * np.pi * hertz[:, None, None]
    transfer = s * np.linalg.inv(STIFFNESS + s * (0.02 * mass + 0.01 * STIFFNESS) + s**2 * mass)
    for response in gj.io.read_data(FOLDER / "response.npz", GRAPH), result.predicted:
        assert (response.quantity, response.drives) == ("velocity", (1,))
        assert_allclose(response.frequencies, hertz)
        assert_allclose(response.values, transfer[:, SENSORS, :1], rtol=NOISY)
    omega = np.sqrt(DENSE.spectrum(MU)[0])
    truths = {"damping": [0.02, 0.01], "damping_ratios": 0.01 / omega + 0.005 * omega}
    assert result.fitted.keys() == truths.keys()
    for name, fitted in result.fitted.items():
        assert_allclose(fitted.value, truths[name], rtol=NOISY)


@pytest.mark.parametrize("name", ["response_result", "nd_result"])
def test_a_pickled_result_is_whole(name):
    result = jax.tree.map(lambda leaf: leaf, unpickled(name))
    assert isinstance(result, gj.Result) and result.status.ok and "ok" in str(result)
    assert (abs(result.mu - MU) < 3 * result.std).all()
    gj.io.write_result("again.json", GRAPH, result)
    assert_holds(document("again.json"), document(FOLDER / f"{name}.json"))


@pytest.mark.parametrize(
    ("name", "tolerance"), [("nd_exact", 1e-9), ("nd", NOISY), ("nd_result", NOISY)]
)
def test_a_pickled_nd_map(name, tolerance):
    nd = unpickled(name).predicted if name == "nd_result" else unpickled(name)
    kernel, dt = jax.tree.leaves(nd)
    assert (kernel.shape, dt, nd.T) == ((17, 3, 3), 0.5, 8)
    fresh = gj.NDMap(kernel, dt)
    assert jax.tree.structure(nd) == jax.tree.structure(fresh) and repr(nd) == repr(fresh)
    # The errors of a fitted map follow its largest values, and not each value.
    floor = tolerance / 5 if name == "nd_result" else 1e-12
    for matrix in nd.matrix(), jax.jit(gj.NDMap.matrix)(nd):
        assert_allclose(matrix, ND_MATRIX, rtol=tolerance, atol=floor)
    result = gj.reconstruct(GRAPH, nd, gj.BoundaryControl())
    assert result.status.ok
    assert_allclose(result.mu, MU, rtol=tolerance)
    gj.io.write_data("again.npz", GRAPH, nd)
    assert gj.io.read_data("again.npz", GRAPH) == fresh


def test_a_pickled_snapshot_resumes_the_fit_of_a_pickled_map():
    snapshot, nd = unpickled("nd_progress"), unpickled("nd")
    stored = gj.io.Checkpoint(FOLDER / "nd_checkpoint.npz", GRAPH, nd).load()
    for progress in snapshot, stored:
        assert isinstance(progress, gj.Progress)
        assert (progress.method, progress.attempt, progress.steps) == ("nd-fit", 0, 24)
        assert progress.stage == 10 and progress.misfit == pytest.approx(1e-3, rel=0.05)
        assert_allclose(progress.mu, MU, rtol=1e-3)
    assert snapshot.task == "first descent" and snapshot.seconds_left > 0
    result, then = gj.reconstruct(GRAPH, nd, resume=snapshot), unpickled("nd_result")
    assert result.status.ok and (abs(result.mu - then.mu) < then.std).all()


def test_pickled_changes_and_their_files():
    found = jax.tree.map(lambda leaf: leaf, unpickled("changes"))
    assert isinstance(found, gj.Changes) and found.status.ok and found.base.status.ok
    assert "State loaded has changed: weight 2 by +0.2029" in str(found)
    for part, truth in (found, [0, 0.2, 0, 0, 0]), (found.edges, [0] * 4), (found.ground, [0]):
        assert (abs(part.change[0] - np.array(truth)) < 3 * part.std[0]).all()
        assert_array_equal(part.significant[0], np.array(truth) != 0)
    assert_allclose(found.mu[0], MU, rtol=NOISY)
    # Nothing reads these files back, so the promise is that they are still written alike.
    write_changes("again.json", found)
    assert_holds(document("again.json"), document(FOLDER / "changes.json"))
    write_changes("again.csv", found)
    for now, then in zip(table("again.csv"), table(FOLDER / "changes.csv"), strict=True):
        assert_holds(now, then)


def test_a_progress_that_was_pickled_in_its_first_module():
    assert pickle.loads(b"cgelfand_jax.inverse.method\nProgress\n.") is gj.Progress
