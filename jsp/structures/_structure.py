"""What a structure is, and how to define a new one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jsp._utils.trees import PyTree


@dataclasses.dataclass(frozen=True, kw_only=True)
class Description:
    """A structure, spelled out for parameters of known shapes.

    Each field mirrors the parameters. One value stands for a whole leaf or subtree, and
    an array over a leaf's leading axes for all the entries along its other axes.

    Attributes:
        units: Integers or strings. Entries with one label form a unit, which stays or
            goes as a whole. With None, each entry is a unit.
        budgets: Integers or strings. Of the units with one label, at most s stay, and s
            may be a vector in the order of the sorted labels. All of a unit's entries
            need the same label. With None, all units share one budget.
        free: A boolean mask of entries that are never thresholded or counted.
        lower: The least value of each entry. None or −inf is no bound.
        upper: The greatest value of each entry. None or inf is no bound.

    Examples:
        >>> from jsp.structures import Description
        >>> Description(units=[0, 0, 1, 2], budgets=["a", "a", "b", "b"]).units
        [0, 0, 1, 2]
    """

    __module__ = "jsp.structures"

    units: PyTree = None
    budgets: PyTree = None
    free: PyTree = None
    lower: PyTree = None
    upper: PyTree = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Structure:
    """What s counts, as a pytree. The functions of `jsp.structures` make one.

    Attributes:
        kind: The name of the function that made it.
        free: The mask of free entries, or None.
        labels: The labels of `groups` or `per_group`, or None.
        nonnegative: Whether the entries that are not free stay at or above zero.
        lower: The lower bounds, or None.
        upper: The upper bounds, or None.
        options: `(m, axis)` for `n_of_m`, and `(describe,)` for `custom`.
        settings: The settings of `custom`.

    Examples:
        >>> import jsp
        >>> jsp.structures.rows(nonnegative=True).kind
        'rows'
    """

    __module__ = "jsp.structures"

    kind: str = dataclasses.field(metadata={"static": True})
    free: PyTree = None
    labels: PyTree = None
    nonnegative: bool = dataclasses.field(default=False, metadata={"static": True})
    lower: PyTree = None
    upper: PyTree = None
    options: tuple[Any, ...] = dataclasses.field(default=(), metadata={"static": True})
    settings: tuple[Any, ...] = ()


def custom(describe: Callable[..., Description], *settings: Any) -> Structure:
    """Your own structure: units, budgets, bounds and free entries of your choice.

    Args:
        describe: Called as `describe(shapes, *settings)` each time that the structure
            is used, and returns a `Description`. `shapes` is the parameters' tree with
            a `jax.ShapeDtypeStruct` for each leaf. Compute labels with NumPy: they fix
            array shapes, so they cannot be traced.
        *settings: Further arguments of `describe`, and the structure's pytree leaves.

    Returns:
        The structure.

    Raises:
        TypeError: If `describe` is not a function.

    Examples:
        >>> import jsp, numpy as np
        >>> from jsp.structures import Description, custom
        >>> columns = custom(lambda w: Description(units=np.indices(w.shape)[1]))
        >>> target = np.array([[1.0, 3.0], [2.0, 1.0]])
        >>> loss_fn = lambda w: ((w - target) ** 2).sum()
        >>> print(jsp.solve(loss_fn, 0 * target, 1, structure=columns).theta != 0)
        [[False  True]
         [False  True]]
    """
    if not callable(describe):
        raise TypeError(f"describe must be a function, got {describe!r}")
    return Structure("custom", options=(describe,), settings=settings)


def check_structure(structure: Any) -> Structure:
    """The user's structure, or single entries in place of None."""
    if not (structure is None or isinstance(structure, Structure)):
        raise TypeError(
            "structure must be made by calling a function of jsp.structures, such as "
            f"jsp.structures.rows(), got {structure!r}"
        )
    return structure or Structure("entries")
