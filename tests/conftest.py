import os
from importlib.metadata import version
from pathlib import Path

import pytest

from jaxel._cache import enable_compilation_cache
from jaxel.backends import choice

ROOT = Path(__file__).resolve().parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"

# The tests' own programs compile faster under these flags; the package's keep their own settings.
# `XLA_FLAGS=` runs the tests under the flags that users have.
FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):  # later versions stop at a flag that they have dropped
    FLAGS += " --xla_cpu_use_fusion_emitters=false"

pytest_plugins = ["tests.two_arms"]


@pytest.fixture(scope="session")
def shared_data():
    """The folder of reference data beside the checkout."""
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return SHARED_DATA


@pytest.fixture
def float64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def _as_in_a_new_process():
    """The back end follows the work done so far, which must not include other tests'."""
    choice._spent_on_numpy.clear()


@pytest.fixture
def on_numpy(monkeypatch):
    """For a study of a few logs, which NumPy finishes long before they would be compiled."""
    monkeypatch.setenv("JAXEL_BACKEND", "numpy")


@pytest.fixture(params=["numpy", "jax"])
def each_backend(request):
    with choice.use_backend(request.param):
        yield


def pytest_configure():
    # Test processes, and the commands that they start, compile each shape once between them.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".pytest_cache" / "compiled"))
    os.environ.setdefault("XLA_FLAGS", FLAGS)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each process has one core to itself
    os.environ.setdefault("MPLBACKEND", "Agg")
    enable_compilation_cache()
