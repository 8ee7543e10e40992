"""The few operations that let one formula serve both NumPy and JAX."""

import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsp._utils import numerics

Values = Any  # An array of either library.


def namespace(*arrays: Values) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`."""
    for array in arrays:
        # The first test is far quicker, and the NumPy engine makes many small calls.
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def scipy(module: str) -> Any:
    """A part of SciPy, loaded on first use so that `import jsp` stays quick."""
    return importlib.import_module(f"scipy.{module}")


def matmul(a: Values, b: Values) -> Values:
    return a @ b if namespace(a, b) is np else numerics.matmul(a, b)


def softplus(x: Values) -> Values:
    if namespace(x) is jnp:
        return jnp.logaddexp(x, 0)
    # NumPy vectorises each of these functions, but not `logaddexp`.
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def sigmoid(x: Values) -> Values:
    if namespace(x) is jnp:
        return jax.nn.sigmoid(x)
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def log_softmax(x: Values, axis: int) -> Values:
    xp = namespace(x)
    shifted = x - constant(x.max(axis=axis, keepdims=True))
    return shifted - xp.log(xp.exp(shifted).sum(axis=axis, keepdims=True))


def constant(x: Values) -> Values:
    """x with no gradient, for a shift that cancels in the result."""
    return x if namespace(x) is np else jax.lax.stop_gradient(x)


def one_hot(indices: Values, size: int, dtype: Any) -> Values:
    """An indicator row for each index. An index out of range gives zeros."""
    positions = namespace(indices).arange(size, dtype=indices.dtype)
    return (indices[:, None] == positions[None]).astype(dtype)
