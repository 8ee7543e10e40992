"""`jsp.sparsify`, against a loop with the projection in NumPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from lowering import faults, lowered

import jsp
from jsp import structures

rng = np.random.default_rng(0)
X = rng.standard_normal((40, 8)) * rng.lognormal(0, 1, 8)
Y = rng.standard_normal((40, 3))
START = {"bias": np.ones(3, "f4"), "kernel": rng.standard_normal((8, 3), "f4")}
BIAS = {"bias": True, "kernel": False}


def loss_fn(params):
    return jnp.mean((X @ params["kernel"] + params["bias"] - Y) ** 2)


def trained(optimiser, after=lambda params, count: params, params=START):
    @jax.jit
    def step(params, state):
        updates, state = optimiser.update(jax.grad(loss_fn)(params), state, params)
        return optax.apply_updates(params, updates), state

    state = optimiser.init(params)
    for count in range(20):
        params, state = step(params, pickle.loads(pickle.dumps(state)))
        params = after(params, count)
    return params


@pytest.mark.parametrize("operator", [reference.hard, reference.reciprocal])
def test_adam_with_a_schedule_is_adam_with_pruning_by_hand(operator):
    def pruned(params, count):
        kept = operator(np.ravel(params["kernel"]), max(24 - 2 * count, 4))
        return params | {"kernel": np.float32(kept.reshape(8, 3))}

    last = jsp.sparsify(
        optax.linear_schedule(24, 4, 10),
        structure=structures.entries(BIAS),
        threshold=getattr(jsp, f"{operator.__name__}_threshold"),
    )
    ours = trained(optax.chain(optax.adamw(0.05), last))
    wanted = trained(optax.adamw(0.05), pruned)
    for name in START:
        np.testing.assert_allclose(ours[name], wanted[name], rtol=1e-4)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_two_of_four_leaves_exact_zeros(dtype):
    last = jsp.sparsify(2, structure=structures.n_of_m(4, free=BIAS))
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), START)
    params = trained(optax.chain(optax.adam(0.05), last), params=start)
    assert params["kernel"].dtype == dtype
    assert (np.count_nonzero(params["kernel"].reshape(2, 4, 3), axis=1) == 2).all()
    assert loss_fn(params) < loss_fn(start)


def test_with_second_moments_it_ranks_in_adams_norm():
    moments = {
        name: np.float32(rng.lognormal(0, 5, a.shape)) for name, a in START.items()
    }
    moments["bias"] *= 0
    optimiser = jsp.sparsify(7, structure=structures.entries(BIAS))
    steps, state = jax.tree.map(np.ones_like, START), optimiser.init(START)
    updates, _ = optimiser.update(steps, state, START, nu=moments)
    found, moved = optax.apply_updates(START, updates), START["kernel"] + 1
    worth = moved**2 * np.sqrt(moments["kernel"])
    wanted = np.where(worth >= np.sort(worth, axis=None)[-7], moved, 0)
    np.testing.assert_allclose(found["kernel"], wanted, rtol=1e-5)
    np.testing.assert_array_equal(found["bias"], 2)
    bounded = jsp.sparsify(7, structure=structures.entries(nonnegative=True))
    with pytest.raises(ValueError, match="nor bounds"):
        bounded.update(steps, state, START, nu=moments)


@pytest.mark.parametrize("make", [jsp.sparsify, jsp.sparse_polyak])
def test_a_share_is_not_taken_for_a_count(make):
    falling, rising = (
        optax.linear_schedule(1.0, 0.1, 50, 9),
        optax.linear_schedule(0, 0.9, 5),
    )
    for schedule in falling, rising, lambda count: 0.5:
        for init in make(schedule).init, jax.jit(make(schedule).init):
            with pytest.raises(ValueError, match="s is a count"):
                init(START)
    with pytest.raises(ValueError, match="s is a count"):
        make(jnp.float32(0.5))
    assert make(optax.linear_schedule(0.5, 10, 50)).init(START).count == 0


def test_update_needs_the_parameters_and_lowers_for_accelerators():
    last = jsp.sparsify(3)
    with pytest.raises(ValueError, match="sparsify needs params"):
        last.update(START, last.init(START))
    assert not faults(lowered(last.update, START, last.init(START), START))
