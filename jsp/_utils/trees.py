"""Parameters as the user holds them (a pytree) and as the solver does (one vector)."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._utils import checks, snapshots

PyTree = Any


class Affine(NamedTuple):
    """Coefficients with an intercept, which no structure thresholds or counts in s.

    Attributes:
        coef: The coefficients, which the structure describes.
        intercept: The intercept, or any other free parameters.

    Examples:
        >>> import jsp
        >>> loss_fn = lambda theta: (theta.coef - 1) ** 2 + (theta.intercept - 2) ** 2
        >>> start = jsp.losses.Affine(coef=0.0, intercept=0.0)
        >>> coef, intercept = jsp.solve(loss_fn, start, 0).theta
        >>> print(coef, f"{intercept:.2f}")
        0.0 2.00
    """

    coef: PyTree
    intercept: PyTree


Affine.__module__ = "jsp.losses"  # Pickles then name no private module.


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


def as_float(name: str, leaf: Any) -> Array:
    """A snapshot in floats. A float or complex array keeps its dtype."""
    array = leaf if isinstance(leaf, Array) else checks.as_stored(leaf, name)
    is_float = jnp.issubdtype(array.dtype, jnp.inexact)
    if not (is_float or checks.is_real(array.dtype)):
        raise TypeError(f"{name} must hold numbers, got dtype {array.dtype}")
    wanted = array.dtype.newbyteorder("=") if is_float else float
    dtype = jax.dtypes.canonicalize_dtype(wanted)
    array = checks.auto_sharded(name, array)
    # Made strong, a weak type shares compiled programs with any other array.
    if isinstance(array, Array) and (array.weak_type or array.dtype != dtype):
        if checks.is_traced(array) or array.committed:
            return jnp.asarray(array, dtype)
        array = np.asarray(array)  # Casting it in JAX would compile.
    return snapshots.snapshot(array, dtype, name=name)


def as_floats(name: str, tree: PyTree) -> PyTree:
    """`as_float` on each leaf, where a list of numbers is one leaf."""
    converted = jax.tree.map(lambda leaf: as_float(name, leaf), lists_to_arrays(tree))
    if not sum(leaf.size for leaf in jax.tree.leaves(converted)):
        raise ValueError(f"{name} has no entries")
    return converted


def as_pairs(array: Array) -> Array:
    """`array` as a real vector, with a complex entry's two parts side by side."""
    if jnp.iscomplexobj(array):
        array = jnp.stack([jnp.real(array), jnp.imag(array)], axis=-1)
    return jnp.ravel(array)


def as_complex(pairs: Array) -> Array:
    parts = pairs.reshape(-1, 2)
    return lax.complex(parts[:, 0], parts[:, 1])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Packing:
    """Maps a pytree to a real vector of at least float32, and back to its own dtypes.

    A complex entry takes two places, so a gradient with respect to the vector needs no
    conjugation.
    """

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
        is_double = np.float64 in self.dtypes or np.complex128 in self.dtypes
        return np.dtype(np.float64 if is_double else np.float32)

    @property
    def widths(self) -> tuple[int, ...]:
        """How many places an entry of each leaf takes."""
        return tuple(2 if dtype.kind == "c" else 1 for dtype in self.dtypes)

    @property
    def is_complex(self) -> bool:
        return 2 in self.widths

    @property
    def size(self) -> int:
        """The vector's length."""
        return sum(self._lengths)

    @property
    def _lengths(self) -> list[int]:
        pairs = zip(self.shapes, self.widths, strict=True)
        return [width * math.prod(shape) for shape, width in pairs]

    def pack(self, tree: PyTree, name: str = "theta") -> Array:
        other = Packing.of(tree)
        if (other.treedef, other.shapes) != (self.treedef, self.shapes):
            raise ValueError(
                f"{name} has shapes {jax.tree.map(jnp.shape, tree)}, but the "
                f"parameters have shapes {self.treedef.unflatten(self.shapes)}"
            )
        if other.widths != self.widths:
            raise TypeError(f"{name} must be complex exactly where the parameters are")
        leaves = jax.tree.leaves(tree)
        return jnp.concatenate([as_pairs(leaf).astype(self.dtype) for leaf in leaves])

    def unpack(self, vector: Array) -> PyTree:
        pieces = split(vector, self._lengths)
        return self.treedef.unflatten(
            (as_complex(x) if dtype.kind == "c" else x).reshape(shape).astype(dtype)
            for x, shape, dtype in zip(pieces, self.shapes, self.dtypes, strict=True)
        )


def split(x: Array, lengths: Any) -> list[Array]:
    """Consecutive pieces of these `lengths`, along the last axis."""
    edges = itertools.accumulate(lengths, initial=0)
    return [x[..., start:end] for start, end in itertools.pairwise(edges)]


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    def pick(a: Any, b: Any) -> Any:
        # A leaf that both trees share then costs nothing to trace or to compile.
        return a if a is b and isinstance(a, Array) else jnp.where(condition, a, b)

    return jax.tree.map(pick, chosen, otherwise)


def take(x: Array, indices: Array) -> Array:
    """Rows of `x`, with zeros for the indices out of range that stand for padding."""
    return jnp.asarray(x).at[indices].get(mode="fill", fill_value=0)


def embedded(values: Array, indices: Array, size: int) -> Array:
    """The inverse of `take`: a vector that is zero except at `indices`."""
    return jnp.zeros(size, values.dtype).at[indices].set(values, mode="drop")
