"""`CONVERGED` means that no swap helps, by brute force in float64."""

import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import design, support
from scipy import optimize, special

import jsp
from benchmarks.overlapping import series, spikes
from jsp import Status
from jsp.structures import entries, groups, rows

SEEDS = range(5)
OVERLAPPING = {
    "spikes": lambda seed: spikes(seed, 300, 30),
    "spikes, rows": lambda seed: spikes(seed, 300, 30, outputs=4),
    "spikes, groups of rows": lambda seed: spikes(seed, 300, 15, outputs=3, width=2),
    "series, groups": lambda seed: series(seed, 150, 600, 8, 0.95, width=4),
}


def refit(loss, s, **settings):
    solution = jsp.solve(loss, loss.zeros(), s, refit=True, **settings)
    assert solution.status == Status.CONVERGED
    return np.asarray(solution.theta, float)


@pytest.mark.parametrize("name", OVERLAPPING)
def test_overlapping_columns_end_below_forward_selection_and_not_singular(name):
    for seed in SEEDS:
        problem = X, Y, labels, s = OVERLAPPING[name](seed)
        structure = (
            groups(labels) if "groups" in name else rows() if Y[0, 1:].size else None
        )
        for effort in 0, 1:
            theta = refit(
                jsp.losses.squared(X, Y), s, structure=structure, effort=effort
            )
            loss = problem.loss(theta)
            assert loss <= 1.001 * problem.best_swap(problem.units(theta)), seed
            condition = np.linalg.cond(X[:, support(theta)])
            assert condition**2 < 1 / np.finfo(np.float32).eps
        assert loss <= 1.01 * problem.forward(), seed


def test_a_singular_start_is_left():
    problem = X, Y, _, s = spikes(0, 300, 30)
    start = 1.0 * (np.arange(300) < s)
    theta = jsp.solve(jsp.losses.squared(X, Y), start, s, refit=True, effort=0).theta
    assert np.linalg.cond(X[:, support(theta)]) ** 2 < 1 / np.finfo(np.float32).eps
    assert problem.loss(theta) <= 1.001 * problem.best_swap(problem.units(theta))


def test_an_easy_problem_too_large_for_restarts_makes_no_forward_selection():
    X, Y, _, s = series(0, 300, 8000, 30, 0.3)
    loss = jsp.losses.squared(X, Y)
    default, none = (
        jsp.solve(loss, loss.zeros(), s, refit=True, effort=e) for e in (1, 0)
    )
    assert default.steps == none.steps
    # Here the columns overlap, and the same size does pay for it.
    X, Y, _, s = series(0, 300, 8000, 30, 0.99)
    loss = jsp.losses.squared(X, Y)
    default, none = (
        jsp.solve(loss, loss.zeros(), s, refit=True, effort=e) for e in (1, 0)
    )
    assert default.steps > none.steps


def neighbours(units, count, s):
    outside = sorted(set(range(count)) - set(units))
    rests = [[u for u in units if u != i] for i in units] + [units] * (len(units) < s)
    return ([*rest, j] for rest in rests for j in outside)


def logistic_minimum(X, y):
    theta = np.zeros(X.shape[1])
    for _ in range(10):
        p = special.expit(X @ theta)
        theta -= np.linalg.solve((X.T * p * (1 - p)) @ X, X.T @ (p - y))
    return reference.logistic(X, y)(theta)[0]


@pytest.mark.parametrize("width", [1, 2])
def test_no_swap_helps_a_logistic_fit_on_correlated_columns(width):
    n, d, s = 150, 120, 5
    labels = np.arange(d) % (d // width)
    for seed in range(10):
        rng, X = np.random.default_rng([seed, 1]), design(seed, 0.95, n, d)
        y = 1.0 * (
            rng.random(n) < special.expit(X[:, rng.choice(d, s)] @ rng.normal(size=s))
        )
        structure = groups(labels) if width > 1 else None
        theta = refit(jsp.losses.logistic(X, y), s, structure=structure, effort=0)
        others = neighbours(np.unique(labels[theta != 0]).tolist(), d // width, s)
        best = min(
            logistic_minimum(X[:, np.isin(labels, units)], y) for units in others
        )
        assert reference.logistic(X, y)(theta)[0] <= best * (1 + 1e-4), seed


@pytest.mark.parametrize(
    ("make", "width", "outputs", "upper"),
    [
        (entries, 1, 1, None),
        (entries, 1, 1, 0.5),
        (groups, 2, 1, None),
        (rows, 1, 3, None),
    ],
)
def test_no_swap_helps_a_bounded_fit_on_correlated_columns(make, width, outputs, upper):
    def minimum(X, y):
        if upper is None:
            return optimize.nnls(X, y)[1] ** 2 / (2 * len(y))
        return optimize.lsq_linear(X, y, (0, upper), "bvls").cost / len(y)

    for seed in range(10):
        problem = X, Y, labels, s = series(seed, 80, 80, 5, 0.9, outputs, width)
        structure = make(*[labels] * (width > 1), nonnegative=True, upper=upper)
        theta = refit(jsp.losses.squared(X, Y), s, structure=structure, effort=0)
        best = min(
            sum(minimum(X[:, np.isin(labels, units)], y) for y in Y.T)
            for units in neighbours(problem.units(theta), 80 // width, s)
        )
        assert theta.min() >= 0
        assert problem.loss(theta) <= best * (1 + 1e-4), seed


def kinked(theta, X, y, hinge, q):
    eta = X @ theta
    pinball = jnp.maximum(q * (y - eta), (q - 1) * (y - eta))
    return jnp.mean(jnp.where(hinge > 0, jnp.maximum(0, 1 - y * eta), pinball))


@pytest.mark.parametrize(("hinge", "q"), [(1.0, 0.5), (0.0, 0.5), (0.0, 0.9)])
def test_a_loss_with_kinks_never_ends_clearly_above_plain_solve(hinge, q):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((200, 100))
        eta = X[:, :3] @ [3, -2, 0.5]
        args = X, np.sign(eta) if hinge else eta + rng.standard_t(3, 200), hinge, q
        plain = jsp.solve(kinked, np.zeros(100), 3, args=args)
        for effort in 0, 1:
            found = jsp.solve(
                kinked, np.zeros(100), 3, args=args, refit=True, effort=effort
            )
            assert found.status == Status.CONVERGED
            assert found.value <= plain.value * 1.001 + 1e-7, seed
