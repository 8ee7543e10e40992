"""`sparse_polyak` as an optax transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from lowering import skip_unless_compiled
from problems import SUPPORT, D, assert_close, identity, regression, support, train

import jsp

X, y, TRUTH = regression()
STEPS = 30


@pytest.fixture(scope="module")
def loss():
    return jsp.losses.squared(X, y)


def iterates(optimiser, loss, steps=STEPS):
    return np.asarray(train(optimiser, loss, jnp.zeros(D), steps)[1])


def expected(s, steps=STEPS):
    return reference.algorithm_1(reference.squared(X, y), np.zeros(D), s, 0, steps)[0]


def test_takes_the_same_steps_as_solve(loss):
    solution = jsp.solve(
        loss, np.zeros(D), 3, 0.0, max_steps=STEPS, tol=0, history=identity
    )
    ours = iterates(jsp.sparse_polyak(3, 0.0), loss)
    assert_close(ours[:20], solution.history.recorded[:20], atol=1e-4)


def test_a_schedule_of_targets_is_read_at_each_step(loss):
    targets = np.linspace(2, 0, STEPS)
    optimiser = jsp.sparse_polyak(3, optax.linear_schedule(2.0, 0.0, STEPS - 1))
    wanted = [np.zeros(D)]
    for f_hat in targets[:-1]:
        steps = reference.algorithm_1(reference.squared(X, y), wanted[-1], 3, f_hat, 2)
        wanted.append(steps[0][1])
    assert_close(iterates(optimiser, loss), wanted, atol=1e-4)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16, jnp.float16])
def test_apply_updates_leaves_exact_zeros_and_keeps_the_dtype(dtype):
    skip_unless_compiled(dtype)
    rng = np.random.default_rng(0)
    params, grads = (
        {"w": rng.standard_normal((4, 5)).astype(dtype), "b": np.ones(3, dtype)}
        for _ in range(2)
    )
    optimiser = jsp.sparse_polyak(4, 0.0)
    updates, _ = optimiser.update(grads, optimiser.init(params), params, value=3.0)
    leaves = jax.tree.leaves(optax.apply_updates(params, updates))
    assert sum(np.count_nonzero(leaf) for leaf in leaves) == 4
    assert all(leaf.dtype == dtype for leaf in jax.tree.leaves(updates))


def test_in_a_chain_it_acts_on_the_transformed_gradient(loss):
    def clipped(theta):
        value, grad = reference.squared(X, y)(theta)
        return value, np.clip(grad, -1, 1)

    chain = optax.chain(optax.clip(1.0), jsp.sparse_polyak(3, 0.0))
    wanted = reference.algorithm_1(clipped, np.zeros(D), 3, 0, STEPS)[0]
    assert_close(iterates(chain, loss), wanted, atol=1e-4)


def test_ignores_arguments_meant_for_other_transformations():
    optimiser, params = jsp.sparse_polyak(1, 0.0), jnp.zeros(3)
    grads, state = jnp.array([1.0, -2.0, 0.0]), optimiser.init(params)
    plain, _ = optimiser.update(grads, state, params, value=1.0)
    extra, state = optimiser.update(
        grads, state, params, value=1.0, grad=grads, value_fn=jnp.sum
    )
    np.testing.assert_array_equal(extra, plain)
    assert optax.tree_utils.tree_get(state, "value") is None
    assert optax.tree_utils.tree_get(state, "grad") is None


def test_inject_hyperparams_gives_the_same_steps(loss):
    optimiser = optax.inject_hyperparams(jsp.sparse_polyak)(s=3, f_hat=0.0)
    assert_close(iterates(optimiser, loss), expected(3), atol=1e-4)


def test_injected_hyperparams_can_be_changed_without_compiling(compilations):
    optimiser = optax.inject_hyperparams(jsp.sparse_polyak)(
        s=2, f_hat=0.0, step=jsp.steps.sparse(1.0), structure=jsp.structures.entries()
    )
    params, grads = jnp.zeros(D), np.arange(D, dtype=np.float32)
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    assert len(support(update(grads, state, params, value=1.0)[0])) == 2
    state.hyperparams["s"] += 3
    compilations.clear()
    assert len(support(update(grads, state, params, value=1.0)[0])) == 5
    assert not compilations
    state.hyperparams["f_hat"] += 1
    assert not update(grads, state, params, value=1.0)[0].any()


def test_inject_hyperparams_takes_an_operator_as_a_static_argument(loss):
    inject = optax.inject_hyperparams(jsp.sparse_polyak, static_args="threshold")
    optimiser = inject(s=3, f_hat=0.0, threshold=jsp.hard_threshold)
    wanted = reference.algorithm_1(
        reference.squared(X, y), np.zeros(D), 3, 0, STEPS, reference.hard
    )
    assert_close(iterates(optimiser, loss), wanted[0], atol=1e-4)


@pytest.mark.parametrize("injected", [False, True])
def test_a_schedule_prunes_down_to_the_answer(loss, injected):
    make = (
        optax.inject_hyperparams(jsp.sparse_polyak) if injected else jsp.sparse_polyak
    )
    thetas = iterates(make(optax.linear_schedule(D, 3, D - 3)), loss, steps=200)
    counts = np.count_nonzero(thetas[1:], axis=1)
    np.testing.assert_array_equal(counts, np.maximum(D - np.arange(199), 3))
    assert support(thetas[-1]) == SUPPORT
    assert_close(thetas[-1], TRUTH, atol=0.05)


def test_vmap_over_s(loss):
    def run(s):
        return train(jsp.sparse_polyak(s, 0.0), loss, jnp.zeros(D), 8)[1]

    for s, thetas in zip([1, 4, D], jax.vmap(run)(np.array([1, 4, D])), strict=True):
        assert_close(thetas, expected(s, 8), atol=1e-4)


@pytest.mark.parametrize("f_hat", [0.0, None])
def test_a_zero_gradient_moves_nothing(f_hat):
    optimiser, params = jsp.sparse_polyak(1, f_hat), jnp.array([0.0, 2.0, 0.0])
    updates, state = optimiser.update(
        jnp.zeros(3), optimiser.init(params), params, value=1.0
    )
    assert not updates.any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_its_own_target_survives_a_long_stay_at_the_optimum():
    target = np.float32(TRUTH)

    def loss_fn(theta):
        return 1 + jnp.sum((theta - target) ** 2)

    for start in jnp.zeros(D), jnp.asarray(target):
        thetas = train(jsp.sparse_polyak(3), loss_fn, start, 2000)[1]
        assert_close(thetas[200:], np.broadcast_to(target, (1800, D)), atol=0.05)


def test_its_own_target_survives_a_long_stay_at_a_bound():
    structure = jsp.structures.entries(nonnegative=True)
    optimiser = jsp.sparse_polyak(3, structure=structure)
    assert not train(optimiser, jnp.sum, jnp.zeros(D), 2000)[1].any()


def test_its_own_target_keeps_learning_from_minibatches():
    optimiser = jsp.sparse_polyak(3)
    batches = np.random.default_rng(0).integers(0, len(y), (1000, 32))

    def step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(jsp.losses.squared(*batch))(params)
        updates, state = optimiser.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    start = jnp.zeros(D), optimiser.init(jnp.zeros(D))
    (params, _), _ = jax.lax.scan(step, start, (X[batches], y[batches]))
    assert_close(params, TRUTH, atol=0.1)
