import importlib
import math
import os
import time

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jsp
from benchmarks import cases, measure
from benchmarks.peers import report
from benchmarks.speed import swaps


@pytest.mark.parametrize("name", ["wide-linear", "mid-logistic", *cases.MODEL_CASES])
def test_cases_are_seeded_and_scored_like_the_built_in_losses(name):
    case = cases.CASES[name].shrunk(20)
    X, y, truth = cases.generate(case, seed=1)
    assert (X.shape, X.dtype) == ((case.n, case.d), np.float32)
    assert X.flags.c_contiguous
    assert cases.support(case, truth).size == case.k
    np.testing.assert_array_equal(y, cases.generate(case, seed=1).y)
    assert not np.array_equal(y, cases.generate(case, seed=2).y)
    loss = getattr(jsp.losses, case.family)(X, *(y.T if name == "cox" else [y]))
    if name == "ordinal":
        loss = at_best_cut_points(loss)
    # Poisson's two forms differ by a constant.
    drop = np.subtract(
        *(cases.objective(case.family, X, y, theta) for theta in (0 * truth, truth))
    )
    assert drop == pytest.approx(float(loss(0 * truth) - loss(truth)), abs=1e-5)


def at_best_cut_points(loss):
    start, compiled = loss.zeros(), jax.jit(lambda theta: loss(theta))

    def at(cuts, coef):
        return float(compiled(start._replace(coef=coef, intercept=np.float32(cuts))))

    return lambda coef: minimize(at, start.intercept, (coef,), "Nelder-Mead").fun


def test_features_have_the_ar1_covariance():
    X = cases.ar1_features(np.random.default_rng(0), 100_000, 4, 0.5)
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    np.testing.assert_allclose(np.cov(X.T), 0.5**lags / 0.75, atol=0.02)


def test_swaps_match_refitting_every_candidate():
    X, y, _ = cases.generate(cases.Case("squared", 25, 15, 6, 0.9))
    X, y = X.astype(float), y.astype(float)

    def loss(support):
        return np.linalg.lstsq(X[:, support], y)[1][0] / (2 * len(y))

    def outside(support):
        return sorted(set(range(15)) - set(support))

    greedy = []
    for _ in range(4):
        greedy = min(([*greedy, j] for j in outside(greedy)), key=loss)
    assert swaps.forward(X, y, 4) == greedy

    def neighbours(support):
        rests = [support[:i] + support[i + 1 :] for i in range(4)]
        return [[*rest, j] for rest in rests for j in outside(support)]

    support = start = [0, 1, 2, 3]
    while loss(best := min(neighbours(support), key=loss)) < loss(support):
        support = best
    assert support != start
    assert swaps.swap(X, y, start) == pytest.approx(loss(support))


def test_score_counts_groups_and_refuses_too_many():
    case = cases.Case("squared", 6, 6, 2, 0.0, group_size=2)
    truth, theta = np.array([[1.0, 1, 1, 1, 0, 0], [1, 1, 0, 0, 2, 0]])
    scores = report.score(case, np.eye(6), truth, truth, theta)
    assert scores == {"loss": 0.5, "size": 2, "recovery": 0.5, "error": 6}
    with pytest.raises(measure.Failure, match="used 3 units"):
        report.score(case, np.eye(6), truth, truth, np.ones(6))


def record(solver, seed, warm=1.0, loss=1.0, **failure):
    key = {"case": "wide-linear", "solver": solver, "seed": seed, "quick": False}
    rest = dict.fromkeys(["cold", "repeats", "peak", "size", "recovery", "error"], 1)
    return key | (failure or {"warm": warm, "loss": loss, **rest})


def test_report_pairs_by_seed_and_flags_losses_and_failures():
    records = [
        record("jsp", 0, warm=1, loss=1),
        record("jsp", 1, warm=2, loss=4),
        record("abess", 0, failure="timed out after 9 s"),
        record("abess", 1, warm=30, loss=2),
        record("omp", 0, warm=0.5, loss=2),
        record("omp", 1, warm=3, loss=8),
        record("scope", 0, failure="skscope is not installed"),
    ]
    ratios = report.loss_ratios(records, "wide-linear", "jsp")
    assert ratios == [(0.5, "omp"), (2, "abess")]
    text = report.tables(records)
    assert "| jsp | abess | warm | 1 | 15 | 15 | ≥ 10 | met |" in text
    assert "| omp | warm | 2 | 1 | 0.5 | ≥ 2.5 | **MISSED**, **behind** |" in text
    assert "| 1.2500 | 2.0000 | abess | ≤ 1.005 | **MISSED**, **behind** |" in text
    assert "seed 0: timed out after 9 s" in text
    assert "seed 0: skscope is not installed" in text


def test_interleaved_calls_take_turns():
    order = []
    measure.interleaved([lambda: order.append("a"), lambda: order.append("b")], 2)
    assert "".join(order) == "ababab"


@pytest.mark.parametrize(
    ("function", "argument", "limit", "message"),
    [
        (time.sleep, 60, 0.1, "timed out"),
        (os._exit, 3, 60, "exit code 3"),
        (math.sqrt, -1, 60, "ValueError"),
        (importlib.import_module, "absent_peer", 60, "absent_peer is not installed"),
    ],
)
def test_an_isolated_call_says_why_it_failed(function, argument, limit, message):
    with pytest.raises(measure.Failure, match=message):
        measure.isolated(function, argument, limit=limit)


def test_the_device_peers_are_those_in_numpy():
    from benchmarks import device_peers
    from benchmarks.pruning import peers
    from benchmarks.speed import signals

    D, Y = signals.planted(20, 50, 3, 10)
    wanted = Y - D @ signals.omp(D, Y, 3)
    np.testing.assert_allclose(
        device_peers.omp_residuals(jax.numpy.array(D), Y, 3), wanted, atol=1e-5
    )
    X, weights = (np.random.default_rng(n).normal(size=(n, 256)) for n in (600, 8))
    wanted = peers.sparsegpt(weights.T, X.T @ X, 128, 256, shared=True)
    np.testing.assert_allclose(
        device_peers.sparsegpt(weights.T, X.T @ X), wanted, atol=1e-4
    )


def test_the_device_table_compares_like_with_like():
    from benchmarks import device

    (row,) = device.results(quick=True, names=["levels"])
    np.testing.assert_allclose(row.ours.result, row.reference.result, rtol=1e-3)
    assert len(set(np.asarray(row.ours.result))) == 4
    assert "| 4 levels: " in device.table([row, device.Result("large", note="no room")])
