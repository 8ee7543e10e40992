"""`interactions=True` and `requires`: pairs, and terms that bring others."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from jsp.estimators import SelectionInference, StabilitySelector
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import SparsePolyakRegressorCV as RegressorCV

both = pytest.mark.parametrize("kind", [Regressor, RegressorCV])


def table(rows=500, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(rows, 5)), columns=list("abcde"))
    X["f"] = rng.choice(["u", "v", "w"], rows)
    X["g"] = rng.choice(["no", "yes"], rows)
    return X, rng


def listed(model):
    return set(model.summary().column)


def is_closed(terms):
    return all(part in terms for term in terms for part in term.split(":"))


def test_each_kind_of_pair_is_the_least_squares_fit_of_its_formula():
    X, rng = table()
    X["a"] += 50
    y = X.a * X.b + 2 * X.c * (X.f == "w") + 3 * (X.f == "v") * (X.g == "yes")
    y += rng.normal(0, 0.5, 500)
    model = Regressor(8, interactions=True).fit(X, y)
    assert listed(model) == {"a", "b", "c", "f", "g", "a:b", "c:f", "f:g"}
    assert model.support_.tolist() == [0, 1, 2, 5, 6]
    peer = smf.ols("y ~ a * b + c * f + f * g", X.assign(y=y)).fit()
    new = table(seed=1)[0]
    assert_allclose(model.predict(new), peer.predict(new), atol=1e-7)
    found = dict(zip(model.coef_names_, model.coef_, strict=True))
    assert_allclose(found["a:b"], peer.params["a:b"])
    assert_allclose(found["c:f=w"], peer.params["c:f[T.w]"])
    # A main effect is the slope where the other column is at its mean.
    assert_allclose(found["b"], peer.params["b"] + peer.params["a:b"] * X.a.mean())


@both
def test_a_pair_brings_main_effects_that_have_no_worth_alone(kind):
    X, rng = table()
    model = kind(interactions=True).fit(X, X.b * X.d + rng.normal(0, 0.5, 500))
    assert {"b", "d", "b:d"} <= listed(model)
    assert all(is_closed(terms.split(", ")) for terms in model.alternatives_["columns"])


@pytest.mark.parametrize("seed", range(4))
def test_a_given_size_is_near_the_best_of_all_hierarchical_models(seed):
    X, rng = table(120, seed)
    X = X[list("abcde")]
    pairs = {f"{a}:{b}": X[a] * X[b] for a, b in itertools.combinations(X, 2)}
    every = X.assign(**pairs)
    y = every @ (rng.normal(size=15) * (rng.random(15) < 0.4)) + rng.normal(size=120)

    def misfit(terms):
        block = np.column_stack([np.ones(120), every[list(terms)]])
        return np.linalg.lstsq(block, y, rcond=None)[1][0]

    for size in 2, 3, 5:
        best = min(map(misfit, filter(is_closed, itertools.combinations(every, size))))
        model = Regressor(size, interactions=True).fit(X, y)
        assert len(listed(model)) <= size
        assert best <= np.sum((model.predict(X) - y) ** 2) + 1e-6 <= 1.05 * best


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("kind", [Regressor, Classifier])
def test_pure_noise_gives_the_empty_model_nine_times_in_ten(kind, skewed):
    empty = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        draws = rng.normal(size=(150, 21))
        draws = np.exp(draws) if skewed else draws
        y = draws[:, 0] if kind is Regressor else draws[:, 0] > np.median(draws[:, 0])
        model = kind(curves=True, interactions=True).fit(draws[:, 1:], y)
        empty += not model.support_.size
    assert empty >= 18


def test_a_surface_is_found_where_a_product_is_not_enough():
    X, rng = table(1000)
    model = Regressor(curves=True, interactions=True)
    summary = model.fit(X, X.a**2 * X.b + rng.normal(0, 0.3, 1000)).summary()
    assert summary.form[summary.column == "a:b"].tolist() == ["surface"]
    assert np.median(abs(model.predict(X) - X.a**2 * X.b)) < 0.1


@both
def test_the_pairs_of_a_wide_table_are_never_all_built(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 400))
    y = X[:, 3] + X[:, 3] * X[:, 9] + X[:, 200] * X[:, 399] + rng.normal(0, 0.5, 600)
    tracemalloc.start()
    model = kind(interactions=True).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert {"x3:x9", "x200:x399"} <= listed(model)
    assert is_closed(listed(model))
    assert peak < 600 * (400 * 399 / 2) * 8 / 3
    assert model.coef_.size < 500


def test_too_many_pairs_are_refused():
    X = np.random.default_rng(0).normal(size=(10, 3000))
    with pytest.raises(ValueError, match="2,097,152 pairs"):
        Regressor(interactions=True).fit(X, X[:, 0])


@both
def test_copies_rare_levels_and_unseen_levels_do_no_harm(kind):
    X, rng = table()
    y = X.a * X.b + X.c * (X.f == "w") + rng.normal(0, 0.3, 500)
    X["twin"], X.loc[:1, "f"] = 2 * X.a, "z"
    model = kind(interactions=True).fit(X, y)
    assert not any("twin" in name or "f=z:" in name for name in model.summary().term)
    new = X[:50].assign(f="new")
    with pytest.warns(UserWarning, match="not seen in fit"):
        predicted = model.predict(new)
    shares = X.f.value_counts(normalize=True)
    average = sum(model.predict(new.assign(f=f)) * share for f, share in shares.items())
    assert_allclose(predicted, average)


@both
def test_requires_brings_columns_through_others(kind):
    X, rng = table()
    X = X.assign(**{"a:b": X.a * X.b, "a:b:c": X.a * X.b * X.c})
    y = X["a:b:c"] + rng.normal(0, 0.3, 500)
    requires = {"a:b": ["a", "b"], "a:b:c": ["a:b", "c"]}
    assert {"a", "b", "c", "a:b", "a:b:c"} <= listed(kind(requires=requires).fit(X, y))
    for size in range(6):
        terms = listed(Regressor(size, requires=requires).fit(X, y))
        assert ("a:b:c" in terms) == (size == 5)
    forced = Regressor(3, requires=requires, always_select=["a:b"]).fit(X, y)
    assert listed(forced) == {"a", "b", "a:b"}


def test_requires_takes_indices_and_keeps_to_a_sign():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 8))
    y = X @ [2, 0.3, -3, 1, 0, 0, 0, 0] + rng.normal(0, 0.2, 300)
    model = Regressor(2, requires={0: 1}, positive=True).fit(X, y)
    assert model.support_.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"requires": {"a": "b", "b": "a"}}, "need each other"),
        ({"requires": {"a": ["nope"]}}, "nope"),
        ({"requires": ["a"]}, "must be a dict"),
        ({"interactions": "yes"}, "interactions"),
        ({"curves": True, "prove": True}, "cannot go with"),
        ({"interactions": True, "n_best": 2}, "cannot go with"),
    ],
)
def test_bad_settings_are_named(options, message):
    X = table(50)[0]
    with pytest.raises(ValueError, match=message):
        Regressor(**options).fit(X, X.a)


@pytest.mark.parametrize("others", [0, 40])
def test_inference_tests_a_term_as_a_whole(others):
    X, rng = table(400)
    X = pd.concat(
        [X, pd.DataFrame(rng.normal(size=(400, others))).add_prefix("x")], axis=1
    )
    y = X.a**2 + 0.5 * X.b + X.c * X.d + rng.normal(0, 0.5, 400)
    model = Regressor(curves=True, interactions=True)
    inference = SelectionInference(model, n_splits=6).fit(X, y)
    summary = inference.summary().set_index("term")
    assert summary.index.is_unique
    assert summary.p_value[["a", "b", "c:d"]].max() < 1e-3
    assert np.isnan(summary.coefficient["a"])
    assert summary.lower["c:d"] < 1 < summary.upper["c:d"]
    assert np.flatnonzero(inference.p_values_ < 0.01).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("kind", [bool, float, "category"])
@pytest.mark.parametrize("flipped", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_a_cell_of_one_row_gets_no_effect_of_its_own(kind, flipped):
    rows = np.arange(400)
    flags = np.column_stack([rows < 60, (rows >= 59) & (rows < 120)])
    X = pd.DataFrame(flags != flipped, columns=["u", "v"]).astype(kind)
    y = 2 * flags.sum(axis=1) + np.random.default_rng(0).normal(size=400)
    y[59] += 30
    model = Regressor(interactions=True, criterion="aic").fit(X, y)
    assert set(model.summary().column) == {"u", "v"}


def test_a_treatments_own_pairs_are_not_taken_for_confounders():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 30))).add_prefix("x")
    X["x0"] = np.exp(X.x0 / 2 + X.x1 / 2)
    y = X.x0 + X.x1 + rng.normal(size=200)
    model = Regressor(interactions=True, always_select=["x0"])
    found = SelectionInference(model, n_splits=2, random_state=0).fit(X, y)
    plain = smf.ols("y ~ x0 + x1", X.assign(y=y)).fit(cov_type="HC3")
    assert_allclose(found.standard_errors_["x0"], plain.bse["x0"], rtol=0.6)


def test_curves_leave_room_for_the_interval_of_a_treatment():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 20))).add_prefix("x")
    y = rng.logistic(size=300) < 0.7 * X.iloc[:, :7].sum(axis=1)
    model = Classifier(curves=True, always_select=["x0"])
    first = SelectionInference(model, n_splits=2).fit(X, y).summary().iloc[0]
    assert 0 < first.upper - first.lower < 1.5


def test_inference_on_noise_seldom_finds_a_term():
    found = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, y = rng.lognormal(size=(300, 4)), rng.normal(size=300)
        model = Regressor(curves=True, interactions=True)
        found += SelectionInference(model).fit(X, y).p_values_.min() < 0.05
    assert found <= 3


def test_stability_selection_counts_the_columns_of_a_pair():
    X, rng = table()
    selector = StabilitySelector(Regressor(3, interactions=True), 6)
    assert selector.fit(X, X.b * X.d + rng.normal(size=500)).support_.tolist() == [1, 3]
