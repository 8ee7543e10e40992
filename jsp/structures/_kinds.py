"""The structures users name, and how each binds to the parameters' shapes."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jsp._base import checks
from jsp._base.trees import Affine, PyTree, lists_to_arrays
from jsp.structures._layout import Blocks, Labelled, Layout, Spectrum, Units


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Structure:
    """What s counts. Made by `entries`, `groups`, `rows` or `rank`."""

    kind: str = dataclasses.field(metadata={"static": True})
    free: PyTree = None
    labels: PyTree = None
    nonnegative: bool = dataclasses.field(default=False, metadata={"static": True})


def entries(free: PyTree = None, nonnegative: bool = False) -> Structure:
    """s counts single entries, over all leaves.

    Args:
        free: A boolean mask of entries that are never thresholded, bounded or counted
            in s. It mirrors the parameters; `True` or `False` stands for a whole leaf
            or subtree, and a mask over a matrix's first axis for whole rows.
        nonnegative: Keep the other entries at or above zero.
    """
    return Structure("entries", lists_to_arrays(free), None, _flag(nonnegative))


def groups(labels: PyTree, free: PyTree = None, nonnegative: bool = False) -> Structure:
    """s counts groups, ranked by Euclidean norm: entries with the same label.

    Args:
        labels: Integers or strings, laid out like `free`. Groups may be scattered and
            of unequal size. Labels fix array shapes, so they cannot be traced.
        free: As in `entries`.
        nonnegative: As in `entries`.
    """
    if labels is None:
        raise TypeError("labels must be integers or strings, got None")
    labels, free = lists_to_arrays(labels), lists_to_arrays(free)
    return Structure("groups", free, labels, _flag(nonnegative))


def rows(free: PyTree = None, nonnegative: bool = False) -> Structure:
    """s counts the rows of a matrix: features shared by all classes or outputs.

    `free` and `nonnegative` are as in `entries`.
    """
    return Structure("rows", lists_to_arrays(free), None, _flag(nonnegative))


def rank() -> Structure:
    """s bounds the rank of a matrix: operators act on its singular values."""
    return Structure("rank")


def _flag(nonnegative: Any) -> bool:
    if not isinstance(nonnegative, bool | np.bool_):
        raise TypeError(f"nonnegative must be True or False, got {nonnegative!r}")
    return bool(nonnegative)


def bind(structure: Structure | None, theta: PyTree) -> Layout:
    """Check `structure` against `theta` and lay it out over the flat vector."""
    structure = entries() if structure is None else structure
    if not isinstance(structure, Structure):
        raise TypeError(
            "structure must be made by calling a function of jsp.structures, such as "
            f"jsp.structures.rows(), got {structure!r}"
        )
    coef = theta.coef if isinstance(theta, Affine) else theta
    size = sum(leaf.size for leaf in jax.tree.leaves(coef))
    free = None
    if structure.free is not None:
        free = _spread("free", structure.free, coef)
        if free.dtype != bool:
            raise TypeError(f"free must be a boolean mask, got dtype {free.dtype}")
    return Layout(_units(structure, coef, size), free, size, structure.nonnegative)


def _units(structure: Structure, coef: PyTree, size: int) -> Units:
    if structure.kind == "entries":
        return Blocks(size, 1)
    if structure.kind == "groups":
        return _label(_spread("labels", structure.labels, coef))
    shapes = [leaf.shape for leaf in jax.tree.leaves(coef)]
    if len(shapes) != 1 or len(shapes[0]) != 2:
        raise ValueError(
            f"structure {structure.kind}() needs theta to be one matrix, got shapes "
            f"{jax.tree.map(jnp.shape, coef)}"
        )
    return Blocks(*shapes[0]) if structure.kind == "rows" else Spectrum(shapes[0])


def _label(labels: Any) -> Labelled:
    if checks.is_traced(labels):
        raise TypeError("labels fix array shapes, so they cannot be traced")
    labels = np.asarray(labels)
    names = labels.dtype.kind == "O" and all(isinstance(x, str) for x in labels)
    if labels.dtype.kind not in "iuUS" and not names:
        raise TypeError(f"labels must be integers or strings, got dtype {labels.dtype}")
    _, unit_of, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    by_unit = np.argsort(unit_of, kind="stable").astype(np.int32)
    starts = np.append(0, sizes.cumsum()).astype(np.int32)
    return Labelled(unit_of.astype(np.int32), by_unit, starts, int(sizes.max()))


def _spread(name: str, prefix: PyTree, coef: PyTree) -> Any:
    """One value per entry of `coef`, from values for subtrees, rows or entries."""
    treedef: Any
    values, treedef = jax.tree.flatten(prefix)
    try:
        subtrees = treedef.flatten_up_to(coef)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must mirror the parameters, {jax.tree.structure(coef)}, "
            f"got {treedef}"
        ) from error
    arrays = [checks.as_array(value) for value in values]
    xp: Any = jnp if any(map(checks.is_traced, arrays)) else np
    pieces = []
    for array, subtree in zip(arrays, subtrees, strict=True):
        for leaf in jax.tree.leaves(subtree):
            if array.shape != leaf.shape[: array.ndim]:
                raise ValueError(
                    f"{name} has shape {array.shape}, but the parameters it describes "
                    f"have shape {leaf.shape}"
                )
            pieces.append(xp.repeat(array.ravel(), leaf.size // max(array.size, 1)))
    return xp.concatenate(pieces)
