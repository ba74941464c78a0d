import os
import tempfile
from importlib.metadata import version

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


@pytest.fixture
def rng():
    return np.random.default_rng(0)
