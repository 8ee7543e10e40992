"""Argument checks: an error where a value is concrete, a NaN where it is traced."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding

_LARGEST_COUNT = np.iinfo(np.int32).max
_MAY_HIDE = (list, tuple, np.ndarray)  # Items that can hold a masked entry.
_USE_AUTO_AXES = "make the mesh with jax.sharding.AxisType.Auto in all its axis_types"


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def auto_mesh(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * mesh.devices.ndim)


def auto_sharded(name: str, value: Any) -> Any:
    """`value` with the compiler left to lay out what follows from it. No data moves.

    On Explicit mesh axes, every product and gather would have to state its layout.
    """
    if not isinstance(value, jax.Array):
        return value
    sharding = jax.typeof(value).sharding
    if AxisType.Explicit not in sharding.mesh.axis_types:
        return value
    if is_traced(value):
        if any(sharding.spec):
            raise ValueError(
                f"{name} is traced and split over Explicit mesh axes: {_USE_AUTO_AXES}"
            )
        return value
    if value.is_fully_replicated and _in_explicit_mesh():
        return value
    refuse_explicit_mesh(f"a sharded {name}")
    placed: Any = value.sharding
    return jax.make_array_from_single_device_arrays(
        value.shape,
        NamedSharding(auto_mesh(placed.mesh), placed.spec),
        [shard.data for shard in value.addressable_shards],
    )


def refuse_explicit_axes(name: str, tree: Any) -> None:
    """Refuse arrays that `auto_sharded` would part from the caller's mesh."""
    if any(auto_sharded(name, leaf) is not leaf for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"{name} lie on Explicit mesh axes: {_USE_AUTO_AXES}")


def refuse_explicit_mesh(what: str) -> None:
    if _in_explicit_mesh():
        raise ValueError(
            f"{what} cannot be used under jax.set_mesh with Explicit axes: call jsp "
            f"outside it, or {_USE_AUTO_AXES}"
        )


def _in_explicit_mesh() -> bool:
    return AxisType.Explicit in jax.sharding.get_abstract_mesh().axis_types


def complete(name: str, value: Any) -> Any:
    """Refuse the missing values that would be read as numbers: masks and NaT."""
    if isinstance(value, list | tuple):
        # Looking at the types first spares a call for each number of a long list.
        if any(issubclass(kind, _MAY_HIDE) for kind in set(map(type, value))):
            for item in value:
                complete(name, item)
        return value
    if isinstance(value, np.ma.MaskedArray):
        if np.ma.is_masked(value):
            raise ValueError(
                f"{name} has masked entries ({np.ma.count_masked(value)} of "
                f"{value.size}), and the mask would be ignored: fill or drop them"
            )
        value = value.data
    is_time = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM"
    if is_time and np.isnat(value).any():
        raise ValueError(f"{name} has missing values (NaT): fill or drop them")
    return value


def as_array(value: Any, name: str = "an array") -> Any:
    """Convert to NumPy unless traced, so a constant stays checkable inside `jit`.

    The result is in the machine's byte order, and may share memory with `value`.
    """
    array = as_stored(value, name)
    if isinstance(array, np.ndarray) and not array.dtype.isnative:
        return array.astype(array.dtype.newbyteorder("="))
    return array


def as_stored(value: Any, name: str) -> Any:
    """`as_array` in any byte order, for a large array that is about to be copied."""
    value = complete(name, value)
    if any(map(is_traced, value if isinstance(value, list | tuple) else [value])):
        return jnp.asarray(value)
    if isinstance(value, jax.Array) and len(value.sharding.device_set) > 1:
        return value  # Possibly on other hosts, and never to be gathered.
    if hasattr(value, "iloc") and _is_mixed_numbers(value):
        return value.to_numpy(float, na_value=np.nan)
    return complete(name, np.asarray(value))


def _is_mixed_numbers(table: Any) -> bool:
    """Whether NumPy might read a pandas table of numbers and flags as objects."""
    dtypes = set(table.dtypes) if table.ndim == 2 else {table.dtype}
    plain = len(dtypes) == 1 and all(isinstance(dtype, np.dtype) for dtype in dtypes)
    return not plain and all(dtype.kind in "biuf" for dtype in dtypes)


def is_key(value: Any) -> bool:
    """Whether this is an array of JAX's random keys."""
    is_array = isinstance(value, jax.Array)
    return is_array and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, k) for k in (jnp.floating, jnp.integer, jnp.bool))


def real_array(name: str, value: Any) -> Any:
    """`value` as an array of floats."""
    array = auto_sharded(name, as_array(value, name))
    if not is_real(array.dtype):
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def design_matrix(X: Any) -> Any:
    if not is_real(X.dtype):
        raise TypeError(f"X must hold real numbers, got dtype {X.dtype}")
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(f"X must have shape (samples, features), got {X.shape}")
    return X


def require(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> Any:
    """Check every entry of `value`. Traced offenders become NaN, hence NOT_FINITE."""
    array = real_array(name, value)
    good = holds(array)
    if is_traced(good):
        return jnp.where(good, array, jnp.nan)
    if not good.all():
        shown = isinstance(array, np.ndarray | np.generic)
        got = f", got {np.unique(array[~good])[:5].tolist()}" if shown else ""
        raise ValueError(f"{name} must be {expected}{got}")
    return array


def setting(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> Any:
    """Check a scalar setting; a Python number stays one, and so stays weakly typed."""
    checked = require(name, value, holds, expected)
    if checked.ndim:
        raise ValueError(f"{name} must be a scalar, got shape {checked.shape}")
    return checked if isinstance(checked, jax.Array) else float(checked)


def finite(name: str, value: Any) -> Any:
    return setting(name, value, lambda v: abs(v) < np.inf, "finite")


def positive(name: str, value: Any) -> Any:
    return setting(name, value, lambda v: (v > 0) & (v < np.inf), "positive")


def nonnegative(name: str, value: Any) -> Any:
    return setting(name, value, lambda v: (v >= 0) & (v < np.inf), "non-negative")


def count(name: str, value: Any) -> Any:
    """A non-negative int32 scalar. A traced value is clipped instead of refused."""
    array = as_array(value, name)
    problem = f"{name} must be a non-negative integer"
    if array.ndim:
        raise ValueError(f"{problem}, got shape {array.shape}")
    if is_traced(array):
        if not jnp.issubdtype(array.dtype, jnp.integer):
            raise TypeError(f"{problem}, got a traced {array.dtype}")
        largest = min(_LARGEST_COUNT, jnp.iinfo(array.dtype).max)
        return jnp.clip(array, 0, largest).astype(jnp.int32)
    if array.dtype == bool or not is_real(array.dtype):
        raise TypeError(f"{problem}, got {value!r}")
    number = array.item()
    if not (0 <= number < np.inf and number == int(number)):
        raise ValueError(f"{problem}, got {number!r}")
    return np.int32(min(number, _LARGEST_COUNT))


def static_count(name: str, value: Any) -> int:
    """A count that fixes array shapes, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} fixes array shapes, so it cannot be traced")
    return int(count(name, value))


def named_positions(
    what: str, wanted: Sequence[str], names: Sequence[Any]
) -> list[int]:
    """The position of each wanted name, which exactly one of X's columns must have."""
    found: dict[str, list[int]] = {name: [] for name in wanted}
    for position, name in enumerate(names):
        if name in found:
            found[name].append(position)
    for name, own in found.items():
        if len(own) != 1:
            why = f"the columns {own} share it" if own else "X has no such column"
            raise ValueError(f"{what} names {name!r}, but {why}")
    return [found[name][0] for name in wanted]
