"""The few operations that let one formula serve both NumPy and JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsp._base import numerics

Values = Any  # An array of either library.


def namespace(*arrays: Values) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def matmul(a: Values, b: Values) -> Values:
    return a @ b if namespace(a, b) is np else numerics.matmul(a, b)


def softplus(x: Values) -> Values:
    return namespace(x).logaddexp(x, 0)


def sigmoid(x: Values) -> Values:
    return np.exp(-softplus(-x)) if namespace(x) is np else jax.nn.sigmoid(x)


def log_softmax(x: Values, axis: int) -> Values:
    xp = namespace(x)
    shifted = x - constant(x.max(axis=axis, keepdims=True))
    return shifted - xp.log(xp.exp(shifted).sum(axis=axis, keepdims=True))


def constant(x: Values) -> Values:
    """A shift that cancels, and that derivatives therefore need not follow."""
    return x if namespace(x) is np else jax.lax.stop_gradient(x)


def one_hot(indices: Values, size: int, dtype: Any) -> Values:
    """A row for each index: all zero for one out of range."""
    positions = namespace(indices).arange(size, dtype=indices.dtype)
    return (indices[:, None] == positions[None]).astype(dtype)
