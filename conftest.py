"""Settings for the whole suite."""

import atexit
import gc
import os
import re
import shutil
import tempfile

import jax
import pytest

import jaxclust
from jaxclust.runtime.cpu.backend import mappings_are_scarce

# The suite spends most of its time compiling, and these flags shorten that.
# Set XLA_FLAGS to nothing to test the very code that users get.
QUICK = "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1"
QUICK += " --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ["JAXCLUST_PROGRESS"] = "0"
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(100_000)  # tracing makes millions of objects, and few cycles

# The workers, and the processes that tests start, compile each program once between them.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxclust-tests-")
    atexit.register(shutil.rmtree, os.environ["JAX_COMPILATION_CACHE_DIR"], ignore_errors=True)
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """What the tests themselves put under `jit` stays compiled until it is dropped."""
    if mappings_are_scarce():
        jax.clear_caches()


@pytest.fixture(params=["cpu", "wide"])
def kernel(request):
    """Runs a test under each choice of kernels."""
    with jaxclust.kernels(request.param):
        yield request.param


# These tests run their programs for so long that optimising them pays. No other test's are.
LONG_RUNNING = re.compile(
    "(tests/xarray|test_functional|test_kmedoids|test_cases.py)(?!.*::test_(a_long|units|bands))"
)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if os.environ["XLA_FLAGS"] == QUICK:
        bare = not LONG_RUNNING.search(item.nodeid)
        jax.config.update("jax_disable_most_optimizations", bare)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(bare))
