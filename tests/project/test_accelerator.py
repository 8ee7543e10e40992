"""The tests of the iteration once more, on a GPU or TPU if JAX finds one."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FILES = [
    "tests/utils/test_selection.py",
    "tests/solvers/test_algorithm.py",
    "tests/solvers/test_lookahead.py",
]


def python(*arguments):
    """Run a process that sees the platforms with which the tests were started."""
    env = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    env["JAX_PLATFORMS"] = env.get("JSP_TEST_PLATFORMS", env.get("JAX_PLATFORMS", ""))
    env.pop("PYTEST_XDIST_WORKER", None)
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_iteration_on_an_accelerator():
    backend = python("-c", "import jax; print(jax.default_backend())").strip()
    if backend == "cpu":
        pytest.skip("JAX finds no accelerator")
    files = FILES if backend == "gpu" else FILES[:1]  # A TPU only emulates float64.
    chosen = "" if backend == "gpu" else "not float64"
    options = "--on-device", "--default-flags", "-q", "-k", chosen
    assert " passed" in python("-m", "pytest", *options, *files)
