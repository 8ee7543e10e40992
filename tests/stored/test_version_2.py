"""What users stored with the second release opens whole."""

import functools
import pickle
import warnings

import jax
import numpy as np
import pytest
from problems import assert_close
from stored import version_2
from stored.version_2 import FOLDER, REGIMES, STEPS, S, finished, probe, run, train

import jsp


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("way", ["pickle", "template", "no template"])
@pytest.mark.parametrize("name", ["plain", "refit", "finished_plain", "finished_refit"])
def test_a_state_resumes_to_the_result_of_the_release(name, way, restore):
    states, ends = stored("states")
    refit, state, end = "refit" in name, states[name], ends[name]
    if way != "pickle":
        template = run(refit, 0).state if way == "template" else None
        state = restore(f"{name}_state", template)
    if "finished" in name:
        solution = finished(refit, state)
    else:
        assert run(refit, 0, state).state.steps == STEPS
        solution = run(refit, 500 if refit else STEPS, state)
    assert solution.status == end["status"]
    if name == "refit":  # A later search may take another way, but not to a worse end.
        assert np.count_nonzero(solution.theta) <= S
        assert solution.value <= end["value"] * (1 + 1e-4)
    else:
        assert solution.steps == end["steps"]
        assert_close(solution.theta, end["theta"], atol=1e-4)


@pytest.mark.parametrize("way", ["pickle", "migrated pickle", "migrated checkpoint"])
def test_an_optimiser_carries_on_in_every_regime(way, restore):
    (old, after), (X, y) = stored("optax"), version_2.data()
    carries = restore("optax") if "checkpoint" in way else old
    if "migrated" in way:
        carries = jsp.migrate(carries, {name: train(name, 0) for name in REGIMES})
        assert carries["given_target_noisy"][1].last_step.conflicts > 0
    for name, (_, kind, steps) in REGIMES.items():
        state = carries[name][1]
        assert (state.count, state.step_size) == (steps, old[name][1].step_size), name
        assert state.diverged == (name == "diverged"), name
        params, state = train(name, STEPS, carries[name])
        assert state.count == steps + STEPS, name
        if name in ("given_target", "diverged"):  # Their steps are the same as ever.
            assert_close(params, after[name], rtol=1e-3, atol=1e-4, err_msg=name)
        elif kind != "uphill":
            params, _ = train(name, 300, (params, state))
            ours, theirs = (np.mean((X @ p - y) ** 2) for p in (params, after[name]))
            assert ours < theirs + 0.05 * np.var(y), name


@pytest.mark.parametrize("name", version_2.losses())
def test_a_loss_keeps_its_value_and_is_built_as_a_new_one(name):
    (old, value), new = stored("losses")[name], version_2.losses()[name]
    assert isinstance(old, jsp.losses.Loss)
    again = pickle.loads(pickle.dumps(old))
    values = [loss(probe(loss)) for loss in (old, again, new)]
    assert_close(values, [value] * 3, rtol=1e-4)

    def solved(loss):  # Tracing reads every field that a solve needs.
        return jsp.solve(loss, loss.zeros(), S, max_steps=1).theta

    assert jax.eval_shape(solved, old) == jax.eval_shape(solved, new)


@pytest.mark.parametrize("name", ["squared_affine", "cox_strata"])
def test_a_loss_can_be_searched(name):
    old, new = stored("losses")[name][0], version_2.losses()[name]
    ends = [jsp.solve(f, f.zeros(), S, refit=True).value for f in (old, new)]
    assert_close(*ends, rtol=1e-3)


def test_solutions_open_print_and_resume():
    solutions, loss = stored("solutions"), stored("losses")["squared_affine"][0]
    for solution in solutions.values():
        assert isinstance(solution, jsp.Solution)
        assert "Solution" in repr(jax.tree.map(np.asarray, solution))
    affine, aux, path = (solutions[name] for name in ("affine", "aux", "path"))
    assert isinstance(affine.history, jsp.History)
    assert_close(loss(affine.theta), affine.value)
    resumed = jsp.solve(loss, loss.zeros(), S, refit=True, resume=affine.state)
    assert resumed.value <= affine.value * (1 + 1e-4)
    X, y = version_2.data()
    assert_close(aux.aux, np.max(X @ aux.theta["w"] - y), rtol=1e-4)
    assert np.count_nonzero(path.theta, axis=1).tolist() == [1, 2, S]


def test_structures_steps_and_operators_act_as_they_did():
    for name, (options, update) in stored("settings").items():
        assert_close(version_2.update(options), update, atol=1e-5, err_msg=name)


def test_functions_and_records_open():
    pytest.importorskip("sklearn")
    old = stored("others")
    assert old["functions"] == [jsp.solve, jsp.path, jsp.sparse_polyak, jsp.polyak_step]
    assert old["status"] is jsp.Status.CONVERGED
    dataset = old["dataset"]
    assert_close(dataset.loss()(dataset.theta_star), dataset.f_star)
    assert_close(old["curve"]([0.5, 1.5, 3.0]), [1, 0.8, 0.3])


@functools.cache
def estimators(kind):
    pytest.importorskip("pandas")
    exceptions = pytest.importorskip("sklearn.exceptions")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", exceptions.InconsistentVersionWarning)
        return stored(f"{kind}_estimators")


@pytest.mark.parametrize("kind", ["array", "table"])
def test_fitted_estimators_and_selectors_say_what_they_said(kind):
    each, (X, signal) = estimators(kind), version_2.features(kind)
    for name, (_, target) in version_2.estimators(kind).items():
        _, model, expected = each[name]
        model = pickle.loads(pickle.dumps(model))
        found = version_2.results(model, X, version_2.targets(signal)[target])
        for key, value in expected.items():
            numbers = value.dtype.kind == "f"
            check = assert_close if numbers else np.testing.assert_array_equal
            check(found[key], value, err_msg=f"{name}: {key}")


@pytest.mark.parametrize("kind", ["array", "table"])
def test_fitted_estimators_and_selectors_plot(kind):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = pyplot.Figure().subplots()
    for name, (_, model, _) in estimators(kind).items():
        for plot in "plot_path", "plot_scores", "plot_frequencies":
            if hasattr(model, plot):
                ax.clear()
                assert getattr(model, plot)(ax=ax).has_data(), (name, plot)


@pytest.mark.parametrize("kind", ["array", "table"])
def test_estimators_have_the_parameters_of_new_ones(kind):
    each = estimators(kind)
    for name, (new, _) in version_2.estimators(kind).items():
        for old in each[name][:2]:
            assert repr(old) == repr(new)
            assert old.get_params().keys() == new.get_params().keys()


def test_an_unfitted_estimator_can_be_fitted():
    unfitted, fitted, _ = estimators("table")["regressor"]
    X, y = version_2.features("table")
    model = pickle.loads(pickle.dumps(unfitted)).fit(X, y)
    assert model.score(X, y) > fitted.score(X, y) - 0.01
