"""Finding the float64 arrays behind the float32 copies that JAX remembers.

From version 0.10, JAX converts a closed-over NumPy array once, and reuses the copy for
as long as any traced program holds it, even after the array has been refilled.
"""

import collections
import functools
import sys
import types
import weakref
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jsp._compile import jaxprs

_MOST_OBJECTS = 2000  # Nearest first. It keeps the search within about a millisecond.
_LIBRARIES = ("jax", "jaxlib", "jsp", "numpy")


def remembered(*roots: Any) -> list[np.ndarray]:
    """The arrays within reach of `roots` of which JAX may hold an earlier copy."""
    queue = collections.deque(roots)
    seen: dict[int, Any] = {}
    while queue and len(seen) < _MOST_OBJECTS:
        item = queue.popleft()
        if id(item) not in seen:
            seen[id(item)] = item
            queue.extend(_referents(item))
    return [
        item
        for item in seen.values()
        if isinstance(item, np.ndarray)
        and weakref.getweakrefcount(item)
        and item.dtype.kind in "iufc"
        and item.dtype != jax.dtypes.canonicalize_dtype(item.dtype)
    ]


def original(constant: Any, candidates: list[np.ndarray]) -> Any:
    """The candidate of which `constant` is JAX's copy, or else `constant` itself."""
    for candidate in candidates:
        if candidate.shape == np.shape(constant):
            closed = jax.make_jaxpr(lambda array=candidate: array)()
            literals = (getattr(atom, "val", None) for atom in closed.jaxpr.outvars)
            if any(copy is constant for copy in (*closed.consts, *literals)):
                return candidate
    return constant


def _referents(item: Any) -> Iterable[Any]:
    if isinstance(item, np.ndarray | jax.Array | str | float | int | types.ModuleType):
        return ()
    if isinstance(item, dict | list | tuple):
        if len(item) > _MOST_OBJECTS:
            return ()
        return item.values() if isinstance(item, dict) else item
    if isinstance(item, types.FunctionType):
        return _read_by(item)
    if isinstance(item, types.MethodType):
        return item.__self__, item.__func__
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, type):
        written = (kind for kind in item.__mro__ if not _is_library(kind.__module__))
        return [value for kind in written for value in vars(kind).values()]
    if isinstance(item, property):
        return (item.fget,)
    slots = getattr(type(item), "__slots__", ())
    attributes = [getattr(item, name, None) for name in slots if name[:2] != "__"]
    return type(item), *attributes, *getattr(item, "__dict__", {}).values()


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # Not assigned yet.
            continue
    if jaxprs.in_library(function.__code__.co_filename):
        return
    yield from (function.__defaults__, function.__kwdefaults__)
    names = set(_names(function.__code__))
    for value in map(function.__globals__.get, names):
        if not isinstance(value, types.ModuleType):
            yield value
        elif not _is_library(value.__name__):
            yield from map(vars(value).get, names)


def _is_library(module: Any) -> bool:
    package = str(module).partition(".")[0]
    return package in _LIBRARIES or package in sys.stdlib_module_names


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
