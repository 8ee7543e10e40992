"""What a training loop hands the optax transformation, checked and made arrays."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jsp._utils import checks
from jsp._utils.trees import PyTree, as_float


def outlined(params: PyTree) -> PyTree:
    """The argument of `init`, which needs only its leaves' shapes and dtypes."""

    def one(leaf: Any) -> Any:
        is_outline = isinstance(leaf, jax.ShapeDtypeStruct)
        return jax.eval_shape(_parameters, leaf) if is_outline else _parameters(leaf)

    return jax.tree.map(one, params)


def _parameters(params: PyTree) -> PyTree:
    """The parameters, less a module's functions and random keys."""

    def if_data(leaf: Any) -> Any:
        return None if checks.is_key(leaf) or callable(leaf) else leaf

    return _floats("params", jax.tree.map(if_data, params))


def checked(params: PyTree, grads: PyTree, value: Any) -> tuple[PyTree, PyTree, Array]:
    """The arguments of `update`, as arrays."""
    if params is None or value is None:
        raise ValueError(
            "sparse_polyak needs params and the loss value: "
            "update(grads, state, params, value=loss)"
        )
    if np.ndim(value):
        raise ValueError(f"value must be a scalar, got shape {np.shape(value)}")
    return *paired(params, grads), as_float("value", value)


def paired(params: PyTree, grads: PyTree) -> tuple[PyTree, PyTree]:
    """The parameters that have gradients, and those gradients."""
    checks.refuse_explicit_axes("params", params)
    return _floats("params", _trained(params, grads)), _floats("grads", grads)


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
