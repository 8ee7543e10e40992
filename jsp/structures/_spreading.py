"""One value for each entry, from values given for subtrees, rows or entries."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsp._utils import checks
from jsp._utils.trees import PyTree, lists_to_arrays


def spread(name: str, given: PyTree, shapes: PyTree, default: Any = None) -> Any:
    """A vector over all the leaves of `shapes`. `default` stands in for None."""
    pairs = list(_per_leaf(name, lists_to_arrays(given), shapes, default))
    xp: Any = jnp if any(checks.is_traced(array) for array, _ in pairs) else np
    pieces = []
    for array, shape in pairs:
        if not _leads(array, shape):
            raise ValueError(
                f"{name} has shape {array.shape}, but the parameters it describes "
                f"have shape {shape}"
            )
        pieces.append(xp.repeat(array.ravel(), math.prod(shape[array.ndim :])))
    return xp.concatenate(pieces)


def codes(name: str, labels: PyTree, shapes: PyTree) -> np.ndarray:
    """For each entry, the place of its label among the sorted labels."""
    if any(map(checks.is_traced, jax.tree.leaves(labels))):
        raise TypeError(f"{name} fix array shapes, so they cannot be traced")
    labels = spread(name, labels, shapes)
    names = labels.dtype.kind == "O" and all(isinstance(x, str) for x in labels)
    if labels.dtype.kind not in "iuUS" and not names:
        raise TypeError(f"{name} must be integers or strings, got dtype {labels.dtype}")
    return np.unique(labels, return_inverse=True)[1]


def _per_leaf(
    name: str, given: PyTree, shapes: PyTree, default: Any
) -> Iterator[tuple[Any, tuple[int, ...]]]:
    treedef: Any
    values, treedef = jax.tree.flatten(given, is_leaf=lambda node: node is None)
    try:
        subtrees = treedef.flatten_up_to(shapes)
    except (TypeError, ValueError) as error:
        values, subtrees = _by_name(given, shapes), jax.tree.leaves(shapes)
        if not values:
            raise ValueError(
                f"{name} must mirror the parameters, {jax.tree.structure(shapes)}, "
                f"got {treedef}"
            ) from error
    for value, subtree in zip(values, subtrees, strict=True):
        leaves = [leaf.shape for leaf in jax.tree.leaves(subtree)]
        if not leaves:
            continue
        array = checks.as_array(default if value is None else value, name)
        listed = isinstance(subtree, list) and array.shape[:1] == (len(subtree),)
        if listed and not all(_leads(array, shape) for shape in leaves):
            # A list of values that mirrors a list of leaves was read as one array.
            yield from _per_leaf(name, tuple(array), tuple(subtree), default)
        else:
            yield from ((array, shape) for shape in leaves)


def _by_name(given: PyTree, shapes: PyTree) -> list[Any]:
    """Each leaf's value, matched by its path of keys, or [] unless all match.

    The containers may then differ: Flax NNX hands `init` its parameters boxed, and
    `update` the same ones bare.
    """

    def names(path: Any) -> tuple[str, ...]:
        keys = tuple(jax.tree_util.keystr((key,), simple=True) for key in path)
        boxed = path[-1:] == (jax.tree_util.GetAttrKey("value"),)
        return keys[:-1] if boxed else keys

    leaves = jax.tree.leaves_with_path(given, is_leaf=lambda node: node is None)
    value_at = {names(path): value for path, value in leaves}
    used = []
    for path, _ in jax.tree.leaves_with_path(shapes):
        above = (names(path)[:depth] for depth in range(len(path) + 1))
        used.append(next((keys for keys in above if keys in value_at), None))
    return [value_at[keys] for keys in used] if set(used) == set(value_at) else []  # type: ignore[index]


def _leads(array: Any, shape: tuple[int, ...]) -> bool:
    return array.shape == shape[: array.ndim]
