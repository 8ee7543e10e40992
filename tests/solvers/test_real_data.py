"""The solver's figures on public data sets."""

import numpy as np
import pytest
import reference
import scipy.sparse
from problems import assert_close, refit, standardised, support

import jsp
from jsp.losses import logistic, squared

# The lowest loss that any method has found, among them 300 random starts with swaps.
BEST_KNOWN = {
    "riboflavin": {3: 0.09134, 5: 0.04624, 10: 0.01380},
    "gasoline": {3: 0.01514, 5: 0.00959, 10: 0.00387},
}


@pytest.fixture
def regression(real_data):
    def load(name):
        X, y = real_data(name)
        return standardised(X), y - y.mean(dtype=float)

    return load


@pytest.mark.parametrize(
    ("threshold", "wanted"),
    [(jsp.reciprocal_threshold, 0.038), (jsp.hard_threshold, 0.051)],
)
def test_algorithm_1_on_riboflavin(regression, threshold, wanted):
    loss = squared(*regression("riboflavin"))
    solution = jsp.solve(loss, loss.zeros(), 10, 0.0, threshold=threshold)
    assert len(support(solution.theta)) == 10
    assert_close(solution.value, wanted, rtol=0.1)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("s", [3, 5, 10])
@pytest.mark.parametrize("name", BEST_KNOWN)
def test_refit_matches_forward_selection_with_swaps(regression, name, s):
    X, y = regression(name)
    theta = np.asarray(refit(squared(X, y), s, max_s=10).theta, float)
    assert len(support(theta)) == s
    value, _ = reference.squared(X, y)(theta)
    assert value <= 1.01 * reference.forward_then_swaps(X, y, s)
    assert value <= 1.001 * reference.best_swap(X, y, support(theta))[0]


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("s", [3, 5, 10])
@pytest.mark.parametrize("name", BEST_KNOWN)
def test_raised_effort_nears_the_best_known_subset(regression, name, s):
    X, y = regression(name)
    theta = np.asarray(refit(squared(X, y), s, max_s=10, effort=10).theta, float)
    assert reference.squared(X, y)(theta)[0] <= 1.05 * BEST_KNOWN[name][s]


def test_logistic_on_golub(real_data):
    X, names = real_data("golub")
    X, y = standardised(X), names == names[0]
    loss = logistic(X, y, intercept=True)
    coef, intercept = jsp.solve(loss, loss.zeros(), 10, 0.0).theta
    assert len(support(coef)) == 10
    assert np.mean((X @ coef + intercept > 0) == y) > 0.98


def test_refit_on_golub_in_raw_units_is_finite_and_separates(real_data):
    X, names = real_data("golub")
    y = names == names[0]
    solution = refit(logistic(X, y, intercept=True), 5)
    coef, intercept = solution.theta
    assert solution.status == jsp.Status.CONVERGED
    np.testing.assert_array_equal(X @ coef + intercept > 0, y)


def test_sparse_and_dense_basehock_give_the_same_fit(real_data):
    X, labels = real_data("basehock")
    dense, sparse = (
        refit(logistic(A, labels == 2, ridge=1e-3, intercept=True), 10, max_s=10)
        for A in (X, scipy.sparse.csr_array(X))
    )
    assert dense.value < 0.5
    assert support(sparse.theta.coef) == support(dense.theta.coef)
    assert_close(sparse.value, dense.value)
    assert_close(sparse.theta.coef, dense.theta.coef, rtol=0.01)
