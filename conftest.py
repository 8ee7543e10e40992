"""Settings for the tests and for the docstrings' examples."""

import gc
import os
from pathlib import Path

import jax
import pytest

import jsp  # noqa: F401  Otherwise pytest may import one of its modules twice.

os.environ["JSP_CACHE"] = "0"  # Tests of the cache give it a folder of their own.

gc.set_threshold(100_000, 50, 100)  # Tracing makes millions of short-lived objects.


def pytest_addoption(parser):
    parser.addoption(
        "--default-flags",
        action="store_true",
        help="compile with XLA's optimiser on, as users do",
    )


def pytest_configure(config):
    if config.getoption("--default-flags"):
        return
    # The suite's time goes into compiling small programs, not into running them.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # For child processes.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if jax.__version_info__[:2] == (0, 10):
        # Its older code generator is four times quicker.
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled kernel takes memory mappings, of which Linux allows 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
