"""Passing users' functions and arguments through `jit` without needless compilation."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jsp._base import checks
from jsp._core import thresholds
from jsp._core.thresholds import Threshold

_ARRAYS = (jax.Array, np.ndarray, np.number, float)
_OURS = (
    thresholds.hard_threshold,
    thresholds.reciprocal_threshold,
    thresholds.lq_threshold,
)


def _is_hashable(item: Any) -> bool:
    try:
        hash(item)
    except TypeError:
        return False
    return True


class _Static:
    """Compares by value where the object is hashable, and else by identity."""

    def __init__(self, item: Any) -> None:
        self.item = item
        self.key = (type(item), item) if _is_hashable(item) else id(item)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    """Any object as a `jit` argument: its arrays are traced, the rest is static."""

    traced: tuple[Any, ...]
    static: tuple[_Static | None, ...] = dataclasses.field(metadata={"static": True})
    treedef: Any = dataclasses.field(metadata={"static": True})
    # In some JAX versions, the trees of two dataclasses with like fields compare equal.
    kinds: tuple[type, ...] = dataclasses.field(metadata={"static": True})

    def restore(self) -> Any:
        pairs = zip(self.traced, self.static, strict=True)
        return self.treedef.unflatten(a if b is None else b.item for a, b in pairs)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Call:
    """`functools.partial` as a pytree, so that the arguments it binds can be traced."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    keywords: dict[str, Any]

    def __call__(self, *args: Any) -> Any:
        return self.function(*self.args, *args, **self.keywords)


def _stage(tree: Any, traces: Callable[[Any], bool]) -> Staged:
    leaves, treedef = jax.tree.flatten(tree)
    return Staged(
        tuple(leaf if traces(leaf) else None for leaf in leaves),
        tuple(None if traces(leaf) else _Static(leaf) for leaf in leaves),
        treedef,
        tuple(_node_types(treedef)),
    )


def _node_types(treedef: Any) -> Iterator[type]:
    if (node := treedef.node_data()) is not None:
        yield node[0]
        for child in treedef.children():
            yield from _node_types(child)


def stage_function(function: Any) -> Staged:
    """Trace the arrays in a callable pytree or a partial, and the floats of ours.

    Other Python numbers stay static: a user's function may well branch on them.
    """
    ours = isinstance(function, functools.partial) and function.func in _OURS
    if type(function) is functools.partial:
        if ours:  # Check the settings while they are still concrete.
            jax.eval_shape(function, np.zeros(1, np.float32), 0)
        function = _Call(function.func, function.args, function.keywords)
    kinds = (jax.Array, np.ndarray, np.number) + ((float,) if ours else ())
    return _stage(function, lambda leaf: isinstance(leaf, kinds))


def stage_args(args: tuple[Any, ...]) -> Staged:
    """Trace every number and array. Strings, flags and functions stay static."""
    if not isinstance(args, tuple):
        kind = type(args).__name__
        raise TypeError(f"args must be a tuple, such as (X, y) or (data,), got {kind}")
    for leaf in jax.tree.leaves(args):
        # Compiled in and known by identity alone, it would go stale when changed.
        if not (isinstance(leaf, _ARRAYS) or _is_hashable(leaf)):
            raise TypeError(
                f"args holds a {type(leaf).__name__}, which cannot be traced: pass "
                "NumPy or JAX arrays, a BCOO for a sparse matrix, or hashable settings"
            )
    args = jax.tree.map(functools.partial(checks.auto_sharded, "args"), args)
    return _stage(args, lambda a: isinstance(a, _ARRAYS) or type(a) is int)


def _ignore_level(threshold: Threshold, s: int, x: jax.Array, _: jax.Array) -> Any:
    return threshold(x, min(s, x.size))


def _takes_traced_level(threshold: Threshold, size: int) -> bool:
    try:
        jax.eval_shape(
            threshold,
            jax.ShapeDtypeStruct((size,), np.float32),
            jax.ShapeDtypeStruct((), np.int32),
        )
    except (TypeError, ValueError, IndexError):
        return False
    return True


def stage_threshold(threshold: Threshold, s: Any, size: int) -> Staged:
    """Stage an operator. One that needs a Python integer for s is given one."""
    ours = getattr(threshold, "func", threshold) in _OURS
    varies = checks.is_traced(s) or np.ndim(s) > 0
    if ours or varies or _takes_traced_level(threshold, size):
        return stage_function(threshold)
    return stage_function(functools.partial(_ignore_level, threshold, int(s)))
