"""What a training loop hands the optax transformation, checked and made arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._utils import checks
from jsp._utils.trees import PyTree, as_float


def parameters(params: PyTree) -> PyTree:
    """The argument of `init`, less a module's functions and random keys."""

    def if_data(leaf: Any) -> Any:
        is_key = isinstance(leaf, Array) and jnp.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        )
        return None if is_key or callable(leaf) else leaf

    return _floats("params", jax.tree.map(if_data, params))


def checked(params: PyTree, grads: PyTree, value: Any) -> tuple[PyTree, PyTree, Array]:
    """The arguments of `update`, as arrays."""
    if params is None or value is None:
        raise ValueError(
            "sparse_polyak needs params and the loss value: "
            "update(grads, state, params, value=loss)"
        )
    checks.refuse_explicit_axes("params", params)
    if np.ndim(value):
        raise ValueError(f"value must be a scalar, got shape {np.shape(value)}")
    value = as_float("value", value)
    return _floats("params", _trained(params, grads)), _floats("grads", grads), value


def _floats(name: str, tree: PyTree) -> PyTree:
    """A list of numbers stays a list: to optax it is a tree of scalars."""
    return jax.tree.map(lambda leaf: as_float(name, leaf), tree)


def _trained(params: PyTree, grads: PyTree) -> PyTree:
    """`params` without the leaves that have no gradient."""
    try:
        return jax.tree.map(
            lambda grad, param: None if grad is None else param,
            grads,
            params,
            is_leaf=lambda node: node is None,
        )
    except ValueError:
        return params  # Packing them names the shapes that disagree.


def rounded(s: Any) -> Any:
    """`s` as an integer, since schedules and `inject_hyperparams` give floats.

    Where one float stands for several integers, as in bfloat16, take the least.
    """
    if not (isinstance(s, Array) and jnp.issubdtype(s.dtype, jnp.floating)):
        return s
    below = jnp.nextafter(s, jnp.zeros_like(s)).astype(jnp.float32)
    s = s.astype(jnp.float32)
    least = jnp.where(jnp.isinf(s), below, jnp.ceil(below + (s - below) / 2))
    return jnp.where(s - below > 1, least, jnp.round(s)).astype(jnp.int32)
