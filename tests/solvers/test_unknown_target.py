"""With `f_hat=None` the solver sets and adapts its own target."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import D, assert_close, design, identity, least_squares, regression, train
from scipy import special

import jsp

X, y, TRUTH = regression()
STEPS = 200


def transformed(theta, scale, offset):
    return scale * (least_squares(theta, X, y) + offset)


def with_solve(*args):
    settings = {"max_steps": STEPS, "history": identity}
    solution = jsp.solve(transformed, jnp.zeros(D), 3, args=args, **settings)
    return solution.history.recorded


def with_optax(*args):
    optimiser = jsp.sparse_polyak(3)
    return train(optimiser, lambda t: transformed(t, *args), jnp.zeros(D), STEPS)[1]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("run", [with_solve, with_optax])
def test_scale_offset_and_sign_of_the_loss_do_not_matter(run):
    at_zero = np.mean(y**2) / 2  # The loss may start at 0, or cross it.
    scales = [1, 1e-12, 1e12, 1, 1, 1, 1, 1e6]
    offsets = [0, 0, 0, 1e3, -1e3, -at_zero, -at_zero / 2, -10]
    plain, *others = np.asarray(jax.vmap(run)(np.array(scales), np.array(offsets)))
    assert_close(plain[-1], TRUTH, atol=0.05)
    for thetas in others:
        assert_close(thetas[:25], plain[:25], atol=1e-6)
        assert_close(thetas[-1], plain[-1], atol=1e-2)


@pytest.mark.parametrize("scale", [1e-6, 1e6, 1e12])
def test_the_answer_may_be_tiny_or_huge(scale):
    solution = jsp.solve(jsp.losses.squared(X, scale * y), np.zeros(D), 3)
    assert_close(solution.theta / scale, TRUTH, atol=0.05)


@pytest.mark.parametrize("family", ["squared", "logistic"])
@pytest.mark.parametrize("correlation", [0.2, 0.5, 0.9])
def test_thrice_the_steps_match_a_run_that_was_told_the_target(family, correlation):
    n, d, s = 200, 500, 8
    for seed in range(2):
        rng, X = np.random.default_rng([seed, 1]), design(seed, correlation, n, d)
        truth = np.zeros(d)
        truth[rng.choice(d, s, replace=False)] = rng.standard_normal(s)
        if family == "squared":
            y = X @ truth + rng.standard_normal(n)
        else:
            y = rng.random(n) < special.expit(X @ truth)
        loss = getattr(jsp.losses, family)(X, y)
        told = jsp.solve(loss, np.zeros(d), s, loss(truth), max_steps=500)
        alone = jsp.solve(loss, np.zeros(d), s, max_steps=1500)
        assert alone.value <= told.value, seed
        assert alone.status != jsp.Status.REACHED_TARGET


@pytest.mark.parametrize("scale", [1e-12, 1e-15])
def test_a_tiny_solution_is_not_taken_for_zero(scale):
    wanted = scale * np.array([3, 2, 1, 0], np.float32)
    solution = jsp.solve(lambda theta: jnp.sum((theta - wanted) ** 2), np.zeros(4), 3)
    np.testing.assert_allclose(solution.theta, wanted, rtol=1e-3)
