"""Stability selection, against separate fits and against its bound."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline

from jsp._inference.halves import halves
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import StabilitySelector

TRUE = [1, 4, 7]


def table(seed=0, d=60):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, d))
    return X, X[:, TRUE] @ [1, -1, 1] + rng.standard_normal(200)


def drawn(strata, count, groups=None, usable=None):
    usable = np.ones(len(strata), bool) if usable is None else usable
    return halves(strata, usable, groups, count, np.random.RandomState(0))


def test_halves_come_in_disjoint_pairs_and_split_each_class():
    classes, usable = np.arange(101) < 6, np.arange(101) != 50
    masks = drawn(classes, 41, usable=usable)
    assert masks.shape == (41, 101)
    assert_array_equal(masks[:40:2] ^ masks[1::2], np.tile(usable, (20, 1)))
    assert_array_equal(masks.sum(axis=1), 50)
    assert_array_equal(masks[:, classes].sum(axis=1), 3)
    assert len(np.unique(masks, axis=0)) == 41


def test_a_group_of_rows_is_drawn_whole():
    masks = drawn(np.zeros(60), 10, np.repeat(list("abcdef"), 10)).reshape(10, 6, 10)
    assert_array_equal(masks.all(axis=2), masks.any(axis=2))
    assert_array_equal(masks.all(axis=2).sum(axis=1), 3)


@pytest.mark.parametrize("kind", [Regressor, Classifier])
def test_frequencies_are_those_of_separate_fits(kind):
    X, y = table(d=12)
    y, weights = y > 0 if kind is Classifier else y, 1 + np.arange(200) % 3
    selector = StabilitySelector(kind(4), 20).fit(X, y, sample_weight=weights)
    counts = np.zeros(12)
    for rows in drawn(y if kind is Classifier else np.zeros(200), 20):
        counts[kind(4).fit(X[rows], y[rows], weights[rows]).support_] += 1
    # A near tie for the last place may fall either way.
    assert_allclose(selector.frequencies_, counts / 20, atol=0.051)
    assert selector.frequencies_.sum() == pytest.approx(4)


def test_false_selections_stay_within_the_bound():
    false = 0
    for seed in range(6):
        selector = StabilitySelector(Regressor(5), 40, 0.8).fit(*table(seed))
        assert set(TRUE) <= set(selector.support_)
        false += selector.support_.size - 3
    assert selector.false_selection_bound_ == pytest.approx(25 / (0.6 * 60))
    assert false / 6 <= selector.false_selection_bound_
    selector.set_params(threshold=0.5).fit(*table())
    assert selector.false_selection_bound_ == np.inf


def test_an_estimator_that_chooses_its_size_does_so_once():
    X, y = table()
    selector = StabilitySelector(Regressor(), 10).fit(X, y)
    assert selector.n_nonzero_coefs_ == 3
    assert_array_equal(selector.transform(X), X[:, TRUE])
    assert not selector.fit(X, table(1)[1]).frequencies_.any()


def test_a_factor_counts_once_and_forced_or_constant_columns_not_at_all():
    X, y = table(d=8)
    frame = pd.DataFrame(X).add_prefix("x").assign(one=1, city=list("abcd") * 50)
    frame.loc[:9, "x1"] = np.nan
    model = Regressor(5, always_select="x0", missing="mean")
    selector = StabilitySelector(model, 10, 1).fit(frame, y + 3 * (frame.city == "b"))
    assert list(selector.transform(frame)) == ["x0", "x1", "x4", "x7", "city"]
    assert selector.false_selection_bound_ == pytest.approx(4**2 / 8)


def test_groups_and_weights_are_routed():
    X, y = table()
    params = {"groups": np.arange(200) // 20, "sample_weight": np.arange(200) % 3}
    selector = StabilitySelector(Regressor(5), 10)
    ungrouped = selector.fit(X, y, sample_weight=params["sample_weight"]).frequencies_
    expected = selector.fit(X, y, **params).frequencies_
    assert not np.array_equal(ungrouped, expected)
    with sklearn.config_context(enable_metadata_routing=True):
        selector.estimator.set_fit_request(sample_weight=True)
        routed = make_pipeline(selector).fit(X, y, **params)
    assert_array_equal(routed[-1].frequencies_, expected)


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"threshold": 0}, ValueError),
        ({"threshold": 60}, ValueError),
        ({"n_resamples": 0}, ValueError),
        ({"estimator": Lasso()}, TypeError),
    ],
)
def test_bad_settings_are_refused_by_name(settings, error):
    with pytest.raises(error, match=next(iter(settings))):
        StabilitySelector(Regressor(3)).set_params(**settings).fit(*table())


def test_the_plot_ranks_the_columns_against_the_threshold():
    matplotlib.use("agg")
    selector = StabilitySelector(Regressor(5), 10).fit(*table())
    ax = selector.plot_frequencies(top=6)
    widths = [bar.get_width() for bar in ax.patches]
    assert_array_equal(widths, np.sort(selector.frequencies_)[::-1][:6])
    assert [label.get_text() for label in ax.get_yticklabels()[:3]] == [
        "x1",
        "x4",
        "x7",
    ]
    assert ax.lines[0].get_xdata()[0] == 0.6
    matplotlib.pyplot.close("all")
