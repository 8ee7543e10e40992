"""On a large matrix, a step under `rank` reads only the leading singular values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import jsp
from jsp.structures import rank

M, N, RANK = 200, 260, 3
rng = np.random.default_rng(0)
TRUTH = rng.standard_normal((M, RANK)) * [4, 2, 1] @ rng.standard_normal((RANK, N))
SEEN = rng.random((M, N)) < 0.5


def misfit(theta, truth):
    return jnp.sum(jnp.abs(SEEN * (theta - truth)) ** 2) / 2


def complete(truth, s=RANK, f_hat=0.0, **options):
    start = np.zeros_like(truth)
    return jsp.solve(
        misfit, start, s, f_hat, args=(truth,), structure=rank(), **options
    )


def test_the_losses_follow_those_of_full_decompositions():
    theta, wanted = np.zeros((M, N)), []
    for _ in range(30):
        grad = SEEN * (theta - TRUTH)
        wanted.append(np.sum(grad**2) / 2)
        leading = np.linalg.svd(grad, compute_uv=False)[:RANK]
        moved = theta - wanted[-1] / (5 * leading @ leading) * grad
        left, values, right = np.linalg.svd(moved, full_matrices=False)
        theta = left * reference.reciprocal(values, RANK) @ right
    found = complete(TRUTH, max_steps=30, history=True).history.value
    np.testing.assert_allclose(found, wanted, rtol=0.02)


@pytest.mark.parametrize("scale", [1e-12, 1e12, 1 + 1j])
def test_a_matrix_of_any_scale_is_completed_and_printing_shows_its_rank(scale):
    truth = scale * TRUTH
    solution = complete(truth)
    assert np.linalg.norm(solution.theta - truth) < 1e-3 * np.linalg.norm(truth)
    assert f"rank={RANK}/{M}" in repr(solution)


def test_a_traced_s_past_its_bound_keeps_its_rank():
    noise = rng.standard_normal((M, N)).astype(np.float32)
    run = jax.jit(lambda s: complete(noise, s, max_s=RANK, max_steps=2).theta)
    for s in RANK, 60:
        assert np.linalg.matrix_rank(run(s)) == s


def test_a_zero_matrix_stays_zero():
    solution = complete(np.zeros((M, N)), f_hat=-1.0, max_steps=2)
    assert not np.any(solution.theta)
    assert f"rank=0/{M}" in repr(solution)
