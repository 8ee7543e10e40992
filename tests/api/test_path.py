"""`path` solves for many sizes with warm starts."""

import jax
import numpy as np
import pytest
import reference
from problems import (
    LABELS,
    D,
    assert_close,
    classification,
    hard_regression,
    least_squares,
    too_close,
)

import jsp
from benchmarks.overlapping import series
from jsp.losses import logistic, squared

SIZES = np.array([0, 1, 2, 3, 4, 5, 12, D])


def test_the_loss_never_rises_and_no_swap_helps_at_any_size():
    for seed in range(10):
        X, y = hard_regression(seed)
        path = jsp.path(squared(X, y), np.zeros(D), SIZES)
        thetas = np.asarray(path.theta, float)
        assert (path.status == jsp.Status.CONVERGED).all()
        assert (np.diff(path.value) <= 0).all()
        np.testing.assert_array_equal(np.count_nonzero(thetas, axis=1), SIZES)
        assert_close(path.value, [reference.squared(X, y)(t)[0] for t in thetas])
        for theta, value in zip(thetas[1:-1], path.value[1:-1], strict=True):
            swapped, _ = reference.best_swap(X, y, np.flatnonzero(theta))
            assert value <= swapped * (1 + 1e-5), seed
        assert_close(path.value[-1], reference.least_squares(X, y, range(D)))


def test_results_follow_the_order_given_and_compile_once(compilations):
    loss = squared(*hard_regression(0))
    ordered = jsp.path(loss, np.zeros(D), SIZES)
    compilations.clear()
    order = [3, 7, 0, 5, 1, 6, 2, 4]
    shuffled = jsp.path(loss, np.zeros(D), SIZES[order].tolist())
    repeated = jsp.path(loss, np.zeros(D), [2, 2, 2, 7, 7, 99, 99, D])
    assert not compilations
    np.testing.assert_array_equal(shuffled.theta, np.asarray(ordered.theta)[order])
    assert np.count_nonzero(repeated.theta, axis=1).tolist() == [2, 2, 2, 7, 7, D, D, D]


@pytest.mark.parametrize("f_hat", [None, -10.0])
def test_the_loss_never_rises_without_refit_either(f_hat):
    args = hard_regression(0)
    sizes = range(1, D + 1)
    path = jsp.path(least_squares, np.ones(D), sizes, f_hat, args=args, refit=False)
    assert (np.diff(path.value) <= 0).all()
    assert path.value[-1] < path.value[0]
    assert (np.count_nonzero(path.theta, axis=1) <= sizes).all()


def test_groups_and_an_intercept_under_jit_and_vmap_with_a_bar(capsys):
    X, y, _ = classification()

    @jax.jit
    @jax.vmap
    def paths(y):
        loss = logistic(X, y, intercept=True)
        settings = {"structure": jsp.structures.groups(LABELS), "progress": True}
        return jsp.path(loss, loss.zeros(), [0, 1, 2], **settings)

    result = paths(np.stack([y, 1 - y]))
    assert_close(result.theta.coef[0], -result.theta.coef[1], atol=1e-2)
    assert_close(
        result.theta.intercept[0, 0], np.log(y.sum() / (1 - y).sum()), atol=1e-3
    )
    for s, coef in enumerate(np.asarray(result.theta.coef[0])):
        assert len(set(LABELS[coef != 0])) == s
        columns = [*np.flatnonzero(coef), D]
        wanted = reference.logistic_fit(np.c_[X, np.ones(len(y))], y, columns)
        assert_close(result.value[0, s], wanted)
    jax.effects_barrier()
    bar = capsys.readouterr().err
    assert bar.endswith("3/3 sizes\n")
    assert bar.count("\n") == 1


def test_no_size_ends_above_the_same_size_solved_alone():
    gains = []
    for seed in range(5):
        loss = squared(*hard_regression(seed))
        for refit in True, False:
            options = {"refit": refit, "max_s": D}
            path = jsp.path(loss, np.zeros(D), SIZES, **options)
            alone = [jsp.solve(loss, np.zeros(D), s, **options).value for s in SIZES]
            assert (path.value <= np.array(alone) * (1 + 1e-5)).all(), (seed, refit)
            warm = jsp.path(loss, np.zeros(D), SIZES, effort=0, **options)
            gains.append(np.max(warm.value / path.value))
    assert max(gains) > 1.01, "warm starts alone must fall short somewhere"


def test_a_larger_path_solves_few_sizes_alone_unless_the_effort_is_raised():
    X, Y, _, _ = series(0, 100, 2000, 12, 0.9)
    loss, sizes = squared(X, Y[:, 0]), np.arange(1, 13)
    for effort, alone in (1, [3, 6, 9, 12]), (2, [5, 10]):
        path = jsp.path(loss, loss.zeros(), sizes, effort=effort)
        assert (np.diff(path.value) <= 0).all()
        for s in alone:
            options = {"refit": True, "max_s": 12, "effort": effort}
            value = jsp.solve(loss, loss.zeros(), s, **options).value
            assert path.value[s - 1] <= value * (1 + 1e-5), (effort, s)
        for theta, value in zip(path.theta, path.value, strict=True):
            swapped, _ = reference.best_swap(X, Y[:, 0], np.flatnonzero(theta))
            assert value <= swapped * (1 + 1e-4)


def test_each_size_says_whether_precision_limited_it():
    X, y = too_close(1e-6)
    path = jsp.path(squared(X, y), np.zeros(D), SIZES)
    assert path.precision_limited.shape == SIZES.shape
    assert not path.precision_limited[0]
    assert path.precision_limited[5]
    exact = jsp.path(squared(*too_close(0)), np.zeros(D), SIZES)
    assert not exact.precision_limited.any()


def test_rows_of_budgets_that_are_not_nested():
    labels, sizes = np.arange(D) // 10, [[2, 0], [0, 2], [2, 2]]
    structure = jsp.structures.per_group(labels)
    loss = squared(*hard_regression(0))
    path = jsp.path(
        loss, np.zeros(D), sizes, structure=structure, refit=False, effort=0
    )
    used = np.count_nonzero(np.reshape(path.theta, (3, 2, 10)), axis=2)
    assert used.tolist() == sizes
