"""What can be shown about GPUs and TPUs without one: the programs lowered for them."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse
from lowering import faults, lowered, waits
from problems import identity, least_squares, opaque_squares

import jsp
from jsp import losses, steps, structures

N, D = 300, 256  # Large enough for the products that are tuned for a CPU.


def shaped(*shape, dtype=np.float32):
    return jax.ShapeDtypeStruct(shape, dtype)


def solve(loss, s=3, **options):
    return jsp.solve(loss, loss.zeros(), s, **options)


def tasks(X, y):
    return losses.squared(X, jnp.stack([y, y, y], axis=1))


def sparse_loss(X, y):
    return losses.logistic(sparse.BCOO.fromdense(X, nse=500), y)


def sweep(X, y, **options):
    loss = losses.squared(X, y)
    return jax.vmap(lambda s: solve(loss, s, **options))(jnp.arange(1, 4))


def resumed(X, y):
    return solve(losses.squared(X, y), resume=solve(losses.squared(X, y)).state)


def optax_update(X, y):
    optimiser, params = jsp.sparse_polyak(3), {"w": X, "b": y}
    return optimiser.update(params, optimiser.init(params), params, value=y[0])


def operators(X, y):
    each = jsp.hard_threshold, jsp.reciprocal_threshold, jsp.lq_threshold
    long = jnp.tile(X, 2)
    return [f(x, 3) for f in each for x in (y, long)], jsp.polyak_step(y[0], y, 3, 0.0)


def every_loss(X, y):
    cumulant = functools.partial(losses.glm, psi=jnp.exp)
    each = losses.logistic, losses.poisson, losses.gamma, losses.huber, cumulant
    return [jax.value_and_grad(make(X, y))(X[0]) for make in each]


def datasets(X, y):
    keys = jax.random.split(jax.random.key(0), 2)
    each = jsp.datasets.linear, jsp.datasets.logistic
    return [jax.vmap(lambda key, f=f: f(key, 20, 30, 3))(keys) for f in each]


GROUPS = structures.groups(np.arange(D) % 50, np.arange(D) == 0, nonnegative=True)
PATHS = {
    "plain": lambda X, y: solve(losses.squared(X, y), f_hat=0.0),
    "no target": lambda X, y: solve(losses.poisson(X, y, intercept=True)),
    "history": lambda X, y: solve(losses.huber(X, y), history=jnp.sum),
    "classic step": lambda X, y: solve(losses.gamma(X, y), step=steps.classic()),
    "resume": resumed,
    "groups": lambda X, y: solve(losses.squared(X, y), structure=GROUPS),
    "rows": lambda X, y: solve(tasks(X, y), structure=structures.rows()),
    "rank": lambda X, y: solve(tasks(X, y), 1, structure=structures.rank()),
    "sparse": lambda X, y: solve(sparse_loss(X, y)),
    "opaque": lambda X, y: jsp.solve(opaque_squares, X[0], 3, args=(X, y)),
    "vmap over s": sweep,
    "vmap over X": lambda X, y: jax.vmap(lambda X: solve(losses.squared(X, y)))(
        jnp.stack([X, X])
    ),
    "vmap, opaque": lambda X, y: jax.vmap(
        lambda start: jsp.solve(opaque_squares, start, 3, args=(X, y))
    )(X[:2]),
    "refit, groups": lambda X, y: solve(
        losses.squared(X, y), refit=True, structure=GROUPS
    ),
    "refit, rows": lambda X, y: solve(
        losses.multinomial(X, y, n_classes=3), refit=True, structure=structures.rows()
    ),
    "refit, sparse": lambda X, y: solve(sparse_loss(X, y), refit=True),
    "refit, opaque": lambda X, y: jsp.solve(
        opaque_squares, X[0], 3, args=(X, y), refit=True
    ),
    "refit, plain": lambda X, y: jsp.solve(
        least_squares, X[0], 3, args=(X, y), refit=True
    ),
    "refit, vmap": functools.partial(sweep, refit=True, max_s=3),
    "path": lambda X, y: jsp.path(losses.squared(X, y), X[0], [1, 2, 3]),
    "optax": optax_update,
    "operators": operators,
    "losses": every_loss,
    "datasets": datasets,
}


@pytest.mark.parametrize("name", PATHS)
def test_lowers_for_tpu_and_cuda_without_callback_float64_or_low_precision(name):
    program = lowered(PATHS[name], shaped(N, D), shaped(N))
    assert "stablehlo.dot" in program or name in ("optax", "operators", "sparse")
    assert not faults(program)


def wide(make, **options):
    """Wide enough to look ahead, which `max_s` asks for."""
    return lambda X, y: solve(make(jnp.tile(X, 8), y), max_s=3, **options)


BLOCKS = {
    name: PATHS[name]
    for name in ("plain", "no target", "history", "groups", "sparse", "opaque")
} | {
    "vmap over s": sweep,
    "ahead": wide(losses.squared, f_hat=0.0, history=jnp.sum),
    "ahead, no target": wide(functools.partial(losses.logistic, intercept=True)),
    "ahead, vmap": lambda X, y: jax.vmap(wide(losses.squared))(X[None], y[None]),
}


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_never_waits_for_the_host(name, platform):
    program = lowered(BLOCKS[name], shaped(N, D), shaped(N), platforms=[platform])
    assert not faults(program)
    assert not waits(program, within_scans=True)
    if "ahead" in name:
        assert re.search(rf"dot_general.* -> tensor<(1x)?32x{8 * D}xf32>", program)
    if name != "opaque":  # That has a second, to leave a saddle.
        assert waits(program).count("stablehlo.while") == 1


def test_a_wait_would_be_seen():
    program = lowered(PATHS["plain"], shaped(N, D), shaped(N), platforms=["cpu"])
    assert set(waits(program, within_scans=True)) == {
        "stablehlo.while",
        "stablehlo.case",
    }


def test_a_costly_loss_gets_short_blocks():
    def length(n):
        """The rows that one block writes into the history."""
        run = functools.partial(
            jsp.solve, opaque_squares, np.zeros(D), 3, history=identity
        )
        program = lowered(
            lambda *data: run(args=data), shaped(n, D), shaped(n), platforms=["cuda"]
        )
        return int(
            re.search(rf"\(tensor<500x{D}xf32>, \S+ tensor<(\d+)x{D}xf32>\)", program)[
                1
            ]
        )

    assert length(N) == 10
    assert 10 > length(2**18) > length(2**23) == 1


def test_each_fault_would_be_seen(x64):
    def with_progress(X, y):
        return solve(losses.squared(X, y), progress=True)

    assert faults(lowered(jnp.matmul, shaped(N, D), shaped(D)))
    assert faults(lowered(jnp.sin, shaped(N, dtype=np.float64)))
    traced = jax.jit(with_progress).trace(shaped(N, D), shaped(N))
    program = traced.lower(lowering_platforms=("cpu",)).as_text()
    assert any("callback" in line for line in faults(program))


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_choices_made_for_a_cpu_stay_there(platform):
    def program(platform):
        loss = jax.eval_shape(tasks, shaped(N, 8 * D), shaped(N))
        return lowered(solve, loss, platforms=[platform])

    cpu, accelerator = program("cpu"), program(platform)
    for tuned in r"stablehlo\.gather", r"optimization_barrier .*tensor<\d+x\d+xf32>":
        assert re.search(tuned, cpu)
        assert not re.search(tuned, accelerator)


def test_the_accelerators_branches_give_the_right_numbers(monkeypatch):
    taken = []

    def as_on_an_accelerator(*args, default, **others):
        taken.append(default)
        return default(*args)

    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_an_accelerator)
    # No other test has these shapes, so none shares the programs traced here.
    rng = np.random.default_rng(0)
    x = rng.integers(-4, 5, 263).astype(np.float32)
    order = np.argsort(-abs(x), kind="stable")
    for s in 0, 1, 40, 250, 263:
        wanted = np.where(np.isin(np.arange(263), order[:s]), x, 0)
        np.testing.assert_array_equal(jsp.hard_threshold(x, s), wanted)

    X, Y = rng.standard_normal((257, 263)), rng.standard_normal((257, 2))
    theta = np.eye(263, 2)
    options = {"step": steps.fixed(0.1), "max_steps": 1}
    moved = jsp.solve(losses.squared(X, Y), theta, theta.size, **options).theta
    wanted = theta - 0.1 * X.T @ (X @ theta - Y) / len(X)
    np.testing.assert_allclose(moved, wanted, atol=1e-6)
    assert len(set(taken)) >= 3  # Selection and both products.
