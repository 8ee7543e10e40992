"""Two real processes, each with its own rows, talking over loopback."""

import os
import re
import subprocess
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jsp
from examples import multi_host

PATIENCE = 300  # Seconds, after which a process counts as hung.


@pytest.fixture(autouse=True)
def hosts(monkeypatch, all_cores):
    """The processes that a test starts, which are ended if they hang or outlive it."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)
    started, start = [], multi_host.start_locally

    def start_and_note(*args, **kwargs):
        started.extend(start(*args, **kwargs))
        return started

    def end_all():
        for host in started:
            host.kill()
            host.wait()

    monkeypatch.setattr(multi_host, "start_locally", start_and_note)
    watchdog = threading.Timer(PATIENCE, end_all)
    watchdog.start()
    yield started
    watchdog.cancel()
    end_all()


@pytest.fixture(scope="module")
def whole():
    parts = zip(*map(multi_host.load_rows, range(2)), strict=True)
    return jsp.losses.squared(*map(np.concatenate, parts))


def test_two_processes_match_one(whole, capfd):
    multi_host.main([])
    reports = capfd.readouterr().out.split("refit=")[1:]
    for refit, report in zip([False, True], reports, strict=True):
        theta = np.zeros(multi_host.FEATURES)
        for index, value in re.findall(r"theta\[(\d+)\] = (\S+)", report):
            theta[int(index)] = float(value)
        wanted = jsp.solve(whole, whole.zeros(), multi_host.S, refit=refit).theta
        np.testing.assert_array_equal(theta != 0, wanted != 0)
        # Without refit, the run ends where the loss is flat to rounding.
        np.testing.assert_allclose(theta, wanted, atol=1e-5 if refit else 1e-3)


@pytest.mark.parametrize("victim", [0, 1], ids=["coordinator", "worker"])
def test_a_death_stops_the_other_and_the_saved_state_carries_on(
    victim, whole, hosts, tmp_path
):
    ocp = pytest.importorskip("orbax.checkpoint")
    import doomed_host

    folder, log = tmp_path / "state", tmp_path / "log"
    with log.open("w") as output:
        multi_host.start_locally(
            doomed_host.__file__, str(folder), stdout=output, stderr=subprocess.STDOUT
        )
    while log.read_text().count("running") < 2:
        assert all(host.poll() is None for host in hosts), log.read_text()
        time.sleep(0.1)
    time.sleep(0.3)
    assert all(host.poll() is None for host in hosts), log.read_text()
    before = len(log.read_text())
    hosts[victim].kill()
    assert hosts[1 - victim].wait(timeout=60) != 0
    assert re.search("error|fail", log.read_text()[before:], re.IGNORECASE)

    steps = doomed_host.SAVED_STEPS
    with ocp.StandardCheckpointer() as checkpointer:
        state = checkpointer.restore(folder, doomed_host.run(whole, 0).state)
    resumed = doomed_host.run(whole, steps, resume=state)
    unbroken = jax.device_get(doomed_host.run(whole, 2 * steps))
    assert resumed.steps == 2 * steps
    np.testing.assert_allclose(resumed.theta, unbroken.theta, atol=1e-5)
