"""`CONVERGED` means that no swap helps, by brute force in float64."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import MAX_S, SUPPORT, D, design, regression, support, too_close
from scipy import optimize, special

import jsp
from benchmarks.overlapping import Problem, series, spectra, spikes, structure_of
from jsp import Status
from jsp.structures import entries, groups, rows

SEEDS = range(5)
OVERLAPPING = {
    "spikes": lambda seed: spikes(seed, 300, 30),
    "spikes, rows": lambda seed: spikes(seed, 300, 30, outputs=4),
    "spikes, groups of rows": lambda seed: spikes(seed, 300, 15, outputs=3, width=2),
    "series, groups": lambda seed: series(seed, 150, 600, 8, 0.95, width=4),
    "spectra": spectra,
    "spectra, rows": lambda seed: spectra(seed, outputs=3),
    "spectra, groups": lambda seed: spectra(seed, 4, width=5),
}
# The columns are orthogonalised, so their condition number counts, and not its square.
SINGULAR = 1 / np.finfo(np.float32).eps


def refit(loss, s, **settings):
    solution = jsp.solve(loss, loss.zeros(), s, refit=True, **settings)
    assert solution.status == Status.CONVERGED
    assert not solution.precision_limited
    return np.asarray(solution.theta, float)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", OVERLAPPING)
def test_overlapping_columns_end_below_forward_selection_and_not_singular(name):
    for seed in SEEDS:
        problem = X, Y, _, s = OVERLAPPING[name](seed)
        structure = structure_of(problem)
        for effort in 0, 1:
            theta = refit(
                jsp.losses.squared(X, Y), s, structure=structure, effort=effort
            )
            loss = problem.loss(theta)
            assert loss <= 1.001 * problem.best_swap(problem.units(theta)), seed
            assert np.linalg.cond(X[:, support(theta)]) < SINGULAR
        assert loss <= 1.01 * problem.forward(), seed


@pytest.mark.usefixtures("optimised")
def test_a_singular_start_is_left():
    problem = X, Y, _, s = spikes(0, 300, 30)
    start = 1.0 * (np.arange(300) < s)
    theta = jsp.solve(jsp.losses.squared(X, Y), start, s, refit=True, effort=0).theta
    assert np.linalg.cond(X[:, support(theta)]) < SINGULAR
    assert problem.loss(theta) <= 1.001 * problem.best_swap(problem.units(theta))


@pytest.mark.usefixtures("optimised")
def test_a_plain_function_with_a_ridge_resolves_spectra_too():
    def ridged(theta, X, y, ridge):
        return jnp.mean((X @ theta - y) ** 2) / 2 + ridge * jnp.sum(theta**2) / 2

    for seed in SEEDS:
        (X, Y, labels, s), ridge = spectra(seed), 1e-9
        args = X, Y[:, 0], ridge
        found = jsp.solve(ridged, np.zeros(100), s, args=args, refit=True, effort=0)
        # A ridge is least squares on further rows.
        more = np.sqrt(len(X) * ridge) * np.eye(100), np.zeros((100, 1))
        problem = Problem(np.r_[X, more[0]], np.r_[Y, more[1]], labels, s)
        best = problem.best_swap(problem.units(found.theta))
        assert problem.loss(found.theta) <= 1.001 * best, seed
        assert not found.precision_limited


@pytest.mark.parametrize("weight", [10, 1000])
def test_a_stiff_penalty_ends_at_the_optimum_or_says_that_it_may_not(weight):
    def portfolio(theta, X, y, weight):
        return jnp.mean((X @ theta - y) ** 2) + weight * (jnp.sum(theta) - 1) ** 2

    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        X = 0.01 * (rng.normal(size=(150, 1)) + 0.6 * rng.normal(size=(150, 14)))
        y = X @ rng.dirichlet(np.ones(14))
        found = jsp.solve(portfolio, np.zeros(14), 4, args=(X, y, weight), refit=True)
        row = np.sqrt(150 * weight)
        A, b = np.r_[X, np.full((1, 14), row)], np.r_[y, row]
        value = reference.squared(A, b)(np.asarray(found.theta, float))[0]
        assert (
            value <= 1.001 * reference.best_subset(A, b, 4) or found.precision_limited
        )


def test_columns_too_close_for_float32_are_reported_and_copies_are_not():
    def solve(X, y):
        return jsp.solve(jsp.losses.squared(X, y), np.zeros(D), MAX_S, refit=True)

    cases = [too_close(difference) for difference in (0, 1e-6, 1e-3)]
    solutions = [solve(*case) for case in cases]
    assert [bool(each.precision_limited) for each in solutions] == [False, True, False]
    assert ["precision_limited" in repr(s) for s in solutions] == [False, True, False]
    assert support(solutions[2].theta) == [0, 1, *SUPPORT]
    assert pickle.loads(pickle.dumps(solutions[1])).precision_limited

    batch = jax.vmap(solve)(*map(np.stack, zip(*cases, strict=True)))
    assert jax.jit(lambda s: s.precision_limited)(batch).tolist() == [
        False,
        True,
        False,
    ]
    assert "1 precision_limited" in repr(batch)


def test_float64_solves_what_float32_reports(x64):
    solution = jsp.solve(
        jsp.losses.squared(*too_close(1e-6)), np.zeros(D), MAX_S, refit=True
    )
    assert support(solution.theta) == [0, 1, *SUPPORT]
    assert not solution.precision_limited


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


@pytest.mark.parametrize("copies", [1.5, 2, 3])
def test_copies_of_a_column_enter_when_a_bound_stops_the_first(copies):
    X = series(0, 80, 80, 5, 0.9).X
    X[:, 1] = X[:, 40] = X[:, 0]
    loss = jsp.losses.squared(X, copies * X[:, :1])
    structure = entries(nonnegative=True, upper=1.0)
    theta = refit(loss, int(np.ceil(copies)), structure=structure, max_s=5)
    assert set(support(theta)) <= {0, 1, 40}
    np.testing.assert_allclose(theta.sum(), copies, rtol=1e-5)


@pytest.mark.parametrize("q", [0.5, 0.9])
def test_a_bounded_quantile_fit_equals_the_linear_program_on_its_support(q):
    for seed in range(10):
        X, y, _ = regression(seed, correlation=0.7, noise=1)
        loss = jsp.losses.quantile(X, y, q)
        theta = refit(loss, MAX_S, structure=entries(lower=-1, upper=0.8), effort=0)
        A, n = X[:, support(theta)], len(y)
        best = optimize.linprog(
            np.r_[np.zeros(A.shape[1]), np.full(n, q), np.full(n, 1 - q)] / n,
            A_eq=np.c_[A, np.eye(n), -np.eye(n)],
            b_eq=y,
            bounds=[(-1, 0.8)] * A.shape[1] + [(0, None)] * (2 * n),
        )
        residual = y - X @ theta
        value = np.mean(np.maximum(q * residual, (q - 1) * residual))
        assert value <= best.fun * (1 + 1e-4), seed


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
