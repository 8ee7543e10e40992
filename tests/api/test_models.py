"""Pytrees with leaves that are not floats: those are carried through."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import SUPPORT, D, assert_close, least_squares, regression, support

import jsp

X, y, TRUTH = regression()


def test_names_flags_functions_keys_and_counts_are_carried():
    rest = {"name": "fit", "on": True, "f": jnp.square, "n": 2, "tags": ["a", "b"]}
    arrays = {"key": jax.random.key(0), "order": np.arange(D)}

    def loss_fn(p):
        assert p["n"] == 2
        return jnp.mean(p["f"](X @ p["w"][p["order"]] + p["b"] - y - 3)) / 2

    start = {"w": np.zeros(D), "b": 0.0, **rest, **arrays}
    solution = jsp.solve(loss_fn, start, 4, history=lambda p: p, max_steps=200)
    theta = solution.theta
    assert {name: theta[name] for name in rest} == rest
    assert all(theta[name] is array for name, array in arrays.items())
    assert support(theta["w"]) == SUPPORT
    assert_close(theta["b"], 3, atol=0.05)
    assert solution.history.recorded["name"] == "fit"
    assert repr(solution).endswith(f"nonzeros=4/{D + 1})")


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Layer:
    w: jax.Array
    b: float


def outline(theta0):
    def loss_fn(theta):
        return sum(jnp.sum(leaf**2.0) for leaf in jax.tree.leaves(theta))

    theta = jax.eval_shape(lambda: jsp.solve(loss_fn, theta0, 1).theta)
    return [leaf.dtype.name for leaf in jax.tree.leaves(theta)]


def test_integers_are_promoted_among_plain_numbers_but_a_class_keeps_its_arrays():
    assert outline({"a": np.zeros(2), "b": np.zeros(2, int), "c": 0}) == ["float32"] * 3
    assert outline([np.float64(0), np.float64(1)]) == ["float32"]
    assert outline(Layer(np.zeros(2), 0)) == ["float32"] * 2
    assert outline(Layer(np.zeros(2, int), np.zeros(2, int))) == ["float32"] * 2
    assert outline(Layer(np.zeros(2), np.zeros(2, int))) == ["float32", "int32"]


def test_an_equinox_module_is_solved_and_returned_as_a_module():
    eqx = pytest.importorskip("equinox")
    mlp = eqx.nn.MLP(D, "scalar", 4, 1, key=jax.random.key(0))
    model = eqx.nn.Sequential([eqx.nn.Dropout(0.25, inference=True), mlp])

    def loss_fn(model, X):
        return jnp.mean((jax.vmap(model)(X) - y) ** 2)

    solution = jsp.solve(loss_fn, model, 20, args=(X,))
    fitted = solution.theta
    assert type(fitted) is type(model)
    assert (fitted.layers[0].p, fitted.layers[1].activation) == (0.25, mlp.activation)
    arrays = jax.tree.leaves(eqx.filter(fitted, eqx.is_array))
    assert sum(map(np.count_nonzero, arrays)) <= 20
    assert_close(loss_fn(fitted, X), solution.value)
    assert solution.value < y.var() / 10


def test_an_nnx_module_with_a_random_stream():
    nnx = pytest.importorskip("flax.nnx")
    rngs = nnx.Rngs(0)
    dropout = nnx.Dropout(0.5, deterministic=True, rngs=rngs)
    model = nnx.Sequential(dropout, nnx.Linear(D, 1, use_bias=False, rngs=rngs))
    solution = jsp.solve(lambda m: jnp.mean((m(X)[:, 0] - y) ** 2), model, 3)
    assert support(solution.theta.layers[1].kernel[...]) == SUPPORT


def test_a_path_carries_leaves_through():
    def loss_fn(p):
        return least_squares(p["w"], X, y)

    path = jsp.path(loss_fn, {"w": np.zeros(D), "name": "fit"}, [3, 1], refit=False)
    assert path.theta["name"] == "fit"
    assert support(path.theta["w"][0]) == SUPPORT
