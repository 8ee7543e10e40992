"""Seeded simulations: intervals cover, and false columns are not found.

Each bound is one that a method at the nominal rate passes 999 times in 1000.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.calibration import __main__ as calibration
from benchmarks.calibration.measures import outcome
from examples import study
from jsp.estimators import SelectionInference, SparsePolyakRegressor


def assert_rare(events):
    assert np.sum(events) <= stats.binom.ppf(0.999, np.size(events), 0.05)


def test_a_sample_of_the_grid_meets_its_targets():
    cells = calibration.sampled(60, [])
    found = [outcome(cell, seed, 1) for seed, cell in enumerate(cells)]
    chosen, covered, _, false, _, gap = (
        a[~np.isnan(a)] for a in np.array(found, float).T
    )
    assert min(chosen.size, covered.size, false.size) >= 15
    for failures in chosen, 1 - covered, false:
        assert_rare(failures)
    assert 0 < gap.max() < 1e-4


def test_a_stand_in_for_the_true_column_is_not_significant():
    chosen, significant = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(120, 1)) + 0.12 * rng.normal(size=(120, 3))
        X = np.c_[X, rng.normal(size=(120, 80))]
        y = X[:, 0] + rng.normal(size=120)
        inference = SelectionInference(SparsePolyakRegressor(1), n_splits=1).fit(X, y)
        chosen.append(inference.frequencies_[1:3].any())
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
        X = X.join(pd.DataFrame(rng.normal(size=(300, 160))).add_prefix("z"))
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
    X, model = (
        np.c_[X, rng.normal(size=(400, 250))],
        SparsePolyakRegressor(positive=True),
    )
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
    study.main(tmp_path / "forest.png")
    plt.close()
    rows = capsys.readouterr().out.split("\nterm")[1].splitlines()[1:]
    lower, upper = map(float, rows[0].split()[3:5])
    assert lower < study.TRUE_RATIO < upper < 1
    found = {row[: row.index("False")].strip() for row in rows[1:]}
    assert found == {"age, decades", "stage=II", "stage=III", "marker 21", "marker 55"}
    assert (tmp_path / "forest.png").exists()
