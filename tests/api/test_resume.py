"""A state saved with Orbax carries on in a new process, and in a later release."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import regression

import jsp

# Saved states must open in later releases, so a change here needs a migration.
# For d = 100 and s = 5, which makes a pool of 69 units.
LAYOUTS = {
    False: """
        x f32[100], loss f32[], gradient f32[100], best_x f32[100], best_loss f32[],
        first_loss f32[], idle i32[], status i32[], polyak.count i32[],
        polyak.best_loss f32[], polyak.last_loss f32[], polyak.radius f32[],
        polyak.step_size f32[]
    """,
    True: """
        best.held i32[5], best.x f32[100], best.loss f32[], current.held i32[5],
        current.x f32[100], current.loss f32[], gradient f32[100], diagonal f32[100],
        first_loss f32[], depth f32[], pool.units i32[69], pool.scale f32[69],
        pool.model.chosen i32[5], pool.model.table f32[70,70],
        pool.model.swept bool[70], pool.banned bool[5,69], schedule.phase i32[],
        schedule.stale bool[], schedule.exact bool[], schedule.kept bool[],
        schedule.refusals i32[], schedule.chain_limit i32[], schedule.restarts i32[],
        steps i32[], step_size f32[], status i32[]
    """,
}


def outline(refit, **options):
    loss = jsp.losses.squared(*regression(d=100)[:2])
    return jax.eval_shape(
        lambda: jsp.solve(loss, loss.zeros(), 5, refit=refit, **options).state
    )


@pytest.mark.parametrize("refit", [False, True])
def test_the_state_keeps_its_names_shapes_and_dtypes(refit):
    def describe(path, leaf):
        kind = "bool" if leaf.dtype == bool else leaf.dtype.kind + leaf.dtype.name[-2:]
        name = ".".join(key.name for key in path)
        return f"{name} {kind}[{','.join(map(str, leaf.shape))}]"

    found = [describe(*item) for item in jax.tree.leaves_with_path(outline(refit))]
    assert found == " ".join(LAYOUTS[refit].split()).split(", ")


def test_a_state_of_another_problem_is_refused():
    other = jax.tree.map(lambda a: np.zeros((2, *a.shape), a.dtype), outline(False))
    with pytest.raises(ValueError, match="resume must be the state"):
        outline(False, resume=other)


def test_a_run_ended_midway_resumes_to_the_unbroken_result(tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")
    from interrupted_run import CHUNK, CHUNKS, __file__, run

    env = os.environ | {
        "PYTHONPATH": str(Path(jsp.__file__).parents[1]),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    command = [sys.executable, __file__, tmp_path]
    ended = subprocess.run(command, env=env, capture_output=True, timeout=300)
    assert ended.returncode == 9, ended.stderr.decode()

    for refit in False, True:
        template = run(refit, 0).state
        with ocp.CheckpointManager(tmp_path / str(refit)) as manager:
            restore = ocp.args.StandardRestore(template)
            state = manager.restore(manager.latest_step(), args=restore)
        assert (state.steps, state.status) == (CHUNK * CHUNKS, jsp.Status.MAX_STEPS)
        resumed, unbroken = run(refit, 500 - CHUNK * CHUNKS, state), run(refit, 500)
        assert unbroken.steps > CHUNK * CHUNKS + 5
        jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)
