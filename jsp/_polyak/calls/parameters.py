"""Parting `theta0` into the floats to solve for and the leaves to carry through."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsp._tracing.skeletons import Skeleton
from jsp._utils.trees import PyTree, as_floats, lists_to_arrays


@dataclasses.dataclass(frozen=True)
class Parameters:
    """`floats` is `theta0` with None in place of each leaf that is carried through."""

    floats: PyTree
    skeleton: Skeleton

    @classmethod
    def of(cls, theta0: PyTree) -> "Parameters":
        treedef: Any
        leaves, treedef = jax.tree.flatten(_with_arrays(theta0))
        solved = _solved(leaves, list(_containers(treedef)))
        pairs = zip(leaves, solved, strict=True)
        chosen = as_floats("theta0", tuple(leaf for leaf, kept in pairs if kept))
        given = iter(chosen)
        floats = treedef.unflatten(next(given) if kept else None for kept in solved)
        return cls(floats, Skeleton.of(treedef, leaves, solved))

    @property
    def leaves(self) -> tuple[Any, ...]:
        return tuple(jax.tree.leaves(self.floats))

    def merged(self, floats: PyTree) -> PyTree:
        """`theta0` with the leaves of `floats` in place of its own."""
        return self.skeleton.fill(jax.tree.leaves(floats))


def _with_arrays(theta0: PyTree) -> PyTree:
    """`theta0` with lists of numbers as arrays. Other lists stay as they are."""

    def convert(node: Any) -> Any:
        return lists_to_arrays(node) if isinstance(node, list) else node

    return jax.tree.map(convert, theta0, is_leaf=_holds_only_numbers)


def _holds_only_numbers(node: Any) -> bool:
    if not isinstance(node, list):
        return False
    numbers = (int, float, complex, np.number, np.bool_)
    return all(isinstance(item, numbers) or _holds_only_numbers(item) for item in node)


def _kind(leaf: Any) -> str:
    if isinstance(leaf, bool | str | bytes):
        return "setting"
    if not hasattr(leaf, "__array__"):
        if isinstance(leaf, int | float | complex):
            return "integer" if isinstance(leaf, int) else "float"
        return "float array" if isinstance(leaf, range) else "setting"
    dtype: Any = getattr(leaf, "dtype", None)
    if isinstance(leaf, jax.Array) and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return "setting"
    # An array of anything else is refused when it is converted.
    return "integer array" if getattr(dtype, "kind", "f") in "iub" else "float array"


def _solved(leaves: Sequence[Any], containers: Sequence[set[str]]) -> list[bool]:
    """Which leaves to solve for. Integers count in plain containers, not in models."""
    kinds = [_kind(leaf) for leaf in leaves]
    is_model = "setting" in kinds

    def is_carried(kind: str, packages: set[str]) -> bool:
        if kind == "integer array":
            return is_model or bool(packages)
        if kind == "integer":
            return is_model or "equinox" in packages
        if kind == "float":  # To Equinox, a dropout rate is a setting.
            return is_model and "equinox" in packages
        return kind == "setting"

    solved = [not is_carried(*pair) for pair in zip(kinds, containers, strict=True)]
    if not any(solved):
        solved = [kind != "setting" for kind in kinds]
    return solved if any(solved) else [True] * len(leaves)


def _containers(
    treedef: Any, outer: frozenset[str] = frozenset()
) -> Iterator[set[str]]:
    """For each leaf, the packages that define the classes around it."""
    if (node := treedef.node_data()) is None:
        yield set(outer)
        return
    if not issubclass(node[0], tuple | list | dict):
        outer |= {kind.__module__.partition(".")[0] for kind in node[0].__mro__}
    for child in treedef.children():
        yield from _containers(child, outer)
