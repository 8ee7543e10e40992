"""Every solver recovers a planted answer, for every loss and structure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import (
    FAMILIES,
    LABELS,
    MAX_S,
    D,
    design,
    family_data,
    planted,
    refit,
    train,
)

import jsp
from jsp.structures import entries, groups, rank, rows


class Problem(NamedTuple):
    loss: Any
    truth: Any
    s: int
    structure: Any
    max_s: int
    error: float  # The relative error that the noise allows.


def family(name, structure=None, s=3, max_s=D):
    X, y, truth, extra = family_data(name)
    loss = FAMILIES[name](X, y, intercept=True, **extra)
    error = 0.35 if name in ("logistic", "multinomial") else 0.15
    return Problem(loss, truth, s, structure, max_s, error)


def linear(truth, s, structure):
    X = design()
    loss = jsp.losses.squared(X, X @ truth + 0.01 * design(1)[:, 0])
    return Problem(loss, truth, s, structure, MAX_S, 0.01)


FREE = np.isin(np.arange(D), [1, 13])
PROBLEMS = {
    **{name: lambda name=name: family(name) for name in FAMILIES},
    "outputs": lambda: family("outputs", rows()),
    "multinomial": lambda: family("multinomial", rows()),
    "free": lambda: linear(planted() + 0.3 * FREE, 3, entries(free=FREE)),
    "nonnegative": lambda: linear(np.abs(planted()), 3, entries(nonnegative=True)),
    "groups": lambda: linear(1.0 * np.isin(LABELS, [4, 7]), 2, groups(LABELS)),
}


def told_target(p):
    f_hat = float(p.loss(p.truth))
    return jsp.solve(p.loss, p.loss.zeros(), p.s, f_hat, structure=p.structure).theta


def optax_with_own_target(p):
    optimiser = jsp.sparse_polyak(p.s, structure=p.structure)
    return train(optimiser, p.loss, p.loss.zeros(), 500)[0]


def with_refit(p):
    return refit(p.loss, p.s, structure=p.structure, max_s=p.max_s).theta


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("solver", [told_target, optax_with_own_target, with_refit])
@pytest.mark.parametrize("name", PROBLEMS)
def test_recovers_the_planted_answer(name, solver):
    problem = PROBLEMS[name]()
    found, truth = (getattr(t, "coef", t) for t in (solver(problem), problem.truth))
    found = np.asarray(found)
    if name in ("outputs", "multinomial"):
        np.testing.assert_array_equal(found.any(axis=1), truth.any(axis=1))
    else:
        np.testing.assert_array_equal(found != 0, truth != 0)
    if name == "multinomial":  # A shift shared by all classes changes nothing.
        found = found - found.mean(axis=1, keepdims=True)
    assert np.linalg.norm(found - truth) <= problem.error * np.linalg.norm(truth)


def test_refit_of_single_multinomial_entries_beats_the_planted_loss():
    problem = family("multinomial", s=6, max_s=6)
    theta = with_refit(problem)
    assert np.count_nonzero(theta.coef) == 6
    assert problem.loss(theta) <= problem.loss(problem.truth)
    grad = jax.jit(jax.grad(problem.loss))(theta)
    assert np.abs(flat(grad)[flat(theta) != 0]).max() < 1e-3


def low_rank(shape):
    rng = np.random.default_rng(0)
    return rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))


@pytest.mark.parametrize("f_hat", [0.0, None])
def test_rank_completes_a_matrix(f_hat):
    truth = low_rank((30, 20))
    seen = np.random.default_rng(1).random(truth.shape) < 0.6

    def loss_fn(matrix):
        return jnp.sum(seen * (matrix - truth) ** 2)

    solution = jsp.solve(loss_fn, np.zeros((30, 20)), 2, f_hat, structure=rank())
    np.testing.assert_allclose(solution.theta, truth, atol=0.01)
    assert np.linalg.matrix_rank(solution.theta, tol=1e-4) == 2


def test_rank_fits_reduced_rank_regression_with_an_intercept():
    X, truth = design(), low_rank((D, 6))
    loss = jsp.losses.squared(X, X @ truth + np.arange(6), intercept=True)
    theta = jsp.solve(loss, loss.zeros(), 2, 0.0, structure=rank()).theta
    np.testing.assert_allclose(theta.coef, truth, atol=0.01)
    np.testing.assert_allclose(theta.intercept, np.arange(6), atol=0.01)
