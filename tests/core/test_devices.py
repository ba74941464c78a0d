import csv
import importlib
import multiprocessing
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import check_device
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import noisy, tangled, uneven
from reference import Dense
from side_by_side import rows_of

import gelfand_jax as gj
from gelfand_jax.core import linalg
from gelfand_jax.estimation.objective import Objective
from gelfand_jax.forward import stability
from gelfand_jax.forward.transfer import mix
from gelfand_jax.graph.condensation import condense, springs_in, wiring_of
from gelfand_jax.likelihoods.wave.resampling import Resampling, warped

SHARDED = """
import jax, numpy as np, gelfand_jax as gj
from cases import uneven
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
graph, mu = uneven()
f = np.random.default_rng(0).normal(size=(4, 9, 16))
def loss(mu, devices):
    return (gj.boundary_response(graph, mu, f, 0.4, devices=devices) ** 3).sum()
one, many = (jax.value_and_grad(loss)(mu, devices) for devices in (None, "all"))
assert len(many[1].devices()) == 3
np.testing.assert_allclose(np.hstack(many), np.hstack(one), rtol=1e-11)
one, many = (
    gj.compare(graph, mu, [1e-3], draws=4, methods=[gj.BoundaryControl()], devices=devices)[0]
    for devices in (None, "all")
)
np.testing.assert_allclose(many.error_median, one.error_median, rtol=1e-6)
"""
TWO_PROCESSES = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
with socket.socket() as control:  # SIOCSIFFLAGS, to bring the loopback interface up
    fcntl.ioctl(control, 0x8914, struct.pack("16sH22x", b"lo", 0x41))
command = [sys.executable, *sys.argv[1:], "--hosts"]
runs = [subprocess.Popen([*command, f"127.0.0.1:29500,2,{k}"]) for k in range(2)]
try:
    sys.exit(max(abs(run.wait(200)) for run in runs))
finally:
    for run in runs:
        run.kill()
"""
RESUMING = """
import sys, numpy as np, gelfand_jax as gj
from gelfand_jax.cli.runtime import start
start(hosts=sys.argv[-1])
graph, mu = gj.lattices.rectangular(2, 2), np.arange(1.0, 5)
# Each host has a disk of its own, and only host 0 writes.
saver = gj.io.Checkpoint(f"{sys.argv[-1][-1]}.npz", graph, gj.Spectrum(mu, np.ones((4, 8))))
assert saver.load() is None
saver(gj.Progress("nd-fit", 1, 2, 3, 0.5, mu))
resumed = saver.load()
assert (resumed.attempt, resumed.stage, resumed.steps) == (1, 2, 3) and (resumed.mu == mu).all()
"""


@pytest.mark.slow
def test_several_devices_give_the_same():
    root = Path(__file__).parents[2]
    paths = {"PYTHONPATH": os.pathsep.join(str(root / x) for x in ("tests", "experiments"))}
    subprocess.run([sys.executable, "-c", SHARDED], check=True, env=os.environ | paths, timeout=400)


def on_two_hosts(folder, *arguments):
    isolated = ["unshare", "-n", "-u"]
    if (
        not shutil.which("unshare")
        or subprocess.run([*isolated, "true"], capture_output=True).returncode
    ):
        pytest.skip("a private network namespace is not allowed here")
    environment = {k: x for k, x in os.environ.items() if "proxy" not in k.lower()}
    command = [*isolated, sys.executable, "-c", TWO_PROCESSES, *arguments]
    subprocess.run(command, check=True, cwd=folder, env=environment)


def test_every_host_resumes_from_one_checkpoint(tmp_path):
    on_two_hosts(tmp_path, "-c", RESUMING)
    assert [path.name for path in tmp_path.iterdir()] == ["0.npz"]


def test_two_processes_give_the_same(tmp_path):
    graph, mu = uneven()
    gj.io.write_graph(tmp_path / "g.csv", graph, boundary=tmp_path / "b.csv")
    gj.io.write_weights(tmp_path / "mu.csv", graph, mu)
    command = "-m gelfand_jax simulate g.csv --boundary b.csv --mu mu.csv --shots 3 --out r.npz"
    on_two_hosts(tmp_path, *command.split())
    shared = gj.io.read_data(tmp_path / "r.npz", graph)
    np.testing.assert_allclose(
        shared.response, gj.boundary_response(graph, mu, shared.source, shared.dt), atol=1e-12
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda g, mu: jax.grad(
            lambda mu: gj.boundary_response(g, mu, np.ones((1, 5, 16)), 0.3).sum()
        )(mu),
        lambda g, mu: gj.reconstruct(g, gj.nd_map(g, mu, 4), gj.BoundaryControl()).mu,
        jax.grad(lambda g, mu: gj.control.recover_weights(g, gj.boundary_spectrum(g, mu)).sum()),
        lambda g, mu: gj.reconstruct(g, gj.boundary_spectrum(g, mu), gj.ModalFit()).std,
        lambda g, mu: gj.reconstruct(g, gj.boundary_spectrum(g, mu), gj.NDFit()).std,
    ],
    ids=["gradient", "boundary control", "its gradient", "modal fit, with stripping", "ND fit"],
)
def test_a_batch_lowers_without_the_host_for_cuda_and_cannot_hang_on_the_cpu(function):
    """Two batched LAPACK calls at once can deadlock XLA's threads, so there must be none."""
    batch = jax.tree.map(lambda x: np.stack([x] * 3), uneven())
    traced = jax.jit(jax.vmap(function)).trace(*batch)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    ranks = re.findall(r"@lapack_.*: \(tensor<((?:\d+x)+)", traced.lower().as_text())
    assert ranks and max(shape.count("x") for shape in ranks) == 2


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


GRAPH, MU = uneven()
SOURCE = np.random.default_rng(0).normal(size=(2, 12, 16))
DAMPING, DASHPOTS = gj.Damping(0.05, 0.02), gj.Damping(vertices=np.linspace(0.02, 0.08, 16))
LINES = np.linspace(0.02, 0.4, 7)
SIMULATORS = {
    "field": lambda g, mu: gj.solve_wave(g, mu, SOURCE, 0.3),
    "traces": lambda g, mu: gj.boundary_response(g, mu, SOURCE, 0.3),
    "damped traces": lambda g, mu: gj.boundary_response(g, mu, SOURCE, 0.3, damping=DAMPING),
    "recording": lambda g, mu: gj.record(g, mu, SOURCE, 0.3),
    "real time": lambda g, mu: gj.record(g, mu, SOURCE, 0.3, damping=DAMPING, continuous=True),
    "modes": gj.boundary_spectrum,
    "lowest modes": lambda g, mu: gj.boundary_spectrum(g, mu, 4),
    "ND map": lambda g, mu: gj.nd_map(g, mu, 4),
    "ND map of modes": lambda g, mu: gj.nd_map_from_spectrum(g, gj.boundary_spectrum(g, mu), 4),
    "response": lambda g, mu: gj.frequency_response(g, mu, LINES, damping=DAMPING),
    "response with dashpots": lambda g, mu: gj.frequency_response(g, mu, LINES, damping=DASHPOTS),
}


@pytest.fixture
def compile_all(monkeypatch):
    monkeypatch.setenv("GELFAND_JAX_COMPILE_ALL", "1")


@pytest.mark.usefixtures("compile_all")
@pytest.mark.parametrize("name", SIMULATORS)
def test_a_simulator_lowers_for_cuda_without_the_host(name):
    assert "callback" not in for_cuda(SIMULATORS[name], GRAPH, MU)


@pytest.mark.slow
@pytest.mark.usefixtures("compile_all")
@pytest.mark.parametrize(
    ("method", "name"),
    [
        (gj.BoundaryControl(), "modes"),
        (gj.BoundaryControl(), "ND map"),
        (gj.BoundaryControl(weighted=True), "modes"),
        (gj.BoundaryControl(weighted=True), "ND map"),
        (gj.LayerStripping(), "modes"),
    ],
)
def test_an_explicit_method_lowers_for_cuda_without_the_host(method, name):
    data = SIMULATORS[name](GRAPH, MU)
    assert "callback" not in for_cuda(lambda data: gj.reconstruct(GRAPH, data, method), data)


@pytest.mark.slow
@pytest.mark.usefixtures("compile_all")
@pytest.mark.parametrize("name", ["modes", "ND map", "response", "recording", "real time"])
def test_refine_lowers_for_cuda_without_the_host(name, monkeypatch):
    with monkeypatch.context() as on_the_host:  # where nothing has to be compiled
        on_the_host.delenv("GELFAND_JAX_COMPILE_ALL")
        problem = gj.Problem(GRAPH, noisy(SIMULATORS[name](GRAPH, MU)), start=MU)
    assert "callback" not in for_cuda(gj.Problem.refine, problem, problem.initial)


def test_a_callback_would_be_noticed():
    """Where there is no GPU, JAX refuses to lower one at all."""
    with pytest.raises((AssertionError, ValueError), match="callback|lowering platform"):
        assert "callback" not in for_cuda(lambda x: jax.pure_callback(np.sin, x, x), MU)


def test_an_accelerator_solves_lines_in_blocks(rng, monkeypatch):
    matrices, sides = rng.normal(size=(7, 4, 4)) + 1j * np.eye(4)[None], rng.normal(size=(4, 7, 2))

    def size(scale):
        return (abs(linalg.solve_each(lambda x: x, scale * matrices, sides + 0j)) ** 2).sum()

    def largest_batch():
        text = for_cuda(lambda x: size(x), 1.0)
        return max(map(int, re.findall(r"getrf.*: \(tensor<(\d+)x4x4x", text)), default=1)

    assert largest_batch() == 1
    monkeypatch.setenv("GELFAND_JAX_COMPILE_ALL", "1")
    assert largest_batch() == 7
    monkeypatch.setattr(linalg, "DEVICE_BATCH_ENTRIES", 3 * 4**2)
    assert largest_batch() == 3
    expected = size(1.0)
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(size))(1.0), [expected, -2 * expected])


@pytest.mark.parametrize("case", [uneven(), tangled(0)])
def test_the_stability_of_a_small_graph_takes_no_loop(case):
    graph, mu = case
    assert "while" not in for_cuda(gj.stable_step, graph, mu)
    expected = Dense(graph).spectrum(mu)[0].max()
    np.testing.assert_allclose(stability.largest_eigenvalue(graph, mu), expected, rtol=1e-12)


def products(text):
    found = [line for line in text.splitlines() if "dot_general" in line]
    assert found
    return found


def test_products_in_32_bits_ask_for_all_of_them():
    springs, values = springs_in(GRAPH).astype("f4"), np.ones((16, 3), "c8")

    def size(springs):
        return abs(mix(condense(wiring_of(GRAPH._topology), springs).stiffness, values)).sum()

    assert all("HIGHEST" in line for line in products(for_cuda(jax.grad(size), springs)))


@pytest.mark.parametrize(
    "resampling", [warped(12, 2, "velocity"), Resampling(None, None, "velocity")]
)
def test_resampling_keeps_32_bits(resampling):
    def there_and_back(source):
        return resampling.to_record(
            resampling.to_scheme(source, np.float64(0.3), 2)[0], np.float64(0.3)
        )

    single, double = there_and_back(SOURCE.astype("f4")), there_and_back(SOURCE)
    assert single.dtype == np.float32 and double.dtype == np.float64
    np.testing.assert_allclose(single, double, atol=1e-5 * abs(double).max())
    if resampling.warp is not None:
        lines = products(for_cuda(there_and_back, SOURCE.astype("f4")))
        assert all("HIGHEST" in line and "f64" not in line for line in lines)


def test_the_jacobian_in_the_frequency_domain_does_not_grow_with_the_shots():
    def operations(shots):
        source = np.resize(SOURCE, (shots, 12, 16))
        data = gj.record(GRAPH, MU, source, 0.3, damping=DAMPING, continuous=True)
        model = gj.Problem(GRAPH, data, start=MU, damping="rayleigh")._model
        (likelihood,), x = model.likelihoods, model.unknowns.at(np.log(MU))
        objective = Objective(model, (likelihood.final_stage(),), (np.ones(source.shape),))

        def linear(objective, x):
            return objective.linearised(objective.compare(x))[0].linear

        return for_cuda(linear, objective, x).count("dot_general")

    assert operations(3) == operations(5)


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_an_svd_that_fails_is_tried_again(shape, rng, monkeypatch):
    matrices, quick = rng.normal(size=(2, *shape)), linalg._svd

    def failing(matrix):
        return tuple(jnp.where((matrix == matrices[0]).all(), np.nan, x) for x in quick(matrix))

    monkeypatch.setattr(linalg, "_svd", failing)
    batched = jax.vmap(lambda x: linalg.thin_svd(x))
    left, values, right = jax.jit(batched)(matrices)
    np.testing.assert_allclose(left * values[:, None] @ right, matrices, atol=1e-13)
    np.testing.assert_allclose(linalg.thin_svd(jnp.asarray(matrices[0]))[1], values[0])
    text = for_cuda(batched, matrices)
    assert "gesvdj_ffi" in text and "gesvd_ffi" in text


@pytest.mark.parametrize("name", ["modes", "response", "recording"])
def test_a_checkpoint_takes_data_that_differ_only_by_rounding(name, rng, tmp_path):
    data, path = SIMULATORS[name](GRAPH, MU), tmp_path / "fit.npz"

    def shaken(size):
        return jax.tree.map(lambda x: x * (1 + size * rng.normal(size=np.shape(x))), data)

    gj.io.Checkpoint(path, GRAPH, data)(gj.Progress("nd-fit", 1, 2, 3, 0.5, MU))
    assert gj.io.Checkpoint(path, GRAPH, shaken(1e-13)).load().steps == 3
    reversed_ = jax.tree.map(np.flip, data)
    stiffer = GRAPH.replace(weights=GRAPH.weights * (1 + 1e-6 * (np.arange(40) == 7)))
    for other in (GRAPH, shaken(1e-7)), (GRAPH, reversed_), (GRAPH, [data] * 2), (stiffer, data):
        with pytest.raises(gj.InputError, match="not a checkpoint of this graph"):
            gj.io.Checkpoint(path, *other)


def test_a_checkpoint_knows_the_rounding_of_32_bits_and_which_traces_are_missing(tmp_path):
    def checkpoint(response):
        data = gj.Recording(force=SOURCE, displacement=response, dt=0.3)
        return gj.io.Checkpoint(tmp_path / "fit.npz", GRAPH, data)

    response = SOURCE.astype("f4")
    response[0, :, 0], response[0, :, 1] = np.nan, 0
    checkpoint(response)(gj.Progress("nd-fit", 1, 2, 3, 0.5, MU))
    assert checkpoint(np.nextafter(response, np.inf)).load().steps == 3
    for other in 1.01 * response, response[..., [1, 0, *range(2, 16)]]:
        with pytest.raises(gj.InputError, match="not a checkpoint of this graph"):
            checkpoint(other)


MOCK_JOBS = """
import os, pathlib, time

def sound(alone):
    with alone():
        pass
    yield {"answer": "right", "warm, s": 0.5}

def hangs(alone):
    yield {"answer": "right"}
    time.sleep(600)

def hangs_alone(alone):
    with alone():
        time.sleep(600)
    yield {}

def crashes(alone):
    with alone():
        os._exit(3)
    yield {}

def raises(alone):
    yield 1 / 0

def ticks(alone):
    while not pathlib.Path("watched").exists():
        with open("ticks", "a") as file:
            file.write(".")
        time.sleep(0.005)
    yield {"answer": "right"}

def watches(alone):
    while not os.path.exists("ticks"):
        time.sleep(0.01)
    with alone():
        before = os.path.getsize("ticks")
        time.sleep(0.3)
        after = os.path.getsize("ticks")
    pathlib.Path("watched").touch()
    yield {"answer": "right" if after == before else "disturbed"}
"""


@pytest.fixture
def checked(tmp_path, monkeypatch):
    """Runs mock cases as `check_device` does, and returns its verdict and the answers it saved."""
    (tmp_path / "mock_jobs.py").write_text(MOCK_JOBS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    module, path = importlib.import_module("mock_jobs"), tmp_path / "rows.csv"

    def each_saved_at_once(rows):
        for count, row in enumerate(rows):
            assert len(path.read_text().splitlines()) == 1 + count
            yield row

    def run(names, *limits):
        rows = rows_of({name: getattr(module, name) for name in names}, *limits)
        all_right = check_device.saved(each_saved_at_once(rows), path)
        _, *lines = csv.reader(path.read_text().splitlines())
        return all_right, [tuple(line[:2]) for line in lines]

    yield run
    for process in multiprocessing.active_children():
        process.join(10)
    assert not multiprocessing.active_children()


def test_the_check_of_a_device_goes_on_after_a_crash_or_a_hang(checked):
    all_right, answers = checked(["crashes", "hangs_alone", "raises", "sound"], 2, 100, 100, 2)
    assert not all_right and dict(answers) == {
        "crashes": "crashed with exit code 3",
        "hangs_alone": "stopped at its deadline",
        "raises": "ZeroDivisionError: division by zero",
        "sound": "right",
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "last"), [((8, 100), "not started, for lack of time"), ((100, 8), "right")]
)
def test_the_check_of_a_device_keeps_its_deadlines_and_its_rows(checked, limits, last):
    answers = [("hangs", "right"), ("hangs", "stopped at its deadline"), ("sound", last)]
    assert checked(["hangs", "sound"], 1, *limits, 100) == (False, answers)


def test_other_cases_are_paused_for_a_timing(checked):
    all_right, answers = checked(["ticks", "watches"], 2, 100, 100, 100)
    assert all_right and len(answers) == 2
