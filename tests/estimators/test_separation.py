"""The default ridge: none where the likelihood has a maximum, and a note where not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from sklearn.datasets import load_digits

from jsp import estimators
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor

seeds = pytest.mark.parametrize("seed", range(3))


def labels(rng, logit):
    return 1 * (rng.random(len(logit)) < special.expit(logit))


@seeds
@pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning:statsmodels")
def test_a_skewed_column_gets_the_slope_of_statsmodels(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(1000, 4))
    X[:, 0] = rng.lognormal(0, 2.5, 1000)
    y = labels(rng, 0.5 * X[:, 0] - 1)
    model = Classifier().fit(X, y)
    theirs = sm.Logit(y, sm.add_constant(X[:, model.support_])).fit(disp=False)
    assert 0 in model.support_
    assert_allclose(model.coef_[0, model.support_], theirs.params[1:], 1e-6)
    assert not model.separated_.size
    assert "note" not in model.summary()


@pytest.mark.parametrize("size", [None, 1])
@pytest.mark.parametrize("columns", [4, 700])
@pytest.mark.parametrize("extreme", [9999, 1e6])
@pytest.mark.parametrize("name", ["Classifier", "Ordinal", "Cox", "Regressor"])
def test_one_extreme_value_hides_no_column(name, extreme, columns, size):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, columns))
    X[0, 0] = extreme
    eta, model = 2 * X[:, 0], getattr(estimators, f"SparsePolyak{name}")(size)
    y = labels(rng, eta)
    if name == "Ordinal":
        y = np.digitize(eta + rng.logistic(size=400), [-1, 1])
    if name == "Cox":
        y = np.c_[rng.exponential(np.exp(-np.minimum(eta, 50))), np.ones(400)]
    if name == "Regressor":
        y, model.family = rng.poisson(np.exp(-eta)), "poisson"
    without = np.ravel(model.fit(X[1:], y[1:]).coef_)[0]
    assert abs(without) > 1
    assert np.ravel(model.fit(X, y).coef_)[0] == pytest.approx(without, rel=0.01)
    assert not model.separated_.size


@pytest.mark.parametrize("columns", [2, 300])
@pytest.mark.parametrize("noise", [1, 0])
def test_two_dates_are_found_by_their_difference(noise, columns):
    rng = np.random.default_rng(0)
    X, stay = rng.normal(size=(500, columns)), rng.uniform(0, 10, 500)
    X[:, 0] = rng.uniform(0, 3000, 500)
    X[:, 1] = X[:, 0] + stay
    y = stay - 5 > noise * rng.logistic(size=500)
    model = Classifier().fit(X, y)
    assert model.support_.tolist() == [0, 1]
    assert model.score(X, y) >= np.mean(y == (stay > 5)) - 0.02
    assert model.separated_.size == 2 * (not noise)


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize("kind", [Regressor, estimators.SparsePolyakRegressorCV])
@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "tweedie"])
def test_a_level_whose_counts_are_all_zero_is_named(family, kind, level):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=300), "site": rng.choice(list("abc"), 300)})
    y, empty = rng.poisson(np.exp(1 + X.x / 2)) * (X.site != level), X.site == level
    model = kind(family=family)
    with pytest.warns(UserWarning, match=f"no event in level '{level}' of 'site'"):
        table = model.fit(X, y).summary().set_index("term")
    assert table.ratio.between(1e-6, 1e6).all()
    assert f"level '{level}'" in table.note["site=c"]
    assert table.note["x"] == ""
    rest = kind(family=family).fit(X[~empty][["x"]], y[~empty])
    assert table.coefficient["x"] == pytest.approx(rest.coef_[0], abs=0.01)
    if family == "poisson":  # Firth's correction also leaves it half a count.
        assert model.predict(X[empty]).sum() == pytest.approx(0.5, rel=0.25)


@pytest.mark.filterwarnings("ignore:There is no event")
@pytest.mark.parametrize("name", ["Classifier", "Ordinal", "Cox"])
def test_only_the_separated_term_is_shrunk(name):
    rng = np.random.default_rng(0)
    X = np.c_[np.arange(300) < 40, rng.lognormal(0, 1, 300)]
    latent = np.where(X[:, 0], -np.inf, X[:, 1] / 2 - 1 + rng.logistic(size=300))
    y = {
        "Classifier": latent > 0,
        "Ordinal": np.digitize(latent, [0, 2]),
        "Cox": np.c_[special.expit(-np.clip(latent, -9, 30)), 1 - X[:, 0]],
    }[name]
    kind = getattr(estimators, f"SparsePolyak{name}")
    model = kind(2).fit(X, y)
    assert "in rows where 'x0' is not 0" in "".join(model.summary().note)
    assert model.separated_.tolist() == ["x0"]
    rest = kind(1).fit(X[40:, 1:], y[40:])
    assert np.ravel(model.coef_)[1] == pytest.approx(np.ravel(rest.coef_)[0], rel=0.05)
    assert rest.log_likelihood_ - model.log_likelihood_ == pytest.approx(0.5, rel=0.25)


def test_separable_classes_are_finite_on_the_path_and_in_folds():
    X = np.random.default_rng(0).normal(size=(100, 20))
    y = X[:, 4] > 0
    for criterion in "ebic", "cv":
        model = Classifier(criterion=criterion).fit(X, y)
        assert 4 in model.support_
        assert abs(model.path_coefs_).max() < 300
        assert model.summary().note.str.contains("separation").all()
        assert model.score(X, y) >= 0.98


def test_useless_columns_seldom_finish_off_a_separation():
    extra = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(80, 500))
        model = Classifier().fit(X, labels(rng, 3 * X[:, 0] - 3 * X[:, 1]))
        extra.append(np.count_nonzero(model.support_ > 1))
    assert np.mean(extra) < 0.5


@pytest.mark.parametrize("size", [None, 8])
def test_many_classes_that_nearly_separate_get_the_columns_of_a_ridge(size):
    X, y = (values[:200] for values in load_digits(return_X_y=True))
    model, held = (
        Classifier(size, alpha=alpha).fit(X, y) for alpha in ("auto", 1 / 200)
    )
    assert model.support_.size == held.support_.size
    assert model.score(X, y) >= held.score(X, y) - 0.02
    assert np.isfinite(Classifier(size, alpha=0).fit(X, y).coef_).all()
