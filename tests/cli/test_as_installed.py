"""The command in a process of its own, without the settings that make the other tests quick."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from problems import error

import gelfand_jax as gj
from gelfand_jax import cli
from gelfand_jax.cli import cache

GELFAND, SECONDS = f"{sys.executable} -m gelfand_jax", 400
MU = np.array([1.0, 2.0, 1.5, 0.8])


@pytest.fixture
def shell(tmp_path):
    (tmp_path / "edges.csv").write_text("u,v,w\n1,2,1.5\n2,3,2\n3,4,3\n")
    (tmp_path / "mu.csv").write_text("vertex,mu\n1,1\n2,2\n3,1.5\n4,0.8\n")
    (tmp_path / "sensors.csv").write_text("vertex\n1\n4\n")
    quick = ("OPENBLAS_NUM_THREADS", "JAX_DISABLE_MOST_OPTIMIZATIONS", "XLA_FLAGS")
    environment = {k: x for k, x in os.environ.items() if k not in quick}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def run(line):
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
        command = ["bash", "-c", line.replace("gelfand ", f"{GELFAND} ")]
        return subprocess.run(command, timeout=SECONDS, **options)

    return run


def example_of(command):
    return getattr(cli, command).__doc__.partition("Example:")[2].strip()


@pytest.mark.slow
def test_the_examples_in_the_help_from_sensors_to_weights(shell, tmp_path):
    for command in ("place_sensors", "check", "simulate", "reconstruct", "sensitivity", "demo"):
        done = shell(example_of(command))
        assert done.returncode == 0, done.stderr
    assert error(gj.io.read_result(tmp_path / "found.csv")["mu"], MU) < 1
    assert "modal-fit" in done.stdout and (tmp_path / "study.png").stat().st_size > 50_000


@pytest.mark.slow
def test_the_example_that_compares_all_methods(shell, tmp_path):
    assert shell(example_of("compare")).returncode == 0
    rows = [line.split(",") for line in (tmp_path / "scores.csv").read_text().splitlines()[1:]]
    medians = {(method, float(noise)): float(median) for method, noise, _, _, median, *_ in rows}
    fit, weighted, paper = (
        medians[x, 1e-3] for x in ("modal-fit", "weighted-control", "boundary-control")
    )
    assert len(medians) == 15 and fit < 1e-4 < paper and weighted < paper / 5


@pytest.mark.slow
def test_pipes_and_a_damaged_cache(shell, tmp_path):
    simulate = "gelfand simulate - --mu mu.csv --sensors sensors.csv --noise 0.001 --out m.csv"
    assert shell(f"gzip -c edges.csv | {simulate}").returncode == 0
    entries = list((tmp_path / "gelfand_jax").glob("*-cache"))
    assert len(entries) > 1
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:20])
    assert [shell(f"{simulate} < edges.csv").stderr.count("notice") for _ in range(2)] == [1, 0]
    closed = shell("gelfand reconstruct edges.csv m.csv | true; echo ${PIPESTATUS[0]}")
    assert closed.stdout == "141\n"


def test_the_cache_drops_its_oldest_entries(tmp_path):
    for age in range(4):
        (path := tmp_path / f"{age}-cache").write_bytes(b"x" * 100)
        os.utime(path, (1e9 - age, 1e9 - age))
    cache.trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0-cache", "1-cache"]


@pytest.mark.parametrize("delay", [0.6, 1.5])
def test_an_early_interrupt_ends_the_command(delay, tmp_path):
    # A process in the background inherits a SIGINT that is ignored.
    script = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); "
    script += "from gelfand_jax.cli import main; main()"
    command = [sys.executable, "-c", script, "compare", "--paper", "1", "--draws", "9999"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        time.sleep(delay)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(SECONDS) in (130, -signal.SIGINT)
        finally:
            process.kill()
