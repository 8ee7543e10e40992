"""A state saved with Orbax carries on in a new process, and in a later release."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from problems import hard_regression, regression

import jsp

# Saved states must open in later releases, so a change here needs a migration.
LAYOUTS = {
    False: """
        version i32[], x f32[100], loss f32[], gradient f32[100], best_x f32[100],
        best_loss f32[], first_loss f32[], idle i32[], status i32[], polyak.count i32[],
        polyak.best_loss f32[], polyak.last_loss f32[], polyak.radius f32[],
        polyak.step_size f32[]
    """,
    True: """
        version i32[], x f32[100], loss f32[], gradient f32[100], start f32[100],
        diagonal f32[100], first_loss f32[], phase i32[], restart i32[],
        distinct f32[], irregular bool[], steps i32[], step_size f32[], status i32[]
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
            tree = manager.restore(
                manager.latest_step(), args=ocp.args.StandardRestore()
            )
        assert (state.steps, state.status) == (CHUNK * CHUNKS, jsp.Status.MAX_STEPS)
        unbroken = run(refit, 500)
        assert unbroken.steps > CHUNK * CHUNKS + 5
        for resumed in (run(refit, 500 - CHUNK * CHUNKS, r) for r in (state, tree)):
            jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)


def run(refit, seed=0, s=5, **options):
    loss = jsp.losses.squared(*hard_regression(seed))
    return jsp.solve(loss, loss.zeros(), s, refit=refit, max_s=5, **options)


@pytest.mark.parametrize("refit", [False, True])
def test_a_state_of_other_data_a_larger_s_or_the_other_solver_is_refused(refit):
    state = run(refit, max_steps=4).state
    for other in {"seed": 1}, {"s": 2}:
        with pytest.raises(ValueError, match="another problem"):
            run(refit, resume=state, **other)
    with pytest.raises(ValueError, match=f"refit={refit}"):
        run(not refit, resume=state)


def test_under_jit_the_status_tells_of_another_problem():
    state = run(False, max_steps=4).state
    status = jax.jit(lambda state: run(False, seed=1, resume=state).status)(state)
    assert status == jsp.Status.NOT_FINITE


def test_a_finished_search_goes_on_with_a_larger_s():
    assert np.count_nonzero(run(True, resume=run(True, s=2).state).theta) == 5


@pytest.mark.parametrize("refit", [False, True])
def test_a_newer_state_is_refused_however_it_comes(refit):
    state = run(refit, max_steps=4).state
    jax.tree.map(
        np.testing.assert_array_equal, pickle.loads(pickle.dumps(state)), state
    )
    newer = state._replace(version=state.version + 1)
    for resume in newer, newer._asdict() | {"new_field": 0}:
        with pytest.raises(ValueError, match="version 5, from a newer jsp"):
            run(refit, resume=resume)
    with pytest.raises(ValueError, match="newer jsp"):
        pickle.loads(pickle.dumps(newer))


@pytest.mark.parametrize("junk", [3, {"x": np.zeros(3)}, {"version": 2}])
def test_what_is_no_state_is_refused(junk):
    with pytest.raises(ValueError, match="resume must be the state"):
        run(False, resume=junk)
