"""The dense matrices that `encode` and `prune` take."""

from typing import Any

import jax
import jax.numpy as jnp

from jsp._utils import checks


def real_floats(name: str, value: Any) -> Any:
    """`value` as floats. An array that is on a device already stays there."""
    if hasattr(value, "todense"):
        raise TypeError(f"{name} must be a dense array, got a {type(value).__name__}")
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return checks.auto_sharded(name, value)
    return checks.real_array(name, value)


def working_dtype(*arrays: Any) -> Any:
    """The widest type of the arrays, and at least float32, which sums need."""
    widest = max(array.dtype.itemsize for array in arrays)
    return jax.dtypes.canonicalize_dtype(jnp.float64 if widest > 4 else jnp.float32)
