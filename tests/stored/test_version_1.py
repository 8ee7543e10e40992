"""What users stored with the first release opens whole."""

import functools
import pickle
import shutil

import jax
import numpy as np
import pytest
from problems import assert_close
from stored.version_1 import FOLDER, STEPS, S, data, losses, probe, run, settings, train

import jsp


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.fixture
def restore(tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")

    def restore(name, template=None):
        folder = shutil.copytree(FOLDER / name, tmp_path / name)
        with ocp.CheckpointManager(folder) as manager:
            return manager.restore(STEPS, args=ocp.args.StandardRestore(template))

    return restore


@pytest.mark.parametrize("orbax", [False, True])
@pytest.mark.parametrize("refit", [False, True])
def test_a_state_resumes_to_the_result_of_the_release(refit, orbax, request):
    kind = "refit" if refit else "plain"
    state = (request.getfixturevalue("restore") if orbax else stored)(f"{kind}_state")
    assert run(refit, 0, state).state.steps == STEPS
    solution = run(refit, 500 if refit else STEPS, state)
    assert_close(solution.theta, stored("expected")[kind], atol=1e-4)
    assert solution.status == (jsp.Status.CONVERGED if refit else jsp.Status.MAX_STEPS)


def test_a_finished_state_stays_finished():
    state = stored("finished_refit_state")
    solution = run(True, 500, pickle.loads(pickle.dumps(state)))
    assert (solution.status, solution.steps) == (jsp.Status.CONVERGED, state.steps)
    np.testing.assert_array_equal(solution.theta, stored("expected")["refit"])


def test_an_optimiser_carries_on(restore):
    restored = restore("optax")
    for carry in stored("optax")[0.0], restored, jsp.migrate(restored, train(0, 0.0)):
        assert_close(
            train(STEPS, 0.0, carry)[0], stored("expected")["optax"], atol=1e-5
        )
    loss, carry = jsp.losses.squared(*data()), stored("optax")[None]
    params, state = train(20, None, carry)
    assert state.count == STEPS + 20
    assert loss(params) < loss(carry[0])


def test_losses_keep_their_values_and_can_be_solved():
    old, new = stored("losses"), losses()
    for name, (loss, value) in old.items():
        assert isinstance(loss, jsp.losses.Loss)
        assert_close([loss(probe(loss)), new[name][1]], [value, value], err_msg=name)
    solve = functools.partial(jsp.solve, theta0=new["intercept"][0].zeros(), s=S)
    assert_close(
        solve(old["intercept"][0]).value, solve(new["intercept"][0]).value, rtol=1e-3
    )


def test_a_solution_with_an_intercept_opens_and_resumes():
    solution, loss = stored("solution"), stored("losses")["intercept"][0]
    assert isinstance(solution, jsp.Solution)
    assert isinstance(solution.history, jsp.History)
    assert isinstance(solution.theta, jsp.losses.Affine)
    assert "nonzeros=5/13" in repr(jax.tree.map(np.asarray, solution))
    assert_close(loss(solution.theta), solution.value)
    resumed = jsp.solve(loss, loss.zeros(), S, refit=True, resume=solution.state)
    jax.tree.map(
        functools.partial(assert_close, atol=1e-4), resumed.theta, solution.theta
    )


def test_settings_act_as_new_ones_do():
    old, new = stored("settings"), settings()
    assert old["functions"] == new["functions"]
    assert old["status"] is jsp.Status.CONVERGED
    assert_close(
        old["dataset"].loss()(old["dataset"].theta_star), old["dataset"].f_star
    )
    grads = np.cos(np.arange(24.0)).reshape(12, 2)

    def update(**options):
        optimiser = jsp.sparse_polyak(1, 0.0, **options)
        return optimiser.update(grads, optimiser.init(grads), grads, value=1.0)[0]

    pairs = [
        ("structure", old[k], new[k]) for k in ("entries", "groups", "rows", "rank")
    ]
    for option, key in ("step", "steps"), ("threshold", "operators"):
        pairs += [(option, *pair) for pair in zip(old[key], new[key], strict=True)]
    for option, ours, theirs in pairs:
        assert_close(update(**{option: ours}), update(**{option: theirs}))
