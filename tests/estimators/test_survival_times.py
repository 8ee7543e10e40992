"""Times that differ by rounding, and curves for very many rows."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsp
from jsp.estimators import SparsePolyakCox, SurvivalCurve


def monthly(seed):
    """A row for each subject and month, with a covariate that grows with the month."""
    rng, rows = np.random.default_rng(seed), []
    for level in rng.standard_normal(150):
        for month in range(36):
            x = level + month / 12
            rows.append((x, month, event := rng.random() < 0.01 * np.exp(0.9 * x)))
            if event:
                break
    x, month, event = np.transpose(rows)
    return x[:, None], month, event


CLOCKS = {
    "years": lambda k: (k / 12, k / 12 + 1 / 12),
    "float32": lambda k: (np.float32(k / 12), np.float32(k / 12) + np.float32(1 / 12)),
    "since a decimal year": lambda k: (k / 12, (2020 + (k + 1) / 12) - 2020),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("clock", CLOCKS)
def test_months_as_fractions_fit_as_whole_months_do(clock, seed):
    X, month, event = monthly(seed)
    whole, fractions = (month, month + 1), CLOCKS[clock](month)
    models = [
        SparsePolyakCox(1).fit(X, np.column_stack([*t, event.astype(t[0].dtype)]))
        for t in (whole, fractions)
    ]
    assert_allclose(models[1].coef_, models[0].coef_, rtol=1e-8)
    losses = [
        jsp.losses.cox(X, stop, event, entry=start)
        for start, stop in (whole, fractions)
    ]
    assert_allclose(losses[1]([0.9]), losses[0]([0.9]), rtol=1e-6)


def test_timestamps_stay_distinct_and_an_instant_is_still_at_risk():
    rng = np.random.default_rng(0)
    X, order, events = (
        rng.standard_normal((60, 1)),
        rng.permutation(60) + 1.0,
        np.ones(60),
    )
    ranked = SparsePolyakCox(1).fit(X, np.c_[order, events])
    stamped = SparsePolyakCox(1).fit(X, np.c_[1.7e15 + order, events])
    assert_allclose(stamped.coef_, ranked.coef_)
    briefly = [
        SparsePolyakCox(1).fit(
            X, np.c_[np.where(order % 2, 0, order - gap), order, events]
        )
        for gap in (0.5, 1e-13)
    ]
    assert_allclose(briefly[1].coef_, briefly[0].coef_)


def test_curves_for_many_rows_share_their_baseline():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50_000, 1))
    time = rng.exponential(np.exp(-X[:, 0]))
    model = SparsePolyakCox(1).fit(X, np.c_[time, np.ones(len(X))])
    tracemalloc.start()
    curves = model.predict_survival_function(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    assert len(pickle.dumps(curves)) < 1e7
    curve = pickle.loads(pickle.dumps(curves))[7]
    assert isinstance(curve, SurvivalCurve)
    assert_allclose(curve([0.1, 1]), np.exp(-np.exp(X[7]) * [0.1, 1]), atol=0.02)
    assert_allclose(curve.y, model.predict_survival_function(X[7:8], True)[0])
