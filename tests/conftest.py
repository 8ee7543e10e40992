import os
from pathlib import Path

import jax
import numpy as np
import pytest

DATA = Path(os.environ.get("JSP_DATA", Path(__file__).parents[2] / "shared" / "data"))

# These need several devices, so other tests run them in processes of their own.
collect_ignore = ["under_shard_map.py", "quadratic/on_two_devices.py"]


@pytest.fixture
def x64(request, monkeypatch):
    # From 0.10, JAX remembers the precision in which it first closed over an array.
    for name, value in vars(request.module).items():
        if isinstance(value, np.ndarray):
            monkeypatch.setattr(request.module, name, value.copy())
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture(scope="session")
def real_file():
    """The path of a public data file, or skip the test."""

    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} not found: set JSP_DATA to the folder holding it")
        return DATA / name

    return find


@pytest.fixture(scope="session")
def real_data(real_file):
    """Load a public data set as (X, y), in raw units, or skip the test."""

    def load(name):
        with np.load(real_file(f"{name}.npz")) as arrays:
            return arrays["X"], arrays["y"]

    return load


@pytest.fixture
def compilations():
    """A list that gains an entry each time XLA compiles a program."""
    _compiled.clear()
    return _compiled


def _note_compilation(event, duration, **details):
    if event == "/jax/core/compile/backend_compile_duration":
        _compiled.append(details.get("fun_name"))


_compiled = []
jax.monitoring.register_event_duration_secs_listener(_note_compilation)
