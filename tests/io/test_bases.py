"""Files of a shaken base, of a roving sensor and of a single mass."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import gelfand_jax as gj

G = 9.80665
GRAPH = gj.Graph.from_edges([(1, 2)], 3.0, sensors=[1, 2], ground={1: 4.0})
NAMED = gj.Graph.from_edges([("Ground", "a")], sensors=["Ground", "a"], ground={"Ground": 4.0})
ROWS = np.random.default_rng(0).normal(size=(8, 4))
MOTION, BASE, FORCE = ROWS[None, :, :2], ROWS[None, :, 2], ROWS[None, :, 3:] * [0, 1]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(text, graph=GRAPH, **stated):
    Path("d.csv").write_text(text)
    return gj.io.read_data("d.csv", graph, **stated)


def table(names, rows=ROWS):
    """The first columns of the rows, with times."""
    cells = np.column_stack([0.1 * np.arange(len(rows)), rows[:, : len(names.split(","))]])
    return "\n".join([f"time,{names}", *(",".join(map(str, row)) for row in cells)]) + "\n"


def read_arrays(name="d.npz", **arrays):
    arrays = {"labels": [1, 2], "dt": 0.1, "acceleration": MOTION} | arrays
    scipy.io.savemat(name, arrays) if name.endswith(".mat") else np.savez(name, **arrays)
    return gj.io.read_data(name, GRAPH)


def assert_record(found, motion=MOTION, base=BASE):
    assert_allclose(found.response, motion)
    assert_allclose(found.ground, base)


@pytest.mark.parametrize("name", ["acceleration_ground", "acc_GROUND", "ground_acc"])
def test_the_base_is_set_apart_from_the_sensors(name):
    found = read(table(f"acceleration_1,{name},acceleration_2", ROWS[:, [0, 2, 1]]))
    assert_record(found)
    assert found.source is None and found.quantity == "acceleration"
    graph, again = gj.io.read_problem(gj.Network.from_edges([(1, 2)]), "d.csv")
    assert graph.boundary == (1, 2)
    assert_record(again)


def test_a_base_beside_a_force():
    found = read(table("velocity_1,velocity_2,velocity_ground,force_2"))
    assert_record(found)
    assert_allclose(found.source, FORCE)


def test_the_units_of_a_base():
    assert_record(read(table("acc_1 (m/s2),acc_2 (m/s2),acc_ground (g)")), base=G * BASE)
    bare = table("acc_1,acc_2,acc_ground")
    assert_record(read(bare, units="g"), G * MOTION, G * BASE)
    assert_record(read(bare, units=["m/s2", "ground=g"]), base=G * BASE)
    assert_record(read_arrays(ground=BASE, unit="g"), G * MOTION, G * BASE)
    as_column = {"labels": ["1", "2", "ground"], "acceleration": ROWS[None, :, :3]}
    assert_record(read_arrays(**as_column, units=["m/s2", "m/s2", "g"]), base=G * BASE)


@pytest.mark.parametrize(
    "names", ["acc_1 (g),acc_2 (g),acc_ground", "acc_1,acc_2,acc_ground (g)"], ids=["base", "rest"]
)
def test_a_unit_on_one_side_alone_is_not_passed_over(names):
    with pytest.warns(gj.Notice, match="no unit"):
        read(table(names))


@pytest.mark.parametrize("name", ["d.npz", "d.mat"])
@pytest.mark.parametrize(("shots", "is_forced"), [(1, False), (2, True)])
def test_a_record_with_a_base_is_read_as_it_was_written(name, shots, is_forced, rng):
    motion, base = rng.normal(size=(shots, 8, 2)), rng.normal(size=(shots, 8))
    force = 2 * motion if is_forced else None
    gj.io.write_data(name, GRAPH, gj.Recording(force=force, velocity=motion, ground=base, dt=0.1))
    found = gj.io.read_data(name, GRAPH)
    assert_record(found, motion, base)
    assert_array_equal(found.source, force)
    assert (found.quantity, found.dt, found.continuous) == ("velocity", 0.1, None)


@pytest.mark.parametrize("base", [BASE[0], BASE.T])
def test_the_base_of_one_shot_may_be_a_list_or_a_column(base):
    assert_record(read_arrays("d.mat", ground=base))


@pytest.mark.parametrize("name", ["d.csv", "d.npz", "d.mat"])
@pytest.mark.parametrize(
    ("graph", "drives"),
    [(GRAPH, ("ground",)), (GRAPH, (2, "ground")), (NAMED, ("Ground", "(ground)"))],
)
def test_a_response_to_a_base_is_read_as_it_was_written(name, graph, drives, rng):
    values = rng.normal(size=(3, 2, len(drives), 2)) @ [1, 1j]
    data = gj.FrequencyResponse([1.0, 2.0, 3.0], values, drives, quantity="velocity")
    gj.io.write_data(name, graph, data)
    found = gj.io.read_data(name, graph)
    assert found.drives == drives and found.quantity == "velocity"
    assert_allclose(found.values, values)


def test_a_response_to_a_base_is_a_plain_ratio():
    rows = "\n1,ground,1,2,3\n1,ground,2,4,5\n"
    text = f"frequency_hz,drive,sensor,real,imag{rows}"
    assert_allclose(read(text).values.ravel(), [2 + 3j, 4 + 5j])
    with pytest.raises(gj.InputError, match="ratio of two motions"):
        read(f"frequency_hz,drive,sensor,real (g/N),imag (g/N){rows}")
    with pytest.raises(gj.InputError):
        read(text, units="g")


def test_a_vertex_named_ground_stays_a_sensor():
    found = read(table("acceleration_ground,acceleration_a"), NAMED)
    assert found.ground is None
    assert_allclose(found.response, MOTION)
    assert_record(read(table("acceleration_ground,acceleration_a,acceleration_(ground)"), NAMED))
    gj.io.write_data("d.npz", NAMED, gj.Recording(acceleration=MOTION, ground=BASE))
    assert_record(gj.io.read_data("d.npz", NAMED))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("acceleration_1,acceleration_2,displacement_ground", "must read the same quantity"),
        ("acceleration_1,acceleration_2,force_ground", "no vertex but the base"),
        ("acceleration_ground", "only the motion of the base"),
        ("acceleration_1,acceleration_2,acceleration_ground,acc_ground", "twice|[Tt]wo"),
    ],
)
def test_columns_that_are_no_base(names, message):
    with pytest.raises(gj.InputError, match=message):
        read(table(names))


def test_a_base_that_ends_early():
    lines = table("acceleration_1,acceleration_2,acceleration_ground").splitlines()
    lines[-1] = lines[-1].rpartition(",")[0] + ","
    with pytest.raises(gj.InputError, match="line 9.*acceleration_ground"):
        read("\n".join(lines))


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"ground": BASE[:, 1:]}, "same length"),
        ({"ground": BASE, "units": ["g", "m/s2"]}, "that of ground is not known"),
        ({"ground": BASE, "labels": ["1", "ground"]}, "given twice"),
        ({"labels": ["1", "2", "ground"]}, "the last one for the 3 labels"),
        ({"ground": np.array(["a"] * 8)}, "ground"),
    ],
)
def test_arrays_that_are_no_base(arrays, message):
    with pytest.raises(gj.InputError, match=message):
        read_arrays(**arrays)


def test_a_checkpoint_knows_its_base():
    def checkpoint(base):
        return gj.io.Checkpoint("fit.npz", GRAPH, gj.Recording(acceleration=MOTION, ground=base))

    checkpoint(BASE)(gj.Progress("nd-fit", 0, 0, 5, 0.1, np.array([1.0, 2.0])))
    assert_array_equal(checkpoint(BASE).load().mu, [1, 2])
    for other in (2 * BASE, None):
        with pytest.raises(gj.InputError, match="not a checkpoint of this graph and these data"):
            checkpoint(other)


def test_a_force_in_volts_is_read_as_its_error_advises():
    text = table("acc_1,acc_2,force_2 (mV)", ROWS[:, [0, 1, 3]])
    with pytest.raises(gj.InputError, match="--unit '2=1 V/N' and --drive-std inf"):
        read(text)
    assert_allclose(read(text, units="2=1 V/N").source, FORCE / 1000)


def shots(names, *cells):
    """Four steps of each shot, in which a cell that is not empty is multiplied by the step."""
    lines = [
        ",".join([str(shot), str(step / 10), *(x and str(step * x) for x in row)])
        for shot, row in enumerate(cells)
        for step in range(1, 5)
    ]
    return "\n".join([f"shot,time,{names}", *lines]) + "\n"


def test_a_sensor_and_a_hammer_that_rove():
    found = read(shots("force_1,force_2,acc_1,acc_2", (1, "", 2, ""), ("", 3, "", 4)))
    steps = np.arange(1, 5)[None, :, None]
    assert_array_equal(found.source, steps * np.array([[[1, 0]], [[0, 3]]]))
    assert_array_equal(found.response, steps * np.array([[[2, np.nan]], [[np.nan, 4]]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (shots("force_1,acc_1,acc_2", (1, 2, ""), (1, 2, "")), "'acc_2' has no value"),
        (shots("force_1,acc_1,acc_2", (1, 2, ""), ("", "", 3)), "Shot 2 of 2 has no force"),
        (shots("acc_ground,acc_1,acc_2", (1, 2, ""), ("", "", 3)), "base is missing from a shot"),
        (shots("force_1,acc_1,acc_2", (1, 2, 3), (1, 2)), "line 6"),
        (shots("force_1,acc_1,acc_2", (1, 2, 3), (1, 2, 5)).replace(",10\n", ",\n"), "line 7"),
    ],
    ids=["column", "force", "base", "short rows", "one cell"],
)
def test_empty_cells_that_are_no_roving(text, message):
    with pytest.raises(gj.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "label"),
    [("vertex,ground\nm,400\n", "m"), ("7,400\n", 7), ("ground,vertex\n400,7\n", 7)],
)
def test_a_single_mass_has_a_header_for_its_edges(text, label):
    Path("g.csv").write_text("u,v,w\n")
    Path("k.csv").write_text(text)
    network = gj.io.read_network("g.csv", ground="k.csv")
    assert network.vertices == (label,)
    graph = gj.Graph.from_network(network, sensors=[label])
    gj.io.write_graph("h.csv", graph, boundary="s.csv", ground="j.csv")
    again = gj.Graph.from_network(gj.io.read_network("h.csv", ground="j.csv"), sensors=[label])
    assert_array_equal([graph.ground, again.ground], [[400], [400]])


def test_masses_with_no_edges_between_them_are_refused():
    Path("g.csv").write_text("u,v,w\n")
    Path("k.csv").write_text("vertex,ground\n1,400\n2,300\n")
    with pytest.raises(gj.InputError, match="must be a single mass"):
        gj.io.read_network("g.csv", ground="k.csv")
    with pytest.raises(gj.InputError, match="single mass.*--ground"):
        gj.io.read_network("g.csv")
