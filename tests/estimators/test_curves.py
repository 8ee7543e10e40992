"""`curves=True`: a number enters as a line, or as a curve that pays for itself."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jsp import estimators
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import SparsePolyakRegressorCV as RegressorCV

both = pytest.mark.parametrize("kind", [Regressor, RegressorCV])


def table(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-2, 2, (rows, 5)), columns=list("abcde"))
    return X, rng


def truth(X):
    return np.sin(2 * X.a) + X.b


def forms(model):
    summary = model.summary()
    return dict(zip(summary.column, summary.form, strict=True))


def rms(error):
    return np.sqrt(np.mean(np.square(error)))


def test_only_the_curved_column_becomes_a_curve():
    X, rng = table()
    model = Regressor(curves=True).fit(X, truth(X) + rng.normal(0, 0.2, 600))
    assert forms(model) == {"a": "curve", "b": "line"}
    assert model.support_.tolist() == [0, 1]
    assert model.n_nonzero_coefs_ == 2
    assert_allclose(model.coef_[1], 1, atol=0.04)
    new = table(seed=1)[0]
    assert rms(model.predict(new) - truth(new)) < 0.07


def test_a_curve_counts_once_in_a_given_size():
    X, rng = table()
    y = np.sin(2 * X.a) + X.c**2 + rng.normal(0, 0.2, 600)
    assert forms(Regressor(2, curves=True).fit(X, y)) == {"a": "curve", "c": "curve"}
    assert forms(Regressor(1, curves=True).fit(X, y)) == {"c": "curve"}
    forced = Regressor(1, always_select=["a"], curves=True).fit(X, y)
    assert forms(forced) == {"a": "curve"}


@both
def test_a_curve_goes_on_as_a_line(kind):
    X, rng = table()
    model = kind(curves=True).fit(X, X.a**2 + rng.normal(0, 0.1, 600))
    for side in 1, -1:
        far = X[:4].copy() * 0
        far["a"] = side * np.array([3.0, 5, 7, 9])
        steps = np.diff(model.predict(far))
        assert_allclose(steps, steps[0], rtol=1e-9)
        assert 2 * 3 < steps[0] < 2 * 5  # The slope at the edge is 4.


@both
@pytest.mark.parametrize("value", [9999.0, -40.0, 1e12])
def test_one_outlying_row_does_not_bend_it(kind, value):
    X, rng = table()
    y, new = truth(X) + rng.normal(0, 0.2, 600), table(seed=1)[0]
    X.loc[7, "a"] = value
    assert rms(kind(curves=True).fit(X, y).predict(new) - truth(new)) < 0.09


@pytest.mark.parametrize("rows", [30, 400])
def test_a_code_in_many_rows_does_not_bend_it(rows):
    X, rng = table()
    y, new = truth(X) + rng.normal(0, 0.2, 600), table(seed=1)[0]
    last = X.a[rows:].max()
    X.loc[: rows - 1, "a"] = rng.choice([9998, 9999], rows)
    model = Regressor(curves=True).fit(X, y)
    assert rms(model.predict(new) - truth(new)) < 0.25
    assert abs(model.predict(new.assign(a=5000))).max() < abs(y).max()
    notes = model.summary().set_index("column").note
    assert notes["a"] == f"outlying rows above {last:.6g} have their own slope"
    assert not notes["b"]


def test_an_outlying_row_on_the_line_leaves_a_line():
    X, rng = table()
    X.loc[7, "b"] = 500
    model = Regressor(curves=True).fit(X, X.b + rng.normal(0, 0.2, 600))
    assert forms(model) == {"b": "line"}
    assert_allclose(model.predict(X), X.b, atol=0.8)


@both
def test_a_skewed_column_is_followed_where_its_rows_are(kind):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.5, (3000, 1))
    y = np.log(x[:, 0])
    model = kind(curves=True).fit(x[:1000], y[:1000] + rng.normal(0, 0.3, 1000))
    assert np.median(abs(model.predict(x[1000:]) - y[1000:])) < 0.1


def test_units_and_dates_do_not_matter():
    X, rng = table()
    y, model = truth(X) + rng.normal(0, 0.2, 600), Regressor(curves=True)
    other = X.assign(a=pd.Timestamp("2024") + pd.to_timedelta(X.a, "h"), b=X.b * 1e-30)
    expected = model.fit(X, y).predict(X)
    assert_allclose(model.fit(other, y).predict(other), expected, atol=1e-6)


def test_whole_weights_repeat_their_rows_and_zero_drops_them():
    X, rng = table(300)
    y, weights = truth(X) + X.a * X.b + rng.normal(0, 0.2, 300), rng.integers(0, 4, 300)
    X.loc[weights == 0, "a"] *= 100
    model = Regressor(4, curves=True, interactions=True, weighting="frequency")
    rows, new = X.index.repeat(weights), table(seed=1)[0]
    expected = clone(model).fit(X.loc[rows], y[rows]).predict(new)
    assert_allclose(model.fit(X, y, weights).predict(new), expected, atol=1e-6)


def test_a_missing_number_gets_the_average_effect():
    X, rng = table()
    y = X.a**2 + rng.normal(0, 0.1, 600)
    X.loc[::10, "a"] = np.nan
    predicted = Regressor(curves=True, missing="mean").fit(X, y).predict(X)
    assert_allclose(predicted[::10], predicted[X.a.notna()].mean())


def test_a_bounded_column_stays_a_line():
    X, rng = table()
    y = X.a**3 + X.b**2 + X.a * X.b + rng.normal(0, 0.2, 600)
    model = Regressor(curves=True, interactions=True, lower={"a": 0}).fit(X, y)
    assert forms(model)["a"] == "line"
    assert not any("a" in name for name in forms(model) if name != "a")
    with pytest.raises(ValueError, match="positive=True makes every effect"):
        Regressor(curves=True, positive=True).fit(X, y)


def test_columns_that_cannot_bend_give_the_linear_model():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(0, 2, (100, 3)), np.ones(100)])
    y = X[:, 1] + rng.normal(0, 0.1, 100)
    assert_allclose(Regressor(curves=True).fit(X, y).coef_, Regressor().fit(X, y).coef_)


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_the_cv_form_falls_back_on_the_linear_model_itself(scoring):
    same = 0
    for seed in range(8):
        X, rng = table(200, seed)
        X.loc[:1, "a"] = 9, 12  # These rows are outlying, but lie on the line.
        y = X @ [1, -1, 0.5, 0, 0] + rng.normal(size=200)
        linear = RegressorCV(scoring=scoring).fit(X, y)
        rich = clone(linear).set_params(curves=True, interactions=True).fit(X, y)
        if np.array_equal(rich.compact().predict(X), linear.compact().predict(X)):
            same += 1
            assert set(forms(rich).values()) == {"line"}
    assert same >= 5


def test_a_size_beyond_the_columns_does_not_fall_back():
    X, rng = table(100)
    model = RegressorCV(sizes=[8], interactions=True).fit(X, X.a + rng.normal(size=100))
    assert len(forms(model)) == model.n_nonzero_coefs_ == 8


def outcomes(eta, rng):
    """For each estimator and family, a response that follows eta."""
    rows, mean = eta.size, np.exp(eta)
    noisy, times = eta + rng.normal(0, 0.3, rows), rng.exponential(1 / mean**2)
    survival = np.column_stack([times, rng.random(rows) < 0.8])
    labels = rng.random(rows) < special.expit(2 * eta)
    ranks = np.digitize(2 * eta + rng.logistic(size=rows), [-1, 1])
    families = {
        "huber": noisy,
        "quantile": noisy,
        "poisson": rng.poisson(mean),
        "negative_binomial": rng.poisson(mean * rng.gamma(5, 0.2, rows)),
        "gamma": mean * rng.gamma(5, 0.2, rows),
        "tweedie": rng.gamma(rng.poisson(2 * mean), 0.5),
    }
    found = {name: ("Regressor", {"family": name}, y) for name, y in families.items()}
    return found | {
        "outputs": ("Regressor", {}, np.column_stack([noisy, rng.normal(-eta)])),
        "binary": ("Classifier", {}, labels),
        "classes": ("Classifier", {}, ranks),
        "cox": ("Cox", {}, survival),
        "ordinal": ("Ordinal", {}, ranks),
    }


@pytest.mark.parametrize("suffix", ["", "CV"])
@pytest.mark.parametrize("family", [*outcomes(np.zeros(1), np.random.default_rng(0))])
def test_every_family_finds_a_curve_and_a_pair_and_ships_them(family, suffix):
    X, rng = table(800)
    X["f"] = rng.choice(["u", "v", "w"], 800)
    eta = (X.a**2 / 2 - 0.7 + X.b * ((X.f == "v") - 0.3)).to_numpy()
    name, options, y = outcomes(eta, rng)[family]
    kind = getattr(estimators, f"SparsePolyak{name}{suffix * (name != 'Ordinal')}")
    model = kind(curves=True, interactions=True, **options).fit(X, y)
    found = forms(model)
    assert found["a"] == "curve"
    assert {"b:f", "b", "f"} <= set(found)
    assert suffix or model.support_.tolist() == [0, 1, 5]
    assert (
        model.coef_names_.size == model.coef_.shape[-1] == model.path_coefs_.shape[-1]
    )
    method = "predict_proba" if hasattr(model, "classes_") else "predict"
    expected = getattr(model, method)(X)
    whole, compact = (pickle.loads(pickle.dumps(m)) for m in (model, model.compact()))
    assert_allclose(getattr(whole, method)(X), expected)
    assert_allclose(getattr(compact, method)(X.iloc[:, model.support_[::-1]]), expected)
    assert len(model.plot_effects(["a", "b:f"])) == 2


@both
def test_pipelines_scorers_and_sparse_input(kind):
    X, rng = table(300)
    y = truth(X) + X.a * X.c + rng.normal(0, 0.2, 300)
    options = {"criterion": "cv"} if kind is Regressor else {}
    model = kind(curves=True, interactions=True, scoring="r2", **options)
    expected = clone(model).fit(X, y).predict(X)
    assert rms(expected - y) < 0.25
    piped = make_pipeline(StandardScaler(), model).fit(X, y)
    assert_allclose(piped.predict(X), expected, atol=1e-5)
    thin = sparse.csr_array(X.to_numpy())
    assert_allclose(model.fit(thin, y).predict(thin), expected, atol=1e-5)


@pytest.fixture(autouse=True)
def _close_figures():
    from matplotlib import pyplot

    yield
    pyplot.close("all")
