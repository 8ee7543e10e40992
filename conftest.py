"""Settings for the tests and for the docstrings' examples."""

import gc
import os
from pathlib import Path

import jax
import pytest

import jsp  # noqa: F401  Otherwise pytest may import one of its modules twice.

os.environ["JSP_CACHE"] = "0"  # Tests of the cache give it a folder of their own.

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []

gc.set_threshold(100_000, 50, 100)  # Tracing makes millions of short-lived objects.


def pytest_addoption(parser):
    parser.addoption(
        "--default-flags",
        action="store_true",
        help="compile with XLA's optimiser on, as users do",
    )
    parser.addoption(
        "--on-device",
        action="store_true",
        help="run on the device that JAX finds, and not on the CPU",
    )
    parser.addoption(
        "--slow",
        action="store_true",
        default="JSP_SLOW_TESTS" in os.environ,
        help="also run the tests that tests/slow.txt lists",
    )


def pytest_collection_modifyitems(config, items):
    if config.getoption("--slow"):
        os.environ["JSP_SLOW_TESTS"] = "1"  # For tests that start pytest themselves.
        return
    slow = set((Path(__file__).parent / "tests" / "slow.txt").read_text().splitlines())
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        if name in slow or name.partition("[")[0] in slow:
            item.add_marker(pytest.mark.skip(reason="needs --slow"))


def pytest_configure(config):
    _keep_to_own_cores()
    if not config.getoption("--on-device"):
        # Many tests are of the CPU's cache and rounding, and each worker would claim
        # most of a GPU's memory. `test_accelerator.py` runs others on the device.
        os.environ.setdefault("JSP_TEST_PLATFORMS", os.environ.get("JAX_PLATFORMS", ""))
        os.environ["JAX_PLATFORMS"] = "cpu"  # For child processes.
        jax.config.update("jax_platforms", "cpu")
    # Splitting a program between threads takes more work in all, and changes no result.
    flags = [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    if not config.getoption("--default-flags"):
        # The suite's time goes into compiling small programs, not into running them.
        jax.config.update("jax_disable_most_optimizations", True)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # For child processes.
        if jax.__version_info__[:2] == (0, 10):
            # Its older code generator is four times quicker.
            flags.append("--xla_cpu_use_fusion_emitters=false")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ["XLA_FLAGS"] = " ".join(flags)


def _keep_to_own_cores():
    """XLA's idle threads spin, which would take the time of the other workers."""
    if CORES and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
        count = min(int(os.environ["PYTEST_XDIST_WORKER_COUNT"]), len(CORES))
        os.sched_setaffinity(0, CORES[int(worker.removeprefix("gw")) % count :: count])


@pytest.fixture
def all_cores():
    """For a test whose child processes wait on each other."""
    if CORES:
        os.sched_setaffinity(0, CORES)
    yield
    _keep_to_own_cores()


@pytest.fixture
def optimised(monkeypatch):
    """Compile as users do, for a test that spends longer running than compiling."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", False)
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS", raising=False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled kernel takes memory mappings, of which Linux allows 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
