"""`warmup=n` lowers the level gradually to s."""

import jax
import numpy as np
import pytest
from problems import assert_close, identity

import jsp
from jsp import Status

D, S, WARMUP = 96, 48, 200


def pruning(seed):
    """A dense fit to be pruned, on columns whose spectrum decays."""
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.standard_normal((D, D)))[0]
    X = rng.standard_normal((400, D)) / np.arange(1, D + 1) ** 0.7 @ rotation
    dense = rng.standard_normal(D).astype(np.float32)
    return jsp.losses.squared(X, X @ dense), dense


@pytest.mark.parametrize("f_hat", [None, 0.0])
def test_a_dense_start_ends_lower_in_the_same_steps(f_hat):
    ratios = []
    for seed in range(8):
        cold, warm = (
            jsp.solve(*pruning(seed), S, f_hat, warmup=n) for n in (0, WARMUP)
        )
        assert np.count_nonzero(warm.theta) == S
        assert_close(warm.value, pruning(seed)[0](warm.theta))
        assert warm.steps > WARMUP
        ratios.append(warm.value / cold.value)
    assert np.mean(ratios) < 0.95


def test_the_level_follows_a_cubic():
    loss, dense = pruning(0)
    run = jsp.solve(loss, dense, S, 0.0, warmup=16, max_steps=20, history=identity)
    wanted = S + (D - S) * (1 - np.minimum(np.arange(20) / 16, 1)) ** 3
    assert np.count_nonzero(run.history.recorded, axis=1).tolist() == list(wanted // 1)


def test_a_run_cut_short_meets_s_and_resumes_bit_for_bit():
    def run(steps, state=None):
        return jsp.solve(*pruning(0), S, warmup=WARMUP, max_steps=steps, resume=state)

    part = run(0)
    unbroken = run(490, part.state)
    for _ in range(7):
        part = run(70, part.state)
        assert np.count_nonzero(part.theta) == S
    jax.tree.map(np.testing.assert_array_equal, part, unbroken)


def test_under_vmap_each_lane_has_its_own_length_and_budgets_hold():
    loss, dense = pruning(0)
    structure = jsp.structures.per_group(np.arange(D) // 8)

    def run(warmup):
        options = {"structure": structure, "max_steps": 40, "history": identity}
        return jsp.solve(loss, dense, 4, 0.0, warmup=warmup, **options)

    lanes = jax.jit(jax.vmap(run))(np.array([0, 10, 30]))
    used = np.count_nonzero(np.reshape(lanes.history.recorded, (3, 40, -1, 8)), axis=3)
    assert used[:, 0].max(axis=1).tolist() == [4, 8, 8]
    assert used[:, 5].max(axis=1).tolist() == [4, 4, 6]
    assert (used[:, 30:] == 4).all()
    assert (lanes.status == Status.MAX_STEPS).all()


def test_a_refit_starts_from_the_end_of_the_warmup():
    loss, dense = pruning(0)
    # Polyak's long steps would amplify the rounding by which the two programs differ.
    options = {"warmup": 40, "step": jsp.steps.fixed(1.0)}
    plain = jsp.solve(loss, dense, S, 0.0, max_steps=40, **options)
    options["refit"] = True
    first = jax.jit(lambda: jsp.solve(loss, dense, S, 0.0, **options).state.first_loss)
    assert_close(first(), plain.value, rtol=1e-3)
    assert plain.value < 0.8 * jsp.solve(loss, dense, S, 0.0, max_steps=0).value


@pytest.mark.parametrize("warmup", [-1, 2.5, True, [3]])
def test_a_bad_length_is_refused(warmup):
    with pytest.raises((TypeError, ValueError), match="warmup must be"):
        jsp.solve(*pruning(0), S, warmup=warmup)
