"""`refit=True` under each structure, against exhaustive search over its units."""

import itertools

import jax
import numpy as np
import pytest
import reference
from problems import (
    LABELS,
    D,
    K,
    N,
    assert_close,
    design,
    hard_regression,
    opaque_squares,
    refit,
    support,
)
from scipy import optimize

import jsp
from jsp.losses import squared
from jsp.structures import entries, groups, rows

FREE = np.isin(np.arange(D), [1, 13])  # Part of one group, and all of another.
EACH = np.arange(D)


def exhaustive(X, y, s, labels, free=FREE & False, nonnegative=False):
    def fit(chosen):
        columns = np.isin(labels, chosen) | free
        if not nonnegative:
            return reference.least_squares(X, y, np.flatnonzero(columns))
        return optimize.nnls(np.c_[X[:, columns], -X[:, free]], y)[1] ** 2 / (2 * N)

    return min(map(fit, itertools.combinations(np.unique(labels[~free]), s)))


CASES = {
    "free": (entries, {"free": FREE}),
    "nonnegative": (entries, {"nonnegative": True}),
    "groups": (groups, {"labels": LABELS}),
    "all three": (groups, {"labels": LABELS, "free": FREE, "nonnegative": True}),
}


@pytest.mark.parametrize("case", CASES)
def test_equals_exhaustive_search(case):
    make, settings = CASES[case]
    labels, free = settings.get("labels", EACH), settings.get("free", FREE & False)
    for seed, s in itertools.product(range(4), [1, 2, 3]):
        X, y = hard_regression(seed)
        solution = refit(squared(X, y), s, structure=make(**settings))
        theta = np.asarray(solution.theta, float)
        assert solution.status == jsp.Status.CONVERGED
        assert len(set(labels[(theta != 0) & ~free])) <= s
        assert theta[free].all()
        if "nonnegative" in settings:
            assert (theta[~free] >= 0).all()
        best = exhaustive(X, y, s, **{"labels": EACH} | settings)
        assert_close(reference.squared(X, y)(theta)[0], best, err_msg=f"{seed=}, {s=}")
        assert_close(solution.value, best)


def test_with_s_zero_the_free_entries_get_their_least_squares_values():
    X, y = hard_regression(0)
    theta = refit(squared(X, y), 0, structure=entries(free=FREE)).theta
    assert_close(theta[FREE], np.linalg.lstsq(X[:, FREE], y)[0])
    assert not theta[~FREE].any()


def test_nonnegative_stays_at_zero_if_every_effect_is_negative():
    X = np.abs(design())
    solution = refit(squared(X, -X.sum(axis=1)), 3, structure=entries(nonnegative=True))
    assert solution.status == jsp.Status.CONVERGED
    assert not solution.theta.any()


def test_a_group_may_hold_equal_columns():
    X, y = hard_regression(0)
    for label in range(8):
        members = np.flatnonzero(label == LABELS)
        X[:, members[-1]] = X[:, members[0]]
    solution = refit(squared(X, y), 3, structure=groups(LABELS))
    assert_close(solution.value, exhaustive(X, y, 3, LABELS))


def test_rows_with_an_intercept_equal_exhaustive_search():
    for seed in range(3):
        rng, X = np.random.default_rng(seed), design(seed, 0.9) + 1
        Y = X @ rng.standard_normal((D, K)) + rng.standard_normal((N, K)) + [5, 0, -5]
        loss = squared(X, Y, intercept=True)
        solution = refit(loss, 3, structure=rows(), max_s=D)
        assert len(support(solution.theta.coef)) == 3
        centred = X - X.mean(axis=0), Y - Y.mean(axis=0)
        assert_close(solution.value, exhaustive(*centred, 3, EACH))


def test_groups_on_an_opaque_loss_under_vmap_over_s():
    X, y = hard_regression(1)

    def solve(s):
        settings = {"structure": groups(LABELS), "refit": True, "max_s": 3}
        return jsp.solve(opaque_squares, np.zeros(D), s, args=(X, y), **settings)

    expected = [exhaustive(X, y, s, LABELS) for s in (1, 2, 3)]
    assert_close(jax.vmap(solve)(np.array([1, 2, 3])).value, expected)
