"""What users stored with the release 0.3.0 opens whole."""

import functools
import gzip
import pickle
import warnings

import jax
import numpy as np
import pytest
from optax.tree_utils import tree_get
from problems import assert_close
from stored import version_2, version_3
from stored.version_3 import FOLDER, GROUPS, REGIMES, RUNS, S, run, train

import jsp

WAYS = ["pickle", "template", "no template"]
KINDS = ["array", "table"]


def stored(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def again(item):
    return pickle.loads(pickle.dumps(item))


def template(name):
    """Zeros in the shape of a new state, for which no solver has to compile."""
    shapes = jax.eval_shape(lambda: run(name, 1).state)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def saved_run(name, way, restore):
    """A state, and the release's outcomes one step later and at the end."""
    state, step, end = stored("states")[name]
    if way != "pickle":
        state = restore(f"{name}_state", template(name) if way == "template" else None)
    assert run(name, 0, state).state.steps == RUNS[name][1]
    return state, step, end


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", RUNS)
def test_a_state_resumes_to_the_iterates_of_the_release(name, way, restore):
    state, step, end = saved_run(name, way, restore)
    found = version_3.outcome(run(name, 1, state))
    for key, value in step.items():
        assert_close(found[key], value, atol=1e-5, err_msg=key)
    found = version_3.outcome(run(name, 500, state))
    # Rounding decides the step at which a run converges, and blurs its last digits.
    for key in "iterates", "step_sizes", "status", "value":
        assert_close(found[key], end[key], atol=1e-5, err_msg=key)
    assert_close(found["theta"], end["theta"], atol=1e-3)
    if end["status"] == jsp.Status.REACHED_TARGET:
        assert abs(found["all_steps"] - end["all_steps"]) <= 3


@pytest.mark.parametrize("way", ["pickle", "migrated pickle", "migrated checkpoint"])
def test_a_preconditioned_optimiser_carries_on(way, restore):
    (old, after), (X, y) = stored("optax"), version_3.data()
    carries = restore("optax") if "checkpoint" in way else old
    if "migrated" in way:
        fresh = {name: train(name, 0) for name in REGIMES}
        carries = jsp.migrate(carries, fresh)
        assert jax.tree.structure(carries) == jax.tree.structure(fresh)

    def misfit(params):
        return np.mean((X @ params["w"].ravel() + params["b"] - y) ** 2)

    for name in REGIMES:
        for field in "mu", "nu":
            found, wanted = (tree_get(c[name][1], field) for c in (carries, old))
            jax.tree.map(np.testing.assert_array_equal, found, wanted)
        params, state = train(name, 100, carries[name])
        if name in ("chained", "injected"):
            state = state[-1] if name == "chained" else state.inner_state
        assert state.count == state.preconditioner.count == version_3.TRAINED + 100
        assert not state.diverged, name
        assert misfit(params) < misfit(after[name]), name


def test_a_migration_names_what_does_not_fit():
    old, (params, state) = stored("optax")[0]["own_target"], train("own_target", 0)
    with pytest.raises(ValueError, match="has '0/c', which is not stored"):
        jsp.migrate(old, (params | {"c": params["b"]}, state))
    with pytest.raises(ValueError, match=r"'0/w' is stored with shape \(6, 2\)"):
        jsp.migrate(old, (params | {"w": params["w"][1:]}, state))


@functools.cache
def losses():
    """Each stored loss with its value, and the same loss as it is built today."""
    large = gzip.decompress((FOLDER / "large_losses.pickle.gz").read_bytes())
    old = stored("losses") | pickle.loads(large)
    new = version_3.losses() | version_3.large_losses()
    return {name: (*old[name], new[name]) for name in new}


@pytest.mark.parametrize("name", [*version_3.losses(), "large", "large_affine"])
def test_a_loss_keeps_its_value_and_is_built_as_a_new_one(name):
    old, value, new = losses()[name]
    assert isinstance(old, jsp.losses.Loss)
    assert_close([version_3.evaluate(f) for f in (old, again(old), new)], [value] * 3)

    def solved(loss):  # Tracing reads every field that a solve needs.
        return jsp.solve(loss, loss.zeros(), S, max_steps=1).theta

    assert jax.eval_shape(solved, old) == jax.eval_shape(solved, new)


@pytest.mark.parametrize("name", ["negative_binomial", "tweedie", "cox_spans"])
def test_a_loss_can_be_searched(name):
    old, _, new = losses()[name]
    assert_close(*(jsp.best_subset(loss, 2).value for loss in (old, new)))


def test_old_risk_sets_may_have_the_lanes_of_a_vmap():
    time = np.array([[1.0, 1, 1, 2], [3, 2, 2, 1]])
    loss = jax.vmap(lambda t: jsp.losses.cox(np.eye(4), t, np.ones(4)))(time)
    new = loss.model.datafit.sets
    fraction = np.float32([[0, 0, 1 / 3, 2 / 3], [0, 0, 1 / 2, 0]])
    stand_in = pickle.loads(b"cjsp._families.risk_sets\nRiskSets\n.")
    migrated = stand_in(*new[:9], fraction, None)
    assert migrated.multiplicity.tolist() == [[1, 3, 3, 3], [1, 2, 2, 1]]
    assert jax.tree.structure(migrated) == jax.tree.structure(new)


def test_structures_steps_and_operators_act_as_they_did():
    for name, (options, update) in stored("settings").items():
        assert_close(version_2.update(options), update, atol=1e-5, err_msg=name)


def test_solutions_keep_their_fields_and_print():
    solutions = stored("solutions")
    for name, (solution, fields) in solutions.items():
        assert isinstance(solution, jsp.Solution)
        assert "Solution" in repr(jax.tree.map(np.asarray, solution))
        found = version_3.described(again(solution), fields)
        np.testing.assert_equal(found, fields, err_msg=name)
    assert isinstance(solutions["plain"][0].history, jsp.History)
    for name, loss in ("plain", "squared"), ("affine", "squared_affine"):
        solution = solutions[name][0]
        assert_close(losses()[loss][0](solution.theta), solution.value)


def test_a_solution_resumes_on_its_stored_loss():
    solution, loss = stored("solutions")["plain"][0], losses()["squared"][0]
    resumed = jsp.solve(loss, loss.zeros(), S, 0.0, max_steps=5, resume=solution.state)
    assert resumed.state.steps == solution.steps + 5
    assert resumed.value < solution.value


def test_best_subsets_keep_their_fields_and_print():
    for name, (loss, best, ranked) in stored("best_subsets").items():
        assert isinstance(best, jsp.BestSubset)
        assert best.optimal == ("proved" in name)
        assert f"optimal={best.optimal}" in repr(best)
        subsets = best, *again(best).alternatives
        for subset, fields in zip(subsets, [ranked[0], *ranked], strict=True):
            found = version_3.described(subset, fields)
            np.testing.assert_equal(found, fields, err_msg=name)
            assert isinstance(subset.theta, jsp.losses.Affine) == ("affine" in name)
            assert_close(losses()[loss][0](subset.theta), subset.value)


def test_functions_and_records_open():
    pytest.importorskip("sklearn")
    old = stored("others")
    for name in version_3.FUNCTIONS:
        assert old["functions"][name] is getattr(jsp, name), name
    assert old["status"] is jsp.Status.CONVERGED
    dataset = old["dataset"]
    assert_close(dataset.loss()(dataset.theta_star), dataset.f_star)
    assert_close(old["survival"]([0.5, 1.5, 3.0]), [1, 0.8, 0.3])
    assert_close(old["hazard"]([0.5, 1.5, 3.0]), [0, 0.2, 1.2])


@functools.cache
def models(kind, group):
    pytest.importorskip("pandas")
    exceptions = pytest.importorskip("sklearn.exceptions")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", exceptions.InconsistentVersionWarning)
        each = stored(f"{kind}_{group}")
    # This y has starts and stops that differ only by rounding. The release told them
    # apart, so its concordance counts a few pairs of rows that are now left out.
    for _, said in each["cox_strata"][1] if group == "estimators" else ():
        said["score"] = np.asarray(rounded_concordance(kind, said["predict"]))
    return each


def rounded_concordance(kind, risk):
    _, y, extras = version_3.fit_arguments(kind, "estimators", "spans+strata+offset")
    (start, stop, event), strata = np.round(y, 9).T, np.asarray(extras["strata"])
    later = (stop > stop[:, None]) | ((stop == stop[:, None]) & (event == 0))
    pairs = (event[:, None] == 1) & (start < stop[:, None]) & later
    pairs &= strata == strata[:, None]
    return np.mean((1 + np.sign(risk[:, None] - risk))[pairs] / 2)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("kind", KINDS)
def test_fitted_and_compact_models_say_what_they_said(kind, group):
    each = models(kind, group)
    for name, (_, target) in GROUPS[group](kind).items():
        X, y, extras = version_3.fit_arguments(kind, group, target)
        for model, expected in each[name][1]:
            found = version_3.results(again(model), X, y, extras)
            for key, value in expected.items():
                numbers = value.dtype.kind == "f"
                check = assert_close if numbers else np.testing.assert_array_equal
                check(found[key], value, err_msg=f"{name}: {key} of {model!r}")


@pytest.mark.parametrize("kind", KINDS)
def test_a_fitted_estimator_can_be_made_compact(kind):
    each = models(kind, "estimators")
    for name, (new, target) in version_3.estimators(kind).items():
        if hasattr(new, "compact"):
            (model, _), (_, expected) = each[name][1]
            X, y, extras = version_3.fit_arguments(kind, "estimators", target)
            compact = model.compact()
            assert compact.coef_names_.tolist() == expected["coef_names_"].tolist()
            assert_close(compact.score(X, y, **extras), expected["score"], err_msg=name)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("kind", KINDS)
def test_fitted_models_plot(kind, group):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = pyplot.Figure().subplots()
    for name, (_, [(model, _), *_]) in models(kind, group).items():
        for plot in "plot_path", "plot_scores", "plot_frequencies", "plot_forest":
            if hasattr(model, plot):
                ax.clear()
                assert getattr(model, plot)(ax=ax).has_data(), (name, plot)


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("kind", KINDS)
def test_models_have_the_parameters_of_new_ones(kind, group):
    each = models(kind, group)
    for name, (new, _) in GROUPS[group](kind).items():
        unfitted, [(fitted, _), *_] = each[name]
        for old in unfitted, fitted:
            assert repr(old) == repr(new)
            assert old.get_params().keys() == new.get_params().keys()


@pytest.mark.parametrize("name", ["proved", "tweedie", "cox_strata"])
def test_an_unfitted_estimator_can_be_fitted(name):
    unfitted, [(_, expected), _] = models("table", "estimators")[name]
    _, target = version_3.estimators("table")[name]
    X, y, extras = version_3.fit_arguments("table", "estimators", target)
    model = again(unfitted).fit(X, y, **extras)
    assert model.score(X, y, **extras) > expected["score"] - 0.01
