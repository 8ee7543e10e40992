"""Finding the float64 arrays behind the float32 copies that JAX remembers.

From version 0.10, JAX converts a closed-over NumPy array once, and reuses the copy for
as long as any traced program holds it, even after the array has been refilled. Its
table of copies has no public name. It holds weak references that all share a callback,
so the garbage collector can lead from any copy to all the arrays in it.
"""

import functools
import gc
import weakref
from typing import Any

import jax
import numpy as np


def originals(constants: list[Any]) -> list[Any]:
    """`constants`, with each of JAX's copies replaced by its original."""
    copies = list(filter(_may_be_copy, constants))
    callbacks = {ref.__callback__ for c in copies for ref in weakref.getweakrefs(c)}
    shapes = {copy.shape for copy in copies}
    watched = (array for each in callbacks if each for array in _watched_by(each))
    candidates = [array for array in watched if array.shape in shapes]
    if not candidates:
        return constants
    # Tracing a candidate shows which copy JAX holds for it.
    closed = jax.make_jaxpr(lambda: candidates)()
    value_of = dict(zip(map(id, closed.jaxpr.constvars), closed.consts, strict=True))
    held = (getattr(v, "val", value_of.get(id(v))) for v in closed.jaxpr.outvars)
    original_of = dict(zip(map(id, held), candidates, strict=True))
    return [original_of.get(id(constant), constant) for constant in constants]


def _may_be_copy(value: Any) -> bool:
    """JAX wraps each NumPy array in a view. A base that it watches is the original."""
    is_wrapped = isinstance(value, np.ndarray) and _is_from_jax(value)
    return is_wrapped and not weakref.getweakrefcount(value.base)


def _watched_by(callback: Any) -> list[np.ndarray]:
    # After `gc.freeze()` the table cannot be found, but its new references can.
    found = gc.get_referents(*_tables(callback)) or gc.get_referrers(callback)
    targets = (ref() for ref in found if type(ref) is weakref.ref)
    return [a for a in targets if isinstance(a, np.ndarray) and not _is_from_jax(a)]


@functools.lru_cache(maxsize=8)
def _tables(callback: Any) -> list[Any]:
    return list(filter(_is_from_jax, gc.get_referrers(callback)))


def _is_from_jax(item: Any) -> bool:
    return type(item).__module__.startswith(("jax.", "jaxlib."))
