"""An eager call runs in chunks, so that Ctrl-C stops it. They change no result."""

import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import MAX_S, hard_regression, identity

import jsp
from jsp._polyak.calls import chunks

LOSS = jsp.losses.squared(*hard_regression(0))
CALLS = {
    "plain": lambda: jsp.solve(LOSS, LOSS.zeros(), 5),
    "history": lambda: jsp.solve(LOSS, LOSS.zeros(), 5, history=identity),
    "refit": lambda: jsp.solve(LOSS, LOSS.zeros(), 5, refit=True, max_s=MAX_S),
    "refit history": lambda: jsp.solve(
        LOSS, LOSS.zeros(), 5, refit=True, max_s=MAX_S, history=True
    ),
    "path": lambda: jsp.path(LOSS, LOSS.zeros(), [4, 1, 2], refit=False),
    "refit path": lambda: jsp.path(LOSS, LOSS.zeros(), [4, 1, 2], max_s=MAX_S),
}


@pytest.mark.parametrize("name", CALLS)
def test_the_result_does_not_depend_on_the_chunks(name, monkeypatch, compilations):
    whole, made = CALLS[name](), []
    compilations.clear()

    class Short(chunks.Pacer):
        def _begin(self, first, carry, blocks):
            made.append(blocks)
            super()._begin(first, carry, min(blocks, 2))

    monkeypatch.setattr(chunks, "Pacer", Short)
    jax.tree.map(np.testing.assert_array_equal, CALLS[name](), whole)
    assert len(made) > 2
    assert not compilations


def test_a_chunk_can_end_within_a_restart(monkeypatch):
    stops = []

    class Single(chunks.Pacer):
        def _begin(self, first, carry, blocks):
            stops.append(int(carry[0].steps))
            super()._begin(first, carry, 1)

    monkeypatch.setattr(chunks, "Pacer", Single)
    solution = CALLS["refit"]()
    assert set(stops) == set(range(int(solution.steps)))
    assert len(stops) > int(solution.steps)


def test_an_eager_history_is_that_of_one_compiled_loop():
    def run():
        return jsp.solve(LOSS, LOSS.zeros(), 5, 0.0, max_steps=150, history=identity)

    eager, compiled = run().history, jax.jit(run)().history
    for ours, theirs in zip(eager, compiled, strict=True):
        assert ours.shape == theirs.shape
    np.testing.assert_allclose(eager.value[:20], compiled.value[:20], rtol=1e-4)
    at_iterates = jax.vmap(LOSS)(eager.recorded)
    np.testing.assert_allclose(eager.value, at_iterates, rtol=1e-4)


ENDLESS = """
import numpy as np, jsp
loss = jsp.losses.squared(np.eye(50), np.arange(50))
jsp.solve(loss, loss.zeros(), 3, 0.0, tol=0, max_steps=10**9, progress=True)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_process_that_would_run_for_hours():
    env = os.environ | {"PYTHONPATH": str(Path(jsp.__file__).parents[1])}
    # A child of a background job would inherit an ignored SIGINT.
    handled = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", handled + ENDLESS]
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE) as child:
        try:
            while child.stderr.read(1) not in (b"]", b""):  # Until the bar is drawn.
                pass
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_a_spawned_worker_solves_after_its_parent_has():
    """The troubleshooting page's way round `fork`."""
    wanted = CALLS["plain"]().value
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        found = pool.apply_async(jsp.solve, (LOSS, LOSS.zeros(), 5)).get(timeout=200)
    np.testing.assert_allclose(found.value, wanted, rtol=1e-4)
