"""The extension point: an operator with a traced setting, from public names only."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import reference
from problems import SUPPORT, D, assert_close, identity, regression, support

import jsp

X, y, TRUTH = regression()
SHARES = np.array([0.0, 0.3, 0.6])


def partly_soft(x, s, share):
    kept = jsp.hard_threshold(x, s)
    return kept - share * jnp.max(jnp.abs(x - kept)) * jnp.sign(kept)


def in_numpy(x, s, share):
    kept = reference.hard(x, s)
    return kept - share * np.abs(x - kept).max() * np.sign(kept)


def over_shares(solver, *arguments, **options):
    def run(share):
        operator = functools.partial(partly_soft, share=share)
        loss = jsp.losses.squared(X, y)
        return solver(loss, np.zeros(D), *arguments, threshold=operator, **options)

    return jax.vmap(run)(SHARES)


def test_each_lane_of_solve_takes_algorithm_1s_steps_with_its_own_setting():
    found = over_shares(jsp.solve, 3, 0.0, max_steps=10, history=identity)
    for share, iterates in zip(SHARES, found.history.recorded, strict=True):
        operator = functools.partial(in_numpy, share=share)
        loss = reference.squared(X, y)
        wanted = reference.algorithm_1(loss, np.zeros(D), 3, 0, 10, operator)[0]
        assert_close(iterates, wanted, atol=1e-5)


def test_a_refitted_path_ends_at_least_squares_whatever_the_setting():
    wanted = np.linalg.lstsq(X[:, SUPPORT], y)[0]
    for one, three in np.asarray(over_shares(jsp.path, [1, 3]).theta):
        assert (support(one), support(three)) == ([9], SUPPORT)
        assert_close(three[SUPPORT], wanted)
