"""Seeded simulations: intervals cover, and false columns are not found.

Each bound is one that a method at the nominal rate passes 999 times in 1000.
"""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks import inference as benchmark
from examples import study
from jsp.estimators import SelectionInference, SparsePolyakRegressor


def assert_rare(events):
    assert np.sum(events) <= stats.binom.ppf(0.999, np.size(events), 0.05)


def test_it_mends_what_the_naive_refit_gets_wrong():
    names = "linear", "logistic", "overdispersed counts", "cox", "30 clusters"
    designs = [dataclasses.replace(benchmark.DESIGNS[n], columns=45) for n in names]
    found = [benchmark.outcomes(designs[seed % 5], seed, 3) for seed in range(25)]
    (covered, false, power), naive = np.array(found, float).transpose(1, 2, 0)
    assert_rare(covered != 1)
    assert_rare(false)
    assert power.mean() > 0.5
    with pytest.raises(AssertionError):
        assert_rare(naive[0] != 1)


def test_a_stand_in_for_the_true_column_is_not_significant():
    chosen, significant = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(120, 1)) + 0.12 * rng.normal(size=(120, 3))
        y = X[:, 0] + rng.normal(size=120)
        inference = SelectionInference(SparsePolyakRegressor(1), n_splits=1).fit(X, y)
        chosen.append(inference.frequencies_[1:].any())
        significant.append(inference.p_values_[1:].min() < 0.05)
    assert sum(chosen) >= 6
    assert_rare(significant)


@pytest.mark.parametrize("forced", [None, ["dose"]])
def test_a_wide_factor_that_confounds_is_adjusted_for(forced):
    significant, overlooked = [], []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        site, effects = rng.integers(30, size=300), rng.normal(size=30) * 0.6
        X = pd.DataFrame({"dose": effects[site], "x": 0.0}) + rng.normal(size=(300, 2))
        y = effects[site] + X.x + rng.normal(size=300)
        X["site"] = pd.Categorical(site)
        model = SparsePolyakRegressor(always_select=forced)
        inference = SelectionInference(model, n_splits=3).fit(X, y)
        significant.append(not inference.p_values_[0] >= 0.05)
        overlooked.append(inference.estimator_.support_.tolist() == [0, 1])
    assert sum(overlooked) >= 5
    assert_rare(significant)


def test_a_column_that_a_sign_keeps_out_is_adjusted_for():
    rng = np.random.default_rng(0)
    hidden, own = rng.normal(size=(2, 400))
    X, y = np.c_[own - hidden, hidden], -hidden + rng.normal(size=400)
    model = SparsePolyakRegressor(positive=True)
    inference = SelectionInference(model, n_splits=3).fit(X, y)
    assert inference.estimator_.support_.tolist() == [0]
    assert inference.p_values_[0] > 0.001


def test_a_few_noisy_treated_rows_are_covered():
    rng, treated = np.random.default_rng(0), np.arange(100) < 4
    inference = SelectionInference(SparsePolyakRegressor(1, always_select=[0]))
    ours, plain = [], []
    for _ in range(100):
        inference.fit(treated[:, None], rng.normal(size=100) * (1 + 3 * treated))
        ours.append(inference.p_values_[0] < 0.05)
        z = inference.estimator_.coef_[0] / inference.standard_errors_["x0"]
        plain.append(abs(z) > 1.96)
    assert_rare(ours)
    assert sum(plain) > sum(ours)


def test_the_study_finds_what_it_planted(capsys, tmp_path):
    plt = pytest.importorskip("matplotlib.pyplot")
    study.main(tmp_path / "forest.png", n_splits=5)
    plt.close()
    rows = capsys.readouterr().out.split("\nterm")[1].splitlines()[1:]
    lower, upper = map(float, rows[0].split()[3:5])
    assert lower < study.TRUE_RATIO < upper < 1
    found = {row[: row.index("False")].strip() for row in rows[1:]}
    assert found >= {"age, decades", "stage=III", "marker 21", "marker 55"}
    assert (tmp_path / "forest.png").exists()
