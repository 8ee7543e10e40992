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


def floats(name: str, value: Any) -> Any:
    """`real_floats`, unless `value` is complex."""
    if not (hasattr(value, "todense") or isinstance(value, jax.Array)):
        value = checks.as_array(value, name)
    if jnp.issubdtype(value.dtype, jnp.complexfloating) and not hasattr(
        value, "todense"
    ):
        return checks.auto_sharded(name, value)
    return real_floats(name, value)


def working_dtype(*arrays: Any) -> Any:
    """The widest type of the arrays, and at least float32, which sums need."""
    is_wide = any(jnp.finfo(array.dtype).bits > 32 for array in arrays)
    kinds = ("c8", "c16") if any(map(jnp.iscomplexobj, arrays)) else ("f4", "f8")
    return jax.dtypes.canonicalize_dtype(kinds[is_wide])
