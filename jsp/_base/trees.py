"""Parameters as the user holds them (a pytree) and as the solver does (one vector)."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._base import checks

PyTree = Any


class Affine(NamedTuple):
    """Coefficients with an intercept, which no structure thresholds or counts in s."""

    coef: PyTree
    intercept: PyTree


def _is_number_list(node: Any) -> bool:
    return (
        isinstance(node, list)
        and len(node) > 0
        and all(np.isscalar(item) or _is_number_list(item) for item in node)
    )


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Read each (nested) list of numbers as one array, not as many scalar leaves."""
    return jax.tree.map(
        lambda node: np.asarray(node) if isinstance(node, list) else node,
        tree,
        is_leaf=_is_number_list,
    )


def as_floats(name: str, tree: PyTree) -> PyTree:
    """Turn the leaves into float arrays, keeping the dtype of those that are floats."""

    def convert(leaf: Any) -> Array:
        array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
        if not checks.is_real(array.dtype):
            raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}")
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        dtype = jax.dtypes.canonicalize_dtype(array.dtype if is_float else float)
        return jnp.asarray(checks.auto_sharded(name, array), dtype)

    converted = jax.tree.map(convert, lists_to_arrays(tree))
    if not sum(leaf.size for leaf in jax.tree.leaves(converted)):
        raise ValueError(f"{name} has no entries")
    return converted


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """Maps a pytree to a vector of at least float32, and back to its own dtypes."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Packing":
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(leaf.shape for leaf in leaves)
        return cls(treedef, shapes, tuple(leaf.dtype for leaf in leaves))

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.float64 if np.float64 in self.dtypes else np.float32)

    def zeros(self) -> Array:
        return jnp.zeros(sum(map(math.prod, self.shapes)), self.dtype)

    def pack(self, tree: PyTree, name: str = "theta") -> Array:
        other = Packing.of(tree)
        if (other.treedef, other.shapes) != (self.treedef, self.shapes):
            raise ValueError(
                f"{name} has shapes {jax.tree.map(jnp.shape, tree)}, but the "
                f"parameters have shapes {self.treedef.unflatten(self.shapes)}"
            )
        leaves = jax.tree.leaves(tree)
        return jnp.concatenate([jnp.ravel(leaf).astype(self.dtype) for leaf in leaves])

    def unpack(self, vector: Array) -> PyTree:
        ends = itertools.accumulate(map(math.prod, self.shapes))
        return self.treedef.unflatten(
            vector[end - math.prod(shape) : end].reshape(shape).astype(dtype)
            for end, shape, dtype in zip(ends, self.shapes, self.dtypes, strict=True)
        )


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def take(x: Array, indices: Array) -> Array:
    """Rows of `x`, with zeros for the indices out of range that stand for padding."""
    return jnp.asarray(x).at[indices].get(mode="fill", fill_value=0)
