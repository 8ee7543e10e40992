"""`sparse_polyak` with a preconditioner, on minibatches, and in users' frameworks."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
import scipy.special
from flax import nnx, struct
from lowering import faults, lowered
from problems import D, assert_close, design, planted, regression, support, train

import jsp
from benchmarks.training import __main__ as benchmark
from benchmarks.training import networks
from jsp.structures import entries

X, y, TRUTH = regression()
ADAM = optax.scale_by_adam()


def noiseless(seed):
    rng = np.random.default_rng(seed)
    X, truth = rng.standard_normal((80, 40)), rng.permutation(planted(d=40))
    return X, X @ truth, truth


def squared(theta, X, y):
    return jnp.mean((X @ theta - y) ** 2) / 2


def poisson(theta, X, y):
    return jnp.mean(jnp.exp(X @ theta) - y * (X @ theta))


def on_batches(optimiser, loss_fn, start, batches):
    """The last parameters and state, after a step on each batch of (X, y)."""

    def step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(loss_fn)(params, *batch)
        updates, state = optimiser.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), batches)[0]


@pytest.mark.parametrize("f_hat", [0.0, None])
def test_with_adam_it_finds_the_exact_solution(f_hat):
    optimiser = jsp.sparse_polyak(3, f_hat, precondition=ADAM)

    def run(X, y):
        return train(optimiser, lambda t: squared(t, X, y), jnp.zeros(40), 500)[0]

    Xs, ys, truths = map(np.array, zip(*map(noiseless, range(10)), strict=True))
    runs = jax.jit(jax.vmap(run))
    for scale in 1, 1e4:  # A cap on the steps must not keep θ from travelling.
        found = runs(Xs, scale * ys) / scale
        np.testing.assert_array_equal(found != 0, truths != 0)
        assert_close(found, truths, atol=1e-4)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("factor", [None, 1.0, -1e-3])
def test_the_step_is_polyaks_on_the_averages(factor):
    rng, decay, T = np.random.default_rng(0), 0.01, 40
    theta = rng.normal(30, 10, D) * (np.arange(D) % 2)
    grads, values = rng.normal(3, 1, (T, D)), rng.normal(np.linspace(9, 5, T), 0.5)
    gains = rng.uniform(0.1, 9, D) if factor else np.ones(D)
    gains /= gains.mean()
    scaling = factor and optax.stateless(lambda grads, _: factor * gains * grads)
    optimiser = jsp.sparse_polyak(10, precondition=scaling, weight_decay=decay)
    update, state = jax.jit(optimiser.update), optimiser.init(theta)
    norms, summed_gap, length = [], 0, np.linalg.norm
    for t, (g, value) in enumerate(zip(grads, values, strict=True), 1):
        d = gains * g
        d = np.where(theta == 0, g * abs(d).max() / abs(g).max(), d) + decay * theta
        norms.append(np.abs(g * d)[theta != 0].sum())
        weights = np.arange(1, t + 1)
        recent = np.average(values[:t], weights=scipy.special.poch(weights, 9))
        first = 1e-3 * length(theta) * norms[0] / length(d if factor else d[theta != 0])
        gap = first if t == 1 else abs(weights @ (values[:t] - recent))
        summed_gap = max(summed_gap, gap)
        size = (0.6 if factor else 2) * summed_gap / (weights @ norms)
        updates, state = update(g, state, theta, value=value)
        assert_close(state.step_size, size, rtol=1e-9, atol=0)
        assert_close(theta + updates, reference.reciprocal(theta - size * d, 10))
        theta = np.asarray(theta + updates)
    assert (state.count, state.diverged) == (T, False)


WARM_UP = optax.linear_schedule(0, 0.1, 5)
DECAYS = {
    "argument": {"weight_decay": 0.1},
    "schedule": {"weight_decay": optax.linear_schedule(0.5, 0.1, 20)},
    "beside a rate": {"weight_decay": 0.1, "precondition": optax.sgd(1e-3, 0.0)},
    "in a chain": {
        "precondition": optax.chain(optax.add_decayed_weights(0.1), optax.sgd(0.1, 0.9))
    },
    "after a warm-up": {
        "precondition": optax.chain(optax.add_decayed_weights(0.1), optax.sgd(WARM_UP))
    },
}


@pytest.mark.parametrize("f_hat", [0.0, None])
@pytest.mark.parametrize("options", DECAYS.values(), ids=DECAYS)
def test_weight_decay_leads_to_its_own_minimum_from_any_start(options, f_hat):
    c = np.float32([3, -2, 0.1])
    optimiser = jsp.sparse_polyak(2, f_hat, **options)

    def end(start):
        return train(optimiser, lambda t: jnp.sum((t - c) ** 2) / 2, start, 500)[0]

    ends = jax.vmap(end)(np.float32([0.95 * c, c, 0 * c, -5 * c, c * [1, 1, 0]]))
    assert_close(ends, np.tile(c * [1, 1, 0] / 1.1, (5, 1)), atol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"precondition": optax.adamw(1e-3, weight_decay=0.5)},
        {"precondition": optax.adam(1e-3), "weight_decay": 0.5},
        {"precondition": ADAM, "weight_decay": 0.5},
    ],
)
def test_with_adam_the_decay_is_adamws(options):
    theta, grads = jnp.array([3.0, -4.0]), jnp.array([-0.1, 0.1])
    ours, adamw = jsp.sparse_polyak(2, **options), optax.adamw(1.0, weight_decay=0.5)
    state, other = ours.init(theta), adamw.init(theta)
    for value in 5.0, 4.0, 4.5:
        updates, state = ours.update(value * grads, state, theta, value=value)
        wanted, other = adamw.update(value * grads, other, theta)
        assert_close(updates / state.step_size, wanted, rtol=1e-2, atol=0)
        theta += updates


@pytest.mark.parametrize("precondition", [None, ADAM], ids=["plain", "adam"])
def test_steps_pause_below_a_target_on_minibatches(precondition):
    rows = np.random.default_rng(0).integers(0, len(y), (1000, 32))
    f_hat = np.mean(y**2) / 8
    optimiser = jsp.sparse_polyak(3, f_hat, precondition=precondition)
    params, state = on_batches(optimiser, squared, jnp.zeros(D), (X[rows], y[rows]))
    assert state.step_size == 0
    assert squared(params, X, y) < f_hat


@pytest.mark.parametrize("precondition", [None, ADAM], ids=["plain", "adam"])
def test_optax_finds_the_flag_and_the_state_can_be_donated(precondition):
    ours = jsp.sparse_polyak(1, 0.0, precondition=precondition)
    optimiser, params = optax.chain(optax.clip(1.0), ours), jnp.ones(2)
    update, state = jax.jit(optimiser.update, donate_argnums=1), optimiser.init(params)
    for value, flag in (1.0, False), (np.inf, True), (1.0, True):
        updates, state = update(params, state, params, value=value)
        assert optax.tree_utils.tree_get(state, "diverged").item() is flag
        assert updates.any() != flag


@pytest.mark.parametrize("f_hat", [0.0, None])
@pytest.mark.parametrize(
    "uphill", [optax.adam(1e-2), optax.sgd(1.0)], ids=["adam", "sgd"]
)
def test_a_chain_that_climbs_stops_and_says_so(uphill, f_hat):
    X, y, _ = noiseless(0)
    optimiser = optax.chain(uphill, jsp.sparse_polyak(3, f_hat))
    batches = [np.broadcast_to(a, (300, *a.shape)) for a in (X, y)]
    params, state = on_batches(optimiser, squared, jnp.zeros(40), batches)
    assert np.isfinite(squared(params, X, y))
    assert state[-1].diverged
    with pytest.warns(RuntimeWarning, match="flips their sign.*precondition="):
        updates, _ = optimiser.update(params, state, params, value=1.0)
    assert not updates.any()


@pytest.mark.usefixtures("x64")
def test_a_full_batch_gets_algorithm_1_even_where_it_overshoots():
    def network(theta):
        return jnp.mean(
            (jnp.tanh(X[:, :4] @ theta[:16].reshape(4, 4)) @ theta[16:] - y) ** 2
        )

    def loss_fn(theta, convex):
        return jnp.where(convex, squared(theta, X, y), network(theta))

    def run(convex, f_hat):
        loss = jax.tree_util.Partial(loss_fn, convex=convex)
        thetas = train(jsp.sparse_polyak(8, f_hat), loss, start, 200)[1]
        return thetas, *jax.vmap(jax.value_and_grad(loss))(thetas)

    start = jnp.asarray(np.random.default_rng(0).normal(0, 0.3, D))
    convex, f_hats = np.array([1, 1, 1, 0, 0], bool), np.array([0, -1, -100, 0, 3.0])
    runs = map(np.asarray, jax.vmap(run)(convex, f_hats))
    for f_hat, thetas, values, grads in zip(f_hats, *runs, strict=True):
        # Step by step, since such runs are chaotic.
        for x, value, g, after in zip(thetas, values, grads, thetas[1:], strict=False):
            size = max(value - f_hat, 0) / (5 * np.sum(reference.hard(g, 8) ** 2))
            assert_close(after, reference.reciprocal(x - size * g, 8), rtol=1e-7)


@pytest.mark.parametrize("precondition", [None, ADAM], ids=["plain", "adam"])
@pytest.mark.parametrize("told", [True, False])
def test_minibatches_whose_losses_differ_by_far_more_than_theta_can_change(
    told, precondition
):
    rng, X, truth = np.random.default_rng(0), design(n=2000), planted() / 3
    y = rng.poisson(np.exp(X @ truth))
    f_hat = poisson(truth, X, y) if told else None
    optimiser = jsp.sparse_polyak(5, f_hat, precondition=precondition)

    def run(rows):
        batches = jnp.asarray(X)[rows], jnp.asarray(y)[rows]
        return on_batches(optimiser, poisson, jnp.zeros(D), batches)

    params, state = jax.vmap(run)(rng.integers(0, 2000, (5, 2000, 16)))
    assert not state.diverged.any()
    assert_close(params, np.broadcast_to(truth, (5, D)), atol=0.15)


@pytest.mark.parametrize("method", ["plain", "preconditioned"])
def test_a_network_learns_while_it_is_pruned_with_no_target(method):
    network = functools.partial(networks.perceptron, (64, 32, 10))
    task = networks.TASKS["digits"]._replace(network=network, steps=1000)
    assert benchmark.held_out(task, method, "90%", 0.0, seed=0)[1] < 0.08


@pytest.mark.parametrize("f_hat", [0.0, None])
def test_a_transformer_learns_a_noisy_language(f_hat):
    """Each byte is one of the four after the last, so no loss is below log 4."""
    rng, task = np.random.default_rng(0), networks.TASKS["transformer"]
    text = np.cumsum(rng.integers(1, 5, (400, 16, 33)), axis=-1)
    text = (text + rng.integers(0, 128, (400, 16, 1))) % 128
    params = networks.transformer(24, 1, rng)
    s, structure = benchmark.pruning(params, "2:4", len(text))
    optimiser = jsp.sparse_polyak(s, f_hat, structure=structure, precondition=ADAM)
    X, y = text[..., :-1], text[..., 1:]
    params, state = on_batches(optimiser, task.loss, params, (X[1:], y[1:]))
    assert not state.diverged
    assert task.loss(params, X[0], y[0]) < 1.1 * np.log(4)


@pytest.mark.parametrize("fault", ["clipped sum", "outlier"])
def test_losses_that_the_slopes_do_not_explain_do_not_ruin_a_network(fault):
    rng, task = np.random.default_rng(0), networks.TASKS["friedman"]
    (X, y), held_out = task.data(rng)
    params, rows = task.network(rng), rng.integers(0, len(y), (2000, 32))
    s, structure = benchmark.pruning(params, "80%", len(rows))
    optimiser, y = jsp.sparse_polyak(s, structure=structure, precondition=ADAM), y[rows]
    if fault == "outlier":
        y[700, 0] = 100
    else:
        optimiser = optax.chain(optax.clip_by_global_norm(1.0), optimiser)
    loss_fn = lambda *given: 1000 * task.loss(*given)  # noqa: E731
    params, _ = on_batches(optimiser, loss_fn, params, (X[rows], y))
    assert task.loss(params, *held_out) < 0.2  # The best line has 0.28.


def test_the_benchmark_runs(capsys):
    benchmark.main(["--quick", "--tasks", "convolutional", "--zeros", "2:4"])
    assert "| convolutional | 2:4 |" in capsys.readouterr().out


def test_an_empty_tree_is_left_alone():
    optimiser = jsp.sparse_polyak(
        1, 0.0, structure=entries({"w": False}), precondition=ADAM
    )
    params = {"w": jnp.ones(3)}
    state = optax.tree_map_params(optimiser, jnp.ones_like, optimiser.init(params))
    assert state.preconditioner.mu["w"].all()
    parts = optax.partition(
        {"unused": optimiser, "rest": optax.sgd(1.0)}, {"w": "rest"}
    )
    updates, _ = parts.update(params, parts.init(params), params, value=1.0)
    assert_close(updates["w"], -1)


def test_a_list_of_floats_is_a_tree_of_scalars():
    optimiser = jsp.sparse_polyak(1, 0.0, structure=entries([True, False, False]))
    params = [0.5, 0.0, 0.0]
    updates, _ = optimiser.update(
        [0.0, -2.0, 0.0], optimiser.init(params), params, value=10
    )
    assert optax.apply_updates(params, updates) == [0.5, 1, 0]


@pytest.mark.parametrize(
    ("s", "least"), [(1003.0, 1002), (lambda _: 1003.0, 1002), (256.0, 256)]
)
def test_a_level_rounded_to_bfloat16_never_keeps_more(s, least):
    optimiser = optax.inject_hyperparams(jsp.sparse_polyak)(s=s, f_hat=0.0)
    params = jnp.asarray(np.linspace(1, 2, 1100), jnp.bfloat16)
    updates, _ = optimiser.update(params, optimiser.init(params), params, value=0.0)
    assert least <= np.count_nonzero(params + updates) <= least + (least > 256)


def test_an_operator_and_a_rule_are_read_afresh_at_each_update():
    settings = {"size": 1.0, "scale": 1.0}
    optimiser = jsp.sparse_polyak(
        1,
        0.0,
        threshold=lambda x, s: settings["scale"] * jsp.hard_threshold(x, s),
        step=jsp.steps.custom(lambda point: settings["size"]),
    )
    params, grads = np.zeros(2), np.array([-1.0, 0.0])
    state = optimiser.init(params)
    assert optimiser.update(grads, state, params, value=1.0)[0][0] == 1
    settings.update(size=2.0, scale=3.0)
    assert optimiser.update(grads, state, params, value=1.0)[0][0] == 6


def test_an_equinox_module_is_trained_as_it_is():
    model = eqx.nn.MLP(D, "scalar", 1, 1, lambda x: x, key=jax.random.key(0))
    free = jax.tree.map(lambda leaf: np.shape(leaf) != (1, D), model)
    schedule = optax.linear_schedule(D, 3, 100)
    optimiser = jsp.sparse_polyak(schedule, structure=entries(free), precondition=ADAM)

    @eqx.filter_jit
    def step(model, state):
        loss_fn = eqx.filter_value_and_grad(
            lambda m: jnp.mean((jax.vmap(m)(X) - y) ** 2)
        )
        value, grads = loss_fn(model)
        updates, state = optimiser.update(grads, state, model, value=value)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(model)
    for _ in range(300):
        model, state = step(model, state)
    assert_close((model.layers[1].weight @ model.layers[0].weight)[0], TRUTH, atol=0.05)


def test_an_nnx_module_is_trained_by_its_own_optimiser():
    model = nnx.Linear(D, 1, rngs=nnx.Rngs(0))
    params = nnx.state(model, nnx.Param)
    jsp.sparse_polyak(3, structure=entries({"bias": True, "kernel": False})).init(
        params
    )
    with pytest.raises(ValueError, match="free must mirror"):
        jsp.sparse_polyak(3, structure=entries({"bais": True, "kernel": False})).init(
            params
        )
    free = jax.tree.map(lambda leaf: leaf.ndim == 1, params)
    transformation = jsp.sparse_polyak(3, structure=entries(free), precondition=ADAM)
    optimiser = nnx.Optimizer(model, transformation, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimiser):
        value, grads = nnx.value_and_grad(lambda m: jnp.mean((m(X)[:, 0] - y) ** 2))(
            model
        )
        optimiser.update(model, grads, value=value)

    for _ in range(300):
        step(model, optimiser)
    assert support(model.kernel[...]) == support(TRUTH)


@pytest.mark.parametrize("precondition", [None, ADAM], ids=["plain", "adam"])
def test_an_nnx_optimiser_shows_whether_it_diverged(precondition):
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    transformation = jsp.sparse_polyak(1, precondition=precondition)
    optimiser = nnx.Optimizer(model, transformation, wrt=nnx.Param)
    assert not optimiser.opt_state.diverged
    with pytest.warns(RuntimeWarning, match="has stopped"):
        optimiser.update(model, nnx.state(model, nnx.Param), value=np.inf)
    assert optimiser.opt_state.diverged


@pytest.mark.parametrize("precondition", [None, ADAM], ids=["plain", "adam"])
def test_init_needs_only_shapes(precondition):
    optimiser = jsp.sparse_polyak(2, precondition=precondition)
    params = {"w": jnp.ones((2, 3), jnp.bfloat16), "n": jnp.arange(2)}
    params["key"] = jax.random.key(0)
    found, wanted = map(optimiser.init, (jax.eval_shape(lambda: params), params))
    assert eqx.tree_equal(found, wanted)


def test_a_flax_dataclass_may_be_the_parameters_or_the_aux(tmp_path, monkeypatch):
    monkeypatch.setenv("JSP_CACHE", "1")
    monkeypatch.setenv("JSP_CACHE_DIR", str(tmp_path))

    @struct.dataclass
    class Params:
        w: jax.Array
        name: str = struct.field(pytree_node=False, default="net")

    optimiser, params = jsp.sparse_polyak(1, 0.0), Params(jnp.zeros(2))
    grads = Params(jnp.array([0.0, -2.0]))
    updates, _ = optimiser.update(grads, optimiser.init(params), params, value=10.0)
    assert_close(optax.apply_updates(params, updates).w, [0, 1])
    solution = jsp.solve(
        lambda w: (jnp.sum((w - updates.w) ** 2), Params(2 * w)),
        params.w,
        1,
        has_aux=True,
    )
    assert_close(solution.aux.w, 2 * solution.theta)


def test_a_negative_decay_is_refused():
    with pytest.raises(ValueError, match="weight_decay must be non-negative"):
        jsp.sparse_polyak(3, weight_decay=-0.1)


def test_a_preconditioner_must_be_a_transformation():
    with pytest.raises(TypeError, match=r"precondition must be.*scale_by_adam\(\)"):
        jsp.sparse_polyak(3, precondition=optax.scale_by_adam)


def test_with_a_preconditioner_it_lowers_for_tpu_and_cuda_with_no_rank_promotion():
    optimiser = jsp.sparse_polyak(optax.linear_schedule(9, 3, 5), precondition=ADAM)

    def update(params):
        return optimiser.update(params, optimiser.init(params), params, value=1.0)

    with jax.numpy_rank_promotion("raise"):
        assert not faults(lowered(update, {"w": np.float32(X), "b": np.float32(y)}))
