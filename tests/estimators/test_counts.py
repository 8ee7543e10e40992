"""Counts and amounts: offsets, dispersion, and the families beside statsmodels."""

import numpy as np
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import d2_tweedie_score, make_scorer, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline

import jsp
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import SparsePolyakRegressorCV as RegressorCV
from jsp.estimators import StabilitySelector, SupportSelector

TRUE = [3, 9]


def exposed(variance=0.5, seed=0, n=400):
    rng = np.random.default_rng(seed)
    X, offset = rng.standard_normal((n, 20)), np.log(rng.uniform(1, 30, n))
    mean = 0.3 * np.exp(X[:, TRUE] @ [0.7, -0.5] + offset)
    return X, rng.poisson(mean * rng.gamma(1 / variance, variance, n)), offset


def values(model):
    return np.append(model.intercept_, model.coef_[..., TRUE])


@pytest.mark.parametrize(
    ("settings", "peer"),
    [
        ({"family": "gaussian"}, sm.families.Gaussian()),
        ({"family": "poisson"}, sm.families.Poisson()),
        ({"family": "gamma"}, sm.families.Gamma(sm.families.links.Log())),
        ({"family": "tweedie", "power": 1.3}, sm.families.Tweedie(var_power=1.3)),
    ],
)
def test_an_offset_matches_statsmodels(settings, peer):
    X, y, offset = exposed()
    y = y + 0.5 * (settings["family"] == "gamma")
    model = Regressor(2, **settings).fit(X, y, offset=offset)
    expected = sm.GLM(y, sm.add_constant(X[:, TRUE]), peer, offset=offset).fit(
        tol=1e-13
    )
    assert_allclose(values(model), expected.params, rtol=1e-6)
    assert_allclose(model.predict(X, offset), expected.fittedvalues, rtol=1e-5)
    if settings["family"] in ("gaussian", "poisson"):
        assert model.log_likelihood_ == pytest.approx(expected.llf)
    if settings["family"] == "gamma":
        best = max(
            peer.loglike(y, expected.mu, scale=s) for s in np.arange(0.1, 2, 0.002)
        )
        assert model.log_likelihood_ == pytest.approx(best, abs=0.01)


def test_the_classifier_takes_an_offset():
    X, y, offset = exposed()
    model = Classifier(2, alpha=0).fit(X, y > 3, offset=offset)
    peer = sm.GLM(
        y > 3, sm.add_constant(X[:, TRUE]), sm.families.Binomial(), offset=offset
    ).fit()
    assert_allclose(model.predict_proba(X, offset)[:, 1], peer.fittedvalues, rtol=1e-6)
    assert model.log_likelihood_ == pytest.approx(peer.llf)
    with pytest.raises(ValueError, match="a column for each of the 3 classes"):
        Classifier().fit(X, y % 3, offset=offset)


@pytest.mark.parametrize(
    "model", [Regressor(), Regressor(2), RegressorCV(sizes=2, alphas=0)]
)
def test_the_negative_binomial_is_the_likeliest_of_all_dispersions(model):
    X, y, offset = exposed()
    model.set_params(family="negative_binomial").fit(X, y, offset=offset)
    peer = sm.NegativeBinomial(y, sm.add_constant(X[:, TRUE]), offset=offset)
    peer = peer.fit(peer.fit(disp=False).params, "newton", disp=False)
    assert model.support_.tolist() == TRUE
    assert_allclose([*values(model), model.dispersion_], peer.params, rtol=1e-6)
    assert model.log_likelihood_ == pytest.approx(peer.llf)


def test_counts_that_vary_less_than_poissons_get_poissons_fit():
    X = exposed()[0]
    y = np.round(np.exp(1 + X[:, TRUE] @ [0.7, -0.5]))
    model, expected = (
        Regressor(2, family=f).fit(X, y) for f in ("negative_binomial", "poisson")
    )
    assert model.dispersion_ < 1e-6
    assert_allclose(values(model), values(expected), rtol=1e-5)


@pytest.mark.parametrize(
    ("make", "peer"),
    [
        (
            lambda *a, **k: jsp.losses.negative_binomial(*a, 0.5, **k),
            sm.families.NegativeBinomial(alpha=0.5),
        ),
        (jsp.losses.tweedie, sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_the_new_losses_reach_statsmodels_fit(make, peer):
    X, y, offset = exposed()
    loss = make(X, y, offset=offset, intercept=True)
    theta = jsp.solve(loss, loss.zeros(), 2, refit=True, effort=0).theta
    expected = sm.GLM(y, sm.add_constant(X[:, TRUE]), peer, offset=offset).fit().params
    assert_allclose(
        [theta.intercept, *np.asarray(theta.coef)[TRUE]], expected, atol=2e-3
    )


def test_bad_offsets_and_powers_are_refused_by_name():
    X, y, offset = exposed()
    for bad, cause in (
        (offset[1:], "offset has shape"),
        (np.r_[-np.inf, offset[1:]], "exposure of 0"),
    ):
        with pytest.raises(ValueError, match=cause):
            Regressor(family="poisson").fit(X, y, offset=bad)
    with pytest.raises(ValueError, match="power must lie strictly between 1 and 2"):
        Regressor(family="tweedie", power=2).fit(X, y)
    with pytest.warns(UserWarning, match="Ignoring power"):
        Regressor(1, family="poisson", power=1.2).fit(X, y)
    with pytest.warns(UserWarning, match="scored with none"):
        Regressor(1, family="poisson").fit(X, y, offset=offset).score(X, y)


def test_overdispersion_is_not_taken_for_signal():
    false = found = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X, people = rng.standard_normal((300, 30)), rng.uniform(5e3, 5e4, 300)
        y = rng.poisson(0.002 * people * np.exp(0.5 * X[:, 3]) * rng.gamma(5, 0.2, 300))
        chosen = set(
            Regressor(family="poisson").fit(X, y, offset=np.log(people)).support_
        )
        X = rng.standard_normal((500, 40))
        y = rng.poisson(np.exp(X[:, TRUE] @ [0.7, -0.5]) * rng.gamma(0.2, 5, 500))
        mostly_zero = set(Regressor(family="poisson").fit(X, y).support_)
        assert 3 in chosen
        found += 3 in mostly_zero
        false += len(chosen - {3}) + len(mostly_zero - set(TRUE))
    assert false <= 4
    assert found >= 6  # With that much noise, Poisson's fit finds it nine times in ten.


def test_folds_and_scorers_see_the_offset():
    X, y, offset = exposed()
    settings = {"family": "poisson", "criterion": "cv", "cv": 3}
    apart = [
        mean_poisson_deviance(
            y[b],
            Regressor(2, family="poisson")
            .fit(X[a], y[a], offset=offset[a])
            .predict(X[b], offset[b]),
        )
        for a, b in KFold(3).split(X)
    ]
    for scoring in None, "neg_mean_poisson_deviance":
        model = Regressor([2], scoring=scoring, **settings).fit(X, y, offset=offset)
        assert_allclose(model.path_scores_, -np.mean(apart), rtol=1e-4)


def test_the_offset_is_routed_through_searches_pipelines_and_selectors():
    X, y, offset = exposed()
    expected = Regressor(2, family="poisson").fit(X, y, offset=offset)
    with sklearn.config_context(enable_metadata_routing=True):
        model = Regressor(2, family="poisson").set_fit_request(offset=True)
        model.set_score_request(offset=True).set_predict_request(offset=True)
        search = GridSearchCV(model, {"n_nonzero_coefs": [0, 2]}, cv=2).fit(
            X, y, offset=offset
        )
        assert_array_equal(search.best_estimator_.coef_, expected.coef_)
        pipeline = make_pipeline(SupportSelector(model), model).fit(X, y, offset=offset)
        assert_allclose(pipeline.predict(X, offset=offset), expected.predict(X, offset))
    X[:, 0] = offset  # Without the offset, this would be the first choice.
    selector = StabilitySelector(Regressor(2, family="poisson"), 6)
    assert selector.fit(X, y, offset=offset).support_.tolist() == TRUE


def test_generators_scorers_and_groups_work_under_routing():
    X, y, _ = exposed()
    selector = SupportSelector(Regressor([0, 2], criterion="cv", cv=KFold(3).split(X)))
    assert selector.fit(X, y).support_.tolist() == TRUE
    seen, cost, groups = [], np.arange(400.0), np.arange(400) // 20

    def score(y, predicted, cost):
        seen.append(cost)
        return d2_tweedie_score(y, predicted)

    expected = StabilitySelector(Regressor(4), 4).fit(X, y, groups=groups).frequencies_
    with sklearn.config_context(enable_metadata_routing=True):
        scoring = make_scorer(score).set_score_request(cost=True)
        model = Regressor([2], criterion="cv", cv=2, scoring=scoring)
        make_pipeline(SupportSelector(model)).fit(X, y, cost=cost)
        routed = StabilitySelector(Regressor(4), 4).fit(X, y, sample_groups=groups)
    assert_array_equal(np.concatenate(seen), cost)
    assert_array_equal(routed.frequencies_, expected)


def test_huber_takes_no_column_for_a_y_that_is_mostly_zero():
    chosen = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y = rng.exponential(size=300) * (rng.random(300) < 0.2)
        chosen += (
            Regressor(family="huber")
            .fit(rng.standard_normal((300, 20)), y)
            .support_.size
        )
    assert chosen <= 1
