"""Factors and groups of unequal width: each pays for its levels, none sets a limit."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GroupKFold

from jsp._fitting.prepared import Prepared
from jsp._search.numpy import Search
from jsp._sizing.criteria import Criterion
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import SparsePolyakRegressorCV as RegressorCV


def factor(codes):
    return pd.Categorical([f"level {code:03}" for code in codes])


@pytest.mark.parametrize(
    "settings", [{}, {"criterion": "cv"}, {"n_nonzero_coefs": range(3)}]
)
def test_a_useless_wide_factor_hides_no_column(settings):
    found = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(
            {"x": rng.standard_normal(300), "f": factor(np.arange(300) % 40)}
        )
        y = 0.4 * X.x + rng.standard_normal(300)
        found.append(Regressor(**settings).fit(X, y).support_.tolist())
    assert found == 10 * [[0]]


@pytest.mark.parametrize("seed", range(3))
def test_the_criterion_is_at_most_stepwise_and_the_path_at_most_forward(seed):
    rng, n = np.random.default_rng(seed), 600
    hidden = rng.standard_normal((n, 3))
    numbers = hidden @ rng.standard_normal((3, 12)) + rng.standard_normal((n, 12))
    X = pd.DataFrame(numbers[:, :6]).add_prefix("x")
    for j, levels in enumerate([2, 3, 5, 9, 16, 25]):
        X[f"f{j}"] = factor(numbers[:, 6 + j].argsort().argsort() * levels // n)
    y = numbers @ (rng.standard_normal(12) / 3) + rng.standard_normal(n)
    blocks = [pd.get_dummies(X[[c]], drop_first=True).to_numpy(float) for c in X]

    def loss(units):
        A = np.hstack([np.ones((n, 1)), *(blocks[unit] for unit in units)])
        return np.mean((y - A @ np.linalg.lstsq(A, y)[0]) ** 2) / y.var() / 2

    def ebic(units):
        price = math.log(n) * sum(blocks[unit].shape[1] for unit in units)
        return (
            n * math.log(2 * loss(units))
            + price
            + 2 * math.log(math.comb(12, min(len(units), 6)))
        )

    stepwise = set()
    while ebic(better := min((stepwise ^ {u} for u in range(12)), key=ebic)) < ebic(
        stepwise
    ):
        stepwise = better
    model = Regressor().fit(X, y)
    assert ebic(model.support_) <= ebic(stepwise) + 1e-9
    assert model.path_scores_.min() == pytest.approx(ebic(model.support_))
    forward = set()
    for size, ours in zip(model.path_sizes_[1:], model.path_losses_[1:], strict=True):
        while len(forward) < size:
            forward = min((forward | {u} for u in set(range(12)) - forward), key=loss)
        assert ours <= loss(forward) * (1 + 1e-9)


def test_a_factor_replaces_the_coarser_one_that_it_refines():
    rng, city = np.random.default_rng(0), np.arange(600) % 12
    X = pd.DataFrame(
        {"region": factor(city // 4), "city": factor(city), "x": rng.random(600)}
    )
    y = 3 * (city // 4) + rng.standard_normal(12)[city] + rng.standard_normal(600)
    assert Regressor().fit(X[["region", "city"]], y).support_.tolist() == [1]
    both = Regressor(3).fit(X, y)
    assert_allclose(
        both.predict(X), Regressor(2).fit(X[["city", "x"]], y).predict(X[["city", "x"]])
    )


def test_wide_factors_many_classes_and_many_outputs_are_fitted():
    rng = np.random.default_rng(0)
    codes, x = np.arange(1040) % 52, rng.standard_normal(1040)
    X = pd.DataFrame({"x": x, "f": factor(codes)})
    assert Classifier(1).fit(X, codes % 6).score(X, codes % 6) == 1
    X["f"] = factor(codes := np.arange(1040) % 258)
    y = x + 9 * rng.standard_normal(258)[codes] + 0.1 * rng.standard_normal(1040)
    assert Regressor().fit(X, y).support_.tolist() == [0, 1]
    X = rng.standard_normal((100, 20))
    eta = X[:, [3, 8]] @ rng.standard_normal((2, 300)) / 2
    assert Regressor().fit(
        X, eta + rng.standard_normal(eta.shape)
    ).support_.tolist() == [3, 8]
    counts = rng.poisson(np.exp(eta[:, :12]))
    assert Regressor(family="poisson").fit(X, counts).support_.tolist() == [3, 8]


def test_factors_that_would_use_up_every_row_are_not_chosen():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({f"f{j}": factor(rng.permutation(60) % 19) for j in range(6)})
    X["x"] = rng.standard_normal(60)
    assert Regressor().fit(
        X, X.x + 0.3 * rng.standard_normal(60)
    ).support_.tolist() == [6]


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_a_level_that_a_fold_lacks_is_treated_as_predict_treats_it(scoring):
    rng, site = np.random.default_rng(0), np.arange(240) // 40
    X = pd.DataFrame(rng.standard_normal((240, 4))).add_prefix("x")
    y = X.x1 + 10 * (site == 0) + rng.standard_normal(240)
    tables = [
        X.assign(site=np.array(list(names))[site]) for names in ("abcdef", "zbcdef")
    ]
    shared = {"cv": GroupKFold(6), "scoring": scoring}
    for model in (
        RegressorCV(alphas=0, **shared),
        Regressor([5], criterion="cv", **shared),
    ):
        scores = [model.fit(X, y, sample_groups=site).path_scores_ for X in tables]
        assert_allclose(*scores, rtol=1e-3)
    errors = []
    for train, test in GroupKFold(6).split(X, y, site):
        fold = Regressor(5).fit(tables[0].iloc[train], y[train])
        with pytest.warns(UserWarning, match="not seen"):
            errors.append(np.mean((fold.predict(tables[0].iloc[test]) - y[test]) ** 2))
    assert_allclose(-scores[0] * (1 if scoring else np.var(y)), np.mean(errors))


def test_under_a_sign_a_useless_factor_does_not_stall_the_search():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.normal(size=(250, 3)), columns=list("abc"))
        y = X.sum(axis=1) + rng.normal(size=250)
        X["junk"] = factor(rng.integers(3, size=250))
        model = Regressor(positive=True)
        task = model._read_task(X, y, {})
        prepared = Prepared(task.sample, task.settings)
        problem = prepared.problem
        fit = Search(problem).descend(problem.null, Criterion("bic", prepared, 4))
        assert set(fit.columns) >= {0, 1, 2}
