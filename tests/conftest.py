import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# Set before JAX starts, and inherited by the commands that tests run.
_cache = None
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory()
    os.environ["XDG_CACHE_HOME"] = _cache.name
os.environ.update(OPENBLAS_NUM_THREADS="1", JAX_DISABLE_MOST_OPTIMIZATIONS="1")
# Most of a test is compiling, which the older emitters halve. A later XLA aborts on the flag.
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--networks", help="a folder of public networks, for the optional tests")


def pytest_unconfigure():
    if _cache is not None:
        _cache.cleanup()


@pytest.fixture(autouse=True, scope="module")
def room_to_compile():
    """Each compiled kernel takes memory maps, of which Linux allows a process 65,530. XLA aborts at
    that limit. Compiling again is slow, so the caches are cleared only when it is near."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture
def rng():
    return np.random.default_rng(0)
