"""Structures defined here, with public names only, in `solve`, `refit`, `path`, `vmap`.

Also the built-in bounds and budgets under `refit`, against the same exhaustive search.
"""

import itertools

import jax
import numpy as np
import pytest
from problems import N, assert_close, design
from scipy import optimize

import jsp
from jsp.structures import Description, custom, entries, n_of_m, per_group

WIDTH = 12
EACH, ONE = np.arange(WIDTH), np.zeros(WIDTH, int)
FIRST = EACH == 0


def capped_pairs(cap):
    """Neighbouring pairs stay or go together, each half has its own budget, and no
    entry exceeds `cap` in size. The first entry is free."""

    def describe(theta, cap):
        index = np.arange(theta.size)
        halves = np.where(index < theta.size // 2, "left", "right")
        return Description(
            units=index // 2, budgets=halves, free=index == 0, lower=-cap, upper=cap
        )

    return custom(describe, cap)


def problem(seed):
    rng, X = np.random.default_rng([seed, 5]), design(seed, 0.7, d=WIDTH)
    return X, X @ rng.standard_normal(WIDTH) + rng.standard_normal(N)


def exhaustive(X, y, s, units, budgets, free, lower, upper):
    """The best coefficients, by bounded least squares on every admitted support."""
    lower, upper = (np.broadcast_to(bound, WIDTH) for bound in (lower, upper))
    choices = []
    for budget, limit in enumerate(np.broadcast_to(s, budgets.max() + 1)):
        own = np.unique(units[(budgets == budget) & ~free])
        choices.append(itertools.combinations(own, min(limit, own.size)))

    def fit(chosen):
        used, theta = np.isin(units, sum(chosen, ())) | free, np.zeros(WIDTH)
        bounds = lower[used], upper[used]
        theta[used] = optimize.lsq_linear(X[:, used], y, bounds, method="bvls").x
        return theta

    fits = map(fit, itertools.product(*choices))
    return min(fits, key=lambda theta: np.sum((X @ theta - y) ** 2))


def best_pairs(X, y, s, cap):
    return exhaustive(X, y, s, EACH // 2, EACH // 6, FIRST, -cap, cap)


def test_plain_solve_recovers_a_planted_answer():
    X, _ = problem(0)
    truth = np.array([0.3, 0, 0, 0, 1, -1, 0, 0, -0.5, 1, 0, 0])
    loss = jsp.losses.squared(X, X @ truth)
    solution = jsp.solve(loss, loss.zeros(), [1, 1], structure=capped_pairs(1.0))
    assert_close(solution.theta, truth, atol=1e-3)


def test_refit_under_vmap_over_the_budgets_and_the_bound():
    X, y = problem(0)

    def solve(s, cap):
        options = {"structure": capped_pairs(cap), "refit": True, "max_s": 2}
        return jsp.solve(jsp.losses.squared(X, y), np.zeros(WIDTH), s, **options).theta

    levels, caps = np.array([[1, 1], [2, 0], [1, 2]]), np.array([0.5, 9, 1])
    for s, cap, theta in zip(levels, caps, jax.vmap(solve)(levels, caps), strict=True):
        assert_close(theta, best_pairs(X, y, s, cap), atol=1e-4)


def test_path():
    X, y = problem(1)
    loss, sizes = jsp.losses.squared(X, y), [0, 1, 2, 5]
    thetas = jsp.path(loss, loss.zeros(), sizes, structure=capped_pairs(0.8)).theta
    assert_close(thetas, [best_pairs(X, y, s, 0.8) for s in sizes], atol=1e-4)


LOWER, UPPER = np.where(FIRST, 0.25, -0.6), np.linspace(0.3, 1.5, WIDTH)
NONE, ENDLESS = FIRST & False, (-np.inf, np.inf)
BUILT_IN = {  # The structure and s; then its budgets, free mask and bounds, for NumPy.
    "box": (entries(FIRST, lower=LOWER, upper=UPPER), 2, ONE, FIRST, LOWER, UPPER),
    "per_group": (per_group(EACH % 3), [2, 0, 9], EACH % 3, NONE, *ENDLESS),
    "n_of_m": (n_of_m(4), 1, EACH // 4, NONE, *ENDLESS),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_constraints_under_refit_equal_exhaustive_search(name):
    structure, s, *description = BUILT_IN[name]
    for seed in range(5):
        X, y = problem(seed)
        loss = jsp.losses.squared(X, y)
        solution = jsp.solve(loss, loss.zeros(), s, structure=structure, refit=True)
        best = exhaustive(X, y, s, EACH, *description)
        assert solution.status == jsp.Status.CONVERGED
        assert_close(solution.theta, best, atol=1e-4, err_msg=f"{seed=}")
        for bound in description[-2:]:
            binds = best == bound
            assert np.all(np.asarray(solution.theta)[binds] == np.float32(best[binds]))


@pytest.mark.parametrize(
    ("describe", "message"),
    [
        (lambda theta: {"units": EACH}, "must return a jsp.structures.Description"),
        (lambda theta: Description(units=EACH // 2, budgets=EACH % 2), "one budget"),
        (lambda theta: Description(budgets=EACH[:3]), r"budgets.*\(3,\).*\(12,\)"),
        ("pairs", "describe must be a function"),
    ],
)
def test_bad_descriptions_are_refused(describe, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsp.solve(jax.numpy.sum, np.zeros(WIDTH), 1, structure=custom(describe))
