"""Cox's loss against statsmodels, scikit-survival and exhaustive search."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from lowering import faults, lowered
from problems import SUPPORT, D, N, assert_close, design, planted, refit, support
from statsmodels.duration.hazard_regression import PHReg

import jsp
from jsp.losses import cox

rng = np.random.default_rng(0)
X, THETA = design(), planted() / 2
EXACT = rng.exponential(np.exp(-X @ THETA))
TIME = np.minimum(np.floor(3 * EXACT), 12)  # Nearly all tied, and some of them 0.
EVENT, STRATA = rng.random(N) < 0.7, np.arange(N) % 3
ENTRY = TIME - rng.integers(1, 6, N)  # Many rows enter at another's event.


@jax.jit
def value_and_grad(loss, theta):
    return jax.value_and_grad(loss)(theta)


def value(loss, theta=THETA):
    return value_and_grad(loss, theta)[0]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("strata", [None, STRATA], ids=["pooled", "stratified"])
@pytest.mark.parametrize("time", [TIME, EXACT], ids=["tied", "distinct"])
def test_value_gradient_and_fit_match_statsmodels(time, strata, ties):
    loss = cox(X, time, EVENT, strata=strata, ties=ties)
    peer = PHReg(time, X, EVENT, strata=strata, ties=ties)
    ours = value_and_grad(loss, THETA)
    assert_close(ours[0], -peer.loglike(THETA) / N)
    assert_close(ours[1], -peer.score(THETA) / N)

    solution = refit(loss, 3)
    chosen = support(solution.theta)
    fit, planted = (
        PHReg(time, X[:, columns], EVENT, strata=strata, ties=ties).fit()
        for columns in (chosen, SUPPORT)
    )
    assert solution.status == jsp.Status.CONVERGED
    assert_close(np.asarray(solution.theta)[chosen], fit.params, atol=1e-3)
    assert fit.llf >= planted.llf


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_ridge_fit_matches_scikit_survival(ties):
    peers = pytest.importorskip("sksurv.linear_model")
    y = np.rec.fromarrays([EVENT, TIME], names=["event", "time"])
    theta = np.asarray(refit(cox(X, TIME, EVENT, ties=ties, ridge=0.1), 3).theta)
    peer = peers.CoxPHSurvivalAnalysis(0.1 * N, ties=ties).fit(X[:, theta != 0], y)
    assert_close(theta[theta != 0], peer.coef_, atol=1e-3)


def test_the_support_is_that_of_exhaustive_search():
    X = design(4, 0.9) * (np.arange(D) < 9)
    time = np.random.default_rng(4).exponential(np.exp(-X @ np.resize([0.5, -0.4], D)))

    def likelihood(columns):
        return PHReg(time, X[:, columns], EVENT).fit().llf

    best = max(map(list, itertools.combinations(range(9), 2)), key=likelihood)
    assert support(refit(cox(X, time, EVENT), 2).theta) == best


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_entry_times_match_statsmodels(ties):
    loss = cox(X, TIME, EVENT, entry=ENTRY, strata=STRATA, ties=ties)
    # statsmodels has a row at risk at its entry time too.
    options = {"entry": np.maximum(ENTRY + 0.5, 0), "strata": STRATA, "ties": ties}
    peer, ours = PHReg(TIME, X, EVENT, **options), value_and_grad(loss, THETA)
    assert_close(ours[0], -peer.loglike(THETA) / N)
    assert_close(ours[1], -peer.score(THETA) / N)
    if ties == "efron":
        theta = np.asarray(refit(loss, 3).theta)
        fit = PHReg(TIME, X[:, theta != 0], EVENT, **options).fit()
        assert_close(theta[theta != 0], fit.params, atol=1e-3)


def test_entry_times_in_any_form_give_one_loss():
    def traced(time, entry):
        return cox(X, time, EVENT, entry=entry, strata=STRATA)(THETA)

    def concrete(time, entry):
        return value(cox(X, time, EVENT, entry=entry, strata=STRATA))

    expected, traced = concrete(TIME, ENTRY), jax.jit(traced)
    assert concrete(1.7e9 + TIME, 1.7e9 + ENTRY) == expected
    assert concrete(TIME.astype("m8[D]"), (24 * ENTRY).astype("m8[h]")) == expected
    assert_close(traced(TIME, ENTRY), expected)
    assert jnp.isnan(traced(TIME, ENTRY + 1))
    never_late = np.full(N, -np.inf)
    assert_close(concrete(TIME, never_late), value(cox(X, TIME, EVENT, strata=STRATA)))


@pytest.mark.parametrize("lead", [12, 500])
def test_late_entrants_that_dominate_the_risk_cancel_nothing(lead):
    X_late, theta = np.c_[ENTRY >= 3, X[:, 1:]], np.r_[lead, THETA[1:]]
    at_risk = (ENTRY[None] < TIME[:, None]) & (TIME[None] >= TIME[:, None])
    eta, weights = X_late @ theta, np.arange(N) % 4 > 0
    logs = np.where(at_risk & weights, eta, -np.inf)[EVENT & weights]
    totals, events = np.logaddexp.reduce(logs, axis=1), EVENT & weights
    residuals = np.exp(logs - totals[:, None]).sum(axis=0) - events
    loss = cox(X_late, TIME, EVENT, entry=ENTRY, ties="breslow", weights=weights)
    ours = value_and_grad(loss, theta)
    assert_close(ours[0], (totals - eta[events]).sum() / weights.sum())
    assert_close(ours[1], residuals @ X_late / weights.sum(), atol=1e-4)


def test_a_row_censored_at_an_event_is_still_at_risk():
    for order in [0, 1], [1, 0]:
        loss = cox(np.ones((2, 1)), [1, 1], np.array([True, False])[order])
        assert_close(loss([0.0]), np.log(2) / 2)


@pytest.mark.parametrize(
    "same_order",
    [
        1 + 1e-9 * TIME,
        1.7e9 + TIME,
        2**60 + TIME.astype(np.int64),
        pd.Series(pd.to_timedelta(TIME, unit="D")),
    ],
    ids=["close", "timestamps", "nanoseconds", "durations"],
)
def test_order_and_ties_are_decided_before_rounding(same_order):
    expected = value(cox(X, TIME, EVENT))
    assert value(cox(X, same_order, EVENT)) == expected
    if isinstance(same_order, np.ndarray) and same_order.dtype == float:
        traced = jax.jit(lambda event: cox(X, same_order, event)(THETA))(EVENT)
        assert_close(traced, expected)


def test_the_rows_order_and_the_forms_of_the_labels_do_not_matter():
    order, names = rng.permutation(N), np.array(["b", "c", "a"], object)[STRATA]
    shuffled = cox(X[order], TIME[order], 1 * EVENT[order], strata=names[order])
    assert_close(value(shuffled), value(cox(X, TIME, EVENT, strata=STRATA)))
    sparse = cox(scipy.sparse.csr_array(X), TIME[:, None], EVENT.tolist())
    assert_close(value(sparse), value(cox(X, TIME, EVENT)))


def test_a_stratum_with_no_event_adds_nothing():
    rest = STRATA > 0
    whole = cox(X, TIME, EVENT & rest, strata=STRATA)
    part = cox(X[rest], TIME[rest], EVENT[rest], strata=STRATA[rest])
    assert_close(N * value(whole), rest.sum() * value(part))


@pytest.mark.parametrize(("ties", "most"), [("breslow", 3), ("efron", 1)])
def test_weights_drop_rows_and_for_breslow_repeat_them(ties, most):
    weights = np.arange(N) % (most + 1)
    rows = np.repeat(np.arange(N), weights)
    assert_close(
        value(cox(X, TIME, EVENT, ties=ties, weights=weights)),
        value(cox(X[rows], TIME[rows], EVENT[rows], ties=ties)),
    )


def test_weighted_ties_follow_the_formula():
    weights, eta, expected = rng.uniform(0.5, 2, N), X @ THETA, 0
    risk = weights * np.exp(eta)
    for time in np.unique(TIME[EVENT]):
        tied = EVENT & (time == TIME)
        shares = np.arange(tied.sum()) / tied.sum()
        totals = risk[time <= TIME].sum() - shares * risk[tied].sum()
        expected += (
            weights[tied].mean() * np.log(totals).sum() - weights[tied] @ eta[tied]
        )
    assert_close(value(cox(X, TIME, EVENT, weights=weights)), expected / weights.sum())


@pytest.mark.parametrize("sign", [1, -1])
def test_predictors_of_500_are_exact(sign):
    column = np.interp(EXACT, [0, np.quantile(EXACT, 0.9)], [1, -1])
    theta, eta = 500.0 * sign * np.eye(D)[0], 500 * sign * column
    at_risk = np.where(EXACT[None] >= EXACT[:, None], eta[None], -np.inf)
    expected = (np.logaddexp.reduce(at_risk, axis=1) - eta) @ EVENT / N
    loss, grad = value_and_grad(cox(np.c_[column, X[:, 1:]], EXACT, EVENT), theta)
    assert_close(loss, expected)
    assert np.isfinite(grad).all()


def test_a_column_that_orders_the_events_perfectly_gives_a_finite_fit():
    ranks = -np.argsort(np.argsort(EXACT)) / N
    solution = refit(cox(np.c_[ranks, X[:, 1:]], EXACT, EVENT), 1)
    assert support(solution.theta) == [0]
    assert np.isfinite(solution.theta).all()
    assert 0 <= solution.value < 0.1


def test_traced_data_under_vmap_gives_each_lane_its_own_fit():
    def fit(time, event, strata):
        loss = cox(X, time, event, strata=strata)
        return jsp.solve(loss, loss.zeros(), 3, max_steps=30).theta

    lanes = (
        np.c_[TIME, TIME[::-1]].T,
        np.c_[EVENT, ~EVENT].T,
        np.c_[STRATA, 0 * STRATA].T,
    )
    together = jax.vmap(fit)(*lanes)
    for i in range(2):
        assert_close(together[i], fit(*(lane[i] for lane in lanes)), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"event": EVENT + 1}, r"event must be 0 or False.*got \[2"),
        ({"time": TIME - 1}, "time must be finite and non-negative"),
        ({"time": np.r_[np.nan, TIME[1:]]}, "time must be finite"),
        ({"time": np.r_[np.timedelta64("NaT"), TIME[1:].astype("m8[D]")]}, "NaT"),
        ({"time": TIME.astype("M8[D]")}, "dates"),
        ({"event": 0 * EVENT}, "no event"),
        ({"weights": ~EVENT}, "no event"),
        ({"time": TIME[1:]}, r"time has shape \(199,\)"),
        ({"strata": [None, *"a" * (N - 1)]}, "strata"),
        ({"strata": np.r_[np.nan, STRATA[1:]]}, "strata"),
        ({"entry": TIME}, "entry must be before time.*200 row"),
        ({"entry": np.r_[np.nan, ENTRY[1:]]}, "entry must be before.*row 0"),
        ({"entry": ENTRY.astype("m8[D]")}, "both durations"),
        ({"entry": ENTRY[1:]}, "entry has shape"),
        ({"ties": "exact"}, "ties"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cox(X, **{"time": TIME, "event": EVENT} | arguments)


def test_bad_traced_data_is_not_silently_fitted():
    loss = jax.jit(lambda time, event: cox(X, time, event)(THETA))
    assert np.isfinite(loss(TIME, 1 * EVENT))
    for time, event in (TIME, EVENT + 1), (TIME - 1, 1 * EVENT), (TIME, 0 * EVENT):
        assert jnp.isnan(loss(time, event))


def test_it_lowers_for_accelerators():
    program = lowered(lambda *data: refit(cox(*data), 3).theta, X, TIME, EVENT)
    assert not faults(program)


def test_entry_times_lower_for_accelerators():
    def slope(X, time, entry):
        return jax.grad(cox(X, time, EVENT, entry=entry))(THETA)

    assert not faults(lowered(slope, X, TIME, ENTRY))
