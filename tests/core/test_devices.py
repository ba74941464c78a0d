import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import uneven

import gelfand_jax as gj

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
