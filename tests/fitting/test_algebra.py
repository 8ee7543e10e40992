"""The eager engine's factorisations, sweeps and gains, against plain least squares."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jsp._families import Squared
from jsp._fitting import linalg
from jsp._fitting.box import bounded_step
from jsp._fitting.problem import Problem
from jsp._fitting.units import Units
from jsp._matrices import Dense
from jsp._search.numpy import AtMost, beam
from jsp._search.numpy.forward import Forward
from jsp._search.numpy.gram import Gram
from jsp._search.numpy.pool import Pool
from jsp._search.numpy.screen import Screen
from jsp._search.numpy.table import SweptHessian

N = 60
SINGLES, MIXED = np.arange(12), np.repeat(np.arange(7), [1, 3, 1, 2, 1, 3, 1])


def least_squares(labels, outputs=1, ridge=0.0, seed=0):
    """A problem, and the loss on any units by an independent solve."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, labels.size)).cumsum(axis=1)
    Y = X @ rng.standard_normal((labels.size, outputs)) + rng.standard_normal(
        (N, outputs)
    )
    weights = rng.uniform(0.5, 2, N)
    shares, every = weights / weights.sum(), np.ones(labels.size, bool)
    units = Units.of(labels, every, ~every)
    datafit = Squared().datafit(Y.T, weights)
    problem = Problem(
        Dense(X.T), datafit, units, shares, np.zeros(outputs), True, ridge
    )

    def loss(chosen):
        columns = X[:, units.support(np.array(sorted(chosen), int))]
        A = np.c_[np.ones(N), columns] * np.sqrt(shares)[:, None]
        A = np.r_[A, np.sqrt(ridge) * np.eye(A.shape[1])[1:]]
        B = np.r_[Y * np.sqrt(shares)[:, None], np.zeros((columns.shape[1], outputs))]
        return np.sum((A @ np.linalg.lstsq(A, B)[0] - B) ** 2) / 2

    return problem, loss


@pytest.mark.parametrize("order", [1, 7, 130])
def test_the_inverse_root_leaves_out_repeats(order):
    A = np.random.default_rng(0).standard_normal((300, order)) * np.geomspace(
        1, 1e6, order
    )
    A = np.insert(A, [order // 2 + 1, order], np.c_[3 * A[:, 0], A[:, 0] - A[:, -1]], 1)
    root = linalg.inverse_root(A.T @ A)
    kept = root.diagonal() != 0
    assert np.flatnonzero(~kept).tolist() == [order // 2 + 1, order + 1]
    white = (A @ root.T)[:, kept]
    assert_allclose(white.T @ white, np.eye(order), atol=1e-9)


def test_sweeps_keep_the_least_squares_fit_of_the_support():
    rng = np.random.default_rng(0)
    A, Y = rng.standard_normal((30, 8)), rng.standard_normal((30, 2))
    values = np.zeros((8, 2))
    values[:3] = rng.standard_normal((3, 2))
    table = SweptHessian(A.T @ A, A.T @ (A @ values - Y), values, np.arange(3))
    steps = (
        (table.add, [5]),
        (table.drop, [0, 2]),
        (table.add, [0, 6, 7]),
        (table.drop, [1]),
    )
    for sweep, at in steps:
        sweep(np.array(at))
        inside = A[:, table.swept]
        expected = np.linalg.lstsq(inside, Y)[0]
        assert_allclose(table.values[table.swept], expected)
        slope = A.T @ (inside @ expected - Y)
        assert_allclose(table.right[~table.swept], slope[~table.swept])


@pytest.mark.parametrize("labels", [SINGLES, MIXED])
@pytest.mark.parametrize(("outputs", "ridge"), [(1, 0), (1, 0.3), (3, 0)])
class TestGains:
    def test_the_pool_offers_every_swap_that_helps_the_best_first(
        self, labels, outputs, ridge
    ):
        problem, loss = least_squares(labels, outputs, ridge)
        count = problem.units.count
        members = {0, 1, count - 1}
        fit = problem.fit(np.array(sorted(members)))
        assert fit.loss == pytest.approx(loss(members))
        pairs = itertools.product(members, set(range(count)) - members)
        swaps = sorted(loss(members - {k} | {c}) for k, c in pairs)
        pool = Pool(problem, fit, np.arange(count))
        offered = [loss(each.units) for each in pool.single_moves(AtMost(3), 1)]
        assert offered
        assert_allclose(offered, [value for value in swaps if value < fit.loss])

    def test_the_screen_never_underrates_a_unit(self, labels, outputs, ridge):
        problem, loss = least_squares(labels, outputs, ridge)
        count = problem.units.count
        members = {0, 1, count - 1}
        fit, others = problem.fit(np.array(sorted(members))), list(range(2, count - 1))
        screen = Screen(problem, Gram(problem), fit, renewed=True)
        added = [fit.loss - loss(members | {c}) for c in others]
        assert_allclose(screen.additions()[others], added, rtol=1e-7)
        best = [
            fit.loss - min(loss(members - {k} | {c}) for k in members) for c in others
        ]
        assert (screen.best_swaps()[others] >= np.array(best) - 1e-7).all()
        if labels is SINGLES:
            assert_allclose(screen.best_swaps()[others], best, rtol=1e-6)

    def test_forward_selection_is_exact(self, labels, outputs, ridge):
        problem, loss = least_squares(labels, outputs, ridge)
        forward, chosen = Forward(problem, Gram(problem)), set()
        for size in range(1, 6):
            others = set(range(problem.units.count)) - chosen
            chosen.add(min(others, key=lambda unit: loss(chosen | {unit})))
            assert forward.fit(size).units.tolist() == sorted(chosen)


@pytest.mark.parametrize(("outputs", "ridge"), [(1, 0), (2, 0.3)])
def test_a_beam_that_holds_every_pair_finds_the_best_triple(outputs, ridge):
    problem, loss = least_squares(SINGLES, outputs, ridge)
    for size, units in zip(range(1, 4), beam.supports(problem), strict=False):
        assert tuple(units) == min(itertools.combinations(range(12), size), key=loss)


@pytest.mark.parametrize("seed", range(20))
def test_the_bounded_step_is_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    A, y = rng.standard_normal((20, 8)).cumsum(axis=1), 3 * rng.standard_normal(20)
    lower, upper = -rng.choice([0, 0.2, np.inf], 8), rng.choice([0.1, np.inf], 8)
    expected = optimize.lsq_linear(A, y, (lower, upper), "bvls", tol=1e-14).x
    assert_allclose(bounded_step(A.T @ A, -A.T @ y, lower, upper), expected, atol=1e-9)
