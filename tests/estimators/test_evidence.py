"""A column enters on evidence that holds under skew, rare dummies and clusters."""

import numpy as np
import pytest
from scipy import special, stats
from statsmodels.datasets import grunfeld

from jsp._sizing.evidence import shuffling
from jsp.estimators import SparsePolyakClassifier, SparsePolyakCox, SparsePolyakOrdinal
from jsp.estimators import SparsePolyakRegressor as Regressor


def assert_seldom(events):
    """A method that errs one time in ten passes this 99 times in 100."""
    assert np.sum(events) <= stats.binom.ppf(0.99, len(events), 0.1)


def generators(count):
    return map(np.random.default_rng, range(count))


@pytest.mark.parametrize("carriers", [3, 10, 100])
@pytest.mark.parametrize("skew", [0.01, 1.5])
def test_the_saddlepoint_is_near_the_tail_of_real_shuffles(skew, carriers):
    rng = np.random.default_rng(0)
    noise = np.exp(skew * special.ndtri((np.arange(300) + 0.5) / 300))
    draws = rng.permuted(np.tile(noise, (40_000, 1)), axis=1)
    sums = draws[:, :carriers].sum(axis=1)
    extreme = draws[np.argsort(sums)[-40]]  # Its tail is 1 in 1000.
    pairs = shuffling.Pairs(
        extreme, extreme, 1.0 * (np.arange(300) < carriers), np.ones(300)
    )
    bound, square, *_ = shuffling.statistics(pairs)
    # It draws with replacement, so it overstates a tail that one outlier makes.
    assert 0.4e-3 < stats.chi2.sf(square, 1) / 2 < 6e-3
    assert bound <= square


@pytest.mark.parametrize(
    "family", ["gaussian", "huber", "quantile", "gamma", "poisson"]
)
def test_rare_dummies_do_not_fit_the_outliers_of_a_skewed_y(family):
    sizes = []
    for rng in generators(15):
        X, y = rng.random((300, 200)) < 0.02, rng.lognormal(0, 1.5, 300)
        sizes.append(Regressor(family=family).fit(X, y).support_.size)
    assert_seldom(np.array(sizes) > 0)


def test_nor_do_rare_variants_or_a_list_of_sizes():
    found = []
    for rng in generators(8):
        X, y = 1.0 * (rng.random((9000, 500)) < 0.002), rng.lognormal(0, 1.5, 9000)
        found += [
            Regressor(s, effort=0).fit(X, y).support_.size > 0 for s in (None, range(4))
        ]
    assert_seldom(found[::2])
    assert_seldom(found[1::2])


@pytest.mark.parametrize("family", ["gaussian", "huber", "quantile"])
def test_a_rare_dummy_with_a_large_effect_is_found(family):
    for rng in generators(5):
        X = 1.0 * (rng.random((300, 200)) < 0.02)
        X[:, 7] = np.arange(300) < 6
        assert (
            7
            in Regressor(family=family)
            .fit(X, 5 * X[:, 7] + rng.normal(size=300))
            .support_
        )


def test_a_column_that_one_large_row_dominates_is_found():
    for rng in generators(10):
        X = rng.lognormal(0, 1, (50, 20))
        X[0, 3] = 500
        assert 3 in Regressor().fit(X, 2 * X[:, 3] + rng.normal(size=50)).support_


@pytest.mark.parametrize("shape", [(60, 200), (200, 20)])
def test_a_skewed_column_with_proportional_noise_is_found(shape):
    found = []
    for rng in generators(20):
        X = rng.lognormal(0, 1.5, shape)
        found.append(
            0 in Regressor().fit(X, X[:, 0] * rng.gamma(10, 0.1, len(X))).support_
        )
    assert_seldom(~np.array(found))


def test_a_firm_far_larger_than_the_rest_hides_no_effect():
    table = grunfeld.load_pandas().data
    model = Regressor().fit(
        table[["value", "capital", "year"]], table.invest, sample_groups=table.firm
    )
    assert 0 in model.support_


def test_columns_that_only_move_the_variance_stay_out():
    found = []
    for rng in generators(30):
        X = rng.lognormal(0, 1, (300, 1)) * rng.lognormal(0, 0.3, (300, 20))
        found.append(
            Regressor().fit(X, np.sqrt(X[:, 0]) * rng.normal(size=300)).support_.size
            > 0
        )
    assert_seldom(found)


def recurrent_events(rng, effect):
    X, rows = rng.normal(size=(150, 40)), []
    rates = 3 * rng.exponential(size=150) * np.exp(effect * X[:, 0])
    for subject, rate in enumerate(rates):
        times = np.sort(rng.random(rng.poisson(rate)))
        ends = zip(np.r_[0, times], np.r_[times, 1], strict=True)
        rows += [(subject, start, stop, stop < 1) for start, stop in ends]
    subject = np.array(rows)[:, 0].astype(int)
    return X[subject], np.array(rows)[:, 1:], subject


def test_recurrent_events_are_clustered_by_subject():
    found, false, ignored = [], [], []
    for rng in generators(10):
        X, y, subject = recurrent_events(rng, 0.7)
        support = SparsePolyakCox().fit(X, y, sample_groups=subject).support_
        found.append(0 in support)
        false.append(support.any())
        ignored.append(SparsePolyakCox().fit(X, y).support_.size > 1)
    assert_seldom(false)
    assert min(sum(found), sum(ignored)) >= 7


@pytest.mark.parametrize(
    "name", ["linear", "counts", "two", "three", "ranked", "outputs"]
)
def test_clusters_hide_no_effect_within_them_and_add_none_between(name):
    false = []
    for rng in generators(10):
        groups = np.arange(800) // 20
        X = rng.normal(size=(40, 60))[groups]
        X[:, 0] = rng.normal(size=800)
        z = 0.6 * X[:, 0] + rng.normal(size=40)[groups] + rng.normal(size=800)
        model, y = {
            "linear": (Regressor(), z),
            "counts": (Regressor(family="poisson"), rng.poisson(np.exp(z / 2))),
            "two": (SparsePolyakClassifier(), z > 0),
            "three": (SparsePolyakClassifier(), np.digitize(z, [-1, 1])),
            "ranked": (SparsePolyakOrdinal(), np.digitize(z, [-1, 1])),
            "outputs": (Regressor(), np.c_[z, z + rng.normal(size=800)]),
        }[name]
        support = model.fit(X, y, sample_groups=groups).support_
        assert 0 in support
        false.append(support.size > 1)
    assert_seldom(false)


def test_the_default_folds_keep_groups_whole():
    rng, groups = np.random.default_rng(0), np.arange(200) % 40
    X, y = rng.normal(size=(40, 60))[groups], rng.normal(size=40)[groups]
    model = Regressor([0, 20], criterion="cv")
    assert model.fit(X, y).n_nonzero_coefs_ == 20
    assert model.fit(X, y, sample_groups=groups).n_nonzero_coefs_ == 0
    with pytest.raises(ValueError, match="cv=5 needs as many groups"):
        model.fit(X, y, sample_groups=groups % 4)
